"""Planning a sparse factorization: the order of elimination, the fill, and where each number is kept.

The matrix is cut into square tiles, of one number where it is very sparse and larger where it is not. Columns of
tiles are eliminated one by one until what is left, the core, is better done as a dense matrix.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from runrecon.fitting.laplace.patterns import lower

# By the width of a tile, the rough cost of a column, of a tile in it and of an update. Only their ratios matter.
COSTS = {1: (30, 20, 9), 8: (3000, 1500, 400)}
MOST_COST = 2e10  # A factorization would take minutes and gigabytes beyond this.


class Tiling(NamedTuple):
    """The tiles are kept in this order: those below the diagonal by column, the diagonal's, then the core's."""

    order: Any  # (column, width): the effect at each place, and one past the last for padding
    rank: Any  # The place of each effect
    starts: Any  # Where each eliminated column's tiles begin, and where the last ends
    rows: Any  # Of each tile below the diagonal
    columns: Any
    offsets: Any  # Where each column's targets begin
    targets: Any  # The tile that each pair of a column's tiles updates, for the pairs (0, 0), (1, 0), (1, 1), ...
    sources: Any  # (tile, width, width): the entry that each number starts as; after the entries come 0 and 1.
    places: Any  # Of each entry among those numbers


class _Elimination(NamedTuple):
    cost: float
    width: int
    order: np.ndarray
    below: list[list[int]]  # The rows of each eliminated column's tiles


def plan_tiling(pattern: sparse.csr_array) -> Tiling | None:
    """For the entries of `lower(pattern)`, which has the whole diagonal. None if there would be too much fill."""
    best = None
    for order, widths in _orders(pattern):
        for width in widths:
            best = _eliminate(pattern, order, width, best.cost if best else MOST_COST) or best
            if best and best.cost < 200 * order.size:
                return _lay_out(pattern, best)
    return best and _lay_out(pattern, best)


def _orders(pattern: sparse.csr_array) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """A narrow band, then minimum degree. Nearly full rows go last in both, where they cause no fill."""
    full = np.diff(pattern.indptr) > max(16, 10 * math.sqrt(pattern.shape[0]))
    rest, last = np.flatnonzero(~full), np.flatnonzero(full)
    if not rest.size:
        yield last, (8,)
        return
    graph = pattern[rest][:, rest].astype(float)
    band = np.concatenate([rest[reverse_cuthill_mckee(graph, symmetric_mode=True)], last])
    yield band, (8, 1) if graph.nnz > 12 * rest.size else (1,)
    dominant = sparse.csc_array(sparse.diags_array(graph.sum(axis=1) + 2) - graph)
    places = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c
    yield np.concatenate([rest[np.argsort(places)], last]), (1, 8)


def _eliminate(pattern: sparse.csr_array, order: np.ndarray, width: int, budget: float) -> _Elimination | None:
    """Follow the fill: a column passes its rows on to the first of them. None once the cost is over the budget."""
    count, (per_column, per_tile, per_update) = -(-order.size // width), COSTS[width]
    i, j = (np.argsort(order)[side] // width for side in lower(pattern))
    apart = i != j
    graph = sparse.csc_array((apart[apart], (np.maximum(i, j)[apart], np.minimum(i, j)[apart])), shape=(count, count))
    starts, inherited = graph.indptr.tolist(), dict[int, set[int]]()
    cost, below = 0.0, []
    for column in range(count):
        rows = inherited.pop(column, set())
        rows.update(graph.indices[starts[column] : starts[column + 1]].tolist())
        length, left = len(rows), (count - column) * width
        dense = 15_000 + 6 * left**2 + 0.03 * left**3
        # These rows all meet each other from here on, which sets a floor under the cost of going on.
        if dense < per_update * length**3 / 6 + per_tile * length**2 / 2 + per_column * (count - column):
            cost += dense
            break
        cost += per_column + per_tile * length + per_update * length * (length + 1) / 2
        if cost >= budget:
            return None
        below.append(sorted(rows))
        if length > 1:
            inherited.setdefault(below[-1][0], set()).update(below[-1][1:])
    return _Elimination(cost, width, order, below) if cost < budget else None


def _lay_out(pattern: sparse.csr_array, elimination: _Elimination) -> Tiling:
    _, width, order, below = elimination
    size, count, done = order.size, -(-order.size // width), len(below)
    lengths = np.array([len(rows) for rows in below], int)
    starts, core = np.append(0, np.cumsum(lengths)), count - done
    rows, columns = np.array([row for rows in below for row in rows], int), np.repeat(np.arange(done), lengths)
    keys = columns * count + rows

    def tile(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        in_core = rows.size + done + (i - done) * core + j - done
        return np.where(j >= done, in_core, np.where(i == j, rows.size + j, np.searchsorted(keys, j * count + i)))

    def number(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (tile(i // width, j // width) * width + i % width) * width + j % width

    partners = np.arange(rows.size) - starts[columns] + 1
    first = np.repeat(np.arange(rows.size), partners)
    second = np.arange(first.size) - np.repeat(np.cumsum(partners) - partners - starts[columns], partners)

    rank = np.argsort(order)
    ends = [rank[side] for side in lower(pattern)]
    i, j, padding = np.maximum(*ends), np.minimum(*ends), np.arange(size, count * width)
    sources = np.full((rows.size + done + core**2) * width**2, i.size, np.int32)
    places, mirrored = number(i, j), np.flatnonzero(i // width == j // width)
    sources[places], sources[number(j[mirrored], i[mirrored])] = np.arange(i.size), mirrored
    sources[number(padding, padding)] = i.size + 1
    parts = (
        np.append(order, np.full(padding.size, size)).reshape(count, width),
        rank,
        starts,
        rows,
        columns,
        np.append(0, np.cumsum(lengths * (lengths + 1) // 2)),
        tile(rows[first], rows[second]),
        sources.reshape(-1, width, width),
        places,
    )
    return Tiling(*(part.astype(np.int32) for part in parts))
