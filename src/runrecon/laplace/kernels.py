"""What the approximation computes on the device. H is the Hessian of the joint objective f in the effects u.

None of these differentiates through the inner search. They follow the formulas of `marginal`.
"""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from runrecon.hessian.colouring import Colouring
from runrecon.hessian.linear_predictors import FactoredHessian
from runrecon.hessian.ordering import Tiling
from runrecon.hessian.products import AnyArray, Scalar, hessian_product, take
from runrecon.hessian.sparse_ldl import LdlFactor, correlate, factorize, inverse_entries, inverse_of, solve
from runrecon.jaxtools.linearity import LinearPredictors
from runrecon.jaxtools.xla_options import OFTEN, compiled_with
from runrecon.laplace.joint import Effects, Entries, ObservedValues, Theta, joint, observed_values, with_observed_values
from runrecon.model.problem import Problem
from runrecon.optimize.tolerances import (
    ARMIJO,
    CANCELLATION,
    INNER_DECREMENT,
    INNER_DECREMENT_NOISE,
    INNER_STEP,
    INNER_ZERO_PIVOT,
)

# A higher level of optimization makes these kernels no faster.
OPTIONS = {name: value for name, value in OFTEN.items() if name != "xla_backend_optimization_level"}

MOST_TRIALS = 80  # Of one Newton step and the steps that follow it with the same factor
NEAR_MODE = 1e-4  # Under this decrement, a good step can change f by less than its rounding error.
LEAST_GAIN = 1e-13  # A line search ends when it could gain no more.
LEAST_DAMPED = 1e-6  # Damping is in proportion to the diagonal, plus this share of its mean.


class SparsePlan(NamedTuple):
    """How to get the lower triangle of H, and how to factorize it."""

    method: Colouring | FactoredHessian
    tiling: Tiling
    diagonal: Int[AnyArray, " effect"]  # Where the diagonal is among the entries
    weights: Entries  # Of each entry in half of a sum over the whole of H: 1/2 on the diagonal and 1 off it


class Partials(NamedTuple):
    """Derivatives in theta, in u, and in the values of each block of observations."""

    theta: Theta
    u: Effects
    y: ObservedValues


class MarginalGradient(NamedTuple):
    gradient: Theta
    multiplier: Effects  # w
    inverse: Entries  # Of H^-1


class HessianProducts(NamedTuple):
    """Products with the Hessian of the Lagrangian along directions of theta, with the mode following."""

    joint_curvature: Float[AnyArray, " direction"]  # That of f, with the effects held
    du_dtheta: Float[AnyArray, "direction effect"]  # How the mode moves
    theta: Float[AnyArray, "direction theta"]
    u: Float[AnyArray, "direction effect"]
    diagonal: Float[AnyArray, "direction effect"]  # The change in that of H
    y: ObservedValues  # For the last direction only
    entries: Entries  # The change in all of H, for the last direction only


def hessian_entries(problem: Problem, plan: SparsePlan, theta: Theta, u: Effects) -> Entries:
    function = partial(joint, problem, theta)
    if isinstance(plan.method, FactoredHessian):
        return plan.method.entries(LinearPredictors(function, u), len(plan.weights))
    return plan.method.entries(hessian_product(function, u))


def marginal_gradient(
    problem: Problem, plan: SparsePlan, theta: Theta, u: Effects, factor: LdlFactor
) -> MarginalGradient:
    """Return the gradient of the marginal objective. `u` is the mode, and `factor` is that of H there."""
    inverse = inverse_entries(plan.tiling, factor)

    def linearized(theta: Theta, u: Effects) -> Scalar:
        return joint(problem, theta, u) + jnp.sum(plan.weights * inverse * hessian_entries(problem, plan, theta, u))

    in_theta, in_u = jax.grad(linearized, (0, 1))(theta, u)
    multiplier = solve(plan.tiling, factor, in_u)
    through_mode = jax.jvp(partial(jax.grad(partial(joint, problem)), theta), (u,), (multiplier,))[1]
    return MarginalGradient(in_theta - through_mode, multiplier, inverse)


