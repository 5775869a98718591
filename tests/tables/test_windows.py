"""What only Windows does to files and to Ctrl-C. `.ci/windows` runs these under Wine."""

import os
import shutil
import stat
import subprocess
import sys
import unicodedata
from contextlib import contextmanager
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import runrecon as rr
from runrecon.compiling import store
from runrecon.model.origins import is_library
from runrecon.tables import writing
from runrecon.tables.folders import RECORD, Output, save

pytestmark = pytest.mark.skipif(os.name != "nt", reason="it needs Windows")

ROOT = Path(__file__).parents[2]
READ, WRITE = 0x80000000, 0x40000000
# The access that a program asks for, and what it lets others do: 1 read, 2 write
HOLDERS = {"excel": (READ | WRITE, 1), "r": (READ, 3), "exclusive": (READ | WRITE, 0)}
HOLD = """
import _winapi, sys
_winapi.CreateFile(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), 0, _winapi.OPEN_EXISTING, 0, 0)
print("held", flush=True)
sys.stdin.read()
"""


@contextmanager
def held(path, holder="excel"):
    """Another process has the file open. Closing its input lets the file go."""
    command = [sys.executable, "-Sc", HOLD, str(path), *map(str, HOLDERS[holder])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "held\n"
        with pytest.raises(PermissionError) as refusal:
            path.rename(path.with_name("elsewhere"))
        assert refusal.value.winerror == 32  # A sharing violation
        yield process


def state(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def names(folder):
    return {path.name for path in folder.iterdir()} - {RECORD}


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(writing, "PAUSES", (0.01,))


@pytest.fixture
def runs(tmp_path):
    rows = [f"{2000 + i},{run}" for i, run in enumerate([900, 1400, 1100] * 4)]
    (tmp_path / "runs.csv").write_text("\n".join(["year,run", *rows]))
    return tmp_path / "runs.csv"


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", ["chances.csv", "range.csv", "summary.txt", RECORD])
def test_a_result_that_is_held_open_is_named_and_all_is_kept(name, holder, command, runs, tmp_path):
    out = tmp_path / "out"
    command("forecast", runs, "-o", "out")
    before = state(tmp_path)
    with held(out / name, holder):
        status, _, err = command("forecast", runs, "-o", "out", "--window", 3)
        with pytest.raises(rr.InputError, match=f"{name}: .*Close it"):
            rr.assessment.forecast(runs, window=3).save(out)
    assert status == 2 and f"Cannot write out\\{name}: " in err and "Close it if it is open in Excel" in err
    assert state(tmp_path) == before
    assert command("forecast", runs, "-o", "out", "--window", 3)[0] == 0
    assert state(tmp_path).keys() == before.keys() and state(tmp_path) != before


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", ["estimates.csv", "report.xlsx", "goal.csv", "residuals.csv", RECORD])
def test_a_fit_is_refused_before_it_is_computed(name, holder, command, tmp_path):
    """Whether the file would be replaced, or removed with its run, or is the user's and would be overwritten."""
    files = {"fit.json": "{}", "estimates.csv": "a", "goal.csv": "b"}
    save(tmp_path, Output(files, report={"report.xlsx": "c"}), False)
    (tmp_path / "residuals.csv").write_text("mine")
    before = state(tmp_path)
    with held(tmp_path / name, holder):
        status, _, err = command("fit", "absent.py", "-o", ".", "--overwrite")
    assert status == 2 and f"Cannot write {name}: " in err and "Close it" in err
    assert state(tmp_path) == before


def test_what_is_only_read_or_left_alone_may_stay_open(command, runs, tmp_path):
    analysis = rr.sensitivity.load(ROOT / "tests" / "stored" / "sensitivity_format_1")
    analysis.base.save(tmp_path / "out")
    with held(runs), held(tmp_path / "out" / "estimates.csv"):
        assert command("forecast", runs, "-o", ".")[0] == 0
        assert "absent.py does not exist" in command("sensitivity", "jitter", "absent.py", "-o", "out")[2]
        analysis.save(tmp_path / "out")
        assert rr.load(tmp_path / "out").objective == analysis.base.objective


def test_an_input_that_cannot_be_read_is_named(command, runs):
    with held(runs, "exclusive"):
        status, _, err = command("forecast", runs)
    assert status == 2 and "runs.csv cannot be read" in err and "Close it" in err


@pytest.mark.parametrize("early", [True, False])
def test_a_file_that_is_held_for_a_moment_is_waited_for(early, tmp_path, monkeypatch):
    save(tmp_path, Output({"a.csv": "old"}), False)
    with held(tmp_path / "a.csv") as scanner:
        monkeypatch.setattr(writing.time, "sleep", lambda seconds: scanner.communicate())
        if early:
            writing.check_writable(tmp_path, ["a.csv"])
        save(tmp_path, Output({"a.csv": "new"}), False)
    assert (tmp_path / "a.csv").read_text() == "new"


def test_an_entry_of_the_cache_that_is_held_open_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNRECON_CACHE", str(tmp_path))
    monkeypatch.setattr(store, "MOST_ENTRIES", 1)
    store.keep("a", b"a")
    os.utime(tmp_path / "a.program", (1, 1))
    with held(tmp_path / "a.program", "exclusive"):
        assert store.fetch("a") is None
        store.keep("a", b"a")
        store.keep("b", b"b")
    assert (store.fetch("a"), store.fetch("b")) == (b"a", b"b")


def test_a_read_only_result_leaves_nothing_behind(tmp_path):
    save(tmp_path, Output({"a.csv": "old"}), False)
    (tmp_path / "a.csv").chmod(stat.S_IREAD)
    save(tmp_path, Output({"a.csv": "new"}), False)
    assert names(tmp_path) == {"a.csv"} and (tmp_path / "a.csv").read_text() == "new"


@pytest.mark.parametrize("overwrite", [False, True])
def test_capitals_make_no_difference_to_a_name(overwrite, tmp_path):
    save(tmp_path, Output({"Model.par": "old"}), False)
    assert save(tmp_path, Output({"model.par": "new"}), overwrite) == []
    assert names(tmp_path) == {"model.par"} and (tmp_path / "model.par").read_text() == "new"
    before = state(tmp_path)
    with pytest.raises(rr.InputError, match=r"both Goal\.csv and goal\.csv"):
        save(tmp_path, Output({"Goal.csv": "one", "goal.csv": "another"}), overwrite)
    assert state(tmp_path) == before


def test_an_input_is_known_under_other_capitals(command, runs, tmp_path):
    runs.rename(tmp_path / "RANGE.CSV")
    assert "An input is never replaced" in command("forecast", "Range.csv", "-o", ".", "--overwrite")[2]


@pytest.mark.parametrize("folder", ["new/run <1>", "why?", 'new\\quoted"', "new/nul"])
def test_a_name_that_windows_forbids(folder, command, runs, tmp_path):
    status, _, err = command("forecast", runs, "-o", folder)
    assert status == 2 and f"Windows does not allow the name {Path(folder).name!r}" in err
    assert names(tmp_path) == {"runs.csv"}


def test_a_file_is_not_written_to_a_device(tmp_path):
    """Windows 11 allows this name. Earlier versions discard what is written to it."""
    try:
        save(tmp_path, Output({"a.csv": "a", "nul.csv": "b"}), False)
    except rr.InputError as error:
        assert "does not allow the name 'nul.csv'" in str(error) and state(tmp_path) == {}
    else:
        assert (tmp_path / "nul.csv").read_text() == "b"


def test_python_s_compiled_modules_are_not_taken_for_the_user_s():
    assert is_library(unicodedata)


def test_admb_s_files_hold_letters_that_the_code_page_lacks(command, tmp_path):
    for name in "ricker.tpl", "ricker.dat", "ricker.ctl":
        shutil.copy(ROOT / "docs" / "ricker" / name, tmp_path / name.replace("ricker.tpl", "Utqiaġvik.tpl"))
    status, _, err = command("fit", "Utqiaġvik.tpl", "ricker.dat", "--admb-output", "-o", "out")
    assert status == 0, err
    assert "Utqiaġvik.par" in names(tmp_path / "out")


# It starts the command through run.py, and presses Ctrl-C in their common console once a chunk is on disk.
PRESS = """
import ctypes, glob, signal, sys, threading, time
sys.path.insert(0, sys.argv[1])
import run

def press():
    while not glob.glob("out/chunks-*/*.npz"):
        time.sleep(0.01)
    ctypes.windll.kernel32.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, 0)

ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # Ctrl-C may have been turned off for the tests.
threading.Thread(target=press, daemon=True).start()
run.PYTHON = sys.executable
sys.exit(run.hand_over(["-m", "runrecon", *sys.argv[2:]]))
"""


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_chunks(command, tmp_path):
    arguments = ["sensitivity", "bootstrap", "kuskokwim-2023", "-n", "2000", "--chunk", "10", "-o", "out"]
    ended = subprocess.run(
        [sys.executable, "-Bc", PRESS, str(ROOT), *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        creationflags=subprocess.CREATE_NO_WINDOW,
    )
    assert ended.returncode == 130 and "Interrupted" in ended.stderr and "Traceback" not in ended.stderr, ended.stderr
    status, _, err = command(*arguments)
    assert status == 0 and "Going on from" in err
    assert names(tmp_path / "out") == set(rr.sensitivity.Sensitivity._file_names())
    expected = rr.sensitivity.bootstrap("kuskokwim-2023", n=2000)
    assert_frame_equal(rr.sensitivity.load(tmp_path / "out").summary, expected.summary, check_dtype=False)
