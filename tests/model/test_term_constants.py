"""A term's name leads to its class, whose omitted constants complete its log likelihood."""

import jax
import numpy as np
import pytest
from scipy import stats

import runrecon as rr
from runrecon.model.terms.by_name import TERM_CLASSES

Y = np.array([[3.0, 1.0], [5.0, 2.0], [4.0, 7.0]])
OBSERVED = rr.Observations(Y, range(3), ["a", "b"])
SHARES = rr.Observations(Y / 10, range(3), ["a", "b"])
SD = np.sqrt(np.mean((np.log(Y) - 1) ** 2))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_every_bundled_distribution_is_found_by_its_name():
    terms = [
        *(make(OBSERVED, 1.0, 2.0, log_sd=flag) for make in (rr.normal, rr.lognormal) for flag in (True, False)),
        *(make(OBSERVED, 0.0, np.eye(2)) for make in (rr.multivariate_normal, rr.multivariate_lognormal)),
        *(make(OBSERVED, 9.0, 0.5) for make in (rr.gamma, rr.binomial, rr.negative_binomial, rr.dirichlet_multinomial)),
        *(make(OBSERVED, 1.0) for make in (rr.concentrated_lognormal, rr.poisson, rr.multinomial, rr.random_walk)),
        *(make(OBSERVED, 1.0, 2.0, 0.5) for make in (rr.student_t, rr.ar1)),
        rr.beta(SHARES, 0.5, 2.0),
    ]
    assert {term.distribution(): type(term) for term in terms} == TERM_CLASSES


@pytest.mark.parametrize(
    ("make", "reference", "parameters"),
    [
        (lambda: rr.normal(OBSERVED, 1.0, 2.0), stats.norm(1, 2), 0),
        (lambda: rr.normal(OBSERVED, 1.0, 2.0, log_sd=False), stats.norm(1, 2), 0),
        (lambda: rr.lognormal(OBSERVED, 1.0, 2.0), stats.lognorm(2, scale=np.e), 0),
        (lambda: rr.lognormal(OBSERVED, 1.0, 2.0, log_sd=False), stats.lognorm(2, scale=np.e), 0),
        (lambda: rr.concentrated_lognormal(OBSERVED, 1.0), stats.lognorm(SD, scale=np.e), 1),
        (lambda: rr.gamma(OBSERVED, 6.0, 2.0), stats.gamma(2, scale=3), 0),
    ],
)
def test_the_omitted_constants_complete_the_likelihood(make, reference, parameters):
    term = make()
    name = term.distribution()
    constants = term._omitted_constants(name, Y.ravel(), np.ravel(term.spread()), np.ravel(term.weights()))
    assert np.sum(np.ravel(term.nll()) + constants) == pytest.approx(-reference.logpdf(Y).sum(), rel=1e-12)
    assert term._concentrated_parameters(name) == parameters
