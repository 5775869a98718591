"""What saving replaces, removes and leaves alone."""

import errno
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import typer

import runrecon as rr
from runrecon.cli.app import app
from runrecon.tables import write_errors, writing
from runrecon.tables.fingerprints import fingerprint
from runrecon.tables.folders import RECORD, Output, save

STORED = Path(__file__).parents[1] / "stored"
FORECAST = {"range.csv", "quantiles.csv", "chances.csv", "summary.txt"}
RATIOS = {"ratios.csv", "passage.csv", "mixed.csv", "summary.txt"}
FIT = set(rr.Fit._file_names())


def state(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def names(folder):
    return {path.name for path in folder.iterdir()} - {RECORD}


@pytest.fixture
def runs(tmp_path):
    pd.DataFrame({"year": range(2000, 2012), "run": [900, 1400, 1100] * 4}).to_csv(tmp_path / "runs.csv", index=False)
    return tmp_path / "runs.csv"


@pytest.fixture(scope="module")
def fit():
    stored, years = rr.load(STORED / "fit_format_1"), {"year": range(2000, 2012), "run": [9.0, 14.0, 11.0] * 4}
    return replace(stored, _tables=stored._tables | {"estimates": pd.DataFrame(years).to_dict("list")})


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("runrecon.reporting.report.png", lambda figure: b"png")


def test_a_file_of_the_user_s_is_replaced_only_on_request(command, runs, tmp_path):
    (tmp_path / "summary.txt").write_text("mine")
    before = state(tmp_path)
    status, out, err = command("forecast", runs, "-o", ".")
    assert (status, out, state(tmp_path)) == (2, "", before)
    assert "summary.txt is yours" in err and "--overwrite" in err
    with pytest.raises(rr.InputError, match="overwrite=True"):
        rr.assessment.forecast(runs).save(tmp_path)
    assert command("forecast", runs, "-o", ".", "--overwrite")[0] == 0
    assert command("forecast", runs, "-o", ".", "--window", 3)[0] == 0
    assert names(tmp_path) == {*FORECAST, "runs.csv"}


def test_every_command_that_writes_has_the_flag():
    def commands(group):
        for item in group.commands.values():
            yield from commands(item) if hasattr(item, "commands") else [item]

    lacking = [item.name for item in commands(typer.main.get_command(app)) if "overwrite" not in str(item.params)]
    assert lacking == ["check"]


def test_an_input_is_never_replaced(command, runs, tmp_path):
    data = runs.rename(tmp_path / "range.csv")
    os.link(data, tmp_path / "other name.csv")
    before = state(tmp_path)
    for given in data, "other name.csv":
        assert "would overwrite the data file" in command("forecast", given, "-o", ".", "--overwrite")[2]
        with pytest.raises(rr.InputError, match="An input is never replaced"):
            rr.assessment.forecast(given).save(tmp_path, overwrite=True)
    assert state(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["fit", "absent.py"], "estimates.csv"),
        (["fit", "absent.py", "--report"], "report.html"),
        (["fit", "absent.py", "--admb-output"], "absent.pin"),
        (["fit", "absent.py", "--overwrite", "--settings", "fit.json"], "fit.json"),
        (["sensitivity", "jitter", "absent.py"], "runs.csv"),
        (["sample", "absent.py"], "draws.csv"),
        (["season", "absent.csv", "--species", "chum"], "daily.csv"),
        (["counts", "timing", "absent.csv"], "posterior.csv"),
        (["bridge", "absent.py", "--admb", "a.par"], "checks.csv"),
        (["verify", "absent"], "verification.txt"),
    ],
)
def test_a_refusal_comes_before_the_model_is_even_opened(arguments, name, command, tmp_path):
    (tmp_path / name).write_text("mine")
    status, _, err = command(*arguments, "-o", ".")
    assert status == 2 and name in err and "Choose another folder" in err.replace("choose", "Choose")
    assert state(tmp_path) == {tmp_path / name: b"mine"}


