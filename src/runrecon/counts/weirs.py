"""Escapement from a weir's daily counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from runrecon.counts.daily_estimates import (
    Day,
    Days,
    day_warnings,
    fill_missing,
    find_gaps,
    missing_days,
    moving_averages,
    restrict_to_season,
    season_tables,
)
from runrecon.counts.daily_tables import cumulative_warnings, daily_net_counts, open_daily, read_days
from runrecon.counts.durations import duration_fields, duration_minutes
from runrecon.counts.fields import AVERAGE, MISSING, PARTIAL, SONAR, WEIR, follows_plan
from runrecon.counts.labels import filled_cells, find_column, unused_column_warnings
from runrecon.counts.tallies import keep_one_season, note_negatives, unlisted_as_zero
from runrecon.counts.tower_layouts import time_column
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Records
from runrecon.tables.sources import noting_sources

_YES = ("yes", "y", "true", "t", "1", "1.0", "x")
_NO = ("no", "n", "false", "f", "0", "0.0")
_STATES = dict.fromkeys(("complete", "full", "ok", "good", "operational", "fish tight", "counted", "observed"), "whole")
_STATES |= dict.fromkeys(("partial", "incomplete", "inoperable", "flooded", "breach", "out", "missed"), "part")
_STATES |= dict.fromkeys(("estimated", "interpolated"), "guess")
_FLAGS = {  # What a yes and a no mean under each header
    ("partial", "partial day", "partial count", "incomplete", "breach", "flooded"): ("part", "whole"),
    ("complete", "complete count", "full day", "operational", "operating", "fish tight"): ("whole", "part"),
    ("estimated", "interpolated"): ("guess", "whole"),
}
LEAST_TRIALS = 5  # The fewest windows from which the moving average's error is estimated


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Weir(Days):
    """What `weir` returns: `daily`, `total` and `methods`."""


@dataclass(frozen=True)
class WeirCounts:
    """A weir's season, by date.

    Attributes:
        whole: The `estimate` and `variance` of the days that were counted whole.
        partial: The fish seen on the days that were counted in part.
    """

    whole: pd.DataFrame
    partial: pd.Series
    notices: list[str]
    warnings: list[str]

    def daily_estimates(self, sonar: pd.DataFrame | None, plan: bool) -> pd.DataFrame:
        """Return the `estimate`, `variance` and `method` by date, from the weir, the sonar or the moving average."""
        days = missing_days(self.whole, sonar)
        fill_missing(days, self.whole, WEIR)
        if sonar is not None:
            fill_missing(days, sonar[sonar["shifts"] > 1], SONAR)
        counts = days["estimate"].to_numpy(copy=True)
        means = moving_averages(counts, plan)
        fill_missing(
            days, pd.DataFrame({"estimate": means, "variance": _gap_variances(counts, means)}, days.index), AVERAGE
        )
        return days

    def at_least_seen(self, days: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return the days with none below the fish seen in a part of it, and a warning of those with only these."""
        seen = self.partial.reindex(days.index)
        alone = (seen > 0) & (days["method"] == MISSING)
        low = (seen > 0) & (seen > days["estimate"])
        days = days.assign(
            estimate=days["estimate"].mask(alone | low, seen),
            variance=days["variance"].mask(alone, 0.0),
            method=days["method"].mask(alone | low, PARTIAL),
        )
        if not alone.any():
            return days, []
        dates = listing(f"{day:%d %b}" for day in days.index[alone])
        return days, [f"The total is a minimum. Only a part of the day is counted on {dates}."]


