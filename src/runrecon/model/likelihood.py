"""What a likelihood term is. Each states a distribution once; objective, residuals and simulation follow from it."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from runrecon.errors import InputError, listing
from runrecon.model.array_types import AnyArray
from runrecon.model.observations import Observations, unlabelled

PerCell = Float[Array, "*cell"]  # Shaped like a term's observations
CellMask = Bool[Array, "*cell"]


def safe_log(x: ArrayLike) -> Array:
    """Return log(x), with derivatives that stay finite where x <= 0, so that a term can mask such a cell.

    The value there is NaN or -inf, as with `log`: a cell that is not masked still spoils the objective.
    """
    positive = jnp.greater(x, 0)
    invalid = jnp.where(jnp.equal(x, 0), -jnp.inf, jnp.nan)
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), invalid)


class Term(eqx.Module):
    """Observations with their distribution. Every method returns an array shaped like the observations."""

    observed: Observations
    weight: Float[AnyArray, "*#cell"]

    _OTHER_SHAPE: ClassVar[tuple[str, ...]] = ("observed",)  # The fields that are not spread over the cells
    # All that `distribution` may return. A saved fit has only that text, and finds the class by it.
    _NAMES: ClassVar[tuple[str, ...]] = ()
    _DISCRETE: ClassVar[bool] = False  # `nll` is a log probability, and not a log density.

    def __check_init__(self) -> None:
        if not isinstance(self.observed, Observations):
            raise InputError(
                f"This likelihood term takes Observations first, not {type(self.observed).__name__}. "
                "Make them in prepare(), with table.observations() or Observations()."
            )
        shape = self.observed.values.shape
        for name, argument in vars(self).items():
            given = jnp.shape(argument) if name not in self._OTHER_SHAPE and argument is not None else ()
            if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1])):  # noqa: B905
                raise InputError(
                    f"{self._misshapen(name, given)} Use x[:, None] to spread a value by year over projects."
                )

    def _misshapen(self, name: str, given: tuple[int, ...]) -> str:
        shape, projects = self.observed.values.shape, self.observed.projects
        if not projects:
            return f"The {name} has shape {given}, but the term's first argument has {shape}."
        return f"The {name} for {listing(projects, 3)} has shape {given}, but the observations have {shape}."

    def weights(self) -> PerCell:
        """Return each observation's weight, which is 0 if it is missing or left out."""
        return jnp.asarray(self.observed.weights * self.weight)

    def nll(self) -> PerCell:
        """Return each observation's weighted share of the negative log likelihood."""
        return self._used(self.weights() * self._nll(), 0.0)

    def _used(self, x: ArrayLike, fill: float) -> PerCell:
        """Return x with `fill` in the cells not in use. Masking the inputs too keeps NaN out of the derivatives."""
        return jnp.where(self.weights() != 0, x, fill)

    def _everywhere(self, x: ArrayLike) -> PerCell:
        """Return x, broadcast to the shape of the observations."""
        return jnp.broadcast_to(x, self.observed.values.shape)

    def faults(self) -> dict[str, CellMask]:
        """Return, for each rule of the distribution, the observations in use that break it, and so spoil `nll`."""
        return {rule: self._used(~kept, False) for rule, kept in self._rules().items()}

    def _rules(self) -> dict[str, CellMask]:
        """Return what the observations must be, as words to follow "must be", and the mask of those that are so."""
        return {}

    def _nan_unless(self, valid: ArrayLike = True) -> Array:
        """Return zero, or NaN where an argument is not valid or an observation breaks a rule."""
        for kept in self._rules().values():
            valid = valid & kept
        return jnp.where(valid, 0.0, jnp.nan)

    def quantile_residuals(self, uniform: ArrayLike) -> PerCell:
        """Return the normal quantile of each observation's CDF, given the earlier cells (Dunn and Smyth 1996).

        `uniform` places a count within its step of the CDF. This default is right for a normal.
        """
        return self.residuals()

    @classmethod
    def _omitted_constants(
        cls,
        name: str,
        observed: Float[np.ndarray, " cell"],
        sd: Float[np.ndarray, " cell"],
        weights: Float[np.ndarray, " cell"],
    ) -> Float[np.ndarray, " cell"] | float:
        """Return what each fitted cell's `_nll` lacks of the full negative log likelihood, which AIC needs.

        It takes what a saved fit has of one term: its `distribution`, and its observations, `spread` and `weights`.
        """
        return 0.0

    @classmethod
    def _concentrated_parameters(cls, name: str) -> int:
        """Return the number of parameters that a term of this `distribution` estimates by itself, in closed form."""
        return 0

    @abstractmethod
    def _nll(self) -> PerCell:
        """Return each observation's negative log likelihood, before weighting."""

    @abstractmethod
    def fitted(self) -> PerCell:
        """Return the mean, or for a lognormal the median."""

    @abstractmethod
    def spread(self) -> PerCell:
        """Return the SD, on the log scale for a lognormal."""

    @abstractmethod
    def distribution(self) -> str:
        """Return its name. Objectives can be compared only under the same names, since these say what is left out."""

    @abstractmethod
    def residuals(self) -> PerCell:
        """Return (observed - fitted) / SD, on the log scale for a lognormal."""

    @abstractmethod
    def draw(self, key: Array) -> PerCell:
        """Return simulated observations."""


class ParameterTerm(eqx.Module):
    """The distribution of parameters, or of a function of them: a random effect's, or a prior.

    It holds no observations, and so is no `Term`: nothing of it is left out, weighted by project or tabulated.
    """

    _term: Term

    @property
    def value(self) -> PerCell:
        return self._term.observed.values

    def weights(self) -> PerCell:
        return self._term.weights()

    def nll(self) -> PerCell:
        """Return each element's weighted negative log density, with all of its constants."""
        return self._term.nll()

    def distribution(self) -> str:
        return self._term.distribution()

    def residuals(self) -> PerCell:
        return self._term.residuals()

    def draw(self, key: Array) -> PerCell:
        """Return a simulated `value`. An element of weight zero stays as it is."""
        return jnp.where(self.weights() != 0, self._term.draw(key), self.value)


AnyTerm = Term | ParameterTerm
Subject = Observations | ArrayLike


def term_of(y: Subject, kind: Callable[..., Term], *arguments: object, **options: object) -> Any:
    """Return a `Term` of observations, or a `ParameterTerm` of an array. It is typed Any, so `rr.Term` covers both."""
    if isinstance(y, jax.Array | np.ndarray | np.generic):
        return ParameterTerm(kind(unlabelled(jnp.asarray(y, float)), *arguments, **options))
    return kind(y, *arguments, **options)
