"""New random effects, drawn from the distribution that the template states for them.

A term on the effects themselves draws them. Any other components that hold no observations, such as a term on
their differences or plain numbers, can be drawn from if they add up to a normal density: that is where their
Hessian is constant. What has no distribution, like the level of a random walk, stays at its mode.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.errors import listing
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.factorization import Factor, correlate, factorize
from runrecon.fitting.laplace.joint import merged, reported, values
from runrecon.fitting.laplace.kernels import Plan
from runrecon.fitting.laplace.modes import Modes
from runrecon.fitting.laplace.optimum import Integrated
from runrecon.fitting.laplace.ordering import Tiling
from runrecon.model.likelihood import ParameterTerm, Term
from runrecon.model.problem import Problem, changed, total
from runrecon.model.template import Template
from runrecon.model.values import Values

FLAT = 1e-7  # A pivot that is this share of its diagonal belongs to a direction without a distribution.


@dataclass(frozen=True)
class Normal:
    mean: np.ndarray
    drawn: np.ndarray  # The others stay at the mean.
    tiling: Tiling
    factor: Factor


@dataclass(frozen=True)
class Redrawing:
    """How to draw the effects: first from `normal`, if there is one, and then from the terms."""

    theta: np.ndarray
    u: np.ndarray
    normal: Normal | None
    places: dict[str, np.ndarray]  # By term, the effect that each of its cells holds; one past the last for none
    notices: list[str]
    warnings: list[str]

    def draw(self, problem: Problem, seed: int, numbers: range, device: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each number, all of the parameters and what is reported from them."""
        call, normal, results = Caller(problem, device), self.normal, []
        for number in numbers:
            random, u = np.random.default_rng([seed, number]), self.u
            if normal:
                step = call(_correlated, normal.tiling, normal.factor, random.normal(size=normal.tiling.order.shape))
                u = normal.mean + np.where(normal.drawn, step, 0.0)
            u, report = call(_from_terms, self.theta, u, self.places, np.array(random.integers(2**32)))
            results.append((merged(problem.space, self.theta, u), report))
        x, reports = zip(*results, strict=True)
        return np.array(x), np.array(reports)


def plan_redrawing(found: Integrated) -> Redrawing:
    call, mode, effects = found.marginal.call, found.point.mode, found.marginal.effects
    random, free = np.random.default_rng(0), effects.phase > 0
    marked = mode.u + random.uniform(0.5, 1, free.size) * 1e-3  # Each element can be told by its value.
    subjects, slopes = call(_without_data, mode.theta, marked)
    touched = {name: slope != 0 for name, slope in slopes.items() if slope.any()}
    order, places, covered = np.argsort(marked), {}, np.zeros(free.size, bool)
    for name, (value, weights) in subjects.items():
        where = order[np.minimum(np.searchsorted(marked[order], value), order.size - 1)]
        own = (marked[where] == value) & (weights != 0)
        whole = np.all(own | (weights == 0) | np.isin(value, effects.start[~free]))
        once = np.unique(where[own]).size == own.sum() and not covered[where[own]].any()
        if own.any() and whole and once and np.all(weights[own] == 1):
            places[name], covered[where[own]] = np.where(own, where, free.size), True

    others = tuple(sorted(touched.keys() - places.keys()))
    entangled = any((touched[name] & covered).any() for name in others)
    normal = _normal(found, others) if others and not entangled else None
    if others and normal is None and places and (normal := _normal(found, tuple(sorted(touched)))):
        places, covered = {}, covered & False
    warnings = []
    if others and normal is None:
        places, covered = ({}, covered & False) if entangled else (places, covered)
        warnings = [
            f"The distribution in {listing(others)} cannot be drawn from, so its random effects stay at their modes "
            "and the bootstrap understates the spread. State it with a term on the effects themselves, "
            "such as runrecon.normal(p.u[1:], mean, sd)."
        ]
    kept = free & ~covered & ~(normal.drawn if normal else np.zeros_like(free))
    notices = [
        f"For want of a distribution, these effects stay at their modes: {listing(np.array(effects.names)[kept])}."
    ]
    notices *= bool(kept.any() and not warnings)
    if untouched := sorted(slopes.keys() - touched.keys()):
        notices.append(f"These components are not likelihood terms, and are not simulated: {listing(untouched)}.")
    return Redrawing(mode.theta, mode.u, normal, places, notices, warnings)


