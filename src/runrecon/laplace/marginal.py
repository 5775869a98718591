"""The marginal objective L = f + log det H / 2 - n log(2 pi) / 2 at the mode, with its exact derivatives.

Write g for f + log det H / 2 as a function of theta and u. The mode moves with theta by D = -H^-1 f_u,theta. With
the multiplier w = H^-1 g_u, the gradient of L is g_theta - f_theta,u w, and its Hessian is that of the Lagrangian
g - w . f_u along (I, D).
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from runrecon.compiling.caller import KernelCaller
from runrecon.hessian.sparse_ldl import blank_factor
from runrecon.laplace.inner_search import MOST_INNER_STEPS, InnerSearch, Mode
from runrecon.laplace.joint import Effects, Entries, Theta, normalizing_constant, split_space
from runrecon.laplace.kernels import HessianProducts, lagrangian_products, marginal_hessian
from runrecon.model.problem import LAST_PHASE, Problem
from runrecon.optimize.objective import Mask, Matrix, Vector

TRIAL_STEPS = 40  # Where the mode is farther than this from the last, the outer search does better to step back.
TRUSTED_MOVE = 2.0  # SDs by which a predicted mode may move an effect
CLEAR_PROGRESS = 1e-3  # Once L has fallen by this, an inner search that failed before explains nothing.
AS_LOW = 1e-9  # A point that is no more than this above the best takes its place.


class MarginalCurvature(NamedTuple):
    """Second derivatives at one theta. The columns of parameters that are not `free` are zero."""

    free: Mask
    hessian: Float[np.ndarray, "theta theta"]
    du_dtheta: Float[np.ndarray, "effect theta"]  # D
    dlog_diagonal: Float[np.ndarray, "effect theta"]  # The derivatives of the log of the diagonal of H


@dataclass
class MarginalPoint:
    """What is known at one theta. If the inner search failed, that is the mode alone."""

    mode: Mode
    phase: int
    value: float = np.inf
    gradient: Theta = None
    multiplier: Effects = None
    inverse: Entries = None  # Of H^-1
    curvature: MarginalCurvature | None = None


class MarginalObjective:
    """The `Objective` of the outer search. Each inner search starts from the mode at the lowest point so far.

    Attributes:
        space: That of theta.
        effects: That of u.
        best: The lowest point so far.
        last_failure: The latest inner search that failed, unless there has been progress since.
        last_finite: The latest point with a finite Hessian.
    """

    def __init__(self, problem: Problem, device: jax.Device, near: Vector | None = None) -> None:
        """`near` holds all of the parameters of a neighbouring problem's optimum."""
        self.space, self.effects = split_space(problem.space)
        self.caller = KernelCaller(problem, device)
        random = problem.space.is_random
        x = problem.space.start if near is None else np.where(problem.space.phase > 0, near, problem.space.start)
        self.inner = InnerSearch(self.caller, x[~random], x[random], with_gradient=True)
        self.hessian_cost = 1.5 * int(np.count_nonzero(self.space.phase))
        self.best: MarginalPoint | None = None
        self.last_failure: Mode | None = None
        self.last_finite: MarginalPoint | None = None
        self._latest: MarginalPoint | None = None
        self._with_curvature: MarginalPoint | None = None
        self._first_theta = np.clip(x[~random], self.space.lower, self.space.upper)
        self._first_u = x[random]
        self._constant = normalizing_constant(self.effects)

    def prepare(self) -> None:
        """Compile the kernels. The Hessian's takes as long as all the others, so it is begun beside them."""
        theta, u = self.space.start, self.effects.start
        factor = blank_factor(self.caller.plan.tiling)
        examples = theta, u, factor, u, self._no_directions(), np.array(0)
        program = self.caller.program(lagrangian_products, True, examples)
        if not program.ready:
            with ThreadPoolExecutor(1) as pool:
                compiling = pool.submit(program.prepare)
                self.at(self._first_theta, LAST_PHASE)
                compiling.result()

    def value_and_grad(self, x: Theta, phase: int) -> tuple[float, Theta]:
        point = self.at(x, phase)
        return point.value, np.full(x.size, np.nan) if point.mode.failure else point.gradient

    def hessian(self, x: Theta, phase: int, free: Mask) -> Matrix:
        point = self.with_curvature(x, phase, free)
        return np.full((x.size, x.size), np.nan) if point.curvature is None else point.curvature.hessian

    def at(self, theta: Theta, phase: int) -> MarginalPoint:
        """Return the point with its value and gradient."""
        self.caller.set_phase(phase)
        for point in self._with_curvature, self._latest, self.best:
            if point and point.phase == phase and np.array_equal(point.mode.theta, theta):
                return point
        theta = np.array(theta, float)
        most_steps = TRIAL_STEPS if self.best and self.best.phase == phase else MOST_INNER_STEPS
        start = self._predicted_mode(theta)
        mode = self.inner.find_mode(theta, start, most_steps)
        fallback = self.best.mode.u if self.best else self.effects.start
        if mode.failure and not np.array_equal(start, fallback):
            mode = self.inner.find_mode(theta, fallback, most_steps)
        if not self.best and self._lacks_derivatives(mode) and self.caller.use_strong_zeros():
            return self.at(theta, phase)
        return self._record(mode, phase)

    def confirmed(self, theta: Theta, phase: int) -> MarginalPoint:
        """Return the point, with the sparsity pattern checked against an exact product."""
        point = self.at(theta, phase)
        mode = self.inner.confirmed(point.mode)
        if mode is point.mode:
            return point
        self._forget_points()
        return self._record(mode, phase)

    def with_curvature(self, theta: Theta, phase: int, free: Mask) -> MarginalPoint:
        """Return the point, confirmed and with its second derivatives."""
        point = self.at(theta, phase)
        if point.curvature is not None and not np.any(free & ~point.curvature.free):
            return point
        point = self.confirmed(theta, phase)
        if not point.mode.failure:
            point.curvature = self._curvature(point, free)
            self._with_curvature = point
            if np.isfinite(point.curvature.hessian).all():
                self.last_finite = point
        return point

    def products(self, point: MarginalPoint, directions: Float[np.ndarray, "direction theta"]) -> HessianProducts:
        """Return the Lagrangian's products along up to as many directions as theta has elements."""
        padded = self._no_directions()
        padded[: len(directions)] = directions
        at = point.mode.theta, point.mode.u, point.mode.iterate.factor, point.multiplier
        return self.caller.with_plan(lagrangian_products, *at, padded, np.array(len(directions)))

    def variances(self, point: MarginalPoint) -> Effects:
        """Return the diagonal of H^-1: each effect's variance at known theta."""
        return point.inverse[self.inner.structure.plan.diagonal]

    def _no_directions(self) -> Float[np.ndarray, "direction theta"]:
        size = self.space.start.size
        return np.zeros((max(size, 1), size))

    def _lacks_derivatives(self, mode: Mode) -> bool:
        """Return whether f is finite at the mode and yet a derivative is not."""
        assert mode.iterate.marginal is not None
        lacking = mode.failure == "not finite" or np.isnan(mode.iterate.marginal.gradient[self.space.phase > 0]).any()
        return bool(lacking and np.isfinite(mode.joint))

    def _predicted_mode(self, theta: Theta) -> Effects:
        """Return the best mode, moved as the latest Hessian says it will, unless that is too far to trust."""
        if not self.best:
            return self._first_u
        mode = self.best.mode
        if not (self._with_curvature and self._with_curvature.curvature):
            return mode.u
        move = self._with_curvature.curvature.du_dtheta @ (theta - mode.theta)
        return mode.u + move if np.all(move**2 * self.inner.diagonal(mode) < TRUSTED_MOVE**2) else mode.u

    def _forget_points(self) -> None:
        """Drop the points that were computed with too few entries of H."""
        self.best = self._with_curvature = self.last_finite = None

    def _record(self, mode: Mode, phase: int) -> MarginalPoint:
        if self.best and self.best.mode.iterate.entries.size != mode.iterate.entries.size:
            self._first_u = self.best.mode.u
            self._forget_points()
        point = self._latest = MarginalPoint(mode, phase)
        if mode.failure:
            self.last_failure = mode
            return point
        assert mode.iterate.marginal is not None
        point.gradient, point.multiplier, point.inverse = mode.iterate.marginal
        point.value = mode.joint + mode.log_determinant / 2 + self._constant
        if self.best and point.value < self.best.value - CLEAR_PROGRESS:
            self.last_failure = None
        if not self.best or self.best.phase != phase or point.value <= self.best.value + AS_LOW:
            self.best = point
        return point

    def _curvature(self, point: MarginalPoint, free: Mask) -> MarginalCurvature:
        """Return the second derivatives. A parameter that L ignores but for rounding gets zeros, and no gradient."""
        products = self.products(point, np.eye(free.size)[free])

        def by_parameter(by_direction: np.ndarray) -> np.ndarray:
            result = np.zeros((free.size, *by_direction.shape[1:]))
            result[free] = by_direction[: free.sum()]
            return result

        products = HessianProducts._make([*map(by_parameter, products[:-2]), products.y, products.entries])
        with np.errstate(invalid="ignore", over="ignore"):
            hessian, dlog_diagonal, noise = marginal_hessian(products, self.inner.diagonal(point.mode), free)
            flat = np.maximum(np.abs(np.diagonal(hessian)), np.abs(point.gradient)) < noise
        hessian = np.where(flat | flat[:, None], 0.0, hessian)
        if np.isnan(hessian).any() and self.caller.use_strong_zeros(lagrangian_products):
            return self._curvature(point, free)
        point.gradient = np.where(flat, 0.0, point.gradient)
        return MarginalCurvature(free.copy(), hessian, products.du_dtheta.T, dlog_diagonal.T)


class LaplaceFit(NamedTuple):
    """What is needed to go on computing at the optimum of a marginal objective."""

    marginal: MarginalObjective
    point: MarginalPoint
