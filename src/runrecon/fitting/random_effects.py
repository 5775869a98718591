"""Fitting a problem with random effects: the search on its Laplace approximation, and what is known at its end."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from runrecon.fitting.outcome import (
    LAPLACE,
    Component,
    Outcome,
    Reported,
    components_at,
    influenced,
    reported_at,
    reported_vector,
    unused_parameters,
)
from runrecon.fitting.result import (
    ByValue,
    EffectsUncertainty,
    FinishedSearch,
    Optimum,
    ValueMask,
    covariance_with,
    with_report_warnings,
)
from runrecon.hessian.products import probe
from runrecon.jaxtools.xla_options import ONCE, compiled_with
from runrecon.laplace.diagnostics import explain_failure, judge_effects, singular_effects
from runrecon.laplace.joint import Effects, ObservedValues, Theta, merged, observed_values, parameter_values
from runrecon.laplace.kernels import joint_hessian_product
from runrecon.laplace.marginal import LaplaceFit, MarginalObjective
from runrecon.laplace.profile import ProfileObjective
from runrecon.laplace.variances import conditional_covariance, conditional_variances, report_gradient, report_jvp
from runrecon.model.problem import LAST_PHASE, Problem, changed
from runrecon.optimize.objective import Mask, Vector, unit_scale
from runrecon.optimize.optimality import OptimalityCheck
from runrecon.optimize.search import Search, WarmStart, newton_search
from runrecon.optimize.verdict import Verdict, judge, set_aside

# An effect's variance is undetermined if the log of its curvature has this derivative in an undetermined parameter.
GOVERNED = 1e-6


def search_marginal(problem: Problem, device: jax.Device, near: Vector | None, search: Search) -> FinishedSearch:
    """Return where a search over theta ends. The modes are first sought from `near`, which holds all parameters."""

    def run(problem: Problem) -> tuple[MarginalObjective, OptimalityCheck]:
        marginal = MarginalObjective(problem, device, near)
        marginal.prepare()
        while True:  # A search during which the pattern grew has compared values that lacked entries.
            structure = marginal.inner.structure
            end = search(marginal, marginal.space)
            marginal.with_curvature(end.x, LAST_PHASE, marginal.space.phase > 0)
            if marginal.inner.structure is structure:
                return marginal, end

    with jax.enable_x64(True), np.errstate(all="ignore"):
        marginal, end = run(problem)
        unused = _unused_effects(marginal, end)
        if unused.any():
            space = replace(problem.space, phase=np.where(unused, 0, problem.space.phase))
            marginal, end = run(changed(problem, space=space))

    def describe() -> Optimum:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return _describe(marginal, end, unused)

    return FinishedSearch(marginal.space, end, describe)


@compiled_with(ONCE)
def _evaluate(
    problem: Problem, theta: Theta, u: Effects, influences: ObservedValues
) -> tuple[list[Component], list[Reported]]:
    p = parameter_values(problem, theta, u)
    return components_at(problem, p, influences), reported_at(problem, p)


def _without_influences(
    marginal: MarginalObjective, theta: Theta, u: Effects
) -> tuple[list[Component], list[Reported]]:
    """Return the components, with NaN for their influences, and what is reported."""
    blank = [np.full(values.shape, np.nan) for values in observed_values(marginal.caller.problem)]
    return marginal.caller(_evaluate, theta, u, blank)


def _unused_effects(marginal: MarginalObjective, end: OptimalityCheck) -> Mask:
    """Return a mask, over all parameters, of the effects that belong to a project without observations."""
    space, mode = marginal.caller.problem.space, marginal.last_failure
    unused = np.zeros(space.start.size, bool)
    if np.isfinite(end.value) or not mode or mode.failure != "not definite":
        return unused
    idle = marginal.inner.structure.times(np.abs(mode.iterate.entries), np.ones(mode.u.size)) == 0
    components, _ = _without_influences(marginal, mode.theta, mode.u)
    unused[space.is_random] = unused_parameters(idle, marginal.effects.layout, components, np.ones((1, idle.size)))
    return unused


def _describe(marginal: MarginalObjective, end: OptimalityCheck, unused_effects: Mask) -> Optimum:
    space, outer, theta = marginal.caller.problem.space, marginal.space, end.x
    point = marginal.with_curvature(theta, LAST_PHASE, outer.phase > 0)
    fit, mode = LaplaceFit(marginal, point), point.mode
    u = marginal.effects.start if mode.failure == "not finite" and not marginal.best else mode.u
    components, reported = _without_influences(marginal, theta, u)
    values = reported_vector(reported)
    finite = np.isfinite(values)

    # As elsewhere, a parameter on a bound leaves no SE to what is computed from it, but other estimates keep theirs.
    inside = (outer.phase > 0) & (outer.lower < theta) & (theta < outer.upper)
    du_dtheta = np.where(inside, point.curvature.du_dtheta, 0.0) if point.curvature else np.zeros((u.size, theta.size))
    jacobian = _report_jacobian(marginal, theta, u, du_dtheta, finite)
    idle = (outer.phase > 0) & end.idle
    unused = unused_parameters(idle, outer.layout, components, jacobian)
    verdict = judge_effects(judge(end, outer, unused), marginal, point, end.value)

    variances, dependent = _conditional_variances(fit, verdict, finite)
    target = influenced(reported)
    if verdict.minimum and target is not None and finite[target[1]] and observed_values(marginal.caller.problem):
        direction = covariance_with(jacobian[target[1]], end.hessian, inside & ~idle)
        components, _ = marginal.caller(_evaluate, theta, u, _influences(fit, target[1], direction))
    undetermined = np.zeros(variances.size, bool)
    if unused_effects.any():
        undetermined = np.append(unused_effects, _reported_with_moved(marginal, unused_effects, theta, u) != values)

    meaningless = mode.failure or singular_effects(marginal, point).any()
    components.append(Component(LAPLACE, np.nan if meaningless else point.value - mode.joint))
    outcome = Outcome(
        x=merged(space, theta, u),
        value=np.nan if meaningless else end.value,
        gradient=merged(space, end.gradient, np.zeros(u.size)),
        hessian=end.hessian,
        max_gradient=end.max_gradient,
        unused=merged(space, unused, np.zeros(u.size, bool)) | unused_effects,
        components=components,
        reported=reported,
        jacobian=jacobian,
    )
    return Optimum(
        outcome,
        _over_all_parameters(with_report_warnings(verdict, outcome), fit, unused_effects),
        EffectsUncertainty(
            space.is_random, du_dtheta, variances, dependent, undetermined, partial(conditional_covariance, fit)
        ),
        end.iterations,
        marginal.caller.strong_zeros,
        laplace=fit,
    )


def _over_all_parameters(verdict: Verdict, fit: LaplaceFit, unused_effects: Mask) -> Verdict:
    """Return the verdict on theta, with the effects' statuses and scales among its own."""
    marginal = fit.marginal
    space = marginal.caller.problem.space
    status = merged(space, verdict.status, np.where(marginal.effects.phase > 0, "random", "fixed"))
    notices = list(verdict.notices)
    if unused_effects.any():
        notices.append(set_aside(np.array(space.names)[unused_effects]))
    scale = merged(space, verdict.scale, unit_scale(marginal.inner.diagonal(fit.point.mode)))
    return replace(verdict, status=np.where(unused_effects, "unused", status), scale=scale, notices=notices)


