"""Each sensitivity analysis against single fits, published values or known answers."""

from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import runrecon as rr
from runrecon import sensitivity

K23 = "kuskokwim-2023"
SERIES = Path(__file__).parents[1] / "series.py"
COLUMNS = ["year", "run", "escapement", "run_se", "escapement_se"]


def assert_same_as_fit(result, scenario, fit, columns=COLUMNS):
    assert fit.converged
    assert result.scenarios.set_index("scenario").loc[scenario, "objective"] == pytest.approx(fit.objective, abs=1e-8)
    assert_allclose(result.runs.query("scenario == @scenario")[columns], fit.estimates[columns], rtol=1e-6, atol=1e-7)


def drawn(result):
    """The first panel of the analysis's figure."""
    return rr.figures(result)[result.analysis].axes[0]


@pytest.fixture(scope="module")
def series():
    random = np.random.default_rng(5)
    x = [0.0]
    for _ in range(59):
        x.append(0.7 * x[-1] + random.normal())
    return pd.DataFrame({"Year": range(1961, 2021), "x": x, "y": random.normal(3, 0.5, 60)})


@pytest.mark.parametrize("model", [K23, "nushagak"])
def test_jitter_finds_one_optimum(model, fitted):
    result = sensitivity.jitter(model, n=100)
    assert result.converged
    assert (result.scenarios["max_gradient"] < 1e-6).all()
    assert_allclose(result.summary[["objective", "share"]], [[fitted(model).objective, 1]])


def test_jitter_by_block_is_larson_s_table_4():
    summary = sensitivity.jitter(K23, by_block=True).summary
    assert list(summary["block"]) == ["log_trun", "log_wesc", "log_aesc", "log_q", "log_cvw log_cva log_cvq"]
    assert list(summary["at_base_optimum"]) == [100] * 5
    assert (summary["max_run_difference"] < 1).all()


WELLS = rr.Template(
    parameters=lambda data, c: {"x": rr.Parameter(start=1.0, lower=-2.5, upper=2.5)},
    controls=lambda table: {"tilt": rr.Control(default=0.3), "edge": rr.Control(default=9)},
    objective=lambda p, data, c: {"f": (p.x**2 - 1) ** 2 + c.tilt * p.x + 0 * jnp.sqrt(c.edge - p.x)},
)


def test_jitter_tells_optima_apart_and_warns_of_a_better_one():
    result = sensitivity.jitter(WELLS, n=200)
    assert_allclose(result.summary["x"], np.sort(np.roots([4, 0, -4, 0.3]))[[0, 2]], rtol=1e-6)
    assert result.summary["share"].between(0.3, 0.7).all()
    assert "base fit is not the best optimum" in result.warnings[0]
    assert_allclose([bar.get_width() for bar in drawn(result).patches], [*100 * result.summary["share"], 0])
    assert len(sensitivity.jitter(WELLS, settings={"controls": {"tilt": 0}}, n=50).summary) == 2


def test_a_batch_with_one_member_optimal_and_one_nan(capsys):
    result = sensitivity.grid(WELLS, controls={"edge": [9, -9, 8], "tilt": [0.3]})
    assert list(result.scenarios["converged"]) == [True, False, True]
    assert "not finite" in result.scenarios["reason"][1]
    assert_allclose(result.refits["x"], np.array([1, np.nan, 1]) * result.base.parameters["estimate"][0], rtol=1e-7)
    assert "1 of 3 refits failed" in result.warnings[0]
    assert capsys.readouterr() == ("", "")
    assert drawn(result).get_yticklabels()[1].get_text() == "FAILED: edge=-9 tilt=0.3"


def test_failed_starts_are_counted_in_the_shares():
    result = sensitivity.jitter(WELLS, settings={"controls": {"edge": 1.2}}, n=200)
    assert 0.1 < (~result.scenarios["converged"]).mean() < 0.3  # Starts run to 2.
    assert result.summary["share"].sum() == pytest.approx(result.scenarios["converged"].mean())


