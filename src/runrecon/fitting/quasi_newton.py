"""One round of jaxopt's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995). No other module imports jaxopt."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from runrecon.fitting.box import Box, largest

# A short round brings each phase near its optimum. From there, Newton steps gain more for the time.
ITERATIONS = 8
HISTORY = 4
TOLERANCE = 0.1
SHORTEST = 1e-8


def descend(
    objective: Callable[[Array], Array], x: Array, value: Array, gradient: Array, scale: Array, box: Box
) -> tuple[Array, Array]:
    """Search from x in units of `scale`. Returns the best point and the iterations.

    jaxopt reports no failure and passes NaN on, so each of its steps is kept only if it lowers the
    objective, and is otherwise tried again shorter.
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

    def solver(length: Array | float) -> Any:
        return jaxopt.LBFGSB(
            value_and_gradient,
            value_and_grad=True,
            stepsize=lambda _: length,
            history_size=HISTORY,
            implicit_diff=False,
        )

    def going(carry: tuple[Array, Any, Array]) -> Array:
        _, state, length = carry
        return (length > SHORTEST) & (state.error > TOLERANCE) & (state.iter_num < ITERATIONS)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        z, state, length = carry
        new_z, new_state = solver(length).update(z, state, bounds)
        improved = new_state.value < state.value + 1e-4 * jnp.minimum(jnp.sum(state.grad * (new_z - z)), 0.0)
        return jax.tree.map(partial(jnp.where, improved), (new_z, new_state, 1.0), (z, state, 0.3 * length))

    origin, slope = jnp.zeros_like(x), jnp.where(box.free, gradient * scale, 0.0)
    # The value and gradient are known already, which spares compiling the objective once more.
    first = solver(1.0).init_state(origin, bounds)._replace(value=value, grad=slope, error=largest(slope))
    z, state, _ = lax.while_loop(going, step, (origin, first, jnp.ones(())))
    return place(z), state.iter_num
