"""Newton steps phase by phase, in one loop that holds the gradient once and the Hessian once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.fitting.batch.arrow import Arrow, Inverse
from runrecon.fitting.batch.box import Box, largest
from runrecon.fitting.batch.newton import Step, negligible, newton_step
from runrecon.fitting.batch.secant import GRADIENT_GOAL, Place, Walk, walk
from runrecon.fitting.curvature import Pattern
from runrecon.fitting.ending import DOUBTFUL, REACH
from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE

HESSIANS, EARLY_HESSIANS = 100, 6  # At most: in the last phase, and in each other one
ROUGH = 1e4  # An early phase ends at steps this many times the negligible.
WELL_DETERMINED = 100 * DOUBTFUL  # The least scaled curvature that needs no closer look


class Head(NamedTuple):
    """A head start: a neighbouring problem's optimum, and its last step, whose Hessian serves for the first ones."""

    x: Any
    step: Step
    warm: Any  # Begin there, and not at the problem's own start.


class Solution(NamedTuple):
    place: Place
    step: Step  # One more Newton step
    max_gradient: Array
    minimum: Array  # Beyond doubt, though there may be flat directions within the blocks


def first_head(x: np.ndarray, pattern: Pattern) -> Head:
    """One without a Hessian."""
    (blocks, width), shared = pattern.local.shape, len(pattern.shared)
    shapes = (blocks, width, width), (blocks, width, shared), (shared, shared), (), (blocks, width)
    zeros: Any = np.zeros
    none, zero = zeros(pattern.size, bool), zeros(pattern.size)
    return Head(x, Step(zero, zero + 1, none, Inverse(*map(zeros, shapes)), none), np.array(True))


def solve(
    evaluate: Callable[[Array, Array, Any], Place],
    measure: Callable[[Array, Place], tuple[Arrow, Array]],
    space: Space,
    pattern: Pattern,
    head: Head,
    kept: Any,
) -> Solution:
    """Minimize within the bounds.

    Args:
        evaluate: The objective in a phase, at a point. It also gets what was `kept` of the last accepted one.
        measure: Its Hessian there, and whether that is right.
        pattern: It may have extra parameters, which the Hessian holds and the objective has concentrated out.
        kept: That for the first evaluation.
    """
    size, last = space.start.size, jnp.max(space.phase, initial=1)

    def extended(vector: Any, fill: float) -> Array:
        return jnp.concatenate([vector, jnp.full(pattern.size - size, fill, vector.dtype)])

    lower, upper, phases = extended(space.lower, -np.inf), extended(space.upper, np.inf), extended(space.phase, 1)

    def phase_after(phase: Array | int) -> Array:
        following = jnp.min(space.phase, where=space.phase > phase, initial=last)
        return jnp.where(following < last, following, LAST_PHASE)

    def advance(carry: tuple[Solution, Array, Array, Array, Array]) -> tuple[Solution, Array, Array, Array, Array]:
        before, phase, turn, idle, _ = carry
        box = Box(lower, upper, (phases > 0) & (phases <= phase))

        def free_only(x: Array, kept: Any) -> Place:
            place = evaluate(phase, x[:size], kept)
            return place._replace(x=x, gradient=jnp.where(box.free, extended(place.gradient, 0), 0.0))

        went = walk(free_only, before.place, before.step, box, pattern)
        place = went.place
        hessian, exact = measure(phase, place)
        step = newton_step(place.x, place.gradient, hessian, box)
        small, real = negligible(place.x, place.value, step.scale), np.arange(pattern.size) < size
        excess = largest(jnp.where(real & (step.direction != 0), step.direction / small, 0.0))
        settled = (excess <= 1) & (step.inverse.least > WELL_DETERMINED)
        minimum = settled & exact & jnp.isfinite(place.value) & _holds(hessian, went, step, small, real)
        max_gradient = largest(box.projected(place.x, place.gradient))

        old = before.place.value
        gained = (place.value < old - 1e-13 * jnp.abs(place.value)) | (max_gradient < 0.5 * before.max_gradient)
        idle, early = jnp.where(gained, 0, idle + 1), phase != LAST_PHASE
        done = (minimum & ((max_gradient < 3 * GRADIENT_GOAL) | (idle > 0))) | (idle >= 3) | (turn >= HESSIANS)
        done |= (place.value == jnp.inf) | (early & ((excess < ROUGH) | (turn >= EARLY_HESSIANS)))
        onward = done & early
        place = place._replace(value=jnp.where(onward, jnp.inf, place.value))
        solution = Solution(place, step, max_gradient, minimum)
        phase = jnp.where(onward, phase_after(phase), phase)
        return solution, phase, jnp.where(onward, 0, turn + 1), jnp.where(onward, 0, idle), done & ~early

    near = jnp.where(space.phase > 0, jnp.clip(head.x, space.lower, space.upper), space.start)
    x, zero, unknown = extended(jnp.where(head.warm, near, space.start), 0), jnp.zeros((), int), jnp.full((), jnp.inf)
    start, no = Place(x, unknown, jnp.zeros_like(x), kept), jnp.array(False)
    first = Solution(start, head.step, unknown, no)
    phase = jnp.where(head.warm, LAST_PHASE, phase_after(0))
    return lax.while_loop(lambda carry: ~carry[-1], advance, (first, phase, zero, zero, no))[0]


def _holds(hessian: Arrow, went: Walk, step: Step, small: Array, real: np.ndarray) -> Array:
    """The Hessian foretold the gradient well beyond the next step, and its flat directions are flat and level."""
    pattern, tested = hessian.pattern, step.coupled & real
    offset = jnp.where(real, went.offset, 0.0)
    foretold = hessian @ offset
    if not real.all():  # The extra parameters follow the others.
        foretold = hessian @ jnp.where(real, offset, -foretold * step.scale**2)
    error = jnp.abs(went.change - foretold) * step.scale**2
    true = (error <= 0.01 * jnp.abs(offset)) & (jnp.abs(offset) >= REACH * jnp.abs(step.direction)) & (offset != 0)
    if pattern.blocks:
        flat = pattern.join(step.inverse.flat, jnp.zeros(len(pattern.shared)))
        level = (flat == 0) | (jnp.abs(went.place.gradient) * step.scale**2 <= 10 * small)
        true &= level & (jnp.abs(hessian @ (flat * step.scale)) * step.scale < WELL_DETERMINED)
    return jnp.all(true | ~tested)
