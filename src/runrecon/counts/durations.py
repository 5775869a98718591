"""How long each count lasted, from a column of lengths in any unit or from one of end times."""

import re

import pandas as pd

from runrecon.counts.labels import filled_cells, find_column, words
from runrecon.tables.columns import Field
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Records

_UNITS = dict.fromkeys(("minutes", "minute", "mins", "min"), 1.0)
_UNITS |= dict.fromkeys(("seconds", "secs", "sec", "s"), 1 / 60) | dict.fromkeys(("hours", "hrs", "hr", "h"), 60.0)
_LASTING = {"counted", "sampled", "observed", "watched", "operated", "open", "elapsed", "length"}
_BESIDE = {"count", "counting", "sample", "period", "time", "of", "in", "obs", "total", "operation", "len"}
_OTHER = {"start", "end", "per", "missed", "lost", "out", "inoperable", "since", "between", "day", "daylight"}
_CLOCK = re.compile(r"(?:(\d) days?,? )?(\d+):(\d\d)(?::(\d\d))?")
_ENDS = ("end time", "endtime", "end", "stop time", "stoptime", "stop", "time end", "time stop", "finish", "to")


def duration_fields(sheet: Sheet, taken: list[str]) -> list[Field]:
    """Return the fields `duration` and `end`, where the sheet has them. No `taken` column is a duration."""
    fields = []
    lengths = [name for name in sheet.header if name not in taken and _is_duration(sheet, name)]
    if lengths:
        fields.append(duration_field(lengths[0]))
    if end := find_column(sheet, *_ENDS):
        fields.append(Field("end", "end of the count", "time", aliases=[end], exact=True))
    return fields


def duration_field(header: str) -> Field:
    return Field("duration", "length of the count", "text", aliases=[header], exact=True)


def _is_duration(sheet: Sheet, header: str) -> bool:
    """Return whether a header names the length of a count.

    A short unit or a plain word is not enough alone: "min" may be a minimum, and "observed" a number of fish.
    """
    terms = set(words(header))
    if not terms or not filled_cells(sheet, header) or (terms == {"min"} and find_column(sheet, "max")):
        return False
    if terms & {"minutes", "mins", "seconds", "secs", "hours", "hrs", "duration", "dur", "effort"}:
        return not terms & _OTHER or {"per", "hour"} <= terms or {"per", "day"} <= terms
    if not terms <= {*_UNITS, *_LASTING, *_BESIDE} or terms <= {"s", "h", "hr", "time"}:
        return False
    timed = bool(terms & _LASTING and terms & {"time", "period"}) or terms in (
        {"count", "length"},
        {"sample", "length"},
    )
    return bool(terms & set(_UNITS)) or timed


def duration_minutes(records: Records, fields: list[Field], unit: float = 1.0) -> pd.Series | None:
    """Return each row's `duration` in minutes, or None if there is no such column.

    Args:
        unit: The minutes that a bare number stands for, if the header names no unit.
    """
    if "duration" not in records.frame:
        return None
    header = next(item.aliases[0] for item in fields if item.name == "duration")
    unit = next((_UNITS[word] for word in words(header) if word in _UNITS), unit)
    texts = records.frame["duration"]
    # No count lasts hours, so in a column where most are like 10:00 the first number is minutes.
    clocks = [match for text in texts.dropna() if (match := _CLOCK.fullmatch(text))]
    over_an_hour = sum(60 * int(match[2]) + int(match[3]) > 60 and not int(match[4] or 0) for match in clocks)
    minutes_first = unit < 60 and 2 * over_an_hour > len(clocks)
    minutes = texts.map(lambda text: _parse_minutes(text, unit, minutes_first), na_action="ignore").astype(float)
    for text in texts[texts.notna() & minutes.isna()].unique():
        records.refuse(texts == text, f"{text[:40]!r} in {header} is not a length of time. Write 10 min or 0:10:00.")
    return minutes


def minutes_to_end(table: pd.DataFrame, start: str) -> pd.Series:
    """Return the minutes from the column `start` to the `end`, rounded, since 19:59 ends a count of 20.

    An end may be on the 12-hour clock, with no AM or PM.
    """
    return ((table["end"].astype(float) - table[start]) % 720).round()


def _parse_minutes(text: str, unit: float, minutes_first: bool) -> float | None:
    """Return the minutes in a text such as 10, 10 min or 0:10:00, or None if it is not a length of time."""
    if match := re.fullmatch(r"(\d*[.,]?\d+(?:e[+-]?\d\d?)?) ?([a-z]*)", text):
        scale = (_UNITS | {"": unit, "m": 1.0, "hour": 60.0}).get(match[2])
        # Ten minutes are 0.17 or 0.167 hours.
        return scale and round(float(match[1].replace(",", ".")) * scale, 0 if scale == 60 else 6)
    if match := _CLOCK.fullmatch(text):
        days, first, second, third = (int(part or 0) for part in match.groups())
        if minutes_first and not third:
            return 24 * days + first + second / 60
        return 1440 * days + 60 * first + second + third / 60
    return None
