"""Refits from other starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from runrecon.errors import InputError, listing, suggestion, whole_number
from runrecon.fitting.batch import Refit
from runrecon.model.loading import ModelSource
from runrecon.model.parameters import Space, moved_inside
from runrecon.model.problem import Problem
from runrecon.model.settings import SettingsSource, is_number
from runrecon.results.build import DataSource, open_model
from runrecon.results.value_names import column_name
from runrecon.sensitivity.refit_tables import NumberedLabels
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.scenarios import Scenarios, repeated
from runrecon.sensitivity.study import MOST_REFITS, OBJECTIVE_TOLERANCE, Study
from runrecon.tables.sources import noting_sources

MOST_OPTIMA = 200
PARAMETER_TOLERANCE = 1e-3  # Two optima differ if a parameter does, by this share of max(1, |x|).

_Range = Float[np.ndarray, "end parameter"]  # The lowest and the highest start


@dataclass(frozen=True)
class StartScenarios(Scenarios):
    """Each design has `each` starts between its `low` and `high`: at random, or without a seed evenly spaced."""

    low: Float[np.ndarray, "design parameter"]
    high: Float[np.ndarray, "design parameter"]
    each: int
    seed: int | None

    OUT_OF_CORE = True

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        space = self.base.space
        design, step = np.divmod(np.minimum(numbers.start + np.arange(capacity), self.count - 1), self.each)
        if self.seed is None:
            shares = step[:, None] / max(self.each - 1, 1)
        else:
            stream = np.random.PCG64(self.seed).advance(numbers.start * space.start.size)
            shares = np.random.Generator(stream).random((capacity, space.start.size))
        starts = self.low[design] + shares * (self.high - self.low)[design]
        problems = repeated(self.base, capacity)
        starts = moved_inside(starts, space.lower, space.upper)
        return replace(problems, space=replace(problems.space, start=starts)), {}


@noting_sources
def jitter(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    n: int = 100,
    seed: int = 1,
    spread: float = 0.8,
    by_block: bool = False,
    runner: Runner | None = None,
) -> Sensitivity:
    """Refit from `n` random starts. The summary lists the distinct optima and the share that reached each.

    Args:
        spread: StartScenarios are uniform over this middle share of each parameter's bounds.
        by_block: Follow Larson (2024, Table 4) instead: `n` evenly spaced starts for one block of
            parameters at a time, over the template's `start_ranges` or else the middle of the bounds.
    """
    n, seed = whole_number("n", n, 1, MOST_REFITS), whole_number("seed", seed, 0, 2**32 - 1)
    if not is_number(spread) or not 0 < spread <= 1:
        raise InputError(f"spread is {spread!r}, but must be above 0 and at most 1, such as 0.8.")
    assembly = open_model(model, data, settings)
    problem, space = assembly.problem, assembly.problem.space
    options = {"n": n, "seed": seed, "spread": float(spread), "by_block": by_block}
    designs = (
        _designs_by_block(space, problem.template.start_ranges, spread)
        if by_block
        else {"": _middle_range(space, spread)}
    )
    if not space.phase.any():
        raise InputError("Every parameter is fixed, so there is no start to vary. Free one in the settings.")
    if not designs:
        raise InputError("Every block in the template's start_ranges is fixed or tied. Free one, or drop --by-block.")

    study = Study.begin("jitter", options, assembly, runner)
    open_ended = (space.phase > 0) & ~space.is_random & np.isinf(space.upper - space.lower)
    if open_ended.any():
        study.notices.append(
            f"For want of two bounds, the range of {listing(np.array(space.names)[open_ended])} is taken as "
            "the start plus or minus the larger of 1 and its size. Give bounds to choose the range."
        )
    low, high = np.swapaxes(list(designs.values()), 0, 1)
    identity = options, low.tobytes(), high.tobytes()
    refits = study.refit(
        StartScenarios(problem, n * len(designs), identity, False, low, high, n, None if by_block else seed)
    )
    study.check_base_is_lowest(refits.results.objective[refits.results.converged])
    labels = NumberedLabels(n, list(designs))
    summary = _by_block(study, list(designs), refits.results) if by_block else _optima(study, refits.results)
    return study.result(labels, refits, summary)


def _middle_range(space: Space, spread: float) -> _Range:
    """Return the lowest and highest start of each parameter: the middle `spread` of its bounds."""
    reach, bounded = np.maximum(1.0, np.abs(space.start)), np.isfinite(space.upper - space.lower)
    low = np.where(bounded, space.lower, np.maximum(space.lower, space.start - reach))
    high = np.where(bounded, space.upper, np.minimum(space.upper, space.start + reach))
    margin = (1 - spread) / 2 * (high - low)
    return np.where(space.phase > 0, [low + margin, high - margin], space.start)


def _designs_by_block(space: Space, ranges: Mapping[str, Sequence[float]], spread: float) -> dict[str, _Range]:
    """Return the range of starts for each group of blocks. The parameters outside a group keep their own start."""
    blocks, designs = space.blocks, {}
    groups: Mapping[str, Any] = ranges or dict.fromkeys(blocks)
    for group, ends in groups.items():
        for name in group.split():
            if name not in dict(space.layout):
                raise InputError(
                    f"start_ranges names {name}, which is not a parameter. {suggestion(name, set(blocks))}"
                )
        chosen = np.isin(blocks, group.split()) & (space.phase > 0)
        if chosen.any():
            designs[group] = np.where(
                chosen, np.reshape(ends, (2, 1)) if ranges else _middle_range(space, spread), space.start
            )
    return designs


def _optima(study: Study, results: Refit) -> pd.DataFrame:
    """Return the distinct optima, from the lowest up. Equal objectives at different parameters are different optima."""
    left = np.flatnonzero(results.converged)
    left = left[np.argsort(results.objective[left], kind="stable")]
    rows: list[dict[str, Any]] = []
    while left.size and len(rows) < MOST_OPTIMA:
        best = left[0]
        same = results.objective[left] < results.objective[best] + OBJECTIVE_TOLERANCE
        for column in (results.values[:, i] for i in range(study.base.outcome.x.size)):
            same &= ~(np.abs(column[left] - column[best]) > PARAMETER_TOLERANCE * max(1.0, abs(column[best])))
        counts = {"refits": int(same.sum()), "share": same.sum() / len(results.values)}
        row = {"optimum": len(rows) + 1, "objective": results.objective[best], **counts}
        rows.append(row | {column_name(study.names[i], row): results.values[best, i] for i in study.headline})
        left = left[~same]
    if len(rows) > 1:
        more = f" {left.size:,} refits reached still others, which are not listed." if left.size else ""
        study.warnings.append(f"The starts reached {len(rows)} distinct optima.{more}")
    return pd.DataFrame(rows)


def _by_block(study: Study, designs: list[str], results: Refit) -> pd.DataFrame:
    """Return Larson's Table 4: the differences from the base fit in the first quantity, over all years."""
    compared = study.yearly or study.quantities or {"parameter": np.arange(study.base.outcome.x.size)}
    name, where = next(iter(compared.items()))
    rows = []
    for design, numbers in zip(designs, np.split(np.arange(len(results.values)), len(designs)), strict=True):
        good = numbers[results.converged[numbers]]
        gaps = (pd.Series(np.abs(results.values[good, i] - study.reference.values[i])) for i in where)
        by_year = pd.DataFrame([(gap.sum(), gap.count(), gap.max()) for gap in gaps], columns=["sum", "count", "max"])
        rows.append(
            {
                "block": design,
                "refits": len(numbers),
                "converged": len(good),
                "at_base_optimum": int(
                    np.sum(np.abs(results.objective[good] - study.fit.objective) < OBJECTIVE_TOLERANCE)
                ),
                f"mean_{name}_difference": by_year["sum"].sum() / (by_year["count"].sum() or np.nan),
                f"max_{name}_difference": by_year["max"].max(),
            }
        )
    return pd.DataFrame(rows)
