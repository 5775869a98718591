"""What a search sees of a model: values, gradients and Hessians on NumPy arrays."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE

STEEPEST = 1e100  # Stands for an infinite slope against a bound, as of sqrt(s) at 0.
ON_BOUND = 1e-9  # A search that ends this near a bound, in conditional SEs, ends on it.
PRESSING = 1e-9  # A slope that moving each parameter by this share of itself could undo holds none on a bound.


class Surface(Protocol):
    """An objective. It may keep state between calls, such as the warm start of an inner search."""

    cost: float  # of a Hessian, in gradients

    def slope(self, x: np.ndarray, phase: int) -> tuple[float, np.ndarray]:
        """The value and gradient. A value that is not finite turns the search back."""

    def hessian(self, x: np.ndarray, phase: int, free: np.ndarray) -> np.ndarray:
        """The slope of the gradient, a column for each parameter. Only the free rows and columns need be right."""


class Point(NamedTuple):
    x: np.ndarray
    value: float  # Infinite where the objective or its gradient cannot be used
    gradient: np.ndarray


class Region:
    """A surface in one phase, over the parameters that move in it. Its vectors hold those alone."""

    def __init__(self, surface: Surface, space: Space, x: np.ndarray, phase: int = LAST_PHASE) -> None:
        self.surface, self.phase, self._others = surface, phase, x
        self.free = (space.phase > 0) & (space.phase <= phase)
        self.lower, self.upper = space.lower[self.free], space.upper[self.free]
        self._least_size = 1e-4 * np.abs(space.start[self.free])
        self.steps = 0

    def whole(self, x: np.ndarray) -> np.ndarray:
        result = self._others.copy()
        result[self.free] = x
        return result

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def size(self, x: np.ndarray) -> np.ndarray:
        """What a change in each parameter is small against. Near zero, the start says what its units are."""
        return np.maximum(np.abs(x), self._least_size)

    def at(self, x: np.ndarray) -> Point:
        x = self.clip(x)
        value, gradient = self.surface.slope(self.whole(x), self.phase)
        gradient = gradient[self.free]
        if not math.isfinite(value + gradient.sum()):
            gradient = np.where(self.outward(x, gradient), np.clip(gradient, -STEEPEST, STEEPEST), gradient)
            value = value if np.isfinite(value + gradient.sum()) else np.inf
        return Point(x, float(value), gradient)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self.part(self.surface.hessian(self.whole(x), self.phase, self.free))

    def part(self, matrix: np.ndarray) -> np.ndarray:
        return submatrix(matrix, self.free)

    def outward(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return outward(x, gradient, self.lower, self.upper)

    def pressed(self, point: Point, hessian: np.ndarray) -> np.ndarray:
        """Which parameters a bound holds with more than rounding error. A flat valley can end on one without."""
        pressed = self.outward(point.x, point.gradient)
        if pressed.any():
            noise = PRESSING * np.nan_to_num(np.abs(hessian[pressed]), posinf=0.0) @ self.size(point.x)
            pressed[pressed] = np.abs(point.gradient[pressed]) > noise
        return pressed | (self.lower == self.upper)


def outward(x: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Which parameters are on a bound, with the way down beyond it."""
    return np.where(gradient > 0, x <= lower, (gradient < 0) & (x >= upper))


def submatrix(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return matrix if chosen.all() else matrix[chosen][:, chosen]


def unit_scale(diagonal: np.ndarray) -> np.ndarray:
    """The change in each parameter that has unit curvature; 1 where the Hessian does not say."""
    return 1 / np.sqrt(np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1.0))


def largest(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))
