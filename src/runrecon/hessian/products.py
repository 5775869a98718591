"""The shape of a Hessian.

It is taken as an arrow: small blocks that do not touch each other (one for each year), a border, and a corner for
the parameters that all blocks share. That takes one Hessian-vector product for each parameter of a block and of
the corner, however many blocks there are. A dense Hessian is the arrow with no blocks.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.model.values import Label, Layout, size_of


@dataclass(frozen=True)
class Pattern:
    """Which of `size` parameters form each block. All others are shared."""

    size: int
    blocks: tuple[tuple[int, ...], ...] = ()

    @cached_property
    def local(self) -> np.ndarray:
        return np.array(self.blocks, dtype=int).reshape(len(self.blocks), -1 if self.blocks else 0)

    @cached_property
    def shared(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.local)

    def split(self, vector: Any) -> tuple[Array, Array]:
        if not self.blocks:
            return jnp.zeros((*vector.shape[:-1], 0, 0)), vector
        return _picked(vector, self.local), _picked(vector, self.shared)

    def join(self, local: Array, shared: Array) -> Array:
        order = np.argsort(np.concatenate([self.local.ravel(), self.shared]))
        return _picked(jnp.concatenate([local.ravel(), shared]), order)

    def holds(self, hessian: np.ndarray) -> bool:
        """Whether a dense Hessian is this arrow."""
        blocks, width = self.local.shape
        apart = np.kron(1 - np.eye(blocks), np.ones((width, width))) > 0
        return not hessian[np.ix_(self.local.ravel(), self.local.ravel())][apart].any()

    def seeds(self) -> np.ndarray:
        """The directions whose Hessian-vector products hold every entry of the arrow."""
        width = self.local.shape[1]
        seeds = np.zeros((width + len(self.shared), self.size))
        seeds[np.arange(width), self.local] = 1
        seeds[width + np.arange(len(self.shared)), self.shared] = 1
        return seeds

    def dense(self, products: np.ndarray) -> np.ndarray:
        """The whole Hessian, from its products with the seeds."""
        hessian, width = np.zeros((self.size, self.size)), self.local.shape[1]
        hessian[self.shared] = products[width:]
        hessian[:, self.shared] = products[width:].T
        hessian[self.local[:, :, None], self.local[:, None, :]] = np.moveaxis(products[:width, self.local], 0, 2)
        return hessian


def _picked(vector: Any, indices: np.ndarray) -> Array:
    """Along the last axis; as a slice where that will do, since it is the cheaper."""
    first = int(indices.flat[0]) if indices.size else 0
    if np.array_equal(indices.ravel(), first + np.arange(indices.size)):
        return vector[..., first : first + indices.size].reshape(*vector.shape[:-1], *indices.shape)
    return jnp.asarray(vector).at[..., indices].get(mode="promise_in_bounds")


@lru_cache(maxsize=64)
def by_row(layout: Layout, rows: tuple[Label, ...]) -> Pattern:
    """The guess that parameters labelled with different rows (years) meet only through the others."""
    columns, size = [], 0
    for _, axes in layout:
        positions = size + np.arange(size_of(axes))
        if rows and axes[:1] == (rows,):
            columns.append(positions.reshape(len(rows), -1))
        size += positions.size
    blocks = np.hstack(columns) if columns else np.empty((0, 0))
    return Pattern(size, tuple(tuple(map(int, block)) for block in blocks) if blocks.size else ())


def probe(size: int) -> np.ndarray:
    """Weights under which terms do not cancel by accident, as they may under equal ones."""
    return 1 + np.sqrt(np.arange(size) * np.pi + 2) * 1000 % 1
