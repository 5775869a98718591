"""What every analysis shares: the base fit, running scenarios against it, and laying out their results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from runrecon.admb.conventions import Printed, printed_at
from runrecon.compiling import fingerprint
from runrecon.compiling.devices import find_devices, single_threaded_blas
from runrecon.compiling.tracing import refuse_change, traced
from runrecon.errors import listing
from runrecon.fitting.batch import Refit
from runrecon.fitting.optimum import find_optimum
from runrecon.fitting.result import Optimum
from runrecon.fitting.tabulation import row_name
from runrecon.jaxtools.digests import digest
from runrecon.model.assembly import Assembly
from runrecon.model.loading import errors_located_in
from runrecon.model.problem import Problem
from runrecon.optimize.search import WarmStart
from runrecon.results.fit import Fit
from runrecon.results.single_fit import fit_assembly
from runrecon.results.value_names import reported_names
from runrecon.sensitivity.batch_plan import BatchPlan, plan_batch
from runrecon.sensitivity.job import Refits, as_refit, make_job, with_ties
from runrecon.sensitivity.out_of_core import RefitMatrix, row_slices
from runrecon.sensitivity.refit_tables import RefitTables
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner, run_job
from runrecon.sensitivity.scenarios import OneByOne, Scenarios
from runrecon.stock.review import needs_review, review_fit

MOST_REFITS = 1_000_000
OBJECTIVE_TOLERANCE = 1e-4  # An objective lower than the base fit's by this much is another optimum.


@dataclass
class Study:
    """One analysis of one base fit. A refit's `values` are indexed like `names`."""

    analysis: str
    options: dict[str, Any]
    assembly: Assembly
    runner: Runner
    fit: Fit
    base: Optimum
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._model = traced(self.assembly.problem).portable
        self._base_plan: tuple[BatchPlan | None, int] | None = None

    @classmethod
    def begin(cls, analysis: str, options: dict[str, Any], assembly: Assembly, runner: Runner | None) -> "Study":
        """Make the base fit, and return its study."""
        runner = runner or Runner()
        device = find_devices("cpu" if runner.scheduler else runner.device)[0]
        return cls(analysis, options, assembly, runner, *fit_assembly(assembly, device))

    @cached_property
    def reference(self) -> Refit:
        """The base fit as a row of results."""
        return with_ties(as_refit(self.base)[0], self.assembly.problem.space)

    @cached_property
    def names(self) -> list[str]:
        space = self.assembly.problem.space
        return [*space.names, *reported_names(space, self.base.outcome)]

    @cached_property
    def _printed(self) -> Printed:
        return printed_at(self.assembly.problem, self.assembly.problem.space.tied(self.base.outcome.x))

    @cached_property
    def assigned(self) -> frozenset[int]:
        """The parameters that a ported procedure assigns to. The search's values of them are not the model's."""
        return frozenset(np.flatnonzero(self._printed.assigned).tolist())

    @cached_property
    def quantities(self) -> dict[str, Int[np.ndarray, " element"]]:
        """Where each reported quantity is among the values."""
        items = self.base.outcome.reported
        ends = np.cumsum([self.base.outcome.x.size, *(item.quantity.value.size for item in items)])
        return {item.name: np.arange(start, stop) for item, start, stop in zip(items, ends, ends[1:], strict=False)}

    @cached_property
    def yearly(self) -> dict[str, Int[np.ndarray, " element"]]:
        """The quantities of `runs.csv`: those reported for each row with an interval."""
        return {
            item.name: self.quantities[item.name]
            for item in self.base.outcome.reported
            if item.quantity.axes == (self.assembly.problem.rows,) and item.quantity.show == "interval"
        }

    @cached_property
    def headline(self) -> list[int]:
        """The values that summaries show: the last year's, or else the first few there are."""
        last = [int(where[-1]) for where in self.yearly.values() or self.quantities.values() if where.size]
        return (last or [i for i in range(len(self.names)) if i not in self.assigned])[:3]

    def batching(self, problem: Problem, extra_components: int = 0, count: int = 0) -> BatchPlan | None:
        """Return the plan of a batch for `count` refits of this problem, or None if they are better made one by one."""
        components, device = len(self.fit.components) + extra_components, find_devices(self.fit.device)[0]
        with errors_located_in(self.assembly.inputs.model.path), single_threaded_blas():
            refuse_change(self.assembly.problem, self._model)
            return plan_batch(problem, self.base, components, device, self.runner.device, count)

    def _base_batch_plan(self, count: int) -> tuple[BatchPlan | None, int]:
        """Return the plan for the base problem, which has no extra components. It is made once, and kept."""
        if self._base_plan is None:
            self._base_plan = self.batching(self.assembly.problem, 0, count), 0
        return self._base_plan

    def refit(
        self, scenarios: Scenarios, with_se: bool = False, other: tuple[BatchPlan | None, int] | None = None
    ) -> Refits:
        """Return the refits of all the scenarios.

        Args:
            other: For scenarios of another problem than the base fit's: its batch plan, and its extra components.
        """
        inputs = self.assembly.inputs
        plan, extra = other or self._base_batch_plan(scenarios.count)
        with errors_located_in(inputs.model.path):
            refuse_change(self.assembly.problem, self._model)
            stamped = bool(self.runner.checkpoint)
            job = make_job(scenarios, self.base, plan, with_se, stamped, len(self.fit.components) + extra)
            return run_job(self.runner, job, inputs.model, self._fingerprint(scenarios, with_se))

    def refit_and_review(self, scenarios: OneByOne, with_se: bool) -> Refits:
        """Return the refits of changed data, after the review that a single fit of those data would get."""
        refits = self.refit(scenarios, with_se)
        results, inputs, base = refits.results, self.assembly.inputs, self.base.outcome
        device = find_devices(self.fit.device)[0]
        size = scenarios.base.space.start.size
        components = dict(zip(self.fit.components, results.components.T, strict=True))
        doubtful = needs_review(inputs, scenarios.base, components, results.values[:, :size], results.on_bound)
        doubtful &= ~np.isnan(results.values).all(axis=1)
        with errors_located_in(inputs.model.path), jax.enable_x64(True), single_threaded_blas():
            for number in np.flatnonzero(doubtful).tolist():
                problem, x = scenarios.make(number), results.values[number, :size]
                # What the data leave open has no value in the results, so the search must find one again.
                found = find_optimum(problem, device, WarmStart(np.where(np.isnan(x), base.x, x), base.hessian))
                verdict = review_fit(inputs, problem, found, device).verdict
                if verdict is not found.verdict:
                    refits.reasons[number] = " ".join(verdict.reasons)
                    results.converged[number] = False
                    results.values[number] = np.nan
                    if with_se:
                        results.se[number] = np.nan
        return refits

    def _fingerprint(self, scenarios: Scenarios, with_se: bool) -> str:
        """Return a digest of all that decides the refits' results. It names their folder of checkpoints."""
        if not self.runner.checkpoint:
            return ""
        inputs = self.assembly.inputs
        numbers = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(scenarios.base)]
        code = fingerprint.engine(), fingerprint.versions(), traced(scenarios.base).fingerprint
        given = inputs.model.source, inputs.sha256, self.assembly.settings, self.runner.device
        return digest(
            [
                *code,
                *given,
                *numbers,
                self.base.outcome.x.tobytes(),
                self.analysis,
                scenarios.count,
                scenarios.identity,
                with_se,
            ]
        )

    def comparison(self, columns: Mapping[str, Any], results: Refit) -> pd.DataFrame:
        """Return a table of each scenario's headline values, and their change from the base fit's."""
        table = {**columns, "converged": results.converged}
        for i in self.headline:
            table[self.names[i]] = results.values[:, i]
            with np.errstate(all="ignore"):
                table[f"{self.names[i]} change_percent"] = 100 * (results.values[:, i] / self.reference.values[i] - 1)
        return pd.DataFrame(table)

    def check_base_is_lowest(self, objectives: Float[np.ndarray, " refit"]) -> None:
        """Warn if any of these objectives is below the base fit's."""
        if objectives.size and objectives.min() < self.fit.objective - OBJECTIVE_TOLERANCE:
            self.warnings.append(
                f"A refit reached an objective of {objectives.min():.6f}, below the base fit's "
                f"{self.fit.objective:.6f}. The base fit is not the best optimum: give it other starts."
            )

    def abandoned(self) -> Sensitivity:
        """Return the result, with no refits, of an analysis whose base fit did not converge."""
        self.warnings.append("Nothing was refitted, because the base fit did not converge.")
        none = Refit(*(np.repeat([part], 0, axis=0) for part in self.reference))
        return self.result([], Refits(range(0), none, {}), pd.DataFrame())

    def result(
        self,
        labels: Sequence[str],
        refits: Refits,
        summary: pd.DataFrame,
        columns: Mapping[str, Any] | None = None,
        with_se: bool = False,
        truths: RefitMatrix | None = None,
    ) -> Sensitivity:
        """Returns the analysis's result.

        Args:
            columns: What describes each scenario in `refits.csv`.
            with_se: The tables also get the refits' standard errors.
            truths: For each scenario, the values that its data were simulated from.
        """
        results = refits.results
        rows = self.assembly.problem.rows if self.yearly else ()
        self._add_remarks(labels, refits)
        if not with_se:
            refits = replace(refits, results=results._replace(se=None))  # They may take half of the memory.
        matrices = {"": results.values, "_true": truths, "_se": refits.results.se}
        yearly = {
            name + suffix: (matrix, where)
            for suffix, matrix in matrices.items()
            if matrix is not None
            for name, where in self.yearly.items()
        }
        row, components = row_name(self.assembly.inputs.table), list(self.fit.components)
        tables = RefitTables(labels, refits, self.names, components, row, rows, columns or {}, yearly, self.assigned)
        return Sensitivity(
            analysis=self.analysis,
            options=self.options,
            base=self.fit,
            summary=summary,
            **tables.tables(),
            warnings=self.warnings,
            notices=self.notices,
        )

    def _add_remarks(self, labels: Sequence[str], refits: Refits) -> None:
        """Add the warnings and notices of any analysis: failed refits, ADMB's conventions, and bounds newly met."""
        failed = sorted(refits.reasons)
        if failed:
            self.warnings.insert(
                0,
                f"{len(failed):,} of {len(labels):,} refits failed, and are in no average: "
                f"{listing((labels[i] for i in failed), 6)}. The first: {refits.reasons[failed[0]]}",
            )
        if self.assigned:
            names = listing(self.names[i] for i in sorted(self.assigned))
            self.notices.append(f"The refits do not show {names}, which the procedure assigns to.")
        if any(self.reference.on_bound[places].any() for places in self._printed.centred):
            self.notices.append(
                "A dev_vector is on its bound, so its mean is not zero. The refits show it before that mean is taken "
                "off, and their objective has the penalty on the mean. Its base fit's estimates are centred."
            )
        counts, total = np.zeros(self.reference.on_bound.size, int), 0
        for piece in row_slices(len(labels), counts.size):
            newly = refits.results.on_bound[piece] & ~self.reference.on_bound
            counts += newly.sum(axis=0)
            total += newly.any(axis=1).sum()
        if total:
            self.warnings.append(
                f"In {total:,} refits a parameter ended on a bound that the base fit's did not: "
                f"{listing((f'{self.names[i]} ({counts[i]:,})' for i in np.flatnonzero(counts)), 8)}. "
                "See on_bound in the scenarios table."
            )
