"""Fitting a problem with random effects: the outer search, the verdict, and SEs as TMB's `sdreport` gives them.

A value's variance is its variance with the effects at known theta, plus what it takes from theta directly and
through the modes (Kass and Steffey 1989).
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from runrecon.compiling.options import ONCE, compiled_with
from runrecon.errors import listing
from runrecon.fitting.convergence import Verdict, judge, with_doubts
from runrecon.fitting.curvature import probe
from runrecon.fitting.ending import End
from runrecon.fitting.found import LAPLACE, Candidate, WithEffects, dispensable
from runrecon.fitting.kernel import Component, Errors, Outcome, Reported, component
from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.explanations import singular, with_effects
from runrecon.fitting.laplace.factorization import blank_factor
from runrecon.fitting.laplace.joint import merged, observed, values
from runrecon.fitting.laplace.marginal import Curvature, Marginal, Point
from runrecon.fitting.laplace.variances import (
    conditional_covariance,
    conditional_variances,
    report_gradient,
    report_slope,
)
from runrecon.fitting.search import Search
from runrecon.fitting.surface import unit_scale
from runrecon.fitting.uncertainty import covariance, covariance_with, delta_method
from runrecon.model.problem import LAST_PHASE, Problem, changed


@dataclass(frozen=True, kw_only=True)
class Integrated(WithEffects):
    """With what is needed to go on computing at the optimum."""

    outer: Verdict  # On theta
    marginal: Marginal
    point: Point


def integrate(problem: Problem, device: Any, near: np.ndarray | None, search: Search) -> Candidate:
    """Where a search over theta ends. The modes are first sought from `near`, which holds all of the parameters."""

    def searched(problem: Problem) -> tuple[Marginal, End]:
        marginal = Marginal(problem, device, near)
        _prepare(marginal)
        while True:  # A search during which the pattern grew has compared values that lacked entries.
            structure = marginal.modes.structure
            end = search(marginal, marginal.space)
            marginal.curved(end.x, LAST_PHASE, marginal.space.phase > 0)
            if marginal.modes.structure is structure:
                return marginal, end

    with jax.enable_x64(True), np.errstate(all="ignore"):
        marginal, end = searched(problem)
        if (unused := _unused_effects(marginal, end)).any():
            space = replace(problem.space, phase=np.where(unused, 0, problem.space.phase))
            marginal, end = searched(changed(problem, space=space))

    def described() -> Integrated:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return _described(marginal, end, unused)

    return Candidate(marginal.space, end, described)


def _prepare(marginal: Marginal) -> None:
    """The Hessian's kernel takes as long to compile as all the others, so it is begun beside them."""
    theta, u = marginal.space.start, marginal.effects.start
    rest = theta, u, blank_factor(marginal.call.plan.tiling), u, np.zeros((max(theta.size, 1), theta.size)), np.array(0)
    if not (program := marginal.call.program(kernels.curvature, True, rest)).ready:
        with ThreadPoolExecutor(1) as pool:
            beside = pool.submit(program.prepare)
            marginal.at(marginal.first_theta, LAST_PHASE)
            beside.result()


@compiled_with(ONCE)
def describe(
    problem: Problem, theta: Array, u: Array, influences: list[Array]
) -> tuple[list[Component], list[Reported]]:
    p, by_block = values(problem, theta, u), dict(zip(map(id, observed(problem)), influences, strict=True))
    components = [component(name, term, by_block) for name, term in problem.terms(p).items()]
    return components, [Reported(name, quantity) for name, quantity in problem.report(p).items()]


def flattened(reported: list[Reported]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(item.quantity.value.ravel() for item in reported)])


def _unused_effects(marginal: Marginal, end: End) -> np.ndarray:
    """Effects that nothing depends on, because they belong to a project without observations."""
    problem = marginal.call.problem
    unused = np.zeros(problem.space.start.size, bool)
    if np.isfinite(end.value) or not marginal.failed or marginal.failed.failure != "not definite":
        return unused
    mode, structure = marginal.failed, marginal.modes.structure
    flat = structure.times(np.abs(mode.at.entries), np.ones(mode.u.size)) == 0
    components, _ = marginal.call(describe, mode.theta, mode.u, observed(problem))
    unused[problem.space.is_random] = flat & dispensable(marginal.effects, components, np.ones((1, flat.size)))
    return unused


