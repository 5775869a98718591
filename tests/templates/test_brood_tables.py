"""Brood tables that would give a wrong goal if they were taken as they stand."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import runrecon as rr

SR = "spawner-recruit"
TABLE = rr.example_data(SR)[["Year", "escapement", "recruits"]]
SPAWNERS, YEARS = TABLE["escapement"], TABLE["Year"]
RECRUITS = TABLE["recruits"].fillna(TABLE["recruits"].median())
FULL = TABLE.assign(recruits=RECRUITS)
FIRST, LAST = YEARS.iloc[[0, -1]]


def left_out(table):
    observed = rr.build(SR, table).data.observed
    return np.array(observed.rows)[~observed.used[:, 1]].tolist()


def by_age(shares, blank=np.nan):
    """Returns by age as far as the last brood's age 4, with their sum as Excel makes it."""
    returns = {
        name: (share * RECRUITS).round().where(age + YEARS <= LAST + 4, blank) for name, (age, share) in shares.items()
    }
    table = pd.DataFrame({"Brood Year": YEARS, "Escapement": SPAWNERS, **returns})
    return table.assign(**{"Total Return": table[list(returns)].sum(axis=1)})


EUROPEAN = {"1.2": (4, 0.3), "1.3": (5, 0.3), "1.4": (6, 0.4)}


@pytest.mark.parametrize("blank", [np.nan, 0, "\u2013"])
@pytest.mark.parametrize(
    "names",
    [
        "1.2 1.3 1.4",
        "age4 age5 age6",
        "R_4 R_5 R_6",
        "4.2 5.2 6.2",
        "2-ocean 3-ocean 4-ocean",
        "jacks adults old",
        "age4 age5 older",
    ],
)
def test_broods_whose_ages_have_yet_to_return_are_left_out(names, blank):
    table = by_age(dict(zip(names.split(), EUROPEAN.values(), strict=True)))
    table = table.astype(object).where(table.notna(), blank)
    assert left_out(table.assign(**{"R/S": 2.0})) == [LAST - 1, LAST]


def test_a_brood_table_with_a_merged_header(tmp_path):
    table = by_age(EUROPEAN).to_csv(index=False, header=False)
    (tmp_path / "b.csv").write_text(f"Brood year,Escapement,Age class,,,Total return\n,,1.2,1.3,1.4,\n{table}")
    assert left_out(tmp_path / "b.csv") == [LAST - 1, LAST]


def test_a_blank_age_is_told_from_one_without_fish():
    table = by_age(EUROPEAN | {"0.2": (3, 0.02), "1.6": (8, 0.0003)})
    table.loc[[3, 8], "0.2"] = np.nan  # A rare age, blank for none
    table.loc[0, "1.2"] = table.loc[5, "1.3"] = np.nan
    table["Total Return"] = table.iloc[:, 2:-1].sum(axis=1)
    table.loc[[10, 11], table.columns[2:-1]] = np.nan  # Totals from another source
    assert left_out(table) == [FIRST, FIRST + 5, LAST - 1, LAST]
    table.loc[len(table) - 2, "Total Return"] *= 1.6  # Expanded for the last age
    assert left_out(table) == [FIRST, FIRST + 5, LAST]
    assert f"The brood in {FIRST}, {FIRST + 5}, {LAST} is left out as incomplete" in " ".join(
        rr.check(SR, table).notices
    )


@pytest.mark.parametrize(
    ("others", "formula"),
    [
        ({"Harvest": RECRUITS}, r"escapement \+ Harvest"),
        ({"comm": 0.7 * RECRUITS, "cv": 0.1, "sport": 0.3 * RECRUITS, "aerial": SPAWNERS / 5}, r"comm \+ sport of"),
        ({"Harvest": RECRUITS.mask(YEARS < FIRST + 12)}, r"escapement \+ Harvest"),
        ({"Total Run": SPAWNERS + RECRUITS}, "equal Total Run"),
        ({"U (%)": 100 * RECRUITS / (RECRUITS + SPAWNERS)}, "before the harvest rate"),
    ],
)
def test_a_calendar_year_s_run_is_not_recruits(others, formula):
    table = FULL.assign(recruits=(SPAWNERS + RECRUITS).round(-1), **others)
    with pytest.raises(rr.InputError, match=f"{formula}.*table of ages"):
        rr.build(SR, table)


def test_what_may_be_a_calendar_year_s_run_is_remarked_on():
    assert "within 5%" in rr.check(SR, FULL.assign(recruits=SPAWNERS + RECRUITS, comm=0.96 * RECRUITS)).warnings[0]
    assert "own run" in " ".join(rr.check(SR, FULL.assign(recruits=SPAWNERS + RECRUITS)).notices)


def test_the_remedy_for_a_calendar_year_s_run_works():
    table = pd.DataFrame({"Year": YEARS, "Escapement": SPAWNERS, "Harvest": 900, "Total Return": SPAWNERS + 900})
    observed = rr.build(SR, (table, pd.DataFrame({"Year": YEARS, "age4": 50, "age5": 50}))).data.observed
    assert observed.values[0, 1] == 900 + (SPAWNERS[4] + SPAWNERS[5]) / 2


