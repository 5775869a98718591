"""Taking a Newton step, and then going on with the same Hessian.

A Hessian costs as much as dozens of gradients. So each one also serves as the first guess of a few L-BFGS
steps (Nocedal and Wright 2006, algorithm 7.4), which correct it from the gradients they meet.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import Pattern
from runrecon.fitting.newton import Step

HISTORY = 3
STEPS = 40
# A walk ends when the gradient falls behind SLACK * RATE^steps of its first size: a new Hessian then pays.
SLACK, RATE = 10.0, 0.6
SHORTEST = 0.1  # A later step that must be cut to less than this calls for a new Hessian.
ON_BOUND = 1e-9  # A step that ends this near a bound, in conditional SEs, ends on it.


class _Walk(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    pairs: tuple[tuple[Array, Array], ...]  # (s, y) / sqrt(s . y), the newest first
    taken: Array
    done: Array


def walk(
    objective: Callable[[Array], Array],
    x: Array,
    value: Array,
    gradient: Array,
    step: Step,
    box: Box,
    pattern: Pattern,
    goal: float,
) -> tuple[Array, Array]:
    """Go downhill until the gradient is under `goal` or the Hessian stops serving. Returns x and the steps taken."""
    scale = jnp.where(step.coupled, step.scale, 0.0)
    margin = ON_BOUND * jnp.minimum(step.scale, 1.0)

    initial = largest(box.projected(x, gradient) * scale)

    def downhill(slope: Array, pairs: tuple[tuple[Array, Array], ...]) -> Array:
        shares = []
        for s, y in pairs:
            shares.append(jnp.sum(s * slope))
            slope = slope - shares[-1] * y
        result = scale * step.inverse.times(scale * slope, pattern)
        for (s, y), share in zip(pairs[::-1], shares[::-1], strict=True):
            result = result + (share - jnp.sum(y * result)) * s
        return -result

    def attempt(now: _Walk) -> _Walk:
        trial = now.x + now.length * now.direction
        trial = jnp.where(trial < box.lower + margin, box.lower, trial)
        trial = jnp.where(box.free, jnp.where(trial > box.upper - margin, box.upper, trial), now.x)
        value, gradient = jax.value_and_grad(objective)(trial)
        gradient = jnp.where(box.free, gradient, 0.0)
        slope = jnp.where(step.coupled, box.projected(trial, gradient), 0.0)
        steepness = largest(slope)

        # Near the optimum a good step changes the objective by less than its rounding error.
        allowed = 1e-4 * jnp.minimum(jnp.sum(now.gradient * (trial - now.x)), 0.0) + 1e-13 * (100 + jnp.abs(now.value))
        accepted = jnp.isfinite(value + jnp.sum(gradient)) & (value <= now.value + allowed)

        s, y = (jnp.where(step.coupled, change, 0.0) for change in (trial - now.x, gradient - now.gradient))
        curvature = jnp.sum(s * y)
        weight = jnp.where(curvature > 1e-200, lax.rsqrt(curvature), 0.0)
        pairs = ((s * weight, y * weight), *now.pairs[:-1])
        lagging = largest(slope * scale) > SLACK * initial * RATE ** (now.taken + 1.0)
        done = (steepness < goal) | lagging | (now.taken + 1 >= STEPS) | (weight == 0)
        onward = _Walk(trial, value, gradient, downhill(slope, pairs), jnp.ones(()), pairs, now.taken + 1, done)
        shorter = now._replace(length=0.4 * now.length, done=now.length < jnp.where(now.taken > 0, SHORTEST, 1e-12))
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), onward, shorter)

    pairs = ((jnp.zeros_like(x),) * 2,) * HISTORY
    gradient = jnp.where(box.free, gradient, 0.0)
    first = _Walk(x, value, gradient, step.direction, jnp.ones(()), pairs, jnp.zeros((), int), jnp.array(False))
    last = lax.while_loop(lambda now: ~now.done, attempt, first)
    return last.x, last.taken
