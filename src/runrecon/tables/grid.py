"""A file's cells as text, before anything is known of what they mean."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from runrecon.errors import InputError
from runrecon.tables import limits

Rows = dict[int, list[str]]  # By the row number that the user sees
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\u00ad]")


@dataclass(frozen=True)
class Grid:
    """One way to read a file: under one delimiter, or one sheet of a workbook. `rows` can be gone through once.

    Attributes:
        plain: The format is one in which a point never marks thousands.
        ragged: A row ends at its last value, so its length says nothing.
    """

    source: str
    rows: Iterator[tuple[int, list[str]]]
    plain: bool
    ragged: bool = False


def trimmed(source: str, lines: Iterable[Iterable[str]], first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, within the limits."""
    rows = cells_so_far = 0
    for number, line in enumerate(lines, first):
        cells = [(cell if cell.isascii() else _INVISIBLE.sub("", cell)).strip() for cell in line]
        cells_so_far += len(cells)
        if filled := any(cells):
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
