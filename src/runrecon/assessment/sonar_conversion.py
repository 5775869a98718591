"""From Bendix to DIDSON units, in the two steps of Buck et al. (2012).

`sonar_daily` converts each day's count by its stratum's regression, and apportions it among the species. `sonar_ratios`
takes the yearly sums, and gives a ratio for each stratum and one for the river.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from runrecon import bundled
from runrecon.assessment.column_mapping import ColumnNames, read_named
from runrecon.assessment.runs import FISH_RULE, YEAR
from runrecon.errors import InputError, listing, suggestion
from runrecon.tables.columns import Field
from runrecon.tables.layout import frame_text
from runrecon.tables.reading import TableSource
from runrecon.tables.records import read_records
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult

SPECIES = ("chinook", "sockeye", "chum", "pink", "coho", "other")
STRATUM = Field("stratum", "bank and range", "text", aliases=["strata"], required=True)
RIVER = "river"  # The stratum that is the sum of the others


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SonarDaily(TableResult):
    """What `sonar_daily` returns.

    Attributes:
        regressions: Each stratum's slope and intercept.
        daily: By date, stratum and species, the `bendix` passage and its `didson` equivalent.
        strata: Their sums by year, which `sonar_ratios` takes.
    """

    regressions: pd.DataFrame
    daily: pd.DataFrame
    strata: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield frame_text(self.regressions)
        yield frame_text(self.strata, left=3)


@noting_sources
def sonar_daily(
    counts: TableSource,
    *,
    regressions: TableSource | None = None,
    fit: bool = False,
    year: int | None = None,
    columns: ColumnNames = None,
) -> SonarDaily:
    """Convert daily Bendix counts of all species together, and apportion both among the species.

    Args:
        counts: `date`, `stratum`, `bendix`, and a column of test-fishing CPUE or proportions for each species.
        regressions: `stratum`, `slope`, `intercept`. By default, the Nushagak's (Table 2).
        fit: Instead, fit each stratum's line by least squares to the days that also have a `didson` count.
        year: For dates that have none.
        columns: The table's own name for a column of `counts`, as in {"bendix": "count"}.
    """
    if fit and regressions is not None:
        raise InputError("Give regressions, or have them fitted, but not both.")
    fields = [Field("date", "day of the count", "date", aliases=["day"], required=True), STRATUM]
    fields += [Field("bendix", "all species together", rule=FISH_RULE, required=True)]
    if fit:
        fields.append(Field("didson", "the same day's DIDSON count", rule=FISH_RULE))
    records = read_named(
        counts, [*fields, *(Field(name, "CPUE", optional=True) for name in SPECIES)], columns, ["bendix"], year
    )
    days = records.frame = _with_usual_strata(records.frame)
    species = [name for name in SPECIES if name in days]
    if not species:
        raise InputError(
            f"{records.source} has no species. Add a column of CPUE for each of {listing(SPECIES)} that was caught."
        )
    cpue = days[species].fillna(0.0)
    blank = [name for name in species if days[name].isna().any()]
    if blank:
        records.notices.append(f"A blank CPUE is taken as none caught: {listing(blank)}.")
    records.refuse_repeats("date", "stratum")
    records.refuse(cpue.sum(axis=1) == 0, "no species has any CPUE. Repeat that of the period that the day belongs to.")
    lines = _fit_regressions(days, records.source) if fit else _read_regressions(regressions)
    for name in set(days["stratum"]) - set(lines.index):
        records.faults.append(f"The stratum {name} has no regression. {suggestion(name, lines.index)}")
    records.checked()

    line = lines.loc[days["stratum"]].set_index(days.index)
    totals = {"bendix": days["bendix"], "didson": line["intercept"] + line["slope"] * days["bendix"]}
    shares = cpue.div(cpue.sum(axis=1), axis=0)
    daily = pd.concat(
        [
            days[["date", "stratum"]].assign(
                species=name, **{key: total * shares[name] for key, total in totals.items()}
            )
            for name in species
        ]
    )
    strata = daily.groupby([daily["date"].dt.year.rename("year"), "stratum", "species"])[list(totals)].sum()
    negative = int((totals["didson"] < 0).sum())
    warnings = []
    if negative:
        warnings.append(f"On {negative} days a regression gives a negative passage, which is kept.")
    return SonarDaily(
        regressions=lines.reset_index(),
        daily=daily.sort_values(["date", "stratum"], kind="stable").reset_index(drop=True),
        strata=strata.reset_index(),
        notices=records.notices,
        warnings=warnings,
    )


def _read_regressions(source: TableSource | None) -> pd.DataFrame:
    fields = [
        STRATUM,
        Field("slope", "DIDSON per Bendix", required=True),
        Field("intercept", "fish a day", rule={"minimum": None}, required=True),
    ]
    records = read_records(
        bundled.DATA / "nushagak_sonar" / "table_2_regressions.csv" if source is None else source, fields
    )
    records.frame = _with_usual_strata(records.frame)
    records.refuse_repeats("stratum")
    return records.checked().set_index("stratum")


def _fit_regressions(days: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return each stratum's least-squares line of DIDSON on Bendix counts, and the days that it rests on."""
    rows = []
    for name, paired in days.dropna(subset="didson").groupby("stratum"):
        if paired["bendix"].nunique() < 3:
            raise InputError(f"{source}: {name} has fewer than 3 different paired counts, too few for a regression.")
        slope, intercept = np.polyfit(paired["bendix"], paired["didson"], 1)
        rows.append([name, slope, intercept, len(paired)])
    return pd.DataFrame(rows, columns=["stratum", "slope", "intercept", "days"]).set_index("stratum")


