"""The Laplace approximation inside a batch: the outer search, the inner searches and the variances, all on the device.

It uses the single fit's kernels and the base fit's sparsity pattern. Whatever the single fit might have something to
say about is left to it: a mode that needs damping, an entry of H outside the pattern, a variance on its way to zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from runrecon.hessian.arrowhead import Arrowhead, ArrowheadPattern
from runrecon.hessian.products import Scalar, probe
from runrecon.hessian.sparse_ldl import LdlFactor, solve
from runrecon.laplace import kernels
from runrecon.laplace.joint import Effects, Theta, merged, normalizing_constant, reported_values, split_space
from runrecon.laplace.kernels import SparsePlan
from runrecon.laplace.marginal import TRIAL_STEPS
from runrecon.laplace.variances import report_jvp
from runrecon.model.problem import Problem, changed
from runrecon.optimize.projected_newton import BatchWarmStart, Count, Flag, Iterate, Solution, minimize
from runrecon.optimize.tolerances import VANISHING_VARIANCE, at_bound, is_regular, log_variance_is_uncertain

ROUND_TRIP_TOLERANCE = 1e-7  # between a vector, and the factor's solution for its exact product with H


class BatchMode(NamedTuple):
    """The `aux` of an iterate."""

    u: Effects
    joint: Scalar
    diagonal: Effects  # Of H
    factor: LdlFactor
    multiplier: Effects
    variances: Effects  # The diagonal of H^-1


def minimize_marginal(problem: Problem, plan: SparsePlan, warm_start: BatchWarmStart) -> Solution:
    """Return the minimum over theta. Each inner search starts from the mode at the last point that was accepted."""
    outer, effects = split_space(problem.space)
    pattern = ArrowheadPattern(outer.start.size)
    constant = normalizing_constant(effects, jnp)

    @jax.jit
    def evaluate(phase: Count, theta: Theta, u: Effects) -> Iterate:
        limits = jnp.array([0.0, TRIAL_STEPS])
        found = kernels.inner_newton_and_gradient(changed(problem, phase=phase), plan, theta, u, limits)
        assert found.marginal is not None
        gradient, multiplier, inverse = found.marginal
        status = found.status
        diagonal = found.entries[plan.diagonal]
        mode = BatchMode(found.u, status.value, diagonal, found.factor, multiplier, inverse[plan.diagonal])
        value = jnp.where(status.converged > 0, status.value + status.log_determinant / 2 + constant, jnp.nan)
        return Iterate(theta, value, gradient, mode)

    def hessian_at(phase: Count, iterate: Iterate) -> tuple[Arrowhead, Flag]:
        theta, mode = iterate.x, iterate.aux
        free = outer.phase > 0
        at = changed(problem, phase=phase), plan, theta, mode.u, mode.factor, mode.multiplier
        products = kernels.lagrangian_products(*at, jnp.eye(theta.size), jnp.array(theta.size))
        hessian, dlog_diagonal, noise = kernels.marginal_hessian(products, mode.diagonal, free, jnp)
        curvature = jnp.abs(jnp.diagonal(hessian))
        vanishing = log_variance_is_uncertain(jnp.abs(dlog_diagonal).max(axis=1), curvature, VANISHING_VARIANCE)
        plain = (curvature >= noise) & (~vanishing | at_bound(theta, outer.lower, outer.upper))
        return Arrowhead(pattern, jnp.zeros((0, 0, 0)), jnp.zeros((0, 0, theta.size)), hessian), jnp.all(plain | ~free)

    random = problem.space.is_random
    u = jnp.where(warm_start.enabled & (effects.phase > 0), warm_start.x[random], effects.start)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(jnp.zeros((), int), outer.start, u).aux)
    return minimize(
        lambda phase, theta, mode: evaluate(phase, theta, mode.u),
        hessian_at,
        outer,
        pattern,
        warm_start._replace(x=warm_start.x[~random]),
        blank._replace(u=u),
    )


def is_plain(problem: Problem, plan: SparsePlan, solution: Solution) -> Flag:
    """Return whether this is a minimum at which H is complete and regular, and the modes are inside their bounds."""
    _, effects = split_space(problem.space)
    theta, mode = solution.iterate.x, solution.iterate.aux
    direction = probe(mode.u.size) * lax.rsqrt(mode.diagonal)
    exact = kernels.joint_hessian_product(problem, theta, mode.u, jnp.zeros_like(theta), direction).u
    complete = jnp.abs(solve(plan.tiling, mode.factor, exact) - direction) < ROUND_TRIP_TOLERANCE * direction
    regular = is_regular(mode.diagonal, mode.variances, mode.multiplier)
    inside = (effects.phase == 0) | ((effects.lower < mode.u) & (mode.u < effects.upper))
    return solution.minimum & ~solution.step.idle.any() & jnp.all(complete & regular & inside)


def value_derivatives(
    problem: Problem, plan: SparsePlan, theta: Theta, mode: BatchMode, inside: Bool[Array, " theta"]
) -> tuple[Float[Array, "theta value"], Float[Array, " value"]]:
    """Return the derivatives in theta of all parameters and reported values, and their variances at known theta.

    The modes follow those of theta that are `inside`.
    """

    def along(axis: Theta, followed: Flag) -> Float[Array, " value"]:
        crossed = kernels.joint_hessian_product(problem, theta, mode.u, axis, jnp.zeros_like(mode.u)).u
        du = jnp.where(followed, -solve(plan.tiling, mode.factor, crossed), 0.0)
        return jnp.concatenate([merged(problem.space, axis, du, jnp), report_jvp(problem, theta, mode.u, axis, du)])

    derivatives = jax.vmap(along)(jnp.eye(theta.size), inside)
    reported, pull_back = jax.vjp(partial(reported_values, problem, theta), mode.u)

    def conditional_variance(row: Count) -> Scalar:
        (gradient,) = pull_back(1.0 * (np.arange(reported.size) == row))
        return gradient @ solve(plan.tiling, mode.factor, gradient)

    of_parameters = merged(problem.space, jnp.zeros_like(theta), mode.variances, jnp)
    return derivatives, jnp.concatenate([of_parameters, lax.map(conditional_variance, jnp.arange(reported.size))])
