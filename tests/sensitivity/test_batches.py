"""Every way of running refits gives the results of the single fit's own search."""

import pickle
import re
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import states
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import runrecon as rr
from runrecon import sensitivity
from runrecon.fitting.batch import refit_batch
from runrecon.optimize.projected_newton import BatchWarmStart
from runrecon.results.build import open_model
from runrecon.sensitivity import batch_plan, job, out_of_core
from runrecon.sensitivity.analyses import leave_out
from runrecon.sensitivity.scenarios import OneByOne, repeated
from runrecon.sensitivity.study import Study

pytestmark = pytest.mark.slow
TABLE = pd.DataFrame(
    {"Year": range(2001, 2005), "left": [10, 20, 35, 15], "caught": [4, 6, 9, 2], "index": [21, 44, 60, np.nan]}
)


def objective(p, data, c):
    """The last year has two observations for its two parameters, so without either it is not identified."""
    return {
        "left": rr.lognormal(data["left"], p.n - p.f, 0.2),
        "caught": rr.lognormal(data["caught"], p.n + jnp.log(-jnp.expm1(-p.f)), 0.1),
        "index": rr.lognormal(data["index"], p.n + p.k, 0.3),
        "prior": c.size * jnp.where(c.plateau, jnp.exp(-p.k), (p.k - 0.3) ** 2),
    }


FISHERY = rr.Template(
    index="Year",
    columns=[rr.Columns(["left", "caught", "index"], "a count")],
    controls=lambda table: {"size": rr.Control(default=1), "plateau": rr.Control(default=0)},
    parameters=lambda data, c: {
        "n": rr.Parameter(data["left"].rows, start=4, lower=np.log(data["caught"].filled + 1), upper=9),
        "f": rr.Parameter(data["left"].rows, start=0.3, lower=0.001, upper=5),
        "k": rr.Parameter(start=0, lower=-2, upper=2, phase=2),
    },
    objective=objective,
    report=lambda p, data, c: {"run": rr.Quantity(jnp.exp(p.n), data["left"].rows, log=True), "twice": 2 * p.k},
)
ANALYSES = {
    "jitter": partial(sensitivity.jitter, n=5),
    "bootstrap": partial(sensitivity.bootstrap, n=5, se=True),
    "leave-out": partial(sensitivity.leave_out, year="each", se=True),
    "profile": partial(sensitivity.profile, of="k", n=3),
    "grid": partial(sensitivity.grid, controls={"size": [0.5, 2]}),
}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(batch_plan, "side_by_side", lambda platform: True)
    monkeypatch.setattr(batch_plan, "MOST_SIDE_BY_SIDE", 4)


