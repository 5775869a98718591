"""Declarations of a table's columns, and matching a file's header to them.

There are two kinds of declaration. `Columns` is the public one, for a template's table of numbers: each column of the
file serves one declaration at most, a template's own names go before any alias, and patterns take what is left. `Field`
is for the tables of counts and assessments, which also hold text, dates and times: one column may serve several fields,
as a timestamp does a date and a time, and several columns may be merged into one field.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Any, Literal

from runrecon.errors import InputError, listing, nearest

FieldKind = Literal["number", "text", "date", "time"]

# How alike two names must be, from 0 to 1, for one to be taken as a misspelling of the other
COLUMN_SIMILARITY = 0.75
FIELD_SIMILARITY = 0.8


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
    """Return one name, or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def folded(name: str) -> str:
    """Return the form in which names are compared: without case, and with an underscore for each space."""
    return name.casefold().replace(" ", "_")


def matches(pattern: str, name: str) -> bool:
    """Return whether a name matches a pattern such as "w.*"."""
    return bool(any_of(pattern).fullmatch(name))


@lru_cache(maxsize=256)
def any_of(*patterns: str) -> re.Pattern[str]:
    """Return a regular expression for the names that match any of the patterns. See `Columns.pattern`."""
    each = (re.escape(pattern).replace(r"\*", "[^.]+").replace(r"\#", "[0-9]") for pattern in patterns)
    return re.compile("|".join(each) if patterns else "(?!)", re.IGNORECASE)


@dataclass
class Header:
    """The result of matching a file's header to a template's `Columns`.

    Attributes:
        rules: Each column's declaration, in the template's order.
        positions: The position in the file of each of those that it has.
        unused: The file's columns that no declaration takes.
        absent: The optional columns that the file lacks, each with what it would hold.
    """

    rules: dict[str, Columns] = field(default_factory=dict)
    positions: dict[str, int] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    absent: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def match_header(cells: Sequence[str], declared: Sequence[Columns]) -> Header:
    """Return where each declared column is, with a fault or a notice for every other column."""
    header = Header()
    unclaimed: dict[str, int] = {}
    repeated = []
    for position, cell in enumerate(cells):
        if folded(cell) in unclaimed:
            repeated.append(cell)
        elif cell:
            unclaimed[folded(cell)] = position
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
            header.rules[name] = rule
            header.positions[name] = unclaimed.pop(name)
            if rule.names:
                match = nearest(name, absent, cutoff=COLUMN_SIMILARITY)
                header.notices.append(
                    f"{name} is not one of the template's usual columns; it is used as well ({rule.about})."
                    + (f" Did you mean {match}?" if match else "")
                )
    header.faults += [_appears_twice(cell) for cell in repeated if folded(cell) not in unclaimed]
    header.unused = [cells[position] for position in unclaimed.values()]
    _report_unmatched(header, absent, header.unused)
    return header


def _report_unmatched(header: Header, absent: list[str], unused: list[str]) -> None:
    """Add the faults and notices for the declared columns that are absent, and the file's that are unused."""
    groups_begun = {header.rules[name].optional for name in header.positions} - {True}
    misspelt = {}
    for cell in unused:
        if match := nearest(cell, absent, cutoff=COLUMN_SIMILARITY):
            misspelt[match] = cell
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


def _appears_twice(name: str) -> str:
    return f"The column {name} appears twice. Remove or rename one."


@dataclass(frozen=True)
class Field:
    """One column of a table that `read_records` reads.

    Attributes:
        about: What the column holds. Messages quote it.
        aliases: Its other names in a file.
        merged: A file may have several of those names, and in each row the first with a value counts.
        rule: For numbers, the options of `Columns`.
        choices: For text, what each spelling stands for; None for "unknown". For numbers, words that stand for one.
        marks: For numbers, a cell without any digit is a mark for "no value", unless it is an error of Excel's.
        net: For numbers, a negative one is a value, unless its column shows it to be a code for "no value".
        required: Every row must have a value.
        optional: The file may lack the column altogether, even if it is `required`.
        exact: The column is the one that `aliases` names, whatever else has the field's own name.
    """

    name: str
    about: str
    kind: FieldKind = "number"
    _: KW_ONLY
    aliases: Sequence[str] = ()
    merged: bool = False
    rule: Mapping[str, Any] = field(default_factory=dict)
    choices: Mapping[str, str | None] | None = None
    marks: bool = False
    net: bool = False
    required: bool = False
    optional: bool = False
    exact: bool = False

    @property
    def spellings(self) -> list[str]:
        """The folded names that the column may have in a file, the likeliest first."""
        names = self.aliases if self.exact and self.aliases else (self.name, *self.aliases)
        return [folded(name) for name in names]


def match_fields(header: list[str], fields: Sequence[Field]) -> tuple[dict[str, list[int]], list[str], list[str]]:
    """Return the positions of each field's columns, the names of the columns that no field takes, and the faults."""
    names = [folded(name) for name in header]
    positions = {}
    faults = []
    for item in fields:
        found = [i for spelling in item.spellings for i, name in enumerate(names) if name == spelling]
        if not found:
            continue
        positions[item.name] = found if item.merged else found[:1]
        if not item.merged and names.count(names[found[0]]) > 1:
            faults.append(_appears_twice(header[found[0]]))

    taken = {i for found in positions.values() for i in found}
    unused = [name for i, name in enumerate(header) if name and i not in taken]
    for item in fields:
        if item.name in positions:
            continue
        misspelling = nearest(item.name, unused, cutoff=FIELD_SIMILARITY)
        if misspelling or not item.optional:
            remedy = f"Rename {misspelling} to {item.name}, or remove it" if misspelling else "Add it to the table"
            faults.append(f"The column {item.name} ({item.about}) is missing. {remedy}.")
    return positions, unused, faults
