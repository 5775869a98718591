"""Putting a template, a table and settings together. Nothing is compiled here."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from runrecon.errors import InputError, refuse
from runrecon.model.controls import Control, resolve_controls
from runrecon.model.goal import resolve_goal
from runrecon.model.inputs import Inputs, gather
from runrecon.model.leave_out import resolve_leave_out, without
from runrecon.model.loading import ModelSource, blaming, load_model
from runrecon.model.observations import find_observations
from runrecon.model.parameters import Parameter, resolve_parameters, with_fields
from runrecon.model.problem import Problem, changed
from runrecon.model.settings import FORMAT, Settings, SettingsSource, read_settings
from runrecon.model.starts import with_starts
from runrecon.model.values import Values
from runrecon.model.weights import resolve_weights, reweighted
from runrecon.tables.reading import TableSource
from runrecon.tables.table import Table

StartSource = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Assembly:
    """A problem, with the settings in force and what the user should be told about its making."""

    inputs: Inputs
    problem: Problem
    settings: dict[str, Any]
    notices: tuple[str, ...]


def build(
    model: ModelSource, data: TableSource | None = None, settings: SettingsSource = None, *, start: StartSource = None
) -> Problem:
    """The model as pure JAX functions, without fitting it. The arguments are those of `fit`."""
    return assemble(read_inputs(model, data, settings, start)).problem


def read_inputs(
    source: ModelSource, data: TableSource | None, settings: SettingsSource, start: StartSource = None
) -> Inputs:
    inputs = gather(load_model(source), data, read_settings(settings))
    if inputs.table.faults:
        # The sound rows go on, only so that what the template finds in them joins the same message.
        table, given = replace(inputs.table, faults=[]), replace(inputs.settings, faults=[], shortened=True)
        with contextlib.suppress(InputError):
            if table.rows:
                _assemble(inputs, table, given)
        refuse(table.source, [*inputs.table.faults, *table.faults, *given.faults])
    if start is None:
        return inputs
    return replace(inputs, settings=with_starts(inputs.settings, assemble(inputs).problem, Path(start)))


def assemble(inputs: Inputs) -> Assembly:
    table = replace(inputs.table, notices=list(inputs.table.notices), faults=[])
    return _assemble(inputs, table, replace(inputs.settings, notices=list(inputs.settings.notices), faults=[]))


def _assemble(inputs: Inputs, table: Table, settings: Settings) -> Assembly:
    template, dat = inputs.model.template, inputs.dat
    given = dat.values if dat and not template.columns else table
    try:
        with blaming(inputs.model.path), jax.enable_x64(True):
            controls, controls_in_force = resolve_controls(
                _declared(template.controls(given), Control), settings, dat.controls if dat else {}
            )
            data = jax.tree.map(_as_array, template.prepare(given, controls))
            # ADMB fits whatever its file holds.
            left_out = resolve_leave_out(data, {} if dat else template.leave_out, settings)
            weights = resolve_weights(data, settings)
            data = reweighted(without(data, left_out), weights)
            space = resolve_parameters(_parameters(inputs, data, controls), settings)
    except InputError:
        refuse(table.source, table.faults)  # Refused data are the likelier cause.
        raise
    goal = resolve_goal(template.goal, settings)
    sources = [table.source] * bool(table.faults) + [settings.source] * bool(settings.faults and settings.given)
    refuse(" with ".join(sources) or table.source or inputs.model.name, [*table.faults, *settings.faults])
    in_force = {
        "format": FORMAT,
        "data": {"first_year": dat.first_year} if dat and dat.first_year is not None else {},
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
    if template.index and not template.columns:
        # Data from an ADMB file are by year if their first observations are.
        table = replace(table, rows=next((tuple(map(int, block.rows)) for block in find_observations(data)), ()))
        inputs = replace(inputs, table=table)
    return Assembly(inputs, Problem(template, data, controls, space, table.rows), in_force, notices)


def with_observations(assembly: Assembly, data: Any) -> Problem:
    """The problem over the same data with other observations in use. Starts and bounds are derived again."""
    problem, settings = assembly.problem, replace(assembly.inputs.settings, notices=[], faults=[])
    with blaming(assembly.inputs.model.path):
        space = resolve_parameters(_parameters(assembly.inputs, data, problem.controls), settings)
    refuse(settings.source, settings.faults)
    return changed(problem, data=data, space=space)


def _parameters(inputs: Inputs, data: Any, controls: Values) -> Mapping[str, Parameter]:
    declared = _declared(inputs.model.template.parameters(data, controls), Parameter)
    from_file = inputs.dat.parameters if inputs.dat else {}
    return {**declared, **{name: with_fields(declared[name], fields) for name, fields in from_file.items()}}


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
