"""The epsilon method (Thorson and Kristensen 2016): a reported value's mean over the effects, given the data.

Add epsilon times the value to f. The slope of the marginal objective in epsilon, at zero, is then that mean:

    value + trace(H^-1 value_uu) / 2 - value_u . w

where w is the multiplier of `marginal`. With H^-1 = R R', the trace sums second derivatives along the columns of R.
Where the values' own Hessians are sparse, it needs only as many entries of H^-1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.fitting.laplace.colouring import Colouring, colour_symmetric
from runrecon.fitting.laplace.factorization import Factor, correlate
from runrecon.fitting.laplace.joint import reported
from runrecon.fitting.laplace.kernels import Plan
from runrecon.fitting.laplace.marginal import Marginal, Point
from runrecon.fitting.laplace.patterns import lower
from runrecon.fitting.laplace.sparsity import symmetric_nonzeros
from runrecon.fitting.laplace.variances import inverse_at, report_slope
from runrecon.model.problem import Problem

AT_ONCE = 500  # Columns in one call. Ctrl-C is heard between calls.
FEW = 2_000  # Up to this many effects, going through all of the columns is quicker than finding a pattern.
MOST_BUCKETS = 200


def traces(problem: Problem, plan: Plan, theta: Array, u: Array, factor: Factor, first: Array, stop: Array) -> Array:
    report, places = partial(reported, problem, theta), plan.tiling.order

    def add(column: Array, total: Array) -> Array:
        along = correlate(plan.tiling, factor, (places == column).astype(float))
        return total + jax.jvp(lambda u: jax.jvp(report, (u,), (along,))[1], (u,), (along,))[1]

    return lax.fori_loop(first, stop, add, jnp.zeros_like(report(u)))


def weighted_product(problem: Problem, theta: Array, u: Array, weights: Array, seed: Array) -> Array:
    """A product with the Hessian of a weighted sum of the reported values."""
    return jax.jvp(jax.grad(lambda u: weights @ reported(problem, theta, u)), (u,), (seed,))[1]


def sparse_traces(problem: Problem, theta: Array, u: Array, colouring: Colouring, inverse: Array) -> Array:
    """The trace for a weighted sum is linear in the weights, so its gradient has every value's own."""

    def trace(weights: Array) -> Array:
        return inverse @ colouring.entries(partial(weighted_product, problem, theta, u, weights))

    return jax.grad(trace)(jnp.zeros_like(reported(problem, theta, u)))


def bias(marginal: Marginal, point: Point, sizes: np.ndarray) -> np.ndarray:
    """What to add to each reported value. `sizes` are their rough magnitudes."""
    call, mode = marginal.call, point.mode
    shift = -call(report_slope, mode.theta, mode.u, np.zeros_like(mode.theta), point.multiplier)
    if mode.u.size > FEW and (found := _by_pattern(marginal, point, sizes)) is not None:
        return shift + found
    for first in range(0, mode.u.size, AT_ONCE):
        ends = np.array(first), np.array(min(first + AT_ONCE, mode.u.size))
        shift = shift + call.planned(traces, mode.theta, mode.u, mode.at.factor, *ends) / 2
    return shift


def _by_pattern(marginal: Marginal, point: Point, sizes: np.ndarray) -> np.ndarray | None:
    """Half of each trace, in time linear in the effects; None unless the values' Hessians are sparse."""
    mode, random = point.mode, np.random.default_rng(0)
    weights = random.uniform(1, 2, sizes.size) / np.where(sizes > 0, sizes, 1.0)
    product = partial(marginal.call, weighted_product, mode.theta, mode.u, weights)
    if not np.isfinite(product(np.ones_like(mode.u))).all():
        return None
    if (pattern := symmetric_nonzeros(product, mode.u.size, MOST_BUCKETS)) is None:
        return None
    if not pattern.nnz:
        return np.zeros(sizes.size)
    i, j = lower(pattern)
    inverse, known = inverse_at(marginal, point, i, j, i, 0)
    halved, colouring = inverse * np.where(i == j, 0.5, 1.0), colour_symmetric(pattern, mode.u.size + sizes.size)
    return marginal.call.once(sparse_traces, mode.theta, mode.u, colouring, halved) if known.all() else None
