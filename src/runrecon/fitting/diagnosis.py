"""Explaining a start at which the objective cannot be used."""

import jax
import numpy as np

from runrecon.errors import InputError, listing
from runrecon.fitting.found import LAPLACE
from runrecon.fitting.kernel import Outcome
from runrecon.fitting.tabulation import residuals
from runrecon.model.problem import Problem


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
            raise InputError(
                f"At the starting values the component {component.name} is {component.value}"
                + (f", for {places}" if places else "")
                + ". Look for a log or square root of zero or less, or an SD of zero, and change the starts or data."
            )

    def gradients(x: jax.Array) -> list[jax.Array]:
        return [
            jax.grad(lambda x, name=component.name: problem.components(problem.unflatten(x))[name])(x)
            for component in stated
        ]

    names = np.array(problem.space.names)
    for component, gradient in zip(stated, jax.jit(gradients)(outcome.x), strict=True):
        if (bad := ~np.isfinite(gradient) & (problem.space.phase > 0)).any():
            raise InputError(
                f"At the starting values the gradient of the component {component.name} is not finite for "
                f"{listing(names[bad], 5)}. The usual cause is a log, square root or division at zero, even in a "
                "cell that is masked afterwards. Use runrecon.safe_log, or start elsewhere."
            )
