"""A .tpl is translated as ADMB compiles it, with a warning, or not at all: nothing that a fit needs goes missing."""

import re

import pytest
from tpls import line_of, printed, tpl, write

import runrecon as rr
from runrecon.admb.porting import predefined
from runrecon.admb.porting.translation import translate

REPORT = "REPORT_SECTION\n  report << f;\n"


def objective(folder, procedure, rest="", **files):
    return printed(write(folder, tpl(procedure, rest=rest + REPORT), **files))[0]


def refusal(path):
    with pytest.raises(rr.InputError) as error:
        rr.build(path)
    return str(error.value)


def warnings(folder, text, **files):
    return " ".join(translate(write(folder, text, **files)).warnings)


def test_a_file_is_included_whatever_its_suffix_and_as_often_as_it_is_named(tmp_path):
    (tmp_path / "parts").mkdir()
    files = {
        "penalty.txt": "f += 10;",
        "once.h": "#pragma once\nf += 100;",
        "parts/outer.inc": '#include "inner"',
        "parts/inner": "f += 1000; // C:\\runs\\\nf += 10000;\n",
    }
    names = ["penalty.txt", "penalty.txt", "once.h", "once.h", "parts\\outer.inc"]
    assert objective(tmp_path, "f = a;\n" + "\n".join(f'#include "{name}"' for name in names), **files) == 1122
    (warning,) = translate(tmp_path / "model.tpl").warnings
    assert "line 14 (inner, line 1) of the .tpl ends in a backslash" in warning


@pytest.mark.parametrize(
    "text",
    [
        tpl('f = a;\n#include "penalty.h"'),
        tpl("f = a;\n#include <penalty.h>"),
        tpl(rest='GLOBALS_SECTION\n  #include "penalty.h"\n'),
        tpl(data='!! #include "penalty.h"'),
    ],
)
def test_a_missing_file_is_refused(text, tmp_path):
    assert re.search(rf"line {line_of(text, 'penalty')}: .*\s+penalty.h is not found", refusal(write(tmp_path, text)))


def test_headers_of_the_system_need_not_be_there(tmp_path):
    names = ["<admodel.h>", '"admodel.h"', '"admb2r.cpp"', "<time.h>", '"math.h"', "<vector>", "<sys/stat.h>"]
    rest = "GLOBALS_SECTION\n" + "".join(f"  #include {name}\n" for name in names)
    assert not warnings(tmp_path, tpl(rest=rest + 'REPORT_SECTION\n  #include "tables.cxx"\n'))
    text = tpl(rest=rest + "  #include <tools.h>\n")
    assert f"included at line {line_of(text, 'tools')} of" in warnings(tmp_path, text)


@pytest.mark.parametrize(("first", "value"), [("", 3), ("  #include <admodel.h>\n", 3.14159265359)])
def test_admbs_macros_exist_from_where_its_header_is_included(first, value, tmp_path):
    rest = f"GLOBALS_SECTION\n{first}  #ifndef PI\n  #define PI 3.0\n  #endif\n"
    assert objective(tmp_path, "f = PI;", rest) == value


@pytest.mark.parametrize(("host", "weight"), [("Linux", 1), ("Windows with g++", 2), ("macOS", 1)])
def test_the_macros_are_those_of_the_users_system_with_a_warning_if_that_matters(host, weight, tmp_path, monkeypatch):
    monkeypatch.setattr(predefined, "HOST", host)
    rest = "GLOBALS_SECTION\n  #ifdef _WIN32\n  #define W 2\n  #else\n  #define W 1\n  #endif\n"
    assert objective(tmp_path, "f = W * a;", rest) == 2 * weight
    (warning,) = translate(tmp_path / "model.tpl").warnings
    assert f"at line 11 of the .tpl. It is translated as for {host}, and differs" in warning
    assert not warnings(tmp_path, tpl("f = a; cout << W;", rest=rest))
    rest = "GLOBALS_SECTION\n  #if defined __APPLE__ || defined __linux\n  #define W 1\n  #endif\n"
    rest += "  #if defined _WIN32\n  #define W 1\n  #endif\n"
    assert objective(tmp_path, "f = W * a;", rest) == 2 and not translate(tmp_path / "model.tpl").warnings


def test_a_keyword_may_be_indented_where_admb_allows_it(tmp_path):
    text = re.sub(r"(?m)^(DATA|PARAMETER|INITIALIZATION|PROCEDURE)", r" \1", tpl(rest=REPORT))
    assert printed(write(tmp_path, text)) == [4]
    for keyword in "FUNCTION more", "REPORT_SECTION":
        text = tpl(f"f = a;\n{keyword}\nf += 1;")
        assert re.search(rf"line {line_of(text, keyword)}: .*first column", refusal(write(tmp_path, text)))


