"""Finding the formulas of a workbook that no spreadsheet has calculated.

Libraries write a formula without working it out. openpyxl leaves its value empty, R's openxlsx leaves the value
out, and XlsxWriter, R's writexl and Apache POI store a zero. Only the file's XML tells these from true results.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from runrecon.tables import limits

MARK = "?UNCALCULATED "
REMEDY = "Open the workbook in Excel, let it calculate (Ctrl+Alt+F9), and save it; or enter the value itself."


def marker(row: int, column: int) -> str:
    """Return the text that stands for an uncalculated formula among a sheet's cells."""
    from openpyxl.utils import get_column_letter

    return f"{MARK}{get_column_letter(column)}{row}"


def uncalculated_fault(cell: str) -> str | None:
    """Return the fault to report if the cell is a `marker`, and else None."""
    if cell.startswith(MARK):
        return f"cell {cell.removeprefix(MARK)} holds a formula that a spreadsheet has not calculated. {REMEDY}"
    return None


def uncalculated_cells(archive: zipfile.ZipFile, sheet: str) -> set[tuple[int, int]]:
    """Return the row and column, counted from 1, of each uncalculated formula in a sheet."""
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import fromstring

    def part(name: str) -> Any:
        return fromstring(archive.read(name))

    main = next(link.get("Target") for link in part("_rels/.rels") if link.get("Type").endswith("/officeDocument"))
    folder, _, name = main.lstrip("/").rpartition("/")
    book = part(main.lstrip("/"))
    entry = next(item for item in book.iterfind("{*}sheets/*") if item.get("name") == sheet)
    key = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = part(f"{folder}/_rels/{name}.rels".lstrip("/"))
    target = next(link.get("Target") for link in links if link.get("Id") == key)
    path = (target if target.startswith("/") else f"{folder}/{target}").lstrip("/")
    if not re.search(rb"<(\w+:)?f[\s/>]", archive.read(path)):
        return set()

    # A library asks for a calculation when the file is opened. A spreadsheet that has made it drops the request.
    pending = any(item.get("fullCalcOnLoad") in ("1", "true") for item in book.iterfind("{*}calcPr"))
    pending |= "docProps/app.xml" in archive.namelist() and b"Apache POI" in archive.read("docProps/app.xml")
    found: set[tuple[int, int]] = set()
    for row, column, cell in _cells(archive, path):
        formula = cell.find("{*}f")
        if formula is not None and not _has_result(cell, pending):
            found.add((row, column))
            if formula.get("t") == "array":  # Only its first cell holds the formula.
                left, top, right, bottom = range_boundaries(formula.get("ref"))
                rows = range(top, min(bottom, top + limits.CELLS // (right - left + 1)) + 1)
                found.update((i, j) for i in rows for j in range(left, right + 1))
    return found


def _cells(archive: zipfile.ZipFile, path: str) -> Iterator[tuple[int, int, Element]]:
    """Yield the row, the column and the XML element of each cell of a sheet."""
    from defusedxml.ElementTree import iterparse
    from openpyxl.utils import coordinate_to_tuple

    row = 0
    with archive.open(path) as stream:
        for _, element in iterparse(stream):
            if element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 1)), 0
                for cell in element:
                    column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                    yield row, column, cell
                element.clear()


def _has_result(cell: Element, pending: bool) -> bool:
    """Return whether a formula's cell holds its result. If a calculation is `pending`, a zero is a placeholder."""
    value = cell.findtext("{*}v")
    if value is None:
        return cell.find("{*}is") is not None
    if not value:  # A formula whose result is "" is marked as text.
        return cell.get("t") == "str" and not pending
    return not (pending and re.fullmatch(r"0(\.0*)?", value))
