"""Putting a template, a table and settings together. Nothing is compiled here."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from runrecon.errors import InputError, refuse
from runrecon.model.controls import Control, resolve_controls
from runrecon.model.inputs import Inputs
from runrecon.model.loading import errors_located_in
from runrecon.model.observations import Table, find_observations
from runrecon.model.parameters import Parameter, resolve_parameters, with_fields
from runrecon.model.problem import Problem, changed
from runrecon.model.recording.decorator import recordings
from runrecon.model.settings import FORMAT, Settings, resolve_random_effects, resolve_search
from runrecon.model.values import Values
from runrecon.model.weights import resolve_leave_out, resolve_weights, reweighted, without


@dataclass(frozen=True)
class Assembly:
    """A problem, with the settings in force and what the user should be told about its making."""

    inputs: Inputs
    problem: Problem
    settings: dict[str, Any]
    notices: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def cross_check(self) -> bool:
        """Whether a fit from the start is checked by a second search."""
        return self.settings.get("search", {}).get("cross_check", True)


def assemble(inputs: Inputs) -> Assembly:
    """Return the problem that these inputs make, or raise one error for all faults in the data and settings."""
    table = replace(inputs.table, notices=list(inputs.table.notices), warnings=list(inputs.table.warnings), faults=[])
    settings = replace(inputs.settings, notices=list(inputs.settings.notices), faults=list(inputs.settings.faults))
    if inputs.table.faults:
        # The sound rows go on, only so that what the template finds in them joins the same message.
        settings.shortened = True
        with contextlib.suppress(InputError):
            if table.rows:
                _assemble(inputs, table, settings)
        refuse(table.source, [*inputs.table.faults, *table.faults, *settings.faults])
    return _assemble(inputs, table, settings)


def _assemble(inputs: Inputs, table: Table, settings: Settings) -> Assembly:
    template = inputs.model.template
    given = table if inputs.values is None else inputs.values
    try:
        with errors_located_in(inputs.model.path), jax.enable_x64(True):
            controls, controls_in_force = resolve_controls(
                _declared(template.controls(given), Control), settings, inputs.controls
            )
            data = jax.tree.map(_as_array, template.prepare(given, controls))
            left_out = resolve_leave_out(data, inputs.leave_out, settings)
            weights = resolve_weights(data, settings)
            data = reweighted(without(data, left_out), weights)
            space = resolve_parameters(declared_parameters(inputs, data, controls), settings)
    except InputError:
        refuse(table.source, table.faults)  # Refused data are the likelier cause.
        raise
    effects = resolve_random_effects(settings, bool(space.random))
    search = resolve_search(settings)
    sources = []
    if table.faults:
        sources.append(table.source)
    if settings.faults and settings.given:
        sources.append(settings.source)
    refuse(" with ".join(sources) or table.source or inputs.model.name, [*table.faults, *settings.faults])
    in_force = {
        "format": FORMAT,
        "data": {},
        "controls": controls_in_force,
        "leave_out": left_out,
        "weights": weights,
        "parameters": _plain(settings.parameters),
        **effects,
        **search,
        **inputs.sections,
    }
    notices = tuple(dict.fromkeys([*template.notes, *table.notices, *settings.notices]))
    if template.index and not template.columns:
        # Data that are no table are by year if their first observations are.
        table = replace(table, rows=next((tuple(map(int, block.rows)) for block in find_observations(data)), ()))
        inputs = replace(inputs, table=table)
    recorded = recordings(inputs.model, data, controls, space)
    problem = Problem(template, data, controls, space, table.rows, recordings=recorded)
    return Assembly(inputs, problem, in_force, notices, tuple(dict.fromkeys(table.warnings)))


def _plain(value: Any) -> Any:
    """Return a copy in Python's own types, so that it can be saved and the caller's later changes do not reach it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).item()


def with_observations(assembly: Assembly, data: PyTree) -> Problem:
    """Return the problem with other observations in use. Its starts and bounds are derived again."""
    problem = assembly.problem
    settings = replace(assembly.inputs.settings, notices=[], faults=[])
    with errors_located_in(assembly.inputs.model.path):
        space = resolve_parameters(declared_parameters(assembly.inputs, data, problem.controls), settings)
    refuse(settings.source, settings.faults)
    recorded = recordings(assembly.inputs.model, data, problem.controls, space)
    return changed(problem, data=data, space=space, recordings=recorded)


def declared_parameters(inputs: Inputs, data: PyTree, controls: Values) -> Mapping[str, Parameter]:
    """Return the template's parameters, with the starts, bounds and phases that came with the data."""
    declared = _declared(inputs.model.template.parameters(data, controls), Parameter)
    return {**declared, **{name: with_fields(declared[name], fields) for name, fields in inputs.parameters.items()}}


def _declared(found: Any, kind: type) -> Mapping[str, Any]:
    """Return what `controls()` or `parameters()` returned, if it is a dict of this kind with valid names."""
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


def _as_array(leaf: object) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"prepare() returned {leaf!r} among the data, which must be numbers. "
            "Declare a field that holds labels with equinox.field(static=True)."
        )
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