def test_a_true_brood_table_may_have_its_yield_and_each_year_s_run():
    table = FULL.assign(recruits=SPAWNERS + RECRUITS, Yield=RECRUITS, harvest=900, run=SPAWNERS + 900)
    assert left_out(table) == [] and not rr.check(SR, table).warnings


def test_two_lines_in_a_brood_table_are_a_warning():
    run = RECRUITS.shift(2) + 9000
    for table in (
        by_age({"0.1": (2, 1.0)}),
        FULL.assign(recruits=run.shift(-2), harvest=run - SPAWNERS),
        FULL.assign(escapement=SPAWNERS * (1 + 9 * (YEARS % 2))),
    ):
        assert "separate lines" in rr.check(SR, table).warnings[0]
        assert not rr.check(SR, table[::2]).warnings


def test_the_notation_of_ages_is_a_setting():
    runs = pd.DataFrame({"Year": YEARS, "run": SPAWNERS + RECRUITS, "escapement": SPAWNERS})
    data = runs, pd.DataFrame({"Year": YEARS, "4.2": 40, "5.2": 60})
    assert "age_notation" in rr.check(SR, data).warnings[0]
    for notation, age in ("gilbert-rich", 4), ("european", 7):
        settings = {"data": {"age_notation": notation}}
        recruits = rr.build(SR, data, settings).data.observed.values[0, 1]
        assert recruits == pytest.approx(runs["run"][age : age + 2] @ [0.4, 0.6])
        assert not rr.check(SR, data, settings).warnings


def s_msy(fit):
    return fit.reported.set_index("quantity")["estimate"]["S_MSY_corrected"]


def test_recruits_without_an_escapement_are_left_out():
    gaps = YEARS.isin(YEARS[[3, 8, 9]])
    both = rr.fit(SR, FULL.assign(escapement=SPAWNERS.mask(gaps), recruits=RECRUITS.mask(gaps)))
    blank = rr.fit(SR, FULL.assign(escapement=SPAWNERS.mask(gaps)))
    omitted = rr.fit(SR, FULL, {"leave_out": {"escapement": YEARS[gaps].tolist()}})
    assert blank.converged and omitted.converged and "recruits but no escapement" in " ".join(blank.notices)
    for fit in blank, omitted:
        assert_allclose([s_msy(fit), fit.aic], [s_msy(both), both.aic], rtol=1e-6)


@pytest.mark.parametrize(
    ("recruits", "parameters"),
    [
        (RECRUITS * (SPAWNERS / 4000) ** 1.5, {"beta": {"lower": -0.001}}),
        (RECRUITS / 20, {"log_alpha": {"lower": -5}}),
        (RECRUITS / 20, {}),
    ],
)
def test_there_are_no_reference_points_whatever_the_bounds(recruits, parameters):
    fit = rr.fit(SR, FULL.assign(recruits=recruits), {"parameters": parameters})
    assert not fit.converged and "no S_MSY" in fit.reasons[0]
    assert fit.reported["estimate"].isna().all() and fit.exhibits["reference_points"].table.empty


def test_remarks_reach_the_console_the_folder_and_the_page(command, fitted, tmp_path):
    river = rr.example_data("river")
    river["sport_harvest"] = river["sport_harvest"].mask(river["Year"] == FIRST + 6)
    rr.fit("river", river, fitted("river").settings).save(tmp_path / "runs")
    pd.DataFrame({"Year": YEARS, "4.2": 100}).to_csv(tmp_path / "ages.csv")
    _, out, err = command("fit", SR, "runs", "ages.csv", "-o", "goal", "--report")
    saved, page = rr.load(tmp_path / "goal"), (tmp_path / "goal" / "report.html").read_text(encoding="utf-8")
    for text in err + " ".join(out.split()), " ".join(saved.notices + saved.warnings), page:
        assert f"In the reconstruction: sport_harvest in {FIRST + 6} is blank, and counted as zero" in text
        assert "taken as Gilbert-Rich" in text and "separate lines" in text


def test_a_draft_takes_only_fish_that_were_removed_for_a_harvest(tmp_path):
    doubtful = ["catch_and_release", "Sport C&R", "SportCR", "Released catch", "sport catch", "harvest goal"]
    doubtful += ["commercial permits", "catch/day", "Harvest %", "subsistence_households", "weir days", "comm_lbs"]
    sure = ["sport harvest", "commercial catch", "Bear Cr subsistence"]
    random = np.random.default_rng(1)
    table = pd.DataFrame({"Year": YEARS} | {name: random.integers(100, 900, len(YEARS)) for name in doubtful + sure})
    table.assign(harvest=table[sure].sum(axis=1), **{"harv frac": 0.4}).to_csv(tmp_path / "river.csv", index=False)
    text = rr.init("river", tmp_path / "river.csv", output=tmp_path / "river.toml")["settings"].read_text()
    roles = {name: entry["role"] for name, entry in tomllib.loads(text)["columns"].items()}
    assert roles == dict.fromkeys([*doubtful, "harvest", "harv frac"], "?") | dict.fromkeys(sure, "harvest")
