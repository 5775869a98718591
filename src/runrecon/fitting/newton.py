"""Projected Newton steps (Bertsekas 1982) that also leave saddles and maxima."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import SINGULAR, Arrow, Inverse, invert, probe, unit_scale

# In units of a parameter's own curvature, about one conditional SE:
NEAR_BOUND = 1e-2  # A parameter this near a bound, and pressed toward it, steps there on its own.
PRESSED = 1e-6  # A smaller gradient does not hold a parameter on its bound; curvature must.


class Step(NamedTuple):
    direction: Array
    scale: Array
    coupled: Array  # The free parameters that are neither flat nor held by a bound
    inverse: Inverse  # Of their Hessian, in units of `scale`
    flat: Array  # The free parameters with neither slope nor curvature


def newton_step(x: Array, gradient: Array, hessian: Arrow, box: Box) -> Step:
    diagonal = hessian.diagonal()
    scale = unit_scale(diagonal)
    row_sums = hessian.scaled(box.free * 1.0) @ probe(x.size)
    flat = box.free & (gradient == 0) & (row_sums == 0)
    slope = jnp.where(box.free, gradient * scale, 0.0)
    room = box.room(x, gradient) / scale
    held = (jnp.abs(slope) > PRESSED) & (room <= jnp.minimum(jnp.abs(slope), NEAR_BOUND))
    coupled = box.free & ~held & ~flat

    floor = jnp.clip(largest(jnp.where(coupled, slope, 0.0)), SINGULAR, 1e-2)
    inverse = invert(hessian.scaled(jnp.where(coupled, scale, 0.0)), floor)
    direction = -inverse.times(slope, hessian.pattern)

    # An SD that enters squared has no slope at zero, minimum or not. Only its curvature shows the way out.
    def reach(sign: float) -> Array:
        moved = (box.clip(x + sign * scale * inverse.escape) - x) / scale
        return 0.5 * jnp.abs(inverse.least) * jnp.sum(moved**2) - jnp.sum(slope * moved)

    escape = jnp.where(reach(1) >= reach(-1), inverse.escape, -inverse.escape)
    direction = jnp.where(coupled | held, scale * (direction + escape), 0.0)
    return Step(direction, scale, coupled, inverse, flat)


def relative_change(x: Array, step: Step, box: Box) -> Array:
    return (box.clip(x + step.direction) - x) / jnp.maximum(1.0, jnp.abs(x))