@noting_sources
def weir(
    counts: TableSource,
    *,
    year: int | None = None,
    species: str | None = None,
    river: str | None = None,
    method: str = "agency",
    start: Day = None,
    end: Day = None,
) -> Weir:
    """Sum a weir's days, with short gaps filled by a tower's moving average (equation 14).

    A counted day has no variance. A gap's is that of the same average's errors on the counted days.

    Args:
        counts: `date` and `count`, or a column for each species or year. A blank or absent day was missed. One that
            is marked `partial`, or has under 24 `hours`, is filled too, with no fewer fish than were seen.
        year: For dates that have none, or to choose among several.
        species: The column or the rows to take.
        river: The river or site whose rows to take.
        method: "agency" fills gaps of up to two days, and "plan" of up to three.
        start: The first day of the total. By default, that of the counts; likewise `end`.
    """
    plan = follows_plan(method)
    read = read_weir(open_daily(counts, species), year, species, river)
    days, warnings = read.at_least_seen(restrict_to_season(read.daily_estimates(None, plan), start, end))
    return Weir(
        **season_tables(days, {}), warnings=[*day_warnings(days), *warnings, *read.warnings], notices=read.notices
    )


def read_weir(sheet: Sheet, year: int | None, species: str | None, river: str | None) -> WeirCounts:
    """Return a weir's season, with the days that were counted whole told from those counted in part."""
    parts = {
        "time": time_column(sheet),
        "sex": find_column(sheet, "sex"),
        "gate": find_column(sheet, "gate", "chute", "trap"),
    }
    fields = [
        Field(name, name, "time" if name == "time" else "text", aliases=[header], exact=True)
        for name, header in parts.items()
        if header
    ]
    durations = [item for item in duration_fields(sheet, []) if item.name == "duration"]
    errors = [
        Field(name, "of the day's count", aliases=[header], exact=True)
        for name, header in (("variance", find_column(sheet, "variance", "var")), ("se", find_column(sheet, "se")))
        if header
    ]
    flags = _flag_fields(sheet)
    # The agency's own estimates, beside the fish seen, show which days were not counted whole.
    theirs = []
    added = find_column(sheet, "estimated", "interpolated", "missed passage")
    if added and not _is_flag(sheet, added):
        theirs = [Field("theirs", "estimated fish", aliases=[added], exact=True)]
        flags = [item for item in flags if added not in item.aliases]
    records = read_days(sheet, [*fields, *durations, *errors[:1], *flags, *theirs], year, species, river)
    keep_one_season(records, year)
    note_negatives(records)
    warnings = unlisted_as_zero(records) + unused_column_warnings(records)
    counted = records.frame["date"][records.frame["value"].notna()]
    if "season" in records.frame and len(counted):
        # The rows of a table of many years reach beyond any one season.
        records.frame = records.frame[records.frame["date"].between(counted.min(), counted.max())]
    dates = keep_one_season(records, year)
    table = records.frame
    banks = daily_net_counts(records, *(item.name for item in fields)).reindex(dates)

    def on_days(rows: pd.Series) -> pd.Series:
        return rows.groupby(table["date"].to_numpy()).any().reindex(dates, fill_value=False)

    states = table[[item.name for item in flags]]
    guessed = on_days((states == "guess").any(axis=1))
    short = _is_short_day(records, durations, warnings)
    part = on_days((states == "part").any(axis=1) | short) | banks.isna().any(axis=1)
    if theirs:
        part |= on_days((table["theirs"] > 0) & (table["theirs"] != table["value"]))
    if fields:  # A blank among a day's rows is a part that was not counted.
        part |= on_days(table["value"].isna() & (table["direction"] == "up"))
    seen = banks.sum(axis=1, min_count=1).mask(guessed)
    variances = table["se"] ** 2 if "se" in table else table.get("variance", 0 * table["value"])
    whole = pd.DataFrame(
        {"estimate": seen.mask(part), "variance": variances.groupby(table["date"].to_numpy()).sum()}, dates
    )
    if whole["estimate"].isna().all():
        raise InputError(f"{records.source} has no day that was counted whole. Enter the counts.")
    partial = seen[part].dropna()
    notices = records.notices
    if banks.shape[1] > 1:
        notices.append(f"The banks are added: {listing(banks.columns)}.")
    if len(partial):
        notices.append(f"{len(partial)} days were counted only in part, and are filled like missed ones.")
    if guessed.any():
        notices.append(f"{guessed.sum()} days are marked as estimates, and are estimated anew.")
    if "time" in table:
        warnings.append("Each day's counts are added, not expanded. If they are timed samples, use `runrecon tower`.")
    return WeirCounts(whole, partial, notices, warnings + cumulative_warnings(whole["estimate"], records.source))


