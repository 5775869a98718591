"""Reading and writing ADMB's files."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

import runrecon as rr
from runrecon import admb
from runrecon.admb.dat import dat_text
from runrecon.admb.export import _block, _dat, _difference, _std_and_cor
from runrecon.admb.tokens import rounding
from runrecon.results.build import open_model

HERE = Path(__file__).parent
K23 = HERE / "kuskokwim_2023.dat"
FINITE = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("admb") / "file"


@pytest.mark.parametrize("model", ["kuskokwim-2023", "nushagak"])
def test_a_dat_file_gives_the_table_s_fit(model, fitted):
    fit = rr.fit(model, HERE / f"{model.replace('-', '_')}.dat")
    assert_allclose(fit.estimates, fitted(model).estimates, rtol=1e-7)


def test_the_first_year_is_a_setting_only_where_the_file_has_none():
    settings = {"data": {"first_year": 1980}}
    assert rr.build("kuskokwim-2023", K23, settings).rows[::47] == (1980, 2027)
    for model, data in ("kuskokwim-2023", None), ("nushagak", HERE / "nushagak.dat"):
        with pytest.raises(rr.InputError, match=r"first_year is for a \.dat file that states no years"):
            rr.build(model, data, settings)


def test_the_file_s_controls_phases_and_bounds_yield_to_settings(tmp_path):
    text = (
        (HERE / "nushagak.dat").read_text().replace("# cvh\n0.1 0.1", "# cvh\n0.2 0.3").replace("rbdz\n-1", "rbdz\n3")
    )
    (tmp_path / "n.dat").write_text(text)
    problem = rr.build("nushagak", tmp_path / "n.dat", {"controls": {"cvh": {"h_up": 0.4}}})
    assert list(problem.controls.cvh) == [0.2, 0.4]
    assert problem.space.phase[problem.space.names.index("rbd[didson]")] == 3
    (tmp_path / "n.dat").write_text(text.replace("0.2 0.3", "0.2 -0.3"))
    with pytest.raises(rr.InputError, match=r"data file's cvh.h_up = -0.3 must be above 0"):
        rr.build("nushagak", tmp_path / "n.dat")

    (tmp_path / "k.dat").write_text(K23.read_text().replace("13.12236338", "13.5"))
    assert rr.build("kuskokwim-2023", tmp_path / "k.dat").space.upper[0] == 13.5
    assert (
        rr.build("kuskokwim-2023", tmp_path / "k.dat", {"parameters": {"log_trun": {"upper": 14}}}).space.upper[0] == 14
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n# ", "\n# note\n\n# ").replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.rstrip().encode("utf-8-sig"),
        lambda text: " ".join(line for line in text.splitlines() if line[0] != "#").encode(),
    ],
)
def test_line_endings_marks_and_comments_change_nothing(change, tmp_path):
    (tmp_path / "k.dat").write_bytes(change(K23.read_text()))
    leaves = [jax.tree.leaves(rr.build("kuskokwim-2023", path)) for path in (tmp_path / "k.dat", K23)]
    for ours, clean in zip(*leaves, strict=True):
        assert_array_equal(ours, clean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# nweir\n6", "# nweir\n3.7", r"k.dat, line 6, field nweir: 3.7 is not an integer"),
        (" 222145 ", " 222,145 ", r"line 206, field inriv: '222,145' is not a number. ADMB stops reading at a comma"),
        (
            " 222145 ",
            " ",
            r"line 208, field inriv_sd: .*Look first at inriv, from line 206: it needs 48 values, and has 47",
        ),
        (" 222145 ", " 222145 0 ", r"line 206, field inriv_sd: the layout has it begin here.*Look first at inriv"),
        ("\n0 0 0 5822 0 0\n", "\n0 0 5822 0 0\n", "field esc_w"),
        ("\n0 1 2 2 2 2\n1 1 2 2 2 0\n", "\n0 1 2 2 2\n1 1 2 2 2 0 0\n", "line 157, field creg: this row has 5 values"),
        ("# ubrun\n", "# ubrun\n13 ", "field ubrun: 1 more values follow"),
        ("# ubrun\n13.12236338", "# ubrun\n", "field ubrun: it needs 48 values, but the file ends after 47"),
        ("# nyear\n48", "# nyear\n2000000000", "the file ends after"),
        ("# nweir\n6\n# nair\n14", "# tcatch\n90547 93707", "laid out for another model"),
        (" 5822 ", " -5822 ", "Year 1976, column w.kog: -5822.0 is below 0"),
    ],
)
def test_faults_name_the_line_and_field(old, new, message, tmp_path):
    (tmp_path / "k.dat").write_text(K23.read_text().replace(old, new, 1))
    with pytest.raises(rr.InputError, match=message) as error:
        rr.build("kuskokwim-2023", tmp_path / "k.dat")
    assert ".py" not in str(error.value)


def test_the_agency_s_files(agency):
    with pytest.raises(rr.InputError, match="laid out for another model"):
        rr.build("kuskokwim-2023", agency("kuskokwim/Kusko_Chinook_2023.dat"))
    stem = agency("admb_outputs/ns3base.par")
    assert admb.read_par(stem).attrs["objective"] == 10326.1
    assert admb.read_std(stem.with_suffix(".std"))["value"][0] == -10.885
    assert admb.read_cor(stem.with_suffix(".cor")).shape == (165, 165)
    assert admb.read_rep(stem.with_suffix(".rep")).query("name == 'Legal'")["value"].iloc[0] == 3915.08


def test_older_output_and_printed_precision(scratch):
    scratch.write_text(
        "# Number of parameters = 1  Objective function value = 98765.4  "
        "Maximum gradient component = 4.5e-005\n# a[1]:\n2.50\n"
    )
    assert admb.read_par(scratch).attrs == {
        "parameters": 1,
        "objective": 98765.4,
        "objective_rounding": 0.05,
        "max_gradient": 4.5e-5,
    }
    scratch.write_text(" index name value std dev\n 1 a[1] 1.2346e+005 6.4000e-002\n")
    (row,) = admb.read_std(scratch).to_dict("records")
    assert row["name"] == "a" and abs(row["value"] - 123456.7) <= row["rounding"] == 5
    scratch.write_text("Total Run\n 200902 1.5\n 7\nf: -3.25\nTotal Run\n nan\n")
    table = admb.read_rep(scratch)
    assert list(table["name"]) == ["Total Run"] * 3 + ["f", "Total Run (2)"]
    assert_allclose(table["rounding"], [0.5, 5e-6, 5e-6, 5e-6, 0])


@pytest.mark.parametrize("model", ["kuskokwim-2023", "nushagak"])
def test_our_files_are_admb_s(model, command, tmp_path):
    stem = model.replace("-", "_")
    assert command("fit", model, "--admb-output", "-o", "out")[0] == 0
    ours, theirs = tmp_path / "out" / stem, HERE / stem
    labels = [
        [line for line in path.with_suffix(".par").read_text().splitlines()[1:] if line[0] == "#"]
        for path in (ours, theirs)
    ]
    assert labels[0] == labels[1]
    std = [np.loadtxt(path.with_suffix(".std"), str, skiprows=1) for path in (ours, theirs)]
    assert_array_equal(std[0][:, :2], std[1][:, :2])
    assert admb.bridge(model, ours.with_suffix(".dat"), admb=theirs.with_suffix(".par")).passed
    assert admb.bridge(model, theirs.with_suffix(".dat"), admb=ours.with_suffix(".par")).passed
    starts, ends = rr.build(model, start=ours.with_suffix(".pin")).space.start, rr.load("out").parameters
    inside = ends["status"] == "estimated"
    assert_allclose(starts[inside], ends["estimate"][inside], rtol=1e-12)

    if model == "nushagak":  # rescs[4] is on its bound of 0, which ADMB's barrier keeps it off.
        starts = rr.build(model, start=ours.with_suffix(".pin")).parameters().rescs
        assert starts[3] == pytest.approx(0.000201857, rel=0.01)
    assert command("fit", model, ours.with_suffix(".dat"), "-o", "out")[0] == 2  # The new results would remove it.
    ours.with_suffix(".par").write_text("edited")
    assert "is yours, or has been edited" in command("fit", model, "--admb-output", "-o", "out")[2]


def test_no_dat_file_is_written_for_another_model(tmp_path):
    notices = rr.fit("kuskokwim-2023", settings={"weights": {"a.*": 0.5}}).save(tmp_path, admb=True)
    assert "no place for some of these data or settings" in notices[0]
    assert {path.suffix for path in tmp_path.glob("kus*")} == {".par", ".pin", ".std", ".cor"}


@pytest.mark.parametrize(
    ("model", "parameters", "difference"),
    [
        ("kuskokwim-2023", {"log_cvw": {"lower": -0.5}}, "the bounds of log_cvw"),
        ("kuskokwim-2023", {"log_cva": {"upper": 5}}, "the bounds of log_cva"),
        ("kuskokwim-2023", {"log_cvq": {"phase": 2}}, "the phase of log_cvq"),
        ("kuskokwim-2023", {"log_cvq": {"fixed": -1}}, "whether it estimates log_cvq"),
        ("nushagak", {"rbd": {"fixed": 0.1}}, "the fixed value of rbd"),
    ],
)
def test_no_dat_file_for_parameters_that_admb_would_not_have(model, parameters, difference):
    assembly = open_model(model, None, {"parameters": parameters}, None)
    with pytest.raises(rr.InputError, match=f"its model would differ in {difference}"):
        _dat(assembly, assembly.problem.template.admb, assembly.problem.space.start)


def test_a_penalty_that_is_zero_at_the_optimum_makes_another_model(x64):
    template = rr.Template(
        controls=lambda table: {"weight": rr.Control(default=1.0)},
        parameters=lambda data, c: {"a": rr.Parameter(start=2)},
        objective=lambda p, data, c: {"penalty": c.weight * (p.a - 2) ** 2},
    )
    usual, heavier = (rr.build(template, None, {"controls": {"weight": weight}}) for weight in (1, 5))
    assert _difference(usual, heavier, np.array([2.0])) == "the objective"
    assert _difference(usual, usual, np.array([2.0])) == ""


def test_a_rep_line_of_numbers_and_words_is_skipped_with_a_warning(scratch):
    scratch.write_text("f\n 3.5\n12 0.5 catch penalty\n 7 8\nq 0.25\n")
    table = admb.read_rep(scratch)
    assert table[["name", "value"]].to_numpy().tolist() == [["f", 3.5], ["q", 0.25]]
    assert "line 3 ('12 0.5 catch penalty')" in table.attrs["warnings"][0]


def test_starts_by_label_or_in_order(tmp_path):
    values = admb.read_par(HERE / "nushagak.par")["value"].to_numpy(copy=True)
    values[55] = 0.25  # rbd[didson], which is fixed
    (tmp_path / "n.pin").write_text("\n".join(map(str, values)))
    assert_allclose(rr.build("nushagak", start=tmp_path / "n.pin").space.start, values, atol=1e-12)
    assert (
        rr.build("nushagak", None, {"parameters": {"rbd": {"fixed": 0.1}}}, start=tmp_path / "n.pin").space.start[55]
        == 0.1
    )
    (tmp_path / "n.pin").write_text("\n".join(map(str, values[1:])))
    with pytest.raises(rr.InputError, match="field rinr: it needs 2 values"):
        rr.build("nushagak", start=tmp_path / "n.pin")
    shutil.copy(HERE / "kuskokwim_2023.par", tmp_path / "k.pin")
    with pytest.raises(rr.InputError, match="field log_trun: it has 48 values, but the model has 47"):
        rr.build("kuskokwim-2023", rr.example_data("kuskokwim-2023")[:-1], start=tmp_path / "k.pin")


@given(
    st.lists(arrays(float, array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4), elements=FINITE), max_size=4)
)
def test_dat_and_par_files_give_back_what_was_written(scratch, fields):
    named = {f"x{i}": field for i, field in enumerate(fields)}
    scratch.write_text(dat_text(named))
    dat = admb.Dat(scratch)
    for name, field in named.items():
        assert_array_equal(dat.array(name, *field.shape), field)
    dat._close()
    header = "# Number of parameters = 0 Objective function value = 1  Maximum gradient component = 0\n"
    scratch.write_text(header + "".join(_block(name, field, name == "x1") for name, field in named.items()))
    assert list(admb.read_par(scratch)["value"]) == [value for field in fields for value in field.ravel()]


@given(arrays(float, st.tuples(st.just(2), st.integers(1, 5)), elements=st.floats(-1e300, 1e300)), st.randoms())
def test_std_and_cor_files_give_back_what_was_written_to_their_precision(scratch, numbers, random):
    values, se = numbers[0], np.abs(numbers[1])
    half = np.tril([[random.uniform(-1, 1) for _ in se] for _ in se], -1)
    files = _std_and_cor([f"x[{i}]" for i in range(len(se))], values, se, half + half.T + np.eye(len(se)), 1.0)
    scratch.write_text(files["std"])
    table = admb.read_std(scratch)
    assert (np.abs(table["value"] - values) <= table["rounding"] * 1.001).all()
    assert (np.abs(table["sd"] - se) <= table["sd_rounding"] * 1.001).all()
    scratch.write_text(files["cor"])
    assert_allclose(np.triu(admb.read_cor(scratch), 1), half.T, atol=5.01e-5)


@pytest.mark.parametrize(("text", "half"), [("1.2346e+05", 5), ("-0.050", 5e-4), ("12", 0.5), (".5E-003", 5e-5)])
def test_rounding(text, half):
    assert rounding(text) == half
