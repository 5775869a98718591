"""Salmon ages as column names. The notation is decided once, from all of a table's names together."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from runrecon.errors import InputError, listing, suggestion

NOTATIONS = EUROPEAN, GILBERT_RICH, TOTAL = "european", "gilbert-rich", "total"
_SUBSCRIPTS = {0x2080 + digit: f"sub{digit}" for digit in range(10)}
_AGE = re.compile(r"(\D*?)(?:([0-9])([.,_-]| ?sub ?)([0-9])|([0-9]{1,2}))(\D*)")
_NEUTRAL = {"age", "ages", "aged", "a", "x", "y", "yr", "yrs", "year", "years", "old", "olds", "yo", "class", "at"}
_NEUTRAL |= {"of", "in", "total", "tot", "run", "r", "return", "returns", "recruits", "comp", "jack", "jacks"}
_MEANINGS = {
    ("part", "H"): ("h", "harv", "harvest", "catch"),
    ("part", "E"): ("e", "esc", "escapement", "spawners"),
    ("unit", "count"): ("n", "no", "num", "number", "numbers", "count", "counts", "scales", "fish", "#"),
    ("unit", "share"): ("p", "prop", "proportion", "pct", "perc", "percent", "percentage", "share", "%"),
    ("sex", "female"): ("f", "female", "females"),
    ("sex", "male"): ("m", "male", "males"),
    ("notation", EUROPEAN): ("eu", "eur", "european"),
    ("notation", GILBERT_RICH): ("gr", "gilbert", "rich"),
}
_WORDS = {word: meaning for meaning, words in _MEANINGS.items() for word in words}
# Something else that is known by age, or an age that is not the whole of a fish's life
_NOT_FISH = re.compile(
    r"\b(se|sd|cv|var|variance|error|lower|upper|lcl|ucl|ci|len|length|mm|weight|kg|fw|sw|unnamed)\b"
    r"|ocean|salt|fresh|marine"
)


@dataclass(frozen=True)
class AgeName:
    """What a column's name says.

    Attributes:
        digits: Those of the age. They are `parted` if a mark stands between the two, as in 1.3.
        part: "H" for the harvest, "E" for the escapement, or "" for the whole run.
        unit: "count", "share", or "" if the name does not say.
        other: The words that have no known meaning.
    """

    header: str
    digits: str
    parted: bool
    part: str = ""
    unit: str = ""
    sex: str = ""
    notation: str = ""
    other: str = ""


@dataclass
class Ages:
    """The age of each column, as "1.3" in European notation or as "5" in total years."""

    by_header: dict[str, str]
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def total_age(age: str) -> int:
    """Return the years from the brood year to the return, which are a + b + 1 for the European age a.b."""
    if "." not in age:
        return int(age)
    fresh, salt = age.split(".")
    return int(fresh) + int(salt) + 1


def parse_age(header: str) -> AgeName | None:
    """Return what the name says, or None if it is not that of the fish of one age."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header.translate(_SUBSCRIPTS)).casefold()
    match = _AGE.fullmatch(text)
    if not match or re.fullmatch(r"(x\.|\.\.\.|-)[0-9]+", text):  # R numbers the columns that have no name.
        return None
    before, first, mark, second, joined, after = match.groups()
    words = re.findall(r"[^\W\d_]+|[%#]", f"{before} {after}")
    if _NOT_FISH.search(" ".join(words)) or after.startswith(".x"):
        return None
    said = dict(_WORDS[word] for word in words if word in _WORDS)
    other = " ".join(word for word in words if word not in _WORDS and word not in _NEUTRAL)
    if other and mark != "." and not re.search(r"\bage", " ".join(words)):  # As in "weir 2"
        return None
    if "sub" in (mark or ""):
        said["notation"] = GILBERT_RICH
    return AgeName(header, joined or first + second, joined is None, other=other, **said)


