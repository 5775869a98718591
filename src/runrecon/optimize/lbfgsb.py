"""jaxopt's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) on a model's own objective and gradient.

The solver is `jaxopt.ScipyBoundedMinimize`, which drives SciPy's implementation of the method from Python. It can
therefore call a gradient that is compiled already, and the Laplace approximation with its inner search. `jaxopt.LBFGSB`
would have to be compiled anew around each model, once for each place in its line search that evaluates the objective.
"""

import warnings
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from runrecon.optimize.objective import PhaseProblem, Point, Vector, unit_scale


class StoppingRule(NamedTuple):
    """When one run of L-BFGS-B ends."""

    tolerance: float  # It has converged when an iteration gains less than this share of the objective.
    gradients: int


# L-BFGS-B works in the model's own units, as ADMB does. If the first run uses up its gradients, those units are badly
# matched, and a second run goes on in units of the Hessian's diagonal, to SciPy's default tolerance.
UNSCALED = StoppingRule(1e-11, 150)
SCALED = StoppingRule(2.2e-9, 1500)


def lbfgsb(problem: PhaseProblem, start: Point) -> Point:
    """Return the lowest point that L-BFGS-B reaches from `start`, within the problem's bounds."""
    point, exhausted = _run(problem, start, np.ones(start.x.size), UNSCALED)
    if exhausted:
        point, _ = _run(problem, point, unit_scale(problem.hessian(point.x).diagonal()), SCALED)
    return point


def _run(problem: PhaseProblem, start: Point, scale: Vector, stopping: StoppingRule) -> tuple[Point, bool]:
    """Return the lowest point that one run evaluates, and whether the run used up its gradients."""
    lowest = start
    gradients = 0
    lower, upper = problem.lower / scale, problem.upper / scale

    def value_and_grad(scaled: Array) -> tuple[float, Vector]:
        nonlocal lowest, gradients
        gradients += 1
        z = np.asarray(scaled)
        # Scaling there and back can round a parameter off its bound.
        x = np.where(z <= lower, problem.lower, np.where(z >= upper, problem.upper, z * scale))
        trial = problem.evaluate(x)
        if trial.value == np.inf:
            # The line search cannot interpolate an infinite value. It steps back from one that is higher and rising.
            return lowest.value + abs(lowest.gradient @ (x - lowest.x)), -lowest.gradient * scale
        if trial.value < lowest.value:
            lowest = trial
        return trial.value, trial.gradient * scale

    solver = _jaxopt().ScipyBoundedMinimize(
        fun=value_and_grad,
        value_and_grad=True,
        method="L-BFGS-B",
        jit=False,
        maxiter=stopping.gradients,
        options={"ftol": stopping.tolerance, "gtol": 0.0, "maxfun": stopping.gradients},
    )
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        state = solver.run(start.x / scale, bounds=(lower, upper)).state
    problem.iterations += int(state.iter_num)
    return lowest, gradients >= stopping.gradients


def _jaxopt() -> ModuleType:
    """Return jaxopt, imported on first use and without its warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt
    return jaxopt
