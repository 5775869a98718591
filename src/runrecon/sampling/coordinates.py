"""The coordinates that the chains move in: without bounds, and in units of the fit's uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from runrecon.fitting.outcome import Outcome
from runrecon.hessian.products import Scalar
from runrecon.model.parameters import Space
from runrecon.optimize.objective import Mask, Vector

_Sampled = Float[np.ndarray, " sampled"]


class Coordinates:
    """The sampled parameters as a point z that is about standard normal.

    First they become a point u anywhere in space: logistic between two bounds, exponential beyond one. Then u is
    centred and scaled by the fit's normal approximation. Random effects are scaled one by one, as they may be many.
    """

    def __init__(self, space: Space, outcome: Outcome, se: Vector, sampled: Mask) -> None:
        effects = space.is_random
        self.space, self.x = space, outcome.x
        self.where = np.concatenate([np.flatnonzero(sampled & ~effects), np.flatnonzero(sampled & effects)])
        lower, upper = space.lower[self.where], space.upper[self.where]
        self.two_sided = np.isfinite(upper - lower)
        self.one_sided = np.isfinite(lower) ^ np.isfinite(upper)
        self.origin = np.where(np.isfinite(lower), lower, np.where(self.one_sided, upper, 0.0))
        self.extent = np.where(self.two_sided, upper - lower, np.where(self.one_sided & np.isfinite(upper), -1.0, 1.0))

        hessian = outcome.hessian[np.ix_(sampled[~effects], sampled[~effects])]
        size = len(hessian)
        effect_se = se[sampled & effects]
        curvature = np.append(np.diagonal(hessian), np.where(effect_se > 0, effect_se, 1.0) ** -2)
        self.centre, derivative, added = self._linearize(curvature, outcome.gradient[self.where])
        self.scale = 1 / np.sqrt(np.abs(curvature * derivative**2 + added))
        precision = hessian * np.outer(derivative[:size], derivative[:size]) + np.diag(added[:size])
        values, vectors = np.linalg.eigh(precision * np.outer(self.scale[:size], self.scale[:size]))
        self.root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))

    def _linearize(self, curvature: _Sampled, gradient: _Sampled) -> tuple[_Sampled, _Sampled, _Sampled]:
        """Return u at the fit, the parameters' derivatives in u, and the curvature in u that is not the objective's."""
        # An estimate on or near a bound moves in by about the width of the posterior there.
        width = 1 / (np.sqrt(np.abs(curvature)) + np.abs(gradient) + 1e-6)
        margin = np.minimum(0.5 * width / np.abs(self.extent), np.where(self.two_sided, 0.25, 1.0))
        bounded = self.two_sided | self.one_sided
        estimate = (self.x[self.where] - self.origin) / self.extent
        unit = np.where(bounded, np.clip(estimate, margin, np.where(self.two_sided, 1 - margin, np.inf)), estimate)
        below, above = np.where(bounded, unit, 1.0), np.where(self.two_sided, 1 - unit, 1.0)
        # The Jacobian has curvature of its own, and so has a gradient that presses on a bound.
        added = 2 * below * above * self.two_sided + 0.5 * (unit != estimate)
        return np.where(bounded, np.log(below / above), unit), self.extent * below * above, added

    def forward(self, z: Float[Array, " sampled"]) -> tuple[Float[Array, " parameter"], Scalar]:
        """Return all of the parameters at z, and the log of the Jacobian determinant up to a constant."""
        u = self.centre + self.scale * jnp.append(self.root @ z[: len(self.root)], z[len(self.root) :])
        unit = jnp.where(self.two_sided, jax.nn.sigmoid(u), jnp.where(self.one_sided, jnp.exp(u * self.one_sided), u))
        log_jacobian = jnp.where(self.two_sided, jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u), u * self.one_sided)
        x = jnp.asarray(self.x).at[self.where].set(self.origin + self.extent * unit)
        return self.space.tied(x), log_jacobian.sum()
