"""Making, filling and rearranging arrays, as ADMB does."""

import math
import re
from typing import Any

import numpy as np

from runrecon.admb.conventions import span
from runrecon.admb.library.doubts import doubt
from runrecon.errors import InputError
from runrecon.model.recording.arrays import MOST_ELEMENTS, Indexed, zeros
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import Symbol

ARRAYS = (Indexed, Ragged)


def require_room(*lengths: int) -> None:
    """Refuse an array with these lengths if it is over the limit, before its memory is taken."""
    if math.prod(lengths) > MOST_ELEMENTS:
        shape = " by ".join(f"{length:,}" for length in lengths)
        raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements, and this needs {shape}. Check the bounds.")


def _made(bounds: tuple[Any, ...], whole: bool, partial: bool) -> Any:
    """A bound that is an array has a value for each row. With `partial`, the last rows are yet to be allocated."""
    if not bounds:
        return zeros(span(1, 0), integer=whole)
    if not partial and not any(isinstance(bound, ARRAYS) for bound in bounds):
        return zeros(*map(span, bounds[::2], bounds[1::2]), integer=whole)
    indices, rows, size = span(*bounds[:2]), [], 0
    for i in indices:
        rows.append(_made(tuple(x[i] if isinstance(x, ARRAYS) else x for x in bounds[2:]), whole, partial))
        if (size := size + rows[-1].size + 20) > MOST_ELEMENTS:
            raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements. Check the bounds of this one.")
    return Ragged(rows, indices.start) if partial else regular(Ragged(rows, indices.start))


def regular(array: Any) -> Any:
    """A copy that has columns, of a ragged array whose rows are alike. Anything else as it is."""
    if not isinstance(array, Ragged) or not len(array):
        return array
    rows = [regular(row) for row in array]
    if not all(isinstance(row, Indexed) and row.size and row.axes == rows[0].axes for row in rows):
        return array
    return Indexed(rows, span(array.first, array.last), *rows[0].axes, integer=array.integer)


def number() -> Any:
    return np.float64(0)


def vector(*bounds: Any) -> Any:
    """Zeros from the first index to the last. Without them, a vector that takes those of what is assigned to it."""
    return _made(bounds, False, False)


def ivector(*bounds: Any) -> Any:
    return _made(bounds, True, False)


def matrix(*bounds: Any) -> Any:
    """Zeros, from the first and last row and the first and last column. A column bound may be a vector by row."""
    return _made(bounds, False, len(bounds) < 4)


def imatrix(*bounds: Any) -> Any:
    return _made(bounds, True, len(bounds) < 4)


def array(*bounds: Any, partial: bool = False) -> Any:
    return _made(bounds, False, partial)


def iarray(*bounds: Any, partial: bool = False) -> Any:
    return _made(bounds, True, partial)


def zeros_like(values: Any) -> Any:
    result = values.copy()
    result[:] = 0
    return result


def double(x: Any) -> Any:
    """A number that gives infinity when divided by zero, as in C++; or a copy of an array, as real numbers."""
    if isinstance(x, Ragged):
        return Ragged([double(row) for row in x], x.first)
    return Indexed(x) if isinstance(x, Indexed) else x if isinstance(x, Symbol) else np.float64(x)


def integer(x: Any) -> Any:
    """A copy of an array, with the fractions cut off."""
    return Ragged([integer(row) for row in x], x.first) if isinstance(x, Ragged) else Indexed(x, integer=True)


def single(x: Any) -> Any:
    """Rounded to the 32 bits of a float."""
    return np.float64(np.float32(x))


def assigned(target: Any, values: Any) -> Any:
    """The target with the values copied in. As in ADMB, what is not yet allocated comes to share their memory."""
    if not len(target):
        return values
    if isinstance(target, Ragged) and len(target) == len(values):
        target.rows = [assigned(row, given) for row, given in zip(target, values, strict=True)]
    else:
        target[:] = values
    return target


def set_row(rows: Any, index: int, row: Any) -> None:
    if isinstance(rows, Ragged):
        rows[index]
        rows.rows = [row if i == index else old for i, old in enumerate(rows, rows.first)]
    elif isinstance(row, Indexed) and rows[index].axes == row.axes:
        rows[index] = row
    else:
        raise InputError("A row is allocated anew with other indices. Declare the array with only its rows' bounds.")


def allocated(values: Any) -> bool:
    return len(values) > 0


def first_row(values: Any) -> Any:
    return values[values.first] if len(values) else values


def shift_up(values: Any) -> Any:
    """ADMB's ++: the same elements, each at the next index."""
    return values.shift(values.first + 1)


def shift_down(values: Any) -> Any:
    return values.shift(values.first - 1)


