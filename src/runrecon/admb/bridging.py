"""Bridging: a template beside the output of the ADMB program that it ports.

The translation is judged at ADMB's own estimates, where no search of ours comes into it. A fit from the template's
starts then shows whether the model can be fitted, and whether the two searches end together.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb import points, std_checks, tolerances
from runrecon.admb.conventions import layout_of, printed_at, printed_objective, restart_of
from runrecon.admb.export import Joint, joint
from runrecon.admb.inputs import read_inputs
from runrecon.admb.ledger import REFIT, Bridge, Ledger
from runrecon.admb.outputs import read_cor, read_par, read_std, rep_numbers
from runrecon.admb.reports import compare_components, compare_report_section, compare_reported
from runrecon.compiling.devices import find_devices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing
from runrecon.fitting.optimum import fit_from_start, look_at
from runrecon.fitting.outcome import Outcome
from runrecon.fitting.result import Optimum
from runrecon.model.assembly import assemble
from runrecon.model.loading import ModelSource, blaming
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource
from runrecon.model.values import size_of
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources


@dataclass(frozen=True)
class _Theirs:
    """ADMB's run, with the template's own figures `there`, at its estimates."""

    header: dict[Any, Any]
    values: np.ndarray
    estimates: points.Estimates
    walls: tolerances.Barrier
    there: Outcome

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
        admb: The run's .par file. The .std, .cor and .rep files beside it are used too.
    """
    assembly, par = assemble(read_inputs(model, data, settings)), read_par(admb)
    problem, space = assembly.problem, assembly.problem.space
    layout = layout_of(problem.template)
    ledger = Ledger(layout.names, notices=list(assembly.notices), warnings=list(assembly.warnings))
    table, cor, rep = _other_files(Path(admb), ledger)
    if not layout.strict:
        order = np.concatenate([np.flatnonzero(_is_searched(problem)), np.flatnonzero(space.is_random)])
        par = _relabelled(par, space.blocks)
        table = None if table is None else _relabelled(table, space.blocks[order])
    given, sizes = ledger.blocks(par), {name: size_of(axes) for name, axes in space.layout}
    if not given.keys() & sizes.keys():
        raise InputError(
            f"{admb} has {listing(given)}, and the template has {listing(sizes)}. Give this model's .par file."
        )
    if [name for name in sizes | given if not ledger.sized(name, len(given.get(name, ())), sizes.get(name, 0))]:
        return ledger.result()
    values, rounding = (
        np.concatenate([given[name][column] for name in sizes if sizes[name]]) for column in ("value", "rounding")
    )
    report, where = ledger.blocks(rep) if rep is not None else {}, find_devices(device)[0]

    def look(x: np.ndarray) -> Outcome:
        return look_at(problem, x, where).outcome

    with blaming(assembly.inputs.model.path), traced(problem).current():
        found = fit_from_start(problem, where, assembly.cross_check, restart_of(problem))
        estimates = points.behind_par(problem, values, rounding, space.tied(found.outcome.x))
        x = estimates.x
        theirs = _Theirs(par.attrs, values, estimates, tolerances.barrier(space, x), look(x))
        _compare_objective(ledger, problem, theirs)
        if not layout.strict:
            compare_report_section(ledger, layout, problem, x, rounding, report)
        elif not space.random:
            compare_components(ledger, problem, x, rounding, report)
        _compare_parameters(ledger, problem, theirs)
        std, distance = None, 0.0
        if table is not None:
            std = std_checks.match(ledger, table, space, theirs.there)
            distance = std_checks.compare_values(ledger, std, problem, estimates, theirs.there, look)

        ledger.stage = REFIT
        ledger.add("count", "parameters estimated", par.attrs["parameters"], _is_searched(problem).sum(), 0.0)
        ledger.objectives = par.attrs["objective"], printed_objective(found.outcome)
        ledger.fittable = not found.verdict.reasons
        printed = printed_at(problem, space.tied(found.outcome.x))
        ledger.notices = [text for text in ledger.notices if text not in printed.warnings]
        ledger.warnings += [*found.verdict.reasons, *found.verdict.warnings, *printed.warnings]
        together = _compare_fits(ledger, problem, theirs, found)
    if std is not None:
        # ADMB's SE means nothing for what the procedure assigns to, nor for a dev_vector beside random effects.
        meaningless = np.concatenate([np.flatnonzero(printed.assigned), *(printed.centred if space.random else ())])
        std = std.only(~np.isin(std.places, meaningless))
        _compare_uncertainty(ledger, problem, theirs, found, together[0] if together else None, std, cor, distance)
    if together:
        compare_reported(ledger, report, *together, np.array([*space.names, *found.outcome.reported_names]))
    elif report:
        ledger.warnings.append("The values in the .rep file are not compared, as our own fit does not settle them.")
    return ledger.result()


