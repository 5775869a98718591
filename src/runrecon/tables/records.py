"""Tables whose rows are not years, and whose columns hold text, dates and times as well as numbers."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from runrecon.errors import listing, refuse, suggestion
from runrecon.tables.body import find_body, is_year, with_row_names
from runrecon.tables.columns import Columns, Field, folded, match_fields
from runrecon.tables.dates import Calendar, YearNeeded, clock_of, has_clock, looks_like_date
from runrecon.tables.numbers import is_blank, is_code
from runrecon.tables.reading import Sheet, TableSource, read_sheet
from runrecon.tables.validation import ParsedNumbers, read_numbers

_NO_TIME = re.compile(r"(\S+ )?NA([-:/]NA)+")  # R pastes the parts of a missing date or time together.


@dataclass
class Records:
    """A table that was read by its `Field`s, and the faults that later checks find in it.

    Attributes:
        frame: A column for each field that the file has, indexed by the row number that the user sees. A time is in
            minutes since midnight, with any seconds as a fraction.
        others: The unused columns, as text.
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
        """Add a fault for each row where `where` is true. `checked` raises them."""
        self.faults += [f"Row {row}: {reason}" for row in self.frame.index[np.asarray(where, bool)]]

    def refuse_repeats(self, *keys: str) -> None:
        """Add a fault for the rows that repeat an earlier row's values of these columns."""
        repeated = self.frame.duplicated(list(keys))
        names = self.distinguishing_columns(*keys) if repeated.any() else []
        if names:
            self.faults.append(
                f"Row {repeated.idxmax()}: an earlier row has the same {listing(keys)}, and they differ in "
                f"{listing(names)}, which is not used. Keep the rows of one {names[0]}, or add them up."
            )
        else:
            self.refuse(repeated, f"an earlier row has the same {listing(keys)}. Keep one of them.")

    def distinguishing_columns(self, *keys: str) -> list[str]:
        """Return the unused columns of a few labels that differ within most groups of rows with the same keys."""
        shared = self.frame[self.frame.duplicated(list(keys), keep=False)]
        labels = self.others.reindex(shared.index).reset_index(drop=True)
        labels = labels.loc[:, labels.nunique().between(2, 6) & ~labels.map(is_blank).any().astype(bool)]
        if labels.empty:
            return []
        differing = labels.groupby([shared[key].to_numpy() for key in keys]).nunique() > 1
        return [str(name) for name, share in differing.mean().items() if share > 0.5]

    def checked(self) -> pd.DataFrame:
        """Return the frame, or raise the faults that have been added so far."""
        refuse(self.source, list(dict.fromkeys(self.faults)))
        return self.frame


def open_sheet(data: TableSource, fields: Sequence[Field]) -> Sheet:
    """Return the sheet whose header has the most of these fields' names."""
    known = {spelling for item in fields for spelling in item.spellings}
    sheet = read_sheet(data, lambda name: folded(name) in known, listing([item.name for item in fields], 6))
    return replace(sheet, header=with_row_names(sheet))


def read_records(data: TableSource | Sheet, fields: Sequence[Field], year: int | None = None) -> Records:
    """Return the fields' columns, or raise all of the faults of the header and the cells together.

    Args:
        year: The year of the dates that have none, unless their row has a field "year".
    """
    sheet = data if isinstance(data, Sheet) else open_sheet(data, fields)
    places, unused, header_faults = match_fields(sheet.header, fields)
    sheet, unnamed_notices = _without_working_columns(sheet, max(map(max, places.values()), default=0))
    found = [item for item in fields if item.name in places]
    numeric = [item for item in found if item.kind == "number"]
    keys = [places[item.name][0] for item in found if item.kind == "date" or item.name == "year"]
    body = find_body(sheet, [places[item.name][0] for item in numeric], keys[0] if keys else None, _is_key)
    if header_faults:
        refuse(sheet.source, header_faults + body.faults[:3])

    rows = list(body.rows)
    texts = {item.name: _field_cells(list(body.rows.values()), places[item.name], item) for item in found}
    numbers = _read_numeric_fields(texts, numeric, sheet.plain)
    columns: dict[str, Any] = dict(numbers.columns)
    cell_faults = numbers.faults
    years = [year if np.isnan(value) else int(value) for value in columns.get("year", np.full(len(rows), np.nan))]
    for item in found:
        if item.kind != "number":
            read = _cell_reader(item, texts[item.name])
            columns[item.name] = []
            for row, cell in enumerate(texts[item.name]):
                try:
                    value = None if is_blank(cell) else read(cell, years[row])
                except ValueError as error:
                    if isinstance(error, YearNeeded):  # One message serves for the whole column.
                        refuse(sheet.source, [f"Row {rows[row]}, column {item.name}: {error}"])
                    value = None
                    cell_faults[row, item.name] = str(error)
                columns[item.name].append(value)
        if item.required:
            for row in np.flatnonzero(pd.isna(columns[item.name])).tolist():
                cell_faults.setdefault((row, item.name), f"a value is required ({item.about}). Enter it.")
    located = [
        f"Row {rows[row]}, column {sheet.header[places[name][0]]}: {fault}"
        for (row, name), fault in sorted(cell_faults.items())
    ]
    refuse(sheet.source, body.faults + located)

    frame = pd.DataFrame({item.name: columns[item.name] for item in found}, index=rows)
    frame = frame.assign(**{item.name: pd.to_datetime(frame[item.name]) for item in found if item.kind == "date"})
    others = {name: [cells[sheet.header.index(name)] for cells in body.rows.values()] for name in unused}
    notices = body.notices + unnamed_notices + numbers.notices
    records = Records(sheet.source, frame, notices, others=pd.DataFrame(others, index=rows))
    if unused:
        records.notices.append(records.unused_notice)
    return records


