"""The inner search: the effects that minimize the joint objective at given theta.

Newton steps run on the device for as long as they need no help. The host damps them where H is not positive definite,
moves off saddles, and widens the sparsity pattern if H turns out to have more entries.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from runrecon.compiling.caller import KernelCaller
from runrecon.laplace.joint import Effects, Theta
from runrecon.laplace.kernels import InnerIterate, inner_newton, inner_newton_and_gradient, solve_inner
from runrecon.laplace.structure import initial_structure, widened

MOST_INNER_STEPS = 200
STEPS_PER_CALL = 20
LEAST_DAMPING = 1e-4
MOST_SADDLES = 2

InnerFailure = Literal["", "not finite", "not definite", "not converged"]


@dataclass(frozen=True)
class Mode:
    """Where the search ended, and why that is no mode if it is none."""

    theta: Theta
    u: Effects
    iterate: InnerIterate
    failure: InnerFailure = ""

    @property
    def joint(self) -> float:
        return float(self.iterate.status.value)

    @property
    def log_determinant(self) -> float:
        return float(self.iterate.status.log_determinant)


class InnerSearch:
    """Searches on the caller's problem. With `with_gradient`, each mode comes with the marginal gradient."""

    def __init__(self, caller: KernelCaller, theta: Theta, u: Effects, with_gradient: bool = False) -> None:
        self.caller = caller
        self._kernel = inner_newton_and_gradient if with_gradient else inner_newton
        self.structure = initial_structure(caller, theta, u, lambda theta, u: self.newton(theta, u).entries)

    def find_mode(self, theta: Theta, u: Effects, most_steps: int = MOST_INNER_STEPS) -> Mode:
        """Return the end of a search from u. Only if it fails is the sparsity pattern confirmed."""
        mode = self._search(theta, u, most_steps)
        return self.confirmed(mode) if mode.failure else mode

    def confirmed(self, mode: Mode) -> Mode:
        """Return the mode itself if its entries are the whole of H, and otherwise the one found with them all."""
        while not self.structure.is_complete(self.caller, mode.theta, mode.u, mode.iterate.entries):
            before = self.structure
            self.structure = widened(self.caller, before, mode.theta, mode.u)
            if self.structure is before:
                break
            mode = self._search(mode.theta, mode.u, MOST_INNER_STEPS)
        return mode

    def solve(self, mode: Mode, vector: Effects) -> Effects:
        """Return the inverse of H at the mode, times a vector."""
        return self.caller.with_plan(solve_inner, mode.iterate.factor, vector)

    def diagonal(self, mode: Mode) -> Effects:
        """Return the diagonal of H at the mode."""
        return mode.iterate.entries[self.structure.plan.diagonal]

    def newton(self, theta: Theta, u: Effects, damping: float = 0.0, steps: int = 1) -> InnerIterate:
        """Return the last of up to so many iterates. With one step, that is what is known at u itself."""
        return self.caller.with_plan(self._kernel, theta, u, np.array([damping, steps], float))

    def _search(self, theta: Theta, u: Effects, most_steps: int) -> Mode:
        damping = 0.0
        saddles = 0
        steps = 0
        while steps < most_steps:
            iterate = self.newton(theta, u, damping, 1 if damping else STEPS_PER_CALL)
            status = iterate.status
            u = iterate.u
            steps += status.steps
            if status.converged and not damping:
                return Mode(theta, u, iterate)
            if not np.isfinite(status.value + (status.decrement if status.definite else iterate.entries.sum())):
                return Mode(theta, u, iterate, "not finite")
            if not status.definite:
                damping = max(10 * damping, LEAST_DAMPING)
                continue
            if status.converged and saddles < MOST_SADDLES:
                # There is no gradient here, and no minimum. A saddle is left by a step in nearly any direction.
                saddles += 1
                curvatures = np.abs(iterate.entries[self.structure.plan.diagonal])
                u = u + np.random.default_rng(saddles).normal(size=u.size) * 0.01 / np.sqrt(1 + curvatures)
            elif status.converged or status.stuck:
                break
            else:
                u = iterate.next_u
            damping = damping / 10 if damping > LEAST_DAMPING else 0.0
        iterate = self.newton(theta, u)
        if iterate.status.converged:
            return Mode(theta, u, iterate)
        return Mode(theta, u, iterate, "not converged" if iterate.status.definite else "not definite")
