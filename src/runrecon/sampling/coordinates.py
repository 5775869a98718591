"""The coordinates that the chains move in: without bounds, and in units of the fit's uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.fitting.outcome import Outcome
from runrecon.model.parameters import Space


class Coordinates:
    """The sampled parameters as a point z that is about standard normal.

    First they become a point u anywhere in space: logistic between two bounds, exponential beyond one. Then u is
    centred and scaled by the fit's normal approximation. Random effects are scaled one by one, as they may be many.
    """

    def __init__(self, space: Space, outcome: Outcome, se: np.ndarray, sampled: np.ndarray) -> None:
        effects = space.is_random
        self.space, self.x = space, outcome.x
        self.where = np.concatenate([np.flatnonzero(sampled & ~effects), np.flatnonzero(sampled & effects)])
        lower, upper = space.lower[self.where], space.upper[self.where]
        self.two, self.one = np.isfinite(upper - lower), np.isfinite(lower) ^ np.isfinite(upper)
        self.origin = np.where(np.isfinite(lower), lower, np.where(self.one, upper, 0.0))
        self.extent = np.where(self.two, upper - lower, np.where(self.one & np.isfinite(upper), -1.0, 1.0))

        hessian = outcome.hessian[np.ix_(sampled[~effects], sampled[~effects])]
        size, known = len(hessian), se[sampled & effects]
        curvature = np.append(np.diagonal(hessian), np.where(known > 0, known, 1.0) ** -2)
        self.centre, slope, added = self._at_the_fit(curvature, outcome.gradient[self.where])
        self.scale = 1 / np.sqrt(np.abs(curvature * slope**2 + added))
        precision = hessian * np.outer(slope[:size], slope[:size]) + np.diag(added[:size])
        values, vectors = np.linalg.eigh(precision * np.outer(self.scale[:size], self.scale[:size]))
        self.root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))

    def _at_the_fit(self, curvature: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u there, the parameters' slope in u, and the curvature in u that the objective's own does not give."""
        # An estimate on or near a bound moves in by about the width of the posterior there.
        width = 1 / (np.sqrt(np.abs(curvature)) + np.abs(gradient) + 1e-6)
        margin = np.minimum(0.5 * width / np.abs(self.extent), np.where(self.two, 0.25, 1.0))
        bounded, estimate = self.two | self.one, (self.x[self.where] - self.origin) / self.extent
        unit = np.where(bounded, np.clip(estimate, margin, np.where(self.two, 1 - margin, np.inf)), estimate)
        below, above = np.where(bounded, unit, 1.0), np.where(self.two, 1 - unit, 1.0)
        # The Jacobian has curvature of its own, and so has a slope that presses on a bound.
        added = 2 * below * above * self.two + 0.5 * (unit != estimate)
        return np.where(bounded, np.log(below / above), unit), self.extent * below * above, added

    def forward(self, z: Array) -> tuple[Array, Array]:
        """All of the parameters, and the log of the Jacobian up to a constant."""
        u = self.centre + self.scale * jnp.append(self.root @ z[: len(self.root)], z[len(self.root) :])
        unit = jnp.where(self.two, jax.nn.sigmoid(u), jnp.where(self.one, jnp.exp(u * self.one), u))
        stretch = jnp.where(self.two, jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u), u * self.one)
        return self.space.tied(jnp.asarray(self.x).at[self.where].set(self.origin + self.extent * unit)), stretch.sum()
