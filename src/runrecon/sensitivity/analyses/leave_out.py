"""Refits without some of the observations."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

from runrecon.admb.conventions import how_to_state
from runrecon.errors import InputError, listing, suggestion
from runrecon.model.assembly import Assembly, with_observations
from runrecon.model.loading import ModelSource
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource
from runrecon.model.values import Label
from runrecon.model.weights import matching, observed_rows, without
from runrecon.results.build import DataSource, open_model
from runrecon.sensitivity.leave_out_scenarios import LeaveOutScenarios, Omission
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.study import Study
from runrecon.tables.columns import as_names
from runrecon.tables.sources import noting_sources


@noting_sources
def leave_out(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    year: int | Literal["each"] | None = None,
    se: bool = False,
    runner: Runner | None = None,
) -> Sensitivity:
    """Refit without each project in turn. The summary has the last year's values and their change.

    Args:
        groups: Leave out these named groups instead. A member is a project or a pattern such as "w.*".
        year: Leave out this year's observations only; with "each", one year at a time. By default, all years.
        se: Also give each refit's standard errors.
    """
    assembly = open_model(model, data, settings)
    omissions = plan(assembly, groups, year)
    named = {name: list(as_names(members)) for name, members in (groups or {}).items()}
    options = {"groups": named, "year": year if year is None or year == "each" else int(year), "se": se}
    study = Study.begin("leave-out", options, assembly, runner)
    if not study.fit.converged:
        return study.abandoned()
    labels = list(omissions)
    refits = study.refit_and_review(scenarios(assembly, omissions), se)
    summary = study.comparison({"scenario": labels}, refits.results)
    return study.result(labels, refits, summary, with_se=se)


def scenarios(assembly: Assembly, omissions: dict[str, Omission]) -> LeaveOutScenarios:
    each = list(omissions.values())
    return LeaveOutScenarios(
        assembly.problem, len(each), omissions, True, partial(_problem_without, assembly, each), assembly, each
    )


def _problem_without(assembly: Assembly, omissions: list[Omission], number: int) -> Problem:
    return with_observations(assembly, without(assembly.problem.data, omissions[number]))


def plan(
    assembly: Assembly, groups: Mapping[str, str | Sequence[str]] | None, year: int | str | None
) -> dict[str, Omission]:
    """Return, by each scenario's label, the rows of each project that it leaves out."""
    observed = observed_rows(assembly.problem.data)
    years = sorted({row for rows in observed.values() for row in rows}, key=lambda row: (isinstance(row, str), row))
    if not years:
        raise InputError(
            "This model has no observations to leave out. Its template must hold them as Observations."
            + how_to_state(assembly.problem.template)
        )
    if year not in (None, "each", *years):
        raise InputError(f"There are no observations in {year!r}. Choose a year from {years[0]} to {years[-1]}.")
    members = {name: _members(name, given, observed) for name, given in (groups or {}).items()}
    omissions = {}
    for name, projects in (members or {project: [project] for project in observed}).items():
        for one in years if year == "each" else [year]:
            rows = {project: _rows_in(one, observed[project]) for project in projects}
            if any(rows.values()):
                omissions[f"{name} {one}" if year == "each" else name] = rows
            elif groups and year != "each":
                when = f" in {year}" if year else ""
                raise InputError(
                    f"The group {name} ({listing(projects)}) has no observation{when}. Remove or change it."
                )
    return omissions


def _rows_in(year: Label | None, observed: list[Label]) -> list[Label]:
    """Return a project's observed rows in this year, or without a year all of them."""
    if year is None:
        return observed
    return [year] if year in observed else []


def _members(name: str, given: str | Sequence[str], observed: Mapping[str, object]) -> list[str]:
    """Return the projects that a group's names and patterns match."""
    for pattern in as_names(given):
        if not matching(pattern, observed):
            raise InputError(f"The group {name} has {pattern!r}, which is no project. {suggestion(pattern, observed)}")
    return [project for pattern in as_names(given) for project in matching(pattern, observed)]
