"""`port` and `bridge`."""

import re
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import runrecon as rr
from runrecon import admb, bundled
from runrecon.admb.porting import syntax
from runrecon.admb.porting.sections import parse_tpl

DOCS = Path(__file__).parents[1] / "docs"
RICKER, OUTPUT = DOCS / "ricker", Path(__file__).parent / "admb"


def test_the_guide_from_tpl_to_a_passing_bridge(command, tmp_path):
    shutil.copytree(RICKER, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py"))
    assert command("port", "ricker.tpl")[0] == 0
    assert "4 to estimate, 1 fixed" in command("check", "ricker.py", "ricker.dat", "--start", "ricker.par")[1]
    status, _, err = command("fit", "ricker.py", "ricker.dat")
    assert status == 2 and "The procedure of ricker.tpl is not ported yet" in err

    template = tmp_path / "ricker.py"
    procedure = re.search(r"```python\n(.*?)```", (DOCS / "porting.md").read_text(encoding="utf-8"), re.S)[1]
    ported = re.sub(r"    raise rr.InputError\(.*?\n    \)\n", procedure, template.read_text(), flags=re.S)
    template.write_text(f"import jax.numpy as jnp\n{ported}")
    status, out, _ = command("bridge", "ricker.py", "ricker.dat", "--admb", "ricker.par")
    assert status == 0 and "PASSED" in out
    assert command("port", "ricker.tpl")[0] == 2 and "jnp" in template.read_text()


def test_the_finished_template_bridges():
    result = admb.bridge(RICKER / "ricker.py", admb=RICKER / "ricker.par")
    assert result.passed and not result.warnings
    assert {"objective", "gradient", "estimate", "SE", "correlation", ".rep value"} <= set(result.checks["check"])
    assert list(rr.fit(RICKER / "ricker.py").residuals["year"]) == list(range(1976, 2017))
    summary = rr.sensitivity.bootstrap(RICKER / "ricker.py", n=50).summary
    assert " ".join(summary["quantity"]) == "S_msy S_max log_alpha log_beta log_sigma phi"


@pytest.mark.parametrize(
    ("old", "new", "component"),
    [
        ("p.log_q, sigma(jnp.exp(p.log_cvq)))", "p.log_q, sigma(jnp.exp(p.log_cvq)), log_sd=False)", "tfc"),
        ("sigma(jnp.exp(p.log_cva))", "sigma(jnp.exp(p.log_cva)) ** 2", "tfa"),
        ("data.inriver, p.log_trun,", "data.inriver, jnp.roll(p.log_trun, 1),", "tft"),
    ],
    ids=["a dropped term", "a variance as an SD", "a year shifted"],
)
def test_a_planted_mistake_is_caught_and_named(old, new, component, command, tmp_path):
    text = (bundled.TEMPLATES / "kuskokwim_2023.py").read_text()
    assert text.count(old) == 1
    (tmp_path / "mine.py").write_text(text.replace(old, new))
    status, out, _ = command(
        "bridge", "mine.py", OUTPUT / "kuskokwim_2023.dat", "--admb", OUTPUT / "kuskokwim_2023.par"
    )
    assert status == 1
    assert f"Look first at the component {component}." in " ".join(out.split())


def test_small_faults_and_missing_files(tmp_path):
    shutil.copytree(RICKER, tmp_path, dirs_exist_ok=True)
    template, par = tmp_path / "ricker.py", tmp_path / "ricker.par"

    def missed(settings=None):
        checks = admb.bridge(template, None, settings, admb=par).checks
        return set(checks[checks["outcome"] == "MISS"]["check"])

    assert "count" in missed({"parameters": {"phi": {"fixed": 0.632}}})
    (tmp_path / "ricker.std").write_text((RICKER / "ricker.std").read_text().replace("5.4150e+03", "5.4200e+03"))
    assert missed() == {"SE"}
    (tmp_path / "ricker.dat").write_text((RICKER / "ricker.dat").read_text().replace("261595", "261596"))
    assert "objective" in missed()
    par.write_text(par.read_text().replace("# phi:", "# rho:"))
    (tmp_path / "ricker.cor").unlink()
    result = admb.bridge(template, admb=par)
    assert "Look first at the size of phi, rho" in repr(result) and "ricker.cor" in result.warnings[0]
    with pytest.raises(rr.InputError, match=r"Give this model's \.par file"):
        admb.bridge("nushagak", admb=par)


@pytest.mark.parametrize(("model", "free"), [("kuskokwim_2023", 73), ("nushagak", 177), ("ricker", 4)])
def test_the_reports_own_programs(model, free, agency, tmp_path):
    tpl = agency(f"{model}/{model}.tpl", "admb")
    result = admb.port(tpl, tmp_path)
    assert set(result.untranslated["reason"]) <= {"it only prints"}
    space = rr.build(result.path, tpl.with_suffix(".dat"), start=tpl.with_suffix(".par")).space
    assert (space.phase > 0).sum() == free
    assert_allclose(space.start, admb.read_par(tpl.with_suffix(".par"))["value"])
    procedures = [part for part in parse_tpl(tpl.read_text().splitlines()) if re.match("PR|FUN", part.keyword)]
    assert all(item.node for part in procedures for item in part.items)


TPL = """\
DATA_SECTION
  init_int first; init_int last
  init_adstring controls
  int n
  !! n = last - first + 1;
  init_ivector sizes(1,n)   // fish in each sample
  init_matrix lengths(1,n,1,sizes)
  init_3darray cube(1,2,
                    1,2,0,1)
  /* init_int gone */
  !! ad_comm::change_datafile_name(controls);
  init_matrix lup(1,2,1,3)
  init_vector guess(first,last)
  vector low(first,last)
  int half
  int lambda
 LOCAL_CALCS
  half = n / 2;
  for (int t = first; t <= last; t++) {
    if (t > first && guess(t) > 0) low(t) = log(guess(t) / 10);
    else low(t) = -1;
  }
  lambda = -7 / 2;
  cout << "done" << endl;
 END_CALCS
  init_int eof
  !! if (eof != 999) { cout << "bad"; ad_exit(1); }
PARAMETER_SECTION
  init_bounded_number_vector a(first,last,low,9,half)
  init_bounded_number_vector b(1,2,lup)
  init_bounded_number c(lup(2))
  init_matrix m(1,2,0,half,lambda)
  init_bounded_dev_vector dev(1,n,-5,5,2)
  init_bounded_number edge(0,1)
  random_effects_vector u(1,n)
  sdreport_matrix out(1,2,first,last)
  likeprof_number peak
  objective_function_value f
INITIALIZATION_SECTION
  a guess
  edge 1
PRELIMINARY_CALCS_SECTION
  dev = 0.5;
PROCEDURE_SECTION
  f = norm2(a); // \"\"\" \\
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "m.dat").write_text("2001 2003 More.CTL\n1 0 2\n10\n20 30\n1 2 3 4 5 6 7 8")
    (tmp_path / "more.ctl").write_text("0 1 1\n2 6 -1\n3 20 4\n999")

    def port(text):
        (tmp_path / "m.tpl").write_text(text)
        return admb.port(tmp_path / "m.tpl", tmp_path), tmp_path / "m.dat"

    return port


def test_declarations_are_translated_for_real(files):
    result, dat = files(TPL)
    problem = rr.build(result.path, dat)
    data, space = problem.data, problem.space
    assert (data.n, data.half, data.lambda_, data.cube[1, 0, 1]) == (3, 1, -3, 6)
    assert [list(row) for row in data.lengths] == [[10], [], [20, 30]]
    found = {
        name: row for name, *row in zip(space.names, space.start, space.lower, space.upper, space.phase, strict=True)
    }
    assert_array_equal([found["a[2001]"], found["b[1]"], found["c"]], [[3, -1, 9, 1], [0.5, 0, 1, 1], [4, 2, 6, 0]])
    assert_allclose(found["a[2002]"][:2], [(0.693147 + 9) / 2, 0.693147], rtol=1e-6)  # 20 is outside its bounds.
    assert (found["m[2,1]"][::3], found["edge"][0]) == ([0, 0], 0.5)
    assert list(result.untranslated["line"]) == [24, 33, 35, 43]
    assert "line 35: random_effects_vector u(1,n)\n    runrecon has no random effects" in repr(result)
    assert '"out": rr.Quantity(values["out"], span(1, 2), span(data.first, data.last))' in result.path.read_text()
    dat.with_name("more.ctl").write_text("0 1 1\n2 6 -1\n3 20 4\n998")
    with pytest.raises(rr.InputError, match="line 4, field eof: the ADMB program stops"):
        rr.build(result.path, dat)


@pytest.mark.parametrize(
    "line", ["n = years(first, last);", "while (n < 3) n++;", "n = @;", "count(n);", "n = f(); if (last < 0) n = 3;"]
)
def test_what_depends_on_an_untranslated_line_is_not_guessed(line, files):
    result, dat = files(TPL.replace("n = last - first + 1;", line))
    assert result.untranslated.loc[1].tolist() == [
        6,
        "init_ivector sizes(1,n)",
        "n depends on line 5, which is not translated",
        True,
    ]
    with pytest.raises(rr.InputError, match=r"Line 6 of the \.tpl file is not translated"):
        rr.build(result.path, dat)


def test_working_arrays_and_whole_numbers(files):
    extra = (
        "  3darray work(1,2,1,2,1,n)\n  ivector whole(first,last)\n  !! whole = ivector(guess / 2);\nPARAMETER_SECTION"
    )
    result, dat = files(TPL.replace("PARAMETER_SECTION", extra))
    data = rr.build(result.path, dat).data
    assert (data.work.shape, list(data.whole)) == ((2, 2, 3), [1, 10, 2])


def test_the_procedure_is_a_syntax_tree():
    (section,) = parse_tpl(["PROCEDURE_SECTION", "  if (a) x(i) += -b * c[2] - 1;", "  else { double z = 2; }"])
    name, number, operation = syntax.Name, syntax.Number, syntax.Operation
    product = operation("*", (operation("-", (name("b"),)), syntax.Call(name("c"), (number(2),))))
    then = operation("+=", (syntax.Call(name("x"), (name("i"),)), operation("-", (product, number(1)))))
    assert [item.node for item in section.items] == [
        syntax.If(name("a"), then, syntax.Block((syntax.Local("double", "z", (), number(2)),)))
    ]
