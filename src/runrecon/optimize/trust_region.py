"""Going downhill by Newton steps, in a way that no change of units alters.

A Hessian costs as much as many gradients. So each one also serves as the first guess of some L-BFGS steps
(Nocedal and Wright 2006, algorithm 7.4), which correct it from the gradients they meet.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from runrecon.fitting.quadratic import Quadratic
from runrecon.fitting.surface import Point, Region, largest, unit_scale

HESSIANS = 1000  # At most, where they are cheap
ROUGH_HESSIANS = 12
HISTORY = 40
# The search ends when a Newton step would gain less than this share of the objective, or in an early phase this:
GOAL, ROUGH_GOAL = 1e-19, 1e-6
UNDERFLOW = 1e-150
OPENING_STEPS, OPENING_HISTORY = 8, 4
MEMORY = 0.25  # The share of its last curvature that a parameter is taken to have at least


def opening_steps(region: Region, point: Point) -> Point:
    """The point after a few projected L-BFGS steps from the Hessian's diagonal.

    Far from the optimum the rest of the Hessian misleads, and these steps spare about half of the Newton steps.
    """
    inverse_diagonal = unit_scale(region.hessian(point.x).diagonal()) ** 2
    pairs = np.empty((2, 0, point.x.size))
    for _ in range(OPENING_STEPS):
        free = ~region.outward(point.x, point.gradient)
        first_guess = inverse_diagonal
        if pairs.size:  # Nocedal and Wright's equation 7.20, for a pair whose product is 1
            first_guess = inverse_diagonal / (pairs[1, 0] ** 2 @ inverse_diagonal)
        direction = _corrected(partial(np.multiply, first_guess), point.gradient * free, *pairs)
        step = region.clip(point.x - direction * free) - point.x
        if not (slope := step @ point.gradient) < 0:
            break
        for length in 0.3 ** np.arange(12):
            trial = region.at(point.x + length * step)
            if trial.value < point.value + 1e-4 * length * slope:
                break
        else:
            break
        s, y = trial.x - point.x, trial.gradient - point.gradient
        if s @ y > 0:
            pairs = _with_pair(pairs, s, y, OPENING_HISTORY)
        point = trial
        region.steps += 1
    return point


def descend(
    region: Region, point: Point, rough: bool = False, caution: float = 1.0, borrowed: np.ndarray | None = None
) -> tuple[Point, np.ndarray | None]:
    """The lowest point that it can reach, and the Hessian there if it was taken.

    Args:
        rough: Come near only, as for an early phase.
        caution: The first trust radius, as a share of the step that the Hessian's diagonal alone would give.
        borrowed: A neighbouring problem's Hessian, for the first steps.
    """
    goal, curvature = ROUGH_GOAL if rough else GOAL, np.zeros(point.x.size)
    radius, least, idle = np.nan, np.inf, 0
    for turn in range(ROUGH_HESSIANS if rough else max(100, int(HESSIANS * min(1, 10 / region.surface.cost)))):
        own = borrowed is None or turn > 0
        hessian = region.hessian(point.x) if borrowed is None or own else borrowed
        # Far from the optimum a parameter's curvature can pass through zero, which is no licence for a leap.
        curvature = np.maximum(np.nan_to_num(np.abs(hessian.diagonal()), posinf=0.0), MEMORY * curvature)
        model = Quadratic(region, point, hessian, unit_scale(curvature))
        step = model.solve(point.gradient)
        gain = abs(step @ point.gradient)
        spent = _is_spent(region, point, step, gain, goal)
        if own and ((spent and turn > 0 and not model.escape.any()) or idle >= 3 or _underflows(point)):
            return point, hessian
        leap = (np.sqrt(abs(point.value)) or 1.0) if spent else 0.0
        if turn == 0:
            slope = np.linalg.norm((point.gradient * model.scale)[model.open])
            radius = caution * slope if own else np.inf
        moved, radius = _newton_step(model, max(radius, leap, 2 * model.length(step) * spent), leap)
        if moved is None:
            if own:
                return point, hessian
            radius = np.inf
            continue
        moved, radius, arrived = _walk(model, moved, radius, goal)
        gained = moved.value < point.value - 1e-13 * abs(point.value) or gain < 0.5 * least
        point, least, idle = moved, min(least, gain), 0 if gained else idle + 1
        if rough and arrived:
            break
    return point, None


def _is_spent(region: Region, point: Point, step: np.ndarray, gain: float, goal: float) -> bool:
    return gain <= goal * abs(point.value) or bool((np.abs(step) <= 1e-13 * region.size(point.x)).all())


def _underflows(point: Point) -> bool:
    return 0 < largest(point.gradient) < UNDERFLOW


def _is_better(old: Point, new: Point) -> bool:
    step = new.x - old.x
    before = old.gradient @ step
    if new.value < old.value + 1e-4 * min(before, 0.0):
        return True
    # Near the optimum a good step changes the objective by less than its rounding error, but the slopes still tell.
    level = new.value <= old.value + 1e-9 * abs(old.value) or np.all(np.abs(step) <= 1e-6 * np.abs(old.x))
    return bool(level and new.value < np.inf and abs(new.gradient @ step) < -0.9 * before)


def _newton_step(model: Quadratic, radius: float, leap: float) -> tuple[Point | None, float]:
    """A better point, if there is one within the radius, and the next radius."""
    region, point = model.region, model.point
    for attempt in range(40):
        target = model.destination(radius, leap)
        if not np.any(np.abs(target - point.x) > 1e-15 * np.abs(point.x)):
            break
        length = min(model.length(target - point.x), radius)
        if _is_better(point, trial := region.at(target)):
            region.steps += 1
            if attempt:
                return trial, length
            trial = _extended(region, point, trial)
            return trial, max(radius, 3 * model.length(trial.x - point.x))
        radius = length * (0.3 if attempt < 3 else 0.1)
    return None, radius


def _extended(region: Region, old: Point, new: Point) -> Point:
    """Go on in the same direction while the slope has hardly eased."""
    for _ in range(4):
        step = new.x - old.x
        if not new.gradient @ step < 0.7 * min(old.gradient @ step, 0.0):
            break
        if not (farther := region.at(new.x + step)).value < new.value:
            break
        new = farther
    return new


def _walk(model: Quadratic, point: Point, radius: float, goal: float) -> tuple[Point, float, bool]:
    """L-BFGS steps, until they fall behind the pace at which a new Hessian would pay. Also says if it arrived."""
    region, previous, cost = model.region, model.point, model.region.surface.cost
    pace, pairs = 0.5 ** (30 / (cost + 5)), np.empty((2, 0, point.x.size))
    last = allowed = abs(model.solve(previous.gradient) @ previous.gradient)
    for _ in range(10 + int(3 * cost)):
        if (blocked := model.open & region.outward(point.x, point.gradient)).any():
            model.close(blocked)
            pairs = pairs[:, :0]
        else:
            s, y = (point.x - previous.x) * model.open, (point.gradient - previous.gradient) * model.open
            if not s @ y > 0:
                break
            pairs = _with_pair(pairs, s, y, HISTORY)
        step = _corrected(model.solve, point.gradient * model.open, *pairs)
        gain, allowed = abs(step @ point.gradient), allowed * pace
        # Past the goal, steps go on for as long as they converge fast.
        if _is_spent(region, point, step, gain, goal) and (goal > GOAL or not gain < 0.05 * last):
            return point, radius, True
        if not gain <= 100 * allowed or _underflows(point) or not step.any():
            break
        step *= min(1.0, radius / (model.length(step) or radius))
        for _ in range(3):
            if _is_better(point, trial := region.at(point.x - step)):
                break
            step *= 0.3
        else:
            break
        region.steps += 1
        previous, point, last, radius = point, trial, gain, max(radius, 2 * model.length(step))
    return point, radius, False


def _with_pair(pairs: np.ndarray, s: np.ndarray, y: np.ndarray, history: int) -> np.ndarray:
    """The L-BFGS history with a new step and change of gradient in front, scaled so that their product is 1."""
    return np.concatenate([np.array([[s], [y]]) / np.sqrt(s @ y), pairs[:, : history - 1]], axis=1)


def _corrected(
    solve: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray, s: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The two loops over the pairs, newest first, each as a triangular solve (Byrd, Nocedal and Schnabel 1994)."""
    if not len(s):
        return solve(gradient)
    products = s @ y.T
    shares = lapack.dtrtrs(products, s @ gradient, lower=True)[0]
    result = solve(gradient - shares @ y)
    return result + lapack.dtrtrs(products, shares - y @ result, lower=True, trans=1)[0] @ s