def test_a_report_that_is_refused_leaves_no_results(command, tmp_path, no_figures):
    (tmp_path / "report-comparison.png").write_text("mine")
    status, _, err = command("compare", STORED / "fit_format_1", STORED / "fit_format_1", "-o", ".", "--report")
    assert status == 2 and "report-comparison.png is yours" in err
    assert len(state(tmp_path)) == 1


def test_a_folder_holds_one_run(command, runs, tmp_path):
    command("forecast", runs, "-o", "out")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    (tmp_path / "out" / "chances.csv").write_text("edited")
    status, _, err = command("sonar", "ratios", "-o", "out")
    assert status == 0 and "earlier run: quantiles.csv, range.csv." in err and "earlier run: chances.csv." in err
    assert names(tmp_path / "out") == {*RATIOS, "notes.txt", "chances.csv"}


@pytest.mark.parametrize("recorded", [True, False])
def test_a_result_may_stand_beside_the_fit_that_it_is_made_from(recorded, fit, tmp_path):
    fit.save(tmp_path)
    if not recorded:
        (tmp_path / RECORD).unlink()
    for source in tmp_path, fit, tmp_path / "estimates.csv":
        rr.assessment.forecast(source).save(tmp_path, overwrite=True)
        assert names(tmp_path) == FIT | FORECAST
    fit.save(tmp_path)
    assert names(tmp_path) == FIT


def test_an_analysis_stays_only_beside_its_own_fit(tmp_path):
    analysis = rr.sensitivity.load(STORED / "sensitivity_format_1")
    analysis.base.save(tmp_path)
    analysis.save(tmp_path)
    assert names(tmp_path) == FIT | set(analysis._file_names())
    replace(analysis.base, objective=99.0).save(tmp_path)
    assert names(tmp_path) == FIT


def test_a_report_is_not_put_beside_another_fit(tmp_path, no_figures):
    fit = rr.load(STORED / "fit_format_1")
    replace(fit, objective=99.0).save(tmp_path)
    with pytest.raises(rr.InputError, match="results of another fit"):
        rr.report(fit, tmp_path)


def test_folders_of_the_released_version(command, runs, tmp_path):
    for name in "fit_format_1", "sensitivity_format_1":
        shutil.copytree(STORED / name, tmp_path / "out", dirs_exist_ok=True)
    shutil.copytree(STORED / "forecast_format_1", tmp_path / "old")
    assert command("forecast", runs, "-o", "old")[0] == 0
    shutil.copytree(STORED / "forecast_format_1", tmp_path / "out", dirs_exist_ok=True)
    (tmp_path / "out" / "estimates.csv").write_text("year,run,run_se,run_lower,run_upper\n2001,1,1,1,1\n")
    assert command("sonar", "ratios", "-o", "out")[0] == 0
    assert names(tmp_path / "out") == {*RATIOS, "estimates.csv"}
    (tmp_path / "lone").mkdir()
    shutil.copy(STORED / "forecast_format_1" / "range.csv", tmp_path / "lone")
    assert command("forecast", runs, "-o", "lone")[0] == 2


WRITTEN = "date,ok,run,se,p\n2024-07-05,True,134009.12345678901,15471.0,1.23456789e-07\n2024-07-06,False,5.0,,0.25\n"
EXCEL = "date,ok,run,se,p\r\n7/5/2024,TRUE,134009.1235,15471,1.23E-07\r\n7/6/2024,FALSE,5,,0.25\r\n"


