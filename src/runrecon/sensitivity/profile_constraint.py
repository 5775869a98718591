"""Refits with one value held away from its estimate, for a profile likelihood.

A parameter is simply fixed. A reported quantity or a random effect is drawn toward a target by a stiff quadratic
penalty. Whatever value it then takes, no other parameters give that value a lower objective, so each point is on the
profile exactly.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from runrecon.compiling.devices import single_threaded_blas
from runrecon.errors import InputError
from runrecon.fitting.batch import Refit
from runrecon.fitting.random_effects import refit_profile
from runrecon.model.loading import errors_located_in
from runrecon.model.priors import prior_names
from runrecon.model.problem import Problem, changed
from runrecon.model.template import Template
from runrecon.model.values import Values
from runrecon.sensitivity.batch_plan import BatchPlan
from runrecon.sensitivity.job import with_ties
from runrecon.sensitivity.scenarios import OneByOne
from runrecon.sensitivity.study import Study

STIFFNESS = 400  # The penalty's curvature, as a multiple of the profile's own
PENALTY = "(held)"
MISSED_TARGET = 0.25  # In units of the scan. A quantity that ends farther than this from its target is at a bound.


class ProfileConstraint:
    """The constraint that holds `study.names[index]` at offsets from its estimate.

    Attributes:
        log: The offsets are on the log scale, because the value's interval is.
        centre: The estimate, on the scale of the offsets.
        unit: Its SE on that scale, or else a scale from its curvature.
    """

    def __init__(self, study: Study, index: int) -> None:
        outcome, space = study.base.outcome, study.assembly.problem.space
        if index < outcome.x.size:  # A tied parameter is held through its leader.
            index = int(space.tied(np.arange(outcome.x.size))[index])
        self.study, self.index = study, index
        self._penalized_plan: tuple[BatchPlan | None, int] | None = None
        self.is_effect = index < outcome.x.size and bool(space.is_random[index])
        self.is_parameter = index < outcome.x.size and not self.is_effect
        self.log = False
        self.estimate, se = float(study.reference.values[index]), float(study.reference.se[index])
        gradient = np.eye(1, outcome.x.size, index)[0]
        if index >= outcome.x.size:
            gradient[~space.is_random] = outcome.jacobian[index - outcome.x.size]
        # A value on a bound has no SE, but its curvature still gives a scale for the scan.
        self.unit = se if se > 0 else float(np.linalg.norm(gradient * study.base.verdict.scale * (space.phase > 0)))
        if not self.unit > 0 or np.isnan(self.estimate):
            raise InputError(
                f"{study.names[index]} is not estimated in this fit, so it has no profile. Choose another."
            )
        if self.is_effect:
            blocks = space.blocks.tolist()
            self.name, self.element = blocks[index], index - blocks.index(blocks[index])
        elif not self.is_parameter:
            (item,) = (item for item in outcome.reported if index in study.quantities[item.name])
            self.name, self.element = item.name, index - int(study.quantities[item.name][0])
            self.log = item.quantity.log and self.estimate > 0
            if self.log:
                self.unit /= self.estimate
        self.centre = np.log(self.estimate) if self.log else self.estimate

    def feasible(self, offset: float) -> float:
        """Return the nearest offset within a parameter's bounds."""
        if not self.is_parameter:
            return offset
        space = self.study.assembly.problem.space
        return float(np.clip(offset, space.lower[self.index] - self.centre, space.upper[self.index] - self.centre))

    def at_bound(self, offset: float, side: int, result: Refit) -> bool:
        """Return whether the value can go no farther to this side. A quantity that cannot has missed its target."""
        if self.is_parameter:
            return self.feasible(offset + side * self.unit) == offset
        value = result.values[self.index]
        return bool(abs((np.log(value) if self.log else value) - self.centre - offset) > MISSED_TARGET * self.unit)

    def refit(self, offsets: list[float]) -> list[tuple[Refit, str]]:
        """Return the refit at each offset, without the penalty in its objective, and why it failed if it did."""
        problem, targets = self.study.assembly.problem, [self.centre + offset for offset in offsets]
        components = list(self.study.fit.components)
        if self.is_parameter:
            make = partial(_with_fixed, problem, self.index, targets)
        else:
            template = _with_penalty(problem.template, self.name, self.log, self.is_effect)
            make = partial(_with_target, replace(problem, template=template), self.element, self.unit, targets)
            if self.study.base.laplace is not None:
                return [self._refit_with_effects(make(number)) for number in range(len(targets))]
            priors = prior_names(problem.space.priors)
            components = [*(name for name in components if name not in priors), PENALTY, *priors]
        scenarios = OneByOne(make(0), len(offsets), (self.index, targets), True, make)
        if not self.is_parameter and self._penalized_plan is None:
            self._penalized_plan = self.study.batching(make(0), 1), 1
        refits = self.study.refit(scenarios, other=self._penalized_plan)
        own = refits.results.components[:, [components.index(name) for name in self.study.fit.components]]
        results = refits.results._replace(components=own, objective=own.sum(axis=1))
        return [(Refit(*(part[i] for part in results)), refits.reasons.get(i, "")) for i in refits.numbers]

    def _refit_with_effects(self, penalized: Problem) -> tuple[Refit, str]:
        with errors_located_in(self.study.assembly.inputs.model.path), single_threaded_blas():
            held = refit_profile(self.study.base, penalized)
        values = np.where(bool(held.reasons), np.nan, held.values)
        reason = " ".join(held.reasons)
        result = Refit(
            converged=not reason,
            objective=held.components.sum(),
            max_gradient=held.max_gradient,
            on_bound=held.on_bound,
            components=held.components,
            values=values,
            se=np.empty(0),
        )
        return with_ties(result, penalized.space), reason


def _with_fixed(problem: Problem, index: int, targets: list[float], number: int) -> Problem:
    space = problem.space
    start, phase = space.start.copy(), space.phase.copy()
    start[index], phase[index] = np.clip(targets[number], space.lower[index], space.upper[index]), 0
    return replace(problem, space=replace(space, start=start, phase=phase))


def _with_target(problem: Problem, element: int, unit: float, targets: list[float], number: int) -> Problem:
    return changed(problem, data=(problem.data, np.array(element), np.array([targets[number], unit])))


@lru_cache(maxsize=16)
def _with_penalty(template: Template, name: str, log: bool, effect: bool) -> Template:
    """Return the template with the penalty, over (data, element, [target, unit]): one compilation serves every year."""

    def report(p: Values, data: PyTree, c: Values) -> Any:
        return template.report(p, data[0], c)

    def objective(p: Values, data: PyTree, c: Values) -> dict[str, Any]:
        original, element, (target, unit) = data
        quantity = p[name] if effect else report(p, data, c)[name]
        value = jnp.ravel(getattr(quantity, "value", quantity))[element]
        gap = ((jnp.log(value) if log else value) - target) / unit
        return {**template.objective(p, original, c), PENALTY: 0.5 * STIFFNESS * gap**2}

    return replace(template, objective=objective, report=report)
