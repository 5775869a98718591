"""Whether a bound that the user never chose decides the runs. It is found out by fitting again without it."""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float

from runrecon.errors import listing
from runrecon.fitting.optimum import find_optimum
from runrecon.fitting.outcome import Outcome, reported_vector
from runrecon.fitting.result import Optimum
from runrecon.model.inputs import Inputs
from runrecon.model.problem import Problem, changed
from runrecon.optimize.objective import Mask
from runrecon.optimize.search import WarmStart
from runrecon.stock.origin import inherited_bounds, is_published, origin_of
from runrecon.stock.scale import SIZES
from runrecon.tables.layout import number, spans

MATERIAL_CHANGE = 0.01  # The change in any year's run or escapement that matters
ACTIVE_GRADIENT = 1e-6  # The gradient, in units of a parameter's own curvature, from which its bound is active
SIGNIFICANT_FALL = 2.0  # A fall of the objective that chance does not explain
RUNAWAY = 2.0  # How far a log variance moves on, once lifted, if its optimum is at zero


def deciding_bounds(inputs: Inputs, problem: Problem, found: Optimum, device: jax.Device) -> list[str]:
    """Return a reason for each block of parameters whose inherited bound decides the runs."""
    space, outcome = problem.space, found.outcome
    gradient = np.where(found.verdict.on_bound, outcome.gradient * found.verdict.scale, 0.0)
    if not (np.abs(gradient) > ACTIVE_GRADIENT).any() or not _sizes(outcome).size:
        return []
    inherited = {side: inherited_bounds(inputs, problem, side) for side in ("lower", "upper")}
    active = {
        "lower": inherited["lower"] & (gradient > ACTIVE_GRADIENT),
        "upper": inherited["upper"] & (gradient < -ACTIVE_GRADIENT),
    }
    held = active["lower"] | active["upper"]
    if not held.any():
        return []

    def refit(**fields: np.ndarray) -> Outcome:
        onward = replace(space, **{"start": outcome.x, "phase": np.minimum(space.phase, 1), **fields})
        warm_start = WarmStart(onward.start, outcome.hessian, accept_plateau=True)
        return find_optimum(changed(problem, space=onward), device, warm_start).outcome

    def change(other: Outcome) -> float:
        """Return the largest relative change in a run or escapement."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.abs(_sizes(other) / _sizes(outcome) - 1)).max())

    blocks = space.blocks
    lifted = refit(
        **{
            side: np.where(inherited[side] & np.isin(blocks, blocks[active[side]]), limit, getattr(space, side))
            for side, limit in (("lower", -np.inf), ("upper", np.inf))
        }
    )
    groups = [
        (side, where & (blocks == name)) for side, where in active.items() for name in dict.fromkeys(blocks[where])
    ]
    ran_away = bool(np.any((outcome.x - lifted.x)[held] > RUNAWAY))
    if change(lifted) > MATERIAL_CHANGE or _run_jacobian(outcome)[:, held[~space.is_random]].any():
        whose = "that the model was published with" if is_published(origin_of(inputs.model)) else "that the model sets"
        reasons = [_bound_reason(side, where, problem, outcome, lifted, whose) for side, where in groups]
        return [*reasons[:-1], f"{reasons[-1]} Lifting the bounds moves a run or escapement by {change(lifted):.1%}."]
    if lifted.value > outcome.value - SIGNIFICANT_FALL and not ran_away:
        return []
    # A variance has gone to zero. That does no harm if its observations have no say in the runs.
    apart = refit(start=np.where(held, space.start, outcome.x), phase=np.where(held, 0, np.minimum(space.phase, 1)))
    if change(apart) > MATERIAL_CHANGE:
        return [_zero_variance_reason(np.array(space.names)[held], blocks[held][0])]
    return []


def _sizes(outcome: Outcome) -> Float[np.ndarray, " size"]:
    """Return every year's run and escapement."""
    return reported_vector(item for item in outcome.reported if item.name in SIZES)


def _is_run(outcome: Outcome) -> Bool[np.ndarray, " reported"]:
    return np.array([name.partition("[")[0] == "run" for name in outcome.reported_names], bool)


def _run_jacobian(outcome: Outcome) -> Float[np.ndarray, "run fixed"]:
    return np.nan_to_num(outcome.jacobian[_is_run(outcome)])


def _bound_reason(side: str, where: Mask, problem: Problem, outcome: Outcome, lifted: Outcome, whose: str) -> str:
    names = np.array(problem.space.names)[where]
    block = problem.space.blocks[where][0]
    directly = _run_jacobian(outcome)[:, where[~problem.space.is_random]].any(axis=1)
    if directly.any() and directly.size == len(problem.rows):
        fish = outcome.values()[outcome.x.size :][_is_run(outcome)][directly]
        ends = " to ".join(dict.fromkeys(map(number, (fish.min(), fish.max()))))
        what = f"The run in {spans(np.array(problem.rows)[directly].tolist())} stops at {ends} fish, the {side} bound"
    else:
        what = f"{listing(names)} stops at {outcome.x[where][0]:.6g}, the {side} bound"
    beyond = lifted.x[problem.space.blocks == block]
    value = math.floor(beyond.min() - 0.5) if side == "lower" else math.ceil(beyond.max() + 0.5)
    return (
        f"{what} {whose}. That bound, and not the data, decides the runs. To lift it, "
        f"put {side} = {value} under [parameters.{block}] in the settings; to keep it, set it there yourself."
    )


def _zero_variance_reason(names: np.ndarray, block: str) -> str:
    return (
        f"{listing(names)} stops at a bound, beyond which the objective keeps falling: a variance has gone to zero, "
        "so the runs follow one project exactly, and their SEs would be far too small. Give it an assumed value, "
        f"with `fixed` or a `prior` under [parameters.{block}] in the settings, or add an index."
    )
