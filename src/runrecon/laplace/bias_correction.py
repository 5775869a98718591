"""The epsilon method (Thorson and Kristensen 2016): a reported value's mean over the effects, given the data.

Add epsilon times the value to f. The derivative of the marginal objective in epsilon, at zero, is then that mean:

    value + trace(H^-1 value_uu) / 2 - value_u . w

where w is the multiplier of `marginal`. With H^-1 = R R', the trace sums second derivatives along the columns of R.
Where the values' own Hessians are sparse, it needs only as many entries of H^-1.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from runrecon.hessian.colouring import Colouring, colour_symmetric
from runrecon.hessian.products import AnyArray, Scalar, hessian_product
from runrecon.hessian.sparse_ldl import LdlFactor, correlate
from runrecon.hessian.sparsity import lower_triangle, symmetric_pattern
from runrecon.laplace.joint import Effects, Entries, Theta, reported_values
from runrecon.laplace.kernels import SparsePlan
from runrecon.laplace.marginal import LaplaceFit
from runrecon.laplace.variances import inverse_at, report_jvp
from runrecon.model.problem import Problem

ReportedValues: TypeAlias = Float[AnyArray, " reported"]

COLUMNS_PER_CALL = 500  # Ctrl-C is heard between calls.
FEW_EFFECTS = 2_000  # Up to this many, going through all of the columns is quicker than detecting a pattern.
MOST_PATTERN_BUCKETS = 200


def bias_correction(fit: LaplaceFit, sizes: ReportedValues) -> ReportedValues:
    """Return what to add to each reported value. `sizes` are their rough magnitudes."""
    caller, mode = fit.marginal.caller, fit.point.mode
    shift = -caller(report_jvp, mode.theta, mode.u, np.zeros_like(mode.theta), fit.point.multiplier)
    if mode.u.size > FEW_EFFECTS:
        half_traces = _half_traces_by_pattern(fit, sizes)
        if half_traces is not None:
            return shift + half_traces
    for first in range(0, mode.u.size, COLUMNS_PER_CALL):
        ends = np.array(first), np.array(min(first + COLUMNS_PER_CALL, mode.u.size))
        shift = shift + caller.with_plan(_traces_by_column, mode.theta, mode.u, mode.iterate.factor, *ends) / 2
    return shift


def _traces_by_column(
    problem: Problem,
    plan: SparsePlan,
    theta: Theta,
    u: Effects,
    factor: LdlFactor,
    first: Int[Array, ""],
    stop: Int[Array, ""],
) -> ReportedValues:
    """Return the share of each trace that comes from a range of the columns of R."""
    report = partial(reported_values, problem, theta)

    def add(index: Int[Array, ""], total: ReportedValues) -> ReportedValues:
        column = correlate(plan.tiling, factor, (plan.tiling.order == index).astype(float))
        return total + jax.jvp(lambda u: jax.jvp(report, (u,), (column,))[1], (u,), (column,))[1]

    return lax.fori_loop(first, stop, add, jnp.zeros_like(report(u)))


def _half_traces_by_pattern(fit: LaplaceFit, sizes: ReportedValues) -> ReportedValues | None:
    """Return half of each trace, in time linear in the effects; None unless the values' Hessians are sparse."""
    caller, mode = fit.marginal.caller, fit.point.mode
    weights = np.random.default_rng(0).uniform(1, 2, sizes.size) / np.where(sizes > 0, sizes, 1.0)
    product = partial(caller, _weighted_product, mode.theta, mode.u, weights)
    if not np.isfinite(product(np.ones_like(mode.u))).all():
        return None
    pattern = symmetric_pattern(product, mode.u.size, MOST_PATTERN_BUCKETS)
    if pattern is None:
        return None
    if not pattern.nnz:
        return np.zeros(sizes.size)
    i, j = lower_triangle(pattern)
    inverse, known = inverse_at(fit, i, j, owner=i, most_lacking=0)
    if not known.all():
        return None
    colouring = colour_symmetric(pattern, mode.u.size + sizes.size)
    return caller.once(_sparse_traces, mode.theta, mode.u, colouring, inverse * np.where(i == j, 0.5, 1.0))


def _weighted_product(problem: Problem, theta: Theta, u: Effects, weights: ReportedValues, seed: Effects) -> Effects:
    """Return a product with the Hessian of a weighted sum of the reported values."""
    return hessian_product(lambda u: weights @ reported_values(problem, theta, u), u)(seed)


def _sparse_traces(
    problem: Problem, theta: Theta, u: Effects, colouring: Colouring, inverse: Entries
) -> ReportedValues:
    """Return each value's trace. That of a weighted sum is linear in the weights, so its gradient has them all."""

    def trace(weights: ReportedValues) -> Scalar:
        return inverse @ colouring.entries(partial(_weighted_product, problem, theta, u, weights))

    return jax.grad(trace)(jnp.zeros_like(reported_values(problem, theta, u)))
