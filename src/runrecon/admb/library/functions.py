"""ADMB's functions of numbers, element by element. Where ADMB approximates one, so does this."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from runrecon.admb.library.arrays import ARRAYS, Scalar, Value, double, flat
from runrecon.admb.library.source_lines import warn_at_line
from runrecon.errors import InputError
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.functions import elementwise, stop_gradient
from runrecon.model.recording.symbols import Symbol

M_PI, M_E = np.float64(math.pi), np.float64(math.e)

exp, log, log10, log1p, expm1, sqrt = np.exp, np.log, np.log10, np.log1p, np.expm1, np.sqrt
sin, cos, tan, sinh, cosh, tanh = np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh
asin, acos, atan, atan2 = np.arcsin, np.arccos, np.arctan, np.arctan2
fabs, fmod, fmin, fmax, isnan, isinf, isfinite = np.fabs, np.fmod, np.fmin, np.fmax, np.isnan, np.isinf, np.isfinite
erf, erfc, gammln, lgamma = special.erf, special.erfc, special.gammaln, special.gammaln
value = stop_gradient


def _rows_in(first: Value, second: Value) -> Any:
    """Return the rows of the second matrix that the first has. ADMB ignores any others."""
    if isinstance(first, ARRAYS) and isinstance(second, ARRAYS) and first.ndim == 2 and 0 < len(first) < len(second):
        return second[range(first.first, first.last + 1)]
    return second


def elem_prod(first: Any, second: Value) -> Any:
    return np.multiply(first, _rows_in(first, second))


def elem_div(first: Any, second: Value) -> Any:
    return np.divide(first, _rows_in(first, second))


def idiv(a: Scalar, b: Scalar) -> Scalar:
    """Return the quotient of two integers as in C++, which rounds toward zero."""
    return int(a / b)


def imod(a: Scalar, b: Scalar) -> Scalar:
    """Return the remainder of `idiv`, which has the sign of a."""
    return a - idiv(a, b) * b


def unsigned(n: Scalar, bits: int = 32) -> Scalar:
    """Return the integer as an unsigned type of C++ holds it: one below zero wraps round."""
    if not isinstance(n, Symbol) and n < 0:
        warn_at_line(
            "an unsigned integer, such as size() or size_count(), goes below zero. As in ADMB, it wraps round to a "
            "huge number. Put int(...) around it."
        )
    return n % 2**bits


def checked_int(n: Scalar) -> Scalar:
    """Return the integer, or refuse it if it does not fit an int of C++."""
    if not isinstance(n, Symbol) and not -(2**31) <= n < 2**31:
        raise InputError(
            f"The product {n:,} is too large for an int, so ADMB's result is undefined. Make one factor a double."
        )
    return n


def _real(x: Value) -> Any:
    return x if isinstance(x, ARRAYS) and not x.integer else double(x)


def floor(x: Value) -> Any:
    return np.floor(_real(x))


def ceil(x: Value) -> Any:
    return np.ceil(_real(x))


def round(x: Any) -> Any:
    """Return the nearest whole number. Halves go away from zero."""
    return np.trunc(x + np.copysign(0.5, x))


def pow(x: Value, power: Any) -> Any:
    return np.power(_real(x), power)


def pow_to_variable(x: Value, power: Value) -> Any:
    """Return `pow` for an exponent that carries derivatives, with a warning if a base is 0."""
    bases = flat(x)
    if not symbolic(bases._cells) and not np.asarray(bases).all():
        warn_at_line(
            "pow raises 0 to a variable power. ADMB's gradient is NaN there, and the one here is right, so the fits "
            "may differ. Add a small constant to the base to have both agree."
        )
    return pow(x, power)


def square(x: Value) -> Any:
    return np.square(_real(x))


def cube(x: Value) -> Any:
    return pow(x, 3)


def fourth(x: Value) -> Any:
    return pow(x, 4)


def withinbound(lowest: Scalar, x: Scalar, highest: Scalar) -> Scalar:
    return lowest <= x and x <= highest


@elementwise
def _bounded_exp(xp: ModuleType, x: Any, bound: Any) -> Any:
    over, under = xp.maximum(x - bound, 0), xp.maximum(-x - bound, 0)
    return xp.exp(xp.clip(x, -bound, bound)) * (1 + 2 * over + under) / (1 + over + 2 * under)


@elementwise
def _exp_bounded_above(xp: ModuleType, x: Any) -> Any:
    over = xp.maximum(x - 60, 0)
    return xp.exp(xp.minimum(x, 60)) * (1 + 2 * over) / (1 + over)


def mfexp(x: Value, bound: Scalar = 60.0) -> Any:
    """Return exp(x) within the bound, and a nearly level curve beyond. For an array it is levelled only above."""
    if isinstance(x, ARRAYS):
        return _exp_bounded_above(x)
    return np.exp(x) if type(x) is np.float64 and bound == 60.0 and -60 < x < 60 else _bounded_exp(x, bound)


@elementwise
def sfabs(xp: ModuleType, x: Any) -> Any:
    """Return the absolute value, with its corner rounded off within 0.001."""
    size = xp.abs(x)
    return xp.where(size > 0.001, size, x * x * (2000 - 1e6 * size))


def _total(x: Value) -> Any:
    return x.sum() if isinstance(x, ARRAYS) else x


@elementwise
def _kept_positive(xp: ModuleType, x: Any, least: Any) -> Any:
    return xp.where(x >= least, x, least / (2 - xp.minimum(x, least) / least))


def posfun(x: Value, least: Value, penalty: Scalar) -> tuple[Any, Scalar]:
    """Return x, bent so as to stay positive below `least`, and the penalty with the cost of that added.

    If `least` is an array, x itself is changed, as in ADMB's qfclib.
    """
    positive = _kept_positive(x, least)
    penalty = penalty + 0.01 * _total(square(np.minimum(x - least, 0.0)))
    if isinstance(x, ARRAYS) and isinstance(least, ARRAYS):
        x[:] = positive
        return x, penalty
    return positive, penalty


def posfun2(x: Any, least: Any, penalty: Scalar) -> tuple[Any, Scalar]:
    """Return the same as `posfun`, with ADMB's smoother curve and a penalty of the ninth power."""
    short = np.maximum(least - x, 0.0) / least
    return np.maximum(x, least) / (1 + short + square(short) + cube(short)), penalty + 0.01 * _total(cube(cube(short)))


