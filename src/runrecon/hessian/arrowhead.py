"""Hessians in the shape of an arrow, and solving with them in time that is linear in the blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.fitting.curvature import Pattern, probe
from runrecon.fitting.ending import DOUBTFUL

WIDEST = 8  # Blocks are inverted by a loop that is written out.
FIRST_DAMPING = 0.01
LARGEST_OWN = 64  # A larger corner goes to LAPACK.


def _rows(border: Array) -> Array:
    return border.reshape(border.shape[0] * border.shape[1], border.shape[2])


def _each(blocks: Array, vectors: Array) -> Array:
    return sum((blocks[:, :, j] * vectors[:, j, None] for j in range(blocks.shape[2])), jnp.zeros(vectors.shape))


def _diagonal(matrices: Array) -> Array:
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=flat.ndim - 1)


class Arrow(eqx.Module):
    pattern: Pattern = eqx.field(static=True)
    blocks: Any  # (block, local, local)
    border: Any  # (block, local, shared)
    corner: Any  # (shared, shared)

    def diagonal(self) -> Array:
        return self.pattern.join(_diagonal(self.blocks), _diagonal(self.corner))

    def __matmul__(self, vector: Any) -> Array:
        local, shared = self.pattern.split(vector)
        return self.pattern.join(
            _each(self.blocks, local) + (_rows(self.border) @ shared).reshape(local.shape),
            local.ravel() @ _rows(self.border) + self.corner @ shared,
        )

    def scaled(self, scale: Array) -> "Arrow":
        """diag(scale) H diag(scale), with the identity's row and column wherever the scale is zero."""
        local, shared = self.pattern.split(scale)

        def product(matrix: Array, rows: Array, columns: Array) -> Array:
            factor = rows[..., :, None] * columns[..., None, :]
            return jnp.where(factor != 0, matrix * factor, 0.0)

        def square(matrix: Array, sides: Array) -> Array:
            return product(matrix, sides, sides) + (sides == 0)[..., None] * np.eye(sides.shape[-1])

        return Arrow(
            self.pattern,
            square(self.blocks, local),
            product(self.border, local, shared),
            square(self.corner, shared),
        )


def differentiate(objective: Callable[[Array], Array], x: Array, pattern: Pattern) -> tuple[Arrow, Array]:
    """The Hessian, by forward-mode products through the gradient; and by one more, whether it is this arrow."""
    seeds = np.vstack([pattern.seeds(), probe(x.size)]) if pattern.blocks else pattern.seeds()
    products = jax.vmap(lambda seed: jax.jvp(jax.grad(objective), (x,), (seed,))[1])(seeds)
    local, shared = pattern.split(products[:-1] if pattern.blocks else products)
    local, width = jnp.moveaxis(local, 0, 2), pattern.local.shape[1]
    arrow = Arrow(pattern, local[..., :width], local[..., width:], shared[width:])
    if not pattern.blocks:
        return arrow, jnp.array(True)
    return arrow, jnp.all(~(jnp.abs(arrow @ probe(x.size) - products[-1]) > 1e-9 * jnp.abs(products).sum(axis=0)))


class Inverse(NamedTuple):
    """A positive stand-in for the inverse of a scaled arrow. It is exact, apart from `flat`, if `least` is positive."""

    blocks: Array  # The inverse of each block
    coupling: Array  # That inverse times the border
    root: Array  # root' root is the inverse of the Schur complement.
    least: Array  # An estimate of the least eigenvalue
    flat: Array  # For each block, a mix of the directions in which it has no curvature

    def times(self, vector: Array, pattern: Pattern) -> Array:
        local, shared = pattern.split(vector)
        shared = (self.root @ (shared - local.ravel() @ _rows(self.coupling))) @ self.root
        return pattern.join(_each(self.blocks, local) - (_rows(self.coupling) @ shared).reshape(local.shape), shared)