@pytest.mark.parametrize(
    ("text", "ours"),
    [
        (EXCEL, True),
        ("\ufeff" + EXCEL.replace(",", ";").replace(".", ","), True),
        (EXCEL.replace("134009.1235", "134100"), False),
        (EXCEL.replace(",5,", ",6,"), False),
        (EXCEL.replace(",5,,", ",5,0,"), False),
        (EXCEL.replace("0.25", "0.25,checked"), False),
        (EXCEL.replace("7/6", "7/7"), False),
    ],
)
def test_saving_from_excel_is_no_edit(text, ours, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert fingerprint("a.csv", [WRITTEN.encode()]).matches(tmp_path / "a.csv") == ours


def test_a_record_cannot_reach_outside_its_folder(tmp_path):
    save(tmp_path / "out", Output({"a.txt": "same"}), False)
    (tmp_path / "a.txt").write_text("same")
    record = tmp_path / "out" / RECORD
    record.write_text(record.read_text().replace("a.txt", "../a.txt"))
    save(tmp_path / "out", Output({"b.txt": ""}), False)
    assert (tmp_path / "a.txt").exists()


@pytest.mark.parametrize("error", [PermissionError(13, "Permission denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_move_leaves_all_as_it_was(failing, error, tmp_path, monkeypatch):
    save(tmp_path, Output({"a.csv": "old a", "b.csv": "old b"}), False)
    before, move, moves = state(tmp_path), writing.move, iter(range(100))

    def locked(source, destination):
        if next(moves) == failing:
            raise error
        move(source, destination)

    monkeypatch.setattr(writing, "move", locked)
    with pytest.raises((rr.InputError, KeyboardInterrupt)):
        save(tmp_path, Output({"a.csv": "new", "c.csv": "new"}), False)
    assert state(tmp_path) == before


@pytest.mark.parametrize("blocked", [3, 100])
def test_a_blocked_rename_is_tried_again(blocked, tmp_path, monkeypatch):
    rename, tries = Path.replace, iter(range(1000))

    def held(self, target):
        if next(tries) < blocked:
            raise PermissionError(13, "Access is denied")
        return rename(self, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(writing.time, "sleep", lambda seconds: None)
    if blocked == 3:
        save(tmp_path / "new" / "out", Output({"a.csv": "new"}), False)
        assert (tmp_path / "new" / "out" / "a.csv").read_text() == "new"
    else:
        with pytest.raises(rr.InputError, match=r"open in Excel.*Earlier results are unchanged"):
            save(tmp_path / "new" / "out", Output({"a.csv": "new"}), False)
        assert state(tmp_path) == {}


@pytest.mark.parametrize(
    ("folder", "number", "remedy"),
    [
        ("out", errno.ENOSPC, "the disk is full. Free some space"),
        ("runs/at 12:30", errno.ENOTDIR, "does not allow the name 'at 12:30'"),
        ("runs /2024", errno.ENOENT, "does not allow the name 'runs '"),
        ("C:/Con.2024", errno.EINVAL, "does not allow the name 'Con.2024'"),
        ("long name/" * 25, errno.ENOENT, "too long for Windows. Choose a folder with a shorter path"),
        ("long name/" * 25, errno.EACCES, "Close it"),
        ("C:/../conference/.out", errno.EACCES, "Close it"),
    ],
    ids=range(7),
)
def test_the_remedy_fits_what_windows_refused(folder, number, remedy, monkeypatch):
    monkeypatch.setattr(write_errors, "WINDOWS", True)
    with pytest.raises(rr.InputError, match=remedy), writing.explaining(Path(folder)):
        raise OSError(number, os.strerror(number), folder)


def test_init_and_port_replace_on_request_but_never_their_source(command, tmp_path):
    tpl = Path(__file__).parents[2] / "docs" / "ricker" / "ricker.tpl"
    for name, arguments in ("data.csv", ["init", "nushagak", "."]), ("ricker.py", ["port", tpl]):
        (tmp_path / name).write_text("mine")
        assert command(*arguments)[0] == 2 and (tmp_path / name).read_text() == "mine"
        assert command(*arguments, "--overwrite")[0] == 0 and (tmp_path / name).read_text() != "mine"
    assert "An input is never replaced" in command("init", "nushagak.py", ".", "--overwrite")[2]
