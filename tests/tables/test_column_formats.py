"""A column's numbers, dates and times are read in one way, which all of its cells decide."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import runrecon as rr
from runrecon.tables.dates import Calendar, clock_of
from runrecon.tables.validation import read_table

COLUMNS = [rr.Columns("n", "fish", count=True), rr.Columns("x", "index"), rr.Columns("cv", "CV", maximum=2)]


def read(tmp_path, delimiter, **cells):
    table = pd.DataFrame({"n": "5", "x": "5", "cv": "0"} | {name: text.split() for name, text in cells.items()})
    table.to_csv(tmp_path / "t.csv", sep=delimiter, index=False)
    return read_table(tmp_path / "t.csv", COLUMNS, None)


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (",", {"n": "6,697 7213 12 250,000"}, [6697, 7213, 12, 250_000]),
        ("\t", {"n": "6,697 7213 812"}, [6697, 7213, 812]),
        (";", {"n": "6.697 7213 16.224 9.120"}, [6697, 7213, 16224, 9120]),
        (",", {"x": "6,697 7213 16,224 9,120"}, [6697, 7213, 16224, 9120]),
        (",", {"n": "6,697 7213 900", "cv": "0,1 0,25 0,3"}, [6697, 7213, 900]),
        (";", {"cv": "0,1 0,25 0,3", "x": "1.5 2.5 3.5"}, [0.1, 0.25, 0.3]),
        (",", {"cv": "10% 2.5% NA 0"}, [0.1, 0.025, np.nan, 0]),
    ],
)
def test_each_column_has_its_own_notation(delimiter, cells, expected, tmp_path):
    assert_allclose(read(tmp_path, delimiter, **cells)[next(iter(cells))], expected)


@pytest.mark.parametrize(
    ("delimiter", "cells", "message"),
    [
        (",", {"n": "6,697 12,45 9,120"}, "Row 3, column n: '12,45'"),
        (",", {"n": "6.697 7213 9120"}, "'6.697' is ambiguous"),
        (";", {"n": "7,501 7213 12"}, "'7,501' is ambiguous"),
        (",", {"cv": "10% 1 5%"}, "is a percentage"),
    ],
)
def test_a_cell_that_departs_from_its_column_is_refused(delimiter, cells, message, tmp_path):
    with pytest.raises(rr.InputError, match=message):
        read(tmp_path, delimiter, **cells)


@given(st.integers(0, 59), st.sampled_from(["{}", "{}.0", "{:04}", "{:,}", "{}00"]))
def test_times_that_have_lost_their_zeros(minute, form):
    cells = [form.format(100 * hour + minute) for hour in range(24)]
    assert list(map(clock_of(cells), cells)) == [3600 * hour + 60 * minute for hour in range(24)]


def test_whole_hours_and_their_slips():
    hours = list(map(str, range(24)))
    assert clock_of(hours)("20") == clock_of(["19:00", "20"])("20") == 20 * 3600
    assert clock_of(["0", "20", "40"])("20") == clock_of(["20", "1:20", "220"])("20") == 20 * 60
    for cells in [*hours, "130"], ["1:20", "2:20", "20"], ["20", "120", "275"], ["20", "120", "45478"]:
        with pytest.raises(ValueError, match="Write it as 14:20"):
            clock_of(cells)(cells[-1])


def tower_table(minute):
    hours = np.arange(48)
    dates = np.where(hours < 24, "2024-07-01", "2024-07-02")
    return pd.DataFrame({"date": dates, "time": 100 * (hours % 24) + minute, "count": hours * 7 % 11})


def test_a_tower_s_times_as_excel_keeps_them(tmp_path):
    table = tower_table(20)
    expected = rr.counts.tower(table.assign(time=[f"{time // 100:02}:20" for time in table["time"]])).daily
    assert expected["estimate"].sum() == 3 * table["count"].sum()
    table.assign(end=table["time"] + 20).to_excel(tmp_path / "tower.xlsx", index=False)
    for source in table, tmp_path / "tower.xlsx", table.set_index(["date", "time"])["count"].unstack().reset_index():
        pd.testing.assert_frame_equal(rr.counts.tower(source).daily, expected)


def test_lengths_of_time_are_minutes_or_hours_throughout():
    table = tower_table(0).assign(count=1, duration="10:00")
    table.loc[0, "duration"] = "1:00"
    assert "1, 10 minutes" in " ".join(rr.counts.tower(table).notices)
    table["duration"] = ["1:30", *["0:20"] * 47]
    with pytest.raises(rr.InputError, match="lasts 90 minutes"):
        rr.counts.tower(table)


def test_dates_with_points_follow_their_column():
    assert Calendar.of(["7.5.2024", "7.15.2024"]).read("7.5.2024", None).month == 7
    assert Calendar.of(["5.7.2024", "6.7.2024", "7.7.2024"]).read("5.7.2024", None).month == 7
    assert Calendar.of(["7.1.2024", "7.2.2024", "7.3.2024"]).doubtful


def test_dates_that_a_spreadsheet_has_half_converted():
    text = [f"{day}/07/2024" for day in range(13, 16)]
    right, swapped = ([form.format(day) for day in range(9, 13)] for form in ("2024-07-{:02}", "2024-{:02}-07"))
    assert rr.counts.weir(pd.DataFrame({"date": right + text, "count": 10})).total["estimate"].item() == 70
    with pytest.raises(rr.InputError, match="day and month exchanged"):
        rr.counts.weir(pd.DataFrame({"date": swapped + text, "count": 10}))


def weir(*counts):
    return rr.counts.weir(pd.DataFrame({"date": pd.date_range("2021-07-01", periods=len(counts)), "count": counts}))


def test_a_net_count_may_be_far_below_zero():
    result = weir(900, 15_000, -120, 700, -1500, 20)
    assert result.total["estimate"].item() == 15_000 and "-120 in row 3, -1500 in row 5" in result.notices[-1]


@pytest.mark.parametrize("odd", [[-99], [-999], [-9999], [-99.9], [-888], [-100] * 3, [-32768]])
def test_a_code_is_no_net_count(odd):
    with pytest.raises(rr.InputError, match="looks like a code"):
        weir(900, 15_000, *odd, 700)
