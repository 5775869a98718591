"""A first look at a table whose columns nobody has declared yet."""

import numpy as np

from runrecon.tables.framing import with_row_names
from runrecon.tables.numbers import is_blank, is_numeral
from runrecon.tables.reading import SUMMARY, TableSource, read_sheet
from runrecon.tables.validation import any_numbers


def survey(data: TableSource) -> dict[str, np.ndarray]:
    """Each named column, with NaN for whatever is not a number. The header is the row with the most names."""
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
    return any_numbers(texts, sheet.plain)
