"""A ported model as a whole: its sections, its files, what is refused, and what it may not do."""

import ast
import contextlib
import os
import random
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tpls import line_of, printed, reports, tpl, write

import runrecon as rr
from runrecon import admb
from runrecon.admb import library
from runrecon.admb.identifiers import RESERVED
from runrecon.admb.library import evaluation
from runrecon.admb.library.objects import Objects, Run
from runrecon.admb.porting import signatures
from runrecon.admb.porting.translation import translate
from runrecon.model.problem import changed
from runrecon.results.build import open_model

RICKER = Path(__file__).parents[2] / "docs" / "ricker"
DECLARATIONS = """\
DATA_SECTION
  init_int first; init_int last
  init_adstring controls
  int n
  !! n = last - first + 1;
  init_ivector sizes(1,n)   // fish in each sample
  init_matrix lengths(1,n,1,sizes)
  init_3darray cube(1,2,
                    1,2,0,1)
  /* init_int gone */
  !! if (n > 5) {
  init_vector extra(1,n)
  !! }
  !! ad_comm::change_datafile_name(controls);
  init_matrix lup(1,2,1,3)
  init_vector guess(first,last)
  int lambda
  number late
 LOCAL_CALCS
  lambda = -7 / 2;
  *(ad_comm::global_datafile) >> late;
  cifstream other("other.dat");
  other >> guess(first);
 END_CALCS
  init_int eof
  !! if (eof != 999) { cout << "bad end" << endl; ad_exit(1); }
PARAMETER_SECTION
  init_bounded_number_vector a(first,last,0,9,2)
  init_bounded_number_vector b(lup)
  init_bounded_number c(lup(2))
  init_matrix m(1,2,0,1,lambda)
  init_vector_vector ragged(1,n,1,sizes,sizes)
  init_bounded_number edge(0,1,0)
  init_bounded_number beyond(0,1,-1)
  vector guess(1,2)
  objective_function_value f
INITIALIZATION_SECTION
  a guess
  edge 1
PRELIMINARY_CALCS_SECTION
  m(2) = 0.5;
  beyond = 7;
PROCEDURE_SECTION
  f = norm2(a);
"""
FILES = {"more.ctl": "0 1 1\n2 6 -1\n0 20 4\n0.5 999", "OTHER.DAT": "3"}
DAT = "2001 2003 More.CTL\n1 0 2\n10\n20 30\n1 2 3 4 5 6 7 8"


def fields(problem):
    space = problem.space
    return {
        name: row for name, *row in zip(space.names, space.start, space.lower, space.upper, space.phase, strict=True)
    }


def notices(path, *data):
    return " ".join(rr.check(path, *data).notices)


def refusal(path):
    with pytest.raises(rr.InputError) as error:
        rr.build(path)
    return str(error.value)


def test_declarations(tmp_path):
    problem = rr.build(write(tmp_path, DECLARATIONS, DAT, **FILES))
    data, found = problem.data, fields(problem)
    assert (data.n, data.lambda_, data.late, data.cube[2, 1, 1], len(data.extra), data.guess.last) == (
        3,
        -3,
        0.5,
        6,
        0,
        2,
    )
    assert [list(row) for row in data.lengths] == [[10], [], [20, 30]]
    assert (found["b[1]"], found["c"], found["beyond"]) == ([0.5, 0, 1, 1], [4, 2, 6, 0], [7, 0, 7, 0])
    assert (found["m[2,1]"][::3], found["ragged[3,2]"][::3], found["edge"]) == ([0.5, 0], [0, 2], [0.5, 0, 1, 1])
    (tmp_path / "more.ctl").write_text(FILES["more.ctl"].replace("999", "998"))
    assert 'model.tpl, line 26: The ADMB program stops here, saying "bad end"' in refusal(tmp_path / "model.tpl")
    (tmp_path / "more.ctl").unlink()
    assert "The model reads More.CTL, which is not in" in refusal(tmp_path / "model.tpl")


