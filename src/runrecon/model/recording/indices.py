"""Reading axes and subscripts, for arrays whose indices start anywhere."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.exceptions import should_raise
from runrecon.model.recording.symbols import NUMBERS, Symbol
from runrecon.model.recording.tape import Cells, Refusal
from runrecon.model.recording.user_values import UserValue

_ALL = slice(None)
_LIST_AND_SYMBOL = "A list of indices cannot go with an index that depends on the parameters. Use a loop."


def as_range(axis: object) -> range:
    """Return an axis as a range, or refuse it if it is not consecutive whole numbers."""
    if isinstance(axis, range) and axis.step == 1:
        return axis
    run = None if isinstance(axis, NUMBERS) else consecutive(axis)
    if run is not None:
        return run
    raise InputError(f"An axis must be consecutive whole numbers, such as range(1, n + 1) or the years, not {axis!r}.")


def consecutive(labels: object) -> range | None:
    """Return the labels as a range, or None if they are not consecutive whole numbers."""
    values = np.asarray(labels)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    run = range(int(values[0]), int(values[0]) + len(values)) if len(values) else range(0)
    return run if np.array_equal(values, run) else None


def describe_indices(starts: tuple[int, ...], shape: tuple[int, ...]) -> str:
    """Return an array's indices in words, such as "1976 to 2020 by 1 to 10"."""
    return " by ".join(f"{first} to {first + length - 1}" for first, length in zip(starts, shape, strict=True))


def as_integer(index: UserValue) -> int:
    """Return an index as an int, or refuse it if it is not a plain whole number."""
    if type(index) is int:
        return index
    if isinstance(index, Symbol):
        index.__index__()  # This refuses.
    if getattr(index, "ndim", None) == 0:
        index = index.item()
    if not isinstance(index, NUMBERS) or index % 1 != 0:
        raise InputError(f"The index {index!r} is not a whole number.")
    return int(index)


def offset(index: object, first: int, length: int, axis: int = 0, ndim: int = 1) -> int:
    """Return the index counted from 0. One that is out of range is an error, as a `raise` on that line would be.

    Under a test on a parameter that error is put off until the line is reached, and the offset is returned as it is.
    """
    result = as_integer(index) - first
    if not 0 <= result < length:
        which = f"axis {axis + 1}, which runs" if ndim > 1 else "this array, which runs"
        extent = f"from {first} to {first + length - 1}" if length else "over no indices"
        message = f"The index {result + first} is outside {which} {extent}."
        if should_raise(InputError, message):
            raise InputError(message)
    return result


class Selection(NamedTuple):
    """A subscript that has been read: a view of the cells, and what remains to be taken from that view.

    Attributes:
        starts: The first index of each of the view's axes.
        listed: A NumPy key that holds a list of offsets, or else empty.
        symbols: The indices that depend on the parameters, by axis of the view.
        outside: An index is out of range, and the view is a blank of the shape asked for.
    """

    view: Cells
    starts: tuple[int, ...]
    listed: tuple[Int[AnyArray, "..."], ...]
    symbols: dict[int, Symbol]
    outside: bool = False