def _is_unnamed(place: int, headers: Sequence[str]) -> bool:
    """Return whether a name such as X1 is readr's for a column that had none, and not R's for an age."""
    return place == 0 or any(re.search(r"[0-9][._][0-9]", header) for header in headers)


class _SetKey(NamedTuple):
    """What the columns of one composition have in common. See `AgeName`."""

    part: str
    other: str
    by_sex: bool
    unit: str


def age_sets(headers: Sequence[str]) -> dict[str, list[AgeName]]:
    """Return the columns that make up one composition, for each part of the run that has any.

    A table may give a composition twice, as numbers and as shares, or by sex and for both sexes. One is taken.
    """
    sets: dict[_SetKey, list[AgeName]] = defaultdict(list)
    for place, header in enumerate(headers):
        name = parse_age(header)
        if name and not (header == f"X{place + 1}" and _is_unnamed(place, headers)):
            sets[_SetKey(name.part, name.other, bool(name.sex), name.unit)].append(name)
    # Beside ages, the likes of H1 and H2 number something else, such as districts.
    digits = {key: [name.digits for name in names] for key, names in sets.items()}
    numbered = [key for key in sets if "1" in digits[key] and max(map(len, digits[key])) == 1]
    if len(numbered) < len(sets):
        sets = {key: names for key, names in sets.items() if key not in numbered}
    labels = {key.other for key in sets}
    if "" not in labels and len(labels) > 1:
        raise InputError(f"There are ages for each of {listing(sorted(labels))}. Keep the columns of one.")
    chosen: dict[str, list[AgeName]] = {}
    # Both sexes together are preferred, then the most ages, then shares.
    for key in sorted(sets, key=lambda key: (key.by_sex, -len(sets[key]), key.unit == "count")):
        if key.other == min(labels):
            chosen.setdefault(key.part, sets[key])
    return chosen


def checked_notation(notation: object) -> str | None:
    """Return the notation under its usual spelling, or None if the names are to tell."""
    if notation is None:
        return None
    spelling = re.sub(r"[ _\u2013]", "-", str(notation).casefold())
    if spelling not in NOTATIONS:
        raise InputError(f"The age notation {notation!r} is unknown. {suggestion(spelling, NOTATIONS)}")
    return spelling


def _how_to_say(*notations: str) -> str:
    """Return the clause of a message that tells the user how to state the notation."""
    return (
        f'give --age-notation {" or ".join(notations)} to `brood`, or age_notation = "{notations[0]}" under [data] '
        "in a model's settings"
    )


def read_ages(names: Sequence[AgeName], notation: str | None) -> Ages:
    """Return the ages of these columns. Subtotals by total age are left out where finer ages stand beside them."""
    notation = notation or next((name.notation for name in names if name.notation), None)
    shown = listing((name.header for name in names), 6)
    singles = [name for name in names if len(name.digits) == 1]
    pairs = [name for name in names if len(name.digits) == 2]
    joined = [name for name in pairs if not name.parted]
    parted = [name for name in pairs if name.parted]
    # A program that takes the names for numbers writes total ages as 4.0 and 5.0.
    as_floats = all(name.digits[1] == "0" for name in parted) and any(name.digits >= "30" for name in parted)

    if notation is None and joined and not parted and (singles or all(name.digits < "10" for name in joined)):
        raise InputError(
            f"The ages {shown} may be total years, or European ages without their point. To say which, "
            f"{_how_to_say(TOTAL, EUROPEAN)}."
        )
    if notation == TOTAL or not pairs or (notation is None and as_floats):
        if notation == EUROPEAN or any(name.digits[1] != "0" for name in parted):
            raise InputError(f"The ages {shown} are not {notation} ages. Correct the names, or the notation.")
        return _total_ages(names, stated=notation == TOTAL)

    digits = {name.header: name.digits for name in pairs}
    if not parted:  # A spreadsheet has made 3 of 03.
        digits |= {name.header: f"0{name.digits}" for name in singles if notation == EUROPEAN}
    elif all(name.digits <= "3" for name in singles):  # It has made 1 of 1.0.
        digits |= {name.header: f"{name.digits}0" for name in singles}
    ages = _two_digit_ages(digits, notation)
    totals = set(map(total_age, ages.by_header.values()))
    unmatched = [name.header for name in singles if name.header not in digits and int(name.digits) not in totals]
    if unmatched:
        raise InputError(f"The ages {listing(unmatched)} and {pairs[0].header} are in two notations. Use one.")
    return ages


