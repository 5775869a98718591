"""Saved results."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import runrecon as rr
from runrecon.tables.strict_json import to_json
from runrecon.tables.writing import csv_parts

TABLES = ["estimates", "parameters", "reported", "residuals", "covariance", "correlation"]


@pytest.mark.parametrize("model", ["kuskokwim-2014", "nushagak"])
def test_a_saved_result_loads_again_exactly(model, fitted, tmp_path):
    fit = fitted(model)
    fit.save(tmp_path)
    from_csv = pd.read_csv(tmp_path / "estimates.csv")
    assert_frame_equal(from_csv, fit.estimates, rtol=1e-14)
    (tmp_path / "estimates.csv").write_text("rounded by a spreadsheet")
    again = rr.load(tmp_path)
    for name in TABLES:
        assert_frame_equal(getattr(again, name), getattr(fit, name), check_exact=True)
    assert repr(again) == repr(fit)
    assert (again.settings, again.input_sha256, again.objective) == (
        fit.settings,
        fit.input_sha256,
        fit.objective,
    )


def test_the_settings_in_force_repeat_the_fit(tmp_path):
    settings = {
        "controls": {"cvesc": 0.25},
        "leave_out": {"bendix": []},
        "parameters": {"rescs": {"upper": float("inf")}},
    }
    rr.fit("nushagak", settings=settings).save(tmp_path)
    saved = rr.load(tmp_path)
    assert rr.fit("nushagak", settings=saved.settings).estimates.equals(saved.estimates)


def test_a_result_of_format_1_opens():
    fit = rr.load(Path(__file__).parents[1] / "stored" / "fit_format_1")
    assert fit.converged
    assert list(fit.estimates["year"]) == [2001, 2002, 2003]
    assert fit.parameters["lower_bound"][0] == float("-inf")
    assert fit.parameters["estimate"][0] == pytest.approx(2)
    assert fit.correlation.shape == (1, 1)
    assert list(fit.residuals["residual"]) == pytest.approx([-1, 0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "does not exist"),
        ('{"format": 1', "damaged"),
        ('{"format": 1}', "damaged"),
        ('{"format": 9}', "Upgrade"),
    ],
)
def test_a_missing_damaged_or_newer_result_is_refused(text, message, tmp_path):
    if text:
        (tmp_path / "fit.json").write_text(text)
    with pytest.raises(rr.InputError, match=message):
        rr.load(tmp_path)


def test_json_is_strict_and_leaves_text_alone():
    text = to_json({"a": [float("nan"), -float("inf"), 'say "NaN" or Infinity']})
    assert json.loads(text, parse_constant=pytest.fail) == {"a": [None, -float("inf"), 'say "NaN" or Infinity']}


def test_names_are_not_formulas_in_a_spreadsheet():
    assert (
        "".join(csv_parts(pd.DataFrame({"=a": ["@x", "é"], "b": [-1.5, float("nan")]})))
        == "\ufeff'=a,b\n'@x,-1.5\né,\n"
    )
