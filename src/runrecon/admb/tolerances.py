"""How far ADMB's figures may lie from those of a correct port.

ADMB prints a limited number of digits, stops at a gradient that it states, and adds a barrier of
-(1e-6 / range) (log(x - lower) + log(upper - x)) to each bounded parameter. Its gradient is with respect to u,
where x = lower + range (1 + sin(pi u / 2)) / 2.
"""

from dataclasses import dataclass

import numpy as np

from runrecon.admb.conventions import Floats, Mask
from runrecon.model.parameters import Space

BARRIER = 1e-6
MARGIN = 2.0  # The bounds below are of the first order.
ARITHMETIC = 1e-10  # Relative: sums taken in another order
DIFFERENCING = 2e-4  # Relative: ADMB takes its Hessian by finite differences.
CORRELATION_ROUNDING = 5e-5
# ADMB does not state how far its search for the random effects went.
INNER_SEARCH = 1e-6  # What that may leave in the objective
INNER_SHIFT = 1e-4  # What it may leave in a value, in SEs
REPORTED = 1e4  # How much a value of the REPORT_SECTION may magnify the rounding of the estimates
LOWER = 1e-6  # The least difference between two fits' objectives that is told
NEAR_BOUND = 0.02  # Relative, of what a parameter on its bound adds to an SE: ADMB's differences are coarse there.
STEP = 1e-5  # In u: the longest finite difference for ADMB's Hessian
EFFECTS_STEP = 2e-4  # The same with random effects
FURTHEST_STEP = 100  # Times the usual: how far from its estimates ADMB may have made a .std file with random effects
SAME_OBJECTIVE = 1e-3  # How far apart two searches may end on a direction that is nearly flat
COARSE = 0.02  # Relative: an SE where the Hessian is nearly singular, or that is not taken at our own optimum
NEAR = 1e-3  # Of the range: the distance from a bound within which ADMB's SE is that of its barrier
HESSIAN_NOISE = 1e-4  # Relative: what ADMB's finite differences may add to the Hessian's diagonal
LEAST_CURVATURE = 1e-3  # The same, absolute, with each parameter in units of max(|x|, 1)
ABSOLUTE = 1e-9  # Added to a limit that could otherwise be zero
LOOSEST_GRADIENT = 1e-3  # An ADMB run that stopped short of this does not widen the limits any further.


@dataclass(frozen=True)
class Barrier:
    """ADMB's barrier and its transformation of bounded parameters, for each parameter that is not random.

    Attributes:
        weight: The barrier's coefficient; zero without bounds.
        gradient: Its derivative with respect to x.
        curvature: Its second derivative.
        dx_du: The derivative of the transformation.
        transform_curvature: d2x/du2 over (dx/du)^2.
    """

    weight: Floats
    gradient: Floats
    curvature: Floats
    dx_du: Floats
    transform_curvature: Floats


def barrier_at(space: Space, x: Floats) -> Barrier:
    """Return ADMB's barrier at the parameters x."""
    bounded = np.isfinite(space.upper - space.lower) & (space.phase > 0) & (space.upper > space.lower)
    below, above = (np.maximum(np.where(bounded, gap, 1.0), 1e-100) for gap in (x - space.lower, space.upper - x))
    weight = np.where(bounded, BARRIER / (below + above), 0.0)
    outer = ~space.is_random
    return Barrier(
        weight=weight[outer],
        gradient=(weight * (1 / above - 1 / below))[outer],
        curvature=(weight * (below**-2.0 + above**-2.0))[outer],
        dx_du=np.where(bounded, np.pi / 2 * np.sqrt(below * above), 1.0)[outer],
        transform_curvature=np.where(bounded, (1 / below - 1 / above) / 2, 0.0)[outer],
    )


def gradient_limit(barrier: Barrier, max_gradient: float, hessian: Floats, rounding: Floats) -> Floats:
    """Return the largest gradient that a correct objective can have at ADMB's printed estimates."""
    from_rounding = np.abs(np.nan_to_num(hessian)) @ rounding
    return MARGIN * (np.abs(barrier.gradient) + max_gradient / barrier.dx_du + from_rounding) + 1e-8