def test_starts_come_from_the_initialization_then_a_pin_then_the_preliminary_calcs(tmp_path):
    objects = "init_bounded_number_vector b(1,2,0,9,-1)\ninit_number c"
    text = tpl(data="init_vector g(1,2)", parameters=objects, rest="PRELIMINARY_CALCS_SECTION\n  c += 1;\n")
    path = write(tmp_path, text.replace("a 2", "a 2\n  b g"), "3 20")
    assert list(rr.build(path).space.start) == [2, 3, 4.5, 1]
    (tmp_path / "MODEL.PIN").write_text("# a\n5\n6 7\n8")
    assert list(rr.build(path).space.start) == [5, 6, 7, 9]
    assert "the starts and fixed values are from" in notices(path)


def test_a_data_file_is_read_as_admb_reads_it_with_notices(tmp_path):
    path = write(tmp_path, tpl(data="init_ivector k(1,3)\ninit_number x"), "2.7 2e3 5,\n# k\n1.5\n8 9")
    assert (list(rr.build(path).data.k), rr.build(path).data.x) == ([2, 2, 5], 1.5)
    told = notices(path)
    assert (
        "2.7 is not an integer" in told
        and "2 more values, left over" in told
        and "label has it begin at line 3" in told
    )
    for dat, message in ("1 2", "the file ends after 2"), ("1 2 3 1,5", "line 1, field x: '1,5' is not a number"):
        assert message in refusal(write(tmp_path, path.read_text(), dat))
    with pytest.raises(rr.InputError, match=r"new\.dat"):
        rr.build(path, tmp_path / "new.dat")


def test_numbers_in_the_files_are_controls(tmp_path):
    data = (
        'init_int n\ninit_vector x(1,n)\n!! ad_comm::change_datafile_name("m.ctl");\ninit_number M\ninit_vector w(1,2)'
    )
    path = write(tmp_path, tpl(data=f"{data}\nnumber Z\n!! Z = M + w(2);"), "2 5 6", **{"m.ctl": "0.5 1 2"})
    assert [rr.build(path, None, {"controls": given}).data.Z for given in ({}, {"M": 1, "w": {"2": 7}})] == [2.5, 8]
    for given, message in (
        ({"n": 1}, "change how the files are read"),
        ({"n": 1.5}, "whole"),
        ({"x": 1}, "not a control"),
    ):
        with pytest.raises(rr.InputError, match=message):
            rr.build(path, None, {"controls": given})


def test_data_means_ind_and_a_model_that_ignores_it_says_so(tmp_path):
    data = """!! int on = option_match(ad_comm::argc, ad_comm::argv, "-retro");
        int peel\n!! peel = on > -1 ? atoi(ad_comm::argv[on + 1]) : 0;
        !! ad_comm::change_datafile_name("own.dat");\ninit_number x"""
    path = write(tmp_path, tpl(data=data), "1", **{"own.dat": "2"})
    assert re.search(r"reads nothing from \S*model\.dat\. It names its own files: \S*own\.dat", notices(path))
    (tmp_path / "model.dat").unlink()
    ported = admb.port(path, tmp_path).path
    assert (rr.build(ported).data.x, rr.build(ported).data.peel) == (2, 0)
    ported.write_text(ported.read_text().replace("procedure_section=", 'options="-retro 3", procedure_section='))
    (tmp_path / "own.dat").write_text("4")
    assert (rr.build(ported).data.x, rr.build(ported).data.peel) == (4, 3)


@pytest.mark.slow
def test_phases_dev_vectors_and_value(tmp_path, x64):
    procedure = """f = 1000 * current_phase() + 100 * last_phase() + 10 * active(b(2)) + active(b(3)) + weight;
        f += dev(1) + a * value(a);
        if (sd_phase()) shown = a;
        if (mceval_phase()) f += 1e6;"""
    objects = "init_number_vector b(1,3,phases)\ninit_bounded_dev_vector dev(1,2,-9,9,3)\nsdreport_number shown"
    rest = "PRELIMINARY_CALCS_SECTION\n  dev(1) = 1.002; dev(2) = -1;\n"
    rest += "BETWEEN_PHASES_SECTION\n  if (current_phase() == 2) weight = 0.5;\n"
    problem = rr.build(
        write(tmp_path, tpl(procedure, "init_ivector phases(1,3)\nnumber weight", objects, rest), "1 2 -1")
    )
    p, objective = (
        problem.parameters(),
        jax.jit(jax.value_and_grad(lambda p, phase: changed(problem, phase=phase).objective(p))),
    )
    values, slopes = zip(*(objective(p, phase) for phase in (1, 2, 3)), strict=True)
    assert_allclose(values, [1005.002, 2015.502, 3115.501 + 1e4 * 0.001**2])
    assert (slopes[2].a, problem.report(p)["shown"].value) == (2, 2)
    assert_allclose(slopes[2].dev, [10.5, 9.5])


