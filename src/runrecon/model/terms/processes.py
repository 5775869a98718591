"""AR(1) and random-walk series. Rows are equal steps of time, and each column is a series of its own.

A cell's density, fitted value and residual are given the earlier cells of its series.
"""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Subject, Term, term_of
from runrecon.model.observations import Observations
from runrecon.model.terms.special import LOG_ROOT_2PI


def _lagged(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])


def _recurrence(factor: PerCell, added: PerCell) -> PerCell:
    """Return x, where x[t] = factor[t] x[t - 1] + added[t], from zero."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[0] * previous + row[1]
        return x, x

    return lax.scan(step, jnp.zeros(added.shape[1:]), (factor, added))[1]


class _Series(Term):
    """y[t] = level[t] + e[t], where e[t] = factor[t] e[t - 1] + shift[t] + Normal(0, variance[t])."""

    sd: Float[AnyArray, "*#cell"]
    gaps: bool = eqx.field(static=True)  # Observations may have them. Parameters have none, and need no recursion.

    def __check_init__(self) -> None:
        if isinstance(self.observed, Observations) and not self.observed.values.ndim:
            raise InputError("A series needs a row for each step of time, but was given a single number.")

    @abstractmethod
    def _steps(self) -> tuple[PerCell, PerCell, PerCell, PerCell]:
        """Return the level, factor, shift and variance of each cell. The variance is NaN for invalid arguments."""

    def _predicted(self, masked: bool = False) -> tuple[PerCell, PerCell]:
        """Return the mean and variance of each cell, given the earlier ones."""
        level, factor, shift, variance = self._steps()
        if not self.gaps:
            return level + factor * _lagged(self.observed.values - level) + shift, variance
        known = self.observed.used
        if masked:  # What follows the last observation need not be valid.
            needed = lax.cummax(1 * known, reverse=True) > 0
            factor, shift, variance = (jnp.where(needed, x, 0.0) for x in (factor, shift, variance))
        error = jnp.where(known, self.observed.values - level, 0.0)
        carried = jnp.where(_lagged(known), 0.0, factor)
        expected = _recurrence(carried, factor * _lagged(error) + shift)
        return level + expected, _recurrence(carried**2, variance)

    def _nll(self) -> Array:
        mean, variance = self._predicted(masked=True)
        error, variance = self._used(self.observed.values - mean, 0.0), self._used(variance, 1.0)
        return LOG_ROOT_2PI + 0.5 * (jnp.log(variance) + error**2 / variance)

    def fitted(self) -> Array:
        return self._predicted()[0]

    def spread(self) -> Array:
        return jnp.sqrt(self._predicted()[1])

    def residuals(self) -> Array:
        return (self.observed.values - self.fitted()) / self.spread()

    def _innovations(self, key: Array) -> Array:
        _, _, shift, variance = self._steps()
        return shift + jnp.sqrt(variance) * jax.random.normal(key, shift.shape)

    def _variance(self, factor: ArrayLike = 1.0, valid: ArrayLike = True) -> Array:
        sd = self._everywhere(jnp.asarray(self.sd, float))
        valid = (sd > 0) & valid
        return jnp.where(valid, factor * jnp.where(valid, sd, 1.0) ** 2, jnp.nan)


class _Ar1(_Series):
    mean: Float[AnyArray, "*#cell"]
    rho: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("AR(1)",)

    def _steps(self) -> tuple[PerCell, PerCell, PerCell, PerCell]:
        rho = self._everywhere(jnp.asarray(self.rho, float))
        valid = jnp.abs(rho) < 1
        rho = jnp.where(valid, rho, 0.0)
        stationary = jnp.concatenate([1 / (1 - rho[:1] ** 2), jnp.ones_like(rho[1:])])
        variance = self._variance(stationary, valid)
        return self._everywhere(self.mean), rho, jnp.zeros(rho.shape), variance

    def distribution(self) -> str:
        return "AR(1)"

    def draw(self, key: Array) -> Array:
        level, rho, _, _ = self._steps()
        return level + _recurrence(rho, self._innovations(key))


class _RandomWalk(_Series):
    drift: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("random walk",)

    def _first(self) -> CellMask:
        """Return the mask of the cell that each walk starts from, and of any before it."""
        if self.gaps:
            return _lagged(jnp.cumsum(self.observed.used, axis=0)) == 0
        return ~_lagged(jnp.ones(self.observed.values.shape, bool))

    def weights(self) -> Array:
        return jnp.where(self._first(), 0.0, super().weights())

    def _steps(self) -> tuple[PerCell, PerCell, PerCell, PerCell]:
        first = self._first()
        shift, variance = jnp.where(first, 0.0, self.drift), jnp.where(first, 1.0, self._variance())
        return jnp.zeros(first.shape), jnp.ones(first.shape), shift, variance

    def fitted(self) -> Array:
        return jnp.where(self._first(), jnp.nan, super().fitted())

    def spread(self) -> Array:
        return jnp.where(self._first(), jnp.nan, super().spread())

    def distribution(self) -> str:
        return "random walk"

    def draw(self, key: Array) -> Array:
        return jnp.cumsum(jnp.where(self._first(), self.observed.filled, self._innovations(key)), axis=0)


def ar1(observed: Subject, mean: ArrayLike, sd: ArrayLike, rho: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """A stationary series of parameters or observations: y[t] - mean = rho (y[t - 1] - mean) + Normal(0, sd).

    `sd` is that of one step. The series' own SD, and its first element's, is sd / sqrt(1 - rho^2).
    """
    return term_of(observed, _Ar1, weight, sd, isinstance(observed, Observations), mean, rho)


def random_walk(observed: Subject, sd: ArrayLike, *, drift: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> Term:
    """A series of parameters or observations: y[t] = y[t - 1] + Normal(drift, sd). The first element is free."""
    return term_of(observed, _RandomWalk, weight, sd, isinstance(observed, Observations), drift)
