"""Simulating new random effects from the distribution that the template states for them.

A term on the effects themselves draws them. Any other components that hold no observations, such as a term on
their differences or plain numbers, can be drawn from if they add up to a normal density: that is where their
Hessian is constant. What has no distribution, like the level of a random walk, stays at its mode.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from runrecon.compiling.caller import KernelCaller
from runrecon.errors import listing
from runrecon.hessian.ordering import Tiling
from runrecon.hessian.products import AnyArray, Scalar
from runrecon.hessian.sparse_ldl import LdlFactor, correlate, factorize
from runrecon.laplace.inner_search import InnerSearch
from runrecon.laplace.joint import Effects, Entries, Theta, merged, parameter_values, reported_values
from runrecon.laplace.kernels import SparsePlan
from runrecon.laplace.marginal import LaplaceFit
from runrecon.model.likelihood import ParameterTerm, Term
from runrecon.model.parameters import Space
from runrecon.model.priors import prior_names
from runrecon.model.problem import Problem, changed, total
from runrecon.model.template import Template
from runrecon.model.values import Values

# By term, the effect that each of its cells holds; one past the last for none
EffectsByTerm: TypeAlias = dict[str, Int[AnyArray, "..."]]

IMPROPER_PIVOT = 1e-7  # A pivot that is this share of its diagonal belongs to a direction without a distribution.
PIVOT_RIDGE = 1e-13  # This share of the diagonal keeps such a pivot from being exactly zero.
CONSTANT_HESSIAN = 1e-9  # A Hessian that changes by less than this share is that of a normal density.


@dataclass(frozen=True)
class _NormalDensity:
    mean: Effects
    drawn: Bool[np.ndarray, " effect"]  # The others stay at the mean.
    tiling: Tiling
    factor: LdlFactor  # Of the precision


@dataclass(frozen=True)
class EffectSimulator:
    """How to draw the effects: first from `normal`, if there is one, and then from the `terms`."""

    theta: Theta
    u: Effects
    normal: _NormalDensity | None
    terms: EffectsByTerm
    notices: list[str]
    warnings: list[str]

    def draw(
        self, problem: Problem, seed: int, numbers: range, device: jax.Device
    ) -> tuple[Float[np.ndarray, "number parameter"], Float[np.ndarray, "number reported"]]:
        """Return for each number all of the parameters, and what is reported from them."""
        caller = KernelCaller(problem, device)
        parameters = []
        reports = []
        for number in numbers:
            random = np.random.default_rng([seed, number])
            u = self.u
            if self.normal:
                noise = random.normal(size=self.normal.tiling.order.shape)
                step = caller(_correlate, self.normal.tiling, self.normal.factor, noise)
                u = self.normal.mean + np.where(self.normal.drawn, step, 0.0)
            u, report = caller(_draw_from_terms, self.theta, u, self.terms, np.array(random.integers(2**32)))
            parameters.append(merged(problem.space, self.theta, u))
            reports.append(report)
        return np.array(parameters), np.array(reports)


def plan_simulation(fit: LaplaceFit) -> EffectSimulator:
    """Return the simulator at a fit's estimates, with notices and warnings of what it cannot draw."""
    mode, effects = fit.point.mode, fit.marginal.effects
    # Each element of this can be told by its value, wherever it turns up in a term.
    tagged = mode.u + np.random.default_rng(0).uniform(0.5, 1, mode.u.size) * 1e-3
    arguments, gradients = fit.marginal.caller(_components_without_data, mode.theta, tagged)
    touched = {name: gradient != 0 for name, gradient in gradients.items() if gradient.any()}
    terms = _terms_on_effects(arguments, tagged, effects)

    others = tuple(sorted(touched.keys() - terms.keys()))
    entangled = any((touched[name] & _covered(terms, tagged.size)).any() for name in others)
    normal = None
    if others and not entangled:
        normal = _as_normal_density(fit, others)
    if others and normal is None and terms:
        normal = _as_normal_density(fit, tuple(sorted(touched)))
        if normal or entangled:
            terms = {}

    notices = []
    warnings = []
    undrawn = (effects.phase > 0) & ~_covered(terms, tagged.size)
    if normal:
        undrawn &= ~normal.drawn
    if others and normal is None:
        warnings.append(
            f"The distribution in {listing(others)} cannot be drawn from, so its random effects stay at their modes "
            "and the bootstrap understates the spread. State it with a term on the effects themselves, "
            "such as runrecon.normal(p.u[1:], mean, sd)."
        )
    elif undrawn.any():
        names = listing(np.array(effects.names)[undrawn])
        notices.append(f"For want of a distribution, these effects stay at their modes: {names}.")
    untouched = sorted(gradients.keys() - touched.keys())
    if untouched:
        notices.append(f"These components are not likelihood terms, and are not simulated: {listing(untouched)}.")
    return EffectSimulator(mode.theta, mode.u, normal, terms, notices, warnings)


