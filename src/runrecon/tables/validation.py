"""From a sheet of text to a table of numbers, by the template's rules, with all faults gathered."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from runrecon.errors import InputError, listing, refuse
from runrecon.tables import limits
from runrecon.tables.body import Body, find_body, row_label, with_row_names
from runrecon.tables.columns import Columns, Header, any_of, as_names, folded, match_header
from runrecon.tables.numbers import Notation, bare, find_notation, is_blank, is_numeral
from runrecon.tables.reading import SUMMARY, Sheet, TableSource, read_sheet
from runrecon.tables.table import BareTable


@dataclass(frozen=True)
class ExaminedTable:
    """A table with its file's hash and header. It holds only the sound rows, and its `faults` are yet to be raised."""

    table: BareTable
    sha256: str
    header: Header


def read_table(data: TableSource | Sheet, declared: Sequence[Columns], index: str | None) -> BareTable:
    """Return the validated table, sorted by the `index` column if there is one. Raise all of its faults together."""
    table = examine(data, declared, index).table
    refuse(table.source, table.faults)
    return table


def examine(
    data: TableSource | Sheet, declared: Sequence[Columns], index: str | None, made: bool = False
) -> ExaminedTable:
    """Return the table with the faults of its rows gathered. Those of its header are raised at once.

    Args:
        made: The table was made from a file of another kind, which has no row numbers and writes zero for no value.
    """
    if index and not any(rule.names == index for rule in declared):
        declared = [Columns(index, "one row for each", maximum=1e9, whole=True, blank="refused"), *declared]
    names = [name for rule in declared for name in as_names(rule.names)]
    wanted = {*map(folded, names), *(folded(alias) for rule in declared for alias in as_names(rule.aliases))}
    patterns = [rule.pattern for rule in declared if rule.pattern]
    matching = any_of(*patterns).fullmatch

    def known(name: str) -> bool:
        return folded(name) in wanted or bool(matching(name))

    if isinstance(data, Sheet):
        sheet = data
    else:
        sheet = read_sheet(data, known, listing(names or patterns, 6), 2 * limits.YEARS if index else None)
        sheet = replace(sheet, header=with_row_names(sheet))
    header = match_header(sheet.header, declared)
    body = find_body(sheet, set(header.positions.values()), header.positions.get(index or ""))
    if index and (len(body.rows) > limits.YEARS or len(sheet.rows) >= 2 * limits.YEARS):
        raise InputError(f"{sheet.source} is over the limit of {limits.YEARS:,} rows. Give one row for each {index}.")
    if sum(bool(header.rules[name].pattern) for name in header.positions) > limits.PROJECTS:
        raise InputError(f"{sheet.source} is over the limit of {limits.PROJECTS} projects. Remove or pool some.")
    return ExaminedTable(_build_table(sheet, header, body, index, made), sheet.sha256, header)


def _build_table(sheet: Sheet, header: Header, body: Body, index: str | None, made: bool) -> BareTable:
    """Return the body's sound rows as numbers, sorted by `index`, with all of the faults and notices."""
    texts = {name: [cells[place] for cells in body.rows.values()] for name, place in header.positions.items()}
    places = [f"Row {number}" for number in body.rows]
    if index in texts:
        for row, cell in enumerate(texts[index]):
            if cell:
                places[row] = f"{index} {cell}" if made else f"{places[row]} ({index} {cell[:20]})"
        texts[index] = [row_label(cell) for cell in texts[index]]
    found = read_numbers(texts, header.rules, sheet.plain)
    columns = {name: np.full(len(places), np.nan) for name in header.rules} | found.columns
    cell_faults = found.faults | _unmet_needs(columns, header, found.faults)
    labels = columns.pop(index) if index else np.arange(1.0, len(places) + 1)
    faults = [
        *header.faults,
        *body.faults,
        *(f"{places[row]}, column {name}: {fault}" for (row, name), fault in sorted(cell_faults.items())),
        *_repeated_labels(labels, list(body.rows), index),
    ]
    if header.faults:
        refuse(sheet.source, faults)

    sound = ~np.isin(np.arange(len(labels)), [row for row, _ in cell_faults])
    rows, order = np.unique(labels[sound], return_index=True)
    columns = {name: cells[sound][order] for name, cells in columns.items()}
    table = BareTable(sheet.source, index, tuple(map(int, rows)), columns, faults=faults)
    table._unused = _UnusedCells(sheet, header, body, dict(zip(table.rows, np.flatnonzero(sound)[order], strict=True)))
    table.notices += [*body.notices, *found.notices, *header.notices]
    for position in np.flatnonzero(np.diff(table.rows) > 1):
        table.notices.append(f"{index} jumps from {table.rows[position]} to {table.rows[position + 1]}.")
    for name in table.columns:
        if name in header.positions:
            _settle_blanks_and_zeros(table, name, header.rules[name], made)
    return table


