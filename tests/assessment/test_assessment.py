"""The forecast, the brood table, the sonar conversion, and the planned changes to the Kuskokwim model."""

import io
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import runrecon as rr
from runrecon import assessment, bundled

K23 = "kuskokwim-2023"
TABLE_2 = bundled.DATA / "kuskokwim_2023" / "table_2.csv"
HEADWATERS = dict.fromkeys(["w.tak", "a.slp", "a.pit", "a.ber"], 2014)


def table(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def test_the_forecast_from_a_folder_or_a_table(command, fitted, tmp_path):
    fitted(K23).save(tmp_path / "fit")
    status, out, _ = command("forecast", "fit", "--exceed", 150_000)
    assert status == 0 and "2024: 108,000 to 160,000" in out and "120,000: 0 to 95,000 fish" in out
    assert command("forecast", TABLE_2, "-o", "out")[0] == 0
    quantiles = pd.read_csv(tmp_path / "out" / "quantiles.csv")
    assert quantiles.round(-3)["run"].tolist() == pd.read_csv(TABLE_2.with_name("table_5_pstar.csv"))["run"].tolist()
    chances = pd.read_csv(tmp_path / "results" / "forecast" / "chances.csv")
    sigma = pd.read_csv(tmp_path / "out" / "range.csv")["sigma"].item()
    truth = stats.lognorm(sigma, scale=134_009 * np.exp(-(sigma**2) / 2))
    assert_allclose(chances["percent_above"], 100 * truth.sf([65_000, 120_000, 150_000]), atol=0.02)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("2001,5\n2002,6\n2004,9\n2005,2", {"window": 2}, "no run for 2003"),
        ("2001,5\n2002,6\n2003,9", {}, "has 3 years, and 8 are needed"),
        ("2001,5\n2001,0\n2003,9", {}, "has 2 faults"),
        ("2001,5\n2002,\n2003,-999", {}, "Row 2, column run: a value is required"),
        ("2001,5\n2002,5\n2003,5", {"window": 1}, "constant rate"),
        ("2001,5\n2002,6\n2003,9", {"exceed": [-1]}, "exceed has -1"),
    ],
)
def test_a_forecast_s_faults(rows, options, message):
    with pytest.raises(rr.InputError, match=message):
        assessment.forecast(table(f"Year,run\n{rows}"), **options)


def test_a_table_with_units_and_a_rule_under_its_header(tmp_path):
    (tmp_path / "r.tsv").write_text("Year\tTotal run\n\t(fish)\n====\t====\n2001\t1,500\n2002\t2,000\n2003\t1,000\n")
    assert assessment.forecast(tmp_path / "r.tsv", window=1).range[["last_run", "upper"]].iloc[0].tolist() == [
        1000,
        2000,
    ]


def test_a_failed_fit_is_not_forecast(fitted):
    with pytest.raises(rr.InputError, match="did not converge"):
        assessment.forecast(replace(fitted(K23), converged=False, reasons=["No."]))


RUNS = pd.DataFrame({"Year": range(2000, 2010), "run": 1000, "escapement": range(100, 1100, 100)})


def test_a_brood_table_by_hand(command, tmp_path):
    ages = pd.DataFrame({"Year": range(2000, 2010), "H.1.2": 100, "H.1.3": 0, "E.1.2": 0.25, "E.1.3": 0.75})
    result = assessment.brood(RUNS, ages.drop(index=7)).brood.set_index("brood_year")
    assert result.loc[2000, ["age_1.2", "age_1.3", "recruits", "recruits_per_spawner"]].tolist() == [
        625,
        450,
        1075,
        10.75,
    ]
    assert list(result.index[result["complete"]]) == [2000, 2001, 2004]  # 2007 has no ages, and 2010 has not come.
    assert result.loc[2005, "returned"] == 250 and result.loc[2005, ["age_1.3", "recruits"]].isna().all()

    RUNS.to_csv(tmp_path / "runs.csv")
    (tmp_path / "ages.csv").write_text("Year;1.0;1.2\n" + "".join(f"{year};12,5%;87,5%\n" for year in RUNS["Year"]))
    status, out, _ = command("brood", "runs.csv", "ages.csv", "-o", "out")
    assert status == 0 and "incomplete: 125 so far" in out
    assert pd.read_csv(tmp_path / "out" / "brood.csv")["age_1.0"][0] == 125
    assert (tmp_path / "out" / "recruits-per-spawner.png").exists()


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        ("Year,1.2,1.3\n2004,40,30", "Year 2004: the age columns sum to 70"),
        ("Year,H.1.2\n2004,100", "needs columns such as H.1.3 and E.1.3"),
        ("Year,1.2\n1904,100", "no composition for any year"),
    ],
)
def test_faulty_compositions(ages, message):
    with pytest.raises(rr.InputError, match=message):
        assessment.brood(RUNS, table(ages))


def test_table_6_from_the_agency_s_ages(agency):
    result = rr.verify("brood", agency("kuskokwim/Kusko_Chinook_RR_Age_2023.csv"))
    assert result.passed and len(result.checks) > 600


