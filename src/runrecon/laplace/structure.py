"""Detecting the sparsity pattern of the inner Hessian H, and confirming it.

The pattern is found at a point chosen at random, and is kept for other problems of the same shape. It is never
trusted: other index data, or another branch of the model, may bring other entries. So it is checked against an exact
product at the start, wherever the marginal Hessian is taken, and at the end.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from scipy import sparse

from runrecon.compiling.caller import KernelCaller
from runrecon.errors import InputError, listing
from runrecon.hessian.colouring import colour_symmetric
from runrecon.hessian.linear_predictors import FactoredHessian, plan_factored_hessian
from runrecon.hessian.ordering import plan_tiling
from runrecon.hessian.products import PRODUCT_TOLERANCE
from runrecon.hessian.sparsity import Indices, lower_triangle, sparse_rows, symmetric_pattern
from runrecon.jaxtools.linearity import LinearPredictors
from runrecon.laplace.joint import Effects, Entries, Theta, joint, split_space
from runrecon.laplace.kernels import SparsePlan, joint_hessian_product, predictor_products
from runrecon.lru import LruCache
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem

# With no more colours, or colours times numbers, than these, H = J' F J saves less than it takes to compile.
FEW_COLOURS = 8
LITTLE_WORK = 50_000
FACTORED_BUDGET = 0.7  # It must cost less than this share of the plain colouring.
NUDGES = (0.1, 1e-3, 1e-6)  # How far from the start the pattern is detected: the first at which H is finite


@dataclass(frozen=True)
class HessianStructure:
    pattern: sparse.csr_array
    rows: Indices  # Of each entry of the lower triangle
    columns: Indices
    plan: SparsePlan
    plan_on_device: list[jax.Array]

    def times(self, entries: Entries, vector: Effects) -> Effects:
        """Return the symmetric matrix with these entries, times a vector."""
        weighted = entries * self.plan.weights
        below = np.bincount(self.rows, weighted * vector[self.columns], vector.size)
        return below + np.bincount(self.columns, weighted * vector[self.rows], vector.size)

    def is_complete(self, caller: KernelCaller, theta: Theta, u: Effects, entries: Entries) -> bool:
        """Return whether the entries are the whole of H. Where that is not finite, nothing speaks against them."""
        probe = np.random.default_rng(0).uniform(1, 2, u.size)
        exact = _inner_product(caller, theta, u, probe)
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.abs(self.times(entries, probe) - exact)
            return not np.any(error > PRODUCT_TOLERANCE * self.times(np.abs(entries), probe))


_structures: LruCache[Hashable, HessianStructure] = LruCache(16)


def initial_structure(
    caller: KernelCaller, theta: Theta, u: Effects, entries_at: Callable[[Theta, Effects], Entries]
) -> HessianStructure:
    """Return the structure near this point, and give its plan to the caller. `entries_at` uses the caller's plan."""
    theta, u = _generic_point(caller, theta, u)
    known = _structures.get(_cache_key(caller))
    if known is not None:
        caller.set_plan(known.plan, known.plan_on_device)
        if known.is_complete(caller, theta, u, entries_at(theta, u)):
            return known
    return widened(caller, None, theta, u)


def widened(caller: KernelCaller, known: HessianStructure | None, theta: Theta, u: Effects) -> HessianStructure:
    """Return the structure with the entries that are not zero at this point as well, and give it to the caller."""

    def finite_product(seed: Effects) -> Effects:
        # A row that is not finite would seem full. Where there is one the search fails, and says so.
        product = _inner_product(caller, theta, u, seed)
        return np.where(np.isfinite(product), product, 0.0)

    pattern = symmetric_pattern(finite_product, u.size) + sparse.eye_array(u.size, dtype=bool, format="csr")
    if known is not None:
        pattern = pattern + known.pattern
        if pattern.nnz == known.pattern.nnz and not isinstance(known.plan.method, FactoredHessian):
            return known  # What differed was rounding error.
    tiling = plan_tiling(pattern)
    if tiling is None:
        raise InputError(
            f"The {u.size:,} random effects of {listing(caller.problem.space.random)} meet each other in too many "
            "ways to be integrated out. Make the states of a process the effects, and not its innovations."
        )
    work = u.size + sum(leaf.size for leaf in jax.tree.leaves(caller.problem.data))
    colouring = colour_symmetric(pattern, work)
    colours = colouring.palette.size
    factored = None
    if known is None and colours > FEW_COLOURS and colours * work > LITTLE_WORK:
        factored = _factored_hessian(caller, pattern, theta, u, colours, work)
    rows, columns = lower_triangle(pattern)
    diagonal = np.flatnonzero(rows == columns).astype(np.int32)
    plan = SparsePlan(factored or colouring, tiling, diagonal, np.where(rows == columns, 0.5, 1.0))
    structure = HessianStructure(pattern, rows, columns, plan, caller.to_device(plan))
    caller.set_plan(plan, structure.plan_on_device)
    _structures.put(_cache_key(caller), structure)
    return structure


def _inner_product(caller: KernelCaller, theta: Theta, u: Effects, seed: Effects) -> Effects:
    """Return H times the seed, exactly."""
    return caller(joint_hessian_product, theta, u, np.zeros_like(theta), seed).u


def _cache_key(caller: KernelCaller) -> Hashable:
    leaves, tree = jax.tree.flatten(caller.problem)
    return tree, tuple(leaf.shape for leaf in leaves), caller.device


def _factored_hessian(
    caller: KernelCaller, pattern: sparse.csr_array, theta: Theta, u: Effects, colours: int, work: int
) -> FactoredHessian | None:
    """Return a plan for H = J' F J, if that is cheaper than a plain colouring with so many colours."""

    def zero_predictors(problem: Problem, theta: Theta, u: Effects) -> jax.Array:
        return jax.numpy.zeros(LinearPredictors(partial(joint, problem, theta), u).size)

    size = jax.eval_shape(zero_predictors, caller.problem, theta, u).size
    products = partial(caller, predictor_products, theta, u)
    inner = symmetric_pattern(lambda seed: products(np.zeros_like(u), seed)[1], size, most_buckets=colours)
    if inner is None:
        return None
    jacobian, unknown = sparse_rows(
        lambda seed: products(seed, np.zeros(size))[0],
        shape=(size, u.size),
        wanted=np.flatnonzero(np.diff(inner.indptr)),
        worthwhile=lambda buckets, _: buckets < 4 * colours + 50,
    )
    if unknown.size:
        return None
    return plan_factored_hessian(pattern, inner, jacobian, work, FACTORED_BUDGET * colours * work)


def _generic_point(caller: KernelCaller, theta: Theta, u: Effects) -> tuple[Theta, Effects]:
    """Return a point nearby where no entry is zero by accident, as many are where a correlation starts at zero."""
    random = np.random.default_rng(0)
    outer, effects = split_space(caller.problem.space)

    def nudged(x: np.ndarray, space: Space, size: float) -> np.ndarray:
        step = size * random.uniform(0.5, 1, x.size) * np.minimum(1, space.upper - space.lower) * (space.phase > 0)
        return x + np.where(x + step < space.upper, step, -step)

    for size in NUDGES:
        point = nudged(theta, outer, size), nudged(u, effects, size)
        if np.isfinite(_inner_product(caller, *point, np.ones_like(u))).all():
            return point
    if caller.use_strong_zeros():
        return _generic_point(caller, theta, u)
    return theta, u
