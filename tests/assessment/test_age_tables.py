"""Tables of ages as biometricians keep them. Every layout holds the same fish, so it must give the same broods."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon.assessment import brood, total_ages

YEARS = np.arange(2000, 2012)
RUNS = pd.DataFrame({"Year": YEARS, "run": 1000 + 100 * (YEARS % 5), "escapement": 500})
YOUNG = np.array([20, 35, 50, 25, 40, 30, 45, 60, 15, 55, 10, 65])  # Percent at age 4; the others are 5.
RECRUITS = (RUNS["run"] * YOUNG / 100).shift(-4) + (RUNS["run"] * (100 - YOUNG) / 100).shift(-5)
SAMPLES = np.array([200, 100, 340, 20, 1200, 400, 260, 80, 520, 300, 140, 4000])


def ages(names, scale=1):
    young, old = names.split("|")
    return pd.DataFrame({"Year": YEARS, young: YOUNG * scale, old: (100 - YOUNG) * scale}).round(6)


def checked(table, **options):
    result = brood(RUNS, table, **options)
    assert_allclose(result.brood["recruits"], RECRUITS)
    return result


@pytest.mark.parametrize(
    "names",
    [
        *(
            "age4|age5",
            "Age 4|Age 5",
            "Age-4|Age-5",
            "4|5",
            "X4|X5",
            "4.0|5.0",
            "4 yr|5 yr",
            "p4|p5",
            "% age 4|% age 5",
        ),
        *("a1.2|a1.3", "1_2|1_3", "x1_2|x1_3", "Age 1.2 (%)|Age 1.3 (%)", "age_12|age_13", "12|13", "0.3|2.2"),
        *("PropAge4|PropAge5", "chinook_1.2|chinook_1.3", "4\u2082|5\u2082", "4sub2|5sub2", "GR 4.2|GR 5.3", "4|5+"),
    ],
)
@pytest.mark.parametrize("scale", [1, 0.01])
def test_any_name_for_an_age(names, scale):
    assert not checked(ages(names, scale)).warnings


def test_numbers_of_fish_are_told_from_percentages_by_the_whole_table(tmp_path):
    counts = ages("1.2|1.3", SAMPLES / 100)
    assert "numbers of fish, 20 to 4,000 a year" in checked(counts).notices[-1]
    counts.set_index("Year").map("{:,.0f}".format).to_csv(tmp_path / "ages.csv")
    checked(tmp_path / "ages.csv")
    small = ages("1.2|1.3", 0.2 * (1 + YEARS % 4))
    with pytest.raises(rr.InputError, match="add a column n"):  # They may be percentages that lack an age.
        brood(RUNS, small)
    checked(small.assign(n=20 * (1 + YEARS % 4)))
    checked(small.add_prefix("n_").rename(columns={"n_Year": "yr"}))
    with pytest.raises(rr.InputError, match="Year 2003: the age columns sum to 325"):
        brood(RUNS, ages("1.2|1.3").replace(25, 250))


def test_numbers_of_fish_that_are_in_no_age_are_a_warning():
    counts = ages("1.2|1.3", 3)
    assert "under older are in no age" in checked(counts.assign(older=12)).warnings[0]
    assert not checked(counts.assign(Total=300)).warnings
    assert "A common age is blank in 2003" in brood(RUNS, counts.replace(75, np.nan)).warnings[0]


def test_ages_beside_other_columns():
    others = {"sonar": np.nan, "sonar.cv": 0.9, "mr.cv": 0.8, "weir 2": 500, "weir.cv": 0.1, "catch.cv": 0.2}
    checked(ages("x4|x5").assign(**others))
    checked(ages("1.2|1.3").assign(**{"SE 1.2": 2.1, "1.3 length": 810, "age 4": YOUNG, "n": 300, "Total": 100}))
    checked(ages("1.2|1.3").assign(X4=np.nan, H1=5, H2=6, E1=7, n1=1, n2=2, n3=3))
    checked(ages("p4|p5", 0.01).merge(ages("n4|n5", 3)))
    checked(ages("F1.2|F1.3", 0.4).merge(ages("M1.2|M1.3", 0.6)))
    checked(ages("harvest_age4|harvest_age5", 7).merge(ages("esc_age4|esc_age5", 0.01)))


def test_ages_in_rows():
    long = ages("1.2|1.3", SAMPLES / 100).melt("Year", var_name="Age", value_name="count")
    checked(long.sample(frac=1, random_state=1))
    checked(ages("4|5", 0.01).melt("Year", var_name="age", value_name="prop").assign(n=300))
    with pytest.raises(rr.InputError, match="same year and age"):
        brood(RUNS, pd.concat([long, long[:1]]))


@pytest.mark.parametrize(
    "top",
    [
        [["Table 3. Age of the run"], ["Year", "Age class"], [None, 1.2, 1.3]],
        [["Return", "Percent by age"], ["year", 4, 5]],
        [["Year", "Harvest", None, "Escapement"], [None, 1.2, 1.3, 1.2, 1.3]],
        [[None, "Number", None, "Percent"], ["Year", 1.2, 1.3, 1.2, 1.3]],
    ],
)
def test_a_workbook_with_merged_headers(top, tmp_path):
    book = openpyxl.Workbook()
    rows = [[year, *shares * (len(top[-1]) // 2)] for year, *shares in ages("4|5").to_numpy().tolist()]
    for row in [*top, *rows, ["Average", 37.5, 62.5]]:
        book.active.append(row)
    book.save(tmp_path / "ages.xlsx")
    checked(tmp_path / "ages.xlsx")


@pytest.mark.parametrize("names", ["4.2|5.2", "4_1|5_1", "42|53", "age 4.3|age 5.3"])
def test_gilbert_rich_ages_are_a_warning_until_the_notation_is_given(names):
    assert "taken as Gilbert-Rich notation, for fish of 4, 5 years" in checked(ages(names)).warnings[0]
    assert not checked(ages(names), age_notation="Gilbert-Rich").warnings


def test_the_notation_can_be_given(command, tmp_path):
    assert "taken as European" in checked(ages("2.1|3.1")).warnings[0]
    assert not checked(ages("2.1|3.1"), age_notation="european").warnings
    checked(ages("age04|age05"), age_notation="total")
    checked(ages("age03|age04"), age_notation="european")
    RUNS.to_csv(tmp_path / "runs.csv")
    ages("4.2|5.2").to_csv(tmp_path / "ages.csv")
    assert command("brood", "runs.csv", "ages.csv", "--age-notation", "european", "-o", "out")[0] == 0
    assert pd.read_csv(tmp_path / "out" / "brood.csv")["age_4.2"][0] == 1200 * 0.6  # From 2007
    assert "Did you mean gilbert-rich?" in command("brood", "runs.csv", "ages.csv", "--age-notation", "gilbert")[2]


@pytest.mark.parametrize(
    ("names", "notation", "message"),
    [
        ("age03|age04", None, "may be total years, or European ages"),
        ("age1|age2", None, "may be years at sea"),
        ("2-ocean|3-ocean", None, "needs columns such as"),
        ("age4|age5-6", None, "two notations"),
        ("F1.2|F1.3", None, "females alone"),
        ("weir 1.2|seine 1.3", None, "ages for each of seine, weir"),
        ("1.2|1.3", "gilbert-rich", "cannot be Gilbert-Rich"),
        ("1.2|1.3", "total", "are not total ages"),
        ("age1.2|a1.2", None, "Age 1.2 has two columns"),
    ],
)
def test_names_that_do_not_tell_the_age_are_refused(names, notation, message):
    with pytest.raises(rr.InputError, match=message):
        brood(RUNS, ages(names), age_notation=notation)


@given(st.sets(st.tuples(st.integers(0, 3), st.integers(1, 5)), min_size=1), st.sampled_from(["{}.{}", "age_{}_{}"]))
def test_either_notation_gives_the_same_total_ages(lives, form):
    european = [form.format(fresh, salt) for fresh, salt in lives]
    gilbert_rich = [form.format(fresh + salt + 1, fresh + 1) for fresh, salt in lives]
    expected = [fresh + salt + 1 for fresh, salt in lives]
    assert list(total_ages(["Year", *european], "european").values()) == expected
    assert list(total_ages(gilbert_rich, "gilbert-rich").values()) == expected


def test_fish_of_one_age_make_separate_lines():
    pinks = pd.DataFrame({"Year": YEARS, "0.1": 100})
    assert "the odd and the even years are separate lines" in brood(RUNS, pinks).warnings[0]
    assert not brood(RUNS[::2], pinks).warnings


def test_a_reconstruction_s_remarks_reach_what_is_made_from_it(fitted):
    fit = replace(fitted("river"), notices=["sport in 2001 is blank."], warnings=["Mind the weir."])
    for result in brood(fit, ages("1.2|1.3")), rr.assessment.forecast(fit):
        assert "In the reconstruction: sport in 2001 is blank." in result.notices
        assert result.warnings == ["In the reconstruction: Mind the weir."]
