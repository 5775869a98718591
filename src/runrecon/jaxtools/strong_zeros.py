"""Derivatives with strong zeros: zero times anything is zero, even infinity or NaN.

A fixed parameter has a zero tangent, so its share of a derivative is zero, even where the partial derivative is
infinite, as that of sqrt(s) is at 0. Floating point makes that product NaN, which spreads to every other parameter.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from runrecon.jaxtools.jaxprs import Equation, array_type, as_function, rewrite


def with_strong_zeros(function: Callable[..., Any], wanted: bool = True) -> Callable[..., Any]:
    """Return a slower version of the function that takes 0 * inf and 0 / 0 as 0, or the function if not `wanted`.

    Apply it to a function that computes a derivative, and do not differentiate the result.
    """
    if not wanted:
        return function

    def strong(*arguments: Any) -> Any:
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return as_function(rewrite(jaxpr, RULES), results)(*arguments)

    return strong


@jax.jit
def _product(a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@jax.jit
def _quotient(a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    return jnp.where(a == 0, 0, a / b)


def _replace_with(function: Callable[[Array, Array], Array], equation: Equation) -> Equation:
    """Return a call of the jitted function in the equation's place, if that works on 64-bit floats."""
    operands = [array_type(atom) for atom in equation.invars]
    if any(operand.dtype != jnp.float64 for operand in operands):
        return equation
    call = _call_equation(function, *(operand.shape for operand in operands))
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@lru_cache(maxsize=1024)
def _call_equation(function: Callable[[Array, Array], Array], *shapes: tuple[int, ...]) -> Equation:
    operands = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    (call,) = jax.make_jaxpr(lambda a, b: function(a, b))(*operands).eqns
    return call


RULES = {"mul": partial(_replace_with, _product), "div": partial(_replace_with, _quotient)}
