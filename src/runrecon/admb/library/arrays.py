"""Making, filling and rearranging arrays, as ADMB does."""

import math
import re
from typing import Any

import numpy as np

from runrecon.admb.conventions import span
from runrecon.admb.library.source_lines import warn_at_line
from runrecon.errors import InputError
from runrecon.model.recording.arrays import MOST_ELEMENTS, Indexed, zeros
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import Symbol

# A Symbol is a number that depends on the parameters, in a recording. `Any` stands where the type of a result follows
# from the arguments', and where NumPy's annotations do not know that its functions take and return these types.
Scalar = float | Symbol
Array = Indexed | Ragged
Value = Scalar | Array
ARRAYS = (Indexed, Ragged)
ROW_OVERHEAD = 20  # The memory that a row of a ragged array takes by itself, in elements


def require_room(*lengths: int) -> None:
    """Refuse an array with these lengths if it is over the limit, before its memory is taken."""
    if math.prod(lengths) > MOST_ELEMENTS:
        shape = " by ".join(f"{length:,}" for length in lengths)
        raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements, and this needs {shape}. Check the bounds.")


def _allocate(bounds: tuple[Any, ...], whole: bool, partial: bool) -> Any:
    """Return an array of zeros, from the first and last index of each axis.

    A bound that is an array has a value for each row. With `partial`, the last axes are yet to be allocated.
    """
    if not bounds:
        return zeros(span(1, 0), integer=whole)
    if not partial and not any(isinstance(bound, ARRAYS) for bound in bounds):
        return zeros(*map(span, bounds[::2], bounds[1::2]), integer=whole)
    indices, rows, size = span(*bounds[:2]), [], 0
    for i in indices:
        rows.append(_allocate(tuple(x[i] if isinstance(x, ARRAYS) else x for x in bounds[2:]), whole, partial))
        size += rows[-1].size + ROW_OVERHEAD
        if size > MOST_ELEMENTS:
            raise InputError(f"An array holds up to {MOST_ELEMENTS:,} elements. Check the bounds of this one.")
    return Ragged(rows, indices.start) if partial else regular(Ragged(rows, indices.start))


def regular(array: Value) -> Any:
    """Return a ragged array whose rows are alike as a rectangular copy, and anything else as it is."""
    if not isinstance(array, Ragged) or not len(array):
        return array
    rows = [regular(row) for row in array]
    if not all(isinstance(row, Indexed) and row.size and row.axes == rows[0].axes for row in rows):
        return array
    return Indexed(rows, span(array.first, array.last), *rows[0].axes, integer=array.integer)


def number() -> np.float64:
    return np.float64(0)


def vector(*bounds: int) -> Indexed:
    """Return zeros from the first index to the last. Without them, it takes the indices of what is assigned to it."""
    return _allocate(bounds, whole=False, partial=False)


def ivector(*bounds: int) -> Indexed:
    return _allocate(bounds, whole=True, partial=False)


def matrix(*bounds: int | Array) -> Array:
    """Return zeros, from the first and last row and column. A column bound may be a vector, by row."""
    return _allocate(bounds, whole=False, partial=len(bounds) < 4)


def imatrix(*bounds: int | Array) -> Array:
    return _allocate(bounds, whole=True, partial=len(bounds) < 4)


def array(*bounds: int | Array, partial: bool = False) -> Array:
    """Return zeros, from the first and last index of each axis. With `partial`, more axes are allocated later."""
    return _allocate(bounds, whole=False, partial=partial)


def iarray(*bounds: int | Array, partial: bool = False) -> Array:
    return _allocate(bounds, whole=True, partial=partial)


def zeros_like(values: Array) -> Array:
    result = values.copy()
    result[:] = 0
    return result


def double(x: Value) -> Any:
    """Return a number that gives infinity when divided by zero, as in C++; or a copy of an array, as real numbers."""
    if isinstance(x, Ragged):
        return Ragged([double(row) for row in x], x.first)
    return Indexed(x) if isinstance(x, Indexed) else x if isinstance(x, Symbol) else np.float64(x)


def integer(x: Array) -> Array:
    """Return a copy of an array, with the fractions cut off."""
    return Ragged([integer(row) for row in x], x.first) if isinstance(x, Ragged) else Indexed(x, integer=True)


def single(x: float) -> np.float64:
    """Return the number rounded to the 32 bits of a float."""
    return np.float64(np.float32(x))


def assigned(target: Array, values: Array) -> Array:
    """Return the target with the values copied in. As in ADMB, an unallocated one comes to share their memory."""
    if not len(target):
        return values
    if isinstance(target, Ragged) and len(target) == len(values):
        target.rows = [assigned(row, given) for row, given in zip(target, values, strict=True)]
    else:
        target[:] = values
    return target


def set_row(rows: Array, index: int, row: Array) -> None:
    """Allocate one row of an array anew."""
    if isinstance(rows, Ragged):
        rows[index]  # It refuses an index that is out of range.
        rows.rows = [row if i == index else old for i, old in enumerate(rows, rows.first)]
    elif isinstance(row, Indexed) and rows[index].axes == row.axes:
        rows[index] = row
    else:
        raise InputError("A row is allocated anew with other indices. Declare the array with only its rows' bounds.")


def allocated(values: Array) -> bool:
    return len(values) > 0


def first_row(values: Array) -> Any:
    """Return the first row, or the array itself if it has none."""
    return values[values.first] if len(values) else values


