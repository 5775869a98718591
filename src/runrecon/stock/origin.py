"""What a bundled model carries from the river that it was published for.

A copy of a bundled template carries the same. Whatever in the copy still equals the original is taken as the
original's, and whatever differs as the user's own choice.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from runrecon import bundled
from runrecon.errors import InputError, listing, suggestion
from runrecon.model.inputs import Inputs, read_table_inputs
from runrecon.model.loading import Model, load_model
from runrecon.model.observations import Table
from runrecon.model.problem import Problem
from runrecon.model.settings import Settings
from runrecon.model.values import element_names
from runrecon.optimize.objective import Mask
from runrecon.stock.goal import as_goal
from runrecon.tables.columns import as_names

ALIKE = 0.02  # A revised count is still the same river's.
REPORT = ("goal", "title")


def roles_of(model: Model) -> dict[str, str]:
    return dict(getattr(model.template, "roles", {}))


def origin_of(model: Model) -> Model | None:
    """Return the bundled model that this one is, or was copied from: it has the same title or the same columns."""
    if not roles_of(model):
        return None
    if model.path and model.path.parent == bundled.TEMPLATES:
        return model
    known = [_bundled(path) for path in bundled.scripts(bundled.TEMPLATES).values()]
    by_title = [other for other in known if other.template.title == model.template.title]
    matches = by_title or [other for other in known if _columns(model) and _columns(other) == _columns(model)]
    return matches[0] if matches else None


@cache
def _bundled(path: Path) -> Model:
    return load_model(path)


def _columns(model: Model) -> set[str]:
    """Return the names of a model's columns, or of its components where the settings declare the columns."""
    columns = model.template.columns
    if callable(columns):
        return set(roles_of(model))
    return {name for rule in columns for name in as_names(rule.names)}


def is_published(origin: Model | None) -> bool:
    """Return whether the model was written for one river. One whose columns the settings declare is for any."""
    return origin is not None and bool(origin.template.example) and not callable(origin.template.columns)


@cache
def _published_counts(path: Path) -> Table:
    inputs = read_table_inputs(_bundled(path), None, Settings(""))
    counts = {name: values for name, values in inputs.table.columns.items() if _is_index(inputs, name)}
    return replace(inputs.table, columns=counts)


def _is_index(inputs: Inputs, column: str) -> bool:
    rule = inputs.header.rules[column]
    return bool(rule.pattern) or rule.zero == "missing"


def same_river(table: Table, origin: Model) -> bool:
    """Return whether most of the counts that the table shares with the published one, by year and project, agree."""
    published = _published_counts(origin.path)
    _, ours, theirs = np.intersect1d(table.rows, published.rows, return_indices=True)
    shared = [column for column in published.columns if column in table.columns]
    given, known = table[shared][ours], published[shared][theirs]
    both = (given > 0) & (known > 0)
    return bool(2 * np.sum(np.abs(given[both] / known[both] - 1) < ALIKE) > both.sum())


def for_this_river(inputs: Inputs) -> Inputs:
    """Return the inputs with the title, goal and default outliers settled. A river's own apply only to its data."""
    template, given, origin = inputs.model.template, inputs.settings.report, origin_of(inputs.model)
    faults, notices = list(inputs.settings.faults), list(inputs.settings.notices)
    title, goal, leave_out = template.title, getattr(template, "goal", ()), inputs.leave_out
    if origin and is_published(origin) and template.columns and not same_river(inputs.table, origin):
        theirs = origin.template
        dropped = []
        if title == theirs.title:
            title = "Run reconstruction"
            if "title" not in given:
                dropped.append("title")
        if len(goal) and tuple(goal) == tuple(getattr(theirs, "goal", ())):
            goal = ()
            if "goal" not in given:
                dropped.append("goal")
        if leave_out and leave_out == theirs.leave_out:
            leave_out = {}
            dropped.append("outliers")
        if dropped:
            notices.append(
                "These are not the counts that the model was published with, so what belongs to that river is not "
                f"applied: its {listing(dropped)}. Give your own title and goal under [report] in the settings."
            )
    section = _report_section(inputs.settings, goal, faults)
    return replace(
        inputs,
        settings=replace(inputs.settings, faults=faults, notices=notices),
        title=section.get("title", title),
        leave_out=leave_out,
        sections={**inputs.sections, "report": section},
    )


def _report_section(settings: Settings, goal: Sequence[float], faults: list[str]) -> dict[str, Any]:
    """Return the [report] settings with the default goal, and add what is wrong with them to `faults`."""
    section = {"goal": goal} | dict(settings.report)
    faults += [f"[report] {key} is not a setting. {suggestion(key, REPORT)}" for key in section if key not in REPORT]
    if not isinstance(section.get("title", ""), str):
        faults.append(f'[report] title = {section["title"]!r} must be text, such as "Small Creek Chinook salmon".')
    try:
        return section | {"goal": as_goal(section["goal"])}
    except InputError as error:
        faults.append(f"[report] {error}")
        return section


def inherited_bounds(inputs: Inputs, problem: Problem, side: str) -> Mask:
    """Return a mask of the "lower" or "upper" bounds that are the bundled model's, and that the user never chose."""
    origin, space = origin_of(inputs.model), problem.space
    defaults: dict[str, float] = {}
    with contextlib.suppress(Exception):  # A copy can have changed so far that the original cannot read its data.
        declared = origin.template.parameters(problem.data, problem.controls) if origin else {}
        for name, parameter in declared.items():
            bounds = getattr(parameter, side)
            bounds = np.where(bounds == parameter.at_least, np.nan, bounds)  # Such a bound holds on any river.
            defaults |= zip(element_names(((name, parameter.axes),)), bounds.ravel(), strict=True)
    chosen = {target for target, fields in inputs.settings.parameters.items() if side in fields}
    theirs = [np.nan if {name, name.partition("[")[0]} & chosen else defaults.get(name, np.nan) for name in space.names]
    return np.isclose(theirs, getattr(space, side), rtol=1e-12, atol=0)
