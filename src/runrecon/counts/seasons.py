"""One species' season on one river, from every source."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from runrecon.counts.daily_estimates import Day, Days, day_warnings, fill_missing, restrict_to_season, season_tables
from runrecon.counts.daily_tables import open_daily
from runrecon.counts.fields import AVERAGE, MISSING, SONAR, SPECIES, TIMING, follows_plan, usual_name
from runrecon.counts.run_timing import Timing, predict_season
from runrecon.counts.sonar import Mixture, mixture
from runrecon.counts.tower_layouts import has_times
from runrecon.counts.towers import bank_warnings, read_periods, tower_days
from runrecon.counts.weirs import read_weir
from runrecon.errors import InputError
from runrecon.sampling.nuts import Sampler
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Season(Days):
    """What `season` returns: `daily`, `total` and `methods`, and the `mixture` and `timing` that were sampled."""

    mixture: Mixture | None
    timing: Timing | None

    @property
    def converged(self) -> bool:
        """Whether every model that was sampled mixed well enough."""
        return all(part.converged for part in (self.mixture, self.timing) if part)

    def _paragraphs(self) -> Iterator[str]:
        yield from super()._paragraphs()
        yield "\n".join(
            f"{name}. {part._mixing()}" for name, part in (("Sonar", self.mixture), ("Run timing", self.timing)) if part
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        parts = {"mixture": self.mixture, "timing": self.timing}
        return super()._tables() | {f"{name}_posterior": part.posterior for name, part in parts.items() if part}


@noting_sources
def season(
    counts: TableSource,
    clarity: TableSource | None = None,
    *,
    species: str,
    year: int | None = None,
    start: Day = None,
    end: Day = None,
    minutes: int = 20,
    sonar: Sequence[TableSource] = (),
    lengths: TableSource | None = None,
    logistic: TableSource | None = None,
    river: str | None = None,
    calibration: TableSource | None = None,
    history: TableSource | None = None,
    other: TableSource | None = None,
    curve: str = "lognormal",
    method: str = "agency",
    sampler: Sampler | None = None,
    worst_clarity: float = 3,
    weir: bool = False,
) -> Season:
    """Take each day from the first source that has it: the tower or weir, the sonar, a moving average, run timing.

    The arguments are those of `tower`, `mixture` (whose banks are `sonar`) and `timing`. The counts are read as by
    `weir` if they have no times of day, or if `weir` is set.
    """
    plan = follows_plan(method)
    sampler = sampler or Sampler()
    species = species.casefold()
    sheet = open_daily(counts, species)
    at_weir = read_weir(sheet, year, species, river) if weir or not has_times(sheet) else None
    if at_weir is None:
        periods = read_periods(
            sheet, clarity, year=year, species=species, river=river, minutes=minutes, worst=worst_clarity
        )
        daily_estimates: Callable[[pd.DataFrame | None, bool], pd.DataFrame] = partial(tower_days, periods)
        notices = periods.notices
        cautions = [*bank_warnings(periods, plan), *periods.warnings]
    elif clarity is not None or minutes != 20:
        raise InputError(
            f"{sheet.source} is read as a weir's whole days, so it takes no clarity or minutes. "
            "Leave them out, or add the counts' times."
        )
    else:
        daily_estimates = at_weir.daily_estimates
        cautions = at_weir.warnings
        notices = ["Each count is taken as a whole day's, as at a weir.", *at_weir.notices]
    counted = daily_estimates(None, plan)
    year = counted.index[0].year
    restrict_to_season(counted, start, end)  # Faulty dates are refused before anything is sampled.
    if other is not None and history is None:
        raise InputError("A second river is used only with this river's history. Give that too.")
    apportioned = by_sonar = predicted = None
    correlations = {}
    warnings = []
    if len(sonar) or lengths is not None or logistic is not None:
        if not len(sonar) or lengths is None or logistic is None or usual_name(species) not in SPECIES:
            raise InputError(
                "Sonar days need the sonar files, the length and logistic priors, and chinook or chum as the species."
            )
        apportioned = mixture(
            sonar,
            lengths=lengths,
            logistic=logistic,
            river=river,
            year=year,
            calibration=calibration,
            method=method,
            sampler=sampler,
        )
        by_sonar = apportioned.daily[apportioned.daily["species"] == usual_name(species)].set_index("date")
        correlations[SONAR] = apportioned.correlation.set_axis(apportioned.correlation.index, axis=1)
    everything = daily_estimates(by_sonar, plan)
    days = restrict_to_season(everything, start, end)
    if history is not None and (days["method"] == MISSING).any():
        observed = (
            everything["estimate"].mask(everything["method"] == AVERAGE).reindex(everything.index.union(days.index))
        )
        predicted = predict_season(history, observed, year, species, river, other, curve, plan, sampler)
        by_date = predicted.daily.set_index("date")
        fill_missing(days, by_date, TIMING)
        correlations[TIMING] = predicted.draws.set_axis(by_date.index, axis=1).corr()
        warnings = _long_tail_warnings(predicted.draws.loc[:, by_date.index.isin(days.index[days["method"] == TIMING])])
    if at_weir is not None:
        days, minimum = at_weir.at_least_seen(days)
        cautions = [*minimum, *cautions]
    parts = {"Sonar": apportioned, "Run timing": predicted}
    return Season(
        **season_tables(days, correlations),
        mixture=apportioned,
        timing=predicted,
        warnings=[
            *day_warnings(days),
            *cautions,
            *(f"{name}: {text}" for name, part in parts.items() if part for text in part.warnings),
            *warnings,
        ],
        notices=[*notices, *(text for part in parts.values() if part for text in part.notices)],
    )


def _long_tail_warnings(draws: pd.DataFrame) -> list[str]:
    """Return a warning if the variance of the predicted days' sum comes from a few draws.

    A normal SD is a quarter of the 95% interval, and the warning is given beyond twice that.
    """
    sums = draws.sum(axis=1)
    lower, upper = np.quantile(sums, [0.025, 0.975])
    if not sums.std() > 0.5 * (upper - lower):
        return []
    return [
        "The run-timing days have so long a tail that the SE rests on a few draws, and will change with the seed. "
        f"Their sum's 95% interval, {lower:,.0f} to {upper:,.0f}, is steadier."
    ]
