"""The installed XLA takes our options, and the user's process is left as it was."""

import os
import subprocess
import sys

import jax
import pytest

from runrecon.jaxtools import xla_options
from runrecon.jaxtools.xla_options import OFTEN, ONCE, RETIRED, USUAL, compiled_with, for_kernel


def options_given(options):
    return for_kernel(compiled_with(options)(lambda: None), jax.devices("cpu")[0])


@pytest.mark.parametrize("options", [USUAL, OFTEN, ONCE])
def test_only_retired_options_are_dropped(options):
    assert options.keys() - options_given(options).keys() <= RETIRED


def test_dropping_another_option_is_a_warning():
    with pytest.warns(RuntimeWarning, match="xla_no_such_option"):
        assert "xla_no_such_option" not in options_given({"xla_no_such_option": True})


START = """
import os, jax, numpy as np
from jax._src import xla_bridge

def settings():
    return os.environ.get("XLA_FLAGS"), jax.config.read("jax_cpu_enable_async_dispatch")

before = settings()
import runrecon as rr
from runrecon.jaxtools import xla_options
rr.fit, rr.sensitivity.bootstrap
assert settings() == before and not xla_bridge.backends_are_initialized()

rr.build(rr.Template(parameters=lambda data, c: {"x": rr.Parameter(start=0)}, objective=lambda p, data, c: {"f": p.x}))
assert settings() == before
assert xla_options.SMALL_LOOPS_FLAG in xla_options.flags_at_start()

def loop(x):
    return jax.lax.fori_loop(0, 1000, lambda i, x: jax.numpy.sin(x) * x[i], x)

assert "xla_cpu_small_call" in jax.jit(loop).lower(np.ones(10_000, "f4")).compile().as_text()
"""


@pytest.mark.slow
def test_the_backend_starts_with_our_flag_and_no_child_process_would_inherit_it():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run([sys.executable, "-c", START], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("own", "added"),
    [("--xla_force_host_platform_device_count=3", True), ("--xla_backend_extra_options=a=1", False), ("f.txt", False)],
)
def test_the_user_s_own_flags_are_kept(own, added, monkeypatch):
    seen = []
    monkeypatch.setenv("XLA_FLAGS", own)
    monkeypatch.delenv("JAX_CPU_ENABLE_ASYNC_DISPATCH", raising=False)
    monkeypatch.setattr(xla_options, "_flags_at_start", None)
    monkeypatch.setattr(xla_options.xla_bridge, "backends_are_initialized", lambda: False)
    monkeypatch.setattr(
        jax, "devices", lambda: seen.append((os.environ["XLA_FLAGS"], jax.config.read(xla_options.ASYNC_DISPATCH)))
    )
    xla_options.start_backend()
    assert seen == [(f"{own} {xla_options.SMALL_LOOPS_FLAG}" if added else own, False)]
    assert os.environ["XLA_FLAGS"] == own
