"""Against ADMB 13.2's output for the reports' own templates, on the bundled data."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import runrecon as rr

MODELS = ["kuskokwim-2023", "nushagak"]
# ADMB's barrier holds this off its bound, and its SE there means nothing.
ON_BOUND = "rescs[a.king_salmon]"


def lines(model, suffix):
    return (Path(__file__).parent / f"{model.replace('-', '_')}.{suffix}").read_text().splitlines()


def par(model):
    header, *rest = lines(model, "par")
    values = [float(value) for line in rest if not line.startswith("#") for value in line.split()]
    return float(re.search(r"value = (\S+)", header)[1]), np.array(values)


def rep(model):
    text = lines(model, "rep")
    return {name: np.array(values.split(), float) for name, values in zip(text[::2], text[1::2], strict=True)}


@pytest.mark.parametrize("model", MODELS)
def test_objective_and_estimates(model, fitted, x64):
    objective, estimates = par(model)
    problem, fit = rr.build(model), fitted(model)
    assert float(problem.objective(problem.unflatten(estimates))) == pytest.approx(objective, abs=1e-9)
    assert fit.objective == pytest.approx(objective, abs=1e-6)
    assert fit.max_gradient < 1e-6
    inside = fit.parameters["parameter"] != ON_BOUND
    assert_allclose(fit.parameters["estimate"][inside], estimates[inside], rtol=0, atol=2e-6)


@pytest.mark.parametrize("model", MODELS)
def test_components(model, fitted):
    fit, theirs = fitted(model), rep(model)
    assert len(fit.components) == 4
    assert sum(fit.components.values()) == pytest.approx(fit.objective, abs=1e-9)
    for name, value in fit.components.items():
        assert value == pytest.approx(theirs[name].sum(), abs=1e-4)
        if theirs[name].size > 1:
            by_project = fit.residuals.query("component == @name").groupby("project", sort=False)["nll"].sum()
            assert_allclose(by_project, theirs[name][theirs[name] != 0], rtol=0, atol=6e-5)


@pytest.mark.parametrize("model", MODELS)
def test_standard_errors(model, fitted):
    fit = fitted(model)
    values, ses = np.array([line.split()[2:] for line in lines(model, "std")[1:]], float).T
    free = fit.parameters.query("status != 'fixed'")
    inside = (free["parameter"] != ON_BOUND).to_numpy()
    assert_allclose(free["se"][inside], ses[: len(free)][inside], rtol=1e-4)
    assert_allclose(fit.estimates["escapement"], values[len(free) :], rtol=6e-5)
    assert_allclose(fit.estimates["escapement_se"], ses[len(free) :], rtol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_correlations(model, fitted):
    fit = fitted(model)
    free = list(fit.parameters.query("status != 'fixed'")["parameter"])
    ours = fit.correlation.loc[free, free].to_numpy()
    inside = np.array(free) != ON_BOUND
    for i in np.flatnonzero(inside):
        theirs = np.array(lines(model, "cor")[2 + i].split()[4:], float)
        assert_allclose(ours[i, : i + 1][inside[: i + 1]], theirs[inside[: i + 1]], rtol=0, atol=1e-4)
