"""Sums, extremes and matrix algebra; splines and integrals."""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from runrecon.admb.conventions import span
from runrecon.admb.library.arrays import (
    ARRAYS,
    Array,
    Scalar,
    Value,
    double,
    flat,
    regular,
    require_room,
    size_count,
    trans,
)
from runrecon.admb.library.functions import square
from runrecon.errors import InputError
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.functions import elementwise
from runrecon.model.recording.jax_calls import apply
from runrecon.model.recording.ragged import Ragged


def sum(values: Any) -> Scalar:
    return values.sum() if isinstance(values, ARRAYS) else values


def mean(values: Value) -> Scalar:
    return double(sum(values)) / (size_count(values) or 1)


def norm2(values: Value) -> Scalar:
    """Return the sum of squares."""
    return sum(square(values))


@elementwise
def _safe_sqrt(xp: ModuleType, x: Any) -> Any:
    """Return the square root, with a derivative of zero at 0."""
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def norm(values: Value) -> Scalar:
    return _safe_sqrt(norm2(values))


def var(values: Value) -> Scalar:
    """Return the variance, divided by n and not by n - 1."""
    return norm2(values) / size_count(values) - square(mean(values))


def std_dev(values: Value) -> Scalar:
    return np.sqrt(var(values))


def _first_largest(values: jax.Array) -> jax.Array:
    """Return the largest element. Where several tie, the first has the whole derivative, as in ADMB."""
    return jnp.where(jnp.arange(len(values)) == jnp.argmax(values), values, 0.0).sum()


def max(first: Any, second: Scalar | None = None) -> Scalar:
    """Return the larger of two numbers, or the largest element of an array."""
    if second is not None:
        return first if first > second else second
    values = flat(first)
    return apply(_first_largest, values) if symbolic(values._cells) and not values.integer else values.max()


def min(first: Any, second: Scalar | None = None) -> Scalar:
    """Return the smaller of two numbers, or the smallest element of an array."""
    if second is not None:
        return first if first < second else second
    values = flat(first)
    return -apply(_first_largest, -values) if symbolic(values._cells) and not values.integer else values.min()


def rowsum(values: Array) -> Indexed:
    if isinstance(values, Ragged):
        return Indexed([row.sum() for row in values], span(values.first, values.last), integer=values.integer)
    return values.sum(axis=1)


def colsum(values: Array) -> Indexed:
    return rowsum(trans(values))


def trace(values: Array) -> Scalar:
    return np.diagonal(regular(values)).sum()


def first_difference(values: Indexed) -> Indexed:
    """Return the differences of neighbours, from the first index to the one before the last."""
    return values[values.first + 1 :].shift(values.first) - values[: values.last]


def second_difference(values: Indexed) -> Indexed:
    return first_difference(first_difference(values))


def outer_prod(first: Indexed, second: Indexed) -> Any:
    require_room(len(first), len(second))
    return np.outer(first, second)


def symmetrize(values: Array) -> Array:
    return (regular(values) + trans(values)) * 0.5


def _linalg(name: str, *arrays: Any) -> Any:
    """Call a function of `linalg`: NumPy's if nothing is recorded, which is much quicker, and otherwise JAX's."""
    arrays = tuple(double(regular(array)) for array in arrays)
    if not any(symbolic(array._cells) for array in arrays):
        with contextlib.suppress(np.linalg.LinAlgError):  # JAX gives NaN instead.
            result = getattr(np.linalg, name)(*map(np.asarray, arrays))
            return Indexed(result, *arrays[-1].axes) if isinstance(result, np.ndarray) else result
    return apply(_jax_linalg, name, *arrays)


def _jax_linalg(name: str, *arrays: jax.Array) -> Any:
    return getattr(jnp.linalg, name)(*arrays)


def inv(values: Array) -> Indexed:
    return _linalg("inv", values)


