"""Taking a Newton step, and then going on with the same Hessian as the first guess of a few L-BFGS steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.batch.box import Box, largest
from runrecon.fitting.batch.newton import Step, negligible
from runrecon.fitting.curvature import Pattern, probe
from runrecon.fitting.surface import ON_BOUND

HISTORY = 4
STEPS = 40
# A walk ends when the gradient falls behind SLACK * RATE^steps of its first size: a new Hessian then pays.
SLACK, RATE = 10.0, 0.6
SHORTEST = 0.1  # A later step that must be cut to less than this calls for a new Hessian.
GRADIENT_GOAL = 3e-7  # No part of the verdict, but readers of the results expect it.
BEYOND = 100  # How many negligible steps away the Hessian is put to the test


class Place(NamedTuple):
    x: Array
    value: Array  # Infinite before the first evaluation
    gradient: Array
    kept: Any  # Whatever else the evaluation gave


class Walk(NamedTuple):
    place: Place
    taken: Array
    # Having arrived, it takes the gradient once more, a little way off. These are the differences, or else zero.
    offset: Array
    change: Array


class _State(NamedTuple):
    walk: Walk
    direction: Array
    length: Array
    pairs: tuple[tuple[Array, Array], ...]  # (s, y) / sqrt(s . y), the newest first
    pace: Array
    arrived: Array
    done: Array


def walk(evaluate: Callable[[Array, Any], Place], start: Place, step: Step, box: Box, pattern: Pattern) -> Walk:
    """Go downhill until the steps are negligible or the Hessian stops serving."""
    scale = jnp.where(step.coupled & box.free, step.scale, 0.0)
    margin = ON_BOUND * jnp.minimum(step.scale, 1.0)

    def downhill(slope: Array, pairs: tuple[tuple[Array, Array], ...]) -> Array:
        shares = []
        for s, y in pairs:
            shares.append(s @ slope)
            slope = slope - shares[-1] * y
        result = scale * step.inverse.times(scale * slope, pattern)
        for (s, y), share in zip(pairs[::-1], shares[::-1], strict=True):
            result = result + (share - y @ result) * s
        return -result

    def attempt(now: _State) -> _State:
        old, taken = now.walk.place, now.walk.taken
        x = old.x + now.length * now.direction
        x = jnp.where(x < box.lower + margin, box.lower, jnp.where(x > box.upper - margin, box.upper, x))
        new = evaluate(jnp.where(box.free & (now.direction != 0), x, old.x), old.kept)
        slope = jnp.where(scale > 0, box.projected(new.x, new.gradient), 0.0)
        moved, change, opening = new.x - old.x, new.gradient - old.gradient, old.value == jnp.inf
        s, y = jnp.where(scale > 0, moved, 0.0), jnp.where(scale > 0, change, 0.0)
        curvature, steepness = s @ y, largest(slope * scale)

        # Near the optimum a good step changes the objective by less than its rounding error.
        allowed = 1e-4 * jnp.minimum(old.gradient @ moved, 0.0) + 1e-12 * (10 + jnp.abs(old.value))
        accepted = jnp.isfinite(new.value + curvature + steepness) & (new.value <= old.value + allowed) & ~now.arrived
        weight = jnp.where(curvature > 1e-200, lax.rsqrt(curvature), 0.0)
        pairs = ((s * weight, y * weight), *now.pairs[:-1])
        direction, small = downhill(slope, pairs), negligible(new.x, new.value, step.scale)
        pace = jnp.where(opening, SLACK * steepness, RATE * now.pace)
        spent = (steepness > pace) | (taken + 1 >= STEPS) | ((weight == 0) & ~opening)
        arrived = jnp.all((jnp.abs(direction) < 0.3 * small) & (spent | (jnp.abs(slope) < GRADIENT_GOAL)))
        offset = jnp.where(scale > 0, BEYOND * probe(x.size) * small, 0.0)
        offset = jnp.where(new.x + offset > box.upper, -offset, offset)
        onward = _State(
            now.walk._replace(place=new, taken=taken + ~opening),
            jnp.where(arrived, offset, direction),
            jnp.ones(()),
            pairs,
            pace,
            arrived,
            spent & ~arrived,
        )
        stay = now._replace(
            walk=now.walk._replace(offset=jnp.where(now.arrived, moved, 0.0), change=change),
            length=0.4 * now.length,
            done=now.arrived | opening | (now.length < jnp.where(taken > 0, SHORTEST, 1e-12)),
        )
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), onward, stay)

    zero, no = jnp.zeros_like(start.x), jnp.array(False)
    pace = SLACK * largest(box.projected(start.x, start.gradient) * scale)
    direction = jnp.where(start.value == jnp.inf, 0.0, step.direction)
    first = Walk(start, jnp.zeros((), int), zero, zero)
    state = _State(first, direction, jnp.ones(()), ((zero, zero),) * HISTORY, pace, no, no)
    return lax.while_loop(lambda now: ~now.done, attempt, state).walk
