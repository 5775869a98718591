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
from runrecon.tables.delimited import text_grids
from runrecon.tables.files import decode, read_bytes
from runrecon.tables.formulas import MARK, uncalculated_fault
from runrecon.tables.grid import Grid, Rows
from runrecon.tables.numbers import bare, beyond_doubt, is_numeral
from runrecon.tables.workbook import workbook_grids

TableSource = str | os.PathLike[str] | pd.DataFrame
R_MISSING = -(2**31)  # An older reticulate passes R's missing integer as this.
SEARCHED = 60  # The column names are looked for in this many rows.
SUMMARY = re.compile(r"\b(totals?|sum|average|avg|mean|median|min|max|minimum|maximum)\b", re.IGNORECASE)
_LEADING = re.compile(r"^(\u00ef\.\.|\u00ef\u00bb\u00bf|X\.U\.FEFF\.|#\s*)")


@dataclass(frozen=True)
class Sheet:
    """`above` and `rows` are what stands above and below the header. See `Grid` for `plain` and `ragged`."""

    source: str
    sha256: str
    header: list[str]
    above: Rows
    rows: Rows
    plain: bool
    ragged: bool


@dataclass(frozen=True)
class _Candidate:
    grid: Grid
    top: Rows
    header: int
    score: int


def column_name(cell: str) -> str:
    """R turns a byte-order mark into the start of the first name, and ADMB users put # before theirs."""
    return " ".join(_LEADING.sub("", bare(cell)).split())


def read_sheet(data: TableSource, known: Callable[[str], bool], expected: str, most_rows: int | None = None) -> Sheet:
    """Read the table whose header has the most `known` names. That settles the delimiter, the sheet and the row.

    Args:
        expected: Some of those names, for the message if none is found.
        most_rows: Read no farther than this. The caller refuses a sheet that is so long.
    """
    content, grids = _grids(data, known)
    candidates, errors = [], []
    for grid in grids:
        try:
            top = dict(islice(grid.rows, SEARCHED))
        except InputError as error:
            errors.append(error)
            continue
        names = {cell: name for cell in set().union(*top.values()) if known(name := column_name(cell))}
        joined = _joined_header(top, names)
        top |= joined
        scores = {number: _score(cells, names) for number, cells in top.items()}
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

    grid, header = best.grid, [column_name(cell) for cell in best.top[best.header]]
    above = {number: cells for number, cells in best.top.items() if number < best.header}
    rows = {number: cells for number, cells in best.top.items() if number > best.header}
    rows.update(islice(grid.rows, most_rows))
    _refuse_uncalculated(grid.source, header, rows, known)
    return Sheet(grid.source, hashlib.sha256(content).hexdigest(), header, above, rows, grid.plain, grid.ragged)


def _score(cells: list[str], names: dict[str, str]) -> int:
    """Count a row's known names. A number such as 1.2 is one only if every number in its row is."""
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
        if _score(upper, names) > 1:
            break
    return {}


def _refuse_uncalculated(source: str, header: list[str], rows: Rows, known: Callable[[str], bool]) -> None:
    """Such a cell could pass for a name, a remark or a mark. In a row of totals or an unused column it is harmless."""
    used = [place for place, name in enumerate(header) if known(name)]
    faults = [f"Among the column names, {fault}" for name in header if (fault := uncalculated_fault(name))]
    faults += [
        f"Row {number}, column {header[place]}: {fault}"
        for number, cells in rows.items()
        if MARK in "".join(cells)
        for place in used
        if place < len(cells)
        and (fault := uncalculated_fault(cells[place]))
        and not SUMMARY.search(next(filter(None, cells)))
    ]
    refuse(source, faults[:1] if len(faults) < 2 else [f"{faults[0]} So it is with {len(faults) - 1:,} more cells."])


def split_path(data: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """book.xlsx#2024 names a sheet."""
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", os.fspath(data), re.IGNORECASE)
    return (Path(named[1]), named[2]) if named and not Path(data).exists() else (Path(data), None)


def _grids(data: TableSource, known: Callable[[str], bool]) -> tuple[bytes, list[Grid]]:
    if isinstance(data, pd.DataFrame):
        named = data.index.name is not None and known(str(data.index.name)) and data.index.name not in data
        if data.select_dtypes("integer").eq(R_MISSING).any(axis=None):
            data = data.mask(data.isin([R_MISSING]))
        text = data.to_csv(index=named, lineterminator="\n", float_format=beyond_doubt)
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
