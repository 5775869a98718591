"""The search for the optimum: L-BFGS-B phase by phase, then Newton steps, in one compiled loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import SINGULAR, Arrow, Pattern, differentiate, unit_scale
from runrecon.fitting.newton import line_search, newton_step
from runrecon.fitting.quasi_newton import descend
from runrecon.model.parameters import Space

ROUNDS = 2  # of L-BFGS-B in each phase; each is scaled afresh by the Hessian's diagonal
NEWTON_STEPS = 200
# The search aims well inside the limits by which it is judged.
GRADIENT_GOAL = 1e-8
STEP_GOAL = 1e-7


class Solution(NamedTuple):
    """Where the search ended, and what is known there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Arrow
    max_gradient: Array  # The largest projected gradient
    step: Array  # What one more Newton step would change, relative to max(1, |x|)
    least: Array  # The least scaled curvature
    flat: Array  # The free parameters that the objective does not depend on
    iterations: Array


class _State(NamedTuple):
    x: Array
    phase: Array
    rounds: Array  # of L-BFGS-B that are left in this phase
    steps: Array  # of Newton's method so far
    idle: Array  # Newton steps in a row that brought nothing
    done: Array
    solution: Solution


def solve(objective: Callable[[Array], Array], space: Space, pattern: Pattern) -> Solution:
    """Minimize within the bounds. Whether that succeeded is for `convergence` to say."""
    if pattern.size == 0:
        return _unsolved(space, pattern)._replace(value=objective(space.start), max_gradient=jnp.zeros(()))
    objective = jax.jit(objective)  # Traced once, though used in several places.
    last_phase = jnp.max(space.phase, initial=1)

    def phase_after(phase: Array | int) -> Array:
        return jnp.min(space.phase, where=space.phase > phase, initial=last_phase)

    def advance(state: _State) -> _State:
        x, before = state.x, state.solution
        box = Box(space.lower, space.upper, (space.phase > 0) & (space.phase <= state.phase))
        value, gradient, hessian = differentiate(objective, x, pattern)
        max_gradient = largest(box.projected(x, gradient))
        here = before._replace(x=x, value=value, gradient=gradient, hessian=hessian, max_gradient=max_gradient)

        # Nothing can be done from a point without a finite value and gradient, and only a start can be one.
        stuck = ~jnp.isfinite(value) | ~jnp.isfinite(max_gradient)

        def by_quasi_newton() -> _State:
            moved, iterations, settled = descend(objective, x, unit_scale(hessian.diagonal()), box)
            rounds = jnp.where(settled, 0, state.rounds - 1)
            onward = (rounds == 0) & (state.phase < last_phase)
            return state._replace(
                x=moved,
                phase=jnp.where(onward, phase_after(state.phase), state.phase),
                rounds=jnp.where(onward, ROUNDS, rounds),
                solution=here._replace(iterations=here.iterations + iterations),
            )

        def by_newton() -> _State:
            step = newton_step(x, gradient, hessian, box)
            change = (box.clip(x + step.direction) - x) / jnp.maximum(1.0, jnp.abs(x))
            arrived = (max_gradient < GRADIENT_GOAL) & (largest(change) < STEP_GOAL) & (step.least > -SINGULAR)
            gained = (value < before.value - 1e-13 * jnp.abs(value)) | (max_gradient < 0.9 * before.max_gradient)
            idle = jnp.where(gained, 0, state.idle + 1)
            done = arrived | stuck | (idle >= 3) | (state.steps >= NEWTON_STEPS)
            moved = lax.cond(done, lambda: x, lambda: line_search(objective, x, value, gradient, step, box))
            solution = here._replace(step=change, least=step.least, flat=step.flat, iterations=here.iterations + ~done)
            return state._replace(x=moved, steps=state.steps + 1, idle=idle, done=done, solution=solution)

        return lax.cond((state.rounds > 0) & ~stuck, by_quasi_newton, by_newton)

    zero = jnp.zeros((), int)
    unsolved = _unsolved(space, pattern)
    first = _State(unsolved.x, phase_after(0), zero + ROUNDS, zero, zero, jnp.array(False), unsolved)
    return lax.while_loop(lambda state: ~state.done, advance, first).solution


def _unsolved(space: Space, pattern: Pattern) -> Solution:
    (blocks, width), shared = pattern.local.shape, len(pattern.shared)
    shapes = (blocks, width, width), (blocks, width, shared), (shared, shared)
    x, unknown = jnp.asarray(space.start), jnp.full((), jnp.inf)
    hessian = Arrow(pattern, *map(jnp.zeros, shapes))
    return Solution(x, unknown, x, hessian, unknown, x, unknown, jnp.zeros(x.shape, bool), jnp.zeros((), int))
