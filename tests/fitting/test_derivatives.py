"""Automatic derivatives against finite differences, and the templates under JAX's transformations."""

import re
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon.fitting import kernels
from runrecon.hessian.arrowhead import ArrowheadPattern, arrowhead_hessian, invert, pattern_by_row
from runrecon.hessian.elements import component_values, element_hessian, find_elements
from runrecon.model.problem import flat_objective

pytestmark = pytest.mark.usefixtures("x64")
MODELS = ["kuskokwim-2023", "kuskokwim-2014", "nushagak"]


def central_differences(function, x, h=2e-5):
    def slope(step):
        return (8 * (function(x + step) - function(x - step)) - function(x + 2 * step) + function(x - 2 * step)) / 12

    return np.array([slope(step) / h for step in h * np.eye(x.size)])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_gradient_and_hessian_at_and_away_from_the_optimum(model, fitted):
    problem = rr.build(model)
    space, objective = problem.space, partial(flat_objective, problem)
    value, gradient, hessian = map(jax.jit, (objective, jax.grad(objective), jax.hessian(objective)))
    shares = np.random.default_rng(1).uniform(0.1, 0.9, (3, space.start.size))
    optimum = fitted(model).parameters["estimate"].to_numpy()
    for x in optimum, space.start, *(space.lower + shares * (space.upper - space.lower)):
        noise = 1e-8 * (1 + abs(value(x)))
        assert_allclose(gradient(x), central_differences(value, x), rtol=1e-6, atol=max(noise, 2e-5))
        assert_allclose(hessian(x), central_differences(gradient, x), rtol=1e-6, atol=noise)
    free = (fitted(model).parameters["status"] == "estimated").to_numpy()
    expected = np.linalg.inv(central_differences(gradient, optimum)[np.ix_(free, free)])
    assert_allclose(fitted(model).covariance.loc[free, free], expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_templates_batch_over_parameters_data_and_controls(model):
    first = rr.build(model)
    second = jax.tree.map(lambda x: x * 0.99, (first.data, first.controls))
    second = eqx.tree_at(lambda problem: (problem.data, problem.controls), first, second)
    second = eqx.tree_at(lambda problem: problem.space.start, second, first.space.start + 0.01)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)

    def evaluate(problem):
        p = problem.unflatten(problem.space.start)
        return problem.objective(p), problem.report(p)["escapement"].value

    values, escapements = jax.jit(jax.vmap(evaluate))(both)
    for i, problem in enumerate([first, second]):
        value, escapement = jax.jit(evaluate)(problem)
        assert_allclose(values[i], value, rtol=1e-12, equal_nan=False)
        assert_allclose(escapements[i], escapement, rtol=1e-12)
    assert values[0] != values[1]


@pytest.mark.slow
def test_gradient_by_name_and_label():
    problem = rr.build("kuskokwim-2023")
    gradient = jax.jit(jax.grad(problem.objective))(problem.parameters())
    up, down = (jax.jit(problem.objective)(problem.parameters({"log_q[restricted]": -11 + h})) for h in (1e-5, -1e-5))
    assert gradient["log_q[restricted]"] == gradient.log_q[1]
    assert float(gradient["log_q[restricted]"]) == pytest.approx(float(up - down) / 2e-5, rel=1e-7)


def test_the_fit_lowers_for_cuda_without_host_callbacks():
    def whole_fit(problem):
        x = problem.space.start
        along = [function(False, problem, x, x[None]) for function in (kernels.hessian_products, kernels.report_jvps)]
        return kernels.value_and_grad(False, problem, x), along, kernels.describe_components(False, problem, x, x)

    lowered = jax.jit(lambda problem: jax.tree.leaves(whole_fit(problem)))
    exported = jax.export.export(lowered, platforms=["cuda"])(rr.build("kuskokwim-2023"))
    assert exported.platforms == ("cuda",)
    assert not re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert "xf32" not in exported.mlir_module()


