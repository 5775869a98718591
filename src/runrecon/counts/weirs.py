"""Escapement from a weir's daily counts."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from runrecon.counts.daily import by_day, open_daily, read_days, running_totals
from runrecon.counts.days import Day, Days, averages, day_warnings, fill, no_days, tables, within
from runrecon.counts.durations import duration_fields, minutes_of
from runrecon.counts.fields import AVERAGE, MISSING, PARTIAL, SONAR, WEIR, follows_plan
from runrecon.counts.labels import cells, column, unheeded
from runrecon.counts.layouts import time_column
from runrecon.counts.tallies import note_negatives, one_season, unlisted_as_zero
from runrecon.errors import InputError, listing
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Field, Records
from runrecon.tables.sources import noting_sources

_YES, _NO = ("yes", "y", "true", "t", "1", "1.0", "x"), ("no", "n", "false", "f", "0", "0.0")
_STATES = dict.fromkeys(("complete", "full", "ok", "good", "operational", "fish tight", "counted", "observed"), "whole")
_STATES |= dict.fromkeys(("partial", "incomplete", "inoperable", "flooded", "breach", "out", "missed"), "part")
_STATES |= dict.fromkeys(("estimated", "interpolated"), "guess")
_FLAGS = {  # What a yes and a no mean under each header
    ("partial", "partial day", "partial count", "incomplete", "breach", "flooded"): ("part", "whole"),
    ("complete", "complete count", "full day", "operational", "operating", "fish tight"): ("whole", "part"),
    ("estimated", "interpolated"): ("guess", "whole"),
}
LEAST_TRIALS = 5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Weir(Days):
    """What `weir` returns: `daily`, `total` and `methods`."""


@dataclass(frozen=True)
class WeirCounts:
    """By date: the `estimate` and `variance` of the days counted whole, and the fish seen on the `partial` ones."""

    whole: pd.DataFrame
    partial: pd.Series
    notices: list[str]
    warnings: list[str]

    def best(self, sonar: pd.DataFrame | None, plan: bool) -> pd.DataFrame:
        """`estimate`, `variance` and `method` by date."""
        days = no_days(self.whole, sonar)
        fill(days, self.whole, WEIR)
        if sonar is not None:
            fill(days, sonar[sonar["shifts"] > 1], SONAR)
        counts = days["estimate"].to_numpy(copy=True)
        means = averages(counts, plan)
        fill(days, pd.DataFrame({"estimate": means, "variance": _gap_variances(counts, means)}, days.index), AVERAGE)
        return days

    def at_least_seen(self, days: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """No day has fewer fish than were seen in a part of it; and a warning of the days that have only those."""
        seen = self.partial.reindex(days.index)
        alone, low = (seen > 0) & (days["method"] == MISSING), (seen > 0) & (seen > days["estimate"])
        days = days.assign(
            estimate=days["estimate"].mask(alone | low, seen),
            variance=days["variance"].mask(alone, 0.0),
            method=days["method"].mask(alone | low, PARTIAL),
        )
        dates = listing(f"{day:%d %b}" for day in days.index[alone])
        return days, [f"The total is a minimum. Only a part of the day is counted on {dates}."] * bool(alone.any())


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
    plan, read = follows_plan(method), read_weir(open_daily(counts, species), year, species, river)
    days, warnings = read.at_least_seen(within(read.best(None, plan), start, end))
    return Weir(**tables(days, {}), warnings=[*day_warnings(days), *warnings, *read.warnings], notices=read.notices)


def read_weir(sheet: Sheet, year: int | None, species: str | None, river: str | None) -> WeirCounts:
    parts = {"time": time_column(sheet), "sex": column(sheet, "sex"), "gate": column(sheet, "gate", "chute", "trap")}
    fields = [
        Field(name, name, "time" if name == "time" else "text", aliases=[header], exact=True)
        for name, header in parts.items()
        if header
    ]
    lasting = [item for item in duration_fields(sheet, []) if item.name == "duration"]
    errors = [
        Field(name, "of the day's count", aliases=[header], exact=True)
        for name, header in (("variance", column(sheet, "variance", "var")), ("se", column(sheet, "se")))
        if header
    ]
    flags, added = _flag_fields(sheet), column(sheet, "estimated", "interpolated", "missed passage")
    # The agency's own estimates, beside the fish seen, show which days were not counted whole.
    theirs = (
        [Field("theirs", "estimated fish", aliases=[added], exact=True)] if added and not _is_flag(sheet, added) else []
    )
    flags = [item for item in flags if not (theirs and added in item.aliases)]
    records = read_days(sheet, [*fields, *lasting, *errors[:1], *flags, *theirs], year, species, river)
    one_season(records, year)
    note_negatives(records)
    warnings = unlisted_as_zero(records) + unheeded(records)
    if "season" in records.frame and len(counted := records.frame["date"][records.frame["value"].notna()]):
        # The rows of a table of many years reach beyond any one season.
        records.frame = records.frame[records.frame["date"].between(counted.min(), counted.max())]
    dates, table = one_season(records, year), records.frame
    banks = by_day(records, *(item.name for item in fields)).reindex(dates)

    def on_days(rows: pd.Series) -> pd.Series:
        return rows.groupby(table["date"].to_numpy()).any().reindex(dates, fill_value=False)

    states = table[[item.name for item in flags]]
    guessed, short = on_days((states == "guess").any(axis=1)), _short_days(records, lasting, warnings)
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
    partial, notices = seen[part].dropna(), records.notices
    notices += [f"The banks are added: {listing(banks.columns)}."] * (banks.shape[1] > 1)
    notices += [f"{len(partial)} days were counted only in part, and are filled like missed ones."] * bool(len(partial))
    notices += [f"{guessed.sum()} days are marked as estimates, and are estimated anew."] * bool(guessed.any())
    if "time" in table:
        warnings.append("Each day's counts are added, not expanded. If they are timed samples, use `runrecon tower`.")
    return WeirCounts(whole, partial, notices, warnings + running_totals(whole["estimate"], records.source))


def _is_flag(sheet: Sheet, header: str) -> bool:
    return not any(cell[0].isdigit() and cell not in (*_YES, *_NO) for cell in cells(sheet, header))


def _flag_fields(sheet: Sheet) -> list[Field]:
    meanings = {names: dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, no) for names, (yes, no) in _FLAGS.items()}
    meanings["status", "count type", "count status"] = {}
    return [
        Field(f"{names[0]} flag", "state of the count", "text", aliases=[header], choices=_STATES | more, exact=True)
        for names, more in meanings.items()
        if (header := column(sheet, *names))
    ]


def _short_days(records: Records, lasting: list[Field], warnings: list[str]) -> pd.Series:
    """For each row, whether its day was counted for under 24 hours, where others were counted for 24."""
    table, minutes = records.frame, minutes_of(records, lasting, unit=60.0)
    if minutes is None:
        return pd.Series(False, table.index)
    if "time" in table:
        keys = [table[name].to_numpy() for name in ("date", "bank", "direction")]
        minutes = minutes.groupby(keys).transform("sum")
    records.refuse(minutes > 24 * 60, "the count lasts over 24 hours. Give each day a row, or name the column's unit.")
    records.settle()
    if minutes.max() < 24 * 60:
        warnings.append(
            "No day was counted for 24 hours. The counts are not expanded, which is right only if no fish could "
            "pass in the other hours."
        )
        return minutes == 0
    return minutes < 24 * 60


def _gap_variances(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Quasi-Poisson: a filled day's variance is in proportion to its fish, and no less than their number."""
    variances = np.full(len(counts), np.nan)
    for missing, group in groupby(range(len(counts)), lambda day: np.isnan(counts[day])):
        gap = list(group)
        if missing and (filled := [day for day in gap if np.isfinite(means[day])]):
            sizes, spread = np.abs(means[filled]), _dispersion(counts, len(gap))
            if np.isnan(spread):  # Too few days to try it on: a gap is then as uncertain as the days around it differ.
                near = counts[max(gap[0] - len(gap), 0) : gap[-1] + len(gap) + 1]
                variances[filled] = np.nanvar(near, ddof=1) * (1 + 1 / np.isfinite(near).sum()) * len(filled)
            else:
                variances[filled] = spread * sizes
            variances[filled] = np.maximum(variances[filled], sizes)
    return variances


def _dispersion(counts: np.ndarray, length: int) -> float:
    """Hide every run of `length` counted days in turn: the squared errors of their sums, for each fish predicted."""
    if len(counts) < 3 * length:
        return np.nan
    windows = sliding_window_view(counts, 3 * length)
    windows = windows[np.isfinite(windows).all(axis=1)]
    if len(windows) < LEAST_TRIALS:
        return np.nan
    hidden = np.arange(3 * length) // length == 1
    predicted = np.array([np.nansum(averages(np.where(hidden, np.nan, window), plan=True)) for window in windows])
    fish = np.sum(np.abs(predicted))
    return np.sum((windows[:, hidden].sum(axis=1) - predicted) ** 2) / fish if fish else np.nan
