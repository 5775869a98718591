"""Tables of runs and sonar counts under the user's own column names."""

import pandas as pd
import pytest

import runrecon as rr
from runrecon import assessment

RUNS = pd.DataFrame({"year": range(2000, 2012), "run": [900, 1400, 1100] * 4, "escapement": 500})
AGES = pd.DataFrame({"Year": range(2000, 2012), "1.2": 0.3, "1.3": 0.7})


@pytest.mark.parametrize("numbered", [False, True])
def test_a_year_and_one_other_column_is_a_table_of_runs(numbered, command, tmp_path):
    table = RUNS[["year", "run"]].rename(columns={"run": "N"}).assign(notes="wet")
    table.set_axis(range(1, 13)).to_csv(tmp_path / "n.csv", index=numbered, index_label="X")
    status, out, err = command("forecast", "n.csv")
    assert status == 0 and "last run of 1,100" in out and "so N, the only other one of numbers, is taken" in err


def test_an_option_chooses_among_several_columns(command, tmp_path):
    RUNS.assign(run=1, N=RUNS["run"]).to_csv(tmp_path / "both.csv", index=False)
    RUNS.set_axis(["Season", "N", "S"], axis=1).to_csv(tmp_path / "n.csv", index=False)
    assert "among N, S, say which with --column run=NAME" in command("forecast", "n.csv", "--column", "year=Season")[2]
    assert "last run of 1,100" in command("forecast", "n.csv", "--column", "year=Season", "--column", "N")[1]
    assert "last run of 1,100" in command("forecast", "both.csv", "--column", "run=N")[1]
    assert "has no column M" in command("forecast", "both.csv", "--column", "M")[2]
    assert "Did you mean run?" in command("forecast", "both.csv", "--column", "runs=N")[2]


def test_a_brood_table_under_other_names():
    expected = assessment.brood(RUNS, AGES).brood
    assert assessment.brood(RUNS.rename(columns={"escapement": "S"}), AGES).brood.equals(expected)
    other, ages = RUNS.set_axis(["yr", "N", "S"], axis=1), AGES.set_axis(["year", "age1.2", "X.1.3."], axis=1)
    assert assessment.brood(other, ages, columns={"run": "N", "escapement": "S"}).brood.equals(expected)
    with pytest.raises(rr.InputError, match="--column"):
        assessment.brood(other, AGES)


def test_a_column_that_is_named_as_something_else_is_not_taken():
    with pytest.raises(rr.InputError, match="escapement is missing"):
        assessment.brood(RUNS.rename(columns={"escapement": "Harvest"}), AGES)
    with pytest.raises(rr.InputError, match="run is missing"):
        assessment.forecast(RUNS.drop(columns="run"))


def test_sonar_tables_under_other_names():
    days = pd.DataFrame({"date": ["2005-06-20"], "stratum": "south inshore", "bendix": 1200, "chinook": 1})
    renamed = assessment.sonar_daily(days.rename(columns={"bendix": "count"}))
    assert renamed.daily.equals(assessment.sonar_daily(days).daily)
    assert "none caught: chum" in assessment.sonar_daily(days.assign(chum=None)).notices[0]
    passage = pd.DataFrame({"year": [1990, 1991], "bendix": [100, 200], "catch": 10})
    result = assessment.sonar_runs(passage, factor=2, columns={"harvest_below": "catch"})
    assert list(result.runs["run_revised"]) == [210, 410]
    with pytest.raises(rr.InputError, match="--column didson=NAME"):
        assessment.sonar_runs(passage.assign(aris=5), columns={"harvest_below": "catch"})


def test_ages_as_a_spreadsheet_shows_them(tmp_path):
    (tmp_path / "ages.csv").write_text("Year;1,2;1,3\n" + "".join(f"{year};30,0 %;70,0%\n" for year in RUNS["year"]))
    pd.testing.assert_frame_equal(
        assessment.brood(RUNS, tmp_path / "ages.csv").brood, assessment.brood(RUNS, AGES).brood
    )