def _conditional_variances(
    fit: LaplaceFit, verdict: Verdict, finite: Bool[np.ndarray, " reported"]
) -> tuple[ByValue, ValueMask]:
    """Return `EffectsUncertainty.variances` and `dependent`, given the verdict on theta."""
    marginal, point = fit
    space = marginal.caller.problem.space
    if not verdict.minimum or point.curvature is None:
        return np.full(space.start.size + finite.size, np.nan), np.append(space.is_random, np.ones(finite.size, bool))
    rates = point.curvature.dlog_diagonal[:, np.isin(verdict.status, ["unused", "not identified"])]
    undetermined = np.abs(rates).sum(axis=1) > GOVERNED
    of_effects = np.where(undetermined, np.nan, marginal.variances(point))
    of_parameters = np.where(space.phase == 0, np.nan, merged(space, np.zeros(point.mode.theta.size), of_effects))
    of_reported, dependent = conditional_variances(fit, finite, undetermined)
    return np.append(of_parameters, of_reported), np.append(space.is_random, dependent)


def _report_jacobian(
    marginal: MarginalObjective,
    theta: Theta,
    u: Effects,
    du_dtheta: Float[np.ndarray, "effect theta"],
    finite: Bool[np.ndarray, " reported"],
) -> Float[np.ndarray, "reported theta"]:
    jacobian = np.zeros((finite.size, theta.size))
    if not finite.size:
        return jacobian
    for j in np.flatnonzero(marginal.space.phase > 0).tolist():
        jacobian[:, j] = marginal.caller(report_jvp, theta, u, np.eye(1, theta.size, j)[0], du_dtheta[:, j].copy())
    spoiled = np.isnan(jacobian[finite]).any() and np.isfinite(du_dtheta).all()
    if spoiled and marginal.caller.use_strong_zeros(report_jvp):
        return _report_jacobian(marginal, theta, u, du_dtheta, finite)
    return np.where(finite[:, None], jacobian, np.nan)


