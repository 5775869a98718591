"""What can go wrong with random effects, in words that name the block."""

from dataclasses import replace
from typing import Any

import numpy as np

from runrecon.errors import listing
from runrecon.fitting.convergence import Verdict
from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.marginal import Marginal, Point
from runrecon.fitting.laplace.modes import Mode
from runrecon.fitting.laplace.newton import DEFINITE
from runrecon.model.parameters import Space

INFLATION = 1e11  # An effect's variance over what it would be with the others known. Beyond this H is singular.
SKEW = 1e3  # The distance from an effect's mode to its mean, in SDs, at which its curvature says nothing
VAGUE, GONE = 20.0, 1e3  # From these SEs of its log, a variance may as well be zero, and is on its way there.
ALIKE = 1e-4  # A mode this near zero, in its SDs, is at zero.
LEVEL = 0.01  # Objectives this close are on one plateau.
NEAR = 2.0  # SDs between a mode and its bound


def inner_failure(marginal: Marginal, mode: Mode) -> str:
    """The rest of a sentence that begins by saying where."""
    effects, structure = marginal.effects, marginal.modes.structure
    if mode.failure == "not definite":
        return _not_definite(effects, _weakest(marginal, mode))
    if mode.failure == "not settled":
        step = marginal.modes.solve(mode, marginal.call(kernels.joint_slopes, mode.theta, mode.u)[1][1])
        moves = np.nan_to_num(np.abs(step) / (1 + np.abs(mode.u)), nan=1.0)
        return (
            f"the search for the modes of {_named(effects, moves >= 0.1 * moves.max())} did not settle. An effect "
            "without a distribution may have its mode at infinity, and a corner, as of abs or maximum, stalls the "
            "search. State the effects' distribution, keep the objective smooth in them, or try other starts."
        )
    bad = np.isin(np.arange(mode.u.size), structure.rows[~np.isfinite(mode.at.entries)])
    return (
        f"the objective or its curvature is not finite in {_named(effects, bad if bad.any() else ~bad)}. "
        "Look for a log, square root or division at zero, or an SD of zero."
    )


def with_effects(verdict: Verdict, marginal: Marginal, point: Point, value: float) -> Verdict:
    """The verdict on the other parameters, with what the effects add to it. The search had `value` at this point."""
    effects, mode, diagonal = marginal.effects, point.mode, marginal.modes.structure.plan.diagonal
    # On its way to zero a variance can take the search to where nothing can be computed any more.
    if (mode.failure or not verdict.minimum) and (last := marginal.sound) and last is not point:
        vanished = [message for message, gone in _collapsed(verdict, marginal, last) if gone]
        if vanished and not LEVEL < abs(last.value - value) < np.inf:
            return replace(verdict, reasons=vanished, minimum=False, warnings=[])
    if mode.failure or point.curvature is None:
        where = (
            "At the starting values" if np.array_equal(mode.theta, marginal.space.start) else "Where the search ended"
        )
        return replace(verdict, reasons=[f"{where}, {inner_failure(marginal, mode)}"], minimum=False, warnings=[])
    variances, reasons, warnings = point.inverse[diagonal], list[str](), list[str]()
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(variances)
    faults: list[str] = []
    for message, gone in _collapsed(verdict, marginal, point):
        (faults if gone else reasons if verdict.reasons else warnings).append(message)

    if (flat := singular(marginal, point)).any() and not (reasons or faults):
        faults.append(f"Where the search ended, {_not_definite(effects, flat)}")
    if not faults and abs(point.value - value) > 1e-6 * (1 + abs(value)):
        faults.append(
            f"The random effects {listing(marginal.call.problem.space.random)} have more than one mode where the "
            "search ended, so the objective depends on where their own search begins. Try other starts."
        )
    room = np.where(effects.phase > 0, np.minimum(mode.u - effects.lower, effects.upper - mode.u), np.inf)
    if (room <= 0).any():
        faults.append(
            f"The modes of {_named(effects, room <= 0)} are outside their bounds. The Laplace approximation cannot "
            "stop at a bound. Widen the bounds, or state the effects on a scale that needs none."
        )
    elif verdict.minimum and (room < NEAR * sd).any():
        warnings.append(
            f"The modes of {_named(effects, room < NEAR * sd)} are within {NEAR:g} SDs of a bound. The integral "
            "over them does not stop there, so it takes in values that the bound rules out."
        )
    if not verdict.minimum and not (reasons or faults) and marginal.failed:
        reasons.append(f"Near where the search ended, {inner_failure(marginal, marginal.failed)}")
    return replace(
        verdict,
        reasons=[*reasons, *faults, *verdict.reasons],
        warnings=[] if faults else [*warnings, *verdict.warnings],
        minimum=verdict.minimum and not faults,
    )


