"""Templates written with loops, as the rest of the package meets them."""

import re
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest

import runrecon as rr
from runrecon.model.observations import with_values
from runrecon.model.problem import changed, flat_objective
from runrecon.model.recording import flow
from runrecon.model.recording.decorator import failures_at
from runrecon.sensitivity.scenarios import OneByOne

EXAMPLE = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[3] / "docs/how-to/loops.md").read_text(), re.S)[0]
TRUTH = {"log_r": np.log(0.4), "log_K": np.log(1500), "log_q": np.log(0.3)}
STEERED = """
import runrecon as rr

@rr.loops
def objective(p, data, c):
    f = 0.0
    for year in data["y"].rows:
        if data["y"].used[year]:
            f += c.scale * (data["y"].values[year] - p.level[year + int(c.lead)]) ** 2
    if c.scale > 5:
        f += p["level[2001]"] ** 4
    phase = rr.current_phase() + 10 * rr.last_phase() + 100 * rr.active("slope") + 1000 * rr.active("level[2002]")
    return {"squares": f, "phase": phase}

template = rr.Template(
    columns=[rr.Columns(["y"], "A count")],
    index="Year",
    controls=lambda table: {"scale": rr.Control(default=1), "lead": rr.Control(default=0)},
    parameters=lambda data, c: {
        "level": rr.Parameter(data["y"].rows, start=1, phase=[1, 3, 1]), "slope": rr.Parameter(start=0, phase=2)
    },
    objective=objective,
)
"""
SHORT = pd.DataFrame({"Year": [2001, 2002, 2003], "y": [2, np.nan, 4]})


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def steered(tmp_path_factory):
    path = tmp_path_factory.mktemp("loops") / "steered.py"
    path.write_text(STEERED)
    return path


@jax.jit
def components(problem):
    return problem.components(problem.unflatten(problem.space.start))


def fishery():
    catch, biomass = np.concatenate([np.linspace(50, 240, 12), np.full(12, 70)]), [1500.0]
    for taken in catch[:-1]:
        biomass.append(biomass[-1] * (1.4 - 0.4 * biomass[-1] / 1500) - taken)
    index = 0.3 * np.array(biomass) * np.exp(np.random.default_rng(1).normal(0, 0.01, 24))
    return pd.DataFrame({"Year": range(1991, 2015), "Catch": catch, "Index": index}), biomass


@pytest.mark.slow
def test_the_manual_s_example_recovers_the_truth(tmp_path):
    (tmp_path / "production.py").write_text(EXAMPLE)
    table, biomass = fishery()
    fit = rr.fit(tmp_path / "production.py", table)
    assert fit.converged
    np.testing.assert_allclose(
        fit.parameters.set_index("parameter")["estimate"][list(TRUTH)], list(TRUTH.values()), atol=0.05
    )
    np.testing.assert_allclose(fit.estimates["biomass"], biomass, 0.05)


def test_one_program_serves_every_phase(steered):
    problem = rr.build(steered, SHORT)
    assert [components(changed(problem, phase=np.array(k)))["phase"] for k in (1, 2, 3)] == [1, 102, 1113]
    assert components(problem)["phase"] == 1113
    fixed = rr.build(steered, SHORT, {"parameters": {"level": {"fixed": True}}})
    assert fixed.components(fixed.parameters())["phase"] == 112


def test_controls_change_the_program_only_where_they_steer(steered):
    base, scaled, turned = (rr.build(steered, SHORT, {"controls": {"scale": scale}}) for scale in (1, 2, 6))
    assert [components(problem)["squares"] for problem in (base, scaled, turned)] == [10, 20, 61]
    assert jax.tree.structure(base) == jax.tree.structure(scaled) != jax.tree.structure(turned)


def test_observations_can_be_replaced_but_stale_controls_give_no_number(steered):
    base, turned = (rr.build(steered, SHORT, {"controls": {"scale": scale}}) for scale in (1, 6))
    assert components(changed(base, data=with_values(base.data, [np.array([3.0, 9, 3])])))["squares"] == 8
    assert components(rr.build(steered, SHORT, {"leave_out": {"y": [2003]}}))["squares"] == 1
    stale = changed(base, controls=turned.controls)
    assert np.isnan(components(stale)["squares"])
    assert stale.components(stale.parameters())["squares"] == 61


def test_a_problem_can_be_sent_to_a_worker(steered):
    problem = rr.build(steered, SHORT)
    components(problem)
    again = cloudpickle.loads(cloudpickle.dumps(problem))
    assert jax.jit(flat_objective)(again, again.space.start) == 1123


def test_an_index_out_of_range_names_the_line(steered):
    message = r"steered.py, line 9: The index 2004 is outside this array, which runs from 2001 to 2003"
    with pytest.raises(rr.InputError, match=message):
        rr.build(steered, SHORT, {"controls": {"lead": 1}})


