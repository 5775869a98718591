"""Escapement from a counting tower: its timed counts are checked, laid out by day, shift and hour, and expanded."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.counts.daily_estimates import Day, Days, combine_sources, day_warnings, restrict_to_season, season_tables
from runrecon.counts.expansion import expand
from runrecon.counts.fields import HOURS, METHODS, SHIFTS, follows_plan
from runrecon.counts.labels import unused_column_warnings
from runrecon.counts.tallies import HEADER_FIELDS, keep_one_season, note_negatives, unlisted_as_zero
from runrecon.counts.tower_layouts import read_counts, read_ratings
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Records, open_sheet
from runrecon.tables.sources import noting_sources

# These differ between the counts of an hour without making them counts of different fish.
_HARMLESS = "observer|crew|counter|initials|tech|period|block|weather|temp|wind|sky|cloud|rain|clarity|vis|note|comment"


@dataclass(frozen=True)
class Bank:
    """One bank's counts. Both arrays have the axes (day, shift, hour, period of the hour), and NaN for no count.

    Attributes:
        counts: Each scaled from its own length to that of a period.
        watched: The share of its period that each count lasted.
    """

    counts: NDArray[np.float64]
    watched: NDArray[np.float64]


@dataclass(frozen=True)
class Periods:
    """A tower's season of counts, ready to be expanded. A table without banks has one, named ""."""

    dates: pd.DatetimeIndex
    banks: dict[str, Bank]
    notices: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tower(Days):
    """What `tower` returns: `daily`, `total` and `methods`."""


@noting_sources
def tower(
    counts: TableSource,
    clarity: TableSource | None = None,
    *,
    year: int | None = None,
    species: str | None = None,
    minutes: int = 20,
    method: str = "agency",
    start: Day = None,
    end: Day = None,
    river: str | None = None,
    worst_clarity: float = 3,
) -> Tower:
    """Expand timed counts to days, fill short gaps, and sum the season (equations 1 to 15).

    Args:
        counts: A sheet with `Day`, `Shift` and periods 1 to 8; or a table with `date`, `time`, `count`, and
            perhaps `clarity`, `bank`, `direction` and `minutes`. Each bank is expanded, and they are added.
        clarity: The ratings, laid out in either way.
        year: For dates that have none, or to choose among several.
        species: In a table, the column or the rows to take.
        minutes: The length of one count, where the table does not give it.
        method: "agency" for its practice, or "plan" for the printed equations.
        start: The first day of the total. By default, that of the counts; likewise `end`.
        river: The river or site whose rows to take.
        worst_clarity: The worst rating at which a count stands.
    """
    plan = follows_plan(method)
    sheet = open_counts(counts, species)
    periods = read_periods(
        sheet, clarity, year=year, species=species, river=river, minutes=minutes, worst=worst_clarity
    )
    days = restrict_to_season(tower_days(periods, None, plan), start, end)
    warnings = [*day_warnings(days), *bank_warnings(periods, plan), *periods.warnings]
    return Tower(**season_tables(days, {}), warnings=warnings, notices=periods.notices)


def tower_days(periods: Periods, sonar: pd.DataFrame | None, plan: bool) -> pd.DataFrame:
    """Return the `estimate`, `variance` and `method` by date, as the sum of the banks with their own gaps filled.

    A sonar spans the river, so with one the banks are added first, and it stands in for them all.
    """
    banks = _expand_banks(periods, plan)
    if sonar is not None:
        fewest_shifts = pd.concat([bank["shifts"] for bank in banks], axis=1).min(axis=1)
        return combine_sources(_sum_of_banks(banks).assign(shifts=fewest_shifts), sonar, plan)
    filled = [combine_sources(bank, None, plan) for bank in banks]
    worst = pd.concat([days["method"].map(METHODS.index) for days in filled], axis=1).max(axis=1)
    return _sum_of_banks(filled).assign(method=worst.map(METHODS.__getitem__))


