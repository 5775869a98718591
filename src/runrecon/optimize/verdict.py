"""The verdict on a fit, in words: is it a minimum, and which parameters does it determine?"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Shaped

from runrecon.errors import listing
from runrecon.model.parameters import Space
from runrecon.optimize.objective import Mask, Vector
from runrecon.optimize.optimality import Directions, OptimalityCheck
from runrecon.optimize.tolerances import in_flat_direction


@dataclass(frozen=True)
class Verdict:
    reasons: list[str]  # Why the fit failed; none if it converged
    warnings: list[str]
    notices: list[str]
    status: Shaped[np.ndarray, " parameter"]  # As in the table of parameters
    minimum: bool  # The point is a minimum, though perhaps one of many.
    scale: Vector  # The change in each parameter that has unit curvature
    flat_directions: Directions  # Orthonormal in units of `scale`. They have no rows for random effects.

    @property
    def on_bound(self) -> Mask:
        return np.char.endswith(self.status, "bound")


def judge(end: OptimalityCheck, space: Space, unused: Mask) -> Verdict:
    """Return the verdict. `unused` are the parameters that are idle for want of observations."""
    names = np.array(space.names, dtype=object)
    free = (space.phase > 0) & ~unused
    at_lower = free & (end.x <= space.lower)
    at_upper = free & (end.x >= space.upper)
    reasons = _reasons(end, names)
    flat_directions = end.flat_directions[:, ~end.flat_directions[unused].any(axis=0) & end.stationary]
    unidentified = in_flat_direction(np.linalg.norm(flat_directions, axis=1))
    if unidentified.any():
        reasons.append(not_identified(names[unidentified]))

    status = np.select(
        [space.phase <= 0, unused, unidentified, at_lower, at_upper],
        ["fixed", "unused", "not identified", "at lower bound", "at upper bound"],
        "estimated",
    )
    warnings = [
        f"{names[i]} is {status[i].replace('at', 'on its', 1)} of {end.x[i]:.6g}. It has no SE, and the other SEs "
        "take it as known. If the bound is not meant to bind, widen it in the settings."
        for i in np.flatnonzero((at_lower | at_upper) & ~unidentified)
    ]
    if end.minimum and end.ill_conditioned.any():
        warnings.append(
            f"The data barely tell {listing(names[end.ill_conditioned])} apart: their estimates are almost perfectly "
            "correlated. Do not rely on any one of them alone."
        )
    if end.is_gradient_root:
        warnings.append(
            "The model cuts derivatives, as with stop_gradient or ADMB's value(). As in ADMB, the estimates are where "
            "the gradient that is left is zero, which need not be where the objective is least."
        )
    notices = [set_aside(names[unused])] if unused.any() else []
    return Verdict(reasons, warnings, notices, status, end.minimum, end.scale, flat_directions)


def not_identified(names: Iterable[str]) -> str:
    return (
        f"The data do not identify {listing(names, 40)}: other values fit equally well. "
        "They, and what is reported from them, have no SE. Add data that inform them, or fix one."
    )


def set_aside(names: Iterable[str]) -> str:
    return f"Set aside, for want of observations: {listing(names, 40)}."


def _reasons(end: OptimalityCheck, names: Shaped[np.ndarray, " parameter"]) -> list[str]:
    """Return a message for the first condition that fails, or none."""
    if not np.isfinite(end.value):
        return [f"The objective is {end.value}."]
    if end.nonfinite_hessian.any():
        return [
            f"The Hessian is not finite for {listing(names[end.nonfinite_hessian])}. "
            "Look in the objective for a square root, log or division at zero."
        ]
    if end.not_stationary.any():
        order = np.argsort(-np.abs(end.gradient) * end.scale, kind="stable")
        steepest = names[order][end.not_stationary[order]]
        return [
            f"The search stopped short of a minimum in {listing(steepest, 5)}, with a "
            f"gradient of up to {end.max_gradient:.3g}. Try other starts or phases, and check that the objective is "
            "smooth and has a minimum within the bounds."
        ]
    if end.negative_curvature.any():
        return [
            "The search stopped on a saddle, not a minimum: the objective curves downward in "
            f"{listing(names[end.negative_curvature])}. Give these other starts."
        ]
    if end.not_quadratic.any():
        return [
            f"The gradient is small, but {listing(names[end.not_quadratic])} had not settled: the objective levels off "
            "or has a corner there. The optimum may lie at infinity. Bound or fix the parameter."
        ]
    return []
