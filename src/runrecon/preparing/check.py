"""What a fit would read, use, leave out and ignore."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from runrecon.admb.conventions import layout_of
from runrecon.compiling.devices import find_devices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing, refuse
from runrecon.fitting.term_checks import parameters_by_term, refuse_outside_support
from runrecon.model.assembly import Assembly
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.observations import find_observations
from runrecon.model.settings import SettingsSource
from runrecon.model.values import Label
from runrecon.results.build import DataSource, StartSource, open_model
from runrecon.stock.review import review_before_fit
from runrecon.tables.layout import frame_text, spans, wrapped
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Check(TableResult):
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
            names = list(self.columns["column"][self.columns["status"] == status])
            if names:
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
    inputs = assembly.inputs
    space = assembly.problem.space
    phase = space.phase
    table = inputs.table
    lines = [["Model", inputs.title or inputs.model.name]]
    if table.source and not table.columns:
        whole = ", and nothing left over" if layout_of(inputs.model.template).strict else ""
        lines.append(["Data", f"{table.source}: every field read{whole}"])
    elif table.source:
        extent = f"{len(table.rows):,} rows" + (f", {table.index} {spans(table.rows)}" if table.index else "")
        lines.append(["Data", f"{table.source}: {extent}"])
    tied = np.sum(space.follows & (space.tied(phase) > 0))
    counts = f"{np.sum(phase > 0)} to estimate, {np.sum(phase == 0) - tied} fixed"
    if tied:
        counts += f", {tied} tied"
    lines.append(["Parameters", counts])
    device = find_devices("cpu")[0]
    notices = [*assembly.notices, *_check_against_objective(assembly, device)]
    with errors_located_in(inputs.model.path), jax.enable_x64(True):
        measuring, warnings = review_before_fit(inputs, assembly.problem, device)
    if table.declared:  # The roles are the user's, so this is a fault in the settings.
        refuse(f"{table.source} with {inputs.settings.source}", warnings)
    if measuring:
        lines.append(["Scale", f"the size of the run is measured by {listing(measuring)}"])
    heading = ("The inputs can be read, but the fit will fail." if warnings else "No faults found.") + "\n"
    heading += "\n".join(f"{name}: {text}" for name, text in lines)
    return Check(
        heading=heading,
        columns=_column_table(assembly),
        projects=_project_table(assembly),
        notices=notices,
        warnings=[*warnings, *assembly.warnings],
    )


def _check_against_objective(assembly: Assembly, device: jax.Device) -> list[str]:
    """Refuse data that the objective's terms cannot take. Return a notice if the objective cannot be run yet."""
    problem, model = assembly.problem, assembly.inputs.model
    try:
        with errors_located_in(model.path):
            traced(problem)
    except InputError as error:
        return [f"The data were not checked against the objective, which cannot be run yet. {error}"]
    with errors_located_in(model.path), jax.enable_x64(True):
        parameters_by_term(problem, device)
        refuse_outside_support(problem, assembly.inputs.table.source or model.name, device)
    return []


def _column_table(assembly: Assembly) -> pd.DataFrame:
    """Return `Check.columns`."""
    header = assembly.inputs.header
    table = assembly.inputs.table
    rows: list[list[object]] = []
    for name, values in table.columns.items():
        if name in header.positions:
            known = pd.Series(values).dropna()
            rows.append([name, "read", header.rules[name].about, len(known), known.min(), known.max()])
    rows += [[name, "ignored", "", 0, np.nan, np.nan] for name in header.unused]
    rows += [[name, "absent", about, 0, np.nan, np.nan] for name, about in header.absent.items()]
    return pd.DataFrame(rows, columns=["column", "status", "holds", "values", "least", "greatest"])


def _project_table(assembly: Assembly) -> pd.DataFrame:
    """Return `Check.projects`."""
    used: dict[str, list[Label]] = {}
    unused: dict[str, dict[Label, None]] = {}  # Each dict is an ordered set.
    for block in find_observations(assembly.problem.data):
        present = ~np.isnan(block.values).reshape(len(block.rows), -1)
        fitted = block.used.reshape(len(block.rows), -1)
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
            str(min(years, default="")),
            str(max(years, default="")),
            spans(unused[project]),
        ]
        for project, years in used.items()
    ]
    return pd.DataFrame(rows, columns=["project", "name", "used", "first", "last", "left_out"])
