"""A sparse symmetric matrix as L D L', by tiles: solving, the determinant, and entries of the inverse.

The loops follow a `Tiling`, which is data, so the code is short whatever the matrix. Each loop writes one array in
one place. That lets XLA update it without a copy, and turn loops over single numbers into plain machine code.
Differentiating such a loop loses both, so the one derivative that is needed is taken by a complex step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from runrecon.hessian.ordering import Tiling
from runrecon.hessian.products import AnyArray, take

Carry = TypeVar("Carry")

COMPLEX_STEP = 2.0**-200  # A complex step has no cancellation, so it can be small enough to have no error either.


class LdlFactor(NamedTuple):
    multipliers: Float[AnyArray, "below width width"]  # The tiles of L below the diagonal
    inverses: Float[AnyArray, "eliminated width width"]  # Of the tiles of D
    core: Float[AnyArray, "core core"]  # The Cholesky factor of what the eliminated columns leave


def blank_factor(tiling: Tiling) -> LdlFactor:
    """Return zeros shaped like a factor, to compile for."""
    eliminated = len(tiling.starts) - 1
    count, width = tiling.order.shape
    shapes = (len(tiling.rows), width, width), (eliminated, width, width), ((count - eliminated) * width,) * 2
    return LdlFactor(*(np.broadcast_to(0.0, shape) for shape in shapes))


def factorize(tiling: Tiling, entries: Float[Array, " entry"]) -> tuple[LdlFactor, Float[Array, " effect"]]:
    """Return the factor, and each effect's pivot. These are all positive just if the matrix is positive definite."""
    multipliers, inverses, pivots, core = _eliminate(tiling, entries)
    root = jnp.linalg.cholesky(core, symmetrize_input=False)
    pivots = jnp.concatenate([pivots.ravel(), jnp.diagonal(root) ** 2])
    return LdlFactor(multipliers, inverses, root), take(pivots, tiling.rank)


def solve(tiling: Tiling, factor: LdlFactor, vector: Float[Array, " effect"]) -> Float[Array, " effect"]:
    head, tail = _forward(tiling, factor, vector)
    tail = cho_solve((factor.core, True), tail) if tail.size else tail
    return _backward(tiling, factor, _matmul(factor.inverses, head), tail)


@jax.custom_vjp
def correlate(tiling: Tiling, factor: LdlFactor, noise: Float[Array, "column width"]) -> Float[Array, " effect"]:
    """Turn standard normal noise, shaped like `tiling.order`, into a draw whose precision is the matrix."""
    eliminated = len(factor.inverses)
    tail = solve_triangular(factor.core, noise[eliminated:].ravel(), lower=True, trans=1)
    return _backward(tiling, factor, _matmul(jnp.linalg.cholesky(factor.inverses), noise[:eliminated, :, None]), tail)


def _correlate_vjp(kept: tuple[Tiling, LdlFactor], vector: Array) -> tuple[None, None, Array]:
    tiling, factor = kept
    head, tail = _forward(tiling, factor, vector)
    head = _matmul(jnp.linalg.cholesky(factor.inverses).mT, head)
    tail = solve_triangular(factor.core, tail, lower=True)
    return None, None, jnp.concatenate([head.ravel(), tail]).reshape(tiling.order.shape)


correlate.defvjp(lambda *given: (correlate(*given), given[:2]), _correlate_vjp)


def inverse_entries(tiling: Tiling, factor: LdlFactor) -> Float[Array, " entry"]:
    """Return the inverse where the matrix has entries, at twice the cost of the factor (Takahashi and others 1973)."""
    return _invert(tiling, factor.multipliers, factor.inverses, _core_inverse(factor.core))


@jax.custom_jvp
def inverse_of(tiling: Tiling, entries: Float[Array, " entry"]) -> Float[Array, " entry"]:
    """Return `inverse_entries` from the matrix itself. This has a JVP."""
    return inverse_entries(tiling, factorize(tiling, entries)[0])


@inverse_of.defjvp
def _inverse_jvp(primals: tuple[Tiling, Array], tangents: tuple[Tiling, Array]) -> tuple[Array, Array]:
    tiling, entries = primals
    multipliers, inverses, _, core = _eliminate(tiling, lax.complex(entries, COMPLEX_STEP * tangents[1]))
    inverse = _core_inverse(jnp.linalg.cholesky(core.real, symmetrize_input=False))
    change = inverse @ (jnp.tril(core.imag) + jnp.tril(core.imag, -1).T) @ inverse
    result = _invert(tiling, multipliers, inverses, lax.complex(inverse, -change))
    return result.real, result.imag / COMPLEX_STEP


def _at(array: Array, index: Int[AnyArray, ""]) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Int[AnyArray, ""], value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _repeat(count: int, body: Callable[[Int[AnyArray, ""], Carry], Carry], state: Carry) -> Carry:
    """Return what `lax.fori_loop(0, count, body, state)` would, but by a while loop with a 32-bit counter."""
    return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (np.int32(0), state))[1]


def _matmul(a: Array, b: Array) -> Array:
    """Return the matrix product, written out: for tiles this small a library call costs more than the arithmetic."""
    products = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(products[1:], products[0])


