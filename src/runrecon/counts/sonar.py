"""Daily passage by species from sonar lengths."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon import bundled
from runrecon.counts.bayes.length_mixture import MixtureData, sample_mixture
from runrecon.counts.bayes.species_priors import MIDDLE, day_of_year
from runrecon.counts.expansion import expand, on_grid
from runrecon.counts.fields import (
    RIVER,
    SEX,
    SEXES,
    SPECIES,
    SPECIES_FIELD,
    YEAR,
    follows_plan,
    require_single,
    select_rows,
)
from runrecon.counts.sonar_files import read_banks
from runrecon.counts.tallies import season_dates
from runrecon.errors import InputError, listing
from runrecon.sampling.diagnostics import Sampled, judge, summarize
from runrecon.sampling.nuts import Sampler
from runrecon.tables.columns import Field
from runrecon.tables.layout import frame_text
from runrecon.tables.reading import TableSource
from runrecon.tables.records import read_records
from runrecon.tables.sources import noting_sources

SHORTEST_FITTED = 400  # The shortest fish that the mixture is fitted to, in mm
SHORTEST_TALLIED = 450  # The shortest that counts as a salmon


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Mixture(Sampled):
    """What `mixture` returns.

    Attributes:
        totals: Each species among the fish tallied, before any expansion: its posterior median, SD and interval.
        daily: By species and date: the `shifts` kept, and the expanded `estimate` with its `variance` (equation 46).
        correlation: Between the days' numbers of Chinook, over the draws.
    """

    totals: pd.DataFrame
    daily: pd.DataFrame
    correlation: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield self._mixing()
        yield frame_text(self.totals)
        expanded = self.daily.groupby("species")["estimate"].agg(days="count", expanded="sum")
        yield frame_text(expanded.reset_index())


@noting_sources
def mixture(
    banks: Sequence[TableSource],
    *,
    lengths: TableSource,
    logistic: TableSource,
    river: str | None = None,
    year: int | None = None,
    calibration: TableSource | None = None,
    method: str = "agency",
    sampler: Sampler | None = None,
) -> Mixture:
    """Tell Chinook from chum by length and date, and expand the blocks of time that every bank recorded.

    Args:
        banks: A table for each sonar, with a row for each fish and for each file without one: `date`, `time` or
            `StartTime`, `length` in cm, and perhaps `dir`. One table may hold several banks, told apart by a
            column `bank` or by each row's `FileName`.
        lengths: The table of `length_priors`, or its folder.
        logistic: The table of `species_priors`, or its folder.
        river: Whose priors to take, if they cover several.
        calibration: `true` and `sonar` lengths in mm. By default, the 17 tethered fish.
        method: "agency" for its practice, or "plan" for the printed model.
    """
    plan = follows_plan(method)
    sampler = sampler or Sampler()
    recorded = read_banks([banks] if isinstance(banks, str | os.PathLike | pd.DataFrame) else banks, year, river)
    rows = recorded.rows
    notices = recorded.notices
    dates = season_dates(rows["date"], "The sonar data")
    fish = rows[rows["length"] >= SHORTEST_FITTED]
    if fish.empty:
        raise InputError(
            f"The sonar data have no fish of {SHORTEST_FITTED // 10} cm or more. Give each bank's lengths, in cm."
        )
    banks_recording = rows.groupby(["date", "block"])["bank"].nunique()
    shared = banks_recording[banks_recording == rows["bank"].nunique()].index
    data = mixture_data(fish, lengths, logistic, river, calibration, plan)
    found, chinook = sample_mixture(data, plan, sampler)

    tallied = fish["sign"].to_numpy() * (fish["length"].to_numpy() >= SHORTEST_TALLIED)
    counted = pd.MultiIndex.from_frame(fish[["date", "block"]]).isin(shared)
    notices.append(
        f"{len(fish):,} fish of {SHORTEST_FITTED} mm or more are fitted, and the {np.sum(tallied != 0):,} of "
        f"{SHORTEST_TALLIED} or more are tallied. {np.sum(tallied[~counted] != 0):,} of those are in blocks that a "
        "bank did not record, and are not expanded."
    )
    daily, totals, by_day = [], [], []
    for species, draws in zip(SPECIES, (chinook, ~chinook), strict=True):
        net = pd.DataFrame(
            (draws * tallied.astype(np.int16)).T, pd.MultiIndex.from_frame(fish[["date", "block", "bank"]])
        )
        blocks = net[counted].groupby(level=[0, 1, 2]).sum()
        median, variance = (
            on_grid(part.groupby(level=[0, 1]).sum().reindex(shared, fill_value=0.0), dates, recorded.minutes)
            for part in (blocks.median(axis=1), blocks.var(axis=1))
        )
        daily.append(expand(median, dates, plan, variance).reset_index().assign(species=species))
        totals.append(net.sum().to_numpy(float))
        by_day.append(blocks.groupby(level=0).sum().reindex(dates, fill_value=0))
    summary = summarize(SPECIES, np.transpose(totals).reshape(sampler.chains, -1, 2))
    posterior = pd.concat([summary, found.verdict["posterior"]], ignore_index=True)
    converged, warnings = judge(posterior, found.divergent)
    cautions = [*warnings, *recorded.warnings]
    if shared.empty:
        cautions.append(
            "No block was recorded by every bank, so no day has an estimate. Each file is taken as a bank of its own."
        )
    verdict: dict[str, Any] = {**found.verdict, "posterior": posterior, "converged": converged, "warnings": cautions}
    return Mixture(
        totals=summary[["name", "median", "sd", "lower", "upper"]].rename(columns={"name": "species"}),
        daily=pd.concat(daily, ignore_index=True)[["species", "date", "shifts", "estimate", "variance"]],
        correlation=by_day[0].T.corr().set_axis(dates.strftime("%Y-%m-%d"), axis=1),
        notices=notices,
        **verdict,
    )


def _read_prior_table(
    source: TableSource, name: str, fields: list[Field], choices: dict[str, str | int | None]
) -> tuple[pd.DataFrame, str]:
    """Return the chosen rows of a table, or of `name`.csv in a result's folder, and what messages call it."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        source = Path(source, f"{name}.csv")
    records = read_records(source, [replace(RIVER, optional=True), *(replace(item, required=True) for item in fields)])
    table = select_rows(records.frame, records.source, choices)
    require_single(table, records.source, "river")
    return table, records.source


