"""How far ADMB's figures may lie from those of a correct port.

ADMB prints a limited number of digits, stops at a gradient that it states, and adds a barrier of
-(1e-6 / range) (log(x - lower) + log(upper - x)) to each bounded parameter. Its gradient is with respect to u,
where x = lower + range (1 + sin(pi u / 2)) / 2.
"""

from dataclasses import dataclass

import numpy as np

from runrecon.model.parameters import Space

BARRIER = 1e-6
MARGIN = 2.0  # The bounds below are of the first order.
ARITHMETIC = 1e-10  # Relative: sums taken in another order
DIFFERENCING = 2e-4  # Relative: ADMB takes its Hessian by finite differences.
CORRELATION_ROUNDING = 5e-5
INNER_SEARCH = 1e-6  # Of the objective, and
INNER_SHIFT = 1e-4  # of an SE: ADMB does not state how far its search for the random effects went.
REPORTED = 1e4  # How much a value of the REPORT_SECTION may magnify the rounding of the estimates
LOWER = 1e-6  # The least difference between two fits' objectives that is told
NEAR_BOUND = 0.02  # Relative, of what a parameter on its bound adds to an SE: ADMB's differences are coarse there.
STEP, EFFECTS_STEP = 1e-5, 2e-4  # In u: the longest finite difference for ADMB's Hessian, without and with effects
FURTHEST_STEP = 100  # Times the usual: how far from its estimates ADMB may have made a .std file with random effects
SAME_OBJECTIVE = 1e-3  # How far apart two searches may end on a direction that is nearly flat
COARSE = 0.02  # Relative: an SE where the Hessian is nearly singular, or that is not taken at our own optimum
NEAR = 1e-3  # Of the range: the distance from a bound within which ADMB's SE is that of its barrier
HESSIAN_NOISE, LEAST_CURVATURE = 1e-4, 1e-3  # What ADMB's differences may add: relative, and in units of max(|x|, 1)
LOOSEST_GRADIENT = 1e-3  # An ADMB run that stopped short of this does not widen the limits any further.


@dataclass(frozen=True)
class Barrier:
    """At ADMB's estimates, for each parameter that is not random."""

    weight: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    stretch: np.ndarray  # dx/du
    push: np.ndarray  # The slope with its sign
    bend: np.ndarray  # d2x/du2 over (dx/du)^2


def barrier(space: Space, x: np.ndarray) -> Barrier:
    bounded = np.isfinite(space.upper - space.lower) & (space.phase > 0) & (space.upper > space.lower)
    below, above = (np.maximum(np.where(bounded, gap, 1.0), 1e-100) for gap in (x - space.lower, space.upper - x))
    weight = bounded * BARRIER / (below + above)
    stretch = np.where(bounded, np.pi / 2 * np.sqrt(below * above), 1.0)
    push, bend = weight * (1 / above - 1 / below), bounded * (1 / below - 1 / above) / 2
    fields = weight, np.abs(push), weight * (below**-2.0 + above**-2.0), stretch, push, bend
    return Barrier(*(field[~space.is_random] for field in fields))


def gradient_limit(walls: Barrier, max_gradient: float, hessian: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The largest gradient that a correct objective can have at ADMB's printed estimates."""
    return MARGIN * (walls.slope + max_gradient / walls.stretch + np.abs(np.nan_to_num(hessian)) @ rounding) + 1e-8


def shift_limit(
    walls: Barrier,
    max_gradient: float,
    hessian: np.ndarray,
    gradient: np.ndarray,
    covariance: np.ndarray,
    on_bound: np.ndarray,
) -> np.ndarray:
    """How far ADMB's estimates may lie from the true optimum, where the Hessian and gradient are taken."""
    push, bend = np.abs(gradient) + 1e-100, np.abs(np.diagonal(hessian)) + 1e-100
    # Off a bound, the barrier or the gradient left balances the objective's own push.
    held_off = 2 * walls.weight / (push + np.sqrt(push**2 + 4 * bend * walls.weight))
    left = max_gradient / (np.pi / 2) * np.sqrt(walls.weight / BARRIER)
    gap = on_bound * (held_off + np.minimum((left / push) ** 2, (left / bend) ** (2 / 3)))
    force = ~on_bound * (walls.slope + max_gradient / walls.stretch) + np.abs(np.nan_to_num(hessian)) @ gap
    return MARGIN * (gap + np.abs(covariance) @ force) + 1e-9


def admb_covariance(walls: Barrier, hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """From the objective's Hessian and gradient at ADMB's estimates: with the barrier, and through the scale of u."""
    full = _admb_hessian(walls, hessian, gradient)[np.ix_(free, free)]
    scale, result = 1 / np.sqrt(np.abs(np.diagonal(full)) + 1e-300), np.zeros(hessian.shape)
    result[np.ix_(free, free)] = np.linalg.pinv(full * np.outer(scale, scale), 1e-14) * np.outer(scale, scale)
    return result


def _admb_hessian(walls: Barrier, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    return hessian + np.diag(walls.curvature + (gradient + walls.push) * walls.bend)


def se_range(
    walls: Barrier, hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest SE that ADMB can find for each parameter. A flat direction has no greatest."""
    full = np.nan_to_num(_admb_hessian(walls, hessian, gradient)[np.ix_(free, free)])
    noise = HESSIAN_NOISE * np.abs(np.diagonal(full)) + LEAST_CURVATURE / np.maximum(np.abs(x[free]), 1) ** 2
    values, vectors = np.linalg.eigh(full / np.outer(np.sqrt(noise), np.sqrt(noise)))
    least, most = np.zeros(x.size), np.zeros(x.size)
    least[free] = np.sqrt(vectors**2 @ (1 / np.maximum(values + 1, 1e-12)) / noise)
    most[free] = np.sqrt(vectors**2 @ (1 / np.maximum(values - 1, 1e-100)) / noise)
    return least, most


def mode_limit(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return how far ADMB's search for the random effects may leave values that have these SEs."""
    return INNER_SHIFT * np.nan_to_num(np.clip(np.abs(values), 0.01 * sd, sd))


def assigned_limit(values: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return how far a value that the procedure gives to a parameter may be from the printed one."""
    scale = np.maximum(np.abs(values), 1)
    return rounding + 100 * max(np.max(rounding / scale, initial=0), 1e-12) * scale


def variance_limit(walls: Barrier, covariance: np.ndarray) -> float:
    """The relative error of an SE, and the absolute error of a correlation."""
    return DIFFERENCING + MARGIN * float(np.minimum(walls.curvature * np.diagonal(covariance), 1e-2).sum())
