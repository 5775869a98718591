"""What a single fit computes on the device: the search, and then a close look at where it ended."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import Pattern, differentiate, probe
from runrecon.fitting.newton import newton_step, relative_change
from runrecon.fitting.solver import solve
from runrecon.model.likelihood import Term
from runrecon.model.observations import Observations, find_observations, with_values
from runrecon.model.problem import Problem, changed, flat_objective, flat_report, total
from runrecon.model.quantities import Quantity
from runrecon.model.values import element_labels, element_names


class Component(eqx.Module):
    """One component's share of the objective and, for a likelihood term, its cells."""

    name: str = eqx.field(static=True)
    value: Any
    observed: Observations | None = None
    cells: Any = None  # weight, fitted, sd, residual, nll and influence, stacked
    distribution: str = eqx.field(static=True, default="")


class Reported(eqx.Module):
    name: str = eqx.field(static=True)
    quantity: Quantity


class Outcome(NamedTuple):
    """All that is known at one point, from the dense Hessian."""

    x: Any
    value: Any
    gradient: Any
    hessian: Any
    max_gradient: Any
    change: Any  # What one more Newton step would change, relative to max(1, |x|)
    unused: Any
    components: list[Component]  # Lists, because JAX sorts a dict and the template's order would be lost.
    reported: list[Reported]
    jacobian: Any  # (reported element, parameter)

    @property
    def reported_names(self) -> tuple[str, ...]:
        return element_names(tuple((item.name, item.quantity.axes) for item in self.reported))

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and then the reported values as one vector, and its Jacobian."""
        values = np.concatenate([self.x, *(item.quantity.value.ravel() for item in self.reported)])
        return values, np.vstack([np.eye(self.x.size), self.jacobian])


def search(pattern: Pattern, problem: Problem) -> tuple[Array, Array]:
    solution = solve(partial(flat_objective, problem), problem.space, pattern)
    return solution.x, solution.iterations


def examine(problem: Problem, x: Array) -> Outcome:
    space, dense, p = problem.space, Pattern(x.size), problem.unflatten(x)
    box = Box(space.lower, space.upper, space.phase > 0)
    value, gradient, hessian, _ = differentiate(partial(flat_objective, problem), x, dense)
    step = newton_step(x, gradient, hessian, box)
    terms, quantities = problem.terms(p), problem.report(p)
    inside = jnp.where(step.coupled & (space.lower < x) & (x < space.upper), step.scale, 0.0)
    influences = _influences(problem, x, lambda v: inside * step.inverse.times(inside * v, dense))
    return Outcome(
        x,
        value,
        gradient,
        hessian.corner,
        largest(box.projected(x, gradient)),
        relative_change(x, step, box),
        step.flat & dispensable(problem, x),
        [_component(name, term, influences) for name, term in terms.items()],
        [Reported(name, quantity) for name, quantity in quantities.items()],
        jax.jacfwd(partial(flat_report, problem))(x),
    )


def _component(name: str, term: Term | Array, influences: dict[int, Array]) -> Component:
    if not isinstance(term, Term):
        return Component(name, total(term))
    influence = influences.get(id(term.observed.values), jnp.full(term.observed.values.shape, jnp.nan))
    cells = jnp.stack([term.weights(), term.fitted(), term.spread(), term.residuals(), term.nll(), influence])
    return Component(name, total(term), term.observed, cells, term.distribution())


def _influences(problem: Problem, x: Array, covariance: Callable[[Array], Array]) -> dict[int, Array]:
    """The slope of the first quantity's last element in each observation, by the id of each block's values.

    The gradient g stays zero as an observation y moves, so dx/dy = -H^-1 dg/dy (the implicit function theorem).
    """
    blocks = find_observations(problem.data)
    names = [name for name, quantity in problem.report(problem.unflatten(x)).items() if quantity.value.size]
    if not blocks or not names:
        return {}

    def quantity(problem: Problem, x: Array) -> Array:
        return problem.report(problem.unflatten(x))[names[0]].value.ravel()[-1]

    direction = covariance(jnp.where(problem.space.phase > 0, jax.grad(partial(quantity, problem))(x), 0.0))

    def effect(values: list[Array]) -> Array:
        moved = changed(problem, data=with_values(problem.data, values))
        return quantity(moved, x) - jax.jvp(partial(flat_objective, moved), (x,), (direction,))[1]

    slopes = jax.grad(effect)([block.values for block in blocks])
    return {id(block.values): slope for block, slope in zip(blocks, slopes, strict=True)}


def dispensable(problem: Problem, x: Array) -> Array:
    """The parameters that can be done without when a project has no observations.

    They are those labelled with such a project, and those, like a CV, that nothing reported depends on.
    """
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
