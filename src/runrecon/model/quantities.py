"""Quantities that a template reports with standard errors."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.values import Axes, as_axes, shape_of


class Quantity(eqx.Module):
    """A reported value: ADMB's `sdreport_` object, TMB's `ADREPORT`.

    Args:
        value: A number or an array.
        axes: The labels of each axis. Without them, elements are numbered from 1.
        log: Form the interval on the log scale, so that it cannot be negative.
        offset: With `log`, form the interval of value + offset, then take the offset off again.
        show: The columns in `estimates.csv`: the "value", also its "se", or also its "interval".
        gaps: NaN marks an element that has no estimate, and is no cause for a warning.
    """

    value: Float[Array, "*axes"]
    offset: Float[Array, "*axes"]
    axes: Axes = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    show: str = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)

    def __init__(
        self,
        value: ArrayLike,
        *axes: Iterable[Any],
        log: bool = False,
        offset: ArrayLike = 0.0,
        show: Literal["value", "se", "interval"] = "interval",
        gaps: bool = False,
    ) -> None:
        self.value = jnp.asarray(value, dtype=float)
        self.offset = jnp.broadcast_to(jnp.asarray(offset, dtype=float), self.value.shape)
        self.axes = as_axes(axes or [range(1, length + 1) for length in self.value.shape])
        self.log, self.show, self.gaps = log, show, gaps
        if shape_of(self.axes) != self.value.shape:
            raise InputError(
                f"A quantity of shape {self.value.shape} has labels of shape {shape_of(self.axes)}. "
                "Give one list of labels for each axis."
            )
        if show not in ("value", "se", "interval"):
            raise InputError(f"show={show!r} must be one of value, se, interval.")


def flattened(quantities: Iterable[Quantity], xp: ModuleType = jnp) -> Float[AnyArray, " element"]:
    """Return every element of every quantity as one vector: of JAX, or of NumPy if `xp` is that."""
    return xp.concatenate([xp.zeros(0), *(quantity.value.ravel() for quantity in quantities)])
