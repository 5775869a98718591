"""NumPy's functions on indexed arrays and symbols, through `__array_ufunc__` and `__array_function__`."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from runrecon.errors import InputError
from runrecon.model.recording import cells as bulk
from runrecon.model.recording.arrays import Indexed, by_position, cells_of, has_indices, matched_rows, type_of, wrap
from runrecon.model.recording.exceptions import refuse_if_caught
from runrecon.model.recording.indices import describe_indices
from runrecon.model.recording.jax_calls import apply, is_recorded
from runrecon.model.recording.operations import (
    BITWISE,
    JAX_FUNCTIONS,
    TRUTH,
    WHOLE_POWERS,
    kind_of,
    result_kind,
    stop_first_derivative,
    widest,
)
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import NUMBERS, Symbol, resolve_bitwise
from runrecon.model.recording.tape import Cells, Refusal, current
from runrecon.model.recording.user_values import UserValue

LARGE_PRODUCT = 2000  # Multiplications. A product of two matrices with more is left whole.
_ON_TRUTH = {"add": "logical_or", "maximum": "logical_or", "multiply": "logical_and", "minimum": "logical_and"}


def stop_gradient(value: object) -> UserValue:
    """Return the value as a constant in the gradient: ADMB's `value()`. The Hessian is that gradient's derivative."""
    if isinstance(value, Ragged):
        return Ragged(map(stop_gradient, value), value.first)
    if isinstance(value, Symbol):
        return Symbol(current.tape.record("stop_gradient", value.cell), value.kind)
    if not isinstance(value, Indexed):
        return stop_first_derivative(value) if isinstance(value, jax.Array) else value
    if not bulk.symbolic(value._cells):
        return value.copy()
    result = wrap(bulk.by_element("stop_gradient", np.positive, value._cells), value._starts, value._kind)
    return as_on_plain_numbers(result, [value])


def as_on_plain_numbers(result: UserValue, operands: UserValue) -> UserValue:
    """Return the result, to be indexed as NumPy's would be unless an operand has indices of its own."""
    return result if any(map(has_indices, operands)) else by_position(result)


