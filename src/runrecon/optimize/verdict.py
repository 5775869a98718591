"""The verdict on a fit, in words: is it a minimum, and which parameters does it determine?"""

from dataclasses import dataclass, replace

import numpy as np

from runrecon.errors import listing
from runrecon.fitting.ending import End
from runrecon.fitting.kernel import Outcome
from runrecon.model.parameters import Space

GRADIENT_LIMIT = 1e-6  # What `verify` asks of the published fits. The verdict has no such limit: it would have units.
LOADING = 1e-4  # The least share of a flat direction that counts as taking part in it


@dataclass(frozen=True)
class Verdict:
    """Each array has an entry for each parameter."""

    reasons: list[str]  # Why the fit failed; none if it converged
    warnings: list[str]
    notices: list[str]
    status: np.ndarray
    minimum: bool  # The point is a minimum, though perhaps one of many
    scale: np.ndarray
    flat_directions: np.ndarray  # (parameter, direction), orthonormal in units of `scale`

    @property
    def on_bound(self) -> np.ndarray:
        return np.char.endswith(self.status, "bound")


def judge(end: End, space: Space, unused: np.ndarray) -> Verdict:
    """`unused` are the parameters that have neither slope nor curvature for want of observations."""
    names, x = np.array(space.names, dtype=object), end.x
    free = (space.phase > 0) & ~unused
    at_lower, at_upper = free & (x <= space.lower), free & (x >= space.upper)
    reasons = _failure(end, names)
    stationary = not (end.broken | end.short).any()
    flat_directions = end.flat_directions[:, ~end.flat_directions[unused].any(axis=0) & stationary]
    unidentified = np.linalg.norm(flat_directions, axis=1) > LOADING
    if unidentified.any():
        reasons.append(not_identified(names[unidentified]))

    status = np.select(
        [space.phase <= 0, unused, unidentified, at_lower, at_upper],
        ["fixed", "unused", "not identified", "at lower bound", "at upper bound"],
        "estimated",
    )
    warnings = [
        f"{names[i]} is {status[i].replace('at', 'on its', 1)} of {x[i]:.6g}. It has no SE, and the other SEs "
        "take it as known. If the bound is not meant to bind, widen it in the settings."
        for i in np.flatnonzero((at_lower | at_upper) & ~unidentified)
    ]
    if end.minimum and end.weak.any():
        warnings.append(
            f"The data barely tell {listing(names[end.weak])} apart: their estimates are almost perfectly correlated. "
            "Do not rely on any one of them alone."
        )
    if end.cut:
        warnings.append(
            "The model cuts derivatives, as with stop_gradient or ADMB's value(). As in ADMB, the estimates are where "
            "the gradient that is left is zero, which need not be where the objective is least."
        )
    notices = [f"Set aside, for want of observations: {listing(names[unused], 40)}."] if unused.any() else []
    return Verdict(reasons, warnings, notices, status, end.minimum, end.scale, flat_directions)


def not_identified(names: np.ndarray) -> str:
    return (
        f"The data do not identify {listing(names, 40)}: other values fit equally well. "
        "They, and what is reported from them, have no SE. Add data that inform them, or fix one."
    )


def _failure(end: End, names: np.ndarray) -> list[str]:
    if not np.isfinite(end.value):
        return [f"The objective is {end.value}."]
    if end.broken.any():
        return [
            f"The Hessian is not finite for {listing(names[end.broken])}. "
            "Look in the objective for a square root, log or division at zero."
        ]
    if end.short.any():
        steepest = np.argsort(-np.abs(end.gradient) * end.scale, kind="stable")
        return [
            f"The search stopped short of a minimum in {listing(names[steepest][end.short[steepest]], 5)}, with a "
            f"gradient of up to {end.max_gradient:.3g}. Try other starts or phases, and check that the objective is "
            "smooth and has a minimum within the bounds."
        ]
    if end.downward.any():
        return [
            "The search stopped on a saddle, not a minimum: the objective curves downward in "
            f"{listing(names[end.downward])}. Give these other starts."
        ]
    if end.drifting.any():
        return [
            f"The gradient is small, but {listing(names[end.drifting])} had not settled: the objective levels off "
            "or has a corner there. The optimum may lie at infinity. Bound or fix the parameter."
        ]
    return []


def with_doubts(verdict: Verdict, outcome: Outcome) -> Verdict:
    """The verdict, with a warning of the reported values that can have no SE."""
    names, values = np.array(outcome.reported_names, dtype=object), outcome.stacked()[0][outcome.x.size :]
    warnings = list(verdict.warnings)
    quantities = [item.quantity for item in outcome.reported]
    gaps = np.isnan(values) & np.repeat([q.gaps for q in quantities], [q.value.size for q in quantities]).astype(bool)
    if (bad := ~np.isfinite(values) & ~gaps).any():
        found = listing((f"{name} ({value})" for name, value in zip(names[bad], values[bad], strict=True)), 8)
        warnings.append(
            f"What is reported is not a finite number, and has no SE: {found}. "
            "Look in report() for a log, square root or division at zero or less."
        )
    if (steep := ~bad & ~gaps & ~np.isfinite(outcome.jacobian[:, verdict.status == "estimated"]).all(axis=1)).any():
        warnings.append(
            f"There is no SE for {listing(names[steep], 8)}: the slope in the parameters is not finite. "
            "Look in report() for a square root or power at zero."
        )
    return replace(verdict, warnings=warnings)