def test_from_daily_counts_to_revised_runs(command, tmp_path):
    (tmp_path / "days.csv").write_text(
        "date,stratum,bendix,didson,Chinook,Chum\n1-Jul,South Bank Nearshore,1000,2100,1,3\n"
        "2-Jul,South Bank Nearshore,0,100,0.5,\n3-Jul,South Bank Nearshore,2000,4100,0,2\n"
    )
    assert command("sonar", "daily", "days.csv", "--year", 2003, "-o", "daily")[0] == 0
    strata = pd.read_csv(tmp_path / "daily" / "strata.csv").set_index("species")
    assert strata.loc["chinook", ["bendix", "didson"]].tolist() == [250, (1284 + 850) / 4 + 1284]
    lines = assessment.sonar_daily(tmp_path / "days.csv", fit=True, year=2003).regressions
    assert_allclose(lines[["slope", "intercept"]], [[2, 100]])

    (tmp_path / "years.csv").write_text(
        "Year,bendix,didson,harvest_below,harvest_above\n1990,100,,50,7\n2006,,900,0,0\n"
    )
    assert command("sonar", "runs", "years.csv", "--strata", "daily", "-o", "runs")[0] == 0
    runs = pd.read_csv(tmp_path / "runs" / "runs.csv")
    assert_allclose(
        runs[["escapement_revised", "run_revised", "exploitation_revised"]], [[720, 777, 57 / 777], [900, 900, 0]]
    )
    assert "2.0806" in command("sonar", "ratios")[1]
    assert command("sonar", "daily", "days.csv")[2].endswith("'1-Jul' has no year. Give one with --year.")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2002,a,chum,1,2\n2002,b,chum,1,2\n2003,a,chum,1,", "chum in 2003 lacks b"),
        ("2002,a,chum,1,\n2003,a,chum,,2", "has no ratio"),
        ("2002,a,chum,1,2\n2002,A,Chum,1,3", "Row 2: an earlier row has the same year, species, stratum"),
    ],
)
def test_faulty_strata(rows, message):
    with pytest.raises(rr.InputError, match=message):
        assessment.sonar_ratios(table(f"year,stratum,species,bendix,didson\n{rows}"))


@pytest.fixture(scope="module")
def simulated(fitted):
    """The fitted counts with 2% noise; from 2014 the headwaters count 1.5 times as many, and a sonar sees 80%."""
    fit, random = fitted(K23), np.random.default_rng(3)
    data = rr.example_data(K23).set_index("Year").astype(float)
    for row in fit.residuals.query("component != 'tfc'").itertuples():
        factor = 1.5 if row.year >= HEADWATERS.get(row.project, 9999) else 1
        data.loc[row.year, row.project] = row.fitted * factor * np.exp(random.normal(0, 0.02))
    data["H.Sub.l"] = 0.9 * data["H.Sub"]
    passage = fit.estimates.set_index("year")["run"] - data[["H.Com", "H.Sports", "H.Test", "H.Sub.l"]].sum(axis=1)
    return data.assign(sonar=0.8 * passage.loc[2018:], **{"sonar.sd": 0.02 * passage.loc[2018:]})


def test_the_planned_changes_recover_known_values_and_aic_prefers_them(simulated, fitted):
    controls = {"sonar": 1, "change_year": HEADWATERS}
    free = rr.fit(K23, simulated, {"controls": controls, "parameters": {"log_sonar": {"fixed": False}}})
    estimates = free.parameters.set_index("parameter")["estimate"]
    assert free.converged
    assert estimates["log_sonar"] == pytest.approx(-np.log(0.8), abs=0.03)
    assert_allclose(estimates[[f"log_shift[{name}]" for name in HEADWATERS]], -np.log(1.5), atol=0.035)
    assert_allclose(free.estimates["run"][-6:], fitted(K23).estimates["run"][-6:], rtol=0.03)
    comparison = rr.compare(rr.fit(K23, simulated, {"controls": controls}), free)
    assert comparison.fits["parameters"].tolist() == [77, 78]
    assert np.diff(comparison.fits["aic"]).item() < -20 and "AIC changes by -" in repr(comparison)


def test_the_planned_changes_are_off_by_default(simulated, kuskokwim):
    extra = kuskokwim.join(simulated[["sonar", "sonar.sd", "H.Sub.l"]])
    assert jax.tree.structure(rr.build(K23, extra)) == jax.tree.structure(rr.build(K23))
    assert "Columns that this model does not use: sonar, sonar.sd, H.Sub.l." in rr.check(K23, extra).notices
    with pytest.raises(rr.InputError, match=r"column sonar \(Bethel sonar passage\) is missing"):
        rr.check(K23, settings={"controls": {"sonar": 1}})
    extra.loc[2020, "H.Sub.l"] = np.nan
    with pytest.raises(rr.InputError, match=r"Year 2020, column H\.Sub\.l: the sonar needs"):
        rr.check(K23, extra, {"controls": {"sonar": 1}})
    result = rr.check(K23, settings={"controls": {"change_year": {"w.tat": 2018}}})
    assert "73 to estimate, 1 fixed" in result.heading and "w.tat lacks counts on one side" in result.notices[-1]


def test_the_planned_changes_on_the_agency_s_file(agency):
    settings = {"controls": {"sonar": 1, "change_year": HEADWATERS}}
    fit = rr.fit(K23, agency("kuskokwim/Kusko_Chinook_RR_Input_2023.csv"), settings)
    sonar = fit.residuals.query("project == 'sonar'")
    assert fit.converged and list(sonar["year"]) == list(range(2018, 2024))
    assert sonar["fitted"].iloc[-1] == pytest.approx(fit.estimates["run"].iloc[-1] - 33_926 - 286)
