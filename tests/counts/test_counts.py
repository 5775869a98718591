"""Tower expansion, gaps, carcasses and boat surveys, against sums done by hand."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon import counts
from runrecon.counts.expansion import expand
from runrecon.tables.dates import Calendar, second_of_day

NAN = np.nan
PERIODS = ["Period 1", *"2345678"]


def sheet(days):
    """From each day's three shifts of eight values."""
    rows = [
        [f"{day + 1}-Jul", shift + 1, *values] for day, shifts in enumerate(days) for shift, values in enumerate(shifts)
    ]
    return pd.DataFrame(rows, columns=["Day", "Shift", *PERIODS])


def steady(*values):
    """Days whose every count is the value, but for one fish that gives them a variance."""
    return sheet([[[value + (value > 0), *[value] * 7]] + [[value] * 8] * 2 for value in values])


def test_a_day_by_hand():
    day = sheet([[[1, 3, NAN, 0, 2, NAN, NAN, -1], [2] * 8, [5, 5, 5, *[NAN] * 5]]])
    shifts, between = [24 / 5 * 5, 24 / 8 * 16], (1 - 2 / 3) * 9 * 288 / 2
    for method, squares in ("agency", 2**2 + 2**2), ("plan", 2**2 + 3**2 + 2**2 + 3**2):
        (row,) = counts.tower(day, year=2024, method=method).daily.to_dict("records")
        assert row["estimate"] == 3 * np.mean(shifts)
        assert row["variance"] == pytest.approx(between + 1.5 * (1 - 5 / 24) * 24**2 * squares / 8 / 5)


def test_equation_46_adds_the_variance_of_assignment():
    blocks = np.full((1, 3, 8, 3), NAN)
    blocks[0, :2, :, 0], blocks[0, 0, :4, 1] = 1, 7  # The same block of adjacent hours never differs.
    plain, whole = (expand(blocks, pd.Index([0]), False, extra).iloc[0] for extra in (None, 0 * blocks + 0.1))
    assert plain["variance"] == pytest.approx(3 * np.var([72, 24], ddof=1) / 2)
    assert whole["variance"] - plain["variance"] == pytest.approx(1.5**2 * (2**2 * 1.2 + 3**2 * 0.8))


def test_clarity_voids_counts_and_fills_blanks():
    day = sheet([[[9, 9, 9, "murky", NAN, 4, 4, NAN], [1] * 8, [1] * 8]])
    clarity = sheet([[[-1, 4, 5, 1, 3, NAN, 2, NAN], [1] * 8, [1] * 8]])
    result = counts.tower(day, clarity, year=2024)
    assert result.daily["estimate"].item() == 24 / 4 * 8 + 48
    assert "Taken as blank: 'murky'." in result.notices


def test_gaps_by_the_agency_and_by_the_plan():
    data = steady(1, NAN, 3, 4, NAN, NAN, 5, 6, NAN, NAN, NAN, 0, NAN, NAN, 2, 2, NAN)
    agency, plan = (counts.tower(data, year=2024, method=method) for method in ("agency", "plan"))
    days = agency.daily
    assert "".join(method[:2] for method in days["method"]) == "vimovivimomovivimimimivimimovivimi"
    assert_allclose(days["estimate"][[1, 4, 5]], [72 * 2 + 3, 72 * 4 + 3, 72 * 5 + 3])
    visual = days.query("method == 'visual' and estimate > 0")
    cv = (visual["variance"] ** 0.5 / visual["estimate"]).mean()
    assert days["variance"][1] == pytest.approx((cv * 147) ** 2)  # The agency's DailyVar would be 147.
    assert agency.total["missing_days"].item() == 5 and "09 Jul to 11 Jul, 13 Jul, 17 Jul" in agency.warnings[0]
    assert agency.total["variance"].item() == pytest.approx(days["variance"].sum())
    assert plan.total["missing_days"].item() == 1
    assert plan.daily["estimate"][9] == pytest.approx((363 + 435 + 0) / 3)


