"""A season's days: each from its best source, with short gaps averaged over (equations 9 to 15)."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.counts.fields import AVERAGE, METHODS, MISSING, SINGLE, SONAR, VISUAL
from runrecon.errors import InputError
from runrecon.tables.dates import as_date
from runrecon.tables.layout import aligned, wrapped
from runrecon.tables.table_result import TableResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Day = str | datetime.date | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Days(TableResult):
    """A season's escapement.

    Attributes:
        daily: `date`, `estimate`, `variance`, `method`. A day that cannot be estimated is "missing", and NaN.
        total: One row: the `start` and `end`, the `estimate` over the days that have one, its `variance` and `se`,
            and the number of `missing_days`.
        methods: For each method its days, and its share of the estimate and of the variance.
    """

    daily: pd.DataFrame
    total: pd.DataFrame
    methods: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        (row,) = self.total.to_dict("records")
        lacking = ""
        if row["missing_days"]:
            lacking = f" This leaves out {row['missing_days']} of the {len(self.daily)} days, which are missing."
        figure = "none" if np.isnan(row["estimate"]) else f"{row['estimate']:,.1f} (SE {row['se']:,.1f})"
        yield wrapped(f"Total from {row['start']} to {row['end']}: {figure}.{lacking}")
        cells = [
            [
                item["method"],
                str(item["days"]),
                *("-" if np.isnan(item[key]) else f"{item[key]:,.1f}" for key in self.methods.columns[2:]),
            ]
            for item in self.methods.to_dict("records")
        ]
        yield aligned(["method", "days", "fish", "% of fish", "% of variance"], cells)

    def figure(self) -> "Figure":
        """Return a figure of the daily estimates, by method."""
        from runrecon.counts.figures import daily_passage

        return daily_passage(self.daily)

    def _figures(self) -> "dict[str, Figure]":
        return {"daily": self.figure()}


def mean_cv(visual: pd.DataFrame) -> float:
    """Return the mean of the days' CVs (equations 11 and 12). A day without fish has none."""
    return float((visual["variance"] ** 0.5 / visual["estimate"].abs().where(visual["estimate"] != 0)).mean())


def missing_days(counted: pd.DataFrame, sonar: pd.DataFrame | None) -> pd.DataFrame:
    """Return a table of every day that either source spans, each marked as missing."""
    dates = counted.index if sonar is None else counted.index.union(sonar.index)
    return pd.DataFrame(
        {"estimate": np.nan, "variance": np.nan, "method": MISSING}, pd.date_range(dates[0], dates[-1], name="date")
    )


def combine_sources(visual: pd.DataFrame, sonar: pd.DataFrame | None, plan: bool) -> pd.DataFrame:
    """Return the `estimate`, `variance` and `method` by date, from the tower, the sonar or the moving average.

    `visual` and `sonar` are results of `expand`. A day without a variance gets one from the tower's mean CV.
    """
    days = missing_days(visual, sonar)
    fill_missing(days, visual[visual["shifts"] > 1], VISUAL)
    fill_missing(days, visual, SINGLE)
    if sonar is not None:
        fill_missing(days, sonar[sonar["shifts"] > 1], SONAR)
    means = moving_averages(days["estimate"].to_numpy(), plan)
    fill_missing(days, pd.DataFrame({"estimate": means, "variance": np.nan}, days.index), AVERAGE)
    by_cv = (mean_cv(visual) * days["estimate"]) ** 2  # Equation 13
    return days.assign(variance=days["variance"].fillna(by_cv.mask(days["estimate"] == 0, 0.0)))


def fill_missing(days: pd.DataFrame, source: pd.DataFrame, method: str) -> None:
    """Give the days that are still missing the source's estimates, in place."""
    offered = source[["estimate", "variance"]].reindex(days.index)
    taken = days["estimate"].isna() & offered["estimate"].notna()
    days.loc[taken, ["estimate", "variance"]] = offered[taken]
    days.loc[taken, "method"] = method


