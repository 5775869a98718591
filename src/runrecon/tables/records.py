"""Tables whose rows are not years, and whose columns hold text, dates and times as well as numbers."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from runrecon.errors import listing, nearest, refuse, suggestion
from runrecon.tables.columns import Columns, folded
from runrecon.tables.dates import Calendar, YearNeeded, clock_of, has_clock, looks_like_date
from runrecon.tables.framing import find_body, is_year, with_row_names
from runrecon.tables.numbers import is_blank, is_code
from runrecon.tables.reading import Sheet, TableSource, read_sheet
from runrecon.tables.validation import read_numbers

_NO_TIME = re.compile(r"(\S+ )?NA([-:/]NA)+")  # R pastes the parts of a missing date or time together.


@dataclass(frozen=True)
class Field:
    """One column of the result.

    Attributes:
        aliases: Its other names in a file. If `merged`, a file may have several, and the first with a value counts.
        rule: For numbers, the options of `Columns`.
        choices: For text, what each spelling stands for; None for "unknown". For numbers, words that stand for one.
        marks: For numbers, a cell without any digit is a mark for "no value", unless it is an error of Excel's.
        net: For numbers, a negative one is a value, unless its column shows it to be a code for "no value".
        required: Every row must have a value. An `optional` column may still be absent altogether.
        exact: The column is the one that `aliases` names, whatever else has the field's own name.
    """

    name: str
    about: str
    kind: Literal["number", "text", "date", "time"] = "number"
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
        return [folded(name) for name in (self.aliases if self.exact and self.aliases else (self.name, *self.aliases))]


@dataclass
class Records:
    """`frame` has a column for each field that the file has. Its index is the row number that the user sees.

    A time is in minutes since midnight, with any seconds as a fraction. `others` has the unused columns, as text.
    """

    source: str
    frame: pd.DataFrame
    notices: list[str]
    faults: list[str] = field(default_factory=list)
    others: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def unused_notice(self) -> str:
        return f"Columns that are not used: {listing(self.others.columns, 30)}."

    def refuse(self, where: ArrayLike, reason: str) -> None:
        self.faults += [f"Row {row}: {reason}" for row in self.frame.index[np.asarray(where, bool)]]

    def refuse_repeats(self, *keys: str) -> None:
        repeated = self.frame.duplicated(list(keys))
        if repeated.any() and (names := self.telling_apart(*keys)):
            self.faults.append(
                f"Row {repeated.idxmax()}: an earlier row has the same {listing(keys)}, and they differ in "
                f"{listing(names)}, which is not used. Keep the rows of one {names[0]}, or add them up."
            )
        else:
            self.refuse(repeated, f"an earlier row has the same {listing(keys)}. Keep one of them.")

    def telling_apart(self, *keys: str) -> list[str]:
        """The unused columns of a few labels that differ within most groups of rows with the same keys."""
        shared = self.frame[self.frame.duplicated(list(keys), keep=False)]
        labels = self.others.reindex(shared.index).reset_index(drop=True)
        labels = labels.loc[:, labels.nunique().between(2, 6) & ~labels.map(is_blank).any().astype(bool)]
        if labels.empty:
            return []
        differing = labels.groupby([shared[key].to_numpy() for key in keys]).nunique() > 1
        return [str(name) for name, share in differing.mean().items() if share > 0.5]

    def settle(self) -> pd.DataFrame:
        """Raise the faults so far."""
        refuse(self.source, list(dict.fromkeys(self.faults)))
        return self.frame


def open_sheet(data: TableSource, fields: Sequence[Field]) -> Sheet:
    known = {spelling for item in fields for spelling in item.spellings}
    sheet = read_sheet(data, lambda name: folded(name) in known, listing([item.name for item in fields], 6))
    return replace(sheet, header=with_row_names(sheet))


def read_records(data: TableSource | Sheet, fields: Sequence[Field], year: int | None = None) -> Records:
    """`year` serves for dates that have none, unless their row has a field "year"."""
    sheet = data if isinstance(data, Sheet) else open_sheet(data, fields)
    places, unused, faults = _places(sheet.header, fields)
    sheet, working = _without_working_columns(sheet, max(map(max, places.values()), default=0))
    found = [item for item in fields if item.name in places]
    numeric = [item for item in found if item.kind == "number"]
    keys = [places[item.name][0] for item in found if item.kind == "date" or item.name == "year"]
    body = find_body(sheet, [places[item.name][0] for item in numeric], keys[0] if keys else None, _is_key)
    refuse(sheet.source, faults and faults + body.faults[:3])
    rows, notices = list(body.rows), body.notices + working
    texts = {item.name: _merged(list(body.rows.values()), places[item.name], item) for item in found}
    marks = {
        cell
        for item in numeric
        if item.marks
        for cell in set(texts[item.name])
        if not is_blank(cell) and not any(map(str.isdigit, cell)) and not re.match(r"#[A-Z]+[!?]", cell)
    }
    notices += [f"Taken as blank: {listing(map(repr, sorted(marks)))}."] * bool(marks)
    numbers = read_numbers(
        {item.name: ["" if item.marks and cell in marks else cell for cell in texts[item.name]] for item in numeric},
        {item.name: Columns(item.name, item.about, **item.rule) for item in numeric},
        sheet.plain,
    )
    columns: dict[str, Any] = dict(numbers.columns)
    cell_faults = dict(numbers.faults)
    for item in numeric:
        if item.net:
            values = columns[item.name]
            codes = is_code(values)
            for row in np.flatnonzero(codes).tolist():
                cell_faults[row, item.name] = (
                    f"{values[row]:g} looks like a code for a missing count. Leave a missing one blank. If so many "
                    "fish did go down, give them in a column down, beside a column up."
                )
    years = [year if np.isnan(value) else int(value) for value in columns.get("year", np.full(len(rows), np.nan))]
    for item in found:
        if item.kind != "number":
            read, columns[item.name] = _reader(item, texts[item.name]), []
            for row, cell in enumerate(texts[item.name]):
                try:
                    columns[item.name].append(None if is_blank(cell) else read(cell, years[row]))
                except ValueError as error:
                    if isinstance(error, YearNeeded):
                        refuse(sheet.source, [f"Row {rows[row]}, column {item.name}: {error}"])
                    columns[item.name].append(None)
                    cell_faults[row, item.name] = str(error)
        for row in np.flatnonzero(pd.isna(columns[item.name])).tolist() if item.required else ():
            cell_faults.setdefault((row, item.name), f"a value is required ({item.about}). Enter it.")
    named = {name: sheet.header[where[0]] for name, where in places.items()}
    refuse(
        sheet.source,
        body.faults
        + [f"Row {rows[row]}, column {named[name]}: {fault}" for (row, name), fault in sorted(cell_faults.items())],
    )
    frame = pd.DataFrame({item.name: columns[item.name] for item in found}, index=rows)
    frame = frame.assign(**{item.name: pd.to_datetime(frame[item.name]) for item in found if item.kind == "date"})
    others = {name: [cells[sheet.header.index(name)] for cells in body.rows.values()] for name in unused}
    records = Records(sheet.source, frame, notices + numbers.notices, others=pd.DataFrame(others, index=rows))
    records.notices += [records.unused_notice] * bool(unused)
    return records


def _without_working_columns(sheet: Sheet, last: int) -> tuple[Sheet, list[str]]:
    """Blank the unnamed columns after the `last` one used. A text row that is longer than the header stays a fault."""
    width = max(map(len, sheet.rows.values()), default=0) if sheet.ragged else len(sheet.header)
    unnamed = {place for place in range(last + 1, width) if not any(sheet.header[place : place + 1])}
    filled = sorted(place + 1 for place in unnamed if any(any(row[place : place + 1]) for row in sheet.rows.values()))
    if not filled:
        return sheet, []
    rows = {
        number: ["" if place in unnamed else cell for place, cell in enumerate(cells)]
        for number, cells in sheet.rows.items()
    }
    return (
        replace(sheet, rows={number: cells for number, cells in rows.items() if any(cells)}),
        [f"Columns without a name are not used: number {listing(filled)}."],
    )


def _is_key(cell: str) -> bool:
    return looks_like_date(cell) or is_year(cell)


def _places(header: list[str], fields: Sequence[Field]) -> tuple[dict[str, list[int]], list[str], list[str]]:
    names, places, faults = list(map(folded, header)), {}, []
    for item in fields:
        if where := [i for spelling in item.spellings for i, name in enumerate(names) if name == spelling]:
            places[item.name] = where if item.merged else where[:1]
            if not item.merged and names.count(names[where[0]]) > 1:
                faults.append(f"The column {header[where[0]]} appears twice. Remove or rename one.")
    taken = {i for where in places.values() for i in where}
    unused = [name for i, name in enumerate(header) if name and i not in taken]
    for item in fields:
        if item.name not in places and ((match := nearest(item.name, unused, cutoff=0.8)) or not item.optional):
            remedy = f"Rename {match} to {item.name}, or remove it" if match else "Add it to the table"
            faults.append(f"The column {item.name} ({item.about}) is missing. {remedy}.")
    return places, unused, faults


def _merged(rows: list[list[str]], places: list[int], item: Field) -> list[str]:
    columns = [[cells[place] for cells in rows] for place in places]
    if item.kind in ("date", "time"):
        columns = [["" if _NO_TIME.fullmatch(cell) or is_blank(cell) else cell for cell in cells] for cells in columns]
    elif item.kind == "number" and item.choices:
        columns = [[item.choices.get(cell.casefold()) or cell for cell in cells] for cells in columns]
    if len(columns) == 1:
        return columns[0]
    return [next((cell for cell in cells if not is_blank(cell)), "") for cells in zip(*columns, strict=True)]


def _no_time(cell: str, _: int | None) -> None:
    raise ValueError(f"{cell[:40]!r} is a date, not a time of day. Write the time as 14:20.")


def _reader(item: Field, cells: list[str]) -> Callable[[str, int | None], Any]:
    if item.kind == "date":
        return Calendar.of(cells).read
    if item.kind == "time":
        clock = clock_of(cells)
        if all(looks_like_date(cell) and not has_clock(cell) for cell in cells if cell):
            return _no_time
        return lambda cell, _: clock(cell) / 60

    def choose(cell: str, _: int | None) -> str | None:
        text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".")
        if item.choices is not None and text not in item.choices:
            raise ValueError(f"{cell[:40]!r} is not a known {item.about}. {suggestion(text, item.choices)}")
        return text if item.choices is None else item.choices[text]

    return choose