def _sweep(tile: Inexact[Array, "width width"]) -> tuple[Inexact[Array, "width width"], Inexact[Array, " width"]]:
    """Return the inverse and the pivots of a symmetric tile, by Gauss-Jordan elimination."""
    if len(tile) == 1:
        return 1 / tile, tile[0]

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tile, pivots = state
        here = np.arange(len(tile), dtype=np.int32) == k
        row = _at(tile, k)
        pivot = _at(row, k)
        row = jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, tile) - row[:, None] * row * (1 / pivot), _put(pivots, k, pivot)

    swept, pivots = _repeat(len(tile), step, (tile, tile[0]))
    return -swept, pivots


def _eliminate(tiling: Tiling, entries: Inexact[Array, " entry"]) -> tuple[Array, Array, Array, Array]:
    """Return the multipliers, the inverses and pivots of the diagonal's tiles, and the lower triangle of the core."""
    tiling = Tiling(*map(jnp.asarray, tiling))
    below = len(tiling.rows)
    eliminated = len(tiling.starts) - 1
    count, width = tiling.order.shape

    def column(j: Array, tiles: Array) -> Array:
        first = _at(tiling.starts, j)
        inverse = _sweep(_at(tiles, below + j))[0]

        def row(p: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            tiles, offset = state
            multiplier = _matmul(_at(tiles, p), inverse)

            def update(q: Array, tiles: Array) -> Array:
                target = _at(tiling.targets, offset + q)
                return _put(tiles, target, _at(tiles, target) - _matmul(multiplier, _at(tiles, q).T))

            return lax.fori_loop(first, p + 1, update, tiles), offset + p + 1 - first

        return lax.fori_loop(first, _at(tiling.starts, j + 1), row, (tiles, _at(tiling.offsets, j) - first))[0]

    tiles = take(jnp.concatenate([entries, np.array([0, 1], entries.dtype)]), tiling.sources)
    if below:
        tiles = _repeat(eliminated, column, tiles)
    inverses, pivots = jax.vmap(_sweep)(tiles[below : below + eliminated])
    multipliers = _matmul(tiles[:below], take(inverses, tiling.columns)) if below else tiles[:0]
    left = count - eliminated
    core = (
        tiles[below + eliminated :].reshape(left, left, width, width).swapaxes(1, 2).reshape(left * width, left * width)
    )
    return multipliers, inverses, pivots, core


def _core_inverse(root: Array) -> Array:
    return cho_solve((root, True), jnp.eye(len(root))) if root.size else root


def _invert(tiling: Tiling, multipliers: Array, inverses: Array, core: Array) -> Inexact[Array, " entry"]:
    """Return the selected inverse, working back from `core`, the inverse of the dense part."""
    tiling = Tiling(*map(jnp.asarray, tiling))
    below = len(multipliers)
    eliminated = len(inverses)
    count, width = tiling.order.shape
    core = core.reshape(count - eliminated, width, count - eliminated, width).swapaxes(1, 2).reshape(-1, width, width)
    zero = jnp.zeros((width, width), core.dtype)

    def column(step: Array, tiles: Array) -> Array:
        j = eliminated - 1 - step
        first, last = _at(tiling.starts, j), _at(tiling.starts, j + 1)
        offset = _at(tiling.offsets, j)

        def row(p: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            tiles, diagonal = state

            def add(q: Array, total: Array) -> Array:
                high, low = lax.max(p, q) - first, lax.min(p, q) - first
                known = _at(tiles, _at(tiling.targets, offset + (high * (high + 1) >> 1) + low))
                known = jnp.where(q <= p, known, known.T) if width > 1 else known
                return total - _matmul(known, _at(multipliers, q))

            total = lax.fori_loop(first, last, add, zero)
            return _put(tiles, p, total), diagonal - _matmul(_at(multipliers, p).T, total)

        tiles, diagonal = lax.fori_loop(first, last, row, (tiles, _at(inverses, j)))
        return _put(tiles, below + j, diagonal)

    tiles = jnp.concatenate([jnp.zeros_like(multipliers), inverses, core])
    return take((_repeat(eliminated, column, tiles) if below else tiles).ravel(), tiling.places)


def _substitute(tiling: Tiling, factor: LdlFactor, vector: Array, transposed: bool) -> Array:
    """Solve with L, or with L'."""
    below = len(factor.multipliers)
    targets, sources = (tiling.columns, tiling.rows) if transposed else (tiling.rows, tiling.columns)

    def step(p: Array, vector: Array) -> Array:
        p = below - 1 - p if transposed else p
        tile = _at(factor.multipliers, p)
        target = _at(targets, p)
        change = _matmul(tile.T if transposed else tile, _at(vector, _at(sources, p)))
        return _put(vector, target, _at(vector, target) - change)

    return _repeat(below, step, vector) if below else vector


def _forward(tiling: Tiling, factor: LdlFactor, vector: Float[Array, " effect"]) -> tuple[Array, Array]:
    """Return the forward substitution's result, as the eliminated columns' part and the core's."""
    ordered = _substitute(tiling, factor, take(jnp.append(vector, 0.0), tiling.order)[..., None], False)
    return ordered[: len(factor.inverses)], ordered[len(factor.inverses) :].ravel()


def _backward(tiling: Tiling, factor: LdlFactor, head: Array, tail: Array) -> Float[Array, " effect"]:
    """Return the back substitution of those two parts, in the effects' own order."""
    ordered = jnp.concatenate([head, tail.reshape(-1, tiling.order.shape[1], 1)])
    return take(_substitute(tiling, factor, ordered, True).ravel(), tiling.rank)
