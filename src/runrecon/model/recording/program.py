"""A scheduled recording, as JAX runs it. Every value is in a flat array; each stage adds some to the list."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from runrecon.model.recording.gather import Fetch, Gather, Slice
from runrecon.model.recording.operations import JAX_FUNCTIONS

LITERALS, CONSTANTS, FIRST_INPUT = range(3)  # The first arrays
ONE, ZERO = range(2)  # Among the literals


class Kernel(NamedTuple):
    """One operation on many lanes. A sum has two operands, what it adds and what it subtracts."""

    operation: Any
    guarded: bool
    lanes: int

    def __call__(self, operands: list[Any]) -> Any:
        if self.operation == "sum":
            added, subtracted = (jnp.reshape(x, (self.lanes, -1)).sum(axis=1) if len(x) else None for x in operands)
            return added if subtracted is None else -subtracted if added is None else added - subtracted
        if not isinstance(self.operation, str):
            rows = jnp.reshape(operands[0], (self.lanes, -1))
            rows = jnp.where(operands[1][:, None] != 0, rows, 1.0) if self.guarded else rows
            return self.operation(rows[0]) if self.lanes == 1 else jax.vmap(self.operation)(rows).ravel()
        if self.guarded:
            # A lane that is not reached computes on ones, so that no NaN of its own gets into a derivative.
            reached, ones = lax.ne(operands.pop(), 0.0), lax.full((self.lanes,), 1.0, np.float64)
            operands = [lax.select(reached, x, ones) for x in operands]
        result = JAX_FUNCTIONS[self.operation](*operands)
        return result if result.dtype == np.float64 else lax.convert_element_type(result, np.float64)


class VectorStage(NamedTuple):
    kernel: Kernel
    operands: tuple[Fetch, ...]

    def __call__(self, arrays: Sequence[Any]) -> list[Any]:
        return [self.kernel([fetch(arrays) for fetch in self.operands])]


class ScanOperand(NamedTuple):
    """An operand in a scan.

    Attributes:
        outer: What it takes from before the scan, for all steps.
        inner: From the step's own arrays, of which the last is this step's row of `outer`.
        table: By step, what to take from `inner`, where that varies.
        mask: By step, where `outer` stands in for `inner`, as it does for the first year.
    """

    outer: Fetch
    inner: Fetch
    table: np.ndarray | None = None
    mask: np.ndarray | None = None


class ScanGroup(NamedTuple):
    """A group in a scan. Its results of the last few steps are carried, in a `window` of that many values.

    If some are needed much later, `refill` says by step what the window takes from the results and itself.
    """

    kernel: Kernel
    operands: tuple[ScanOperand, ...]
    window: int
    refill: np.ndarray | None
    kept: bool  # Something after the scan uses it.


class ScanStage(NamedTuple):
    """A step's arrays are, for each member, its results and then its window."""

    steps: int
    members: tuple[ScanGroup, ...]

    def __call__(self, arrays: Sequence[Any]) -> list[Any]:
        def by_step(feed: ScanOperand) -> Any:
            outer = jnp.reshape(feed.outer(arrays), (self.steps, -1)) if feed.outer.pieces else None
            return outer, feed.table, feed.mask

        windows = [jnp.ones(member.window) if member.window else None for member in self.members]
        given = [([by_step(feed) for feed in member.operands], member.refill) for member in self.members]
        _, results = lax.scan(lambda *state: self._step(*state), windows, given, self.steps)
        return [jnp.ravel(result) for result in results]

    def _step(self, windows: list[Any], given: list[Any]) -> tuple[list[Any], list[Any]]:
        own: list[Any] = [part for window in windows for part in (None, window)] + [None]
        carried, kept = [], []
        for number, (member, (rows, refill), window) in enumerate(zip(self.members, given, windows, strict=True)):
            operands = []
            for feed, (own[-1], table, mask) in zip(member.operands, rows, strict=True):
                value = feed.inner(own)
                value = value if table is None else Gather(table)(value)
                operands.append(value if mask is None else lax.select(mask, own[-1], value))
            result = own[2 * number] = member.kernel(operands)
            if window is not None:
                both = lax.concatenate([result, window], 0)
                window = Slice(0, member.window)(both) if refill is None else Gather(refill)(both)
            carried.append(result if member.window == len(result) and refill is None else window)
            kept += [result] * member.kept
        return carried, kept


class ArrayProgram(NamedTuple):
    stages: tuple[VectorStage | ScanStage, ...]
    results: tuple[Fetch, ...]

    def __call__(self, constants: Any, inputs: Sequence[Any]) -> list[Any]:
        arrays = [jnp.array([1.0, 0.0]), constants, *(jnp.ravel(jnp.asarray(x, np.float64)) for x in inputs)]
        for stage in self.stages:
            arrays += stage(arrays)
        return [fetch(arrays) for fetch in self.results]
