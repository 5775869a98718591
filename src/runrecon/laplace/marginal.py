"""The marginal objective L = f + log det H / 2 - n log(2 pi) / 2 at the mode, with its exact derivatives.

Write g for f + log det H / 2 as a function of theta and u. The mode moves with theta by D = -H^-1 f_u,theta. With
the multiplier w = H^-1 g_u, the gradient of L is g_theta - f_theta,u w, and its Hessian is that of the Lagrangian
g - w . f_u along (I, D).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.joint import HALF_LOG_2PI, part
from runrecon.fitting.laplace.kernels import Bends
from runrecon.fitting.laplace.modes import STEPS, Mode, Modes
from runrecon.model.problem import Problem

TRIAL_STEPS = 40  # Where the mode is farther than this from the last, the outer search does better to step back.
TRUSTED = 2.0  # SDs by which a prediction may move an effect
CANCELLED = 1e-12  # A curvature that is this share of its terms is their rounding error.


class Curvature(NamedTuple):
    """Each array has a column for each of theta, with zeros for those that are not free."""

    free: np.ndarray
    hessian: np.ndarray
    drift: np.ndarray  # D
    stiffening: np.ndarray  # The change in the log of the diagonal of H


@dataclass
class Point:
    """What is known at one theta. Without a mode, that is nothing more."""

    mode: Mode
    phase: int
    value: float = np.inf
    gradient: Any = None
    multiplier: Any = None
    inverse: Any = None  # The entries of H^-1 where H has any
    curvature: Curvature | None = None


class Marginal:
    """A surface for the outer search. Each inner search starts from the mode at the lowest point so far."""

    def __init__(self, problem: Problem, device: Any, near: np.ndarray | None = None) -> None:
        """`near` holds all of the parameters of a neighbouring problem's optimum."""
        self.space, self.effects = part(problem.space, False), part(problem.space, True)
        self.call, random = Caller(problem, device), problem.space.is_random
        x = problem.space.start if near is None else np.where(problem.space.phase > 0, near, problem.space.start)
        self.modes, self._first = Modes(self.call, x[~random], x[random], with_slope=True), x[random]
        self.first_theta = np.clip(x[~random], self.space.lower, self.space.upper)
        self.cost = 1.5 * int(np.count_nonzero(self.space.phase))
        self.constant = -HALF_LOG_2PI * np.count_nonzero(self.effects.phase)
        self.best: Point | None = None
        self.failed: Mode | None = None  # The latest inner search that did, unless there has been progress since
        self.sound: Point | None = None  # The latest with a finite Hessian
        self._latest: Point | None = None
        self._curved: Point | None = None

    def slope(self, x: np.ndarray, phase: int) -> tuple[float, np.ndarray]:
        point = self.at(x, phase)
        return point.value, np.full(x.size, np.nan) if point.mode.failure else point.gradient

    def hessian(self, x: np.ndarray, phase: int, free: np.ndarray) -> np.ndarray:
        point = self.curved(x, phase, free)
        return np.full((x.size, x.size), np.nan) if point.curvature is None else point.curvature.hessian

    def at(self, theta: np.ndarray, phase: int) -> Point:
        self.call.enter(phase)
        for point in self._curved, self._latest, self.best:
            if point and point.phase == phase and np.array_equal(point.mode.theta, theta):
                return point
        theta = np.array(theta, float)
        most = TRIAL_STEPS if self.best and self.best.phase == phase else STEPS
        mode = self.modes.find(theta, start := self._predicted(theta), most)
        if mode.failure and not np.array_equal(start, other := self.best.mode.u if self.best else self.effects.start):
            mode = self.modes.find(theta, other, most)
        spoiled = mode.failure == "not finite" or np.isnan(mode.at.slope[0][self.space.phase > 0]).any()
        if spoiled and not self.best and np.isfinite(mode.joint) and self.call.strengthen():
            return self.at(theta, phase)
        return self._remembered(mode, phase)

    def confirmed(self, theta: np.ndarray, phase: int) -> Point:
        """The point, with the pattern held against an exact product."""
        point = self.at(theta, phase)
        if (mode := self.modes.confirmed(point.mode)) is point.mode:
            return point
        self.best = self._curved = self.sound = None
        return self._remembered(mode, phase)

    def curved(self, theta: np.ndarray, phase: int, free: np.ndarray) -> Point:
        """The point, confirmed and with its curvature."""
        point = self.at(theta, phase)
        if point.curvature is not None and not np.any(free & ~point.curvature.free):
            return point
        if not (point := self.confirmed(theta, phase)).mode.failure:
            point.curvature, self._curved = self._curvature(point, free), point
            self.sound = point if np.isfinite(point.curvature.hessian).all() else self.sound
        return point

    def bend(self, point: Point, directions: np.ndarray) -> Bends:
        mode, along = point.mode, np.zeros((max(point.mode.theta.size, 1), point.mode.theta.size))
        along[: len(directions)] = directions
        at = mode.theta, mode.u, mode.at.factor, point.multiplier
        return self.call.planned(kernels.curvature, *at, along, np.array(len(directions)))

    def _predicted(self, theta: np.ndarray) -> np.ndarray:
        """The best mode, moved as the latest Hessian says it will, unless that is too far to trust."""
        if not self.best:
            return self._first
        mode, curvature = self.best.mode, self._curved and self._curved.curvature
        if not curvature:
            return mode.u
        move = curvature.drift @ (theta - mode.theta)
        near = np.all(move**2 * mode.at.entries[self.modes.structure.plan.diagonal] < TRUSTED**2)
        return mode.u + move if near else mode.u

    def _remembered(self, mode: Mode, phase: int) -> Point:
        if self.best and self.best.mode.at.entries.size != mode.at.entries.size:
            self._first = self.best.mode.u
            self.best = self._curved = self.sound = None  # They had too few entries.
        point = self._latest = Point(mode, phase)
        if mode.failure:
            self.failed = mode
            return point
        point.gradient, point.multiplier, point.inverse = mode.at.slope
        point.value = mode.joint + mode.log_determinant / 2 + self.constant
        if self.best and point.value < self.best.value - 1e-3:
            self.failed = None
        if not self.best or self.best.phase != phase or point.value <= self.best.value + 1e-9:
            self.best = point
        return point

    def _curvature(self, point: Point, free: np.ndarray) -> Curvature:
        bends, rows = self.bend(point, np.eye(free.size)[free]), np.maximum(np.cumsum(free) - 1, 0)
        unrelaxed, drift, direct, through_mode, change = (np.where(free, part[rows].T, 0.0) for part in bends[:5])
        stiffening = change / point.mode.at.entries[self.modes.structure.plan.diagonal, None]
        sizes = np.abs(unrelaxed) + np.sum(stiffening**2, axis=0)
        with np.errstate(invalid="ignore", over="ignore"):
            hessian = direct + drift.T @ through_mode
            # An SD of effects that no data inform drops out of L only by cancellation.
            flat = np.maximum(np.abs(np.diagonal(hessian)), np.abs(point.gradient)) < CANCELLED * sizes
            hessian = np.where(np.outer(free & ~flat, free & ~flat), (hessian + hessian.T) / 2, 0.0)
        if np.isnan(hessian).any() and self.call.strengthen(kernels.curvature):
            return self._curvature(point, free)
        point.gradient = np.where(flat, 0.0, point.gradient)
        return Curvature(free.copy(), hessian, drift, stiffening)
