"""Pages, figures, workbooks and comparisons."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from html import unescape
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import runrecon as rr
from runrecon.cli.options import goal_of
from runrecon.reporting import fit_tables
from runrecon.stock.goal import goal_verdict

FIGURES = ["estimates", "uncertainty", "projects", "fitted", "residuals", "implied"]


def test_the_page_is_whole_and_repeats_the_fit(command, fitted, tmp_path):
    fit = fitted("kuskokwim-2023")
    assert command("fit", "kuskokwim-2023", "--report", "-o", "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    lead = page[: page.index("<img")]
    for text in "134,009", "106,871 to 168,038", "96,632 is within the goal of 65,000 to 120,000":
        assert text in lead
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * len(FIGURES)
    assert all((tmp_path / "out" / f"report-{name}.png").read_bytes().startswith(b"\x89PNG") for name in FIGURES)
    assert fit.input_sha256 in page
    (tmp_path / "again.toml").write_text(unescape(re.search("<pre>(.*)</pre>", page, re.S)[1]))
    assert rr.fit("kuskokwim-2023", settings=tmp_path / "again.toml").estimates.equals(fit.estimates)
    sheet = pd.read_excel(tmp_path / "out" / "report.xlsx", "estimates")
    assert sheet.to_numpy() == pytest.approx(fit.estimates.to_numpy(), rel=1e-14)

    (tmp_path / "out" / "report-mine.png").write_text("the user's")
    assert command("fit", "kuskokwim-2023", "-o", "out")[0] == 0
    assert [path.name for path in (tmp_path / "out").glob("report[.-]*")] == ["report-mine.png"]


def test_implied_escapements_are_those_of_table_3(fitted):
    table = fit_tables.implied(fitted("kuskokwim-2023")).query("year == 2023").set_index("project")
    published = {"w.geo": 97_641, "w.tak": 77_051, "a.ank": 37_225, "a.hlk": 339_786, "a.pit": 18_664, "a.slp": 82_187}
    assert len(table) == 10
    assert dict(table["implied_escapement"][list(published)]) == pytest.approx(published, rel=5e-5)


def test_figures_draw_the_fit_s_numbers_under_river_names(fitted):
    fit = fitted("kuskokwim-2023")
    figures = rr.figures(fit)
    assert list(figures) == FIGURES
    assert list(figures["estimates"].axes[0].lines[0].get_ydata()) == list(fit.estimates["run"])
    assert list(figures["estimates"].axes[0].lines[1].get_ydata())[:2] == [222_145, 381_958]
    cv, projects = ([bar.get_height() for bar in axes.patches] for axes in figures["uncertainty"].axes)
    assert (round(cv[-1]), projects[-1], min(projects), max(projects)) == (12, 10, 2, 20)  # As Larson states them
    assert figures["fitted"].axes[1].get_title("left").startswith("Kwethluk weir\nRMSE of logs 0.")


@pytest.mark.parametrize(
    ("goal", "verdict"),
    [
        ([65_000, 120_000], "within the goal of 65,000 to 120,000. Its 95% interval reaches above the goal."),
        ([90_000, 100_000], "reaches below and above the goal."),
        ([100_000, 200_000], "below the goal of 100,000 to 200,000. Its 95% interval reaches into the goal."),
        ([50_000], "within the goal of 50,000 or more. So is the whole"),
        ([10_000, 20_000], "above the goal of 10,000 to 20,000. So is the whole"),
    ],
)
def test_the_verdict(goal, verdict, fitted):
    assert verdict in goal_verdict(fitted("kuskokwim-2023").estimates, True, goal)


def test_goals_as_settings_and_options(fitted):
    assert fitted("nushagak").settings["report"]["goal"] == []
    assert "no verdict" in goal_verdict(fitted("kuskokwim-2023").estimates, False, [65_000])
    assert goal_of("65,000\u2013120,000") == goal_of("65000,120000") == [65_000, 120_000]
    with pytest.raises(rr.InputError, match=r"\[report\] goal = \[9, 1\] must be a lower and an upper end"):
        rr.check("nushagak", settings={"report": {"goal": [9, 1]}})


def test_names_stay_text_and_a_failure_leads_the_page(fitted, tmp_path):
    hostile = {"didson": "<script>alert(1)</script>", "bendix": '=HYPERLINK("x")', "acoustic": "$\\frac{$ \u9c91\x07"}
    fit = replace(fitted("nushagak"), titles=hostile, title="<b>River</b>", converged=False)
    fit.save(tmp_path)
    page = rr.report(tmp_path).read_text(encoding="utf-8")
    assert "<script" not in page and "<b>River" not in page and "&lt;script&gt;" in page
    assert page.index("DID NOT CONVERGE") < page.index("2020 run")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "report.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == hostile["bendix"]} == {"s"}


def test_a_report_of_a_model_without_years_or_of_nothing(command, tmp_path):
    shown = rr.figures(Path(__file__).parents[1] / "stored" / "fit_format_1")
    assert "fitted" in shown and "implied" not in shown
    status, _, err = command("report", ".")
    assert status == 2 and "holds no fit.json" in err


def test_compare_sets_two_fits_side_by_side(command, fitted, tmp_path):
    base = fitted("kuskokwim-2023")
    base.save(tmp_path / "a")
    fitted("kuskokwim-2014").save(tmp_path / "b")
    status, out, err = command("compare", "b", "a", "--report")
    yearly = pd.read_csv(tmp_path / "results" / "comparison" / "yearly.csv", index_col="year")
    assert status == 0 and "different observations" in err
    assert yearly.loc[2014, ["run_a", "run_b", "run_change"]].tolist() == pytest.approx(
        [138_134, 84_695, -53_439], abs=20
    )
    assert yearly.loc[2023, ["run_a", "run_change"]].isna().all()
    assert "Over the 39 shared years the run changes" in out
    assert (tmp_path / "results" / "comparison" / "report-comparison.png").exists()
    assert command("compare", "a", "b", "-o", "a")[0] == 2


def test_aic_needs_the_same_likelihood(fitted):
    base = fitted("nushagak")
    simpler = rr.fit("nushagak", settings={"parameters": {"rescs": {"fixed": 0}}})
    first, second = rr.compare(base, simpler).fits["aic"]
    assert second - first == pytest.approx(2 * (simpler.objective - base.objective) - 2 * 8)
    reweighted = rr.compare(base, rr.fit("nushagak", settings={"weights": {"bendix": 0.5}}))
    assert reweighted.fits["aic"].isna().all() and "weight their observations differently" in reweighted.notices[0]


@pytest.mark.parametrize("encoding", ["cp437", "cp1252"])
@pytest.mark.slow
def test_output_survives_a_legacy_code_page(encoding, kuskokwim, tmp_path):
    kuskokwim.rename(columns={"w.tak": "w.\u0142\u9c91"}).to_csv(tmp_path / "d.csv")
    for arguments, expected in (
        (["check", "kuskokwim-2023", tmp_path / "d.csv"], rb"w.\u0142"),
        (["fit", "--help"], b"--report"),
    ):
        environment = os.environ | {"PYTHONIOENCODING": encoding}
        run = subprocess.run([sys.executable, "-m", "runrecon", *arguments], capture_output=True, env=environment)
        assert run.returncode == 0 and expected in run.stdout
