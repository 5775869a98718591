"""Models whose gradient is not their objective's derivative, as under `stop_gradient` or ADMB's value().

What such a model's author means, and ADMB reports, is the point at which that gradient is zero. Comparing
values cannot find it, so this solves for it, with the Hessian that ADMB would take: by finite differences.
"""

from dataclasses import replace

import numpy as np

from runrecon.hessian.products import probe
from runrecon.optimize.objective import Matrix, PhaseProblem, Point, Vector, max_norm, submatrix, unit_scale
from runrecon.optimize.optimality import OptimalityCheck, check_optimality

SPACING = 1e-5  # of finite differences: in scaled units, as a share of the root of the objective
LEAST_SPACING = 1e-7  # as a share of the parameter
MOST_JACOBIANS = 30
PSEUDOINVERSE_CUTOFF = 1e-9
LEAST_STEP_LENGTH = 1e-3

# Signs of a cut derivative, each as a share of the change that one short step makes:
SMOOTH_GRADIENT = 0.01  # A second step changes the gradient by the same, to within this,
GRADIENT_MISMATCH = 0.02  # and yet the Hessian misses that change by this,
VALUE_MISMATCH = 1e-3  # or the gradient misses the change in the value by this,
SMOOTH_MISMATCH = 0.1  # and the second time by the same, to within this.
LEAST_VALUE_MISMATCH = 1e-12  # as a share of the value itself


def solve_gradient_root(problem: PhaseProblem, end: OptimalityCheck) -> OptimalityCheck:
    """Return the gradient's zero near a failed search's end, if derivatives are cut and there is one; else that end."""
    point = problem.evaluate(end.x[problem.free])
    hessian = problem.restrict(end.hessian)
    if end.nonfinite_hessian.any() or not _derivatives_are_cut(problem, point, hessian):
        return end
    for _ in range(MOST_JACOBIANS):
        hessian = _finite_difference_hessian(problem, point, _spacing(point, hessian))
        if not np.isfinite(hessian).all():
            break
        found = check_optimality(problem, point, hessian, end.iterations)
        if found.minimum:
            return replace(found, is_gradient_root=True)
        moved = _damped_newton_steps(problem, point, hessian)
        if moved is point:
            break
        point = moved
    return end


def _spacing(point: Point, hessian: Matrix) -> Vector:
    scale = unit_scale(hessian.diagonal()) * (np.sqrt(abs(point.value)) or 1.0)
    return np.maximum(SPACING * scale, LEAST_SPACING * np.abs(point.x))


def _derivatives_are_cut(problem: PhaseProblem, point: Point, hessian: Matrix) -> bool:
    """Return whether value and gradient are smooth over two short steps, and yet belie their derivatives."""
    step = _spacing(point, hessian) * probe(point.x.size) * ~problem.active_set(point, hessian)
    step = np.where(point.x + 2 * step > problem.upper, -step, step)
    near, far = problem.evaluate(point.x + step), problem.evaluate(point.x + 2 * step)
    scale = unit_scale(hessian.diagonal()) * (step != 0)
    change = (near.gradient - point.gradient) * scale
    next_change = (far.gradient - near.gradient) * scale
    if not (near.value + far.value < np.inf and max_norm(next_change - change) < SMOOTH_GRADIENT * max_norm(change)):
        return False
    if max_norm(change - scale * (hessian @ step)) > GRADIENT_MISMATCH * max_norm(change):
        return True

    def trapezoid_error(a: Point, b: Point) -> float:
        return b.value - a.value - (a.gradient + b.gradient) @ step / 2

    error, next_error = trapezoid_error(point, near), trapezoid_error(near, far)
    second_order = abs(change @ (step / np.where(scale, scale, 1.0)))
    unexplained = abs(error) > LEAST_VALUE_MISMATCH * abs(point.value) + VALUE_MISMATCH * second_order
    return bool(unexplained and abs(error - next_error) < SMOOTH_MISMATCH * abs(error))


def _finite_difference_hessian(problem: PhaseProblem, point: Point, spacing: Vector) -> Matrix:
    columns = []
    for i, step in enumerate(np.diag(spacing)):
        up, down = problem.evaluate(point.x + step), problem.evaluate(point.x - step)
        columns.append((up.gradient - down.gradient) / ((up.x[i] - down.x[i]) or 1.0))
    return np.column_stack(columns)


def _damped_newton_steps(problem: PhaseProblem, point: Point, hessian: Matrix) -> Point:
    """Return the point after Newton steps with one Hessian, each of which must shorten the next (Deuflhard 2004)."""
    free = ~problem.active_set(point, hessian)
    scale = unit_scale(hessian.diagonal())
    inverse = np.linalg.pinv(submatrix(hessian * scale * scale[:, None], free), rcond=PSEUDOINVERSE_CUTOFF)

    def scaled_step(at: Point) -> Vector:
        step = np.zeros(free.size)
        step[free] = -inverse @ (np.where(problem.binding(at.x, at.gradient), 0.0, at.gradient) * scale)[free]
        return step

    length = 1.0
    for _ in range(40):
        step = scaled_step(point)
        trial = problem.evaluate(point.x + length * scale * step)
        if trial.value < np.inf and np.linalg.norm(scaled_step(trial)) < (1 - length / 4) * np.linalg.norm(step):
            point = trial
            if length < 1:
                break
        else:
            length /= 3
            if length < LEAST_STEP_LENGTH:
                break
    return point
