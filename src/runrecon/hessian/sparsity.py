"""Finding the nonzeros of a matrix from its products with vectors.

Only products are needed, so this serves whatever JAX can differentiate: gathers by index data, scans and
custom rules alike. The columns are dealt into buckets, and each bucket is multiplied twice, the second time
with each column weighted by its rank in the bucket. Where a row has one nonzero in a bucket, the ratio of the
two products is that rank. A row with at most one in every bucket is known whole. The others go to another round.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

Product = Callable[[np.ndarray], np.ndarray]
WHOLE = 1e-8  # A ratio this near a whole number is taken for it.


def symmetric_nonzeros(product: Product, size: int, most: float = math.inf) -> sparse.csr_array | None:
    """The pattern of a symmetric matrix, or None if it takes more than `most` buckets.

    A known row is also a known column, which leaves the search. So a few full rows cost next to nothing.
    """
    pending, buckets, parts = np.arange(size), 3, []
    while pending.size:
        if buckets > most:
            return None
        known, part = _round(product, (size, size), pending, pending, buckets)
        parts.append(part)
        pending, buckets = pending[~known], _after(buckets, known)
    found = sum(parts, sparse.csr_array((size, size))) != 0
    return found + found.T


def sparse_rows(
    product: Product, shape: tuple[int, int], wanted: np.ndarray, worthwhile: Callable[[int, int], bool]
) -> tuple[sparse.csr_array, np.ndarray]:
    """The wanted rows of a matrix, and those still unknown when `worthwhile(buckets, rows left)` ended the search."""
    pending, buckets, found = wanted, 3, sparse.csr_array(shape)
    while pending.size and worthwhile(buckets, pending.size):
        known, part = _round(product, shape, pending, np.arange(shape[1]), buckets)
        found = found + part
        pending, buckets = pending[~known], _after(buckets, known)
    return found, pending


def _round(
    product: Product, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, buckets: int
) -> tuple[np.ndarray, sparse.csr_array]:
    """Which of the rows this many buckets reveal, and their entries."""
    buckets = columns.size if 2 * buckets >= columns.size else buckets
    random, known = np.random.default_rng(buckets), np.ones(rows.size, bool)
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for bucket in range(buckets):
        members, seed = columns[bucket::buckets], np.zeros(shape[1])
        seed[members] = weights = random.uniform(1, 2, members.size)
        first = product(seed)[rows]
        lit = np.flatnonzero((first != 0) & known)
        rank = np.ones(lit.size)
        if members.size > 1 and lit.size:
            ranked = np.zeros(shape[1])
            ranked[members] = weights * np.arange(1, members.size + 1)
            with np.errstate(all="ignore"):
                ratio = product(ranked)[rows[lit]] / first[lit]
                rank = np.clip(np.rint(ratio), 1, members.size)
                single = np.abs(ratio - rank) < WHOLE
            known[lit[~single]] = False
            lit, rank = lit[single], rank[single]
        place = rank.astype(int) - 1
        parts.append((first[lit] / weights[place], lit, members[place]))
        if not known.any():
            break
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    kept = known[i]
    return known, sparse.csr_array((values[kept], (rows[i[kept]], j[kept])), shape=shape)


def _after(buckets: int, known: np.ndarray) -> int:
    """The next round's buckets: a prime, which shares no factor with the strides of a block."""
    number = buckets + 1 if known.mean() > 0.5 else math.ceil(1.5 * buckets)
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
