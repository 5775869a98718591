"""Small problems on which other fitting tools go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import runrecon as rr


def toy(objective, report=lambda p: {}, **parameters):
    return rr.Template(
        parameters=lambda data, c: parameters,
        objective=lambda p, data, c: objective(p),
        report=lambda p, data, c: report(p),
    )


def table(fit):
    return fit.parameters.set_index("parameter")


BOWL = toy(
    lambda p: {"bowl": (p.x - 5) ** 2},
    lambda p: {"double": 2 * p.x},
    x=rr.Parameter(start=0.5, lower=0, upper=1),
)


def test_an_optimum_beyond_the_bound_is_flagged():
    fit = rr.fit(BOWL)
    assert fit.converged
    assert list(table(fit).loc["x", ["estimate", "status", "gradient"]]) == [1, "at upper bound", -8]
    assert "x is on its upper bound of 1" in fit.warnings[0]
    assert fit.reported["estimate"][0] == 2
    assert np.isnan([table(fit).loc["x", "se"], fit.reported["se"][0], fit.reported["lower"][0]]).all()


def test_one_free_parameter_with_its_delta_method_se():
    fit = rr.fit(BOWL, settings={"parameters": {"x": {"upper": float("inf")}}})
    assert fit.converged
    assert not fit.warnings
    se = 2 * 0.5**0.5
    assert_allclose(fit.reported.loc[0, "estimate":].astype(float), [10, se, 10 - 1.96 * se, 10 + 1.96 * se])


def test_a_start_outside_the_bounds_is_moved_inside():
    fit = rr.fit(BOWL, settings={"parameters": {"x": {"start": 50, "upper": 10}}})
    assert fit.notices == ["Starts outside their bounds were moved inside: x from 50 to 9.9."]
    assert table(fit).loc["x", "estimate"] == pytest.approx(5)


def test_a_fixed_value_outside_the_bounds_is_refused():
    with pytest.raises(rr.InputError, match="x is fixed at 2, outside its bounds of 0 to 1"):
        rr.fit(BOWL, settings={"parameters": {"x": {"fixed": 2}}})


def test_no_free_parameter():
    fit = rr.fit(BOWL, settings={"parameters": {"x": {"fixed": 1}}})
    assert (fit.converged, fit.objective, list(fit.parameters["status"])) == (True, 16, ["fixed"])
    assert list(fit.reported.loc[0, "estimate":]) == [2, 0, 2, 2]


def test_no_parameter_at_all_and_nothing_reported(tmp_path):
    rr.fit(toy(lambda p: {"constant": 3.0})).save(tmp_path)
    fit = rr.load(tmp_path)
    assert (fit.converged, fit.objective) == (True, 3)
    assert fit.parameters.empty and fit.reported.empty and fit.estimates.empty and fit.correlation.empty
    assert "Converged" in repr(fit)


def test_rosenbrock_in_12_dimensions():
    def valley(p):
        return {"valley": 100 * (p.x[1:] - p.x[:-1] ** 2) ** 2 + (1 - p.x[:-1]) ** 2}

    fit = rr.fit(toy(valley, x=rr.Parameter(range(12), start=-1.2)))
    assert fit.converged
    assert_allclose(fit.parameters["estimate"], 1, atol=1e-8)


def test_an_objective_that_is_infinite_on_its_bound():
    fit = rr.fit(toy(lambda p: {"f": 100 * p.x - jnp.log(p.x)}, x=rr.Parameter(start=0.5, lower=0, upper=1)))
    assert fit.converged
    assert_allclose(table(fit).loc["x", ["estimate", "se"]].astype(float), [0.01, 0.01], rtol=1e-8)


ROOT = toy(lambda p: {"sound": p.x**2, "root": jnp.sqrt(p.x)}, x=rr.Parameter(start=-1))


def test_nan_at_the_start_names_the_component():
    with pytest.raises(rr.InputError, match="starting values the component root is nan"):
        rr.fit(ROOT)


def test_an_infinite_gradient_at_the_start_names_component_and_parameter():
    with pytest.raises(rr.InputError, match="gradient of the component root is not finite for x"):
        rr.fit(ROOT, settings={"parameters": {"x": {"start": 0}}})


PRODUCT = toy(
    lambda p: {"product": 0.5 * (p.a * p.b - 6) ** 2, "other": 2 * (p.c - p.a * p.b) ** 2},
    lambda p: {"product": p.a * p.b, "ratio": p.a / p.b},
    a=rr.Parameter(start=1),
    b=rr.Parameter(start=2),
    c=rr.Parameter(start=0),
)


@pytest.mark.parametrize(
    "changes",
    [{}, {"a": {"upper": 1.2}}, {"a": {"start": 0}, "b": {"start": 0}}],
    ids=["free", "valley ends at a bound", "from the saddle"],
)
def test_only_a_product_is_identified(changes):
    fit = rr.fit(PRODUCT, settings={"parameters": changes})
    assert not fit.converged
    assert len(fit.reasons) == 1
    assert "do not identify a, b:" in fit.reasons[0]
    assert list(fit.parameters["status"]) == ["not identified", "not identified", "estimated"]
    assert_allclose(fit.parameters["se"], [np.nan, np.nan, 1.25**0.5], rtol=1e-6)
    assert_allclose(fit.reported[["estimate", "se"]], [[6, 1], [np.nan, np.nan]], rtol=1e-6)


SLOPE = toy(
    lambda p: {"f": p.kind * jnp.exp(-p.x) + (1 - p.kind) * jnp.abs(p.x - 0.3)},
    kind=rr.Parameter(start=1, phase=-1),
    x=rr.Parameter(start=0),
)


@pytest.mark.parametrize("kind", [1, 0], ids=["minimum at infinity", "kink"])
def test_a_failed_fit_gives_reasons_and_no_standard_errors(kind):
    fit = rr.fit(SLOPE, settings={"parameters": {"kind": {"fixed": kind}}})
    assert isinstance(fit, rr.Fit)
    assert not fit.converged
    assert " x" in fit.reasons[0]
    assert fit.parameters["se"].isna().all()
    assert "NOT CONVERGED" in repr(fit)


def test_badly_scaled_parameters():
    def bowl(p):
        return {"f": ((p.big - 3e9) / 1e8) ** 2 + ((p.small - 2e-7) / 1e-8) ** 2}

    fit = rr.fit(toy(bowl, big=rr.Parameter(start=1), small=rr.Parameter(start=1e-3, lower=0)))
    assert fit.converged
    assert_allclose(fit.parameters["estimate"], [3e9, 2e-7], rtol=1e-8)


def test_phases_hold_a_parameter_until_its_turn():
    # With x at its start of 3, y falls into the well at +1; released together, both go to -1.
    def wells(p):
        return {"f": 5 * (p.x + 1) ** 2 + (p.y**2 - 1) ** 2 + 0.05 * (p.y - p.x) ** 2}

    template = toy(wells, x=rr.Parameter(start=3, phase=7), y=rr.Parameter(start=0.0))
    assert table(rr.fit(template)).loc["y", "estimate"] > 0.9
    reverse = {"parameters": {"x": {"phase": 1}, "y": {"phase": 2}}}
    assert table(rr.fit(template, settings=reverse)).loc["y", "estimate"] < -0.9


def regression(order):
    declared = {"slope": rr.Parameter(["a", "b", "c"], start=0), "log_sd": rr.Parameter(start=0)}
    return rr.Template(
        columns=[rr.Columns(["y", "a", "b", "c"], "a measurement", minimum=None)],
        prepare=lambda table, c: {"y": table.observations("y"), "x": table[["a", "b", "c"]]},
        parameters=lambda data, c: {name: declared[name] for name in order},
        objective=lambda p, data, c: {"y": rr.normal(data["y"], data["x"] @ p.slope, jnp.exp(p.log_sd))},
    )


@pytest.mark.parametrize("order", [("slope", "log_sd"), ("log_sd", "slope")])
def test_declared_order_and_a_fixed_middle_element_against_least_squares(order):
    data = pd.DataFrame(np.random.default_rng(4).normal(size=(30, 4)), columns=list("yabc"))
    assert not jax.config.jax_enable_x64
    fit = rr.fit(regression(order), data, {"parameters": {"slope[b]": {"fixed": 0.5}}})
    assert not jax.config.jax_enable_x64

    x = data[["a", "c"]].to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(x, data["y"] - 0.5 * data["b"])
    ours = table(fit).loc[["slope[a]", "slope[c]"]]
    assert_allclose(ours["estimate"], slopes, rtol=1e-9)  # Far beyond what float32 could give
    assert_allclose(ours["se"], np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 30), rtol=1e-8)
    assert list(table(fit).loc["slope[b]", ["estimate", "status"]]) == [0.5, "fixed"]


def test_evaluating_by_hand_in_float32_is_refused():
    problem = rr.build(BOWL)
    with pytest.raises(rr.InputError, match="jax_enable_x64"):
        problem.objective(problem.parameters())
