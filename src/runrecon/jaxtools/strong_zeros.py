"""Derivatives in which zero times anything is zero.

A fixed parameter does not move, so its share of a derivative is zero, even where the slope in it is infinite, as
that of sqrt(s) is at 0. Floating point makes that product NaN, and the NaN spreads to every other parameter.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core


@jax.jit
def _product(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@jax.jit
def _quotient(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


_STRONG = {lax.mul_p: _product, lax.div_p: _quotient}


def with_strong_zeros(function: Callable[..., Any], wanted: bool = True) -> Callable[..., Any]:
    """The function, slower, with 0 * inf and 0 / 0 taken as 0. Apply it to a derivative, and take none of it."""

    def strong(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return strong if wanted else function


def _rewritten(item: Any) -> Any:
    """A jaxpr, or a setting of one of its steps, with every product and quotient replaced."""
    if isinstance(item, core.Jaxpr):
        return item.replace(eqns=[_step(step) for step in item.eqns])
    if isinstance(item, core.ClosedJaxpr):
        return core.ClosedJaxpr(_rewritten(item.jaxpr), item.consts)
    return tuple(map(_rewritten, item)) if type(item) is tuple else item


def _step(step: Any) -> Any:
    if step.primitive in _STRONG and all(atom.aval.dtype == jnp.float64 for atom in step.invars):
        call = _call(_STRONG[step.primitive], *(atom.aval.shape for atom in step.invars))
        return call.replace(invars=step.invars, outvars=step.outvars)
    return step.replace(params={name: _rewritten(value) for name, value in step.params.items()})


@lru_cache(maxsize=1024)
def _call(function: Any, *shapes: tuple[int, ...]) -> Any:
    (call,) = jax.make_jaxpr(lambda a, b: function(a, b))(*(jax.ShapeDtypeStruct(s, jnp.float64) for s in shapes)).eqns
    return call