@pytest.mark.parametrize(
    ("procedure", "told", "value"),
    [
        ("x += 1; f = a * x;", "depends on how many evaluations went before, through x", None),
        ("posfun(a, 1., x); f = a + x;", "adds to x and never resets it", None),
        ("f = a + x; x = a * a;", "uses values that the evaluation before left", 6),
        ("y = x; x = a * a; f = a;", "y: computed from values that the evaluation before left", 2),
        ("f = a;", "Only the REPORT_SECTION sets y", None),
        ("f = a * x + 1/2;", "the REPORT_SECTION changes.*1/2 is 0", None),
    ],
)
def test_what_is_kept_between_evaluations_is_told(procedure, told, value, tmp_path):
    objects = "number x\nsdreport_number y\ninit_number b(2)"
    path = write(tmp_path, tpl(procedure, "", objects, "REPORT_SECTION\n  report << f; x = 1; y = 1;"))
    assert re.search(told, " ".join(open_model(path).notices))
    assert value is None or printed(path) == [value]


def test_a_clean_model_has_no_notices(tmp_path):
    procedure = "calls++; x = 0; posfun(a, 3., x); if (last_phase()) y = a; f = x; if (last_phase()) f += y;"
    assert not open_model(write(tmp_path, tpl(procedure, "int calls", "number x\nnumber y\ninit_number b(2)"))).notices


def test_all_that_cannot_be_translated_is_refused_at_once(command, tmp_path):
    faults = {
        "x = mystery(a);": "Write it as a FUNCTION",
        "goto end;": "goto has no translation",
        "double* p = &y; f += *p;": "pointer",
        "f += randpoisson(2., g);": "draws of randpoisson are not reproduced",
        "f += a +* 2 @;": "Correct the C++",
        "static int count = 0; f += count;": "static variable",
        "value(x) = 3;": "not a variable",
        "dvariable unused = bends(a, x);": "Write it as a FUNCTION",
        "if (a > 1) f += other(a);": "Write it as a FUNCTION",
        'ifstream in("x.dat"); in >> y;': "reads a file after the fit has begun",
    }
    procedure = "\n".join(["random_number_generator g(1);", *faults, "f += x + y + sum(v);"])
    text = tpl(procedure, "number y", "number x\nvector v(1,2)", "PRIORS_SECTION\n  a ~ dnorm(0, 1);\n")
    status, _, err = command("port", path := write(tmp_path, text), "-o", "out.py")
    assert status == 2 and not (tmp_path / "out.py").exists()
    for code, reason in (*faults.items(), ("PRIORS_SECTION", "Write it out in the PROCEDURE_SECTION")):
        assert re.search(rf"line {line_of(text, code)}: (?:(?!line \d).)*{re.escape(reason)}", err), code
    assert " ".join(refusal(path).split()) in err
    assert command("port", path, "-o", "out.py", "--partial")[0] == 1
    assert f"Line {line_of(text, 'mystery')} of the .tpl is needed" in refusal(tmp_path / "out.py")


def test_a_line_that_only_some_data_reach_stops_only_those(tmp_path):
    text = tpl(
        "f = a;\nif (method == 2 && a > 0) {}\nif (method == 2) { if (a > 0) f = mystery(a); }", "init_int method"
    )
    result = admb.port(write(tmp_path, text, "1"), tmp_path)
    assert list(result.untranslated["blocks"]) == [True] and "A fit whose data lead to one" in repr(result)
    rr.build(result.path)
    (tmp_path / "model.dat").write_text("2")
    assert f"Line {line_of(text, 'mystery')} of the .tpl is needed" in refusal(result.path)


