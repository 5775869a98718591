"""`bridge`: a template compared with the output of the ADMB program that it ports.

The translation is judged at ADMB's own estimates, where no search of ours comes into it. A fit from the template's
starts then shows whether the model can be fitted, and whether the two searches end together.
"""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb import std_checks, tolerances
from runrecon.admb.check_log import REFIT, Bridge, CheckLog
from runrecon.admb.conventions import Floats, Mask, layout_of, printed_at, printed_objective, restart_of
from runrecon.admb.estimates import Estimates, recover_estimates
from runrecon.admb.export import JointEstimates, joint_estimates
from runrecon.admb.inputs import read_inputs
from runrecon.admb.outputs import read_cor, read_par, read_std, rep_numbers
from runrecon.admb.rep_checks import compare_components, compare_report_section, compare_reported
from runrecon.compiling.devices import find_devices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing
from runrecon.fitting.optimum import fit_from_start, look_at
from runrecon.fitting.outcome import Outcome
from runrecon.fitting.result import Optimum
from runrecon.model.assembly import assemble
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource
from runrecon.model.values import size_of
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources


@dataclass(frozen=True)
class _AdmbRun:
    """What is known of ADMB's run.

    Attributes:
        header: The first line of its .par file, as `read_par` gives it.
        values: The parameters as printed there.
        at_admb: The template evaluated at ADMB's estimates.
    """

    header: Mapping[Hashable, Any]
    values: Floats
    estimates: Estimates
    barrier: tolerances.Barrier
    at_admb: Outcome

    @property
    def gradient(self) -> float:
        """The gradient at which it stopped, as far as that may widen a limit."""
        return float(np.fmin(self.header["max_gradient"], tolerances.LOOSEST_GRADIENT))


@noting_sources
def bridge(
    model: ModelSource,
    data: TableSource | Sequence[Any] | None = None,
    settings: SettingsSource = None,
    *,
    admb: str | os.PathLike[str],
    device: str = "cpu",
) -> Bridge:
    """Compare a template with an ADMB run: first at ADMB's estimates, then after a fit from its own starts.

    Args:
        model: The template, as for `fit`.
        data: Its data, as for `fit`. Give those that ADMB was run on.
        settings: Its settings, as for `fit`.
        admb: The run's .par file. The .std, .cor and .rep files beside it are used too.
        device: Where to compute, as for `fit`.

    Returns:
        Each value compared, and the verdicts. A disagreement is a row of the result, and raises no error.
    """
    assembly = assemble(read_inputs(model, data, settings))
    par = read_par(admb)
    problem, space = assembly.problem, assembly.problem.space
    layout = layout_of(problem.template)
    log = CheckLog(layout.names, notices=list(assembly.notices), warnings=list(assembly.warnings))
    table, cor, rep = _read_other_files(Path(admb), log)
    if not layout.strict:
        order = np.concatenate([np.flatnonzero(_is_searched(problem)), np.flatnonzero(space.is_random)])
        par = _relabelled(par, space.blocks)
        table = None if table is None else _relabelled(table, space.blocks[order])
    given = log.blocks(par)
    sizes = {name: size_of(axes) for name, axes in space.layout}
    if not given.keys() & sizes.keys():
        raise InputError(
            f"{admb} has {listing(given)}, and the template has {listing(sizes)}. Give this model's .par file."
        )
    sizes_agree = [log.check_size(name, len(given.get(name, ())), sizes.get(name, 0)) for name in sizes | given]
    if not all(sizes_agree):
        return log.result()
    values, rounding = (
        np.concatenate([given[name][column] for name in sizes if sizes[name]]) for column in ("value", "rounding")
    )
    report = log.blocks(rep) if rep is not None else {}
    where = find_devices(device)[0]

    def evaluate_at(x: Floats) -> Outcome:
        return look_at(problem, x, where).outcome

    with errors_located_in(assembly.inputs.model.path), traced(problem).current():
        found = fit_from_start(problem, where, assembly.cross_check, restart_of(problem))
        estimates = recover_estimates(problem, values, rounding, space.tied(found.outcome.x))
        x = estimates.x
        run = _AdmbRun(par.attrs, values, estimates, tolerances.barrier_at(space, x), evaluate_at(x))
        _compare_objective(log, problem, run)
        if not layout.strict:
            compare_report_section(log, layout, problem, x, rounding, report)
        elif not space.random:
            compare_components(log, problem, x, rounding, report)
        _compare_parameters(log, problem, run)
        std, distance = None, 0.0
        if table is not None:
            std = std_checks.match_rows(log, table, space, run.at_admb)
            distance = std_checks.compare_values(log, std, problem, estimates, run.at_admb, evaluate_at)

        log.stage = REFIT
        log.add("count", "parameters estimated", par.attrs["parameters"], _is_searched(problem).sum(), 0.0)
        log.objectives = par.attrs["objective"], printed_objective(found.outcome)
        log.fittable = not found.verdict.reasons
        printed = printed_at(problem, space.tied(found.outcome.x))
        log.notices = [text for text in log.notices if text not in printed.warnings]
        log.warnings += [*found.verdict.reasons, *found.verdict.warnings, *printed.warnings]
        agreed = _compare_fits(log, problem, run, found)
    if std is not None:
        # ADMB's SE means nothing for what the procedure assigns to, nor for a dev_vector beside random effects.
        meaningless = np.concatenate([np.flatnonzero(printed.assigned), *(printed.centred if space.random else ())])
        std = std.only(~np.isin(std.places, meaningless))
        _compare_uncertainty(log, problem, run, found, agreed[0] if agreed else None, std, cor, distance)
    if agreed:
        compare_reported(log, report, *agreed, np.array([*space.names, *found.outcome.reported_names]))
    elif report:
        log.warnings.append("The values in the .rep file are not compared, as our own fit does not settle them.")
    return log.result()


