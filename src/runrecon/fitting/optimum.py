"""Fitting one problem: the search, the description of where it ended, and the verdict."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from runrecon.fitting.cross_check import better_of
from runrecon.fitting.failures import FailureLog
from runrecon.fitting.kernels import CompiledObjective
from runrecon.fitting.outcome import Outcome, influenced, unused_parameters
from runrecon.fitting.result import EffectsUncertainty, FinishedSearch, Optimum, covariance_with, with_report_warnings
from runrecon.model.problem import Problem
from runrecon.optimize.objective import Vector
from runrecon.optimize.optimality import OptimalityCheck
from runrecon.optimize.search import (
    Restart,
    Search,
    WarmStart,
    check_point,
    is_sound,
    newton_search,
    quasi_newton_search,
    stranded_parameters,
)
from runrecon.optimize.verdict import judge


def fit_from_start(
    problem: Problem, device: jax.Device, cross_check: bool = True, restart: Restart | None = None
) -> Optimum:
    """Return the optimum of a single fit: where jaxopt's L-BFGS-B leads, or the Newton search if that ends lower.

    Without `cross_check`, the Newton search runs only if the first one finds no sound minimum.
    """
    run = _search_runner(problem, device, None)
    log = FailureLog(problem)
    if problem.space.random:
        restart = None  # The searches see only the fixed parameters.
    first = run(log.watching(partial(quasi_newton_search, restart=restart)))
    if not cross_check and is_sound(first.end, first.space) and not stranded_parameters(first.end, first.space).any():
        return log.explained(first.describe())
    second = run(log.watching(partial(newton_search, restart=restart)))
    return log.explained(better_of(first, second, problem.space))


def find_optimum(problem: Problem, device: jax.Device, warm_start: WarmStart | None = None) -> Optimum:
    """Return the optimum of a refit, by the Newton search alone: from a warm start, or else from the start."""
    if warm_start is None:
        return _search_runner(problem, device, None)(newton_search).describe()
    of_theta = warm_start._replace(x=warm_start.x[~problem.space.is_random])
    return _search_runner(problem, device, warm_start.x)(partial(newton_search, warm_start=of_theta)).describe()


def look_at(problem: Problem, x: Vector, device: jax.Device) -> Optimum:
    """Return a point described as if a fit had ended there. Its random effects only start the search for the modes."""
    return _search_runner(problem, device, x)(partial(check_point, x=x[~problem.space.is_random])).describe()


def _search_runner(problem: Problem, device: jax.Device, near: Vector | None) -> Callable[[Search], FinishedSearch]:
    """Return a function that runs a search on the problem's objective, or on its Laplace approximation."""
    if problem.space.random:
        from runrecon.fitting.random_effects import search_marginal  # It imports all of the Laplace code.

        return partial(search_marginal, problem, device, near)
    objective = CompiledObjective(problem, device)

    def run(search: Search) -> FinishedSearch:
        end = search(objective, problem.space)
        return FinishedSearch(problem.space, end, partial(_describe, objective, end))

    return run


def _describe(objective: CompiledObjective, end: OptimalityCheck) -> Optimum:
    space, x = objective.space, end.x
    reported, jacobian = objective.report(x)
    idle = (space.phase > 0) & end.idle
    inside = (space.phase > 0) & ~idle & (space.lower < x) & (x < space.upper)
    target = influenced(reported)
    gradient = np.zeros(x.size) if target is None else np.nan_to_num(jacobian[target[1]], posinf=0.0, neginf=0.0)
    components = objective.components(x, covariance_with(gradient, end.hessian, inside))
    unused = unused_parameters(idle, space.layout, components, jacobian)
    outcome = Outcome(x, end.value, end.gradient, end.hessian, end.max_gradient, unused, components, reported, jacobian)
    return Optimum(
        outcome,
        with_report_warnings(judge(end, space, unused), outcome),
        EffectsUncertainty.none(x.size, len(jacobian)),
        end.iterations,
        objective.caller.strong_zeros,
    )
