"""How much reported values vary with the effects while the other parameters stay put: the diagonal of J H^-1 J'.

J is never formed whole. A row with a few entries needs only as many entries of H^-1, and a long one takes a solve.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from runrecon.fitting.laplace.factorization import factorize, inverse_entries
from runrecon.fitting.laplace.joint import observed, observing, reported
from runrecon.fitting.laplace.kernels import Slopes
from runrecon.fitting.laplace.marginal import Marginal, Point
from runrecon.fitting.laplace.ordering import Tiling, plan_tiling
from runrecon.fitting.laplace.patterns import lower, pairs, positions
from runrecon.fitting.laplace.sparsity import sparse_rows
from runrecon.model.problem import Problem

SHORT = 32  # The most entries in a row that is taken pair by pair
MANY = 500  # For more rows than this, a factorization with their pairs in it is quicker than a solve for each.


def report_slope(problem: Problem, theta: Array, u: Array, along_theta: Array, along_u: Array) -> Array:
    return jax.jvp(partial(reported, problem), (theta, u), (along_theta, along_u))[1]


def report_gradient(problem: Problem, theta: Array, u: Array, row: Array) -> Slopes:
    def element(at: Slopes) -> Array:
        values = reported(observing(problem, at.y), at.theta, at.u)
        return jnp.sum(jnp.where(jnp.arange(values.size) == row, values, 0.0))

    return jax.grad(element)(Slopes(theta, u, observed(problem)))


def wider_inverse(problem: Problem, tiling: Tiling, entries: Array) -> Array:
    return inverse_entries(tiling, factorize(tiling, entries)[0])


def conditional_variances(
    marginal: Marginal, point: Point, finite: np.ndarray, open_ended: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each reported value, and whether it moves with the effects at all.

    It is NaN for a value that is not `finite`, or that moves with an effect whose own variance is `open_ended`.
    """
    call, mode = marginal.call, point.mode
    shape, still = (finite.size, mode.u.size), np.zeros_like(mode.theta)
    product = partial(call, report_slope, mode.theta, mode.u, still)
    rows, long = sparse_rows(product, shape, np.flatnonzero(finite), lambda buckets, left: buckets <= min(left, 500))
    variances, moving = np.where(finite, 0.0, np.nan), np.diff(rows.indptr) > 0

    def by_solving(row: int, slope: np.ndarray) -> None:
        variances[row] = np.nan if slope[open_ended].any() else slope @ marginal.modes.solve(mode, slope)
        moving[row] = slope.any()

    spoiled = []
    for row in long:
        slope = call(report_gradient, mode.theta, mode.u, np.array(row)).u
        by_solving(row, slope) if np.isfinite(slope).all() else spoiled.append(row)
    if spoiled:  # In reverse, a NaN in any reported value can spread to the slopes of all.
        rows = rows + sparse_rows(product, shape, np.array(spoiled), lambda *_: True)[0]

    lengths = np.diff(rows.indptr)
    short = np.flatnonzero((lengths > 0) & (lengths <= SHORT))
    k, left, right = pairs(rows, short, short)
    i, j = rows.indices[left], rows.indices[right]
    inverse, known = inverse_at(marginal, point, np.maximum(i, j), np.minimum(i, j), k, MANY)
    products = np.where(open_ended[i], np.nan, rows.data[left] * inverse * rows.data[right])
    variances[short], moving[short] = np.maximum(np.bincount(k, products, short.size), 0.0), True
    for row in [*short[np.unique(k[~known])], *np.flatnonzero(lengths > SHORT)]:
        by_solving(row, rows[[row]].toarray()[0])
    return variances, moving


def conditional_covariance(marginal: Marginal, point: Point, chosen: np.ndarray) -> np.ndarray:
    """The whole of J H^-1 J' for some of the parameters and reported values, numbered in that order."""
    random, mode = marginal.call.problem.space.is_random, point.mode
    among_effects = np.where(random, np.cumsum(random) - 1, -1)

    def slope(i: int) -> np.ndarray:
        if i < random.size:
            return (np.arange(mode.u.size) == among_effects[i]) * (marginal.effects.phase > 0) * 1.0
        return marginal.call(report_gradient, mode.theta, mode.u, np.array(i - random.size)).u

    rows = sparse.vstack([sparse.csr_array(slope(i)[None]) for i in chosen], format="csr")
    return np.array([rows @ marginal.modes.solve(mode, rows[[k]].toarray()[0]) for k in range(len(chosen))])


def inverse_at(
    marginal: Marginal, point: Point, i: np.ndarray, j: np.ndarray, row: np.ndarray, few: int
) -> tuple[np.ndarray, np.ndarray]:
    """Entries of the lower triangle of H^-1, and which of them are known. Those of a `few` rows may not be."""
    structure, inverse = marginal.modes.structure, point.inverse
    found = positions(structure.rows, structure.columns, i, j)
    if np.unique(row[found < 0]).size > few:
        more = sparse.csr_array((np.ones(i.size, bool), (i, j)), shape=structure.pattern.shape)
        pattern = structure.pattern + more + more.T
        if (tiling := plan_tiling(pattern)) is not None:
            rows, columns = lower(pattern)
            entries = np.zeros(rows.size)
            entries[positions(rows, columns, structure.rows, structure.columns)] = point.mode.at.entries
            inverse, found = marginal.call.once(wider_inverse, tiling, entries), positions(rows, columns, i, j)
    return inverse[found], found >= 0
