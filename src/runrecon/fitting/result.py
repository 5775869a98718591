"""What a fit finds, with its covariance and its standard errors by the delta method.

A value's variance is its conditional variance given theta, the parameters that are not random, plus the delta-method
variance from estimating theta. The second counts what it takes from theta directly and through the modes (Kass and
Steffey 1989), as TMB's `sdreport` does. Without random effects the first is zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import lapack

from runrecon.errors import listing
from runrecon.fitting.outcome import Outcome, reported_vector
from runrecon.model.parameters import Space
from runrecon.optimize.objective import Mask, Matrix, Vector, submatrix, unit_scale
from runrecon.optimize.optimality import OptimalityCheck
from runrecon.optimize.tolerances import in_flat_direction
from runrecon.optimize.verdict import Verdict

if TYPE_CHECKING:
    from runrecon.laplace.marginal import LaplaceFit

# A "value" is a parameter or a reported value, in the order of `Outcome.values`.
ByValue: TypeAlias = Float[np.ndarray, " value"]
ValueMask: TypeAlias = Bool[np.ndarray, " value"]

Z95 = 1.96  # As in the reports, rather than 1.959964.


class EffectsUncertainty(NamedTuple):
    """What random effects add to the uncertainty of a fit."""

    is_random: Mask
    du_dtheta: Float[np.ndarray, "effect theta"]  # How the modes move
    variances: ByValue  # At known theta; NaN for a value that can have no SE
    dependent: ValueMask  # The values that change with the effects
    undetermined: ValueMask  # The values that change with effects that were set aside
    covariance: Callable[[Int[np.ndarray, " chosen"]], Float[np.ndarray, "chosen chosen"]]  # At known theta

    @classmethod
    def none(cls, parameters: int, reported: int) -> "EffectsUncertainty":
        """Return that of a model without random effects."""
        size = parameters + reported
        nowhere = np.zeros(size, bool)
        return cls(nowhere[:parameters], np.zeros((0, parameters)), np.zeros(size), nowhere, nowhere, _zero_covariance)


def _zero_covariance(chosen: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
    return np.zeros((len(chosen), len(chosen)))


@dataclass(frozen=True)
class Optimum:
    """Where a fit ended, with or without random effects. Unless that is a minimum, covariance and SEs are NaN."""

    outcome: Outcome
    verdict: Verdict
    effects: EffectsUncertainty
    iterations: int
    strong_zeros: bool  # Its derivatives needed them.
    laplace: "LaplaceFit | None" = None  # For what only a fit with random effects can go on to compute
    other_minimum: tuple[str, ...] = ()  # The verdict's warning, if the cross-check ended at another minimum

    @cached_property
    def theta_verdict(self) -> Verdict:
        """The verdict, with the random effects left out of its arrays."""
        theta = ~self.effects.is_random
        return replace(self.verdict, status=self.verdict.status[theta], scale=self.verdict.scale[theta])

    @cached_property
    def covariance(self) -> Float[np.ndarray, "theta theta"]:
        """The inverse Hessian of those of theta that are inside their bounds, and zero for the others.

        Flat directions are left out of the inverse, which is then right for whatever does not change along them.
        """
        hessian, verdict = self.outcome.hessian, self.theta_verdict
        if not verdict.minimum:
            return np.full(hessian.shape, np.nan)
        inside = np.isin(verdict.status, ["estimated", "not identified"])
        scales = np.outer(verdict.scale[inside], verdict.scale[inside])
        flat = verdict.flat_directions[inside]
        projector = flat @ flat.T
        inverse = np.linalg.inv(hessian[np.ix_(inside, inside)] * scales + projector) - projector
        result = np.zeros(hessian.shape)
        result[np.ix_(inside, inside)] = (inverse + inverse.T) / 2 * scales
        return result

    def jacobian(self) -> Float[np.ndarray, "value theta"]:
        """Return the derivatives of the parameters and then of the reported values, with the modes following."""
        is_random, size = self.effects.is_random, len(self.outcome.hessian)
        of_parameters = np.empty((is_random.size, size))
        of_parameters[~is_random] = np.eye(size)
        of_parameters[is_random] = self.effects.du_dtheta
        return np.vstack([of_parameters, self.outcome.jacobian])

    def standard_errors(self, chosen: ValueMask | slice = slice(None)) -> tuple[ByValue, ValueMask]:
        """Return the SE of each chosen value, and a mask of those that the data leave undetermined.

        A value that moves with a parameter on a bound gets no SE: holding that parameter would understate it.
        """
        verdict = self.theta_verdict
        jacobian = np.where(verdict.status == "fixed", 0.0, self.jacobian()[chosen])
        with np.errstate(all="ignore"):
            scaled = jacobian * verdict.scale
            loading = np.linalg.norm(scaled @ verdict.flat_directions, axis=1)
            undetermined = in_flat_direction(loading, np.linalg.norm(scaled, axis=1))
            undetermined |= np.any(np.abs(jacobian[:, verdict.status == "unused"]) > 0, axis=1)
            undetermined |= self.effects.undetermined[chosen]
            on_bound = np.any(jacobian[:, verdict.on_bound] != 0, axis=1)
            from_theta = np.sqrt(np.sum((jacobian @ self.covariance) * jacobian, axis=1))
            se = np.sqrt(from_theta**2 + self.effects.variances[chosen])
        known = verdict.minimum & ~(undetermined | on_bound | np.isinf(from_theta))
        return np.where(known, se, np.nan), undetermined


class FinishedSearch(NamedTuple):
    """Where a search ended. The rest of what is known there is computed only if it is asked for."""

    space: Space  # Of the search: without any random effects
    end: OptimalityCheck
    describe: Callable[[], Optimum]


def covariance_with(gradient: Vector, hessian: Matrix, inside: Mask) -> Vector:
    """Return the covariance of the parameters with a value that has this gradient; zero if the Hessian does not say."""
    result = np.zeros(gradient.size)
    scale = unit_scale(hessian.diagonal()[inside])
    scaled = submatrix(hessian, inside) * scale * scale[:, None]
    if inside.any() and np.isfinite(scaled).all():
        _, solution, failure = lapack.dposv(scaled, gradient[inside] * scale)
        if not failure:
            result[inside] = solution * scale
    return result


def with_report_warnings(verdict: Verdict, outcome: Outcome) -> Verdict:
    """Return the verdict on theta, with warnings of the reported values that can have no SE."""
    names = np.array(outcome.reported_names, dtype=object)
    values = reported_vector(outcome.reported)
    quantities = [item.quantity for item in outcome.reported]
    gaps = np.isnan(values) & np.repeat([q.gaps for q in quantities], [q.value.size for q in quantities]).astype(bool)
    warnings = list(verdict.warnings)
    bad = ~np.isfinite(values) & ~gaps
    if bad.any():
        found = listing((f"{name} ({value})" for name, value in zip(names[bad], values[bad], strict=True)), 8)
        warnings.append(
            f"What is reported is not a finite number, and has no SE: {found}. "
            "Look in report() for a log, square root or division at zero or less."
        )
    steep = ~bad & ~gaps & ~np.isfinite(outcome.jacobian[:, verdict.status == "estimated"]).all(axis=1)
    if steep.any():
        warnings.append(
            f"There is no SE for {listing(names[steep], 8)}: the slope in the parameters is not finite. "
            "Look in report() for a square root or power at zero."
        )
    return replace(verdict, warnings=warnings)


def interval(value: ByValue, se: ByValue, log: ValueMask, offset: ByValue) -> Float[np.ndarray, "2 value"]:
    """Return the lower and upper 95% Wald limits, each on its quantity's scale."""
    margin = np.multiply.outer([-Z95, Z95], se)
    with np.errstate(all="ignore"):
        base = np.where(value + offset > 0, value + offset, np.nan)
        logged = np.maximum(base * np.exp(margin / base) - offset, 0.0)
    return np.where(se == 0, value, np.where(log, logged, value + margin))
