"""The covariance of the estimates, and delta-method standard errors and intervals."""

import numpy as np
from scipy.linalg import lapack

from runrecon.fitting.convergence import LOADING, Verdict
from runrecon.fitting.surface import submatrix, unit_scale

Z95 = 1.96  # As in the reports, rather than 1.959964.


def covariance(hessian: np.ndarray, verdict: Verdict) -> np.ndarray:
    """The inverse Hessian of the parameters inside their bounds, and zero for the others.

    Flat directions are left out of the inverse, which is then right for whatever does not change along them.
    """
    if not verdict.minimum:
        return np.full(hessian.shape, np.nan)
    inside = np.isin(verdict.status, ["estimated", "not identified"])
    scales, flat = np.outer(verdict.scale[inside], verdict.scale[inside]), verdict.flat_directions[inside]
    projector = flat @ flat.T
    inverse = np.linalg.inv(hessian[np.ix_(inside, inside)] * scales + projector) - projector
    result = np.zeros(hessian.shape)
    result[np.ix_(inside, inside)] = (inverse + inverse.T) / 2 * scales
    return result


def covariance_with(slope: np.ndarray, hessian: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The covariance of the parameters with a value that has this slope; zero if the Hessian does not say."""
    result, scale = np.zeros(slope.size), unit_scale(hessian.diagonal()[inside])
    scaled = submatrix(hessian, inside) * scale * scale[:, None]
    if inside.any() and np.isfinite(scaled).all():
        _, solution, failure = lapack.dposv(scaled, slope[inside] * scale)
        result[inside] = 0.0 if failure else solution * scale
    return result


def delta_method(jacobian: np.ndarray, covariance: np.ndarray, verdict: Verdict) -> tuple[np.ndarray, np.ndarray]:
    """The SE of each row's quantity, and whether the data leave its value open.

    A quantity that moves with a parameter on a bound gets no SE: holding that parameter would understate it.
    """
    jacobian = np.where(verdict.status == "fixed", 0.0, jacobian)
    with np.errstate(invalid="ignore"):
        scaled = jacobian * verdict.scale
        along_flat = np.linalg.norm(scaled @ verdict.flat_directions, axis=1)
        undetermined = along_flat > LOADING * np.linalg.norm(scaled, axis=1)
        undetermined |= np.any(np.abs(jacobian[:, verdict.status == "unused"]) > 0, axis=1)
        on_bound = np.any(jacobian[:, verdict.on_bound] != 0, axis=1)
        se = np.sqrt(np.sum((jacobian @ covariance) * jacobian, axis=1))
    return np.where(undetermined | on_bound | np.isinf(se), np.nan, se), undetermined


def interval(value: np.ndarray, se: np.ndarray, log: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The lower and upper 95% Wald limits, each on its quantity's scale."""
    margin = np.multiply.outer([-Z95, Z95], se)
    with np.errstate(all="ignore"):
        base = np.where(value + offset > 0, value + offset, np.nan)
        logged = np.maximum(base * np.exp(margin / base) - offset, 0.0)
    return np.where(se == 0, value, np.where(log, logged, value + margin))