def test_what_does_not_bear_on_the_fit_neither_blocks_nor_acts(tmp_path, monkeypatch):
    procedure = """ofstream log("log.txt"); log << a << count++ << endl; system("touch ran"); remove("model.dat");
        draw = randpoisson(2., g); twice = 2 * draw + eigen(a); cout << odd(a, count); printf("%f", value(a));
        if (mceval_phase()) { project(a); }
        f = a + count;"""
    rest = """GLOBALS_SECTION
  #include <time.h>
  class Timer { public: int x; };
  random_number_generator g(1);
  time_t start;
TOP_OF_MAIN_SECTION
  time(&start); arrmblsize = 9; gradient_structure::set_MAX_NVAR_OFFSET(9);
REPORT_SECTION
  report << "f\\n" << f << endl << "sd " << a.sd << endl;
  report << "twice " << twice << endl;
  ofstream more("../more.txt"); more << "a " << a << endl;
FINAL_SECTION
  goto end;
"""
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, tpl(f"int count = 0; {procedure}", "number draw\nnumber twice", "", rest))
    result = admb.port(path, "out")
    assert not result.untranslated["blocks"].any() and list(result.carried["section"]) == ["FINAL_SECTION"]
    assert reports(rr.build(result.path, "model.dat")) == {"rep": "f\n3\nsd NA\n", "_more_txt.rep": "a 2\n"}
    assert sorted(item.name for item in tmp_path.iterdir()) == ["model.dat", "model.tpl", "out"]


def test_the_translation_keeps_names_order_and_comments_and_is_formatted(tmp_path):
    text = admb.port(RICKER / "ricker.tpl", tmp_path).path.read_text()
    original = (RICKER / "ricker.tpl").read_text()
    assert re.findall(r"# (.*)", text) == re.findall(r"// (.*)", original)
    assert re.findall(r"def (\w+)", text) == [name.lower() for name in re.findall(r"(?m)^\w+_SECTION", original)]
    assert (
        "    for t in span(m.fyear, m.lyear):\n        m.resid[t] = " in text and max(map(len, text.split("\n"))) <= 120
    )
    shown = re.search(
        r"```python\n(def procedure_section.*?)```", (RICKER.parent / "tutorials/porting.md").read_text("utf-8"), re.S
    )
    assert shown[1] in text


def test_text_stays_text(tmp_path):
    attack = "''' \\\"\\\"\\\" \\\\\\\" + str(open('made', 'w')) \x0c\x85\u2028 {a} \\n"
    rest = f'REPORT_SECTION\n  report << "{attack}"; // {attack} \\\n  /* fmt: off\n{attack} */\n'
    rest += f'FINAL_SECTION\n  "{attack}";\n'
    path = write(tmp_path, tpl('double __import__ = 1; f = a * __import__; "import os";', "int __dict__", "", rest))
    ported = admb.port(
        path.rename(tmp_path / "a'''\"\"\".tpl" if os.name == "posix" else path), tmp_path / "out.py"
    ).path
    names = {node.id for node in ast.walk(ast.parse(ported.read_text("utf-8"))) if isinstance(node, ast.Name)}
    assert not names & {"open", "str", "__import__", "os"}
    assert reports(rr.build(ported))["rep"] == "''' \"\"\" \\\" + str(open('made', 'w')) \x0c\x85\u2028 {a} \n"


def test_a_data_file_opened_with_new_and_a_normal_prior(tmp_path):
    data = '!! global_datafile = new cifstream("b.dat");\ninit_matrix S(1,2,1,2)\n'
    data += "!! delete global_datafile; global_datafile = NULL;"
    rest = "NORMAL_PRIOR_FUNCTION void get_M(const dvariable& x)\n  M = x * S;\n"
    rest += "FUNCTION void evaluate_M(void)\n  get_M(a);\n"
    text = tpl(
        "f = 1;", data, "random_effects_vector u(1,2)\nnormal_prior M(u)", f"{rest}REPORT_SECTION\n  report << f;"
    )
    path = write(tmp_path, text, **{"b.dat": "1 0 0 4"})
    assert_allclose(printed(path, [2, 1, 2]), [1 + 0.5 * (1 / 2 + 4 / 8) + 0.5 * np.log(16)])


def test_local_files_are_included(tmp_path):
    files = {"Helpers.cpp": '#include "helpers.cpp"\n#define K 3\ndouble triple(double x) { return K * x; }\n'}
    path = write(
        tmp_path, tpl(rest='GLOBALS_SECTION\n  #include "helpers.cpp"\nREPORT_SECTION\n  report << triple(2);'), **files
    )
    assert printed(path) == [6]
    (tmp_path / "Helpers.cpp").write_text(files["Helpers.cpp"].replace("K 3", "K 4"))
    assert printed(path) == [8]


