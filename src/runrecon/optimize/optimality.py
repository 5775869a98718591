"""Measuring the point at which a search ended, in ways that no change of units alters.

A minimum is near if the Hessian is positive definite, the Newton step is too small to matter, and the Hessian
still foretells the gradient well beyond that step (Kantorovich's condition). The last fails on a plateau, at an
inflection and at a kink, however small the gradient is there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from runrecon.fitting.curvature import probe
from runrecon.fitting.surface import PRESSING, Point, Region, largest, submatrix, unit_scale

# A step is too small to matter if it is this share of the parameter, or would gain this share of the objective:
STEP_LIMIT, GAIN_LIMIT = 1e-10, 1e-14
ROUNDING = 4e-15  # or if it is what an error of this share in each parameter could make it.
REACH, ERROR_LIMIT = 10.0, 0.1  # The Hessian must foretell the gradient this many steps away, to this share.
# Scaled to a unit diagonal, an eigenvalue under the first is zero. So is one under the second, unless it proves true.
ZERO, DOUBTFUL = 1e-13, 1e-8


@dataclass(frozen=True)
class End:
    """Where a search ended. Each array has an entry for each parameter.

    Attributes:
        max_gradient: The largest gradient that no bound holds.
        broken: The Hessian is not finite for these.
        short: One more step would move these.
        drifting: The Hessian does not foretell the gradient of these.
        downward: The objective curves downward in these.
        weak: These are determined, but barely.
        flat_directions: (parameter, direction), orthonormal in units of `scale`.
        cut: The gradient is not the objective's slope, and this is where it is zero.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    max_gradient: float
    iterations: int
    step: np.ndarray
    scale: np.ndarray
    broken: np.ndarray
    short: np.ndarray
    drifting: np.ndarray
    downward: np.ndarray
    weak: np.ndarray
    flat_directions: np.ndarray
    cut: bool = False

    @property
    def minimum(self) -> bool:
        """Though perhaps one of many."""
        faults = self.broken | self.short | self.drifting | self.downward
        return bool(np.isfinite(self.value) and not faults.any())


class _Finding(NamedTuple):
    step: np.ndarray
    short: np.ndarray
    drifting: np.ndarray


def assess(region: Region, point: Point, hessian: np.ndarray, iterations: int) -> End:
    """`hessian` is that of the region's parameters."""
    size, x = region.free.size, region.whole(point.x)
    value, gradient = region.surface.slope(x, region.phase)
    unheld = np.where(region.outward(point.x, point.gradient) | (region.lower == region.upper), 0.0, point.gradient)
    symmetric = (hessian + hessian.T) / 2
    loose = ~region.pressed(point, symmetric)
    broken = loose & ~np.isfinite(symmetric[loose]).all(axis=0)
    linear = loose & ~symmetric[loose].any(axis=0)
    curved = loose & ~linear & (not broken.any()) & (point.value < np.inf)
    where = np.flatnonzero(region.free)[curved]

    def spread(part: np.ndarray, places: np.ndarray = where) -> np.ndarray:
        result = np.zeros((size, *part.shape[1:]), part.dtype)
        result[places] = part
        return result

    local = _Local(region, point._replace(gradient=unheld), hessian, curved)
    values, vectors, finding = local.examine()
    short = spread(finding.short) | spread((linear & (unheld != 0)) | ~np.isfinite(unheld), region.free)
    whole = np.zeros((size, size))
    whole[np.ix_(region.free, region.free)] = symmetric
    unmoved = np.flatnonzero(spread(linear, region.free)) == np.arange(size)[:, None]
    return End(
        x,
        float(value),
        gradient,
        whole,
        largest(np.nan_to_num(unheld, nan=np.inf, posinf=np.inf, neginf=np.inf)),
        iterations,
        spread(finding.step),
        unit_scale(whole.diagonal()),
        spread(broken, region.free),
        short,
        spread(finding.drifting),
        spread(np.linalg.norm(vectors[:, values < -DOUBTFUL], axis=1) > 0.1 * largest(vectors[:, :1])),
        spread(np.linalg.norm(vectors[:, (values > 0) & (values < DOUBTFUL)], axis=1) > 0.1),
        np.hstack([spread(vectors[:, values == 0]), unmoved]),
    )


