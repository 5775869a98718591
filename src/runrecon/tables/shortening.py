"""Cutting a table down for display. The latest years are the ones in question, so the earliest go."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_YEAR = re.compile(r"(?<![\d.=])((?:1[89]|20)\d\d)(?![\d.])")
_LABELS = ("year", "brood_year", "date", "label")


def shortened(table: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """Return at most `most` rows, and a phrase that says which. The phrase is empty if no row is left out.

    A row's year is in a column such as `year`, or in its name, as in "run[2023]". Rows without one are taken
    from the top.
    """
    if len(table) <= most:
        return table, ""
    years = _years(table)
    dated = np.flatnonzero(years)
    others = np.flatnonzero(years == 0)
    dated = dated[np.argsort(-years[dated], kind="stable")]
    room = most - min(len(others), most // 4)
    if len(dated) <= room:
        room = len(dated)
    else:
        in_whole_years = int((years[dated] > years[dated[room]]).sum())
        if in_whole_years:
            room = in_whole_years
    chosen = np.sort(np.concatenate([dated[:room], others[: most - room]]))
    if not room:
        return table.iloc[chosen], f"the first {most} of {len(table):,} rows"
    return table.iloc[chosen], f"{len(chosen)} of {len(table):,} rows, with the years from {years[dated[room - 1]]}"


def _years(table: pd.DataFrame) -> NDArray[np.int_]:
    """Return each row's year, or zero where it has none."""
    columns = [column for name, column in table.items() if str(name).casefold() in _LABELS]
    columns += [column for _, column in table.iloc[:, :2].items() if column.dtype.kind == "O"]
    years = np.zeros(len(table), int)
    for column in columns:
        found = [int(match[1]) if (match := _YEAR.search(str(cell))) else 0 for cell in column]
        years = np.where(years, years, found)
    return years