class elementwise:
    """A decorator that makes one recorded operation of `function(xp, *arrays)`, where `xp` is NumPy or jax.numpy."""

    def __init__(self, function: Callable[..., UserValue]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        self.__name__ = f"{function.__module__}.{function.__qualname__}"
        JAX_FUNCTIONS[self.__name__] = partial(function, jnp)

    def __call__(self, *operands: object) -> UserValue:
        for kind in Ragged, Indexed, Symbol:
            for operand in operands:
                if type(operand) is kind:
                    return operand.__array_ufunc__(self, "__call__", *operands)
        with np.errstate(all="ignore"):
            return np.asarray(self.function(np, *(np.asarray(operand, float) for operand in operands)))[()]


def on_arrays(
    ufunc: np.ufunc, operands: UserValue, method: str = "__call__", options: Mapping[str, UserValue] = {}
) -> UserValue:
    """Return the result of a ufunc whose operands include a symbol or an indexed array."""
    if Ragged in map(type, operands):
        return NotImplemented
    if method != "__call__" or (options and options.keys() != {"out"}):
        return getattr(ufunc, method)(*_to_numpy(operands), **options)
    if (ufunc is np.add or ufunc is np.subtract) and not options:
        operands = matched_rows(operands)
    result = _matrix_product(*operands) if ufunc is np.matmul else _by_element(ufunc, operands)
    if not options:
        return as_on_plain_numbers(result, operands)
    (target,) = options["out"]
    target[...] = result
    return target


def _by_element(ufunc: np.ufunc, operands: UserValue) -> UserValue:
    cells = list(map(cells_of, operands))
    starts = _common_starts(operands, cells)
    if not any(map(bulk.symbolic, cells)):
        with np.errstate(all="ignore"):
            result = np.asarray(ufunc(*map(_to_numpy, operands)))
        return wrap(result.astype(complex), starts, type_of(result))
    kinds = [kind_of(operand) for operand in operands]
    name = resolve_bitwise(ufunc.__name__, *kinds)
    if name in _ON_TRUTH and all(kind == TRUTH for kind in kinds):
        name = _ON_TRUTH[name]
    if name not in JAX_FUNCTIONS:
        raise Refusal(f"{name} cannot be recorded. Give JAX's function for it to runrecon.apply.")
    if ufunc is np.power and isinstance(operands[1], NUMBERS) and operands[1] in WHOLE_POWERS:
        power = operands[1]
        name = WHOLE_POWERS[int(power)]
        result = bulk.by_element(name, lambda x: x**power, cells[0])
    else:
        result = bulk.by_element(name, _on_floats(name, ufunc), *cells)
    return wrap(result, starts, widest(result_kind(name, *kinds)))


def _on_floats(name: str, ufunc: np.ufunc) -> UserValue:
    """Return the function that works out the plain elements, which are held as floats."""
    if name in BITWISE:
        return lambda *operands: ufunc(*(operand.astype(np.int64) for operand in operands))
    return getattr(np, name) if name.startswith("logical_") else ufunc


def _common_starts(operands: UserValue, cells: list[Cells]) -> tuple[int, ...]:
    """Return the first indices of an elementwise result.

    Indexed arrays must agree in their indices, so that one year is never set against another.
    """
    first = None
    for operand, part in zip(operands, cells, strict=True):
        if part.ndim:
            own = (operand._starts if has_indices(operand) else ()), part.shape
            if first is None:
                first = own
            elif own != first:
                return _broadcast_starts(operands, cells)
    return first[0] if first else ()


def _broadcast_starts(operands: UserValue, cells: list[Cells]) -> tuple[int, ...]:
    """Return the first indices of the result for operands that differ in shape, or in having indices at all."""
    ndim = max(part.ndim for part in cells)
    found: list[tuple[int | None, int]] = [(None, 1)] * ndim  # Each axis's first index, if known, and its length
    for operand, part in zip(operands, cells, strict=True):
        starts = operand._starts if has_indices(operand) else (None,) * part.ndim
        for axis, (first, length) in enumerate(zip(starts, part.shape, strict=True), ndim - part.ndim):
            known, size = found[axis]
            added = length == 1 and not first  # As by a[:, None]
            if size == 1 and not known and not (added and first is None):
                found[axis] = first, length
            elif not added and (length != size or (None not in (first, known) and first != known and length)):
                raise _mismatch_error(operands, cells)
            elif known is None and not added:
                found[axis] = first, length
    bulk.check_size(tuple(length for _, length in found))
    return tuple(first or 0 for first, _ in found)


def _mismatch_error(operands: UserValue, cells: list[Cells]) -> InputError:
    extents = [
        f"indices {describe_indices(operand._starts, part.shape)}"
        if isinstance(operand, Indexed)
        else f"shape {part.shape}"
        for operand, part in zip(operands, cells, strict=True)
        if part.ndim
    ]
    return InputError(f"Arrays with {' and '.join(extents)} do not match. Slice them alike, or move one with shift().")


def _matrix_product(left: object, right: object) -> UserValue:
    a, b = cells_of(left), cells_of(right)
    firsts, seconds = getattr(left, "_starts", (0,) * a.ndim), getattr(right, "_starts", (0,) * b.ndim)
    both = has_indices(left) and has_indices(right)
    if not {a.ndim, b.ndim} <= {1, 2} or a.shape[-1] != len(b) or (both and len(b) and firsts[-1] != seconds[0]):
        raise _mismatch_error((left, right), [a, b])
    starts = (*firsts[:-1], *seconds[1:])
    bulk.check_size((*a.shape[:-1], *b.shape[1:]))
    if not bulk.symbolic(a) and not bulk.symbolic(b):
        result = np.asarray(np.matmul(*_to_numpy((left, right))))
        return wrap(result.astype(complex), starts, type_of(result))
    if a.ndim == b.ndim == 2 and a.size * b.shape[1] > LARGE_PRODUCT:
        return apply(jnp.matmul, wrap(a), wrap(b)).shift(*starts)
    kinds = kind_of(left), kind_of(right)
    total = wrap(bulk.matrix_product(a, b), starts, widest(result_kind("multiply", *kinds)))
    return total != 0 if kinds == (TRUTH, TRUTH) else total


def _to_numpy(tree: PyTree) -> PyTree:
    """Return the value, or nested lists of values, with NumPy arrays for indexed ones. A symbol refuses."""
    if isinstance(tree, list | tuple):
        return type(tree)(map(_to_numpy, tree))
    if type(tree) is Indexed:
        return tree.__array__()
    return float(tree) if type(tree) is Symbol else tree


def _where(condition: object, a: object, b: object) -> UserValue:
    cells = [cells_of(operand) for operand in (condition, a, b)]
    starts = _common_starts((condition, a, b), cells)
    return wrap(bulk.where(cells[0], cells[1], cells[2]), starts, type_of([a, b]))


def _reduce(function: Callable[..., UserValue], array: object, axis: int | None = None) -> UserValue:
    """Return a reduction such as `np.sum`, of all elements or along one axis."""
    cells, starts = cells_of(array), list(getattr(array, "_starts", ()))
    rows = cells.reshape(-1) if axis is None else np.moveaxis(cells, axis, -1)
    remaining = () if axis is None else tuple(np.delete(starts, axis).tolist())
    if not bulk.symbolic(cells):
        result = np.asarray(function(np.asarray(array), axis))
        return wrap(result.astype(complex), remaining, type_of(result))
    if function is np.sum or function is np.mean:
        total = wrap(bulk.sum_rows(rows), remaining, widest(result_kind("add", kind_of(array))))
        return total if function is np.sum else total / rows.shape[-1]
    result = apply(getattr(jnp, function.__name__), wrap(rows.copy(), kind=type_of(array)), axis=-1)
    return result.shift(*remaining) if remaining else result


def _outer(a: object, b: object) -> UserValue:
    a, b = (x if isinstance(x, Indexed) else wrap(cells_of(x), kind=type_of(x)) for x in (a, b))
    return a[:, None] * b[None, :]


def _rearrange(
    function: Callable[..., UserValue], arrays: UserValue, *arguments: UserValue, **options: UserValue
) -> UserValue:
    """Return the result of a function that only moves elements about. It starts where the first array does."""
    several = function in JOINING
    given = list(arrays) if several else [arrays]
    cells = [cells_of(array) for array in given]
    result = function(cells if several else cells[0], *_to_numpy(arguments), **options)
    if not several and isinstance(arrays, Indexed) and arrays._positional:
        return arrays._rearranged(result)
    like = next(filter(has_indices, given), None)
    starts = None
    if like is not None:
        starts = like._starts if like.ndim == result.ndim else (like.first,) * result.ndim
    return wrap(np.array(result), starts, type_of(given))


def _clip(x: UserValue, low: UserValue, high: UserValue) -> UserValue:
    if low is not None:
        x = np.maximum(x, low)
    if high is not None:
        x = np.minimum(x, high)
    return x


def _filled_like(value: float, array: UserValue) -> UserValue:
    kind = float if has_indices(array) else type_of(array)
    return wrap(np.full(array.shape, value, complex), getattr(array, "_starts", None), kind)


JOINING = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)
_MOVING = (np.reshape, np.ravel, np.diag, np.diagonal, np.tile, np.repeat, np.flip, np.roll, np.tril, np.triu)
HANDLED: dict[UserValue, Callable[..., UserValue]] = {
    **{f: partial(_reduce, f) for f in (np.sum, np.mean, np.prod, np.min, np.max, np.amin, np.amax, np.any, np.all)},
    **{f: partial(_rearrange, f) for f in (*JOINING, *_MOVING)},
    np.where: _where,
    np.dot: _matrix_product,
    np.outer: _outer,
    np.clip: _clip,
    np.shape: lambda array: array.shape,
    np.ndim: lambda array: array.ndim,
    np.size: lambda array: math.prod(array.shape),
    np.copy: lambda array: array.copy(),
    np.transpose: lambda array: array.T,
    np.zeros_like: partial(_filled_like, 0.0),
    np.ones_like: partial(_filled_like, 1.0),
}
_UNHANDLED_OPTIONS = frozenset({"keepdims", "dtype", "where", "initial", "axes"})
# The names of the functions that take or return positions start with one of these.
_POSITIONAL = ("arg", "searchsorted", "nonzero", "flatnonzero", "take", "delete", "insert", "put", "copyto", "fill")


