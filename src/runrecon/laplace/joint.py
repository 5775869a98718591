"""The joint objective f(theta, u), where u holds the random blocks and theta the other parameters."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.model.observations import find_observations, with_values
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem, changed
from runrecon.model.values import Values, size_of

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def part(space: Space, random: bool) -> Space:
    """The space of u, or of theta."""
    layout = tuple(block for block in space.layout if (block[0] in space.random) == random)
    chosen = space.is_random == random
    return Space(layout, space.start[chosen], space.lower[chosen], space.upper[chosen], space.phase[chosen])


def merged(space: Space, theta: Any, u: Any) -> np.ndarray:
    """One array over all of the parameters, from one for theta and one for u."""
    theta, u, random = np.asarray(theta), np.asarray(u), space.is_random
    result = np.empty(random.size, np.result_type(theta, u))
    result[~random], result[random] = theta, u
    return result


def joined(space: Space, theta: Array, u: Array) -> Array:
    """`merged` for traced arrays."""
    pieces, taken = [], [0, 0]
    for name, axes in space.layout:
        kind = int(name in space.random)
        pieces.append((theta, u)[kind][taken[kind] : taken[kind] + size_of(axes)])
        taken[kind] += size_of(axes)
    return jnp.concatenate(pieces)


def of_effects(space: Space, x: Array) -> Array:
    ends = np.cumsum([0, *(size_of(axes) for _, axes in space.layout)]).tolist()
    blocks = zip(space.layout, ends, ends[1:], strict=False)
    return jnp.concatenate([x[start:stop] for (name, _), start, stop in blocks if name in space.random])


def values(problem: Problem, theta: Array, u: Array) -> Values:
    """The parameters by name. The other blocks never touch u, so JAX skips their derivatives along it."""
    space = problem.space
    start = of_effects(space, space.start)
    moving = problem.unflatten(joined(space, theta, jnp.where(of_effects(space, space.phase) > 0, u, start)))
    still = problem.unflatten(joined(space, theta, start))
    return Values(space.layout, tuple((moving if name in space.random else still)[name] for name, _ in space.layout))


def joint(problem: Problem, theta: Array, u: Array) -> Array:
    """A fixed element of a random block keeps its place in u, with a curvature of 1 that changes nothing."""
    space = problem.space
    held = jnp.where(of_effects(space, space.phase) > 0, 0.0, u - of_effects(space, space.start))
    return problem.objective(values(problem, theta, u)) + 0.5 * jnp.sum(held**2)


def reported(problem: Problem, theta: Array, u: Array) -> Array:
    quantities = problem.report(values(problem, theta, u)).values()
    return jnp.concatenate([jnp.zeros(0), *(quantity.value.ravel() for quantity in quantities)])


def observed(problem: Problem) -> list[Array]:
    return [block.values for block in find_observations(problem.data)]


def observing(problem: Problem, y: list[Array]) -> Problem:
    return changed(problem, data=with_values(problem.data, y))
