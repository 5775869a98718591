"""A run reconstruction can reach a minimum that is no estimate of the run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from runrecon.fitting.result import Optimum
from runrecon.model.inputs import Inputs
from runrecon.model.problem import Problem
from runrecon.model.weights import observed_rows
from runrecon.stock.bounds import deciding_bounds
from runrecon.stock.origin import inherited_bounds, origin_of, roles_of
from runrecon.stock.scale import measuring, nothing_measures

ESTIMATES = ("run", "escapement estimate")


def _estimating(inputs: Inputs) -> list[str]:
    """The components for independent estimates. The data may give the template no cause to return one."""
    return [name for name, role in roles_of(inputs.model).items() if role in ESTIMATES]


def _lacks_estimates(inputs: Inputs, components: Mapping[str, Any]) -> Any:
    """The template has components for independent estimates, and they add nothing."""
    names = _estimating(inputs)
    return bool(names) & np.all(np.equal([components[name] for name in names if name in components], 0), axis=0)


def in_doubt(
    inputs: Inputs, base: Problem, components: Mapping[str, np.ndarray], x: np.ndarray, on_bound: np.ndarray
) -> np.ndarray:
    """Which of many refits `reviewed` might fail. Any bound is suspect but one that the base problem has by choice."""
    suspect = on_bound & bool(origin_of(inputs.model))
    for side in ("lower", "upper") if suspect.any() else ():
        suspect &= (x != getattr(base.space, side)) | inherited_bounds(inputs, base, side)
    return _lacks_estimates(inputs, components) | suspect.any(axis=1)


def reviewed(inputs: Inputs, problem: Problem, found: Optimum, device: Any) -> Optimum:
    """The fit, failed if nothing measures the size of the run, or if a bound that the user never chose decides it."""
    outcome, verdict = found.outcome, found.verdict
    if not roles_of(inputs.model) or not np.isfinite(outcome.value):
        return found
    components = {component.name: component.value for component in outcome.components}
    if _lacks_estimates(inputs, components) and measuring(problem, outcome.x, device) is None:
        reasons = [nothing_measures(_projects(inputs, {part.name: part for part in outcome.components}))]
    elif not (reasons := deciding_bounds(inputs, problem, found, device)):
        return found
    failed = replace(verdict, reasons=reasons + verdict.reasons, warnings=list(found.other_minimum), minimum=False)
    return replace(found, verdict=failed)


def foreseen(inputs: Inputs, problem: Problem, device: Any) -> tuple[list[str], list[str]]:
    """What can be told before fitting: the projects that set the scale, and why the fit will fail."""
    if not _estimating(inputs):
        return [], []
    terms = jax.eval_shape(lambda problem: problem.terms(problem.unflatten(problem.space.start)), problem)
    projects, observed, settings = _projects(inputs, terms), observed_rows(problem.data), inputs.settings
    estimates = list(filter(observed.get, projects))
    if estimates and not (inputs.table.declared or settings.controls or settings.parameters):
        return estimates, []  # No other project can have come to measure the run, which saves compiling.
    found = measuring(problem, problem.space.start, device)
    return ([], [nothing_measures(projects)]) if found is None else (found, [])


def _projects(inputs: Inputs, terms: Mapping[str, Any]) -> list[str]:
    blocks = [getattr(terms.get(name), "observed", None) for name in _estimating(inputs)]
    return [project for block in blocks if block is not None for project in block.projects]
