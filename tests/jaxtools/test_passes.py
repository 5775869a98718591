"""Hoisting, digests and sizes, on small jaxprs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from runrecon.jaxtools.digests import digest_jaxpr
from runrecon.jaxtools.hoisting import hoisted
from runrecon.jaxtools.jaxprs import allocated_bytes, walk

X = np.array([1.0, 2.0, 3.0])


def test_what_depends_on_the_data_alone_leaves_the_loop(x64):
    def total(data):
        step = hoisted(lambda x: {"next": jnp.sin(x) * jnp.log(data) + jnp.zeros(3)}, data)
        return jax.lax.fori_loop(0, 2, lambda _, x: step(x)["next"], data)

    (loop,) = (equation for equation in jax.make_jaxpr(total)(X).eqns if equation.primitive.name == "scan")
    inside = {equation.primitive.name for equation in walk(loop.params["jaxpr"])}
    assert {"sin", "broadcast_in_dim"} <= inside and "log" not in inside
    np.testing.assert_allclose(jax.jit(total)(X), np.sin(np.sin(X) * np.log(X)) * np.log(X))


def digests(function):
    return digest_jaxpr(jax.make_jaxpr(function)(X))


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (lambda swap: lambda x: (jnp.sin(x), x)[swap] - (jnp.sin(x), x)[1 - swap], 0, 1),
        (lambda side: lambda x: jnp.searchsorted(x, 2.0, side=side), "left", "right"),
        (lambda subscripts: lambda x: jnp.einsum(subscripts, x, x + 1), "i,j->ij", "i,j->ji"),
        (lambda c: lambda x: jax.lax.reduce(x, 1.0, lambda a, b: a * b + c, (0,)), 1.0, 2.0),
    ],
)
def test_a_digest_follows_what_is_computed(make, first, second, x64):
    assert digests(make(first)) == digests(make(first))
    assert digests(make(first)).exact != digests(make(second)).exact


def test_only_the_portable_digest_overlooks_the_last_digit(x64):
    first, second = digests(lambda x: x * X), digests(lambda x: x * np.nextafter(X, 9))
    assert first.exact != second.exact and first.portable == second.portable
    assert first.portable != digests(lambda x: x * (X + 1e-3)).portable


def test_the_size_counts_nested_results():
    jaxpr = jax.make_jaxpr(lambda x: jax.jit(lambda x: jax.lax.sin(jax.lax.cos(x)))(x))(X)
    assert allocated_bytes(jaxpr) == 3 * X.nbytes
