"""Fitting one model to one data set."""

import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import runrecon
from runrecon.fitting.convergence import judge
from runrecon.fitting.devices import find_devices
from runrecon.fitting.diagnosis import refuse_invalid_start
from runrecon.fitting.kernel import Outcome, fit_kernel
from runrecon.fitting.result import Fit
from runrecon.fitting.tabulation import tabulate
from runrecon.model.assembly import Assembly, assemble, read_inputs
from runrecon.model.loading import ModelSource, blaming
from runrecon.model.parameters import Space
from runrecon.model.settings import SettingsSource
from runrecon.model.values import element_labels
from runrecon.tables.reading import TableSource

_compiled_kernel = jax.jit(fit_kernel)


def fit(
    model: ModelSource,
    data: TableSource | None = None,
    settings: SettingsSource = None,
    *,
    device: str = "cpu",
) -> Fit:
    """Find the maximum likelihood estimates and their standard errors, in float64.

    Args:
        model: A bundled template's name, the path of a template file, or a `Template`.
        data: A DataFrame or the path of a CSV file. By default, the template's own example.
        settings: The path of a TOML file, or a dict with the same sections.
        device: "cpu" or "gpu".

    Returns:
        The result, also if the fit failed: check `converged`, and see `reasons`.

    Raises:
        InputError: The template, data or settings cannot be used, or there is no such device.
    """
    return fit_assembly(assemble(read_inputs(model, data, settings)), find_devices(device)[0])


def fit_assembly(assembly: Assembly, device: Any) -> Fit:
    problem, model, table = assembly.problem, assembly.inputs.model, assembly.inputs.table
    with blaming(model.path), jax.enable_x64(True), jax.default_device(device):
        outcome = jax.device_get(_compiled_kernel(problem))
        refuse_invalid_start(problem, outcome)
    verdict = judge(outcome.solution, problem.space, _dispensable(outcome, problem.space))
    return Fit(
        model=model.name,
        title=model.template.title or model.name,
        converged=not verdict.reasons,
        objective=float(outcome.solution.value),
        components={component.name: float(component.value) for component in outcome.components},
        max_gradient=float(outcome.solution.max_gradient),
        iterations=int(outcome.solution.iterations),
        reasons=verdict.reasons,
        warnings=verdict.reasons + verdict.warnings,
        notices=[*assembly.notices, *verdict.notices],
        settings=assembly.settings,
        titles=dict(model.template.titles),
        input=table.source or None,
        input_sha256=assembly.inputs.sha256,
        template_sha256=model.sha256,
        versions=dict(versions()),
        device=device.platform,
        _tables=tabulate(outcome, verdict, problem.space, table),
    )


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "jaxopt", "equinox", "numpy", "pandas")}
    return {"runrecon": runrecon.__version__, "python": platform.python_version(), **libraries}


def _dispensable(outcome: Outcome, space: Space) -> np.ndarray:
    """The parameters that can be done without when a project has no observations.

    They are those labelled with such a project, and those, like a CV, that nothing reported depends on.
    """
    counts: dict[str | None, float] = {}
    for component in outcome.components:
        if component.observed is not None and component.cells is not None:
            weights = np.abs(component.cells[0]).sum(axis=0).reshape(-1)
            for project, weight in zip(component.observed.projects, weights, strict=True):
                counts[project] = counts.get(project, 0) + weight
            if not component.observed.projects:
                counts[None] = 0
    empty = {project for project, count in counts.items() if count == 0}
    if not empty:
        return np.zeros(space.start.size, bool)
    labelled = [label in empty for _, axes in space.layout for label in element_labels(axes)]
    return np.array(labelled, dtype=bool) | np.all(outcome.jacobian == 0, axis=0)
