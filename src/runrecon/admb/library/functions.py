"""ADMB's functions of numbers, element by element. Where ADMB approximates one, so does this."""

import math
from typing import Any

import numpy as np
from scipy import special

from runrecon.admb.library.arrays import ARRAYS, double, flat
from runrecon.admb.library.doubts import doubt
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


def _rows_in(first: Any, second: Any) -> Any:
    """The rows of the second matrix that the first has. ADMB ignores any others."""
    if isinstance(first, ARRAYS) and isinstance(second, ARRAYS) and first.ndim == 2 and 0 < len(first) < len(second):
        return second[range(first.first, first.last + 1)]
    return second


def elem_prod(first: Any, second: Any) -> Any:
    return np.multiply(first, _rows_in(first, second))


def elem_div(first: Any, second: Any) -> Any:
    return np.divide(first, _rows_in(first, second))


def idiv(a: Any, b: Any) -> Any:
    """C++'s division of integers, which rounds toward zero."""
    return int(a / b)


def imod(a: Any, b: Any) -> Any:
    return a - idiv(a, b) * b


def unsigned(n: Any, bits: int = 32) -> Any:
    """The integer as an unsigned type of C++ holds it: one below zero wraps round."""
    if not isinstance(n, Symbol) and n < 0:
        doubt(
            "an unsigned integer, such as size() or size_count(), goes below zero. As in ADMB, it wraps round to a "
            "huge number. Put int(...) around it."
        )
    return n % 2**bits


def checked_int(n: Any) -> Any:
    """The integer, which must fit an int of C++."""
    if not isinstance(n, Symbol) and not -(2**31) <= n < 2**31:
        raise InputError(
            f"The product {n:,} is too large for an int, so ADMB's result is undefined. Make one factor a double."
        )
    return n


def _real(x: Any) -> Any:
    return x if isinstance(x, ARRAYS) and not x.integer else double(x)


def floor(x: Any) -> Any:
    return np.floor(_real(x))


def ceil(x: Any) -> Any:
    return np.ceil(_real(x))


def round(x: Any) -> Any:
    """Halves go away from zero."""
    return np.trunc(x + np.copysign(0.5, x))


def pow(x: Any, power: Any) -> Any:
    return np.power(_real(x), power)


def pow_to_variable(x: Any, power: Any) -> Any:
    """pow with an exponent that carries derivatives."""
    bases = flat(x)
    if not symbolic(bases._cells) and not np.asarray(bases).all():
        doubt(
            "pow raises 0 to a variable power. ADMB's gradient is NaN there, and the one here is right, so the fits "
            "may differ. Add a small constant to the base to have both agree."
        )
    return pow(x, power)


def square(x: Any) -> Any:
    return np.square(_real(x))


def cube(x: Any) -> Any:
    return pow(x, 3)


def fourth(x: Any) -> Any:
    return pow(x, 4)


def withinbound(lowest: Any, x: Any, highest: Any) -> Any:
    return lowest <= x and x <= highest


@elementwise
def _levelled(xp: Any, x: Any, bound: Any) -> Any:
    over, under = xp.maximum(x - bound, 0), xp.maximum(-x - bound, 0)
    return xp.exp(xp.clip(x, -bound, bound)) * (1 + 2 * over + under) / (1 + over + 2 * under)


@elementwise
def _levelled_above(xp: Any, x: Any) -> Any:
    over = xp.maximum(x - 60, 0)
    return xp.exp(xp.minimum(x, 60)) * (1 + 2 * over) / (1 + over)


def mfexp(x: Any, bound: Any = 60.0) -> Any:
    """exp between -60 and 60, and nearly level beyond. Of an array, it is levelled only above."""
    if isinstance(x, ARRAYS):
        return _levelled_above(x)
    return np.exp(x) if type(x) is np.float64 and bound == 60.0 and -60 < x < 60 else _levelled(x, bound)


