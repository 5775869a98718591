"""Getting every nonzero of a matrix from few products (Gebremedhin, Manne and Pothen 2005).

Columns of one colour are multiplied together. An entry can be read from the product if no other column of that
colour has an entry in its row.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from runrecon.fitting.laplace.patterns import lower

AT_ONCE = 2**21  # The most numbers in a batch of products. More colours go one batch after another.


class Colouring(NamedTuple):
    palette: Any  # (batch, colour in the batch)
    colours: Any  # Of each column; -1 for one that is not needed
    places: Any  # Of each entry, in the flattened products

    def entries(self, product: Callable[[Array], Array]) -> Array:
        def batch(colours: Array) -> Array:
            return jax.vmap(product)((self.colours == colours[:, None]).astype(float))

        several = len(self.palette) > 1
        products = lax.map(jax.checkpoint(batch), self.palette) if several else batch(self.palette[0])
        return take(products.ravel(), self.places, unique=True)


def take(array: Array, places: Any, unique: bool = False) -> Array:
    """`array[places]`, without the checks that would cost as much again."""
    return (
        jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=unique)
    )


def colour_columns(pattern: sparse.csr_array, work: int) -> Colouring:
    """For the entries in the pattern's own order. `work` is about how many numbers one product touches."""
    entries = pattern.tocoo()
    return _colouring(_greedy(pattern), entries.row, entries.col, pattern.shape[0], work)


def colour_symmetric(pattern: sparse.csr_array, work: int) -> Colouring:
    """For the entries of `lower(pattern)`.

    A hub, such as an effect shared by many groups, has a long row that would force a colour on each of its
    neighbours. So hubs get colours of their own, and what they share with the others is read from the others' rows.
    """
    hub = _hubs(pattern)
    colours = np.empty(hub.size, int)
    colours[~hub] = _greedy(pattern[~hub][:, ~hub])
    if hub.any():
        of_hubs = _greedy(pattern[:, hub])
        colours[hub] = colours[~hub].max(initial=-1) + 1 + of_hubs
    i, j = lower(pattern)
    swapped = hub[i] & ~hub[j]
    return _colouring(colours, np.where(swapped, j, i), np.where(swapped, i, j), hub.size, work)


def _hubs(pattern: sparse.csr_array) -> np.ndarray:
    """The rows above whichever length promises the fewest colours."""
    lengths, counting = np.diff(pattern.indptr), pattern.astype(np.int32)

    def colours(hub: np.ndarray) -> float:
        among_hubs = counting @ hub.astype(np.int32)
        return (lengths - among_hubs)[~hub].max(initial=0) + 1.25 * among_hubs.max(initial=0)

    limits = np.unique(lengths)[::-1]
    return min((lengths > limit for limit in limits[:: 1 + limits.size // 200]), key=colours)


def _greedy(pattern: sparse.csr_array) -> np.ndarray:
    """The least colour for each column in turn that none of its rows has seen. Sets of colours are bit masks."""
    columns = pattern.tocsc()
    starts, rows, seen, colours = columns.indptr.tolist(), columns.indices, [0] * pattern.shape[0], []
    for start, stop in pairwise(starts):
        own, taken = rows[start:stop].tolist(), 0
        for row in own:
            taken |= seen[row]
        bit = ~taken & (taken + 1)
        for row in own:
            seen[row] |= bit
        colours.append(bit.bit_length() - 1 if own else -1)
    return np.array(colours, int)


def _colouring(colours: np.ndarray, rows: np.ndarray, columns: np.ndarray, height: int, work: int) -> Colouring:
    count = max(int(colours.max(initial=0)) + 1, 1)
    batches = -(-count // max(AT_ONCE // max(work, height, 1), 8))
    palette = np.arange(batches * -(-count // batches), dtype=np.int32).reshape(batches, -1)
    places = colours[columns] * height + rows
    return Colouring(palette, colours.astype(np.int32), places.astype(np.int32 if count * height < 2**31 else int))
