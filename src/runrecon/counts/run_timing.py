"""Predicting a season's missing days from its own counts and the timing of past runs."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from runrecon.counts.bayes.posterior_draws import Draws
from runrecon.counts.bayes.timing_curves import CURVES, Curve, sample_timing
from runrecon.counts.fields import follows_plan
from runrecon.counts.history import on_common_calendar, read_history
from runrecon.errors import InputError, suggestion
from runrecon.sampling.diagnostics import Sampled
from runrecon.sampling.nuts import Sampler
from runrecon.tables.layout import spans, wrapped
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources

LEAST_DAYS = 4  # One more than a curve's parameters


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Timing(Sampled):
    """What `timing` returns.

    Attributes:
        daily: For each day without a count: the predictive median as its `estimate`, its `variance`, and the
            `lower` and `upper` ends of its 95% interval.
        draws: The predictions, with a column for each of those days. The interval of a sum of days comes from
            the sums of these rows.
    """

    daily: pd.DataFrame
    draws: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield self._mixing()
        lower, upper = np.quantile(self.draws.sum(axis=1), [0.025, 0.975])
        yield wrapped(
            f"The medians of the {len(self.daily)} days without a count sum to {self.daily['estimate'].sum():,.1f}. "
            f"The 95% interval of their total is {lower:,.0f} to {upper:,.0f}."
        )


@noting_sources
def timing(
    history: TableSource,
    *,
    year: int | None = None,
    species: str | None = None,
    other: TableSource | None = None,
    curve: str = "lognormal",
    method: str = "agency",
    sampler: Sampler | None = None,
    river: str | None = None,
) -> Timing:
    """Fit a timing curve to every year, and predict the days that one year lacks.

    Args:
        history: Daily counts: `date` (or `day` and `year`) and `count`, or a column for each species or year; or the
            agency's run-timing sheet.
        year: The year to predict. By default, the last.
        species: The column or the rows to take. Among columns of species, by default Chinook.
        other: A second river's counts. Its peak days are this river's plus a yearly offset.
        curve: "lognormal", "extreme-value" or "log-logistic".
        method: "agency" fits log(count + 1); "plan" fits the counts themselves.
        river: The river or site whose rows to take from `history`.
    """
    return predict_season(history, None, year, species, river, other, curve, follows_plan(method), sampler or Sampler())


def predict_season(
    history: TableSource,
    current: pd.Series | None,
    year: int | None,
    species: str | None,
    river: str | None,
    other: TableSource | None,
    curve: str,
    plan: bool,
    sampler: Sampler,
) -> Timing:
    """Return the predictions for the days that `year` lacks. The arguments are those of `timing`.

    Args:
        current: The year's counts by date, which replace whatever the history has for it.
    """
    if curve not in CURVES:
        raise InputError(f"The curve {curve!r} is unknown. {suggestion(curve, CURVES)}")
    own, notices = read_history(history, species, river)
    tables = [own]
    if other is not None:
        second, more_notices = read_history(other, species)
        tables.append(second)
        notices += more_notices
    year = int(tables[0].index.max()) if year is None else year
    if current is not None:
        this = pd.DataFrame([current.to_numpy()], [year], on_common_calendar(pd.DatetimeIndex(current.index)))
        tables[0] = pd.concat(
            [tables[0].drop(index=year, errors="ignore"), this.loc[:, ~this.columns.duplicated()]], sort=False
        )
    days = pd.date_range(min(table.columns.min() for table in tables), max(table.columns.max() for table in tables))
    enough = [set(table.index[table.count(axis=1) >= LEAST_DAYS]) for table in tables]
    years = sorted(int(one) for one in set.union(*enough))
    if year not in enough[0] or len(years) < 3:
        raise InputError(
            f"Run timing needs {LEAST_DAYS} days of counts in {year} and in two other years. This river has them in "
            f"{spans(sorted(map(int, enough[0]))) or 'none'}."
        )
    counts = [
        table.loc[sorted(kept)].reindex(index=years, columns=days).to_numpy(float)
        for table, kept in zip(tables, enough, strict=True)
    ]
    responses = counts if plan else [np.log1p(np.maximum(one, 0)) for one in counts]
    found = sample_timing(responses, years, CURVES[curve], 1e5**0.5 if plan else 20**0.5, sampler)

    lacking = np.isnan(counts[0][years.index(year)])
    draws = predictions(found, years.index(year), len(days), CURVES[curve], plan, sampler.seed)
    # Back-transformed draws have such long tails that the agency drops each draw that holds a day's extreme.
    steady = draws
    if not plan:
        extremes = np.union1d(draws[:, lacking].argmin(axis=0), draws[:, lacking].argmax(axis=0))
        steady = np.delete(draws, extremes, axis=0)
    if len(steady) < len(draws) / 2:
        raise InputError(f"{len(draws)} draws are too few for {lacking.sum()} missing days. Take more with -n.")
    dates = pd.DatetimeIndex([day.replace(year=year) for day in days[lacking]], name="date")
    lower, upper = np.quantile(draws[:, lacking], [0.025, 0.975], axis=0)
    columns = {
        "estimate": np.median(steady[:, lacking], axis=0),
        "variance": steady[:, lacking].var(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    return Timing(
        daily=pd.DataFrame(columns, dates).reset_index(),
        draws=pd.DataFrame(steady[:, lacking], columns=dates.strftime("%Y-%m-%d")),
        notices=[*notices, f"Run timing is fitted to {spans(years)}, with {days[0]:%d %b} as day 1."],
        **found.verdict,
    )


def predictions(
    found: Draws, year: int, days: int, curve: Curve, plan: bool, seed: int
) -> Float[np.ndarray, "draw day"]:
    """Return posterior predictive counts for the year at this position. As the agency does, it clips none at zero."""
    amplitude, peak, width, error = (
        found.values[name][:, year, None] for name in ("amplitude", "peak", "width", "error")
    )
    with jax.enable_x64(True):
        trend = amplitude * np.asarray(curve.shape(np.arange(1.0, days + 1), peak, width))
    response = trend + error * np.random.default_rng(seed).normal(size=trend.shape)
    return response if plan else np.expm1(np.minimum(response, 100))
