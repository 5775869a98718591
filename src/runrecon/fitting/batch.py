"""A batch of refits as one kernel.

It settles only the plain cases: a minimum that is well determined, apart from what is plainly not determined at all.
Any other refit goes to the single fit's search and verdict. The two take their tolerances from `optimize.tolerances`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from runrecon.fitting.batch_effects import is_plain, minimize_marginal, value_derivatives
from runrecon.fitting.kernels import objective_by_cell
from runrecon.fitting.outcome import dispensable
from runrecon.hessian.arrowhead import Arrowhead, ArrowheadPattern, arrowhead_hessian
from runrecon.hessian.elements import ElementTables, component_values, covers_all_cells, element_hessian
from runrecon.hessian.products import AnyArray, Scalar, probe
from runrecon.jaxtools.hoisting import hoisted
from runrecon.jaxtools.strong_zeros import with_strong_zeros
from runrecon.jaxtools.xla_options import OFTEN, compiled_with
from runrecon.laplace.joint import merged, parameter_values, reported_values, split_space
from runrecon.laplace.kernels import SparsePlan
from runrecon.model.likelihood import Term
from runrecon.model.problem import Problem, changed, flat_report, total
from runrecon.optimize.projected_newton import (
    BatchWarmStart,
    Count,
    DeviceVector,
    Flag,
    Iterate,
    NewtonStep,
    Solution,
    minimize,
)
from runrecon.optimize.tolerances import at_bound, in_flat_direction

HessianTables: TypeAlias = ElementTables | SparsePlan | None  # Where the entries of a Hessian are
_Jvps: TypeAlias = Callable[[Float[Array, "direction parameter"]], Float[Array, "direction value"]]

ONE_BLOCK = 1e-10  # A value whose blocks' tags have less relative variance than this depends on one block alone.


class Refit(NamedTuple):
    """One refit's results, or with a leading axis a batch's. `values` are the parameters, then what is reported."""

    converged: Bool[AnyArray, "*refit"]
    objective: Float[AnyArray, "*refit"]
    max_gradient: Float[AnyArray, "*refit"]
    on_bound: Bool[AnyArray, "*refit parameter"]
    components: Float[AnyArray, "*refit component"]
    values: Float[AnyArray, "*refit value"]
    se: Float[AnyArray, "*refit value"]


class BatchResult(NamedTuple):
    refits: Refit  # `converged` says only that the refit is settled: it has failed if anything is `unidentified`.
    unidentified: Bool[AnyArray, "*refit parameter"]
    step: NewtonStep  # The last of one of the refits, which can give others a warm start


class BatchMethod(NamedTuple):
    """What a batch's program is compiled for."""

    pattern: ArrowheadPattern
    components: int
    strong_zeros: bool


@compiled_with(OFTEN)
def refit_batch(
    method: BatchMethod,
    side_by_side: bool,
    problems: Problem,
    count: Count,
    tables: HessianTables,
    warm_start: BatchWarmStart,
    with_se: Flag,
) -> BatchResult:
    """Refit the first `count` of the stacked problems.

    A GPU wants them side by side. On a CPU they go one after another, since side by side all would wait
    for the slowest and take every branch.
    """
    one = jax.jit(partial(refit, method, tables=tables, warm_start=warm_start, with_se=with_se))
    if side_by_side:
        found = jax.vmap(one)(problems)
        return found._replace(step=jax.tree.map(lambda leaf: leaf[0], found.step))

    def problem_at(i: Count | int) -> Problem:
        return jax.tree.map(lambda leaf: leaf[i], problems)

    def store(i: Count, results: BatchResult) -> BatchResult:
        found = one(problem_at(i))
        refits, unidentified = jax.tree.map(lambda stack, row: stack.at[i].set(row), results[:2], found[:2])
        return BatchResult(refits, unidentified, found.step)

    capacity = len(problems.space.start)
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), one.eval_shape(problem_at(0)))
    return lax.fori_loop(0, count, store, empty._replace(step=warm_start.step))


def refit(
    method: BatchMethod, problem: Problem, tables: HessianTables, warm_start: BatchWarmStart, with_se: Flag
) -> BatchResult:
    """Refit one problem."""
    if isinstance(tables, SparsePlan):
        return _refit_with_effects(method, problem, tables, warm_start, with_se)
    return _refit_without_effects(method, problem, tables, warm_start, with_se)


