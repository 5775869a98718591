"""A scheduled recording, as JAX runs it. Every value is in a flat array; each stage adds some to the list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from runrecon.model.array_types import AnyArray
from runrecon.model.recording.gather import Fetch, Gather, Slice, Vector
from runrecon.model.recording.operations import JAX_FUNCTIONS

LITERALS, CONSTANTS, FIRST_INPUT = range(3)  # The first arrays
ONE, ZERO = range(2)  # Among the literals


class Kernel(NamedTuple):
    """One operation on many lanes, each of which is a node of the graph.

    A sum has two operands, what it adds and what it subtracts. If `guarded`, the last operand says which lanes are
    reached. The others compute on ones, so that no NaN of their own gets into a derivative.
    """

    operation: str | Callable[[Vector], Vector]
    guarded: bool
    lanes: int

    def __call__(self, operands: list[Vector]) -> Vector:
        if self.operation == "sum":
            return self._sum(*operands)
        if not isinstance(self.operation, str):
            rows = jnp.reshape(operands[0], (self.lanes, -1))
            if self.guarded:
                rows = jnp.where(operands[1][:, None] != 0, rows, 1.0)
            return self.operation(rows[0]) if self.lanes == 1 else jax.vmap(self.operation)(rows).ravel()
        if self.guarded:
            reached = lax.ne(operands.pop(), 0.0)
            ones = lax.full((self.lanes,), 1.0, np.float64)
            operands = [lax.select(reached, x, ones) for x in operands]
        result = JAX_FUNCTIONS[self.operation](*operands)
        return result if result.dtype == np.float64 else lax.convert_element_type(result, np.float64)

    def _sum(self, added: Vector, subtracted: Vector) -> Float[Array, " lane"]:
        def by_lane(terms: Vector) -> Array:
            return jnp.reshape(terms, (self.lanes, -1)).sum(axis=1)

        if not len(subtracted):
            return by_lane(added)
        if not len(added):
            return -by_lane(subtracted)
        return by_lane(added) - by_lane(subtracted)


class VectorStage(NamedTuple):
    """One array operation, which adds one array to the list."""

    kernel: Kernel
    operands: tuple[Fetch, ...]

    def __call__(self, arrays: Sequence[Vector]) -> list[Vector]:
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
    table: Int[np.ndarray, "step element 1"] | None = None
    mask: Bool[np.ndarray, "step element"] | None = None


class ScanGroup(NamedTuple):
    """A group in a scan. Its results of the last few steps are carried, in a `window` of that many values.

    If some are needed much later, `refill` says by step what the window takes from the results and itself.
    """

    kernel: Kernel
    operands: tuple[ScanOperand, ...]
    window: int
    refill: Int[np.ndarray, "step window 1"] | None
    kept: bool  # Something after the scan uses it.


class ScanStage(NamedTuple):
    """A `lax.scan`, which adds to the list the results of each group that is kept.

    The arrays within a step are, for each group, its results and then its window; and last a row of an outer operand.
    """

    steps: int
    groups: tuple[ScanGroup, ...]

    def __call__(self, arrays: Sequence[Vector]) -> list[Vector]:
        def by_step(operand: ScanOperand) -> PyTree:
            outer = jnp.reshape(operand.outer(arrays), (self.steps, -1)) if operand.outer.pieces else None
            return outer, operand.table, operand.mask

        windows = [jnp.ones(group.window) if group.window else None for group in self.groups]
        given = [([by_step(operand) for operand in group.operands], group.refill) for group in self.groups]
        _, results = lax.scan(lambda *state: self._step(*state), windows, given, self.steps)
        return [jnp.ravel(result) for result in results]

    def _step(
        self, windows: list[Float[AnyArray, "..."]], given: list[PyTree]
    ) -> tuple[list[Float[AnyArray, "..."]], list[Float[AnyArray, "..."]]]:
        """Return the windows for the next step, and this step's results of the groups that are kept."""
        own: list[Float[AnyArray, " ..."] | None] = [part for window in windows for part in (None, window)] + [None]
        carried, kept = [], []
        for number, (group, (rows, refill), window) in enumerate(zip(self.groups, given, windows, strict=True)):
            operands = []
            for operand, (outer, table, mask) in zip(group.operands, rows, strict=True):
                own[-1] = outer
                value = operand.inner(own)
                if table is not None:
                    value = Gather(table)(value)
                if mask is not None:
                    value = lax.select(mask, outer, value)
                operands.append(value)
            result = own[2 * number] = group.kernel(operands)
            if window is not None:
                both = lax.concatenate([result, window], 0)
                window = Slice(0, group.window)(both) if refill is None else Gather(refill)(both)
            carried.append(result if group.window == len(result) and refill is None else window)
            if group.kept:
                kept.append(result)
        return carried, kept


class ArrayProgram(NamedTuple):
    """A recording as a JAX function from its constants and inputs to its flat results."""

    stages: tuple[VectorStage | ScanStage, ...]
    results: tuple[Fetch, ...]

    def __call__(self, constants: Vector, inputs: Sequence[ArrayLike]) -> list[Vector]:
        arrays = [jnp.array([1.0, 0.0]), constants, *(jnp.ravel(jnp.asarray(x, np.float64)) for x in inputs)]
        for stage in self.stages:
            arrays += stage(arrays)
        return [fetch(arrays) for fetch in self.results]
