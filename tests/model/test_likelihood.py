import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import runrecon as rr
from runrecon.model.observations import replaced

pytestmark = pytest.mark.usefixtures("x64")
CONSTANT = 0.5 * math.log(2 * math.pi)


def observed(*values):
    return rr.Observations(values, range(len(values)), "y")


@jax.jit
def negative_binomial(count, mean, size):
    return rr.negative_binomial(replaced(observed(1), values=jnp.reshape(count, 1)), mean, size).nll()[0]


def test_negative_binomial_at_a_huge_size_is_poisson():
    assert float(negative_binomial(1.0, 1.0, 1e15)) == pytest.approx(1, abs=1e-12)


@given(st.integers(0, 3000), st.floats(-3, 10), st.floats(-5, 35))
def test_negative_binomial_against_the_product_formula(count, log_mean, log_size):
    mean, size = math.exp(log_mean), math.exp(log_size)
    terms = [math.log1p(i / size) + math.log(mean / (i + 1)) for i in range(count)]
    expected = (size + count) * math.log1p(mean / size) - math.fsum(terms)
    assert float(negative_binomial(float(count), mean, size)) == pytest.approx(expected, abs=1e-9, rel=1e-12)


def test_normal_and_lognormal_leave_out_only_constants():
    y = np.array([2.0, 5.0])
    assert_allclose(rr.normal(observed(*y), 3, 2.0).nll() + CONSTANT, -stats.norm.logpdf(y, 3, 2))
    assert_allclose(rr.normal(observed(*y), 3, 2.0, log_sd=False, weight=4).nll(), 2 * ((y - 3) / 2) ** 2)
    full = rr.lognormal(observed(*y), 1, 0.5).nll() + CONSTANT + np.log(y)
    assert_allclose(full, -stats.lognorm.logpdf(y, 0.5, scale=math.e))


def test_concentrated_lognormal():
    term = rr.concentrated_lognormal(observed(math.e, np.nan, math.e**3), 0.0)
    assert float(term.nll().sum()) == pytest.approx(math.log(1 + 9))
    assert_allclose(term.residuals(), [1 / 5**0.5, np.nan, 3 / 5**0.5])


TERMS = {
    "normal": lambda y, x: rr.normal(y, x, x),
    "lognormal": lambda y, x: rr.lognormal(y, rr.safe_log(x), x / 10),
    "concentrated": lambda y, x: rr.concentrated_lognormal(y, rr.safe_log(x)),
    "negative binomial": lambda y, x: rr.negative_binomial(y, x, x),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_a_masked_log_of_zero_leaves_finite_derivatives(name):
    def masked(x):
        return TERMS[name](observed(3, np.nan, np.nan), x * jnp.array([1.0, 0.0, -1.0])).nll().sum()

    def alone(x):
        return TERMS[name](observed(3), x).nll().sum()

    for order in lambda f: f, jax.grad, jax.hessian:
        assert_allclose(jax.jit(order(masked))(2.0), jax.jit(order(alone))(2.0), equal_nan=False)


@pytest.mark.parametrize("name", TERMS)
def test_an_impossible_prediction_is_not_hidden(name):
    assert not np.isfinite(TERMS[name](observed(3), -1.0).nll()).any()


@pytest.mark.parametrize("name", ["normal", "lognormal", "concentrated"])
def test_draws_follow_the_stated_distribution(name):
    term = TERMS[name](observed(*[3.0, 8.0] * 10_000), 5.0)
    simulated = replaced(term.observed, values=term.draw(jax.random.key(0)))
    residuals = TERMS[name](simulated, 5.0).residuals()
    assert abs(residuals.mean()) < 0.03
    assert residuals.std() == pytest.approx(1, abs=0.03)
    assert_allclose(term.fitted(), 5.0)


def test_a_prediction_of_the_wrong_shape_is_refused():
    with pytest.raises(rr.InputError, match=r"has shape \(3, 1\), but the observations have \(3,\)"):
        rr.normal(observed(1, 2, 3), jnp.zeros((3, 1)), 1.0)
