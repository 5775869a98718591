"""Timed counts from a tower: the agency's day-by-shift sheets, or a tidy table."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from runrecon.counts.fields import DATE, KIND, count_field, only, selected
from runrecon.errors import InputError, listing
from runrecon.tables.reading import TableSource
from runrecon.tables.records import Field, Records, open_sheet, read_records

SHIFTS, HOURS = 3, 8
CLEAR, OBSCURED = (1, 2, 3), (-1, 4, 5)
_SHIFT = Field("shift", "1, 2 or 3", rule={"whole": True, "minimum": 1, "maximum": SHIFTS}, required=True)
_TIME = Field("time", "start of the count", "time", aliases=["hour", "start"], required=True)
_CLARITY = Field(
    "clarity", "rating from 1 to 5", aliases=["vis"], rule={"minimum": -1, "maximum": 5, "whole": True}, marks=True
)


@dataclass(frozen=True)
class Periods:
    """`counts` has the axes (day, shift, hour, period of the hour), with NaN where none was made."""

    dates: pd.DatetimeIndex
    counts: np.ndarray
    notices: list[str]


def on_grid(values: pd.Series, dates: pd.DatetimeIndex, minutes: int) -> np.ndarray:
    """From values by date and minute of the day."""
    grid = np.full((len(dates), 24 * 60 // minutes), np.nan)
    day, minute = (values.index.get_level_values(level) for level in (0, 1))
    grid[dates.get_indexer(day), minute.to_numpy(int) // minutes] = values
    return grid.reshape(len(dates), SHIFTS, HOURS, -1)


def whole_season(dates: pd.Series | pd.Index, source: str) -> pd.DatetimeIndex:
    if (dates.max() - dates.min()).days > 366:
        raise InputError(
            f"{source} runs from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}. Choose one season with --year."
        )
    return pd.date_range(dates.min(), dates.max(), name="date")


def read_periods(
    counts: TableSource, clarity: TableSource | None, year: int | None, species: str | None, minutes: int
) -> Periods:
    if type(minutes) is not int or not 0 < minutes <= 60 or 60 % minutes:
        raise InputError(f"minutes is {minutes!r}, but must divide an hour, as 10 and 20 do.")
    table, source, notices = _long(counts, count_field(species), year, species, minutes, clarity is None)
    if clarity is not None:
        ratings, other, more = _long(clarity, _CLARITY, year, None, minutes, False)
        if not ratings.index.isin(table.index).any():
            raise InputError(f"{other} shares no date and time with {source}. Give the same season's ratings.")
        table, notices = table.assign(clarity=ratings["value"]), notices + more
    values, rating = table["value"], table.get("clarity", pd.Series(np.nan, table.index))
    void, zero = rating.isin(OBSCURED) & values.notna(), rating.isin(CLEAR) & values.isna()
    notices += [f"{void.sum()} counts are void for poor clarity."] * bool(void.any())
    notices += [f"{zero.sum()} blank counts with good clarity are taken as zero."] * bool(zero.any())
    notices += ["There are no clarity ratings, so every count stands and no blank is a zero."] * bool(
        rating.isna().all()
    )
    dates = whole_season(table.index.get_level_values(0), source)
    return Periods(dates, on_grid(values.mask(void).mask(zero, 0.0), dates, minutes), list(dict.fromkeys(notices)))


def _long(
    data: TableSource, value: Field, year: int | None, species: str | None, minutes: int, with_clarity: bool
) -> tuple[pd.DataFrame, str, list[str]]:
    """`value`, and perhaps `clarity`, by date and minute."""
    sheet = open_sheet(data, [DATE, _SHIFT, _TIME, value])
    numbered = {
        int(match[1]): name
        for name in sheet.header
        if (match := re.fullmatch(r"(?i)(?:period|x|p)?[ ._]?([0-9]{1,2})(\.0)?", name))
    }
    if numbered and "shift" in map(str.casefold, sheet.header):
        if sorted(numbered) != list(range(1, HOURS + 1)):
            raise InputError(
                f"{sheet.source} has the periods {listing(sorted(numbered))}. A shift needs a column for each "
                f"of 1 to {HOURS}."
            )
        periods = [replace(value, name=name, aliases=()) for name in numbered.values()]
        records = read_records(sheet, [DATE, _SHIFT, *periods], year)
        records.refuse_repeats("date", "shift")
        rows = records.frame
        records.frame = pd.concat(
            pd.DataFrame(
                {"date": rows["date"], "time": 60 * (HOURS * (rows["shift"] - 1) + number - 1), "value": rows[name]}
            )
            for number, name in numbered.items()
        )
    else:
        extras = [replace(KIND, optional=True), *[replace(_CLARITY, optional=True)] * with_clarity]
        records = read_records(sheet, [DATE, _TIME, value, *extras], year)
        records.frame = selected(records.frame, sheet.source, {"species": species}).rename(
            columns={value.name: "value"}
        )
        only(records.frame, sheet.source, "species")
        records.frame["time"] -= records.frame["time"] % minutes
        records.refuse(
            records.frame.duplicated(["date", "time"]),
            f"an earlier row is in the same {minutes} minutes. Keep one, or change --minutes.",
        )
    _check_ratings(records, "value" if value is _CLARITY else "clarity")
    table = selected(records.settle().assign(year=records.frame["date"].dt.year), sheet.source, {"year": year})
    return table.astype({"time": int}).set_index(["date", "time"]), sheet.source, records.notices


def _check_ratings(records: Records, column: str) -> None:
    if column in records.frame:
        records.refuse(records.frame[column] == 0, "0 is not a clarity rating. Use 1 to 5, or -1 for no count.")
