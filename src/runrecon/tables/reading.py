"""From a file or a DataFrame to a sheet: text cells under the row that names the columns."""

import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, pairwise, zip_longest
from pathlib import Path

import pandas as pd

from runrecon.errors import InputError, listing, refuse
from runrecon.tables.files import decode, read_bytes
from runrecon.tables.formulas import MARK, uncalculated_fault
from runrecon.tables.grids import Grid, Rows, text_grids, workbook_grids
from runrecon.tables.numbers import bare, is_numeral, unambiguous_text

TableSource = str | os.PathLike[str] | pd.DataFrame
R_MISSING = -(2**31)  # An older reticulate passes R's missing integer as this.
HEADER_SEARCH_ROWS = 60  # The column names are looked for in this many rows.
SUMMARY = re.compile(r"\b(totals?|sum|average|avg|mean|median|min|max|minimum|maximum)\b", re.IGNORECASE)
_LEADING = re.compile(r"^(\u00ef\.\.|\u00ef\u00bb\u00bf|X\.U\.FEFF\.|#\s*)")


@dataclass(frozen=True)
class Sheet:
    """A table's cells as text, split at the row that names the columns.

    Attributes:
        above: The rows above the header, by their number.
        rows: The rows below it.
        plain: As in `Grid`; likewise `source` and `ragged`.
    """

    source: str
    sha256: str
    header: list[str]
    above: Rows
    rows: Rows
    plain: bool
    ragged: bool


@dataclass(frozen=True)
class _Candidate:
    """A grid with its first rows, the number of the likeliest header among them, and that row's known names."""

    grid: Grid
    top: Rows
    header: int
    score: int


def column_name(cell: str) -> str:
    """Return the name in a header cell, less a leading # or what R makes of a byte-order mark."""
    return " ".join(_LEADING.sub("", bare(cell)).split())


def read_sheet(data: TableSource, known: Callable[[str], bool], expected: str, most_rows: int | None = None) -> Sheet:
    """Return the table whose header has the most `known` names. That settles the delimiter, the sheet and the row.

    Args:
        expected: Some of those names, for the message if none is found.
        most_rows: Read no farther than this. The caller refuses a sheet that is so long.
    """
    content, grids = _grids(data, known)
    candidates = []
    errors = []
    for grid in grids:
        try:
            top = dict(islice(grid.rows, HEADER_SEARCH_ROWS))
        except InputError as error:
            errors.append(error)
            continue
        names = {cell: column_name(cell) for cell in set().union(*top.values())}
        names = {cell: name for cell, name in names.items() if known(name)}
        joined = _joined_header(top, names)
        top |= joined
        scores = {number: _count_known_names(cells, names) for number, cells in top.items()}
        if top:
            row = max(scores, key=lambda number: (scores[number], number in joined))
            candidates.append(_Candidate(grid, top, row, scores[row]))
    best = max(candidates, key=lambda candidate: candidate.score, default=None)
    if errors and (best is None or best.score <= 1):
        raise errors[0]
    if best is not None and best.score == 0:
        raise InputError(
            f"{best.grid.source}: no row names the columns ({expected}); the first reads "
            f"{listing(best.top[best.header], 6)[:120]!r}. Put the column names above the numbers."
        )
    if best is None or best.header == max(best.top):
        source = (best.grid if best else grids[0]).source
        raise InputError(f"{source} holds no data. It needs a row of column names and rows of numbers.")
    rivals = {other.grid.source for other in candidates if other.score > max(1, best.score / 2) or other is best}
    if len(rivals) > 1:
        raise InputError(f"Several sheets hold such a table. Give one of these as the path: {listing(sorted(rivals))}.")

    grid = best.grid
    header = [column_name(cell) for cell in best.top[best.header]]
    above = {number: cells for number, cells in best.top.items() if number < best.header}
    rows = {number: cells for number, cells in best.top.items() if number > best.header}
    rows.update(islice(grid.rows, most_rows))
    _refuse_uncalculated(grid.source, header, rows, known)
    return Sheet(grid.source, hashlib.sha256(content).hexdigest(), header, above, rows, grid.plain, grid.ragged)


def _count_known_names(cells: list[str], names: dict[str, str]) -> int:
    """Return how many known names a row has. A number such as 1.2 counts only if every number in its row does."""
    known = names.keys() & cells
    if any(map(is_numeral, known)) and any(is_numeral(cell) for cell in cells if cell not in names):
        known = {cell for cell in known if not is_numeral(cell)}
    return len({names[cell] for cell in known})


def _joined_header(top: Rows, names: dict[str, str]) -> Rows:
    """Return a header of two rows as one, under the lower's number; or no row, if there is no such header.

    In it, Year is merged down over both rows, and Age is merged across over 1.2 and 1.3.
    """
    for (_, upper), (number, lower) in pairwise(top.items()):
        pairs = list(zip_longest(upper, lower, fillvalue=""))
        under_names = [below for above, below in pairs if above in names]
        spanned = [below for above, below in pairs if below and not above]
        merged_down = "" in under_names and all(below in names for below in under_names if below)
        merged_across = spanned and all(re.search("[0-9]", below) for below in spanned)
        if merged_down and merged_across and sum(map(bool, upper)) > 1 and not any(map(is_numeral, upper)):
            first = next(place for place, cell in enumerate(upper) if cell)
            if not pairs[first][1]:
                return {number: [below or above for above, below in pairs]}
        if _count_known_names(upper, names) > 1:
            break
    return {}


def _refuse_uncalculated(source: str, header: list[str], rows: Rows, known: Callable[[str], bool]) -> None:
    """Refuse uncalculated formulas, which could pass for names, remarks or marks.

    In a row of totals or an unused column they are harmless.
    """
    faults = [f"Among the column names, {fault}" for fault in map(uncalculated_fault, header) if fault]
    used = [place for place, name in enumerate(header) if known(name)]
    for number, cells in rows.items():
        if MARK not in "".join(cells) or SUMMARY.search(next(filter(None, cells))):
            continue
        for place in used:
            if place < len(cells) and (fault := uncalculated_fault(cells[place])):
                faults.append(f"Row {number}, column {header[place]}: {fault}")
    if len(faults) > 1:
        faults = [f"{faults[0]} So it is with {len(faults) - 1:,} more cells."]
    refuse(source, faults)


def split_path(data: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file's path, and the sheet if it is named as in book.xlsx#2024."""
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", os.fspath(data), re.IGNORECASE)
    return (Path(named[1]), named[2]) if named and not Path(data).exists() else (Path(data), None)


def _grids(data: TableSource, known: Callable[[str], bool]) -> tuple[bytes, list[Grid]]:
    """Return the bytes of a file or DataFrame, and each grid that they may be read as."""
    if isinstance(data, pd.DataFrame):
        named = data.index.name is not None and known(str(data.index.name)) and data.index.name not in data
        if data.select_dtypes("integer").eq(R_MISSING).any(axis=None):
            data = data.mask(data.isin([R_MISSING]))
        text = data.to_csv(index=named, lineterminator="\n", float_format=unambiguous_text)
        return text.encode(errors="replace"), text_grids("The DataFrame", text, first=0)[:1]
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(data).__name__}.")
    path, sheet = split_path(data)
    content = read_bytes(path, "data file")
    if content.startswith(b"PK\3\4"):
        return content, workbook_grids(str(path), content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook, or has a password. Save it as .xlsx without one, or as CSV.")
    return content, text_grids(str(path), decode(content, path))
