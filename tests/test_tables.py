"""Reading and validating input tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import runrecon as rr
from runrecon.tables.reading import read_sheet
from runrecon.tables.validation import validate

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
        return validate(read_sheet(path, "Year"), COLUMNS, "Year")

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
        (",8,", ',"1,234",', "'1,234' is ambiguous"),
        (CLEAN, CLEAN.replace(",", ";").replace("5.5", "5.500"), "row 2: '5.500' is ambiguous"),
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
        ("Year,", "Table 1\nYear,", "first row holds none of this model's columns"),
        (CLEAN, "Year,catch\n", "holds no data"),
        (CLEAN, "PK\3\4\0\0", "not a text file"),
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
    table = validate(read_sheet(frame, "Year"), [rr.Columns("x", "a count")], "Year")
    assert list(table.rows) == years
    assert_array_equal(table["x"], np.array(values, dtype=float))


@given(st.integers(0, len(CLEAN)), st.binary(max_size=4) | st.text('",;\t\n-.e1', max_size=4).map(str.encode))
def test_damage_gives_a_table_or_a_clear_error(read, position, junk):
    try:
        table = read(CLEAN.encode()[:position] + junk + CLEAN.encode()[position:])
    except rr.InputError as error:
        assert "data.csv" in str(error)
    else:
        assert len(table.rows) == 2
        assert (table["catch"] >= 0).all()
