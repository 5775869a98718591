"""Collecting an operand from flat arrays: by slices and broadcasts where its indices allow, and else by a gather."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from runrecon.model.array_types import AnyArray

Vector = Float[Array, " element"]
Indices = Int[np.ndarray, " element"]

FEW_RUNS = 4  # So many runs of elements from one array each are taken separately.
_ALONG = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))


class Slice(NamedTuple):
    """Evenly spaced elements."""

    start: int
    stop: int
    step: int = 1

    def __call__(self, x: Vector) -> Vector:
        return x if self == (0, len(x), 1) else lax.slice(x, (self.start,), (self.stop,), (self.step,))


class Broadcast(NamedTuple):
    """What `inner` takes, with each block of so many elements repeated."""

    inner: "Pattern"
    block: int
    times: int

    def __call__(self, x: Vector) -> Vector:
        x = self.inner(x)
        if len(x) == 1:
            return lax.broadcast_in_dim(x, (self.times,), (0,))
        blocks = len(x) // self.block
        spread = lax.broadcast_in_dim(lax.reshape(x, (blocks, self.block)), (blocks, self.times, self.block), (0, 2))
        return lax.reshape(spread, (spread.size,))


class ColumnBlock(NamedTuple):
    """The columns from `start` to `stop` of a stretch that is taken as a matrix of this width."""

    stretch: Slice
    width: int
    start: int
    stop: int

    def __call__(self, x: Vector) -> Vector:
        rows = (self.stretch.stop - self.stretch.start) // self.width
        block = lax.slice(lax.reshape(self.stretch(x), (rows, self.width)), (0, self.start), (rows, self.stop))
        return lax.reshape(block, (block.size,))


class Gather(NamedTuple):
    """Elements in any order."""

    indices: Int[np.ndarray | Array, "element 1"]

    def __call__(self, x: Vector) -> Vector:
        return lax.gather(x, self.indices, _ALONG, (1,), mode="promise_in_bounds")


Pattern = Slice | Broadcast | ColumnBlock | Gather


def pattern(indices: Indices, size: int) -> Pattern:
    """Return the cheapest pattern that takes these elements from an array of this size."""
    count = len(indices)
    start = int(indices[0])
    if count == 1:
        return Slice(start, start + 1)
    steps = indices[1:] - indices[:-1]
    step = int(steps[0])
    run = int(np.argmax(steps != step)) + 1 if np.any(steps != step) else count
    if run == count and step > 0:
        return Slice(start, int(indices[-1]) + 1, step)
    block = int(np.argmax(indices[1:] == start)) + 1
    changes = np.flatnonzero(indices[block:] != indices[:-block])
    times = (int(changes[0]) + block if len(changes) else count) // block
    if times > 1 and count % (times * block) == 0:
        repeats = indices.reshape(-1, times, block)
        if np.all(repeats == repeats[:, :1]):
            return Broadcast(pattern(repeats[:, 0].ravel(), size), block, times)
    if step == 1 and count % run == 0:
        rows = np.arange(count // run)
        width = int(indices[run]) - start
        base = min(start, size - width * len(rows))
        if width > run and base >= 0 and np.all(indices.reshape(-1, run) == start + width * rows[:, None] + range(run)):
            return ColumnBlock(Slice(base, base + width * len(rows)), width, start - base, start - base + run)
    return Gather(indices.astype(np.int32)[:, None])


class Fetch(NamedTuple):
    """Pieces of several arrays, each an array's number and a pattern, concatenated and then perhaps rearranged."""

    pieces: tuple[tuple[int, Pattern], ...]
    then: Pattern | None = None

    def __call__(self, arrays: Sequence[Float[AnyArray, "..."]]) -> Float[AnyArray, "..."]:
        pieces = [take(arrays[number]) for number, take in self.pieces]
        if not pieces:
            return np.zeros(0)
        joined = pieces[0] if len(pieces) == 1 else lax.concatenate(pieces, 0)
        return self.then(joined) if self.then else joined


def plan_fetch(arrays: Indices, positions: Indices, sizes: Sequence[int]) -> Fetch:
    """Return how to collect some elements, given the number of the array that holds each and its position there."""
    if not len(arrays):
        return Fetch(())
    ends = [0, *(np.flatnonzero(arrays[1:] != arrays[:-1]) + 1).tolist(), len(arrays)]
    if len(ends) <= FEW_RUNS + 1 or len(ends) == len(np.unique(arrays)) + 1:
        runs = zip(arrays[ends[:-1]].tolist(), ends, ends[1:], strict=False)
        return Fetch(tuple((number, pattern(positions[a:b], sizes[number])) for number, a, b in runs))
    joined, indices, size = concatenation(arrays, positions, sizes)
    return joined._replace(then=pattern(indices, size))


def concatenation(arrays: np.ndarray, positions: np.ndarray, sizes: Sequence[int]) -> tuple[Fetch, np.ndarray, int]:
    """Return how to collect one array that holds all of these elements, their indices in it, and its size."""
    pieces = []
    indices = np.empty(positions.shape, np.int64)
    size = 0
    for number in np.unique(arrays).tolist():
        own = arrays == number
        wanted = positions[own]
        low, high = int(wanted.min()), int(wanted.max()) + 1
        held = np.arange(low, high) if high - low <= 4 * len(wanted) else np.unique(wanted)
        pieces.append((number, pattern(held, sizes[number])))
        indices[own] = size + np.searchsorted(held, wanted)
        size += len(held)
    return Fetch(tuple(pieces)), indices, size
