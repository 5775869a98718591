"""Projected Newton steps (Bertsekas 1982) that also leave saddles and maxima."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import SINGULAR, Arrow, invert, unit_scale

# In units of a parameter's own curvature, about one conditional SE:
NEAR_BOUND = 1e-2  # A parameter this near a bound, and pressed toward it, steps there on its own.
ON_BOUND = 1e-9  # A step that ends this near a bound ends on it.
PRESSED = 1e-6  # A smaller gradient does not hold a parameter on its bound; curvature must.


class Step(NamedTuple):
    direction: Array
    scale: Array
    least: Array  # The least scaled curvature among the parameters that no bound holds
    flat: Array  # The free parameters with neither slope nor curvature


def newton_step(x: Array, gradient: Array, hessian: Arrow, box: Box) -> Step:
    diagonal = hessian.diagonal()
    scale = unit_scale(diagonal)
    # Irrational weights keep the entries of a row from cancelling.
    row_sums = hessian.scaled(box.free * 1.0) @ jnp.sqrt(jnp.arange(2.0, x.size + 2))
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
    return Step(direction, scale, inverse.least, flat)


def line_search(
    objective: Callable[[Array], Array], x: Array, value: Array, gradient: Array, step: Step, box: Box
) -> Array:
    """Backtrack along the step, bent onto the bounds, until the objective falls. Else stay at x."""
    # Near the optimum a good step changes the objective by less than its rounding error.
    noise = 1e-13 * (100 + jnp.abs(value))

    def going(carry: tuple[Array, Array, Array]) -> Array:
        length, _, accepted = carry
        return ~accepted & (length > 1e-12)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = carry[0]
        trial = x + length * step.direction
        margin = ON_BOUND * jnp.minimum(step.scale, 1.0)
        trial = jnp.where(trial < box.lower + margin, box.lower, trial)
        trial = jnp.where(box.free, jnp.where(trial > box.upper - margin, box.upper, trial), x)
        expected = jnp.minimum(jnp.sum(jnp.where(box.free, gradient, 0.0) * (trial - x)), 0.0)
        found = objective(trial)
        return length * 0.4, trial, jnp.isfinite(found) & (found <= value + 1e-4 * expected + noise)

    _, trial, accepted = lax.while_loop(going, attempt, (jnp.ones(()), x, jnp.array(False)))
    return jnp.where(accepted, trial, x)
