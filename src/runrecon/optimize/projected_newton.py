"""A projected Newton search (Bertsekas 1982) as one compiled loop, for many refits of a small model.

Each iteration takes a Newton step, goes on with L-BFGS steps that the same Hessian preconditions, and then takes a new
Hessian. The loop runs through the phases too, so that the gradient and the Hessian are each compiled once. It calls an
end a minimum only if that is beyond doubt, by the tolerances of `optimality` or by stricter ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from runrecon.hessian.arrowhead import Arrowhead, ArrowheadInverse, ArrowheadPattern, invert
from runrecon.hessian.products import AnyArray, Scalar, probe
from runrecon.model.parameters import Space
from runrecon.model.problem import LAST_PHASE
from runrecon.optimize import tolerances
from runrecon.optimize.tolerances import BATCH_GRADIENT_GOAL, SAFE_EIGENVALUE, SMALL_EIGENVALUE

DeviceVector: TypeAlias = Float[Array, " parameter"]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
_Pairs: TypeAlias = tuple[tuple[DeviceVector, DeviceVector], ...]  # (s, y) / sqrt(s . y), the newest first

MOST_ITERATIONS = 100  # In the last phase
MOST_EARLY_ITERATIONS = 6  # In each other one
ACTIVE_DISTANCE = 1e-2  # A parameter this many conditional SEs from a bound, and pressed toward it, is active.
MOST_PIVOT_FLOOR = 1e-2

SECANT_PAIRS = 4
MOST_SECANT_STEPS = 40
# L-BFGS steps end when the gradient falls behind SLACK * RATE^steps of its first size: a new Hessian then pays.
SLACK = 10.0
RATE = 0.6
SHORTEST_NEWTON_STEP = 1e-12
SHORTEST_SECANT_STEP = 0.1  # One that must be cut to less than this calls for a new Hessian.
ALLOWED_RISE = 1e-12  # Near the optimum a good step can raise the objective by this share of it, through rounding.
LEAST_SECANT_CURVATURE = 1e-200
TEST_DISTANCE = 100  # How many negligible steps away the quadratic model is tested


class Iterate(NamedTuple):
    x: DeviceVector
    value: Scalar  # Infinite before the first evaluation
    gradient: DeviceVector
    aux: Any  # Whatever else the evaluation gave


class NewtonStep(NamedTuple):
    direction: Float[AnyArray, " parameter"]
    scale: Float[AnyArray, " parameter"]  # The change that has unit curvature; 1 where the Hessian does not say
    inactive: Bool[AnyArray, " parameter"]  # The free parameters that are neither idle nor in the active set
    inverse: ArrowheadInverse  # Of their Hessian, in units of `scale`
    idle: Bool[AnyArray, " parameter"]  # The free parameters with neither gradient nor curvature


class BatchWarmStart(NamedTuple):
    """A neighbouring problem's optimum, and its last Newton step, whose Hessian serves for the first steps."""

    x: Float[AnyArray, " parameter"]
    step: NewtonStep
    enabled: Bool[AnyArray, ""]  # If not, the search begins at the problem's own start.

    @classmethod
    def without_hessian(cls, x: Float[np.ndarray, " parameter"], pattern: ArrowheadPattern) -> "BatchWarmStart":
        none = np.zeros(pattern.size, bool)
        step = NewtonStep(np.zeros(pattern.size), np.ones(pattern.size), none, ArrowheadInverse.zeros(pattern), none)
        return cls(x, step, np.array(True))


class Solution(NamedTuple):
    iterate: Iterate
    step: NewtonStep  # One more
    max_gradient: Scalar
    minimum: Flag  # Beyond doubt, though there may be flat directions within the blocks


class _Bounds(NamedTuple):
    lower: DeviceVector
    upper: DeviceVector
    free: Bool[Array, " parameter"]  # In this phase

    def room(self, x: DeviceVector, gradient: DeviceVector) -> DeviceVector:
        """Return how far each parameter can go downhill before it meets a bound."""
        return jnp.where(gradient > 0, x - self.lower, self.upper - x)

    def projected(self, x: DeviceVector, gradient: DeviceVector) -> DeviceVector:
        """Return the gradient, with zero for a parameter that is fixed or whose bound is binding."""
        return jnp.where(self.free & (self.room(x, gradient) > 0), gradient, 0.0)