def bank_warnings(periods: Periods, plan: bool) -> list[str]:
    """Return a warning for each bank that has no estimate on a day when another bank has one."""
    banks = zip(periods.banks, _expand_banks(periods, plan), strict=True)
    counted = pd.DataFrame({name: days["estimate"].notna() for name, days in banks})
    warnings = []
    for name in counted:
        lacking = counted.any(axis=1) & ~counted[name]
        if lacking.any():
            warnings.append(
                f"The bank {name} has too few counts on {listing(periods.dates[lacking].strftime('%d %b'))}, when "
                "another has enough. Its share is filled in, or else the day is missing."
            )
    return warnings


def _expand_banks(periods: Periods, plan: bool) -> list[pd.DataFrame]:
    return [expand(bank.counts, periods.dates, plan, watched=bank.watched) for bank in periods.banks.values()]


def _sum_of_banks(banks: list[pd.DataFrame]) -> pd.DataFrame:
    first, *others = (bank[["estimate", "variance"]] for bank in banks)
    return sum(others, first)


def open_counts(source: TableSource, species: str | None) -> Sheet:
    return open_sheet(source, [*HEADER_FIELDS, *(Field(name, "") for name in ("clarity", species) if name)])


def read_periods(
    sheet: Sheet,
    clarity: TableSource | None,
    *,
    year: int | None,
    species: str | None,
    river: str | None,
    minutes: int,
    worst: float,
) -> Periods:
    """Return each bank's counts by period, with those voided whose clarity is beyond `worst`. See `tower`."""
    if type(minutes) is not int or not 0 < minutes <= 60:
        raise InputError(f"minutes is {minutes!r}, but must be a whole number from 1 to 60.")
    if not isinstance(worst, int | float) or not 1 <= worst <= 5:
        raise InputError(f"The worst clarity is {worst!r}, but must be a rating from 1 to 5.")
    records = read_counts(sheet, year, species, river, clarity is None)
    keep_one_season(records, year)
    note_negatives(records)
    warnings = unlisted_as_zero(records) + unused_column_warnings(records)
    dates = keep_one_season(records, year)
    _set_durations(records, minutes)
    table = _net_counts(records)
    notices = records.notices
    if clarity is not None:
        ratings = read_ratings(open_counts(clarity, None), year, river)
        keep_one_season(ratings, year)
        table["clarity"] = _nearest_ratings(table, ratings, records.source)
        notices += ratings.notices

    values = table["value"]
    rating = table["clarity"]
    obscured = (rating == -1) | (rating > worst)
    void = obscured & values.notna()
    zero = rating.notna() & ~obscured & values.isna()
    if void.any():
        notices.append(f"{void.sum()} counts are void for poor clarity: -1, or over {worst:g}.")
    if zero.any():
        notices.append(f"{zero.sum()} blank counts with good clarity are taken as zero.")
    if rating.isna().all():
        notices.append("There are no clarity ratings, so every count stands and no blank is a zero.")
    table["value"] = values.mask(void).mask(zero, 0.0)
    banks = {str(name): _lay_out_bank(rows, dates) for name, rows in table.groupby("bank")}
    if any(banks):
        notices.append(
            f"Each bank is expanded on its own, and they are added: {listing(banks)}."
            if len(banks) > 1
            else f"Every count is of one bank, {listing(banks)}, and so is the total."
        )
    return Periods(dates, banks, list(dict.fromkeys(notices)), warnings)


def _set_durations(records: Records, minutes: int) -> None:
    """Give each count its `minutes`, and drop those of no minutes, which were not made."""
    table = records.frame
    if "minutes" not in table:
        records.frame = table.assign(minutes=float(minutes))
        return
    given = table["minutes"]
    counted = table["value"].notna()
    usual = given[given > 0].mode().max()
    records.refuse(given.isna() & counted & (usual != minutes), "the count has no length. Enter it.")
    records.refuse((given == 0) & (table["value"].abs() > 0), "there are fish in a count of no minutes. Correct one.")
    odd = (given > 60) | given.between(0, 1, inclusive="neither")
    if odd.any():
        records.faults.append(
            f"Row {odd.idxmax()}: the count lasts {given[odd].iloc[0]:g} minutes, not 1 to 60. Correct it, or put "
            "the unit in the column's name, as in seconds or hours."
        )
    if np.isnan(usual):
        records.faults.append("No count has a length. Enter the minutes, or remove their column.")
    records.checked()
    records.frame = table.assign(minutes=given.fillna(usual))[given != 0]
    lengths = listing(f"{value:g}" for value in sorted(records.frame["minutes"].unique()))
    records.notices.append(f"Each count is expanded from the length that the table gives it: {lengths} minutes.")


