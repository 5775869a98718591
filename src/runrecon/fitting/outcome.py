"""The few functions of a model that a single fit compiles. Each holds the objective once.

`strong` asks for derivatives with strong zeros, which are compiled only if the plain ones are not finite.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.compiling.options import OFTEN, ONCE, compiled_with
from runrecon.fitting.zeros import with_strong_zeros
from runrecon.model.likelihood import AnyTerm, Term
from runrecon.model.observations import Observations, find_observations, with_values
from runrecon.model.problem import Problem, changed, flat_objective, total
from runrecon.model.quantities import Quantity
from runrecon.model.terms.packing import cells_of
from runrecon.model.values import element_names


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


class Errors(NamedTuple):
    """The uncertainty of a fit with random effects. The vectors hold the parameters and then the reported values."""

    covariance: Any  # Of the parameters that are not random
    se: Any
    undetermined: Any
    moving: Any  # Which values change with the effects


class Outcome(NamedTuple):
    """All that is known at one point, from the dense Hessian.

    With random effects, `hessian` and `jacobian` have no columns for them, and `errors` has the SEs.
    """

    x: Any
    value: Any
    gradient: Any
    hessian: Any
    max_gradient: Any
    unused: Any
    components: list[Component]  # Lists, because JAX sorts a dict and the template's order would be lost.
    reported: list[Reported]
    jacobian: Any  # (reported element, parameter)
    errors: Errors | None = None

    @property
    def reported_names(self) -> tuple[str, ...]:
        return element_names(tuple((item.name, item.quantity.axes) for item in self.reported))

    def values(self) -> np.ndarray:
        """The parameters and then the reported values as one vector."""
        return np.concatenate([self.x, *(item.quantity.value.ravel() for item in self.reported)])

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The `values` and their Jacobian, for a model without random effects."""
        return self.values(), np.vstack([np.eye(self.x.size), self.jacobian])


@compiled_with(OFTEN)
def slope(strong: bool, problem: Problem, x: Array) -> Array:
    """The value and then the gradient."""
    objective = partial(flat_objective, problem)
    if strong:
        return jnp.append(objective(x), with_strong_zeros(jax.grad(objective))(x))
    return jnp.append(*jax.value_and_grad(objective)(x))


def objective_by_cell(problem: Problem, x: Array) -> Array:
    """The objective, in the form that is the cheapest to differentiate in many directions."""
    return sum((jnp.sum(cells_of(term)) for term in problem.terms(problem.unflatten(x)).values()), jnp.zeros(()))


@compiled_with(OFTEN)
def products(strong: bool, problem: Problem, x: Array, seeds: Array) -> Array:
    """The Hessian times each seed, by forward mode through the reverse-mode gradient."""
    gradient = jax.grad(partial(objective_by_cell, problem))
    return with_strong_zeros(jax.vmap(lambda seed: jax.jvp(gradient, (x,), (seed,))[1]), strong)(seeds)


def report(strong: bool, problem: Problem, x: Array, seeds: Array) -> tuple[list[Reported], Array]:
    """What is reported, and the slope of all its elements along each seed."""

    def reported(x: Array) -> tuple[Array, list[Reported]]:
        items = [Reported(name, quantity) for name, quantity in problem.report(problem.unflatten(x)).items()]
        return jnp.concatenate([jnp.zeros(0), *(item.quantity.value.ravel() for item in items)]), items

    along = jax.vmap(lambda seed: jax.jvp(reported, (x,), (seed,), has_aux=True)[1:], out_axes=(0, None))
    if strong:
        return reported(x)[1], with_strong_zeros(lambda seeds: along(seeds)[0])(seeds)
    return along(seeds)[::-1]


@compiled_with(ONCE)
def describe(strong: bool, problem: Problem, x: Array, direction: Array) -> list[Component]:
    """The components and their cells. `direction` is the covariance of x with the value that is influenced."""
    influences = with_strong_zeros(partial(_influences, problem), strong)(x, direction)
    by_block = dict(zip((id(block.values) for block in find_observations(problem.data)), influences, strict=True))
    return [component(name, term, by_block) for name, term in problem.terms(problem.unflatten(x)).items()]


def component(name: str, term: AnyTerm | Array, influences: dict[int, Array]) -> Component:
    if not isinstance(term, Term):
        return Component(name, total(term))
    influence = influences.get(id(term.observed.values), jnp.full(term.observed.values.shape, jnp.nan))
    cells = jnp.stack([term.weights(), term.fitted(), term.spread(), term.residuals(), term.nll(), influence])
    return Component(name, total(term), term.observed, cells, term.distribution())


def _influences(problem: Problem, x: Array, direction: Array) -> list[Array]:
    """The slope of the first quantity's last element in each observation.

    The gradient g stays zero as an observation y moves, so dx/dy = -H^-1 dg/dy (the implicit function theorem).
    """
    values = [block.values for block in find_observations(problem.data)]

    def effect(values: list[Array]) -> Array:
        moved = changed(problem, data=with_values(problem.data, values))
        quantities = (quantity.value for quantity in moved.report(problem.unflatten(x)).values())
        direct = next((value.ravel()[-1] for value in quantities if value.size), 0.0)
        return direct - jax.jvp(partial(flat_objective, moved), (x,), (direction,))[1]

    return jax.grad(effect)(values) if values else []
