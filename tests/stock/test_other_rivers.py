"""The bundled models on other rivers: no number that the data do not determine, and no other river's goal."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon import bundled, sensitivity
from runrecon.stock import review

K23 = "kuskokwim-2023"
FISH = r"^(H\.|In\.|w\.|a\.|chw)"
slow = pytest.mark.slow


def scaled(model, factor):
    data = rr.example_data(model)
    columns = data.filter(regex=FISH if "kusk" in model else "^(?!Year)").columns
    return data.assign(**{name: data[name] * factor for name in columns})


def test_a_river_s_goal_title_and_outliers_stay_with_its_data():
    assert "Kuskokwim" not in rr.check(K23, scaled(K23, 0.9)).heading
    assert any("its title, goal" in notice for notice in rr.check(K23, scaled(K23, 0.9)).notices)
    assert (
        rr.build("nushagak").data.sonar.used.sum() + 2
        == rr.build("nushagak", scaled("nushagak", 0.9)).data.sonar.used.sum()
    )
    own = rr.check(K23, scaled(K23, 0.9), {"report": {"title": "Small Creek", "goal": [10, 20]}})
    assert "Model: Small Creek" in own.heading and not any("belongs to that river" in text for text in own.notices)


def test_revised_and_newer_data_are_the_same_river():
    data = rr.example_data(K23)
    newer = pd.concat([data[data["Year"] > 1999], data.tail(1).assign(Year=2024)]).assign(**{"w.kwe": 9000.0})
    for model, table in (K23, newer), ("kuskokwim-2014", data), (K23, rr.example_data("kuskokwim-2014")):
        assert "Kuskokwim River" in rr.check(model, table).heading


def test_a_copy_keeps_what_the_user_changed_in_it(tmp_path):
    template = rr.init(K23, tmp_path)["template"]
    assert "Kuskokwim" not in rr.check(template, scaled(K23, 0.9)).heading
    template.write_text(template.read_text().replace("Kuskokwim River Chinook salmon, 2023", "Small Creek"))
    checked = rr.check(template, scaled(K23, 0.9))
    assert "Small Creek" in checked.heading and any("applied: its goal." in text for text in checked.notices)


def test_the_inferred_1988_catch_is_the_published_data_s_alone():
    assert rr.build("kuskokwim-2014").controls.caught_1988 == 0.999999
    assert rr.build("kuskokwim-2014", scaled("kuskokwim-2014", 0.5)).data.held.sum() == 0


@pytest.mark.parametrize("model", [K23, "kuskokwim-2014", "nushagak"])
def test_runs_far_above_the_bound_get_one_message_in_fish(model):
    with pytest.raises(rr.InputError, match=r"at least [\d,]+ fish, .* upper bound of [\d,]+ fish") as refusal:
        rr.check(model, scaled(model, 40))
    assert "\n" not in str(refusal.value)


@slow
def test_nothing_measures_the_run(command, tmp_path):
    rr.example_data(K23).assign(**{"In.river": np.nan}).to_csv("blank.csv", index=False)
    assert "the fit will fail" in command("check", K23, "blank.csv")[1]
    status, out, _ = command("fit", K23, "blank.csv", "-o", "out")
    assert status == 1 and "Nothing measures the size of the run" in out
    assert "There is no verdict" in out and "below the goal" not in out
    record = json.loads((tmp_path / "out" / "fit.json").read_text())
    assert not record["converged"] and record["reasons"][0].startswith("Nothing measures")
    assert rr.load("out").estimates["run_se"].isna().all()
    assert "In.river" in rr.fit(K23, None, {"weights": {"In.river": 0}}).reasons[0]
    untagged = {"leave_out": {"acoustic": "all", "mark_recapture": "all"}}
    assert rr.fit("nushagak", None, untagged).reasons[0].startswith("Nothing measures")


@slow
def test_a_known_scaling_measures_the_run(fitted):
    for model, projects, name in (
        (K23, ["In.river"], "log_wesc[w.kog]"),
        ("nushagak", ["acoustic", "mark_recapture"], "log_bd[didson]"),
    ):
        known = fitted(model).parameters.set_index("parameter")["estimate"][name]
        fit = rr.fit(model, None, {"leave_out": dict.fromkeys(projects, "all"), "parameters": {name: {"fixed": known}}})
        assert fit.converged
        assert fit.estimates["run"].iloc[-1] == pytest.approx(fitted(model).estimates["run"].iloc[-1], rel=0.05)


@slow
def test_a_sonar_alone_measures_the_run(fitted):
    data, run = rr.example_data(K23).drop(columns=["In.river", "In.river.sd"]), fitted(K23).estimates["run"]
    passage = (run - data[["H.Com", "H.Sports", "H.Test"]].sum(axis=1)).where(data["Year"] > 2016)
    data = data.assign(**{"sonar": passage, "sonar.sd": 0.1 * passage, "H.Sub.l": 0})
    assert not rr.check(K23, data, {"controls": {"sonar": 1}}).warnings
    free = {"controls": {"sonar": 1}, "parameters": {"log_sonar": {"fixed": False}}}
    assert rr.check(K23, data, free).warnings[0].startswith("Nothing measures")


@slow
def test_a_bound_from_another_river_fails_the_fit_and_the_remedy_works(fitted, tmp_path):
    data = scaled(K23, 1.6)
    for model in K23, shutil.copy(bundled.TEMPLATES / "kuskokwim_2023.py", tmp_path):
        fit = rr.fit(model, data)
        assert not fit.converged and fit.settings["report"]["goal"] == []
        assert "1994" in fit.reasons[0] and "500,000 fish" in fit.reasons[0]
        assert "upper = 14 under [parameters.log_trun]" in fit.reasons[0]
    lifted = rr.fit(K23, data, {"parameters": {"log_trun": {"upper": 14}}})
    assert lifted.converged
    assert_allclose(lifted.estimates["run"], 1.6 * fitted(K23).estimates["run"], rtol=1e-6)
    chosen = rr.fit(K23, data, {"parameters": {"log_trun": {"upper": float(np.log(500_000))}}})
    assert chosen.converged and "on its upper bound" in chosen.warnings[0]


@slow
def test_bounds_on_small_runs_and_on_scalings():
    small = rr.fit("nushagak", scaled("nushagak", 1 / 40))
    assert not small.converged and "22,026 fish" in " ".join(small.reasons)
    data = rr.example_data(K23)
    efficient = rr.fit(K23, data.assign(**{name: data[name] / 30 for name in data.filter(like="cew").columns}))
    assert not efficient.converged and "[parameters.log_q]" in " ".join(efficient.reasons)


@slow
def test_a_fishing_rate_of_zero_is_no_bound_of_one_river():
    fit = rr.fit("nushagak", None, {"leave_out": {"h_up": [1981]}})
    assert fit.converged and any(text.startswith("log_fu[1981] is on its lower bound of 0") for text in fit.warnings)


@slow
def test_a_refit_is_reviewed_for_a_bound_that_the_base_fit_was_harmlessly_on(monkeypatch):
    """The first review is the base fit's own, which is made to find nothing."""
    seen, deciding = [], review.deciding_bounds
    monkeypatch.setattr(review, "deciding_bounds", lambda *given: deciding(*given) if seen else seen.append(1) or [])
    result = sensitivity.grid(K23, scaled(K23, 1.6), weights={"w.tak": [0.5]})
    assert result.base.converged and "500,000 fish" in result.scenarios["reason"][0]


@slow
def test_a_refit_that_leaves_years_open_is_reviewed_at_its_optimum():
    reason = sensitivity.leave_out("nushagak", groups={"sonar": "didson"}).scenarios["reason"][0]
    single = rr.fit("nushagak", None, {"leave_out": {"didson": "all"}})
    assert reason.split(".")[0] == single.reasons[0].split(".")[0] and "stopped short" not in reason


@slow
def test_refits_are_reviewed_too():
    result = sensitivity.leave_out(K23, groups={"runs": "In.river", "weir": "w.tak"})
    assert list(result.scenarios["converged"]) == [False, True]
    assert result.scenarios["reason"][0].startswith("Nothing measures") and np.isnan(result.summary["run[2023]"][0])
    result = sensitivity.grid(K23, multipliers={"In.river": [1, 2]})
    assert list(result.scenarios["converged"]) == [True, False] and "500,000 fish" in result.scenarios["reason"][1]
