"""Dates and times as field crews, R and Excel write them."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from runrecon.errors import InputError

DAY = 86_400  # seconds
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(:(?P<seconds>\d\d(\.\d+)?))?\s*(?P<half>[ap])?(?(half)\.?m\.?)z?"
_DIGITS = re.compile(r"([0-9]{1,6}|[12],[0-9]{3})(?:\.0)?")
_TAIL = rf"(?:[ t]+{_CLOCK})?"
_FORMS = [
    re.compile(form + _TAIL, re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)",
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        r"(?P<day>\d{1,2})\.?[- /]?(?P<name>[a-z]{3,9})\.?(?:[- /,]+(?P<year>\d{4}|\d\d))?",
        r"(?P<name>[a-z]{3,9})\.?[- /]?(?P<day>\d{1,2})(?:[- /,]+(?P<year>\d{4}|\d\d))?",
        r"(?P<first>\d{1,2})(?P<dot>\.)(?P<second>\d{1,2})\.(?P<year>\d{4}|\d\d)",
        r"(?P<first>\d{1,2})[-/](?P<second>\d{1,2})(?:[-/](?P<year>\d{4}|\d\d))?",
        r"(?P<serial>[2-6]\d{4})(?:\.0+)?",
    )
]


def _parts(cell: str) -> dict[str, str] | None:
    match = next(filter(None, (form.fullmatch(cell.casefold()) for form in _FORMS)), None)
    return match and {key: value for key, value in match.groupdict().items() if value}


def looks_like_date(cell: str) -> bool:
    return _parts(cell) is not None


@dataclass(frozen=True)
class Calendar:
    """How one column's dates are read.

    Attributes:
        doubtful: Nothing in the column shows whether the day or the month is first.
        swapped: A spreadsheet has exchanged the day and the month wherever it could, and left the other dates as text.
    """

    day_first: bool = False
    doubtful: bool = False
    swapped: bool = False

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Calendar":
        dates = {cell: parts for cell in set(cells) if (parts := _parts(cell))}
        typed = {cell: parts for cell, parts in dates.items() if "first" in parts}
        pairs = [(int(parts["first"]), int(parts["second"])) for parts in typed.values()]
        first, second = (any(pair[i] > 12 for pair in pairs) for i in (0, 1))
        if first or second:
            calendar = cls(day_first=first and not second)
            converted = dates.keys() - typed.keys()
            only_text_is_late = all(max(pair) > 12 for pair in pairs)
            return replace(calendar, swapped=only_text_is_late and calendar._closer_if_swapped(converted, typed))
        # With points the day is first by custom, unless that gives the same day of one month after another.
        firsts, seconds = ({pair[i] for pair in pairs} for i in (0, 1))
        if typed and all("dot" in parts for parts in typed.values()) and len(seconds) <= max(len(firsts), 2):
            return cls(day_first=True)
        return cls(doubtful=any(a != b for a, b in pairs))

    def _closer_if_swapped(self, converted: Iterable[str], typed: Iterable[str]) -> bool:
        try:
            dates, others = ([self.read(cell, 2000) for cell in cells] for cells in (converted, typed))
        except ValueError:
            return False
        if not dates or max(date.day for date in dates) > 12:
            return False
        months = {date.month for date in others}
        return len(months | {date.day for date in dates}) < len(months | {date.month for date in dates}) - 1

    def read(self, cell: str, year: int | None) -> datetime.date:
        """`year` serves for a date that has none."""
        parts = _parts(cell) or {}
        if self.swapped and "first" not in parts:
            raise ValueError(
                f"{cell!r} seems to have its day and month exchanged, as a spreadsheet does to dates that are typed "
                "in another order than its own. Write all of the dates as 2024-07-05."
            )
        if "serial" in parts:  # Excel's count of days
            return datetime.date(1899, 12, 30) + datetime.timedelta(int(parts["serial"]))
        if "first" in parts:
            if self.doubtful:
                raise ValueError(f"{cell!r} is ambiguous: the month may be first or second. Write dates as 2024-07-05.")
            parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if self.day_first else -1]
        if "year" in parts:
            year = int(parts["year"]) + (len(parts["year"]) == 2) * (1900 if int(parts["year"]) > 68 else 2000)
        elif parts and year is None:
            raise YearNeeded(f"{cell!r} has no year. Give one with --year.")
        try:
            month = MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else int(parts["month"])
            if not 1800 <= (year or 0) <= 2200:
                raise ValueError
            return datetime.date(year or 0, month, int(parts["day"]))
        except (KeyError, ValueError):
            raise ValueError(f"{cell[:40]!r} is not a date. Write it as 2024-07-05 or 5-Jul.") from None


class YearNeeded(ValueError):
    pass


def second_of_day(cell: str) -> int:
    """From 14:20, 2:20 PM, 1420, a whole hour, or the end of a date and time.

    Excel keeps a time as a fraction of a day. Filled down past 24 hours it gains days, which the user does not see,
    and at midnight it is a bare date.
    """
    text = re.sub(r"^\d+ days?,? ", "", cell.casefold())
    match = re.fullmatch(_CLOCK, text) or re.fullmatch(
        r"(?P<hour>[0-9]{1,2}?)(?P<minute>[0-9]{2})?\s*((?P<half>[ap])m)?", text
    )
    parts = {key: value for key, value in match.groupdict().items() if value} if match else _parts(cell) or {}
    hour, minute, half = (
        int(parts.get("hour", 0 if "year" in parts else 99)),
        int(parts.get("minute", 0)),
        parts.get("half"),
    )
    if hour > (12 if half else 23 + (minute == 0)) or minute > 59 or re.fullmatch(r"\d+\.\d+", text):
        raise ValueError(f"{cell[:40]!r} is not a time of day. Write it as 14:20.")
    hour = hour % 12 + 12 * (half == "p") if half else hour
    return round(3600 * hour + 60 * minute + float(parts.get("seconds", 0))) % DAY


def has_clock(cell: str) -> bool:
    """Whether a date has a time of day after it."""
    return "hour" in (_parts(cell) or {})


def clock_of(cells: Iterable[str]) -> Callable[[str], int]:
    """Return the function that reads one column's times, as seconds.

    A column that has lost its format holds fractions of a day. One that was typed as 0020 and 0120 holds the numbers
    20 and 120, and there 20 is not the hour that it is in a column of 0 to 23.
    """
    filled = set(filter(None, cells))
    if all(re.fullmatch(r"\d([.,]\d+)?", cell) for cell in filled) and any(len(cell) > 5 for cell in filled):
        values = {cell: float(cell.replace(",", ".")) for cell in filled}
        if any(0 < value < 1 for value in values.values()) and max(values.values()) <= 1:
            return lambda cell: 60 * round(values[cell] * DAY / 60) % DAY
    digits = {cell: match[1].replace(",", "") for cell in filled if (match := _DIGITS.fullmatch(cell))}
    short = {int(text) for text in digits.values() if len(text) <= 2} - {0}
    long = [text for text in digits.values() if len(text) > 2]
    clocks = filled - digits.keys()
    width = 6 if any(len(text) == 6 for text in long) else 4
    if long:
        # Only one hour of the day loses its digits, so among many whole hours a 130 is a slip.
        hours = max(short, default=0) <= 24 and len(short) > max(len(long), 6)
    else:
        hours = max(short, default=0) <= 24 or any(minute % 5 for minute in short)
    off_the_hour = any(re.search(r"^\d+:(?!00)", cell) for cell in clocks)

    def read(cell: str) -> int:
        text = digits.get(cell)
        if text is None:
            return second_of_day(cell)
        if hours and (len(text) > 2 or (off_the_hour and int(text))):
            raise ValueError(f"{cell!r} is not written like the other times of its column. Write it as 14:20.")
        padded = (f"{int(text):02}" if hours else text.zfill(width)).ljust(6, "0")
        if len(text) > width or padded > "240000" or max(padded[2], padded[4]) > "5":
            raise ValueError(f"{cell!r} is not a time of day. Write it as 14:20.")
        return second_of_day(f"{padded[:2]}:{padded[2:4]}:{padded[4:]}")

    return read


def as_date(given: str | datetime.date, year: int, name: str) -> datetime.date:
    """A date that the user gives as an option."""
    try:
        return Calendar.of([str(given)]).read(str(given), year)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
