"""Fitting one problem: the search, a close look at where it ended, and the verdict."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from runrecon.fitting.compiled import Compiled
from runrecon.fitting.convergence import judge, with_doubts
from runrecon.fitting.cross_check import better_of
from runrecon.fitting.ending import End
from runrecon.fitting.failures import FailureLog
from runrecon.fitting.found import Candidate, dispensable
from runrecon.fitting.found import Optimum as Optimum
from runrecon.fitting.kernel import Outcome
from runrecon.fitting.search import (
    Near,
    Restart,
    Search,
    inspect,
    is_sound,
    newton_search,
    quasi_newton_search,
    stranded_parameters,
)
from runrecon.fitting.uncertainty import covariance_with
from runrecon.model.problem import Problem


def fit_from_start(problem: Problem, device: Any, cross_check: bool = True, restart: Restart | None = None) -> Optimum:
    """The optimum of a single fit: where jaxopt's L-BFGS-B leads, or the Newton search if that ends lower.

    Without `cross_check`, the Newton search runs only if the first one finds no sound minimum.
    """
    locate, log = _locator(problem, device, None), FailureLog(problem)
    if problem.space.random:
        restart = None  # The searches see only the fixed parameters.
    first = locate(log.watching(partial(quasi_newton_search, restart=restart)))
    if not cross_check and _needs_no_second_search(first):
        return log.explained(first.describe())
    second = locate(log.watching(partial(newton_search, restart=restart)))
    return log.explained(better_of(first, second, problem.space))


def find_optimum(problem: Problem, device: Any, near: Near | None = None) -> Optimum:
    """The optimum of a refit, by the Newton search alone: from a neighbouring optimum, or else from the start."""
    if near is None:
        return _locator(problem, device, None)(newton_search).describe()
    outer = near._replace(x=near.x[~problem.space.is_random])
    return _locator(problem, device, near.x)(partial(newton_search, near=outer)).describe()


def look_at(problem: Problem, x: np.ndarray, device: Any) -> Optimum:
    """With random effects, their part of `x` only starts the search for their modes."""
    return _locator(problem, device, x)(partial(inspect, x=x[~problem.space.is_random])).describe()


def _locator(problem: Problem, device: Any, near: np.ndarray | None) -> Callable[[Search], Candidate]:
    """A function that runs a search on the problem's objective, or on its Laplace approximation."""
    if problem.space.random:
        from runrecon.fitting.laplace.optimum import integrate

        return partial(integrate, problem, device, near)
    surface = Compiled(problem, device)
    surface.prepare()

    def locate(search: Search) -> Candidate:
        end = search(surface, problem.space)
        return Candidate(problem.space, end, partial(_described, surface, end))

    return locate


def _needs_no_second_search(found: Candidate) -> bool:
    return is_sound(found.end, found.space) and not stranded_parameters(found.end, found.space).any()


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
