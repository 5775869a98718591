"""Likelihoods, from ADMB and its contributed statslib. Those named d... are negative log densities.

As in ADMB, a density of one number is 0 where its arguments are impossible, and one of a vector stops the program.
"""

from typing import Any

import numpy as np

from runrecon.admb.library import algebra
from runrecon.admb.library.algebra import mean, norm2, sum
from runrecon.admb.library.arrays import ARRAYS, Array, Scalar, Value, double, flat, size_count
from runrecon.admb.library.functions import M_PI, exp, gammln, gammln_of_data, log, log_comb, sqrt, square, value
from runrecon.admb.library.text import stop
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.cells import symbolic

_HALF_LOG_2_PI = 0.5 * log(2 * M_PI)


def _gammln(x: Value) -> Any:
    return gammln(x) if symbolic(flat(x)._cells) else gammln_of_data(x)


def regression(observed: Array, predicted: Array) -> Scalar:
    """Return the normal negative log likelihood with its variance concentrated out, less a constant."""
    return 0.5 * observed.size * log(norm2(observed - predicted) / observed.size)


def _robust(observed: Array, predicted: Array, cutoff: Scalar, width: float) -> Scalar:
    """Return the negative log likelihood of a normal with a share of 0.05 in fat tails."""
    squares = square(observed - predicted)
    variance = square(cutoff) * (mean(squares) + 1e-80)
    tails = 0.1 / (3 * sqrt(M_PI)) / (1 + square(squares / (width**2 * variance)))
    return 0.5 * squares.size * log(variance) - sum(log(0.95 * exp(-squares / (2 * variance)) + tails))


def robust_regression(observed: Array, predicted: Array, cutoff: Scalar) -> Scalar:
    return _robust(observed, predicted, cutoff, 3.0)


def robust_regression_of_data(observed: Array, predicted: Array, cutoff: Scalar = 0.7) -> Scalar:
    """Return `robust_regression` for a cutoff that is a double, where ADMB's tails are narrower."""
    return _robust(observed, predicted, cutoff, 1.0)


def log_density_poisson(x: Value, mu: Value) -> Any:
    return x * log(mu) - mu - _gammln(x + 1.0)


def log_negbinomial_density(x: Value, mu: Value, tau: Value) -> Any:
    """Return the log density of the negative binomial with the mean mu and the variance tau * mu."""
    return _negative_binomial(x, mu, mu / (1e-120 + (tau - 1)))


def _negative_binomial(x: Value, mu: Value, size: Value) -> Any:
    choices = gammln(x + size) - gammln(size) - _gammln(x + 1.0)
    return choices + size * log(size) + x * log(mu) - (size + x) * log(size + mu)


def log_gamma_density(x: Value, shape: Value, rate: Value) -> Any:
    return shape * log(rate) + (shape - 1) * log(x) - rate * x - _gammln(shape)


def normal_prior(effects: Indexed, covariance: Array) -> Scalar:
    """Return the negative log density of a multivariate normal with mean zero, without its constant."""
    solution, log_det, _ = algebra.solve(covariance, effects, 0, 0)
    return 0.5 * (effects @ solution + log_det)


def dnorm(x: Any, *others: Any) -> Scalar:
    """Return the normal negative log density of (x, mean, sd) or of (residuals, sd).

    Of (residuals) alone, or of (observed, predicted) matrices, the variance is concentrated out.
    """
    if not others:
        return 0.5 * x.size * log(norm2(x))
    if len(others) == 1 and x.ndim == 2:
        return 0.5 * x.size * log(sum(square(x - others[0]) / (0.01 + others[0])))
    residual, sd = (x, others[0]) if len(others) == 1 else (x - others[0], others[1])
    if algebra.min(sd) <= 0:
        if isinstance(x, ARRAYS):
            raise stop("dnorm has a standard deviation that is not positive.")
        return 0.0
    logs = sum(log(sd)) if isinstance(sd, ARRAYS) else size_count(residual) * log(sd)
    return size_count(residual) * _HALF_LOG_2_PI + logs + 0.5 * norm2(residual / sd)


def dlnorm(x: Any, mu: Value, sd: Scalar) -> Scalar:
    if sd <= 0 or algebra.min(x) <= 0:
        return 0.0
    return dnorm(log(x), mu, sd) + sum(log(x))


