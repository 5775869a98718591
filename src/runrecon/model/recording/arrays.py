"""Arrays indexed from any number, whose elements can be assigned."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from runrecon.errors import InputError
from runrecon.model.recording import cells as bulk
from runrecon.model.recording.exceptions import refuse_if_caught
from runrecon.model.recording.indices import (
    Selection,
    as_integer,
    as_range,
    describe_indices,
    select,
    select_by_position,
)
from runrecon.model.recording.memory import Memory
from runrecon.model.recording.operations import KINDS, Kind, kind_of, widest
from runrecon.model.recording.symbols import NUMBERS, SCALARS, Symbol, Unusable, cell_of
from runrecon.model.recording.tape import Cells, current
from runrecon.model.recording.user_values import UserValue

MOST_ELEMENTS = bulk.MOST_ELEMENTS
UNMARKED = "Indexed arrays work in objective() and report() only if these are marked with @rr.loops."
_matching = ContextVar("matching", default=False)


def _method(function: Callable[..., UserValue]) -> Callable[..., UserValue]:
    """Return a method of `Indexed` that calls this function of NumPy's on the array."""
    return lambda self, *arguments, **options: self._on_function(function, (self, *arguments), options)


class Indexed(NDArrayOperatorsMixin):
    """An array whose indices start where you say: at 1, or at the first year.

    Rows and slices share its memory and keep their indices. An index outside an axis is an error, and none
    counts back from the end. Arithmetic and NumPy's functions go by element, and `@` is the matrix product.

    Args:
        values: The numbers to copy, or one number for every element.
        axes: The indices of each axis, such as `range(1, 11)`. By default those of `values`, or else from 0.
        integer: Hold whole numbers, cutting the fraction off whatever is assigned.
    """

    __slots__ = ("_cells", "_kind", "_leaf", "_memory", "_positional", "_starts")
    _keeps_journal = True
    _cells: Cells
    _kind: type  # float, int or bool
    _leaf: Any  # In place of the cells, until they are needed: what JAX put there
    _memory: Memory
    _positional: bool  # On plain numbers it would be a NumPy array, so it is indexed as one.
    _starts: tuple[int, ...]

    # Set by the module `functions`, which builds on this one.
    _on_arrays: ClassVar[Callable[..., UserValue]]
    _on_function: ClassVar[Callable[..., UserValue]]

    def __init__(self, values: object, *axes: object, integer: bool = False) -> None:
        given = cells_of(values)
        ranges = [as_range(axis) for axis in axes] or getattr(values, "axes", None) or list(map(range, given.shape))
        shape = tuple(map(len, ranges))
        if not shape:
            raise InputError("An array needs an axis, such as range(1, 11).")
        bulk.check_size(shape)
        self._positional = False
        self._cells = np.empty(shape, complex)
        self._kind = int if integer else float
        self._starts = tuple(axis.start for axis in ranges)
        self._memory = Memory(self._cells)
        self._cells[...] = self._convert(given, shape)

    @property
    def axes(self) -> tuple[range, ...]:
        """The indices of each axis."""
        return tuple(range(first, first + length) for first, length in zip(self._starts, self.shape, strict=True))

    @property
    def first(self) -> int:
        """The first index of the first axis."""
        return self._starts[0]

    @property
    def last(self) -> int:
        """The last index of the first axis."""
        return self._starts[0] + len(self._cells) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self._cells.shape

    @property
    def ndim(self) -> int:
        return self._cells.ndim

    @property
    def size(self) -> int:
        return self._cells.size

    @property
    def integer(self) -> bool:
        """Whether the elements are whole numbers."""
        return self._kind is not float

    @property
    def kind(self) -> Kind:
        return KINDS[self._kind]

    @property
    def T(self) -> "Indexed":
        return self._view(self._cells.T, self._starts[::-1])

    def shift(self, *firsts: int) -> "Indexed":
        """Return a view of the same memory, with these first indices for the leading axes."""
        if len(firsts) > self.ndim:
            raise InputError(f"shift() was given {len(firsts)} first indices for {self.ndim} axes.")
        view = self._view(self._cells, (*map(as_integer, firsts), *self._starts[len(firsts) :]))
        view._positional = False
        return view

    def copy(self) -> "Indexed":
        """Return a copy with the same indices and its own memory."""
        copied = wrap(self._cells.copy(), self._starts, self._kind)
        copied._positional = self._positional
        return copied

    def __deepcopy__(self, memo: object = None) -> "Indexed":
        return self.copy()

    __copy__ = __deepcopy__

    def reshape(self, *shape: UserValue) -> "Indexed":
        """Return a copy in this shape, indexed from 0."""
        if self._positional:
            return self._rearranged(self._cells.reshape(*shape))
        return wrap(self._cells.reshape(*shape).copy(), kind=self._kind)

    sum, mean, prod, cumsum = _method(np.sum), _method(np.mean), _method(np.prod), _method(np.cumsum)
    var, std, dot = _method(np.var), _method(np.std), _method(np.dot)
    min, max, any, all = _method(np.min), _method(np.max), _method(np.any), _method(np.all)

    def __getitem__(self, key: object) -> UserValue:
        cells, starts = self._cells, self._starts
        # One element or one row by plain indices comes first, for speed.
        if type(key) is int and 0 <= (i := key - starts[0]) < len(cells):
            if len(starts) > 1:
                return self._view(cells[i], starts[1:])
            cell = cells.item(i)
        elif (place := self._element_position(key)) is not None:
            cell = cells.item(place)
        else:
            return self._take(self._select(key))
        if cell.imag:
            return Symbol(cell, KINDS[self._kind])
        return np.float64(cell.real) if self._kind is float else self._kind(cell.real)

    def __setitem__(self, key: UserValue, value: UserValue) -> None:
        place = self._element_position(key)
        memory = self._memory
        # A write must go through the memory if an alias or a suspended path can see these cells.
        watched = memory.shared or (current.tape.waiting and memory.born is not current.tape.epoch)
        if place is not None and (isinstance(value, SCALARS) if self._kind is float else type(value) is self._kind):
            cell = value.cell if type(value) is Symbol else value
            if watched and self._cells.flags.writeable:
                memory.write(memory.places(self._cells)[place], cell)
            else:
                self._cells[place] = cell
            return
        if isinstance(key, Indexed) and key._kind is bool and isinstance(value, SCALARS):
            key, value = ..., np.where(key, value, self)  # type: ignore[arg-type]
        view, starts, listed, symbols, outside = self._select(key)
        if outside:
            return
        shape = view[listed].shape if listed else view.shape
        if symbols:
            shape = tuple(n for axis, n in enumerate(shape) if axis not in symbols)
        given = self._convert(cells_of(value), shape)
        if _matching.get() and has_indices(value) and value.size and not (listed or symbols):
            _require_indices(value, starts)
        if symbols:
            given = np.expand_dims(np.broadcast_to(given, shape), tuple(symbols))
            given = bulk.where(_index_mask(view.shape, starts, symbols), given, view)
        if watched and view.flags.writeable:
            memory.write(memory.places(view)[listed or ...], given)
        else:
            view[listed or ...] = given

    def _select(self, key: object) -> Selection:
        return select_by_position(self._cells, key) if self._positional else select(self._cells, self._starts, key)

    def _element_position(self, key: object) -> tuple[int, ...] | None:
        """Return the offsets of one element in range that plain ints name, or None for any other subscript."""
        starts, shape = self._starts, self._cells.shape
        if type(key) is not tuple:
            i = key - starts[0] if type(key) is int and len(starts) == 1 else -1
            return (i,) if 0 <= i < shape[0] else None
        if len(key) != len(starts):
            return None
        if len(key) == 2 and type(key[0]) is int and type(key[1]) is int:
            i, j = key[0] - starts[0], key[1] - starts[1]
            return (i, j) if 0 <= i < shape[0] and 0 <= j < shape[1] else None
        place = []
        for axis, index in enumerate(key):
            if type(index) is not int or not 0 <= (i := index - starts[axis]) < shape[axis]:
                return None
            place.append(i)
        return tuple(place)

    def _take(self, selection: Selection) -> UserValue:
        """Return the selected element or array: a view where NumPy would give one, and otherwise a copy."""
        view, starts, listed, symbols, outside = selection
        if symbols:
            taken = self._take_symbolic(selection)
        elif listed or outside or not starts:
            taken = wrap(view[listed or ...], starts, self._kind)
        else:
            return self._view(view, starts)
        return by_position(taken) if self._positional else taken

    def _take_symbolic(self, selection: Selection) -> UserValue:
        """Return what symbolic indices pick. An array is linked to every part of this one that it may be."""
        view, starts, _, symbols, outside = selection
        mask = _index_mask(view.shape, starts, symbols)
        cells = bulk.where(mask, view, np.zeros((), complex))
        for axis in reversed(symbols):
            cells = bulk.sum_rows(np.moveaxis(cells, axis, -1))
        taken = wrap(cells, tuple(first for axis, first in enumerate(starts) if axis not in symbols), self._kind)
        if isinstance(taken, Indexed) and not outside:
            own = np.expand_dims(np.arange(taken.size).reshape(taken.shape), tuple(symbols))
            taken._memory.link(own, self._memory, self._memory.places(view), mask)
            taken._cells.flags.writeable = view.flags.writeable
        return taken

    def _view(self, cells: Cells, starts: tuple[int, ...]) -> "Indexed":
        view = object.__new__(Indexed)
        view._cells, view._starts, view._kind, view._memory = cells, starts, self._kind, self._memory
        view._positional = self._positional
        return view

    def _rearranged(self, cells: Cells) -> UserValue:
        """Return what NumPy made of this array's cells, as a view if NumPy made one."""
        if cells.ndim and np.may_share_memory(cells, self._cells):
            return self._view(cells, (0,) * cells.ndim)
        return by_position(wrap(cells, kind=self._kind))

    def _convert(self, given: Cells, shape: tuple[int, ...]) -> Cells:
        """Return the cells as this array's type stores them, after checking that they fit a place of this shape."""
        if given.ndim > len(shape) or given.shape != shape[len(shape) - given.ndim :]:
            raise InputError(f"Values of shape {given.shape} cannot be assigned to a place of shape {shape}.")
        if self._kind is float:
            return given
        if self._kind is bool:
            return bulk.by_element("not_equal", np.not_equal, given, np.zeros((), complex))
        if not np.isfinite(given).all():
            raise InputError("An array of whole numbers cannot hold NaN or infinity.")
        return bulk.by_element("trunc", np.trunc, given) if bulk.symbolic(given) else np.trunc(given.real) + 0j

    def __len__(self) -> int:
        return len(self._cells)

    def __iter__(self) -> Iterator[UserValue]:
        return map(self.__getitem__, self.axes[0])

    def __reversed__(self) -> Iterator[UserValue]:
        return map(self.__getitem__, reversed(self.axes[0]))

    def __bool__(self) -> bool:
        raise InputError("A whole array is neither true nor false. Test its elements, or use np.where, any or all.")

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if bulk.symbolic(self._cells):
            float(Symbol(1j))  # This refuses, as for any symbol.
        return self._cells.real.astype(dtype or self._kind)

    def __array_ufunc__(self, ufunc: UserValue, method: str, *operands: object, **options: object) -> UserValue:
        return self._on_arrays(ufunc, operands, method, options)

    def __array_function__(
        self, function: Callable[..., UserValue], types: object, arguments: object, options: object
    ) -> UserValue:
        return self._on_function(function, arguments, options)

    def __getattr__(self, name: str) -> UserValue:
        # An array that JAX has rebuilt from a leaf gets its cells when they are first used.
        if name not in ("_cells", "_memory"):
            raise AttributeError(f"An Indexed array has no {name}.")
        if isinstance(self._leaf, jax.core.Tracer):
            raise InputError(UNMARKED)
        self._cells = np.array(self._leaf, complex, order="C")
        self._memory = Memory(self._cells)
        self._memory.born = None  # It may be older than the branch in which it is first used.
        del self._leaf
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        leaves, static = _flatten(self)
        return _unflatten, (static, leaves)

    def __repr__(self) -> str:
        if bulk.symbolic(self._cells):
            values = current.tape.as_text()
        else:
            values = np.array2string(np.asarray(self), separator=", ")
        return f"Indexed({values}, indices {describe_indices(self._starts, self.shape)})"