def _read_numeric_fields(texts: Mapping[str, list[str]], fields: Sequence[Field], plain: bool) -> ParsedNumbers:
    """Return the fields as `read_numbers` does, with their options `marks` and `net` applied."""
    marks = {cell for item in fields if item.marks for cell in set(texts[item.name]) if _is_mark(cell)}
    numbers = read_numbers(
        {item.name: ["" if item.marks and cell in marks else cell for cell in texts[item.name]] for item in fields},
        {item.name: Columns(item.name, item.about, **item.rule) for item in fields},
        plain,
    )
    if marks:
        numbers.notices.insert(0, f"Taken as blank: {listing(map(repr, sorted(marks)))}.")
    for item in fields:
        if item.net:
            values = numbers.columns[item.name]
            for row in np.flatnonzero(is_code(values)).tolist():
                numbers.faults[row, item.name] = (
                    f"{values[row]:g} looks like a code for a missing count. Leave a missing one blank. If so many "
                    "fish did go down, give them in a column down, beside a column up."
                )
    return numbers


def _is_mark(cell: str) -> bool:
    """Return whether a cell is a mark for "no value": it has no digit, and is not an error such as #REF!."""
    return not is_blank(cell) and not any(map(str.isdigit, cell)) and not re.match(r"#[A-Z]+[!?]", cell)


def _without_working_columns(sheet: Sheet, last: int) -> tuple[Sheet, list[str]]:
    """Return the sheet with the unnamed columns after the `last` used one blanked, and a notice of them.

    In a text file, a row that is longer than the header stays a fault.
    """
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


def _field_cells(rows: list[list[str]], places: list[int], item: Field) -> list[str]:
    """Return a field's cell in each row: the first that is not blank among its columns."""
    columns = [[cells[place] for cells in rows] for place in places]
    if item.kind in ("date", "time"):
        columns = [["" if _NO_TIME.fullmatch(cell) or is_blank(cell) else cell for cell in cells] for cells in columns]
    elif item.kind == "number" and item.choices:
        columns = [[item.choices.get(cell.casefold()) or cell for cell in cells] for cells in columns]
    if len(columns) == 1:
        return columns[0]
    return [next((cell for cell in cells if not is_blank(cell)), "") for cells in zip(*columns, strict=True)]


def _refuse_date(cell: str, _: int | None) -> None:
    raise ValueError(f"{cell[:40]!r} is a date, not a time of day. Write the time as 14:20.")


def _cell_reader(item: Field, cells: list[str]) -> Callable[[str, int | None], object]:
    """Return the function of a cell and its year that reads this column of dates, times or text."""
    if item.kind == "date":
        return Calendar.of(cells).read
    if item.kind == "time":
        clock = clock_of(cells)
        if all(looks_like_date(cell) and not has_clock(cell) for cell in cells if cell):
            return _refuse_date
        return lambda cell, _: clock(cell) / 60

    def choose(cell: str, _: int | None) -> str | None:
        text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".")
        if item.choices is not None and text not in item.choices:
            raise ValueError(f"{cell[:40]!r} is not a known {item.about}. {suggestion(text, item.choices)}")
        return text if item.choices is None else item.choices[text]

    return choose
