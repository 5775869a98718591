"""Counts by category, such as ages: each row is a sample, and each column a category.

A row's probability is split into one for each cell given the cells before it, which is a binomial or a
beta-binomial. A cell that is missing or left out is no category of its row: the others are taken given their total.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.errors import InputError, listing
from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Term
from runrecon.model.observations import Observations
from runrecon.model.terms.counts import binomial_nll, binomial_tails, pearson
from runrecon.model.terms.special import log_rising_ratio, normal_score, whole

PROPORTIONS_TOTAL = 1.05  # A row of fractions that sums to no more is taken to be proportions, given by mistake.


def _sum_of_later(x: Float[Array, "row category"]) -> Float[Array, "row category"]:
    """Return, for each cell, the sum of the later cells in its row."""
    return jnp.pad(lax.cumsum(x[:, 1:], axis=1, reverse=True), ((0, 0), (0, 1)))


def _share(part: Array, total: Array) -> Array:
    return part / jnp.where(total > 0, total, 1.0)


def _conditional_nll(hits: Array, misses: Array, own: Array, later: Array, concentration: Array | None) -> Array:
    """Return each cell's binomial or beta-binomial negative log probability, given the cells before it.

    `own` and `later` are the proportions expected in this cell and in those after it.
    """
    nll = binomial_nll(hits, misses, _share(own, own + later), _share(later, own + later))
    if concentration is None:
        return nll

    def rising(proportion: Array, count: Array) -> Array:
        return log_rising_ratio(jnp.where(proportion > 0, concentration * proportion, 1.0), count)

    return nll + rising(own + later, hits + misses) - rising(own, hits) - rising(later, misses)


class _Composition(Term):
    proportions: Float[AnyArray, "*#row category"]
    concentration: Float[AnyArray, "..."] | None  # None for a multinomial

    _NAMES: ClassVar[tuple[str, ...]] = ("multinomial", "Dirichlet-multinomial")
    _DISCRETE: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.observed, Observations):
            return  # Term refuses it.
        if self.observed.values.ndim != 2 or self.observed.values.shape[1] < 2:
            raise InputError(
                f"A composition needs a column for each category, but has only {listing(self.observed.projects)}. "
                "Give table.observations() a list of columns."
            )
        if self.concentration is not None and jnp.shape(self.concentration)[-1:] not in ((), (1,)):
            raise InputError("The concentration is one number, or one for each row as x[:, None].")

    def _members(self, x: ArrayLike) -> Array:
        return jnp.where(self.observed.used, x, 0.0)

    def _counts(self) -> Array:
        return self._members(self.observed.values)

    def _in_used_rows(self, x: ArrayLike, fill: float) -> Array:
        """Return x with `fill` in the rows that count for nothing, whose predictions need not be valid."""
        return jnp.where(jnp.any(self.weights() != 0, axis=1, keepdims=True), x, fill)

    def _expected(self) -> tuple[Array, Array | None]:
        """Return the proportions among each row's categories, and their share of the concentration."""
        own = self._in_used_rows(self._members(self.proportions), 1.0)
        total = own.sum(axis=1, keepdims=True)
        if self.concentration is None:
            return _share(own, total), None
        everything = self._in_used_rows(self._everywhere(self.proportions), 1.0).sum(axis=1, keepdims=True)
        return _share(own, total), self._in_used_rows(self.concentration, 1.0) * _share(total, everything)

    def _rules(self) -> dict[str, CellMask]:
        counts = self._counts()
        return {
            "0 or more": counts >= 0,
            "a count, not a proportion (multiply its row by the sample size)": (
                whole(jnp.abs(counts)) | (jnp.abs(counts).sum(axis=1, keepdims=True) > PROPORTIONS_TOTAL)
            ),
        }

    def _nll(self) -> Array:
        counts = self._counts()
        own, concentration = self._expected()
        valid = (own >= 0) & (True if concentration is None else concentration > 0)
        return _conditional_nll(
            counts, _sum_of_later(counts), own, _sum_of_later(own), concentration
        ) + self._nan_unless(valid)

    def fitted(self) -> Array:
        return self._moments()[0]

    def spread(self) -> Array:
        return self._moments()[1]

    def _moments(self) -> tuple[PerCell, PerCell]:
        """Return the mean and SD. A cell that is left out is shown as it would be with all of its row in use."""
        present = ~jnp.isnan(self.observed.values)

        def moments(members: Array) -> Array:
            size, total = (
                jnp.where(members, x, 0.0).sum(axis=1, keepdims=True) for x in (self.observed.values, self.proportions)
            )
            share, inflation = _share(self.proportions, total), 1.0
            if self.concentration is not None:
                alpha = self.concentration * total / self._everywhere(self.proportions).sum(axis=1, keepdims=True)
                inflation = (size + alpha) / (1 + alpha)
            return jnp.stack([size * share, size * share * (1 - share) * inflation])

        mean, variance = jnp.where(self.observed.used, moments(self.observed.used), moments(present))
        return mean, jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))

    def distribution(self) -> str:
        return "multinomial" if self.concentration is None else "Dirichlet-multinomial"

    def residuals(self) -> Array:
        return pearson(self)

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        """Return those of the rounded counts. A row's last cell has none, since the others settle it."""
        hits = jnp.round(self._counts())
        own, concentration = self._expected()
        misses, later = _sum_of_later(hits), _sum_of_later(own)

        def probability(k: Array) -> Array:
            return jnp.exp(-_conditional_nll(k, hits + misses - k, own, later, concentration))

        def add(i: Array, tails: Array) -> Array:
            sides = jnp.stack([i < hits, (i > hits) & (i <= hits + misses)])
            return tails + jnp.where(sides, probability(jnp.minimum(i, hits + misses)), 0.0)

        if concentration is None:
            below, above = binomial_tails(hits, misses, _share(own, own + later), _share(later, own + later))
        else:
            below, above = lax.fori_loop(0, jnp.max(hits + misses).astype(int) + 1, add, jnp.zeros((2, *hits.shape)))
        score = normal_score(below, above, probability(hits), uniform)
        return self._used(jnp.where(later > 0, score, jnp.nan), jnp.nan)

    def draw(self, key: Array) -> Array:
        """Return counts with each row's total. One that is not whole is rounded for the draw, then scaled back."""
        first, second = jax.random.split(key)
        size = self._counts().sum(axis=1)
        own, concentration = self._expected()
        if concentration is not None:
            logs = jax.random.loggamma(first, jnp.where(own > 0, concentration * own, 1.0))
            own = jax.nn.softmax(jnp.where(own > 0, logs, -jnp.inf), axis=1)

        def take(left: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
            hits = jax.random.binomial(column[0], left, column[1])
            return left - hits, hits

        chances = jnp.minimum(_share(own, own + _sum_of_later(own)), 1.0).T  # Rounding can take the last past 1.
        counts = lax.scan(take, jnp.round(size), (jax.random.split(second, len(chances)), chances))[1]
        return (counts * _share(size, jnp.round(size))).T


def multinomial(observed: Observations, proportions: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Counts with a row for each sample and a column for each category.

    Each row of `proportions` is scaled to sum to 1. Counts need not be whole, so that they can be an effective
    sample size times the observed proportions.
    """
    return _Composition(observed, weight, proportions, None)


def dirichlet_multinomial(
    observed: Observations, proportions: ArrayLike, concentration: ArrayLike, *, weight: ArrayLike = 1.0
) -> Term:
    """A `multinomial` whose variance in a sample of n is (n + concentration) / (1 + concentration) times as large."""
    return _Composition(observed, weight, proportions, concentration)
