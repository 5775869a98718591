"""A sparse symmetric matrix as L D L', by tiles: solving, the determinant, and entries of the inverse.

The loops follow a `Tiling`, which is data, so the code is short whatever the matrix. Each loop writes one array in
one place. That lets XLA update it without a copy, and turn loops over single numbers into plain machine code.
Differentiating such a loop loses both, so the one derivative that is needed is taken by a complex step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from runrecon.fitting.laplace.colouring import take
from runrecon.fitting.laplace.ordering import Tiling

STEP = 2.0**-200  # A complex step has no cancellation, so it can be small enough to have no error either.


class Factor(NamedTuple):
    multipliers: Any  # The tiles of L below the diagonal
    inverses: Any  # Of the tiles of D
    core: Any  # The Cholesky factor of what the eliminated columns leave


def blank_factor(tiling: Tiling) -> Factor:
    """Something shaped like a factor, to compile for."""
    done, (count, width) = len(tiling.starts) - 1, tiling.order.shape
    shapes = (len(tiling.rows), width, width), (done, width, width), ((count - done) * width,) * 2
    return Factor(*(np.broadcast_to(0.0, shape) for shape in shapes))


def factorize(tiling: Tiling, entries: Array) -> tuple[Factor, Array]:
    """The factor, and each effect's pivot. These are all positive just if the matrix is positive definite."""
    multipliers, inverses, pivots, core = _eliminate(tiling, entries)
    root = jnp.linalg.cholesky(core, symmetrize_input=False)
    pivots = jnp.concatenate([pivots.ravel(), jnp.diagonal(root) ** 2])
    return Factor(multipliers, inverses, root), take(pivots, tiling.rank)


def solve(tiling: Tiling, factor: Factor, vector: Array) -> Array:
    head, tail = _forward(tiling, factor, vector)
    tail = cho_solve((factor.core, True), tail) if tail.size else tail
    return _backward(tiling, factor, _times(factor.inverses, head), tail)


@jax.custom_vjp
def correlate(tiling: Tiling, factor: Factor, noise: Array) -> Array:
    """Turn standard normal noise, shaped like `tiling.order`, into a draw whose precision is the matrix."""
    done = len(factor.inverses)
    tail = solve_triangular(factor.core, noise[done:].ravel(), lower=True, trans=1)
    return _backward(tiling, factor, _times(jnp.linalg.cholesky(factor.inverses), noise[:done, :, None]), tail)


def _correlate_transposed(kept: tuple[Tiling, Factor], vector: Array) -> tuple[None, None, Array]:
    tiling, factor = kept
    head, tail = _forward(tiling, factor, vector)
    head = _times(jnp.linalg.cholesky(factor.inverses).mT, head)
    tail = solve_triangular(factor.core, tail, lower=True)
    return None, None, jnp.concatenate([head.ravel(), tail]).reshape(tiling.order.shape)


correlate.defvjp(lambda *given: (correlate(*given), given[:2]), _correlate_transposed)


def inverse_entries(tiling: Tiling, factor: Factor) -> Array:
    """The inverse where the matrix has entries, at twice the cost of the factor (Takahashi and others 1973)."""
    return _invert(tiling, factor.multipliers, factor.inverses, _core_inverse(factor.core))


@jax.custom_jvp
def inverse_of(tiling: Tiling, entries: Array) -> Array:
    """`inverse_entries` from the matrix itself, with a forward derivative."""
    return inverse_entries(tiling, factorize(tiling, entries)[0])


