"""Finding, colouring and factorizing sparse Hessians, each against the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from runrecon.hessian import ordering, sparse_ldl
from runrecon.hessian.colouring import colour_symmetric
from runrecon.hessian.linear_predictors import plan_factored_hessian
from runrecon.hessian.sparsity import lower_triangle, sparse_rows, symmetric_pattern
from runrecon.jaxtools.linearity import LinearPredictors


def band(size, width):
    return sparse.diags_array(
        [np.ones(size - abs(k)) for k in range(-width, width + 1)], offsets=range(-width, width + 1)
    )


def crossing(first, second, count, seed=0):
    random = np.random.default_rng(seed)
    levels = np.concatenate([random.integers(first, size=count), first + random.integers(second, size=count)])
    design = sparse.csr_array(
        (np.ones(2 * count), (np.tile(np.arange(count), 2), levels)), shape=(count, first + second)
    )
    return design.T @ design + sparse.eye_array(first + second)


def definite(shape, seed=0):
    """A positive definite matrix with this pattern."""
    below = sparse.csr_array(sparse.tril(shape, -1), dtype=float)
    below.data = np.random.default_rng(seed).uniform(-1, 1, below.nnz)
    return sparse.csr_array(below + below.T + sparse.diags_array(1 + abs(below + below.T).sum(axis=1)))


def counting(matrix):
    def product(seed):
        product.calls += 1
        return matrix @ seed

    product.calls = 0
    return product


@given(st.integers(1, 120), st.floats(0, 0.3), st.integers(0, 3), st.integers(0, 1000))
def test_products_reveal_any_pattern_and_its_colours_every_entry(size, density, hubs, seed):
    shape = np.random.default_rng(seed).random((size, size)) < density**2
    shape[:, :hubs] = True
    matrix = definite(sparse.csr_array(shape), seed)
    pattern = symmetric_pattern(counting(matrix), size)
    assert np.array_equal(pattern.toarray(), matrix.toarray() != 0)
    colouring = colour_symmetric(pattern, size)
    products = np.array([matrix @ (colouring.colours == colour) for colour in colouring.palette.ravel()])
    assert np.array_equal(products.ravel()[colouring.positions], matrix.toarray()[lower_triangle(pattern)])


@pytest.mark.parametrize(
    ("shape", "most_products", "colours"),
    [
        (sparse.eye_array(20_000), 6, 1),
        (band(20_000, 1), 6, 3),
        (sparse.kron(band(5_000, 1), np.ones((3, 3))), 60, 9),
        (sparse.block_array([[band(20_000, 1), None], [np.ones((1, 20_000)), np.ones((1, 1))]]), 200, 4),
    ],
    ids=["groups", "series", "three series", "series and a shared effect"],
)
def test_products_colours_and_fill_do_not_grow_with_the_effects(shape, most_products, colours):
    product = counting(matrix := definite(shape))
    pattern = symmetric_pattern(product, matrix.shape[0])
    assert (pattern != (matrix != 0)).nnz == 0 and product.calls <= most_products
    assert colour_symmetric(pattern, 1).palette.size == colours
    assert ordering.plan_tiling(pattern).sources.size <= 1.01 * lower_triangle(pattern)[0].size


def test_short_rows_are_found_with_their_values_and_long_ones_are_left():
    matrix = sparse.csr_array(sparse.vstack([definite(band(900, 1)), np.ones((1, 900))]))
    rows, long = sparse_rows(counting(matrix), matrix.shape, np.arange(901), lambda buckets, left: buckets <= left)
    assert long.tolist() == [900] and abs(rows[:900] - matrix[:900]).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "width"), [(crossing(150, 40, 600), 1), (crossing(403, 80, 500), 8)], ids=["numbers", "tiles"]
)
def test_the_factor_gives_what_the_dense_matrix_does(shape, width, x64, monkeypatch):
    monkeypatch.setitem(ordering.COSTS, 9 - width, (1e9, 1e9, 1e9))
    matrix, change = definite(shape), definite(shape, 1)
    tiling, (i, j) = ordering.plan_tiling(matrix != 0), lower_triangle(matrix != 0)
    assert tiling.order.shape[1] == width and 0 < len(tiling.starts) - 1 < len(tiling.order)  # Both parts are in use.
    matrix, change, vector = matrix.toarray(), change.toarray(), np.cos(np.arange(matrix.shape[0]))

    def everything(tiling, entries):
        factor, pivots = sparse_ldl.factorize(tiling, entries)
        draw, pull_back = jax.vjp(lambda z: sparse_ldl.correlate(tiling, factor, z), jnp.ones(tiling.order.shape))
        twice = sparse_ldl.correlate(tiling, factor, pull_back(vector + 0 * draw)[0])
        inverses = jax.jvp(lambda entries: sparse_ldl.inverse_of(tiling, entries), (entries,), (change[i, j],))
        return jnp.log(pivots).sum(), sparse_ldl.solve(tiling, factor, vector), twice, *inverses

    compiled = jax.jit(everything, compiler_options={"xla_backend_optimization_level": 0})
    inverse = np.linalg.inv(matrix)
    solved, slope = inverse @ vector, -inverse @ change @ inverse
    expected = np.linalg.slogdet(matrix)[1], solved, solved, inverse[i, j], slope[i, j]
    for found, wanted in zip(compiled(tiling, matrix[i, j]), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-14)
    assert not np.isfinite(compiled(tiling, (matrix - 5 * np.eye(len(matrix)) * matrix.max())[i, j])[0])


@pytest.mark.slow
def test_crossed_effects_take_few_colours_at_their_predictors(x64):
    random = np.random.default_rng(0)
    first, second, u = random.integers(40, size=400), 40 + random.integers(30, size=400), random.normal(size=70)

    def objective(u):
        predictor = jnp.where(first > 2, 0.5 * u[first] + u[second] / 3, 1.0)
        return jnp.sum(jnp.exp(predictor) - 2 * predictor) + jnp.sum(jnp.diff(u) ** 2) + jnp.log(2 + u[0] * u[69] ** 2)

    dense, predictors = np.asarray(jax.jit(jax.hessian(objective))(u)), LinearPredictors(objective, u)
    across = jax.jit(predictors.hessian_product)
    curvature = symmetric_pattern(lambda v: np.asarray(across(v)), predictors.size)
    curved, along = np.flatnonzero(np.diff(curvature.indptr)), jax.jit(predictors.jacobian_product)
    jacobian, _ = sparse_rows(lambda v: np.asarray(along(v)), (predictors.size, 70), curved, lambda *_: True)
    pattern = sparse.csr_array(dense != 0)
    factored = plan_factored_hessian(pattern, curvature, jacobian, 400, np.inf)
    assert factored.inner.palette.size <= 2 and colour_symmetric(pattern, 400).palette.size > 30
    entries = jax.jit(lambda factored: factored.entries(predictors, lower_triangle(pattern)[0].size))(factored)
    np.testing.assert_allclose(entries, dense[lower_triangle(pattern)], rtol=1e-12)
