"""What the approximation computes on the device. H is the Hessian of the joint objective f in the effects u.

None of these differentiates through the inner search. They follow the formulas of `marginal`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.compiling.options import OFTEN, compiled_with
from runrecon.fitting.laplace.colouring import Colouring, take
from runrecon.fitting.laplace.factorization import Factor, inverse_entries, inverse_of, solve
from runrecon.fitting.laplace.joint import joint, observed, observing
from runrecon.fitting.laplace.lifting import Lift, Lifted
from runrecon.fitting.laplace.ordering import Tiling
from runrecon.model.problem import Problem

# A higher level of optimization makes these kernels no faster.
HOT = {name: value for name, value in OFTEN.items() if name != "xla_backend_optimization_level"}


class Plan(NamedTuple):
    """How to get the lower triangle of H, and how to factorize it."""

    method: Colouring | Lift
    tiling: Tiling
    diagonal: Any  # Where the diagonal is among the entries
    shares: Any  # Of each entry in half of a sum over the whole of H: 1/2 on the diagonal and 1 off it


class Slopes(NamedTuple):
    """Derivatives in theta, in u, and in the values of each block of observations."""

    theta: Any
    u: Any
    y: Any


class Bends(NamedTuple):
    """The first five have a row for each direction, and the others are those of the last."""

    unrelaxed: Any  # The curvature of f with the effects held
    drift: Any  # How the mode moves
    theta: Any
    u: Any
    diagonal: Any  # The change in that of H
    y: Any
    entries: Any  # The change in all of H


def hessian_entries(problem: Problem, plan: Plan, theta: Array, u: Array) -> Array:
    function = partial(joint, problem, theta)
    if isinstance(plan.method, Lift):
        return Lifted(function, u).entries(plan.method, len(plan.shares))
    return plan.method.entries(lambda seed: jax.jvp(jax.grad(function), (u,), (seed,))[1])


def slope(problem: Problem, plan: Plan, theta: Array, u: Array, factor: Factor) -> tuple[Array, Array, Array]:
    """At the mode: the gradient of L, the multiplier w, and the entries of H^-1."""
    inverse = inverse_entries(plan.tiling, factor)

    def linearized(theta: Array, u: Array) -> Array:
        return joint(problem, theta, u) + jnp.sum(plan.shares * inverse * hessian_entries(problem, plan, theta, u))

    in_theta, in_u = jax.grad(linearized, (0, 1))(theta, u)
    multiplier = solve(plan.tiling, factor, in_u)
    through_mode = jax.jvp(partial(jax.grad(partial(joint, problem)), theta), (u,), (multiplier,))[1]
    return in_theta - through_mode, multiplier, inverse


@compiled_with(HOT)
def curvature(
    problem: Problem, plan: Plan, theta: Array, u: Array, factor: Factor, multiplier: Array, along: Array, count: Array
) -> Bends:
    """Products with the Hessian of the Lagrangian, for the first `count` directions of theta in `along`."""

    def gradient(theta: Array, u: Array) -> tuple[Slopes, Array]:
        def parts(at: Slopes) -> tuple[Array, Array]:
            moved = observing(problem, at.y)
            value, change = jax.jvp(partial(joint, moved, at.theta), (at.u,), (multiplier,))
            return value - change, hessian_entries(moved, plan, at.theta, at.u)

        (_, entries), pull_back = jax.vjp(parts, Slopes(theta, u, observed(problem)))
        return pull_back((jnp.ones(()), plan.shares * inverse_of(plan.tiling, entries)))[0], entries

    def one(k: Array, done: Bends) -> Bends:
        pull = jax.jvp(lambda theta: joint_slopes(problem, theta, u)[1], (theta,), (along[k],))[1]
        drift = -solve(plan.tiling, factor, pull[1])
        bent, change = jax.jvp(gradient, (theta, u), (along[k], drift))[1]
        rows = pull[0] @ along[k], drift, bent.theta, bent.u, take(change, plan.diagonal)
        return Bends._make([*(stack.at[k].set(row) for stack, row in zip(done, rows, strict=False)), bent.y, change])

    stacks = (jnp.zeros((len(along), *shape)) for shape in ((), u.shape, theta.shape, u.shape, u.shape))
    return lax.fori_loop(0, count, one, Bends(*stacks, *jax.tree.map(jnp.zeros_like, (observed(problem), plan.shares))))


def joint_slopes(problem: Problem, theta: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
    return jax.value_and_grad(partial(joint, problem), (0, 1))(theta, u)


@compiled_with(HOT)
def product(problem: Problem, theta: Array, u: Array, along_theta: Array, along_u: Array) -> Slopes:
    """A product with the Hessian of f."""

    def gradient(theta: Array, u: Array) -> Slopes:
        return jax.grad(lambda at: joint(observing(problem, at.y), at.theta, at.u))(Slopes(theta, u, observed(problem)))

    return jax.jvp(gradient, (theta, u), (along_theta, along_u))[1]


def solution(problem: Problem, plan: Plan, factor: Factor, vector: Array) -> Array:
    return solve(plan.tiling, factor, vector)


def lifted_products(problem: Problem, theta: Array, u: Array, along_u: Array, along_v: Array) -> tuple[Array, Array]:
    """Products with J and with F. A single number for `along_v` shows their size."""
    lifted = Lifted(partial(joint, problem, theta), u)
    return lifted.jacobian_product(along_u), lifted.curvature_product(jnp.broadcast_to(along_v, lifted.size))