def shift_up(values: Array) -> Array:
    """Return the same elements, each at the next index, as ADMB's ++ does."""
    return values.shift(values.first + 1)


def shift_down(values: Array) -> Array:
    """Return the same elements, each at the index before, as ADMB's -- does."""
    return values.shift(values.first - 1)


def flat(values: Value) -> Indexed:
    """Return every element, row after row, indexed from 0."""
    if not isinstance(values, ARRAYS):
        return Indexed([values])
    return (
        values.ravel()
        if isinstance(values, Ragged)
        else Indexed(np.ravel(values), range(values.size), integer=values.integer)
    )


def refill(target: Array, values: Any) -> None:
    """Set every element of the target, row after row. It is the inverse of `flat`."""
    if isinstance(target, Indexed):
        target[:] = Indexed(np.reshape(values, target.shape), *target.axes)
        return
    start = getattr(values, "first", 0)
    for part in target:
        stop = start + part.size
        refill(part, values[start:stop])
        start = stop


def size_count(values: Value) -> int:
    return values.size if isinstance(values, ARRAYS) else 1


def column(values: Array, index: int) -> Indexed:
    """Return a copy of a column."""
    if isinstance(values, Ragged):
        return Indexed([part[index] for part in values], span(values.first, values.last), integer=values.integer)
    return values[:, index].copy()


def row(values: Array, index: int) -> Array:
    """Return a copy of a row, whereas `values[index]` is a view."""
    return values[index].copy()


def row_of_variables(values: Array, index: int) -> Array:
    """Return a copy of a row. Of a ragged dvar_matrix, ADMB takes only the columns that the first row has."""
    return values[index][first_row(values).axes[0]].copy()


def parts(values: Any, ndim: int) -> list[Indexed]:
    """Return views of the array's parts, in order: its rows if `ndim` is 1, and slices of one element if it is 0."""
    if values.ndim > 1:
        return [part for inner in values for part in parts(inner, ndim)]
    return [values] if ndim else [values[span(i, i)] for i in values.axes[0]]


def add_in_order(target: Indexed, values: Indexed, *, sign: int = 1, variable: bool = False) -> None:
    """Add to a vector as ADMB's += does, which reads what it has just changed where the two overlap.

    Args:
        sign: -1 for ADMB's -=.
        variable: The vectors carry derivatives.
    """
    pairs = [(target, values)]
    if target.axes == values.axes and np.shares_memory(target._cells, values._cells):
        pairs = list(zip(parts(target, 0), parts(values, 0), strict=True))
        if variable and target._cells.ctypes.data > values._cells.ctypes.data:
            warn_at_line(
                "a slice is added to one that it overlaps. ADMB's gradient is wrong there, and the one here is right, "
                "so the estimates may differ. Write it as a loop to have both agree."
            )
    for place, part in pairs:
        place[:] = place + part if sign > 0 else place - part


def trans(values: Array) -> Indexed:
    """Return a transposed copy."""
    values = regular(values)
    if isinstance(values, Ragged):
        raise InputError("A ragged matrix has no transpose.")
    return values.T.copy()


def diagonal(values: Array) -> Any:
    return np.diagonal(regular(values))


def identity_matrix(first: int, last: int) -> Array:
    result = matrix(first, last, first, last)
    for i in span(first, last):
        result[i, i] = 1.0
    return result


def concatenate(first: Indexed, second: Indexed) -> Indexed:
    """Return one vector after the other, indexed from 1, as ADMB's & does."""
    require_room(len(first) + len(second))
    return Indexed(np.concatenate([first, second]), span(1, len(first) + len(second)))


def sort(values: Indexed, by: int | None = None) -> Indexed:
    """Return a vector in order, or the rows of a matrix of data in the order of one column."""
    if values.ndim == 1:
        return Indexed(np.sort(values), *values.axes, integer=values.integer)
    keys = np.asarray(column(values, int(by or 0)))
    order = np.argsort(keys, kind="stable")
    rows = np.asarray(values)[order]
    if ((np.diff(keys[order]) == 0) & np.diff(rows, axis=0).any(axis=1)).any():
        warn_at_line(
            "sort is given rows that tie. Here they keep their order, and in ADMB they may not. If their order "
            "matters, sort by a column without ties."
        )
    return Indexed(rows, *values.axes, integer=values.integer)


def fill_seqadd(values: Array, base: Scalar, step: Scalar) -> None:
    """Fill a vector with base, base + step, and so on."""
    count = len(values)
    sums = np.arange(count) * step if isinstance(step, Symbol) else np.cumsum([0, *[step] * count])[:count]
    refill(values, base + sums)


def listed(text: str) -> Indexed:
    """Return the numbers in text such as "{1, 2, 3}"."""
    try:
        numbers = [float(word) for word in re.findall(r"[^\s{},]+", text)]
    except ValueError:
        numbers = [math.nan]
    if not text.lstrip().startswith("{") or not all(map(math.isfinite, numbers)):
        raise InputError(f"{text[:40]!r} is not a list of numbers in braces. Read a file with ifstream.")
    return Indexed(numbers, span(1, len(numbers)))


def fill(values: Array, text: str) -> None:
    """Fill an array from text such as "{1, 2, 3}"."""
    refill(values, listed(text))


def filled(values: Array, *first: Value) -> Array:
    """Return the array with these as its first elements, as the initializer of an array of C leaves it."""
    values[0 : len(first)] = list(first)
    return values
