"""An index out of range is an error with its line, unless it is meant or masked."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import runrecon as rr
from runrecon.compiling.programs import check_indices
from runrecon.compiling.tracing import traced

DATA = {"y": np.array([1.0, 2.0, 4.0]), "i": np.array([0, 1, 2]), "m": np.arange(6.0).reshape(3, 2)}
filled = partial(jnp.take, mode="fill", fill_value=0.0)


def check(function, data=DATA, x=None, part="objective"):
    def wrapped(p, data, c):
        return {"f": function(p.a, data, c)}

    template = rr.Template(
        controls=lambda table: {"k": rr.Control(["u", "v"], default=1)},
        prepare=lambda table, c: data,
        parameters=lambda data, c: {"a": rr.Parameter(["u", "v"], start=0)},
        **{"objective": lambda p, data, c: {"f": p.a}, part: wrapped},
    )
    problem = rr.build(template)
    check_indices(traced(problem), problem, x, jax.devices("cpu")[0])
    return traced(problem)


WRONG = [
    (2, 2, lambda a, d, c: a[2]),
    (-3, 2, lambda a, d, c: a[-3]),
    (3, 3, lambda a, d, c: a * d["y"][3]),  # though a starts at zero
    (2, 2, lambda a, d, c: a + c.k[2]),
    (2, 2, lambda a, d, c: a[0] + d["m"][:, 2]),
    (2, 2, lambda a, d, c: a[d["i"]]),
    (2, 2, lambda a, d, c: a.take(d["i"])),
    (2, 2, lambda a, d, c: jnp.take_along_axis(d["m"], d["i"][:, None], axis=1)),
    (2, 2, lambda a, d, c: a.at[2].set(a.at[0].get(mode="clip"))),
    (2, 2, lambda a, d, c: a.at[d["i"]].add(d["y"])),
    (2, 2, lambda a, d, c: jax.ops.segment_sum(d["y"], d["i"], 2)),
    (3, 3, lambda a, d, c: jax.vmap(lambda i: lax.dynamic_slice_in_dim(d["y"], i, 2))(d["i"])),
    (3, 3, lambda a, d, c: lax.dynamic_update_slice(d["y"], a, (2,))),
    (3, 3, lambda a, d, c: lax.fori_loop(1, 4, lambda t, s: s + d["y"][t], a)),
    (3, 3, lambda a, d, c: lax.fori_loop(0, d["i"][2] + 2, lambda t, s: s + d["y"][t], a)),
    (2, 2, lambda a, d, c: lax.scan(lambda s, i: (s, jax.jit(lambda i: a[i])(i)), 0.0, d["i"])[1]),
    (2, 2, lambda a, d, c: lax.cond(d["y"][0] > 0, jax.checkpoint(lambda: a[2]), lambda: a[0])),
    (2, 2, lambda a, d, c: jnp.where(d["i"] > 0, a[d["i"]], 0)),
    (3, 3, lambda a, d, c: lax.custom_root(lambda y: y - 1, a[0], lambda f, y: d["y"][3], lambda g, y: y)),
]
RIGHT = [
    lambda a, d, c: a[-1] + a[-2] + a[d["i"] - 2] + a[1:5],
    lambda a, d, c: a.at[d["i"]].get(mode="clip") + jnp.take(a, d["i"], mode="fill", fill_value=0) + filled(a, d["i"]),
    lambda a, d, c: a.at[d["i"]].set(1.0, mode="drop") + jax.ops.segment_sum(d["y"], d["i"] - 1, 2),
    lambda a, d, c: jnp.where(d["i"] < 2, a[d["i"]] + jnp.take(a, d["i"]), 0) + (d["i"] < 2) * jnp.exp(a[d["i"]]),
    lambda a, d, c: a.at[d["i"]].add(jnp.where(d["i"] < 2, d["y"], 0)),
    lambda a, d, c: lax.fori_loop(0, 3, lambda t, s: s.at[t].set(jnp.where(t < 2, d["y"][t], s[t])), a),
    lambda a, d, c: lax.fori_loop(0, 3, lambda t, s: lax.cond(t < 2, lambda: s + a[t], lambda: s), 0.0),
    lambda a, d, c: jnp.bincount(d["i"], d["y"], length=2) + jnp.interp(a + 9, d["y"], d["y"]) + jnp.median(a),
    lambda a, d, c: (jax.jit(lambda i: jax.debug.print("{}", a[i]))(d["i"][0]), a)[1],
]


@pytest.mark.parametrize(("index", "size", "function"), WRONG)
@pytest.mark.slow
def test_out_of_range(index, size, function):
    line = function.__code__.co_firstlineno
    with pytest.raises(rr.InputError, match=rf"test_indices.py, line {line}: The index {index} .* length {size}\."):
        check(function)


@pytest.mark.parametrize("function", RIGHT)
def test_meant_or_masked(function):
    assert check(function).fingerprint


def test_the_report_the_data_and_the_estimates_all_count():
    def by_data(a, d, c):
        return a[d["i"]]

    def by_estimate(a, d, c):
        return d["y"][a[0].astype(int) + 3]

    check(by_data, {"i": np.array([0, 1, 1])}, part="report")
    with pytest.raises(rr.InputError, match="The index 7"):
        check(by_data, {"i": np.array([0, 7, 1])}, part="report")
    check(by_estimate)
    check(by_estimate, x=np.array([-1.0, 0.0]))
    with pytest.raises(rr.InputError, match="The index 4"):
        check(by_estimate, x=np.array([1.0, 0.0]))


def test_constant_indices_in_range_need_no_program():
    assert not check(lambda a, d, c: d["m"].at[1, -1].set(a[0])[np.array([0, -1])].at[0].add(1)).sites.sites


def test_a_recorded_loop_needs_no_program():
    @rr.loops
    def objective(p, data, c):
        state = p.a[0]
        for t in range(30):
            state = state * p.a[t * t % 3 % 2] + 1
        return {"f": state}

    template = rr.Template(parameters=lambda data, c: {"a": rr.Parameter([0, 1], start=0)}, objective=objective)
    assert not traced(rr.build(template)).sites.sites
