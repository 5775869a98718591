"""A boat survey's minimum escapement (equation 55)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from runrecon.counts.fields import DATE, YEAR
from runrecon.counts.labels import filled_cells, label_fields
from runrecon.errors import listing
from runrecon.tables.columns import Field
from runrecon.tables.layout import frame_text
from runrecon.tables.reading import TableSource
from runrecon.tables.records import open_sheet, read_records
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Boat(TableResult):
    """What `boat` returns.

    Attributes:
        surveys: For each survey its `minimum_escapement`, the `sections` counted, and those `not_counted`.
    """

    surveys: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        shown = self.surveys.astype({"minimum_escapement": float})
        if "date" in shown:
            shown = shown.astype({"date": str})
        yield frame_text(shown)


@noting_sources
def boat(sections: TableSource, *, year: int | None = None) -> Boat:
    """Sum a table's `count` over its river `section`s; for each `river`, `species`, `year` and `date` that it has."""
    fields = [
        Field("section", "river section", "text", aliases=["mile"], required=True),
        Field("count", "fish seen", rule={"whole": True}),
    ]
    fields += [replace(YEAR, optional=True), replace(DATE, optional=True)]
    sheet = open_sheet(sections, fields)
    for item in label_fields(sheet):
        values = {cell.casefold() for cell in filled_cells(sheet, item.aliases[0])}
        if item.name in ("river", "species", "bank") and len(values) > 1:
            fields.append(replace(item, required=True))
    records = read_records(sheet, fields, year)
    keys = [name for name in ("river", "species", "year", "date") if name in records.frame]
    within_survey = ["section", "bank"] if "bank" in records.frame else ["section"]
    records.refuse_repeats(*keys, *within_survey)
    table = records.checked().assign(survey=1)
    if "year" in keys:
        table = table.astype({"year": int})
    sums = table.groupby(keys or ["survey"])["count"].agg(
        minimum_escapement="sum", sections="count", not_counted=lambda counts: counts.isna().sum()
    )
    blank = table["section"][table["count"].isna()]
    warnings = []
    if len(blank):
        warnings.append(f"Sections without a count add nothing to the minimum: {listing(blank.unique())}.")
    return Boat(surveys=sums.astype(int).reset_index(), notices=records.notices, warnings=warnings)
