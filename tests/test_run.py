"""run.py, with stand-ins for pip and for the command."""

import ast
import importlib.util
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from runrecon import _version

SCRIPT = Path(__file__).parents[1] / "run.py"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The script as a module, which notes in `called` what it would have started."""
    specification = importlib.util.spec_from_file_location("run", SCRIPT)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    vars(module).update(ENVIRONMENT=str(tmp_path), PYTHON=sys.executable, hand_over=lambda command: 0, called=[])
    monkeypatch.setattr(subprocess, "check_call", lambda command, **_: module.called.append(command))
    return module


def test_each_extra_is_installed_when_a_command_first_needs_it(run):
    for command in "fit m", "sensitivity jitter m --scheduler=address", "sample m", "season c", "fit m":
        run.main(command.split())
    assert [command[-1] for command in run.called if "pip" in command] == [".", ".[cluster]", ".[bayes,cluster]"]


@pytest.mark.parametrize(("version", "cleared"), [("3.14.0", True), ("3.12.9", False)])
def test_the_environment_of_an_unsupported_python_is_made_again(version, cleared, run, tmp_path):
    (tmp_path / "pyvenv.cfg").write_text(f"home = somewhere\nversion = {version}\n")
    (tmp_path / "installed").write_text("the-digest-of-older-requirements")
    run.main(["fit"])
    assert any("--clear" in command for command in run.called) == cleared


def test_the_supported_pythons_are_the_same_everywhere(run):
    project = tomllib.loads(SCRIPT.with_name("pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert (run.OLDEST, run.NEWEST) == (_version.OLDEST_PYTHON, _version.NEWEST_PYTHON)
    minors = range(run.OLDEST[1], run.NEWEST[1] + 1)
    assert project["requires-python"] == f">=3.{minors.start},<3.{minors.stop}"
    assert [int(item.rpartition(".")[2]) for item in project["classifiers"] if ":: 3." in item] == list(minors)


@pytest.mark.parametrize("minor", [10, 14])
@pytest.mark.parametrize(
    "start",
    [
        f"sys.argv = ['run.py', 'fit']; runpy.run_path({str(SCRIPT)!r}, run_name='__main__')",
        "sys.argv = ['-m']; runpy.run_module('runrecon')",
        "sys.argv = [r'C:\\Scripts\\runrecon.exe']; from runrecon.cli.app import main",
        "try: import runrecon\nexcept ImportError as error: print(error, file=sys.stderr); sys.exit(2)",
    ],
    ids=["run.py", "module", "command", "import"],
)
def test_an_untested_python_is_refused(minor, start):
    script = f"import runpy, pkgutil, subprocess, sys\nsys.version_info = (3, {minor}, 0)\n{start}"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.returncode == 2 and "Traceback" not in ended.stderr
    assert f"Python 3.11 to 3.13, and this is 3.{minor}." in ended.stderr
    assert ("py -3.13" if os.name == "nt" else "python3.13") in ended.stderr


def test_the_script_has_no_syntax_that_an_old_python_lacks():
    for node in ast.walk(ast.parse(SCRIPT.read_text(encoding="utf-8"), feature_version=(3, 4))):
        assert not isinstance(node, ast.JoinedStr | ast.NamedExpr) and not getattr(node, "annotation", None)
        assert not any(isinstance(item, ast.Starred) for item in getattr(node, "elts", ()))


@pytest.mark.skipif(os.name == "nt", reason="it sends Ctrl-C as a POSIX terminal does")
@pytest.mark.parametrize("system", ["posix", "nt"])
def test_ctrl_c_is_left_to_the_command(system):
    command = (
        "import sys, time\n"
        "try: print(flush=True); time.sleep(30)\n"
        "except KeyboardInterrupt: time.sleep(0.4); print('kept'); sys.exit(130)"
    )
    wrapper = (
        "import os, signal, sys, types, run\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"run.PYTHON, run.os = sys.executable, types.SimpleNamespace(name={system!r}, execv=os.execv)\n"
        f"sys.exit(run.hand_over(['-c', {command!r}]))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-Bc", wrapper], cwd=SCRIPT.parent, process_group=0, **pipes) as process:
        process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT)
        assert (*process.communicate(timeout=30), process.returncode) == ("kept\n", "", 130)
