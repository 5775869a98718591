import numpy as np
import pandas as pd
import pytest

import runrecon as rr
from runrecon.verification.checks import compare, known

KNOWN = {
    "kuskokwim-2023": [("D1 TMB slopes", "log_aesc[a.tul]")],
    "kuskokwim-2014": [("Printed objective", "objective"), ("Table 2 overdispersions", "r[w.tat]")],
    "nushagak": [],
    "forecast": [],
    "brood": [],
    "sonar": [
        ("Tables 3-7 ratios", "sockeye river mean"),
        ("Table 4 run, Buck's method", "2018"),
        ("Table 4 run, Buck's method", "2019"),
        ("Table 4 escapement, Buck's method", "1988"),
        ("Table 4 escapement, % difference", "1988"),
    ],
}
ROWS = {
    "kuskokwim-2023": {"D1 ADMB": 50, "D1 TMB": 50, "D2 ADMB": 96, "D2 TMB": 96, "Table 2": 48 * 6},
    "kuskokwim-2014": {"Table 1": 39 * 7 + 1, "Table 2": 23 * 3 + 19},
    "nushagak": {"Table 2": 40, "Table 3": 53 * 9},
    "forecast": {"Table 5": 21},
    "brood": {"Table 6": 45 + 41 + 1},
    "sonar": {
        "Tables 3-7": 102,
        "Table 7": 300,
        "Table 8": 30,
        "Table 10": 46 * 7,
        "Table 11": 49 * 5,
        "Table 12": 27 * 5,
        "Table 4": 53 * 4,
    },
}


@pytest.mark.parametrize("model", KNOWN)
def test_published_tables_are_reproduced(model):
    verification = rr.verify(model)
    checks = verification.checks
    assert verification.passed, verification
    assert list(checks.query("outcome != 'ok'")[["check", "item"]].itertuples(index=False)) == KNOWN[model]
    assert {table: checks["check"].str.startswith(table).sum() for table in ROWS[model]} == ROWS[model]


def test_agency_file_meets_the_tighter_limits(agency):
    checks = rr.verify("kuskokwim-2023", agency("kuskokwim/Kusko_Chinook_RR_data_2023.csv")).checks
    assert checks["check"].str.startswith("Unrounded").sum() == 25 + 25 + 48
    assert (checks["outcome"] == "ok").all()


def test_unrounded_timing_brings_the_tighter_limits(kuskokwim):
    kuskokwim.loc[1990, "rpw.4"] += 1e-6
    checks = rr.verify("kuskokwim-2023", kuskokwim).checks
    assert set(checks.query("outcome == 'MISS'")["check"]) >= {"Unrounded: Table 2 run"}


def test_one_mistyped_count_exits_1(command, kuskokwim, tmp_path):
    kuskokwim.loc[2023, "w.geo"] = 2384
    kuskokwim.to_csv(tmp_path / "mine.csv")
    status, out, _ = command("verify", "kuskokwim-2023", "mine.csv", "-o", "checked")
    assert status == 1
    assert "FAILED" in out
    saved = pd.read_csv(tmp_path / "checked" / "verification.csv").set_index(["check", "item"])
    assert saved["outcome"].to_dict()["Table 2 run", "2023"] == "MISS"


def test_command_shows_values_disagreements_and_inferred_settings(command):
    status, out, _ = command("verify", "--all")
    assert status == 0
    line = next(line for line in out.splitlines() if line.startswith("Table 2 run  ") and " 2023 " in line)
    assert line.split()[4:6] == ["134,007", "134,009"]
    text = " ".join(out.split())
    for phrase in "2,913 is not reproduced", "one row too high", "were inferred", "caught_1988", "PASSED":
        assert phrase in text


def test_a_value_we_lack_is_a_miss():
    rows = compare("c", pd.Series({"a": 1.0, "b": 2.0, "c": 3.0}), pd.Series({"a": 1.05, "b": np.nan}), 0.1)
    assert list(rows["outcome"]) == ["ok", "MISS", "MISS"]


def test_a_known_disagreement_that_moves_is_a_miss():
    rows = compare("c", pd.Series({"a": 1.0}), pd.Series({"a": 2.0}), 0.1)
    assert list(known(rows, "a", 2.0, 0.01)["outcome"]) == ["known"]
    assert list(known(rows, "a", 1.9, 0.01)["outcome"]) == ["MISS"]
