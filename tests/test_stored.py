"""What each release saved, wrote and ported still opens, reports and runs. See stored/make.py."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import runrecon as rr
from runrecon import assessment, sensitivity
from runrecon.admb import library
from runrecon.admb.library.objects import Objects

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "inputs"
RELEASES = ["26f44f1", "52d51d4"]
FIRST, SECOND = (STORED / release for release in RELEASES[:2])


def folders(pattern):
    found = sorted({path.parent for release in RELEASES for path in (STORED / release).glob(f"*/{pattern}")})
    assert {folder.parent.name for folder in found} == set(RELEASES)
    return pytest.mark.parametrize("folder", found, ids=lambda folder: f"{folder.parent.name}/{folder.name}")


def answers(release):
    return json.loads((release / "answers.json").read_text())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


@pytest.fixture(autouse=True)
def no_images(monkeypatch):
    monkeypatch.setattr("runrecon.reporting.report.png", lambda figure: b"png")


@folders("fit.json")
def test_a_fit_opens_whole_and_reports(folder, tmp_path):
    fit, record = rr.load(folder), json.loads((folder / "fit.json").read_text())
    assert fit.converged == (folder.name != "fit-failed")
    for name in record.keys() - {"format", "aic", "tables", "exhibits"}:
        assert getattr(fit, name if hasattr(fit, name) else f"_{name}") == record[name]
    assert list(fit.exhibits) == list(record.get("exhibits", {}))
    if "aic" in record:
        assert_allclose(fit.aic, answers(folder.parent).get(f"AIC of {folder.name}", np.nan), rtol=1e-14)
    fit.save(tmp_path / "again")
    assert contents(tmp_path / "again") == contents(folder)
    page = rr.report(shutil.copytree(folder, tmp_path / "copy")).read_text(encoding="utf-8")
    assert f"{record['objective']:.6f}" in page
    assert all(exhibit.title in page for exhibit in fit.exhibits.values())


@folders("sensitivity.json")
def test_an_analysis_opens_whole_and_reports(folder, tmp_path):
    result = sensitivity.load(folder)
    assert folder.name.startswith(result.analysis)
    assert result.converged == (folder.name != "leave-out")  # Without the tagging, nothing gives the run its scale.
    result.save(tmp_path / "again")
    assert contents(tmp_path / "again") == contents(folder)
    count = len(result.scenarios)
    assert f"{result.scenarios['converged'].sum()} of {count}" in rr.report(
        shutil.copytree(folder, tmp_path / "copy")
    ).read_text(encoding="utf-8")


@pytest.mark.parametrize("table", ["scenarios", "runs", "refits"])
@pytest.mark.parametrize(("analysis", "lost"), [("retro-2", 1), ("retro-4", 2), ("jitter", 3)])
def test_a_table_that_has_lost_rows_is_refused(analysis, lost, table, tmp_path):
    path = shutil.copytree(SECOND / analysis, tmp_path / "copy") / f"{table}.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-lost]))
    with pytest.raises(rr.InputError, match=f"{table}.csv has lost or gained rows"):
        sensitivity.load(path.parent)


def test_the_fits_of_two_releases_compare():
    fits = rr.compare(FIRST / "fit", SECOND / "fit").fits
    assert_allclose(fits["aic"], answers(SECOND)["AIC of fit"], rtol=1e-10)


def test_a_saved_fit_remembers_its_effects_without_a_distribution():
    walk = rr.load(SECOND / "fit-effects-exhibits")
    (notice,) = rr.compare(SECOND / "fit-effects-exhibits", replace(walk, _flat_effects=0)).notices
    assert "number 1 in A and 0 in B" in notice


def test_numbers_that_are_not_finite_and_names_like_formulas_survive_saving(tmp_path):
    result = sensitivity.load(SECOND / "leave-out")
    names = {"tagging": "-tagging", "weir": "NA", "aerial": "=aerial"}
    tables = {name: getattr(result, name).replace({"scenario": names}) for name in ("scenarios", "runs", "refits")}
    tables["refits"] = tables["refits"].assign(**{"+group": 0.1 + 0.2, "reason": 1.5})
    base = replace(result.base, objective=np.nan, components={"tagging": np.nan, "weir": np.inf}, converged=False)
    replace(result, base=base, **tables).save(tmp_path)
    opened = sensitivity.load(tmp_path)
    assert repr(opened.base) == repr(base)
    for name, table in tables.items():
        assert_frame_equal(getattr(opened, name), table, check_exact=True)


@folders("*.csv")
def test_a_new_result_takes_the_place_of_an_old_one(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "notes.txt").write_text("mine")
    other = assessment.forecast(pd.DataFrame({"year": range(2000, 2012), "run": [900, 1400, 1100] * 4}))
    other.save(copy)
    other.save(tmp_path / "new")
    assert {path.name for path in copy.iterdir()} == {
        "notes.txt",
        *(path.name for path in (tmp_path / "new").iterdir()),
    }


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=RELEASES)
def test_a_saved_fit_is_still_an_input(release):
    saved = pd.read_csv(release / "forecast" / "range.csv")
    assert_allclose(assessment.forecast(release / "fit", window=3).range[["lower", "upper"]], saved[["lower", "upper"]])


@pytest.mark.slow
@folders("fit.json")
def test_the_saved_settings_and_their_file_repeat_the_fit(folder):
    saved = rr.load(folder)
    files = {"fit": "plain.toml", "fit-priors-ties": "priors.toml", "fit-effects-exhibits": "effects.toml"}
    for settings in saved.settings, INPUTS / files[folder.name] if saved.converged else saved.settings:
        fit = rr.fit(INPUTS / f"{saved.model}.py", INPUTS / "creek.csv", settings)
        assert (fit.converged, fit.objective) == (saved.converged, pytest.approx(saved.objective, abs=1e-7))
        assert_frame_equal(fit.estimates, saved.estimates, rtol=1e-5)


@folders("settings.toml")
def test_the_template_and_settings_that_init_wrote_run(folder, x64):
    model = folder.name.removeprefix("init-")
    for template in folder / f"{model.replace('-', '_')}.py", model:
        problem = rr.build(template, rr.example_data(model), folder / "settings.toml")
        objective = float(jax.jit(problem.objective)(problem.parameters()))
        assert objective == pytest.approx(answers(folder.parent)[f"starting objective of {model}"], rel=1e-12)


def test_the_file_that_the_first_port_wrote_reads_its_data_and_asks_for_its_procedure(x64):
    """stored/ported_ricker.py is such a file with its procedure filled in."""
    problem = rr.build(FIRST / "decay.py", INPUTS / "decay.dat")
    assert problem.data.counts[3, 2] == 140
    assert list(problem.space.phase) == [1, 2, 2, 2, 2, 2]
    with pytest.raises(rr.InputError, match="is not ported yet"):
        problem.objective(problem.parameters())


@pytest.mark.slow
def test_a_ported_file_fits_and_reports(tmp_path):
    fit, stored = rr.fit(SECOND / "decay.py", INPUTS / "decay.dat"), answers(SECOND)
    assert fit.converged
    assert fit.objective == pytest.approx(stored["objective of decay"], abs=1e-8)
    assert_allclose(fit.reported["estimate"], stored["reported of decay"], rtol=1e-6)
    fit.save(tmp_path, admb=True)
    label, value = (tmp_path / "decay.rep").read_text().split()
    assert (label, float(value)) == ("survival", pytest.approx(stored["reported of decay"][0]))
    assert "survival" in rr.report(tmp_path).read_text(encoding="utf-8")


def test_the_names_that_ported_files_use_are_kept():
    stored = answers(SECOND)
    assert not [name for name in stored["names of the library"].split() if not hasattr(library, name)]
    assert not [name for name in stored["methods of m"].split() if not hasattr(Objects, name)]