def _terms_on_effects(
    arguments: dict[str, tuple[np.ndarray, np.ndarray]], tagged: Effects, effects: Space
) -> EffectsByTerm:
    """Return the terms that can draw: each cell in use is an effect itself, at full weight and in no other cell."""
    order = np.argsort(tagged)
    terms: EffectsByTerm = {}
    for name, (value, weights) in arguments.items():
        effect = order[np.minimum(np.searchsorted(tagged[order], value), order.size - 1)]
        is_effect = (tagged[effect] == value) & (weights != 0)
        only_effects = np.all(is_effect | (weights == 0) | np.isin(value, effects.start[effects.phase <= 0]))
        own = effect[is_effect]
        each_once = np.unique(own).size == own.size and not _covered(terms, tagged.size)[own].any()
        if own.size and only_effects and each_once and np.all(weights[is_effect] == 1):
            terms[name] = np.where(is_effect, effect, tagged.size)
    return terms


def _covered(terms: EffectsByTerm, size: int) -> Bool[np.ndarray, " effect"]:
    """Return a mask of the effects that the terms draw."""
    covered = np.zeros(size + 1, bool)
    for effects in terms.values():
        covered[effects] = True
    return covered[:size]


def _as_normal_density(fit: LaplaceFit, names: tuple[str, ...]) -> _NormalDensity | None:
    """Return the normal density that these components add up to, or None if they do not."""
    marginal, mode = fit.marginal, fit.point.mode
    problem = marginal.caller.problem
    priors = tuple(prior for name, prior in prior_names(problem.space.priors).items() if name in names)
    space = replace(problem.space, start=merged(problem.space, mode.theta, mode.u), priors=priors)
    problem = replace(problem, template=_with_only(problem.template, names), space=space)
    caller = KernelCaller(problem, marginal.caller.device)
    inner = InnerSearch(caller, mode.theta, mode.u)
    moved = mode.u + np.sqrt(marginal.variances(fit.point)) * np.random.default_rng(0).normal(size=mode.u.size)
    here, there = (inner.newton(mode.theta, u).entries for u in (mode.u, moved))
    diagonal = here[caller.plan.diagonal]
    scale = np.sqrt(np.abs(diagonal[inner.structure.rows] * diagonal[inner.structure.columns]))
    if not np.all(np.abs(here - there) <= CONSTANT_HESSIAN * scale):
        return None
    proper = (caller.with_plan(_pivots, here) > IMPROPER_PIVOT * diagonal) & (diagonal > 0)
    drawn = proper & (marginal.effects.phase > 0)
    phase = merged(space, marginal.space.phase, drawn.astype(space.phase.dtype))
    caller.set_problem(changed(problem, space=replace(space, phase=phase)))
    centre = inner.confirmed(inner.find_mode(mode.theta, mode.u))
    return None if centre.failure else _NormalDensity(centre.u, drawn, caller.plan.tiling, centre.iterate.factor)


@lru_cache(maxsize=16)
def _with_only(template: Template, names: tuple[str, ...]) -> Template:
    def objective(p: Values, data: Any, c: Values) -> dict[str, Any]:
        return {name: term for name, term in template.objective(p, data, c).items() if name in names}

    return replace(template, objective=objective)


def _components_without_data(
    problem: Problem, theta: Theta, u: Effects
) -> tuple[dict[str, tuple[Array, Array]], dict[str, Effects]]:
    """Return each parameter term's first argument and weights, and the gradient of each component without data."""

    def component(name: str, u: Effects) -> Scalar:
        return total(problem.terms(parameter_values(problem, theta, u))[name])

    every = problem.terms(parameter_values(problem, theta, u))
    terms = {name: term for name, term in every.items() if not isinstance(term, Term)}
    arguments = {name: (term.value, term.weights()) for name, term in terms.items() if isinstance(term, ParameterTerm)}
    return arguments, {name: jax.grad(partial(component, name))(u) for name in terms}


def _pivots(problem: Problem, plan: SparsePlan, entries: Entries) -> Effects:
    diagonal = entries[plan.diagonal]
    raised = jnp.where(diagonal > 0, diagonal * (1 + PIVOT_RIDGE), 1.0)
    return factorize(plan.tiling, entries.at[plan.diagonal].set(raised))[1]


def _correlate(problem: Problem, tiling: Tiling, factor: LdlFactor, noise: Float[Array, "column width"]) -> Effects:
    return correlate(tiling, factor, noise)


def _draw_from_terms(
    problem: Problem, theta: Theta, u: Effects, drawing: EffectsByTerm, seed: Int[Array, ""]
) -> tuple[Effects, Float[Array, " reported"]]:
    """Return the effects after the terms have drawn theirs, and what is reported from them.

    A mean may depend on other effects, so the draw is repeated with the same random numbers until nothing changes.
    """

    def draw_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, passes = state
        terms: dict[str, Any] = problem.terms(parameter_values(problem, theta, before))
        after = before
        for i, (name, effects) in enumerate(drawing.items()):
            after = after.at[effects].set(terms[name].draw(jax.random.fold_in(jax.random.key(seed), i)), mode="drop")
        return after, jnp.array_equal(after, before, equal_nan=True), passes + 1

    first = u, jnp.array(not drawing), jnp.zeros((), int)
    drawn = lax.while_loop(lambda state: ~state[1] & (state[2] <= u.size), draw_again, first)[0]
    return drawn, reported_values(problem, theta, drawn)
