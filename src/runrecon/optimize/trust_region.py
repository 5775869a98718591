"""A trust-region Newton method within bounds, which no change of units alters.

A step is Newton's, damped to stay within the trust radius (Moré and Sorensen 1983). A Hessian costs as much as many
gradients, so each one also preconditions some L-BFGS steps (Nocedal and Wright 2006, algorithm 7.4), which correct it
from the gradients that they meet.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh, lapack

from runrecon.optimize.objective import Mask, Matrix, PhaseProblem, Point, Vector, max_norm, submatrix, unit_scale
from runrecon.optimize.tolerances import (
    ARMIJO,
    EARLY_GAIN_GOAL,
    EQUAL_VALUES,
    GAIN_GOAL,
    SMALL_EIGENVALUE,
    STEP_GOAL,
    is_lower,
)

SecantPairs = Float[np.ndarray, "2 pair parameter"]  # Steps s and changes of gradient y, the newest first

MOST_HESSIANS = 1000  # Where they are cheap
MOST_EARLY_HESSIANS = 12  # In an early phase
LBFGS_HISTORY = 40
OPENING_STEPS = 8
OPENING_HISTORY = 4
CURVATURE_MEMORY = 0.25  # The share of its last curvature that a parameter is taken to have at least
UNDERFLOW = 1e-150  # A gradient whose square is about to underflow
SMALLEST_MOVE = 1e-15  # A step under this share of each parameter is lost in rounding.
TINY_MOVE = 1e-6  # Over a step under this share of each parameter, the gradients are trusted and the values are not.

LEAST_PIVOT = 1e-12  # With less curvature than this, relative to the diagonal, a step is noise over noise.
RIDGE = 1e-7  # The share of the diagonal that is then added
EIGENVALUE_SHIFT = 2.0  # The least damping, as a multiple of the most negative curvature
PROJECTION_PASSES = 4  # of stopping parameters on bounds


class QuadraticModel:
    """The objective near a point, in units of `scale`.

    Attributes:
        free: The parameters that the latest step solved for. The others are on bounds, or play no part.
        negative_curvature: The direction of the most negative curvature, or zero if there is none.
        damping: What is added to the scaled diagonal.
    """

    def __init__(self, problem: PhaseProblem, point: Point, hessian: Matrix, scale: Vector) -> None:
        self.problem = problem
        self.point = point
        self.scale = scale
        self.damping = 0.0
        self.negative_curvature = np.zeros(scale.size)
        self._cholesky: Matrix
        self._hessian = (hessian + hessian.T) * (0.5 * scale) * scale[:, None]
        if not np.isfinite(self._hessian.sum()):
            self._hessian[~np.isfinite(self._hessian)] = 0.0
        idle = (point.gradient == 0) & ~self._hessian.any(axis=0)
        self._initially_free = self.free = ~problem.active_set(point, hessian) & ~idle

        diagonal = self._hessian.diagonal().copy()
        if self._factorize() and np.all(self._cholesky.diagonal() ** 2 > LEAST_PIVOT * diagonal[self.free]):
            return
        np.fill_diagonal(self._hessian, diagonal + RIDGE * np.abs(diagonal))
        if not self._factorize():
            (least,), vector = eigh(submatrix(self._hessian, self.free), subset_by_index=(0, 0), check_finite=False)
            if least < -SMALL_EIGENVALUE:
                self.negative_curvature[self.free] = vector[:, 0]
            self._damp(max(-EIGENVALUE_SHIFT * least, LEAST_PIVOT))

    def solve(self, gradient: Vector) -> Vector:
        """Return the damped inverse Hessian of the free parameters, times a gradient."""
        return self.scale * self._solve_scaled(self.scale * gradient)

    def hold(self, parameters: Mask) -> None:
        """Add these parameters to the active set."""
        self.free = self.free & ~parameters
        self._damp(self.damping)

    def norm(self, step: Vector) -> float:
        scaled = step / self.scale
        return math.sqrt(scaled @ scaled)

    def trial_point(self, radius: float, negative_curvature_step: float = 0.0) -> Vector:
        """Return where a step of about `radius` or less ends. Each call must have a smaller radius than the last.

        An SD that enters squared has no gradient at zero, minimum or not, and only its curvature shows the way out.
        So the step also follows negative curvature, for its own length or for `negative_curvature_step`.
        """
        x = self.point.x
        gradient = self.point.gradient * self.scale
        if (self.free != self._initially_free).any():
            self.free = self._initially_free
            self._damp(self.damping)
        step = -self._solve_scaled(gradient)
        for _ in range(10):
            length = np.linalg.norm(step)
            if not length > 1.2 * radius:
                break
            self._damp(self.damping + (length / radius - 1) / (step / length @ self._solve_scaled(step / length)))
            step = -self._solve_scaled(gradient)

        # A parameter that would cross a bound stops on it, and the others make the best of that.
        target = x + self.scale * step
        for _ in range(PROJECTION_PASSES):
            inside = self.problem.clip(target)
            crossing = inside != target
            if not crossing.any() or np.isnan(target).any():
                break
            self.hold(crossing)
            forced = np.where(self.free, 0.0, inside - x) / self.scale
            target = np.where(self.free, x - self.scale * self._solve_scaled(gradient + self._hessian @ forced), inside)
        if not self.negative_curvature.any():
            return self.problem.clip(target)
        escape = self.scale * self.negative_curvature * min(radius, max(self.norm(target - x), negative_curvature_step))
        return min((self.problem.clip(target + escape), self.problem.clip(target - escape)), key=self._predicted_change)

    def _factorize(self) -> bool:
        """Factorize the damped Hessian of the free parameters, and return whether it is positive definite."""
        matrix = np.array(submatrix(self._hessian, self.free)).T
        matrix.flat[:: len(matrix) + 1] += self.damping
        self._cholesky, failure = lapack.dpotrf(matrix, overwrite_a=True, clean=False) if matrix.size else (matrix, 0)
        return not failure

    def _damp(self, damping: float) -> None:
        self.damping = damping
        while not self._factorize() and self.damping < np.inf:
            self.damping = max(4 * self.damping, LEAST_PIVOT)

    def _solve_scaled(self, vector: Vector) -> Vector:
        result = np.zeros(vector.size)
        if self._cholesky.size:
            result[self.free] = lapack.dpotrs(self._cholesky, vector[self.free])[0]
        return result

    def _predicted_change(self, target: Vector) -> float:
        step = (target - self.point.x) / self.scale
        return float((self.point.gradient * self.scale + 0.5 * self._hessian @ step) @ step)


def opening_steps(problem: PhaseProblem, point: Point) -> Point:
    """Return the point after a few projected L-BFGS steps, preconditioned by the Hessian's diagonal.

    Far from the optimum the rest of the Hessian misleads, and these steps spare about half of the Newton steps.
    """
    inverse_diagonal = unit_scale(problem.hessian(point.x).diagonal()) ** 2
    pairs = np.empty((2, 0, point.x.size))
    for _ in range(OPENING_STEPS):
        free = ~problem.binding(point.x, point.gradient)
        preconditioner = inverse_diagonal
        if pairs.size:  # Nocedal and Wright's equation 7.20, for a pair whose product is 1
            preconditioner = inverse_diagonal / (pairs[1, 0] ** 2 @ inverse_diagonal)
        direction = _lbfgs_solve(partial(np.multiply, preconditioner), point.gradient * free, pairs)
        step = problem.clip(point.x - direction * free) - point.x
        predicted = step @ point.gradient
        if not predicted < 0:
            break
        for length in 0.3 ** np.arange(12):
            trial = problem.evaluate(point.x + length * step)
            if trial.value < point.value + ARMIJO * length * predicted:
                break
        else:
            break
        s, y = trial.x - point.x, trial.gradient - point.gradient
        if s @ y > 0:
            pairs = _with_pair(pairs, s, y, OPENING_HISTORY)
        point = trial
        problem.iterations += 1
    return point


def trust_region_newton(
    problem: PhaseProblem,
    point: Point,
    early: bool = False,
    initial_radius: float = 1.0,
    warm_hessian: Matrix | None = None,
) -> tuple[Point, Matrix | None]:
    """Return the lowest point that the method reaches, and the Hessian there if it was taken.

    Args:
        early: Only come near the minimum, as is enough in an early phase.
        initial_radius: As a share of the step that the Hessian's diagonal alone would give.
        warm_hessian: A neighbouring problem's Hessian, for the first steps.
    """
    if early:
        goal, most_hessians = EARLY_GAIN_GOAL, MOST_EARLY_HESSIANS
    else:
        goal, most_hessians = GAIN_GOAL, max(100, int(MOST_HESSIANS * min(1, 10 / problem.objective.hessian_cost)))
    curvature = np.zeros(point.x.size)
    radius = np.nan
    least_gain = np.inf
    stalls = 0
    for iteration in range(most_hessians):
        exact = warm_hessian is None or iteration > 0
        hessian = problem.hessian(point.x) if warm_hessian is None or exact else warm_hessian
        # Far from the optimum a parameter's curvature can pass through zero, which is no licence for a long step.
        curvature = np.maximum(np.nan_to_num(np.abs(hessian.diagonal()), posinf=0.0), CURVATURE_MEMORY * curvature)
        model = QuadraticModel(problem, point, hessian, unit_scale(curvature))
        step = model.solve(point.gradient)
        gain = abs(step @ point.gradient)
        at_goal = _at_goal(problem, point, step, gain, goal)
        converged = at_goal and iteration > 0 and not model.negative_curvature.any()
        if exact and (converged or stalls >= 3 or _underflows(point)):
            return point, hessian

        if iteration == 0:
            gradient_norm = np.linalg.norm((point.gradient * model.scale)[model.free])
            radius = initial_radius * gradient_norm if exact else np.inf
        negative_curvature_step = 0.0
        if at_goal:
            negative_curvature_step = np.sqrt(abs(point.value)) or 1.0
            radius = max(radius, negative_curvature_step, 2 * model.norm(step))
        moved, radius = _newton_step(model, radius, negative_curvature_step)
        if moved is None:
            if exact:
                return point, hessian
            radius = np.inf
            continue
        moved, radius, converged = _lbfgs_steps(model, moved, radius, goal)
        progress = is_lower(moved.value, point.value, point.value) or gain < 0.5 * least_gain
        stalls = 0 if progress else stalls + 1
        least_gain = min(least_gain, gain)
        point = moved
        if early and converged:
            break
    return point, None


def _at_goal(problem: PhaseProblem, point: Point, step: Vector, gain: float, goal: float) -> bool:
    return gain <= goal * abs(point.value) or bool((np.abs(step) <= STEP_GOAL * problem.size(point.x)).all())


def _underflows(point: Point) -> bool:
    return 0 < max_norm(point.gradient) < UNDERFLOW


def _is_acceptable(old: Point, new: Point) -> bool:
    """Return whether a step meets Armijo's condition, or where the values are too close to tell, Wolfe's."""
    step = new.x - old.x
    predicted = old.gradient @ step
    if new.value < old.value + ARMIJO * min(predicted, 0.0):
        return True
    level = new.value <= old.value + EQUAL_VALUES * abs(old.value) or np.all(np.abs(step) <= TINY_MOVE * np.abs(old.x))
    return bool(level and new.value < np.inf and abs(new.gradient @ step) < -0.9 * predicted)


def _newton_step(model: QuadraticModel, radius: float, negative_curvature_step: float) -> tuple[Point | None, float]:
    """Return a better point, if there is one within the radius, and the next radius."""
    problem, point = model.problem, model.point
    for attempt in range(40):
        target = model.trial_point(radius, negative_curvature_step)
        if not np.any(np.abs(target - point.x) > SMALLEST_MOVE * np.abs(point.x)):
            break
        length = min(model.norm(target - point.x), radius)
        trial = problem.evaluate(target)
        if _is_acceptable(point, trial):
            problem.iterations += 1
            if attempt:
                return trial, length
            trial = _extrapolated(problem, point, trial)
            return trial, max(radius, 3 * model.norm(trial.x - point.x))
        radius = length * (0.3 if attempt < 3 else 0.1)
    return None, radius


def _extrapolated(problem: PhaseProblem, old: Point, new: Point) -> Point:
    """Return the point after doubling the step for as long as the directional derivative has hardly eased."""
    for _ in range(4):
        step = new.x - old.x
        if not new.gradient @ step < 0.7 * min(old.gradient @ step, 0.0):
            break
        farther = problem.evaluate(new.x + step)
        if not farther.value < new.value:
            break
        new = farther
    return new


def _lbfgs_steps(model: QuadraticModel, point: Point, radius: float, goal: float) -> tuple[Point, float, bool]:
    """Run L-BFGS preconditioned by the model's Hessian, until a new Hessian is cheaper than going on.

    Return the point, the trust radius, and whether the goal was reached.
    """
    problem, previous = model.problem, model.point
    cost = problem.objective.hessian_cost
    required_rate = 0.5 ** (30 / (cost + 5))
    pairs = np.empty((2, 0, point.x.size))
    last_gain = expected_gain = abs(model.solve(previous.gradient) @ previous.gradient)
    for _ in range(10 + int(3 * cost)):
        blocked = model.free & problem.binding(point.x, point.gradient)
        if blocked.any():
            model.hold(blocked)
            pairs = pairs[:, :0]
        else:
            s, y = (point.x - previous.x) * model.free, (point.gradient - previous.gradient) * model.free
            if not s @ y > 0:
                break
            pairs = _with_pair(pairs, s, y, LBFGS_HISTORY)
        step = _lbfgs_solve(model.solve, point.gradient * model.free, pairs)
        gain = abs(step @ point.gradient)
        expected_gain = expected_gain * required_rate
        # Past the last phase's goal, steps go on for as long as they converge fast.
        if _at_goal(problem, point, step, gain, goal) and (goal > GAIN_GOAL or not gain < 0.05 * last_gain):
            return point, radius, True
        if not gain <= 100 * expected_gain or _underflows(point) or not step.any():
            break
        step *= min(1.0, radius / (model.norm(step) or radius))
        for _ in range(3):
            trial = problem.evaluate(point.x - step)
            if _is_acceptable(point, trial):
                break
            step *= 0.3
        else:
            break
        problem.iterations += 1
        previous, point = point, trial
        last_gain = gain
        radius = max(radius, 2 * model.norm(step))
    return point, radius, False


def _with_pair(pairs: SecantPairs, s: Vector, y: Vector, history: int) -> SecantPairs:
    """Return the history with a new step and change of gradient in front, scaled so that their product is 1."""
    return np.concatenate([np.array([[s], [y]]) / np.sqrt(s @ y), pairs[:, : history - 1]], axis=1)


def _lbfgs_solve(precondition: Callable[[Vector], Vector], gradient: Vector, pairs: SecantPairs) -> Vector:
    """Return L-BFGS's inverse Hessian times the gradient.

    Each half of the two-loop recursion is one triangular solve (Byrd, Nocedal and Schnabel 1994).
    """
    s, y = pairs
    if not len(s):
        return precondition(gradient)
    products = s @ y.T
    alphas = lapack.dtrtrs(products, s @ gradient, lower=True)[0]
    result = precondition(gradient - alphas @ y)
    return result + lapack.dtrtrs(products, alphas - y @ result, lower=True, trans=1)[0] @ s
