"""Chunks, resuming, devices, clusters, and the command."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import runrecon as rr
from runrecon import sensitivity
from runrecon.sensitivity import Runner
from runrecon.sensitivity.job import Job

K23 = "kuskokwim-2023"


def assert_identical(a, b):
    for name in "scenarios", "runs", "refits", "summary":
        assert_frame_equal(getattr(a, name), getattr(b, name), check_exact=True)


@pytest.mark.parametrize("analysis", [sensitivity.jitter, sensitivity.bootstrap])
def test_a_seed_gives_the_same_results_whatever_the_chunks(analysis):
    usual = analysis(K23, n=150, seed=7)
    assert_identical(usual, analysis(K23, n=150, seed=7, runner=Runner(chunk=11, workers=3)))
    assert usual.refits[:20].equals(analysis(K23, n=20, seed=7).refits)
    assert not usual.refits.equals(analysis(K23, n=150, seed=8).refits)
    assert not usual.refits.drop(columns="scenario").duplicated().any()


def test_the_usual_refits_stay_in_the_batch(monkeypatch):
    monkeypatch.setattr("runrecon.sensitivity.job.find_optimum", pytest.fail)
    assert sensitivity.bootstrap(K23, n=50).converged
    assert sensitivity.leave_out(K23, groups={"weirs": "w.*", "one": "a.pit"}, year=2023).converged
    assert sensitivity.leave_out(K23, groups={"no CPUE": "*restricted", "one": "a.kwe"}).converged


@pytest.mark.slow
def test_an_interrupted_run_goes_on_from_its_chunks(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done >= 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sensitivity.bootstrap(K23, n=100, runner=Runner(chunk=10, checkpoint=tmp_path, progress=interrupt))
    chunks = sorted(tmp_path.glob("*/*.npz"))
    assert len(chunks) == 3
    damaged = bytearray(chunks[1].read_bytes())
    damaged[len(damaged) // 2] ^= 1
    chunks[1].write_bytes(damaged)

    expected, ran, run = sensitivity.bootstrap(K23, n=100), [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, numbers, device: ran.extend(numbers) or run(job, numbers, device))
    resuming = Runner(chunk=7, checkpoint=tmp_path)
    assert_identical(sensitivity.bootstrap(K23, n=100, runner=resuming), expected)
    assert len(ran) == 80
    for other in {"seed": 2}, {"settings": {"leave_out": {"w.geo": [2023]}}}:
        ran.clear()
        sensitivity.bootstrap(K23, n=100, runner=resuming, **other)
        assert len(ran) == 100


SMALL = """
import jax.numpy as jnp
import runrecon as rr
template = rr.Template(
    index="Year",
    columns=[rr.Columns(["a", "b"], "a count")],
    parameters=lambda data, c: {"n": rr.Parameter(data["a"].rows, start=1), "k": rr.Parameter(start=0)},
    objective=lambda p, data, c: {"a": rr.lognormal(data["a"], p.n, 0.2), "b": rr.lognormal(data["b"], p.n + p.k, 0.3)},
    report=lambda p, data, c: {"run": rr.Quantity(jnp.exp(p.n), data["a"].rows, log=True)},
)
"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    (folder / "small.py").write_text(SMALL)
    (folder / "small.csv").write_text("Year,a,b\n2001,10,22\n2002,20,35\n2003,,60\n")
    return folder / "small.py", folder / "small.csv"


def test_bootstrap_against_theory(small):
    """With known SDs this model is linear on the log scale, so its Wald intervals are exact."""
    summary = sensitivity.bootstrap(*small, n=4000).summary.set_index("quantity")
    assert_allclose(summary["coverage"], 0.95, atol=0.012)
    assert summary.loc["k", "sd"] == pytest.approx(np.sqrt((0.2**2 + 0.3**2) / 2), rel=0.04)


