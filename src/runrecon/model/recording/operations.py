"""The operations that a recording holds, under NumPy's and SciPy's names, and the kinds of their results.

The program computes every value as a float, and truth as 1 or 0. A value's *kind* is the set of types that it may
have in plain Python: after `0 if test else 1.5`, that is int and float.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

WHOLE_POWERS = {power: f"power {power}" for power in range(-4, 9)}

TESTS = frozenset({
    "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isnan", "isfinite", "isinf",
    "logical_and", "logical_or", "logical_xor", "logical_not",
})  # fmt: skip
STEP_FUNCTIONS = frozenset({"sign", "floor", "ceil", "trunc", "rint", "floor_divide"})
BITWISE = frozenset({"bitwise_and", "bitwise_or", "bitwise_xor", "invert", "left_shift", "right_shift"})
_NUMPY = (
    "add", "subtract", "multiply", "divide", "negative", "positive", "power", "square", "sqrt", "cbrt", "reciprocal",
    "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp", "absolute", "fabs", "minimum", "maximum",
    "fmin", "fmax", "fmod", "remainder", "copysign", "hypot", "sin", "cos", "tan", "arcsin", "arccos", "arctan",
    "arctan2", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "deg2rad", "rad2deg",
)  # fmt: skip
_SCIPY = (
    "gammaln", "gamma", "betaln", "erf", "erfc", "erfinv", "ndtr", "ndtri", "log_ndtr", "expit", "logit", "xlogy",
    "xlog1py", "gammainc", "gammaincc", "betainc", "i0", "i1",
)  # fmt: skip


@jax.custom_jvp
def stop_first_derivative(x: Array) -> Array:
    """Return x, with a zero tangent in the first derivative that is taken but not in the derivative of that.

    This matches ADMB, whose Hessian is the finite difference of its gradient.
    """
    return x


stop_first_derivative.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(tangents[0])))


def _on_integers(name: str, *operands: ArrayLike) -> Array:
    return getattr(jnp, name)(*(jnp.asarray(operand).astype(jnp.int64) for operand in operands))


JAX_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in (*_NUMPY, *TESTS, *STEP_FUNCTIONS)},
    **{name: getattr(special, name) for name in _SCIPY},
    **{name: partial(lax.integer_pow, y=power) for power, name in WHOLE_POWERS.items()},
    **{name: partial(_on_integers, name) for name in BITWISE},
    "psi": special.digamma,
    "select": lambda condition, a, b: lax.select(condition != 0, a, b),
    "stop_gradient": stop_first_derivative,
}

# These turn no zero derivative into NaN, whatever their operands. All others are guarded inside a branch.
_LINEAR = {"add", "subtract", "negative", "positive", "sum", "select", "stop_gradient", "input"}
UNGUARDED = TESTS | STEP_FUNCTIONS | BITWISE | _LINEAR


Kind = frozenset[type]
REAL: Kind = frozenset({float})
WHOLE: Kind = frozenset({int})
TRUTH: Kind = frozenset({bool})
KINDS: dict[type, Kind] = {float: REAL, int: WHOLE, bool: TRUTH}

_KEEP_WHOLE = frozenset({
    "add", "subtract", "multiply", "floor_divide", "remainder", "fmod", "negative", "positive", "absolute", "square",
    "sign", "minimum", "maximum", "fmin", "fmax", "stop_gradient", *BITWISE,
    *(name for power, name in WHOLE_POWERS.items() if power >= 0),
})  # fmt: skip
_EXAMPLES = {float: (0.0, np.float64(0)), int: (0, np.int64(0)), bool: (False, np.False_)}


def kind_of(value: object) -> Kind:
    """Return the kind of a number or a symbol, or that of an array's elements."""
    if type(value) in KINDS:
        return KINDS[type(value)]
    if isinstance(value, list | tuple):
        return KINDS[widest(frozenset().union(*map(kind_of, value)))]
    dtype = getattr(value, "dtype", None)
    if dtype is not None:
        return {"b": TRUTH, "i": WHOLE, "u": WHOLE}.get(dtype.kind, REAL)
    return WHOLE if isinstance(value, int) else getattr(value, "kind", REAL)


def widest(kind: Kind) -> type:
    """Return the type of an array that can hold values of this kind."""
    if float in kind or not kind:
        return float
    return int if int in kind else bool


def result_kind(operation: str, *operands: Kind) -> Kind:
    """Return the kind that an operation gives on operands of these kinds."""
    if operation in TESTS:
        return TRUTH
    if REAL in operands:
        return REAL
    if operation == "power":  # A negative exponent makes a float.
        return WHOLE | REAL
    if operation not in _KEEP_WHOLE:
        return REAL
    return WHOLE | REAL if any(float in kind for kind in operands) else WHOLE


def example_numbers(kind: Kind) -> list[object]:
    """Return a plain number of each type, Python's or NumPy's, that a value of this kind may have."""
    return [example for each in kind for example in _EXAMPLES[each]]