def test_leave_out_gives_larson_s_figure_6():
    groups = {"weirs only": "a.*", "aerial only": "w.*", "headwaters": ["w.tak", "a.slp", "a.pit", "a.ber"]}
    summary = sensitivity.leave_out(K23, groups=groups, year=2023).summary
    assert_allclose(summary["run[2023]"], [123_489, 144_283, 162_130], atol=1)


def test_leaving_a_project_out_equals_blanking_it(kuskokwim):
    result = sensitivity.leave_out(K23, se=True)
    assert len(result.scenarios) == 23
    assert drawn(result).get_yticklabels()[1].get_text() == "Kwethluk weir"
    for project in "w.kog", "a.pit":
        assert_same_as_fit(result, project, rr.fit(K23, kuskokwim.assign(**{project: np.nan})))
    assert np.isnan(result.refits.set_index("scenario").loc["w.kog", "log_wesc[w.kog]"])
    # With nine CPUE values left, the model can fit them exactly, and their CV collapses.
    assert result.scenarios.set_index("scenario").loc["restricted", "on_bound"] == "log_cvq"


def test_leaving_out_a_count_lowers_the_bound_that_it_set(kuskokwim):
    kuskokwim.loc[2023, "w.geo"] = 200_000
    model = replace(rr.build(K23).template, roles={})  # So that the bound is only a warning
    result = sensitivity.leave_out(model, kuskokwim, groups={"typo": "w.geo"}, year=2023, se=True)
    kuskokwim.loc[2023, "w.geo"] = np.nan
    assert_same_as_fit(result, "typo", rr.fit(model, kuskokwim))
    assert result.summary["run[2023]"][0] < 200_000


def test_leaving_out_a_year_s_only_index_fails_in_its_own_row():
    result = sensitivity.leave_out("nushagak", groups={"sonar": "didson"}, year="each")
    scenarios = result.scenarios.set_index("scenario")
    assert scenarios.loc["sonar 2012", "converged"]
    assert "do not identify log_trun[2008]" in scenarios.loc["sonar 2008", "reason"]
    runs = result.runs.query("scenario == 'sonar 2008'")
    assert list(runs["year"][runs["run"].isna()]) == [2008]


def test_a_peel_equals_the_shortened_file(kuskokwim, fitted):
    result = sensitivity.retro(K23, peels=2, se=True)
    assert list(result.scenarios["scenario"]) == ["2022", "2021"]
    assert_same_as_fit(result, "2021", rr.fit(K23, kuskokwim.loc[:2021]))
    assert [line.get_xdata()[-1] for line in drawn(result).lines] == [2023, 2022, 2021]
    full = fitted(K23).estimates.set_index("year")["run"]
    ends = result.runs.groupby("scenario", observed=True).last().set_index("year")["run"]
    assert result.summary["mohn_rho"][0] == pytest.approx((ends / full[ends.index] - 1).mean())


def test_a_peel_of_linked_years_equals_the_shortened_file(series):
    result = sensitivity.retro(SERIES, series, {"leave_out": {"y": [2020, 2000]}}, peels=1, se=True)
    fit = rr.fit(SERIES, series[:-1], {"leave_out": {"y": [2000]}})
    assert_same_as_fit(result, "2019", fit, ["year", "state", "state_se"])


def test_grid_cells_equal_fits_with_those_settings():
    controls = {"cvbd[didson]": [0.2, 0.3], "cvesc": [0.25, 0.5]}
    result = sensitivity.grid(
        "nushagak", controls=controls, weights={"a.*": [2]}, multipliers={"sport_*": [1.5]}, se=True
    )
    assert result.converged
    assert len(result.scenarios) == 4
    data = rr.example_data("nushagak")
    data[["sport_below", "sport_above"]] *= 1.5
    fit = rr.fit("nushagak", data, {"controls": {"cvesc": 0.25, "cvbd": {"didson": 0.2}}, "weights": {"a.*": 2}})
    assert_same_as_fit(result, "cvbd[didson]=0.2 cvesc=0.25 weight(a.*)=2 multiplier(sport_*)=1.5", fit)


