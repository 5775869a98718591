"""The two searches of a single fit, driven from Python over any surface. Both end with Newton steps and a judgement."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runrecon.fitting.balance import balanced
from runrecon.fitting.descent import descend, opening_steps
from runrecon.fitting.ending import End, assess
from runrecon.fitting.quasi_newton import lbfgsb
from runrecon.fitting.surface import ON_BOUND, Point, Region, Surface, outward, unit_scale
from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE

# A Newton search that fails begins again, without its opening steps and with these first trust radii, where Hessians
# are cheap.
CAUTIONS = (1e-2, 1.0)
CHEAP = 50
STRANDED = 1e-6  # of the objective
EQUAL = 1e-9  # Objectives that differ by less than this share are equally low.

Search = Callable[[Surface, Space], End]
Restart = Callable[[np.ndarray, int], np.ndarray]  # From the parameters so far and a phase, that phase's start


class Near(NamedTuple):
    """A head start: a neighbouring problem's optimum, and its Hessian there."""

    x: np.ndarray
    hessian: np.ndarray
    drifting: bool = False  # An end on its way to infinity is an answer too, and calls for no search from the start.


def quasi_newton_search(surface: Surface, space: Space, restart: Restart | None = None) -> End:
    """Where L-BFGS-B leads from the start, phase by phase."""
    with np.errstate(all="ignore"):
        return _finish(*_by_phase(surface, space, lbfgsb, restart))


def newton_search(surface: Surface, space: Space, near: Near | None = None, restart: Restart | None = None) -> End:
    """Where trust-region Newton steps lead: from a head start, or failing that from the start, phase by phase."""
    with np.errstate(all="ignore"):
        if near is not None:
            x = np.where(space.phase > 0, np.clip(near.x, space.lower, space.upper), space.start)
            region = Region(surface, space, x)
            point = region.at(x[region.free])
            if point.value < np.inf:
                end = _finish(region, point, borrowed=region.part(near.hessian))
                if end.minimum or (near.drifting and not (end.broken | end.short | end.downward).any()):
                    return end
        best = _from_start(surface, space, None, restart)
        if (stranded := stranded_parameters(best, space)).any():
            again = replace(space, start=np.where(stranded, space.start, best.x), phase=np.minimum(space.phase, 1))
            best = _better(best, _from_start(surface, again, CAUTIONS[0], None), space)
        if surface.cost > CHEAP or not best.iterations:
            return best
        if is_sound(best, space):
            # An early leap can end in a corner that is a minimum, but a poor one.
            for caution in reversed(CAUTIONS):
                if _is_cornered(best, space):
                    best = _better(best, _from_start(surface, space, caution, restart), space)
            return best
        for caution in CAUTIONS:
            if not is_sound(best, space):
                best = _better(best, _from_start(surface, space, caution, restart), space)
        return best


def inspect(surface: Surface, space: Space, x: np.ndarray) -> End:
    """Measure a given point as if a search had ended there, and take the Hessian of the fixed parameters too."""
    with np.errstate(all="ignore"):
        region = Region(surface, space, x)
        hessian = surface.hessian(x, LAST_PHASE, np.ones(x.size, bool))
        end = assess(region, region.at(x[region.free]), region.part(hessian), 0)
        others = np.nan_to_num((hessian + hessian.T) / 2, posinf=0.0, neginf=0.0)
        return replace(end, hessian=np.where(np.outer(region.free, region.free), end.hessian, others))


def is_sound(end: End, space: Space) -> bool:
    """A minimum, with no flat direction but those of parameters that nothing has moved."""
    return end.minimum and not end.flat_directions[end.x != space.start].any()


def _is_cornered(end: End, space: Space) -> bool:
    return bool(outward(end.x, end.gradient, space.lower, space.upper)[space.phase > 0].any())


