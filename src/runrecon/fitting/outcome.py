"""A model at one point: its components with their cells, what it reports, and the derivatives there."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from runrecon.hessian.products import AnyArray
from runrecon.model.likelihood import AnyTerm, Term
from runrecon.model.observations import Observations, find_observations
from runrecon.model.problem import Problem, total
from runrecon.model.quantities import Quantity, flattened
from runrecon.model.values import Layout, Values, element_labels, element_names
from runrecon.optimize.objective import Mask, Vector

LAPLACE = "(Laplace)"  # The component that holds log det H / 2 - n log(2 pi) / 2


class Component(eqx.Module):
    """One component's share of the objective and, for a likelihood term, its cells."""

    name: str = eqx.field(static=True)
    value: Float[AnyArray, ""]
    observed: Observations | None = None
    cells: Float[AnyArray, "6 row ..."] = None  # Weight, fitted, sd, residual, nll and influence
    distribution: str = eqx.field(static=True, default="")


class Reported(eqx.Module):
    name: str = eqx.field(static=True)
    quantity: Quantity


class Outcome(NamedTuple):
    """All that is computed at one point. Theta stands for the parameters that are not random effects."""

    x: Vector
    value: float
    gradient: Vector
    hessian: Float[np.ndarray, "theta theta"]
    max_gradient: float
    unused: Mask  # The parameters that are set aside for want of observations
    components: list[Component]  # Lists, because JAX sorts a dict and the template's order would be lost.
    reported: list[Reported]
    jacobian: Float[np.ndarray, "reported theta"]  # With the modes of any random effects following

    @property
    def reported_names(self) -> tuple[str, ...]:
        return element_names(tuple((item.name, item.quantity.axes) for item in self.reported))

    def values(self) -> Float[np.ndarray, " value"]:
        """Return the parameters and then the reported values as one vector."""
        return np.concatenate([self.x, reported_vector(self.reported)])


def components_at(problem: Problem, p: Values, influences: list[Float[Array, "row ..."]]) -> list[Component]:
    """Return the components, inside a kernel. `influences` has an array for each block of observations in the data."""
    by_block = dict(zip((id(block.values) for block in find_observations(problem.data)), influences, strict=True))

    def component(name: str, term: AnyTerm | Array) -> Component:
        if not isinstance(term, Term):
            return Component(name, total(term))
        influence = by_block.get(id(term.observed.values), jnp.full(term.observed.values.shape, jnp.nan))
        cells = jnp.stack([term.weights(), term.fitted(), term.spread(), term.residuals(), term.nll(), influence])
        return Component(name, total(term), term.observed, cells, term.distribution())

    return [component(name, term) for name, term in problem.terms(p).items()]


def reported_at(problem: Problem, p: Values) -> list[Reported]:
    return [Reported(name, quantity) for name, quantity in problem.report(p).items()]


def reported_vector(reported: Iterable[Reported], xp: ModuleType = np) -> Float[AnyArray, " reported"]:
    return flattened((item.quantity for item in reported), xp)


def influenced(reported: Iterable[Reported]) -> tuple[Quantity, int] | None:
    """Return the value that the observations' influences are on, as its quantity and its index in `reported_vector`.

    It is the last element of the first quantity that has any, such as the last year's run.
    """
    for item in reported:
        if item.quantity.value.size:
            return item.quantity, item.quantity.value.size - 1
    return None


def weighted_observations(components: Iterable[Component]) -> dict[str, tuple[Observations, np.ndarray]]:
    """Return the observations and weights of each likelihood term, by name."""
    return {item.name: (item.observed, item.cells[0]) for item in components if item.observed is not None}


def dispensable(
    layout: Layout,
    terms: Sequence[tuple[Observations, Float[AnyArray, "row ..."]]],
    unreported: Bool[AnyArray, " parameter"],
    xp: ModuleType = np,
) -> Bool[AnyArray, " parameter"]:
    """Return a mask of the parameters that can be done without because a project has no observations.

    They are those labelled with such a project, and those, like a CV, that nothing reported depends on.

    Args:
        terms: The observations and weights of each likelihood term.
        unreported: The parameters that nothing reported depends on.
    """
    columns = np.array([project for block, _ in terms for project in block.projects], dtype=object)
    used = xp.concatenate([xp.zeros(0, bool), *(xp.any(weights != 0, axis=0).ravel() for _, weights in terms)])
    projects = np.array(list(dict.fromkeys(columns)), dtype=object)
    empty = ~xp.any(used & (projects[:, None] == columns), axis=1)
    labels = np.array([label for _, axes in layout for label in element_labels(axes)], dtype=object)
    any_empty = xp.any(empty) | any(not block.projects for block, _ in terms)
    return xp.any(empty & (labels[:, None] == projects), axis=1) | (any_empty & unreported)


def unused_parameters(
    idle: Mask, layout: Layout, components: list[Component], jacobian: Float[np.ndarray, "reported parameter"]
) -> Mask:
    """Return a mask of the `idle` parameters, which have neither gradient nor curvature, that are `dispensable`."""
    if not idle.any():
        return idle
    terms = list(weighted_observations(components).values())
    return idle & dispensable(layout, terms, ~np.any(np.abs(jacobian) > 0, axis=0))
