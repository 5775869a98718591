"""What outlives an evaluation in ADMB: phases, counters, and parameters that a model sets itself.

Every expected figure is ADMB 13.2's, or the exact value that it rounds.
"""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tpls import line_of, tpl, write

import runrecon as rr
from runrecon import admb
from runrecon.admb.conventions import printed_at
from runrecon.results.build import open_model

HERE = Path(__file__).parent / "phases"
MODEL = """\
DATA_SECTION
  number wt
  vector w(1,2)
  int calls
  int done
  !! wt = 10; w = 10; calls = 0; done = 0;
PARAMETER_SECTION
  init_number a
  init_number b(2)
  init_number c(3)
  init_number h(-1)
  init_vector g(1,2,-1)
  number x
  sdreport_number y
  objective_function_value f
PRELIMINARY_CALCS_SECTION
  h = 2;
BETWEEN_PHASES_SECTION
  {between}
PROCEDURE_SECTION
  {procedure}
  f += square(a - 1) + square(b - 1) + square(c - 1);
REPORT_SECTION
  {report}
"""
WEIGHTED = "f = wt * square(a);"


def model(folder, procedure, between="", report=""):
    text = MODEL.format(procedure=procedure, between=between, report=report)
    return write(folder, re.sub(r"\w+_SECTION\n  \n", "", text))


def estimate_of_a(problem):
    """The objective is quadratic in a."""
    with jax.enable_x64(True):
        objective = jax.jit(problem.objective)
        low, middle, high = (float(objective(problem.parameters({"a": a}))) for a in (-1, 0, 1))
    return (low - high) / (2 * (low - 2 * middle + high))


def fitted_case(name):
    return rr.fit(HERE / f"{name}.tpl")


@pytest.mark.parametrize(
    ("name", "estimates"),
    [
        ("set_in_middle_phase", [1 / 1.01, 1, 1]),
        ("int_call_counter", [1, 1]),
        ("empty_late_phase", [1]),
        ("fixed_parameter_assigned", [3, 6]),
        ("set_initial_value", [0, 0, 0]),
        ("between_phases_copy", [4, 3]),
        ("hash_without_space", None),
    ],
)
def test_estimates(name, estimates):
    fit = fitted_case(name)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.parameters["estimate"], estimates or [6], atol=1e-7)


@pytest.mark.parametrize(("name", "line"), [("parameter_overwritten", 9), ("dev_on_bound", 6)])
def test_the_tables_are_admb_s_also_when_saved(name, line, tmp_path):
    fit, par = fitted_case(name), admb.read_par(HERE / f"{name}.par")
    fit.save(tmp_path / "out", admb=True)
    written = admb.read_par(tmp_path / "out" / f"{name}.par")
    for values in fit.parameters["estimate"], rr.load(tmp_path / "out").parameters["estimate"], written["value"]:
        assert_allclose(values, par["value"], atol=1e-7)
    for objective in fit.objective, sum(fit.components.values()), written.attrs["objective"]:
        assert objective == pytest.approx(par.attrs["objective"], abs=1e-6)
    assert f"line {line} of {name}.tpl" in " ".join(fit.warnings)
    assert admb.bridge(HERE / f"{name}.tpl", admb=HERE / f"{name}.par").passed
    if name == "parameter_overwritten":
        assert_allclose(fit.parameters["se"], [*admb.read_std(HERE / f"{name}.std")["sd"][:-1], np.nan], rtol=1e-4)


@pytest.mark.parametrize("name", ["between_phases_copy", "unlabelled_rep"])
def test_admb_s_files_without_the_usual_labels_bridge(name):
    result = admb.bridge(HERE / f"{name}.tpl", admb=HERE / f"{name}.par")
    assert result.passed and "SE" in set(result.checks["check"])


# The statements before WEIGHTED, between the phases and in the report; and the estimate of a
CARRIED = {
    "element": ("if (current_phase() == 1) w(1) = 1; w(2) = value(a); wt = w(1);", "", "", 0.5),
    "inactive": ("if (!active(b)) wt = 3;", "", "", 0.25),
    "first call": ("calls++; if (calls == 1) wt /= 5;", "", "", 0.333333333),
    "fourth call": ("calls++; if (calls == 4) wt = 1;", "", "", 0.5),
    "once per phase": ("if (done != current_phase()) { wt /= 2; done = current_phase(); }", "", "", 0.444444445),
    "between active": ("", "if (active(c)) wt = 1; else if (active(b)) wt = 2;", "", 0.333333334),
    "between and procedure": ("if (current_phase() == 1) wt = 4;", "wt /= 2;", "", 0.500000001),
    "report halves": ("", "", "if (!last_phase()) wt /= 2;", 0.285714286),
    "unused counter": ("calls++;", "", "", 0.090909091),
}


