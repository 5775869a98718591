"""Hessian-vector products, and what all of the structures that are built from them share."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from runrecon.model.array_types import AnyArray

Scalar: TypeAlias = Float[Array, ""]
Product: TypeAlias = Callable[[Float[AnyArray, " column"]], Float[Array, " row"]]

# A structured Hessian is right if it reproduces an exact product to this share of the size of that product's terms.
PRODUCT_TOLERANCE = 1e-9


def hessian_product(function: Callable[[Float[Array, " n"]], Scalar], x: Float[Array, " n"]) -> Product:
    """Return multiplication by the function's Hessian at x: a JVP through the reverse-mode gradient."""
    gradient = jax.grad(function)
    return lambda seed: jax.jvp(gradient, (x,), (seed,))[1]


def probe(size: int) -> Float[np.ndarray, " size"]:
    """Return fixed weights from 1 to 2, under which terms do not cancel by accident as they may under equal ones."""
    return 1 + np.sqrt(np.arange(size) * np.pi + 2) * 1000 % 1


def take(array: Shaped[AnyArray, "n ..."], indices: Int[AnyArray, "..."], unique: bool = False) -> Shaped[Array, "..."]:
    """Return `array[indices]`, without the bounds checks that would cost as much again."""
    chosen = jnp.asarray(array).at[indices]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=unique)
