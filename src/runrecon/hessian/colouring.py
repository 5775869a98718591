"""Graph colouring, which gets every nonzero of a matrix from few products (Gebremedhin, Manne and Pothen 2005).

Columns of one colour are multiplied together. An entry can be read from the product if no other column of that
colour has an entry in its row.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from runrecon.hessian.products import AnyArray, Product, take
from runrecon.hessian.sparsity import Indices, lower_triangle

BATCH_NUMBERS = 2**21  # The most numbers in a batch of products. More colours go one batch after another.


class Colouring(NamedTuple):
    palette: Int[AnyArray, "batch colour"]
    colours: Int[AnyArray, " column"]  # -1 for a column that is not needed
    positions: Int[AnyArray, " entry"]  # In the flattened products

    def entries(self, product: Product) -> Float[Array, " entry"]:
        """Return the nonzeros of the matrix that `product` multiplies by."""

        def batch(colours: Int[Array, " colour"]) -> Float[Array, "colour row"]:
            return jax.vmap(product)((self.colours == colours[:, None]).astype(float))

        several = len(self.palette) > 1
        products = lax.map(jax.checkpoint(batch), self.palette) if several else batch(self.palette[0])
        return take(products.ravel(), self.positions, unique=True)


def greedy_colours(pattern: sparse.csr_array) -> Int[np.ndarray, " column"]:
    """Return for each column in turn the least colour that none of its rows has yet, or -1 if it is empty."""
    columns = pattern.tocsc()
    colours_in_row = [0] * pattern.shape[0]  # Sets of colours are bit masks.
    colours = []
    for start, stop in pairwise(columns.indptr.tolist()):
        rows = columns.indices[start:stop].tolist()
        taken = 0
        for row in rows:
            taken |= colours_in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            colours_in_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1 if rows else -1)
    return np.array(colours, int)


def colour_columns(pattern: sparse.csr_array, work: int) -> Colouring:
    """Return a colouring for the entries in the pattern's order. One product touches about `work` numbers."""
    entries = pattern.tocoo()
    return _in_batches(greedy_colours(pattern), entries.row, entries.col, pattern.shape[0], work)


def colour_symmetric(pattern: sparse.csr_array, work: int) -> Colouring:
    """Return a colouring for the entries of `lower_triangle(pattern)`.

    A hub, such as an effect shared by many groups, has a long row that would force a colour on each of its
    neighbours. So hubs get colours of their own, and what they share with the others is read from the others' rows.
    """
    hub = _hubs(pattern)
    colours = np.empty(hub.size, int)
    colours[~hub] = greedy_colours(pattern[~hub][:, ~hub])
    if hub.any():
        colours[hub] = colours[~hub].max(initial=-1) + 1 + greedy_colours(pattern[:, hub])
    i, j = lower_triangle(pattern)
    swapped = hub[i] & ~hub[j]
    return _in_batches(colours, np.where(swapped, j, i), np.where(swapped, i, j), hub.size, work)


def _hubs(pattern: sparse.csr_array) -> Bool[np.ndarray, " row"]:
    """Return a mask of the rows above whichever length promises the fewest colours."""
    lengths = np.diff(pattern.indptr)
    counting = pattern.astype(np.int32)

    def expected_colours(hub: Bool[np.ndarray, " row"]) -> float:
        among_hubs = counting @ hub.astype(np.int32)
        return (lengths - among_hubs)[~hub].max(initial=0) + 1.25 * among_hubs.max(initial=0)

    limits = np.unique(lengths)[::-1]
    return min((lengths > limit for limit in limits[:: 1 + limits.size // 200]), key=expected_colours)


def _in_batches(
    colours: Int[np.ndarray, " column"], rows: Indices, columns: Indices, height: int, work: int
) -> Colouring:
    count = max(int(colours.max(initial=0)) + 1, 1)
    batches = -(-count // max(BATCH_NUMBERS // max(work, height, 1), 8))
    palette = np.arange(batches * -(-count // batches), dtype=np.int32).reshape(batches, -1)
    positions = (colours[columns] * height + rows).astype(np.int32 if count * height < 2**31 else int)
    return Colouring(palette, colours.astype(np.int32), positions)
