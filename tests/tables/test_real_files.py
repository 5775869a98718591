"""Files as assessors have them: pasted from reports, saved by Excel, or too large."""

import io
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import runrecon as rr
from runrecon.tables import limits
from runrecon.tables.validation import read_table

MODELS = ["kuskokwim-2023", "kuskokwim-2014", "nushagak"]
COUNTS = [rr.Columns("n", "a count", count=True), rr.Columns("x", "a measure", optional=True)]


def assert_same_problem(model, path):
    for ours, clean in zip(jax.tree.leaves(rr.build(model, path)), jax.tree.leaves(rr.build(model)), strict=True):
        assert_array_equal(ours, clean)


def written(value, group, decimal):
    text = f"{int(value):,}" if value == int(value) else f"{value:,}"
    return text.translate({ord(","): group, ord("."): decimal})


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("delimiter", "group", "decimal"), [("\t", ",", "."), (";", ".", ","), (";", "\u00a0", ",")])
def test_a_table_pasted_from_a_report(model, delimiter, group, decimal, tmp_path):
    data = rr.example_data(model)
    lines = [
        ["Appendix C2.\u2013Harvest, by year."],
        ["Var name:", *data],
        ["Conventional name:", *("Long name" for _ in data)],
    ]
    for year, *values in data.itertuples(index=False):
        cells = ["\u2013" if np.isnan(value) else written(value, group, decimal) for value in values]
        lines.append(["", f"{year} a" if year == 2001 else str(year), *cells])
    lines += [[], ["Note: En dash means no data."], ["a No surveys were flown in 2001."]]
    (tmp_path / "pasted.txt").write_text("\r\n".join(map(delimiter.join, lines)), encoding="cp1252")
    assert_same_problem(model, tmp_path / "pasted.txt")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,234\t\n970\t", [1234, 970]),
        ("1.234\t\n970\t", [1234, 970]),
        ("1,234\t0.5\n2000\t", [1234, 2000]),
        ("1.234\t0,5\n2000\t", [1234, 2000]),
        ("1.234\t\n2.5\t", [1.234, 2.5]),
        ("1,234\t\n2000\t", [1234, 2000]),
        ("1,234\t\n2000\t\n3\t", "'1,234' is ambiguous"),
        ("1,234\t\n2.345\t", "'1,234' is ambiguous"),
        ("7.501\t0.5\n2000\t", "'7.501' is ambiguous"),
        ("5\t1,234\n6\t7", "'1,234' is ambiguous"),
        ("5\t1.234\n6\t7", "'1.234' is ambiguous"),
    ],
)
def test_thousands_or_decimals(rows, expected, tmp_path):
    (tmp_path / "t.tsv").write_text(f"n\tx\n{rows}\n")
    if isinstance(expected, str):
        with pytest.raises(rr.InputError, match=expected):
            read_table(tmp_path / "t.tsv", COUNTS, None)
    else:
        assert list(read_table(tmp_path / "t.tsv", COUNTS, None)["n"]) == expected


@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 10**8), st.integers(0, 4)), min_size=1, max_size=5),
    st.sampled_from([("", "."), (",", "."), (".", ","), ("", ","), (" ", ","), ("'", ".")]),
    st.sampled_from("\t;,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_notation_is_read_rightly_or_called_ambiguous(tmp_path_factory, rows, marks, delimiter, encoding):
    values = [(n, x / 10**places) for n, x, places in rows]
    lines = [f"n{delimiter}x", *(delimiter.join(f'"{written(value, *marks)}"' for value in row) for row in values)]
    path = tmp_path_factory.getbasetemp() / "notation.csv"
    path.write_text("\n".join(lines), encoding=encoding)
    try:
        assert_array_equal(read_table(path, COUNTS, None)[["n", "x"]], values)
    except rr.InputError as error:
        assert "ambiguous" in str(error)


def book(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


@pytest.mark.parametrize("model", MODELS)
def test_a_workbook_with_a_title_and_other_sheets(model, tmp_path):
    data = rr.example_data(model).astype(object)
    rows = [["Inputs"], [], list(data), *data.where(data.notna(), None).to_numpy().tolist()]
    assert_same_problem(model, book(tmp_path / "b.xlsx", notes=[["Year", "remark"], [2001, "wet"]], data=rows))


def test_a_number_that_is_stored_as_one_is_never_ambiguous(tmp_path):
    for data in book(tmp_path / "b.xlsx", data=[["n"], [7.501], [2000]]), pd.DataFrame({"n": [7.501, 2000]}):
        assert list(read_table(data, COUNTS, None)["n"]) == [7.501, 2000]


def test_two_sheets_that_could_be_meant(tmp_path):
    path = book(tmp_path / "b.xlsx", old=[["n", "x"], [1, 2]], new=[["n", "x"], [3, 4]])
    with pytest.raises(rr.InputError, match=r"Several sheets.*b.xlsx#new, .*b.xlsx#old"):
        read_table(path, COUNTS, None)
    assert list(read_table(f"{path}#New", COUNTS, None)["n"]) == [3]
    with pytest.raises(rr.InputError, match=r"no sheet nwe. Did you mean new"):
        read_table(f"{path}#nwe", COUNTS, None)


@pytest.mark.parametrize(
    ("cell", "message"), [("=1+1", "has not calculated"), ("#DIV/0!", "'#DIV/0!' is not a number")]
)
def test_a_formula_without_a_value_is_not_taken_for_a_blank(cell, message, tmp_path):
    with pytest.raises(rr.InputError, match=f"Row 2, column x: .*{message}"):
        read_table(book(tmp_path / "b.xlsx", data=[["n", "x"], [1, cell]]), COUNTS, None)


def zip_bomb():
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (limits.UNPACKED_BYTES + 1))
    return out.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zip_bomb, "unpacks to 50 MB"),
        (lambda: b"1" * (limits.FILE_BYTES + 1), "limit of 20 MB"),
        (lambda: b"Year,w.a\n" + b"".join(b"%d,1\n" % year for year in range(100_001)), "limit of 100,000 rows"),
        (lambda: b"Year" + b"".join(b",w.p%d" % i for i in range(101)) + b"\n1" + b",1" * 101, "limit of 100 projects"),
        (lambda: b"Year" + b",x" * 1001 + b"\n1\n", "limit of 1,000 columns"),
        (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls workbook"),
    ],
)
def test_what_is_too_large_or_too_old_is_refused(content, message, tmp_path):
    (tmp_path / "data").write_bytes(content())
    with pytest.raises(rr.InputError, match=message):
        read_table(tmp_path / "data", [rr.Columns([], "weir", pattern="w.*")], "Year")


