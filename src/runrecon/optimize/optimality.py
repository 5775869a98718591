"""The optimality check at the point where a search ended. No change of units alters it.

A minimum is near if the Hessian is positive definite, the Newton step is negligible, and the gradient ten or more
Newton steps away matches the quadratic model's within 10% (after Kantorovich's condition). The last fails on a
plateau, at an inflection and at a kink, however small the gradient is there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from runrecon.hessian.products import probe
from runrecon.optimize import tolerances
from runrecon.optimize.objective import Mask, Matrix, PhaseProblem, Point, Vector, max_norm, submatrix, unit_scale
from runrecon.optimize.tolerances import BLAMED_LOADING, SMALL_EIGENVALUE

Directions = Float[np.ndarray, "parameter direction"]


@dataclass(frozen=True)
class OptimalityCheck:
    """Where a search ended, and which parameters fail each condition for a minimum. Arrays cover all parameters.

    Attributes:
        max_gradient: The largest element of the projected gradient.
        step: One more Newton step.
        scale: The change in each parameter that has unit curvature.
        not_stationary: That step is not negligible.
        not_quadratic: The quadratic model does not predict the gradient.
        ill_conditioned: These are determined, but barely.
        flat_directions: They are orthonormal in units of `scale`.
        is_gradient_root: The model cuts derivatives, and this is where the gradient that is left is zero.
    """

    x: Vector
    value: float
    gradient: Vector
    hessian: Matrix
    max_gradient: float
    iterations: int
    step: Vector
    scale: Vector
    nonfinite_hessian: Mask
    not_stationary: Mask
    not_quadratic: Mask
    negative_curvature: Mask
    ill_conditioned: Mask
    flat_directions: Directions
    is_gradient_root: bool = False

    @property
    def stationary(self) -> bool:
        return not (self.nonfinite_hessian | self.not_stationary).any()

    @property
    def minimum(self) -> bool:
        """Whether the point is a minimum, though perhaps one of many."""
        curved_upward = not (self.not_quadratic | self.negative_curvature).any()
        return bool(np.isfinite(self.value)) and self.stationary and curved_upward

    @property
    def idle(self) -> Mask:
        """Mask of the parameters that have neither gradient nor curvature."""
        return (self.gradient == 0) & ~self.hessian.any(axis=0)


def check_optimality(problem: PhaseProblem, point: Point, hessian: Matrix, iterations: int) -> OptimalityCheck:
    """Return the check of a point. `point` and `hessian` are over the problem's free parameters."""
    size = problem.free.size
    x = problem.expand(point.x)
    value, gradient = problem.objective.value_and_grad(x, problem.phase)
    held = problem.binding(point.x, point.gradient) | (problem.lower == problem.upper)
    projected = np.where(held, 0.0, point.gradient)
    symmetric = (hessian + hessian.T) / 2
    inactive = ~problem.active_set(point, symmetric)
    nonfinite = inactive & ~np.isfinite(symmetric[inactive]).all(axis=0)
    linear = inactive & ~symmetric[inactive].any(axis=0)
    curved = inactive & ~linear & (not nonfinite.any()) & (point.value < np.inf)

    def expanded(part: np.ndarray, positions: np.ndarray) -> np.ndarray:
        result = np.zeros((size, *part.shape[1:]), part.dtype)
        result[positions] = part
        return result

    def loading_on(directions: Directions) -> Vector:
        return np.linalg.norm(directions, axis=1)

    free, examined = problem.free, np.flatnonzero(problem.free)[curved]
    values, vectors, test = _ReducedModel(problem, point._replace(gradient=projected), hessian, curved).examine()
    sloping = (linear & (projected != 0)) | ~np.isfinite(projected)
    negative = loading_on(vectors[:, values < -SMALL_EIGENVALUE]) > BLAMED_LOADING * max_norm(vectors[:, :1])
    ill_conditioned = loading_on(vectors[:, (values > 0) & (values < SMALL_EIGENVALUE)]) > BLAMED_LOADING
    linear_axes = np.flatnonzero(expanded(linear, free)) == np.arange(size)[:, None]
    whole_hessian = np.zeros((size, size))
    whole_hessian[np.ix_(free, free)] = symmetric
    return OptimalityCheck(
        x=x,
        value=float(value),
        gradient=gradient,
        hessian=whole_hessian,
        max_gradient=max_norm(np.nan_to_num(projected, nan=np.inf, posinf=np.inf, neginf=np.inf)),
        iterations=iterations,
        step=expanded(test.step, examined),
        scale=unit_scale(whole_hessian.diagonal()),
        nonfinite_hessian=expanded(nonfinite, free),
        not_stationary=expanded(test.not_stationary, examined) | expanded(sloping, free),
        not_quadratic=expanded(test.not_quadratic, examined),
        negative_curvature=expanded(negative, examined),
        ill_conditioned=expanded(ill_conditioned, examined),
        flat_directions=np.hstack([expanded(vectors[:, values == 0], examined), linear_axes]),
    )


class _StepTest(NamedTuple):
    step: Vector
    not_stationary: Mask
    not_quadratic: Mask


