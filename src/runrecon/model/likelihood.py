"""Likelihood terms. Each states a distribution once; objective, residuals and simulation follow from it.

As in ADMB templates, the normal and lognormal terms leave out log(2 pi) / 2, and the lognormal also log(y).
"""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from runrecon.errors import InputError, listing
from runrecon.model.observations import Observations


def safe_log(x: ArrayLike) -> Array:
    """log(x), whose derivatives stay finite where x <= 0, so that a term can mask such a cell.

    The value there is NaN or -inf, as with `log`: a cell that is not masked still spoils the objective.
    """
    positive = jnp.greater(x, 0)
    invalid = jnp.where(jnp.equal(x, 0), -jnp.inf, jnp.nan)
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), invalid)


class Term(eqx.Module):
    """Observations with their distribution. Every method returns an array shaped like the observations."""

    observed: Observations
    weight: Any

    def __check_init__(self) -> None:
        if not isinstance(self.observed, Observations):
            raise InputError(
                f"A likelihood term takes Observations first, not {type(self.observed).__name__}. "
                "Make them in prepare(), with table.observations() or Observations()."
            )
        shape = self.observed.values.shape
        for name, argument in vars(self).items():
            given = jnp.shape(argument) if name != "observed" and argument is not None else ()
            if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1])):  # noqa: B905
                raise InputError(
                    f"The {name} for {listing(self.observed.projects, 3)} has shape {given}, but the "
                    f"observations have {shape}. Use x[:, None] to spread a value by year over projects."
                )

    def weights(self) -> Array:
        return jnp.asarray(self.observed.weights * self.weight)

    def nll(self) -> Array:
        """Each observation's weighted share of the negative log likelihood."""
        return self._used(self.weights() * self._nll(), 0.0)

    def _used(self, x: ArrayLike, fill: float) -> Array:
        """Masking the inputs as well as the result keeps NaN out of the derivatives."""
        return jnp.where(self.weights() != 0, x, fill)

    def _everywhere(self, x: ArrayLike) -> Array:
        return jnp.broadcast_to(x, self.observed.values.shape)

    @abstractmethod
    def _nll(self) -> Array: ...

    @abstractmethod
    def fitted(self) -> Array:
        """The mean, or for a lognormal the median."""

    @abstractmethod
    def spread(self) -> Array:
        """The SD, on the log scale for a lognormal."""

    @abstractmethod
    def distribution(self) -> str:
        """Its name. Objectives can be compared only under the same names, since these say what is left out."""

    @abstractmethod
    def residuals(self) -> Array:
        """(observed - fitted) / SD, on the log scale for a lognormal."""

    @abstractmethod
    def draw(self, key: Array) -> Array:
        """Simulated observations."""


class _Gaussian(Term):
    mean: Any
    sd: Any  # None: concentrated out.
    logged: bool = eqx.field(static=True)
    log_sd: bool = eqx.field(static=True)

    def _error(self) -> Array:
        observed = self._used(self.observed.values, 1.0)
        return self._used((jnp.log(observed) if self.logged else observed) - self.mean, 0.0)

    def _squares(self) -> Array:
        return jnp.where(jnp.any(self.weights() != 0), jnp.sum(self.weights() * self._error() ** 2), 1.0)

    def _sd(self) -> Array:
        return jnp.sqrt(self._squares() / jnp.sum(self.weights())) if self.sd is None else self.sd

    def _nll(self) -> Array:
        if self.sd is None:
            return 0.5 * jnp.log(self._squares())
        # Logs and divisions are done before the SD is spread over the cells, where they are fewer.
        valid = jnp.greater(self.sd, 0)
        sd = jnp.where(valid, self.sd, 1.0)
        constant = jnp.where(valid, jnp.log(sd) if self.log_sd else 0.0, jnp.nan)
        return constant + self._error() ** 2 * (0.5 / sd**2)

    def fitted(self) -> Array:
        return self._everywhere(jnp.exp(self.mean) if self.logged else self.mean)

    def spread(self) -> Array:
        return self._everywhere(self._sd())

    def distribution(self) -> str:
        variant = ", concentrated" if self.sd is None else "" if self.log_sd else ", known SD"
        return ("lognormal" if self.logged else "normal") + variant

    def residuals(self) -> Array:
        observed = jnp.log(self.observed.values) if self.logged else self.observed.values
        return (observed - self.mean) / self._sd()

    def draw(self, key: Array) -> Array:
        value = self.mean + self._sd() * jax.random.normal(key, self.observed.values.shape)
        return jnp.exp(value) if self.logged else value


class _NegativeBinomial(Term):
    mean: Any
    size: Any

    def _nll(self) -> Array:
        count = self._used(self.observed.values, 0.0)
        mean, size = self._used(self.mean, 1.0), self._used(self.size, 1.0)
        return (
            gammaln(count + 1)
            - _log_rising_ratio(size, count)
            - count * jnp.log(jnp.where(count > 0, mean, 1.0))
            + (size + count) * jnp.log1p(mean / size)
            + jnp.where((mean >= 0) & (size > 0), 0.0, jnp.nan)
        )

    def fitted(self) -> Array:
        return self._everywhere(self.mean)

    def spread(self) -> Array:
        return self._everywhere(jnp.sqrt(self.mean + self.mean**2 / self.size))

    def distribution(self) -> str:
        return "negative binomial"

    def residuals(self) -> Array:
        return (self.observed.values - self.mean) / self.spread()

    def draw(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        rate = jax.random.gamma(first, self._everywhere(self.size)) * self.mean / self.size
        return jax.random.poisson(second, rate).astype(float)


def _log_rising_ratio(size: Array, count: Array) -> Array:
    """lgamma(size + count) - lgamma(size) - count log(size), without the cancellation at a large size.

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


def normal(
    observed: Observations, mean: ArrayLike, sd: ArrayLike, *, weight: ArrayLike = 1.0, log_sd: bool = True
) -> Term:
    """y ~ Normal(mean, sd), adding log(sd) + (y - mean)^2 / (2 sd^2).

    `log_sd=False` leaves out log(sd), as ADMB templates do where the SD is known.
    """
    return _Gaussian(observed, weight, mean, sd, logged=False, log_sd=log_sd)


def lognormal(
    observed: Observations,
    meanlog: ArrayLike,
    sdlog: ArrayLike,
    *,
    weight: ArrayLike = 1.0,
    log_sd: bool = True,
) -> Term:
    """log(y) ~ Normal(meanlog, sdlog). See `normal`."""
    return _Gaussian(observed, weight, meanlog, sdlog, logged=True, log_sd=log_sd)


def concentrated_lognormal(observed: Observations, meanlog: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """A lognormal whose one SD is at its estimate, adding n/2 log(sum of squared log residuals)."""
    return _Gaussian(observed, weight, meanlog, None, logged=True, log_sd=True)


def negative_binomial(observed: Observations, mean: ArrayLike, size: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Counts with variance mean + mean^2 / size, adding the full negative log probability."""
    return _NegativeBinomial(observed, weight, mean, size)
