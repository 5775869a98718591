"""The joint objective f(theta, u), where u holds the random blocks and theta the other parameters."""

import math
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from runrecon.hessian.products import AnyArray, Scalar
from runrecon.model.observations import find_observations, with_values
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem, changed
from runrecon.model.quantities import flattened
from runrecon.model.values import Values, size_of

Theta: TypeAlias = Float[AnyArray, " theta"]
Effects: TypeAlias = Float[AnyArray, " effect"]
Entries: TypeAlias = Float[AnyArray, " entry"]  # Of the lower triangle of H, or of its inverse at the same places
ObservedValues: TypeAlias = list[Float[AnyArray, "row ..."]]  # For each block of observations

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def split_space(space: Space) -> tuple[Space, Space]:
    """Return the spaces of theta and of u."""

    def part(random: bool) -> Space:
        layout = tuple(block for block in space.layout if (block[0] in space.random) == random)
        chosen = space.is_random == random
        return Space(layout, space.start[chosen], space.lower[chosen], space.upper[chosen], space.phase[chosen])

    return part(random=False), part(random=True)


def merged(
    space: Space, theta: Shaped[AnyArray, " theta"], u: Shaped[AnyArray, " effect"], xp: ModuleType = np
) -> Shaped[AnyArray, " parameter"]:
    """Return one array over all of the parameters, from one for theta and one for u."""
    pieces = []
    sources = {False: theta, True: u}
    taken = {False: 0, True: 0}
    for name, axes in space.layout:
        random = name in space.random
        pieces.append(sources[random][taken[random] : taken[random] + size_of(axes)])
        taken[random] += size_of(axes)
    return xp.concatenate(pieces)


def _random_part(space: Space, x: Shaped[Array, " parameter"]) -> Shaped[Array, " effect"]:
    """Return `x[space.is_random]` by slices, which are cheaper in a kernel than a gather."""
    ends = np.cumsum([0, *(size_of(axes) for _, axes in space.layout)]).tolist()
    blocks = zip(space.layout, ends, ends[1:], strict=False)
    return jnp.concatenate([x[start:stop] for (name, _), start, stop in blocks if name in space.random])


def parameter_values(problem: Problem, theta: Theta, u: Effects) -> Values:
    """Return the parameters by name. The other blocks never touch u, so JAX skips their derivatives along it."""
    space = problem.space
    start = _random_part(space, space.start)
    with_u = problem.unflatten(merged(space, theta, jnp.where(_random_part(space, space.phase) > 0, u, start), jnp))
    without_u = problem.unflatten(merged(space, theta, start, jnp))
    blocks = (with_u[name] if name in space.random else without_u[name] for name, _ in space.layout)
    return Values(space.layout, tuple(blocks))


def joint(problem: Problem, theta: Theta, u: Effects) -> Scalar:
    """Return f. A fixed element of a random block keeps its place in u, with a curvature of 1 that changes nothing."""
    space = problem.space
    off_start = jnp.where(_random_part(space, space.phase) > 0, 0.0, u - _random_part(space, space.start))
    return problem.objective(parameter_values(problem, theta, u)) + 0.5 * jnp.sum(off_start**2)


def reported_values(problem: Problem, theta: Theta, u: Effects) -> Float[Array, " reported"]:
    return flattened(problem.report(parameter_values(problem, theta, u)).values())


def normalizing_constant(effects: Space, xp: ModuleType = np) -> Float[AnyArray, ""]:
    """Return -n log(2 pi) / 2, for the n effects that are not fixed."""
    return -HALF_LOG_2PI * xp.count_nonzero(effects.phase)


def observed_values(problem: Problem) -> ObservedValues:
    return [block.values for block in find_observations(problem.data)]


def with_observed_values(problem: Problem, y: ObservedValues) -> Problem:
    return changed(problem, data=with_values(problem.data, y))
