"""Telling the user of the lines at which a template written with loops failed during a search.

Such a template gives NaN at parameters that reach a `raise`, an index out of range, or a loop that needs more passes
than were recorded. To the search that is only a place to turn back.
"""

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.fitting.result import Optimum
from runrecon.model.problem import Problem, changed
from runrecon.model.recording.decorator import failures_at
from runrecon.optimize.objective import Objective, Vector
from runrecon.optimize.search import Search

MOST_LOGGED = 20  # Of the latest points without a value. Some may lack it for another reason, such as a log of zero.


class FailureLog:
    """The points at which searches of one problem found no value."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.points: deque[tuple[Vector, int]] = deque(maxlen=MOST_LOGGED)

    def watching(self, search: Search) -> Search:
        """Return a search that does the same, and logs those points."""
        if not any(recording.plan.failures for recording in self.problem.recordings):
            return search
        return lambda objective, space: search(_LoggedObjective(objective, self.points), space)

    def explained(self, found: Optimum) -> Optimum:
        """Return the optimum with what failed, there or on the way. Refuse one that has no value because of that."""
        problem, verdict = self.problem, found.verdict
        at_the_end = failures_at(problem, found.outcome.x)
        if at_the_end and not np.isfinite(found.outcome.value):
            raise InputError(f"{at_the_end[0]} The search found no way round that.")
        on_the_way: dict[str, None] = {}
        for theta, phase in self.points:
            x = np.array(found.outcome.x)
            x[~problem.space.is_random] = theta
            on_the_way |= dict.fromkeys(failures_at(changed(problem, phase=np.array(phase)), x))
        turned = [f"The search was turned back where the model fails. {text}" for text in on_the_way]
        warnings = [*verdict.warnings, *(f"report() fails at the estimates. {text}" for text in at_the_end)]
        if verdict.reasons:
            return replace(found, verdict=replace(verdict, reasons=[*verdict.reasons, *turned], warnings=warnings))
        return replace(found, verdict=replace(verdict, notices=[*verdict.notices, *turned], warnings=warnings))


class _LoggedObjective:
    """An objective that logs where its value is not finite."""

    def __init__(self, objective: Objective, points: deque[tuple[Vector, int]]) -> None:
        self._objective = objective
        self._points = points

    def value_and_grad(self, x: Vector, phase: int) -> tuple[float, Vector]:
        value, gradient = self._objective.value_and_grad(x, phase)
        if not math.isfinite(value):
            self._points.append((np.array(x), phase))
        return value, gradient

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)
