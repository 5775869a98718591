"""Gamma, beta and Student t terms. Each adds the full negative log density."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Subject, Term, term_of
from runrecon.model.terms.special import LOG_ROOT_2PI, log_rising_ratio, normal_score

_SMALLEST = 1e-300  # A draw that underflowed to zero would be outside the support.


class _Continuous(Term):
    mean: Float[AnyArray, "*#cell"]

    def fitted(self) -> Array:
        return self._everywhere(self.mean)

    def residuals(self) -> Array:
        return (self.observed.values - self.mean) / self.spread()


class _Gamma(_Continuous):
    shape: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("gamma",)

    def _rules(self) -> dict[str, CellMask]:
        return {"above 0": self.observed.values > 0}

    def _parts(self) -> tuple[PerCell, PerCell, PerCell]:
        """Return the observations, mean and shape, with harmless values in the cells not in use."""
        return self._used(self.observed.values, 1.0), self._used(self.mean, 1.0), self._used(self.shape, 1.0)

    def _nll(self) -> Array:
        y, mean, shape = self._parts()
        x = shape * y / mean
        return x - shape * jnp.log(x) + gammaln(shape) + jnp.log(y) + self._nan_unless((mean > 0) & (shape > 0))

    def spread(self) -> Array:
        return self.fitted() / jnp.sqrt(self.shape)

    def distribution(self) -> str:
        return "gamma"

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        y, mean, shape = self._parts()
        return self._used(normal_score(gammainc(shape, shape * y / mean), gammaincc(shape, shape * y / mean)), jnp.nan)

    def draw(self, key: Array) -> Array:
        _, mean, shape = self._parts()
        return jnp.maximum(jax.random.gamma(key, shape) * mean / shape, _SMALLEST)


class _Beta(_Continuous):
    precision: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("beta",)

    def _rules(self) -> dict[str, CellMask]:
        return {"above 0 and below 1": (self.observed.values > 0) & (self.observed.values < 1)}

    def _parts(self) -> tuple[PerCell, PerCell, PerCell]:
        """Return the observations and the two shapes, with harmless values in the cells not in use."""
        mean, precision = self._used(self.mean, 0.5), self._used(self.precision, 2.0)
        return self._used(self.observed.values, 0.5), mean * precision, (1 - mean) * precision

    def _nll(self) -> Array:
        y, a, b = self._parts()
        scale = gammaln(a) + gammaln(b) - gammaln(a + b)
        return scale - (a - 1) * jnp.log(y) - (b - 1) * jnp.log1p(-y) + self._nan_unless((a > 0) & (b > 0))

    def spread(self) -> Array:
        return jnp.sqrt(self.fitted() * (1 - self.mean) / (1 + self.precision))

    def distribution(self) -> str:
        return "beta"

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        y, a, b = self._parts()
        return self._used(normal_score(betainc(a, b, y), betainc(b, a, 1 - y)), jnp.nan)

    def draw(self, key: Array) -> Array:
        return jnp.clip(jax.random.beta(key, *self._parts()[1:]), _SMALLEST, 1 - 2**-53)


class _StudentT(_Continuous):
    scale: Float[AnyArray, "*#cell"]
    df: Float[AnyArray, "*#cell"]

    _NAMES: ClassVar[tuple[str, ...]] = ("Student t",)

    def _parts(self) -> tuple[PerCell, PerCell, PerCell]:
        """Return the standardized errors, scale and degrees of freedom, with harmless values in cells not in use."""
        scale = self._used(self.scale, 1.0)
        return self._used(self.observed.values - self.mean, 0.0) / scale, scale, self._used(self.df, 1.0)

    def _nll(self) -> Array:
        z, scale, df = self._parts()
        constant = LOG_ROOT_2PI + jnp.log(scale) - log_rising_ratio(df / 2, jnp.array(0.5))
        return constant + (df + 1) / 2 * jnp.log1p(z**2 / df) + self._nan_unless((scale > 0) & (df > 0))

    def spread(self) -> Array:
        """Return the scale, since the SD may be infinite."""
        return self._everywhere(self.scale)

    def distribution(self) -> str:
        return "Student t"

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        z, _, df = self._parts()
        tail = 0.5 * betainc(df / 2, 0.5, df / (df + z**2))
        return self._used(-jnp.sign(z) * normal_score(tail, 1 - tail), jnp.nan)

    def draw(self, key: Array) -> Array:
        z, scale, df = self._parts()
        return self.mean + scale * jax.random.t(key, df, z.shape)


def gamma(observed: Subject, mean: ArrayLike, shape: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Positive values, or parameters, with a CV of 1 / sqrt(shape)."""
    return term_of(observed, _Gamma, weight, mean, shape)


def beta(observed: Subject, mean: ArrayLike, precision: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Proportions, or parameters, whose two shapes are mean precision and (1 - mean) precision."""
    return term_of(observed, _Beta, weight, mean, precision)


def student_t(observed: Subject, mean: ArrayLike, scale: ArrayLike, df: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Values, or parameters, with heavy tails: (y - mean) / scale has `df` degrees of freedom."""
    return term_of(observed, _StudentT, weight, mean, scale, df)
