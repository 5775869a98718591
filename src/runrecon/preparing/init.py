"""A working folder: a model's data, commented settings and template."""

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from runrecon.admb.conventions import layout_of
from runrecon.errors import InputError
from runrecon.model.assembly import Assembly
from runrecon.model.controls import resolve_controls
from runrecon.model.inputs import drafted
from runrecon.model.loading import Model, ModelSource, errors_located_in, load_model
from runrecon.model.observations import Table
from runrecon.model.parameters import FIELDS
from runrecon.model.priors import EXAMPLE
from runrecon.model.settings import FORMAT, Settings
from runrecon.model.weights import observed_rows
from runrecon.results.build import open_model
from runrecon.tables.files import decode, read_bytes
from runrecon.tables.reading import split_path
from runrecon.tables.validation import read_undeclared
from runrecon.tables.writing import write_files

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")


def init(
    model: ModelSource,
    folder: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Path]:
    """Write a model's data, its settings, and a copy of its template and of the files that it imports.

    Given a data file in place of the folder, it drafts the settings for those data, and writes nothing else.

    Args:
        output: The file for drafted settings. By default it has the data's name, in the current folder.
        overwrite: Replace files of those names; but never the template or the data that are being copied.

    Returns:
        The paths of the "template", the "data" and the "settings". A draft has no "template".
    """
    path, _ = split_path(folder)
    if path.is_file() or (path.suffix.lower() in TABLES and not path.is_dir() and load_model(model).template.draft):
        settings = Path(output or path.with_suffix(".toml").name)
        text = "\n".join(_draft_lines(load_model(model), folder)) + "\n"
        write_files(settings.parent, {settings.name: text}, overwrite=overwrite, sources=[path])
        return {"data": Path(folder), "settings": settings}
    if output is not None:
        raise InputError(f"{folder} is not a data file, so there are no settings to draft for {output}. Leave out -o.")
    assembly = open_model(model)
    loaded = assembly.inputs.model
    if loaded.path is None or loaded.source is None:
        raise InputError("init copies a template's file. Give a bundled model's name or the path of a template.")
    if not layout_of(loaded.template).strict:
        raise InputError("A model from ADMB has files of its own. Copy its folder, and use `port` for a template.")
    example = loaded.example()
    names = {"template": loaded.path.name, "data": f"data{example.suffix}", "settings": "settings.toml"}
    paths = {role: Path(folder) / name for role, name in names.items()}
    source = decode(loaded.source, loaded.path)
    for quote in "\"'":  # The copy must default to the data beside it, not to the published ones.
        source = source.replace(f"{quote}{loaded.template.example}{quote}", f'"{names["data"]}"')
    contents: list[str | bytes] = [
        source,
        read_bytes(example, "data file"),
        "\n".join(_settings_lines(assembly)) + "\n",
    ]
    files = dict(zip(names.values(), contents, strict=True)) | loaded.helpers
    write_files(Path(folder), files, overwrite=overwrite, sources=[loaded.path, example])
    return paths


def _toml_line(name: str, value: object, about: str = "") -> str:
    """Return `name = value` as TOML, with `about` as its comment."""
    key = tomli_w.dumps({name: 0}).rpartition(" = ")[0]
    return f"{key} = {_toml_value(value)}" + (f"  # {about}" if about else "")


def _toml_value(value: object) -> str:
    """Return a value as TOML on one line, with no .0 after a whole number."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_toml_line(key, item) for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _common_sections(
    model: Model, title: str, goal: Sequence[float], table: Table, from_file: Mapping[str, Any]
) -> Iterator[str]:
    """Yield the lines that both a draft and full settings begin with, up to the heading of [leave_out].

    Only the lines that begin "# " are prose. The others are defaults, so removing their # changes nothing.
    """
    template = model.template
    yield f"# Settings for: {template.title or model.name}"
    yield "# A line such as #name = value shows a default. To change it, remove the # and edit the value."
    yield f"format = {FORMAT}"

    yield "\n[report]\n#" + _toml_line("title", title)
    if goal or getattr(template, "roles", None) or getattr(template, "exhibits", None):
        yield "# The escapement goal: [lower, upper], [lower], or [] for none."
        yield "#" + _toml_line("goal", list(goal))

    if callable(template.columns):
        yield "\n[columns]\n# These are guesses from the columns' names. Check every one."
        yield from (f"# {line}" for line in (inspect.getdoc(template.columns) or "").splitlines())
        yield from (_toml_line(name, entry) for name, entry in table.declared.items())

    yield "\n[controls]\n# The model's constants. One number sets every element of a control."
    with errors_located_in(model.path):
        controls = template.controls(table)
    for name, value in resolve_controls(controls, Settings(""), from_file)[1].items():
        alike = set(value.values()) if isinstance(value, dict) else set()
        yield "#" + _toml_line(name, alike.pop() if len(alike) == 1 else value, controls[name].about)

    yield '\n[leave_out]\n# Observations that are not fitted: a list of years such as [2021, 2023], or "all".'


def _draft_lines(model: Model, data: str | os.PathLike[str]) -> Iterator[str]:
    """Yield the lines of draft settings for a new table.

    Projects and parameters are left out, since they follow from roles that the user has yet to check.
    """
    cells = read_undeclared(data)
    rows = tuple(range(1, max(map(len, cells.values())) + 1))
    table = Table(str(data), None, rows, cells, declared=drafted(model, data))
    return _common_sections(model, model.template.title, getattr(model.template, "goal", ()), table, {})


def _settings_lines(assembly: Assembly) -> Iterator[str]:
    """Yield the lines of a model's full settings, each default commented out."""
    problem = assembly.problem
    in_force = assembly.settings
    inputs = assembly.inputs
    template = problem.template
    yield from _common_sections(inputs.model, inputs.title, in_force["report"]["goal"], inputs.table, inputs.controls)
    projects = list(observed_rows(problem.data))
    for project in projects:
        yield "#" + _toml_line(project, in_force["leave_out"].get(project, []), template.titles.get(project, ""))

    yield '\n[weights]\n# Likelihood weights, by project or by a pattern such as "a.*".'
    if projects:
        yield "#" + _toml_line(projects[0], 1)

    yield '\n# Parameters take start, lower, upper, phase and fixed. For one element, write [parameters."name[label]"].'
    yield f"# They also take a prior, as in {EXAMPLE},"
    yield '# and tie = "name" to share the value of another, or tie = true for one value in a whole block.'
    for name, parameter in template.parameters(problem.data, problem.controls).items():
        yield f"\n[parameters.{name}]" + (f"  # {parameter.about}" if parameter.about else "")
        rows = dict(zip(FIELDS, parameter.table, strict=False))
        all_fixed = np.isfinite(rows["fixed"]).all() or (rows["phase"] < 1).all()
        for key in ["fixed"] if all_fixed else FIELDS[:4]:
            if len(set(rows[key])) == 1 and np.isfinite(rows[key][0]):
                yield "#" + _toml_line(key, float(rows[key][0]))