def _normal(found: Integrated, names: tuple[str, ...]) -> Normal | None:
    """The normal density that these components add up to, if they do."""
    problem, mode = found.marginal.call.problem, found.point.mode
    space = replace(problem.space, start=found.outcome.x)
    problem = replace(problem, template=_only(problem.template, names), space=space)
    call = Caller(problem, found.marginal.call.device)
    modes, spread = Modes(call, mode.theta, mode.u), np.sqrt(found.point.inverse[found.marginal.call.plan.diagonal])
    moved = mode.u + spread * np.random.default_rng(0).normal(size=spread.size)
    here, there = (modes.measure(mode.theta, u).entries for u in (mode.u, moved))
    diagonal = here[call.plan.diagonal]
    scale = np.sqrt(np.abs(diagonal[modes.structure.rows] * diagonal[modes.structure.columns]))
    if not np.all(np.abs(here - there) <= 1e-9 * scale):
        return None
    drawn = (call.planned(_pivots, here) > FLAT * diagonal) & (diagonal > 0) & (found.marginal.effects.phase > 0)
    phase = merged(space, found.marginal.space.phase, drawn.astype(space.phase.dtype))
    call.use(changed(problem, space=replace(space, phase=phase)))
    centre = modes.confirmed(modes.find(mode.theta, mode.u))
    return None if centre.failure else Normal(centre.u, drawn, call.plan.tiling, centre.at.factor)


@lru_cache(maxsize=16)
def _only(template: Template, names: tuple[str, ...]) -> Template:
    def objective(p: Values, data: Any, c: Values) -> dict[str, Any]:
        return {name: term for name, term in template.objective(p, data, c).items() if name in names}

    return replace(template, objective=objective)


def _without_data(problem: Problem, theta: Array, u: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """What each term on parameters is of, and the slope of each component that holds no observations."""

    def component(name: str, u: Array) -> Array:
        return total(problem.terms(values(problem, theta, u))[name])

    terms = {
        name: term for name, term in problem.terms(values(problem, theta, u)).items() if not isinstance(term, Term)
    }
    subjects = {name: (term.value, term.weights()) for name, term in terms.items() if isinstance(term, ParameterTerm)}
    return subjects, {name: jax.grad(partial(component, name))(u) for name in terms}


def _pivots(problem: Problem, plan: Plan, entries: Array) -> Array:
    diagonal = entries[plan.diagonal]
    return factorize(plan.tiling, entries.at[plan.diagonal].set(jnp.where(diagonal > 0, diagonal * (1 + 1e-13), 1.0)))[
        1
    ]


def _correlated(problem: Problem, tiling: Tiling, factor: Factor, noise: Array) -> Array:
    return correlate(tiling, factor, noise)


def _from_terms(problem: Problem, theta: Array, u: Array, places: dict[str, Array], seed: Array) -> tuple[Array, Array]:
    """A mean may depend on other effects, so the draw is repeated with the same random numbers until it settles."""

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, passes = state
        terms, after = problem.terms(values(problem, theta, before)), before
        for i, (name, where) in enumerate(places.items()):
            term: Any = terms[name]
            after = after.at[where].set(term.draw(jax.random.fold_in(jax.random.key(seed), i)), mode="drop")
        return after, jnp.array_equal(after, before, equal_nan=True), passes + 1

    first = u, jnp.array(not places), jnp.zeros((), int)
    drawn = lax.while_loop(lambda state: ~state[1] & (state[2] <= u.size), again, first)[0]
    return drawn, reported(problem, theta, drawn)
