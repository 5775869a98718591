"""A tower's timed counts, checked and laid on the grid of days, shifts and hours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from runrecon.counts.labels import unheeded
from runrecon.counts.layouts import HOURS, SHIFTS, read_counts, read_ratings
from runrecon.counts.tallies import KNOWN, note_negatives, one_season, unlisted_as_zero
from runrecon.errors import InputError, listing
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Field, Records, open_sheet

# These differ between the counts of an hour without making them counts of different fish.
_HARMLESS = "observer|crew|counter|initials|tech|period|block|weather|temp|wind|sky|cloud|rain|clarity|vis|note|comment"


@dataclass(frozen=True)
class Bank:
    """Both arrays have the axes (day, shift, hour, period of the hour), with NaN where no count was made.

    Attributes:
        counts: Each scaled from its own length to that of a period.
        watched: The share of its period that each count lasted.
    """

    counts: np.ndarray
    watched: np.ndarray


@dataclass(frozen=True)
class Periods:
    dates: pd.DatetimeIndex
    banks: dict[str, Bank]
    notices: list[str]
    warnings: list[str]


def on_grid(values: pd.Series, dates: pd.DatetimeIndex, minutes: int) -> np.ndarray:
    """From values by date and minute of the day."""
    grid = np.full((len(dates), 24 * 60 // minutes), np.nan)
    day, minute = (values.index.get_level_values(level) for level in (0, 1))
    grid[dates.get_indexer(day), minute.to_numpy(int) // minutes] = values
    return grid.reshape(len(dates), SHIFTS, HOURS, -1)


def open_counts(source: TableSource, species: str | None) -> Sheet:
    return open_sheet(source, [*KNOWN, *(Field(name, "") for name in ("clarity", species) if name)])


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
    if type(minutes) is not int or not 0 < minutes <= 60:
        raise InputError(f"minutes is {minutes!r}, but must be a whole number from 1 to 60.")
    if not isinstance(worst, int | float) or not 1 <= worst <= 5:
        raise InputError(f"The worst clarity is {worst!r}, but must be a rating from 1 to 5.")
    records = read_counts(sheet, year, species, river, clarity is None)
    one_season(records, year)
    note_negatives(records)
    warnings = unlisted_as_zero(records) + unheeded(records)
    dates = one_season(records, year)
    _time(records, minutes)
    table, notices = _net(records), records.notices
    if clarity is not None:
        ratings = read_ratings(open_counts(clarity, None), year, river)
        one_season(ratings, year)
        table["clarity"], notices = _matched(table, ratings, records.source), notices + ratings.notices
    values, rating = table["value"], table["clarity"]
    obscured = (rating == -1) | (rating > worst)
    void, zero = obscured & values.notna(), rating.notna() & ~obscured & values.isna()
    notices += [f"{void.sum()} counts are void for poor clarity: -1, or over {worst:g}."] * bool(void.any())
    notices += [f"{zero.sum()} blank counts with good clarity are taken as zero."] * bool(zero.any())
    notices += ["There are no clarity ratings, so every count stands and no blank is a zero."] * bool(
        rating.isna().all()
    )
    table["value"] = values.mask(void).mask(zero, 0.0)
    banks = {str(name): _bank(rows, dates) for name, rows in table.groupby("bank")}
    if any(banks):
        notices.append(
            f"Each bank is expanded on its own, and they are added: {listing(banks)}."
            if len(banks) > 1
            else f"Every count is of one bank, {listing(banks)}, and so is the total."
        )
    return Periods(dates, banks, list(dict.fromkeys(notices)), warnings)


def _time(records: Records, minutes: int) -> None:
    """Give each count its `minutes`. One of no minutes was not made."""
    table = records.frame
    if "minutes" not in table:
        records.frame = table.assign(minutes=float(minutes))
        return
    given, counted = table["minutes"], table["value"].notna()
    usual = given[given > 0].mode().max()
    records.refuse(given.isna() & counted & (usual != minutes), "the count has no length. Enter it.")
    records.refuse((given == 0) & (table["value"].abs() > 0), "there are fish in a count of no minutes. Correct one.")
    if (odd := (given > 60) | given.between(0, 1, inclusive="neither")).any():
        records.faults.append(
            f"Row {odd.idxmax()}: the count lasts {given[odd].iloc[0]:g} minutes, not 1 to 60. Correct it, or put "
            "the unit in the column's name, as in seconds or hours."
        )
    if np.isnan(usual):
        records.faults.append("No count has a length. Enter the minutes, or remove their column.")
    records.settle()
    records.frame = table.assign(minutes=given.fillna(usual))[given != 0]
    lengths = listing(f"{value:g}" for value in sorted(records.frame["minutes"].unique()))
    records.notices.append(f"Each count is expanded from the length that the table gives it: {lengths} minutes.")


def _net(records: Records) -> pd.DataFrame:
    """A row for each bank and start, in order, with the fish up less the fish down."""
    records.frame = records.frame.assign(hour=records.frame["time"] // 60, clarity=records.frame.get("clarity", np.nan))
    labels = [name for name in ("bank", "direction") if records.frame[name].nunique() > 1]
    records.others = records.others.loc[:, ~records.others.columns.astype(str).str.contains(_HARMLESS, case=False)]
    if "offset" not in records.frame and (names := records.telling_apart("date", "hour", *labels)):
        raise InputError(
            f"{records.source}: the counts of an hour differ in {listing(names)}. If that is their bank, name the "
            "column bank, and they are added. If they are all of the same fish, remove it. Or keep the rows of one."
        )
    records.settle()
    keys = ["date", "shift" if "shift" in records.frame else "time", *labels]
    remedy = "Keep one of them" if "bank" in labels else "If they are of two banks, add a column bank; else keep one"
    records.refuse(
        records.frame.duplicated(["date", "time", *labels]), f"an earlier row has the same {listing(keys)}. {remedy}."
    )
    groups = records.settle().reset_index(names="row").groupby(["bank", "date", "time"])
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
    return records.settle().reset_index(drop=True)


def _matched(table: pd.DataFrame, ratings: Records, source: str) -> pd.Series:
    """Each count's rating: the one nearest to it in the same hour, and on the same bank if both tables have banks."""
    rated = ratings.settle().assign(hour=ratings.frame["time"] // 60)
    keys = ["date", "hour", *["bank"] * bool(rated["bank"].any() and table["bank"].any())]
    worst = rated["value"].replace(-1, np.inf).groupby([rated[key] for key in (*keys, "time")]).max()
    offered = worst.rename("rating").reset_index().assign(shared=True).sort_values("time")
    counts = table[[*keys, "time"]].sort_values("time")
    found = pd.merge_asof(counts, offered, on="time", by=keys, direction="nearest").set_axis(counts.index)
    if found["shared"].isna().all():
        raise InputError(f"{ratings.source} shares no date and time with {source}. Give the same season's ratings.")
    return found["rating"]


def _bank(rows: pd.DataFrame, dates: pd.DatetimeIndex) -> Bank:
    """An hour's counts take its periods in turn, so that one whose start wanders has a neighbour in the next hour."""
    hours, usual = rows.groupby(["date", "hour"]), rows["minutes"].mode().max()
    place = hours.cumcount()
    periods = max(int(60 // usual), place.max() + 1)
    if hours.size().median() > 1 and periods * usual == 60 and (rows["time"] % usual == 0).all():
        place = (rows["time"] % 60 // usual).astype(int)
    watched = (rows["minutes"] * periods / 60).where(rows["value"].notna())
    grids = np.full((2, len(dates), 24, periods), np.nan)
    grids[:, dates.get_indexer(pd.Index(rows["date"])), rows["hour"], place] = rows["value"] / watched, watched
    return Bank(*grids.reshape(2, len(dates), SHIFTS, HOURS, periods))
