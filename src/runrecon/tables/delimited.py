"""The cells of a text file, under each delimiter that it may have."""

import csv
import io
import re
from collections.abc import Iterator

from runrecon.errors import InputError
from runrecon.tables.grid import Grid, trimmed

DELIMITERS = ",\t;| "  # R's write.table uses spaces.


def text_grids(source: str, text: str, first: int = 1) -> list[Grid]:
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's own line
    delimiters = [declared[1]] if declared else [mark for mark in DELIMITERS if mark in text] or [","]
    return [Grid(source, trimmed(source, _lines(source, text, mark), first), plain=mark in ", ") for mark in delimiters]


def _lines(source: str, text: str, delimiter: str) -> Iterator[list[str]]:
    stream = io.StringIO(text, newline="")
    reader = csv.reader(
        map(str.strip, stream) if delimiter == " " else stream, delimiter=delimiter, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it, which must not pass for a remark.
            if reader.line_num > start and any(_holds_a_row(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a quoted cell runs over the rows below")
            start = reader.line_num + 1
            yield cells
    except csv.Error as error:
        raise InputError(
            f"{source}, line {start}: this is not a CSV table ({error}). Look for a stray quote."
        ) from None


def _holds_a_row(cell: str, delimiter: str, width: int) -> bool:
    later_lines = cell.splitlines()[1:]
    return any(line.count(delimiter) >= max(width - 1, 1) and re.search(r"\d", line) for line in later_lines)