def test_a_backslash_hides_only_what_it_hides_in_admb(tmp_path):
    data = "init_int n // C:\\\ninit_int k\n// C:\\\n!! n += 10; // C:\\\n!! n += 100;\n!! n += k;"
    assert printed(write(tmp_path, tpl("f = n;", data, rest=REPORT), "1 2")) == [13]
    text = tpl(data="!! int n = 1; // C:\\\ninit_int k")
    assert re.search(r"line 2: .*\s+this comment ends in a backslash", refusal(write(tmp_path, text, "1")))


@pytest.mark.parametrize(
    ("procedure", "rest", "place", "reason"),
    [
        ("f = a; /* open\nf += 1;", "", "open", "never closed"),
        ("f = a;\nlike;", "FUNCTION like\n  f += 1;\n", "like;", "Write like()"),
        ("f = like();", "FUNCTION dvariable like()\n  a * a;\n", "FUNCTION", "like has no return"),
        ("f = like();", "FUNCTION dvariable like()\n  if (0) return a;\n", "FUNCTION", "like ends without a return"),
        ("f = sum(outer_prod(dvector(1,9000), dvector(1,9000)));", "", "outer_prod", "9,000 by 9,000"),
        ("dvector x(1,5000); cubic_spline_function s(x, x); f = s(1.);", "", "spline", "5,000 by 5,000"),
        ("f = norm(a);", "GLOBALS_SECTION\n  namespace { double norm(double x) { return x; } }\n", "f = n", "be read"),
    ],
)
def test_a_fault_is_refused_with_its_line(procedure, rest, place, reason, tmp_path):
    text = tpl(procedure, rest=rest)
    assert re.search(rf"line {line_of(text, place)}: .*{re.escape(reason)}", refusal(write(tmp_path, text)), re.S)


def test_a_function_whose_value_is_not_used_needs_no_return(tmp_path):
    rest = "FUNCTION dvariable twice(dvariable& x)\n  x *= 2;\n"
    assert objective(tmp_path, "dvariable x = a; twice(x); f = x;", rest) == 4


@pytest.mark.parametrize(
    ("procedure", "warns"),
    [
        ("for (int i = 1; i <= 2; i++) one(u(i), a);\nf += square(a);", True),
        ("for (int i = 1; i <= 2; i++) one(u(i), a);\nprior();", True),
        ("f = 0;\nfor (int i = 1; i <= 2; i++) one(u(i), a);", False),
        ("for (int i = 2; i <= 2; i++) one(u(i), u(i - 1));\nf += square(a);", False),
    ],
)
def test_a_term_outside_the_separable_functions_is_warned_of(procedure, warns, tmp_path):
    rest = "SEPARABLE_FUNCTION void one(const dvariable& x, const dvariable& y)\n  f += square(x - y);\n"
    text = tpl(procedure, "", "random_effects_vector u(1,2)", rest + "FUNCTION prior\n  f += square(a);\n")
    told = warnings(tmp_path, text)
    assert f"SEPARABLE_FUNCTION at line {line_of(text, 'f += square(a)')} of" in told if warns else not told


def test_a_file_that_is_written_and_read_back_is_warned_of(tmp_path):
    writes, reads = '!! ofstream out("x.dat"); out << 3;', '!! ifstream in("x.dat"); in >> x;'
    assert "that it writes at line 3 " in warnings(tmp_path, tpl(data=f"number x\n{writes}\n{reads}"))
    assert not warnings(tmp_path, tpl(data=f"number x\n{reads}\n{writes}"))


def test_only_what_bears_on_the_fit_is_warned_of(tmp_path):
    procedure = "f = a * a; v = a; unused = sum(fabs(v)); v /= v(1); time_t now; time(&now);"
    assert not warnings(tmp_path, tpl(procedure, "", "vector v(1,2)\nnumber unused"))


@pytest.mark.slow
def test_fit_and_port_both_warn_and_so_does_the_ported_file(command, tmp_path):
    text = tpl("v = a;\nunused = mystery(a);\nf = square(a - 3) + sum(fabs(v));", "", "vector v(1,2)\nnumber unused")
    path = write(tmp_path, text)
    for arguments in ("fit", path), ("port", path), ("check", "model.py"):
        status, out, err = command(*arguments)
        told = " ".join((out + err).split())
        assert status == 0
        assert f"gradient is wrong at line {line_of(text, 'fabs')} " in told
        assert f"line {line_of(text, 'mystery')} of the .tpl is left out" in told