def _net_counts(records: Records) -> pd.DataFrame:
    """Return a row for each bank and start time, in order, with the fish going up less those going down."""
    records.frame = records.frame.assign(hour=records.frame["time"] // 60, clarity=records.frame.get("clarity", np.nan))
    labels = [name for name in ("bank", "direction") if records.frame[name].nunique() > 1]
    records.others = records.others.loc[:, ~records.others.columns.astype(str).str.contains(_HARMLESS, case=False)]
    names = [] if "offset" in records.frame else records.distinguishing_columns("date", "hour", *labels)
    if names:
        raise InputError(
            f"{records.source}: the counts of an hour differ in {listing(names)}. If that is their bank, name the "
            "column bank, and they are added. If they are all of the same fish, remove it. Or keep the rows of one."
        )
    records.checked()
    keys = ["date", "shift" if "shift" in records.frame else "time", *labels]
    remedy = "Keep one of them" if "bank" in labels else "If they are of two banks, add a column bank; else keep one"
    records.refuse(
        records.frame.duplicated(["date", "time", *labels]), f"an earlier row has the same {listing(keys)}. {remedy}."
    )
    groups = records.checked().reset_index(names="row").groupby(["bank", "date", "time"])
    table = groups.agg(
        row=("row", "first"), hour=("hour", "first"), minutes=("minutes", "max"), clarity=("clarity", "max")
    )
    records.frame = table = table.assign(value=groups["value"].sum(min_count=1)).reset_index().set_index("row")
    made = table[table["value"].notna()]
    start = made["date"] + pd.to_timedelta(made["time"], "min")
    since = start.groupby(made["bank"].to_numpy()).diff().dt.total_seconds().to_numpy() / 60
    records.faults += [
        f"Row {row}: the count starts before the one in row {earlier} has run its {length:g} minutes. Correct the "
        "time or --minutes. If they are of two banks, add a column bank."
        for row, earlier, length, gap in zip(made.index[1:], made.index, made["minutes"], since[1:], strict=False)
        if gap < round(length)
    ]
    return records.checked().reset_index(drop=True)


def _nearest_ratings(table: pd.DataFrame, ratings: Records, source: str) -> pd.Series:
    """Return each count's rating: the nearest in the same hour, and on the same bank if both tables have banks."""
    rated = ratings.checked().assign(hour=ratings.frame["time"] // 60)
    keys = ["date", "hour"]
    if rated["bank"].any() and table["bank"].any():
        keys.append("bank")
    worst = rated["value"].replace(-1, np.inf).groupby([rated[key] for key in (*keys, "time")]).max()
    offered = worst.rename("rating").reset_index().assign(shared=True).sort_values("time")
    counts = table[[*keys, "time"]].sort_values("time")
    found = pd.merge_asof(counts, offered, on="time", by=keys, direction="nearest").set_axis(counts.index)
    if found["shared"].isna().all():
        raise InputError(f"{ratings.source} shares no date and time with {source}. Give the same season's ratings.")
    return found["rating"]


def _lay_out_bank(rows: pd.DataFrame, dates: pd.DatetimeIndex) -> Bank:
    """Return one bank's counts as arrays.

    An hour's counts take its periods in turn, so that one whose start wanders has a neighbour in the next hour.
    """
    hours = rows.groupby(["date", "hour"])
    usual = rows["minutes"].mode().max()
    place = hours.cumcount()
    periods = max(int(60 // usual), place.max() + 1)
    if hours.size().median() > 1 and periods * usual == 60 and (rows["time"] % usual == 0).all():
        place = (rows["time"] % 60 // usual).astype(int)
    watched = (rows["minutes"] * periods / 60).where(rows["value"].notna())
    grids = np.full((2, len(dates), 24, periods), np.nan)
    grids[:, dates.get_indexer(pd.Index(rows["date"])), rows["hour"], place] = rows["value"] / watched, watched
    return Bank(*grids.reshape(2, len(dates), SHIFTS, HOURS, periods))
