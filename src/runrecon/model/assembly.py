"""Putting a template, a table and settings together. Nothing is compiled here."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from runrecon.errors import InputError, refuse
from runrecon.model.controls import Control, resolve_controls
from runrecon.model.goal import resolve_goal
from runrecon.model.leave_out import resolve_leave_out, without
from runrecon.model.loading import Model, ModelSource, blaming, load_model
from runrecon.model.parameters import Parameter, resolve_parameters
from runrecon.model.problem import Problem, changed
from runrecon.model.settings import FORMAT, Settings, SettingsSource, read_settings
from runrecon.model.weights import resolve_weights, reweighted
from runrecon.tables.columns import Header
from runrecon.tables.reading import TableSource
from runrecon.tables.table import Table
from runrecon.tables.validation import examine


@dataclass(frozen=True)
class Inputs:
    """What was read from the user's files."""

    model: Model
    table: Table
    sha256: str | None
    settings: Settings
    header: Header = field(default_factory=Header)


@dataclass(frozen=True)
class Assembly:
    """A problem, with the settings in force and what the user should be told about its making."""

    inputs: Inputs
    problem: Problem
    settings: dict[str, Any]
    notices: tuple[str, ...]


def build(model: ModelSource, data: TableSource | None = None, settings: SettingsSource = None) -> Problem:
    """The model as pure JAX functions, without fitting it. The arguments are those of `fit`."""
    return assemble(read_inputs(model, data, settings)).problem


def read_inputs(source: ModelSource, data: TableSource | None, settings: SettingsSource) -> Inputs:
    model = load_model(source)
    template = model.template
    if not template.columns:
        if data is not None:
            raise InputError(f"{model.name} declares no columns, so it takes no data. Leave the data out.")
        return Inputs(model, Table("", None, (), {}), None, read_settings(settings))
    reading = examine(model.example() if data is None else data, template.columns, template.index)
    inputs = Inputs(model, reading.table, reading.sha256, read_settings(settings), reading.header)
    if reading.table.faults:
        # The sound rows go on, only so that what the template finds in them joins the same message.
        table, given = replace(inputs.table, faults=[]), replace(inputs.settings, faults=[], shortened=True)
        with contextlib.suppress(InputError):
            _assemble(inputs, table, given)
        refuse(table.source, [*inputs.table.faults, *table.faults, *given.faults])
    return inputs


def assemble(inputs: Inputs) -> Assembly:
    table = replace(inputs.table, notices=list(inputs.table.notices), faults=[])
    return _assemble(inputs, table, replace(inputs.settings, notices=[], faults=[]))


def _assemble(inputs: Inputs, table: Table, settings: Settings) -> Assembly:
    template = inputs.model.template
    try:
        with blaming(inputs.model.path), jax.enable_x64(True):
            controls, controls_in_force = resolve_controls(_declared(template.controls(table), Control), settings)
            data = jax.tree.map(_as_array, template.prepare(table, controls))
            left_out = resolve_leave_out(data, template.leave_out, settings)
            weights = resolve_weights(data, settings)
            data = reweighted(without(data, left_out), weights)
            space = resolve_parameters(_declared(template.parameters(data, controls), Parameter), settings)
    except InputError:
        refuse(table.source, table.faults)  # Refused data are the likelier cause.
        raise
    goal = resolve_goal(template.goal, settings)
    sources = [table.source] * bool(table.faults) + [settings.source] * bool(settings.faults and settings.given)
    refuse(" with ".join(sources) or table.source or inputs.model.name, [*table.faults, *settings.faults])
    in_force = {
        "format": FORMAT,
        "controls": controls_in_force,
        "leave_out": left_out,
        "weights": weights,
        "parameters": {
            name: {key: np.asarray(value).item() for key, value in changes.items()}
            for name, changes in settings.parameters.items()
        },
        "report": {"goal": goal},
    }
    notices = tuple(dict.fromkeys([*template.notes, *table.notices, *settings.notices]))
    return Assembly(inputs, Problem(template, data, controls, space, table.rows), in_force, notices)


def with_observations(assembly: Assembly, data: Any) -> Problem:
    """The problem over the same data with other observations in use. Starts and bounds are derived again."""
    problem, settings = assembly.problem, replace(assembly.inputs.settings, notices=[], faults=[])
    with blaming(assembly.inputs.model.path):
        space = resolve_parameters(problem.template.parameters(data, problem.controls), settings)
    refuse(settings.source, settings.faults)
    return changed(problem, data=data, space=space)


def _declared(found: Any, kind: type) -> Mapping[str, Any]:
    valid = isinstance(found, Mapping) and all(
        isinstance(name, str) and name.isidentifier() and not name.startswith("_") and isinstance(value, kind)
        for name, value in found.items()
    )
    if not valid:
        raise InputError(
            f'{kind.__name__.lower()}s() must return a dict such as {{"name": runrecon.{kind.__name__}(...)}}, '
            f"whose names begin with a letter and hold only letters, digits and _. It returned {found!r}."
        )
    return found


def _as_array(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"prepare() returned {leaf!r} among the data, which must be numbers. "
            "Declare a field that holds labels with equinox.field(static=True)."
        )
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
