"""Hierarchical mean lengths from carcasses (equations 35 and 36, Appendix D): the mixture's priors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from runrecon.counts.bayes.posterior_draws import moments, sample_posterior
from runrecon.counts.carcasses import read_samples
from runrecon.errors import InputError, listing
from runrecon.sampling.diagnostics import Sampled
from runrecon.sampling.nuts import Sampler, numpyro
from runrecon.tables.layout import frame_text
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources

SHORTEST = 200  # mm
GROUP = ["river", "species", "sex"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LengthPriors(Sampled):
    """What `length_priors` returns.

    Attributes:
        lengths: By river, species and sex: the year's `mean` length and the `spread` (SD) of fish about it, each
            with its posterior SD. `mixture` takes this table.
    """

    lengths: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield self._mixing()
        yield frame_text(self.lengths, left=3)


@noting_sources
def length_priors(carcasses: TableSource, *, year: int | None = None, sampler: Sampler | None = None) -> LengthPriors:
    """Estimate each group's mean length in `year`, by default the last, with the help of all other years.

    Args:
        carcasses: A row for each fish: `river`, `species`, `sex`, `year`, `length`.
    """
    sample = numpyro().sample
    dist = numpyro().distributions
    records, warnings = read_samples(carcasses, None, for_lengths=True)
    fish = records.frame[records.frame["sex"].notna() & (records.frame["length"] >= SHORTEST)]
    cells: Any = fish.groupby([*GROUP, "year"])["length"].agg(["size", "mean", "var"]).unstack("year")
    thin = [] if fish.empty else [" ".join(group) for group in cells.index[~(cells["var"].max(axis=1) > 0)]]
    if fish.empty or thin:
        lacking = listing(thin) or "any group"
        raise InputError(
            f"{records.source} has too few sexed fish of {SHORTEST} mm or more for {lacking}. Add some, or remove it."
        )
    year = int(records.frame["year"].max()) if year is None else year
    n, mean, variance = (
        cells[name].reindex(columns=sorted({*cells[name].columns, year})).fillna(0) for name in ("size", "mean", "var")
    )
    target = list(n.columns).index(year)
    n = n.to_numpy()  # (group, year), as are the next three
    mean = mean.to_numpy()
    seen = n > 0
    freedom = np.maximum(n - 1, 0)
    squares = (freedom * variance.to_numpy()).sum(axis=1)

    def model() -> None:
        """The yearly means are integrated out, so each year enters by its mean and its sum of squares."""
        with numpyro().plate("group", len(cells)):
            overall = sample("overall", dist.Normal(500, 100))
            between = sample("between", dist.Uniform(0, 100))
            spread = sample("spread", dist.Uniform(0, 500))
            noise = sample("noise", dist.Normal())
        sd = jnp.sqrt(between[:, None] ** 2 + spread[:, None] ** 2 / np.maximum(n, 1))
        sample("means", dist.Normal(overall[:, None], sd).mask(seen), obs=mean)
        numpyro().factor("within", -freedom.sum(axis=1) * jnp.log(spread) - squares / (2 * spread**2))
        precision = n[:, target] / spread**2 + 1 / between**2
        centre = (n[:, target] * mean[:, target] / spread**2 + overall / between**2) / precision
        numpyro().deterministic("mean", centre + noise / jnp.sqrt(precision))

    starts = {
        "overall": (n * mean).sum(axis=1) / n.sum(axis=1),
        "between": np.full(len(cells), 30),
        "noise": np.zeros(len(cells)),
    }
    starts["spread"] = np.minimum(np.sqrt(squares / freedom.sum(axis=1)), 450)
    groups = [" ".join(group) for group in cells.index]
    found = sample_posterior(
        model, starts, {name: [groups] for name in ("mean", "spread", "overall", "between")}, sampler or Sampler()
    )
    table = cells.index.to_frame(index=False).assign(year=year, fish=n[:, target].astype(int))
    table = pd.concat([table, *(moments(found.values[name], name) for name in ("mean", "spread"))], axis=1)
    left = f"{len(fish):,} of {len(records.frame):,} fish have a sex and are at least {SHORTEST} mm."
    verdict: dict[str, Any] = {**found.verdict, "warnings": [*found.verdict["warnings"], *warnings]}
    return LengthPriors(lengths=table, notices=[*records.notices, left], **verdict)
