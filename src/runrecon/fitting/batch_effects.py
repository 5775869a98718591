"""A whole fit with random effects as one function, so that many can go side by side.

It uses the single fit's kernels and the base fit's plan. Whatever the single fit might have something to say about
is left unsettled: a mode that needs damping, an entry of H outside the plan, a variance on its way to zero.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.fitting.batch.arrow import Arrow
from runrecon.fitting.batch.secant import Place
from runrecon.fitting.batch.solver import Head, Solution, solve
from runrecon.fitting.curvature import Pattern, probe
from runrecon.fitting.laplace import factorization, kernels
from runrecon.fitting.laplace.explanations import GONE, regular
from runrecon.fitting.laplace.joint import HALF_LOG_2PI, joined, part, reported, values
from runrecon.fitting.laplace.kernels import Plan
from runrecon.fitting.laplace.marginal import CANCELLED, TRIAL_STEPS
from runrecon.fitting.laplace.newton import newton_with_slope
from runrecon.model.problem import Problem, changed, total

AGREEMENT = 1e-7  # of H^-1 times an exact product with H, and the vector that went in


class _Mode(NamedTuple):
    u: Any
    joint: Any
    diagonal: Any  # Of H
    factor: Any
    multiplier: Any
    variances: Any


class Found(NamedTuple):
    """`values` and `se` hold all of the parameters, and then what is reported."""

    solution: Solution
    settled: Array
    on_bound: Array
    components: Array  # With the Laplace term last
    values: Array
    se: Array


def fit_with_effects(problem: Problem, plan: Plan, head: Head, with_se: Array) -> Found:
    space, outer, effects = problem.space, part(problem.space, False), part(problem.space, True)
    solution = _search(problem, plan, head)
    theta, mode, step = solution.place.x, solution.place.kept, solution.step
    on_bound = (outer.phase > 0) & ((theta <= outer.lower) | (theta >= outer.upper))
    numbers = jnp.concatenate([joined(space, theta, mode.u), reported(problem, theta, mode.u)])
    se, known = lax.cond(
        with_se,
        lambda: _standard_errors(problem, plan, solution, on_bound),
        lambda: (jnp.full(numbers.shape, jnp.nan), jnp.zeros(numbers.shape, bool)),
    )
    known &= jnp.isfinite(numbers)

    direction = probe(mode.u.size) * lax.rsqrt(mode.diagonal)
    exact = kernels.product(problem, theta, mode.u, jnp.zeros_like(theta), direction).u
    whole = jnp.abs(factorization.solve(plan.tiling, mode.factor, exact) - direction) < AGREEMENT * direction
    sound = regular(mode.diagonal, mode.variances, mode.multiplier)
    inside = (effects.phase == 0) | ((effects.lower < mode.u) & (mode.u < effects.upper))
    settled = solution.minimum & ~step.idle.any() & jnp.all(whole & sound & inside)
    terms = problem.terms(values(problem, theta, mode.u)).values()
    return Found(
        solution,
        settled & jnp.all(jnp.isfinite(se) | ~known),
        joined(space, on_bound, jnp.zeros(mode.u.size, bool)),
        jnp.array([*map(total, terms), solution.place.value - mode.joint]),
        numbers,
        jnp.where(known, se, jnp.nan),
    )


def _search(problem: Problem, plan: Plan, head: Head) -> Solution:
    """Each inner search starts from the mode at the last point that was accepted."""
    outer, effects, random = part(problem.space, False), part(problem.space, True), problem.space.is_random
    pattern, constant = Pattern(outer.start.size), -HALF_LOG_2PI * jnp.count_nonzero(effects.phase)

    @jax.jit
    def inner(phase: Array, theta: Array, u: Array) -> Place:
        at = newton_with_slope(changed(problem, phase=phase), plan, theta, u, jnp.array([0.0, TRIAL_STEPS]))
        now, (gradient, multiplier, inverse) = at.summary, at.slope
        mode = _Mode(at.u, now.value, at.entries[plan.diagonal], at.factor, multiplier, inverse[plan.diagonal])
        value = jnp.where(now.settled > 0, now.value + now.log_determinant / 2 + constant, jnp.nan)
        return Place(theta, value, gradient, mode)

    def measure(phase: Array, place: Place) -> tuple[Arrow, Array]:
        theta, mode, free = place.x, place.kept, outer.phase > 0
        at = theta, mode.u, mode.factor, mode.multiplier
        bends = kernels.curvature(changed(problem, phase=phase), plan, *at, jnp.eye(theta.size), jnp.array(theta.size))
        hessian = bends.theta + bends.drift @ bends.u.T
        hessian = jnp.where(free & free[:, None], (hessian + hessian.T) / 2, 0.0)
        own, stiffening = jnp.abs(jnp.diagonal(hessian)), (bends.diagonal / mode.diagonal) ** 2
        real = own >= CANCELLED * (jnp.abs(bends.unrelaxed) + stiffening.sum(axis=1))
        varied = (stiffening.max(axis=1) <= GONE**2 * own) | (theta <= outer.lower) | (theta >= outer.upper)
        arrow = Arrow(pattern, jnp.zeros((0, 0, 0)), jnp.zeros((0, 0, theta.size)), hessian)
        return arrow, jnp.all((real & varied) | ~free)

    u = jnp.where(head.warm & (effects.phase > 0), head.x[random], effects.start)
    blank = jax.tree.map(jnp.zeros_like, inner.eval_shape(jnp.zeros((), int), outer.start, u).kept)
    return solve(
        lambda phase, theta, mode: inner(phase, theta, mode.u),
        measure,
        outer,
        pattern,
        head._replace(x=head.x[~random]),
        blank._replace(u=u),
    )


def _standard_errors(problem: Problem, plan: Plan, solution: Solution, on_bound: Array) -> tuple[Array, Array]:
    """As `laplace.optimum` gives them, and which values have one."""
    space, theta, mode, step = problem.space, solution.place.x, solution.place.kept, solution.step
    inside = step.coupled & ~on_bound

    def slopes(along: Array, moves: Array) -> Array:
        pull = kernels.product(problem, theta, mode.u, along, jnp.zeros_like(mode.u)).u
        drift = jnp.where(moves, -factorization.solve(plan.tiling, mode.factor, pull), 0.0)
        through = jax.jvp(partial(reported, problem), (theta, mode.u), (along, drift))[1]
        return jnp.concatenate([joined(space, along, drift), through])

    def conditional(row: Array) -> Array:
        (slope,) = pull_back(1.0 * (np.arange(report.size) == row))
        return slope @ factorization.solve(plan.tiling, mode.factor, slope)

    each = jax.vmap(slopes)(jnp.eye(theta.size), inside)
    spread = step.inverse.root @ jnp.where(inside[:, None], step.scale[:, None] * each, 0.0)
    report, pull_back = jax.vjp(partial(reported, problem, theta), mode.u)
    own = jnp.concatenate(
        [joined(space, jnp.zeros_like(theta), mode.variances), lax.map(conditional, jnp.arange(report.size))]
    )
    known = ~jnp.any(on_bound[:, None] & (each != 0), axis=0) & jnp.append(space.phase > 0, jnp.ones(report.size, bool))
    return jnp.sqrt(jnp.sum(spread**2, axis=0) + own), known