@compiled_with(OPTIONS)
def lagrangian_products(
    problem: Problem,
    plan: SparsePlan,
    theta: Theta,
    u: Effects,
    factor: LdlFactor,
    multiplier: Effects,
    directions: Float[Array, "direction theta"],
    count: Int[Array, ""],
) -> HessianProducts:
    """Return the products for the first `count` directions. The other rows are zero."""

    def gradient(theta: Theta, u: Effects) -> tuple[Partials, Entries]:
        def parts(at: Partials) -> tuple[Scalar, Entries]:
            moved = with_observed_values(problem, at.y)
            value, change = jax.jvp(partial(joint, moved, at.theta), (at.u,), (multiplier,))
            return value - change, hessian_entries(moved, plan, at.theta, at.u)

        (_, entries), pull_back = jax.vjp(parts, Partials(theta, u, observed_values(problem)))
        return pull_back((jnp.ones(()), plan.weights * inverse_of(plan.tiling, entries)))[0], entries

    def add_direction(k: Int[Array, ""], done: HessianProducts) -> HessianProducts:
        in_theta, in_u = jax.jvp(lambda theta: joint_value_and_grad(problem, theta, u)[1], (theta,), (directions[k],))[
            1
        ]
        du = -solve(plan.tiling, factor, in_u)
        product, change = jax.jvp(gradient, (theta, u), (directions[k], du))[1]
        rows = in_theta @ directions[k], du, product.theta, product.u, take(change, plan.diagonal)
        stacks = [stack.at[k].set(row) for stack, row in zip(done[:5], rows, strict=True)]
        return HessianProducts._make([*stacks, product.y, change])

    stacks = (jnp.zeros((len(directions), *shape)) for shape in ((), u.shape, theta.shape, u.shape, u.shape))
    of_last = jax.tree.map(jnp.zeros_like, (observed_values(problem), plan.weights))
    return lax.fori_loop(0, count, add_direction, HessianProducts._make([*stacks, *of_last]))


def marginal_hessian(
    products: HessianProducts, diagonal: Effects, free: Bool[AnyArray, " theta"], xp: ModuleType = np
) -> tuple[Float[AnyArray, "theta theta"], Float[AnyArray, "theta effect"], Theta]:
    """Return the marginal Hessian, the derivatives of the log of H's diagonal, and the Hessian's rounding errors.

    `products` are along the axes of theta, and `diagonal` is that of H. The rounding errors are those of the
    Hessian's diagonal: an SD of effects that no data inform drops out of the marginal objective only by cancellation.
    """
    hessian = products.theta + products.du_dtheta @ products.u.T
    hessian = xp.where(free & free[:, None], (hessian + hessian.T) / 2, 0.0)
    dlog_diagonal = products.diagonal / diagonal
    return hessian, dlog_diagonal, CANCELLATION * (xp.abs(products.joint_curvature) + (dlog_diagonal**2).sum(axis=1))


def joint_value_and_grad(problem: Problem, theta: Theta, u: Effects) -> tuple[Scalar, tuple[Theta, Effects]]:
    return jax.value_and_grad(partial(joint, problem), (0, 1))(theta, u)


@compiled_with(OPTIONS)
def joint_hessian_product(problem: Problem, theta: Theta, u: Effects, along_theta: Theta, along_u: Effects) -> Partials:
    def gradient(theta: Theta, u: Effects) -> Partials:
        def function(at: Partials) -> Scalar:
            return joint(with_observed_values(problem, at.y), at.theta, at.u)

        return jax.grad(function)(Partials(theta, u, observed_values(problem)))

    return jax.jvp(gradient, (theta, u), (along_theta, along_u))[1]


def predictor_products(
    problem: Problem, theta: Theta, u: Effects, along_u: Effects, along_v: Float[Array, " predictor"]
) -> tuple[Float[Array, " predictor"], Float[Array, " predictor"]]:
    """Return products with J and with F, where H = J' F J."""
    predictors = LinearPredictors(partial(joint, problem, theta), u)
    return predictors.jacobian_product(along_u), predictors.hessian_product(along_v)


def solve_inner(problem: Problem, plan: SparsePlan, factor: LdlFactor, vector: Effects) -> Effects:
    return solve(plan.tiling, factor, vector)


def correlate_noise(
    problem: Problem, plan: SparsePlan, factor: LdlFactor, noise: Float[Array, "column width"]
) -> Effects:
    return correlate(plan.tiling, factor, noise)


class InnerStatus(NamedTuple):
    """Numbers that leave the device as one array, flags included."""

    value: Float[AnyArray, ""]  # f
    log_determinant: Float[AnyArray, ""]
    least_pivot: Float[AnyArray, ""]  # As a share of its diagonal
    decrement: Float[AnyArray, ""]
    converged: Float[AnyArray, ""]  # There is no gradient left to follow.
    stuck: Float[AnyArray, ""]  # No step leads down.
    steps: Float[AnyArray, ""]

    @property
    def definite(self) -> Bool[AnyArray, ""]:
        return self.least_pivot > INNER_ZERO_PIVOT


class InnerIterate(NamedTuple):
    """What is known at u, and where a step from there leads."""

    packed_status: Float[AnyArray, " status"]
    u: Effects
    entries: Entries
    factor: LdlFactor
    next_u: Effects
    marginal: MarginalGradient | None = None

    @property
    def status(self) -> InnerStatus:
        return InnerStatus(*self.packed_status)


