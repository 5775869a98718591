"""Block arrowhead Hessians, and solving with them in time that is linear in the number of blocks.

Such a matrix has small diagonal blocks that do not touch each other (one for each year), a corner for the parameters
that all blocks share, and a border between the two. It takes one Hessian-vector product for each parameter of a block
and of the corner, however many blocks there are. A dense Hessian is the arrowhead with no blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from runrecon.hessian.products import PRODUCT_TOLERANCE, AnyArray, Scalar, hessian_product, probe
from runrecon.model.values import Label, Layout, size_of

WIDEST_BLOCK = 8  # Blocks are inverted by a loop that is unrolled.
LARGEST_OWN_CHOLESKY = 64  # A larger corner goes to LAPACK.
FIRST_DAMPING = 0.01  # of a corner that is not positive definite
MOST_DAMPING = 1e12


@dataclass(frozen=True)
class ArrowheadPattern:
    """Which of `size` parameters form each block. All others are shared."""

    size: int
    blocks: tuple[tuple[int, ...], ...] = ()

    @cached_property
    def local(self) -> Int[np.ndarray, "block local"]:
        return np.array(self.blocks, dtype=int).reshape(len(self.blocks), -1 if self.blocks else 0)

    @cached_property
    def shared(self) -> Int[np.ndarray, " shared"]:
        return np.setdiff1d(np.arange(self.size), self.local)

    def split(
        self, vector: Float[AnyArray, "*batch parameter"]
    ) -> tuple[Float[Array, "*batch block local"], Float[Array, "*batch shared"]]:
        if not self.blocks:
            return jnp.zeros((*vector.shape[:-1], 0, 0)), vector
        return _take_last_axis(vector, self.local), _take_last_axis(vector, self.shared)

    def join(self, local: Float[Array, "block local"], shared: Float[Array, " shared"]) -> Float[Array, " parameter"]:
        order = np.argsort(np.concatenate([self.local.ravel(), self.shared]))
        return _take_last_axis(jnp.concatenate([local.ravel(), shared]), order)

    def matches(self, hessian: Float[np.ndarray, "parameter parameter"]) -> bool:
        """Return whether a dense Hessian is zero between the blocks."""
        blocks, width = self.local.shape
        between = np.kron(1 - np.eye(blocks), np.ones((width, width))) > 0
        return not hessian[np.ix_(self.local.ravel(), self.local.ravel())][between].any()

    def seeds(self) -> Float[np.ndarray, "seed parameter"]:
        """Return the directions whose Hessian-vector products hold every entry. With blocks, a probe follows them."""
        width = self.local.shape[1]
        seeds = np.zeros((width + len(self.shared), self.size))
        seeds[np.arange(width), self.local] = 1
        seeds[width + np.arange(len(self.shared)), self.shared] = 1
        return np.vstack([seeds, probe(self.size)]) if self.blocks else seeds

    def dense(self, products: Float[np.ndarray, "seed parameter"]) -> Float[np.ndarray, "parameter parameter"]:
        """Return the whole Hessian, given its products with the seeds."""
        width = self.local.shape[1]
        of_shared = products[width : width + len(self.shared)]
        hessian = np.zeros((self.size, self.size))
        hessian[self.shared] = of_shared
        hessian[:, self.shared] = of_shared.T
        hessian[self.local[:, :, None], self.local[:, None, :]] = np.moveaxis(products[:width, self.local], 0, 2)
        return hessian


@lru_cache(maxsize=64)
def pattern_by_row(layout: Layout, rows: tuple[Label, ...]) -> ArrowheadPattern:
    """Return the guess that parameters labelled with different rows (years) meet only through the others."""
    columns = []
    size = 0
    for _, axes in layout:
        positions = size + np.arange(size_of(axes))
        if rows and axes[:1] == (rows,):
            columns.append(positions.reshape(len(rows), -1))
        size += positions.size
    blocks = np.hstack(columns) if columns else np.empty((0, 0))
    return ArrowheadPattern(size, tuple(tuple(map(int, block)) for block in blocks) if blocks.size else ())


def misses_probe(
    predicted: Float[AnyArray, " parameter"], products: Float[AnyArray, "seed parameter"]
) -> Bool[AnyArray, ""]:
    """Return whether an arrowhead's product with the probe differs from the exact one, the last of the products."""
    return (abs(predicted - products[-1]) > PRODUCT_TOLERANCE * abs(products).sum(axis=0)).any()