class _Local:
    """The parameters that have curvature and that no bound holds, in units of that curvature."""

    def __init__(self, region: Region, point: Point, hessian: np.ndarray, chosen: np.ndarray) -> None:
        self.region, self.point, self.chosen = region, point, chosen
        self.scale = unit_scale(hessian.diagonal()[chosen])
        self.change = submatrix(hessian, chosen) * self.scale * self.scale[:, None]
        self.matrix = (self.change + self.change.T) / 2
        self.slope = point.gradient[chosen] * self.scale
        self.size = region.size(point.x)[chosen] / self.scale

    def examine(self) -> tuple[np.ndarray, np.ndarray, _Finding]:
        """Any eigenvalues that need a look, with 0 for the flat ones; their vectors; and what a step shows."""
        identity = np.eye(len(self.matrix))
        if not identity.size or not lapack.dpotrf(self.matrix - 100 * DOUBTFUL * identity)[1]:
            root = lapack.dtrtri(lapack.dpotrf(self.matrix)[0])[0] if identity.size else identity
            return np.zeros(0), identity[:, :0], self._finding(root, identity[:, :0])
        values, vectors = np.linalg.eigh(self.matrix)
        for limit in ZERO * values[-1], DOUBTFUL:
            flat = (values >= -DOUBTFUL) & (values <= limit)
            finding = self._finding(vectors[:, ~flat] / np.sqrt(np.abs(values[~flat])), vectors[:, flat])
            if not (finding.short | finding.drifting).any():
                break
        return np.where(flat, 0.0, values), vectors, finding

    def _finding(self, root: np.ndarray, flat: np.ndarray) -> _Finding:
        """`root` times its transpose is the inverse Hessian, apart from the `flat` directions."""
        downhill = -root.T @ self.slope
        step, resolved = root @ downhill, np.sqrt(GAIN_LIMIT * abs(self.point.value))
        allowed = np.maximum(STEP_LIMIT * self.size, resolved * np.linalg.norm(root, axis=1))
        forces = np.abs(self.matrix) @ self.size
        if (short := ~(np.abs(step) <= allowed)).any():
            short &= ~(np.abs(step) <= ROUNDING * np.abs(root @ root.T) @ forces)
        sloping = np.abs(flat.T @ self.slope) > np.abs(flat.T) @ (PRESSING * forces + resolved)
        short |= np.linalg.norm(flat[:, sloping], axis=1) > 0.1
        drifting = np.zeros(short.size, bool) if short.any() else self._unforetold(root, downhill)
        return _Finding(step * self.scale, short, drifting)

    def _unforetold(self, root: np.ndarray, downhill: np.ndarray) -> np.ndarray:
        """Too near, rounding error hides the change in the gradient; too far, the Hessian changes. Any will do."""
        worst, blamed = np.inf, np.ones(len(root), bool)
        if not (least := REACH * float(np.linalg.norm(downhill))):
            return ~blamed
        likely = [1e-5 * np.sqrt(abs(self.point.value)), 1e-8 * largest(self.size)]
        direction = root @ (np.where(downhill < 0, -1, 1) * probe(downhill.size))
        x, chosen = self.point.x, self.chosen
        here = self.region.at(x).gradient
        for length in [*(length for length in likely if length > least), *(least * 30.0 ** np.arange(6))]:
            step = np.zeros(x.size)
            step[chosen] = length * direction * self.scale
            target = np.where(self.region.clip(x + step) == x + step, x + step, x - step)
            if (cramped := self.region.clip(target) != target).any():
                blamed = blamed if worst < np.inf else cramped[chosen]
                continue
            there = self.region.at(target)
            moved = (there.x - x)[chosen] / self.scale
            error = root.T @ ((there.gradient - here)[chosen] * self.scale - self.change @ moved)
            reach = min(largest(root.T @ (self.matrix @ moved)), 2 * length)
            if there.value < np.inf and reach >= 0.5 * least:
                if largest(error) <= ERROR_LIMIT * reach:
                    return ~np.ones(len(root), bool)
                if largest(error) < worst * reach:
                    share = np.abs(root @ error) / np.linalg.norm(root, axis=1)
                    worst, blamed = largest(error) / reach, share >= 0.1 * share.max()
        return blamed
