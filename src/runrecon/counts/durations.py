"""How long each count lasted, from a column of lengths in any unit or from one of end times."""

import re

import pandas as pd

from runrecon.counts.labels import cells, column, words
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Field, Records

_UNITS = dict.fromkeys(("minutes", "minute", "mins", "min"), 1.0)
_UNITS |= dict.fromkeys(("seconds", "secs", "sec", "s"), 1 / 60) | dict.fromkeys(("hours", "hrs", "hr", "h"), 60.0)
_LASTING = {"counted", "sampled", "observed", "watched", "operated", "open", "elapsed", "length"}
_BESIDE = {"count", "counting", "sample", "period", "time", "of", "in", "obs", "total", "operation", "len"}
_OTHER = {"start", "end", "per", "missed", "lost", "out", "inoperable", "since", "between", "day", "daylight"}
_CLOCK = re.compile(r"(?:(\d) days?,? )?(\d+):(\d\d)(?::(\d\d))?")
_ENDS = ("end time", "endtime", "end", "stop time", "stoptime", "stop", "time end", "time stop", "finish", "to")


def duration_fields(sheet: Sheet, taken: list[str]) -> list[Field]:
    """`duration` and `end`, where the sheet has them."""
    lengths = [name for name in sheet.header if name not in taken and _is_duration(sheet, name)]
    fields = [Field("duration", "length of the count", "text", aliases=lengths[:1], exact=True)] * bool(lengths)
    if end := column(sheet, *_ENDS):
        fields.append(Field("end", "end of the count", "time", aliases=[end], exact=True))
    return fields


def _is_duration(sheet: Sheet, header: str) -> bool:
    """Short units and plain words need company: "min" may be a minimum, and "observed" a number of fish."""
    said = set(words(header))
    if not said or not cells(sheet, header) or (said == {"min"} and column(sheet, "max")):
        return False
    if said & {"minutes", "mins", "seconds", "secs", "hours", "hrs", "duration", "dur", "effort"}:
        return not said & _OTHER or {"per", "hour"} <= said or {"per", "day"} <= said
    if not said <= {*_UNITS, *_LASTING, *_BESIDE} or said <= {"s", "h", "hr", "time"}:
        return False
    timed = bool(said & _LASTING and said & {"time", "period"}) or said in ({"count", "length"}, {"sample", "length"})
    return bool(said & set(_UNITS)) or timed


def minutes_of(records: Records, fields: list[Field], unit: float = 1.0) -> pd.Series | None:
    """The `duration`. `unit` is the minutes in a bare number, if the header names none."""
    if "duration" not in records.frame:
        return None
    header = next(item.aliases[0] for item in fields if item.name == "duration")
    unit = next((_UNITS[word] for word in words(header) if word in _UNITS), unit)
    texts = records.frame["duration"]
    # No count lasts hours, so in a column where most are like 10:00 the first number is minutes.
    clocks = [match for text in texts.dropna() if (match := _CLOCK.fullmatch(text))]
    over_an_hour = sum(60 * int(match[2]) + int(match[3]) > 60 and not int(match[4] or 0) for match in clocks)
    minutes_first = unit < 60 and 2 * over_an_hour > len(clocks)
    minutes = texts.map(lambda text: _minutes(text, unit, minutes_first), na_action="ignore").astype(float)
    for text in texts[texts.notna() & minutes.isna()].unique():
        records.refuse(texts == text, f"{text[:40]!r} in {header} is not a length of time. Write 10 min or 0:10:00.")
    return minutes


def minutes_to_end(table: pd.DataFrame, start: str) -> pd.Series:
    """To the minute, since 19:59 ends a count of 20. An end may be on the 12-hour clock, with no AM or PM."""
    return ((table["end"].astype(float) - table[start]) % 720).round()


def _minutes(text: str, unit: float, minutes_first: bool) -> float | None:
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
