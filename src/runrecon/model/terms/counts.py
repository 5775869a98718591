"""Terms for counts. Each adds the full negative log probability."""

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Term
from runrecon.model.observations import Observations
from runrecon.model.terms.special import log_rising_ratio, normal_score, times_log, whole


def pearson(term: Term) -> PerCell:
    """Return the Pearson residuals, (observed - fitted) / SD. A certain outcome that came about has zero."""
    error, sd = term.observed.values - term.fitted(), term.spread()
    return error / jnp.where((sd == 0) & (error == 0), 1.0, sd)


def binomial_nll(hits: Array, misses: Array, hit: Array, miss: Array) -> Array:
    """Return the binomial's negative log probability. `hit` and `miss` are the probabilities of the two outcomes."""
    ways = gammaln(hits + misses + 1) - gammaln(hits + 1) - gammaln(misses + 1)
    return -ways - times_log(hits, hit) - times_log(misses, miss)


def binomial_tails(hits: Array, misses: Array, hit: Array, miss: Array) -> tuple[Array, Array]:
    """Return the probabilities of fewer hits, and of more."""
    return (
        jnp.where(hits > 0, betainc(misses + 1, jnp.where(hits > 0, hits, 1.0), miss), 0.0),
        jnp.where(misses > 0, betainc(hits + 1, jnp.where(misses > 0, misses, 1.0), hit), 0.0),
    )


class _Count(Term):
    _DISCRETE: ClassVar[bool] = True

    @abstractmethod
    def _tails(self, count: Array) -> tuple[Array, Array]:
        """Return the probabilities of a smaller count, which is not used at zero, and of a larger one."""

    def residuals(self) -> Array:
        return pearson(self)

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        count = self._used(self.observed.values, 1.0)
        below, above = self._tails(count)
        score = normal_score(jnp.where(count > 0, below, 0.0), above, jnp.exp(-self._nll()), uniform)
        return self._used(score, jnp.nan)


class _Poisson(_Count):
    mean: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("Poisson",)

    def _rules(self) -> dict[str, CellMask]:
        return {"a whole number, 0 or more": whole(self.observed.values)}

    def _nll(self) -> Array:
        count, mean = self._used(self.observed.values, 0.0), self._used(self.mean, 1.0)
        return mean - times_log(count, mean) + gammaln(count + 1) + self._nan_unless(mean >= 0)

    def fitted(self) -> Array:
        return self._everywhere(self.mean)

    def spread(self) -> Array:
        return jnp.sqrt(self.fitted())

    def distribution(self) -> str:
        return "Poisson"

    def _tails(self, count: Array) -> tuple[Array, Array]:
        mean = self._used(self.mean, 1.0)
        return gammaincc(count, mean), gammainc(count + 1, mean)

    def draw(self, key: Array) -> Array:
        # JAX draws a Poisson in 32 bits, which distorts it at a large mean. A binomial of rare hits stands in there.
        mean = self._used(self.mean, 1.0)
        trials = jnp.ceil(1e6 * jnp.maximum(mean, 1))
        small = jax.random.poisson(key, jnp.minimum(mean, 1e3))
        return jnp.where(mean < 1e3, small, jax.random.binomial(key, trials, mean / trials))


class _Binomial(_Count):
    trials: Float[AnyArray, "*#cell"]
    probability: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("binomial",)

    def _rules(self) -> dict[str, CellMask]:
        count = self.observed.values
        return {"a whole number from 0 to its trials, which are whole too": whole(count) & whole(self.trials - count)}

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """Return the hits, the misses and the probability of each, with harmless values in the cells not in use."""
        hits, hit = self._used(self.observed.values, 0.0), self._used(self.probability, 0.5)
        return hits, self._used(self.trials, 0.0) - hits, hit, 1 - hit

    def _nll(self) -> Array:
        hits, misses, hit, miss = self._parts()
        return binomial_nll(hits, misses, hit, miss) + self._nan_unless((hit >= 0) & (miss >= 0))

    def fitted(self) -> Array:
        return self._everywhere(self.trials * self.probability)

    def spread(self) -> Array:
        return jnp.sqrt(self.fitted() * (1 - self.probability))

    def distribution(self) -> str:
        return "binomial"

    def _tails(self, count: Array) -> tuple[Array, Array]:
        return binomial_tails(*self._parts())

    def draw(self, key: Array) -> Array:
        hits, misses, hit, _ = self._parts()
        return jax.random.binomial(key, jnp.round(hits + misses), hit)


class _NegativeBinomial(_Count):
    mean: Float[AnyArray, "*#cell"]
    size: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("negative binomial",)

    def _rules(self) -> dict[str, CellMask]:
        return {"0 or more": self.observed.values >= 0}  # Expanded counts are seldom whole.

    def _nll(self) -> Array:
        count = self._used(self.observed.values, 0.0)
        mean, size = self._used(self.mean, 1.0), self._used(self.size, 1.0)
        return (
            gammaln(count + 1)
            - log_rising_ratio(size, count)
            - times_log(count, mean)
            + (size + count) * jnp.log1p(mean / size)
            + self._nan_unless((mean >= 0) & (size > 0))
        )

    def fitted(self) -> Array:
        return self._everywhere(self.mean)

    def spread(self) -> Array:
        return self._everywhere(jnp.sqrt(self.mean + self.mean**2 / self.size))

    def distribution(self) -> str:
        return "negative binomial"

    def _tails(self, count: Array) -> tuple[Array, Array]:
        total = self.size + self.mean
        return betainc(self.size, count, self.size / total), betainc(count + 1, self.size, self.mean / total)

    def draw(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        rate = jax.random.gamma(first, self._everywhere(self.size)) * self.mean / self.size
        return jax.random.poisson(second, rate).astype(float)


def poisson(observed: Observations, mean: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Whole counts with variance equal to their mean."""
    return _Poisson(observed, weight, mean)


def binomial(observed: Observations, trials: ArrayLike, probability: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """The successes in a known number of trials, such as the tagged fish in a sample."""
    return _Binomial(observed, weight, trials, probability)


def negative_binomial(observed: Observations, mean: ArrayLike, size: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Counts with variance mean + mean^2 / size, adding the full negative log probability."""
    return _NegativeBinomial(observed, weight, mean, size)
