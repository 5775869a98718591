"""The symbolic factorization of a sparse symmetric matrix: the order of elimination, the fill, and the storage.

The matrix is cut into square tiles, of one number where it is very sparse and larger where it is not. Columns of
tiles are eliminated one by one until what is left, the core, is better done as a dense matrix.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from runrecon.hessian.products import AnyArray
from runrecon.hessian.sparsity import lower_triangle

# By the width of a tile, the rough cost of a column, of a tile in it and of an update. Only their ratios matter.
COSTS = {1: (30, 20, 9), 8: (3000, 1500, 400)}
MOST_COST = 2e10  # A factorization would take minutes and gigabytes beyond this.
CHEAP_COST = 200  # For each row. No other order is tried after one that costs less.


class Tiling(NamedTuple):
    """The tiles are kept in this order: those below the diagonal by column, the diagonal's, then the core's."""

    order: Int[AnyArray, "column width"]  # The effect at each place, and one past the last for padding
    rank: Int[AnyArray, " effect"]  # The place of each effect
    starts: Int[AnyArray, " eliminated+1"]  # Where each eliminated column's tiles begin, and where the last ends
    rows: Int[AnyArray, " below"]  # Of each tile below the diagonal
    columns: Int[AnyArray, " below"]
    offsets: Int[AnyArray, " eliminated+1"]  # Where each column's targets begin
    # The tile that each pair of a column's tiles updates, for the pairs (0, 0), (1, 0), (1, 1), ...
    targets: Int[AnyArray, " pair"]
    sources: Int[AnyArray, "tile width width"]  # The entry that each number starts as; after the entries come 0 and 1.
    places: Int[AnyArray, " entry"]  # Of each entry among those numbers


class _Elimination(NamedTuple):
    cost: float
    width: int
    order: Int[np.ndarray, " effect"]
    below: list[list[int]]  # The rows of each eliminated column's tiles


def plan_tiling(pattern: sparse.csr_array) -> Tiling | None:
    """Return the tiling of `lower_triangle(pattern)`, which has the whole diagonal; None if the fill is too great."""
    best = None
    for order, widths in _orders(pattern):
        for width in widths:
            best = _eliminate(pattern, order, width, best.cost if best else MOST_COST) or best
            if best and best.cost < CHEAP_COST * order.size:
                return _lay_out(pattern, best)
    return best and _lay_out(pattern, best)


def _orders(pattern: sparse.csr_array) -> Iterator[tuple[Int[np.ndarray, " effect"], tuple[int, ...]]]:
    """Yield the reverse Cuthill-McKee order and then a minimum degree order, each with the tile widths to try.

    Nearly full rows go last in both, where they cause no fill.
    """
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


def _eliminate(
    pattern: sparse.csr_array, order: Int[np.ndarray, " effect"], width: int, budget: float
) -> _Elimination | None:
    """Return the fill and its cost, or None if that is over the budget. A column passes its rows on to the first."""
    count = -(-order.size // width)
    per_column, per_tile, per_update = COSTS[width]
    i, j = (np.argsort(order)[side] // width for side in lower_triangle(pattern))
    off_diagonal = i != j
    graph = sparse.csc_array(
        (off_diagonal[off_diagonal], (np.maximum(i, j)[off_diagonal], np.minimum(i, j)[off_diagonal])),
        shape=(count, count),
    )
    starts = graph.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    cost = 0.0
    below = []
    for column in range(count):
        rows = inherited.pop(column, set())
        rows.update(graph.indices[starts[column] : starts[column + 1]].tolist())
        length = len(rows)
        left = (count - column) * width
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
    """Return the index tables that carry out this elimination."""
    _, width, order, below = elimination
    size = order.size
    count = -(-size // width)
    eliminated = len(below)
    lengths = np.array([len(rows) for rows in below], int)
    starts = np.append(0, np.cumsum(lengths))
    core = count - eliminated
    rows = np.array([row for rows in below for row in rows], int)
    columns = np.repeat(np.arange(eliminated), lengths)
    keys = columns * count + rows

    def tile(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        in_core = rows.size + eliminated + (i - eliminated) * core + j - eliminated
        return np.where(j >= eliminated, in_core, np.where(i == j, rows.size + j, np.searchsorted(keys, j * count + i)))

    def number(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (tile(i // width, j // width) * width + i % width) * width + j % width

    partners = np.arange(rows.size) - starts[columns] + 1
    first = np.repeat(np.arange(rows.size), partners)
    second = np.arange(first.size) - np.repeat(np.cumsum(partners) - partners - starts[columns], partners)

    rank = np.argsort(order)
    ends = [rank[side] for side in lower_triangle(pattern)]
    i, j = np.maximum(*ends), np.minimum(*ends)
    padding = np.arange(size, count * width)
    sources = np.full((rows.size + eliminated + core**2) * width**2, i.size, np.int32)
    places = number(i, j)
    mirrored = np.flatnonzero(i // width == j // width)
    sources[places] = np.arange(i.size)
    sources[number(j[mirrored], i[mirrored])] = mirrored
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
