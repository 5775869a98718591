"""What a fit finds, with or without random effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from runrecon.fitting.convergence import Verdict
from runrecon.fitting.ending import End
from runrecon.fitting.kernel import Component, Errors, Outcome
from runrecon.fitting.uncertainty import covariance, delta_method
from runrecon.model.parameters import Space
from runrecon.model.values import element_labels

LAPLACE = "(Laplace)"  # The component that holds log det H / 2 - n log(2 pi) / 2


@dataclass(frozen=True)
class Optimum:
    outcome: Outcome
    verdict: Verdict
    iterations: int
    strong: bool = False  # Its derivatives needed strong zeros.
    other_minimum: tuple[str, ...] = ()  # The verdict's warning, if the cross-check ended at another minimum

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the parameters that are not random."""
        if self.outcome.errors:
            return np.where(self.verdict.minimum, self.outcome.errors.covariance, np.nan)
        return covariance(self.outcome.hessian, self.verdict)

    def standard_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The SE of each parameter and then each reported value, and the mask of those that the data leave open."""
        if errors := self.outcome.errors:
            return np.where(self.verdict.minimum, errors.se, np.nan), errors.undetermined
        return delta_method(self.outcome.stacked()[1], self.covariance, self.verdict)


class Candidate(NamedTuple):
    """Where a search ended. The rest of what is known there is computed only if it is asked for."""

    space: Space  # Of the search: without any random effects
    end: End
    describe: Callable[[], Optimum]


@dataclass(frozen=True, kw_only=True)
class WithEffects(Optimum):
    """Its `outcome` and `verdict` cover the effects too, but their matrices are over the others, theta, alone."""

    errors: Errors
    slopes: np.ndarray  # Of the parameters and then the reported values, in theta
    given: Callable[[np.ndarray], np.ndarray]  # The covariance of some of those, by number, at known theta


def dispensable(space: Space, components: list[Component], jacobian: np.ndarray) -> np.ndarray:
    """The parameters that can be done without when a project has no observations.

    They are those labelled with such a project, and those, like a CV, that nothing reported depends on.
    """
    observed: dict[str, bool] = {}
    lacking = False
    for component in components:
        if (block := component.observed) is not None:
            lacking |= not block.projects
            for project, used in zip(block.projects, np.any(component.cells[0] != 0, axis=0).ravel(), strict=True):
                observed[project] = observed.get(project, False) or used
    labelled = [not observed.get(label, True) for _, axes in space.layout for label in element_labels(axes)]
    unreported = ~np.any(np.abs(jacobian) > 0, axis=0)
    return np.array(labelled, bool) | (unreported & (lacking or not all(observed.values())))
