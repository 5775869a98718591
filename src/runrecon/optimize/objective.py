"""What a search on the host sees of a model: values, gradients and Hessians on NumPy arrays."""

import math
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE
from runrecon.optimize.tolerances import GRADIENT_NOISE

Vector: TypeAlias = Float[np.ndarray, " parameter"]
Mask: TypeAlias = Bool[np.ndarray, " parameter"]
Matrix: TypeAlias = Float[np.ndarray, "parameter parameter"]

STEEPEST = 1e100  # Stands for an infinite gradient against a bound, as of sqrt(s) at 0.
LEAST_SIZE = 1e-4  # of a parameter, as a share of its start


class Objective(Protocol):
    """A function to minimize. It may keep state between calls, such as the warm start of an inner search."""

    hessian_cost: float  # in gradients

    def value_and_grad(self, x: Vector, phase: int) -> tuple[float, Vector]:
        """Return the value and the gradient. A value that is not finite turns the search back."""

    def hessian(self, x: Vector, phase: int, free: Mask) -> Matrix:
        """Return the Jacobian of the gradient. Only the free rows and columns need be right."""


class Point(NamedTuple):
    x: Vector
    value: float  # Infinite where the objective or its gradient cannot be used
    gradient: Vector


class PhaseProblem:
    """An objective in one phase, over the parameters that are free in it. Its vectors hold those alone."""

    def __init__(self, objective: Objective, space: Space, x: Vector, phase: int = LAST_PHASE) -> None:
        """The parameters that are not free keep their values in `x`."""
        self.objective = objective
        self.phase = phase
        self.free: Mask = (space.phase > 0) & (space.phase <= phase)
        self.lower: Vector = space.lower[self.free]
        self.upper: Vector = space.upper[self.free]
        self.iterations = 0
        self._held = x
        self._least_size = LEAST_SIZE * np.abs(space.start[self.free])

    def expand(self, x: Vector) -> Vector:
        """Return all of the parameters, given the free ones."""
        result = self._held.copy()
        result[self.free] = x
        return result

    def restrict(self, matrix: Matrix) -> Matrix:
        """Return the free rows and columns of a matrix over all of the parameters."""
        return submatrix(matrix, self.free)

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def size(self, x: Vector) -> Vector:
        """Return what a change in each parameter is small against. Near zero, the start says what its units are."""
        return np.maximum(np.abs(x), self._least_size)

    def evaluate(self, x: Vector) -> Point:
        """Return the point within the bounds that is nearest to x, with its value and gradient."""
        x = self.clip(x)
        value, gradient = self.objective.value_and_grad(self.expand(x), self.phase)
        gradient = gradient[self.free]
        if not math.isfinite(value + gradient.sum()):
            gradient = np.where(self.binding(x, gradient), np.clip(gradient, -STEEPEST, STEEPEST), gradient)
            if not np.isfinite(value + gradient.sum()):
                value = np.inf
        return Point(x, float(value), gradient)

    def hessian(self, x: Vector) -> Matrix:
        return self.restrict(self.objective.hessian(self.expand(x), self.phase, self.free))

    def binding(self, x: Vector, gradient: Vector) -> Mask:
        return binding(x, gradient, self.lower, self.upper)

    def active_set(self, point: Point, hessian: Matrix) -> Mask:
        """Return a mask of the bounds that bind with more than rounding error. A flat valley can end on one without."""
        active = self.binding(point.x, point.gradient)
        if active.any():
            noise = GRADIENT_NOISE * np.nan_to_num(np.abs(hessian[active]), posinf=0.0) @ self.size(point.x)
            active[active] = np.abs(point.gradient[active]) > noise
        return active | (self.lower == self.upper)


def binding(x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Mask:
    """Return a mask of the parameters that are on a bound, with the way down beyond it."""
    return np.where(gradient > 0, x <= lower, (gradient < 0) & (x >= upper))


def submatrix(matrix: Matrix, chosen: Mask) -> Float[np.ndarray, "chosen chosen"]:
    return matrix if chosen.all() else matrix[chosen][:, chosen]


def unit_scale(diagonal: Vector) -> Vector:
    """Return the change in each parameter that has unit curvature, or 1 where the Hessian's diagonal does not say."""
    return 1 / np.sqrt(np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1.0))


def max_norm(array: Float[np.ndarray, "..."]) -> float:
    return float(np.abs(array).max(initial=0.0))