def shift_limit(
    barrier: Barrier,
    max_gradient: float,
    hessian: Floats,
    gradient: Floats,
    covariance: Floats,
    on_bound: Mask,
) -> Floats:
    """Return how far ADMB's estimates may lie from the true optimum, where the Hessian and gradient are taken."""
    steepness = np.abs(gradient) + 1e-100
    curvature = np.abs(np.diagonal(hessian)) + 1e-100
    # ADMB ends just inside a bound, where the barrier or its residual gradient balances the objective's gradient.
    barrier_gap = 2 * barrier.weight / (steepness + np.sqrt(steepness**2 + 4 * curvature * barrier.weight))
    residual = max_gradient / (np.pi / 2) * np.sqrt(barrier.weight / BARRIER)
    gap = on_bound * (barrier_gap + np.minimum((residual / steepness) ** 2, (residual / curvature) ** (2 / 3)))
    force = ~on_bound * (np.abs(barrier.gradient) + max_gradient / barrier.dx_du) + np.abs(np.nan_to_num(hessian)) @ gap
    return MARGIN * (gap + np.abs(covariance) @ force) + ABSOLUTE


def admb_covariance(barrier: Barrier, hessian: Floats, gradient: Floats, free: Mask) -> Floats:
    """Return the covariance of the parameters as ADMB forms it, from the derivatives at its estimates."""
    full = _admb_hessian(barrier, hessian, gradient)[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.abs(np.diagonal(full)) + 1e-300)
    result = np.zeros(hessian.shape)
    result[np.ix_(free, free)] = np.linalg.pinv(full * np.outer(scale, scale), 1e-14) * np.outer(scale, scale)
    return result


def _admb_hessian(barrier: Barrier, hessian: Floats, gradient: Floats) -> Floats:
    """Return ADMB's Hessian, which includes the barrier and is taken with respect to u, on the scale of x."""
    return hessian + np.diag(barrier.curvature + (gradient + barrier.gradient) * barrier.transform_curvature)


def se_range(barrier: Barrier, hessian: Floats, gradient: Floats, x: Floats, free: Mask) -> tuple[Floats, Floats]:
    """Return the least and greatest SE that ADMB can find for each parameter. A flat direction has no greatest."""
    full = np.nan_to_num(_admb_hessian(barrier, hessian, gradient)[np.ix_(free, free)])
    noise = HESSIAN_NOISE * np.abs(np.diagonal(full)) + LEAST_CURVATURE / np.maximum(np.abs(x[free]), 1) ** 2
    values, vectors = np.linalg.eigh(full / np.outer(np.sqrt(noise), np.sqrt(noise)))
    least, most = np.zeros(x.size), np.zeros(x.size)
    least[free] = np.sqrt(vectors**2 @ (1 / np.maximum(values + 1, 1e-12)) / noise)
    most[free] = np.sqrt(vectors**2 @ (1 / np.maximum(values - 1, 1e-100)) / noise)
    return least, most


def mode_limit(values: Floats, sd: Floats) -> Floats:
    """Return how far ADMB's search for the random effects may leave values that have these SEs."""
    return INNER_SHIFT * np.nan_to_num(np.clip(np.abs(values), 0.01 * sd, sd))


def assigned_limit(values: Floats, rounding: Floats) -> Floats:
    """Return how far a value that the procedure gives to a parameter may be from the printed one."""
    scale = np.maximum(np.abs(values), 1)
    return rounding + 100 * max(np.max(rounding / scale, initial=0), 1e-12) * scale


def variance_limit(barrier: Barrier, covariance: Floats) -> float:
    """Return the limit on the relative error of an SE, and on the absolute error of a correlation."""
    return DIFFERENCING + MARGIN * float(np.minimum(barrier.curvature * np.diagonal(covariance), 1e-2).sum())
