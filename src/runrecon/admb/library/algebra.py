"""Sums, extremes and matrix algebra; splines and integrals."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from runrecon.admb.conventions import span
from runrecon.admb.library.arrays import ARRAYS, double, flat, regular, require_room, size_count, trans
from runrecon.admb.library.functions import square
from runrecon.errors import InputError
from runrecon.model.recording.applying import apply
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.functions import elementwise
from runrecon.model.recording.ragged import Ragged


def sum(values: Any) -> Any:
    return values.sum() if isinstance(values, ARRAYS) else values


def mean(values: Any) -> Any:
    return double(sum(values)) / (size_count(values) or 1)


def norm2(values: Any) -> Any:
    return sum(square(values))


@elementwise
def _root(xp: Any, x: Any) -> Any:
    """The square root, with no slope at 0."""
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def norm(values: Any) -> Any:
    return _root(norm2(values))


def var(values: Any) -> Any:
    """Divided by n, not n - 1."""
    return norm2(values) / size_count(values) - square(mean(values))


def std_dev(values: Any) -> Any:
    return np.sqrt(var(values))


def _first_largest(values: Any) -> Any:
    """The largest element. Where several tie, the first has the whole derivative, as in ADMB."""
    return jnp.where(jnp.arange(len(values)) == jnp.argmax(values), values, 0.0).sum()


def max(first: Any, second: Any = None) -> Any:
    if second is not None:
        return first if first > second else second
    values = flat(first)
    return apply(_first_largest, values) if symbolic(values._cells) and not values.integer else values.max()


def min(first: Any, second: Any = None) -> Any:
    if second is not None:
        return first if first < second else second
    values = flat(first)
    return -apply(_first_largest, -values) if symbolic(values._cells) and not values.integer else values.min()


def rowsum(values: Any) -> Any:
    if isinstance(values, Ragged):
        return Indexed([row.sum() for row in values], span(values.first, values.last), integer=values.integer)
    return values.sum(axis=1)


def colsum(values: Any) -> Any:
    return rowsum(trans(values))


def trace(values: Any) -> Any:
    return np.diagonal(regular(values)).sum()


def first_difference(values: Any) -> Any:
    """It starts at the first index, and ends one before the last."""
    return values[values.first + 1 :].shift(values.first) - values[: values.last]


def second_difference(values: Any) -> Any:
    return first_difference(first_difference(values))


def outer_prod(first: Any, second: Any) -> Any:
    require_room(len(first), len(second))
    return np.outer(first, second)


def symmetrize(values: Any) -> Any:
    return (regular(values) + trans(values)) * 0.5


def _linear(name: str, *arrays: Any) -> Any:
    """A function of `linalg`: NumPy's where nothing is recorded, which is much quicker."""
    arrays = tuple(double(regular(array)) for array in arrays)
    if not any(symbolic(array._cells) for array in arrays):
        with contextlib.suppress(np.linalg.LinAlgError):  # JAX gives NaN instead.
            result = getattr(np.linalg, name)(*map(np.asarray, arrays))
            return Indexed(result, *arrays[-1].axes) if isinstance(result, np.ndarray) else result
    return apply(_traced, name, *arrays)


def _traced(name: str, *arrays: Any) -> Any:
    return getattr(jnp.linalg, name)(*arrays)


def inv(values: Any) -> Any:
    return _linear("inv", values)


def solve(values: Any, right: Any, *determinant: Any) -> Any:
    """Given two more arguments, also the log of the determinant's size, and its sign."""
    solution = _linear("solve", values, right)
    return (solution, *ln_det(values, 0)) if determinant else solution


def det(values: Any) -> Any:
    return _linear("det", values)


def ln_det(values: Any, sign: Any = None) -> Any:
    """The log of the determinant's size; given a second argument, also its sign."""
    found, size = _linear("slogdet", values)
    return size if sign is None else (size, int(found))


def ln_det_of_variables(values: Any, sign: Any) -> Any:
    """Of a dvar_matrix, ADMB multiplies the sign that it is given by the determinant's."""
    size, found = ln_det(values, 0)
    return size, sign * found


def choleski_decomp(values: Any) -> Any:
    """The lower factor, from the lower triangle."""
    values = regular(values)
    return _linear("cholesky", np.tril(values) + np.tril(values, -1).T)


class cubic_spline_function:
    """Through (x, y), with these slopes at the ends; a slope over 1e30 stands for no curvature there."""

    def __init__(self, x: Any, y: Any, first_slope: float = 0.0, last_slope: float = 0.0) -> None:
        from scipy.interpolate import CubicSpline

        require_room(4, len(x), len(x))
        # The spline is linear in y and the slopes, so one is made for each of them.
        basis, slopes = np.eye(len(x) + 2), (float(first_slope), float(last_slope))
        ends = [
            (2, 0 * unit) if slope > 0.99e30 else (1, unit * slope)
            for slope, unit in zip(slopes, basis[-2:], strict=True)
        ]
        self.weights, self.y = CubicSpline(np.asarray(x), basis[:-2], bc_type=ends), y.copy()

    def __call__(self, at: Any) -> Any:
        require_room(size_count(at), len(self.y))
        weights = self.weights(np.asarray(at) if isinstance(at, Indexed) else float(at))
        result = weights[..., :-2] @ self.y + weights[..., -2:].sum(axis=-1)
        return result.shift(at.first) if isinstance(at, Indexed) else result


def _evenly(count: int) -> Any:
    return Indexed(np.linspace(0, 1, count))


def cubic_spline(nodes: Any, at: Any) -> Any:
    """Through nodes that are spread evenly over the range of `at`."""
    return cubic_spline_function(_evenly(len(nodes)), nodes)((at - at.min()) / (at.max() - at.min()))


def bicubic_spline(x: Any, y: Any, knots: Any, result: Any) -> None:
    """Fill an even grid on the unit square by natural splines. As in statslib, x goes along a row of knots."""
    rows, columns = result.shape
    along = Indexed([cubic_spline_function(x, row, 1e30, 1e30)(_evenly(rows)) for row in knots])
    result[:] = [cubic_spline_function(y, along[:, i], 1e30, 1e30)(_evenly(columns)) for i in range(rows)]


def adromb(m: Any, function: Callable[[Any, Any], Any], start: Any, end: Any, halvings: int) -> Any:
    """Romberg's integral, from the trapezoid rule with up to 2**halvings intervals."""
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