def mixture_data(
    fish: pd.DataFrame,
    lengths: TableSource,
    logistic: TableSource,
    river: str | None,
    calibration: TableSource | None,
    plan: bool,
) -> MixtureData:
    """Return the mixture's data: the fish, the year's priors from the two tables, and the calibration."""
    year = int(fish["date"].dt.year.iloc[0])
    parts = ["mean", "mean_sd", "spread", "spread_sd"]
    dated = replace(YEAR, optional=True)
    table, source = _read_prior_table(
        lengths,
        "lengths",
        [SPECIES_FIELD, SEX, dated, *(Field(name, "in mm") for name in parts)],
        {"river": river, "year": year},
    )
    groups = pd.MultiIndex.from_product([SPECIES, SEXES])
    table = table.set_index(["species", "sex"])
    lacking = [" ".join(group) for group in groups if list(table.index).count(group) != 1]
    if lacking:
        raise InputError(f"{source} needs exactly one row for {listing(lacking)}.")
    fields = [dated, *(Field(name, "of the logit", rule={"minimum": None}) for name in ("intercept", "slope"))]
    line, source = _read_prior_table(logistic, "logistic", fields, {"river": river, "year": year})
    if len(line) != 1:
        raise InputError(f"{source} has {len(line)} rows for {year}. Keep one.")
    default = bundled.DATA / "chena_salcha" / "tethered_fish.csv"
    fields = [Field(name, "length in mm", rule={"minimum": 100, "count": True}) for name in ("true", "sonar")]
    pairs, source = _read_prior_table(default if calibration is None else calibration, "calibration", fields, {})
    if pairs["true"].nunique() < 3:
        raise InputError(f"{source} has fewer than 3 different lengths, too few for a calibration.")
    # The agency counts the leap day here, though not when it fits the logistic.
    logit = line["intercept"].item() + line["slope"].item() * (day_of_year(fish["date"], not plan) - MIDDLE)
    priors = {name: table[name].loc[groups].to_numpy().reshape(2, 2) for name in parts}
    return MixtureData(
        fish["length"].to_numpy(), logit.to_numpy(), priors, pairs["true"].to_numpy(), pairs["sonar"].to_numpy()
    )