@dataclass(frozen=True)
class _UnusedCells:
    """The columns that no rule takes, which are read as numbers only if a template asks for them."""

    sheet: Sheet
    header: Header
    body: Body
    positions: dict[int, int]  # Of each row's label among the body's rows

    def __call__(self, rows: Sequence[int]) -> dict[str, np.ndarray]:
        places = {name: self.sheet.header.index(name) for name in self.header.unused}
        texts = {name: [cells[place] for cells in self.body.rows.values()] for name, place in places.items()}
        chosen = [self.positions[row] for row in rows]
        return {name: values[chosen] for name, values in numbers_or_nan(texts, self.sheet.plain).items()}


def numbers_or_nan(texts: Mapping[str, Sequence[str]], plain: bool) -> dict[str, np.ndarray]:
    """Return undeclared columns as numbers, with NaN for whatever is not one, and 25 for 25%."""
    texts = {name: [cell.removesuffix("%").rstrip() for cell in cells] for name, cells in texts.items()}
    rule = Columns([], "", minimum=None)
    as_counts = read_numbers(texts, dict.fromkeys(texts, replace(rule, count=True)), plain).columns
    as_measures = read_numbers(texts, dict.fromkeys(texts, rule), plain).columns
    return {name: np.where(np.isnan(values), as_counts[name], values) for name, values in as_measures.items()}


@dataclass(frozen=True)
class ParsedNumbers:
    columns: dict[str, np.ndarray]
    faults: dict[tuple[int, str], str]  # By row position and column
    notices: list[str]


def read_numbers(texts: Mapping[str, Sequence[str]], rules: Mapping[str, Columns], plain: bool) -> ParsedNumbers:
    """Return columns of text as numbers, with NaN for a blank or a fault. See `Grid` for `plain`."""
    counts = {name: rules[name].count or rules[name].whole for name in texts}
    usual = find_notation([(cells, counts[name]) for name, cells in texts.items()], plain)
    result = ParsedNumbers({}, {}, [])
    marked: dict[str, None] = {}
    with_commas = []
    for name, cells in texts.items():
        distinct = list(dict.fromkeys(cells))
        notation = usual.for_column(distinct, counts[name])
        per_percent = _per_percent(distinct, rules[name])
        values = {}
        faults = {}
        for cell in distinct:
            try:
                values[cell] = _checked_number(cell, rules[name], notation, per_percent)
            except ValueError as error:
                faults[cell] = str(error)
            if not cell.isdecimal() and cell[:1].isdigit() and len(bare(cell)) < len(cell) and is_numeral(cell):
                marked[f"{cell!r} in {name}"] = None
        result.columns[name] = np.array([values.get(cell, math.nan) for cell in cells], dtype=float)
        if faults:
            result.faults.update({(row, name): faults[cell] for row, cell in enumerate(cells) if cell in faults})
        if notation.decimal == ",":
            with_commas.append(name)
    if with_commas:
        where = "" if len(with_commas) == len(texts) else f" in {listing(with_commas)}"
        result.notices.append(f"Commas are read as decimal marks{where}, and points as thousands separators.")
    if marked:
        result.notices.append(f"Footnote marks are ignored: {listing(marked)}.")
    return result