@pytest.mark.parametrize("case", CARRIED)
def test_what_depends_on_the_data_and_phases_is_carried(case, tmp_path):
    procedure, between, report, a = CARRIED[case]
    assembly = open_model(model(tmp_path, f"{procedure} {WEIGHTED}", between, report))
    assert estimate_of_a(assembly.problem) == pytest.approx(a, abs=1e-7)
    assert not assembly.problem.data._warnings


def test_a_weight_is_carried_though_its_penalty_is_zero_at_the_start(tmp_path, x64):
    procedure = "if (current_phase() == 2) wt = 0.5; if (a > 0.8) f = wt * square(a - 0.8);"
    problem = rr.build(model(tmp_path, procedure))
    value = jax.jit(problem.objective)(problem.parameters({"a": 14 / 15, "b": 1, "c": 1}))
    assert value == pytest.approx(0.0133333, abs=1e-7)


def test_a_loop_s_bound_may_be_set_between_phases(tmp_path):
    path = model(tmp_path, "for (int i = 1; i <= done; i++) f += square(a);", "done = current_phase();")
    assert estimate_of_a(rr.build(path)) == pytest.approx(1 / 4)


def test_a_fixed_parameter_keeps_what_an_earlier_phase_gave_it(tmp_path):
    procedure = "if (current_phase() == 2) { g(2) = 4; x = 3; } f = (g(1) + g(2)) * square(a); y = x * a;"
    fit = rr.fit(model(tmp_path, procedure))
    assert_allclose(fit.parameters["estimate"], [0.2, 1, 1, 2, 0, 4], atol=1e-7)
    assert_allclose(fit.reported[["estimate", "se"]], [[0.6, 3 * 0.31623]], rtol=1e-4)


def test_a_start_that_is_set_between_phases_chooses_the_optimum(tmp_path):
    path = model(tmp_path, "f = 5 * square(b * b - 4) - square(b - 1);", "if (current_phase() == 2) b = -a;")
    assert_allclose(rr.fit(path).parameters["estimate"][:3], [1, -2, 1], atol=1e-7)


def test_what_is_computed_once_from_a_fixed_value_follows_the_settings_or_says_that_it_does_not(tmp_path):
    path = model(tmp_path, f"if (!done) {{ wt = value(h); done = 1; }} {WEIGHTED}")
    assert estimate_of_a(rr.build(path, None, {"parameters": {"h": {"fixed": 4}}})) == pytest.approx(0.2)
    assembly = open_model(model(tmp_path, f"if (current_phase() == 1) wt = value(h); {WEIGHTED}"))
    assert estimate_of_a(assembly.problem) == pytest.approx(1 / 3)
    assert "the settings do not change it" in assembly.notices[0]


def test_other_phases_in_the_settings_get_a_warning_where_something_is_carried(tmp_path):
    problem = rr.build(
        model(tmp_path, f"if (!active(b)) wt = 3; {WEIGHTED}"), None, {"parameters": {"b": {"phase": 1}}}
    )
    (warning,) = printed_at(problem, problem.space.start).warnings
    assert "The settings change when b is estimated, but the model keeps wt" in warning


@pytest.mark.parametrize(
    ("procedure", "report", "told"),
    [
        (f"calls++; if (calls < 500) {WEIGHTED}", "", "how many evaluations its search makes, through calls"),
        ("h += 1; f = square(a) / h;", "", "how many evaluations went before, through h"),
        ("if (!last_phase()) x = square(a); f = x;", "", "keeps values from an earlier phase, through x"),
        ("if (a < 0.5) x = a + 1; f = x * square(b);", "", "from earlier evaluations, through x"),
        (f"if (a > 0.7) done = 1; if (done) {WEIGHTED}", "", "from earlier evaluations, through done"),
        (f"if (current_phase() == 1 && a > 0.7) wt = 1; {WEIGHTED}", "", "from earlier evaluations, through wt"),
        ("y += a;", "", "the reported y depends on how many evaluations went before; look at y"),
        ("if (current_phase() == 2) y = a;", "", "the reported y comes from an earlier phase or evaluation; look at y"),
        (WEIGHTED, "wt /= 2;", "The REPORT_SECTION changes wt"),
    ],
)
def test_what_depends_on_admb_s_search_gets_a_warning_with_its_line(procedure, report, told, tmp_path):
    path = model(tmp_path, procedure, "", report)
    (warning,) = rr.build(path).data._warnings
    assert f"{told} (set at line {line_of(path.read_text(), report or procedure)} of model.tpl)" in warning


