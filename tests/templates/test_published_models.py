"""The three bundled templates on data other than their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import runrecon as rr

INDICES = r"^(w|a|rpw)\."


def statuses(fit, status):
    return list(fit.parameters.query("status == @status")["parameter"])


def test_a_year_with_harvest_and_no_index(kuskokwim, command, tmp_path):
    kuskokwim.loc[2021, kuskokwim.filter(regex=INDICES).columns] = np.nan
    kuskokwim.to_csv(tmp_path / "gap.csv")
    status, out, _ = command("fit", "kuskokwim-2023", "gap.csv", "-o", "out")
    assert status == 1
    assert "do not identify log_trun[2021]" in out
    years = pd.read_csv(tmp_path / "out" / "estimates.csv", index_col="year")
    assert years.loc[2021].drop("harvest").isna().all()
    without = rr.fit("kuskokwim-2023", kuskokwim.drop(2021))
    assert "Year jumps from 2020 to 2022." in without.notices
    assert_allclose(years.drop(2021), without.estimates.set_index("year"), rtol=1e-7)


def test_a_nushagak_year_with_harvest_and_no_index():
    fit = rr.fit("nushagak", settings={"leave_out": {"didson": [2008]}})
    assert not fit.converged
    assert statuses(fit, "not identified") == ["log_trun[2008]", "log_fl[2008]", "log_fu[2008]"]
    years = fit.estimates.set_index("year")
    assert years.loc[2008, ["run", "escapement", "escapement_se"]].isna().all()
    assert years.drop(2008).notna().all(axis=None)


@pytest.mark.parametrize(
    ("model", "project", "unused"),
    [
        ("kuskokwim-2023", "w.tak", ["log_wesc[w.tak]"]),
        ("kuskokwim-2014", "a.pit", ["log_aesc[a.pit]", "log_ra[a.pit]"]),
        ("nushagak", "t.nuyakuk", ["log_escs[t.nuyakuk]", "rescs[t.nuyakuk]"]),
    ],
)
def test_a_project_with_no_counts_is_set_aside_as_if_left_out(model, project, unused):
    fit = rr.fit(model, rr.example_data(model).assign(**{project: np.nan}))
    assert fit.converged
    assert statuses(fit, "unused") == unused
    assert unused[0] in fit.notices[-1]
    assert fit.estimates.notna().all(axis=None)
    left_out = rr.fit(model, settings={"leave_out": {project: "all"}})
    assert_allclose(left_out.estimates, fit.estimates, rtol=1e-8)


def test_another_span_and_set_of_projects(kuskokwim):
    """Recent years only, no weirs, no commercial fishery, and a survey of the user's own."""
    data = kuskokwim.loc[2003:2020].filter(regex=r"^(H|In|a)\.").rename(columns={"a.ber": "a.new"})
    fit = rr.fit("kuskokwim-2023", data)
    assert fit.converged
    assert list(fit.estimates["year"]) == list(range(2003, 2021))
    assert statuses(fit, "unused") == ["log_q[unrestricted]", "log_q[restricted]", "log_cvw", "log_cvq"]
    assert "log_aesc[a.new]" in statuses(fit, "estimated")
    measured = data["In.river"].dropna()
    assert_allclose(fit.estimates.set_index("year")["run"][measured.index], measured, rtol=0.15)


@pytest.mark.parametrize("model", ["kuskokwim-2014", "nushagak"])
@pytest.mark.slow
def test_a_short_span_with_few_projects_has_a_finite_objective(model, x64):
    data = rr.example_data(model).query("2003 <= Year <= 2013")
    problem = rr.build(model, data.drop(columns=data.filter(regex=r"^(a\.|mark|bendix|.[hefp]w\.)").columns))
    assert np.isfinite(problem.objective(problem.parameters()))
    assert not any("[a." in name or "[2014]" in name for name in problem.space.names)


@pytest.mark.parametrize(
    ("pattern", "run"), [(r"^a\.", 123_489), (r"^w\.", 144_283), ("w.tak|a.slp|a.pit|a.ber", 162_130)]
)
def test_larson_figure_6(pattern, run, kuskokwim):
    projects = kuskokwim.filter(regex=pattern).loc[2023].dropna().index
    fit = rr.fit("kuskokwim-2023", settings={"leave_out": {project: [2023] for project in projects}})
    assert fit.estimates["run"].iloc[-1] == pytest.approx(run, abs=1)


def test_a_zero_count_is_missing_in_the_2023_model(kuskokwim, fitted):
    kuskokwim.loc[2023, "w.kwe"] = 0
    fit = rr.fit("kuskokwim-2023", kuskokwim)
    assert fit.objective == fitted("kuskokwim-2023").objective
    assert "w.kwe in 2023 is zero, and treated as missing." in fit.notices


def test_other_harvest_columns_are_named_and_not_added(kuskokwim, fitted):
    fit = rr.fit("kuskokwim-2023", kuskokwim.assign(**{"H.Sub.l": 30_000}))
    assert fit.estimates.equals(fitted("kuskokwim-2023").estimates)
    assert "Columns that this model does not use: H.Sub.l." in fit.notices


