"""Yearly runs and escapements, from a fit, its folder or a plain table."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from runrecon.assessment.column_mapping import ColumnNames, read_named
from runrecon.errors import InputError, listing
from runrecon.results.fit import Fit, load
from runrecon.stock.covariance import ESCAPEMENT_COVARIANCE
from runrecon.tables.columns import Field
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import note_fit

RunsSource = Fit | TableSource
YEAR = Field(
    "year",
    "one row for each",
    aliases=["yr", "return year", "run year", "calendar year", "sample year", "return.year", "run.year"],
    rule={"whole": True, "maximum": 9999},
    required=True,
)
FISH_RULE = {"count": True}


@dataclass(frozen=True)
class Runs:
    """Yearly runs. `table` is indexed by year, and has `run` and, if it was asked for, `escapement`."""

    source: str
    table: pd.DataFrame
    goal: list[float]
    notices: list[str]
    covariance: pd.DataFrame | None = None  # Of the escapements, by year
    warnings: list[str] = field(default_factory=list)


def read_runs(source: RunsSource, with_escapement: bool, columns: ColumnNames = None) -> Runs:
    """Return the runs of a converged fit, of its folder or JSON file, or of a table."""
    wanted = ["run", "escapement"] if with_escapement else ["run"]
    saved = isinstance(source, str | os.PathLike) and (Path(source).is_dir() or Path(source).suffix == ".json")
    if columns and (saved or isinstance(source, Fit)):
        raise InputError("Columns are named only for a table, and this is a fit. Leave --column out.")
    if isinstance(source, Fit):
        return _from_fit(source, "The fit", wanted)
    if saved:
        return _from_fit(load(str(source)), str(source), wanted)
    aliases = ["total run", "total.run", "total return", "total.return"]
    fields = [YEAR, Field("run", "total run", aliases=aliases, rule=FISH_RULE, required=True)]
    if with_escapement:
        fields.append(
            Field(
                "escapement",
                "spawners",
                aliases=["esc", "spawners", "total escapement", "total.escapement"],
                rule=FISH_RULE,
                required=True,
            )
        )
    records = read_named(source, fields, columns, guess=wanted)
    frame = records.frame
    records.refuse_repeats("year")
    records.refuse(frame["run"] == 0, "the run is zero. Enter it, or remove the row.")
    records.refuse(frame[wanted[-1]] > frame["run"], "the escapement exceeds the run. Check both.")
    table = records.checked().astype({"year": int}).set_index("year").sort_index()
    return Runs(records.source, table, [], records.notices)


def _from_fit(fit: Fit, name: str, wanted: list[str]) -> Runs:
    """Return the `wanted` yearly estimates of a converged fit, with its notices and warnings."""
    note_fit(fit._key)
    if not fit.converged:
        raise InputError(f"{name} did not converge, so its runs are not estimates. {fit.reasons[0]}")
    missing = [column for column in wanted if column not in fit.estimates]
    if missing:
        raise InputError(f"{name} has no yearly {listing(missing)}. Its template must report that by year.")
    table = fit.estimates.set_index(fit.estimates.columns[0])[wanted].rename_axis("year")
    blank = table.isna().any(axis=1)
    lacking = []
    if blank.any():
        gaps = f"{name} has no estimate for {listing(table.index[blank])}."
        if "escapement" not in wanted:  # A brood table can do with gaps, and a forecast cannot.
            raise InputError(f"{gaps} Add data, or remove the year.")
        lacking.append(gaps)
    columns = fit._tables.get(ESCAPEMENT_COVARIANCE)
    covariance = pd.DataFrame(list(columns.values()), table.index, table.index) if columns else None
    if covariance is None and "escapement" in wanted:
        lacking.append(f"{name} does not hold the covariance of its escapements. For that, fit it again.")
    # What was assumed or doubted in making the runs holds for whatever is made from them.
    notices = [f"In the reconstruction: {text}" for text in fit.notices]
    warnings = [f"In the reconstruction: {text}" for text in fit.warnings]
    return Runs(name, table[~blank], fit.settings["report"]["goal"], notices + lacking, covariance, warnings)
