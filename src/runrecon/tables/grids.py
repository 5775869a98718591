"""A file's cells as text, before anything is known of what they mean.

A text file gives a grid for each delimiter that it may have, and a workbook gives one for each sheet.
"""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

from runrecon.errors import InputError, suggestion
from runrecon.tables import limits
from runrecon.tables.formulas import marker, uncalculated_cells
from runrecon.tables.numbers import unambiguous_text

Rows = dict[int, list[str]]  # By the row number that the user sees
DELIMITERS = ",\t;| "  # R's write.table uses spaces.
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\u00ad]")


@dataclass(frozen=True)
class Grid:
    """The cells of a file under one delimiter, or those of one sheet of a workbook.

    Attributes:
        source: What messages call the file or sheet.
        rows: Each row's number and cells. They are read on demand, and only once.
        plain: The format is one in which a point never marks thousands.
        ragged: A row ends at its last value, so its length says nothing.
    """

    source: str
    rows: Iterator[tuple[int, list[str]]]
    plain: bool
    ragged: bool = False


def numbered_rows(source: str, lines: Iterable[Iterable[str]], first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the stripped cells of each row that is not empty. Refuse a table over the limits."""
    rows = 0
    cells_so_far = 0
    for number, line in enumerate(lines, first):
        cells = [(cell if cell.isascii() else _INVISIBLE.sub("", cell)).strip() for cell in line]
        cells_so_far += len(cells)
        filled = any(cells)
        if filled:
            rows += 1
        for what, over, limit in (
            ("columns", any(cells[limits.COLUMNS :]), limits.COLUMNS),
            ("rows", rows > limits.ROWS, limits.ROWS),
            ("cells", cells_so_far > limits.CELLS, limits.CELLS),
        ):
            if over:
                raise InputError(f"{source} is over the limit of {limit:,} {what}. Save only the table that is needed.")
        if filled:
            yield number, cells


def text_grids(source: str, text: str, first: int = 1) -> list[Grid]:
    """Return the text split by each delimiter that it may have. `first` is the number of its first row."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's own line
    delimiters = [declared[1]] if declared else [mark for mark in DELIMITERS if mark in text] or [","]
    return [
        Grid(source, numbered_rows(source, _text_rows(source, text, mark), first), plain=mark in ", ")
        for mark in delimiters
    ]


def _text_rows(source: str, text: str, delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each row of delimited text."""
    stream = io.StringIO(text, newline="")
    reader = csv.reader(
        map(str.strip, stream) if delimiter == " " else stream, delimiter=delimiter, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it, which must not pass for a remark.
            if reader.line_num > start and any(_swallows_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quoted cell runs over the rows below")
            start = reader.line_num + 1
            yield cells
    except csv.Error as error:
        raise InputError(
            f"{source}, line {start}: this is not a CSV table ({error}). Look for a stray quote."
        ) from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Return whether a cell of several lines seems to hold rows of the table, and not a remark."""
    later_lines = cell.splitlines()[1:]
    return any(line.count(delimiter) >= max(width - 1, 1) and re.search(r"\d", line) for line in later_lines)


def workbook_grids(source: str, content: bytes, sheet: str | None) -> list[Grid]:
    """Return a grid for each visible sheet, or for the one that is named."""
    import openpyxl

    with _refusing_damage(source):
        archive = zipfile.ZipFile(io.BytesIO(content))
        unpacked = sum(item.file_size for item in archive.infolist())
        if unpacked > limits.UNPACKED_BYTES:
            raise InputError(
                f"{source} unpacks to {unpacked // 2**20:,} MB, over the limit of {limits.UNPACKED_BYTES // 2**20} MB. "
                "Copy the table to a workbook of its own, or save it as CSV."
            )
        values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    names = [page.title for page in values.worksheets if page.sheet_state == "visible" or sheet]
    chosen = [name for name in names if sheet is None or name.casefold() == sheet.casefold()]
    if not chosen:
        raise InputError(f"{source} has no sheet {sheet}. {suggestion(sheet, names)}")
    grids = []
    for name in chosen:
        place = f"{source}#{name}" if len(values.worksheets) > 1 else source
        grids.append(
            Grid(place, numbered_rows(place, _worksheet_rows(place, values[name], archive)), plain=True, ragged=True)
        )
    return grids


@contextmanager
def _refusing_damage(source: str) -> Iterator[None]:
    """Turn whatever openpyxl raises into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which play no part.
            yield
    except InputError:
        raise
    except Exception as error:  # A damaged archive can raise nearly anything.
        raise InputError(
            f"{source} cannot be read as an Excel workbook ({type(error).__name__}). "
            "Open it in Excel and save it as .xlsx or CSV."
        ) from None


def _worksheet_rows(source: str, page: Any, archive: zipfile.ZipFile) -> Iterator[list[str]]:
    """Yield the cells of each row of an openpyxl worksheet as text, with a marker for an uncalculated formula."""
    page.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    rows = page.iter_rows(values_only=True)
    marked = defaultdict(list)
    with _refusing_damage(source):
        for number, column in uncalculated_cells(archive, page.title):
            marked[number].append(column)
    for number in count(1):
        with _refusing_damage(source):
            row = next(rows, None)
        if row is None:
            return
        cells = [_cell_as_text(value) for value in row]
        cells += [""] * (max(marked.get(number, [0])) - len(row))
        for column in marked.get(number, ()):
            cells[column - 1] = marker(number, column)
        yield cells


def _cell_as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return unambiguous_text(value) if isinstance(value, float) else str(value)
