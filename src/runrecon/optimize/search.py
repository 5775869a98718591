"""The two searches of a single fit, phase by phase. Both end with Newton steps and the optimality check."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE
from runrecon.optimize.gradient_root import solve_gradient_root
from runrecon.optimize.lbfgsb import lbfgsb
from runrecon.optimize.objective import Mask, Matrix, Objective, PhaseProblem, Point, Vector, binding, unit_scale
from runrecon.optimize.optimality import OptimalityCheck, check_optimality
from runrecon.optimize.tolerances import (
    BOUND_DISTANCE,
    EQUAL_VALUES,
    VALUE_NOISE,
    at_bound,
    is_lower,
    snapped_to_bounds,
)
from runrecon.optimize.trust_region import opening_steps, trust_region_newton

RETRY_RADII = (1e-2, 1.0)  # A Newton search that fails begins again with these trust radii and no opening steps,
CHEAP_HESSIAN = 50  # where a Hessian costs no more than this many gradients.
STRANDED = 1e-6  # A parameter whose way back to its start seems to cost less than this share of the objective

Search: TypeAlias = Callable[[Objective, Space], OptimalityCheck]
Restart: TypeAlias = Callable[[Vector, int], Vector]  # From the parameters so far and a phase, that phase's start


class WarmStart(NamedTuple):
    """A neighbouring problem's optimum, and its Hessian there."""

    x: Vector
    hessian: Matrix
    accept_plateau: bool = False  # An end on its way to infinity is an answer too, and calls for no cold start.


def quasi_newton_search(objective: Objective, space: Space, restart: Restart | None = None) -> OptimalityCheck:
    """Return where L-BFGS-B leads from the start."""
    with np.errstate(all="ignore"):
        return _polish(*_by_phase(objective, space, lbfgsb, restart))


def newton_search(
    objective: Objective, space: Space, warm_start: WarmStart | None = None, restart: Restart | None = None
) -> OptimalityCheck:
    """Return where trust-region Newton steps lead: from a warm start, or failing that from the start."""
    with np.errstate(all="ignore"):
        if warm_start is not None:
            end = _from_warm_start(objective, space, warm_start)
            if end is not None:
                return end
        best = _from_start(objective, space, None, restart)
        stranded = stranded_parameters(best, space)
        if stranded.any():
            again = replace(space, start=np.where(stranded, space.start, best.x), phase=np.minimum(space.phase, 1))
            best = _better(best, _from_start(objective, again, RETRY_RADII[0], None), space)
        if objective.hessian_cost > CHEAP_HESSIAN or not best.iterations:
            return best
        if is_sound(best, space):
            # A long early step can end in a corner that is a minimum, but a poor one.
            for radius in reversed(RETRY_RADII):
                if binding(best.x, best.gradient, space.lower, space.upper)[space.phase > 0].any():
                    best = _better(best, _from_start(objective, space, radius, restart), space)
            return best
        for radius in RETRY_RADII:
            if not is_sound(best, space):
                best = _better(best, _from_start(objective, space, radius, restart), space)
        return best


def check_point(objective: Objective, space: Space, x: Vector) -> OptimalityCheck:
    """Return the check of a given point, as if a search had ended there. Its Hessian has the fixed parameters too."""
    with np.errstate(all="ignore"):
        problem = PhaseProblem(objective, space, x)
        hessian = objective.hessian(x, LAST_PHASE, np.ones(x.size, bool))
        end = check_optimality(problem, problem.evaluate(x[problem.free]), problem.restrict(hessian), 0)
        of_fixed = np.nan_to_num((hessian + hessian.T) / 2, posinf=0.0, neginf=0.0)
        return replace(end, hessian=np.where(np.outer(problem.free, problem.free), end.hessian, of_fixed))


def is_sound(end: OptimalityCheck, space: Space) -> bool:
    """Return whether this is a minimum with no flat direction, but those of parameters that nothing has moved."""
    return end.minimum and not end.flat_directions[end.x != space.start].any()


def stranded_parameters(end: OptimalityCheck, space: Space) -> Mask:
    """Return a mask of the parameters that ended on a plateau or a bound, where the objective ignores them."""
    distance = np.abs(end.x - space.start)
    cost_of_return = np.abs(end.gradient) * distance + np.abs(end.hessian.diagonal()) * distance**2
    stopped = at_bound(end.x, space.lower, space.upper) | end.not_quadratic | end.flat_directions.any(axis=1)
    return stopped & (distance > 0) & (cost_of_return < STRANDED * abs(end.value))