def find_gaps(estimates: NDArray[np.float64]) -> list[list[int]]:
    """Return the positions of each run of successive days that have no estimate."""
    runs = groupby(range(len(estimates)), lambda day: np.isnan(estimates[day]))
    return [list(days) for missing, days in runs if missing]


def moving_averages(estimates: NDArray[np.float64], plan: bool) -> NDArray[np.float64]:
    """Return the moving average (equation 14) for each day of a short gap, and NaN for every other day.

    The plan fills gaps of up to three days. The agency fills those of up to two, if the rest of the window is there.
    """
    longest_gap = 3 if plan else 2
    result = np.full(len(estimates), np.nan)
    for gap in find_gaps(estimates):
        if len(gap) <= longest_gap and gap[0] > 0 and gap[-1] < len(estimates) - 1:
            for day in gap:
                window = estimates[max(day - len(gap), 0) : day + len(gap) + 1]
                if plan or np.isfinite(window).sum() == len(gap) + 1:
                    result[day] = np.nanmean(window)
    return result


def restrict_to_season(days: pd.DataFrame, start: Day, end: Day) -> pd.DataFrame:
    """Return the days from `start` to `end`. Those beyond the counts are added as missing."""
    year = days.index[0].year
    first = pd.Timestamp(as_date(start, year, "start")) if start else days.index[0]
    last = pd.Timestamp(as_date(end, year, "end")) if end else days.index[-1]
    if not 0 <= (last - first).days <= 366 or last < days.index[0] or first > days.index[-1]:
        raise InputError(
            f"The season from {first:%Y-%m-%d} to {last:%Y-%m-%d} does not fit the counts, which run from "
            f"{days.index[0]:%Y-%m-%d} to {days.index[-1]:%Y-%m-%d}. Change the start or the end."
        )
    return days.reindex(pd.date_range(first, last, name="date")).fillna({"method": MISSING})


def season_tables(days: pd.DataFrame, correlations: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the three tables of `Days`. Days are independent, except those of a method with `correlations`."""
    rows = []
    for method in [method for method in METHODS if (days["method"] == method).any()]:
        own = days[days["method"] == method]
        sd = own["variance"].to_numpy() ** 0.5
        matrix = np.eye(len(own))
        if method in correlations:
            matrix = np.where(matrix, 1.0, correlations[method].loc[own.index, own.index].fillna(0))
        rows.append([method, len(own), own["estimate"].sum(min_count=1), sd @ matrix @ sd])
    methods = pd.DataFrame(rows, columns=["method", "days", "estimate", "variance"])
    counted = methods[methods["method"] != MISSING]
    estimate, variance = (counted[name].sum(skipna=False, min_count=1) for name in ("estimate", "variance"))
    total = {"start": days.index[0].date(), "end": days.index[-1].date(), "estimate": estimate, "variance": variance}
    total |= {"se": variance**0.5, "missing_days": int((days["method"] == MISSING).sum())}
    shares = {
        "percent": 100 * methods["estimate"] / estimate,
        "variance_percent": 100 * methods.pop("variance") / variance,
    }
    return {"daily": days.reset_index(), "total": pd.DataFrame([total]), "methods": methods.assign(**shares)}


def day_warnings(days: pd.DataFrame) -> list[str]:
    """Return a warning if the total lacks some days, and one if it has no SE."""
    warnings = []
    missing = days["method"] == MISSING
    if missing.any():
        spans = []
        for gap in find_gaps(np.where(missing, np.nan, 0.0)):
            first, last = days.index[gap[0]], days.index[gap[-1]]
            spans.append(f"{first:%d %b} to {last:%d %b}" if len(gap) > 1 else f"{first:%d %b}")
        listed = ", ".join(spans)
        warnings.append(f"The total is incomplete. There is no estimate for {listed}.")
    if (days["variance"].isna() & ~missing).any():
        warnings.append("The total has no SE: no day with two shifts saw a fish, so there is no CV for the other days.")
    return warnings