def _per_percent(cells: Sequence[str], rule: Columns) -> float | None:
    """Return how many percent make one unit of the column, or None if it may not be written with percent signs.

    Excel saves a proportion that it shows as a percentage with the sign, and does so throughout the column.
    """
    if rule.maximum == 100:
        return 1.0
    is_proportion = rule.maximum is not None and rule.maximum <= 2
    if is_proportion and all(cell.endswith("%") or is_blank(cell) or cell == "0" for cell in cells):
        return 100.0
    return None


def _checked_number(cell: str, rule: Columns, notation: Notation, per_percent: float | None) -> float:
    """Return a cell's number, or raise ValueError if it breaks its column's rule."""
    value = notation.read(cell.removesuffix("%").rstrip()) / per_percent if per_percent else notation.read(cell)
    if math.isnan(value):
        if rule.blank == "refused":
            raise ValueError(f"the cell is blank, but a value is required ({rule.about}). Enter it.")
    elif rule.minimum is not None and value < rule.minimum:
        raise ValueError(f"{cell} is below {rule.minimum:g}. Correct it, or leave a missing value blank.")
    elif rule.maximum is not None and value > rule.maximum:
        raise ValueError(f"{cell} is above {rule.maximum:g} ({rule.about}). Check the value and its units.")
    elif rule.whole and not value.is_integer():
        raise ValueError(f"{cell} is not a whole number ({rule.about}). Correct it.")
    return value


def _unmet_needs(
    columns: dict[str, np.ndarray], header: Header, faulty: Mapping[tuple[int, str], str]
) -> dict[tuple[int, str], str]:
    """Return a fault, by row position and column, for each positive value whose `needs` are not positive too."""
    unmet = defaultdict(list)
    for name, rule in header.rules.items():
        for other in as_names(rule.needs):
            if other in header.positions or header.rules[other].optional is True:
                for row in np.flatnonzero((columns[name] > 0) & ~(columns[other] > 0)).tolist():
                    if (row, other) not in faulty:
                        unmet[row, name].append(f"{other} ({header.rules[other].about})")
    return {
        (row, name): f"{columns[name][row]:.10g} needs a positive {' and '.join(others)}. Enter it, or clear {name}."
        for (row, name), others in unmet.items()
    }


def _repeated_labels(labels: np.ndarray, numbers: list[int], index: str | None) -> list[str]:
    """Return a fault for each year, or other label, that is in more than one row."""
    rows_of = defaultdict(list)
    for label, number in zip(labels, numbers, strict=True):
        if not np.isnan(label):
            rows_of[int(label)].append(number)
    return [
        f"{index} {label} appears in rows {listing(rows)}. Keep one row for each."
        for label, rows in rows_of.items()
        if len(rows) > 1
    ]


def _settle_blanks_and_zeros(table: BareTable, name: str, rule: Columns, made: bool) -> None:
    """Apply the rule's `blank` and `zero` to a column in place, with a notice."""
    values = table.columns[name]
    blanks = np.isnan(values)
    zeros = values == 0
    if rule.blank == "zero":
        table.note(blanks, name, "blank, and counted as zero")
        values[blanks] = 0.0
    if rule.zero == "missing":
        if not made:
            table.note(zeros, name, "zero, and treated as missing")
        values[zeros] = np.nan


def read_undeclared(data: TableSource) -> dict[str, np.ndarray]:
    """Return each named column of a table that has no declarations yet, with NaN for whatever is not a number.

    The header is the row with the most names.
    """
    sheet = read_sheet(data, lambda name: not is_blank(name) and not is_numeral(name), "such as Year")
    rows = [
        cells
        for cells in sheet.rows.values()
        if any(map(is_numeral, cells)) and not SUMMARY.search(next(filter(None, cells)))
    ]
    texts = {
        name: [cells[place] if place < len(cells) else "" for cells in rows]
        for place, name in enumerate(with_row_names(sheet))
        if name
    }
    return numbers_or_nan(texts, sheet.plain)
