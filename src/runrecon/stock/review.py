"""The review of a run reconstruction, which can reach a minimum that is no estimate of the run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from runrecon.fitting.result import Optimum
from runrecon.model.inputs import Inputs
from runrecon.model.problem import Problem
from runrecon.model.weights import observed_rows
from runrecon.stock.bounds import deciding_bounds
from runrecon.stock.origin import inherited_bounds, origin_of, roles_of
from runrecon.stock.scale import projects_measuring_run, unmeasured_run_reason

ESTIMATES = ("run", "escapement estimate")


def _estimate_components(inputs: Inputs) -> list[str]:
    """Return the components for independent estimates. The data may give the template no cause to return one."""
    return [name for name, role in roles_of(inputs.model).items() if role in ESTIMATES]


def _lacks_estimates(inputs: Inputs, components: Mapping[str, Any]) -> Any:
    """Return whether the components for independent estimates exist and add nothing, in one fit or each of many."""
    names = _estimate_components(inputs)
    return bool(names) & np.all(np.equal([components[name] for name in names if name in components], 0), axis=0)


def needs_review(
    inputs: Inputs,
    base: Problem,
    components: Mapping[str, Float[np.ndarray, " refit"]],
    x: Float[np.ndarray, "refit parameter"],
    on_bound: Bool[np.ndarray, "refit parameter"],
) -> Bool[np.ndarray, " refit"]:
    """Return a mask of the refits that `review_fit` might fail. Any bound is suspect but one that the user chose."""
    suspect = on_bound & bool(origin_of(inputs.model))
    if suspect.any():
        for side in "lower", "upper":
            suspect &= (x != getattr(base.space, side)) | inherited_bounds(inputs, base, side)
    return _lacks_estimates(inputs, components) | suspect.any(axis=1)


def review_fit(inputs: Inputs, problem: Problem, found: Optimum, device: jax.Device) -> Optimum:
    """Return the fit, failed if nothing measures the size of the run or if an inherited bound decides it."""
    outcome, verdict = found.outcome, found.verdict
    if not roles_of(inputs.model) or not np.isfinite(outcome.value):
        return found
    components = {component.name: component.value for component in outcome.components}
    if _lacks_estimates(inputs, components) and projects_measuring_run(problem, outcome.x, device) is None:
        reasons = [unmeasured_run_reason(_estimate_projects(inputs, {part.name: part for part in outcome.components}))]
    else:
        reasons = deciding_bounds(inputs, problem, found, device)
    if not reasons:
        return found
    failed = replace(verdict, reasons=reasons + verdict.reasons, warnings=list(found.other_minimum), minimum=False)
    return replace(found, verdict=failed)


def review_before_fit(inputs: Inputs, problem: Problem, device: jax.Device) -> tuple[list[str], list[str]]:
    """Return what can be told before fitting: the projects that set the scale, and why the fit will fail."""
    if not _estimate_components(inputs):
        return [], []
    terms = jax.eval_shape(lambda problem: problem.terms(problem.unflatten(problem.space.start)), problem)
    projects, observed, settings = _estimate_projects(inputs, terms), observed_rows(problem.data), inputs.settings
    estimates = list(filter(observed.get, projects))
    if estimates and not (inputs.table.declared or settings.controls or settings.parameters):
        return estimates, []  # No other project can have come to measure the run, which saves compiling.
    found = projects_measuring_run(problem, problem.space.start, device)
    return ([], [unmeasured_run_reason(projects)]) if found is None else (found, [])


def _estimate_projects(inputs: Inputs, terms: Mapping[str, Any]) -> list[str]:
    blocks = [getattr(terms.get(name), "observed", None) for name in _estimate_components(inputs)]
    return [project for block in blocks if block is not None for project in block.projects]
