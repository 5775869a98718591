"""No sequence of edits and fits gives another model's result."""

import enum
import os
import sys
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import runrecon as rr
from runrecon import bundled, sensitivity
from runrecon.compiling import fingerprint, programs, tracing
from runrecon.compiling.programs import program
from runrecon.lru import LruCache
from runrecon.model import closure_digest
from runrecon.model.problem import flat_objective
from runrecon.sensitivity.bootstrap_scenarios import SimulatedData

START = """
import os, jax, jax.numpy as jnp, numpy as np, runrecon as rr
T = 1.0
"""
END = """
template = rr.Template(
    parameters=lambda data, c: {"x": rr.Parameter(start=0)}, objective=lambda p, data, c: {"f": f(p.x)}
)
"""
RULE = "g = jax.custom_jvp(lambda x: x)\ng.defjvp(lambda p, t: (g(p[0]), T * t[0]))\n"

# Each defines f so that value + slope + curvature at 0 is the target, and says how to change the target to V.
MODELS = {
    "constant": ("f = lambda x: x * T", "T = V"),
    "closure": ("f, put = (lambda t: (lambda x: x * t[0], t.__setitem__))([1.0])", "put(0, V)"),
    "default": ("def f(x, t=1.0): return x * t", "f.__defaults__ = (V,)"),
    "array": ("A = np.ones(3000)\nf = lambda x: (x * A)[1500]", "A[1500] = V"),
    "class": ("class K:\n  t = 1.0\n  def __call__(self, x): return x * self.t\nf = K()", "K.t = V"),
    "module": ("import changing\nf = lambda x: (lambda m: x * m.T)(changing)", "changing.T = V"),
    "by name": ("import changing\nf = lambda x: x * getattr(changing, 'T')", "changing.T = V"),
    "inner import": ("def f(x):\n  from changing import T\n  return x * T", "import changing; changing.T = V"),
    "environment": ("f = lambda x: x * float(os.environ['TARGET'])", "os.environ['TARGET'] = str(V)"),
    "file": ("f = lambda x: x * np.loadtxt('t.txt')", "np.savetxt('t.txt', [V])"),
    "jit": ("f = jax.jit(lambda x: x * T)", "T = V"),
    "scan": ("step = lambda x, _: (x * T, None)\nf = lambda x: jax.lax.scan(step, x, length=1)[0]", "T = V"),
    "rule": (RULE + "f = g", "T = V"),
    "rule in a rule": (
        RULE + "f = jax.custom_jvp(lambda x: x)\nf.defjvp(lambda p, t: (p[0], g(p[0]) * t[0]))",
        "T = V",
    ),
    "reverse rule": ("f = jax.custom_vjp(lambda x: x)\nf.defvjp(lambda x: (x, None), lambda _, c: (T * c,))", "T = V"),
    "callback": (
        "def f(x, t=1.0): return x * jax.pure_callback(lambda: np.float32(t), jax.ShapeDtypeStruct((), 'f4'))",
        "f.__defaults__ = (V,)",
    ),
}


def derivatives(problem):
    def function(t):
        return flat_objective(problem, t[None])

    zero = jnp.zeros(())
    return function(zero) + jax.grad(function)(zero) + jax.grad(jax.grad(function))(zero)


def evaluate(template):
    problem = rr.build(template)
    return program(derivatives, (), problem, (problem,), jax.devices("cpu")[0])(problem)