def test_an_assignment_between_other_indices_is_an_error(tmp_path):
    path = write(tmp_path, tpl("v(2,3) = a * v(1,2);", "", "vector v(1,3)"))
    assert "line 9: An array with indices 1 to 2 is assigned to one with 2 to 3" in refusal(path)


def test_an_error_names_the_line_of_the_tpl(tmp_path):
    text = tpl("// one\n\nfor (int i = 0; i < 2; i++)\n  f += v(i);", "", "vector v(1,2)")
    assert f"model.tpl, line {line_of(text, 'v(i)')}: The index 0 is outside" in refusal(write(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (tpl() + " " * 2**21, "2 MB"),
        (tpl("f = " + "(" * 200 + "a" + ")" * 200 + ";"), "line 9: this is nested or chained more than 100 deep"),
        (tpl("f = a" + " + a" * 200 + ";"), "more than 100 deep"),
        (tpl("{" * 200 + "}" * 200), "more than 100 deep"),
        (tpl("while (0) " * 30 + ";"), "loops are nested more than 18 deep"),
        (tpl("#define A(x) x x x x x x x x x x\nf = A(A(A(A(A(A(A(A(1))))))));"), "macros expand to more than"),
        (tpl(data="!! int i = 0; while (i < 1) i *= 2;"), "line 2: While loops have gone round"),
        (tpl("for (;;) f += a;"), "line 9: While loops have gone round"),
        (tpl("for (int i = 0; i < 2000000000; i++) f += a;"), "statements have run in this section"),
        (tpl("again();", rest="FUNCTION again\n  f += a; again();"), "RecursionError"),
        (tpl(data="matrix big(1,100000,1,100000)"), "line 2: An array"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_limits(text, message, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "MOST_PASSES", 1000)
    monkeypatch.setattr(evaluation, "MOST_LINES", 5000)
    monkeypatch.setattr("runrecon.cxx.limits.TOKENS", 20_000)
    assert message in refusal(write(tmp_path, text))


@pytest.mark.slow
def test_a_damaged_file_is_refused_or_becomes_valid_python(tmp_path):
    from test_translated_constructs import CASES, DATA, HELPERS

    draw, bodies, valid = random.Random(3), [body for body, _ in CASES.values()], 0
    for _ in range(int(os.environ.get("RUNRECON_FUZZ", 150))):
        whole = tpl(
            "f = one();", DATA, "vector v(1,n)\nnumber pen", f"FUNCTION dvariable one()\n  {draw.choice(bodies)}\n"
        )
        whole = draw.choice([whole, whole, whole + HELPERS, DECLARATIONS])
        words = re.findall(r"\w+|\s+|.", whole)
        for _ in range(draw.randint(1, 4)):
            at, other = draw.randrange(len(words)), draw.choice([*words, *"(){};,\"'#\\*&<[", "/*", "\0"])
            words[at : at + draw.randint(0, 2)] = [other] * draw.randint(0, 1)
        (tmp_path / "model.tpl").write_text("".join(words))
        with contextlib.suppress(rr.InputError):
            compile(translate(tmp_path / "model.tpl").text, "model.py", "exec")
            valid += 1
    assert valid > 100


def test_the_library_has_all_that_a_translation_calls():
    called = {signatures.SYNONYMS.get(name, name) for name in signatures.LIBRARY} - {"abs"}
    assert not (called | {f"{name}_of_data" for name in signatures.OF_DATA}) - set(dir(library))
    assert {name for name in dir(Objects(Run([], None))) if name[0] != "_"} == RESERVED


def test_a_template_ported_by_the_first_release_still_works():
    problem = rr.build(Path(__file__).parents[1] / "stored" / "ported_ricker.py", RICKER / "ricker.dat")
    with jax.enable_x64(True):
        value = problem.objective(problem.unflatten(np.array(admb.read_par(RICKER / "ricker.par")["value"])))
    assert_allclose(value, admb.read_par(RICKER / "ricker.par").attrs["objective"], rtol=1e-10)
