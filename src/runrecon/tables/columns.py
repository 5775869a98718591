"""A template's declaration of its columns, and matching a file's header to it."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Literal

from runrecon.errors import InputError, listing, nearest


@dataclass(frozen=True)
class Columns:
    """One or more columns of the input table that follow the same rules.

    Attributes:
        names: The column's name, or several. Case does not matter in the file.
        about: What the columns hold. Messages quote it.
        pattern: Also take any other column that matches, such as "w.*". The star matches no dot, and # is
            one digit. With a pattern, none of `names` is required.
        aliases: Other names that a single column may have in the file, the likeliest first.
        optional: True lets a file lack these columns. A text names a group, which may span several
            declarations, that a file must have whole or not at all.
        minimum: The smallest value allowed; None allows any. The default refuses codes such as -999.
        maximum: The largest value allowed.
        whole: Refuse fractions.
        count: The values are numbers of fish or the like, so 12,345 does not mean 12.345.
        blank: An empty cell is "missing" (NaN), counts as "zero" with a notice, or is "refused".
        zero: A zero is a "value", or stands for "missing", with a notice.
        needs: Columns that must be positive in every row where this one is.
        when: Read these only if the settings give this control a value other than 0.
    """

    names: str | Sequence[str]
    about: str
    _: KW_ONLY
    pattern: str | None = None
    aliases: Sequence[str] = ()
    optional: bool | str = False
    minimum: float | None = 0.0
    maximum: float | None = None
    whole: bool = False
    count: bool = False
    blank: Literal["missing", "zero", "refused"] = "missing"
    zero: Literal["value", "missing"] = "value"
    needs: str | Sequence[str] = ()
    when: str | None = None

    def __post_init__(self) -> None:
        for option, allowed in ("blank", ("missing", "zero", "refused")), ("zero", ("value", "missing")):
            if getattr(self, option) not in allowed:
                raise InputError(f"{option}={getattr(self, option)!r} must be one of {listing(allowed)}.")


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def folded(name: str) -> str:
    """Names are the same whatever their case, and with a space for an underscore."""
    return name.casefold().replace(" ", "_")


def matches(pattern: str, name: str) -> bool:
    return bool(any_of(pattern).fullmatch(name))


@lru_cache(maxsize=256)
def any_of(*patterns: str) -> re.Pattern[str]:
    each = (re.escape(pattern).replace(r"\*", "[^.]+").replace(r"\#", "[0-9]") for pattern in patterns)
    return re.compile("|".join(each) if patterns else "(?!)", re.IGNORECASE)


@dataclass
class Header:
    """The declared columns in the template's order, each with its place in the file, if it has one."""

    rules: dict[str, Columns] = field(default_factory=dict)
    positions: dict[str, int] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    absent: dict[str, str] = field(default_factory=dict)  # Optional columns, with what they would hold
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def match_header(cells: Sequence[str], declared: Sequence[Columns]) -> Header:
    """Find each declared column, and account for every column of the file."""
    header = Header()
    unclaimed: dict[str, int] = {}
    twice = [cell for i, cell in enumerate(cells) if cell and unclaimed.setdefault(folded(cell), i) != i]
    header.rules = {name: rule for rule in declared for name in as_names(rule.names)}
    for name in header.rules:
        if folded(name) in unclaimed:
            header.positions[name] = unclaimed.pop(folded(name))
    for name, rule in header.rules.items():
        for alias in map(folded, as_names(rule.aliases)):
            if name not in header.positions and alias in unclaimed:
                header.positions[name] = unclaimed.pop(alias)
                header.notices.append(f"The column {cells[header.positions[name]]} is read as {name}.")
    absent = [name for name in header.rules if name not in header.positions]

    for rule in declared:
        extras = [name for name in sorted(unclaimed) if rule.pattern and matches(rule.pattern, name)]
        for name in extras:
            header.rules[name], header.positions[name] = rule, unclaimed.pop(name)
            if rule.names:
                match = nearest(name, absent, cutoff=0.75)
                header.notices.append(
                    f"{name} is not one of the template's usual columns; it is used as well ({rule.about})."
                    + (f" Did you mean {match}?" if match else "")
                )
    header.faults += [
        f"The column {cell} appears twice. Remove or rename one." for cell in twice if folded(cell) not in unclaimed
    ]
    header.unused = [cells[position] for position in unclaimed.values()]
    _account_for_the_rest(header, absent, header.unused)
    return header


def _account_for_the_rest(header: Header, absent: list[str], unused: list[str]) -> None:
    groups_begun = {header.rules[name].optional for name in header.positions} - {True}
    misspelt = {match: cell for cell in unused if (match := nearest(cell, absent, cutoff=0.75))}
    for name in absent:
        rule = header.rules[name]
        missing = f"The column {name} ({rule.about}) is missing"
        if name in misspelt:
            header.faults.append(
                f"{missing}, and {misspelt[name]} is not a column of this model. Rename it to {name}, or remove it."
            )
        elif not rule.pattern and (not rule.optional or rule.optional in groups_begun):
            header.faults.append(f"{missing}. Add it to the table.")
        else:
            header.absent[name] = rule.about
            if rule.pattern:
                del header.rules[name]
    if header.absent:
        header.notices.append(f"Optional columns not in the data: {listing(header.absent, 40)}.")
    if unused:
        header.notices.append(f"Columns that this model does not use: {listing(unused, 40)}.")