class _ReducedModel:
    """The quadratic model of the `chosen` parameters, which are curved and outside the active set, in scaled units."""

    def __init__(self, problem: PhaseProblem, point: Point, hessian: Matrix, chosen: Mask) -> None:
        self.problem = problem
        self.point = point
        self.chosen = chosen
        self.scale = unit_scale(hessian.diagonal()[chosen])
        # Where derivatives are cut, the gradient's Jacobian is not symmetric.
        self.jacobian = submatrix(hessian, chosen) * self.scale * self.scale[:, None]
        self.hessian = (self.jacobian + self.jacobian.T) / 2
        self.gradient = point.gradient[chosen] * self.scale
        self.size = problem.size(point.x)[chosen] / self.scale

    def examine(self) -> tuple[Float[np.ndarray, " direction"], Directions, _StepTest]:
        """Return the eigenvalues, with 0 for the flat ones, their vectors, and the test of a Newton step.

        Where a Cholesky factorization shows that all eigenvalues are safe, none is computed.
        """
        identity = np.eye(len(self.hessian))
        if not identity.size or not lapack.dpotrf(self.hessian - tolerances.SAFE_EIGENVALUE * identity)[1]:
            root = lapack.dtrtri(lapack.dpotrf(self.hessian)[0])[0] if identity.size else identity
            return np.zeros(0), identity[:, :0], self._test_step(root, identity[:, :0])
        values, vectors = np.linalg.eigh(self.hessian)
        for limit in tolerances.ZERO_EIGENVALUE * values[-1], SMALL_EIGENVALUE:
            flat = (values >= -SMALL_EIGENVALUE) & (values <= limit)
            test = self._test_step(vectors[:, ~flat] / np.sqrt(np.abs(values[~flat])), vectors[:, flat])
            if not (test.not_stationary | test.not_quadratic).any():
                break
        return np.where(flat, 0.0, values), vectors, test

    def _test_step(self, root: Directions, flat: Directions) -> _StepTest:
        """`root` times its transpose is the inverse Hessian, apart from the `flat` directions."""
        whitened_step = -root.T @ self.gradient
        step = root @ whitened_step
        negligible = tolerances.negligible_step(self.size, self.point.value, np.linalg.norm(root, axis=1))
        gradient_terms = np.abs(self.hessian) @ self.size
        not_stationary = ~(np.abs(step) <= negligible)
        if not_stationary.any():
            rounding = tolerances.PARAMETER_ROUNDING * np.abs(root @ root.T) @ gradient_terms
            not_stationary &= ~(np.abs(step) <= rounding)
        noise = tolerances.GRADIENT_NOISE * gradient_terms + np.sqrt(tolerances.GAIN_TOLERANCE * abs(self.point.value))
        sloping = np.abs(flat.T @ self.gradient) > np.abs(flat.T) @ noise
        not_stationary |= np.linalg.norm(flat[:, sloping], axis=1) > BLAMED_LOADING
        if not_stationary.any():
            return _StepTest(step * self.scale, not_stationary, np.zeros(step.size, bool))
        return _StepTest(step * self.scale, not_stationary, self._not_quadratic(root, whitened_step))

    def _not_quadratic(self, root: Directions, whitened_step: Float[np.ndarray, " direction"]) -> Mask:
        """Return a mask of the parameters whose gradient the model does not predict.

        Too near, rounding error hides the change in the gradient; too far, the Hessian changes. So several distances
        are tried, and any one will do.
        """
        none = np.zeros(len(root), bool)
        shortest = tolerances.MODEL_DISTANCE * float(np.linalg.norm(whitened_step))
        if not shortest:
            return none
        likely = [1e-5 * np.sqrt(abs(self.point.value)), 1e-8 * max_norm(self.size)]
        lengths = [*(length for length in likely if length > shortest), *(shortest * 30.0 ** np.arange(6))]
        direction = root @ (np.where(whitened_step < 0, -1, 1) * probe(whitened_step.size))
        problem, x, chosen = self.problem, self.point.x, self.chosen
        gradient = problem.evaluate(x).gradient
        least_error = np.inf
        blamed = ~none
        for length in lengths:
            step = np.zeros(x.size)
            step[chosen] = length * direction * self.scale
            target = np.where(problem.clip(x + step) == x + step, x + step, x - step)
            out_of_bounds = problem.clip(target) != target
            if out_of_bounds.any():
                if not least_error < np.inf:
                    blamed = out_of_bounds[chosen]
                continue
            trial = problem.evaluate(target)
            moved = (trial.x - x)[chosen] / self.scale
            error = root.T @ ((trial.gradient - gradient)[chosen] * self.scale - self.jacobian @ moved)
            distance = min(max_norm(root.T @ (self.hessian @ moved)), 2 * length)
            if trial.value < np.inf and distance >= 0.5 * shortest:
                if max_norm(error) <= tolerances.MODEL_ERROR * distance:
                    return none
                if max_norm(error) < least_error * distance:
                    least_error = max_norm(error) / distance
                    loading = np.abs(root @ error) / np.linalg.norm(root, axis=1)
                    blamed = loading >= BLAMED_LOADING * loading.max()
        return blamed