def _read_other_files(par: Path, log: CheckLog) -> tuple[pd.DataFrame | None, ...]:
    """Return the tables of the .std, .cor and .rep files beside a .par file, with None for any that is missing."""
    readers = {".std": read_std, ".cor": read_cor, ".rep": rep_numbers}
    std, cor, rep = (_read_beside(par, suffix, read, log) for suffix, read in readers.items())
    if std is not None and cor is not None and list(cor.index) != list(std["name"]):
        raise InputError(
            "The .cor and .std files list different values, so they are from different runs. Run ADMB again."
        )
    return std, cor, rep


def _read_beside(par: Path, suffix: str, read: Callable[[Path], pd.DataFrame], log: CheckLog) -> pd.DataFrame | None:
    """Return the table of the file with this suffix, or None, with a warning, if it is missing or empty."""
    for path in par.with_suffix(suffix), par.with_suffix(suffix.upper()):
        if path.exists() and path.stat().st_size:
            table = read(path)
            log.warnings += table.attrs.get("warnings", [])
            return table
    log.warnings.append(f"There is no {par.with_suffix(suffix)}, so what it would hold is not compared.")
    return None


def _relabelled(table: pd.DataFrame, expected: np.ndarray) -> pd.DataFrame:
    """Return the table with its parameters' own names. After `b = a` between two, ADMB prints b as a."""
    names = table["name"].to_numpy(object, copy=True)
    found = names[: expected.size]
    if found.size < expected.size or not set(found) < set(expected):
        return table
    lost = ~np.isin(expected, found)
    if (found != expected)[~lost].any():
        return table
    names[: expected.size] = expected
    return table.assign(name=names)


def _is_searched(problem: Problem) -> Mask:
    """Return a mask of the parameters that are estimated and not random."""
    return (problem.space.phase > 0) & ~problem.space.is_random


def _compare_objective(log: CheckLog, problem: Problem, run: _AdmbRun) -> None:
    limit = run.header["objective_rounding"] + np.abs(np.nan_to_num(run.at_admb.gradient)) @ run.estimates.rounding
    if problem.space.random:
        limit += tolerances.INNER_SEARCH
    log.add("objective", "the total", run.header["objective"], printed_objective(run.at_admb), limit)


def _compare_parameters(log: CheckLog, problem: Problem, run: _AdmbRun) -> None:
    """Check that ADMB's estimates are an optimum of the template, under its own bounds and fixed values."""
    space, at_admb = problem.space, run.at_admb
    x, rounding, changed, off_centre = run.estimates
    names, searched, outer = np.array(space.names), _is_searched(problem), ~space.is_random
    fixed = (space.tied(space.phase) == 0) & ~changed
    log.add(
        "fixed value", names[fixed], x[fixed], space.tied(space.start)[fixed], rounding[fixed] + tolerances.ABSOLUTE
    )
    limit = tolerances.assigned_limit(run.values, rounding)
    log.add(
        "printed value", names[changed], run.values[changed], printed_at(problem, x).values[changed], limit[changed]
    )
    beyond = searched & ((x < space.lower - rounding) | (x > space.upper + rounding))
    log.add("bound", names[beyond], x[beyond], np.clip(x, space.lower, space.upper)[beyond], rounding[beyond])

    if space.random:  # ADMB has no penalty there to keep a dev_vector from its bounds.
        searched[np.concatenate([np.empty(0, int), *off_centre])] = False
    gradients = {"gradient": run.gradient}
    stated = run.header["max_gradient"]
    if not stated <= tolerances.LOOSEST_GRADIENT:  # Also if it is NaN
        log.warnings.append(f"ADMB stopped at a gradient of {stated:.2g}, so its own estimates may be off.")
        gradients = {"gradient": np.fmax(stated, run.gradient), "optimality": run.gradient}
    for check, gradient in gradients.items():
        limit = tolerances.gradient_limit(run.barrier, gradient, at_admb.hessian, rounding[outer])
        log.add(check, names[searched], 0.0, at_admb.gradient[searched], limit[searched[outer]])