@pytest.mark.slow
def test_an_arrow_hessian_equals_the_dense_one():
    problem = rr.build("nushagak")
    names, objective = problem.space.names, partial(flat_objective, problem)
    blocks = [[i for i, name in enumerate(names) if name.endswith(f"[{year}]")] for year in range(1968, 2021)]
    pattern = ArrowheadPattern(len(names), tuple(map(tuple, blocks)))
    x, vector = problem.space.start, np.random.default_rng(2).normal(size=len(names))
    dense = jax.jit(jax.hessian(objective))(x)
    arrow, exact = jax.jit(lambda x: arrowhead_hessian(objective, x, pattern))(x)
    assert exact and pattern.matches(np.asarray(dense))
    assert_allclose(arrow @ vector, dense @ vector, rtol=1e-9, atol=1e-8)
    assert_allclose(arrow.diagonal(), np.diagonal(dense), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("blocks", [(), ((0,), (3,), (5,)), ((0, 1), (2, 3))])
def test_solving_with_an_arrow(blocks):
    pattern, random = ArrowheadPattern(7, blocks), np.random.default_rng(3)
    matrix = random.uniform(-0.15, 0.15, (7, 7))
    for i, block in enumerate(blocks):
        for other in blocks[:i] + blocks[i + 1 :]:
            matrix[np.ix_(block, other)] = 0
    matrix, vector = (matrix + matrix.T) / 2 + np.eye(7), random.normal(size=7)

    @jax.jit
    def solved(matrix):
        arrow, _ = arrowhead_hessian(lambda x: 0.5 * x @ matrix @ x, jnp.zeros(7), pattern)
        inverse = invert(arrow, 1e-8, 1e-8)
        return inverse.times(vector, pattern), inverse.least_eigenvalue

    solution, least = solved(matrix)
    assert_allclose(solution, np.linalg.solve(matrix, vector), rtol=1e-10)
    assert least > 0.5
    for i in 0, 6:
        saddle = matrix - 2 * np.diag(np.arange(7) == i)
        solution, least = solved(saddle)
        assert least < 0
        assert solution @ vector > 0


@pytest.mark.slow
def test_a_hessian_from_cells_equals_the_dense_one():
    """With empty cells, a costly term, a concentrated one and a plain penalty."""
    years, random = range(2001, 2007), np.random.default_rng(5)
    counts = np.where(random.random((6, 3)) < 0.4, np.nan, random.poisson(20, (6, 3)))
    template = rr.Template(
        prepare=lambda table, c: [rr.Observations(counts, years, list("abc")), rr.Observations(years, years, "d")],
        parameters=lambda data, c: {"n": rr.Parameter(years, start=3), "k": rr.Parameter(range(4), start=0.1)},
        objective=lambda p, data, c: {
            "counts": rr.poisson(data[0], jnp.exp(p.n[:, None] + p.k[:3] ** 2)),
            "effort": rr.concentrated_lognormal(data[1], p.n * p.k[3]),
            "penalty": jnp.cosh(p.k),
        },
    )
    problem, x = rr.build(template), np.append(random.normal(3, 0.3, 6), [0.1, 0.2, 0.3, 2.4])
    pattern, elements = find_elements(problem, x, pattern_by_row(problem.space.layout, tuple(years)), jax.devices()[0])
    assert (len(pattern.blocks), len(pattern.shared), len(elements.seeds)) == (6, 5, 3)

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def both(x, error):
        gradient = jax.grad(lambda x: component_values(problem, elements, x).sum())(x)
        arrow, exact = element_hessian(problem, elements, pattern, jnp.append(x, 0), jnp.append(gradient + error, 0))
        return jax.vmap(arrow.__matmul__)(np.eye(11)), exact, jax.hessian(partial(flat_objective, problem))(x)

    wider, exact, dense = both(x, 0.0)
    assert exact and not both(x, 1e-3)[1]
    assert_allclose(wider[:10, :10] - np.outer(wider[10, :10], wider[10, :10]) / wider[10, 10], dense, atol=1e-10)
