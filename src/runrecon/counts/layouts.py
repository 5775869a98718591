"""A tower's counts or ratings by date and minute: from a sheet of shifts, a column for each hour, or a row for each."""

import re
from dataclasses import replace

import pandas as pd

from runrecon.counts.durations import duration_fields, minutes_of, minutes_to_end
from runrecon.counts.fields import DATE
from runrecon.counts.labels import cells, column, words
from runrecon.counts.tallies import Spread, count_columns, read_tallies
from runrecon.errors import InputError, listing
from runrecon.tables.dates import clock_of, has_clock
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Field, Records

SHIFTS, HOURS = 3, 8
_SHIFT = Field("shift", "1, 2 or 3", rule={"whole": True, "minimum": 1, "maximum": SHIFTS}, required=True)
_PERIOD = Field("period", "hour of the shift", rule={"whole": True, "minimum": 1, "maximum": HOURS}, required=True)
_TIME = Field("time", "start of the count", "time", required=True, exact=True)
_STARTS = ("time", "hour", "start", "start time", "starttime", "time start", "count time", "hr", "begin", "from")
_RATINGS = ("clarity", "vis", "water clarity", "clarity rating")
_CLARITY = Field(
    "clarity",
    "rating from 1 to 5",
    rule={"minimum": -1, "maximum": 5},
    choices={"excellent": "1", "good": "2", "fair": "3", "poor": "4", "unobservable": "5"},
    marks=True,
    exact=True,
)


def has_times(sheet: Sheet) -> bool:
    return bool(_period_columns(sheet) or time_column(sheet) or column(sheet, "shift"))


def time_column(sheet: Sheet) -> str | None:
    """That of the times, or that of the dates if they have times that differ."""
    dates = column(sheet, *(" ".join(words(name)) for name in (DATE.name, *DATE.aliases)))
    clocks = (
        {cell.replace("T", " ").split(" ", 1)[-1] for cell in cells(sheet, dates) if has_clock(cell)} if dates else ()
    )
    return column(sheet, *_STARTS) or (dates if len(clocks) > 1 else None)


def read_counts(sheet: Sheet, year: int | None, species: str | None, river: str | None, rated: bool) -> Records:
    """As `read_tallies`, with the `time`, and perhaps the `minutes` and, if `rated`, the `clarity`."""
    spread = _period_columns(sheet) or count_columns(sheet, species)
    sheet, timing = _timing(sheet, spread)
    lasting = duration_fields(sheet, [*spread, *(name for item in timing for name in item.aliases)])
    length = column(sheet, "length")
    if length and not lasting and all(re.fullmatch(r"[1-5]?\d|60", cell) for cell in cells(sheet, length)):
        lasting = [
            Field("duration", "length of the count", "text", aliases=[length], exact=True)
        ]  # No fish is so short.
    ratings = [replace(_CLARITY, aliases=[name]) for name in [column(sheet, *_RATINGS)] if name and rated]
    records = read_tallies(sheet, spread, [*timing, *lasting, *ratings], year=year, species=species, river=river)
    _place(records, "clarity")
    minutes = minutes_of(records, lasting)
    if "end" in records.frame:
        by_end = minutes_to_end(records.frame, "time")
        if minutes is not None:
            records.refuse((minutes - by_end).abs() > 1, "the count's length does not fit its end. Correct one.")
        minutes = by_end if minutes is None else minutes.where(minutes.notna(), by_end.to_numpy())
    if minutes is not None:
        records.frame = records.frame.assign(minutes=minutes.to_numpy())
    return records


def read_ratings(sheet: Sheet, year: int | None, river: str | None) -> Records:
    """As `read_tallies`, with the `time`."""
    spread = _period_columns(sheet) or {column(sheet, *_RATINGS) or "clarity": {}}
    sheet, timing = _timing(sheet, spread)
    records = read_tallies(sheet, spread, timing, year=year, species=None, river=river, value=_CLARITY)
    _place(records, "value")
    records.refuse_repeats("date", "time", *["bank"] * bool(records.frame["bank"].any()))
    return records