def test_a_single_shift_is_expanded_only_by_the_plan():
    data = pd.concat([steady(1), sheet([[[NAN] * 8] * 3, [[2] * 8]])[3:]])
    assert list(counts.tower(data, year=2024).daily["method"]) == ["visual", "missing"]
    days = counts.tower(data, year=2024, method="plan").daily
    assert (days["method"][1], days["estimate"][1]) == ("single shift", 144)
    assert days["variance"][1] == pytest.approx(days["variance"][0] * (144 / 75) ** 2)


def test_the_command_on_a_sheet_and_a_tidy_table(command, tmp_path):
    values = np.random.default_rng(1).poisson(2, (14, 3, 8))
    sheet(values).to_csv(tmp_path / "sheet.csv", index=False)
    when = pd.date_range("2024-07-01", periods=values.size, freq="h")
    tidy = pd.DataFrame(
        {"Date": when.strftime("%m/%d/%Y"), "Time": when.strftime("%I:%M %p"), "Chinook": values.ravel(), "chum": 0}
    )
    tidy.sample(frac=1, random_state=1).to_excel(tmp_path / "tidy.xlsx", index=False)
    status, out, _ = command("tower", "sheet.csv", "--year", 2024, "-o", "a")
    assert status == 0 and f"{3 * values.sum():,}.0 (SE" in out
    assert command("tower", "tidy.xlsx", "--species", "chinook", "-o", "b")[0] == 0
    daily = (tmp_path / "a" / "daily.csv").read_text()
    assert (
        daily.startswith("date,estimate,variance,method\n2024-07-01,")
        and daily == (tmp_path / "b" / "daily.csv").read_text()
    )
    assert counts.tower(tidy, species="chinook", minutes=10).total["estimate"].item() == 6 * values.sum()
    assert counts.tower(tidy, species="chinook", start="30-Jun", end="2024-07-02").total["missing_days"].item() == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2-Jul,1,3", "2-Jul,1,3O", "Row 5, column Period 1: '3O' is not a number"),
        ("2-Jul,1,3", "2-Jul,1,-999", "-999 looks like a code"),
        ("2-Jul,1", "2-Jul,4", "column Shift: 4 is above 3"),
        ("2-Jul,1", "1-Jul,1", "Row 5: an earlier row has the same date, shift"),
        ("2-Jul,1", "32-Jul,1", "'32-Jul' is not a date"),
        ("2-Jul,1", ",1", "Row 5, column Day: a value is required"),
        (",8\n", ",9\n", "has the periods 1, 2, 3, 4, 5, 6, 7, 9"),
        ("Day", "When", "column date .* is missing"),
    ],
)
def test_a_sheet_s_faults(old, new, message, tmp_path):
    (tmp_path / "s.csv").write_text(steady(1, 2).to_csv(index=False).replace(old, new))
    with pytest.raises(rr.InputError, match=message):
        counts.tower(tmp_path / "s.csv", year=2024)


@pytest.mark.parametrize("river", ["Chena", "Salcha"])
@pytest.mark.parametrize(("name", "species"), [("King", "Chinook"), ("Chum", "Chum")])
def test_the_agency_s_visual_days(river, name, species, agency):
    folder = agency("chena_salcha_2024")
    days = counts.tower(
        folder / f"{river}{name}_vis20min.csv", folder / f"{river}Clarity_vis20min.csv", year=2024
    ).daily
    theirs = pd.read_csv(folder / f"ChenaSalcha_{river}{species}_2024.csv", index_col=0).dropna(
        subset="vis_count_expanded"
    )
    ours = days[days["method"] == "visual"]
    assert list(ours["date"].astype(str)) == list(theirs.index)
    assert_allclose(
        ours[["estimate", "variance"]], theirs[["vis_count_expanded", "vis_var_expansion"]], atol=1e-6, rtol=0
    )


@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), st.times())
def test_dates_and_times_as_they_are_written(day, time):
    for form in "%Y-%m-%d", "%Y%m%d", "%d-%b", "%B %d, %Y", "%d-%b-%y", "%d.%m.%Y", "%Y-%m-%d 00:00:00":
        assert Calendar.of([day.strftime(form)]).read(day.strftime(form), day.year) == day
    for form, settling in ("%m/%d/%Y", "7/13/2024"), ("%d/%m/%Y", "13/7/2024"):
        assert Calendar.of([day.strftime(form), settling]).read(day.strftime(form), None) == day
    assert Calendar().read(str((day - datetime.date(1899, 12, 30)).days), None) == day
    for form in "%H:%M", "%H:%M:%S", "%I:%M %p", "%H%M", "1899-12-30 %H:%M:%S":
        assert second_of_day(time.strftime(form)) // 60 == 60 * time.hour + time.minute