def _total_ages(names: Sequence[AgeName], stated: bool) -> Ages:
    """Return the names as total ages. An age of 1 is allowed only if the user has `stated` this notation."""
    ages = {name.header: int(name.digits[0] if name.parted else name.digits) for name in names}
    youngest = min(ages, key=ages.__getitem__)
    if ages[youngest] < (1 if stated else 2):
        raise InputError(
            f"No salmon returns at a total age of {ages[youngest]}, so {youngest} may be years at sea, or a column's "
            "number. Name each column by its total age, as in age4, or its European age, as in 1.2."
        )
    notice = f"The ages are taken as total years since the brood year: {listing(sorted(set(ages.values())))}."
    return Ages({header: str(age) for header, age in ages.items()}, [notice])


def _two_digit_ages(digits: dict[str, str], notation: str | None) -> Ages:
    """Return ages of two digits in European notation, whether they were written in that or in Gilbert-Rich.

    Gilbert and Rich write the total age, and then the year of life in which the fish went to sea.
    """
    pairs = {header: (int(text[0]), int(text[1])) for header, text in digits.items()}
    european = {header: f"{fresh}.{salt}" for header, (fresh, salt) in pairs.items()}
    impossible = [header for header, (total, left) in pairs.items() if not total >= left >= 1]
    if notation == GILBERT_RICH and impossible:
        raise InputError(f"{listing(impossible)} cannot be Gilbert-Rich ages. Correct the names, or the notation.")
    if notation == EUROPEAN or impossible:
        return Ages(european)
    converted = {header: f"{left - 1}.{total - left}" for header, (total, left) in pairs.items()}
    if notation == GILBERT_RICH:
        changes = listing(f"{header} is {age}" for header, age in converted.items())
        return Ages(converted, [f"The ages are in Gilbert-Rich notation. In European notation, {changes}."])

    firsts = [first for first, _ in pairs.values()]
    if min(firsts) == 1 or (max(firsts) < 4 and any(first == second for first, second in pairs.values())):
        return Ages(european)  # As Gilbert-Rich ages, these would be of fish that spent no winter at sea.
    # Hardly a stock spends three years or more in fresh water without exception, and hardly a fish five.
    readings = [(GILBERT_RICH, converted), (EUROPEAN, european)]
    if not (max(firsts) >= 5 or (max(firsts) == 4 and min(firsts) >= 3)):
        readings.reverse()
    (taken, ages), (other, other_ages) = readings
    years, other_years = (listing(map(total_age, each.values())) for each in (ages, other_ages))
    warning = (
        f"The ages {listing(pairs)} are taken as {taken.title()} notation, for fish of {years} years. In "
        f"{other.title()} notation they would be {other_years} years old, and every brood would differ. To say which "
        f"is meant, {_how_to_say(taken, other)}."
    )
    return Ages(ages, warnings=[warning])


def total_ages(names: Iterable[str], notation: str | None = None) -> dict[str, int]:
    """Return the total age for each of a table's column names that is an age of the whole run, such as 1.3 or age5.

    Args:
        names: All of the table's names, since they decide the notation together.
        notation: "european", "gilbert-rich" or "total". By default the likeliest.

    Raises:
        InputError: The names are of ages, but do not show which.
    """
    notation = checked_notation(notation)
    whole_run = age_sets(list(names)).get("")
    if not whole_run:
        return {}
    ages = read_ages(whole_run, notation)
    return {header: total_age(age) for header, age in ages.by_header.items()}
