"""The operations that a recording holds, under NumPy's and SciPy's names. Truth is recorded as 1 or 0."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special

WHOLE_POWERS = {power: f"power {power}" for power in range(-4, 9)}

TESTS = frozenset({
    "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isnan", "isfinite", "isinf",
    "logical_and", "logical_or", "logical_xor", "logical_not",
})  # fmt: skip
STEPS = frozenset({"sign", "floor", "ceil", "trunc", "rint", "floor_divide"})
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
def cut(x: Any) -> Any:
    """Cuts the first derivative that is taken, but not the derivative of that: ADMB differences its gradient."""
    return x


cut.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(tangents[0])))


def _on_integers(name: str, *operands: Any) -> Any:
    return getattr(jnp, name)(*(jnp.asarray(operand).astype(jnp.int64) for operand in operands))


TRACED: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in (*_NUMPY, *TESTS, *STEPS)},
    **{name: getattr(special, name) for name in _SCIPY},
    **{name: partial(lax.integer_pow, y=power) for power, name in WHOLE_POWERS.items()},
    **{name: partial(_on_integers, name) for name in BITWISE},
    "psi": special.digamma,
    "select": lambda condition, a, b: lax.select(condition != 0, a, b),
    "stop_gradient": cut,
}

# These turn no zero derivative into NaN, whatever their operands. All others are guarded inside a branch.
_LINEAR = {"add", "subtract", "negative", "positive", "sum", "select", "stop_gradient", "input"}
HARMLESS = TESTS | STEPS | BITWISE | _LINEAR
