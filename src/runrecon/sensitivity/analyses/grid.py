"""Refits over every combination of controls, weights and multipliers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from runrecon.errors import InputError, suggestion, whole_number
from runrecon.model.assembly import Assembly, assemble
from runrecon.model.loading import ModelSource
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource, is_number
from runrecon.model.weights import matching
from runrecon.results.build import DataSource, open_model
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.scenarios import OneByOne
from runrecon.sensitivity.study import MOST_REFITS, Study
from runrecon.tables.sources import noting_sources

AxisValues = Mapping[str, Sequence[float]] | None


class Axis(NamedTuple):
    kind: str  # control, weight or multiplier
    name: str
    values: list[float]

    @property
    def title(self) -> str:
        return self.name if self.kind == "control" else f"{self.kind}({self.name})"


@noting_sources
def grid(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    controls: AxisValues = None,
    weights: AxisValues = None,
    multipliers: AxisValues = None,
    se: bool = False,
    runner: Runner | None = None,
) -> Sensitivity:
    """Refit at every combination of the values given. The summary has the last year's values and their change.

    Args:
        controls: Values by control, such as "cvesc", or by element, such as "cvbd[didson]".
        weights: Likelihood weights by project or pattern, such as "a.*".
        multipliers: Factors for columns of the data, by name or pattern, such as "H.Sub" or "H.*".
        se: Also give each refit's standard errors.
    """
    given = {"control": controls, "weight": weights, "multiplier": multipliers}
    axes = [_axis(kind, name, values) for kind, section in given.items() for name, values in (section or {}).items()]
    if not axes:
        raise InputError("The grid is empty. Give values for at least one control, weight or multiplier.")
    count = whole_number("The size of the grid", math.prod(len(axis.values) for axis in axes), 1, MOST_REFITS)
    assembly = open_model(model, data, settings)
    for axis in axes:
        _check(assembly, axis)

    options: dict[str, Any] = {f"{kind}s": {a.name: a.values for a in axes if a.kind == kind} for kind in given}
    study = Study.begin("grid", options | {"se": se}, assembly, runner)
    if not study.fit.converged:
        return study.abandoned()
    refits = study.refit_and_review(
        OneByOne(assembly.problem, count, axes, True, partial(_problem_at, assembly, axes)), se
    )
    cells = list(itertools.product(*(axis.values for axis in axes)))
    labels = [" ".join(f"{axis.title}={value:.15g}" for axis, value in zip(axes, cell, strict=True)) for cell in cells]
    taken = {"scenario", "converged", *study.names}
    headings = [f"{axis.kind}({axis.name})" if axis.title in taken else axis.title for axis in axes]
    columns = dict(zip(headings, np.transpose(cells), strict=True))
    return study.result(labels, refits, study.comparison(columns, refits.results), columns, with_se=se)


def _axis(kind: str, name: str, given: Any) -> Axis:
    """Return one axis of the grid, with its values checked and each kept once."""
    values = list(np.ravel(np.array(given, dtype=object)))
    if not values or not all(is_number(value) and math.isfinite(value) for value in values):
        raise InputError(f"The {kind} {name} has {given!r}. Give a list of numbers.")
    return Axis(kind, name, list(dict.fromkeys(float(f"{value:.15g}") for value in values)))


def _check(assembly: Assembly, axis: Axis) -> None:
    """Refuse a wrong name or value before anything is compiled. A cell that the data rule out only fails."""
    columns = assembly.inputs.table.columns
    if axis.kind != "multiplier":
        for value in min(axis.values), max(axis.values):
            _changed_problem(assembly, [(axis, value)])
    elif not matching(axis.name, columns):
        raise InputError(f"The multiplier's {axis.name} is not a column of the data. {suggestion(axis.name, columns)}")
    elif min(axis.values) < 0:
        raise InputError(f"The multiplier of {axis.name} is {min(axis.values):g}, but must be 0 or more.")


def _problem_at(assembly: Assembly, axes: list[Axis], number: int) -> Problem:
    """Return the problem of one cell. The cells are numbered with the last axis changing fastest."""
    places = np.unravel_index(number, [len(axis.values) for axis in axes])
    return _changed_problem(assembly, [(axis, axis.values[place]) for axis, place in zip(axes, places, strict=True)])


def _changed_problem(assembly: Assembly, changes: list[tuple[Axis, float]]) -> Problem:
    """Return the problem assembled again, with each axis at the value given."""
    inputs, in_force = assembly.inputs, assembly.settings
    controls, weights, columns = dict(in_force["controls"]), dict(in_force["weights"]), dict(inputs.table.columns)
    # Whole controls and patterns go first, so that an element or project named outright wins.
    ordered = sorted(changes, key=lambda change: ("[" in change[0].name, "*" not in change[0].name))
    for (kind, name, _), value in ordered:
        control, _, label = name.removesuffix("]").partition("[")
        if kind == "multiplier":
            columns |= {column: columns[column] * value for column in matching(name, columns)}
        elif kind == "weight":
            weights = {other: weight for other, weight in weights.items() if not matching(name, [other])}
            weights[name] = value
        elif isinstance(controls.get(control), dict):
            elements = controls[control]
            controls[control] = elements | dict.fromkeys([label] if label else elements, value)
        else:
            controls[name] = value
    settings = replace(inputs.settings, source="The grid", controls=controls, weights=weights)
    return assemble(replace(inputs, table=replace(inputs.table, columns=columns), settings=settings)).problem