@pytest.mark.parametrize(
    ("procedure", "between", "report", "line"),
    [
        (f"if (current_phase() == 1) wt = value(a); {WEIGHTED}", "", "", "wt = value"),
        (f"if (current_phase() == 2) wt *= 0.5; {WEIGHTED}", "", "", "wt *="),
        ("f = square(c - h);", "if (current_phase() == 2) h = value(a);", "", "h = value"),
        (WEIGHTED, "", "wt = value(a);", "wt = value"),
    ],
)
def test_what_depends_on_an_earlier_phase_s_estimates_is_refused(procedure, between, report, line, tmp_path):
    path = model(tmp_path, procedure, between, report)
    with pytest.raises(rr.InputError, match=f"line {line_of(path.read_text(), line)} of model.tpl.*an earlier phase"):
        rr.build(path)


@pytest.mark.parametrize(
    ("statement", "warned"), [("h = a;", True), ("h = value(a);", False), ("b = a;", False), ("g(1) = a;", False)]
)
def test_an_assignment_that_copies_a_phase_in_admb_gets_a_warning(statement, warned, tmp_path):
    path = model(tmp_path, WEIGHTED)
    path.write_text(path.read_text().replace("h = 2;", statement))
    assert ("at line 17 of model.tpl gives h the phase" in " ".join(open_model(path).notices)) == warned


@pytest.mark.parametrize(
    ("declaration", "last"),
    [
        ("init_vector v(1,0,3)", 1),
        ("init_bounded_vector v(1,0,-1,1,3)", 3),
        ("init_matrix v(1,0,1,2,3)", 1),
        ("init_bounded_matrix v(1,2,1,0,-1,1,3)", 3),
        ("init_number_vector v(1,0,3)", 1),
        ("init_bounded_number_vector v(1,0,-1,1,3)", 1),
        ("init_vector_vector v(1,2,1,0,3)", 1),
    ],
)
def test_the_phase_of_a_parameter_without_elements(declaration, last, tmp_path):
    assert rr.build(write(tmp_path, tpl(parameters=declaration))).data.max_number_phases == last


@pytest.mark.parametrize(
    ("declaration", "start"),
    [
        ("init_bounded_number_vector v(1,2,0,9,-1)", 0.25),
        ("init_number_vector v(1,2,-1)", 0),
        ("init_bounded_vector_vector v(1,2,1,2,0,9,-1)", 4.5),
    ],
)
def test_set_initial_value_after_the_declaration(declaration, start, tmp_path):
    text = tpl(data="init_vector s(1,2)", parameters=f"{declaration}\n!! v.set_initial_value(s);")
    assembly = open_model(write(tmp_path, text, "0.25 0.25"))
    assert assembly.problem.space.start[1] == start
    assert ("no effect at line 6 of model.tpl" in " ".join(assembly.notices)) == (start != 0.25)


@pytest.mark.parametrize(
    ("dat", "values", "told"),
    [
        ("1#was 5\n2", [1, 5], True),
        ("1#was\n2", [1, 2], False),
        ("1 #was 5\n2", [1, 2], False),
        ("1\xa0\n#7\n2#", [1, 2], False),
    ],
)
def test_a_hash_begins_a_comment_only_after_a_space(dat, values, told, tmp_path):
    assembly = open_model(write(tmp_path, tpl(data="init_adstring s\ninit_vector v(1,2)"), f"run#2.ctl\n{dat}"))
    assert (assembly.problem.data.s, list(assembly.problem.data.v)) == ("run#2.ctl", values)
    assert ("line 2, field v: the # in '1#was'" in " ".join(assembly.notices)) == told


@pytest.mark.parametrize(
    ("declarations", "message"),
    [
        ("init_vector u(1,1500000)", "1,500,001 parameters"),
        ("random_effects_matrix u(1,2000,1,600)", "1,200,001 parameters"),
        ("sdreport_vector u(1,1500000)", "1,500,000 values to report"),
        ("vector u(1,1200000); vector v(1,1200000)", "With v the model's arrays hold 2,400,000 elements"),
    ],
)
def test_a_declaration_that_is_too_large_is_refused_by_line(declarations, message, tmp_path, monkeypatch):
    monkeypatch.setattr("runrecon.admb.library.setup_sections.MOST_ELEMENTS", 2_000_000)
    with pytest.raises(rr.InputError, match=f"model.tpl, line 4: .*{message}"):
        rr.build(write(tmp_path, tpl(parameters=declarations)))
