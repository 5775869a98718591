"""The tables of primitives fit the installed JAX, and what is not in them is refused."""

import gc
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend import core

from runrecon import jaxtools
from runrecon.errors import InputError
from runrecon.jaxtools import hoisting, index_checks, index_sites, linearity, primitives, source_info, strong_zeros
from runrecon.jaxtools.index_sites import IndexSite, IndexSites
from runrecon.jaxtools.jaxprs import rewrite, walk
from runrecon.jaxtools.primitives import UnsupportedJax

X, INDEX = np.array([1.0, 2.0, 3.0], "f4"), np.int32(1)
# JAX 0.10 has the first two, and 0.12 has the last.
IN_SOME_VERSIONS = {"call", "closed_call", "xla_metadata_call"}


def sites_of(jaxpr):
    return IndexSites(jaxpr, 1, lambda call, writes: IndexSite(call.function, 0, 0, writes, False)).sites


def test_every_primitive_that_is_named_exists():
    gc.unfreeze()  # The command, which other tests run, hides all objects from the collector.
    installed = {item.name for item in gc.get_objects() if issubclass(type(item), core.Primitive)}
    named = {
        *primitives.CALLS,
        *primitives.CONTROL_FLOW,
        *primitives.OPAQUE,
        *primitives.INDEXING,
        primitives.HIGH_LEVEL,
        *index_sites.FOLDING,
        *index_checks.IDENTITY_ELEMENTS,
        *linearity.RULES,
        *strong_zeros.RULES,
        *hoisting.RECOMPUTED,
    }
    assert named - installed <= IN_SOME_VERSIONS


def test_jax_s_own_functions_are_told_from_the_user_s():
    def function(x):
        return jax.jit(lambda x: x + 1)(jnp.where(x > 0, x, 0))

    calls = [equation for equation in jax.make_jaxpr(function)(X).eqns if equation.primitive.name == "jit"]
    assert [source_info.library_function(call) for call in calls] == ["_where", None]


def with_jvp(f):
    g = jax.custom_jvp(f)
    g.defjvp(lambda primals, tangents: (g(*primals), tangents[0][0]))
    return g


def with_vjp(f):
    g = jax.custom_vjp(f)
    g.defvjp(lambda x, i: (f(x, i), None), lambda _, cotangent: (cotangent * X, None))
    return g


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_vmap": jax.custom_batching.sequential_vmap,
    "composite": lambda f: lax.composite(f, name="test.read"),
    "linear_call": lambda f: (
        lambda x, i: jax.custom_derivatives.linear_call(lambda i, x: f(x, i), lambda i, y: y * X, i, x)
    ),
    "cond": lambda f: lambda x, i: lax.cond(i > 0, f, lambda x, i: x[0], x, i),
    "scan": lambda f: lambda x, i: lax.scan(lambda total, row: (total + f(x, i), row), x[0], x)[0],
    "while": lambda f: lambda x, i: lax.while_loop(lambda total: total < 9, lambda total: total + f(x, i), x[0]),
    "custom_root": lambda f: lambda x, i: lax.custom_root(lambda y: y - 1, x[0], lambda g, y: f(x, i), lambda g, y: y),
    "odeint": lambda f: lambda x, i: odeint(lambda y, t, x: y * f(x, i), x[0], X, x)[-1],
}


def read(x, i):
    return x.take(i)


@pytest.mark.parametrize("name", WRAPPERS)
def test_an_index_is_found_inside(name):
    jaxpr = jax.make_jaxpr(WRAPPERS[name](read))(X, INDEX)
    assert "take" in [site.file for site in sites_of(jaxpr)]


def test_jax_s_own_numerical_functions_are_accepted():
    def function(x):
        matrix = jnp.diag(x)
        return (
            jnp.linalg.solve(matrix, x),
            jax.scipy.linalg.expm(matrix),
            jax.scipy.sparse.linalg.cg(matrix, x),
            jnp.einsum("i,ij", x, matrix),
            jnp.searchsorted(x, 2.0),
            lax.reduce(x, 1.0, lambda a, b: a * b + 1, (0,)),
            lax.reduce_window(x, 1.0, lambda a, b: a * b + 1, (2,), (1,), "VALID"),
            jax.random.gamma(jax.random.key(0), x),
        )

    assert not sites_of(jax.make_jaxpr(function)(X))


def altered(wrapper, primitive, change):
    """The jaxpr of an index inside the wrapper, as a later JAX might write it."""
    jaxpr = jax.make_jaxpr(WRAPPERS[wrapper](read))(X, INDEX)
    assert primitive in [equation.primitive.name for equation in walk(jaxpr)]
    return rewrite(jaxpr, {primitive: change})


@pytest.mark.parametrize("primitive", ["jit", "gather"])
def test_a_renamed_primitive_is_refused(primitive):
    jaxpr = altered("jit", primitive, lambda equation: equation.replace(primitive=core.Primitive(f"{primitive}2")))
    with pytest.raises(UnsupportedJax, match=f"'{primitive}2', which runrecon does not know") as refusal:
        sites_of(jaxpr)
    sent = pickle.loads(pickle.dumps(refusal.value))
    assert isinstance(sent, InputError) and str(sent) == str(refusal.value)


def without(name):
    return lambda equation: equation.replace(params={k: v for k, v in equation.params.items() if k != name})


def with_rotated_inputs(equation):
    return equation.replace(invars=[*equation.invars[1:], equation.invars[0]])


def with_another_jaxpr(equation):
    return equation.replace(params=equation.params | {"epilogue": jax.make_jaxpr(read)(X, INDEX)})


@pytest.mark.parametrize(
    ("wrapper", "primitive", "change"),
    [
        *((name, name, with_rotated_inputs) for name in ("jit", "cond", "scan", "while")),
        *((name, name, with_another_jaxpr) for name in ("jit", "cond", "scan", "while")),
        ("jit", "jit", without("jaxpr")),
        ("checkpoint", "remat2", without("jaxpr")),
        ("cond", "cond", without("branches")),
        ("scan", "scan", without("length")),
        ("while", "while", without("cond_nconsts")),
        ("jit", "gather", without("slice_sizes")),
    ],
)
def test_an_unknown_layout_is_refused(wrapper, primitive, change):
    with pytest.raises(UnsupportedJax, match=f"'{primitive}', in a form that runrecon does not know"):
        sites_of(altered(wrapper, primitive, change))


def test_no_other_package_touches_jax_s_internals():
    package = Path(jaxtools.__file__).parent
    internals = re.compile(r"jax\.(extend|_src|experimental|interpreters)\b|\.eqns\b|XLA_FLAGS")
    others = (path for path in package.parent.rglob("*.py") if package not in path.parents)
    assert [path.name for path in others if internals.search(path.read_text(encoding="utf-8"))] == []