@compiled_with(OPTIONS)
def inner_newton(
    problem: Problem, plan: SparsePlan, theta: Theta, u: Effects, limits: Float[Array, " 2"]
) -> InnerIterate:
    """Take Newton steps in u, after the first only while H is definite. `limits` are its damping and the most steps."""
    damping, most_steps = limits

    def unfinished(iterate: InnerIterate) -> Bool[Array, ""]:
        now = iterate.status
        sound = now.definite & jnp.isfinite(now.value + now.decrement) & (now.converged + now.stuck == 0)
        return (now.steps == 0) | (sound & (now.steps < most_steps))

    step = jax.jit(partial(_newton_step, problem, plan, theta, damping))
    status = jnp.array(InnerStatus(0, 0, 0, jnp.inf, 0, 0, 0), float)
    first = jax.tree.map(jnp.zeros_like, step.eval_shape(u, status))._replace(packed_status=status, next_u=u)
    return lax.while_loop(unfinished, lambda iterate: step(iterate.next_u, iterate.packed_status), first)


@compiled_with(OPTIONS)
def inner_newton_and_gradient(
    problem: Problem, plan: SparsePlan, theta: Theta, u: Effects, limits: Float[Array, " 2"]
) -> InnerIterate:
    """Do the same, and at a mode add the marginal gradient. For a small model, a call costs as much as its work."""
    iterate = inner_newton(problem, plan, theta, u, limits)
    marginal = lax.cond(
        (iterate.status.converged > 0) & (limits[0] == 0),
        lambda: marginal_gradient(problem, plan, theta, iterate.u, iterate.factor),
        lambda: jax.tree.map(jnp.zeros_like, MarginalGradient(theta, u, iterate.entries)),
    )
    return iterate._replace(marginal=marginal)


class _LineSearch(NamedTuple):
    u: Effects
    step: Effects
    numbers: Float[Array, " 5"]  # f, the decrement, the step's length, the trials so far, and whether to go on
    at_start: Float[Array, " 3"]  # f, the decrement and the step's relative size


def _newton_step(
    problem: Problem, plan: SparsePlan, theta: Theta, damping: Scalar, u: Effects, before: Float[Array, " status"]
) -> InnerIterate:
    """Take a Newton step with a line search, and then more with the same factor for as long as they converge fast."""
    entries = hessian_entries(problem, plan, theta, u)
    diagonal = jnp.abs(take(entries, plan.diagonal))
    added = damping * jnp.where(diagonal > 0, diagonal + LEAST_DAMPED * jnp.mean(diagonal), 1.0)
    factor, pivots = factorize(plan.tiling, entries.at[plan.diagonal].add(added, mode="promise_in_bounds"))
    least_pivot = jnp.min(jnp.where(jnp.isnan(pivots), -jnp.inf, pivots / (diagonal + added)))

    def attempt(state: _LineSearch) -> _LineSearch:
        value, decrement, length, trials, _ = state.numbers
        trial = state.u - length * state.step
        new_value, gradient = jax.value_and_grad(partial(joint, problem, theta))(trial)
        new_step = solve(plan.tiling, factor, gradient)
        new_decrement = jnp.sum(gradient * new_step)
        size = jnp.max(jnp.abs(new_step) / (1 + jnp.abs(u)))
        better = new_value <= value - ARMIJO * length * decrement
        better |= (decrement < NEAR_MODE) & (new_decrement < decrement)
        accepted = (trials == 0) | (better & jnp.isfinite(new_value + new_decrement))
        fast = (trials == 0) | (new_decrement < 0.02 * decrement)
        unconverged = (new_decrement > 0.5 * INNER_DECREMENT * u.size) | (size > 0.5 * INNER_STEP)
        go_on = jnp.where(accepted, fast & unconverged, length * decrement > LEAST_GAIN)
        go_on = go_on & (least_pivot > 0) & (trials < MOST_TRIALS)
        advanced = jnp.stack([new_value, new_decrement, 1.0, trials + 1, go_on])
        return _LineSearch(
            jnp.where(accepted, trial, state.u),
            jnp.where(accepted, new_step, state.step),
            jnp.where(accepted, advanced, jnp.stack([value, decrement, 0.3 * length, trials + 1, go_on])),
            jnp.where(trials == 0, jnp.stack([new_value, new_decrement, size]), state.at_start),
        )

    start = _LineSearch(u, jnp.zeros_like(u), jnp.array([0.0, 0, 0, 0, 1]), jnp.zeros(3))
    end = lax.while_loop(lambda state: state.numbers[-1] > 0, attempt, start)
    value, decrement, size = end.at_start
    previous = InnerStatus(*before)
    stuck = jnp.all(end.u == u)
    only_noise = (decrement < INNER_DECREMENT_NOISE) & (stuck | (decrement > 0.1 * previous.decrement))
    small = (decrement < INNER_DECREMENT * u.size) | only_noise
    converged = small & ((size < INNER_STEP) | (damping > 0)) & (least_pivot > INNER_ZERO_PIVOT) & jnp.isfinite(value)
    status = InnerStatus(value, jnp.sum(jnp.log(pivots)), least_pivot, decrement, converged, stuck, previous.steps + 1)
    return InnerIterate(jnp.stack(status), u, entries, factor, end.u)
