"""A batch of refits as one function to compile.

It settles only the plain cases: a minimum that is well determined, apart from what is plainly not determined at all.
Any other refit goes to the single fit's Newton search and verdict.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.compiling.options import OFTEN, compiled_with
from runrecon.fitting.batch import elements as by_elements
from runrecon.fitting.batch.arrow import Arrow, differentiate
from runrecon.fitting.batch.effects import fit_with_effects
from runrecon.fitting.batch.elements import Elements
from runrecon.fitting.batch.hoisting import hoisted
from runrecon.fitting.batch.newton import Step
from runrecon.fitting.batch.secant import Place
from runrecon.fitting.batch.solver import Head, Solution, solve
from runrecon.fitting.convergence import LOADING
from runrecon.fitting.curvature import Pattern, probe
from runrecon.fitting.kernel import objective_by_cell
from runrecon.fitting.laplace.kernels import Plan
from runrecon.fitting.zeros import with_strong_zeros
from runrecon.model.likelihood import Term
from runrecon.model.problem import Problem, changed, flat_report
from runrecon.model.values import element_labels

Tables = Elements | Plan | None  # Where the entries of a Hessian are


class Refit(NamedTuple):
    """One refit's results, or with a leading axis a batch's. `values` are the parameters, then what is reported."""

    converged: Any
    objective: Any
    max_gradient: Any
    on_bound: Any
    components: Any
    values: Any
    se: Any


class Batch(NamedTuple):
    refits: Refit  # `converged` says only that the refit is settled: it has failed if anything is `unidentified`.
    unidentified: Any
    step: Any  # The last of one of the refits, which can give others a head start


class Method(NamedTuple):
    """What a batch's program is compiled for."""

    pattern: Pattern
    components: int
    strong: bool  # Derivatives need strong zeros.


@compiled_with(OFTEN)
def refit_batch(
    method: Method,
    side_by_side: bool,
    problems: Problem,
    count: Array,
    tables: Tables,
    head: Head,
    with_se: Array,
) -> Batch:
    """Refit the first `count` of the stacked problems.

    A GPU wants them side by side. On a CPU they go one after another, since side by side all would wait
    for the slowest and take every branch.
    """
    one = jax.jit(partial(refit, method, tables=tables, head=head, with_se=with_se))
    if side_by_side:
        found = jax.vmap(one)(problems)
        return found._replace(step=jax.tree.map(lambda leaf: leaf[0], found.step))

    def pick(i: Any) -> Problem:
        return jax.tree.map(lambda leaf: leaf[i], problems)

    def store(i: Array, results: Batch) -> Batch:
        found = one(pick(i))
        stacks = jax.tree.map(lambda a, b: a.at[i].set(b), results._replace(step=None), found._replace(step=None))
        return stacks._replace(step=found.step)

    capacity = len(problems.space.start)
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), one.eval_shape(pick(0)))
    return lax.fori_loop(0, count, store, empty._replace(step=head.step))


def _search(method: Method, problem: Problem, elements: Elements | None, head: Head) -> Solution:
    def evaluate(phase: Array, x: Array, _: Array) -> Place:
        def objective(x: Array) -> tuple[Array, Array]:
            parts = by_elements.components(changed(problem, phase=phase), elements, x)
            return parts.sum(), parts

        gradient, parts = with_strong_zeros(jax.grad(objective, has_aux=True), method.strong)(x)
        parts = objective(x)[1] if method.strong else parts
        return Place(x, parts.sum(), gradient, parts)

    def measure(phase: Array, place: Place) -> tuple[Arrow, Array]:
        now = changed(problem, phase=phase)
        if elements is not None:
            return by_elements.assemble(now, elements, method.pattern, place.x, place.gradient)
        hessian = partial(differentiate, partial(objective_by_cell, now), pattern=method.pattern)
        arrow, exact = with_strong_zeros(hessian, method.strong)(place.x)
        return arrow.scaled(1.0 * (problem.space.phase > 0)) if method.strong else arrow, exact

    x, phase, parts = jnp.zeros(method.pattern.size), jnp.zeros((), int), jnp.zeros(method.components)
    functions = hoisted(evaluate, phase, problem.space.start, parts), hoisted(measure, phase, Place(x, x[0], x, parts))
    return solve(*functions, problem.space, method.pattern, head, parts)


def refit(method: Method, problem: Problem, tables: Tables, head: Head, with_se: Array) -> Batch:
    if not isinstance(tables, Plan):
        return _without_effects(method, problem, tables, head, with_se)
    solution, settled, *results = fit_with_effects(problem, tables, head, with_se)
    result = Refit(settled, solution.place.value, solution.max_gradient, *results)
    return Batch(result, jnp.zeros_like(result.on_bound), solution.step)