def zeros(*axes: object, integer: bool = False) -> Indexed:
    """Return an `Indexed` array of zeros over these axes, as in `zeros(years, range(1, 11))`."""
    return Indexed(0.0, *axes, integer=integer)


def wrap(cells: Cells, starts: tuple[int, ...] | None = None, kind: type = float) -> UserValue:
    """Return an `Indexed` array that takes over these cells, or the one value if they have no axes."""
    if not cells.ndim:
        cell = cells.item()
        return Symbol(cell, KINDS[kind]) if cell.imag else (np.float64 if kind is float else kind)(cell.real)
    array = object.__new__(Indexed)
    array._cells = np.ascontiguousarray(cells, complex)
    array._kind = kind
    array._starts = starts or (0,) * cells.ndim
    array._memory = Memory(array._cells)
    array._positional = False
    return array


def has_indices(value: object) -> bool:
    """Return whether this is an array with indices of its own, which would be an `Indexed` on plain numbers too."""
    return isinstance(value, Indexed) and not value._positional


def by_position(result: object) -> UserValue:
    """Mark the new arrays in a result as standing for NumPy's, and return it."""
    for array in result if isinstance(result, list | tuple) else [result]:
        if isinstance(array, Indexed):
            array._positional, array._starts = True, (0,) * array.ndim
    return result