def test_faults_of_cells_rows_and_bounds_come_together(kuskokwim):
    data = kuskokwim.astype(object)
    data.loc[1990, "w.kog"], data.loc[1991, "w.kog"], data.loc[1992, "rpw.4"] = -999, "75O1", 17.9
    data.loc[2003, "In.river.sd"], data.loc[1980, "cew.4"] = None, 0
    data.loc[2020, "cfw.5"], data.loc[2023, "H.Sub"] = 3, 600_000
    with pytest.raises(rr.InputError, match="has 7 faults") as error:
        rr.check("kuskokwim-2023", data)
    for part in "1990), column w.kog: -999", "'75O1'", "17.9 is above 1", "2020, column cfw.5", "log_trun[2023]":
        assert part in str(error.value)


@pytest.mark.parametrize(("model", "column"), [("kuskokwim-2014", "H.Com"), ("nushagak", "commercial")])
def test_harvest_above_the_bound_names_the_year_and_the_setting(model, column):
    data = rr.example_data(model).set_index("Year")
    data.loc[2010, column] = 3_000_000
    with pytest.raises(rr.InputError, match=r"log_trun\[2010\].*raise `upper` under \[parameters.log_trun\]"):
        rr.check(model, data)
    assert rr.check(model, data, {"parameters": {"log_trun": {"upper": 16}}}).projects["used"].sum() > 300


def test_a_table_whose_every_row_is_faulty():
    with pytest.raises(rr.InputError, match="has 53 faults"):
        rr.check("nushagak", rr.example_data("nushagak").assign(commercial=-1))


def test_names_as_words_and_a_gap_in_run_timing(kuskokwim):
    assert_same_problem("nushagak", rr.example_data("nushagak").rename(columns={"sport_below": "Sport Below"}))
    kuskokwim.loc[1985, "rpw.4"] = np.nan
    assert "rpw.* in 1985 is partly blank; a blank takes the mean." in rr.check("kuskokwim-2023", kuskokwim).notices


def test_check_says_what_is_read_used_left_out_and_ignored(command, tmp_path):
    rr.example_data("nushagak").assign(crew="A").to_csv(tmp_path / "n.csv", index=False)
    status, out, _ = command("check", "nushagak", "n.csv")
    text = " ".join(out.split())
    assert status == 0
    for part in (
        "53 rows, Year 1968-2020",
        "Ignored: crew",
        "Absent: didson_sd, bendix_sd",
        "Bendix sonar 23 1981 2004 1979-1980",
    ):
        assert part in text
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("model", MODELS)
def test_init_writes_the_defaults_and_overwrites_nothing(model, command, tmp_path):
    assert command("init", model, "work")[0] == 0
    template, settings = tmp_path / "work" / f"{model.replace('-', '_')}.py", tmp_path / "work" / "settings.toml"
    settings.write_text(
        "\n".join(line.removeprefix("#") if line[:2] != "# " else line for line in settings.read_text().splitlines())
    )
    for ours, usual in zip(
        jax.tree.leaves(rr.build(template, None, settings)), jax.tree.leaves(rr.build(model)), strict=True
    ):
        assert_array_equal(ours, usual)

    data = tmp_path / "work" / "data.csv"
    last = data.read_text().splitlines()[-1]
    data.write_text(data.read_text() + f"{int(last[:4]) + 1}{last[4:]}\n")
    assert rr.build(template).rows[-1] == int(last[:4]) + 1
    status, _, err = command("init", model, "work")
    assert status == 2 and "would be overwritten" in err
    assert rr.build(template).rows[-1] == int(last[:4]) + 1
