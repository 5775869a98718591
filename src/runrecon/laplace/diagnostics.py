"""What can go wrong with random effects, in words that name the block."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from runrecon.errors import listing
from runrecon.laplace.inner_search import Mode
from runrecon.laplace.joint import Effects, Theta
from runrecon.laplace.kernels import joint_value_and_grad
from runrecon.laplace.marginal import MarginalObjective, MarginalPoint
from runrecon.model.parameters import Space
from runrecon.optimize.tolerances import (
    BLAMED_LOADING,
    VAGUE_VARIANCE,
    VANISHING_VARIANCE,
    is_regular,
    log_variance_is_uncertain,
)
from runrecon.optimize.verdict import Verdict

EffectMask: TypeAlias = Bool[np.ndarray, " effect"]

ZERO_MODE = 1e-4  # A mode this near zero, in its SDs, is at zero.
SAME_PLATEAU = 0.01  # Objectives this close are on one plateau.
SAME_MODE = 1e-6  # Objectives at one theta that differ by more than this share are of different modes.
NEAR_BOUND = 2.0  # SDs between a mode and its bound


class _Collapse(NamedTuple):
    """A variance at zero."""

    message: str
    vanishing: bool  # It is so far gone that there is no optimum.


def explain_failure(marginal: MarginalObjective, mode: Mode) -> str:
    """Return why an inner search failed, as the rest of a sentence that begins by saying where."""
    effects = marginal.effects
    if mode.failure == "not definite":
        return _not_definite(effects, _least_curved(marginal, mode))
    if mode.failure == "not converged":
        _, (_, gradient) = marginal.caller(joint_value_and_grad, mode.theta, mode.u)
        steps = np.nan_to_num(np.abs(marginal.inner.solve(mode, gradient)) / (1 + np.abs(mode.u)), nan=1.0)
        return (
            f"the search for the modes of {_named(effects, steps >= BLAMED_LOADING * steps.max())} did not settle. An "
            "effect without a distribution may have its mode at infinity, and a corner, as of abs or maximum, stalls "
            "the search. State the effects' distribution, keep the objective smooth in them, or try other starts."
        )
    bad = np.isin(np.arange(mode.u.size), marginal.inner.structure.rows[~np.isfinite(mode.iterate.entries)])
    return (
        f"the objective or its curvature is not finite in {_named(effects, bad if bad.any() else ~bad)}. "
        "Look for a log, square root or division at zero, or an SD of zero."
    )


def judge_effects(verdict: Verdict, marginal: MarginalObjective, point: MarginalPoint, value: float) -> Verdict:
    """Return the verdict on theta, with what the effects add to it. The outer search had `value` at this point."""
    effects, mode, last = marginal.effects, point.mode, marginal.last_finite
    # On its way to zero a variance can take the search to where nothing can be computed any more.
    if (mode.failure or not verdict.minimum) and last and last is not point:
        vanished = [item.message for item in _collapsed_variances(verdict, marginal, last) if item.vanishing]
        if vanished and not SAME_PLATEAU < abs(last.value - value) < np.inf:
            return replace(verdict, reasons=vanished, minimum=False, warnings=[])
    if mode.failure or point.curvature is None:
        at_start = np.array_equal(mode.theta, marginal.space.start)
        where = "At the starting values" if at_start else "Where the search ended"
        return replace(verdict, reasons=[f"{where}, {explain_failure(marginal, mode)}"], minimum=False, warnings=[])

    faults = []  # Each of these means that the point is no minimum.
    reasons = []  # These help to explain a failure.
    warnings = []
    for collapse in _collapsed_variances(verdict, marginal, point):
        if collapse.vanishing:
            faults.append(collapse.message)
        elif verdict.reasons:
            reasons.append(collapse.message)
        else:
            warnings.append(collapse.message)
    singular = singular_effects(marginal, point)
    if singular.any() and not (reasons or faults):
        faults.append(f"Where the search ended, {_not_definite(effects, singular)}")
    if not faults and abs(point.value - value) > SAME_MODE * (1 + abs(value)):
        faults.append(
            f"The random effects {listing(marginal.caller.problem.space.random)} have more than one mode where the "
            "search ended, so the objective depends on where their own search begins. Try other starts."
        )
    room = np.where(effects.phase > 0, np.minimum(mode.u - effects.lower, effects.upper - mode.u), np.inf)
    with np.errstate(invalid="ignore"):
        near_bound = room < NEAR_BOUND * np.sqrt(marginal.variances(point))
    if (room <= 0).any():
        faults.append(
            f"The modes of {_named(effects, room <= 0)} are outside their bounds. The Laplace approximation cannot "
            "stop at a bound. Widen the bounds, or state the effects on a scale that needs none."
        )
    elif verdict.minimum and near_bound.any():
        warnings.append(
            f"The modes of {_named(effects, near_bound)} are within {NEAR_BOUND:g} SDs of a bound. The integral "
            "over them does not stop there, so it takes in values that the bound rules out."
        )
    if not verdict.minimum and not (reasons or faults) and marginal.last_failure:
        reasons.append(f"Near where the search ended, {explain_failure(marginal, marginal.last_failure)}")
    return replace(
        verdict,
        reasons=[*reasons, *faults, *verdict.reasons],
        warnings=[] if faults else [*warnings, *verdict.warnings],
        minimum=verdict.minimum and not faults,
    )


def singular_effects(marginal: MarginalObjective, point: MarginalPoint) -> EffectMask:
    """Return a mask of the effects in which H at a mode is positive definite in name only."""
    return ~is_regular(marginal.inner.diagonal(point.mode), marginal.variances(point), point.multiplier)


def _collapsed_variances(verdict: Verdict, marginal: MarginalObjective, point: MarginalPoint) -> list[_Collapse]:
    """Return an item for each block with a variance at zero.

    A variance goes to zero in one of two ways. Where it is that of the effects, it scales their curvature, yet the
    objective hardly changes with it. Where it multiplies standard normal effects, their modes move with it and have
    all come to zero.
    """
    curvature, mode = point.curvature, point.mode
    if curvature is None:
        return []
    sd = np.sqrt(np.abs(marginal.variances(point)))
    diagonal = np.diagonal(curvature.hessian)
    names = np.array(marginal.space.names, dtype=object)
    blocks = marginal.effects.blocks
    used = (marginal.space.phase > 0) & (verdict.status != "unused")
    result = []
    for block in marginal.caller.problem.space.random:
        own = (blocks == block) & (marginal.effects.phase > 0)
        if not own.any():
            continue
        rates = np.mean(np.abs(curvature.dlog_diagonal[own]), axis=0)
        vague = used & log_variance_is_uncertain(rates, diagonal, VAGUE_VARIANCE) & (rates > 0)
        # With nothing to inform them, effects are as stiff as their variance makes them, at any size of it.
        vague &= (diagonal != 0) | (mode.theta != marginal.space.start)
        vanishing = vague & ~verdict.on_bound & log_variance_is_uncertain(rates, diagonal, VANISHING_VARIANCE)
        if not vague.any():
            spreading = used * _spreading_rates(mode.u[own], sd[own], curvature.du_dtheta[own]) * verdict.scale
            vague = spreading > BLAMED_LOADING * spreading.max(initial=0.0)
        if vague.any():
            values = listing(f"{name} = {x:.3g}" for name, x in zip(names[vague], mode.theta[vague], strict=True))
            message = (
                f"A variance that governs the random effects {block} goes to zero, or cannot be told from zero "
                f"({values}). The data show no variation of that kind, and the SEs of {block} understate what "
                "is unknown. Remove the effects, or fix that parameter, bound it or give it a prior."
            )
            result.append(_Collapse(message, bool(vanishing.any())))
    return result


def _spreading_rates(u: Effects, sd: Effects, du_dtheta: Float[np.ndarray, "effect theta"]) -> Theta:
    """Return for each of theta how fast it would spread the modes that it moves, if they are all at zero; else 0."""
    rates = np.zeros(du_dtheta.shape[1])
    at_zero = np.abs(u) < ZERO_MODE * sd
    for j, column in enumerate(du_dtheta.T):
        largest = np.abs(column).max()
        moved = np.abs(column) > 0.01 * largest
        if (moved.sum() >= 5 or at_zero.all()) and at_zero[moved].all() and np.ptp(column) > 0.1 * largest:
            rates[j] = np.ptp(column)
    return rates


def _not_definite(effects: Space, chosen: EffectMask) -> str:
    return (
        f"the Hessian of the random effects is not positive definite in {_named(effects, chosen)}, so they cannot "
        "be integrated out. Either neither data nor a distribution determines them, or they are not at a minimum. "
        "State their distribution, fix one of them, or try other starts."
    )


def _least_curved(marginal: MarginalObjective, mode: Mode) -> EffectMask:
    """Return a mask of the effects that take part in the direction of least curvature, found by inverse iteration."""
    diagonal = np.abs(marginal.inner.diagonal(mode))
    if not diagonal.all():
        return diagonal == 0
    root = np.sqrt(diagonal)
    for damping in 10.0 ** np.arange(-10, 8):
        damped = marginal.inner.newton(mode.theta, mode.u, damping)
        if damped.status.definite:
            direction = np.random.default_rng(0).normal(size=diagonal.size)
            for _ in range(30):
                direction = root * marginal.inner.solve(replace(mode, iterate=damped), root * direction)
                direction /= np.abs(direction).max()
            return np.abs(direction) > 0.05
    return diagonal > 0


def _named(effects: Space, chosen: EffectMask) -> str:
    """Return the blocks' names, each with the first few of its chosen elements unless that is all of them."""
    blocks = effects.blocks
    names = np.array(effects.names, dtype=object)
    return " and ".join(
        block if chosen[blocks == block].all() else f"{block} ({listing(names[chosen & (blocks == block)], 4)})"
        for block in dict.fromkeys(blocks[chosen])
    )