def select(cells: Cells, firsts: tuple[int, ...], key: UserValue) -> Selection:
    """Return what a subscript selects from cells whose axes start at the indices `firsts`."""
    # The usual subscripts come first, for speed.
    if key is ... or (type(key) is slice and key == _ALL):
        return Selection(cells, firsts, (), {})
    if type(key) is int and 0 <= key - firsts[0] < len(cells):
        return Selection(cells[key - firsts[0], ...], firsts[1:], (), {})
    if type(key) is range and key.step == 1 and firsts[0] <= key.start < key.stop <= firsts[0] + len(cells):
        return Selection(cells[key.start - firsts[0] : key.stop - firsts[0]], (key.start, *firsts[1:]), (), {})
    parts = list(key) if isinstance(key, tuple) else [key]
    spare = cells.ndim - sum(part is not None and part is not ... for part in parts)
    if spare < 0:
        raise InputError(f"This array takes {cells.ndim} indices, not {cells.ndim - spare}.")
    at = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    parts[at : at + 1] = [slice(None)] * spare
    basic: list[Any] = []
    shape: list[int] = []
    starts: list[int] = []
    listed: tuple[Int[AnyArray, " ..."], ...] = ()
    symbols = {}
    axis = -1
    outside = False
    for part in parts:
        if part is None:
            basic.append(None)
            shape.append(1)
            starts.append(0)
            continue
        axis += 1
        first, length = firsts[axis], cells.shape[axis]
        if isinstance(part, slice):
            part = _as_range(part, first, length)
        if isinstance(part, range) and part.step == 1:
            low, high = (offset(i, first, length, axis, cells.ndim) for i in (part[0], part[-1])) if part else (0, -1)
            outside |= low < 0 or high >= length
            basic.append(slice(low, high + 1))
            shape.append(len(part))
            starts.append(part.start)
        elif isinstance(part, Symbol):
            symbols[len(starts)] = part
            basic.append(slice(None))
            shape.append(length)
            starts.append(first)
        elif isinstance(part, NUMBERS) or not np.ndim(part):
            basic.append(offset(part, first, length, axis, cells.ndim))
            outside |= not 0 <= basic[-1] < length
        elif listed:
            raise InputError("An array takes one list of indices at a time. Write a[rows][:, columns], or a loop.")
        else:
            listed = (*[slice(None)] * len(starts), _offsets(part, first, length, axis, cells.ndim))
            basic.append(slice(None))
            shape.append(length)
            starts.append(getattr(part, "first", 0) if np.asarray(part).dtype != bool else first)
    if listed and symbols:
        raise Refusal(_LIST_AND_SYMBOL)
    view = np.ones(shape, complex) if outside else cells[(*basic, ...)]
    return Selection(view, tuple(starts), listed, symbols, outside)


def select_by_position(cells: Cells, key: UserValue) -> Selection:
    """Return what a subscript selects as NumPy reads it: axes start at 0, and a negative index counts from the end."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if any(not isinstance(part, slice | Symbol) and np.ndim(part) for part in parts):
        if Symbol in map(type, parts):
            raise Refusal(_LIST_AND_SYMBOL)
        listed = tuple(_plain_indices(part) if hasattr(part, "_cells") else part for part in parts)
        return Selection(cells, (0,) * cells[listed].ndim, listed, {})
    at = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    parts[at : at + 1] = [_ALL] * (cells.ndim - sum(part is not None and part is not ... for part in parts))
    basic: list[Any] = []
    chosen = {}
    for part in parts:
        if type(part) is Symbol:
            chosen[sum(type(earlier) is not int for earlier in basic)] = part
            basic.append(_ALL)
        elif isinstance(part, NUMBERS):
            basic.append(as_integer(part))
        else:
            basic.append(part)
    view = cells[(*basic, ...)]
    # A symbol cannot be tested here, so a negative one is wrapped round by arithmetic.
    symbols = {axis: index + view.shape[axis] * (index < 0) for axis, index in chosen.items()}
    return Selection(view, (0,) * view.ndim, (), symbols)


def _as_range(part: slice, first: int, length: int) -> range:
    """Return the indices that a slice covers on an axis that starts at `first`."""
    step = 1 if part.step is None else as_integer(part.step)
    start, stop = (first, first + length) if step > 0 else (first + length - 1, first - 1)
    if part.stop is not None:
        stop = as_integer(part.stop)
        if stop < 0 <= first and step > 0:
            raise InputError(f"A slice cannot count back from the end, as {stop} would. Give the index itself.")
    if part.start is not None:
        start = as_integer(part.start)
    return range(start, stop, step)


def _plain_indices(part: object) -> np.ndarray:
    if symbolic(getattr(part, "_cells", np.zeros(0, complex))):
        raise Refusal("Which elements this takes depends on the parameters. Use np.where, or a loop with `if`.")
    return np.asarray(part)


def _offsets(part: object, first: int, length: int, axis: int, ndim: int) -> np.ndarray:
    """Return the offsets from 0 that a list of indices, or a mask, selects on one axis."""
    indices = _plain_indices(part)
    if indices.ndim != 1 or (indices.dtype == bool and len(indices) != length):
        raise InputError(f"Indices of shape {indices.shape} cannot select from an axis of length {length}.")
    if indices.dtype == bool:
        return np.flatnonzero(indices)
    for index in indices[(indices % 1 != 0) | (indices < first) | (indices >= first + length)]:
        offset(index, first, length, axis, ndim)
    return np.clip(indices.astype(int) - first, 0, length - 1)
