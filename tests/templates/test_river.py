"""The models `river` and `spawner-recruit`: their settings, their data and their likelihoods."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import runrecon as rr

DATA = Path(__file__).parents[2] / "data"
SR = "spawner-recruit"
TABLE = pd.DataFrame(
    {
        "Year": [2001, 2002, 2003, 2005],
        "bay": [100, 200, 300, 400],
        "sport": [10, 20, 30, 40],
        "sonar": [1000, 1100, np.nan, 1300],
        "sonar_cv": [0.1, 0.2, np.nan, 0.1],
        "weir": [900, np.nan, 1100, 1200],
        "air": [0, 250, 300, 200],
        "catch": [50, 60, 0, 80],
        "hours": [10, 20, 0, 16],
    }
)
FISH = np.array([950.0, 1000, 1050, 1250])


def fitted_values(columns, values=None):
    problem = rr.build("river", TABLE, {"columns": columns})
    starts = {f"log_escapement[{year}]": np.log(fish) for year, fish in zip(TABLE["Year"], FISH, strict=True)}
    return problem.terms(problem.parameters(starts | (values or {})))


def test_each_site_sees_the_harvests_above_it(x64):
    columns = {
        "bay": {"role": "harvest", "below": "sonar"},
        "sport": {"role": "harvest", "above": ["weir"]},
        "sonar": {"role": "run", "cv": "sonar_cv"},
        "weir": "complete count",
        "air": {"role": "escapement", "cv": 0.3},
        "catch": {"role": "catch per effort", "effort": "hours"},
    }
    terms = fitted_values(columns, {"log_q[catch]": np.log(0.004)})
    np.testing.assert_allclose(terms["inriver_estimates"].fitted(), np.tile(FISH + TABLE["sport"], (2, 1)).T)
    np.testing.assert_allclose(terms["inriver_estimates"].spread()[1], [np.sqrt(np.log(1.04)), 0.001], rtol=1e-6)
    np.testing.assert_allclose(terms["escapement_estimates"].fitted()[:, 0], FISH)
    np.testing.assert_allclose(terms["run_indices"].fitted()[:, 0], 0.004 * (FISH + TABLE["sport"] + TABLE["bay"]))
    np.testing.assert_allclose(terms["run_indices"].observed.values[:, 0], [5, 3, np.nan, 5])
    np.testing.assert_allclose(terms["above_harvest"], [np.log(960 / 950), 0, 0, 0])  # Its zero survey is missing.


def test_scalings_change_and_drift_and_zeros_are_counts(x64):
    columns = {
        "sonar": {"role": "escapement", "cv": 0.1},
        "weir": {"role": "escapement index", "change": 2003.0, "group": "all"},
        "air": {"role": "escapement index", "drift": True, "error": "negative binomial", "group": "all"},
    }
    values = {"log_q[weir]": 0, "log_q[weir from 2003]": -1, "log_q[air]": -2, "log_cv[all]": np.log(0.5)}
    terms = fitted_values(columns, values | {"drift[2005,air]": 0.3, "log_drift_sd[air]": np.log(0.2)})
    np.testing.assert_allclose(terms["escapement_indices"].fitted()[:, 0], FISH * np.exp([0, 0, -1, -1]))
    mean = FISH * np.exp([-2, -2, -2, -1.7])
    expected = -stats.nbinom.logpmf(TABLE["air"], 4, 4 / (4 + mean))
    np.testing.assert_allclose(terms["escapement_indices_nb"].nll()[:, 0], expected)
    steps = -stats.norm.logpdf([0, 0, 0.3], 0, 0.2 * np.sqrt([1, 1, 2]))
    np.testing.assert_allclose(terms["drift"].nll()[1:, 0], steps)


@pytest.mark.slow
def test_the_kuskokwim_s_columns_give_appendix_d():
    folder = DATA / "kuskokwim_2023"
    fit = rr.fit("river", folder / "input.csv", folder / "river.toml")
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(-120.473802, abs=1e-6)
    d1, d2 = pd.read_csv(folder / "appendix_d1.csv"), pd.read_csv(folder / "appendix_d2.csv")
    np.testing.assert_allclose(fit.estimates[["log_run", "log_run_se"]], d2[["admb", "admb_sd"]], atol=8e-4)
    ours, slopes = fit.parameters.iloc[len(d2) :], d1["parameter"].str.contains("esc").to_numpy()
    np.testing.assert_allclose(-ours["estimate"][slopes], d1["admb"][slopes], atol=5e-5)
    np.testing.assert_allclose(ours["estimate"][~slopes], d1["admb"][~slopes], atol=1.5e-3)
    np.testing.assert_allclose(ours["se"], d1["admb_sd"], atol=2e-4)
    matrix = np.array(list(fit._tables["escapement_covariance"].values()))
    runs = fit.estimates["escapement"].to_numpy()
    np.testing.assert_allclose(matrix, fit.covariance.iloc[:48, :48] * np.outer(runs, runs))


@pytest.mark.slow
def test_check_says_what_sets_the_scale_and_refuses_if_nothing_does(command):
    TABLE.to_csv("river.csv", index=False)
    columns = {"bay": "harvest", "weir": "escapement index", "air": "escapement index"}
    Path("river.toml").write_text("[columns]\n" + "".join(f'{name} = "{role}"\n' for name, role in columns.items()))
    status, _, err = command("check", "river", "river.csv", "--settings", "river.toml")
    assert status == 2 and "Nothing measures the size of the run" in err
    for known in {"fixed": 0}, {"prior": {"distribution": "normal", "mean": 0, "sd": 0.1}}:
        settings = {"columns": columns, "parameters": {"log_q[weir]": known}}
        assert "is measured by weir\n" in repr(rr.check("river", TABLE, settings))
    assert "is measured by weir\n" in repr(rr.check("river", TABLE, {"columns": columns | {"weir": "complete count"}}))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "runrecon init river DATA"),
        ({"weir": "?"}, "weir: say what it is"),
        ({"weir": 3}, "weir: say what it is"),
        ({"weir": "escapment index"}, "Did you mean escapement index"),
        ({"bay": "harvest"}, "has no estimate, count or index"),
        ({"sonar": "run"}, "an estimate needs se"),
        ({"sonar": {"role": "run", "cv": 10}}, "0.1 for 10%"),
        ({"sonar": {"role": "run", "cv": "bay"}}, "100 is above 2"),
        ({"weir": {"role": "run", "cv": "sonar_cv"}}, r"Year 2003\), column weir: 1100 needs a positive sonar_cv"),
        ({"wier": "complete count"}, "wier .* is missing"),
        ({"weir": "complete count", "bay": {"role": "harvest", "above": "wier"}}, "Did you mean weir"),
        ({"air": {"role": "run index", "drift": "yes", "change": "x"}}, "has 2 faults"),
        ({"air": {"role": "run index", "grup": "a"}}, "Did you mean group"),
        ({"air": {"role": "run index", "error": "negative binomial", "cv": 0.1}}, "for plain counts"),
        ({"air": {"role": "catch per effort", "effort": "hours"}}, "Year 2003, column air: there is a catch"),
        ({"net": {"role": "catch per effort", "catch": ["catch", "air"], "effort": "hours"}}, "as many periods"),
    ],
)
def test_faults_in_the_columns(columns, message):
    with pytest.raises(rr.InputError, match=message) as refusal:
        rr.build("river", TABLE, {"columns": columns})
    assert ".py" not in str(refusal.value)


def test_other_models_refuse_columns_and_a_second_table():
    with pytest.raises(rr.InputError, match=r"Remove \[columns\]"):
        rr.build("nushagak", None, {"columns": {"weir": "harvest"}})
    with pytest.raises(rr.InputError, match="reads one table"):
        rr.build("nushagak", [TABLE, TABLE])


def test_a_draft_from_an_untidy_workbook(command):
    names = ["Run Year", "Sport Harvest", "Total harvest", "M-R estimate", "SE", "a.Fork", "Sonar", "SonarCV", "Notes"]
    rows = [
        ["Some Creek", *[None] * 8],
        names,
        *([2000 + i, 5, 5, 900, 90, 40, 800, 0.1, "late"] for i in range(3)),
        ["Mean", *[5] * 8],
    ]
    pd.DataFrame(rows).to_excel("my creek.xlsx", header=False, index=False)
    status, out, _ = command("init", "river", "my creek.xlsx")
    assert status == 0 and 'runrecon check river "my creek.xlsx" --settings "my creek.toml"' in out
    text = Path("my creek.toml").read_text()
    assert tomllib.loads(text)["columns"] == {
        "Run Year": {"role": "year"},
        "Sport Harvest": {"role": "harvest"},
        "Total harvest": {"role": "?"},
        "M-R estimate": {"role": "run", "se": "SE"},
        "a.Fork": {"role": "escapement index"},
        "Sonar": {"role": "?", "cv": "SonarCV"},
        "Notes": {"role": "ignore"},
    }
    assert "would be overwritten" in command("init", "river", "my creek.xlsx")[2]
    assert "Sonar: say what it is" in command("check", "river", "my creek.xlsx", "--settings", "my creek.toml")[2]
    edited = text.replace('"?" }', '"ignore" }').replace('"?",', '"escapement",').replace('"a.Fork"', "a.Fork")
    Path("my creek.toml").write_text(edited.replace("\n#title", "\ntitle").replace("\n#cv_", "\ncv_"))
    assert rr.build("river", "my creek.xlsx", "my creek.toml").rows == (2000, 2001, 2002)
    assert command("init", "nushagak", "my creek.xlsx", "-o", "other.toml")[0] == 2
    assert command("init", "river", "absent.csv")[0] == 2 and not Path("absent.csv").exists()


@pytest.mark.parametrize("model", ["river", SR])
def test_a_folder_of_either_model_stands_alone(model, tmp_path):
    paths = rr.init(model, tmp_path / "folder")
    assert rr.build(*paths.values()).space.names == rr.build(model).space.names


def test_r_s_missing_integers_are_blank():
    table = TABLE[["Year", "weir"]].fillna(-(2**31)).astype(int)
    data = rr.build("river", table, {"columns": {"weir": "complete count"}}).data
    assert data.seen(np).tolist() == [True, False, True, True]


def test_the_agency_s_incomplete_broods_are_not_fitted():
    observed = rr.build(SR, DATA / "kuskokwim_2023" / "table_6_brood.csv").data.observed
    assert np.array(observed.rows)[observed.used.all(axis=1)].tolist() == list(range(1976, 2017))


def test_broods_two_years_apart_are_neighbours_and_errors_add():
    table = rr.example_data(SR).assign(Year=lambda table: 2 * table["Year"] - 2030).drop(index=2)
    data = rr.build(SR, table, {"controls": {"recruits_cv": 0.2}}).data
    assert data.lag[0, :3].tolist() == [0, 1, 3]
    assert data.covariance[0, 1, 0, 1] == pytest.approx(np.log(1.01) + np.log(1.04))
    with pytest.raises(rr.InputError, match="at least 8"):
        rr.build(SR, table.tail(10))
    with pytest.raises(rr.InputError, match="Year 1970, column escapement: other years have"):
        rr.build(SR, table.assign(escapement_cv=[np.nan, *table["escapement_cv"][1:]]))


def test_an_exhibit_that_cannot_be_drawn_is_refused():
    with pytest.raises(rr.InputError, match="all of numbers"):
        rr.Exhibit("Title", {"name": ["a"], "value": [1.0]}, y="Value")


@pytest.mark.slow
def test_exhibits_are_made_from_the_normal_approximation_or_the_posterior(tmp_path):
    def exhibits(p, draws, data, c):
        return {"moments": rr.Exhibit("Moments", {"estimate": [p.x], "mean": [draws.x.mean()]}, warnings=["Mind"])}

    model = rr.Template(
        parameters=lambda data, c: {"x": rr.Parameter(start=1, lower=0)},
        objective=lambda p, data, c: {"gamma": p.x - 4 * rr.safe_log(p.x)},
        exhibits=exhibits,
    )
    posterior = rr.sample(model, sampler=rr.Sampler(draws=500, warmup=100, chains=2))
    approximate, exact = (result.exhibits["moments"].table.iloc[0] for result in (posterior.fit, posterior))
    assert approximate.tolist() == pytest.approx([4, stats.truncnorm.mean(-2, np.inf, 4, 2)], abs=0.03)
    assert exact["mean"] == pytest.approx(posterior.draws["x"].mean()) and exact["mean"] > 4.6
    posterior.save(tmp_path)
    page = rr.report(posterior, tmp_path).read_text(encoding="utf-8")
    assert "Moments" in page and "Mind" in page and (tmp_path / "moments.csv").exists()
