"""Retrospective analysis: refits with the last years peeled off (Mohn 1999)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from runrecon.admb.conventions import layout_of
from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.compiling.programs import check_indices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, whole_number
from runrecon.fitting.batch import Refit
from runrecon.fitting.optimum import fit_from_start
from runrecon.fitting.result import Optimum
from runrecon.model.assembly import Assembly, assemble
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource
from runrecon.results.build import DataSource, open_model
from runrecon.sensitivity.job import Refits, as_refit, with_ties
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.study import Study
from runrecon.stock.review import review_fit
from runrecon.tables.sources import noting_sources


@noting_sources
def retro(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    peels: int = 5,
    se: bool = False,
    runner: Runner | None = None,
) -> Sensitivity:
    """Refit without the last 1, 2, ... `peels` years. Each peel equals a fit of the shortened file.

    The summary has Mohn's rho: the mean, over the peels, of the relative difference between a peel's
    last year and the base fit's value for that year.

    Args:
        se: Also give each refit's standard errors.
    """
    assembly = open_model(model, data, settings)
    rows = assembly.problem.rows
    if not layout_of(assembly.problem.template).strict:
        raise InputError(
            "A peel shortens a table, and a ported model reads none. Use its own retrospective option, or vary the "
            "number that sets its last year with `sensitivity grid --control`; see docs/tutorials/porting.md."
        )
    if not assembly.problem.template.columns and rows:
        raise InputError("A peel shortens a table, and this template reads none. Give it `columns`.")
    if len(rows) < 2:
        raise InputError("A retrospective analysis needs data with at least two rows.")
    peels = whole_number("peels", peels, 1, len(rows) - 1)
    shortened = [_shortened(assembly, len(rows) - peel) for peel in range(1, peels + 1)]
    study = Study.begin("retro", {"peels": peels, "se": se}, assembly, runner)
    if not study.fit.converged:
        return study.abandoned()

    labels = [str(problem.rows[-1]) for problem in shortened]
    refits = _fit_peels(study, shortened)
    summary = _mohn_rho(study, refits.results)
    full = study.result(labels, refits, summary, with_se=se)
    kept = full.runs.iloc[:, 1] <= full.runs["scenario"].astype(int)
    return replace(full, runs=full.runs[kept].reset_index(drop=True))


def _fit_peels(study: Study, peels: list[Problem]) -> Refits:
    """Returns a fit of each peel from its own starts. Each has a shape of its own, so they make no batch."""
    assembly, device, runner = study.assembly, find_devices(study.fit.device)[0], study.runner
    if runner.scheduler:
        study.notices.append("The peels were fitted on this machine: they are too few to share among workers.")
    report = runner.progress or (lambda done, total: None)
    results, reasons = [], {}
    report(0, len(peels))
    for number, problem in enumerate(peels):
        with errors_located_in(assembly.inputs.model.path), jax.enable_x64(True), single_threaded_blas():
            found = fit_from_start(problem, device, assembly.cross_check)
            check_indices(traced(problem), problem, found.outcome.x, device)
            found = review_fit(assembly.inputs, problem, found, device)
        result, reason = _aligned(found, problem, study)
        results.append(result)
        if reason:
            reasons[number] = reason
        study.warnings += [f"Peel {problem.rows[-1]}: {text}" for text in found.other_minimum]
        report(number + 1, len(peels))
    return Refits(range(len(peels)), Refit(*map(np.array, zip(*results, strict=True))), reasons)


def _shortened(assembly: Assembly, length: int) -> Problem:
    """Return the problem of the first `length` rows of the data."""
    inputs = assembly.inputs
    columns = {name: values[:length] for name, values in inputs.table.columns.items()}
    table = replace(inputs.table, rows=inputs.table.rows[:length], columns=columns)
    settings = replace(inputs.settings, leave_out=assembly.settings["leave_out"], shortened=True)
    problem = assemble(replace(inputs, table=table, settings=settings)).problem
    parameters = _ties_kept(assembly, problem.space.names)
    if parameters == settings.parameters:
        return problem
    return assemble(replace(inputs, table=table, settings=replace(settings, parameters=parameters))).problem


def _ties_kept(assembly: Assembly, remaining: Sequence[str]) -> dict[str, Any]:
    """Returns the [parameters] settings for a peel that has only the `remaining` parameters.

    What is left of a tied group stays one group, with the fixed value, prior and bounds that lost members gave it.
    """
    space, settings, kept = assembly.problem.space, dict(assembly.inputs.settings.parameters), set(remaining)
    names = np.array(space.names, object)
    if space.leader is None:
        return settings
    for leader in np.unique(space.leader[space.follows]):
        members = names[space.leader == leader]
        left = [name for name in members if name in kept]
        if len(left) in (0, len(members)):
            continue
        head = names[leader] if names[leader] in kept else left[0]
        if space.phase[leader] == 0:
            settings |= {name: {"fixed": float(space.start[leader]), "tie": False} for name in left}
            continue
        settings |= {name: {**settings.get(name, {}), "tie": False if name == head else head} for name in left}
        for lost in (settings.get(name, {}) for name in members if name not in kept):
            settings[head] |= {key: float(getattr(space, key)[leader]) for key in ("lower", "upper") if key in lost}
            if lost.get("prior"):
                settings[head]["prior"] = lost["prior"]
    return settings


def _by_name(
    values: Shaped[np.ndarray, " name"], names: Iterable[str], wanted: Iterable[str]
) -> Float[np.ndarray, " wanted"]:
    """Return the values in the order of `wanted`, with NaN for a name that has none."""
    lookup = dict(zip(names, values, strict=True))
    return np.array([lookup.get(name, np.nan) for name in wanted], dtype=float)


def _aligned(found: Optimum, problem: Problem, study: Study) -> tuple[Refit, str]:
    """Return the peel's results in the order of the base fit's, and why it failed if it did."""
    result, reason = as_refit(found)
    result = with_ties(result, problem.space)
    outcome, size = found.outcome, problem.space.start.size

    def aligned(values: Float[np.ndarray, " peel_value"]) -> Float[np.ndarray, " value"]:
        """A reported value may have the name of a parameter, so the two kinds are matched apart."""
        parameters = _by_name(values[:size], problem.space.names, study.assembly.problem.space.names)
        return np.append(parameters, _by_name(values[size:], outcome.reported_names, study.base.outcome.reported_names))

    return result._replace(
        components=_by_name(result.components, [item.name for item in outcome.components], study.fit.components),
        on_bound=_by_name(result.on_bound, problem.space.names, study.assembly.problem.space.names) == 1,
        values=aligned(result.values),
        se=aligned(result.se),
    ), reason


def _mohn_rho(study: Study, results: Refit) -> pd.DataFrame:
    """Return Mohn's rho for each quantity, with the range of the relative differences that it averages."""
    good = np.flatnonzero(results.converged)
    # A quantity that is not by year is compared with itself.
    compared = {name: where[-2 - good] for name, where in study.yearly.items()}
    compared = compared or {study.names[i]: np.full(good.size, i) for i in study.headline}
    rows = []
    for name, where in compared.items():
        errors = pd.Series(results.values[good, where]) / study.reference.values[where] - 1
        rows.append(
            {
                "quantity": name,
                "mohn_rho": errors.mean(),
                "least": errors.min(),
                "most": errors.max(),
                "peels": int(errors.count()),
            }
        )
    return pd.DataFrame(rows)
