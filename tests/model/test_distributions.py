"""Each distribution against SciPy, with its derivatives, draws and quantile residuals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import runrecon as rr
from runrecon.jaxtools.xla_options import ONCE, compiled_with, for_kernel
from runrecon.model.likelihood import ParameterTerm
from runrecon.model.observations import replaced

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 2500
SHARES = np.array([0.2, 0.5, 0.3])
COVARIANCE = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.3], [-0.2, 0.3, 0.5]])

# The term and SciPy's distribution, from two arguments that are valid from 0.2 to 0.8
UNIVARIATE = {
    "Poisson": (lambda y, a, b: rr.poisson(y, 30 * a * b), lambda a, b: stats.poisson(30 * a * b)),
    "binomial": (lambda y, a, b: rr.binomial(y, 12, a * b), lambda a, b: stats.binom(12, a * b)),
    "negative binomial": (
        lambda y, a, b: rr.negative_binomial(y, 10 * a, 9 * b),
        lambda a, b: stats.nbinom(9 * b, 9 * b / (9 * b + 10 * a)),
    ),
    "gamma": (lambda y, a, b: rr.gamma(y, 9 * a, 9 * b), lambda a, b: stats.gamma(9 * b, scale=a / b)),
    "beta": (lambda y, a, b: rr.beta(y, a, 20 * b), lambda a, b: stats.beta(20 * a * b, 20 * (1 - a) * b)),
    "Student t": (lambda y, a, b: rr.student_t(y, a, b, 30 * b), lambda a, b: stats.t(30 * b, a, b)),
}
BY_ROW = {
    "multinomial": (
        lambda y, a, b: rr.multinomial(y, SHARES ** (a + b)),
        lambda a, b: stats.multinomial(25, SHARES ** (a + b) / np.sum(SHARES ** (a + b))),
    ),
    "Dirichlet-multinomial": (
        lambda y, a, b: rr.dirichlet_multinomial(y, SHARES**a, 20 * b),
        lambda a, b: stats.dirichlet_multinomial(20 * b * SHARES**a / np.sum(SHARES**a), 25),
    ),
    "multivariate lognormal": (
        lambda y, a, b: rr.multivariate_lognormal(y, a * SHARES, jnp.ravel(b)[0] * COVARIANCE),
        lambda a, b: stats.multivariate_normal(a * SHARES, b * COVARIANCE),
    ),
}
SERIES = {
    "AR(1)": lambda y, a, b: rr.ar1(y, a, b, a),
    "random walk": lambda y, a, b: rr.random_walk(y, b, drift=a),
}
TERMS = {name: pair[0] for name, pair in (UNIVARIATE | BY_ROW).items()} | SERIES


@compiled_with(ONCE)
def quickly(function):
    return jax.jit(function, compiler_options=for_kernel(quickly, jax.devices("cpu")[0]))


def observed(values):
    values = np.asarray(values, float)
    return rr.Observations(values, range(len(values)), "y")


def any_data(name, rows):
    return observed(np.tile([0.4] * 3 if name == "beta" else [5, 8, 12], (rows, 1)))


@functools.cache
def simulator(name):
    def simulate(y, a, b, key):
        y = replaced(y, values=TERMS[name](y, a, b).draw(key))
        term, uniform = TERMS[name](y, a, b), jax.random.uniform(jax.random.fold_in(key, 7), (ROWS, 3))
        return y.values, term.nll(), term.residuals(), uniform, term.quantile_residuals(uniform)

    return quickly(simulate)


@functools.cache
def simulated(name, seed):
    a, b = np.random.default_rng(seed).uniform(0.2, 0.8, 2)
    return a, b, *map(np.asarray, simulator(name)(any_data(name, ROWS), a, b, jax.random.key(seed)))


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_draws_have_the_stated_moments_and_independent_normal_quantile_residuals(name):
    for seed in range(2):
        _, b, _, _, residuals, _, scores = simulated(name, seed)
        sd = np.sqrt(30 * b / (30 * b - 2)) if name == "Student t" else 1
        assert_allclose(np.nanmean(residuals, axis=0), 0, atol=0.07)
        assert_allclose(np.nanstd(residuals, axis=0), sd, rtol=0.07)
        scores = scores[1:, :2] if "multinomial" in name else scores[1:]
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
        assert_allclose(np.corrcoef(scores.T), np.eye(scores.shape[1]), atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNIVARIATE)
def test_density_and_cdf_against_scipy(name):
    for seed in range(2):
        a, b, y, nll, _, uniform, scores = simulated(name, seed)
        theirs = UNIVARIATE[name][1](a, b)
        discrete = hasattr(theirs.dist, "pmf")
        assert_allclose(-nll, theirs.logpmf(y) if discrete else theirs.logpdf(y), atol=1e-11)
        assert_allclose(special.ndtr(scores), theirs.cdf(y) - (discrete and (1 - uniform) * theirs.pmf(y)), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_ROW)
def test_a_row_against_scipy(name):
    for seed in range(2):
        a, b, y, nll, *_ = simulated(name, seed)
        theirs = BY_ROW[name][1](a, b)
        expected = theirs.logpmf(y) if "multinomial" in name else theirs.logpdf(np.log(y)) - np.log(y).sum(axis=1)
        assert_allclose(-nll.sum(axis=1), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_derivatives_against_differences_with_invalid_predictions_in_masked_cells(name):
    values = any_data(name, 4).values
    values[1, 0] = values[3] = np.nan
    y, spoiled = observed(values), np.array([[1], [1], [1], [-1.0]])

    def objective(x):
        return TERMS[name](y, x[0] * spoiled, x[1] * spoiled).nll().sum()

    @quickly
    def along(x, direction):
        return jax.jvp(jax.value_and_grad(objective), (x,), (direction,))

    for x, direction in np.random.default_rng(1).uniform(0.2, 0.8, (5, 2, 2)):
        (_, gradient), (_, curvature) = along(x, direction)
        (above, slope_above), (below, slope_below) = (along(x + h * direction, direction)[0] for h in (1e-6, -1e-6))
        assert_allclose(gradient @ direction, (above - below) / 2e-6, rtol=1e-6, equal_nan=False)
        assert_allclose(curvature, (slope_above - slope_below) / 2e-6, rtol=1e-5, atol=1e-6, equal_nan=False)
    assert name == "multinomial" or not np.isfinite(along(np.array([0.5, -0.5]), x)[0][0])


def total(make):
    return float(quickly(lambda: make().nll().sum())())


def test_series_with_gaps_against_their_joint_normal():
    y = np.array([np.nan, 0.3, 1.1, np.nan, np.nan, -0.4, 0.2])
    t = np.flatnonzero(~np.isnan(y))
    stationary = 0.5**2 / (1 - 0.7**2) * linalg.toeplitz((-0.7) ** np.arange(7))
    expected = -stats.multivariate_normal(np.full(4, 0.1), stationary[np.ix_(t, t)]).logpdf(y[t])
    assert total(lambda: rr.ar1(observed(y), 0.1, 0.5, -0.7)) == pytest.approx(expected)
    assert total(lambda: rr.multivariate_normal(observed(y), 0.1, stationary)) == pytest.approx(expected)
    expected = -stats.norm.logpdf(np.diff(y[t]), 0.1 * np.diff(t), 0.5 * np.sqrt(np.diff(t))).sum()
    assert total(lambda: rr.random_walk(observed(y), 0.5, drift=0.1)) == pytest.approx(expected)


def test_a_term_on_parameters_keeps_every_constant():
    u = np.random.default_rng(2).uniform(0.5, 2, (3, 2))
    stationary = 0.5**2 / (1 - 0.7**2) * linalg.toeplitz(0.7 ** np.arange(3))
    joint = stats.multivariate_normal(np.ones(3), stationary).logpdf(u.T).sum()
    separable = np.kron(stationary, np.eye(2)).reshape(3, 2, 3, 2)
    for make, expected in [
        (lambda: rr.normal(u[1:, 0], np.sin(u[:-1, 0]), 2), stats.norm.logpdf(u[1:, 0], np.sin(u[:-1, 0]), 2).sum()),
        (lambda: rr.lognormal(u[0, 0], 1, 0.5), stats.lognorm.logpdf(u[0, 0], 0.5, scale=np.e)),
        (lambda: rr.ar1(u, 1, 0.5, 0.7), joint),
        (lambda: rr.multivariate_normal(u.T, 1, stationary), joint),
        (lambda: rr.multivariate_normal(u, 1, separable), joint),
        (lambda: rr.random_walk(u, 0.5), stats.norm.logpdf(np.diff(u, axis=0), 0, 0.5).sum()),
    ]:
        assert total(make) == pytest.approx(-expected)


def test_a_drawn_walk_keeps_its_first_element():
    term = rr.random_walk(np.full((3, ROWS), 5.0), 0.5)
    drawn = np.asarray(quickly(ParameterTerm.draw)(term, jax.random.key(0)))
    assert_allclose(drawn.var(axis=1), [0, 0.25, 0.5], rtol=0.07)
    assert_allclose(drawn.mean(axis=1), 5, atol=0.04)


def test_a_category_that_is_missing_or_left_out_leaves_the_rest_given_their_total():
    left_out = replaced(observed([[4, 9, 6]]), weights=np.array([[1.0, 0, 1]]))
    for y in left_out, observed([[4, np.nan, 6]]):
        assert total(lambda y=y: rr.multinomial(y, SHARES)) == pytest.approx(-stats.binom.logpmf(4, 10, 0.4))
    expected = -stats.betabinom.logpmf(4, 10, 2, 3)
    assert total(lambda: rr.dirichlet_multinomial(left_out, SHARES, 10)) == pytest.approx(expected)


def test_limits_that_an_estimate_may_run_to():
    y = observed([[4, 0, 6]])
    expected = -stats.binom.logpmf(4, 10, 0.4)
    assert total(lambda: rr.dirichlet_multinomial(y, np.array([2.0, 0, 3]), 1e15)) == pytest.approx(expected, abs=1e-9)
    assert total(lambda: rr.student_t(observed([1]), 0, 1, 1e15)) == pytest.approx(-stats.norm.logpdf(1), abs=1e-9)


@pytest.mark.slow
def test_a_poisson_far_in_its_tails_and_at_a_large_mean():
    y, mean = any_data("Poisson", ROWS), 3e7
    drawn = np.asarray(quickly(lambda key: rr.poisson(y, mean).draw(key))(jax.random.key(0)))
    assert stats.kstest(drawn.ravel(), stats.norm(mean, mean**0.5).cdf).pvalue > 1e-3
    assert np.mean(drawn % 2) == pytest.approx(0.5, abs=0.02)
    scores = quickly(lambda: rr.poisson(observed([0, 250]), 100.0).quantile_residuals(1.0))()
    assert_allclose(scores, [special.ndtri(np.exp(-100)), -special.ndtri(stats.poisson.sf(250, 100))])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rr.poisson(np.ones(2), 1.0), "takes Observations first, not ndarray"),
        (lambda: rr.normal([1.0, 2.0], 0, 1), "takes Observations first, not list"),
        (lambda: rr.normal(np.ones(2), np.ones(3), 1), r"mean has shape \(3,\), but the term's first argument has"),
        (lambda: rr.normal(np.ones(2), 0, 1, log_sd=False), "keeps its constants"),
        (lambda: rr.ar1(np.ones(()), 0, 1, 0.5), "a single number"),
        (lambda: rr.multinomial(observed([1, 2]), 0.5), "a column for each category"),
        (lambda: rr.dirichlet_multinomial(observed([[1, 2]]), 0.5, np.ones(2)), "one for each row"),
        (lambda: rr.multivariate_normal(observed(np.ones((3, 2))), 0, np.eye(6)), r"the shape \(3, 2, 3, 2\)"),
    ],
)
def test_a_term_that_cannot_be_meant_is_refused(make, message):
    with pytest.raises(rr.InputError, match=message):
        make()
