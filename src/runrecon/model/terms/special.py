"""Functions that several distributions share."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


WHOLE_TOLERANCE = 1e-7


def times_log(count: Array, x: Array) -> Array:
    """Return count log(x). Where both are zero it is zero, with finite derivatives."""
    return count * jnp.log(jnp.where((count > 0) | (x > 0), x, 1.0))


def whole(x: ArrayLike) -> Array:
    """Return the mask of the elements that are 0, 1, 2 and so on, but for rounding."""
    return jnp.greater_equal(x, 0) & (jnp.abs(x - jnp.round(x)) <= WHOLE_TOLERANCE)


def normal_score(below: Array, above: Array, at: ArrayLike = 0.0, uniform: ArrayLike = 0.0) -> Array:
    """Return the normal quantile of P(Y < y) + uniform P(Y = y), from the smaller tail, which is the more exact."""
    lower, upper = below + uniform * at, above + (1 - uniform) * at
    return jnp.where(lower < upper, 1, -1) * ndtri(jnp.minimum(lower, upper))


def log_rising_ratio(size: Array, count: Array) -> Array:
    """Return lgamma(size + count) - lgamma(size) - count log(size), without the cancellation at a large size.

    The recurrence of the gamma function moves the argument past 8, where Stirling's series holds to 1e-13.
    """

    def series(x: Array) -> Array:
        t = 1 / x**2
        return (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t * (1 / 1188 - t * 691 / 360360))))) / x

    def eight_factors(x: Array) -> Array:
        u = x * (x + 7)
        return u * (u + 6) * (u + 10) * (u + 12)

    shifted = size + 8
    return (
        (shifted + count - 0.5) * jnp.log1p(count / shifted)
        + count * (jnp.log1p(8 / size) - 1)
        + (series(shifted + count) - series(shifted))
        - (jnp.log(eight_factors(size + count)) - jnp.log(eight_factors(size)))
    )