def singular(marginal: Marginal, point: Point) -> np.ndarray:
    """The effects in which the Hessian at a mode is positive definite in name only."""
    diagonal = marginal.modes.structure.plan.diagonal
    return ~regular(point.mode.at.entries[diagonal], point.inverse[diagonal], point.multiplier)


def regular(curvatures: Any, variances: Any, multiplier: Any) -> Any:
    """The effects that are not `singular`, from the diagonals of H and of its inverse. They may be traced."""
    return (variances * curvatures < INFLATION) & (multiplier**2 < SKEW**2 * variances)


def _collapsed(verdict: Verdict, marginal: Marginal, point: Point) -> list[tuple[str, bool]]:
    """A message for each block with a variance at zero, and whether it is so far gone that there is no optimum.

    A variance goes to zero in one of two ways. Where it is that of the effects, it scales their curvature, yet the
    objective hardly changes with it. Where it multiplies standard normal effects, their modes move with it and have
    all come to zero.
    """
    if (curvature := point.curvature) is None:
        return []
    sd = np.sqrt(np.abs(point.inverse[marginal.modes.structure.plan.diagonal]))
    messages, names, mode = [], np.array(marginal.space.names, dtype=object), point.mode
    used = (marginal.space.phase > 0) & (verdict.status != "unused")
    blocks = marginal.effects.blocks
    for block in marginal.call.problem.space.random:
        if not (own := (blocks == block) & (marginal.effects.phase > 0)).any():
            continue
        rates = np.mean(np.abs(curvature.stiffening[own]), axis=0)
        vague = used & (rates**2 > VAGUE**2 * np.abs(np.diagonal(curvature.hessian))) & (rates > 0)
        # With nothing to inform them, effects are as stiff as their variance makes them, at any size of it.
        vague &= (np.diagonal(curvature.hessian) != 0) | (mode.theta != marginal.space.start)
        gone = vague & ~verdict.on_bound & (rates**2 > GONE**2 * np.abs(np.diagonal(curvature.hessian)))
        if not vague.any():
            spread = used * _gathering(mode.u[own], sd[own], curvature.drift[own]) * verdict.scale
            vague = spread > 0.1 * spread.max(initial=0.0)
        if vague.any():
            values = listing(f"{name} = {x:.3g}" for name, x in zip(names[vague], mode.theta[vague], strict=True))
            message = (
                f"A variance that governs the random effects {block} goes to zero, or cannot be told from zero "
                f"({values}). The data show no variation of that kind, and the SEs of {block} understate what "
                "is unknown. Remove the effects, or fix that parameter, bound it or give it a prior."
            )
            messages.append((message, bool(gone.any())))
    return messages


def _gathering(u: np.ndarray, sd: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """For each of theta, how fast it would spread the modes that it moves, if they are all at zero."""
    speeds, at_zero = np.zeros(drift.shape[1]), np.abs(u) < ALIKE * sd
    for j, column in enumerate(drift.T):
        moved = np.abs(column) > 0.01 * (most := np.abs(column).max())
        if (moved.sum() >= 5 or at_zero.all()) and at_zero[moved].all() and np.ptp(column) > 0.1 * most:
            speeds[j] = np.ptp(column)
    return speeds


def _not_definite(effects: Space, chosen: np.ndarray) -> str:
    return (
        f"the Hessian of the random effects is not positive definite in {_named(effects, chosen)}, so they cannot "
        "be integrated out. Either neither data nor a distribution determines them, or they are not at a minimum. "
        "State their distribution, fix one of them, or try other starts."
    )


def _weakest(marginal: Marginal, mode: Mode) -> np.ndarray:
    """The effects that take part in the direction of least curvature, by inverse iteration."""
    sizes = np.abs(mode.at.entries[marginal.modes.structure.plan.diagonal])
    if not sizes.all():
        return sizes == 0
    for damping in 10.0 ** np.arange(-10, 8):
        at = marginal.modes.measure(mode.theta, mode.u, damping)
        if at.summary.least > DEFINITE:
            direction = np.random.default_rng(0).normal(size=sizes.size)
            for _ in range(30):
                direction = np.sqrt(sizes) * marginal.modes.solve(replace(mode, at=at), np.sqrt(sizes) * direction)
                direction /= np.abs(direction).max()
            return np.abs(direction) > 0.05
    return sizes > 0


def _named(effects: Space, chosen: np.ndarray) -> str:
    """The blocks, each with the first few of its chosen elements unless that is all of them."""
    blocks, names = effects.blocks, np.array(effects.names, dtype=object)
    return " and ".join(
        block if chosen[blocks == block].all() else f"{block} ({listing(names[chosen & (blocks == block)], 4)})"
        for block in dict.fromkeys(blocks[chosen])
    )