def test_the_agency_s_wider_file(agency):
    fit = rr.fit("kuskokwim-2023", agency("kuskokwim/Kusko_Chinook_RR_Input_2023.csv"))
    assert fit.converged
    assert fit.estimates["harvest"].iloc[-1] == 37_377
    assert all(name in " ".join(fit.notices) for name in ("w.sal", "w.pit", "H.Sub.l", "sonar.sd"))


def test_harvest_above_the_bound_on_the_run(kuskokwim):
    kuskokwim.loc[1990, "H.Com"] = 600_000
    with pytest.raises(rr.InputError, match=r"log_trun\[1990\].*raise `upper` under \[parameters.log_trun\]"):
        rr.fit("kuskokwim-2023", kuskokwim)
    assert rr.fit("kuskokwim-2023", kuskokwim, {"parameters": {"log_trun": {"upper": 14}}}).converged


@pytest.mark.parametrize("model", ["kuskokwim-2023", "kuskokwim-2014"])
def test_catch_where_the_timing_has_no_fish_is_refused(model):
    data = rr.example_data(model)
    data.loc[data["Year"] == 1997, "rpw.4"] = 0
    with pytest.raises(rr.InputError, match=r"Year 1997, column rpw.* no run"):
        rr.build(model, data)


def test_2014_model_keeps_every_catch_below_the_fish_present_when_asked(fitted):
    default, strict = (
        fitted("kuskokwim-2014"),
        rr.fit("kuskokwim-2014", settings={"controls": {"caught_1988": 0}}),
    )
    assert any("caught_1988" in notice for notice in default.notices)
    assert not any("caught_1988" in notice for notice in strict.notices)
    assert strict.converged
    runs = [fit.estimates.set_index("year")["run"] for fit in (default, strict)]
    assert runs[0][1988] < 5270 / 0.0218 < runs[1][1988]
    assert strict.objective == pytest.approx(2912.633, abs=1e-3)
    assert runs[1][2014] == pytest.approx(148_157, abs=1)


@pytest.mark.parametrize("rescs", [{"start": 0}, {"phase": 1}, {"start": 0, "phase": 1}, {"start": 6}])
def test_nushagak_does_not_stop_on_a_zero_variance(rescs):
    fit = rr.fit("nushagak", settings={"parameters": {"rescs": rescs}})
    assert fit.converged
    assert fit.objective == pytest.approx(-57.053910, abs=1e-6)
    assert statuses(fit, "at lower bound") == ["rescs[a.king_salmon]"]


def test_nushagak_outliers_stay_visible_and_can_be_put_back(fitted):
    fit = fitted("nushagak")
    left_out = fit.residuals.query("weight == 0")
    assert list(left_out["year"]) == [1979, 1980, 1998, 1997]
    assert left_out["residual"].notna().all()
    assert (fit.estimates["escapement_lower"] > 0).all()
    restored = rr.fit("nushagak", settings={"leave_out": {project: [] for project in left_out["project"]}})
    assert any("put back bendix in 1979, 1980" in notice for notice in restored.notices)
    assert (restored.estimates["run"] / fit.estimates["run"] - 1).abs().max() == pytest.approx(0.44, abs=0.02)


def test_nushagak_extra_variances_can_be_freed(fitted):
    settings = {"controls": {"cvbd": 0.05}, "parameters": {"rbd": {"fixed": False}}}
    fit = rr.fit("nushagak", settings=settings)
    assert fit.converged
    assert not any(name.startswith("rbd") for name in statuses(fit, "fixed"))
    assert fit.objective < fitted("nushagak").objective


def test_nushagak_sonar_sds_count_only_above_the_floor(fitted):
    data = rr.example_data("nushagak")
    small = rr.fit("nushagak", data.assign(bendix_sd=0.05 * data["bendix"], didson_sd=0.05 * data["didson"]))
    assert small.objective == pytest.approx(fitted("nushagak").objective, abs=1e-9)
    # One year's CV stands in for the years without.
    large = rr.fit("nushagak", data.assign(didson_sd=0.4 * data["didson"].where(data["Year"] == 2010)))
    floor = rr.fit("nushagak", settings={"controls": {"cvbd": {"didson": 0.4}}})
    assert large.objective == pytest.approx(floor.objective, abs=1e-9)
    assert large.objective > small.objective + 1


def test_nushagak_with_a_closed_fishery():
    data = rr.example_data("nushagak")
    data.loc[data["Year"] == 2020, ["subsistence_above", "sport_above"]] = 0
    fit = rr.fit("nushagak", data)
    assert fit.converged
    assert "log_fu[2020]" in statuses(fit, "fixed")
    assert fit.estimates["harvest"].iloc[-1] == pytest.approx(6826 + 8254 + 3090, rel=1e-6)
    assert fit.estimates.notna().all(axis=None)
