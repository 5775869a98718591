"""Refitting a range of scenarios, in this process or on a worker."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from runrecon.compiling.programs import OutOfRange, check_indices
from runrecon.compiling.tracing import Trace, traced
from runrecon.fitting.batch import Refit
from runrecon.fitting.optimum import find_optimum
from runrecon.fitting.result import Optimum
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem
from runrecon.optimize.search import WarmStart
from runrecon.optimize.verdict import not_identified
from runrecon.sensitivity.batching import Batching
from runrecon.sensitivity.scenarios import Scenarios
from runrecon.sensitivity.spilling import matrix


@dataclass(frozen=True)
class Refits:
    """The results of a range of scenarios. `reasons` says, by scenario number, why each failure failed."""

    numbers: range
    results: Refit
    reasons: dict[int, str]
    stamps: list[str] = field(default_factory=list)  # From `Scenarios.stamps`


@dataclass(frozen=True)
class Job:
    scenarios: Scenarios
    batching: Batching | None
    warm_start: WarmStart | None  # The base fit, if the refits start there
    with_se: bool
    stamped: bool  # Its chunks are kept, so they must say which scenarios they hold.
    blank: Refit  # The result of a refit that has none
    model: str  # The `portable` fingerprint of the base, when the job was made

    def capacity(self, device: Any) -> int:
        return self.batching.capacity(device) if self.batching else 1

    def allocate(self, numbers: range, spill: bool = False) -> Refits:
        return Refits(numbers, Refit(*(matrix(len(numbers), row, spill) for row in self.blank)), {})

    def run(self, numbers: range, device: Any) -> Refits:
        capacity, refits, trace = self.capacity(device), self.allocate(numbers), traced(self.scenarios.base)
        with jax.enable_x64(True), jax.default_device(device):
            for offset in range(0, len(numbers), capacity):
                some = numbers[offset : offset + capacity]
                with self.scenarios.MAKING:
                    problems, refusals = self.scenarios.stacked(some, capacity)
                if self.stamped:
                    refits.stamps.extend(self.scenarios.stamps(problems, refusals, len(some)))
                for position in sorted({*self._unsettled(problems, some, refits, device), *refusals}):
                    result, reason = self.blank, refusals.get(position)
                    if reason is None:
                        problem = jax.tree.map(lambda leaf, i=position: leaf[i, ...], problems)
                    else:
                        problem = self.scenarios.apart(some[position])
                    if problem is not None:
                        try:
                            result, reason = as_refit(find_optimum(problem, device, self.warm_start))
                        except OutOfRange as error:
                            reason = str(error)
                    self.put(refits, offset + position, result)
                    refits.reasons.pop(some[position], None)
                    if reason:
                        refits.reasons[some[position]] = reason
                self._refuse_strays(trace, problems, some, refits, device)
        with_ties(refits.results, self.scenarios.base.space)
        return refits

    def _unsettled(self, problems: Problem, numbers: range, refits: Refits, device: Any) -> list[int]:
        """Put in what the batch settles. Returns the positions of the others."""
        count, first = len(numbers), numbers.start - refits.numbers.start
        if self.batching is None:
            return list(range(count))
        found = self.batching(problems, count, self.scenarios.warm, self.with_se, device)
        self.put(refits, slice(first, first + count), Refit(*(part[:count] for part in found.refits)))
        settled, names = found.refits.converged[:count], np.array(problems.space.names, dtype=object)
        for position in np.flatnonzero(settled & found.unidentified[:count].any(axis=1)).tolist():
            refits.results.converged[first + position] = False
            refits.reasons[numbers[position]] = not_identified(names[found.unidentified[position]])
        return np.flatnonzero(~settled).tolist()

    def _refuse_strays(self, trace: Trace, problems: Problem, numbers: range, refits: Refits, device: Any) -> None:
        """A scenario whose own data or estimates take an index out of range has failed."""
        for position, number in enumerate(numbers if trace.sites.sites else ()):
            problem, row = jax.tree.map(lambda leaf, i=position: leaf[i], problems), number - refits.numbers.start
            x = refits.results.values[row, : problem.space.start.size]
            try:
                if refits.results.converged[row]:
                    check_indices(trace, problem, np.where(np.isnan(x), problem.space.start, x), device)
            except OutOfRange as error:
                self.put(refits, row, self.blank)
                refits.reasons[number] = str(error)

    def made(self, chunk: Refits) -> bool:
        """Whether a chunk from an earlier run is of the scenarios that this job would make."""
        count = len(chunk.numbers)
        return not chunk.stamps or chunk.stamps == [
            stamp
            for i in range(count)
            for stamp in self.scenarios.stamps(*self.scenarios.stacked(chunk.numbers[i : i + 1], 1), 1)
        ]

    def put(self, refits: Refits, where: int | slice, result: Refit) -> None:
        for name, stack, part in zip(Refit._fields, refits.results, result, strict=True):
            if name != "se" or self.with_se:
                stack[where] = part


def with_ties(results: Refit, space: Space) -> Refit:
    """Gives each follower its leader's value and SE, in place."""
    if (followers := np.flatnonzero(space.follows)).size:
        for part in filter(np.size, (results.values, results.se)):
            part[..., followers] = part[..., space.leader[followers]]
    return results


def make_job(
    scenarios: Scenarios, base: Optimum, batching: Batching | None, with_se: bool, stamped: bool, components: int
) -> Job:
    outcome = base.outcome
    size = outcome.x.size + len(outcome.jacobian)
    nothing = (np.full(count, np.nan) for count in (components, size, size * with_se))
    blank = Refit(False, np.nan, np.nan, np.zeros(outcome.x.size, bool), *nothing)
    warm_start = WarmStart(outcome.x, outcome.hessian) if scenarios.warm else None
    return Job(scenarios, batching, warm_start, with_se, stamped, blank, traced(scenarios.base).portable)


def as_refit(found: Optimum) -> tuple[Refit, str]:
    """A single fit as a row of results, and its reasons. Only what a minimum determines is kept."""
    outcome, verdict = found.outcome, found.verdict
    se, undetermined = found.standard_errors()
    se[: outcome.x.size][verdict.status == "fixed"] = np.nan
    components = np.array([component.value for component in outcome.components])
    values = np.where(undetermined | (not verdict.minimum), np.nan, outcome.values())
    explained = np.isfinite(outcome.value) or found.laplace is not None
    reason = " ".join(verdict.reasons) if explained else "The objective is not finite at the start."
    return Refit(not reason, outcome.value, outcome.max_gradient, verdict.on_bound, components, values, se), reason
