"""The hierarchical logistic for the share of Chinook by date (equations 40 to 45, Appendix E)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize

from runrecon.counts.bayes.posterior_draws import moments, sample_posterior
from runrecon.counts.daily_tables import daily_net_counts, open_daily, read_days
from runrecon.counts.fields import SPECIES
from runrecon.counts.labels import filled_cells, find_column, label_fields
from runrecon.counts.tallies import species_columns, unlisted_as_zero
from runrecon.errors import InputError, listing, suggestion
from runrecon.sampling.diagnostics import Sampled
from runrecon.sampling.nuts import Sampler, numpyro
from runrecon.tables.layout import frame_text, spans
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.sources import noting_sources

MIDDLE = 205  # The day of the year from which dates are counted


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpeciesPriors(Sampled):
    """What `species_priors` returns.

    Attributes:
        logistic: By river and year, the posterior mean and SD of the `intercept` and `slope` of the logit of the
            share of Chinook against the day of the year less 205. `mixture` takes this table.
    """

    logistic: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield self._mixing()
        yield frame_text(self.logistic[self.logistic["year"] == self.logistic["year"].max()])


def day_of_year(dates: pd.Series, leap_days: bool) -> pd.Series:
    """Return each date's day of the year. Without `leap_days`, a date has the same one in every year."""
    if leap_days:
        return dates.dt.day_of_year
    return dates.dt.day_of_year - (dates.dt.is_leap_year & (dates.dt.month > 2))


@noting_sources
def species_priors(
    rivers: Mapping[str, TableSource],
    *,
    withhold: Mapping[str, Sequence[int]] | None = None,
    sampler: Sampler | None = None,
) -> SpeciesPriors:
    """Fit the years that all rivers share. The rivers' yearly departures are correlated.

    Args:
        rivers: By name, each river's daily counts: `date` (or `day` and `year`), `chinook`, `chum`.
        withhold: By river, years whose counts are not used. They are predicted from the other years and rivers.
    """
    sample = numpyro().sample
    dist = numpyro().distributions
    days, years, notices = _read_rivers(rivers, withhold or {})
    names = [name.casefold() for name in rivers]
    year = np.searchsorted(years, days["year"])
    river = days["river"].to_numpy()
    x, chinook, total = (days[name].to_numpy(float) for name in ("x", "chinook", "total"))

    def model() -> None:
        lines = []
        for name in "intercept", "slope":
            mean = sample(f"{name}_mean", dist.Normal(0, 1000**0.5).expand([len(names)]))
            sd = sample(f"{name}_spread", dist.Uniform(0, 10).expand([len(names)]))
            # For two rivers this is a correlation that is uniform from -1 to 1.
            root = sample(f"{name}_root", dist.LKJCholesky(len(names))) if len(names) > 1 else jnp.ones((1, 1))
            lines.append(
                sample(name, dist.MultivariateNormal(mean, scale_tril=sd[:, None] * root).expand([len(years)]))
            )
        logit = lines[0][year, river] + lines[1][year, river] * x
        numpyro().factor("counts", chinook * logit - total * jnp.logaddexp(0, logit))

    rough = np.empty((len(years), len(names), 2))
    for i, j in np.ndindex(len(years), len(names)):
        own = (year == i) & (river == j)
        rough[i, j] = _starting_line(x[own], chinook[own], total[own])
    starts: dict[str, np.ndarray] = {}
    sites: dict[str, list[Sequence[str | int]]] = {}
    for i, (name, spread) in enumerate({"intercept": 1.0, "slope": 0.05}.items()):
        starts[name] = rough[..., i]
        starts[f"{name}_mean"] = rough[..., i].mean(axis=0)
        starts[f"{name}_spread"] = np.full(len(names), spread)
        if len(names) > 1:
            starts[f"{name}_root"] = np.eye(len(names))
        sites |= {name: [years, names], f"{name}_mean": [names], f"{name}_spread": [names]}
    found = sample_posterior(model, starts, sites, sampler or Sampler())
    table = pd.DataFrame({"river": np.tile(names, len(years)), "year": np.repeat(years, len(names))})
    table = pd.concat([table, *(moments(found.values[name], name) for name in ("intercept", "slope"))], axis=1)
    return SpeciesPriors(logistic=table, notices=notices, **found.verdict)


def _starting_line(
    x: Float[np.ndarray, " day"], chinook: Float[np.ndarray, " day"], total: Float[np.ndarray, " day"]
) -> Float[np.ndarray, "2"]:
    """Return one year's own intercept and slope, penalized toward a usual curve in case it has few fish."""

    def objective(line: np.ndarray) -> float:
        logit = line[0] + line[1] / 10 * x
        return np.sum(total * np.logaddexp(0, logit) - chinook * logit) + np.sum((line - (0, -1.5)) ** 2) / 2

    return optimize.minimize(objective, np.array([0, -1.5])).x / (1, 10)


def _has_rivers(sheet: Sheet) -> bool:
    """Return whether the sheet has several rivers or sites. A lone one need not have the name that the user gave."""
    return any(
        len(set(filled_cells(sheet, item.aliases[0]))) > 1
        for item in label_fields(sheet)
        if item.name in ("river", "site")
    )


def _read_rivers(
    rivers: Mapping[str, TableSource], withhold: Mapping[str, Sequence[int]]
) -> tuple[pd.DataFrame, list[int], list[str]]:
    """Return the days with fish, the years that all rivers share, and notices.

    A day has its `year`, its `river` by position, its date as `x`, and its counts of `chinook` and in `total`.
    """
    tables: dict[str, pd.DataFrame] = {}
    notices: list[str] = []
    for name, source in rivers.items():
        sheet = open_daily(source, None)
        lacking = [kind for kind in SPECIES if kind not in species_columns(sheet)]
        if lacking and not find_column(sheet, "species"):
            raise InputError(f"{sheet.source}: The column {lacking[0]} (daily counts) is missing. Add it to the table.")
        counts = {}
        for kind in SPECIES:
            records = read_days(sheet, [], None, kind, name if _has_rivers(sheet) else None, marks=False)
            notices += unlisted_as_zero(records) + [text for text in records.notices if text != records.unused_notice]
            counts[kind] = daily_net_counts(records).sum(axis=1, skipna=False)
        table = pd.DataFrame(counts).dropna().reset_index()
        fish = table[list(SPECIES)].clip(lower=0)
        columns = {
            "year": table["date"].dt.year,
            "x": day_of_year(table["date"], False) - MIDDLE,
            "chinook": fish["chinook"],
        }
        tables[name.casefold()] = pd.DataFrame(columns | {"total": fish.sum(axis=1), "river": len(tables)})
    years = sorted(set.intersection(*(set(table["year"].tolist()) for table in tables.values()))) if tables else []
    if len(years) < 3:
        raise InputError(
            f"The rivers share {len(years)} years, and at least 3 are needed. Add years, or fit a river alone."
        )
    for name, held in withhold.items():
        if name.casefold() not in tables:
            raise InputError(f"There is no river {name} to withhold from. {suggestion(name, tables)}")
        if unknown := set(held) - set(years):
            raise InputError(f"{name} cannot have {listing(unknown)} withheld. The shared years are {spans(years)}.")
        tables[name.casefold()] = tables[name.casefold()].query("year not in @held")
    days = pd.concat(tables.values())
    return (
        days[days["year"].isin(years) & (days["total"] > 0)],
        years,
        [*dict.fromkeys(notices), f"The years fitted are {spans(years)}."],
    )
