"""Fitting one model to one data set."""

import hashlib
from dataclasses import replace

import jax
import numpy as np

from runrecon.admb.conventions import restart_of
from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.compiling.fingerprint import versions
from runrecon.compiling.programs import check_indices
from runrecon.compiling.tracing import traced
from runrecon.fitting.optimum import fit_from_start
from runrecon.fitting.result import Optimum
from runrecon.fitting.tabulation import tabulate
from runrecon.fitting.term_checks import parameters_by_term, refuse_invalid_start, refuse_outside_support
from runrecon.model.assembly import Assembly
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.settings import SettingsSource
from runrecon.optimize.objective import Vector
from runrecon.results.adjustments import as_admb_prints, with_tied_rows, without_dev_penalty
from runrecon.results.aic import integrating
from runrecon.results.build import DataSource, StartSource, open_model
from runrecon.results.exhibits import exhibits_of, has_exhibits, normal_draws
from runrecon.results.fit import Fit
from runrecon.stock.covariance import escapement_covariance
from runrecon.stock.origin import roles_of
from runrecon.stock.review import review_fit
from runrecon.tables.sources import noting_sources


@noting_sources
def fit(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    start: StartSource = None,
    device: str = "cpu",
) -> Fit:
    """Find the maximum likelihood estimates and their standard errors, in float64.

    Args:
        model: A bundled template's name, the path of a template file, or a `Template`.
        data: A DataFrame or the path of a CSV, TSV, .xlsx or ADMB .dat file. By default, the template's own example.
            A template that takes several parts, as `spawner-recruit` takes a fit and its ages, gets them as a tuple.
        settings: The path of a TOML file, or a dict with the same sections.
        start: The path of an ADMB .pin or .par file of starting values.
        device: "cpu" or "gpu".

    Returns:
        The result, also if the fit failed: check `converged`, and see `reasons`.

    Raises:
        InputError: The template, data or settings cannot be used, or there is no such device.
    """
    result, _ = fit_assembly(open_model(model, data, settings, start), find_devices(device)[0])
    return without_dev_penalty(result)


def fit_assembly(assembly: Assembly, device: jax.Device) -> tuple[Fit, Optimum]:
    """Return the fit of an assembled model, and the optimum that it describes."""
    problem, model, table = assembly.problem, assembly.inputs.model, assembly.inputs.table
    with errors_located_in(model.path), jax.enable_x64(True), single_threaded_blas():
        found = fit_from_start(problem, device, assembly.cross_check, restart_of(problem))
        trace = traced(problem)
        check_indices(trace, problem, found.outcome.x, device)
        stated = parameters_by_term(problem, device)
        if not np.isfinite(found.outcome.value):
            refuse_outside_support(problem, table.source or model.name, device)
        with trace.current():
            refuse_invalid_start(problem, found.outcome)
        found = review_fit(assembly.inputs, problem, found, device)
        outcome, verdict = found.outcome, found.verdict
        tables = tabulate(found, problem.space, table)
        notices: list[str] = []
        warnings: list[str] = []
        if found.laplace is not None:
            from runrecon.results.laplace_extras import with_extras  # It imports much of SciPy.

            tables, notices, warnings = with_extras(found, tables, assembly.settings)
        stock_tables = escapement_covariance(found, tables)
    flat = (verdict.status == "random") & ~np.any([np.zeros(outcome.x.size, bool), *stated.values()], axis=0)
    result = Fit(
        model=model.name,
        title=assembly.inputs.title or model.name,
        converged=not verdict.reasons,
        objective=float(outcome.value),
        components={component.name: float(component.value) for component in outcome.components},
        max_gradient=float(outcome.max_gradient),
        iterations=found.iterations,
        reasons=verdict.reasons,
        warnings=[*verdict.reasons, *assembly.warnings, *verdict.warnings, *warnings],
        notices=[*assembly.notices, *verdict.notices, *notices],
        settings=assembly.settings,
        titles=dict(model.template.titles),
        roles=roles_of(model),
        input=table.source or None,
        input_sha256=assembly.inputs.sha256,
        template_sha256=model.sha256,
        helpers_sha256={name: hashlib.sha256(content).hexdigest() for name, content in model.helpers.items()},
        versions=dict(versions()),
        device=device.platform,
        _integrated=integrating(problem.space, stated),
        _flat_effects=int(flat.sum()),
        _tables=with_tied_rows(tables, problem.space) | stock_tables,
        _origin=(assembly, found),
    )
    result = as_admb_prints(result, assembly, found)
    if result.converged and has_exhibits(assembly):
        result = _with_exhibits(result, assembly, outcome.x)
    return result, found


def _with_exhibits(result: Fit, assembly: Assembly, x: Vector) -> Fit:
    """Return the fit with the template's exhibits. A reason in any of them fails the fit."""
    with single_threaded_blas():
        exhibits = exhibits_of(assembly, x, normal_draws(assembly.problem.space, x, result.covariance.to_numpy()))
    reasons = [text for item in exhibits.values() for text in item.reasons]
    warnings = [*reasons, *result.warnings, *(text for item in exhibits.values() for text in item.warnings)]
    return replace(result, exhibits=exhibits, converged=not reasons, reasons=reasons, warnings=warnings)