@contextlib.contextmanager
def matching_indices() -> Iterator[None]:
    """Apply ADMB's rule within the block: an array is assigned only to a place with the same indices."""
    token = _matching.set(True)
    try:
        yield
    finally:
        _matching.reset(token)


def matched_rows(operands: tuple[UserValue, ...]) -> tuple[UserValue, ...]:
    """Return the operands of a sum. Within `matching_indices`, a second matrix's further rows are left out."""
    if not _matching.get() or not all(has_indices(operand) and operand.ndim == 2 for operand in operands):
        return operands
    a, b = operands
    return (a, b[a.axes[0]]) if b.first <= a.first and a.last <= b.last and len(a) < len(b) else operands


def _require_indices(value: Indexed, starts: tuple[int, ...]) -> None:
    starts = starts[-value.ndim :]
    if value._starts != starts:
        raise InputError(
            f"An array with indices {describe_indices(value._starts, value.shape)} is assigned to one with "
            f"{describe_indices(starts, value.shape)}. Slice them alike, or shift one."
        )


def type_of(value: object) -> type:
    """Return float, int or bool: the type of an array that holds this value."""
    return widest(kind_of(value))


def cells_of(value: object) -> Cells:
    """Return the cells of a number, a symbol, an array or nested lists. Those of an `Indexed` are not copied."""
    if isinstance(value, Indexed):
        return value._cells
    if type(value) is Symbol or isinstance(value, NUMBERS):
        return np.array(cell_of(value), complex)
    if isinstance(value, Unusable):
        value.refuse()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        rows = [cells_of(item) for item in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError("These rows differ in length. Hold them in a runrecon.Ragged.")
        return np.array(rows, complex)
    if isinstance(value, jax.core.Tracer):
        raise InputError(UNMARKED)
    array = np.asarray(value)
    if array.dtype == object and type(array.flat[0]) is Symbol:
        return cells_of(array.item())
    if array.dtype.kind not in "biuf":
        raise InputError(f"{value!r} is not a number or an array of numbers.")
    return array.astype(complex)


def _index_mask(shape: tuple[int, ...], starts: tuple[int, ...], symbols: dict[int, Symbol]) -> Cells:
    """Return cells that are true at the elements that symbolic indices pick. If they pick none, results are NaN."""
    mask = None
    refuse_if_caught((IndexError, InputError), "This index")
    for axis, symbol in symbols.items():
        indices = np.arange(starts[axis], starts[axis] + shape[axis]) + 0j
        equal = bulk.by_element("equal", np.equal, cells_of(symbol), indices)
        extent = describe_indices(starts[axis : axis + 1], shape[axis : axis + 1])
        none = current.tape.record("logical_not", bulk.sum_rows(equal).item())
        current.tape.fail(f"An index that depends on the parameters is not a whole number from {extent}.", none)
        equal = equal.reshape(-1, *[1] * (len(shape) - axis - 1))
        mask = equal if mask is None else bulk.by_element("logical_and", np.logical_and, mask, equal)
    return np.asarray(mask)


def _flatten(array: Indexed) -> tuple[list[Any], tuple[Any, ...]]:
    if hasattr(array, "_leaf"):
        return [array._leaf], (array._starts, array._kind)
    return [array._cells.copy() if bulk.symbolic(array._cells) else np.asarray(array)], (array._starts, array._kind)


def _unflatten(static: tuple[Any, ...], leaves: Any) -> Indexed:
    array = object.__new__(Indexed)
    array._starts, array._kind = static
    (array._leaf,) = leaves
    array._positional = False
    return array


jax.tree_util.register_pytree_node(Indexed, _flatten, _unflatten)
