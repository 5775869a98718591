"""Correlated normal and lognormal terms. A cell's density is given the cells before it, row after row."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Float

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import CellMask, PerCell, Subject, Term, term_of
from runrecon.model.observations import Observations
from runrecon.model.terms.special import LOG_ROOT_2PI

SYMMETRY_TOLERANCE = 1e-6  # On the scale of a correlation
LEAST_PIVOT = 1e-13  # As a share of the variance

Matrices = Float[Array, "group cell cell"]


def _diagonal(matrices: Matrices) -> Float[Array, "group cell"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


class _Multivariate(Term):
    mean: Float[AnyArray, "*#cell"]
    covariance: Float[AnyArray, "... cell cell"]
    logged: bool = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)  # Observations may have them.

    _OTHER_SHAPE: ClassVar[tuple[str, ...]] = ("observed", "covariance")
    _NAMES: ClassVar[tuple[str, ...]] = ("multivariate normal", "multivariate lognormal")

    def __check_init__(self) -> None:
        if not isinstance(self.observed, Observations):
            return  # Term refuses it.
        shape, given = self.observed.values.shape, jnp.shape(self.covariance)
        by_row = [shape[1:] * 2, (*shape, shape[1])] if len(shape) == 2 else []
        if given not in [shape * 2, *by_row]:
            raise InputError(
                f"{self._misshapen('covariance', given)} Give it the shape {shape * 2}"
                + (" to relate every cell, or {} or {} if the rows are independent.".format(*by_row) if by_row else ".")
            )

    def _matrices(self) -> Matrices:
        """Return the covariances: one of all cells, or one for each row, or one that the rows share."""
        shape = self.observed.values.shape
        size = self.observed.values.size if jnp.shape(self.covariance) == shape * 2 else shape[1]
        return jnp.asarray(self.covariance, float).reshape(-1, size, size)

    def _cholesky(self) -> Matrices:
        """Return the Cholesky factors, with the cells not in use made independent; or NaN if there are none."""
        matrices = self._matrices()
        if self.gaps:
            used = self.observed.used.reshape(-1, matrices.shape[1])
            matrices = jnp.where(used[:, :, None] & used[:, None, :], matrices, jnp.eye(used.shape[1]))
        scale = jnp.sqrt(_diagonal(matrices)[:, :, None] * _diagonal(matrices)[:, None, :])
        symmetric = jnp.all(jnp.abs(matrices - matrices.mT) <= SYMMETRY_TOLERANCE * scale, axis=(1, 2), keepdims=True)
        root = jnp.linalg.cholesky(matrices)
        # Rounding lets a singular matrix through, with a pivot of no size.
        regular = jnp.all(_diagonal(root) ** 2 > LEAST_PIVOT * _diagonal(matrices), axis=1)[:, None, None]
        return root + jnp.where(symmetric & regular, 0.0, jnp.nan)

    def _cells(self, x: Float[Array, "group cell"]) -> PerCell:
        """Return values by group and cell in the shape of the observations."""
        shape = self.observed.values.shape
        return jnp.broadcast_to(x, (self.observed.values.size // x.shape[1], x.shape[1])).reshape(shape)

    def _rules(self) -> dict[str, CellMask]:
        rules = {"above 0": self.observed.values > 0} if self.logged else {}
        valid = self._cells(jnp.isfinite(_diagonal(self._cholesky())))
        return rules | {"given a covariance that is symmetric and positive definite": valid}

    def _scaled(self) -> Array:
        y = jnp.where(self.observed.used, self.observed.values, 1.0)
        return jnp.log(y) if self.logged else y

    def _whitened(self, root: Matrices) -> PerCell:
        """Return the errors, decorrelated and scaled by these Cholesky factors."""
        errors = jnp.where(self.observed.used, self._scaled() - self.mean, 0.0).reshape(len(root), -1, root.shape[1])
        return solve_triangular(root, errors.mT, lower=True).mT.reshape(self.observed.values.shape)

    def _nll(self) -> Array:
        root = self._cholesky()
        jacobian = self._scaled() if self.logged else 0.0
        return LOG_ROOT_2PI + self._cells(jnp.log(_diagonal(root))) + 0.5 * self._whitened(root) ** 2 + jacobian

    def fitted(self) -> Array:
        return self._everywhere(jnp.exp(self.mean) if self.logged else self.mean)

    def spread(self) -> Array:
        return self._cells(jnp.sqrt(_diagonal(self._matrices())))

    def distribution(self) -> str:
        return "multivariate lognormal" if self.logged else "multivariate normal"

    def residuals(self) -> Array:
        y = self.observed.values
        return ((jnp.log(y) if self.logged else y) - self.mean) / self.spread()

    def quantile_residuals(self, uniform: ArrayLike) -> Array:
        return self._used(self._whitened(self._cholesky()), jnp.nan)

    def draw(self, key: Array) -> Array:
        root, shape = self._cholesky(), self.observed.values.shape
        errors = jax.random.normal(key, shape).reshape(len(root), -1, root.shape[1]) @ root.mT
        value = self.mean + errors.reshape(shape)
        return jnp.exp(value) if self.logged else value


def multivariate_normal(observed: Subject, mean: ArrayLike, covariance: ArrayLike, *, weight: ArrayLike = 1.0) -> Term:
    """Correlated observations or parameters. Those that are missing or left out drop from the covariance.

    Args:
        covariance: For a vector of n, (n, n). For a table, (rows, columns, rows, columns); or, if its rows are
            independent, (columns, columns) or (rows, columns, columns).
    """
    return term_of(observed, _Multivariate, weight, mean, covariance, False, isinstance(observed, Observations))


def multivariate_lognormal(
    observed: Subject, meanlog: ArrayLike, covariance: ArrayLike, *, weight: ArrayLike = 1.0
) -> Term:
    """log(y) is `multivariate_normal`, and `covariance` is that of the logs."""
    return term_of(observed, _Multivariate, weight, meanlog, covariance, True, isinstance(observed, Observations))
