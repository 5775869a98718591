"""The Hessian of crossed effects, at the cost of its nonzeros.

Where each level of one factor meets many of another, the Hessian needs a colour for nearly every level. But the
effects then enter through linear predictors v = J u, each of which holds only a few. So H = J' F J, where F is the
Hessian in v, and both J and F take few colours. `jaxtools.linearity` finds the predictors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from runrecon.hessian.colouring import Colouring, colour_columns, colour_symmetric
from runrecon.hessian.products import AnyArray, take
from runrecon.hessian.sparsity import entry_pairs, find_entries, lower_triangle
from runrecon.jaxtools.linearity import LinearPredictors


class FactoredHessian(NamedTuple):
    """The colourings of F and J, and for each product J[r, i] F[r, s] J[s, j] its three entries and H[i, j]'s."""

    inner: Colouring
    jacobian: Colouring
    left: Int[AnyArray, " product"]
    middle: Int[AnyArray, " product"]
    right: Int[AnyArray, " product"]
    targets: Int[AnyArray, " product"]

    def entries(self, predictors: LinearPredictors, count: int) -> Float[Array, " count"]:
        """Return the entries of the lower triangle of H."""
        jacobian = self.jacobian.entries(predictors.jacobian_product)
        inner = self.inner.entries(predictors.hessian_product)
        products = take(jacobian, self.left) * take(inner, self.middle) * take(jacobian, self.right)
        return jnp.zeros(count).at[self.targets].add(products, mode="promise_in_bounds", wrap_negative_indices=False)


def plan_factored_hessian(
    pattern: sparse.csr_array, inner: sparse.csr_array, jacobian: sparse.csr_array, work: int, budget: float
) -> FactoredHessian | None:
    """Return the plan for these patterns of H, F and J; None unless it touches fewer numbers than `budget`."""
    jacobian = sparse.csr_array(jacobian != 0)
    jacobian.sort_indices()
    r, s = lower_triangle(inner)
    mirrored = np.flatnonzero(r != s)
    middle = np.append(np.arange(r.size), mirrored)
    r, s = np.append(r, s[mirrored]), np.append(s, r[mirrored])
    lengths = np.diff(jacobian.indptr).astype(int)
    products = (lengths[r] * lengths[s]).sum()
    if not 0 < products < budget:
        return None
    of_inner = colour_symmetric(inner, work)
    of_jacobian = colour_columns(jacobian, work)
    if products + work * (of_inner.palette.size + of_jacobian.palette.size / 4) > budget:
        return None
    pair, left, right = entry_pairs(jacobian, r, s)
    targets = find_entries(*lower_triangle(pattern), jacobian.indices[left], jacobian.indices[right])
    kept = targets >= 0
    indices = (part[kept].astype(np.int32) for part in (left, middle[pair], right, targets))
    return FactoredHessian(of_inner, of_jacobian, *indices)
