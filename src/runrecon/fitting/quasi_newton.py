"""One round of jaxopt's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995). No other module imports jaxopt."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box

# A short round brings each phase near its optimum. From there, Newton steps gain more for the time.
ITERATIONS = 8
HISTORY = 4
TOLERANCE = 0.1


def descend(objective: Callable[[Array], Array], x: Array, scale: Array, box: Box) -> tuple[Array, Array]:
    """Search from x in units of `scale`. Returns the best point and the iterations.

    jaxopt reports no failure and passes NaN on, so only points that lower the objective are kept.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    scale = jnp.where(box.free, scale, 1.0)
    bounds = tuple(jnp.where(box.free, (bound - x) / scale, 0.0) for bound in (box.lower, box.upper))

    def place(z: Array) -> Array:
        inside = jnp.where(z <= bounds[0], box.lower, jnp.where(z >= bounds[1], box.upper, x + scale * z))
        return jnp.where(box.free, box.clip(inside), x)

    @jax.jit
    def value_and_gradient(z: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(objective)(place(z))
        gradient = jnp.where(box.free, gradient * scale, 0.0)
        valid = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return jnp.where(valid, value, jnp.inf), jnp.where(valid, gradient, 0.0)

    search = jaxopt.BacktrackingLineSearch(
        value_and_gradient,
        value_and_grad=True,
        condition="armijo",
        decrease_factor=0.3,
        maxiter=20,
        unroll=False,
    )
    solver = jaxopt.LBFGSB(
        value_and_gradient,
        value_and_grad=True,
        linesearch=search,
        linesearch_init="max",
        history_size=HISTORY,
        implicit_diff=False,
    )

    def going(carry: tuple[Array, Any, Array]) -> Array:
        _, state, improved = carry
        return improved & (state.error > TOLERANCE) & (state.iter_num < ITERATIONS)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        z, state, _ = carry
        new_z, new_state = solver.update(z, state, bounds)
        improved = new_state.value < state.value
        return jnp.where(improved, new_z, z), new_state, improved

    origin = jnp.zeros_like(x)
    z, state, _ = lax.while_loop(going, step, (origin, solver.init_state(origin, bounds), jnp.array(True)))
    return place(z), state.iter_num
