"""The profile likelihood of a value that depends on the effects. A penalty holds the value.

A penalty inside the integral would change the determinant, and the profile would then not be least at the estimate.
So the penalty moves the effects only in f, and the determinant stays that at the free modes. The profile objective is

    L(theta) - min over u of f + min over u of (f + penalty)

This is the usual profile for a value that depends on theta alone, and its curvature is that of the value's SE.
"""

import numpy as np

from runrecon.compiling.caller import KernelCaller
from runrecon.laplace.inner_search import InnerSearch, Mode
from runrecon.laplace.joint import Theta, merged
from runrecon.laplace.kernels import joint_hessian_product, joint_value_and_grad
from runrecon.laplace.marginal import LaplaceFit, MarginalObjective
from runrecon.model.problem import Problem
from runrecon.optimize.objective import Mask, Matrix


class ProfileObjective:
    """The profile objective as an `Objective`. `penalized` is the base fit's problem with the penalty added."""

    def __init__(self, base: LaplaceFit, penalized: Problem) -> None:
        problem, device = base.marginal.caller.problem, base.marginal.caller.device
        mode = base.point.mode
        self.marginal = MarginalObjective(problem, device, merged(problem.space, mode.theta, mode.u))
        self.hessian_cost = self.marginal.hessian_cost
        self._penalized = InnerSearch(KernelCaller(penalized, device), mode.theta, mode.u)
        self._best_value = np.inf
        self._best_u = mode.u

    def penalized_mode(self, x: Theta, phase: int) -> Mode:
        self._penalized.caller.set_phase(phase)
        return self._penalized.confirmed(self._penalized.find_mode(x, self._best_u))

    def value_and_grad(self, x: Theta, phase: int) -> tuple[float, Theta]:
        point = self.marginal.confirmed(x, phase)
        penalized = None if point.mode.failure else self.penalized_mode(x, phase)
        if penalized is None or penalized.failure:
            return np.inf, np.full(x.size, np.nan)
        _, (free_gradient, _) = self.marginal.caller(joint_value_and_grad, x, point.mode.u)
        _, (penalized_gradient, _) = self._penalized.caller(joint_value_and_grad, x, penalized.u)
        value = point.value - point.mode.joint + penalized.joint
        if value < self._best_value:
            self._best_value = value
            self._best_u = penalized.u
        return value, point.gradient - free_gradient + penalized_gradient

    def hessian(self, x: Theta, phase: int, free: Mask) -> Matrix:
        of_marginal = self.marginal.hessian(x, phase, free)
        of_free = _schur_complement(self.marginal.inner, self.marginal.at(x, phase).mode, free)
        return of_marginal - of_free + _schur_complement(self._penalized, self.penalized_mode(x, phase), free)


def _schur_complement(inner: InnerSearch, mode: Mode, free: Mask) -> Matrix:
    """Return the Hessian in theta of the least f over u, which is f_theta,theta - f_theta,u H^-1 f_u,theta."""
    hessian = np.zeros((free.size, free.size))
    if free.any():
        no_u = np.zeros_like(mode.u)
        products = [
            inner.caller(joint_hessian_product, mode.theta, mode.u, axis, no_u) for axis in np.eye(free.size)[free]
        ]
        direct = np.array([product.theta[free] for product in products])
        crossed = np.array([product.u for product in products])
        solved = np.array([inner.solve(mode, row) for row in crossed])
        hessian[np.ix_(free, free)] = direct - solved @ crossed.T
    return hessian