class _SecantResult(NamedTuple):
    iterate: Iterate
    steps: Count
    # After converging, the gradient is taken once more, a little way off, to test the quadratic model.
    test_offset: DeviceVector  # Zero if it was not
    test_change: DeviceVector


class _SecantState(NamedTuple):
    result: _SecantResult
    direction: DeviceVector
    length: Scalar
    pairs: _Pairs
    expected_gradient: Scalar
    converged: Flag
    done: Flag


class _LoopState(NamedTuple):
    solution: Solution
    phase: Count
    iteration: Count
    stalls: Count
    done: Flag


def minimize(
    evaluate: Callable[[Count, DeviceVector, Any], Iterate],
    hessian_at: Callable[[Count, Iterate], tuple[Arrowhead, Flag]],
    space: Space,
    pattern: ArrowheadPattern,
    warm_start: BatchWarmStart,
    aux: Any,
) -> Solution:
    """Return the minimum within the bounds.

    Args:
        evaluate: The objective in a phase, at a point. It also gets the `aux` of the last accepted iterate.
        hessian_at: The Hessian in a phase, at an iterate, and whether that Hessian is right.
        pattern: It may have extra parameters, which the Hessian holds and the objective has concentrated out.
        aux: That for the first evaluation.
    """
    size = space.start.size
    is_own = np.arange(pattern.size) < size
    final_phase = jnp.max(space.phase, initial=1)

    def with_extra(vector: Array, fill: float) -> Array:
        return jnp.concatenate([vector, jnp.full(pattern.size - size, fill, vector.dtype)])

    lower, upper = with_extra(space.lower, -np.inf), with_extra(space.upper, np.inf)
    phases = with_extra(space.phase, 1)

    def phase_after(phase: Count | int) -> Count:
        following = jnp.min(space.phase, where=space.phase > phase, initial=final_phase)
        return jnp.where(following < final_phase, following, LAST_PHASE)

    def iterate_once(state: _LoopState) -> _LoopState:
        before, phase, iteration, stalls, _ = state
        bounds = _Bounds(lower, upper, (phases > 0) & (phases <= phase))

        def evaluate_free(x: DeviceVector, aux: Any) -> Iterate:
            found = evaluate(phase, x[:size], aux)
            return found._replace(x=x, gradient=jnp.where(bounds.free, with_extra(found.gradient, 0), 0.0))

        secant = _lbfgs_steps(evaluate_free, before.iterate, before.step, bounds, pattern)
        now = secant.iterate
        hessian, exact = hessian_at(phase, now)
        step = _newton_step(now.x, now.gradient, hessian, bounds)
        negligible = _negligible(now, step)
        relative_step = _max_norm(jnp.where(is_own & (step.direction != 0), step.direction / negligible, 0.0))
        minimum = (relative_step <= 1) & (step.inverse.least_eigenvalue > SAFE_EIGENVALUE)
        minimum = minimum & exact & jnp.isfinite(now.value) & _is_quadratic(hessian, secant, step, negligible, is_own)
        max_gradient = _max_norm(bounds.projected(now.x, now.gradient))

        progress = tolerances.is_lower(now.value, before.iterate.value, now.value)
        progress |= max_gradient < 0.5 * before.max_gradient
        stalls = jnp.where(progress, 0, stalls + 1)
        early = phase != LAST_PHASE
        converged = minimum & ((max_gradient < 3 * BATCH_GRADIENT_GOAL) | (stalls > 0))
        done = converged | (stalls >= 3) | (iteration >= MOST_ITERATIONS)
        done |= (now.value == jnp.inf) | (
            early & ((relative_step < tolerances.BATCH_EARLY_STEPS) | (iteration >= MOST_EARLY_ITERATIONS))
        )
        next_phase = done & early
        now = now._replace(value=jnp.where(next_phase, jnp.inf, now.value))
        return _LoopState(
            Solution(now, step, max_gradient, minimum),
            jnp.where(next_phase, phase_after(phase), phase),
            jnp.where(next_phase, 0, iteration + 1),
            jnp.where(next_phase, 0, stalls),
            done & ~early,
        )

    warm_x = jnp.where(space.phase > 0, jnp.clip(warm_start.x, space.lower, space.upper), space.start)
    x = with_extra(jnp.where(warm_start.enabled, warm_x, space.start), 0)
    zero, unknown, no = jnp.zeros((), int), jnp.full((), jnp.inf), jnp.array(False)
    first = Solution(Iterate(x, unknown, jnp.zeros_like(x), aux), warm_start.step, unknown, no)
    phase = jnp.where(warm_start.enabled, LAST_PHASE, phase_after(0))
    return lax.while_loop(lambda state: ~state.done, iterate_once, _LoopState(first, phase, zero, zero, no)).solution


