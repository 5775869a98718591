"""A tower's counts or ratings by date and minute: from a sheet of shifts, a column for each hour, or a row for each."""

import re
from dataclasses import replace

import pandas as pd

from runrecon.counts.durations import duration_field, duration_fields, duration_minutes, minutes_to_end
from runrecon.counts.fields import DATE, HOURS, SHIFTS
from runrecon.counts.labels import filled_cells, find_column, words
from runrecon.counts.tallies import ValueColumns, count_columns, read_tallies
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field
from runrecon.tables.dates import clock_of, has_clock
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Records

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
    """Return whether the sheet's counts have times of day, as a tower's do and a weir's need not."""
    return bool(_period_columns(sheet) or time_column(sheet) or find_column(sheet, "shift"))


def time_column(sheet: Sheet) -> str | None:
    """Return the header of the start times, or else that of the dates if they have times that differ."""
    if starts := find_column(sheet, *_STARTS):
        return starts
    dates = find_column(sheet, *(" ".join(words(name)) for name in (DATE.name, *DATE.aliases)))
    if not dates:
        return None
    clocks = {cell.replace("T", " ").split(" ", 1)[-1] for cell in filled_cells(sheet, dates) if has_clock(cell)}
    return dates if len(clocks) > 1 else None


def read_counts(sheet: Sheet, year: int | None, species: str | None, river: str | None, rated: bool) -> Records:
    """Return the counts as `read_tallies` does, with the `time` at which each starts, in minutes.

    They also have the `minutes` that each lasts and, if `rated`, the `clarity`, where the sheet gives those.
    """
    value_columns = _period_columns(sheet) or count_columns(sheet, species)
    sheet, timing = _time_fields(sheet, value_columns)
    durations = duration_fields(sheet, [*value_columns, *(name for item in timing for name in item.aliases)])
    length = find_column(sheet, "length")
    if length and not durations and all(re.fullmatch(r"[1-5]?\d|60", cell) for cell in filled_cells(sheet, length)):
        durations = [duration_field(length)]  # No fish is so short.
    fields = [*timing, *durations]
    if rated and (ratings := find_column(sheet, *_RATINGS)):
        fields.append(replace(_CLARITY, aliases=[ratings]))
    records = read_tallies(sheet, value_columns, fields, year=year, species=species, river=river)
    _set_start_times(records)
    _check_ratings(records, "clarity")
    minutes = duration_minutes(records, durations)
    if "end" in records.frame:
        by_end = minutes_to_end(records.frame, "time")
        if minutes is not None:
            records.refuse((minutes - by_end).abs() > 1, "the count's length does not fit its end. Correct one.")
        minutes = by_end if minutes is None else minutes.where(minutes.notna(), by_end.to_numpy())
    if minutes is not None:
        records.frame = records.frame.assign(minutes=minutes.to_numpy())
    return records


def read_ratings(sheet: Sheet, year: int | None, river: str | None) -> Records:
    """Return a table of clarity ratings as `read_tallies` does, with the `time` of each, in minutes."""
    value_columns = _period_columns(sheet) or {find_column(sheet, *_RATINGS) or "clarity": {}}
    sheet, timing = _time_fields(sheet, value_columns)
    records = read_tallies(sheet, value_columns, timing, year=year, species=None, river=river, value=_CLARITY)
    _set_start_times(records)
    _check_ratings(records, "value")
    keys = ["date", "time", "bank"] if records.frame["bank"].any() else ["date", "time"]
    records.refuse_repeats(*keys)
    return records


def _period_columns(sheet: Sheet) -> ValueColumns:
    """Return the columns of a shift's periods 1 to 8, or of a day's hours, each with its `offset` in minutes."""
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


def _start_columns(sheet: Sheet) -> ValueColumns:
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


def _time_fields(sheet: Sheet, value_columns: ValueColumns) -> tuple[Sheet, list[Field]]:
    """Return the sheet, widened if need be, and the fields that place a count within its day."""
    if any("offset" in labels for labels in value_columns.values()):
        # Working columns need no place in the header, if every row has them.
        width = min(map(len, sheet.rows.values()))
        sheet = replace(sheet, header=sheet.header + [""] * (width - len(sheet.header)))
        return sheet, [_SHIFT] if len(value_columns) == HOURS else []
    name = time_column(sheet)
    if name is None:
        if find_column(sheet, "shift") and find_column(sheet, "period"):
            return sheet, [_SHIFT, _PERIOD]
        raise InputError(
            f"{sheet.source}: The column time (start of the count) is missing. Add it to the table. "
            "If each count is of a whole day, use `runrecon weir`."
        )
    fields = [replace(_TIME, aliases=[name])]
    minute_names = ["start minute", "start min"]
    if words(name) in (["hour"], ["hr"]):
        minute_names += ["minute", "min"]
    minute = find_column(sheet, *minute_names)
    if minute:
        if "start" not in words(minute) and not any(
            re.fullmatch(r"0+(\.0*)?", cell) for cell in filled_cells(sheet, minute)
        ):
            raise InputError(
                f"{sheet.source}: the column {minute} may be when a count starts, or how long it lasts. "
                "Name it start_minute or minutes."
            )
        rule = {"whole": True, "maximum": 59}
        fields.append(Field("offset", "minute of the hour", aliases=[minute], rule=rule, required=True, exact=True))
    return sheet, fields


def _set_start_times(records: Records) -> None:
    """Set each row's `time` to the minute of the day, from its shift, period, time and offset."""
    table = records.frame
    if "period" in table:
        table = table.assign(offset=60 * (table["period"] - 1))
    start = 60 * HOURS * (table["shift"] - 1) if "shift" in table else table.get("time", 0)
    records.frame = table.assign(time=pd.Series(start + table.get("offset", 0), table.index).astype(int))


def _check_ratings(records: Records, column: str) -> None:
    """Add a fault for each rating between -1 and 1, which is off the scale."""
    if column in records.frame:
        ratings = records.frame[column]
        for value in ratings[ratings.between(-1, 1, inclusive="neither")].unique():
            records.refuse(ratings == value, f"{value:g} is not a clarity rating. Use 1 to 5, or -1 for no count.")
