"""The covariance of the yearly escapements, which a spawner-recruit analysis takes as measurement error."""

import numpy as np

from runrecon.fitting.result import Optimum
from runrecon.fitting.tabulation import Frame

ESCAPEMENT_COVARIANCE = "escapement_covariance"


def escapement_covariance(found: Optimum, tables: dict[str, Frame]) -> dict[str, Frame]:
    """Return one more table for a fit that has escapements: a column for each year, with NaN where there is no SE."""
    estimates = tables["estimates"]
    if "escapement_se" not in estimates or found.verdict.reasons:
        return {}
    known = np.isfinite(estimates["escapement_se"])
    rows = np.flatnonzero(tables["reported"]["quantity"] == "escapement")[known]
    jacobian = np.nan_to_num(found.outcome.jacobian[rows])
    part = jacobian @ found.covariance @ jacobian.T
    if rows.size:
        part += found.effects.covariance(found.outcome.x.size + rows)
    matrix = np.full((known.size, known.size), np.nan)
    matrix[np.ix_(known, known)] = (part + part.T) / 2
    return {ESCAPEMENT_COVARIANCE: dict(zip(map(str, next(iter(estimates.values()))), matrix, strict=True))}
