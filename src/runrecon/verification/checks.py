"""What the verification suites are written with."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from runrecon import bundled


def published(path: str, index: str) -> pd.DataFrame:
    """Return a published table from the bundled data."""
    return pd.read_csv(bundled.DATA / path, index_col=index)


@dataclass(frozen=True)
class Findings:
    """A suite's comparisons, and what a reader must know about them."""

    checks: Iterable[pd.DataFrame]
    notes: Iterable[str]


def compare(check: str, theirs: pd.Series, ours: pd.Series, limit: ArrayLike, relative: bool = False) -> pd.DataFrame:
    """Return a row of `Verification.checks` for each published value. A value that we lack is a miss.

    Args:
        limit: The largest difference allowed: one number, or one for each value.
        relative: Take the difference as a share of the published value.
    """
    ours = ours.reindex(theirs.index)
    difference = (ours - theirs) / (theirs.abs() if relative else 1)
    return _rows(check, theirs.index, theirs, ours, difference, limit, relative)


def at_most(check: str, item: str, value: float, limit: float, relative: bool = False) -> pd.DataFrame:
    """Return the row for a figure of ours that has a limit, but no published counterpart."""
    return _rows(check, [item], [np.nan], [value], [value], limit, relative)


def known(rows: pd.DataFrame, item: str, expected: float, within: float) -> pd.DataFrame:
    """Return the rows with a documented disagreement marked as "known".

    It stays a miss unless ours is `within` so much of `expected`, which is what an independent fit finds.
    """
    confirmed = (rows["item"] == item) & (rows["outcome"] == "MISS") & ((rows["ours"] - expected).abs() <= within)
    return rows.assign(outcome=rows["outcome"].mask(confirmed, "known"))


def _rows(
    check: str,
    items: Iterable[object],
    theirs: ArrayLike,
    ours: ArrayLike,
    difference: ArrayLike,
    limit: ArrayLike,
    relative: bool,
) -> pd.DataFrame:
    rows = pd.DataFrame(
        {
            "check": check,
            "item": [str(item) for item in items],
            "published": np.asarray(theirs, dtype=float),
            "ours": np.asarray(ours, dtype=float),
            "difference": np.asarray(difference, dtype=float),
            "limit": np.asarray(limit, dtype=float),
            "relative": relative,
        }
    )
    return rows.assign(outcome=np.where(rows["difference"].abs() <= rows["limit"], "ok", "MISS"))