def _other_files(par: Path, ledger: Ledger) -> tuple[pd.DataFrame | None, ...]:
    """Return the tables of the .std, .cor and .rep files beside a .par file, with None for any that is missing."""
    readers = {".std": read_std, ".cor": read_cor, ".rep": rep_numbers}
    std, cor, rep = (_beside(par, suffix, read, ledger) for suffix, read in readers.items())
    if std is not None and cor is not None and list(cor.index) != list(std["name"]):
        raise InputError(
            "The .cor and .std files list different values, so they are from different runs. Run ADMB again."
        )
    return std, cor, rep


def _beside(par: Path, suffix: str, read: Callable[[Path], pd.DataFrame], ledger: Ledger) -> pd.DataFrame | None:
    for path in par.with_suffix(suffix), par.with_suffix(suffix.upper()):
        if path.exists() and path.stat().st_size:
            table = read(path)
            ledger.warnings += table.attrs.get("warnings", [])
            return table
    ledger.warnings.append(f"There is no {par.with_suffix(suffix)}, so what it would hold is not compared.")
    return None


def _relabelled(table: pd.DataFrame, expected: np.ndarray) -> pd.DataFrame:
    """After `b = a` between two parameters ADMB prints b under the name of a. Return the table with that undone."""
    names = table["name"].to_numpy(object, copy=True)
    found = names[: expected.size]
    if found.size < expected.size or not set(found) < set(expected):
        return table
    lost = ~np.isin(expected, found)
    if (found != expected)[~lost].any():
        return table
    names[: expected.size] = expected
    return table.assign(name=names)


def _is_searched(problem: Problem) -> np.ndarray:
    return (problem.space.phase > 0) & ~problem.space.is_random


def _compare_objective(ledger: Ledger, problem: Problem, theirs: _Theirs) -> None:
    limit = (
        theirs.header["objective_rounding"] + np.abs(np.nan_to_num(theirs.there.gradient)) @ theirs.estimates.rounding
    )
    limit += tolerances.INNER_SEARCH * bool(problem.space.random)
    ledger.add("objective", "the total", theirs.header["objective"], printed_objective(theirs.there), limit)


def _compare_parameters(ledger: Ledger, problem: Problem, theirs: _Theirs) -> None:
    """ADMB's estimates must be an optimum of the template, under its own bounds and fixed values."""
    space, there, (x, rounding, changed, off_centre) = problem.space, theirs.there, theirs.estimates
    names, searched, outer = np.array(space.names), _is_searched(problem), ~space.is_random
    fixed = (space.tied(space.phase) == 0) & ~changed
    ledger.add("fixed value", names[fixed], x[fixed], space.tied(space.start)[fixed], rounding[fixed] + 1e-9)
    limit = tolerances.assigned_limit(theirs.values, rounding)
    ledger.add(
        "printed value", names[changed], theirs.values[changed], printed_at(problem, x).values[changed], limit[changed]
    )
    beyond = searched & ((x < space.lower - rounding) | (x > space.upper + rounding))
    ledger.add("bound", names[beyond], x[beyond], np.clip(x, space.lower, space.upper)[beyond], rounding[beyond])

    if space.random:  # ADMB has no penalty there to keep a dev_vector from its bounds.
        searched[np.concatenate([np.empty(0, int), *off_centre])] = False
    gradients = {"gradient": theirs.gradient}
    if not (stated := theirs.header["max_gradient"]) <= tolerances.LOOSEST_GRADIENT:
        ledger.warnings.append(f"ADMB stopped at a gradient of {stated:.2g}, so its own estimates may be off.")
        gradients = {"gradient": np.fmax(stated, theirs.gradient), "optimality": theirs.gradient}
    for check, gradient in gradients.items():
        limit = tolerances.gradient_limit(theirs.walls, gradient, there.hessian, rounding[outer])
        ledger.add(check, names[searched], 0.0, there.gradient[searched], limit[searched[outer]])


