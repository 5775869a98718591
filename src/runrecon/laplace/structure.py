"""Finding the pattern of the inner Hessian, and confirming it.

The pattern is found at a point chosen at random, and is kept for other problems of the same shape. It is never
trusted: other index data, or another branch of the model, may bring other entries. So it is held against an exact
product at the start, wherever the outer Hessian is taken, and at the end.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from scipy import sparse

from runrecon.errors import InputError, listing
from runrecon.fitting.laplace import kernels
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.colouring import colour_symmetric
from runrecon.fitting.laplace.joint import joint, part
from runrecon.fitting.laplace.kernels import Plan
from runrecon.fitting.laplace.lifting import Lift, Lifted, plan_lift
from runrecon.fitting.laplace.ordering import plan_tiling
from runrecon.fitting.laplace.patterns import lower
from runrecon.fitting.laplace.sparsity import sparse_rows, symmetric_nonzeros
from runrecon.model.parameters import Space

AGREEMENT = 1e-9  # Of a product, relative to the sizes of its terms
WORTH_LIFTING = 50_000  # Colours times numbers. Below this, lifting saves less than it takes to compile.
MOST_KEPT = 16

_kept: OrderedDict[Any, "Structure"] = OrderedDict()
_lock = Lock()


@dataclass(frozen=True)
class Structure:
    pattern: sparse.csr_array
    rows: np.ndarray  # Of each entry of the lower triangle
    columns: np.ndarray
    plan: Plan
    sent: list[Any]  # The plan's arrays on the device

    def times(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The symmetric matrix with these entries, times a vector."""
        halved = entries * self.plan.shares
        both = (self.rows, self.columns), (self.columns, self.rows)
        return sum((np.bincount(i, halved * vector[j], vector.size) for i, j in both), np.zeros(vector.size))

    def holds(self, call: Caller, theta: np.ndarray, u: np.ndarray, entries: np.ndarray) -> bool:
        """Whether the entries are the whole Hessian. Where that is not finite, nothing speaks against them."""
        probe = np.random.default_rng(0).uniform(1, 2, u.size)
        exact = call(kernels.product, theta, u, np.zeros_like(theta), probe).u
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.abs(self.times(entries, probe) - exact)
            return not np.any(error > AGREEMENT * self.times(np.abs(entries), probe))


def first_structure(call: Caller, theta: np.ndarray, u: np.ndarray, entries: Callable[..., np.ndarray]) -> Structure:
    """The structure near this point, which the caller then follows. `entries(theta, u)` uses the caller's plan."""
    theta, u = _nearby(call, theta, u)
    with _lock:
        known = _kept.get(_key(call))
    if known is not None:
        call.follow(known.plan, known.sent)
        if known.holds(call, theta, u, entries(theta, u)):
            return known
    return widened(call, None, theta, u)


def widened(call: Caller, known: Structure | None, theta: np.ndarray, u: np.ndarray) -> Structure:
    """The structure with the entries that are not zero at this point as well."""
    still = np.zeros_like(theta)
    pattern = symmetric_nonzeros(lambda seed: _finite(call(kernels.product, theta, u, still, seed).u), u.size)
    pattern = pattern + sparse.eye_array(u.size, dtype=bool, format="csr")
    if known is not None:
        pattern = pattern + known.pattern
        if pattern.nnz == known.pattern.nnz and not isinstance(known.plan.method, Lift):
            return known  # What differed was rounding error.
    if (tiling := plan_tiling(pattern)) is None:
        raise InputError(
            f"The {u.size:,} random effects of {listing(call.problem.space.random)} meet each other in too many "
            "ways to be integrated out. Make the states of a process the effects, and not its innovations."
        )
    work = u.size + sum(leaf.size for leaf in jax.tree.leaves(call.problem.data))
    colouring, (rows, columns) = colour_symmetric(pattern, work), lower(pattern)
    colours, lift = colouring.palette.size, None
    if known is None and colours > 8 and colours * work > WORTH_LIFTING:
        lift = _lift(call, pattern, theta, u, colours, work)
    diagonal = np.flatnonzero(rows == columns).astype(np.int32)
    plan = Plan(lift or colouring, tiling, diagonal, np.where(rows == columns, 0.5, 1.0))
    structure = Structure(pattern, rows, columns, plan, call.sent(plan))
    call.follow(plan, structure.sent)
    with _lock:
        _kept[_key(call)] = structure
        if len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
    return structure


def _key(call: Caller) -> Any:
    leaves, structure = jax.tree.flatten(call.problem)
    return structure, tuple(leaf.shape for leaf in leaves), call.device


def _lift(
    call: Caller, pattern: sparse.csr_array, theta: np.ndarray, u: np.ndarray, colours: int, work: int
) -> Lift | None:
    sizes = []
    jax.eval_shape(lambda *at: sizes.append(Lifted(partial(joint, *at[:2]), at[2]).size), call.problem, theta, u)
    products, none = partial(call, kernels.lifted_products, theta, u), np.zeros(sizes[0])
    curvature = symmetric_nonzeros(lambda seed: products(np.zeros_like(u), seed)[1], none.size, most=colours)
    if curvature is None:
        return None
    curved, shape = np.flatnonzero(np.diff(curvature.indptr)), (none.size, u.size)
    jacobian, unknown = sparse_rows(
        lambda seed: products(seed, none)[0], shape, curved, lambda buckets, _: buckets < 4 * colours + 50
    )
    return None if unknown.size else plan_lift(pattern, curvature, jacobian, work, 0.7 * colours * work)


def _nearby(call: Caller, theta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point where no entry is zero by accident, as many are where a correlation or the effects start at zero."""
    random = np.random.default_rng(0)

    def moved(x: np.ndarray, space: Space, size: float) -> np.ndarray:
        step = size * random.uniform(0.5, 1, x.size) * np.minimum(1, space.upper - space.lower) * (space.phase > 0)
        return x + np.where(x + step < space.upper, step, -step)

    for size in 0.1, 1e-3, 1e-6:
        point = moved(theta, part(call.problem.space, False), size), moved(u, part(call.problem.space, True), size)
        if np.isfinite(call(kernels.product, *point, np.zeros_like(theta), np.ones_like(u)).u).all():
            return point
    return _nearby(call, theta, u) if call.strengthen() else (theta, u)


def _finite(product: np.ndarray) -> np.ndarray:
    """A row that is not finite would seem full. Where there is one the search fails, and says so."""
    return np.where(np.isfinite(product), product, 0.0)
