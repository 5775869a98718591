"""Arrays whose rows differ in their indices."""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from runrecon.errors import InputError
from runrecon.model.recording.arrays import Indexed, wrap
from runrecon.model.recording.indices import as_integer, offset
from runrecon.model.recording.user_values import UserValue


class Ragged(NDArrayOperatorsMixin):
    """Rows that each have their own indices. `r[i]` is a row, and `r[i, j]` an element of it.

    Args:
        rows: `Indexed` or `Ragged` arrays. They are shared, not copied.
        first: The index of the first row.
    """

    __slots__ = ("first", "rows")
    _keeps_journal = True

    def __init__(self, rows: Iterable[UserValue], first: int = 1) -> None:
        self.rows = list(rows)
        self.first = as_integer(first)
        if not all(isinstance(row, Indexed | Ragged) for row in self.rows):
            raise InputError("Each row of a Ragged array must be an Indexed array, or another Ragged one.")

    @property
    def last(self) -> int:
        """The index of the last row."""
        return self.first + len(self.rows) - 1

    @property
    def ndim(self) -> int:
        return 1 + (self.rows[0].ndim if self.rows else 1)

    @property
    def size(self) -> int:
        return sum(row.size for row in self.rows)

    @property
    def integer(self) -> bool:
        return all(row.integer for row in self.rows)

    def shift(self, first: int) -> "Ragged":
        """Return the same rows, numbered from `first`."""
        return Ragged(self.rows, first)

    def copy(self) -> "Ragged":
        """Return a copy that shares no memory with this array."""
        return Ragged([row.copy() for row in self.rows], self.first)

    def ravel(self) -> Indexed:
        """Return a copy of every element, row after row, indexed from 0."""
        parts = [(row.ravel() if isinstance(row, Ragged) else row)._cells.ravel() for row in self.rows]
        return wrap(np.concatenate([np.zeros(0, complex), *parts]), kind=int if self.integer else float)

    def sum(self) -> UserValue:
        """Return the sum of all elements."""
        return self.ravel().sum()

    def __getitem__(self, key: object) -> UserValue:
        head, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(head, slice | range):
            at = offset(head, self.first, len(self.rows), 0, 2)
            row = self.rows[min(max(at, 0), len(self.rows) - 1)]  # Any row serves a path that has failed.
            return row[rest[0] if len(rest) == 1 else tuple(rest)] if rest else row
        if rest or head.step not in (None, 1):
            raise InputError("A Ragged array has no columns. Take its rows one at a time.")
        start = self.first if head.start is None else as_integer(head.start)
        return Ragged(map(self.__getitem__, range(start, self.last + 1 if head.stop is None else head.stop)), start)

    def __setitem__(self, key: object, value: object) -> None:
        if isinstance(key, tuple) and len(key) > 1 and not isinstance(key[0], slice | range):
            self[key[0]][key[1] if len(key) == 2 else key[1:]] = value
            return
        target = self[key]
        if isinstance(target, Indexed):
            target[:] = value
        else:
            for row, part in zip(target.rows, target._rows_of(value), strict=True):
                row[:] = part

    def _rows_of(self, value: UserValue) -> list[UserValue]:
        """Return the part of a number or a like array that goes with each row."""
        if not getattr(value, "ndim", isinstance(value, list | tuple)):
            return [value] * len(self.rows)
        if len(value) != len(self.rows) or getattr(value, "ndim", self.ndim) != self.ndim:
            raise InputError(f"A Ragged array of {len(self.rows)} rows goes only with a number or a like array.")
        return list(value)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[UserValue]:
        return iter(self.rows)

    def __array_ufunc__(
        self, ufunc: UserValue, method: str, *operands: object, out: UserValue = None, **options: object
    ) -> UserValue:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:
            return self._product(*operands)
        if any(getattr(operand, "first", self.first) != self.first for operand in operands):
            raise InputError("The rows of these arrays are numbered differently. Move one of them with shift().")
        result = Ragged([ufunc(*rows) for rows in zip(*map(self._rows_of, operands), strict=True)], self.first)
        if out is None:
            return result
        out[0][:] = result
        return out[0]

    def _product(self, left: UserValue, right: UserValue) -> Indexed:
        if left is not self or np.ndim(right) != 1:
            raise InputError("A Ragged array can only multiply a vector, from the left.")
        return Indexed([row @ right for row in self.rows], range(self.first, self.last + 1))

    def __array_function__(
        self, function: Callable[..., UserValue], types: object, arguments: UserValue, options: UserValue
    ) -> UserValue:
        if function is np.ndim:
            return self.ndim
        if function is np.where:
            return self.__array_ufunc__(function, "__call__", *arguments)
        if function in (np.sum, np.mean, np.min, np.max, np.size, np.ravel) and len(arguments) == 1 and not options:
            return function(self.ravel())
        return NotImplemented

    def __repr__(self) -> str:
        return f"Ragged({list(self.rows)!r}, first={self.first})"


def _unflatten(first: int, rows: Iterable[UserValue]) -> Ragged:
    array = object.__new__(Ragged)
    array.rows, array.first = list(rows), first
    return array


jax.tree_util.register_pytree_node(Ragged, lambda array: (array.rows, array.first), _unflatten)