def _compare_fits(ledger: Ledger, problem: Problem, theirs: _Theirs, found: Optimum) -> tuple[Joint, np.ndarray] | None:
    """Compare the estimates that the data determine.

    Returns:
        If the two fits end together: ours, and how far each of its values may be from ADMB's.
    """
    space, outcome, verdict, x = problem.space, found.outcome, found.verdict, theirs.estimates.x
    apart, outer = abs(float(outcome.value - theirs.there.value)), ~space.is_random
    if verdict.reasons or apart > tolerances.SAME_OBJECTIVE:
        ends = theirs.header["objective"], printed_objective(outcome)
        ledger.add("convergence", "the objective reached", *ends, tolerances.SAME_OBJECTIVE)
    if not verdict.minimum:
        return None
    both = joint(found, space)
    shift = tolerances.shift_limit(
        theirs.walls,
        theirs.gradient,
        outcome.hessian,
        outcome.gradient[outer],
        both.covariance,
        verdict.on_bound[outer],
    )
    se = np.nan_to_num(both.se)
    slack = np.abs(np.nan_to_num(both.jacobian)) @ shift + tolerances.INNER_SHIFT * se * bool(space.random)
    judged = ~outcome.unused & (verdict.status != "not identified")
    if verdict.reasons:
        slack[found.standard_errors()[1]] = np.inf
    # ADMB stops on a nearly flat direction where little is left to gain, and its barrier keeps a variance from zero.
    degenerate = bool(verdict.reasons or (space.random and verdict.on_bound.any()))
    if degenerate:
        slack += tolerances.MARGIN * np.sqrt(2 * min(apart, tolerances.SAME_OBJECTIVE)) * se
        judged &= outer
    limit = slack[: x.size] + theirs.estimates.rounding
    agree = ledger.add("estimate", np.array(space.names)[judged], x[judged], outcome.x[judged], limit[judged])
    return (both, slack) if agree and not (space.random and degenerate) else None


def _compare_uncertainty(
    ledger: Ledger,
    problem: Problem,
    theirs: _Theirs,
    found: Optimum,
    both: Joint | None,
    std: std_checks.Std,
    cor: pd.DataFrame | None,
    distance: float,
) -> None:
    """`both` is our fit if it ends with ADMB's. `distance` is that of ADMB's .std file from its estimates, in SEs."""
    space, verdict, there, walls = problem.space, found.verdict, theirs.there, theirs.walls
    if theirs.estimates.off_centre:
        ledger.warnings.append("The SEs are not compared: with a dev_vector on its bound, ADMB takes them elsewhere.")
        return
    if both is None or verdict.reasons:
        std_checks.compare_curvature(ledger, std, space, there, walls)
    if both is None:
        ledger.notices.append("Only the parameters' SEs are compared, at ADMB's estimates and to within 2%.")
        return
    share, play = tolerances.variance_limit(walls, both.covariance) + distance, np.zeros(both.se.size)
    if verdict.on_bound.any() and np.isfinite(there.hessian).all():
        free = (space.phase > 0) & ~found.outcome.unused
        both, play = std_checks.with_barrier(both, there, walls, free, verdict.on_bound)
        ledger.notices.append(
            f"ADMB holds {listing(np.array(space.names)[verdict.on_bound])} just off the bound, with a small variance "
            "that the other SEs share. So these are compared at its estimates, with its barrier added."
        )
    if verdict.reasons:
        both = replace(both, se=np.where(found.standard_errors()[1], np.nan, both.se))
        share = max(share, tolerances.COARSE)
    std_checks.compare_errors(ledger, std, cor, both, share, play)