def _is_flag(sheet: Sheet, header: str) -> bool:
    """Return whether a column holds yes and no, and not numbers of fish."""
    return not any(cell[0].isdigit() and cell not in (*_YES, *_NO) for cell in filled_cells(sheet, header))


def _flag_fields(sheet: Sheet) -> list[Field]:
    """Return a field for each column that marks a count as "whole", "part" or "guess"."""
    meanings = {names: dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, no) for names, (yes, no) in _FLAGS.items()}
    meanings["status", "count type", "count status"] = {}
    return [
        Field(f"{names[0]} flag", "state of the count", "text", aliases=[header], choices=_STATES | more, exact=True)
        for names, more in meanings.items()
        if (header := find_column(sheet, *names))
    ]


def _is_short_day(records: Records, durations: list[Field], warnings: list[str]) -> pd.Series:
    """Return a mask of the rows whose day was counted for under 24 hours, where others were counted for 24."""
    table = records.frame
    minutes = duration_minutes(records, durations, unit=60.0)
    if minutes is None:
        return pd.Series(False, table.index)
    if "time" in table:
        keys = [table[name].to_numpy() for name in ("date", "bank", "direction")]
        minutes = minutes.groupby(keys).transform("sum")
    records.refuse(minutes > 24 * 60, "the count lasts over 24 hours. Give each day a row, or name the column's unit.")
    records.checked()
    if minutes.max() < 24 * 60:
        warnings.append(
            "No day was counted for 24 hours. The counts are not expanded, which is right only if no fish could "
            "pass in the other hours."
        )
        return minutes == 0
    return minutes < 24 * 60


def _gap_variances(counts: NDArray[np.float64], means: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the variance of each day that `means` fills, and NaN for the others.

    It is quasi-Poisson: in proportion to the day's fish, and no less than their number.
    """
    variances = np.full(len(counts), np.nan)
    for gap in find_gaps(counts):
        filled = [day for day in gap if np.isfinite(means[day])]
        if not filled:
            continue
        sizes = np.abs(means[filled])
        dispersion = _dispersion(counts, len(gap))
        if np.isnan(dispersion):  # With too few days to estimate it, a gap is as uncertain as its neighbours differ.
            near = counts[max(gap[0] - len(gap), 0) : gap[-1] + len(gap) + 1]
            variances[filled] = np.nanvar(near, ddof=1) * (1 + 1 / np.isfinite(near).sum()) * len(filled)
        else:
            variances[filled] = dispersion * sizes
        variances[filled] = np.maximum(variances[filled], sizes)
    return variances


def _dispersion(counts: NDArray[np.float64], length: int) -> float:
    """Return the moving average's squared error per fish for a gap of this length, or NaN if days are too few.

    It is found by cross-validation: each run of so many counted days is hidden in turn, and its sum predicted.
    """
    if len(counts) < 3 * length:
        return np.nan
    windows = sliding_window_view(counts, 3 * length)
    windows = windows[np.isfinite(windows).all(axis=1)]
    if len(windows) < LEAST_TRIALS:
        return np.nan
    hidden = np.arange(3 * length) // length == 1
    predicted = np.array(
        [np.nansum(moving_averages(np.where(hidden, np.nan, window), plan=True)) for window in windows]
    )
    fish = np.sum(np.abs(predicted))
    return np.sum((windows[:, hidden].sum(axis=1) - predicted) ** 2) / fish if fish else np.nan