def invert(arrow: Arrow, floor: Array) -> Inverse:
    """Eliminate the blocks, then factor what is left of the corner. `floor` is the least that mends a block."""
    blocks, flat, sound = _invert_blocks(arrow.blocks, floor)
    parts = (blocks[:, :, j, None] * arrow.border[:, None, j] for j in range(blocks.shape[2]))
    coupling = sum(parts, jnp.zeros(arrow.border.shape))
    root, undamped = _inverse_root(arrow.corner - _rows(arrow.border).T @ _rows(coupling))
    variances = jnp.concatenate([jnp.ones(1), _diagonal(blocks).ravel(), jnp.sum(root**2, axis=0)])
    return Inverse(blocks, coupling, root, jnp.where(sound & undamped, 1 / variances.max(), -1.0), flat)


def _invert_blocks(matrices: Array, floor: Array) -> tuple[Array, Array, Array]:
    """By LDL', with a negative pivot turned over and a pivot of zero left out."""
    width = matrices.shape[-1]
    rows = jnp.broadcast_to(np.eye(width), matrices.shape)  # Of the inverse of L
    inverse, flat, sound = jnp.zeros(matrices.shape), jnp.zeros(matrices.shape[:-1]), jnp.ones(len(matrices), bool)
    for j in range(width):
        pivot, row = matrices[:, j, j], rows[:, j]
        square = sum(row[:, i] ** 2 for i in range(j + 1))
        none = jnp.abs(pivot) <= DOUBTFUL * square
        reciprocal = jnp.where(none, 0.0, 1 / jnp.where(pivot > 0, pivot, jnp.maximum(-pivot, floor)))
        inverse += reciprocal[:, None, None] * row[:, :, None] * row[:, None, :]
        flat += jnp.where(none, probe(width)[j] * lax.rsqrt(square), 0.0)[:, None] * row
        sound &= none | (pivot > 0)
        factors = jnp.where(np.arange(width) > j, matrices[:, :, j] * reciprocal[:, None], 0.0)[:, :, None]
        matrices, rows = matrices - factors * matrices[:, None, j], rows - factors * row[:, None]
    return inverse, flat, jnp.all(sound)


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and whether the matrix had one. If not, its diagonal is raised."""
    if not matrix.size:
        return matrix, jnp.array(True)
    identity, turned = np.eye(len(matrix)), 2 * jnp.maximum(-_diagonal(matrix), 0.0)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, damping, enough, _ = carry
        factor = _inverse_factor(matrix + identity * (turned + damping))
        worked = jnp.isfinite(factor[-1, -1])
        # The least damping that works leaves the matrix nearly singular, so it is doubled once more.
        done = enough | (worked & (damping == 0)) | (damping > 1e12)
        onward = jnp.maximum(jnp.where(worked, 2, 4) * damping, FIRST_DAMPING)
        return factor, jnp.where(done, damping, onward), worked, done

    no = jnp.array(False)
    root, damping, *_ = lax.while_loop(lambda carry: ~carry[3], attempt, (matrix, jnp.zeros(()), no, no))
    return root, (damping == 0) & ~jnp.any(turned > 0)


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, or NaN. Without a call to LAPACK, XLA makes a refit one function."""
    places = np.arange(len(matrix))
    if places.size > LARGEST_OWN:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, np.eye(places.size), left_side=True, lower=True)

    def eliminate(j: Array, rows: Array) -> Array:
        """Left of the diagonal, the rows hold the inverse so far; from it on, what is left of the matrix."""
        scale = lax.rsqrt(rows[j, j])
        pivot = jnp.where(places == j, 1.0, rows[j]) * scale
        factors = jnp.where(places > j, pivot, jnp.where(places == j, -1.0, 0.0))
        kept = jnp.where((places[:, None] < j) | ((places[:, None] > j) & (places != j)), rows, 0.0)
        return kept - factors[:, None] * pivot

    return jnp.tril(lax.fori_loop(0, places.size, eliminate, matrix))