def _without_effects(method: Method, problem: Problem, elements: Elements | None, head: Head, with_se: Array) -> Batch:
    space, pattern, solution = problem.space, method.pattern, _search(method, problem, elements, head)
    size, step = space.start.size, solution.step
    x, idle = solution.place.x[:size], step.idle[:size]

    def reported(x: Array) -> Array:
        return jnp.concatenate([x, flat_report(problem, x)])

    def slopes(directions: Array) -> Array:
        along = jax.vmap(lambda direction: jax.jvp(reported, (x,), (direction[:size],))[1])
        return with_strong_zeros(along, method.strong)(directions)

    def padded(vector: Array) -> Array:
        return jnp.pad(vector, (0, pattern.size - size))

    values, flat = reported(x), pattern.join(step.inverse.flat, jnp.zeros(len(pattern.shared)))
    unused = lax.cond(jnp.any(idle), lambda: idle & _dispensable(problem, x), lambda: idle)
    unidentified = (idle & ~unused) | (jnp.abs(flat[:size]) > LOADING)
    on_bound = (space.phase > 0) & ((x <= space.lower) | (x >= space.upper)) & ~unused & ~unidentified
    marks = [padded(mask * probe(size)) for mask in (idle, on_bound)]
    by_idle, by_bound, by_flat, by_any = jnp.abs(
        slopes(jnp.stack([*marks, step.scale * flat, step.scale * jnp.abs(flat) * probe(pattern.size)]))
    )
    undetermined = (by_idle > 0) | (by_flat > LOADING * by_any)
    se, se_exact = lax.cond(
        with_se,
        lambda: _standard_errors(slopes, step, jnp.where(step.coupled & ~padded(on_bound), step.scale, 0.0), pattern),
        lambda: (jnp.full(values.shape, jnp.nan), jnp.array(True)),
    )
    without_se = undetermined | (by_bound > 0) | ~jnp.isfinite(values) | jnp.pad(space.phase <= 0, (0, se.size - size))
    settled = solution.minimum & se_exact & (~with_se | jnp.all(jnp.isfinite(se) | without_se))
    result = Refit(
        settled if elements is None else settled & by_elements.covers(problem, elements, x),
        solution.place.value,
        solution.max_gradient,
        on_bound,
        solution.place.kept,
        jnp.where(undetermined, jnp.nan, values),
        jnp.where(without_se, jnp.nan, se),
    )
    return Batch(result, unidentified, step)


def _standard_errors(
    slopes: Callable[[Array], Array], step: Step, scale: Array, pattern: Pattern
) -> tuple[Array, Array]:
    """The delta method without forming the covariance, and whether its premise holds.

    The inverse of an arrow is the blocks' inverses plus U S^-1 U', where U = (-coupling, identity). If each
    quantity touches one block only, one directional derivative serves for all of the blocks at once.
    """
    inverse, (blocks, width), shared = step.inverse, pattern.local.shape, len(pattern.shared)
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
    through_shared, along, through_blocks, (m0, m1, m2) = jnp.split(
        slopes(scale * directions), np.cumsum([shared, width, width])
    )
    variance = jnp.sum(through_shared**2, 0) + jnp.sum(along * through_blocks, 0)
    # Three moments of the blocks' tags have no spread exactly when a single block contributes.
    return jnp.sqrt(variance), ~jnp.any(jnp.abs(m0 * m2 - m1**2) > 1e-10 * m1**2)


def _dispensable(problem: Problem, x: Array) -> Array:
    """Returns the mask of `fitting.found.dispensable`, inside a compiled program."""
    terms = [term for term in problem.terms(problem.unflatten(x)).values() if isinstance(term, Term)]
    columns = np.array([project for term in terms for project in term.observed.projects], dtype=object)
    observed = jnp.concatenate([jnp.zeros(0, bool), *(jnp.any(t.weights() != 0, axis=0).ravel() for t in terms)])
    projects = np.array(list(dict.fromkeys(columns)), dtype=object)
    empty = ~jnp.any(observed & (projects[:, None] == columns), axis=1)
    labels = np.array([label for _, axes in problem.space.layout for label in element_labels(axes)], dtype=object)
    reported, pull_back = jax.vjp(partial(flat_report, problem), x)
    unreported = pull_back(probe(reported.size))[0] == 0
    lacking = jnp.any(empty) | any(not term.observed.projects for term in terms)
    return jnp.any(empty & (labels[:, None] == projects), axis=1) | (lacking & unreported)