def _with_usual_strata(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with one name for each stratum. The report's "South Bank Nearshore" is "South Inshore"."""
    names = table["stratum"].str.replace(r"[ _-]+(bank[ _-]+)?", "_", regex=True).str.replace("nearshore", "inshore")
    return table.assign(stratum=names)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SonarRatios(TableResult):
    """What `sonar_ratios` returns. The stratum "river" is the sum of the others.

    Attributes:
        ratios: By species and stratum, the mean and SD of the yearly ratios of DIDSON to Bendix, and their number.
        passage: Every year's passage in both units, with its ratio and which of the two were `given` (Table 7).
        mixed: For a year in which the strata had different sonars, each one's `traditional` and `revised`
            passage (Table 8).
    """

    ratios: pd.DataFrame
    passage: pd.DataFrame
    mixed: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield frame_text(self.ratios, left=2)
        if len(self.mixed):
            yield frame_text(self.mixed, left=4)


@noting_sources
def sonar_ratios(strata: TableSource | None = None, *, columns: ColumnNames = None) -> SonarRatios:
    """Estimate the factors that put Bendix passage in DIDSON units.

    Args:
        strata: `year`, `stratum`, `species`, `bendix`, `didson`; or the folder that `sonar_daily` was saved in.
            A row with both is a Bendix count with its daily conversion, and gives a ratio. A row with one gets the
            other from its stratum's mean ratio. By default, the Nushagak's of 2002 to 2011.
        columns: The table's own name for any of those columns, as in {"stratum": "bank"}.
    """
    if strata is None:
        strata = bundled.DATA / "nushagak_sonar" / "input_strata.csv"
    elif isinstance(strata, str | os.PathLike) and Path(strata).is_dir():
        strata = Path(strata, "strata.csv")
    sonars = [Field(name, "passage", rule=FISH_RULE) for name in ("bendix", "didson")]
    records = read_named(strata, [YEAR, STRATUM, Field("species", "species", "text", required=True), *sonars], columns)
    table = _with_usual_strata(records.frame).astype({"year": int})
    totals = table["stratum"].str.startswith(RIVER)
    if totals.any():
        records.notices.append("The rows for the whole river are not read. They are summed anew.")
    table = records.frame = table[~totals]
    keys = ["species", "stratum"]
    both = table["bendix"].notna() & table["didson"].notna()
    table = table.assign(ratio=table["didson"] / table["bendix"].where(table["bendix"] > 0))
    mean = table.groupby(keys)["ratio"].transform("mean")
    records.refuse_repeats("year", *keys)
    records.refuse(
        table["bendix"].isna() & table["didson"].isna(), "it has neither a bendix nor a didson passage. Enter one."
    )
    records.refuse(~(mean > 0), "no year of this stratum and species has both passages, so it has no ratio. Add one.")
    for species, rows in table.groupby("species"):
        present = pd.crosstab(rows["year"], rows["stratum"]) > 0
        for year in present.index[~present.all(axis=1)]:
            records.faults.append(
                f"{species} in {year} lacks {listing(present.columns[~present.loc[year]])}. Add it, or remove the year."
            )
    if table.empty:
        records.faults.append("It has no strata. Give a row for each.")
    records.checked()

    had_bendix = table["bendix"].notna()
    filled = table.assign(
        bendix=table["bendix"].fillna(table["didson"] / mean),
        didson=table["didson"].fillna(table["bendix"] * mean),
        ratio=table["ratio"].fillna(mean),
        given=had_bendix.map({True: "bendix", False: "didson"}).mask(both, "both"),
    )
    river = filled.groupby(["year", "species"], as_index=False)[["bendix", "didson"]].sum()
    river = river.assign(stratum=RIVER, ratio=river["didson"] / river["bendix"].where(river["bendix"] > 0), given="")
    ratios = pd.concat([table, river]).groupby(keys, sort=False)["ratio"].agg(ratio="mean", sd="std", years="count")

    # A Bendix stratum of a mixed year takes the mean ratio, and not that year's own.
    instruments = table[["year", *keys]].assign(
        sonar=had_bendix.map({True: "bendix", False: "didson"}),
        traditional=table["bendix"].fillna(table["didson"]),
        revised=(table["bendix"] * mean).fillna(table["didson"]),
    )
    mixed = instruments[instruments.groupby(["year", "species"])["sonar"].transform("nunique") > 1]
    sums = (
        mixed.groupby(["year", "species"], as_index=False)[["traditional", "revised"]]
        .sum()
        .assign(stratum=RIVER, sonar="both")
    )
    return SonarRatios(
        ratios=ratios.reset_index().sort_values("species", kind="stable", ignore_index=True),
        passage=pd.concat([filled, river], ignore_index=True),
        mixed=pd.concat([mixed, sums]).sort_values(["year", "species"], kind="stable", ignore_index=True),
        notices=records.notices,
    )
