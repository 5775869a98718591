"""The search for the optimum: L-BFGS-B phase by phase, then Newton steps, in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box, largest
from runrecon.fitting.curvature import SINGULAR, Arrow, Inverse, Pattern, differentiate, unit_scale
from runrecon.fitting.newton import Step, newton_step, relative_change
from runrecon.fitting.quasi_newton import descend
from runrecon.fitting.secant import walk
from runrecon.model.parameters import Space

NEWTON_STEPS = 200
# The search aims inside the limits by which it is judged.
GRADIENT_GOAL = 1e-7
STEP_GOAL = 1e-7


class Head(NamedTuple):
    """A head start: a neighbouring problem's optimum, and its Hessian there."""

    x: Any
    hessian: Arrow
    use: Any


class Solution(NamedTuple):
    """Where the search ended, and what is known there."""

    x: Array
    value: Array
    exact: Array  # The Hessian there has the pattern that the search took it to have.
    max_gradient: Array  # The largest projected gradient
    step: Step  # One more Newton step
    change: Array  # What that step would change, relative to max(1, |x|)
    iterations: Array


class _State(NamedTuple):
    x: Array
    phase: Array
    finishing: Array  # L-BFGS-B has had its round in every phase.
    borrowed: Array  # The next step takes the head start's Hessian.
    steps: Array  # of Newton's method so far
    idle: Array  # Newton steps in a row that brought nothing
    done: Array
    solution: Solution


def solve(objective: Callable[[Array], Array], space: Space, pattern: Pattern, head: Head | None = None) -> Solution:
    """Minimize within the bounds. Whether that succeeded is for `convergence` to say."""
    unsolved = _unsolved(space, pattern)
    if pattern.size == 0:
        return unsolved._replace(value=objective(space.start), max_gradient=jnp.zeros(()))
    objective = jax.jit(objective)  # Traced once, though used in several places.
    last_phase = jnp.max(space.phase, initial=1)

    def phase_after(phase: Array | int) -> Array:
        return jnp.min(space.phase, where=space.phase > phase, initial=last_phase)

    def measure(state: _State) -> tuple[Array, Array, Arrow, Array]:
        if head is None:
            return differentiate(objective, state.x, pattern)
        return lax.cond(
            state.borrowed,
            lambda: (*jax.value_and_grad(objective)(state.x), head.hessian, jnp.array(False)),
            lambda: differentiate(objective, state.x, pattern),
        )

    def advance(state: _State) -> _State:
        x, before = state.x, state.solution
        box = Box(space.lower, space.upper, (space.phase > 0) & (space.phase <= state.phase))
        value, gradient, hessian, exact = measure(state)
        max_gradient = largest(box.projected(x, gradient))
        here = before._replace(x=x, value=value, exact=exact, max_gradient=max_gradient)
        # Nothing can be done from a point without a finite value and gradient, and only a start can be one.
        stuck = ~jnp.isfinite(value) | ~jnp.isfinite(max_gradient)

        def by_quasi_newton() -> _State:
            moved, iterations = descend(objective, x, value, gradient, unit_scale(hessian.diagonal()), box)
            return state._replace(
                x=moved,
                phase=phase_after(state.phase),
                finishing=state.phase == last_phase,
                solution=here._replace(iterations=here.iterations + iterations),
            )

        def by_newton() -> _State:
            step = newton_step(x, gradient, hessian, box)
            change = relative_change(x, step, box)
            arrived = (max_gradient < GRADIENT_GOAL) & (largest(change) < STEP_GOAL) & (step.inverse.least > -SINGULAR)
            gained = (value < before.value - 1e-13 * jnp.abs(value)) | (max_gradient < 0.9 * before.max_gradient)
            idle = jnp.where(gained, 0, state.idle + 1)
            done = (arrived & ~state.borrowed) | stuck | (idle >= 3) | (state.steps >= NEWTON_STEPS)
            moved, taken = lax.cond(
                done,
                lambda: (x, jnp.zeros((), int)),
                lambda: walk(objective, x, value, gradient, step, box, pattern, GRADIENT_GOAL),
            )
            solution = here._replace(step=step, change=change, iterations=here.iterations + taken)
            return _State(moved, state.phase, state.finishing, jnp.array(False), state.steps + 1, idle, done, solution)

        return lax.cond(state.finishing | stuck, by_newton, by_quasi_newton)

    zero, no = jnp.zeros((), int), jnp.array(False)
    first = _State(unsolved.x, phase_after(0), no, no, zero, zero, no, unsolved)
    if head is not None:
        near = jnp.where(space.phase > 0, jnp.clip(head.x, space.lower, space.upper), space.start)
        warm = first._replace(x=near, phase=last_phase, finishing=~no, borrowed=~no)
        first = jax.tree.map(lambda a, b: jnp.where(head.use, a, b), warm, first)
    return lax.while_loop(lambda state: ~state.done, advance, first).solution


def _unsolved(space: Space, pattern: Pattern) -> Solution:
    (blocks, width), shared = pattern.local.shape, len(pattern.shared)
    x, unknown = jnp.asarray(space.start), jnp.full((), jnp.inf)
    parts = [jnp.zeros(shape) for shape in ((blocks, width, width), (blocks, width, shared), (shared, shared))]
    none = jnp.zeros(x.shape, bool)
    step = Step(x, x, none, Inverse(parts[0], parts[1], parts[2], unknown, x), none)
    return Solution(x, unknown, jnp.array(True), unknown, step, x, jnp.zeros((), int))