def test_terms_take_recorded_values():
    def terms(p, data, level):
        prior = rr.normal(p.level, 0.5, p.sd)
        return {"y": rr.poisson(data["y"], level), "prior": prior, "walk": rr.random_walk(level, p.sd).nll()}

    @rr.loops
    def with_loops(p, data, c):
        level = rr.zeros(data["y"].rows)
        for year in data["y"].rows:
            level[year] = p.level[year] * (year - 2000)
        result = terms(p, data, level)
        level[:] = 0
        return result

    def parameters(data, c):
        return {"level": rr.Parameter(data["y"].rows, start=[1, 2, 4]), "sd": rr.Parameter(start=2)}

    shared = {"columns": [rr.Columns("y", "A count")], "index": "Year", "parameters": parameters}
    objectives = with_loops, lambda p, data, c: terms(p, data, p.level * np.arange(1, 4))
    found, expected = (components(rr.build(rr.Template(objective=f, **shared), SHORT)) for f in objectives)
    np.testing.assert_allclose(list(found.values()), list(expected.values()))


def test_a_scenario_that_steers_another_way_is_set_apart_from_the_batch(steered):
    problems = [rr.build(steered, SHORT, {"controls": {"scale": scale}}) for scale in (1, 2, 6)]
    problems.append(rr.build(steered, SHORT.assign(Year=[2000, 2001, 2002])))
    scenarios = OneByOne(problems[0], 4, None, True, problems.__getitem__)
    stacked, refusals = scenarios.stacked(range(4), 4)
    assert components(jax.tree.map(lambda leaf: leaf[1], stacked))["squares"] == 20
    assert (list(refusals), scenarios.unstackable(2) is problems[2], scenarios.unstackable(3)) == ([2, 3], True, None)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("while p.slope < 1: f += 1", "line 6: This loop has not ended after 1,000 passes"),
        ("if p.slope < 1: raise ValueError('too flat')", "line 6: ValueError: too flat"),
        ("if p.slope < 1: f += p.level[2000]", "line 6: The index 2000 is outside"),
        ("while f < 1: f += 0.004 + p.slope", "line 6: This loop needs more than 100 passes"),
        ("f += p.level[int(p.slope)]", "line 6: The index 0 is outside"),
        ("rr.normal(data['y'], p.level[:2003], 1)", r"line 6: The mean for y has shape \(2,\)"),
    ],
)
def test_a_failure_at_the_start_names_the_line(lines, message, tmp_path, monkeypatch):
    monkeypatch.setattr(flow, "MOST_WHILE_PASSES", 1000)
    (tmp_path / "failing.py").write_text(STEERED.replace("f = 0.0\n", f"f = 0.0\n    {lines}\n").lstrip())
    with pytest.raises(rr.InputError, match=message):
        rr.build(tmp_path / "failing.py", SHORT)


def test_a_failure_elsewhere_is_nan_there_and_names_the_line(tmp_path):
    lines = "if p.slope > 1: f += p.level[2000]\n    if p.slope < -1 and rr.last_phase(): raise ValueError('steep')"
    (tmp_path / "failing.py").write_text(STEERED.replace("f = 0.0\n", f"f = 0.0\n    {lines}\n").lstrip())
    problem = rr.build(tmp_path / "failing.py", SHORT)
    at = {slope: np.array([1, 1, 1, slope], float) for slope in (0, 2, -2)}
    np.testing.assert_array_equal([jax.jit(flat_objective)(problem, x) for x in at.values()], [1123, np.nan, np.nan])
    assert [failures_at(problem, x) for x in at.values()] == [
        [],
        ["failing.py, line 6: The index 2000 is outside this array, which runs from 2001 to 2003."],
        ["failing.py, line 7: The model stops here, with `raise ValueError('steep')`."],
    ]
    assert not failures_at(changed(problem, phase=np.array(1)), at[-2])


PORTED = """DATA_SECTION
  init_vector y(1,2)
PARAMETER_SECTION
  init_number a
  matrix P(1,2,1,2)
  objective_function_value f
PROCEDURE_SECTION
  P.initialize();
  int bin=1;
  if (a>1) bin=2;
  {}
  f=P(1,1)+10*P(2,1);
"""


def ported(folder, statement):
    (folder / "m.tpl").write_text(PORTED.format(statement))
    (folder / "m.dat").write_text("3 4")
    return rr.build(folder / "m.tpl")


def test_a_ported_model_writes_through_a_chosen_row_and_fails_only_on_the_side_taken(tmp_path):
    problem = ported(tmp_path, "P(bin)(1)+=y(1); if (a>5) P(3)=y;")
    values = [jax.jit(flat_objective)(problem, np.array([a])) for a in (0.0, 2.0, 6.0)]
    np.testing.assert_array_equal(values, [3, 30, np.nan])
    assert failures_at(problem, np.array([6.0]))[0].startswith("m.tpl, line 11: The index 3 is outside")


def test_a_ported_loop_that_needs_too_many_passes_names_its_own_line(tmp_path):
    with pytest.raises(rr.InputError, match=r"m.tpl, line 11: This loop needs more than 100 passes"):
        ported(tmp_path, "while (P(1,1)<1) P(1,1)+=0.004+a;")


@pytest.mark.slow
def test_a_search_that_is_held_back_by_a_failure_names_the_line(tmp_path):
    ported(tmp_path, "P(1,1)=square(a-3); P(2,1)=P(1,1); if (a>2) P(3)=y;")
    fit = rr.fit(tmp_path / "m.tpl")
    assert not fit.converged
    assert "turned back where the model fails. m.tpl, line 11: The index 3 is outside" in fit.reasons[-1]