def _reported_with_moved(
    marginal: MarginalObjective, held: Mask, theta: Theta, u: Effects
) -> Float[np.ndarray, " reported"]:
    """Return what would be reported with other values for effects that are held at their starts."""
    problem = marginal.caller.problem
    space = replace(problem.space, start=problem.space.start + 0.01 * held * probe(held.size))
    marginal.caller.set_problem(changed(problem, space=space))
    _, reported = _without_influences(marginal, theta, u)
    marginal.caller.set_problem(problem)
    return reported_vector(reported)


def _influences(fit: LaplaceFit, row: int, direction: Theta) -> ObservedValues:
    """Return one reported value's derivative in each observation: directly, through theta, and through the modes.

    `direction` is the covariance of theta with that value.
    """
    marginal, mode = fit.marginal, fit.point.mode
    direct = marginal.caller(report_gradient, mode.theta, mode.u, np.array(row))
    through_theta = marginal.products(fit.point, direction[None])
    along_u = marginal.inner.solve(mode, direct.u - through_theta.u[0])
    through_modes = marginal.caller(joint_hessian_product, mode.theta, mode.u, 0 * direction, along_u)
    return [a - b - c for a, b, c in zip(direct.y, through_theta.y, through_modes.y, strict=True)]


class ProfileRefit(NamedTuple):
    reasons: list[str]
    max_gradient: float
    on_bound: Mask
    components: Float[np.ndarray, " component"]  # Without the penalty, and with the Laplace term last
    values: ByValue


def refit_profile(base: Optimum, penalized: Problem) -> ProfileRefit:
    """Return one point of a profile likelihood. `penalized` is the base fit's problem with the penalty added."""
    assert base.laplace is not None
    unused = base.theta_verdict.status == "unused"
    with jax.enable_x64(True), np.errstate(all="ignore"):
        objective = ProfileObjective(base.laplace, penalized)
        marginal, effects = objective.marginal, objective.marginal.effects
        end = newton_search(objective, marginal.space, WarmStart(base.laplace.point.mode.theta, base.outcome.hessian))
        verdict = judge(end, marginal.space, unused)
        u = objective.penalized_mode(end.x, LAST_PHASE).u
        point = marginal.at(end.x, LAST_PHASE)
        reasons = list(verdict.reasons)
        if point.mode.failure:
            reasons = [f"With the value held, {explain_failure(marginal, point.mode)}"]
        if np.any((effects.phase > 0) & ((u < effects.lower) | (u > effects.upper))):
            reasons.append("With the value held, random effects are outside their bounds.")
        components, reported = _without_influences(marginal, end.x, u)
    return ProfileRefit(
        reasons,
        end.max_gradient,
        merged(penalized.space, verdict.on_bound, np.zeros(u.size, bool)),
        np.array([*(item.value for item in components), point.value - point.mode.joint]),
        np.append(merged(penalized.space, np.where(unused, np.nan, end.x), u), reported_vector(reported)),
    )
