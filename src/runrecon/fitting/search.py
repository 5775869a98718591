"""The search of a single fit, driven from Python over any surface."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runrecon.fitting.balance import balanced
from runrecon.fitting.descent import descend
from runrecon.fitting.ending import End, assess
from runrecon.fitting.quasi_newton import short_round
from runrecon.fitting.surface import ON_BOUND, Point, Region, Surface, outward, unit_scale
from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE

# A search that fails begins again, without L-BFGS-B and with these first trust radii, where Hessians are cheap.
CAUTIONS = (1e-2, 1.0)
CHEAP = 50
STRANDED = 1e-6  # of the objective


class Near(NamedTuple):
    """A head start: a neighbouring problem's optimum, and its Hessian there."""

    x: np.ndarray
    hessian: np.ndarray
    drifting: bool = False  # An end on its way to infinity is an answer too, and calls for no search from the start.


def minimize(surface: Surface, space: Space, near: Near | None = None) -> End:
    """Search within the bounds, from the start phase by phase, or first from a head start."""
    with np.errstate(all="ignore"):
        if near is not None:
            x = np.where(space.phase > 0, np.clip(near.x, space.lower, space.upper), space.start)
            region = Region(surface, space, x)
            point = region.at(x[region.free])
            if point.value < np.inf:
                end = _finish(region, point, borrowed=region.part(near.hessian))
                if end.minimum or (near.drifting and not (end.broken | end.short | end.downward).any()):
                    return end
        best = _from_start(surface, space, None)
        if (stranded := _stranded(best, space)).any():
            again = replace(space, start=np.where(stranded, space.start, best.x), phase=np.minimum(space.phase, 1))
            best = _better(best, _from_start(surface, again, CAUTIONS[0]), space)
        if surface.cost > CHEAP or not best.iterations:
            return best
        if _is_sound(best, space):
            # An early leap can end in a corner that is a minimum, but a poor one.
            for caution in reversed(CAUTIONS):
                if _is_cornered(best, space):
                    best = _better(best, _from_start(surface, space, caution), space)
            return best
        for caution in CAUTIONS:
            if not _is_sound(best, space):
                best = _better(best, _from_start(surface, space, caution), space)
        return best


def inspect(surface: Surface, space: Space, x: np.ndarray) -> End:
    """Measure a given point as if a search had ended there, and take the Hessian of the fixed parameters too."""
    with np.errstate(all="ignore"):
        region = Region(surface, space, x)
        hessian = surface.hessian(x, LAST_PHASE, np.ones(x.size, bool))
        end = assess(region, region.at(x[region.free]), region.part(hessian), 0)
        others = np.nan_to_num((hessian + hessian.T) / 2, posinf=0.0, neginf=0.0)
        return replace(end, hessian=np.where(np.outer(region.free, region.free), end.hessian, others))


def _is_sound(end: End, space: Space) -> bool:
    """A minimum, with no flat direction but those of parameters that nothing has moved."""
    return end.minimum and not end.flat_directions[end.x != space.start].any()


def _is_cornered(end: End, space: Space) -> bool:
    return bool(outward(end.x, end.gradient, space.lower, space.upper)[space.phase > 0].any())


def _stranded(end: End, space: Space) -> np.ndarray:
    """The parameters that went where they no longer matter, as that of a logistic curve does far from the data."""
    way = np.abs(end.x - space.start)
    cost = np.abs(end.gradient) * way + np.abs(end.hessian.diagonal()) * way**2  # of going back, as it looks from there
    stopped = (end.x <= space.lower) | (end.x >= space.upper) | end.drifting | end.flat_directions.any(axis=1)
    return stopped & (way > 0) & (cost < STRANDED * abs(end.value))


def _better(first: End, second: End, space: Space) -> End:
    margin = 1e-9 * abs(first.value)
    sounder = (_is_sound(second, space), second.minimum) > (_is_sound(first, space), first.minimum)
    better = second.value < first.value - margin or (sounder and second.value <= first.value + margin)
    return replace(second if better else first, iterations=first.iterations + second.iterations)


def _from_start(surface: Surface, space: Space, caution: float | None) -> End:
    x, steps = np.array(space.start), 0
    for phase in [*np.unique(space.phase[space.phase > 0])[:-1].tolist(), LAST_PHASE]:
        region = Region(surface, space, x, phase)
        point, region.steps = region.at(x[region.free]), steps
        if point.value < np.inf and point.x.size:
            if caution is None:
                point = short_round(region, point, unit_scale(region.hessian(point.x).diagonal()))
            if phase != LAST_PHASE:
                point = descend(region, point, rough=True, caution=caution or 1.0)[0]
        x, steps = region.whole(point.x), region.steps
    return _finish(region, point, caution or 1.0)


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
