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


def side_by_side(platform: str) -> bool:
    return platform != "cpu"


@dataclass(frozen=True)
class Batching:
    """The batch for problems like `problem`, which is near its optimum at `x`."""

    problem: Problem
    x: np.ndarray
    method: BatchMethod
    tables: HessianTables
    _known: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def capacity(self, device: Any) -> int:
        """Side by side, as many as half of the device's memory would hold if none were ever used again."""
        if not side_by_side(device.platform):
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.problem))
            return int(np.clip(CPU_BYTES // size, 1, CPU_CAPACITY))
        if "bytes" not in self._known:
            with traced(self.problem).current():
                warm_start = BatchWarmStart.without_hessian(self.x, self.method.pattern)
                one = jax.make_jaxpr(partial(refit, self.method))(self.problem, self.tables, warm_start, np.array(True))
            self._known["bytes"] = allocated_bytes(one)
        memory = (device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY)
        return min(1 << max((memory // 2 // self._known["bytes"]).bit_length() - 1, 0), MOST_SIDE_BY_SIDE)

    def ready(self, device: Any) -> tuple[Program, list[Any], Any]:
        """The program; and on the device, the leaves of the problem repeated, and the warm start found on it."""
        if device not in self._known:
            warm_start = BatchWarmStart.without_hessian(self.x, self.method.pattern)
            problems = repeated(self.problem, self.capacity(device))
            arguments = problems, np.array(1), self.tables, warm_start, np.array(False)
            batch = program(refit_batch, (self.method, side_by_side(device.platform)), self.problem, arguments, device)
            found = batch(*arguments)
            warm_start = warm_start._replace(step=found.step) if found.refits.converged[0] else warm_start
            leaves = [np.ascontiguousarray(leaf) for leaf in jax.tree.leaves(problems)]
            with jax.enable_x64(True):
                self._known[device] = batch, *jax.device_put((leaves, (self.tables, warm_start)), device)
        return self._known[device]

    def __call__(self, problems: Problem, count: int, warm: bool, with_se: bool, device: Any) -> BatchResult:
        batch, placed, (tables, warm_start) = self.ready(device)
        leaves = [
            there if leaf.strides[0] == 0 and leaf.ctypes.data == own.ctypes.data else np.ascontiguousarray(leaf)
            for leaf, own, there in zip(jax.tree.leaves(problems), jax.tree.leaves(self.problem), placed, strict=True)
        ]
        return batch(leaves, np.array(count), tables, warm_start._replace(enabled=np.array(warm)), np.array(with_se))


def plan_batching(
    problem: Problem, base: Optimum, components: int, device: Any, target: str, count: int
) -> Batching | None:
    """None if the refits are better made one by one. `problem` is the base fit's, or that with more components.

    Args:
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
        can = not base.strong_zeros and len(plan.diagonal) * len(outcome.jacobian) <= LARGE_REPORT
        pays = side_by_side(target) or (count >= MANY_REFITS and len(plan.weights) * method.pattern.size <= SMALL_PLAN)
        return Batching(problem, outcome.x, method, plan) if can and pays else None
    if not side_by_side(target) and sum(leaf.size for leaf in jax.tree.leaves(problem.recordings)) > LARGE_RECORDING:
        return None
    pattern = pattern_by_row(space.layout, problem.rows)
    spanning = np.any(np.abs(outcome.jacobian[:, pattern.local]) > 0, axis=2).sum(axis=1) > 1
    if spanning.any() or pattern.local.shape[1] > WIDEST_BLOCK:
        pattern = ArrowheadPattern(pattern.size)
    found = None
    if not base.strong_zeros and pattern.size * sum(leaf.size for leaf in jax.tree.leaves(problem.data)) < LARGE_REACH:
        nudge = 1e-3 * np.minimum(base.verdict.scale, np.maximum(np.abs(outcome.x), 1)) * probe(pattern.size)
        found = find_elements(
            problem, outcome.x + np.where(outcome.x + nudge > space.upper, -nudge, nudge), pattern, device
        )
    pattern, elements = found or (pattern if pattern.matches(outcome.hessian) else ArrowheadPattern(pattern.size), None)
    if not side_by_side(target) and len(pattern.shared) > LARGE_CORNER:
        return None
    return Batching(problem, outcome.x, BatchMethod(pattern, components, base.strong_zeros), elements)