class Arrowhead(eqx.Module):
    pattern: ArrowheadPattern = eqx.field(static=True)
    blocks: Float[AnyArray, "block local local"]
    border: Float[AnyArray, "block local shared"]
    corner: Float[AnyArray, "shared shared"]

    def diagonal(self) -> Float[Array, " parameter"]:
        return self.pattern.join(_diagonal(self.blocks), _diagonal(self.corner))

    def __matmul__(self, vector: Float[AnyArray, " parameter"]) -> Float[Array, " parameter"]:
        local, shared = self.pattern.split(vector)
        return self.pattern.join(
            _block_products(self.blocks, local) + (_as_matrix(self.border) @ shared).reshape(local.shape),
            local.ravel() @ _as_matrix(self.border) + self.corner @ shared,
        )

    def scaled(self, scale: Float[Array, " parameter"]) -> "Arrowhead":
        """Return diag(scale) H diag(scale), with the identity's row and column wherever the scale is zero."""
        local, shared = self.pattern.split(scale)

        def rectangle(matrix: Array, rows: Array, columns: Array) -> Array:
            factor = rows[..., :, None] * columns[..., None, :]
            return jnp.where(factor != 0, matrix * factor, 0.0)

        def square(matrix: Array, sides: Array) -> Array:
            return rectangle(matrix, sides, sides) + (sides == 0)[..., None] * np.eye(sides.shape[-1])

        return Arrowhead(
            self.pattern,
            square(self.blocks, local),
            rectangle(self.border, local, shared),
            square(self.corner, shared),
        )


def arrowhead_hessian(
    objective: Callable[[Float[Array, " parameter"]], Scalar], x: Float[Array, " parameter"], pattern: ArrowheadPattern
) -> tuple[Arrowhead, Bool[Array, ""]]:
    """Return the Hessian as an arrowhead, and whether it truly has that pattern."""
    products = jax.vmap(hessian_product(objective, x))(pattern.seeds())
    local, shared = pattern.split(products[:-1] if pattern.blocks else products)
    local = jnp.moveaxis(local, 0, 2)
    width = pattern.local.shape[1]
    hessian = Arrowhead(pattern, local[..., :width], local[..., width:], shared[width:])
    if not pattern.blocks:
        return hessian, jnp.array(True)
    return hessian, ~misses_probe(hessian @ probe(x.size), products)


class ArrowheadInverse(NamedTuple):
    """A positive stand-in for the inverse of a scaled arrowhead.

    It is exact, apart from the flat directions, if `least_eigenvalue` is positive.
    """

    blocks: Float[AnyArray, "block local local"]  # The inverse of each block
    coupling: Float[AnyArray, "block local shared"]  # That inverse times the border
    root: Float[AnyArray, "shared shared"]  # root' root is the inverse of the Schur complement.
    least_eigenvalue: Float[AnyArray, ""]  # An estimate
    flat: Float[AnyArray, "block local"]  # For each block, a mix of the directions in which it has no curvature

    @classmethod
    def zeros(cls, pattern: ArrowheadPattern) -> "ArrowheadInverse":
        blocks, width = pattern.local.shape
        shared = len(pattern.shared)
        shapes = (blocks, width, width), (blocks, width, shared), (shared, shared), (), (blocks, width)
        return cls(*map(np.zeros, shapes))

    def times(self, vector: Float[Array, " parameter"], pattern: ArrowheadPattern) -> Float[Array, " parameter"]:
        local, shared = pattern.split(vector)
        shared = (self.root @ (shared - local.ravel() @ _as_matrix(self.coupling))) @ self.root
        local = _block_products(self.blocks, local) - (_as_matrix(self.coupling) @ shared).reshape(local.shape)
        return pattern.join(local, shared)

    def flat_direction(self, pattern: ArrowheadPattern) -> Float[Array, " parameter"]:
        """Return the blocks' flat directions as one vector."""
        return pattern.join(self.flat, jnp.zeros(len(pattern.shared)))


def invert(hessian: Arrowhead, pivot_floor: Scalar, zero_pivot: float) -> ArrowheadInverse:
    """Return the inverse, by eliminating the blocks and then factorizing the corner's Schur complement.

    Args:
        pivot_floor: The least size that a block's negative pivot is given when its sign is turned.
        zero_pivot: A block's pivot of this size or less belongs to a flat direction.
    """
    blocks, flat, definite = _invert_blocks(hessian.blocks, pivot_floor, zero_pivot)
    parts = (blocks[:, :, j, None] * hessian.border[:, None, j] for j in range(blocks.shape[2]))
    coupling = sum(parts, jnp.zeros(hessian.border.shape))
    root, undamped = _damped_inverse_cholesky(hessian.corner - _as_matrix(hessian.border).T @ _as_matrix(coupling))
    variances = jnp.concatenate([jnp.ones(1), _diagonal(blocks).ravel(), jnp.sum(root**2, axis=0)])
    return ArrowheadInverse(blocks, coupling, root, jnp.where(definite & undamped, 1 / variances.max(), -1.0), flat)


