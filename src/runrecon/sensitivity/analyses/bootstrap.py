"""The parametric bootstrap: simulate from the fit, and refit."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from jaxtyping import Float

from runrecon.compiling.devices import cores
from runrecon.errors import listing, whole_number
from runrecon.fitting.batch import Refit
from runrecon.fitting.result import interval
from runrecon.laplace.simulation import plan_simulation
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.settings import SettingsSource
from runrecon.results.build import DataSource, open_model
from runrecon.sensitivity.bootstrap_scenarios import (
    SimulatedData,
    SimulatedEffects,
    require_observations,
    require_simulable,
)
from runrecon.sensitivity.out_of_core import RefitMatrix, row_slices
from runrecon.sensitivity.refit_tables import NumberedLabels
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.study import MOST_REFITS, Study
from runrecon.tables.sources import noting_sources

COLUMNS = ["estimate", "se", "bias", "sd", "lower", "upper", "coverage", "intervals"]
CACHED_BYTES = 2**18  # The summary takes the values in blocks that a processor's cache can hold.
MOST_AT_ONCE = 2**18  # Refits times threads: each thread holds a dozen numbers for each refit.


@noting_sources
def bootstrap(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    n: int = 1000,
    seed: int = 1,
    se: bool = False,
    runner: Runner | None = None,
) -> Sensitivity:
    """Draw every observation anew from the fitted model, `n` times, and refit.

    For each quantity and parameter the summary has the refits' bias and SD, their 2.5th and 97.5th
    percentiles, and the share of their 95% Wald intervals that cover the base fit's value.

    Random effects are drawn anew as well. What depends on them is then compared with each data set's own truth.

    Args:
        se: Also give each refit's standard errors.
    """
    n, seed = whole_number("n", n, 1, MOST_REFITS), whole_number("seed", seed, 0, 2**32 - 1)
    assembly = open_model(model, data, settings)
    require_observations(assembly.problem)
    study = Study.begin("bootstrap", {"n": n, "seed": seed, "se": se}, assembly, runner)
    not_simulated = require_simulable(assembly.problem.template, study.base.outcome)
    if not study.fit.converged:
        return study.abandoned()
    if study.base.laplace is not None:
        with errors_located_in(assembly.inputs.model.path):
            scenarios = SimulatedEffects(assembly.problem, n, seed, True, plan_simulation(study.base.laplace), seed)
            refits, truths = study.refit(scenarios, with_se=True), scenarios.truths()
        study.notices += scenarios.effects.notices
        study.warnings += scenarios.effects.warnings
    else:
        study.notices += not_simulated
        refits = study.refit(SimulatedData(assembly.problem, n, seed, True, study.base.outcome.x, seed), with_se=True)
        truths = None
    return study.result(NumberedLabels(n), refits, _summary(study, refits.results, truths), with_se=se, truths=truths)


def _summary(study: Study, results: Refit, truths: RefitMatrix | None) -> pd.DataFrame:
    """Return the bias, SD, percentiles and coverage of each estimated value, over the refits that converged."""
    truth, size = study.reference, study.base.outcome.x.size
    quantities = [item.quantity for item in study.base.outcome.reported]
    log = np.concatenate([np.zeros(size, bool), *(np.full(item.value.size, item.log) for item in quantities)])
    offset = np.concatenate([np.zeros(size), *(item.offset.ravel() for item in quantities)])
    # The headline first, then the other quantities, then the parameters; each name once, and no constants.
    order = {study.names[i]: i for i in [*study.headline, *range(size, len(study.names)), *range(size)]}
    space = study.assembly.problem.space
    constant = (truth.se == 0) | np.pad(space.tied(space.phase) == 0, (0, len(study.names) - size))
    constant[list(study.assigned)] = True
    # What is reported without an SE, such as a residual, need not be an estimate of anything.
    without_se = np.concatenate([np.zeros(size, bool), *(np.full(q.value.size, q.show == "value") for q in quantities)])
    shown = np.array([i for i in order.values() if not (constant[i] or without_se[i]) and results.converged.any()], int)
    is_random = study.base.effects.dependent

    def statistics(some: slice) -> Float[np.ndarray, "value statistic"]:
        """Return a row for each of some values: the summary's numbers, and in how many refits it is missing."""
        where, good = shown[some], results.converged
        values, se = (part[:, where].T.compress(good, axis=1) for part in (results.values, results.se))
        estimate, true = truth.values[where], truth.values[where, None]
        with np.errstate(all="ignore"):
            ends = np.percentile(values, [2.5, 97.5], axis=1)
            if truths is not None:
                true = np.where(is_random[where, None], truths[:, where][good].T, true)
                for k in np.flatnonzero(is_random[where]):
                    shift, logged = offset[where[k]], log[where[k]]
                    ends[:, k] = (
                        _prediction_interval(estimate[k] + shift, values[k] + shift, true[k] + shift, logged) - shift
                    )
            lower, upper = interval(values, se, log[where, None], offset[where, None])
            intervals = np.sum(~np.isnan(se), axis=1)
            errors = values - true
            coverage = np.sum((lower <= true) & (true <= upper), axis=1) / intervals
            spread = errors.std(axis=1, ddof=1) if errors.shape[1] > 1 else estimate * np.nan
            numbers = estimate, truth.se[where], errors.mean(axis=1), spread, *ends, coverage, intervals
        return np.column_stack([*numbers, np.sum(~np.isfinite(values), axis=1)])

    threads = min(study.runner.workers or cores(), max(MOST_AT_ONCE // len(results.converged), 1))
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(statistics, row_slices(shown.size, len(results.converged), CACHED_BYTES))
        table = np.vstack([np.empty((0, len(COLUMNS) + 1)), *parts])
    names, missing = np.array(study.names, dtype=object)[shown], table[:, -1].astype(int)
    lost = [f"{names[k]} ({missing[k]:,})" for k in np.flatnonzero((missing > 0) & np.isfinite(truth.values[shown]))]
    if lost:
        study.warnings.append(
            f"These are not in the summary, because in so many refits they are not a finite number: {listing(lost, 8)}."
        )
    summary = {"quantity": names.tolist(), **dict(zip(COLUMNS, table.T, strict=False))}
    return pd.DataFrame(summary)[missing == 0].astype({"intervals": int}).reset_index(drop=True)


def _prediction_interval(
    estimate: float, values: Float[np.ndarray, " refit"], true: Float[np.ndarray, " refit"], log: bool
) -> Float[np.ndarray, " end"]:
    """Return the 95% limits of a random value: its estimate, moved as far as the truths lay from their refits."""
    if log and estimate > 0 and (values > 0).all():
        return estimate * np.percentile(true / values, [2.5, 97.5])
    return estimate + np.percentile(true - values, [2.5, 97.5])
