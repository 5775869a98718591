"""A .dat file as a template's data, and a .pin file as its starts."""

import itertools
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb.conventions import Floats, layout_of
from runrecon.admb.dat import Dat
from runrecon.admb.tokens import LARGEST, as_number, tokenize
from runrecon.errors import InputError, listing, suggestion
from runrecon.model.inputs import Inputs, read_table_inputs
from runrecon.model.loading import Model, ModelSource, errors_located_in, load_model, load_script
from runrecon.model.observations import Table
from runrecon.model.problem import Problem
from runrecon.model.settings import Settings, SettingsSource, read_settings
from runrecon.model.values import Layout, size_of
from runrecon.tables.files import read_bytes


def read_inputs(source: ModelSource, data: Any, given: SettingsSource) -> Inputs:
    """Return a model with its data, which may be a table or, if the template can read one, a .dat file."""
    model, settings = _load(source), read_settings(given)
    if isinstance(data, list | tuple) and len(data) < 2:  # The parts of the data, as a command gives them
        data = next(iter(data), None)
    year = _first_year(settings, model.template._read_options)
    layout, columns = layout_of(model.template), model.template.columns
    read = layout.read
    if read:
        if not layout.strict and isinstance(data, str | os.PathLike):
            read_bytes(Path(data), "data file", LARGEST)  # Only the default may be missing.
        data = model.example() if data is None else data
    if read and isinstance(data, str | os.PathLike) and (not columns or Path(data).suffix.lower() == ".dat"):
        inputs = _from_dat(model, settings, read, data, year)
    elif read and not columns:
        raise InputError(f"{model.name} reads an ADMB data file. Give its path.")
    else:
        inputs = read_table_inputs(model, data, settings)
    if year is not None and "first_year" not in inputs.sections.get("data", {}):
        raise InputError(f"{settings.source}: [data] first_year is for a .dat file that states no years. Remove it.")
    return inputs


def _load(source: ModelSource) -> Model:
    """Return the model. A .tpl file is translated first."""
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() != ".tpl":
        return load_model(source)
    from runrecon.admb.porting.port import as_script

    return load_script(Path(source).stem, as_script(Path(source)))


def _first_year(settings: Settings, others: list[str]) -> int | None:
    """Check the settings under [data], and return `first_year`. `others` are the template's own settings there."""
    known = ["first_year", *others]
    for key in settings.data.keys() - set(known):
        raise InputError(f"{settings.source}: [data] {key} is not a setting. {suggestion(key, known)}")
    year = settings.data.get("first_year")
    if year is not None and (type(year) is not int or not 0 <= year < 10**6):
        raise InputError(f"{settings.source}: [data] first_year = {year!r} must be a year, such as 1976.")
    return year


def _from_dat(
    model: Model, settings: Settings, read: Callable[[Dat], Any], path: str | os.PathLike[str], year: int | None
) -> Inputs:
    """Return the inputs that the template's `read` function takes from a .dat file."""
    with errors_located_in(model.path):
        dat = Dat(path, year, strict=layout_of(model.template).strict)
        values = read(dat)
        dat._close()
    given = [*dat._controls, *(f"{name} ({', '.join(fields)})" for name, fields in dat._parameters.items())]
    if given:
        dat.notices.append(f"The file, and not the template, gives the defaults of {listing(given, 20)}.")
    if model.template.columns:
        inputs = read_table_inputs(model, pd.DataFrame(values), settings, made=True)
    else:
        inputs = Inputs(model, settings, Table("", model.template.index, (), {}), values=values)
    sections = dict(inputs.sections)
    if dat._year_used:
        sections["data"] = {"first_year": dat._first_year}
    return replace(
        inputs,
        table=replace(inputs.table, source=str(path), notices=[*dat.notices, *inputs.table.notices]),
        sha256=dat._hash.hexdigest(),
        leave_out={},  # ADMB fits whatever its file holds.
        controls=dat._controls,
        parameters=dat._parameters,
        sections=sections,
    )


def base_name(name: str) -> str:
    """Return a name without its indices: log_trun[3] and log_trun(3) are elements of log_trun."""
    return re.sub(r"([\[(][-0-9, ]+[\])])*:?$", "", name.strip())


def read_pin(path: Path, blocks: Layout, names: Mapping[str, str]) -> tuple[Floats, list[str]]:
    """Return a .pin file's values and any notices. It is read by label if each parameter has one, else in order."""
    tokens = tokenize(path, "start file")
    sizes = {name: size_of(axes) for name, axes in blocks}
    labelled: dict[str, list[int]] = {}
    current = ""
    for position in range(len(tokens.texts)):
        if position in tokens.comments:
            label = base_name(tokens.comments[position][-1][1])
            current = names.get(label, label)
        labelled.setdefault(current, []).append(position)
    if not all(name in labelled for name, size in sizes.items() if size):
        dat = Dat(path)
        values = np.concatenate([np.empty(0), *(dat.array(name, size) for name, size in sizes.items())])
        dat._close()
        return values, []
    for name, size in sizes.items():
        if size and len(labelled[name]) != size:
            raise InputError(
                f"{path}, line {tokens.lines[labelled[name][0]]}, field {name}: it has {len(labelled[name])} values, "
                f"but the model has {size}. Give one for each element."
            )
    places = [(name, position) for name in sizes for position in labelled.get(name, ())]
    numbers = [as_number(tokens.texts[i], f"{path}, line {tokens.lines[i]}, field {name}") for name, i in places]
    others = [name or "values before any label" for name in labelled if name not in sizes]
    notices = [f"{path} also has {listing(others)}, which this model does not use."] if others else []
    return np.array(numbers), notices


def with_starts(settings: Settings, problem: Problem, path: Path) -> Settings:
    """Return the settings with a .pin file's values as entries, so that they repeat the fit without the file.

    As in ADMB the file also gives the values of fixed parameters, but not of those that the settings fix.
    """
    space = problem.space
    values, notices = read_pin(path, space.layout, layout_of(problem.template).names)
    entries = {name: dict(given) for name, given in settings.parameters.items()}
    moved = []
    each = zip(space.names, values.tolist(), space.start, space.phase, strict=True)
    for name, value, start, phase in itertools.compress(each, ~space.follows):
        own = {*entries.get(name, ()), *entries.get(name.partition("[")[0], ())}
        if phase > 0:
            entries.setdefault(name, {})["start"] = value
        elif not own & {"fixed", "phase"} and not math.isclose(value, start, rel_tol=1e-9, abs_tol=1e-12):
            entries.setdefault(name, {})["fixed"] = value
            moved.append(f"{name} at {value:.6g}")
    notices.append(f"The starts are from {path}.")
    if moved:
        notices.append(f"It also fixes {listing(moved)}.")
    return replace(settings, parameters=entries, notices=[*settings.notices, " ".join(notices)])