def _compare_fits(
    log: CheckLog, problem: Problem, run: _AdmbRun, found: Optimum
) -> tuple[JointEstimates, Floats] | None:
    """Compare the estimates that the data determine.

    Returns:
        If the two fits end together: ours, and how far each of its values may be from ADMB's.
    """
    space, x = problem.space, run.estimates.x
    outcome, verdict = found.outcome, found.verdict
    apart = abs(float(outcome.value - run.at_admb.value))
    outer = ~space.is_random
    if verdict.reasons or apart > tolerances.SAME_OBJECTIVE:
        ends = run.header["objective"], printed_objective(outcome)
        log.add("convergence", "the objective reached", *ends, tolerances.SAME_OBJECTIVE)
    if not verdict.minimum:
        return None
    joint = joint_estimates(found, space)
    shift = tolerances.shift_limit(
        run.barrier,
        run.gradient,
        outcome.hessian,
        outcome.gradient[outer],
        joint.covariance,
        verdict.on_bound[outer],
    )
    se = np.nan_to_num(joint.se)
    slack = np.abs(np.nan_to_num(joint.jacobian)) @ shift
    if space.random:
        slack += tolerances.INNER_SHIFT * se
    judged = ~outcome.unused & (verdict.status != "not identified")
    if verdict.reasons:
        slack[found.standard_errors()[1]] = np.inf
    # ADMB stops on a nearly flat direction where little is left to gain, and its barrier keeps a variance from zero.
    degenerate = bool(verdict.reasons or (space.random and verdict.on_bound.any()))
    if degenerate:
        slack += tolerances.MARGIN * np.sqrt(2 * min(apart, tolerances.SAME_OBJECTIVE)) * se
        judged &= outer
    limit = slack[: x.size] + run.estimates.rounding
    agree = log.add("estimate", np.array(space.names)[judged], x[judged], outcome.x[judged], limit[judged])
    return (joint, slack) if agree and not (space.random and degenerate) else None


def _compare_uncertainty(
    log: CheckLog,
    problem: Problem,
    run: _AdmbRun,
    found: Optimum,
    joint: JointEstimates | None,
    std: std_checks.StdRows,
    cor: pd.DataFrame | None,
    distance: float,
) -> None:
    """Compare the SEs and correlations, as closely as the two fits allow.

    Args:
        joint: Our fit, if it ends where ADMB's does.
        distance: How far from its estimates ADMB made its .std file, in SEs.
    """
    space, verdict = problem.space, found.verdict
    at_admb, barrier = run.at_admb, run.barrier
    if run.estimates.off_centre:
        log.warnings.append("The SEs are not compared: with a dev_vector on its bound, ADMB takes them elsewhere.")
        return
    if joint is None or verdict.reasons:
        std_checks.compare_curvature(log, std, space, at_admb, barrier)
    if joint is None:
        log.notices.append("Only the parameters' SEs are compared, at ADMB's estimates and to within 2%.")
        return
    share = tolerances.variance_limit(barrier, joint.covariance) + distance
    extra_limit = np.zeros(joint.se.size)
    if verdict.on_bound.any() and np.isfinite(at_admb.hessian).all():
        free = (space.phase > 0) & ~found.outcome.unused
        joint, extra_limit = std_checks.with_barrier(joint, at_admb, barrier, free, verdict.on_bound)
        log.notices.append(
            f"ADMB holds {listing(np.array(space.names)[verdict.on_bound])} just off the bound, with a small variance "
            "that the other SEs share. So these are compared at its estimates, with its barrier added."
        )
    if verdict.reasons:
        joint = replace(joint, se=np.where(found.standard_errors()[1], np.nan, joint.se))
        share = max(share, tolerances.COARSE)
    std_checks.compare_standard_errors(log, std, cor, joint, share, extra_limit)
