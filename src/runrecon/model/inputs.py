"""What was read from the user's files."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from runrecon.errors import InputError, refuse
from runrecon.model.loading import Model, errors_located_in
from runrecon.model.observations import Table
from runrecon.model.settings import Settings
from runrecon.model.values import Label
from runrecon.tables.columns import Columns, Header
from runrecon.tables.reading import TableSource
from runrecon.tables.validation import examine, read_undeclared


@dataclass(frozen=True)
class Inputs:
    """A model with its data and settings. The table's faults are yet to be raised.

    Attributes:
        values: The data of a template that has no columns.
        title: What results are headed with.
        leave_out, controls, parameters: Defaults that go with these data. The settings come before them.
        sections: The settings in force that the engine does not read, by section.
    """

    model: Model
    settings: Settings
    table: Table
    sha256: str | None = None
    header: Header = field(default_factory=Header)
    values: Any = None
    title: str = ""
    leave_out: Mapping[str, Sequence[Label]] = field(default_factory=dict)
    controls: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    sections: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


def read_table_inputs(model: Model, data: Any, settings: Settings, made: bool = False) -> Inputs:
    """Return the inputs of a model whose data are a table, or that takes none. Without data, its example is read."""
    template = model.template
    if settings.columns and not callable(template.columns):
        raise InputError(f"{settings.source}: the columns of {model.name} are not set there. Remove [columns].")
    if not template.columns:
        if data is not None:
            raise InputError(f"{model.name} declares no columns, so it takes no data. Leave the data out.")
        return Inputs(model, settings, Table("", None, (), {}), leave_out=template.leave_out)
    source = model.example() if data is None else data
    attached = None
    declared = _undotted_columns(
        settings.columns or (drafted(model, source) if data is None and template.draft else {})
    )
    columns = _columns(model, settings, declared)
    parts = source if isinstance(source, list | tuple) else [source]
    options = {name: _plain(value) for name, value in settings.data.items() if name in template._read_options}
    if template.read:
        with _errors_about_inputs(model):
            source, attached = template.read(*parts, **options)
    elif len(parts) > 1:
        raise InputError(f"{model.name} reads one table, but was given {len(parts)}: {_source_names(parts)}. Give one.")
    found = examine(source, columns, template.index, made)
    table = Table(**vars(found.table), declared=declared, attached=attached)
    if source is not parts[0]:
        table.source = _source_names(parts)
    sections = {name: section for name, section in (("data", options), ("columns", declared)) if section}
    return Inputs(model, settings, table, found.sha256, found.header, leave_out=template.leave_out, sections=sections)


def drafted(model: Model, data: TableSource) -> Mapping[str, Any]:
    """Return the template's first guess at a [columns] section for these data."""
    if model.template.draft is None:
        raise InputError(f"{model.name} drafts no settings from data. To start a folder, give the folder's name.")
    cells = read_undeclared(data)
    with _errors_about_inputs(model):
        return model.template.draft(cells)


@contextmanager
def _errors_about_inputs(model: Model) -> Iterator[None]:
    """Within the block, a template's InputError is about the user's files, and so names no line of the template."""
    with errors_located_in(model.path):
        try:
            yield
        except InputError as error:
            error.blameless = True
            raise


def _columns(model: Model, settings: Settings, declared: Mapping[str, Any]) -> list[Columns]:
    """Return the columns to read under these settings and this [columns] section."""
    if callable(model.template.columns) and not declared:
        advice = f" To draft them, run: runrecon init {model.name} DATA" if model.template.draft else ""
        raise InputError(f"{model.name} needs settings that say what each column is, under [columns].{advice}")
    try:
        with _errors_about_inputs(model):
            return model.template.columns_under(settings.controls, declared)
    except InputError as error:
        if error.blameless:
            refuse(settings.source, [f"[columns] {fault}" for fault in str(error).splitlines()])
        raise


def _undotted_columns(section: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the section with dotted names joined, since TOML reads an unquoted w.kwe = { ... } as nested tables."""
    result: dict[str, Any] = {}
    for name, entry in section.items():
        if isinstance(entry, Mapping) and entry and all(isinstance(item, Mapping) for item in entry.values()):
            result |= {f"{name}.{inner}": item for inner, item in _undotted_columns(entry).items()}
        else:
            result[str(name)] = _plain(entry)
    return result


def _plain(value: Any) -> Any:
    """Return a value as it would be if read from TOML, so that the settings in force can be saved."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _source_names(parts: Sequence[Any]) -> str:
    names = (str(part) if isinstance(part, str | os.PathLike) else f"the {type(part).__name__}" for part in parts)
    return " and ".join(names)
