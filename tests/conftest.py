import functools
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import runrecon as rr
from runrecon.cli.app import main
from runrecon.compiling.programs import Program
from runrecon.jaxtools.xla_options import start_backend

start_backend()  # As the command does, though the first test may compute in JAX before it loads a model

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out tests that compile a fit or are marked slow")


def pytest_configure(config):
    if config.getoption("--quick"):
        config.option.markexpr = config.option.markexpr or "not slow"
        Program.prepare = lambda self: pytest.skip("--quick compiles no fit")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """The tests neither use nor fill the user's cache. Their workers share one."""
    home = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RUNRECON_CACHE", str((home if worker_id == "master" else home.parent) / "cache"))
        yield


@pytest.fixture(scope="session")
def fitted():
    """Each bundled template's default fit, by name."""
    return functools.cache(rr.fit)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def kuskokwim():
    return rr.example_data("kuskokwim-2023").set_index("Year")


@pytest.fixture
def agency():
    """The path of one of the agency's own files or programs, which the project may not distribute."""

    def find(name, folder="agency"):
        if not (SHARED / folder / name).exists():
            pytest.skip(f"the agency's {name} is not on this machine")
        return SHARED / folder / name

    return find


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command in an empty folder. Returns the exit status, stdout, and stderr on one line."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["runrecon", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return stop.value.code, out, " ".join(err.split())

    return run
