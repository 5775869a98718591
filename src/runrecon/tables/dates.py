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


def _matched_groups(match: re.Match[str]) -> dict[str, str]:
    return {key: value for key, value in match.groupdict().items() if value}


def _date_parts(cell: str) -> dict[str, str]:
    """Return the named groups of the first form of date that the cell has, or an empty dict if it has none.

    The groups `first` and `second` are a day and a month whose order the cell does not show.
    """
    text = cell.casefold()
    for form in _FORMS:
        if match := form.fullmatch(text):
            return _matched_groups(match)
    return {}


def looks_like_date(cell: str) -> bool:
    return bool(_date_parts(cell))


@dataclass(frozen=True)
class Calendar:
    """How one column's dates are read.

    Attributes:
        day_first: In a date such as 5/7/2024, the day comes before the month.
        doubtful: Nothing in the column shows whether the day or the month is first.
        swapped: A spreadsheet has exchanged the day and the month wherever it could, and left the other dates as text.
    """

    day_first: bool = False
    doubtful: bool = False
    swapped: bool = False

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Calendar":
        """Return the calendar that a column's cells show."""
        parsed = {cell: _date_parts(cell) for cell in set(cells)}
        dates = {cell: parts for cell, parts in parsed.items() if parts}
        typed = {cell: parts for cell, parts in dates.items() if "first" in parts}
        pairs = [(int(parts["first"]), int(parts["second"])) for parts in typed.values()]
        firsts = {first for first, _ in pairs}
        seconds = {second for _, second in pairs}
        first_is_day = max(firsts, default=0) > 12
        second_is_day = max(seconds, default=0) > 12
        if first_is_day or second_is_day:
            calendar = cls(day_first=first_is_day and not second_is_day)
            converted = dates.keys() - typed.keys()
            only_text_is_late = all(max(pair) > 12 for pair in pairs)
            return replace(calendar, swapped=only_text_is_late and calendar._closer_if_swapped(converted, typed))
        # With points the day is first by custom, unless that gives the same day of one month after another.
        if typed and all("dot" in parts for parts in typed.values()) and len(seconds) <= max(len(firsts), 2):
            return cls(day_first=True)
        return cls(doubtful=any(a != b for a, b in pairs))

    def _closer_if_swapped(self, converted: Iterable[str], typed: Iterable[str]) -> bool:
        """Return whether the column spans clearly fewer months if the converted dates exchange day and month."""
        try:
            dates = [self.read(cell, 2000) for cell in converted]
            others = [self.read(cell, 2000) for cell in typed]
        except ValueError:
            return False
        if not dates or max(date.day for date in dates) > 12:
            return False
        months = {date.month for date in others}
        return len(months | {date.day for date in dates}) < len(months | {date.month for date in dates}) - 1

    def read(self, cell: str, year: int | None) -> datetime.date:
        """Return a cell's date, or raise ValueError. `year` serves for a date that has none."""
        parts = _date_parts(cell)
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
            if self.day_first:
                parts["day"], parts["month"] = parts["first"], parts["second"]
            else:
                parts["month"], parts["day"] = parts["first"], parts["second"]
        if "year" in parts:
            year = int(parts["year"])
            if len(parts["year"]) == 2:
                year += 1900 if year > 68 else 2000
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
    """A date has no year, and none was given."""


def second_of_day(cell: str) -> int:
    """Return the seconds since midnight of 14:20, 2:20 PM, 1420, a whole hour, or a date with a time.

    Excel keeps a time as a fraction of a day. Filled down past 24 hours it gains days, which the user does not see,
    and at midnight it is a bare date.
    """
    text = re.sub(r"^\d+ days?,? ", "", cell.casefold())
    match = re.fullmatch(_CLOCK, text) or re.fullmatch(
        r"(?P<hour>[0-9]{1,2}?)(?P<minute>[0-9]{2})?\s*((?P<half>[ap])m)?", text
    )
    parts = _matched_groups(match) if match else _date_parts(cell)
    hour = int(parts.get("hour", 0))
    minute = int(parts.get("minute", 0))
    half = parts.get("half")  # The a of AM, or the p of PM
    is_time = "hour" in parts or "year" in parts
    latest_hour = 24 if minute == 0 else 23
    if half:
        latest_hour = 12
    if not is_time or hour > latest_hour or minute > 59 or re.fullmatch(r"\d+\.\d+", text):
        raise ValueError(f"{cell[:40]!r} is not a time of day. Write it as 14:20.")
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    return round(3600 * hour + 60 * minute + float(parts.get("seconds", 0))) % DAY


def has_clock(cell: str) -> bool:
    """Return whether a date has a time of day after it."""
    return "hour" in _date_parts(cell)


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
        whole_hours = max(short, default=0) <= 24 and len(short) > max(len(long), 6)
    else:
        whole_hours = max(short, default=0) <= 24 or any(minute % 5 for minute in short)
    off_the_hour = any(re.search(r"^\d+:(?!00)", cell) for cell in clocks)

    def read(cell: str) -> int:
        text = digits.get(cell)
        if text is None:
            return second_of_day(cell)
        if whole_hours and (len(text) > 2 or (off_the_hour and int(text))):
            raise ValueError(f"{cell!r} is not written like the other times of its column. Write it as 14:20.")
        padded = (f"{int(text):02}" if whole_hours else text.zfill(width)).ljust(6, "0")
        if len(text) > width or padded > "240000" or max(padded[2], padded[4]) > "5":
            raise ValueError(f"{cell!r} is not a time of day. Write it as 14:20.")
        return second_of_day(f"{padded[:2]}:{padded[2:4]}:{padded[4:]}")

    return read


def as_date(given: str | datetime.date, year: int, name: str) -> datetime.date:
    """Return the date that the user gives for the option `name`. `year` serves if it has none."""
    try:
        return Calendar.of([str(given)]).read(str(given), year)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
