"""Cheaper forms of the terms whose cells are independent: over only the cells in use, and differentiated by cell."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from runrecon.model.likelihood import Term
from runrecon.model.observations import unlabelled
from runrecon.model.terms.continuous import _Continuous
from runrecon.model.terms.counts import _Count
from runrecon.model.terms.gaussian import _Gaussian


def is_costly(term: object) -> bool:
    """Return whether a term's cells are independent, and each takes logs or gamma functions of the parameters."""
    return isinstance(term, _Count | _Continuous)


def can_pack(term: object) -> bool:
    """Return whether `packed` applies to a term."""
    return is_costly(term) or isinstance(term, _Gaussian)


def is_concentrated(term: object) -> bool:
    return isinstance(term, _Gaussian) and term.sd is None


def _replaced(term: Any, **fields: object) -> Any:
    """Return a copy of a module with these fields replaced, without equinox's checks."""
    result = object.__new__(type(term))
    vars(result).update(vars(term), **fields)
    return result


def packed(term: Term, take: Callable[[Array], Array], kept: Array) -> Term:
    """Return the term over the cells that `take` picks from its flattened cells. Those not `kept` are padding."""

    def pack(field: ArrayLike) -> Array:
        cells = take(jnp.broadcast_to(field, term.observed.values.shape).astype(float).ravel())
        return lax.optimization_barrier(cells)  # A loop that looks cells up is not vectorized.

    observed = _replaced(unlabelled(pack(term.observed.values)), weights=pack(term.weights()) * kept)
    fields = {
        name: pack(field) if jnp.size(field) > 1 else jnp.reshape(field, ())
        for name, field in vars(term).items()
        if hasattr(field, "shape") and name != "weight"
    }
    return _replaced(term, observed=observed, weight=1.0, **fields)


def with_own_sd(term: Any, log_factor: Array | float) -> Term:
    """Return a concentrated term with its SD fixed at this factor from the estimate, so its cells are independent."""
    sd = jnp.where(jnp.any(term.weights() != 0), lax.stop_gradient(term._sd()), 1.0)
    return _replaced(term, sd=sd * jnp.exp(log_factor))


def cells_of(term: Any) -> Array:
    """Return each cell's share of the objective. A costly term's derivatives are taken once for all directions."""
    if not is_costly(term):
        return term.nll() if hasattr(term, "nll") else term
    leaves, structure = jax.tree.flatten(term)
    fields = (jnp.asarray(leaf, float) for leaf in leaves)
    return _with_cellwise_jvp(lambda *fields: jax.tree.unflatten(structure, fields).nll())(term.weights() != 0, *fields)


def _with_cellwise_jvp(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return an elementwise function, taking a mask first, whose JVP multiplies by its partial derivatives."""

    @jax.custom_jvp
    def masked(used: Array, *fields: Array) -> Array:
        # Without the barrier, XLA would compute these again for every direction.
        return lax.optimization_barrier(function(*fields))

    def partial_derivative(i: int, *fields: Array) -> Array:
        def along(field: Array) -> Array:
            return function(*fields[:i], field, *fields[i + 1 :])

        return jax.jvp(along, (fields[i],), (jnp.ones_like(fields[i]),))[1]

    def rule(primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
        shares = [
            _with_cellwise_jvp(partial(partial_derivative, i))(*primals) * jnp.where(primals[0], tangent, 0.0)
            for i, tangent in enumerate(tangents[1:])
            if not isinstance(tangent, SymbolicZero)
        ]
        value = masked(*primals)
        return value, sum(shares[1:], shares[0]) if shares else jnp.zeros_like(value)

    masked.defjvp(rule, symbolic_zeros=True)
    return masked