@inverse_of.defjvp
def _inverse_slope(primals: tuple[Tiling, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    tiling, entries = primals
    multipliers, inverses, _, core = _eliminate(tiling, lax.complex(entries, STEP * tangents[1]))
    inverse = _core_inverse(jnp.linalg.cholesky(core.real, symmetrize_input=False))
    change = inverse @ (jnp.tril(core.imag) + jnp.tril(core.imag, -1).T) @ inverse
    result = _invert(tiling, multipliers, inverses, lax.complex(inverse, -change))
    return result.real, result.imag / STEP


def _at(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _repeat(count: int, body: Any, state: Any) -> Any:
    return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (np.int32(0), state))[1]


def _times(a: Array, b: Array) -> Array:
    """The matrix product, written out: for tiles this small a library call costs more than the arithmetic."""
    products = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(products[1:], products[0])


def _sweep(tile: Array) -> tuple[Array, Array]:
    """The inverse and the pivots of a symmetric tile, by Gauss-Jordan elimination."""
    if len(tile) == 1:
        return 1 / tile, tile[0]

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tile, pivots = state
        here, row = np.arange(len(tile), dtype=np.int32) == k, _at(tile, k)
        pivot, row = _at(row, k), jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, tile) - row[:, None] * row * (1 / pivot), _put(pivots, k, pivot)

    swept, pivots = _repeat(len(tile), step, (tile, tile[0]))
    return -swept, pivots


def _eliminate(tiling: Tiling, entries: Array) -> tuple[Array, Array, Array, Array]:
    """The multipliers, the inverses and pivots of the diagonal's tiles, and the lower triangle of the core."""
    tiling = Tiling(*map(jnp.asarray, tiling))
    below, done, (count, width) = len(tiling.rows), len(tiling.starts) - 1, tiling.order.shape

    def column(j: Array, tiles: Array) -> Array:
        first, inverse = _at(tiling.starts, j), _sweep(_at(tiles, below + j))[0]

        def row(p: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            tiles, offset = state
            multiplier = _times(_at(tiles, p), inverse)

            def update(q: Array, tiles: Array) -> Array:
                target = _at(tiling.targets, offset + q)
                return _put(tiles, target, _at(tiles, target) - _times(multiplier, _at(tiles, q).T))

            return lax.fori_loop(first, p + 1, update, tiles), offset + p + 1 - first

        return lax.fori_loop(first, _at(tiling.starts, j + 1), row, (tiles, _at(tiling.offsets, j) - first))[0]

    tiles = take(jnp.concatenate([entries, np.array([0, 1], entries.dtype)]), tiling.sources)
    tiles = _repeat(done, column, tiles) if below else tiles
    inverses, pivots = jax.vmap(_sweep)(tiles[below : below + done])
    multipliers = _times(tiles[:below], take(inverses, tiling.columns)) if below else tiles[:0]
    left = count - done
    core = tiles[below + done :].reshape(left, left, width, width).swapaxes(1, 2).reshape(left * width, left * width)
    return multipliers, inverses, pivots, core


def _core_inverse(root: Array) -> Array:
    return cho_solve((root, True), jnp.eye(len(root))) if root.size else root


def _invert(tiling: Tiling, multipliers: Array, inverses: Array, core: Array) -> Array:
    tiling = Tiling(*map(jnp.asarray, tiling))
    below, done, (count, width) = len(multipliers), len(inverses), tiling.order.shape
    core = core.reshape(count - done, width, count - done, width).swapaxes(1, 2).reshape(-1, width, width)
    zero = jnp.zeros((width, width), core.dtype)

    def column(step: Array, tiles: Array) -> Array:
        j = done - 1 - step
        first, last, offset = _at(tiling.starts, j), _at(tiling.starts, j + 1), _at(tiling.offsets, j)

        def row(p: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            tiles, diagonal = state

            def add(q: Array, total: Array) -> Array:
                high, low = lax.max(p, q) - first, lax.min(p, q) - first
                known = _at(tiles, _at(tiling.targets, offset + (high * (high + 1) >> 1) + low))
                known = jnp.where(q <= p, known, known.T) if width > 1 else known
                return total - _times(known, _at(multipliers, q))

            total = lax.fori_loop(first, last, add, zero)
            return _put(tiles, p, total), diagonal - _times(_at(multipliers, p).T, total)

        tiles, diagonal = lax.fori_loop(first, last, row, (tiles, _at(inverses, j)))
        return _put(tiles, below + j, diagonal)

    tiles = jnp.concatenate([jnp.zeros_like(multipliers), inverses, core])
    return take((_repeat(done, column, tiles) if below else tiles).ravel(), tiling.places)


def _substitute(tiling: Tiling, factor: Factor, vector: Array, transposed: bool) -> Array:
    """Solve with L, or with L'."""
    below = len(factor.multipliers)
    to, of = (tiling.columns, tiling.rows) if transposed else (tiling.rows, tiling.columns)

    def step(p: Array, vector: Array) -> Array:
        p = below - 1 - p if transposed else p
        tile, target = _at(factor.multipliers, p), _at(to, p)
        change = _times(tile.T if transposed else tile, _at(vector, _at(of, p)))
        return _put(vector, target, _at(vector, target) - change)

    return _repeat(below, step, vector) if below else vector


def _forward(tiling: Tiling, factor: Factor, vector: Array) -> tuple[Array, Array]:
    ordered = _substitute(tiling, factor, take(jnp.append(vector, 0.0), tiling.order)[..., None], False)
    return ordered[: len(factor.inverses)], ordered[len(factor.inverses) :].ravel()


def _backward(tiling: Tiling, factor: Factor, head: Array, tail: Array) -> Array:
    ordered = jnp.concatenate([head, tail.reshape(-1, tiling.order.shape[1], 1)])
    return take(_substitute(tiling, factor, ordered, True).ravel(), tiling.rank)
