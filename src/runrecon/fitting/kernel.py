"""Everything a single fit computes on the device, as one function to compile."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from runrecon.fitting.curvature import Pattern
from runrecon.fitting.solver import Solution, solve
from runrecon.model.likelihood import Term
from runrecon.model.observations import Observations
from runrecon.model.problem import Problem, flat_objective, flat_report, total
from runrecon.model.quantities import Quantity


class Component(eqx.Module):
    """One component's share of the objective and, for a likelihood term, its cells."""

    name: str = eqx.field(static=True)
    value: Array
    observed: Observations | None = None
    cells: Array | None = None  # weight, fitted, residual and nll, stacked


class Reported(eqx.Module):
    name: str = eqx.field(static=True)
    quantity: Quantity


class Outcome(NamedTuple):
    solution: Solution
    components: list[Component]  # Lists, because JAX sorts a dict and the template's order would be lost.
    reported: list[Reported]
    jacobian: Array  # (reported element, parameter)


def fit_kernel(problem: Problem) -> Outcome:
    solution = solve(partial(flat_objective, problem), problem.space, Pattern(problem.space.start.size))
    p = problem.unflatten(solution.x)
    return Outcome(
        solution,
        [component(name, term) for name, term in problem.terms(p).items()],
        [Reported(name, quantity) for name, quantity in problem.report(p).items()],
        jax.jacfwd(partial(flat_report, problem))(solution.x),
    )


def component(name: str, term: Term | Array) -> Component:
    if not isinstance(term, Term):
        return Component(name, total(term))
    cells = jnp.stack([term.weights(), term.fitted(), term.residuals(), term.nll()])
    return Component(name, total(term), term.observed, cells)