def _better(first: OptimalityCheck, second: OptimalityCheck, space: Space) -> OptimalityCheck:
    """Return the lower end, or the sounder of two that are equally low, with the iterations of both."""
    margin = EQUAL_VALUES * abs(first.value)
    sounder = (is_sound(second, space), second.minimum) > (is_sound(first, space), first.minimum)
    better = second.value < first.value - margin or (sounder and second.value <= first.value + margin)
    return replace(second if better else first, iterations=first.iterations + second.iterations)


def _by_phase(
    objective: Objective, space: Space, optimize: Callable[[PhaseProblem, Point], Point], restart: Restart | None
) -> tuple[PhaseProblem, Point]:
    """Optimize each phase from the end of the one before. Return the last phase's problem and its end."""
    x = np.array(space.start)
    iterations = 0
    for phase in [*np.unique(space.phase[space.phase > 0])[:-1].tolist(), LAST_PHASE]:
        if restart:
            x = restart(x, phase)
        problem = PhaseProblem(objective, space, x, phase)
        problem.iterations = iterations
        point = problem.evaluate(x[problem.free])
        if point.value < np.inf and point.x.size:
            point = optimize(problem, point)
        x = problem.expand(point.x)
        iterations = problem.iterations
    return problem, point


def _from_warm_start(objective: Objective, space: Space, warm_start: WarmStart) -> OptimalityCheck | None:
    """Return the end of a search in the last phase alone, or None if that is no answer."""
    x = np.where(space.phase > 0, np.clip(warm_start.x, space.lower, space.upper), space.start)
    problem = PhaseProblem(objective, space, x)
    point = problem.evaluate(x[problem.free])
    if not point.value < np.inf:
        return None
    end = _polish(problem, point, warm_hessian=problem.restrict(warm_start.hessian))
    on_plateau = end.stationary and not end.negative_curvature.any()
    return end if end.minimum or (warm_start.accept_plateau and on_plateau) else None


def _from_start(
    objective: Objective, space: Space, retry_radius: float | None, restart: Restart | None
) -> OptimalityCheck:
    radius = retry_radius or 1.0

    def approach(problem: PhaseProblem, point: Point) -> Point:
        if retry_radius is None:
            point = opening_steps(problem, point)
        if problem.phase != LAST_PHASE:
            point, _ = trust_region_newton(problem, point, early=True, initial_radius=radius)
        return point

    return _polish(*_by_phase(objective, space, approach, restart), radius)


def _polish(
    problem: PhaseProblem, point: Point, initial_radius: float = 1.0, warm_hessian: Matrix | None = None
) -> OptimalityCheck:
    """Take Newton steps to full precision, and return the check of where they end."""
    if point.value == np.inf or not point.x.size:
        return check_optimality(problem, point, np.full((point.x.size, point.x.size), np.nan), problem.iterations)
    for _ in range(4):
        point, hessian = trust_region_newton(problem, point, initial_radius=initial_radius, warm_hessian=warm_hessian)
        if hessian is None:
            hessian = problem.hessian(point.x)
        point = _onto_bounds(problem, point, hessian)
        end = check_optimality(problem, point, hessian, problem.iterations)
        farther = _beyond_plateau(problem, point, end)
        if farther is None:
            break
        point = farther
        warm_hessian = None
    return end if end.minimum else solve_gradient_root(problem, end)


def _onto_bounds(problem: PhaseProblem, point: Point, hessian: Matrix) -> Point:
    """Return the point on the bounds that it all but touches, unless that is higher.

    An SD that enters squared has no gradient to press it on zero, so rounding error can leave it just off.
    """
    margin = BOUND_DISTANCE * np.minimum(unit_scale(hessian.diagonal()) * np.sqrt(abs(point.value)), 1.0)
    x = snapped_to_bounds(point.x, problem.lower, problem.upper, np.where(hessian.diagonal() > 0, margin, 0.0))
    if np.array_equal(x, point.x):
        return point
    snapped = problem.evaluate(x)
    return snapped if snapped.value <= point.value + VALUE_NOISE * abs(point.value) else point


def _beyond_plateau(problem: PhaseProblem, point: Point, end: OptimalityCheck) -> Point | None:
    """Return a point farther on that is lower or on a bound, if any. Newton steps only creep along a plateau."""
    step = (end.step * end.not_quadratic)[problem.free]
    if not step.any():
        return None
    inside = (problem.lower < point.x) & (point.x < problem.upper)
    found = None
    for factor in 4.0 ** np.arange(1, 16):
        trial = problem.evaluate(point.x + factor * step)
        if not trial.value <= (found or point).value + VALUE_NOISE * abs(point.value):
            break
        reached_bound = inside & at_bound(trial.x, problem.lower, problem.upper)
        if reached_bound.any() or (is_lower(trial.value, point.value, point.value) and trial.gradient.any()):
            found = trial
    return found
