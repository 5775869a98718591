"""The profile of a value that depends on the effects.

A penalty inside the integral would change the determinant, and the profile would then not be least at the estimate.
So the penalty moves the effects only in f, and the determinant stays that at the free modes:

    min over u of (f + penalty) + log det H / 2 - n log(2 pi) / 2

This is the usual profile for a value that depends on theta alone, and its curvature is that of the value's SE.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from runrecon.fitting.convergence import judge
from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.explanations import inner_failure
from runrecon.fitting.laplace.joint import merged, observed
from runrecon.fitting.laplace.marginal import Marginal
from runrecon.fitting.laplace.modes import Mode, Modes
from runrecon.fitting.laplace.optimum import Integrated, describe, flattened
from runrecon.fitting.search import Near, newton_search
from runrecon.model.problem import LAST_PHASE, Problem


class Held(NamedTuple):
    """`values` are the parameters and then what is reported. The components end with the Laplace term."""

    reasons: list[str]
    max_gradient: float
    on_bound: np.ndarray
    components: np.ndarray
    values: np.ndarray


class _Surface:
    """The marginal objective, less the least f, plus the least f with the penalty."""

    def __init__(self, base: Integrated, pulled: Problem, device: Any) -> None:
        self.marginal, mode = Marginal(base.marginal.call.problem, device, base.outcome.x), base.point.mode
        self.modes, self.cost = Modes(Caller(pulled, device), mode.theta, mode.u), self.marginal.cost
        self._least, self._u = np.inf, mode.u

    def mode(self, x: np.ndarray, phase: int) -> Mode:
        self.modes.call.enter(phase)
        return self.modes.confirmed(self.modes.find(x, self._u))

    def slope(self, x: np.ndarray, phase: int) -> tuple[float, np.ndarray]:
        point = self.marginal.confirmed(x, phase)
        if point.mode.failure or (pulled := self.mode(x, phase)).failure:
            return np.inf, np.full(x.size, np.nan)
        free_slope = self.marginal.call(kernels.joint_slopes, x, point.mode.u)[1][0]
        pulled_slope = self.modes.call(kernels.joint_slopes, x, pulled.u)[1][0]
        if (value := point.value - point.mode.joint + pulled.joint) < self._least:
            self._least, self._u = value, pulled.u
        return value, point.gradient - free_slope + pulled_slope

    def hessian(self, x: np.ndarray, phase: int, free: np.ndarray) -> np.ndarray:
        whole = self.marginal.hessian(x, phase, free)
        free_part = _least_f_hessian(self.marginal.modes, self.marginal.at(x, phase).mode, free)
        return whole - free_part + _least_f_hessian(self.modes, self.mode(x, phase), free)


def _least_f_hessian(modes: Modes, mode: Mode, free: np.ndarray) -> np.ndarray:
    hessian, (direct, crossed) = np.zeros((free.size, free.size)), ([], [])
    for j in np.flatnonzero(free).tolist():
        pull = modes.call(kernels.product, mode.theta, mode.u, np.eye(1, free.size, j)[0], np.zeros_like(mode.u))
        direct.append(pull.theta[free])
        crossed.append(pull.u)
    if free.any():
        solved = np.array([modes.solve(mode, column) for column in crossed])
        hessian[np.ix_(free, free)] = np.array(direct) - solved @ np.array(crossed).T
    return hessian


def refit_held(base: Integrated, pulled: Problem, device: Any) -> Held:
    """`pulled` is the base fit's problem with the penalty among its components."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        surface, unused = _Surface(base, pulled, device), base.outer.status == "unused"
        marginal = surface.marginal
        end = newton_search(surface, marginal.space, Near(base.point.mode.theta, base.outcome.hessian))
        verdict, mode, point = (
            judge(end, marginal.space, unused),
            surface.mode(end.x, LAST_PHASE),
            marginal.at(end.x, LAST_PHASE),
        )
        reasons = (
            [f"With the value held, {inner_failure(marginal, point.mode)}"] if point.mode.failure else verdict.reasons
        )
        if np.any(
            (marginal.effects.phase > 0) & ((mode.u < marginal.effects.lower) | (mode.u > marginal.effects.upper))
        ):
            reasons = [*reasons, "With the value held, random effects are outside their bounds."]
        components, reported = marginal.call(describe, end.x, mode.u, observed(marginal.call.problem))
    return Held(
        reasons,
        end.max_gradient,
        merged(pulled.space, verdict.on_bound, np.zeros(mode.u.size, bool)),
        np.array([*(item.value for item in components), point.value - point.mode.joint]),
        np.append(merged(pulled.space, np.where(unused, np.nan, end.x), mode.u), flattened(reported)),
    )
