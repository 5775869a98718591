"""Reading what ADMB writes. Each value comes with its `rounding`: half a unit in the last place printed."""

import math
import os
import re
from collections.abc import Collection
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
    """Return the place and the text of each line that is not blank."""
    lines, _ = read_lines(Path(path), what)
    return [(f"{path}, line {number}", " ".join(line.split())) for number, line in enumerate(lines, 1) if line.strip()]


def _value(text: str, place: str) -> float:
    return math.nan if NOT_FINITE.fullmatch(text) else as_number(text, place)


def _frame(rows: list[tuple[str, float, float]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["name", "value", "rounding"]).astype({"value": float, "rounding": float})


def read_par(path: File) -> pd.DataFrame:
    """Read ADMB's estimates from a .par file.

    Returns:
        A row for each value, with `name`, `value` and `rounding`, which is half a unit in the last place printed.
        The elements `x[1]` and `x[2]` are both named `x`. The table's `attrs` holds the first line's `parameters`,
        `objective`, `objective_rounding` and `max_gradient`.
    """
    lines = _lines(path, ".par file")
    header = _HEADER.fullmatch(lines[0][1]) if lines else None
    if not header:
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


def _std_rows(
    path: File, what: str, lines: list[tuple[str, str]], triangle: bool
) -> tuple[pd.DataFrame, list[list[float]]]:
    """Return the table of `read_std`, and each row's correlations, which only a .cor file has (`triangle`)."""
    if not lines or not _COLUMNS.match(lines[0][1]):
        raise InputError(f"{path} lacks the line 'index name value std.dev'. Give the {what} that ADMB wrote.")
    rows, rest = [], []
    for index, (place, line) in enumerate(lines[1:], 1):
        cells = line.split()
        expected = 4 + index if triangle else 4
        if cells[0] != str(index) or len(cells) != expected:
            raise InputError(
                f"{place}: expected row {index} with {expected} fields, but found {cells[0][:20]!r} with "
                f"{len(cells)}. The file is damaged; run ADMB again."
            )
        value, sd, *others = (_value(text, f"{place}, field {cells[1]}") for text in cells[2:])
        rows.append((base_name(cells[1]), value, rounding(cells[2]), sd, rounding(cells[3])))
        rest.append(others)
    return pd.DataFrame(rows, columns=["name", "value", "rounding", "sd", "sd_rounding"]), rest


def read_std(path: File) -> pd.DataFrame:
    """Read ADMB's standard errors from a .std file.

    Returns:
        A row for each estimated parameter and reported value, with `name`, `value`, `rounding`, `sd` and
        `sd_rounding`. Each rounding is half a unit in the last place printed.
    """
    return _std_rows(path, ".std file", _lines(path, ".std file"), triangle=False)[0]


def read_cor(path: File) -> pd.DataFrame:
    """Read ADMB's correlations from a .cor file.

    Returns:
        The whole symmetric matrix, with the names of `read_std` on both axes.
    """
    lines = [(place, line) for place, line in _lines(path, ".cor file") if not line.startswith("The logarithm of")]
    table, triangle = _std_rows(path, ".cor file", lines, triangle=True)
    matrix = np.zeros((len(table), len(table)))
    for i, row in enumerate(triangle):
        matrix[i, : i + 1] = matrix[: i + 1, i] = row
    return pd.DataFrame(matrix, index=table["name"], columns=table["name"])


def read_rep(path: File) -> pd.DataFrame:
    """Read the labelled numbers in a .rep file.

    A number belongs to the label before it, on its own line or an earlier one. A label that comes again is numbered,
    as in `N (2)`. A line that mixes numbers and words in any other way is skipped, and so are the numbers under it.

    Returns:
        A row for each number, with the columns of `read_par`. `attrs["warnings"]` names the lines that were skipped.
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
        words = len(cells)  # The cells before the numbers that end the line
        while words and numeric[words - 1]:
            words -= 1
        if words and (numeric[0] or re.match(r"[-+.]?[0-9][0-9,.]*$", cells[0])):
            # The numbers below may go on from this line or have it for their label, so they are not read either.
            skipped.append(f"{place.rpartition(', ')[2]} ({line[:40]!r})")
            label = None
            continue
        if words:
            label, current = " ".join(cells[:words]).lstrip("#$ ").rstrip(":= "), None
        if cells[words:] and label is not None:
            if current is None:
                current = blocks.setdefault(_unique_label(label, blocks), [])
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
    table.attrs = {"warnings": [f"{remark}: {listing(skipped, 5)}."] if skipped else []}
    return table


def _unique_label(label: str, taken: Collection[str]) -> str:
    """Return the label, with a number after it if it has come before."""
    if label not in taken:
        return label
    repeats = sum(name == label or name.startswith(f"{label} (") for name in taken)
    return f"{label} ({repeats + 1})"
