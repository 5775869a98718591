"""Passage, escapement, run and exploitation in DIDSON units (Buck et al. 2012, Tables 10 to 12)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from runrecon import bundled
from runrecon.assessment.column_mapping import ColumnNames, read_named
from runrecon.assessment.runs import FISH_RULE, YEAR, Runs, RunsSource, read_runs
from runrecon.assessment.sonar_conversion import RIVER, sonar_ratios
from runrecon.errors import InputError, suggestion
from runrecon.model.settings import is_number
from runrecon.tables.columns import Field
from runrecon.tables.layout import frame_text, spans
from runrecon.tables.reading import TableSource
from runrecon.tables.records import Records
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BELOW = ("harvest_below", "commercial", "subsistence_below", "sport_below")
ABOVE = ("harvest_above", "subsistence_above", "sport_above")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SonarRuns(TableResult):
    """What `sonar_runs` returns.

    Attributes:
        factor: What Bendix passage was multiplied by.
        runs: By year, the `source` of the revised passage, and the traditional and revised passage, escapement,
            run and exploitation rate.
        comparison: If a model was given, its run and escapement beside the revised ones. Each difference is a
            percentage of the two's mean, as in Table 4 of Head and Hamazaki (2022), but keeps its sign.
    """

    species: str
    factor: float
    runs: pd.DataFrame
    comparison: pd.DataFrame | None

    def _paragraphs(self) -> Iterator[str]:
        yield f"{self.species.capitalize()} in DIDSON units. Bendix passage is multiplied by {self.factor:.5f}."
        revised = self.runs.filter(regex="year|source|_revised").rename(
            columns=lambda name: name.removesuffix("_revised")
        )
        yield frame_text(revised.round({"exploitation": 2}), left=2, most=len(revised))
        if self.comparison is not None:
            run, escapement = (self.comparison[f"{name}_percent"].abs().mean() for name in ("run", "escapement"))
            yield (
                f"Over {len(self.comparison)} years the model differs by {run:.0f}% in run and {escapement:.0f}% "
                "in escapement, on average."
            )

    def figure(self) -> "Figure":
        """Return a figure of the run and the escapement by each method."""
        from runrecon.assessment.figures import revised_runs

        return revised_runs(self.runs, self.comparison)

    def _figures(self) -> "dict[str, Figure]":
        return {"runs": self.figure()}


@noting_sources
def sonar_runs(
    passage: TableSource | None = None,
    *,
    species: str = "chinook",
    strata: TableSource | None = None,
    factor: float | None = None,
    model: RunsSource | None = None,
    columns: ColumnNames = None,
) -> SonarRuns:
    """Put a river's sonar eras on one scale.

    Args:
        passage: By `year`: `bendix`, `didson` or both; `harvest_below`; and if there are any, `harvest_above` and
            `other_escapement`. The Nushagak model's harvest columns serve too. By default, the Nushagak's.
        species: One of those in `strata`.
        strata: What `sonar_ratios` takes. It gives the factor, and the passage of a year with both sonars.
        factor: Multiply Bendix passage by this instead.
        model: A fit, its folder or a table of runs and escapements, to compare with.
        columns: The table's own name for a column of `passage`, as in {"harvest_below": "catch"}.
    """
    found = sonar_ratios(strata)
    species = species.casefold()
    factors = found.ratios[found.ratios["stratum"] == RIVER].set_index("species")["ratio"]
    default = bundled.DATA / "nushagak_sonar" / f"input_{species}.csv"
    if species not in factors.index or (passage is None and not default.exists()):
        raise InputError(f"There is no passage for the species {species!r}. {suggestion(species, factors.index)}")
    if factor is not None and not (is_number(factor) and 0 < factor < math.inf):
        raise InputError(f"factor is {factor!r}, but must be a number above 0.")
    factor = float(factors[species] if factor is None else factor)
    records = _read_passage(default if passage is None else passage, columns)
    table = records.frame.astype({"year": int}).set_index("year").sort_index()
    below, above, other = (table.reindex(columns=names).sum(axis=1) for names in (BELOW, ABOVE, ["other_escapement"]))

    mixed = found.mixed[(found.mixed["species"] == species) & (found.mixed["stratum"] == RIVER)].set_index("year")
    by_stratum = mixed["revised"].reindex(table.index).where(table["bendix"].notna())
    choices = {"didson": table["didson"], "mixed": by_stratum, "bendix": table["bendix"] * factor}
    known = [values.notna() for values in choices.values()]
    runs = pd.DataFrame({"source": np.select(known, list(choices), "none")}, table.index)
    passages = {
        "traditional": table["bendix"].fillna(table["didson"]),
        "revised": table["didson"].fillna(by_stratum).fillna(choices["bendix"]),
    }
    for name, change in {"passage": 0 * above, "escapement": -above, "run": below + other}.items():
        runs = runs.assign(**{f"{name}_{scale}": values + change for scale, values in passages.items()})
    runs = runs.assign(**{f"exploitation_{scale}": (below + above) / runs[f"run_{scale}"] for scale in passages})

    unlike = (runs["source"] == "mixed") & (
        (table["bendix"] / mixed["traditional"].reindex(table.index) - 1).abs() > 0.01
    )
    remarks = {
        "There is no passage, and so no run, for {}.": runs["source"] == "none",
        "The harvest above the sonar exceeds the passage in {}.": runs["escapement_revised"] < 0,
        (
            "The passage of {} is taken from the strata, but their sum differs from this table's. Are they this "
            "river's?"
        ): unlike,
    }
    notices = found.notices + records.notices
    if strata is None and passage is not None:
        notices.append("The strata, and so the factor, are the Nushagak River's.")
    warnings = [text.format(spans(runs.index[where].tolist())) for text, where in remarks.items() if where.any()]
    comparison = None
    if model is not None:
        modelled = read_runs(model, with_escapement=True)
        comparison = _compare_with_model(runs, modelled)
        notices += modelled.notices
        warnings += modelled.warnings
    return SonarRuns(
        species=species,
        factor=factor,
        runs=runs.reset_index(),
        comparison=comparison,
        notices=notices,
        warnings=warnings,
    )


def _read_passage(source: TableSource, columns: ColumnNames) -> Records:
    """Return the passage and harvests by year. Both sonars get a column, in which zero becomes NaN."""
    sonars = [Field(name, "passage", rule=FISH_RULE, optional=True) for name in ("bendix", "didson")]
    others = [
        Field(name, "fish; 0 if none", rule=FISH_RULE, optional=True, required=True)
        for name in (*BELOW, *ABOVE, "other_escapement")
    ]
    records = read_named(source, [YEAR, *sonars, *others], columns)
    records.refuse_repeats("year")
    for total, *parts in BELOW, ABOVE:
        if total in records.frame and any(part in records.frame for part in parts):
            records.faults.append(f"It has both {total} and its parts, which would count twice. Keep one or the other.")
    if not any(name in records.frame for name in BELOW):
        records.faults.append("The column harvest_below (harvest below the sonar) is missing. Add it to the table.")
    absent = [item.name for item in sonars if item.name not in records.frame]
    if absent:
        # Beside a column that is not read, the other sonar may only have another name.
        if len(absent) > 1 or len(records.others.columns):
            records.faults.append(
                f"The column {absent[0]} (passage) is missing. Add it, blank if need be, or name it with "
                f"--column {absent[0]}=NAME."
            )
        records.notices.append(f"There is no column {absent[0]}, so every year has the other sonar.")
    records.frame[["bendix", "didson"]] = records.checked().reindex(columns=["bendix", "didson"]).replace(0, np.nan)
    return records


def _compare_with_model(runs: pd.DataFrame, modelled: Runs) -> pd.DataFrame:
    """Return `SonarRuns.comparison`, for the years that both have."""
    columns: dict[str, pd.Series] = {}
    for name in "run", "escapement":
        sonar, fitted = runs[f"{name}_revised"], modelled.table[name]
        columns |= {
            f"{name}_sonar": sonar,
            f"{name}_model": fitted,
            f"{name}_percent": 200 * (fitted - sonar) / (fitted + sonar),
        }
    table = pd.DataFrame(columns).dropna()
    if table.empty:
        raise InputError(f"{modelled.source} shares no year with the sonar passage.")
    return table.rename_axis("year").reset_index()