def test_a_weight_equals_the_template_s_own():
    by_setting = rr.fit("nushagak", settings={"weights": {"bendix": 3}})
    by_control = rr.fit("nushagak", settings={"controls": {"bdlike": {"bendix": 3}}})
    assert_allclose(by_setting.estimates, by_control.estimates, rtol=1e-7)
    assert set(by_setting.residuals.query("project == 'bendix'")["weight"]) == {0, 3}


def test_a_grid_cell_that_the_data_rule_out_fails_alone():
    result = sensitivity.grid(K23, multipliers={"H.Sub": [1, 9]})
    assert list(result.scenarios["converged"]) == [True, False]
    assert "above its upper bound" in result.scenarios["reason"][1]
    assert result.summary["run[2023] change_percent"][0] == pytest.approx(0, abs=1e-6)


def test_grid_on_linked_years(series):
    result = sensitivity.grid(SERIES, series, controls={"step": [0.02, 1]}, se=True)
    assert_same_as_fit(result, "step=0.02", rr.fit(SERIES, series, {"controls": {"step": 0.02}}), ["state", "state_se"])


def rise(model, fit, name, value):
    return rr.fit(model, settings={"parameters": {name: {"fixed": value}}}).objective - fit.objective


def test_a_99_percent_profile_of_a_parameter():
    result = sensitivity.profile(K23, of="log_cvq", level=0.99)
    for limit in result.summary.loc[0, ["lower", "upper"]]:
        assert rise(K23, result.base, "log_cvq", limit) == pytest.approx(stats.chi2.ppf(0.99, 1) / 2, abs=1e-5)
    assert_allclose(
        result.refits.filter(like="objective[").sum(axis=1) - result.base.objective, result.refits["rise"], atol=1e-9
    )


def test_the_profile_of_escapement_is_that_of_the_run():
    result = sensitivity.profile(K23, of="escapement[2023]")
    assert result.converged
    for limit in result.summary.loc[0, ["lower", "upper"]]:
        assert rise(K23, result.base, "log_trun[2023]", np.log(limit + 37_377)) == pytest.approx(1.920729, abs=1e-5)


# Far flatter to the right than its curvature at the minimum suggests.
SKEWED = rr.Template(
    parameters=lambda data, c: {"x": rr.Parameter(start=0.5, lower=-1, upper=1000), "y": rr.Parameter(start=0)},
    objective=lambda p, data, c: {"x": 0.5 * jnp.log1p(p.x**2), "y": (p.y - 0.01 * p.x) ** 2},
    report=lambda p, data, c: {"double": 2 * p.x},
)


@pytest.mark.parametrize(("name", "factor"), [("x", 1), ("double", 2)])
def test_a_profile_extends_its_scan_and_says_where_it_met_a_bound(name, factor):
    result = sensitivity.profile(SKEWED, of=name, level=0.99)
    row = result.summary.iloc[0]
    assert (row["lower"], row["lower_end"], row["upper_end"]) == (-factor, "bound", "threshold")
    assert row["upper"] == pytest.approx(factor * np.sqrt(np.expm1(stats.chi2.ppf(0.99, 1))), rel=1e-4)
    assert list(drawn(result).lines[0].get_ydata()) == list(result.refits["rise"])
    assert any("lower side, the profile met a bound" in warning for warning in result.warnings)


def test_the_profile_of_a_parameter_on_its_bound():
    row = sensitivity.profile("nushagak", of="rescs[a.king_salmon]").summary.iloc[0]
    assert (row["lower"], row["lower_end"], row["upper_end"]) == (0, "bound", "threshold")


# Its names are those of the analyses' own columns, and it reports another `value` than the parameter.
NAMESAKES = rr.Template(
    parameters=lambda data, c: {"value": rr.Parameter(start=0), "rise": rr.Parameter(start=0)},
    controls=lambda table: {"share": rr.Control(default=5)},
    objective=lambda p, data, c: {"f": 0.5 * (p.value - 1) ** 2 + 0.5 * (p.rise - c.share) ** 2},
    report=lambda p, data, c: {"value": 10 * p.value, "share": 2 * p.rise},
)


