"""The prior of a parameter that has no other: flat within its bounds, on the scale that the template names."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from runrecon.errors import InputError, listing, suggestion
from runrecon.model.parameters import Space
from runrecon.model.values import size_of
from runrecon.optimize.objective import Mask

Scales = Mapping[str, Callable[[Array], Array]]


def check_scales(scales: Scales, space: Space) -> None:
    """Refuse a template's `flat_in` unless it maps blocks of parameters to functions."""
    blocks = dict(space.layout)
    for name, function in scales.items():
        if name not in blocks:
            raise InputError(f"flat_in names {name}, which is not a parameter. {suggestion(name, blocks)}")
        if not callable(function):
            raise InputError(f"flat_in has {function!r} for {name}. Give a function of it, such as jnp.log.")


class FlatPriors:
    """The priors of the parameters in the mask `flat`: those that are sampled, and have no term of their own."""

    def __init__(self, scales: Scales, space: Space, flat: Mask) -> None:
        blocks = np.repeat([name for name, _ in space.layout], [size_of(axes) for _, axes in space.layout])
        # A uniform prior in the settings comes before the template's scale.
        default = flat & ~np.any([np.zeros_like(flat), *(prior.covered for prior in space.priors)], axis=0)
        self.scales = []
        for name, function in scales.items():
            where = np.flatnonzero(default & (blocks == name))
            if where.size:
                self.scales.append((name, function, where))
        self.open_ended = np.array(space.names)[flat & np.isinf(space.upper - space.lower)]

    def log_density(self, x: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Return the log prior density. A prior that is flat in f(x) has the density |f'(x)|."""
        derivatives = (jax.vmap(jax.grad(function))(x[where]) for _, function, where in self.scales)
        return sum((jnp.log(jnp.abs(derivative)).sum() for derivative in derivatives), jnp.zeros(()))

    def notices(self) -> list[str]:
        notices = []
        if self.scales:
            described = (
                f"{getattr(function, '__name__', 'f').strip('<>')}({name})" for name, function, _ in self.scales
            )
            notices.append(
                f"The template makes the prior flat in {listing(described)}. For a prior that is flat in the parameter "
                'itself, as in ADMB, set prior = { distribution = "uniform" }.'
            )
        if self.open_ended.size:
            notices.append(f"For want of two bounds, the prior of {listing(self.open_ended)} is improper.")
        return notices