def solve(values: Array, right: Array, *determinant: Scalar) -> Any:
    """Return the solution. Given two more arguments, also return the log of the absolute determinant, and its sign."""
    solution = _linalg("solve", values, right)
    return (solution, *ln_det(values, 0)) if determinant else solution


def det(values: Array) -> Scalar:
    return _linalg("det", values)


def ln_det(values: Array, sign: Scalar | None = None) -> Any:
    """Return the log of the absolute determinant. Given a second argument, also return its sign."""
    found, size = _linalg("slogdet", values)
    return size if sign is None else (size, int(found))


def ln_det_of_variables(values: Array, sign: Scalar) -> tuple[Scalar, Scalar]:
    """Return `ln_det` of a dvar_matrix, where ADMB multiplies the given sign by the determinant's."""
    size, found = ln_det(values, 0)
    return size, sign * found


def choleski_decomp(values: Array) -> Indexed:
    """Return the lower Cholesky factor, from the lower triangle."""
    values = regular(values)
    return _linalg("cholesky", np.tril(values) + np.tril(values, -1).T)


class cubic_spline_function:
    """The spline through (x, y) with these slopes at its ends. A slope of 1e30 makes a natural end."""

    def __init__(self, x: Indexed, y: Indexed, first_slope: float = 0.0, last_slope: float = 0.0) -> None:
        from scipy.interpolate import CubicSpline

        require_room(4, len(x), len(x))
        # The spline is linear in y and the slopes, so one is made for each of them.
        basis, slopes = np.eye(len(x) + 2), (float(first_slope), float(last_slope))
        ends = [
            (2, 0 * unit) if slope > 0.99e30 else (1, unit * slope)
            for slope, unit in zip(slopes, basis[-2:], strict=True)
        ]
        self.weights = CubicSpline(np.asarray(x), basis[:-2], bc_type=ends)
        self.y = y.copy()

    def __call__(self, at: float | Indexed) -> Any:
        require_room(size_count(at), len(self.y))
        weights = self.weights(np.asarray(at) if isinstance(at, Indexed) else float(at))
        result = weights[..., :-2] @ self.y + weights[..., -2:].sum(axis=-1)
        return result.shift(at.first) if isinstance(at, Indexed) else result


def _unit_grid(count: int) -> Indexed:
    return Indexed(np.linspace(0, 1, count))


def cubic_spline(nodes: Indexed, at: Indexed) -> Indexed:
    """Return the spline at `at`, through nodes that are spread evenly over its range."""
    return cubic_spline_function(_unit_grid(len(nodes)), nodes)((at - at.min()) / (at.max() - at.min()))


def bicubic_spline(x: Indexed, y: Indexed, knots: Array, result: Indexed) -> None:
    """Fill an even grid on the unit square by natural splines. As in statslib, x goes along a row of knots."""
    rows, columns = result.shape
    along = Indexed([cubic_spline_function(x, row, 1e30, 1e30)(_unit_grid(rows)) for row in knots])
    result[:] = [cubic_spline_function(y, along[:, i], 1e30, 1e30)(_unit_grid(columns)) for i in range(rows)]


def adromb(m: Any, function: Callable[[Any, Scalar], Scalar], start: Scalar, end: Scalar, halvings: int) -> Scalar:
    """Return Romberg's integral, from the trapezoid rule with up to 2**halvings intervals."""
    if not 0 <= halvings <= 20:
        raise InputError(f"adromb takes 0 to 20 steps, not {halvings}.")
    start, end = double(start), double(end)
    sums = [0.5 * (end - start) * (function(m, start) + function(m, end))]
    for level in range(halvings):
        width, middles = (end - start) / 2**level, 0.0
        for i in range(2**level):
            middles += function(m, start + (i + 0.5) * width)
        sums.append(0.5 * (sums[-1] + width * middles))
    for order in span(1, halvings):
        sums = [(4**order * sums[i + 1] - sums[i]) / (4**order - 1) for i in range(len(sums) - 1)]
    return sums[0]