def dbeta(x: Scalar, a: Scalar, b: Scalar) -> Scalar:
    if x <= 0 or x >= 1 or a <= 0 or b <= 0:
        return 0.0
    return _gammln(a) + _gammln(b) - _gammln(a + b) - (a - 1) * log(x) - (b - 1) * log(1 - x)


def dgamma(x: Value, shape: Value, rate: Value) -> Scalar:
    if algebra.min(x) <= 0 or algebra.min(shape) <= 0 or algebra.min(rate) <= 0:
        return 0.0
    return -sum(log_gamma_density(x, shape, rate))


def dinvgamma(x: Scalar, a: Scalar, b: Scalar) -> Scalar:
    return _gammln(a) - a * log(b) + (a + 1) * log(x) + b / double(x)


def dunif(x: Scalar, lowest: Scalar, highest: Scalar) -> Scalar:
    return log(highest - lowest)


def dbinom(x: Value, n: Value, p: Value) -> Scalar:
    """Return the binomial negative log density.

    Of vectors, statslib adds the log of the binomial coefficient where it should subtract it. So does this.
    """
    sign = 1 if any(isinstance(item, ARRAYS) for item in (x, n, p)) else -1
    return sum(sign * log_comb(n, x) - x * log(p) - (n - x) * log(1.0 - p))


def dpois(k: Value, mu: Value) -> Scalar:
    return -sum(log_density_poisson(k, mu))


def dnbinom(x: Value, mu: Value, size: Value) -> Scalar:
    return 0.0 if algebra.min(size) < 0 else -sum(_negative_binomial(x, mu, size))


def dnbinom_tau(x: Value, mu: Value, tau: Value) -> Scalar:
    return 0.0 if algebra.min(tau) < 1 else -sum(log_negbinomial_density(x, mu, tau))


def dzinbinom(x: Value, mu: Value, size: Any, p: Scalar) -> Scalar:
    """Return the negative log density of a negative binomial with a further probability p of zero."""
    zero = log(p + (1 - p) * np.power(size / (size + mu), size))
    other = log(1 - p) + _negative_binomial(x, mu, size)
    return -sum(np.where(x == 0, zero, other)) if isinstance(x, ARRAYS) else -(zero if x == 0 else other)


def dmultinom(x: Indexed, p: Indexed) -> Scalar:
    return sum(_gammln(x + 1.0)) - _gammln(sum(x) + 1.0) - x @ log(p / sum(p))


def dstudent_t(residuals: Value, df: Value) -> Scalar:
    constant = 0.5 * log(df * 3.141593) + gammln(0.5 * df) - gammln(0.5 * (df + 1))
    return sum(constant + 0.5 * (df + 1) * log(1 + square(residuals) / df))


def dmvlogistic(observed: Array, predicted: Array, *others: Any) -> tuple[Scalar, Scalar]:
    """Return the multivariate logistic's negative log likelihood, and the variance that is concentrated out.

    Given (residuals, variance, least), a share up to `least` is pooled with the next, and the residuals are filled in.
    """
    squares, freedom = 0.0, 0
    if len(others) > 1:
        others[0][:] = 0
    for i in range(observed.first, observed.last + 1):
        seen, expected = observed[i] / sum(observed[i]), predicted[i] / sum(predicted[i])
        if len(others) == 1:
            logs = log(seen + 0.001 / len(seen)) - log(expected + 0.001 / len(seen))
        else:
            ages = [j for j in seen.axes[0] if seen[j] > others[2]]
            cuts = [j + 1 for j in ages[:-1]]
            groups = list(map(range, [seen.first, *cuts], [*cuts, seen.last + 1]))
            logs = Indexed([log(sum(seen[g])) - log(sum(expected[g])) for g in groups])
            others[0][i][ages] = logs - mean(logs)
        squares = squares + norm2(logs - mean(logs))
        freedom = freedom + len(logs) - 1
    return freedom * log(squares / double(freedom)), value(squares / double(freedom))


def pearson_residuals(n: float, observed: Indexed, predicted: Indexed) -> Indexed:
    seen, expected = observed / sum(observed), predicted / sum(predicted)
    return (seen - expected) / sqrt(expected * (1 - expected) / int(n) + 0.01 / 14)