def _period_columns(sheet: Sheet) -> Spread:
    """Periods 1 to 8 of a shift, or the hours of a day, each with its `offset` in minutes."""
    if starts := _start_columns(sheet):
        return starts
    numbered: dict[int, str] = {}
    for name in sheet.header:
        if match := re.fullmatch(r"(?i)(?:period|hour|hr|[xph])?[ ._]?([0-9]{1,2}?)(\.0|[:.]?00(:00)?)?", name):
            first = numbered.setdefault(int(match[1]), name)
            if first != name and not name.startswith("X."):  # R's name for a column that had none
                raise InputError(f"{sheet.source} has both {first} and {name} for one period. Rename or remove one.")
    if "shift" in map(str.casefold, sheet.header) and numbered:
        numbered = {number: name for number, name in numbered.items() if number <= HOURS or not name.startswith("X.")}
        if sorted(numbered) != list(range(1, HOURS + 1)):
            raise InputError(
                f"{sheet.source} has the periods {listing(sorted(numbered))}. A shift needs a column for each "
                f"of 1 to {HOURS}."
            )
    elif sorted(numbered) not in (list(range(24)), list(range(1, 25))):
        return {}
    return {name: {"offset": 60 * (number - min(numbered))} for number, name in numbered.items()}


def _start_columns(sheet: Sheet) -> Spread:
    """Return the columns that are named by a time of day, such as 0:20 or 120, if each hour has one or more."""
    names = {name: re.sub(r"^X", "", name) for name in sheet.header if re.match(r"X?[0-9]", name)}
    read = clock_of(names.values())
    try:
        starts = {name: read(text) // 60 for name, text in names.items()}
    except ValueError:
        return {}
    # Columns of whole hours may be numbered from 1, which the times alone do not show.
    if len({start // 60 for start in starts.values()}) < 24 or not any(start % 60 for start in starts.values()):
        return {}
    return {name: {"offset": start} for name, start in starts.items()}


def _timing(sheet: Sheet, spread: Spread) -> tuple[Sheet, list[Field]]:
    """The fields that place a count within its day."""
    if any("offset" in said for said in spread.values()):
        # Working columns need no place in the header, if every row has them.
        width = min(map(len, sheet.rows.values()))
        sheet = replace(sheet, header=sheet.header + [""] * (width - len(sheet.header)))
        return sheet, [_SHIFT] * (len(spread) == HOURS)
    if (name := time_column(sheet)) is None:
        if column(sheet, "shift") and column(sheet, "period"):
            return sheet, [_SHIFT, _PERIOD]
        raise InputError(
            f"{sheet.source}: The column time (start of the count) is missing. Add it to the table. "
            "If each count is of a whole day, use `runrecon weir`."
        )
    fields = [replace(_TIME, aliases=[name])]
    minute = column(sheet, "start minute", "start min", *("minute", "min") * (words(name) in (["hour"], ["hr"])))
    if minute:
        if "start" not in words(minute) and not any(re.fullmatch(r"0+(\.0*)?", cell) for cell in cells(sheet, minute)):
            raise InputError(
                f"{sheet.source}: the column {minute} may be when a count starts, or how long it lasts. "
                "Name it start_minute or minutes."
            )
        rule = {"whole": True, "maximum": 59}
        fields.append(Field("offset", "minute of the hour", aliases=[minute], rule=rule, required=True, exact=True))
    return sheet, fields


def _place(records: Records, rating: str) -> None:
    table = records.frame
    if "period" in table:
        table = table.assign(offset=60 * (table["period"] - 1))
    start = 60 * HOURS * (table["shift"] - 1) if "shift" in table else table.get("time", 0)
    records.frame = table.assign(time=pd.Series(start + table.get("offset", 0), table.index).astype(int))
    if rating in table:
        scale = table[rating].between(-1, 1, inclusive="neither")
        for value in table[rating][scale].unique():
            records.refuse(
                table[rating] == value, f"{value:g} is not a clarity rating. Use 1 to 5, or -1 for no count."
            )
