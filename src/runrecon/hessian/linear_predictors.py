"""The Hessian of crossed effects, at the cost of its nonzeros.

Where each level of one factor meets many of another, the Hessian needs a colour for nearly every level. But the
effects then enter through linear predictors v = J u, each of which holds only a few. So H = J' F J, where F is the
Hessian in v, and both J and F take few colours. The predictors are found by following u through the traced
objective for as long as it stays linear.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from runrecon.fitting.laplace.colouring import Colouring, colour_columns, colour_symmetric, take
from runrecon.fitting.laplace.patterns import lower, pairs, positions
from runrecon.jaxtools.linearity import LinearPredictors


class Lift(NamedTuple):
    """The colourings of F and J, and for each product J[r, i] F[r, s] J[s, j] its three entries and H[i, j]'s."""

    curvature: Colouring
    jacobian: Colouring
    left: Any
    middle: Any
    right: Any
    targets: Any


class Lifted(LinearPredictors):
    """A function of u, cut at its linear predictors."""

    curvature_product = LinearPredictors.hessian_product

    def entries(self, lift: Lift, count: int) -> Array:
        jacobian, curvature = (
            lift.jacobian.entries(self.jacobian_product),
            lift.curvature.entries(self.curvature_product),
        )
        products = take(jacobian, lift.left) * take(curvature, lift.middle) * take(jacobian, lift.right)
        return jnp.zeros(count).at[lift.targets].add(products, mode="promise_in_bounds", wrap_negative_indices=False)


def plan_lift(
    pattern: sparse.csr_array, curvature: sparse.csr_array, jacobian: sparse.csr_array, work: int, budget: float
) -> Lift | None:
    """From the patterns of H, F and J. None unless it costs less than `budget`, in numbers touched."""
    jacobian = sparse.csr_array(jacobian != 0)
    jacobian.sort_indices()
    r, s = lower(curvature)
    apart = np.flatnonzero(r != s)
    middle, r, s = np.append(np.arange(r.size), apart), np.append(r, s[apart]), np.append(s, r[apart])
    lengths = np.diff(jacobian.indptr).astype(int)
    counts = lengths[r] * lengths[s]
    if not 0 < counts.sum() < budget:
        return None
    colourings = colour_symmetric(curvature, work), colour_columns(jacobian, work)
    if counts.sum() + work * (colourings[0].palette.size + colourings[1].palette.size / 4) > budget:
        return None
    pair, left, right = pairs(jacobian, r, s)
    targets = positions(*lower(pattern), jacobian.indices[left], jacobian.indices[right])
    kept = targets >= 0
    return Lift(*colourings, *(part[kept].astype(np.int32) for part in (left, middle[pair], right, targets)))
