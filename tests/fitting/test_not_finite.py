"""Infinite slopes and values that are no numbers stay where they arise, and are named."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon import sensitivity
from runrecon.jaxtools.strong_zeros import with_strong_zeros

Y = np.array([1.0, 2.0, 6.0])


def objective(p, data, c):
    factor = 1 + jnp.sqrt(p.s[0])
    return {"y": rr.normal(data, p.a * factor, factor), "b": 0.5 * (p.s[1] + 1) ** 2}


def report(p, data, c):
    return {
        "mean": p.a * (1 + jnp.sqrt(p.s[0])),
        "log": jnp.log(p.s[1]),
        "pole": p.a / p.s[0],
        "cusp": jnp.sqrt(p.a - jax.lax.stop_gradient(p.a)),
    }


ROOTED = rr.Template(
    prepare=lambda table, c: rr.Observations(Y, [1, 2, 3], "y"),
    parameters=lambda data, c: {"a": rr.Parameter(start=1), "s": rr.Parameter([0, 1], start=1, fixed=[0, np.nan])},
    objective=objective,
    report=report,
)


@pytest.fixture(scope="module")
def fit():
    return rr.fit(ROOTED)


@pytest.mark.slow
def test_a_fixed_parameter_is_a_constant(fit):
    assert fit.converged
    assert_allclose(fit.parameters[["estimate", "se"]], [[3, 3**-0.5], [0, np.nan], [-1, 1]])
    assert_allclose(fit.reported.loc[0, ["estimate", "se"]].astype(float), [3, 3**-0.5])
    assert_allclose(fit.residuals["influence"], 1 / 3)


@pytest.mark.slow
def test_a_reported_value_that_is_not_finite_is_named_and_has_no_se(fit):
    assert_allclose(fit.reported["estimate"][1:], [np.nan, np.inf, 0])
    assert fit.reported.loc[1:, ["se", "lower", "upper"]].isna().all(axis=None)
    assert "has no SE: log (nan), pole (inf)." in fit.warnings[0]
    assert "no SE for cusp: the slope" in fit.warnings[1]


@pytest.mark.slow
def test_an_infinite_slope_can_hold_a_parameter_on_its_bound():
    """The SD of the data is under 1, so the root would be less than 0."""
    settings = {"parameters": {"s[0]": {"fixed": False, "start": 0.5, "lower": 0}}}
    fit = rr.fit(replace(ROOTED, prepare=lambda table, c: rr.Observations(Y / 10, [1, 2, 3], "y")), None, settings)
    assert fit.converged
    assert list(fit.parameters["status"]) == ["estimated", "at lower bound", "estimated"]
    assert_allclose(fit.parameters["se"], [3**-0.5, np.nan, 1])


def test_strong_zeros_reach_into_loops_and_branches(x64):
    def total(x):
        def add(sum, factor):
            return sum + jax.lax.cond(factor > 0, lambda: factor * x[0] ** 2 * (1 + jnp.sqrt(x[1])), lambda: x[0]), None

        return jax.lax.scan(add, 0.0, np.array([1.0, -1.0, 2.0]))[0]

    def curvature(x):
        return jax.jvp(jax.grad(total), (x,), (np.array([1.0, 0.0]),))[1][0]

    x = np.array([3.0, 0.0])
    assert np.isnan(jax.jit(curvature)(x))
    assert jax.jit(with_strong_zeros(curvature))(x) == 6


@pytest.mark.slow
def test_a_fixed_parameter_is_a_constant_in_a_batch(monkeypatch):
    monkeypatch.setattr("runrecon.sensitivity.job.find_optimum", lambda *arguments: pytest.fail("not settled"))

    def near_zero(p, data, c):
        return {"mean": p.a * (1 + jnp.sqrt(p.s[0])), "log": jnp.log(p.a - 2.9)}

    result = sensitivity.bootstrap(replace(ROOTED, report=near_zero), n=400)
    assert result.converged
    assert result.summary.set_index("quantity").loc["mean", "coverage"] == pytest.approx(0.95, abs=0.035)
    assert "not a finite number: log (" in result.warnings[0]