def _described(marginal: Marginal, end: End, unused_effects: np.ndarray) -> Integrated:
    call, space, outer = marginal.call, marginal.call.problem.space, marginal.space
    point = marginal.curved(end.x, LAST_PHASE, outer.phase > 0)
    mode, diagonal, theta = point.mode, marginal.modes.structure.plan.diagonal, end.x
    u = marginal.effects.start if mode.failure == "not finite" and not marginal.best else mode.u
    blank = [np.full(block.shape, np.nan) for block in observed(call.problem)]
    components, reported = call(describe, theta, u, blank)
    finite, nothing = np.isfinite(flattened(reported)), np.zeros((u.size, theta.size))
    curvature = point.curvature or Curvature(outer.phase > 0, end.hessian, nothing, nothing)

    # As elsewhere, a parameter on a bound leaves no SE to what is computed from it, but other estimates keep theirs.
    inside = (outer.phase > 0) & (outer.lower < theta) & (theta < outer.upper)
    drift = np.where(inside, curvature.drift, 0.0)
    jacobian = _jacobian(marginal, theta, u, drift, finite)
    flat = (outer.phase > 0) & (end.gradient == 0) & ~end.hessian.any(axis=0)
    unused = flat & dispensable(outer, components, jacobian) if flat.any() else flat
    judged = with_effects(judge(end, outer, unused), marginal, point, end.value)

    matrix = covariance(end.hessian, judged)
    everything = np.zeros((space.start.size, theta.size))
    everything[~space.is_random], everything[space.is_random] = np.eye(theta.size), drift
    se, undetermined = delta_method(slopes := np.vstack([everything, jacobian]), matrix, judged)
    moving = np.append(space.is_random, np.ones(finite.size, bool))
    if judged.minimum:
        open_ended = np.abs(curvature.stiffening[:, np.isin(judged.status, ["unused", "not identified"])]).sum(1) > 1e-6
        own = merged(space, np.zeros(theta.size), np.where(open_ended, np.nan, point.inverse[diagonal]))
        variances, moving[own.size :] = conditional_variances(marginal, point, finite, open_ended)
        se = np.sqrt(se**2 + np.append(own, variances))
        last = next((item.quantity.value.size - 1 for item in reported if item.quantity.value.size), None)
        if blank and last is not None and finite[last]:
            direction = covariance_with(jacobian[last], end.hessian, inside & ~flat)
            components, _ = call(describe, theta, u, _influences(marginal, point, last, direction))
    else:
        se[:] = np.nan
    se[: space.start.size][space.phase == 0] = np.nan
    if unused_effects.any():
        undetermined |= np.append(unused_effects, _moved_by(marginal, unused_effects, theta, u) != flattened(reported))
        se[undetermined] = np.nan

    meaningless = mode.failure or singular(marginal, point).any()
    components.append(Component(LAPLACE, np.nan if meaningless else point.value - mode.joint))
    errors, none = Errors(matrix, se, undetermined, moving), np.zeros(u.size, bool)
    outcome = Outcome(
        merged(space, theta, u),
        np.nan if meaningless else end.value,
        merged(space, end.gradient, none),
        end.hessian,
        end.max_gradient,
        merged(space, unused, none) | unused_effects,
        components,
        reported,
        jacobian,
        errors,
    )
    status = merged(space, judged.status, np.where(marginal.effects.phase > 0, "random", "fixed"))
    aside = listing(np.array(space.names)[unused_effects], 40) if unused_effects.any() else ""
    verdict = replace(
        judged,
        status=np.where(unused_effects, "unused", status),
        scale=merged(space, judged.scale, unit_scale(mode.at.entries[diagonal])),
        warnings=with_doubts(judged, outcome._replace(x=theta)).warnings,
        notices=judged.notices + [f"Set aside, for want of observations: {aside}."] * bool(aside),
    )
    found, given = (outcome, verdict, end.iterations, call.strong), partial(conditional_covariance, marginal, point)
    return Integrated(*found, outer=judged, errors=errors, slopes=slopes, given=given, marginal=marginal, point=point)


def _jacobian(
    marginal: Marginal, theta: np.ndarray, u: np.ndarray, drift: np.ndarray, finite: np.ndarray
) -> np.ndarray:
    jacobian = np.zeros((finite.size, theta.size))
    for j in np.flatnonzero(marginal.space.phase > 0).tolist() if finite.size else ():
        jacobian[:, j] = marginal.call(report_slope, theta, u, np.eye(1, theta.size, j)[0], drift[:, j].copy())
    if np.isnan(jacobian[finite]).any() and np.isfinite(drift).all() and marginal.call.strengthen(report_slope):
        return _jacobian(marginal, theta, u, drift, finite)
    return np.where(finite[:, None], jacobian, np.nan)


def _moved_by(marginal: Marginal, held: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """What would be reported with other values for effects that are held at their starts."""
    call, problem = marginal.call, marginal.call.problem
    call.use(changed(problem, space=replace(problem.space, start=problem.space.start + 0.01 * held * probe(held.size))))
    _, reported = call(describe, theta, u, observed(problem))
    call.use(problem)
    return flattened(reported)


def _influences(marginal: Marginal, point: Point, row: int, along: np.ndarray) -> list[np.ndarray]:
    """The slope of one reported value in each observation: directly, through the modes, and through theta."""
    call, mode = marginal.call, point.mode
    direct, bent = call(report_gradient, mode.theta, mode.u, np.array(row)), marginal.bend(point, along[None])
    through = call(kernels.product, mode.theta, mode.u, 0 * along, marginal.modes.solve(mode, direct.u - bent.u[0]))
    return [a - b - c for a, b, c in zip(direct.y, bent.y, through.y, strict=True)]
