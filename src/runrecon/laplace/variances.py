"""The variances of reported values at known theta: the diagonal of J H^-1 J', where J is their Jacobian in u.

J is never formed whole. A row with a few entries needs only as many entries of H^-1, and a long one takes a solve.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from runrecon.hessian.ordering import Tiling, plan_tiling
from runrecon.hessian.products import Scalar
from runrecon.hessian.sparse_ldl import factorize, inverse_entries
from runrecon.hessian.sparsity import Indices, entry_pairs, find_entries, lower_triangle, sparse_rows
from runrecon.laplace.joint import Effects, Entries, Theta, observed_values, reported_values, with_observed_values
from runrecon.laplace.kernels import Partials
from runrecon.laplace.marginal import LaplaceFit
from runrecon.model.problem import Problem

SHORT_ROW = 32  # The most entries in a row that is taken pair by pair
MOST_SOLVES = 500  # For more rows than this, a factorization with their pairs in it is quicker than a solve for each.
MOST_JACOBIAN_BUCKETS = 500


def report_jvp(
    problem: Problem, theta: Theta, u: Effects, along_theta: Theta, along_u: Effects
) -> Float[Array, " reported"]:
    return jax.jvp(partial(reported_values, problem), (theta, u), (along_theta, along_u))[1]


def report_gradient(problem: Problem, theta: Theta, u: Effects, row: Int[Array, ""]) -> Partials:
    """Return the derivatives of one reported value."""

    def element(at: Partials) -> Scalar:
        values = reported_values(with_observed_values(problem, at.y), at.theta, at.u)
        return jnp.sum(jnp.where(jnp.arange(values.size) == row, values, 0.0))

    return jax.grad(element)(Partials(theta, u, observed_values(problem)))


def _selected_inverse(problem: Problem, tiling: Tiling, entries: Entries) -> Entries:
    return inverse_entries(tiling, factorize(tiling, entries)[0])


def conditional_variances(
    fit: LaplaceFit, finite: Bool[np.ndarray, " reported"], undetermined: Bool[np.ndarray, " effect"]
) -> tuple[Float[np.ndarray, " reported"], Bool[np.ndarray, " reported"]]:
    """Return the variance of each reported value, and whether it depends on the effects at all.

    It is NaN for a value that is not `finite`, or that depends on an effect whose own variance is `undetermined`.
    """
    caller, mode = fit.marginal.caller, fit.point.mode
    shape = finite.size, mode.u.size
    product = partial(caller, report_jvp, mode.theta, mode.u, np.zeros_like(mode.theta))
    jacobian, long_rows = sparse_rows(
        product, shape, np.flatnonzero(finite), lambda buckets, left: buckets <= min(left, MOST_JACOBIAN_BUCKETS)
    )
    variances = np.where(finite, 0.0, np.nan)
    depends = np.diff(jacobian.indptr) > 0

    def solve_row(row: int, gradient: Effects) -> None:
        variances[row] = np.nan if gradient[undetermined].any() else gradient @ fit.marginal.inner.solve(mode, gradient)
        depends[row] = gradient.any()

    spoiled = []  # In reverse mode, a NaN in any reported value can spread to the gradients of all.
    for row in long_rows:
        gradient = caller(report_gradient, mode.theta, mode.u, np.array(row)).u
        if np.isfinite(gradient).all():
            solve_row(row, gradient)
        else:
            spoiled.append(row)
    if spoiled:
        jacobian = jacobian + sparse_rows(product, shape, np.array(spoiled), lambda *_: True)[0]

    lengths = np.diff(jacobian.indptr)
    short = np.flatnonzero((lengths > 0) & (lengths <= SHORT_ROW))
    owner, left, right = entry_pairs(jacobian, short, short)
    i, j = jacobian.indices[left], jacobian.indices[right]
    inverse, known = inverse_at(fit, np.maximum(i, j), np.minimum(i, j), owner, MOST_SOLVES)
    products = np.where(undetermined[i], np.nan, jacobian.data[left] * inverse * jacobian.data[right])
    variances[short] = np.maximum(np.bincount(owner, products, short.size), 0.0)
    depends[short] = True
    for row in [*short[np.unique(owner[~known])], *np.flatnonzero(lengths > SHORT_ROW)]:
        solve_row(row, jacobian[[row]].toarray()[0])
    return variances, depends


def conditional_covariance(fit: LaplaceFit, chosen: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
    """Return the whole of J H^-1 J' for some of the parameters and reported values, numbered in that order."""
    marginal, mode = fit.marginal, fit.point.mode
    random = marginal.caller.problem.space.is_random
    among_effects = np.where(random, np.cumsum(random) - 1, -1)

    def gradient(i: int) -> Effects:
        if i < random.size:
            return ((np.arange(mode.u.size) == among_effects[i]) & (marginal.effects.phase > 0)).astype(float)
        return marginal.caller(report_gradient, mode.theta, mode.u, np.array(i - random.size)).u

    jacobian = sparse.vstack([sparse.csr_array(gradient(i)[None]) for i in chosen], format="csr")
    return np.array([jacobian @ marginal.inner.solve(mode, jacobian[[k]].toarray()[0]) for k in range(len(chosen))])


def inverse_at(
    fit: LaplaceFit, i: Indices, j: Indices, owner: Indices, most_lacking: int
) -> tuple[Entries, Bool[np.ndarray, " entry"]]:
    """Return entries of the lower triangle of H^-1, and a mask of those that are known.

    Those in the pattern of H are at hand. If more than `most_lacking` owners want others, H is factorized again on a
    wider pattern, unless that has too much fill.
    """
    structure, inverse = fit.marginal.inner.structure, fit.point.inverse
    found = find_entries(structure.rows, structure.columns, i, j)
    if np.unique(owner[found < 0]).size > most_lacking:
        wanted = sparse.csr_array((np.ones(i.size, bool), (i, j)), shape=structure.pattern.shape)
        pattern = structure.pattern + wanted + wanted.T
        tiling = plan_tiling(pattern)
        if tiling is not None:
            rows, columns = lower_triangle(pattern)
            entries = np.zeros(rows.size)
            entries[find_entries(rows, columns, structure.rows, structure.columns)] = fit.point.mode.iterate.entries
            inverse = fit.marginal.caller.once(_selected_inverse, tiling, entries)
            found = find_entries(rows, columns, i, j)
    return inverse[found], found >= 0
