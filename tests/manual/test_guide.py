"""The tutorial on a goal and the page on R, run as they are written; and what else their two fits can show."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from manual_pages import ROOT, blocks
from scipy.special import lambertw

import runrecon as rr

CREEK, RIVERS = ROOT / "data" / "invented", ROOT / "tests" / "rivers"
SR = "spawner-recruit"
pytestmark = pytest.mark.slow


def copy_the_files(folder):
    for name in "creek.csv", "ages.csv":
        shutil.copy(CREEK / name, folder)


def points(result):
    return result.exhibits["reference_points"].table.set_index("quantity")


@pytest.fixture
def creek(fitted):
    return fitted("river"), CREEK / "ages.csv"


def test_the_guide(command, tmp_path):
    copy_the_files(tmp_path)
    settings, out = tmp_path / "creek.toml", ""
    for kind, text in blocks("tutorials/escapement-goal.md", "csv", "sh", "toml", "text"):
        if kind == "sh":
            status, out, err = command(*text.split()[1:])
            assert status == 0 and "Warning" not in out, out + err
        elif kind == "toml" and text.startswith("title"):
            settings.write_text(settings.read_text().replace("[report]\n", f"[report]\n{text}"))
        else:
            files = {"csv": (tmp_path / "creek.csv", tmp_path / "ages.csv"), "toml": [settings]}
            source = "".join(path.read_text() for path in files[kind]) if kind in files else out
            for line in text.splitlines():
                assert " ".join(line.split()) in " ".join(source.split())
    page = (tmp_path / "runs" / "report.html").read_text(encoding="utf-8")
    assert "Example Creek Chinook salmon" in page and not re.search(
        "Kuskokwim|published", re.sub("base64,.*", "", page)
    )
    saved = rr.load(tmp_path / "goal")
    assert list(rr.figures(saved))[:3] == ["curve", "expected_yield", "yield_profiles"]
    for name, exhibit in saved.exhibits.items():
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "goal" / f"{name}.csv"), exhibit.table)


def test_the_page_on_r(creek, tmp_path):
    environment, starting = os.environ | {"RETICULATE_PYTHON": sys.executable}, 'reticulate::import("math")'
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", starting], env=environment).returncode:
        pytest.skip("There is no R with a reticulate that can start this Python")
    expected = points(rr.fit(SR, creek))
    copy_the_files(tmp_path)
    ending = 'write.csv(estimates, "estimates.csv"); write.csv(points, "points.csv"); stopifnot(ncol(profiles) == 4)'
    (tmp_path / "page.R").write_text("\n".join([*(text for _, text in blocks("how-to/r.md", "r")), ending]))
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(pd.read_csv(tmp_path / "estimates.csv", index_col=0), creek[0].estimates, rtol=1e-8)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "points.csv")["upper"], expected["upper"], rtol=1e-6)
    assert rr.load(tmp_path / "results" / "creek").title == "Example Creek"


@pytest.mark.parametrize("factor", [1, 0.05, 5000])
def test_a_small_river_at_any_size(factor):
    table = pd.read_csv(RIVERS / "small_river.csv", index_col="Year") * factor
    truth = pd.read_csv(RIVERS / "small_river_truth.csv")["escapement"] * factor
    fit = rr.fit("river", RIVERS / "small_river.csv" if factor == 1 else table, RIVERS / "small_river.toml")
    assert fit.converged and not fit.warnings and not fit.notices and fit.title == "Small Creek Chinook salmon"
    years = fit.estimates
    assert truth.between(years["escapement_lower"], years["escapement_upper"]).mean() > 0.9
    assert (years["escapement"] / truth).mean() == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose(years["run_lower"] - years["harvest"], years["escapement_lower"])


def test_a_collapsed_variance_fails_the_fit(creek):
    table = rr.example_data("river")
    table["weir"] = np.where(table["weir"] > 0, table["mark_recapture"] - table.filter(like="harv").sum(axis=1), np.nan)
    table["weir"] = (table["weir"].fillna(creek[0].estimates["escapement"]) / 3).round()
    assert rr.fit("river", table, creek[0].settings).converged
    fit = rr.fit("river", table, creek[0].settings | {"controls": {"cv_spread": 0}})
    assert not fit.converged and "log_cv[weir]" in fit.reasons[0] and "gone to zero" in fit.reasons[0]
    assert fit.estimates["run_se"].isna().all() and "published" not in fit.reasons[0]


def test_a_year_without_data_has_no_estimate_and_changes_no_other(creek):
    table = rr.example_data("river").set_index("Year")
    table.loc[2023, ["weir", "aerial"]] = np.nan
    fit = rr.fit("river", table, creek[0].settings | {"report": {"goal": [4000]}})
    assert fit.converged and not fit.warnings and "2023 is not estimated" in fit.notices[0]
    assert fit.estimates["run"].isna().tolist() == [False] * 23 + [True] and "no verdict" in repr(fit)
    table.loc[2023, "sport_harvest"] = 10**6
    np.testing.assert_allclose(rr.fit("river", table, creek[0].settings).estimates["run"], fit.estimates["run"])
    assert rr.assessment.brood(fit, creek[1]).brood["brood_year"].max() == 2022


def test_without_a_scale_the_fit_fails(creek):
    fit = rr.fit("river", None, {"leave_out": {"mark_recapture": "all"}})
    assert not fit.converged and fit.reasons[0].startswith("Nothing measures")


def test_the_covariance_of_a_brood_table_is_that_of_simulated_ones(creek):
    fit, ages = creek
    matrix, years = np.array(list(fit._tables["escapement_covariance"].values())), fit.estimates
    np.testing.assert_allclose(np.sqrt(np.diagonal(matrix)), years["escapement_se"], rtol=1e-8)
    # Tiny steps along each column of the matrix's root, put through the brood table itself
    logs = []
    for step in [0, *(1e-4 * np.linalg.cholesky(matrix).T)]:
        runs = years[["year"]].assign(run=years["run"] + step, escapement=years["escapement"] + step)
        logs.append(np.log(rr.assessment.brood(runs, ages).brood[["escapement", "recruits"]]).T.stack().dropna())
    changes = (np.array(logs[1:]) - logs[0].to_numpy()) / 1e-4
    np.testing.assert_allclose(rr.assessment.brood(fit, ages).log_covariance, changes.T @ changes, rtol=1e-3, atol=1e-7)


def test_spawner_recruit_agrees_with_tmb(creek):
    """`python benchmarks/spawner_recruit.py tmb --store` made the file."""
    fit = rr.fit(SR, creek, {"controls": {"recruits_cv": 0.05}})
    tmb = pd.read_csv(RIVERS / "spawner_recruit_tmb.csv", index_col="name")
    ours = pd.concat([fit.parameters.set_index("parameter"), fit.reported.set_index("quantity")])
    assert fit.objective == pytest.approx(tmb.loc["objective", "estimate"], abs=1e-6)
    np.testing.assert_allclose(ours.loc[tmb.index[1:], ["estimate", "se"]], tmb[1:], rtol=1e-5)


@pytest.mark.parametrize("factor", [0.02, 3000])
def test_exact_broods_without_autocorrelation_are_a_regression(factor):
    table = rr.example_data(SR)[["Year", "escapement", "recruits"]] * [1, factor, factor]
    fit = rr.fit(
        SR, table.set_axis(["Brood year", "Spawners", "Return"], axis=1), {"parameters": {"phi": {"fixed": 0}}}
    )
    spawners, recruits = table.dropna().to_numpy()[:, 1:].T
    slope, log_alpha = np.polyfit(spawners, np.log(recruits / spawners), 1)
    variance, found = np.var(np.log(recruits / spawners) - slope * spawners), points(fit)["estimate"]
    for suffix, level in ("", log_alpha), ("_corrected", log_alpha + variance / 2):
        rate = 1 - lambertw(np.exp(1 - level)).real
        expected = {"U_MSY": rate, "S_MSY": -rate / slope, "S_EQ": -level / slope}
        expected["MSY"] = expected["S_MSY"] * (np.exp(level - rate) - 1)
        assert {name: found[name + suffix] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert found["S_MAX"] == pytest.approx(-1 / slope, rel=1e-4) and "taken as exact" in fit.notices[-1]
    profiles = fit.exhibits["yield_profiles"].table.set_index("escapement")
    assert (profiles.diff(axis=1).iloc[:, 1:] <= 0).all(axis=None) and not profiles.iloc[[0, -1]].gt(0.05).any(
        axis=None
    )
    assert profiles["90% of MSY"].idxmax() == pytest.approx(found["S_MSY_corrected"], rel=0.15)


def test_a_curve_without_a_peak_gives_no_reference_points():
    table = rr.example_data(SR)
    fit = rr.fit(SR, table.assign(recruits=table["recruits"] * (table["escapement"] / 4000) ** 1.5))
    assert not fit.converged and "no S_MSY" in fit.reasons[0] and list(fit.exhibits) == ["reference_points"]
