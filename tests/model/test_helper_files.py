"""A template imports the Python files beside it."""

import importlib
import shutil
import sys

import jax
import pytest

import runrecon as rr
from runrecon import bundled
from runrecon.model.loading import load_model

MODEL = """
import runrecon as rr
import shared_part

template = rr.Template(
    parameters=lambda data, c: {"x": rr.Parameter(start=shared_part.START)},
    objective=lambda p, data, c: {"f": p.x**2},
)
"""


def write(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, text in {"model": MODEL, **files}.items():
        (folder / f"{name}.py").write_text(text)
    return folder / "model.py"


def start(path):
    return rr.build(path).space.start[0]


def test_each_folder_has_its_own_helpers_and_an_edit_counts(tmp_path):
    first = write(tmp_path / "a", shared_part="from _deeper import START", _deeper="START = 1", numpy="1 / 0")
    second = write(tmp_path / "b", shared_part="import numpy\nSTART = 2", numpy="1 / 0")
    assert [start(first), start(second), start(first)] == [1, 2, 1]
    write(tmp_path / "a", _deeper="START = 3")
    assert start(first) == 3
    assert load_model(first).helpers == {"shared_part.py": b"from _deeper import START", "_deeper.py": b"START = 3"}
    assert "shared_part" not in sys.modules


def test_a_helper_that_the_user_has_imported_is_the_same_module(tmp_path, monkeypatch):
    path, other = write(tmp_path, shared_part="START = 1"), write(tmp_path / "b", shared_part="START = 2")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "shared_part", None)
    del sys.modules["shared_part"]
    importlib.import_module("shared_part").START = 5
    assert [start(path), start(other)] == [5, 2]
    forgotten = sys.modules.pop("shared_part")
    assert start(path) == 1
    sys.modules["shared_part"] = forgotten
    write(tmp_path, shared_part="START = 7")
    assert start(path) == 7


def test_the_bundled_folder_is_the_fallback_and_lists_no_helper(tmp_path, monkeypatch):
    write(tmp_path / "bundled", _common="START = 4")
    monkeypatch.setattr(bundled, "TEMPLATES", tmp_path / "bundled")
    assert start(write(tmp_path / "mine", shared_part="from _common import *")) == 4
    assert list(bundled.scripts(bundled.TEMPLATES)) == ["model"]


@pytest.mark.parametrize(("text", "said"), [("\nSTART = 1 / 0", "ZeroDivision"), ("\nSTART = = 1", "SyntaxError")])
def test_an_error_names_the_helper_and_its_line(tmp_path, text, said):
    with pytest.raises(rr.InputError, match=rf"shared_part\.py, line 2: {said}"):
        start(write(tmp_path, shared_part=text))


def test_a_file_that_a_template_reads_is_read_again(tmp_path):
    path = write(tmp_path, shared_part="import numpy as np\nSTART = np.loadtxt(__file__ + '.txt')")
    for value in 1, 2:
        (tmp_path / "shared_part.py.txt").write_text(str(value))
        assert start(path) == value


@pytest.mark.parametrize("name", list(bundled.scripts(bundled.TEMPLATES)))
def test_problems_from_one_file_have_one_structure(tmp_path, name):
    path = shutil.copy(bundled.scripts(bundled.TEMPLATES)[name], tmp_path)
    assert jax.tree.structure(rr.build(path)) == jax.tree.structure(rr.build(path))