def _max_norm(vector: DeviceVector) -> Scalar:
    """Return the largest absolute value, or infinity if there is a NaN."""
    return jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)), initial=0.0)


def _negligible(iterate: Iterate, step: NewtonStep) -> DeviceVector:
    return tolerances.negligible_step(jnp.abs(iterate.x), iterate.value, step.scale, tolerances.BATCH_STRICTNESS, jnp)


def _newton_step(x: DeviceVector, gradient: DeviceVector, hessian: Arrowhead, bounds: _Bounds) -> NewtonStep:
    """Return the projected Newton step, which also leaves a maximum."""
    diagonal = hessian.diagonal()
    curved = jnp.isfinite(diagonal) & (diagonal != 0)
    scale = lax.rsqrt(jnp.where(curved, jnp.abs(diagonal), 1.0))
    idle = bounds.free & (gradient == 0) & (hessian @ (bounds.free * probe(x.size)) == 0)
    scaled = jnp.where(bounds.free, gradient * scale, 0.0)
    noise = tolerances.GRADIENT_NOISE * _max_norm(jnp.where(bounds.free & curved, x / scale, 0.0))
    active = jnp.abs(scaled) > noise
    active &= bounds.room(x, gradient) <= scale * jnp.minimum(jnp.abs(scaled), ACTIVE_DISTANCE)
    inactive = bounds.free & ~active & ~idle

    pivot_floor = jnp.clip(_max_norm(jnp.where(inactive, scaled, 0.0)), SMALL_EIGENVALUE, MOST_PIVOT_FLOOR)
    inverse = invert(hessian.scaled(jnp.where(inactive, scale, 0.0)), pivot_floor, SMALL_EIGENVALUE)
    # An SD that enters squared has no gradient at zero, minimum or not. Only its curvature shows the way out.
    downward = (x >= bounds.upper) | ((scaled > 0) & (x > bounds.lower))
    escape = jnp.where(inactive & (diagonal < 0) & (jnp.abs(scaled) < 1), jnp.where(downward, -1.0, 1.0), 0.0)
    direction = scale * (escape - inverse.times(scaled, hessian.pattern))
    to_bound = jnp.clip(x + direction, bounds.lower, bounds.upper) - x
    direction = jnp.where(active, to_bound, jnp.where(inactive, direction, 0.0))
    return NewtonStep(direction, scale, inactive, inverse, idle)