def compare_with_single_fits(analysis, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("runrecon.sensitivity.job.find_optimum", lambda *arguments: pytest.fail("not settled"))
        batched = analysis()
    monkeypatch.setattr(Study, "batching", lambda *arguments: None)
    single = analysis()
    assert_frame_equal(*(item.scenarios.drop(columns="max_gradient") for item in (batched, single)), atol=1e-9)
    for name in "runs", "refits", "summary":
        assert_frame_equal(getattr(batched, name), getattr(single, name), rtol=1e-5, atol=1e-6)
    return batched


@pytest.mark.parametrize("name", ANALYSES)
def test_side_by_side_as_on_a_gpu(name, as_on_a_gpu, monkeypatch):
    result = compare_with_single_fits(partial(ANALYSES[name], FISHERY, TABLE), monkeypatch)
    failed = result.scenarios[~result.scenarios["converged"]]
    assert list(failed["scenario"]) == ["caught 2004", "left 2004"] * (name == "leave-out")
    assert all("do not identify n[2004], f[2004]:" in reason for reason in failed["reason"])


WITH_EFFECTS = ANALYSES | {
    "leave-out": partial(sensitivity.leave_out, year=2005, se=True),
    "profile": partial(sensitivity.profile, of="rho", n=2),
    "grid": partial(sensitivity.grid, weights={"z": [0.5, 2]}, se=True),
}


@pytest.mark.parametrize("name", WITH_EFFECTS)
def test_random_effects_side_by_side(name, as_on_a_gpu, monkeypatch):
    analysis = partial(WITH_EFFECTS[name], states.template, states.table())
    result = compare_with_single_fits(analysis, monkeypatch)
    assert result.converged


def test_with_random_effects_a_bound_leaves_the_same_ses_side_by_side(as_on_a_gpu, monkeypatch):
    settings = {"parameters": {"rho": {"upper": 0.3}, "mean": {"fixed": 1}, "state[2003]": {"fixed": 0.5}}}
    analysis = partial(WITH_EFFECTS["bootstrap"], states.template, states.table(), settings)
    assert "rho" in set(compare_with_single_fits(analysis, monkeypatch).scenarios["on_bound"])


@pytest.mark.parametrize(
    ("settings", "size", "words"),
    [(None, 0.01, "goes to zero"), ({"parameters": {"state": {"upper": 5}}}, 4, "outside their bounds")],
)
def test_what_the_single_fit_says_of_random_effects_is_said_side_by_side(settings, size, words, as_on_a_gpu):
    grid = sensitivity.grid(states.template, states.table(), settings, multipliers={"*": [1, size]})
    assert grid.scenarios["converged"].tolist() == [True, False] and words in grid.scenarios["reason"][1]


def test_many_refits_with_random_effects_take_the_loop_and_meet_entries_outside_its_plan(monkeypatch):
    def objective(p, data, c):
        return {"apart": (p.u - p.mean) ** 2 + (p.u - 3) ** 2, "met": c.link * (p.u[0] + p.u[5] - 2) ** 2}

    blocks = {"mean": rr.Parameter(start=0), "u": rr.Parameter(range(6), start=0, random=True)}
    controls = {"link": rr.Control(default=0)}
    model = rr.Template(controls=lambda table: controls, parameters=lambda data, c: blocks, objective=objective)
    monkeypatch.setattr(batch_plan, "MANY_REFITS", 3)
    alone, find = [], job.find_optimum
    monkeypatch.setattr(job, "find_optimum", lambda *arguments: alone.append(1) or find(*arguments))
    found = sensitivity.grid(model, controls={"link": [0, 1e-3, 1]})
    expected = [rr.fit(model, settings={"controls": {"link": link}}).objective for link in (0, 1e-3, 1)]
    assert_allclose(found.scenarios["objective"], expected, atol=1e-10)
    assert len(alone) == 2


PORTED = """DATA_SECTION
  init_vector y(1,6)
PARAMETER_SECTION
  init_number start(1)
  init_bounded_number rate(0.1,2.0,2)
  vector stock(1,6)
  sdreport_number last
  objective_function_value f
PROCEDURE_SECTION
  stock(1) = start;
  for (int i = 2; i <= 6; i++) stock(i) = rate * stock(i-1) + 1;
  last = stock(6);
  f = norm2(y - stock);
  if (!last_phase()) f += 10 * square(start);
"""


FOR_A_PORT = ANALYSES | {
    "profile": partial(sensitivity.profile, of="rate", n=2),
    "grid": partial(sensitivity.grid, weights={"y": [0.5, 2]}, se=True),
}


@pytest.fixture(scope="module")
def ported(tmp_path_factory):
    """With its observations stated, as docs/tutorials/porting.md shows."""
    folder = tmp_path_factory.mktemp("ported")
    (folder / "stock.tpl").write_text(PORTED)
    (folder / "stock.dat").write_text("9 6.1 4.8 3.7 3.4 2.9\n")
    rr.admb.port(folder / "stock.tpl", script := folder / "stock.py")
    text = script.read_text().replace("m.f = norm2(m.y - m.stock)", "m.add(y=rr.normal(m.seen, m.stock, 0.3))")
    reading = 'm.read("y", vector(1, 6))'
    script.write_text(text.replace(reading, f'{reading}\n    m.seen = rr.Observations(m.y, span(1, 6), "y")'))
    return script, folder / "stock.dat"


@pytest.mark.parametrize("name", ["jitter", "bootstrap", "leave-out", "profile", "grid"])
def test_a_ported_model_side_by_side(name, ported, as_on_a_gpu, monkeypatch):
    assert compare_with_single_fits(partial(FOR_A_PORT[name], *ported), monkeypatch).converged


def test_a_batch_s_verdict_has_no_units(as_on_a_gpu, x64):
    """With the index left out, k rests on a penalty alone. Of any size, that has a minimum or has none."""
    grid, settings = {"plateau": [0, 1], "size": [1e-9, 1e15]}, {"parameters": {"k": {"upper": np.inf}}}
    result = sensitivity.grid(FISHERY, TABLE, settings, controls=grid, weights={"index": [0]})
    assert list(result.scenarios["converged"]) == [True, True, False, False]
    assert_allclose(result.refits["k"][:2], 0.3, rtol=1e-6)


def test_the_batch_lowers_for_cuda_and_is_sized_by_the_device_s_memory(x64):
    study = Study.begin("jitter", {}, open_model(FISHERY, TABLE, None), None)
    plan = study.batching(study.assembly.problem)

    def device(memory):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})

    assert 1 == plan.capacity(device(100)) < plan.capacity(device(2**24)) == plan.capacity(device(2**26)) / 4
    head = BatchWarmStart.without_hessian(plan.x, plan.method.pattern)
    kernel = jax.jit(lambda problems: refit_batch(plan.method, True, problems, 4, plan.tables, head, np.True_))
    text = kernel.trace(repeated(plan.problem, 4))
    calls = set(re.findall(r"custom_call @(\w+)", text.lower(lowering_platforms=("cuda",)).as_text()))
    assert all(call.startswith("cu") for call in calls)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("kuskokwim-2023", None),
        (
            "kuskokwim-2023",
            {"parameters": {"log_trun[2020]": {"lower": 11}}, "controls": {"change_year": {"w.geo": 2023}}},
        ),
        ("kuskokwim-2014", None),
        ("nushagak", None),
    ],
)
def test_leaving_out_equals_building_again(model, settings, x64):
    assembly = open_model(model, None, settings)
    for year in None, assembly.problem.rows[-1]:
        scenarios = leave_out.scenarios(assembly, leave_out.plan(assembly, None, year))
        numbers = range(scenarios.count)
        quick, full = scenarios.stacked(numbers, 40), OneByOne.stacked(scenarios, numbers, 40)
        jax.tree.map(assert_array_equal, quick, full)


@pytest.mark.parametrize(
    "analysis",
    [
        partial(ANALYSES["bootstrap"], FISHERY, TABLE),
        partial(ANALYSES["bootstrap"], states.template, states.table()),
        partial(sensitivity.jitter, FISHERY, TABLE, n=3, by_block=True),
    ],
)
def test_results_on_disk_equal_those_in_memory(analysis, as_on_a_gpu, monkeypatch, tmp_path):
    expected = analysis()
    expected.save(tmp_path / "memory")
    monkeypatch.setattr(out_of_core, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(out_of_core, "PIECE_BYTES", 250)
    result = analysis(runner=sensitivity.Runner(chunk=3))
    result.save(tmp_path / "disk")
    assert repr(result) == repr(expected) and isinstance(vars(result)["runs"], out_of_core.Deferred)
    for path in (tmp_path / "memory").glob("*.csv"):
        assert (tmp_path / "disk" / path.name).read_bytes() == path.read_bytes()
    assert_frame_equal(pickle.loads(pickle.dumps(result)).runs, expected.runs)
