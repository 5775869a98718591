"""Refitting a range of scenarios, in this process or on a worker."""

from dataclasses import dataclass, field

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
from runrecon.sensitivity.batch_plan import BatchPlan
from runrecon.sensitivity.out_of_core import allocate_rows
from runrecon.sensitivity.scenarios import Scenarios


@dataclass(frozen=True)
class Refits:
    """The results of a range of scenarios. `reasons` says, by scenario number, why each failure failed."""

    numbers: range
    results: Refit
    reasons: dict[int, str]
    stamps: list[str] = field(default_factory=list)  # From `Scenarios.stamps`


@dataclass(frozen=True)
class Job:
    """All that is needed to refit any range of the scenarios. It is pickled for the workers of a cluster."""

    scenarios: Scenarios
    batch_plan: BatchPlan | None
    warm_start: WarmStart | None  # The base fit, if the refits start there
    with_se: bool
    stamped: bool  # Its chunks are kept, so they must say which scenarios they hold.
    blank: Refit  # The result of a refit that has none
    model: str  # The `portable` fingerprint of the base, when the job was made

    def capacity(self, device: jax.Device) -> int:
        return self.batch_plan.capacity(device) if self.batch_plan else 1

    def allocate(self, numbers: range, out_of_core: bool = False) -> Refits:
        """Return blank results for these scenarios."""
        return Refits(numbers, Refit(*(allocate_rows(len(numbers), row, out_of_core) for row in self.blank)), {})

    def run(self, numbers: range, device: jax.Device) -> Refits:
        """Return the refits of these scenarios: by the batch where it settles them, and otherwise one by one."""
        capacity = self.capacity(device)
        refits = self.allocate(numbers)
        trace = traced(self.scenarios.base)
        with jax.enable_x64(True), jax.default_device(device):
            for offset in range(0, len(numbers), capacity):
                some = numbers[offset : offset + capacity]
                with self.scenarios.STACKING_LOCK:
                    problems, refusals = self.scenarios.stacked(some, capacity)
                if self.stamped:
                    refits.stamps.extend(self.scenarios.stamps(problems, refusals, len(some)))
                unsettled = self._run_batch(problems, some, refits, device)
                for position in sorted({*unsettled, *refusals}):
                    number = some[position]
                    if position in refusals:
                        problem = self.scenarios.unstackable(number)
                    else:
                        problem = jax.tree.map(lambda leaf, i=position: leaf[i, ...], problems)
                    if problem is None:
                        result, reason = self.blank, refusals[position]
                    else:
                        result, reason = self._refit_alone(problem, device)
                    self.put(refits, offset + position, result)
                    refits.reasons.pop(number, None)
                    if reason:
                        refits.reasons[number] = reason
                self._fail_out_of_range(trace, problems, some, refits, device)
        with_ties(refits.results, self.scenarios.base.space)
        return refits

    def _refit_alone(self, problem: Problem, device: jax.Device) -> tuple[Refit, str]:
        """Return the refit by the search of a single fit, and why it failed if it did."""
        try:
            return as_refit(find_optimum(problem, device, self.warm_start))
        except OutOfRange as error:
            return self.blank, str(error)

    def _run_batch(self, problems: Problem, numbers: range, refits: Refits, device: jax.Device) -> list[int]:
        """Store the refits that the batch settles, and return the positions of the others."""
        count, first = len(numbers), numbers.start - refits.numbers.start
        if self.batch_plan is None:
            return list(range(count))
        found = self.batch_plan(problems, count, self.scenarios.warm, self.with_se, device)
        self.put(refits, slice(first, first + count), Refit(*(part[:count] for part in found.refits)))
        settled, names = found.refits.converged[:count], np.array(problems.space.names, dtype=object)
        for position in np.flatnonzero(settled & found.unidentified[:count].any(axis=1)).tolist():
            refits.results.converged[first + position] = False
            refits.reasons[numbers[position]] = not_identified(names[found.unidentified[position]])
        return np.flatnonzero(~settled).tolist()

    def _fail_out_of_range(
        self, trace: Trace, problems: Problem, numbers: range, refits: Refits, device: jax.Device
    ) -> None:
        """Mark as failed each scenario whose own data or estimates take an index out of range."""
        if not trace.sites.sites:
            return
        for position, number in enumerate(numbers):
            problem = jax.tree.map(lambda leaf, i=position: leaf[i], problems)
            row = number - refits.numbers.start
            x = refits.results.values[row, : problem.space.start.size]
            try:
                if refits.results.converged[row]:
                    check_indices(trace, problem, np.where(np.isnan(x), problem.space.start, x), device)
            except OutOfRange as error:
                self.put(refits, row, self.blank)
                refits.reasons[number] = str(error)

    def matches(self, chunk: Refits) -> bool:
        """Return whether a chunk from an earlier run is of the scenarios that this job would make."""
        count = len(chunk.numbers)
        return not chunk.stamps or chunk.stamps == [
            stamp
            for i in range(count)
            for stamp in self.scenarios.stamps(*self.scenarios.stacked(chunk.numbers[i : i + 1], 1), 1)
        ]

    def put(self, refits: Refits, where: int | slice, result: Refit) -> None:
        """Store a result in one row of `refits`, or a stack of results in several."""
        for name, stack, part in zip(Refit._fields, refits.results, result, strict=True):
            if name != "se" or self.with_se:
                stack[where] = part


def with_ties(results: Refit, space: Space) -> Refit:
    """Return the results, after giving each tied parameter its leader's value and SE in place."""
    followers = np.flatnonzero(space.follows)
    if followers.size:
        for part in filter(np.size, (results.values, results.se)):
            part[..., followers] = part[..., space.leader[followers]]
    return results


def make_job(
    scenarios: Scenarios, base: Optimum, batch_plan: BatchPlan | None, with_se: bool, stamped: bool, components: int
) -> Job:
    outcome = base.outcome
    size = outcome.x.size + len(outcome.jacobian)
    blank = Refit(
        converged=False,
        objective=np.nan,
        max_gradient=np.nan,
        on_bound=np.zeros(outcome.x.size, bool),
        components=np.full(components, np.nan),
        values=np.full(size, np.nan),
        se=np.full(size if with_se else 0, np.nan),
    )
    warm_start = WarmStart(outcome.x, outcome.hessian) if scenarios.warm else None
    return Job(scenarios, batch_plan, warm_start, with_se, stamped, blank, traced(scenarios.base).portable)


def as_refit(found: Optimum) -> tuple[Refit, str]:
    """Return a single fit as a row of results, and why it failed. Only what a minimum determines is kept."""
    outcome, verdict = found.outcome, found.verdict
    se, undetermined = found.standard_errors()
    se[: outcome.x.size][verdict.status == "fixed"] = np.nan
    components = np.array([component.value for component in outcome.components])
    values = np.where(undetermined | (not verdict.minimum), np.nan, outcome.values())
    explained = np.isfinite(outcome.value) or found.laplace is not None
    reason = " ".join(verdict.reasons) if explained else "The objective is not finite at the start."
    return Refit(not reason, outcome.value, outcome.max_gradient, verdict.on_bound, components, values, se), reason