def _lbfgs_steps(
    evaluate: Callable[[DeviceVector, Any], Iterate],
    start: Iterate,
    step: NewtonStep,
    bounds: _Bounds,
    pattern: ArrowheadPattern,
) -> _SecantResult:
    """Take the Newton step and then L-BFGS steps, until they are negligible or a new Hessian would pay."""
    scale = jnp.where(step.inactive & bounds.free, step.scale, 0.0)
    margin = tolerances.BOUND_DISTANCE * jnp.minimum(step.scale, 1.0)

    def two_loop_direction(gradient: DeviceVector, pairs: _Pairs) -> DeviceVector:
        alphas = []
        for s, y in pairs:
            alphas.append(s @ gradient)
            gradient = gradient - alphas[-1] * y
        result = scale * step.inverse.times(scale * gradient, pattern)
        for (s, y), alpha in zip(pairs[::-1], alphas[::-1], strict=True):
            result = result + (alpha - y @ result) * s
        return -result

    def attempt(state: _SecantState) -> _SecantState:
        old, steps = state.result.iterate, state.result.steps
        x = old.x + state.length * state.direction
        x = tolerances.snapped_to_bounds(x, bounds.lower, bounds.upper, margin, jnp)
        new = evaluate(jnp.where(bounds.free & (state.direction != 0), x, old.x), old.aux)
        gradient = jnp.where(scale > 0, bounds.projected(new.x, new.gradient), 0.0)
        moved, change = new.x - old.x, new.gradient - old.gradient
        is_first = old.value == jnp.inf
        s, y = jnp.where(scale > 0, moved, 0.0), jnp.where(scale > 0, change, 0.0)
        curvature = s @ y
        gradient_norm = _max_norm(gradient * scale)

        allowed = tolerances.ARMIJO * jnp.minimum(old.gradient @ moved, 0.0) + ALLOWED_RISE * (10 + jnp.abs(old.value))
        finite = jnp.isfinite(new.value + curvature + gradient_norm)
        accepted = finite & (new.value <= old.value + allowed) & ~state.converged
        weight = jnp.where(curvature > LEAST_SECANT_CURVATURE, lax.rsqrt(curvature), 0.0)
        pairs = ((s * weight, y * weight), *state.pairs[:-1])
        direction = two_loop_direction(gradient, pairs)
        negligible = _negligible(new, step)
        expected = jnp.where(is_first, SLACK * gradient_norm, RATE * state.expected_gradient)
        stale = (gradient_norm > expected) | (steps + 1 >= MOST_SECANT_STEPS) | ((weight == 0) & ~is_first)
        small = jnp.abs(direction) < 0.3 * negligible
        converged = jnp.all(small & (stale | (jnp.abs(gradient) < BATCH_GRADIENT_GOAL)))
        offset = jnp.where(scale > 0, TEST_DISTANCE * probe(x.size) * negligible, 0.0)
        offset = jnp.where(new.x + offset > bounds.upper, -offset, offset)
        advanced = _SecantState(
            result=state.result._replace(iterate=new, steps=steps + ~is_first),
            direction=jnp.where(converged, offset, direction),
            length=jnp.ones(()),
            pairs=pairs,
            expected_gradient=expected,
            converged=converged,
            done=stale & ~converged,
        )
        backtracked = state._replace(
            result=state.result._replace(test_offset=jnp.where(state.converged, moved, 0.0), test_change=change),
            length=0.4 * state.length,
            done=state.converged
            | is_first
            | (state.length < jnp.where(steps > 0, SHORTEST_SECANT_STEP, SHORTEST_NEWTON_STEP)),
        )
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), advanced, backtracked)

    zero, no = jnp.zeros_like(start.x), jnp.array(False)
    expected = SLACK * _max_norm(bounds.projected(start.x, start.gradient) * scale)
    direction = jnp.where(start.value == jnp.inf, 0.0, step.direction)
    result = _SecantResult(start, jnp.zeros((), int), zero, zero)
    first = _SecantState(result, direction, jnp.ones(()), ((zero, zero),) * SECANT_PAIRS, expected, no, no)
    return lax.while_loop(lambda state: ~state.done, attempt, first).result


def _is_quadratic(
    hessian: Arrowhead,
    secant: _SecantResult,
    step: NewtonStep,
    negligible: DeviceVector,
    is_own: Bool[np.ndarray, " parameter"],
) -> Flag:
    """Return whether the Hessian predicted the gradient well beyond the next step, and its flat directions are flat."""
    pattern = hessian.pattern
    tested = step.inactive & is_own
    offset = jnp.where(is_own, secant.test_offset, 0.0)
    predicted = hessian @ offset
    if not is_own.all():  # The extra parameters follow the others.
        predicted = hessian @ jnp.where(is_own, offset, -predicted * step.scale**2)
    error = jnp.abs(secant.test_change - predicted) * step.scale**2
    accurate = error <= tolerances.BATCH_MODEL_ERROR * jnp.abs(offset)
    passed = accurate & (jnp.abs(offset) >= tolerances.MODEL_DISTANCE * jnp.abs(step.direction)) & (offset != 0)
    if pattern.blocks:
        flat = step.inverse.flat_direction(pattern)
        level = (flat == 0) | (jnp.abs(secant.iterate.gradient) * step.scale**2 <= 10 * negligible)
        passed &= level & (jnp.abs(hessian @ (flat * step.scale)) * step.scale < SAFE_EIGENVALUE)
    return jnp.all(passed | ~tested)
