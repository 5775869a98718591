"""A report's tables as one workbook. Text is stored as text, so that Excel runs none of it."""

import io
import math
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from runrecon.reporting.page import Page

MOST_CELLS = 300_000  # A larger table takes minutes to write and to open.


def workbook(page: Page) -> bytes:
    book = Workbook(write_only=True)
    fitting = {name: table for name, table in page.sheets.items() if 0 < table.size <= MOST_CELLS}
    about = [
        page.subtitle,
        page.failure,
        *(f"{tile.title}: {tile.value} ({tile.detail})" for tile in page.tiles),
        page.verdict,
        *(f"Warning: {text}" for text in page.warnings),
        *(f"Note: {text}" for text in page.notices),
        *(
            f"{name} is too large for this workbook; see {name}.csv."
            for name, table in page.sheets.items()
            if table.size > MOST_CELLS
        ),
        *(line for section in page.sections for line in section.listing.splitlines()),
    ]
    for name, table in {"about": pd.DataFrame({page.title: list(filter(None, about))}), **fitting}.items():
        _add_sheet(book, name, table)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _add_sheet(book: Workbook, name: str, table: pd.DataFrame) -> None:
    sheet = book.create_sheet(name)
    sheet.freeze_panes = "B2" if table.shape[1] > 1 else "A2"
    for i, (title, column) in enumerate(table.items(), 1):
        longest = 10 if column.dtype.kind in "fib" else max(len(str(value)) for value in column.head(200))
        sheet.column_dimensions[get_column_letter(i)].width = min(max(len(str(title)), longest) + 2, 100)
    header = [_cell(sheet, str(title)) for title in table.columns]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    for row in table.astype(object).to_numpy().tolist():
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, str):
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # It also stays text when the cell is edited.
        return cell
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, float) and abs(value) >= 1000:
        cell = WriteOnlyCell(sheet, value)
        cell.number_format = "#,##0"
        return cell
    return value
