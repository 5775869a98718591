"""The values that ADMB's search had when it wrote its files, which are not always the values that it printed."""

from typing import NamedTuple

import numpy as np

from runrecon.admb import tolerances
from runrecon.admb.conventions import DEV_WEIGHT, OFF_CENTRE, Floats, Mask, Positions, printed_at
from runrecon.model.problem import Problem

MOST_SOLVED = 50  # Parameters whose values before an assignment are found by least squares


class Estimates(NamedTuple):
    """Where ADMB wrote its .par file.

    Attributes:
        x: The parameters before any dev_vector is centred and before the procedure assigns to any.
        rounding: How far each may be from ADMB's.
        changed: A mask of the elements that are printed otherwise.
        off_centre: The positions of each dev_vector whose mean a bound keeps from zero.
    """

    x: Floats
    rounding: Floats
    changed: Mask
    off_centre: list[Positions]


def recover_estimates(problem: Problem, values: Floats, rounding: Floats, ours: Floats) -> Estimates:
    """Return the parameters at which the model prints these values. What those leave open is taken from `ours`."""
    space, own = problem.space, printed_at(problem, ours)
    assigned_to = own.assigned | printed_at(problem, values).assigned
    x = _before_assignments(problem, values, rounding, np.where(assigned_to, ours, values), assigned_to, own.centred)
    rounding = rounding.copy()
    changed = assigned_to.copy()
    off_centre = []
    for where in own.centred:
        changed[where] = True
        rounding[where[assigned_to[where]]] = rounding[where].sum()
        mean, gap = _dev_vector_mean(x[where], space.lower[where], space.upper[where])
        if abs(mean) > OFF_CENTRE:
            x[where] += mean
            rounding[where] += gap
            off_centre.append(where)
    return Estimates(x, rounding, changed, off_centre)


def _before_assignments(
    problem: Problem,
    values: Floats,
    rounding: Floats,
    guess: Floats,
    assigned_to: Mask,
    centred: list[Positions],
) -> Floats:
    """Return parameters that the procedure turns into the printed values, by least squares if need be."""
    if not assigned_to.any():
        return values.copy()
    limit = tolerances.assigned_limit(values, rounding)

    def zero_sum(x: Floats) -> Floats:
        """Return x with each dev_vector summing to zero, as before the procedure assigns to it."""
        x = x.copy()
        for where in centred:
            unknown = where[assigned_to[where]]
            if unknown.size:
                x[unknown] -= x[where].sum() / unknown.size
        return x

    def residuals(x: Floats) -> Floats:
        return np.nan_to_num((printed_at(problem, x).values - values) / limit, nan=1e100)

    for x in zero_sum(guess), zero_sum(values):
        if (np.abs(residuals(x)) <= 1).all():
            return x
    x, unknown = zero_sum(guess), np.flatnonzero(assigned_to & (problem.space.phase > 0))
    if 0 < unknown.size <= MOST_SOLVED:
        from scipy.optimize import least_squares

        def with_unknown(given: np.ndarray) -> np.ndarray:
            x[unknown] = given
            return zero_sum(x)

        solution = least_squares(lambda given: residuals(with_unknown(given)), x[unknown], xtol=1e-15, max_nfev=10)
        return with_unknown(solution.x)
    return x


def _dev_vector_mean(centred: Floats, lower: Floats, upper: Floats) -> tuple[float, float]:
    """Return the mean at which ADMB's penalty and barrier hold a dev_vector, and the gap that it leaves to a bound."""
    least, most = float(np.max(lower - centred)), float(np.min(upper - centred))
    if not np.isfinite(most - least):
        return 0.0, 0.0
    low, high = least, most
    for _ in range(200):  # Bisection
        mean = (low + high) / 2
        if not low < mean < high:
            break
        with np.errstate(all="ignore"):
            barrier_gradient = 1 / ((lower - centred) - mean) + 1 / ((upper - centred) - mean)
        if 2 * DEV_WEIGHT * mean + np.sum(tolerances.BARRIER / (upper - lower) * barrier_gradient) > 0:
            high = mean
        else:
            low = mean
    return mean, max(min(mean - least, most - mean), 0.0)


def std_restart_point(problem: Problem, estimates: Estimates) -> Floats:
    """Return where ADMB makes its .std file if a dev_vector is off its centre.

    It starts again from the centred values, twice, and each time moves those beyond a bound inside.
    """
    x, space = estimates.x.copy(), problem.space
    for where in estimates.off_centre:
        lower, upper = space.lower[where], space.upper[where]
        margin = np.minimum(0.001, 0.01 * (upper - lower))
        for _ in range(2):
            centred = x[where] - x[where].mean()
            x[where] = np.select([centred < lower, centred > upper], [lower + margin, upper - margin], centred)
    return x


def last_difference_point(problem: Problem, x: Floats, value: float, rounding: float) -> tuple[Floats, float]:
    """With random effects ADMB makes its .std file where the last finite difference for its Hessian has ended.

    Args:
        value: What that file gives for the last parameter that is estimated and not random.

    Returns:
        The point, and the share of the way to it that is in doubt.
    """
    space, point = problem.space, x.copy()
    last = np.flatnonzero((space.phase > 0) & ~space.is_random)[-1]
    lower, width = space.lower[last], space.upper[last] - space.lower[last]
    if np.isfinite(width):
        angle = np.arcsin(np.clip(2 * (x[last] - lower) / width - 1, -1, 1)) + np.pi / 2 * tolerances.EFFECTS_STEP
        point[last] = lower + width * (1 + np.sin(angle)) / 2
    else:
        point[last] += tolerances.EFFECTS_STEP
    here, stepped = (printed_at(problem, at).values[last] for at in (x, point))
    unmoved = abs(here - value) <= rounding
    if abs(stepped - value) <= rounding:
        return point, float(unmoved)
    if unmoved or abs(value - here) > tolerances.FURTHEST_STEP * abs(stepped - here):
        return x, 0.0
    point[last] = x[last] + value - here  # Another version or option has taken another step.
    return point, rounding / abs(value - here)
