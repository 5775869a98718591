"""What a template's terms say of their subjects: the data that they refuse, and the parameters that they cover."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.compiling.options import ONCE, compiled_with
from runrecon.compiling.programs import program
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing, refuse
from runrecon.model.likelihood import ParameterTerm, Term
from runrecon.model.observations import Observations
from runrecon.model.problem import Problem


@compiled_with(ONCE)
def _subjects(problem: Problem, x: Array) -> dict[str, Array]:
    def values(x: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        terms = {
            name: term for name, term in problem.terms(problem.unflatten(x)).items() if isinstance(term, ParameterTerm)
        }
        return {name: term.value for name, term in terms.items()}, {
            name: term.weights() for name, term in terms.items()
        }

    # A NaN reaches every parameter that a value is computed from, even where the slope happens to be zero.
    _, pull_back, weights = jax.vjp(values, x, has_aux=True)

    def reached(name: str, everywhere: bool) -> Array:
        marks = {key: jnp.where((key == name) & (everywhere | (w != 0)), jnp.nan, 0.0) for key, w in weights.items()}
        return jnp.isnan(pull_back(marks)[0])

    return {name: jnp.stack([reached(name, False), reached(name, True)]) for name in weights}


def subjects(problem: Problem, device: Any) -> dict[str, np.ndarray]:
    """For each term on parameters, priors included, a mask of the parameters whose distribution it states."""
    if not traced(problem).on_parameters:
        return {}
    start = problem.space.start
    found = program(_subjects, (), problem, (problem, start), device)(problem, start)
    for name, (_, any_weight) in found.items():
        if not any_weight.any():
            raise InputError(
                f"The first argument of the term {name} is an array that no parameter changes. For data, give the "
                "Observations themselves: make them in prepare(), with table.observations() or Observations()."
            )
    return {name: masks[0] for name, masks in found.items()}


def with_prior(problem: Problem, device: Any) -> np.ndarray:
    """A mask of the parameters that have a distribution, from the settings or the template. Ties mark their leader."""
    return np.any([np.zeros(problem.space.start.size, bool), *subjects(problem, device).values()], axis=0)


@compiled_with(ONCE)
def _faults(problem: Problem) -> dict[tuple[str, str], tuple[Observations, dict[str, Array]]]:
    terms = problem.terms(problem.unflatten(problem.space.start)).items()
    return {
        (name, term.distribution()): (term.observed, term.faults()) for name, term in terms if isinstance(term, Term)
    }


def refuse_outside_support(problem: Problem, source: str, device: Any) -> None:
    """Name each observation in use that its distribution cannot give."""
    faults = []
    for (name, distribution), (block, rules) in program(_faults, (), problem, (problem,), device)(problem).items():
        values = block.values.reshape(len(block.rows), -1)
        for rule, broken in rules.items():
            places = [
                f"{f'{block.projects[j]} {block.details[j]}'.strip()} in {block.rows[i]} ({values[i, j]:.10g})"
                for i, j in zip(*np.nonzero(broken.reshape(values.shape)), strict=True)
            ]
            if places:
                faults.append(
                    f"{listing(places, 8)} must be {rule}, since the component {name} is {distribution}. "
                    "Correct the data, leave them out, or choose another distribution."
                )
    refuse(source, faults)
