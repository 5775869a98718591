"""Reading what ADMB writes. Each value comes with its `rounding`: half a unit in the last place printed."""

import math
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from runrecon.admb.inputs import base_name
from runrecon.admb.tokens import NOT_FINITE, NUMBER, as_number, read_lines, rounding, significant_digits
from runrecon.errors import InputError, listing

File = str | os.PathLike[str]
_HEADER = re.compile(
    r"#\s*Number of parameters\s*=\s*([0-9]{1,9})\s+Objective function value\s*=\s*(\S+)\s+"
    r"Maximum gradient component\s*=\s*(\S+)"
)
_COLUMNS = re.compile(r"index\s+name\s+value\s+std[. ]dev")


def _lines(path: File, what: str) -> list[tuple[str, str]]:
    """The lines that hold anything, each with its place."""
    lines, _ = read_lines(Path(path), what)
    return [(f"{path}, line {number}", " ".join(line.split())) for number, line in enumerate(lines, 1) if line.strip()]


def _value(text: str, place: str) -> float:
    return math.nan if NOT_FINITE.fullmatch(text) else as_number(text, place)


def _frame(rows: list[tuple[str, float, float]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["name", "value", "rounding"]).astype({"value": float, "rounding": float})


def read_par(path: File) -> pd.DataFrame:
    """A row for each value: `name`, `value`, `rounding`. The elements of `x[1]`, `x[2]` are all named `x`.

    `attrs` holds the first line's `parameters`, `objective`, `objective_rounding` and `max_gradient`.
    """
    lines = _lines(path, ".par file")
    if not lines or not (header := _HEADER.fullmatch(lines[0][1])):
        raise InputError(f"{path} does not begin '# Number of parameters = ...'. Give the .par file that ADMB wrote.")
    rows, name = [], ""
    for place, line in lines[1:]:
        if label := re.fullmatch(r"#\s*(\S+):", line):
            name = base_name(label[1])
        elif not line.startswith("#"):
            if not name:
                raise InputError(f"{place}: values stand before any '# name:' line. Give the file that ADMB wrote.")
            rows += [(name, as_number(text, f"{place}, field {name}"), rounding(text)) for text in line.split()]
    if len(rows) < int(header[1]):
        raise InputError(
            f"{path} states {header[1]} parameters, but holds {len(rows)}. It is cut short; run ADMB again."
        )
    table = _frame(rows)
    objective, gradient = (_value(text, lines[0][0]) for text in header.groups()[1:])
    table.attrs = {
        "parameters": int(header[1]),
        "objective": objective,
        "objective_rounding": rounding(header[2]),
        "max_gradient": gradient,
    }
    return table


def _rows(
    path: File, what: str, lines: list[tuple[str, str]], triangle: bool
) -> tuple[pd.DataFrame, list[list[float]]]:
    if not lines or not _COLUMNS.match(lines[0][1]):
        raise InputError(f"{path} lacks the line 'index name value std.dev'. Give the {what} that ADMB wrote.")
    rows, rest = [], []
    for index, (place, line) in enumerate(lines[1:], 1):
        cells = line.split()
        if cells[0] != str(index) or len(cells) != 4 + index * triangle:
            raise InputError(
                f"{place}: expected row {index} with {4 + index * triangle} fields, but found {cells[0][:20]!r} with "
                f"{len(cells)}. The file is damaged; run ADMB again."
            )
        value, sd, *others = (_value(text, f"{place}, field {cells[1]}") for text in cells[2:])
        rows.append((base_name(cells[1]), value, rounding(cells[2]), sd, rounding(cells[3])))
        rest.append(others)
    return pd.DataFrame(rows, columns=["name", "value", "rounding", "sd", "sd_rounding"]), rest


def read_std(path: File) -> pd.DataFrame:
    """A row for each estimated parameter and reported value: `name`, `value`, `rounding`, `sd`, `sd_rounding`."""
    return _rows(path, ".std file", _lines(path, ".std file"), False)[0]


def read_cor(path: File) -> pd.DataFrame:
    """The whole correlation matrix, with the names of `read_std` on both sides."""
    lines = [(place, line) for place, line in _lines(path, ".cor file") if not line.startswith("The logarithm of")]
    table, triangle = _rows(path, ".cor file", lines, True)
    matrix = np.zeros((len(table), len(table)))
    for i, row in enumerate(triangle):
        matrix[i, : i + 1] = matrix[: i + 1, i] = row
    return pd.DataFrame(matrix, index=table["name"], columns=table["name"])


def read_rep(path: File) -> pd.DataFrame:
    """A row for each number under the label that precedes it, on its own line or the same: as `read_par`.

    A label that comes again is numbered, as in `N (2)`. A line that mixes numbers and words in any other way is
    skipped, and so are the numbers under it. `attrs["warnings"]` says which.
    """
    table = rep_numbers(path)
    if not any(table["name"]):
        raise InputError(f"{path} has no labelled numbers. In the REPORT_SECTION, write a name before each object.")
    return table


def rep_numbers(path: File) -> pd.DataFrame:
    """Return the table of `read_rep`, also for a file that has no labels or no numbers."""
    blocks: dict[str, list[tuple[str, str]]] = {}
    label: str | None = ""
    current, skipped = None, []
    for place, line in _lines(path, ".rep file"):
        cells = line.split()
        numeric = [bool(NUMBER.fullmatch(cell) or NOT_FINITE.fullmatch(cell)) for cell in cells]
        words = len(cells) if not numeric[-1] else len(cells) - [*reversed(numeric), False].index(False)
        if words and (numeric[0] or re.match(r"[-+.]?[0-9][0-9,.]*$", cells[0])):
            # The numbers below may go on from this line or have it for their label, so they are not read either.
            skipped.append(f"{place.rpartition(', ')[2]} ({line[:40]!r})")
            label = None
            continue
        if words:
            label, current = " ".join(cells[:words]).lstrip("#$ ").rstrip(":= "), None
        if cells[words:] and label is not None:
            if current is None:
                repeats = (
                    sum(name == label or name.startswith(f"{label} (") for name in blocks) if label in blocks else 0
                )
                current = blocks.setdefault(f"{label} ({repeats + 1})" if repeats else label, [])
            current += [(place, cell) for cell in cells[words:]]
    # C++ prints six digits unless told otherwise, and drops trailing zeros.
    shown = {name: max(significant_digits(text) for _, text in cells) for name, cells in blocks.items()}
    least = min(max(shown.values(), default=0), 6)
    table = _frame(
        [
            (name, _value(text, place), rounding(text, max(shown[name], least)))
            for name, cells in blocks.items()
            for place, text in cells
        ]
    )
    remark = f"In {path}, a line that is not a label followed by numbers is skipped, with any numbers under it"
    table.attrs = {"warnings": [f"{remark}: {listing(skipped, 5)}."] * bool(skipped)}
    return table
