"""Adjustments to a fit, where users expect other figures than those that the search works with.

To the search a tied parameter is fixed, but to the user it is its leader under another name. And for a ported model,
ADMB prints other estimates and another objective than it minimizes.
"""

from dataclasses import replace

import numpy as np

from runrecon.admb.conventions import DEV_PENALTY, layout_of, printed_at
from runrecon.fitting.result import Optimum
from runrecon.fitting.tabulation import Frame
from runrecon.model.assembly import Assembly
from runrecon.model.parameters import Space
from runrecon.results.fit import Fit

NEGLIGIBLE = 1e-9  # A penalty that no bound keeps from zero


def as_admb_prints(fit: Fit, assembly: Assembly, found: Optimum) -> Fit:
    """Return the fit with each dev_vector centred, and the values that the procedure gives to parameters."""
    problem = assembly.problem
    if layout_of(problem.template).strict:
        return fit
    printed, table = printed_at(problem, problem.space.tied(found.outcome.x)), fit._tables["parameters"]
    estimates = np.where(np.isnan(table["estimate"]) & ~printed.assigned, np.nan, printed.values)
    parameters = table | {"estimate": estimates, "se": np.where(printed.assigned, np.nan, table["se"])}
    assigned = printed.assigned[~problem.space.is_random]
    covariance = {
        name: np.where(assigned | blank, np.nan, column)
        for (name, column), blank in zip(fit._tables["covariance"].items(), assigned, strict=True)
    }
    return replace(
        fit,
        notices=[*(text for text in fit.notices if text not in printed.warnings), *printed.notices],
        warnings=[*fit.warnings, *printed.warnings],
        _tables=fit._tables | {"parameters": parameters, "covariance": covariance},
    )


def without_dev_penalty(fit: Fit) -> Fit:
    """Return the fit with the objective that ADMB prints, which lacks the penalty on the mean of a dev_vector."""
    penalty = fit.components.get(DEV_PENALTY, 0.0)
    if not penalty > NEGLIGIBLE:
        return fit
    notice = (
        f"As in ADMB, the objective leaves out the penalty of {penalty:.6f} on the means of the dev_vectors. "
        f"With it, as the search and the sensitivity analyses have it, the objective is {fit.objective:.6f}."
    )
    components = {name: value for name, value in fit.components.items() if name != DEV_PENALTY}
    return replace(fit, objective=fit.objective - penalty, components=components, notices=[*fit.notices, notice])


def with_tied_rows(tables: dict[str, Frame], space: Space) -> dict[str, Frame]:
    """Return the tables with each tied parameter given its leader's estimate, SE, bounds and covariances."""
    if space.leader is None:
        return tables
    parameters, covariance = dict(tables["parameters"]), tables["covariance"]
    for name in parameters.keys() - {"parameter", "gradient"}:
        parameters[name] = space.tied(parameters[name])
    estimated = ~np.isin(parameters["status"], ["fixed", "unused"])
    parameters["status"] = np.where(space.follows & estimated, "tied", parameters["status"])
    leaders = dict(zip(space.names, space.tied(np.array(space.names, object)), strict=True))
    position = {name: i for i, name in enumerate(covariance)}
    rows = [position[leaders[name]] for name in covariance]
    return tables | {
        "parameters": parameters,
        "covariance": {name: covariance[leaders[name]][rows] for name in covariance},
    }
