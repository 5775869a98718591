"""Judging where the search ended: is it a minimum, and which parameters does it determine?"""

from dataclasses import dataclass

import numpy as np

from runrecon.errors import listing
from runrecon.fitting.curvature import SINGULAR
from runrecon.fitting.kernel import Outcome
from runrecon.fitting.newton import PRESSED
from runrecon.model.parameters import Space

GRADIENT_LIMIT = 1e-6
STEP_LIMIT = 1e-4  # A small gradient alone also holds on a plateau, or far out on a badly scaled parameter.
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


def judge(outcome: Outcome, space: Space) -> Verdict:
    names, x, hessian = np.array(space.names, dtype=object), outcome.x, outcome.hessian
    unused = outcome.unused
    free = (space.phase > 0) & ~unused
    diagonal = np.abs(np.diagonal(hessian))
    scale = 1 / np.sqrt(np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, 1.0))
    slope = np.where(free, outcome.gradient * scale, 0.0)
    at_lower, at_upper = free & (x <= space.lower), free & (x >= space.upper)
    pressed = (at_lower & (slope > PRESSED)) | (at_upper & (slope < -PRESSED)) | (at_lower & at_upper)
    # A flat valley can end at a bound, so only a bound that is pressed on takes a parameter out of the test.
    loose = free & ~pressed

    reasons, flat_directions = [], np.zeros((x.size, 0))
    scaled = hessian[np.ix_(loose, loose)] * np.outer(scale[loose], scale[loose])
    if not outcome.max_gradient < GRADIENT_LIMIT:
        reasons.append(_steep(names, np.where(loose, np.abs(outcome.gradient), 0), float(outcome.max_gradient)))
    elif not np.isfinite(scaled).all():
        reasons.append(
            f"The Hessian is not finite for {listing(names[loose][~np.isfinite(scaled).all(axis=0)])}. "
            "Look in the objective for a square root, log or division at zero."
        )
    elif not _clearly_positive(scaled):
        values, vectors = np.linalg.eigh(scaled)
        # Along a curved valley, what is left of the gradient shows up as curvature of the same size.
        tolerance = SINGULAR + 10 * np.abs(slope[loose]).max()
        flat_directions = np.zeros((x.size, np.sum(np.abs(values) <= tolerance)))
        flat_directions[loose] = vectors[:, np.abs(values) <= tolerance]
        if values[0] < -tolerance:
            reasons.append(
                "The search stopped on a saddle, not a minimum: the objective curves downward in "
                f"{listing(names[loose][np.abs(vectors[:, 0]) > 0.1])}. Give these other starts."
            )
    unidentified = np.linalg.norm(flat_directions, axis=1) > LOADING
    if not reasons and (moving := loose & ~unidentified & ~(np.abs(outcome.change) < STEP_LIMIT)).any():
        reasons.append(
            f"The gradient is small, but {listing(names[moving])} had not settled. The optimum may lie at "
            "infinity. Bound or fix the parameter."
        )
    minimum = not reasons
    if unidentified.any():
        reasons.append(
            f"The data do not identify {listing(names[unidentified], 40)}: other values fit equally well. "
            "They, and what is reported from them, have no SE. Add data that inform them, or fix one."
        )

    status = np.select(
        [space.phase == 0, unused, unidentified, at_lower, at_upper],
        ["fixed", "unused", "not identified", "at lower bound", "at upper bound"],
        "estimated",
    )
    warnings = [
        f"{names[i]} is {status[i].replace('at', 'on its', 1)} of {x[i]:.6g}. It has no SE, and the other SEs "
        "take it as known. If the bound is not meant to bind, widen it in the settings."
        for i in np.flatnonzero((at_lower | at_upper) & ~unidentified)
    ]
    notices = [f"Set aside, for want of observations: {listing(names[unused], 40)}."] if unused.any() else []
    return Verdict(reasons, warnings, notices, status, minimum, scale, flat_directions)


def _clearly_positive(scaled: np.ndarray) -> bool:
    """A quick test that spares most fits the eigenvalues."""
    try:
        np.linalg.cholesky(scaled - 1e-4 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        return False
    return True


def _steep(names: np.ndarray, gradient: np.ndarray, largest: float) -> str:
    return (
        f"The search stopped with a gradient of {largest:.3g} in {names[np.argmax(gradient)]}; convergence needs "
        f"less than {GRADIENT_LIMIT:g}. Try other starts or phases, and check that the objective is smooth "
        "and has a minimum within the bounds."
    )
