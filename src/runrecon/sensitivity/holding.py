"""Refitting with one value held away from its estimate.

A parameter is simply fixed. A reported quantity is pulled toward a target by a stiff penalty. Whatever value
it then takes, no other parameters give that value a lower objective, so each point is on the profile exactly.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from runrecon.compiling.devices import single_threaded_blas
from runrecon.errors import InputError
from runrecon.fitting.batch import Refit
from runrecon.fitting.random_effects import refit_profile
from runrecon.model.loading import blaming
from runrecon.model.priors import prior_names
from runrecon.model.problem import Problem, changed
from runrecon.model.template import Template
from runrecon.model.values import Values
from runrecon.sensitivity.batching import Batching
from runrecon.sensitivity.job import with_ties
from runrecon.sensitivity.scenarios import OneByOne
from runrecon.sensitivity.study import Study

STIFFNESS = 400  # The penalty's curvature, as a multiple of the profile's own
PENALTY = "(held)"


class Holder:
    """Holds `study.names[index]` at offsets from its estimate; on the log scale, if its interval is on that."""

    def __init__(self, study: Study, index: int) -> None:
        outcome, space = study.base.outcome, study.assembly.problem.space
        index = int(space.tied(np.arange(outcome.x.size))[index]) if index < outcome.x.size else index
        self.study, self.index = study, index
        self._pulling: tuple[Batching | None, int] | None = None
        self.is_effect = index < outcome.x.size and bool(space.is_random[index])
        self.is_parameter, self.log = index < outcome.x.size and not self.is_effect, False
        self.estimate, se = float(study.reference.values[index]), float(study.reference.se[index])
        slope = np.eye(1, outcome.x.size, index)[0]
        if index >= outcome.x.size:
            slope[~space.is_random] = outcome.jacobian[index - outcome.x.size]
        # A value on a bound has no SE, but its curvature still gives a scale for the scan.
        self.unit = se if se > 0 else float(np.linalg.norm(slope * study.base.verdict.scale * (space.phase > 0)))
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
            self.unit /= self.estimate if self.log else 1.0
        self.centre = np.log(self.estimate) if self.log else self.estimate

    def feasible(self, offset: float) -> float:
        if not self.is_parameter:
            return offset
        space = self.study.assembly.problem.space
        return float(np.clip(offset, space.lower[self.index] - self.centre, space.upper[self.index] - self.centre))

    def at_bound(self, offset: float, side: int, result: Refit) -> bool:
        """Whether the value can go no farther. A quantity that cannot has stopped following its target."""
        if self.is_parameter:
            return self.feasible(offset + side * self.unit) == offset
        value = result.values[self.index]
        return bool(abs((np.log(value) if self.log else value) - self.centre - offset) > 0.25 * self.unit)

    def refit(self, offsets: list[float]) -> list[tuple[Refit, str]]:
        problem, targets = self.study.assembly.problem, [self.centre + offset for offset in offsets]
        components = list(self.study.fit.components)
        if self.is_parameter:
            make = partial(_fixed, problem, self.index, targets)
        else:
            template = _with_penalty(problem.template, self.name, self.log, self.is_effect)
            make = partial(_pulled, replace(problem, template=template), self.element, self.unit, targets)
            if self.study.base.laplace is not None:
                return [self._with_effects(make(number)) for number in range(len(targets))]
            priors = prior_names(problem.space.priors)
            components = [*(name for name in components if name not in priors), PENALTY, *priors]
        scenarios = OneByOne(make(0), len(offsets), (self.index, targets), True, make)
        if not self.is_parameter and self._pulling is None:
            self._pulling = self.study.batching(make(0), 1), 1
        refits = self.study.refit(scenarios, other=self._pulling)
        own = refits.results.components[:, [components.index(name) for name in self.study.fit.components]]
        results = refits.results._replace(components=own, objective=own.sum(axis=1))
        return [(Refit(*(part[i] for part in results)), refits.reasons.get(i, "")) for i in refits.numbers]

    def _with_effects(self, pulled: Problem) -> tuple[Refit, str]:
        with blaming(self.study.assembly.inputs.model.path), single_threaded_blas():
            held = refit_profile(self.study.base, pulled)
        values, reason = np.where(bool(held.reasons), np.nan, held.values), " ".join(held.reasons)
        parts = held.components.sum(), held.max_gradient, held.on_bound, held.components, values, np.empty(0)
        return with_ties(Refit(not reason, *parts), pulled.space), reason


def _fixed(problem: Problem, index: int, targets: list[float], number: int) -> Problem:
    space = problem.space
    start, phase = space.start.copy(), space.phase.copy()
    start[index], phase[index] = np.clip(targets[number], space.lower[index], space.upper[index]), 0
    return replace(problem, space=replace(space, start=start, phase=phase))


def _pulled(problem: Problem, element: int, unit: float, targets: list[float], number: int) -> Problem:
    return changed(problem, data=(problem.data, np.array(element), np.array([targets[number], unit])))


@lru_cache(maxsize=16)
def _with_penalty(template: Template, name: str, log: bool, effect: bool) -> Template:
    """The template over (data, element, [target, unit]), so that one compilation serves every year."""

    def report(p: Values, data: Any, c: Values) -> Any:
        return template.report(p, data[0], c)

    def objective(p: Values, data: Any, c: Values) -> dict[str, Any]:
        original, element, (target, unit) = data
        quantity = p[name] if effect else report(p, data, c)[name]
        value = jnp.ravel(getattr(quantity, "value", quantity))[element]
        gap = ((jnp.log(value) if log else value) - target) / unit
        return {**template.objective(p, original, c), PENALTY: 0.5 * STIFFNESS * gap**2}

    return replace(template, objective=objective, report=report)