def test_names_that_clash_keep_their_own_numbers():
    row = sensitivity.jitter(NAMESAKES, n=2).summary.iloc[0]
    assert_allclose(row[["share", "share (model)", "reported value"]], [1, 10, 10])
    result = sensitivity.grid(NAMESAKES, controls={"share": [3]}, se=True)
    columns = ["control(share)", "share", "value", "value_se", "reported value", "reported value_se"]
    assert_allclose(result.refits[columns], [[3, 6, 1, 1, 10, 10]])
    assert_allclose(drawn(result).lines[0].get_xdata(), 10)
    points = sensitivity.profile(NAMESAKES, of="value", n=2).refits
    assert_allclose(points["rise"], 0.5 * (points["value"] - 1) ** 2, atol=1e-9)
    assert_allclose(points["rise (model)"], 5)


def test_a_parameter_that_a_ported_procedure_assigns_to_is_not_shown(tmp_path):
    lines = ["DATA_SECTION", "PARAMETER_SECTION", "  init_number a", "  init_number b(-1)"]
    lines += ["  objective_function_value f", "PROCEDURE_SECTION", "  b = 2 * a;", "  f = square(b - 6);"]
    (tmp_path / "m.tpl").write_text("\n".join(lines) + "\n")
    (tmp_path / "m.dat").write_text("")
    result = sensitivity.jitter(tmp_path / "m.tpl", n=1)
    assert_allclose(result.base.parameters["estimate"], [3, 6])
    assert list(result.refits.columns) == ["scenario", "objective[f]", "a"]
    with pytest.raises(rr.InputError, match="The procedure assigns to b"):
        sensitivity.profile(tmp_path / "m.tpl", of="b")


def test_bootstrap_of_kuskokwim():
    result = sensitivity.bootstrap(K23, n=400)
    assert result.scenarios["converged"].mean() > 0.99
    row = result.summary.iloc[0]
    runs = result.runs.query("year == 2023")["run"].dropna()
    assert row["quantity"] == "run[2023]"
    assert_allclose(row[["bias", "lower"]].astype(float), [runs.mean() - row["estimate"], runs.quantile(0.025)])
    assert row["sd"] == pytest.approx(row["se"], rel=0.15)
    assert 0.88 < row["coverage"] < 0.98
    assert sum(bar.get_height() for bar in drawn(result).containers[0]) == len(runs)


def test_bootstrap_draws_an_autoregression_in_sequence(series):
    """Drawn around the real earlier values instead, the series would lose its autocorrelation."""
    result = sensitivity.bootstrap(SERIES, series, n=600)
    phi = result.summary.set_index("quantity").loc["phi"]
    assert phi["estimate"] > 0.5
    assert abs(phi["bias"]) < 0.04
    assert phi["coverage"] == pytest.approx(0.95, abs=0.03)
    assert "not simulated: walk" in result.notices[0]


def test_influence_agrees_with_refits(kuskokwim, fitted):
    influence = fitted(K23).residuals.set_index(["project", "year"])["influence"].to_dict()
    for project, year in ("w.geo", 2023), ("a.pit", 2023), ("w.kog", 1990), ("In.river", 2015):
        runs = []
        for factor in 1.001, 0.999:
            data = kuskokwim.astype(float)
            data.loc[year, data.columns.str.startswith(project)] *= factor  # An SE moves with its estimate.
            runs.append(rr.fit(K23, data).estimates["run"].iloc[-1])
        slope = (runs[0] - runs[1]) / (0.002 * kuskokwim.loc[year, project])
        assert influence[project, year] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "project", "year"),
    [("nushagak", "didson", 2020), ("kuskokwim-2014", "a.slp", 2014), ("kuskokwim-2014", "In.river", 2005)],
)
def test_influence_in_the_other_models(model, project, year, fitted):
    """In the 2014 model the SE of an estimate stays fixed."""
    data = rr.example_data(model).set_index("Year")
    runs = [rr.fit(model, data.assign(**{project: data[project] + step * (data.index == year)})) for step in (1, -1)]
    slope = (runs[0].estimates["run"].iloc[-1] - runs[1].estimates["run"].iloc[-1]) / 2
    cells = fitted(model).residuals
    assert cells.query("project == @project and year == @year")["influence"].item() == pytest.approx(slope, rel=1e-3)
    assert (cells.query("weight == 0")["influence"] == 0).all()
