"""The cells of each sheet of an Excel workbook."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from runrecon.errors import InputError, suggestion
from runrecon.tables import limits
from runrecon.tables.grid import Grid, trimmed
from runrecon.tables.numbers import beyond_doubt

UNCALCULATED = "(a formula that Excel has not calculated)"


def workbook_grids(source: str, content: bytes, sheet: str | None) -> list[Grid]:
    """Every visible sheet, or the one that is named."""
    import openpyxl

    with _reading(source):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(item.file_size for item in archive.infolist())
        if unpacked > limits.UNPACKED_BYTES:
            raise InputError(
                f"{source} unpacks to {unpacked // 2**20:,} MB, over the limit of {limits.UNPACKED_BYTES // 2**20} MB. "
                "Copy the table to a workbook of its own, or save it as CSV."
            )
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=choice, keep_links=False)
            for choice in (True, False)
        )
    names = [page.title for page in values.worksheets if page.sheet_state == "visible" or sheet]
    chosen = [name for name in names if sheet is None or name.casefold() == sheet.casefold()]
    if not chosen:
        raise InputError(f"{source} has no sheet {sheet}. {suggestion(sheet, names)}")
    grids = []
    for name in chosen:
        place = f"{source}#{name}" if len(values.worksheets) > 1 else source
        grids.append(Grid(place, trimmed(place, _lines(place, values[name], formulas[name])), plain=True, ragged=True))
    return grids


@contextmanager
def _reading(source: str) -> Iterator[None]:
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


def _lines(source: str, values: Any, formulas: Any) -> Iterator[list[str]]:
    for page in values, formulas:
        page.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    while True:
        with _reading(source):
            row = next(rows, None)
        if row is None:
            return
        yield [_text(cell, formula) for cell, formula in zip(*row, strict=True)]


def _text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        # A formula whose result is "" is marked as text. One without any result has never been calculated.
        return UNCALCULATED if formula is not None and cell.data_type == "n" else ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return beyond_doubt(value) if isinstance(value, float) else str(value)
