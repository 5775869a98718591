"""Finding a sheet's rows of data among the titles, second headers, totals and notes around them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from runrecon.errors import listing
from runrecon.tables.grids import Rows
from runrecon.tables.numbers import bare, is_blank, is_numeral
from runrecon.tables.reading import SUMMARY, Sheet, column_name

IsKey = Callable[[str], bool]
_WORD = re.compile(r"[^\W\d_]{2}")


@dataclass
class Body:
    """The rows of data, each as wide as the header. Every other row is in a notice or a fault."""

    rows: Rows = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def row_label(cell: str) -> str:
    """Return a row's label without footnote marks, such as the letter of 1998a."""
    return re.sub(r"^([0-9]{4})[a-j]$", r"\1", bare(cell))


def is_year(cell: str) -> bool:
    return is_numeral(row_label(cell))


def find_body(sheet: Sheet, numeric: Collection[int], key: int | None, is_key: IsKey = is_year) -> Body:
    """Return the sheet's rows of data, with a notice or a fault for every other row.

    Args:
        numeric: The positions of the columns of numbers.
        key: The position of the column that labels the rows, if there is one.
        is_key: Whether a cell is such a label. A row that has one is always data.
    """
    body = Body()
    data: Rows = {}
    remarks: Rows = {}
    names = [name.casefold() for name in sheet.header]

    def labelled(cells: list[str]) -> bool:
        return key is not None and key < len(cells) and is_key(cells[key])

    for number, cells in sheet.above.items():
        if sum(map(is_numeral, cells)) >= max(2, len(list(filter(None, cells))) / 2) and labelled(cells):
            body.faults.append(f"Row {number} holds data, but stands above the column names. Move it below them.")
        else:
            remarks[number] = cells
    for number, cells in sheet.rows.items():
        if labelled(cells) or not _is_remark(cells, numeric, key):
            data[number] = cells
            continue
        words = [column_name(cell).casefold() for cell in cells]
        moved = [word for word, name in zip(words, names, strict=False) if word and word != name and word in names]
        if len(moved) > 1:
            body.faults.append(
                f"Row {number} names the columns again, in another order. Keep one header and one order."
            )
        remarks[number] = cells
    if remarks:
        shown = (f"row {number} ({next(filter(None, cells))[:30]!r})" for number, cells in remarks.items())
        body.notices.append(f"Not read as data: {listing(shown)}.")
    if not data:
        body.faults.append("There are no rows of numbers below the column names. Add the data.")
    _add_aligned_rows(sheet, data, body)
    return body


def _is_remark(cells: list[str], numeric: Collection[int], key: int | None) -> bool:
    """Return whether a row without a label is a note, a total or a header, and not data."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if not filled:
        return key is not None
    if not any(re.search(r"[\w?]", cell) for cell in filled):  # A rule or a fence
        return True
    if filled[0].startswith("# ") or (SUMMARY.search(filled[0]) and cells.index(filled[0]) <= (key or 0)):
        return True
    if len(filled) == 1 and (" " in filled[0] or filled[0].startswith("-c")) and _WORD.search(filled[0]):
        return True
    among = [cells[place] for place in numeric if place < len(cells)]
    words = sum(bool(_WORD.search(cell)) and not is_blank(cell) for cell in among)
    if key is None:  # With no year to tell by, a row with any number, or with a lone word, is data.
        return words > 1 and not any(map(is_numeral, among))
    return words > sum(map(is_numeral, among)) or not any(re.search("[0-9]", cell) for cell in cells)


def _add_aligned_rows(sheet: Sheet, data: Rows, body: Body) -> None:
    """Add the rows to the body, each as wide as the header.

    A row of another length is a fault where one of its values could stand under the wrong name.
    """
    width = max(place for place, name in enumerate(sheet.header) if name) + 1
    short = [cells for cells in data.values() if len(cells) < width]
    # Some programs leave off every row's last empty cells. One short row among full ones has lost a cell.
    ragged = sheet.ragged or (len(short) > 2 and all(cells[-1] for cells in short))
    longest = max(len(sheet.header), min(map(len, data.values()), default=0))
    for number, cells in data.items():
        if any(cells[width:]) and sheet.ragged:
            body.faults.append(
                f"Row {number} has a value to the right of the named columns. Name its column, or remove it."
            )
        elif any(cells[width:]) or (len(cells) < width and not ragged) or (len(cells) > longest and not sheet.ragged):
            body.faults.append(
                f"Row {number} (it begins {cells[0][:30]!r}) has {len(cells)} cells, but the header names {width} "
                "columns. Give every column one cell, and put a number with a comma in quotes."
            )
        else:
            body.rows[number] = cells + [""] * (width - len(cells))
    if short and ragged and not sheet.ragged:
        body.notices.append(f"{len(short)} rows are shorter than the header. Their last cells are taken as blank.")
    for place, name in enumerate(sheet.header[1:width], 1):  # R puts row names in an unnamed first column.
        if not name and any(is_numeral(cells[place]) for cells in body.rows.values()):
            body.faults.append(f"Column {place + 1} holds values but has no name. Name it, or remove it.")


def with_row_names(sheet: Sheet) -> list[str]:
    """Return the header, moved one place right if R's write.table has numbered the rows in an unnamed column."""
    numbered = all(
        len(cells) == len(sheet.header) + 1 and cells[0] == str(i) for i, cells in enumerate(sheet.rows.values(), 1)
    )
    return ["", *sheet.header] if numbered and any(cells[-1] for cells in sheet.rows.values()) else sheet.header
