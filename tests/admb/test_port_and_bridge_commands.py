"""`port` and `bridge`."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tpls import tpl, write

import runrecon as rr
from runrecon import admb, bundled

DOCS = Path(__file__).parents[2] / "docs"
RICKER, OUTPUT = DOCS / "ricker", Path(__file__).parent


@pytest.mark.slow
def test_the_guide_from_tpl_to_a_passing_bridge(command, tmp_path):
    shutil.copytree(RICKER, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py"))
    assert command("port", "ricker.tpl")[0] == 0
    status, out, _ = command("bridge", "ricker.py", "ricker.dat", "--admb", "ricker.par")
    assert status == 0 and "PASSED" in out
    assert command("fit", "ricker.tpl", "--admb-output", "--report", "-o", "fit")[0] == 0
    theirs, ours = (admb.read_rep(folder / "ricker.rep") for folder in (RICKER, tmp_path / "fit"))
    assert list(ours["name"]) == list(theirs["name"])
    assert_allclose(ours["value"], theirs["value"], rtol=1e-4, atol=1e-5)

    guide = re.findall(r"```python\n(.*?)```", (DOCS / "tutorials/porting.md").read_text(encoding="utf-8"), re.S)
    text = (tmp_path / "ricker.py").read_text().replace("float)\n", f"float)\n{guide[1]}")
    (tmp_path / "stated.py").write_text(re.sub(r"    for t in .*?(?=    m.S_max)", guide[2], text, flags=re.S))
    stated = rr.fit(tmp_path / "stated.py")
    assert_allclose(stated.objective, admb.read_par(RICKER / "ricker.par").attrs["objective"], rtol=1e-10)
    assert len(stated.residuals) == 41


@pytest.mark.slow
def test_a_grid_varies_the_numbers_in_a_ported_models_files(tmp_path):
    text = tpl(
        "f = square(a - b - x) + square(b - 1); y = a;",
        "init_number x\ninit_int on",
        "init_number b(on)\nsdreport_number y",
    )
    path = write(tmp_path, text, "3 1")
    result = rr.sensitivity.grid(path, controls={"x": [3, 5], "on": [-1, 1]})
    assert_allclose(result.summary["y"], [3, 4, 5, 6], atol=1e-6)
    with pytest.raises(rr.InputError, match=r"m\.add"):
        rr.sensitivity.leave_out(path)


@pytest.mark.slow
def test_a_bridge_says_which_of_two_optima_is_lower(tmp_path):
    path = write(tmp_path, tpl("f = square(a * a - 1) - 0.1 * a + 0.2;"))
    worse = min(np.roots([4, 0, -4, -0.1]).real)
    head = (
        f"Objective function value = {(worse**2 - 1) ** 2 - 0.1 * worse + 0.2:.15g}  Maximum gradient component = 1e-6"
    )
    (tmp_path / "model.par").write_text(f"# Number of parameters = 1 {head}\n# a:\n{worse:.12f}\n")
    result = admb.bridge(path, admb=tmp_path / "model.par")
    assert result.lower and not result.passed and "ours is LOWER" in " ".join(repr(result).split())


@pytest.mark.slow
def test_random_effects_bridge_to_the_exact_marginal_likelihood(tmp_path):
    """y is normal about a with variance 2, once u is integrated out."""
    y = np.array([1.0, 2.0, 6.0])
    rest = "SEPARABLE_FUNCTION void one(const dvariable& ui, const dvariable& mu, int i)\n"
    rest += "  f += 0.5 * square(ui) + 0.5 * square(y(i) - mu - ui);\n"
    text = tpl(
        "for (int i = 1; i <= 3; i++) one(u(i), a, i);", "init_vector y(1,3)", "random_effects_vector u(1,3)", rest
    )
    path, modes = write(tmp_path, text, "1 2 6"), (y - 3) / 2
    head = f"Objective function value = {14 / 4 - 1.5 * np.log(np.pi):.15g}  Maximum gradient component = 1e-8"
    par = f"# Number of parameters = 1 {head}\n# a:\n3.00000000000\n# u:\n{' '.join(f'{u:.11f}' for u in modes)}\n"
    (tmp_path / "model.par").write_text(par)
    rows = [("a", 3, (2 / 3) ** 0.5), *(("u", u, (1 / 2 + 1 / 6) ** 0.5) for u in modes)]
    std = [f"{i} {name} {value:.4e} {sd:.4e}" for i, (name, value, sd) in enumerate(rows, 1)]
    (tmp_path / "model.std").write_text("\n".join(["index name value std.dev", *std]))
    result = admb.bridge(path, admb=tmp_path / "model.par")
    assert result.passed and (result.checks["check"] == "SE").sum() == 4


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
    assert not result.untranslated["blocks"].any()
    space = rr.build(result.path, tpl.with_suffix(".dat"), start=tpl.with_suffix(".par")).space
    assert (space.phase > 0).sum() == free
    assert_allclose(space.start, admb.read_par(tpl.with_suffix(".par"))["value"])