def _invert_blocks(
    matrices: Float[Array, "block local local"], pivot_floor: Scalar, zero_pivot: float
) -> tuple[Float[Array, "block local local"], Float[Array, "block local"], Bool[Array, ""]]:
    """Return the inverses by L D L', the flat directions that they leave out, and whether no pivot was negative."""
    width = matrices.shape[-1]
    inverse_l = jnp.broadcast_to(np.eye(width), matrices.shape)
    inverse = jnp.zeros(matrices.shape)
    flat = jnp.zeros(matrices.shape[:-1])
    definite = jnp.ones(len(matrices), bool)
    for j in range(width):
        pivot = matrices[:, j, j]
        row = inverse_l[:, j]
        squared_norm = sum(row[:, i] ** 2 for i in range(j + 1))
        is_zero = jnp.abs(pivot) <= zero_pivot * squared_norm
        reciprocal = jnp.where(is_zero, 0.0, 1 / jnp.where(pivot > 0, pivot, jnp.maximum(-pivot, pivot_floor)))
        inverse += reciprocal[:, None, None] * row[:, :, None] * row[:, None, :]
        flat += jnp.where(is_zero, probe(width)[j] * lax.rsqrt(squared_norm), 0.0)[:, None] * row
        definite &= is_zero | (pivot > 0)
        factors = jnp.where(np.arange(width) > j, matrices[:, :, j] * reciprocal[:, None], 0.0)[:, :, None]
        matrices = matrices - factors * matrices[:, None, j]
        inverse_l = inverse_l - factors * row[:, None]
    return inverse, flat, jnp.all(definite)


def _damped_inverse_cholesky(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """Return the inverse of the Cholesky factor, and whether the matrix had one. If not, its diagonal is raised."""
    if not matrix.size:
        return matrix, jnp.array(True)
    identity = np.eye(len(matrix))
    sign_flips = 2 * jnp.maximum(-_diagonal(matrix), 0.0)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, damping, worked_before, _ = carry
        factor = _inverse_cholesky(matrix + identity * (sign_flips + damping))
        worked = jnp.isfinite(factor[-1, -1])
        # The least damping that works leaves the matrix nearly singular, so it is doubled once more.
        done = worked_before | (worked & (damping == 0)) | (damping > MOST_DAMPING)
        next_damping = jnp.maximum(jnp.where(worked, 2, 4) * damping, FIRST_DAMPING)
        return factor, jnp.where(done, damping, next_damping), worked, done

    no = jnp.array(False)
    root, damping, *_ = lax.while_loop(lambda carry: ~carry[3], attempt, (matrix, jnp.zeros(()), no, no))
    return root, (damping == 0) & ~jnp.any(sign_flips > 0)


def _inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the inverse of the Cholesky factor, or NaN. Without a call to LAPACK, XLA makes a refit one function."""
    index = np.arange(len(matrix))
    if index.size > LARGEST_OWN_CHOLESKY:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, np.eye(index.size), left_side=True, lower=True)

    def eliminate(j: Array, rows: Array) -> Array:
        # Left of the diagonal, the rows hold the inverse so far; from it on, what is left of the matrix.
        scale = lax.rsqrt(rows[j, j])
        pivot = jnp.where(index == j, 1.0, rows[j]) * scale
        factors = jnp.where(index > j, pivot, jnp.where(index == j, -1.0, 0.0))
        kept = jnp.where((index[:, None] < j) | ((index[:, None] > j) & (index != j)), rows, 0.0)
        return kept - factors[:, None] * pivot

    return jnp.tril(lax.fori_loop(0, index.size, eliminate, matrix))


def _take_last_axis(vector: Float[AnyArray, "*batch n"], indices: Int[np.ndarray, "..."]) -> Float[Array, "..."]:
    """Return `vector[..., indices]`, as a slice where that will do, since a slice is cheaper than a gather."""
    first = int(indices.flat[0]) if indices.size else 0
    if np.array_equal(indices.ravel(), first + np.arange(indices.size)):
        return vector[..., first : first + indices.size].reshape(*vector.shape[:-1], *indices.shape)
    return jnp.asarray(vector).at[..., indices].get(mode="promise_in_bounds")


def _as_matrix(border: Float[Array, "block local shared"]) -> Float[Array, "block*local shared"]:
    return border.reshape(border.shape[0] * border.shape[1], border.shape[2])


def _block_products(
    blocks: Float[Array, "block local local"], vectors: Float[Array, "block local"]
) -> Float[Array, "block local"]:
    return sum((blocks[:, :, j] * vectors[:, j, None] for j in range(blocks.shape[2])), jnp.zeros(vectors.shape))


def _diagonal(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=flat.ndim - 1)