def stranded_parameters(end: End, space: Space) -> np.ndarray:
    """Mask of the parameters that ended on a plateau or a bound where the objective no longer depends on them."""
    way = np.abs(end.x - space.start)
    cost = np.abs(end.gradient) * way + np.abs(end.hessian.diagonal()) * way**2  # of going back, as it looks from there
    stopped = (end.x <= space.lower) | (end.x >= space.upper) | end.drifting | end.flat_directions.any(axis=1)
    return stopped & (way > 0) & (cost < STRANDED * abs(end.value))


def _better(first: End, second: End, space: Space) -> End:
    margin = EQUAL * abs(first.value)
    sounder = (is_sound(second, space), second.minimum) > (is_sound(first, space), first.minimum)
    better = second.value < first.value - margin or (sounder and second.value <= first.value + margin)
    return replace(second if better else first, iterations=first.iterations + second.iterations)


def _by_phase(
    surface: Surface, space: Space, optimize: Callable[[Region, Point], Point], restart: Restart | None
) -> tuple[Region, Point]:
    """The last phase's region and its end, when each phase is optimized from the end of the one before."""
    x, steps = np.array(space.start), 0
    for phase in [*np.unique(space.phase[space.phase > 0])[:-1].tolist(), LAST_PHASE]:
        if restart:
            x = restart(x, phase)
        region = Region(surface, space, x, phase)
        point, region.steps = region.at(x[region.free]), steps
        if point.value < np.inf and point.x.size:
            point = optimize(region, point)
        x, steps = region.whole(point.x), region.steps
    return region, point


def _from_start(surface: Surface, space: Space, caution: float | None, restart: Restart | None) -> End:
    def approach(region: Region, point: Point) -> Point:
        if caution is None:
            point = opening_steps(region, point)
        if region.phase != LAST_PHASE:
            point = descend(region, point, rough=True, caution=caution or 1.0)[0]
        return point

    return _finish(*_by_phase(surface, space, approach, restart), caution or 1.0)


def _finish(region: Region, point: Point, caution: float = 1.0, borrowed: np.ndarray | None = None) -> End:
    if point.value == np.inf or not point.x.size:
        return assess(region, point, np.full((point.x.size,) * 2, np.nan), region.steps)
    for _ in range(4):
        point, hessian = descend(region, point, caution=caution, borrowed=borrowed)
        hessian = region.hessian(point.x) if hessian is None else hessian
        end = assess(region, point := _landed(region, point, hessian), hessian, region.steps)
        if (beyond := _beyond(region, point, end)) is None:
            break
        point, borrowed = beyond, None
    return end if end.minimum else balanced(region, end)


def _landed(region: Region, point: Point, hessian: np.ndarray) -> Point:
    """An SD that enters squared has no slope to press it on zero, so rounding error can leave it just off."""
    margin = ON_BOUND * np.minimum(unit_scale(hessian.diagonal()) * np.sqrt(abs(point.value)), 1.0)
    margin = np.where(hessian.diagonal() > 0, margin, 0.0)
    x = np.select(
        [point.x < region.lower + margin, point.x > region.upper - margin], [region.lower, region.upper], point.x
    )
    if np.array_equal(x, point.x) or not (landed := region.at(x)).value <= point.value + 1e-13 * abs(point.value):
        return point
    return landed


def _beyond(region: Region, point: Point, end: End) -> Point | None:
    """Newton steps creep along a plateau and up to an inflection. Look farther on, for a bound or a way down."""
    step, found = (end.step * end.drifting)[region.free], None
    inside = (region.lower < point.x) & (point.x < region.upper)
    for factor in 4.0 ** np.arange(1, 16 if step.any() else 0):
        trial = region.at(point.x + factor * step)
        noise = 1e-13 * abs(point.value)
        if not trial.value <= (found or point).value + noise:
            break
        landed = inside & ((trial.x <= region.lower) | (trial.x >= region.upper))
        if landed.any() or (trial.value < point.value - noise and trial.gradient.any()):
            found = trial
    return found