def test_a_date_that_can_be_read_in_two_ways():
    with pytest.raises(ValueError, match="'7/5/2024' is ambiguous"):
        Calendar.of(["7/5/2024", "7/6/2024"]).read("7/5/2024", None)


FISH = pd.DataFrame(
    {
        "Sex": ["F"] * 4 + ["male"] * 6 + ["unknown"],
        "age": ["1.3", "1.3", "1.4", None, *["1.2"] * 3, *["1.3"] * 3, "1.2"],
        "length": [700, 740, 850, 800, 500, 520, 540, 700, None, 720, 600],
    }
)


def test_composition_by_hand():
    result = counts.composition(FISH, escapement=1000, se=100, river="Chena")
    p, v = 0.4, 0.4 * 0.6 / 9
    share, variance = 0.708 * p, p**2 * 0.018 + 0.708**2 * v - 0.018 * v
    females = variance * 1000**2 + 100**2 * share**2 - variance * 100**2
    sexes, age = result.sexes.set_index("sex"), result.ages.set_index(["sex", "age"]).loc["female", "1.3"]
    assert_allclose(sexes[["proportion", "proportion_variance"]], [[1 - share, variance], [share, variance]])
    assert_allclose(sexes.loc["female", ["escapement", "escapement_variance"]].tolist(), [1000 * share, females])
    assert_allclose(age[["proportion", "proportion_variance", "length", "length_variance"]], [2 / 3, 1 / 9, 720, 400])
    assert age["escapement_variance"] == pytest.approx((1000 * share) ** 2 / 9 + females * 4 / 9 - females / 9)
    assert result.ages["escapement"].sum() == pytest.approx(1000)
    assert counts.composition(FISH, river="Chena", species="chum").sexes["proportion"][1] == 0.4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"Sex": "femal"}, {}, "'femal' is not a known sex. Did you mean female"),
        ({"age": "13"}, {}, "the age is not like 1.3"),
        ({"year": range(2010, 2021)}, {"escapement": 1, "se": 0}, "more than one year .* --year"),
        ({}, {"escapement": 1}, "together with its SE"),
        ({}, {"correction": (3, 0)}, "makes the share of females 1.20"),
    ],
)
def test_a_composition_s_faults(change, options, message):
    with pytest.raises(rr.InputError, match=message):
        counts.composition(FISH.assign(**change), **options)


def test_the_salmon_river_s_samples(agency):
    result = counts.composition(agency("kuskokwim/Salmon-Pitka_asl.csv"))
    assert result.sexes["n"].sum() == 1124 and result.ages.groupby("age")["n"].sum().idxmax() == "1.3"
    assert_allclose(result.ages.groupby(["year", "sex"])["proportion"].sum(), 1)


def test_the_survey_commands(command, tmp_path):
    (tmp_path / "boat.csv").write_text('year,mile,count\n2023,1-2,"1,200"\n2023,2-3,40\n2024,1-2,7\n2024,2-3,\n')
    status, out, _ = command("counts", "boat", "boat.csv", "-o", "out")
    assert status == 0 and "add nothing to the minimum: 2-3" in out
    assert pd.read_csv(tmp_path / "out" / "surveys.csv").to_numpy().tolist() == [[2023, 1240, 2, 0], [2024, 7, 1, 1]]
    FISH[["Sex"]].to_csv(tmp_path / "fish.csv", index=False)
    status, _, err = command("counts", "carcass", "fish.csv", "--correction", 0.5, 0.01)
    assert status == 0 and "multiplied by 0.5" in err


@pytest.mark.slow
def test_the_engine_does_not_import_these_methods():
    code = "import sys, runrecon as rr; rr.check('nushagak'); rr.fit; rr.sensitivity; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "runrecon.optimize.search" in modules and not {"runrecon.counts", "numpyro", "matplotlib"} & set(modules)