def on_function(
    function: Callable[..., UserValue], arguments: UserValue, options: Mapping[str, UserValue]
) -> UserValue:
    """Return the result of a NumPy function, other than a ufunc, on symbols or indexed arrays."""
    if any(isinstance(argument, Ragged) for argument in arguments):
        return NotImplemented
    arrays = [x for x in jax.tree.leaves((arguments, options), is_recorded) if is_recorded(x)]
    return as_on_plain_numbers(_dispatch(function, arguments, options, arrays), arrays)


def _dispatch(
    function: Callable[..., UserValue], arguments: UserValue, options: Mapping[str, UserValue], arrays: list[UserValue]
) -> UserValue:
    """Return the result by the function's entry in `HANDLED`, or else by JAX on symbols and by NumPy without."""
    unusual = not _UNHANDLED_OPTIONS.isdisjoint(options) or isinstance(options.get("axis"), tuple)
    if function in HANDLED and not unusual and (function is not np.where or len(arguments) == 3):
        return HANDLED[function](*arguments, **options)
    name = function.__name__
    if name.startswith(_POSITIONAL) or function is np.where:
        raise Refusal(f"np.{name} counts positions from 0, so it does not take an Indexed array. Use a loop.")
    if any(bulk.symbolic(cells_of(array)) for array in arrays):
        module = jnp.linalg if "linalg" in function.__module__ else jnp
        if not hasattr(module, name):
            raise Refusal(f"np.{name} cannot be recorded. Use a loop, or a JAX function with runrecon.apply.")
        if module is jnp.linalg and name != "norm":
            refuse_if_caught(np.linalg.LinAlgError, f"np.linalg.{name}")
        return apply(getattr(module, name), *arguments, **options)
    result = function(*_to_numpy(arguments), **{key: _to_numpy(value) for key, value in options.items()})
    if not isinstance(result, np.ndarray) or not arrays or result.dtype.kind not in "biuf":
        return result
    alike = [array._starts for array in arrays if array.shape == result.shape]
    return wrap(result.astype(complex), alike[0] if alike else (arrays[0].first,) * result.ndim, type_of(result))


Symbol._on_arrays = Indexed._on_arrays = staticmethod(on_arrays)
Symbol._on_function = Indexed._on_function = staticmethod(on_function)
