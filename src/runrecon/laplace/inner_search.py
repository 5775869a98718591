"""The inner search: the effects that minimize the joint objective at given other parameters."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.newton import DEFINITE, Iterate, newton, newton_with_slope
from runrecon.fitting.laplace.planning import first_structure, widened

STEPS, AT_ONCE = 200, 20
LEAST_DAMPING = 1e-4

Failure = Literal["", "not finite", "not definite", "not settled"]


@dataclass(frozen=True)
class Mode:
    """Where the search ended, and why that is no mode if it is none."""

    theta: np.ndarray
    u: np.ndarray
    at: Iterate
    failure: Failure = ""

    @property
    def joint(self) -> float:
        return float(self.at.summary.value)

    @property
    def log_determinant(self) -> float:
        return float(self.at.summary.log_determinant)


class Modes:
    """Searches on the caller's problem, with a structure that grows if the Hessian turns out to have more."""

    def __init__(self, call: Caller, theta: np.ndarray, u: np.ndarray, with_slope: bool = False) -> None:
        self.call, self._kernel = call, newton_with_slope if with_slope else newton
        self.structure = first_structure(call, theta, u, lambda *at: self.measure(*at).entries)

    def find(self, theta: np.ndarray, u: np.ndarray, most: int = STEPS) -> Mode:
        mode = self._search(theta, u, most)
        return self.confirmed(mode) if mode.failure else mode

    def confirmed(self, mode: Mode) -> Mode:
        """The mode itself if its entries are the whole Hessian, and otherwise the one that is found with them all."""
        while not self.structure.holds(self.call, mode.theta, mode.u, mode.at.entries):
            before, self.structure = self.structure, widened(self.call, self.structure, mode.theta, mode.u)
            if self.structure is before:
                break
            mode = self._search(mode.theta, mode.u)
        return mode

    def solve(self, mode: Mode, vector: np.ndarray) -> np.ndarray:
        return self.call.planned(kernels.solution, mode.at.factor, vector)

    def measure(self, theta: np.ndarray, u: np.ndarray, damping: float = 0.0, steps: int = 1) -> Iterate:
        return self.call.planned(self._kernel, theta, u, np.array([damping, steps], float))

    def _search(self, theta: np.ndarray, u: np.ndarray, most: int = STEPS) -> Mode:
        damping, stalls, steps = 0.0, 0, 0
        while steps < most:
            at = self.measure(theta, u, damping, 1 if damping else AT_ONCE)
            now, u = at.summary, at.u
            steps += now.steps
            if now.settled and not damping:
                return Mode(theta, u, at)
            definite = now.least > DEFINITE
            if not np.isfinite(now.value + (now.decrement if definite else at.entries.sum())):
                return Mode(theta, u, at, "not finite")
            if not definite:
                damping = max(10 * damping, LEAST_DAMPING)
                continue
            if now.settled and (stalls := stalls + 1) <= 2:
                # There is no slope here, and no minimum. A saddle is left by a step in nearly any direction.
                curvatures = np.abs(at.entries[self.structure.plan.diagonal])
                u = u + np.random.default_rng(stalls).normal(size=u.size) * 0.01 / np.sqrt(1 + curvatures)
            elif now.settled or now.stuck:
                break
            else:
                u = at.onward
            damping = damping / 10 if damping > LEAST_DAMPING else 0.0
        at = self.measure(theta, u)
        failure: Failure = "not settled" if at.summary.least > DEFINITE else "not definite"
        return Mode(theta, u, at, "" if at.summary.settled else failure)