def _normal_probability(xp: ModuleType, x: Any) -> Any:
    """Return the normal distribution function by Abramowitz and Stegun 26.2.17, which is within 1e-7."""
    u = 1 / (1 + 0.2316419 * xp.where(x >= 0, x, -x))
    series = u * (0.319381530 + u * (-0.356563782 + u * (1.781477937 + u * (-1.821255978 + u * 1.330274429))))
    tail = 0.3989422804 * xp.exp(-0.5 * x * x) * series
    return xp.where(x >= 0, 1 - tail, tail)


cumd_norm = elementwise(_normal_probability)


@elementwise
def inv_cumd_norm(xp: ModuleType, p: Any) -> Any:
    """Return the normal quantile by Abramowitz and Stegun 26.2.23, and one step of Newton's method."""
    t = xp.sqrt(-2 * xp.log(xp.where(p <= 0.5, p, 1 - p)))
    size = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    x = xp.where(p <= 0.5, -size, size)
    return x + 2.50662827 * xp.exp(0.5 * x * x) * (p - _normal_probability(xp, x))


def cumd_cauchy(x: Value) -> Any:
    return 0.5 + atan(x / math.sqrt(2)) / M_PI


def invlogit(x: Value) -> Any:
    return special.expit(_real(x))


def inv_cumd_logistic(p: Value) -> Any:
    return log(p / (1.0 - double(p)))


def plogis(x: Value, location: Value, scale: Value) -> Any:
    return 1.0 / (1.0 + mfexp((location - double(x)) / scale))


def eplogis(x: Value, alpha: Scalar, beta: Scalar, gamma: Scalar) -> Any:
    """Return the exponential logistic curve, a selectivity that is dome-shaped for a positive gamma."""
    peak = pow((1.0 - gamma) / double(gamma), gamma) / (1.0 - gamma)
    return peak * exp(alpha * gamma * (beta - x)) / (1.0 + exp(alpha * (beta - x)))


@elementwise
def gammln_of_data(xp: ModuleType, x: Any) -> Any:
    """Return log gamma by Lanczos's series of six terms, which ADMB uses for a double. It is within 2e-10."""
    terms = (76.18009173, -86.50532033, 24.01409822, -1.231739516, 0.120858003e-2, -0.536382e-5)
    series = 1 + sum(term / (x + i) for i, term in enumerate(terms))
    return (x - 0.5) * xp.log(x + 4.5) - (x + 4.5) + xp.log(2.50662827465 * series)


def factln(n: Value) -> Any:
    return gammln(n + 1.0)


def factln_of_data(n: Value) -> Any:
    return gammln_of_data(n + 1.0)


def log_comb(n: Value, k: Value) -> Any:
    """Return the log of the binomial coefficient."""
    return factln(n) - factln(k) - factln(n - k)


def log_comb_of_data(n: Value, k: Value) -> Any:
    return factln_of_data(n) - factln_of_data(k) - factln_of_data(n - k)
