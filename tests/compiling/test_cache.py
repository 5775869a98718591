"""Compiled programs kept between processes never change a result."""

import logging
import os
import subprocess
import sys

import pytest

import runrecon as rr
from runrecon.compiling import programs, store

TEMPLATE = """
import os
import jax
import numpy as np
import runrecon as rr

centres = np.zeros(3000)  # Part of the compiled program, but not of this file's text
centres[1500] = float(os.environ["CENTRE"])

template = rr.Template(
    columns=[rr.Columns("y", "a measurement")],
    parameters=lambda data, c: {"x": rr.Parameter(["a", "b"], start=0)},
    objective=lambda p, data, c: {
        "y": rr.normal(data["y"], p.x[0], 1.0),
        "prior": jax.jit(lambda x: (x - centres) ** 2)(p.x[1]),
    },
)
"""


@pytest.fixture
def fit_afresh(tmp_path, monkeypatch):
    """Fit as a new process would. Returns the estimates and whether any program was compiled."""
    (tmp_path / "model.py").write_text(TEMPLATE)
    monkeypatch.setenv("RUNRECON_CACHE", str(tmp_path / "cache"))
    compiled, original = [], programs.Program._compile
    monkeypatch.setattr(programs.Program, "_compile", lambda self, key: compiled.append(key) or original(self, key))

    def fit(centre, y):
        monkeypatch.setenv("CENTRE", str(centre))
        (tmp_path / "data.csv").write_text(f"y\n{y}\n")
        compiled.clear()
        programs._slot.cache_clear()
        estimates = rr.fit(tmp_path / "model.py", tmp_path / "data.csv").parameters["estimate"]
        return [round(value, 9) for value in estimates], bool(compiled)

    return fit


@pytest.mark.slow
def test_changed_data_reuse_the_program_and_a_changed_model_does_not(fit_afresh, tmp_path):
    assert fit_afresh(3000, 5) == ([5, 1], True)
    assert fit_afresh(3000, 7) == ([7, 1], False)

    before = set((tmp_path / "cache").iterdir())
    run = subprocess.run(
        [sys.executable, "-m", "runrecon", "fit", "model.py", "data.csv"],
        cwd=tmp_path,
        env=os.environ,
        capture_output=True,
    )
    assert run.returncode == 0, run.stderr
    assert list(rr.load(tmp_path / "results" / "model").parameters["estimate"]) == pytest.approx([7, 1])
    assert set((tmp_path / "cache").iterdir()) == before

    assert fit_afresh(6000, 7) == ([7, 2], True)


def test_a_damaged_or_misplaced_entry_is_compiled_again(fit_afresh, tmp_path):
    fit_afresh(3000, 5)
    first, second, *_ = (tmp_path / "cache").iterdir()
    content = bytearray(first.read_bytes())
    second.write_bytes(content)
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    assert fit_afresh(3000, 5) == ([5, 1], True)
    assert fit_afresh(3000, 5) == ([5, 1], False)


def test_every_program_of_a_fit_is_saved_and_loaded(fit_afresh, caplog):
    caplog.set_level(logging.INFO, programs.__name__)
    assert fit_afresh(3000, 5) == ([5, 1], True)
    assert fit_afresh(3000, 5) == ([5, 1], False)
    assert not caplog.text


@pytest.mark.parametrize(("step", "logged"), [("serialize", "not be saved"), ("deserialize", "not be loaded")])
def test_a_cache_that_jax_breaks_is_logged_and_fails_no_fit(step, logged, fit_afresh, caplog, monkeypatch):
    caplog.set_level(logging.INFO, programs.__name__)
    monkeypatch.setattr(programs.executables, step, None)
    assert fit_afresh(3000, 5) == fit_afresh(3000, 5) == ([5, 1], True)
    assert logged in caplog.text


def test_a_cache_that_cannot_be_written(fit_afresh, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert fit_afresh(3000, 5) == ([5, 1], True)


def test_the_store_is_bounded_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNRECON_CACHE", str(tmp_path))
    monkeypatch.setattr(store, "MOST_ENTRIES", 2)
    (tmp_path / "mine.txt").write_text("not an entry")
    for age, key in enumerate("abc"):
        store.keep(key, key.encode())
        os.utime(tmp_path / f"{key}.program", (age, age))
    assert [store.fetch(key) for key in "abc"] == [None, b"b", b"c"]
    assert (tmp_path / "mine.txt").exists()
    monkeypatch.setenv("RUNRECON_CACHE", "off")
    assert store.fetch("c") is None
