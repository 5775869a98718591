"""From a sheet of text to a table of numbers, by the template's rules, with all faults in one error."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from runrecon.errors import listing, refuse
from runrecon.tables.columns import Columns, Header, as_names, match_header
from runrecon.tables.reading import Sheet
from runrecon.tables.table import Table

# Stricter than float(), which also takes "inf", "1_000" and digits of other scripts.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_BLANKS = {"", "na", "n/a", "#n/a", "nan"}


def validate(sheet: Sheet, declared: Sequence[Columns], index: str | None) -> Table:
    """The sheet's numbers, in the order of the `index` column where the template has one."""
    if index:
        about = "one row for each"
        declared = [Columns(index, about, maximum=1e9, whole=True, blank="refused"), *declared]
    header = match_header(sheet.header, declared)
    if not header.positions:
        found = f"The first row holds none of this model's columns ({listing(header.rules, 6)})"
        refuse(sheet.source, [f"{found}; it reads {listing(sheet.header, 6)!r}. Put the column names first."])
    faults = header.faults
    rows = _aligned_rows(sheet, faults)
    places = [_place(number, cells, header, index) for number, cells in rows.items()]

    columns = {name: np.full(len(rows), np.nan) for name in header.rules}
    faulty = set()
    for name, position in header.positions.items():
        for row, cells in enumerate(rows.values()):
            try:
                columns[name][row] = _number(cells[position], header.rules[name])
            except ValueError as error:
                faults.append(f"{places[row]}, column {name}: {error}")
                faulty.add((name, row))
    faults += _unmet_needs(columns, header, places, faulty)
    labels = columns.pop(index) if index else np.arange(1.0, len(rows) + 1)
    faults += _repeats(labels, list(rows), index)
    refuse(sheet.source, faults)

    order = np.argsort(labels)
    sorted_labels = tuple(int(label) for label in labels[order])
    table = Table(sheet.source, index, sorted_labels, {name: cells[order] for name, cells in columns.items()})
    table.notices += header.notices
    _note_gaps(table)
    for name in table.columns:
        if name in header.positions:
            _settle_blanks_and_zeros(table, name, header.rules[name])
    return table


def _aligned_rows(sheet: Sheet, faults: list[str]) -> dict[int, list[str]]:
    """The rows as wide as the header. In any other row, a value may stand under the wrong name."""
    width = max(position for position, name in enumerate(sheet.header) if name) + 1
    usual = max(width, min(len(sheet.header), *map(len, sheet.rows.values())))
    rows = {}
    for number, cells in sheet.rows.items():
        if len(cells) < width or any(cells[width:]) or len(cells) > max(usual, len(sheet.header)):
            faults.append(
                f"Row {number} (it begins {cells[0]!r}) has {len(cells)} cells, but the header names {width} "
                "columns. Give every column one cell, and write numbers without thousands separators."
            )
        else:
            rows[number] = cells
    for position, name in enumerate(sheet.header[1:width], 1):  # R puts row names in an unnamed first column.
        if not name and any(cells[position] for cells in rows.values()):
            faults.append(f"Column {position + 1} holds values but has no name. Name it, or remove it.")
    return rows


def _place(number: int, cells: list[str], header: Header, index: str | None) -> str:
    label = cells[header.positions[index]] if index in header.positions else ""
    return f"Row {number} ({index} {label})" if label else f"Row {number}"


def _number(cell: str, rule: Columns) -> float:
    if cell.casefold() in _BLANKS:
        if rule.blank == "refused":
            raise ValueError(f"the cell is blank, but a value is required ({rule.about}). Enter it.")
        return math.nan
    if not _NUMBER.fullmatch(cell) or math.isinf(value := float(cell)):
        if "," in cell:
            raise ValueError(
                f"{cell!r} is ambiguous: a comma may mark thousands or decimals. "
                "Write numbers with a decimal point and no separators."
            )
        raise ValueError(f"{cell[:40]!r} is not a number. Correct it, or leave a missing value blank.")
    if rule.minimum is not None and value < rule.minimum:
        raise ValueError(f"{cell} is below {rule.minimum:g}. Correct it, or leave a missing value blank.")
    if rule.maximum is not None and value > rule.maximum:
        raise ValueError(f"{cell} is above {rule.maximum:g} ({rule.about}). Check the value and its units.")
    if rule.whole and not value.is_integer():
        raise ValueError(f"{cell} is not a whole number ({rule.about}). Correct it.")
    return value


def _unmet_needs(
    columns: dict[str, np.ndarray], header: Header, places: list[str], faulty: set[tuple[str, int]]
) -> list[str]:
    return [
        f"{places[row]}, column {name}: {columns[name][row]:g} needs a positive {other} "
        f"({header.rules[other].about}). Enter it, or clear {name}."
        for name, rule in header.rules.items()
        for other in as_names(rule.needs)
        if other in header.positions or header.rules[other].optional is True
        for row in np.flatnonzero((columns[name] > 0) & ~(columns[other] > 0))
        if (other, row) not in faulty
    ]


def _repeats(labels: np.ndarray, numbers: list[int], index: str | None) -> list[str]:
    rows_of = defaultdict(list)
    for label, number in zip(labels, numbers, strict=True):
        if not np.isnan(label):
            rows_of[int(label)].append(number)
    return [
        f"{index} {label} appears in rows {listing(rows)}. Keep one row for each."
        for label, rows in rows_of.items()
        if len(rows) > 1
    ]


def _note_gaps(table: Table) -> None:
    for position in np.flatnonzero(np.diff(table.rows) > 1):
        before, after = table.rows[position : position + 2]
        table.notices.append(f"{table.index} jumps from {before} to {after}.")


def _settle_blanks_and_zeros(table: Table, name: str, rule: Columns) -> None:
    values = table.columns[name]
    blanks, zeros = np.isnan(values), values == 0
    if rule.blank == "zero":
        table.note(blanks, name, "blank, and counted as zero")
        values[blanks] = 0.0
    if rule.zero == "missing":
        table.note(zeros, name, "zero, and treated as missing")
        values[zeros] = np.nan
