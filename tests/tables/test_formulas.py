"""Formulas in workbooks, as each library and each spreadsheet stores them."""

import re
import zipfile

import openpyxl
import pytest

import runrecon as rr
from runrecon.tables.columns import Field
from runrecon.tables.records import read_records
from runrecon.tables.validation import read_table

ON_LOAD, SAVED = '<calcPr calcId="124519" fullCalcOnLoad="1"/>', '<calcPr calcId="191029"/>'
WRITERS = {
    "openpyxl": ("><f>1+1</f><v></v></c>", ON_LOAD, "Microsoft Excel"),
    "XlsxWriter and writexl": ("><f>1+1</f><v>0</v></c>", ON_LOAD, "Microsoft Excel"),
    "XlsxWriter, told to leave it blank": (' t="str"><f>1+1</f><v></v></c>', ON_LOAD, "Microsoft Excel"),
    "openxlsx": (' t="str"><f>1+1</f></c>', "", "Microsoft Excel"),
    "EPPlus": ("><f>1+1</f></c>", "", ""),
    "Apache POI": ("><f>1+1</f><v>0.0</v></c>", "", "Apache POI"),
}
ROWS = [["Year", "n", "site", "working"], [2001, 5, "a", 1], [2002, 6, "b", 1], ["Total", 11, None, 2]]
N = [rr.Columns("n", "fish")]


def workbook(folder, place, cell, calculation, program):
    book, path = openpyxl.Workbook(), folder / "b.xlsx"
    for row in ROWS:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for name, old, new in (
        ("xl/worksheets/sheet1.xml", rf'<c r="{place}".*?</c>', f'<c r="{place}"{cell}'),
        ("xl/workbook.xml", "<calcPr.*?/>", calculation),
        ("docProps/app.xml", "(?<=<Application>)[^<]*", program),
    ):
        parts[name], found = re.subn(old, new, parts[name])
        assert found == 1
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize(
    ("writer", "place"), [*((name, "B3") for name in WRITERS), *(("openxlsx", cell) for cell in ("A3", "C3", "B1"))]
)
def test_an_uncalculated_formula_is_refused_by_its_cell(writer, place, tmp_path):
    path = workbook(tmp_path, place, *WRITERS[writer])
    fields = [Field("year", "year"), Field("n", "fish", marks=True), Field("site", "site", "text")]
    with pytest.raises(rr.InputError, match=f"cell {place} holds a formula that a spreadsheet has not calculated"):
        read_records(path, fields)
    if place != "C3":
        with pytest.raises(rr.InputError, match=f"cell {place} holds a formula"):
            read_table(path, N, "Year")


@pytest.mark.parametrize("place", ["D2", "B4"])
def test_one_in_a_total_or_an_unused_column_does_no_harm(place, tmp_path):
    assert list(read_table(workbook(tmp_path, place, *WRITERS["openpyxl"]), N, "Year")["n"]) == [5, 6]


@pytest.mark.parametrize(
    ("cell", "calculation", "value"),
    [
        ("><f>1-1</f><v>0</v></c>", SAVED, 0),
        (' t="str"><f>""</f><v></v></c>', SAVED, float("nan")),
        ("><f>1+1</f><v>2</v></c>", ON_LOAD, 2),
    ],
)
def test_a_calculated_formula_gives_its_value(cell, calculation, value, tmp_path):
    path = workbook(tmp_path, "B3", cell, calculation, "Microsoft Excel")
    frame = read_records(path, [Field("year", "year"), Field("n", "fish")]).frame
    assert list(frame["n"]) == pytest.approx([5, value], nan_ok=True)


def test_an_array_formula_covers_cells_that_do_not_hold_it(tmp_path):
    path = workbook(tmp_path, "C2", '><f t="array" ref="C2:D3">A2:B3</f><v>0</v></c>', ON_LOAD, "Microsoft Excel")
    with pytest.raises(rr.InputError, match=r"cell D2 holds a formula.*1 more"):
        read_table(path, [rr.Columns("working", "fish")], "Year")
