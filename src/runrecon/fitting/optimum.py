"""Fitting one problem: the search, a close look at where it ended, and the verdict."""

from typing import Any

import numpy as np

from runrecon.fitting.compiled import Compiled
from runrecon.fitting.convergence import judge, with_doubts
from runrecon.fitting.ending import End
from runrecon.fitting.found import Optimum as Optimum
from runrecon.fitting.found import dispensable
from runrecon.fitting.kernel import Outcome
from runrecon.fitting.search import Near, inspect, minimize
from runrecon.fitting.uncertainty import covariance_with
from runrecon.model.problem import Problem


def find_optimum(problem: Problem, device: Any, near: Near | None = None) -> Optimum:
    if problem.space.random:
        from runrecon.fitting.laplace.optimum import integrate

        return integrate(problem, device, near)
    surface = Compiled(problem, device)
    surface.prepare(searching=near is None)
    return _described(surface, minimize(surface, problem.space, near))


def look_at(problem: Problem, x: np.ndarray, device: Any) -> Optimum:
    """With random effects, their part of `x` only starts the search for their modes."""
    if problem.space.random:
        from runrecon.fitting.laplace.optimum import integrate

        return integrate(problem, device, at=x)
    surface = Compiled(problem, device)
    surface.prepare(searching=False)
    return _described(surface, inspect(surface, problem.space, x))


def _described(surface: Compiled, end: End) -> Optimum:
    space, x = surface.problem.space, end.x
    reported, jacobian = surface.report(x)
    flat = (space.phase > 0) & (end.gradient == 0) & ~end.hessian.any(axis=0)
    inside = (space.phase > 0) & ~flat & (space.lower < x) & (x < space.upper)
    last = next((item.quantity.value.size - 1 for item in reported if item.quantity.value.size), None)
    slope = np.zeros(x.size) if last is None else np.nan_to_num(jacobian[last], posinf=0.0, neginf=0.0)
    components = surface.describe(x, covariance_with(slope, end.hessian, inside))
    unused = flat & dispensable(space, components, jacobian) if flat.any() else flat
    outcome = Outcome(x, end.value, end.gradient, end.hessian, end.max_gradient, unused, components, reported, jacobian)
    return Optimum(outcome, with_doubts(judge(end, space, unused), outcome), end.iterations, surface.strong)
