"""The ways in which agencies keep counts: none may halve, merge or lose fish."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon import counts
from runrecon.counts.history import read_history
from runrecon.counts.sonar_files import read_banks
from runrecon.tables.dates import clock_of, second_of_day

NAN = np.nan
WHEN = pd.date_range("2024-07-10", periods=48, freq="h")
VARIED = np.random.default_rng(1).poisson(9, (2, 48))


def hourly(count=10, minute=0, when=WHEN, **more):
    """Two days of 20-minute counts: 1,440 fish as it stands."""
    times = (when + pd.to_timedelta(minute, "min")).strftime("%H:%M")
    return pd.DataFrame({"date": when.strftime("%Y-%m-%d"), "time": times, "count": count, **more})


def shifts(values=10, **more):
    table = pd.DataFrame(np.broadcast_to(values, 48).reshape(6, 8), columns=[f"Period {i}" for i in range(1, 9)])
    return pd.DataFrame({"Day": WHEN[::8].strftime("%Y-%m-%d"), "Shift": [1, 2, 3] * 2, **more}).join(table)


def both(name, first, second, minute=0):
    return pd.concat([hourly(**{name: first}), hourly(minute=minute, **{name: second})])


def total(result):
    return result.total[["estimate", "variance"]].iloc[0].tolist()


TOWERS = {
    "banks in turn": (both("bank", "left", "right", 20), 2880),
    "banks at once": (both("Bank", "L", "Right bank"), 2880),
    "numbered banks": (both("side", 1, 2, 30), 2880),
    "banks under another name": (both("position", "north", "south", 20), 2880),
    "a column for each bank": (hourly(left_bank=10, RightBank=5).drop(columns="count"), 2160),
    "banks and their sum": (hourly(15, left=10, right=5), 2160),
    "banks in a sheet": (pd.concat([shifts(bank="left"), shifts(bank="right")]), 2880),
    "two observers in turn": (both("observer", "Al", "Bo", 20), 1440),
    "minutes": (hourly(minutes=10), 2880),
    "minutes in a sheet": (shifts(minutes=10), 2880),
    "seconds": (hourly(**{"Duration (sec)": 600}), 2880),
    "hours": (hourly(hours_counted=0.167), 2880),
    "a clock's duration": (hourly(duration="0:10:00"), 2880),
    "a duration with its unit": (hourly(effort="10 min"), 2880),
    "a length": (hourly(length=10), 2880),
    "numbers that are no duration": (hourly(sampled=3, min=8, max=12), 1440),
    "codes that are no bank": (hourly(sky=["S", "R"] * 24), 1440),
    "a row for each period": (hourly(shift=WHEN.hour // 8 + 1, period=WHEN.hour % 8 + 1).drop(columns="time"), 1440),
    "an end": (hourly(end_time=WHEN.strftime("%H:09:59")), 2880),
    "lengths that differ": (hourly([10, 25] * 24, minutes=[10, 25] * 24), 2880),
    "a count that was not made": (hourly([0, *[10] * 47], minutes=[0, *[20] * 47]), 1440),
    "rows of directions": (pd.concat([hourly(direction="up"), hourly(2, direction="down")]), 1152),
    "columns of directions": (hourly(up=10, down=2).drop(columns="count"), 1152),
    "labels that look like a header": (
        hourly(spp="chum", side="left", dir="up").rename(columns={"time": "begin"}),
        1440,
    ),
    "dates with times": (pd.DataFrame({"datetime": WHEN, "count": 10}), 1440),
    "hours and minutes": (pd.DataFrame({"date": WHEN.date, "hour": WHEN.hour, "minute": 0, "count": 10}), 1440),
    "a column for each hour": (hourly().pivot(index="date", columns="time", values="count"), 1440),
    "months and days": (hourly(year=2024, month=7, day=WHEN.day).drop(columns="date"), 1440),
    "R's working columns": (shifts().assign(**{"X": 80, "X.1": 240}), 1440),
}


@pytest.mark.parametrize("name", TOWERS)
def test_a_tower_s_layouts(name):
    table, fish = TOWERS[name]
    assert total(counts.tower(table))[0] == pytest.approx(fish)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (both("site", "A", "B", 20), "more than one site .* --river"),
        (both("panel", "A", "B", 20), "differ in panel"),
        (both("bank", "left", "both"), "could count twice"),
        (both("bank", "left", None), "the bank is blank"),
        (both("bank", "left", "left", 10), "starts before the one in row 1 has run its 20 minutes"),
        (pd.concat([shifts(species="chum"), shifts(species="coho")]), "more than one species"),
        (hourly(bank=["lfet", *["left"] * 47]), "'lfet'. Check its spelling"),
        (hourly(["#REF!", *[10] * 47], clarity=1), "#REF!"),
        (hourly(duration=600), "lasts 600 minutes"),
        (hourly(minutes=[NAN, *[10] * 47]), "Row 1: the count has no length"),
        (hourly(down=1), "name it up"),
        (hourly(up=10, down=1), "count is not the net of up, down"),
        (hourly(chum=1, coho=2, total=3).drop(columns="count"), "columns for chum, coho"),
        (hourly().drop(columns="time"), "runrecon weir"),
        (pd.concat([hourly(), hourly(when=WHEN - pd.Timedelta(days=360))]), "Choose one season"),
    ],
)
def test_a_tower_s_doubts_are_refused(table, message):
    with pytest.raises(rr.InputError, match=message):
        counts.tower(table)


def test_banks_are_the_sum_of_their_own_seasons():
    when = pd.date_range("2024-07-10", periods=72, freq="h")
    left, right = (hourly(np.resize(values, 72), when=when) for values in VARIED)
    right = right[right["date"] != "2024-07-11"]
    result = counts.tower(pd.concat([left.assign(bank="left"), right.assign(bank="right")]))
    assert_allclose(total(result), np.add(total(counts.tower(left)), total(counts.tower(right))))
    assert result.daily["method"][1] == "moving average" and "right has too few counts on 11 Jul" in result.warnings[0]


def test_the_variance_follows_the_minutes_and_not_the_start():
    plain = total(counts.tower(hourly(VARIED[0])))
    assert_allclose(total(counts.tower(hourly(VARIED[0], minute=np.resize([0, 20, 40, 25], 48)))), plain)
    # Twice the expansion, and 5/6 of the time unseen in place of 2/3
    assert_allclose(total(counts.tower(hourly(VARIED[0], minutes=10))), np.multiply(plain, [2, 4 * 5 / 4]))
    assert total(counts.tower(hourly(VARIED[0])[::2]))[1] > plain[1]


def test_choosing_rows():
    table = pd.concat([hourly(site="Chena"), hourly(5, site="Salcha River")])
    assert total(counts.tower(table, river="salcha"))[0] == 720
    table = pd.concat([shifts(species="King salmon"), shifts(5, species="Chum")])
    assert total(counts.tower(table, species="chinook"))[0] == 1440
    result = counts.tower(pd.concat([hourly(species="chum"), hourly(species="coho")[::2]]), species="coho")
    assert total(result)[0] == 720 and "taken as zero" in result.warnings[0]


def test_half_steps_of_clarity(command, tmp_path):
    table = hourly([10] * 40 + [1] * 8, clarity=[2.5] * 40 + [4.5] * 8)
    assert total(counts.tower(table))[0] == 1440
    table.to_csv(tmp_path / "t.csv")
    status, out, _ = command("tower", "t.csv", "--worst-clarity", 4.5)
    assert status == 0 and "1,224.0" in out
    late = table.drop(columns="clarity").assign(time=hourly(minute=30)["time"])
    assert total(counts.tower(late, shifts([2] * 40 + [3.5] * 8)))[0] == 1440


def test_unnamed_working_columns(tmp_path):
    header, *rows = shifts().to_csv(index=False).splitlines()
    (tmp_path / "s.csv").write_text("\n".join([header + ",,", *(row + ",80,240" for row in rows), "," * 11 + "1440"]))
    result = counts.tower(tmp_path / "s.csv")
    assert total(result)[0] == 1440 and "without a name are not used: number 11, 12" in result.notices[0]


@pytest.mark.parametrize("form", ["date and time", "h:mm", "[h]:mm", "General"])
def test_midnight_in_excel(form, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", "count"])
    for hours, when in enumerate(WHEN.to_pydatetime()):
        time = {"date and time": when, "General": hours % 24 / 24}.get(form, hours / 24)
        book.active.append([when.date(), time, int(VARIED[0, hours])])
        if not isinstance(time, datetime.datetime):
            book.active.cell(hours + 2, 2).number_format = form
    book.save(tmp_path / "t.xlsx")
    assert total(counts.tower(tmp_path / "t.xlsx")) == total(counts.tower(hourly(VARIED[0])))


def test_times_at_the_edges():
    assert [second_of_day(cell) // 60 for cell in ("00:59:59.999", "24:00", "12:05 a.m.", "3 PM")] == [60, 0, 5, 900]
    with pytest.raises(ValueError, match="not a time of day"):
        clock_of(["14.20", "0.25"])("0.25")


def days(values, **more):
    return pd.DataFrame({"date": pd.date_range("2024-07-01", periods=len(values)), "count": values, **more})


def test_a_weir_by_hand(command, tmp_path):
    values = [10, 40, 30, 80, 50, 100, 70, NAN, 90]
    predicted = np.array([20, 60, 40, 90, 60])
    variance = np.sum((predicted - values[1:6]) ** 2) / np.sum(predicted) * 80
    result = counts.weir(days(values))
    assert total(result) == pytest.approx([550, variance]) and result.daily["method"][7] == "moving average"
    assert total(counts.weir(days(values).dropna())) == total(result)
    assert total(counts.season(days(values), species="chum")) == total(result)
    assert total(counts.weir(days([10, NAN, 30]))) == pytest.approx([60, 200 * 1.5])
    days([5, NAN, NAN, NAN, 5]).to_csv(tmp_path / "w.csv")
    status, out, _ = command("weir", "w.csv")
    assert status == 0 and "no estimate for 02 Jul to 04 Jul" in out
    assert total(counts.weir(tmp_path / "w.csv", method="plan"))[0] == 25


@pytest.mark.parametrize(
    ("table", "fish"),
    [
        (days([10, 3, 30], hours=[24, 6, 24]), 60),
        (days([10, 50, 30], partial=["", "yes", ""]), 90),
        (days([10, 0, 30], operational=["Y", "N", "Y"]), 60),
        (days([10, 30, 7], status=["complete", "complete", "partial"]), 47),
        (days([10, 99, 30], estimated=[False, True, False]), 60),
        (pd.concat([days([10, 20], sex="M"), days([1, 2], sex="F")]), 33),
        (pd.concat([days([10, 20], dir="up"), days([1, 2], dir="down")]), 27),
        (pd.concat([days([10, 20, 30], bank="L"), days([10, NAN, 10], bank="R")]), 90),
        (days([10, 0, 30], estimated=[0, 25, 0]).rename(columns={"count": "observed"}), 60),
        (hourly(), 480),
    ],
)
def test_a_weir_s_layouts(table, fish):
    assert total(counts.weir(table))[0] == fish


def test_a_weir_s_doubts():
    assert "may change what the counts mean: hours_lost" in counts.weir(days([1, 2], hours_lost=[0, 9])).warnings[0]
    assert "running totals" in counts.weir(days(np.arange(20) ** 2)).warnings[0]
    with pytest.raises(rr.InputError, match="they differ in lane"):
        counts.weir(pd.concat([days([1, 2], lane="A"), days([1, 2], lane="B")]))


def test_a_weir_s_variance_is_that_of_its_errors():
    random, curve = np.random.default_rng(2), 500 * np.exp(-(np.linspace(-2, 2, 40) ** 2))
    errors, variances = [], []
    for _ in range(25):
        truth = (curve * random.lognormal(0, 0.4, 40)).round()
        estimate, variance = total(counts.weir(days(np.where(np.isin(range(40), [12, 20, 21]), NAN, truth))))
        errors.append(estimate - truth.sum())
        variances.append(variance)
    assert 0.7 < np.sqrt(np.mean(variances) / np.mean(np.square(errors))) < 1.5


def test_past_seasons_by_species_or_by_year(tmp_path):
    long = pd.DataFrame({"day": ["1-Jul", "2-Jul"] * 2, "year": [2022, 2022, 2023, 2023], "chinook": [1, 2, 3, NAN]})
    (tmp_path / "years.csv").write_text("Past runs\n,X2022,2023,Average\n7/1/2019,1,3,2\n7/2/2019,2,,2\n7/13/2019,,,\n")
    for source, species in (long.assign(chum=9), None), (tmp_path / "years.csv", None), (long.assign(chum=9), "King"):
        assert_allclose(read_history(source, species)[0].loc[[2022, 2023]].iloc[:, :2], [[1, 2], [3, NAN]])
    assert total(counts.weir(tmp_path / "years.csv", year=2022)) == [3, 0]


def sonar(bank, hours, **more):
    when = WHEN[hours]
    lengths = np.where(when.hour % 3, 50.0 + when.hour + len(bank), NAN)
    columns = {name: when.strftime(form.replace("BANK", bank)) for name, form in more.items()}
    return pd.DataFrame({"Date": when.date, "StartTime": when.time, "Time": "NA:NA:NA", "Length": lengths, **columns})


@pytest.mark.parametrize(
    ("banks", "more"),
    [
        (("left", "right"), {"Bank": "BANK"}),
        (("gravel", "tower"), {"Site": "BANK"}),
        (("gravel", "tower"), {"FileName": "D:/2024 BANK/ARIS_%Y_%m_%d/FCe_%Y-%m-%d_%H%M%S_ID_.txt"}),
        (("LB", "RB"), {"File": "%Y%m%d_%H%M_BANK.aris"}),
        (("1108", "1109"), {"file_name": "SNBANK_%Y-%m-%d_%H%M%S.aris"}),
    ],
)
def test_one_sonar_file_for_two_banks(banks, more):
    files = [sonar(banks[0], slice(48), **more), sonar(banks[1], slice(30), **more)]
    apart, joined = read_banks(files, None, None), read_banks([pd.concat(files).sort_index(kind="stable")], None, None)
    assert apart.rows.groupby("bank").size().tolist() == [48, 30] and joined.rows.equals(apart.rows)


def test_a_sonar_s_other_columns():
    name = {"FileName": "BANK_%Y-%m-%d_%H%M%S.aris"}
    renamed = pd.concat([sonar("old", slice(24), **name), sonar("new", slice(24, 48), **name)])
    assert read_banks([renamed], None, None).rows["bank"].nunique() == 1
    assert read_banks([sonar("", slice(48), EndTime="%I:09:59")], None, None).minutes == 10
    assert read_banks([sonar("", slice(48)).assign(count=2)], None, None).rows["length"].count() == 64
    with pytest.raises(rr.InputError, match="differ in beam"):
        read_banks([pd.concat([sonar(bank, slice(48), beam="BANK") for bank in ("a", "bb")])], None, None)


def test_the_agency_s_banks_in_one_file(agency, tmp_path):
    files = [agency(f"chena_salcha_2024/Salcha {bank} 2024.csv") for bank in ("Gravel", "Tower")]
    (tmp_path / "both.csv").write_text(files[0].read_text() + files[1].read_text().split("\n", 1)[1])
    apart, joined = read_banks(files, None, None), read_banks([tmp_path / "both.csv"], None, None)
    assert apart.rows["bank"].nunique() == 2 and joined.rows.equals(apart.rows) and not apart.warnings


def test_carcasses():
    fish = pd.DataFrame({"sex": ["F", "F", "M", "M"], "age": [3, 4, 4, NAN], "count": [1, 3, 6, 2]})
    result = counts.composition(fish)
    assert result.ages[["age", "n"]].to_numpy().tolist() == [["4", 6], ["3", 1], ["4", 3]]
    with pytest.raises(rr.InputError, match=r"1\.3 \(European\).*total years"):
        counts.composition(fish.assign(age=["3", "1.3", "1.2", None]))
    placed = fish.assign(location=["Chena", "Salcha"] * 2, date=["2023-08-01"] * 2 + ["2024-08-01"] * 2)
    assert "sites are pooled" in counts.composition(placed).warnings[0]
    assert counts.composition(placed, river="Salcha", year=2024).sexes["n"].sum() == 2


def test_a_boat_survey_of_two_rivers():
    table = pd.DataFrame({"river": ["A", "A", "B"], "section": [1, 1, 2], "bank": list("LRL"), "count": [5, 6, 7]})
    assert counts.boat(table).surveys["minimum_escapement"].tolist() == [11, 7]