@pytest.fixture
def notebook(monkeypatch, tmp_path):
    """Returns a function that defines a model in a new namespace."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "changing", ModuleType("changing"))
    monkeypatch.setenv("TARGET", "1")

    def define(text):
        scope = {}
        exec(START + text + END, scope)
        return scope

    return define


@pytest.mark.parametrize("name", MODELS)
def test_a_change_counts(name, notebook):
    scope = notebook(MODELS[name][0])
    for value in 2.0, 3.0:
        exec(MODELS[name][1].replace("V", str(value)), scope)
        assert evaluate(scope["template"]) == value


def test_a_program_keeps_its_own_copy_of_an_array(notebook):
    first, second = (notebook("A = np.full(3000, 7.0)\nf = lambda x: (x * A)[1500]") for _ in range(2))
    assert evaluate(first["template"]) == 7
    first["A"][:] = 8
    assert evaluate(second["template"]) == 7


def test_a_program_compiled_after_a_change_is_not_kept(notebook):
    scope = notebook("T = 11.0\nf = lambda x: x * T")
    problem = rr.build(scope["template"])
    waiting = program(derivatives, (), problem, (problem,), jax.devices("cpu")[0])
    scope["T"] = 12.0
    with pytest.raises(rr.InputError, match="changed while"):
        waiting(problem)
    scope["T"] = 11.0
    programs._slot.cache_clear()
    assert evaluate(scope["template"]) == 11


def test_a_term_of_the_user_s_own_counts_in_full(notebook):
    scope = notebook(
        "class Own(rr.Term):\n"
        "  _nll = fitted = spread = residuals = lambda self: self.observed.values\n"
        "  distribution = lambda self: NAME\n"
        "  draw = lambda self, key: T * self.fitted()\n"
        "NAME, f = 'one', lambda x: Own(rr.Observations([1.0], [1], 'y'), x)"
    )
    seen = set()
    for change in {}, {}, {"NAME": "another"}, {"T": 2.0}:
        scope.update(change)
        seen.add(tracing.traced(rr.build(scope["template"])).fingerprint)
    assert len(seen) == 3


class Kind(enum.Enum):
    PLAIN = 1


@dataclass(frozen=True)
class Options:
    kind: Kind
    scale: jax.Array


def scaled(options, p, data, c):
    return {"f": jax.nn.softplus(jax.scipy.special.gammaln(options.scale * p.counts * np.pi)) * options.kind.value}


def test_an_unchanged_model_is_not_traced_again(monkeypatch):
    objective = partial(scaled, Options(Kind.PLAIN, jnp.ones(2)))
    own = rr.Template(parameters=lambda data, c: {"counts": rr.Parameter(start=1)}, objective=objective)
    for model in own, *bundled.scripts(bundled.TEMPLATES):
        assert tracing.traced(rr.build(model)) is tracing.traced(rr.build(model))


def test_the_objects_that_digests_keep_alive_are_few(monkeypatch):
    monkeypatch.setattr(closure_digest, "_tokens", LruCache(2))
    first, again = (closure_digest.ClosureDigest(os.getcwd).digest for _ in range(2))
    others = {closure_digest.ClosureDigest(item).digest for item in (os.getpid, os.getenv, os.listdir)}
    assert first == again and len(others | {first}) == 4
    assert len(closure_digest._tokens) == 2


def test_the_engine_covers_every_module(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "PACKAGE", tmp_path)
    seen = {fingerprint.installed_engine()}
    for name in "errors.py", "_private/part.py", "model/deep/_er.py":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x = 1")
        seen.add(fingerprint.installed_engine())
    assert len(seen) == 4


SHIFT, BONUS = 0.0, 0.0
TABLE = pd.DataFrame({"y": [4.0, 6.0]})
shifted = jax.jit(lambda x, k: x + SHIFT * jnp.ones(2)[k.astype(int)])
MEAN = rr.Template(
    columns=[rr.Columns("y", "a measurement")],
    controls=lambda table: {"k": rr.Control(default=0)},
    prepare=lambda table, c: {"y": rr.Observations(table["y"] + c.k * BONUS, table.rows, "y")},
    parameters=lambda data, c: {"a": rr.Parameter(start=0)},
    objective=lambda p, data, c: {"y": rr.normal(data["y"], shifted(p.a, c.k), 0.001)},
)


def test_simulated_data_follow_a_change(monkeypatch):
    for shift in 1.0, 2.0:
        monkeypatch.setitem(globals(), "SHIFT", shift)
        drawn, _ = SimulatedData(rr.build(MEAN, TABLE), 1, None, True, np.zeros(1), 0).stacked(range(1), 1)
        assert drawn.data["y"].values == pytest.approx(shift, abs=0.01)


@pytest.mark.slow
def test_a_grid_its_checkpoints_and_its_indices(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    for bonus in 1.0, 2.0:  # The base fit, at k = 0, is the same.
        monkeypatch.setitem(globals(), "BONUS", bonus)
        runner = sensitivity.Runner(checkpoint=tmp_path, workers=1, chunk=1)
        result = sensitivity.grid(MEAN, TABLE, controls={"k": [0, 1, 2]}, runner=runner)
        assert list(result.refits["a"]) == pytest.approx([4, 4 + bonus, np.nan], nan_ok=True)
        assert "The index 2 is out of range" in result.scenarios["reason"][2]
    with pytest.raises(rr.InputError, match=r"line \d+: The index 2 is out of range"):
        rr.fit(MEAN, TABLE, {"controls": {"k": 2}})

    def meddle(done, total):
        monkeypatch.setitem(globals(), "SHIFT", 1.0 + done)

    with pytest.raises(rr.InputError, match="changed while"):
        sensitivity.grid(MEAN, TABLE, controls={"k": np.linspace(0, 1, 9)}, runner=replace(runner, progress=meddle))