@pytest.mark.slow
def test_several_devices(small, tmp_path):
    script = f"""
from runrecon import sensitivity
from runrecon.sensitivity.job import Job
used, run = set(), Job.run
Job.run = lambda job, numbers, device: used.add(device.id) or run(job, numbers, device)
sensitivity.bootstrap(*{list(map(str, small))}, n=300, runner=sensitivity.Runner(chunk=10)).save({str(tmp_path)!r})
print(sorted(used))
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout.strip() == "[0, 1, 2]", run.stderr
    assert_allclose(
        sensitivity.load(tmp_path).runs["run"], sensitivity.bootstrap(*small, n=300).runs["run"], rtol=1e-12
    )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_midway(small):
    distributed = pytest.importorskip("distributed")
    expected = sensitivity.bootstrap(*small, n=600)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        killed = []

        def kill_one(done, total):
            if done >= total // 3 and not killed:
                killed.append(cluster.workers[0].process.pid)
                os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

        runner = Runner(scheduler=cluster.scheduler_address, chunk=10, progress=kill_one)
        result = sensitivity.bootstrap(*small, n=600, runner=runner)
    assert killed
    assert_identical(result, expected)


def test_the_command_writes_what_python_returns(command, tmp_path):
    status, out, _ = command(
        "sensitivity", "leave-out", K23, "--year", 2023, "--group", "weirs=w.*", "--group", "-x=a.pit"
    )
    assert status == 0
    assert "144,283" in out
    folder = tmp_path / "results" / "kuskokwim-2023-leave-out"
    assert sorted(path.name for path in folder.iterdir()) == sorted(
        [".runrecon", *sensitivity.Sensitivity._file_names()]
    )
    assert list(pd.read_csv(folder / "scenarios.csv"))[:4] == ["scenario", "converged", "objective", "max_gradient"]
    assert list(pd.read_csv(folder / "runs.csv")) == ["scenario", "year", "run", "escapement"]
    saved, expected = (
        sensitivity.load(folder),
        sensitivity.leave_out(K23, groups={"weirs": "w.*", "-x": "a.pit"}, year=2023),
    )
    assert repr(saved) == repr(expected)
    assert_frame_equal(saved.scenarios, expected.scenarios)
    assert_frame_equal(saved.runs, expected.runs.astype({"scenario": "str"}))


@pytest.mark.parametrize(
    "arguments",
    [
        ["jitter", "-n", 100],
        ["bootstrap", "-n", 100, "--seed", 3],
        ["retro", "--peels", 1],
        ["profile", "--of", "k"],
        ["grid", "--multiply", "a=1,2"],
    ],
)
def test_each_command_on_a_user_s_template(arguments, small, command, tmp_path):
    status, out, err = command("sensitivity", arguments[0], *small, *arguments[1:], "-o", "out", "--report")
    assert (tmp_path / "out" / f"report-{arguments[0]}.png").stat().st_size > 5000
    assert status == 0, err
    assert sensitivity.load(tmp_path / "out").converged
    assert repr(sensitivity.load(tmp_path / "out")) == out.rstrip("\n")
    assert ("100 of 100 refits" in err) == ("-n" in arguments)


def test_a_base_fit_that_fails_is_not_refitted(command, kuskokwim, tmp_path):
    kuskokwim.loc[2021, ["w.geo", "w.kog", "w.tak"]] = np.nan
    kuskokwim.to_csv(tmp_path / "gap.csv")
    status, out, _ = command("sensitivity", "bootstrap", K23, "gap.csv")
    assert status == 1
    assert "Nothing was refitted" in out and "log_trun[2021]" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["jitter", "-n", 0], "n is 0, but must be a whole number from 1 to 1,000,000"),
        (["jitter", "--spread", 80], "at most 1"),
        (["jitter", "--chunk", 0], "chunk is 0"),
        (["bootstrap", "--seed", -1], "seed is -1"),
        (["retro", "--peels", 48], "from 1 to 47"),
        (["leave-out", "--group", "a=w.kew"], "Did you mean w.kwe?"),
        (["leave-out", "--group", "w.kwe"], "needs a name of its own and a list"),
        (["leave-out", "--group", "a=w.kwe", "--year", 2023], "has no observation in 2023"),
        (["leave-out", "--year", 2032], "from 1976 to 2023"),
        (["profile", "--of", "run[2032]"], "Did you mean run["),
        (["profile", "--of", "harvest[2023]"], "has no profile"),
        (["profile", "--level", 95], "such as 0.95"),
        (["grid"], "The grid is empty"),
        (["grid", "--control", "cvesc=1"], "cvesc is not a control"),
        (["grid", "--weight", "w.kwe=-1"], "0 or more"),
        (["grid", "--multiply", "H.Sbu=1"], "Did you mean H.Sub?"),
        (["grid", "--multiply", "H.Sub=1,x"], "Give numbers"),
        (["jitter", "--scheduler", "nonsense://127.0.0.1:1"], "No Dask scheduler answers"),
    ],
)
def test_bad_options_exit_2(arguments, message, command, tmp_path):
    status, _, err = command("sensitivity", arguments[0], K23, *arguments[1:])
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert message in err


def test_an_analysis_of_format_1_opens():
    result = sensitivity.load(Path(__file__).parents[1] / "stored" / "sensitivity_format_1")
    assert (result.analysis, result.converged, len(result.runs)) == ("grid", True, 6)
    assert result.summary["run[2003] change_percent"][1] == pytest.approx(100)
    assert isinstance(result.base, rr.Fit)