def _minimize(
    method: BatchMethod, problem: Problem, elements: ElementTables | None, warm_start: BatchWarmStart
) -> Solution:
    """Return the minimum of a problem without random effects. Its iterate's `aux` holds the components."""

    def evaluate(phase: Count, x: DeviceVector, _: Array) -> Iterate:
        def objective(x: DeviceVector) -> tuple[Scalar, Float[Array, " component"]]:
            components = component_values(changed(problem, phase=phase), elements, x)
            return components.sum(), components

        gradient, components = with_strong_zeros(jax.grad(objective, has_aux=True), method.strong_zeros)(x)
        if method.strong_zeros:  # They are for the derivatives alone.
            components = objective(x)[1]
        return Iterate(x, components.sum(), gradient, components)

    def hessian_at(phase: Count, iterate: Iterate) -> tuple[Arrowhead, Flag]:
        in_phase = changed(problem, phase=phase)
        if elements is not None:
            return element_hessian(in_phase, elements, method.pattern, iterate.x, iterate.gradient)
        differentiate = partial(arrowhead_hessian, partial(objective_by_cell, in_phase), pattern=method.pattern)
        hessian, exact = with_strong_zeros(differentiate, method.strong_zeros)(iterate.x)
        if method.strong_zeros:  # A fixed parameter's own entries may still be infinite.
            hessian = hessian.scaled(1.0 * (problem.space.phase > 0))
        return hessian, exact

    x, phase, components = jnp.zeros(method.pattern.size), jnp.zeros((), int), jnp.zeros(method.components)
    return minimize(
        hoisted(evaluate, phase, problem.space.start, components),
        hoisted(hessian_at, phase, Iterate(x, x[0], x, components)),
        problem.space,
        method.pattern,
        warm_start,
        components,
    )


def _refit_without_effects(
    method: BatchMethod, problem: Problem, elements: ElementTables | None, warm_start: BatchWarmStart, with_se: Flag
) -> BatchResult:
    space, pattern = problem.space, method.pattern
    size = space.start.size
    solution = _minimize(method, problem, elements, warm_start)
    step = solution.step
    x = solution.iterate.x[:size]
    idle = step.idle[:size]

    def values_at(x: DeviceVector) -> Float[Array, " value"]:
        return jnp.concatenate([x, flat_report(problem, x)])

    def jvps(directions: Float[Array, "direction parameter"]) -> Float[Array, "direction value"]:
        along = jax.vmap(lambda direction: jax.jvp(values_at, (x,), (direction[:size],))[1])
        return with_strong_zeros(along, method.strong_zeros)(directions)

    def padded(vector: Array) -> Array:
        return jnp.pad(vector, (0, pattern.size - size))

    values = values_at(x)
    flat = step.inverse.flat_direction(pattern)
    unused = lax.cond(jnp.any(idle), lambda: idle & _dispensable(problem, x), lambda: idle)
    unidentified = (idle & ~unused) | in_flat_direction(jnp.abs(flat[:size]))
    on_bound = (space.phase > 0) & at_bound(x, space.lower, space.upper) & ~unused & ~unidentified

    # One JVP shows which values depend on any parameter of a set.
    probes = [padded(mask * probe(size)) for mask in (idle, on_bound)]
    directions = jnp.stack([*probes, step.scale * flat, step.scale * jnp.abs(flat) * probe(pattern.size)])
    along_idle, along_bound, along_flat, along_any = jnp.abs(jvps(directions))
    undetermined = (along_idle > 0) | in_flat_direction(along_flat, along_any)

    def standard_errors() -> tuple[Float[Array, " value"], Flag]:
        variances, exact = _delta_method(jvps, step, step.inactive & ~padded(on_bound), pattern)
        return jnp.sqrt(variances), exact

    se, se_exact = lax.cond(with_se, standard_errors, lambda: (jnp.full(values.shape, jnp.nan), jnp.array(True)))
    fixed = jnp.pad(space.phase <= 0, (0, se.size - size))
    without_se = undetermined | (along_bound > 0) | ~jnp.isfinite(values) | fixed
    settled = solution.minimum & se_exact & (~with_se | jnp.all(jnp.isfinite(se) | without_se))
    if elements is not None:
        settled &= covers_all_cells(problem, elements, x)
    result = Refit(
        converged=settled,
        objective=solution.iterate.value,
        max_gradient=solution.max_gradient,
        on_bound=on_bound,
        components=solution.iterate.aux,
        values=jnp.where(undetermined, jnp.nan, values),
        se=jnp.where(without_se, jnp.nan, se),
    )
    return BatchResult(result, unidentified, step)


