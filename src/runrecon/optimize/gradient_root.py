"""Models whose gradient is not their objective's slope, as under `stop_gradient` or ADMB's value().

What such a model's author means, and ADMB reports, is the point at which that gradient is zero. Comparing
values cannot find it, so this solves for it, with the Hessian that ADMB would take: by differences.
"""

from dataclasses import replace

import numpy as np

from runrecon.fitting.curvature import probe
from runrecon.fitting.ending import End, assess
from runrecon.fitting.surface import Point, Region, largest, submatrix, unit_scale

SPACING = 1e-5  # of differences: in units of curvature, as a share of the root of the objective
HESSIANS = 30


def balanced(region: Region, end: End) -> End:
    """The zero of the gradient near a failed search's end, if the gradient is cut and there is one; else that end."""
    point, hessian = region.at(end.x[region.free]), region.part(end.hessian)
    if end.broken.any() or not _is_cut(region, point, hessian):
        return end
    for _ in range(HESSIANS):
        hessian = _differences(region, point, _spacing(point, hessian))
        if not np.isfinite(hessian).all():
            break
        if (found := assess(region, point, hessian, end.iterations)).minimum:
            return replace(found, cut=True)
        if (moved := _toward_zero(region, point, hessian)) is point:
            break
        point = moved
    return end


def _spacing(point: Point, hessian: np.ndarray) -> np.ndarray:
    scale = unit_scale(hessian.diagonal()) * (np.sqrt(abs(point.value)) or 1.0)
    return np.maximum(SPACING * scale, 1e-7 * np.abs(point.x))


def _is_cut(region: Region, point: Point, hessian: np.ndarray) -> bool:
    """Whether value and gradient are smooth over two short steps, and yet differ from what their derivatives say."""
    step = _spacing(point, hessian) * probe(point.x.size) * ~region.pressed(point, hessian)
    step = np.where(point.x + 2 * step > region.upper, -step, step)
    near, far = region.at(point.x + step), region.at(point.x + 2 * step)
    scale = unit_scale(hessian.diagonal()) * (step != 0)
    first, second = (near.gradient - point.gradient) * scale, (far.gradient - near.gradient) * scale
    if not (near.value + far.value < np.inf and largest(second - first) < 0.01 * largest(first)):
        return False
    one, two = (b.value - a.value - (a.gradient + b.gradient) @ step / 2 for a, b in ((point, near), (near, far)))
    unexplained = abs(one) > 1e-12 * abs(point.value) + 1e-3 * abs(first @ (step / np.where(scale, scale, 1.0)))
    unforetold = largest(first - scale * (hessian @ step)) > 0.02 * largest(first)
    return bool((unexplained and abs(one - two) < 0.1 * abs(one)) or unforetold)


def _differences(region: Region, point: Point, spacing: np.ndarray) -> np.ndarray:
    columns = []
    for i, step in enumerate(np.diag(spacing)):
        up, down = region.at(point.x + step), region.at(point.x - step)
        columns.append((up.gradient - down.gradient) / ((up.x[i] - down.x[i]) or 1.0))
    return np.column_stack(columns)


def _toward_zero(region: Region, point: Point, hessian: np.ndarray) -> Point:
    """Newton steps with one Hessian, each of which must shorten the next (Deuflhard 2004)."""
    loose, scale = ~region.pressed(point, hessian), unit_scale(hessian.diagonal())
    inverse = np.linalg.pinv(submatrix(hessian * scale * scale[:, None], loose), rcond=1e-9)

    def newton(at: Point) -> np.ndarray:
        step = np.zeros(loose.size)
        step[loose] = -inverse @ (np.where(region.outward(at.x, at.gradient), 0.0, at.gradient) * scale)[loose]
        return step

    share = 1.0
    for _ in range(40):
        trial = region.at(point.x + share * scale * newton(point))
        if trial.value < np.inf and np.linalg.norm(newton(trial)) < (1 - share / 4) * np.linalg.norm(newton(point)):
            point = trial
            if share < 1:
                break
        elif (share := share / 3) < 1e-3:
            break
    return point
