"""Refits of changed data get the review that a single fit of those data would get."""

import jax
import numpy as np

from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.fitting.optimum import find_optimum
from runrecon.model.loading import blaming
from runrecon.optimize.search import WarmStart
from runrecon.sensitivity.job import Refits
from runrecon.sensitivity.scenarios import OneByOne
from runrecon.sensitivity.study import Study
from runrecon.stock.review import in_doubt, reviewed


def refit_and_review(study: Study, scenarios: OneByOne, with_se: bool) -> Refits:
    refits, inputs, device = study.refit(scenarios, with_se), study.assembly.inputs, find_devices(study.fit.device)[0]
    results, base, size = refits.results, study.base.outcome, scenarios.base.space.start.size
    components = dict(zip(study.fit.components, results.components.T, strict=True))
    doubtful = in_doubt(inputs, scenarios.base, components, results.values[:, :size], results.on_bound)
    doubtful &= ~np.isnan(results.values).all(axis=1)
    with blaming(inputs.model.path), jax.enable_x64(True), single_threaded_blas():
        for number in np.flatnonzero(doubtful).tolist():
            problem, x = scenarios.make(number), results.values[number, :size]
            # What the data leave open has no value in the results, so the search must find one again.
            found = find_optimum(problem, device, WarmStart(np.where(np.isnan(x), base.x, x), base.hessian))
            if (verdict := reviewed(inputs, problem, found, device).verdict) is not found.verdict:
                refits.reasons[number] = " ".join(verdict.reasons)
                results.converged[number], results.values[number] = False, np.nan
                if with_se:
                    results.se[number] = np.nan
    return refits
