"""From a delimited file or a DataFrame to a sheet of text cells."""

import csv
import hashlib
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from runrecon.errors import InputError
from runrecon.tables.files import decode, read_bytes

TableSource = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Sheet:
    """Trimmed cells under a header. `rows` is keyed by the row number that the user sees."""

    source: str
    sha256: str
    header: list[str]
    rows: dict[int, list[str]]


def read_sheet(data: TableSource, index: str | None) -> Sheet:
    """Read a path or a DataFrame, whose own index counts as a column if it is named `index`."""
    if isinstance(data, pd.DataFrame):
        if index and str(data.index.name).casefold() == index.casefold() and data.index.name not in data:
            data = data.reset_index()
        content = data.to_csv(index=False, lineterminator="\n").encode()
        return _split("The DataFrame", content, content.decode(), ",", first_row=0)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(data).__name__}.")
    path = Path(data)
    content = read_bytes(path, "data file")
    text = decode(content, path)
    header = next((line for line in text.splitlines() if line.strip()), "")
    return _split(str(path), content, text, max(",\t;", key=header.count), first_row=1)


def _split(source: str, content: bytes, text: str, delimiter: str, first_row: int) -> Sheet:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = {number: [cell.strip() for cell in line] for number, line in enumerate(reader, first_row)}
    except csv.Error as error:
        raise InputError(
            f"{source}, row {reader.line_num}: this is not a CSV table ({error}). Look for a stray quote."
        ) from None
    rows = {number: cells for number, cells in lines.items() if any(cells)}
    if len(rows) < 2:
        raise InputError(f"{source} holds no data. It needs a row of column names and rows of numbers.")
    header = rows.pop(min(rows))
    if delimiter != ",":
        _refuse_ambiguous_points(source, rows)
    return Sheet(source, hashlib.sha256(content).hexdigest(), header, rows)


def _refuse_ambiguous_points(source: str, rows: dict[int, list[str]]) -> None:
    """Where tabs or semicolons part the cells, 1.234 may be a thousand and more, unless a 0.5 settles it."""
    pointed = [(row, cell) for row, cells in rows.items() for cell in cells if re.fullmatch(r"-?\d*\.\d+", cell)]
    if pointed and all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for _, cell in pointed):
        raise InputError(
            f"{source}, row {pointed[0][0]}: {pointed[0][1]!r} is ambiguous: the point may mark thousands or decimals. "
            "Remove thousands separators, or if these are decimals, save the file with commas between the cells."
        )
