"""Normal and lognormal terms. Of observations they leave constants out, as ADMB templates do."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Subject, Term, term_of
from runrecon.model.observations import Observations
from runrecon.model.terms.special import LOG_ROOT_2PI


class _Gaussian(Term):
    mean: Float[AnyArray, "*#cell"]
    sd: Float[AnyArray, "*#cell"] | None  # None: concentrated out.
    logged: bool = eqx.field(static=True)
    log_sd: bool = eqx.field(static=True)
    full: bool = eqx.field(static=True, default=False)  # With every constant

    _NAMES: ClassVar[tuple[str, ...]] = (
        "normal", "normal, known SD", "lognormal", "lognormal, known SD", "lognormal, concentrated",
    )  # fmt: skip

    @classmethod
    def _omitted_constants(
        cls, name: str, observed: np.ndarray, sd: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | float:
        family, _, variant = name.partition(", ")
        constants = LOG_ROOT_2PI + (np.log(observed) if family == "lognormal" else 0.0)
        if variant == "known SD":
            return constants + np.log(sd)
        if variant == "concentrated":
            return constants + (1 - math.log(weights.sum())) / 2
        return constants

    @classmethod
    def _concentrated_parameters(cls, name: str) -> int:
        return 1 if name.endswith("concentrated") else 0

    def _rules(self) -> dict[str, CellMask]:
        return {"above 0": self.observed.values > 0} if self.logged else {}

    def _error(self) -> PerCell:
        observed = self._used(self.observed.values, 1.0)
        return self._used((jnp.log(observed) if self.logged else observed) - self.mean, 0.0)

    def _squares(self) -> Array:
        """Return the weighted sum of squared errors, or 1 if no observation is in use."""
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
        if self.full:
            constant += LOG_ROOT_2PI + (jnp.log(self._used(self.observed.values, 1.0)) if self.logged else 0.0)
        return constant + self._error() ** 2 * (0.5 / sd**2)

    def fitted(self) -> Array:
        return self._everywhere(jnp.exp(self.mean) if self.logged else self.mean)

    def spread(self) -> Array:
        return self._everywhere(self._sd())

    def distribution(self) -> str:
        family = "lognormal" if self.logged else "normal"
        if self.sd is None:
            return f"{family}, concentrated"
        return family if self.log_sd else f"{family}, known SD"

    def residuals(self) -> Array:
        observed = jnp.log(self.observed.values) if self.logged else self.observed.values
        return (observed - self.mean) / self._sd()

    def draw(self, key: Array) -> Array:
        value = self.mean + self._sd() * jax.random.normal(key, self.observed.values.shape)
        return jnp.exp(value) if self.logged else value


def _gaussian(y: Subject, mean: ArrayLike, sd: ArrayLike, weight: ArrayLike, logged: bool, log_sd: bool) -> Any:
    full = not isinstance(y, Observations)
    if full and not log_sd:
        raise InputError("log_sd=False is for Observations. A term on a parameter keeps its constants: remove it.")
    return term_of(y, _Gaussian, weight, mean, sd, logged=logged, log_sd=log_sd, full=full)


def normal(observed: Subject, mean: ArrayLike, sd: ArrayLike, *, weight: ArrayLike = 1.0, log_sd: bool = True) -> Term:
    """y ~ Normal(mean, sd), adding log(sd) + (y - mean)^2 / (2 sd^2).

    `log_sd=False` leaves out log(sd), as ADMB templates do where the SD is known. Given parameters in place of
    observations, it states their distribution and also adds log(2 pi) / 2.
    """
    return _gaussian(observed, mean, sd, weight, False, log_sd)


def lognormal(
    observed: Subject, meanlog: ArrayLike, sdlog: ArrayLike, *, weight: ArrayLike = 1.0, log_sd: bool = True
) -> Term:
    """log(y) ~ Normal(meanlog, sdlog). See `normal`. Given parameters, it also adds log(y), to be their density."""
    return _gaussian(observed, meanlog, sdlog, weight, True, log_sd)


def concentrated_lognormal(observed: Observations, meanlog: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """A lognormal whose one SD is at its estimate, adding n/2 log(sum of squared log residuals)."""
    return _Gaussian(observed, weight, meanlog, None, logged=True, log_sd=True)
