"""What a fit would read, use, leave out and ignore."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from runrecon.admb.conventions import layout_of
from runrecon.compiling.devices import find_devices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing, refuse
from runrecon.fitting.statements import refuse_outside_support, subjects
from runrecon.model.assembly import Assembly
from runrecon.model.loading import ModelSource, blaming
from runrecon.model.observations import find_observations
from runrecon.model.settings import SettingsSource
from runrecon.results.opening import DataSource, StartSource, open_model
from runrecon.stock.review import foreseen
from runrecon.tables.layout import frame_text, spans, wrapped
from runrecon.tables.sources import noting_sources
from runrecon.tables.tabled import Tabled


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Check(Tabled):
    """What `check` returns.

    Attributes:
        columns: Each column of the file or the model: its status ("read", "ignored" or "absent"), what it holds,
            and how many values it has, with the least and the greatest.
        projects: Each project's observations: how many are used, from when to when, and the years left out.
        notices: Everything else that was done with the data and settings.
    """

    heading: str
    columns: pd.DataFrame
    projects: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield self.heading
        read = self.columns[self.columns["status"] == "read"]
        rows = [[str(about), ", ".join(group["column"])] for about, group in read.groupby("holds", sort=False)]
        if rows:
            yield "Read:\n" + "\n".join(wrapped(f"  {about}: {names}").replace("\n", "\n  ") for about, names in rows)
        for status in "ignored", "absent":
            if names := list(self.columns["column"][self.columns["status"] == status]):
                yield wrapped(f"{status.capitalize()}: {', '.join(names)}")
        if len(self.projects):
            yield frame_text(self.projects, left=2, most=len(self.projects))


@noting_sources
def check(
    model: ModelSource, data: DataSource = None, settings: SettingsSource = None, *, start: StartSource = None
) -> Check:
    """Validate the inputs of a fit, and say how they are taken. The arguments are those of `fit`.

    Raises:
        InputError: With all of the faults found.
    """
    assembly = open_model(model, data, settings, start)
    inputs, space, phase = assembly.inputs, assembly.problem.space, assembly.problem.space.phase
    table = inputs.table
    lines = [["Model", inputs.title or inputs.model.name]]
    if table.source and not table.columns:
        whole = ", and nothing left over" * layout_of(inputs.model.template).strict
        lines.append(["Data", f"{table.source}: every field read{whole}"])
    elif table.source:
        extent = f"{len(table.rows):,} rows" + (f", {table.index} {spans(table.rows)}" if table.index else "")
        lines.append(["Data", f"{table.source}: {extent}"])
    tied = np.sum(space.follows & (space.tied(phase) > 0))
    counts = f"{np.sum(phase > 0)} to estimate, {np.sum(phase == 0) - tied} fixed" + f", {tied} tied" * bool(tied)
    lines.append(["Parameters", counts])
    device = find_devices("cpu")[0]
    notices = [*assembly.notices, *_against_terms(assembly, device)]
    with blaming(inputs.model.path), jax.enable_x64(True):
        measuring, warnings = foreseen(inputs, assembly.problem, device)
    if table.declared:  # The roles are the user's, so this is a fault in the settings.
        refuse(f"{table.source} with {inputs.settings.source}", warnings)
    if measuring:
        lines.append(["Scale", f"the size of the run is measured by {listing(measuring)}"])
    heading = ("The inputs can be read, but the fit will fail." if warnings else "No faults found.") + "\n"
    heading += "\n".join(f"{name}: {text}" for name, text in lines)
    columns, projects = _columns(assembly), _projects(assembly)
    warnings = [*warnings, *assembly.warnings]
    return Check(heading=heading, columns=columns, projects=projects, notices=notices, warnings=warnings)


def _against_terms(assembly: Assembly, device: Any) -> list[str]:
    """Refuse data that the terms cannot take. A template's objective may be unfinished, which only gets a notice."""
    problem, model = assembly.problem, assembly.inputs.model
    try:
        with blaming(model.path):
            traced(problem)
    except InputError as error:
        return [f"The data were not checked against the objective, which cannot be run yet. {error}"]
    with blaming(model.path), jax.enable_x64(True):
        subjects(problem, device)
        refuse_outside_support(problem, assembly.inputs.table.source or model.name, device)
    return []


def _columns(assembly: Assembly) -> pd.DataFrame:
    header, table, rows = assembly.inputs.header, assembly.inputs.table, list[list[Any]]()
    for name, values in table.columns.items():
        if name in header.positions:
            known = pd.Series(values).dropna()
            rows.append([name, "read", header.rules[name].about, len(known), known.min(), known.max()])
    rows += [[name, "ignored", "", 0, np.nan, np.nan] for name in header.unused]
    rows += [[name, "absent", about, 0, np.nan, np.nan] for name, about in header.absent.items()]
    return pd.DataFrame(rows, columns=["column", "status", "holds", "values", "least", "greatest"])


def _projects(assembly: Assembly) -> pd.DataFrame:
    used: dict[str, list[Any]] = {}
    unused: dict[str, dict[Any, None]] = {}
    for block in find_observations(assembly.problem.data):
        present, fitted = (cells.reshape(len(block.rows), -1) for cells in (~np.isnan(block.values), block.used))
        for i, project in enumerate(block.projects):
            used.setdefault(project, []).extend(block.rows[row] for row in np.flatnonzero(fitted[:, i]))
            unused.setdefault(project, {}).update(
                (block.rows[row], None) for row in np.flatnonzero(present[:, i] & ~fitted[:, i])
            )
    titles = assembly.problem.template.titles
    rows = [
        [
            project,
            titles.get(project, ""),
            len(years),
            *(str(end(years, default="")) for end in (min, max)),
            spans(unused[project]),
        ]
        for project, years in used.items()
    ]
    return pd.DataFrame(rows, columns=["project", "name", "used", "first", "last", "left_out"])
