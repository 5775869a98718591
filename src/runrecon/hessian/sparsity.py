"""Detecting the sparsity pattern of a matrix from its products with vectors, and addressing its entries.

Only products are needed, so this serves whatever JAX can differentiate: gathers by index data, scans and
custom rules alike. The columns are dealt into buckets, and each bucket is multiplied twice, the second time
with each column weighted by its rank in the bucket. Where a row has one nonzero in a bucket, the ratio of the
two products is that rank. A row with at most one in every bucket is known whole. The others go to another round.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

HostProduct: TypeAlias = Callable[[Float[np.ndarray, " column"]], Float[np.ndarray, " row"]]
Indices: TypeAlias = Int[np.ndarray, " entry"]

FIRST_BUCKETS = 3
RANK_TOLERANCE = 1e-8  # A ratio this near a whole number is taken for it.


def symmetric_pattern(product: HostProduct, size: int, most_buckets: float = math.inf) -> sparse.csr_array | None:
    """Return the pattern of a symmetric matrix, or None if it takes too many buckets.

    A known row is also a known column, which leaves the search. So a few full rows cost next to nothing.
    """
    pending = np.arange(size)
    buckets = FIRST_BUCKETS
    parts = []
    while pending.size:
        if buckets > most_buckets:
            return None
        known, part = _probe_round(product, (size, size), pending, pending, buckets)
        parts.append(part)
        pending = pending[~known]
        buckets = _next_buckets(buckets, known)
    found = sum(parts, sparse.csr_array((size, size))) != 0
    return found + found.T


def sparse_rows(
    product: HostProduct,
    shape: tuple[int, int],
    wanted: Int[np.ndarray, " wanted"],
    worthwhile: Callable[[int, int], bool],
) -> tuple[sparse.csr_array, Int[np.ndarray, " unknown"]]:
    """Return the wanted rows of a matrix, and those still unknown when `worthwhile(buckets, rows left)` was false."""
    pending = wanted
    buckets = FIRST_BUCKETS
    found = sparse.csr_array(shape)
    while pending.size and worthwhile(buckets, pending.size):
        known, part = _probe_round(product, shape, pending, np.arange(shape[1]), buckets)
        found = found + part
        pending = pending[~known]
        buckets = _next_buckets(buckets, known)
    return found, pending


def _probe_round(
    product: HostProduct,
    shape: tuple[int, int],
    rows: Int[np.ndarray, " row"],
    columns: Int[np.ndarray, " column"],
    buckets: int,
) -> tuple[Bool[np.ndarray, " row"], sparse.csr_array]:
    """Return a mask of the rows that this many buckets reveal, and their entries."""
    if 2 * buckets >= columns.size:
        buckets = columns.size
    random = np.random.default_rng(buckets)
    known = np.ones(rows.size, bool)
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for bucket in range(buckets):
        members = columns[bucket::buckets]
        weights = random.uniform(1, 2, members.size)
        seed = np.zeros(shape[1])
        seed[members] = weights
        plain = product(seed)[rows]
        hit = np.flatnonzero((plain != 0) & known)
        rank = np.ones(hit.size)
        if members.size > 1 and hit.size:
            ranked_seed = np.zeros(shape[1])
            ranked_seed[members] = weights * np.arange(1, members.size + 1)
            with np.errstate(all="ignore"):
                ratio = product(ranked_seed)[rows[hit]] / plain[hit]
                rank = np.clip(np.rint(ratio), 1, members.size)
                single = np.abs(ratio - rank) < RANK_TOLERANCE
            known[hit[~single]] = False
            hit, rank = hit[single], rank[single]
        member = rank.astype(int) - 1
        parts.append((plain[hit] / weights[member], hit, members[member]))
        if not known.any():
            break
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    kept = known[i]
    return known, sparse.csr_array((values[kept], (rows[i[kept]], j[kept])), shape=shape)


def _next_buckets(buckets: int, known: Bool[np.ndarray, " row"]) -> int:
    """Return the next round's number of buckets: a prime, which shares no factor with the strides of a block."""
    number = buckets + 1 if known.mean() > 0.5 else math.ceil(1.5 * buckets)
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def lower_triangle(pattern: sparse.csr_array) -> tuple[Indices, Indices]:
    """Return the rows and columns of the entries of the lower triangle, row by row."""
    triangle = sparse.csr_array(sparse.tril(pattern))
    triangle.sort_indices()
    return np.repeat(np.arange(pattern.shape[0]), np.diff(triangle.indptr)), triangle.indices.astype(int)


def find_entries(rows: Indices, columns: Indices, i: Indices, j: Indices) -> Indices:
    """Return where each (i, j) is among the entries that `lower_triangle` gave, or -1."""
    keys = (rows << 32) + columns
    wanted = (i.astype(np.int64) << 32) + j
    found = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
    return np.where(keys[found] == wanted, found, -1)


def entry_pairs(matrix: sparse.csr_array, r: Indices, s: Indices) -> tuple[Indices, Indices, Indices]:
    """Pair each entry of row r[k] with each of row s[k]. Return each pair's k, and where its two entries are stored."""
    lengths = np.diff(matrix.indptr).astype(np.int64)
    counts = lengths[r] * lengths[s]
    k = np.repeat(np.arange(r.size), counts)
    left, right = np.divmod(np.arange(k.size) - (np.cumsum(counts) - counts)[k], lengths[s[k]])
    return k, left + matrix.indptr[r[k]], right + matrix.indptr[s[k]]
