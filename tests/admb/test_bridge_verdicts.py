"""The two verdicts of `bridge`, against ADMB 13.2's output for small models."""

import shutil
from pathlib import Path

import pytest

from runrecon import admb

HERE = Path(__file__).parent / "bridged"


def bridged(run, template=HERE / "line.tpl", folder=HERE):
    return admb.bridge(template, folder / f"{run}.dat", admb=folder / f"{run}.par")


def missed(result):
    return set(result.checks.query("outcome == 'MISS'")["check"])


@pytest.mark.parametrize(
    ("run", "fittable"), [("line", True), ("steep", True), ("product", False), ("vanishing", False)]
)
def test_a_right_translation_passes_whether_or_not_the_model_can_be_fitted(run, fittable):
    result = bridged(run)
    assert (result.faithful, result.passed, result.fittable) == (True, True, fittable)
    assert "The translation is RIGHT" in repr(result) and ("CANNOT BE FITTED" in repr(result)) != fittable
    assert "6 values of the REPORT_SECTION agree" in " ".join(result.notices)


@pytest.mark.parametrize(
    ("run", "old", "new", "check"),
    [
        ("line", "offset 0.5", "offset 0.6", "fixed value"),
        ("line", "slope(0,1)", "slope(0,0.5)", "bound"),
        ("steep", "slope(0,1)", "slope(0,3)", "gradient"),
        ("line", "sdreport_number next", "number next", "size"),
        ("line", "next = exp", "next = 1.001 * exp", ".std value"),
        ("line", "10 + bias", "10 + 2 * bias", "SE"),
        ("line", "2 * square(bias)", "0 * square(bias)", "SE"),
        ("vanishing", "2 * square(bias)", "3 * square(bias)", "SE"),
    ],
)
def test_a_wrong_translation_is_caught(run, old, new, check, tmp_path):
    text = (HERE / "line.tpl").read_text()
    assert text.count(old) == 1
    (tmp_path / "line.tpl").write_text(text.replace(old, new))
    result = bridged(run, tmp_path / "line.tpl")
    assert not result.faithful and not result.passed and check in missed(result)
    assert "The translation is WRONG" in repr(result)


@pytest.mark.slow
def test_with_random_effects_a_reported_value_is_held_to_admb_s_digits(tmp_path):
    """ADMB makes the .std file 0.016 from its estimate of log_sd, where `total` is 1.6% higher."""
    shutil.copytree(HERE, tmp_path, dirs_exist_ok=True)
    assert bridged("effects", tmp_path / "effects.tpl", tmp_path).passed
    std = tmp_path / "effects.std"
    std.write_text(std.read_text().replace("1.8366e+02", "1.8384e+02"))
    result = bridged("effects", tmp_path / "effects.tpl", tmp_path)
    assert not result.faithful and list(result.checks.query("outcome == 'MISS'")["item"]) == ["total"]


@pytest.mark.slow
def test_a_variance_that_goes_to_zero_does_not_fail_the_translation():
    result = bridged("no_variance", HERE / "effects.tpl")
    assert result.faithful and result.passed and "goes to zero" in " ".join(result.warnings)


def test_the_command_exits_with_0_for_a_right_translation_that_cannot_be_fitted(command):
    status, out, _ = command("bridge", HERE / "line.tpl", HERE / "twin.dat", "--admb", HERE / "twin.par")
    assert status == 0 and "RIGHT" in out and "CANNOT BE FITTED" in out
