"""Checks of terms: the parameters that they give a density, the data that they refuse, and unusable starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from runrecon.compiling.programs import program
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing, refuse
from runrecon.fitting.outcome import LAPLACE, Outcome
from runrecon.fitting.tabulation import residuals
from runrecon.jaxtools.xla_options import ONCE, compiled_with
from runrecon.model.likelihood import ParameterTerm, Term
from runrecon.model.observations import Observations
from runrecon.model.problem import Problem
from runrecon.optimize.objective import Mask


@compiled_with(ONCE)
def _term_dependence(problem: Problem, x: Float[Array, " parameter"]) -> dict[str, Bool[Array, "2 parameter"]]:
    """Return for each term on parameters those that its first argument depends on: in its cells in use, and in any."""

    def arguments(x: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        every = problem.terms(problem.unflatten(x))
        terms = {name: term for name, term in every.items() if isinstance(term, ParameterTerm)}
        values = {name: term.value for name, term in terms.items()}
        return values, {name: term.weights() for name, term in terms.items()}

    _, pull_back, weights = jax.vjp(arguments, x, has_aux=True)

    def reached(name: str, everywhere: bool) -> Bool[Array, " parameter"]:
        # A NaN reaches every parameter that a value is computed from, even where the derivative happens to be zero.
        marks = {key: jnp.where((key == name) & (everywhere | (w != 0)), jnp.nan, 0.0) for key, w in weights.items()}
        return jnp.isnan(pull_back(marks)[0])

    return {name: jnp.stack([reached(name, False), reached(name, True)]) for name in weights}


def parameters_by_term(problem: Problem, device: jax.Device) -> dict[str, Mask]:
    """Return for each term on parameters, priors included, a mask of the parameters whose distribution it states."""
    if not traced(problem).on_parameters:
        return {}
    start = problem.space.start
    found = program(_term_dependence, (), problem, (problem, start), device)(problem, start)
    for name, (_, in_any_cell) in found.items():
        if not in_any_cell.any():
            raise InputError(
                f"The first argument of the term {name} is an array that no parameter changes. For data, give the "
                "Observations themselves: make them in prepare(), with table.observations() or Observations()."
            )
    return {name: in_use for name, (in_use, _) in found.items()}


def parameters_with_density(problem: Problem, device: jax.Device) -> Mask:
    """Return a mask of the parameters that the settings or the template give a distribution. Ties mark their leader."""
    return np.any([np.zeros(problem.space.start.size, bool), *parameters_by_term(problem, device).values()], axis=0)


@compiled_with(ONCE)
def _support_faults(problem: Problem) -> dict[tuple[str, str], tuple[Observations, dict[str, Bool[Array, "row ..."]]]]:
    """Return, by component and distribution, the observations and the cells that break each rule."""
    terms = problem.terms(problem.unflatten(problem.space.start)).items()
    return {
        (name, term.distribution()): (term.observed, term.faults()) for name, term in terms if isinstance(term, Term)
    }


def refuse_outside_support(problem: Problem, source: str, device: jax.Device) -> None:
    """Name each observation in use that its distribution cannot give."""
    found = program(_support_faults, (), problem, (problem,), device)(problem)
    faults = []
    for (name, distribution), (block, rules) in found.items():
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


def refuse_invalid_start(problem: Problem, outcome: Outcome) -> None:
    """Name the component at fault, if the search could not leave its start."""
    if np.isfinite(outcome.value) and np.isfinite(outcome.max_gradient):
        return
    stated = [component for component in outcome.components if component.name != LAPLACE]
    for component in stated:
        if not np.isfinite(component.value):
            cells = residuals([component], "row")
            bad = ~np.isfinite(cells["nll"])
            places = listing((f"{a} in {b}" for a, b in zip(cells["project"][bad], cells["row"][bad], strict=True)), 5)
            where = f", for {places}" if places else ""
            raise InputError(
                f"At the starting values the component {component.name} is {component.value}{where}. "
                "Look for a log or square root of zero or less, or an SD of zero, and change the starts or data."
            )

    def gradients(x: Float[Array, " parameter"]) -> list[Float[Array, " parameter"]]:
        return [
            jax.grad(lambda x, name=component.name: problem.components(problem.unflatten(x))[name])(x)
            for component in stated
        ]

    names = np.array(problem.space.names)
    for component, gradient in zip(stated, jax.jit(gradients)(outcome.x), strict=True):
        bad = ~np.isfinite(gradient) & (problem.space.phase > 0)
        if bad.any():
            raise InputError(
                f"At the starting values the gradient of the component {component.name} is not finite for "
                f"{listing(names[bad], 5)}. The usual cause is a log, square root or division at zero, even in a "
                "cell that is masked afterwards. Use runrecon.safe_log, or start elsewhere."
            )