@elementwise
def sfabs(xp: Any, x: Any) -> Any:
    """The absolute value, with its corner rounded off within 0.001."""
    size = xp.abs(x)
    return xp.where(size > 0.001, size, x * x * (2000 - 1e6 * size))


def _total(x: Any) -> Any:
    return x.sum() if isinstance(x, ARRAYS) else x


@elementwise
def _lifted(xp: Any, x: Any, least: Any) -> Any:
    return xp.where(x >= least, x, least / (2 - xp.minimum(x, least) / least))


def posfun(x: Any, least: Any, penalty: Any) -> tuple[Any, Any]:
    """x, bent so as to stay positive below `least`; and the penalty, with what that costs added.

    If `least` is an array, x itself is changed, as in ADMB's qfclib.
    """
    lifted, penalty = _lifted(x, least), penalty + 0.01 * _total(square(np.minimum(x - least, 0.0)))
    if isinstance(x, ARRAYS) and isinstance(least, ARRAYS):
        x[:] = lifted
        return x, penalty
    return lifted, penalty


def posfun2(x: Any, least: Any, penalty: Any) -> tuple[Any, Any]:
    short = np.maximum(least - x, 0.0) / least
    return np.maximum(x, least) / (1 + short + square(short) + cube(short)), penalty + 0.01 * _total(cube(cube(short)))


def _normal_probability(xp: Any, x: Any) -> Any:
    """Abramowitz and Stegun 26.2.17, which is within 1e-7."""
    u = 1 / (1 + 0.2316419 * xp.where(x >= 0, x, -x))
    series = u * (0.319381530 + u * (-0.356563782 + u * (1.781477937 + u * (-1.821255978 + u * 1.330274429))))
    tail = 0.3989422804 * xp.exp(-0.5 * x * x) * series
    return xp.where(x >= 0, 1 - tail, tail)


cumd_norm = elementwise(_normal_probability)


@elementwise
def inv_cumd_norm(xp: Any, p: Any) -> Any:
    """Abramowitz and Stegun 26.2.23, and one step of Newton's method."""
    t = xp.sqrt(-2 * xp.log(xp.where(p <= 0.5, p, 1 - p)))
    size = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    x = xp.where(p <= 0.5, -size, size)
    return x + 2.50662827 * xp.exp(0.5 * x * x) * (p - _normal_probability(xp, x))


def cumd_cauchy(x: Any) -> Any:
    return 0.5 + atan(x / math.sqrt(2)) / M_PI


def invlogit(x: Any) -> Any:
    return special.expit(_real(x))


def inv_cumd_logistic(p: Any) -> Any:
    return log(p / (1.0 - double(p)))


def plogis(x: Any, location: Any, scale: Any) -> Any:
    return 1.0 / (1.0 + mfexp((location - double(x)) / scale))


def eplogis(x: Any, alpha: Any, beta: Any, gamma: Any) -> Any:
    peak = pow((1.0 - gamma) / double(gamma), gamma) / (1.0 - gamma)
    return peak * exp(alpha * gamma * (beta - x)) / (1.0 + exp(alpha * (beta - x)))


@elementwise
def gammln_of_data(xp: Any, x: Any) -> Any:
    """Lanczos's series of six terms, which ADMB uses for a double. It is within 2e-10."""
    terms = (76.18009173, -86.50532033, 24.01409822, -1.231739516, 0.120858003e-2, -0.536382e-5)
    series = 1 + sum(term / (x + i) for i, term in enumerate(terms))
    return (x - 0.5) * xp.log(x + 4.5) - (x + 4.5) + xp.log(2.50662827465 * series)


def factln(n: Any) -> Any:
    return gammln(n + 1.0)


def factln_of_data(n: Any) -> Any:
    return gammln_of_data(n + 1.0)


def log_comb(n: Any, k: Any) -> Any:
    return factln(n) - factln(k) - factln(n - k)


def log_comb_of_data(n: Any, k: Any) -> Any:
    return factln_of_data(n) - factln_of_data(k) - factln_of_data(n - k)
