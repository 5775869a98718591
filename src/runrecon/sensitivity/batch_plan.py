"""Whether a model's refits are compiled as a batch, and for how many at a time."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from runrecon.compiling.programs import Program, program
from runrecon.compiling.tracing import traced
from runrecon.fitting.batch import BatchMethod, BatchResult, HessianTables, refit, refit_batch
from runrecon.fitting.result import Optimum
from runrecon.hessian.arrowhead import WIDEST_BLOCK, ArrowheadPattern, pattern_by_row
from runrecon.hessian.elements import find_elements
from runrecon.hessian.products import probe
from runrecon.jaxtools.jaxprs import allocated_bytes
from runrecon.model.problem import Problem
from runrecon.optimize.objective import Vector
from runrecon.optimize.projected_newton import BatchWarmStart
from runrecon.sensitivity.scenarios import repeated

CPU_CAPACITY, CPU_BYTES = 64, 2**25  # Refits in one call; fewer, where their data would take more than this
MOST_SIDE_BY_SIDE = 4096
UNKNOWN_MEMORY = 2**30  # Taken for a device that does not say what it has
# Past these a batch takes long to compile, and gains little on the search of a single fit:
LARGE_RECORDING = 20_000  # numbers in the tables of recorded loops
LARGE_CORNER = 150  # parameters that do not fall into blocks
LARGE_REACH = 2 * 10**7  # parameters times numbers in the data, in the search for elements
# With random effects the loop takes as long to compile as some hundreds of refits. On a CPU it pays only:
MANY_REFITS = 300  # for at least so many,
SMALL_PLAN = 10_000  # and where H has no more entries than this, over all directions of the other parameters.
LARGE_REPORT = 2 * 10**7  # On any device, effects times reported values: each value's SE takes a solve.
NUDGE = 1e-3  # Elements are sought this many of each parameter's scale from the optimum.


def side_by_side(platform: str) -> bool:
    """Return whether a batch's refits run at once under `vmap`, and not one after another in a loop."""
    return platform != "cpu"


@dataclass(frozen=True)
class BatchPlan:
    """The batch for problems like `problem`, which is near its optimum at `x`."""

    problem: Problem
    x: Vector
    method: BatchMethod
    tables: HessianTables
    # Under each device, what `ready` returns; under "bytes", the memory that one refit takes
    _known: dict[jax.Device | str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def capacity(self, device: jax.Device) -> int:
        """Return the number of refits in one call of the batch.

        Side by side, that is as many as half of the device's memory would hold if no buffer were ever reused.
        """
        if not side_by_side(device.platform):
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.problem))
            return int(np.clip(CPU_BYTES // size, 1, CPU_CAPACITY))
        if "bytes" not in self._known:
            with traced(self.problem).current():
                warm_start = BatchWarmStart.without_hessian(self.x, self.method.pattern)
                one = jax.make_jaxpr(partial(refit, self.method))(self.problem, self.tables, warm_start, np.array(True))
            self._known["bytes"] = allocated_bytes(one)
        memory = (device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY)
        room = memory // 2 // self._known["bytes"]
        power_of_two = 1 << max(room.bit_length() - 1, 0)
        return min(power_of_two, MOST_SIDE_BY_SIDE)

    def ready(self, device: jax.Device) -> tuple[Program, list[jax.Array], tuple[HessianTables, BatchWarmStart]]:
        """Return the compiled batch, and its arguments on the device: the repeated problem, tables and warm start.

        The first call for a device compiles the batch, and refits the base problem to get the warm start.
        """
        if device not in self._known:
            warm_start = BatchWarmStart.without_hessian(self.x, self.method.pattern)
            problems = repeated(self.problem, self.capacity(device))
            arguments = problems, np.array(1), self.tables, warm_start, np.array(False)
            batch = program(refit_batch, (self.method, side_by_side(device.platform)), self.problem, arguments, device)
            found = batch(*arguments)
            if found.refits.converged[0]:
                warm_start = warm_start._replace(step=found.step)
            leaves = [np.ascontiguousarray(leaf) for leaf in jax.tree.leaves(problems)]
            with jax.enable_x64(True):
                self._known[device] = batch, *jax.device_put((leaves, (self.tables, warm_start)), device)
        return self._known[device]

    def __call__(self, problems: Problem, count: int, warm: bool, with_se: bool, device: jax.Device) -> BatchResult:
        """Return the refits of the first `count` of the stacked problems."""
        batch, placed, (tables, warm_start) = self.ready(device)
        # A leaf that only repeats the base problem's is on the device already.
        leaves = [
            there if leaf.strides[0] == 0 and leaf.ctypes.data == own.ctypes.data else np.ascontiguousarray(leaf)
            for leaf, own, there in zip(jax.tree.leaves(problems), jax.tree.leaves(self.problem), placed, strict=True)
        ]
        return batch(leaves, np.array(count), tables, warm_start._replace(enabled=np.array(warm)), np.array(with_se))


def plan_batch(
    problem: Problem, base: Optimum, components: int, device: jax.Device, target: str, count: int
) -> BatchPlan | None:
    """Return the plan of a batch, or None if the refits are better made one by one.

    Args:
        problem: The base fit's problem, or that with more components.
        device: Where to look at the problem.
        target: The kind of device that will run the refits.
        count: How many there will be, as far as is known.
    """
    space, outcome = problem.space, base.outcome
    if not np.any(space.phase[~space.is_random] > 0):
        return None
    if base.laplace is not None:
        plan = base.laplace.marginal.inner.structure.plan
        method = BatchMethod(ArrowheadPattern(len(outcome.hessian)), components, False)
        possible = not base.strong_zeros and len(plan.diagonal) * len(outcome.jacobian) <= LARGE_REPORT
        pays = side_by_side(target) or (count >= MANY_REFITS and len(plan.weights) * method.pattern.size <= SMALL_PLAN)
        return BatchPlan(problem, outcome.x, method, plan) if possible and pays else None
    if not side_by_side(target) and _count_numbers(problem.recordings) > LARGE_RECORDING:
        return None
    pattern = pattern_by_row(space.layout, problem.rows)
    # The batch's delta method needs each reported value to depend on one block at most.
    spans_blocks = np.any(np.abs(outcome.jacobian[:, pattern.local]) > 0, axis=2).sum(axis=1) > 1
    if spans_blocks.any() or pattern.local.shape[1] > WIDEST_BLOCK:
        pattern = ArrowheadPattern(pattern.size)
    found, elements = None, None
    if not base.strong_zeros and pattern.size * _count_numbers(problem.data) < LARGE_REACH:
        nudge = NUDGE * np.minimum(base.verdict.scale, np.maximum(np.abs(outcome.x), 1)) * probe(pattern.size)
        nearby = outcome.x + np.where(outcome.x + nudge > space.upper, -nudge, nudge)
        found = find_elements(problem, nearby, pattern, device)
    if found:
        pattern, elements = found
    elif not pattern.matches(outcome.hessian):
        pattern = ArrowheadPattern(pattern.size)
    if not side_by_side(target) and len(pattern.shared) > LARGE_CORNER:
        return None
    return BatchPlan(problem, outcome.x, BatchMethod(pattern, components, base.strong_zeros), elements)


def _count_numbers(tree: object) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