def _refit_with_effects(
    method: BatchMethod, problem: Problem, plan: SparsePlan, warm_start: BatchWarmStart, with_se: Flag
) -> BatchResult:
    space = problem.space
    outer, _ = split_space(space)
    solution = minimize_marginal(problem, plan, warm_start)
    theta, mode = solution.iterate.x, solution.iterate.aux
    on_bound = (outer.phase > 0) & at_bound(theta, outer.lower, outer.upper)
    values = jnp.concatenate([merged(space, theta, mode.u, jnp), reported_values(problem, theta, mode.u)])

    def standard_errors() -> tuple[Float[Array, " value"], Bool[Array, " value"]]:
        inside = solution.step.inactive & ~on_bound
        derivatives, conditional = value_derivatives(problem, plan, theta, mode, inside)
        of_inside = jnp.where(inside[:, None], derivatives, 0.0)
        variances, _ = _delta_method(lambda directions: directions @ of_inside, solution.step, inside, method.pattern)
        estimated = jnp.pad(space.phase > 0, (0, values.size - space.start.size), constant_values=True)
        return jnp.sqrt(variances + conditional), estimated & ~jnp.any(on_bound[:, None] & (derivatives != 0), axis=0)

    se, has_se = lax.cond(
        with_se, standard_errors, lambda: (jnp.full(values.shape, jnp.nan), jnp.zeros(values.shape, bool))
    )
    has_se &= jnp.isfinite(values)
    terms = problem.terms(parameter_values(problem, theta, mode.u)).values()
    result = Refit(
        converged=is_plain(problem, plan, solution) & jnp.all(jnp.isfinite(se) | ~has_se),
        objective=solution.iterate.value,
        max_gradient=solution.max_gradient,
        on_bound=merged(space, on_bound, jnp.zeros(mode.u.size, bool), jnp),
        components=jnp.array([*map(total, terms), solution.iterate.value - mode.joint]),
        values=values,
        se=jnp.where(has_se, se, jnp.nan),
    )
    return BatchResult(result, jnp.zeros_like(result.on_bound), solution.step)


def _delta_method(
    jvps: _Jvps, step: NewtonStep, inside: Bool[Array, " parameter"], pattern: ArrowheadPattern
) -> tuple[Float[Array, " value"], Flag]:
    """Return the variances that the `inside` parameters give the values, and whether the premise below holds.

    The covariance is never formed. The inverse of an arrowhead is the blocks' inverses plus U S^-1 U', where
    U = (-coupling, identity). If each value depends on one block only, one JVP serves for all of the blocks at once.
    """
    inverse = step.inverse
    blocks, width = pattern.local.shape
    shared = len(pattern.shared)
    scale = jnp.where(inside, step.scale, 0.0)
    tags = probe(blocks)[:, None]
    local = jnp.concatenate(
        [
            -(inverse.root @ inverse.coupling.reshape(blocks * width, shared).T).reshape(shared, blocks, width),
            jnp.broadcast_to(np.eye(width)[:, None, :], (width, blocks, width)),
            jnp.moveaxis(inverse.blocks, 2, 0),
            np.array([probe(width) * tags**power for power in range(3)]),
        ]
    )
    directions = jax.vmap(pattern.join)(local, jnp.pad(inverse.root, ((0, len(local) - shared), (0, 0))))
    through_shared, along_axes, through_blocks, (m0, m1, m2) = jnp.split(
        jvps(scale * directions), np.cumsum([shared, width, width])
    )
    variances = jnp.sum(through_shared**2, 0) + jnp.sum(along_axes * through_blocks, 0)
    # Three moments of the blocks' tags have no spread exactly when a single block contributes.
    return variances, ~jnp.any(jnp.abs(m0 * m2 - m1**2) > ONE_BLOCK * m1**2)


def _dispensable(problem: Problem, x: DeviceVector) -> Bool[Array, " parameter"]:
    terms = [term for term in problem.terms(problem.unflatten(x)).values() if isinstance(term, Term)]
    weighted = [(term.observed, term.weights()) for term in terms]
    reported, pull_back = jax.vjp(partial(flat_report, problem), x)
    return dispensable(problem.space.layout, weighted, pull_back(probe(reported.size))[0] == 0, jnp)