def flat(values: Any) -> Any:
    """Every element, row after row, indexed from 0."""
    if not isinstance(values, ARRAYS):
        return Indexed([values])
    return (
        values.ravel()
        if isinstance(values, Ragged)
        else Indexed(np.ravel(values), range(values.size), integer=values.integer)
    )


def refill(target: Any, values: Any) -> None:
    """The reverse of `flat`."""
    if isinstance(target, Indexed):
        target[:] = Indexed(np.reshape(values, target.shape), *target.axes)
        return
    at = getattr(values, "first", 0)
    for part in target:
        refill(part, values[at : (at := at + part.size)])


def size_count(values: Any) -> int:
    return values.size if isinstance(values, ARRAYS) else 1


def column(values: Any, index: int) -> Any:
    """A copy."""
    if isinstance(values, Ragged):
        return Indexed([part[index] for part in values], span(values.first, values.last), integer=values.integer)
    return values[:, index].copy()


def row(values: Any, index: int) -> Any:
    """A copy, unlike `values[index]`."""
    return values[index].copy()


def row_of_variables(values: Any, index: int) -> Any:
    """A copy. Of a ragged dvar_matrix, ADMB takes only the columns that the first row has."""
    return values[index][first_row(values).axes[0]].copy()


def parts(values: Any, ndim: int) -> list[Any]:
    """Views of the array's parts, in order: its rows if `ndim` is 1, and slices of one element if it is 0."""
    if values.ndim > 1:
        return [part for inner in values for part in parts(inner, ndim)]
    return [values] if ndim else [values[span(i, i)] for i in values.axes[0]]


def add_in_order(target: Any, values: Any, *, sign: int = 1, variable: bool = False) -> None:
    """ADMB's += of vectors, or with a sign of -1 its -=. Where the two overlap, it reads what it has just changed.

    With `variable`, the vectors carry derivatives.
    """
    pairs = [(target, values)]
    if target.axes == values.axes and np.shares_memory(target._cells, values._cells):
        pairs = list(zip(parts(target, 0), parts(values, 0), strict=True))
        if variable and target._cells.ctypes.data > values._cells.ctypes.data:
            doubt(
                "a slice is added to one that it overlaps. ADMB's gradient is wrong there, and the one here is right, "
                "so the estimates may differ. Write it as a loop to have both agree."
            )
    for place, part in pairs:
        place[:] = place + part if sign > 0 else place - part


def trans(values: Any) -> Any:
    """A copy."""
    if isinstance(values := regular(values), Ragged):
        raise InputError("A ragged matrix has no transpose.")
    return values.T.copy()


def diagonal(values: Any) -> Any:
    return np.diagonal(regular(values))


def identity_matrix(first: int, last: int) -> Any:
    result = matrix(first, last, first, last)
    for i in span(first, last):
        result[i, i] = 1.0
    return result


def concatenate(first: Any, second: Any) -> Any:
    """ADMB's &."""
    require_room(len(first) + len(second))
    return Indexed(np.concatenate([first, second]), span(1, len(first) + len(second)))


def sort(values: Any, by: int | None = None) -> Any:
    """A vector, or the rows of a matrix of data by one column."""
    if values.ndim == 1:
        return Indexed(np.sort(values), *values.axes, integer=values.integer)
    keys = np.asarray(column(values, int(by or 0)))
    order = np.argsort(keys, kind="stable")
    rows = np.asarray(values)[order]
    if ((np.diff(keys[order]) == 0) & np.diff(rows, axis=0).any(axis=1)).any():
        doubt(
            "sort is given rows that tie. Here they keep their order, and in ADMB they may not. If their order "
            "matters, sort by a column without ties."
        )
    return Indexed(rows, *values.axes, integer=values.integer)


def fill_seqadd(values: Any, base: Any, step: Any) -> None:
    count = len(values)
    sums = np.arange(count) * step if isinstance(step, Symbol) else np.cumsum([0, *[step] * count])[:count]
    refill(values, base + sums)


def listed(text: str) -> Any:
    """The numbers in text such as "{1, 2, 3}"."""
    try:
        numbers = [float(word) for word in re.findall(r"[^\s{},]+", text)]
    except ValueError:
        numbers = [math.nan]
    if not text.lstrip().startswith("{") or not all(map(math.isfinite, numbers)):
        raise InputError(f"{text[:40]!r} is not a list of numbers in braces. Read a file with ifstream.")
    return Indexed(numbers, span(1, len(numbers)))


def fill(values: Any, text: str) -> None:
    refill(values, listed(text))


def filled(values: Any, *first: Any) -> Any:
    """With these as its first elements, as in an array of C."""
    values[0 : len(first)] = list(first)
    return values
