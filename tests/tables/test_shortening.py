"""Long tables as they are printed."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

import runrecon as rr
from runrecon.fitting.summary import one_by_one
from runrecon.tables.layout import frame_text
from runrecon.tables.shortening import shortened

YEARS = range(1976, 2024)


def test_the_bootstrap_s_table_shows_the_latest_years_of_each_quantity():
    names = [f"{name}[{year}]" for name in ("run", "log_trun", "escapement") for year in YEARS] + ["log_q", "log_cv"]
    stored = rr.sensitivity.load(Path(__file__).parents[1] / "stored" / "sensitivity_format_1")
    text = repr(replace(stored, summary=pd.DataFrame({"quantity": names, "estimate": 1.0})))
    assert all(f"\n{name} " in text for name in ("run[2012]", "run[2022]", "escapement[2023]", "log_cv"))
    assert "run[2011]" not in text and "(38 of 146 rows, with the years from 2012;" in text


def test_other_tables_keep_their_latest_years_too():
    assert "2023" in frame_text(pd.DataFrame({"stratum": "a", "year": [*YEARS, *YEARS]}), most=10)
    parameters = pd.DataFrame({"parameter": [f"dev[{year}]" for year in YEARS], "estimate": 0.0, "se": 1.0})
    assert "dev[2023]" in one_by_one(parameters.assign(status="estimated"), pd.DataFrame())
    scenarios = pd.DataFrame({"scenario": [f"{name} {year}" for name in ("w.a", "w.b") for year in YEARS]})
    assert list(shortened(scenarios, 5)[0]["scenario"]) == ["w.a 2022", "w.a 2023", "w.b 2022", "w.b 2023"]


def test_a_table_without_years_keeps_its_first_rows():
    shown, which = shortened(pd.DataFrame({"optimum": range(1990, 2040)}), 3)
    assert (list(shown["optimum"]), which) == ([1990, 1991, 1992], "the first 3 of 50 rows")
