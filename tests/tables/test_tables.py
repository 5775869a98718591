"""Reading and validating input tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import runrecon as rr
from runrecon.tables.validation import read_table

COLUMNS = [
    rr.Columns("catch", "harvest", blank="refused"),
    rr.Columns("run", "estimate", needs="run.sd"),
    rr.Columns("run.sd", "its SE"),
    rr.Columns("share", "proportion", maximum=1, optional=True),
    rr.Columns(["w.kwe", "w.tul"], "weir count", pattern="w.*"),
]
CLEAN = "Year,catch,run,run.sd,w.kwe,w.tul\n2001,10,500,5.5,,7\n2002,20,,,8,9\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, COLUMNS, "Year")

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";").replace("5.5", "5,5"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Table 1.—Counts, by year\n\n" + CLEAN + "Total,30,500,,8,16\nNote: 2001, 2002 were wet, 5 floods\n",
        CLEAN.replace("w.tul\n", "w.tul\n,Catch,Run,Its SE,Kwethluk,Tuluksak\n"),
        CLEAN.replace("\n2002", "\n-continued-\nYear,catch,run,run.sd,w.kwe,w.tul\n2002 a").replace(
            ",,,", ",\u2013,ND,"
        ),
        CLEAN.replace(",500,", ",500 b,").replace("2001", "2001a").replace("Year", "ï..Year"),
        '"Year" "catch" "run" "run.sd" "w.kwe" "w.tul"\n"1" 2001 10 500 5.5 NA 7\n"2" 2002 20 NA NA 8 9\n',
        CLEAN.replace("\n", ",café\n").encode("cp1252"),
        '"","w.tul","Year","catch","run","run.sd","w.kwe"\n"1",9,2002,20,NA,NA,8\n"2",7,2001,10,5e2,5.5,NA',
    ],
)
def test_ordinary_variants_give_the_same_table(content, read):
    table = read(content)
    assert table.rows == (2001, 2002)
    assert list(table.columns) == ["catch", "run", "run.sd", "share", "w.kwe", "w.tul"]
    expected = [[10, 500, 5.5, np.nan, np.nan, 7], [20, np.nan, np.nan, np.nan, 8, 9]]
    assert_array_equal(table[list(table.columns)], expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",8,", ",75O1,", r"data.csv: Row 3 \(Year 2002\), column w.kwe: '75O1' is not a number"),
        (",8,", ",-999,", "-999 is below 0"),
        (",8,", ",inf,", "'inf' is not a number"),
        (",8,", ",1e999,", "'1e999' is not a number"),
        (",8,", ",1_0,", "'1_0' is not a number"),
        (",8,", ',"1,5",', "does not have the decimal point of the other numbers"),
        (",8,", ',"12,34,5",', "is not a number"),
        (",8,", ",45%,", "is a percentage"),
        (",8,", ',"8,', "stray quote|has 5 cells"),
        ("2001,10", '"2001,10', "stray quote"),
        ("2002", "2OO2", "'2OO2' is not a number"),
        ("2002", "", "column Year: the cell is blank"),
        ("Year,", "2000,1,2,3,4,5\nYear,", "Row 1 holds data, but stands above the column names"),
        ("\n2002", "\nYear,catch,run,run.sd,w.tul,w.kwe\n2002", "Row 3 names the columns again, in another order"),
        (CLEAN, CLEAN.replace(",", ";").replace("5.5", "5.500"), "column run.sd: '5.500' is ambiguous"),
        (",8,", ",1,234,", "has 7 cells, but the header names 6"),
        (",8,9", ",1,234,", "has 7 cells"),
        (",8,9", ",9", "has 5 cells"),
        ("2002", "2001", "Year 2001 appears in rows 2, 3"),
        ("2002", "2002.5", "2002.5 is not a whole number"),
        ("2002,20", "2002,", "column catch: the cell is blank"),
        ("5.5", "", "column run: 500 needs a positive run.sd"),
        ("w.tul", "W.kwe", "column W.kwe appears twice"),
        ("w.tul", "w_tul", "w_tul is not a column of this model. Rename it to w.tul"),
        ("catch", "notes", r"column catch \(harvest\) is missing"),
        ("w.kwe", "", "Column 5 holds values but has no name"),
        (CLEAN, "a,b\n1,2\n", "no row names the columns"),
        (CLEAN, "Year,catch\n", "holds no data"),
        (CLEAN, "\1\2\3\0\4\5\6", "not a text file"),
        (CLEAN, "PK\3\4\0\0", "cannot be read as an Excel workbook"),
    ],
)
def test_faults_name_the_place_and_value(old, new, message, read):
    with pytest.raises(rr.InputError, match=message):
        read(CLEAN.replace(old, new))


def test_all_faults_come_in_one_message(read):
    with pytest.raises(rr.InputError, match="has 4 faults"):
        read("Year,catch,run,run.sd,share\n2001,x,5,,0.5\n2001,1,,,45\n")


def test_new_absent_and_unused_columns_are_named(read):
    table = read(CLEAN.replace("w.tul", "w.tull").replace("\n", ",remark\n"))
    assert table.matching("w.*") == ["w.kwe", "w.tull"]
    assert table.notices == [
        "w.tull is not one of the template's usual columns; it is used as well (weir count). Did you mean w.tul?",
        "Optional columns not in the data: share, w.tul.",
        "Columns that this model does not use: remark.",
    ]


def test_a_group_of_columns_comes_whole_or_not_at_all(kuskokwim):
    with pytest.raises(rr.InputError, match=r"column cew.5 \(effort in permit-hours\) is missing"):
        rr.build("kuskokwim-2023", kuskokwim.drop(columns="cew.5"))


@given(st.lists(st.none() | st.floats(0, 1e300), min_size=1, max_size=8), st.randoms())
def test_a_dataframe_s_numbers_arrive_exactly_and_in_order(values, random):
    years = list(range(1990, 1990 + len(values)))
    frame = pd.DataFrame({"Year": years, "x": values}).iloc[random.sample(range(len(years)), len(years))]
    table = read_table(frame, [rr.Columns("x", "a count")], "Year")
    assert list(table.rows) == years
    assert_array_equal(table["x"], np.array(values, dtype=float))


@given(st.integers(0, len(CLEAN)), st.binary(max_size=4) | st.text('",;\t\n-.e1', max_size=4).map(str.encode))
def test_damage_gives_a_table_or_a_clear_error(read, position, junk):
    try:
        table = read(CLEAN.encode()[:position] + junk + CLEAN.encode()[position:])
    except rr.InputError as error:
        assert "data.csv" in str(error)
    else:
        assert len(table.rows) == 2 or any("Not read as data" in notice for notice in table.notices)
        assert (table["catch"] >= 0).all()
