"""Each construct of C++ and trap of ADMB, on plain numbers and as recorded. ADMB 13.2 gives these values too."""

# ruff: noqa: E501 (each case keeps to one line)

import math
import operator
import random

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tpls import printed, tpl, write

import runrecon as rr

DATA = "init_int n\ninit_vector d(1,n)\ninit_ivector k(1,n)\ninit_matrix D(1,2,1,2)\nint i\nint j"
DAT = "3  1.5 2.5 4  3 1 2  4 1 1 3"
HELPERS = """\
FUNCTION void twice(dvariable& x, int& count)
  x *= 2; count++;
FUNCTION void element(prevariable x)
  x *= 2;
FUNCTION void doubled(dvar_vector x)
  x *= 2;
FUNCTION void copied(dvariable x)
  x *= 2;
FUNCTION int whole(double x)
  return x;
FUNCTION int fib(int x)
  if (x < 2) return x;
  return fib(x - 1) + fib(x - 2);
FUNCTION dvariable bumps()
  pen += 10; return 1.0;
FUNCTION uses_j
  for (j = 1; j < 7; j++) pen += j;
FUNCTION sees_j
  pen += j;
FUNCTION dvariable bent(const dvariable& x)
  if (x > 1) return 2 * x;
  return x * x;
FUNCTION dvariable bell(const dvariable& x)
  return a * x * x;
GLOBALS_SECTION
  #include <admodel.h>
  #define TINY 0.25
  #define SUM(x, y) x + y
  #define JOIN(x) my_##x
  #if defined(TINY) && !defined(OTHER)
  int chosen = 1;
  #else
  int chosen = 2;
  #endif
  int kind(int x) { return 1; }
  int kind(double x) { return 2; }
  int kind(const dvector& x, int more = 3) { return more; }
  template <typename T> T half(T x) { return x / 2; }
  void cast(const dvariable& _x) { dvariable& x = (dvariable&) _x; x += 1; }
"""
# Each is the body of a function that returns a number. `a` is 2, and `v` is a * d: 3, 5, 8.
CASES = {
    "integer division": ("return a + 1/2 + -7/2 + n/2 + -7%3 + 1/2.;", 2 + 0 - 3 + 1 - 1 + 0.5),
    "assigning to an int": ("int x = 2.9; x += 0.9; x *= 1.6; x /= 2; return x + whole(-1.9) + int(d(2));", 1 - 1 + 2),
    "an ivector truncates": ("ivector w(d); w(1) = -3.7; return w(1) + w(2) + w(3) / 3;", -3 + 2 + 1),
    "an ivector over an int": ("return (k / 2)(1) + sum(k) / 4 + max(k) / 2;", 1.5 + 1 + 1),
    "functions of ints": ("return square(3) / 2 + pow(3, 2) / 2 + abs(-7) / 2;", 4.5 + 4.5 + 3),
    "a float": ("float x = 0.1; return (x - 0.1) * 1e9;", (float(np.float32(0.1)) - 0.1) * 1e9),
    "a bool": ("bool b = 0.5, c = n > 1; b += 1; return a + b + c;", 4),
    "division by zero": ("double x = 0; int z = 0; return exp(-1 / x) + 1 / (1.0 / z) + a;", 2),
    "comparisons are numbers": ("return (a > 1) + (a > 0) - (3 > 2 > 1) + 4 * !n + 8 * (n && 5) - (n > 1);", 9),
    "products": ("dvar_matrix M = a * D; return v * d + (M * M)(1,2) + (v(1,2) * M)(2) + (M * d(1,2))(1);", 49 + 28 + 36 + 17),
    "by element": ("return sum(elem_prod(v, d)) + sum(elem_div(v, d)) + sum(6 / v(1,1));", 49 + 6 + 2),
    "a slice keeps its indices": ("return v(2,3)(2) + v(2,3).indexmin();", 7),
    "a slice shares": ("dvar_vector s = v(2,3); s(2) = a; s *= 3; return sum(v);", 3 + 6 + 24),
    "a row shares": ("dvar_matrix M = a * D; dvar_vector r = M(2); r = a; return sum(M);", 14),
    "a column is a copy": ("dvar_matrix M = a * D; dvar_vector c = column(M, 1); c = 0; dvar_matrix T = trans(M); T = 0; return sum(M);", 18),
    "++ and -- move indices": ("dvar_vector w(1,3); w(2,3) = ++v(1,2); w(1,1) = --v(2,2); return w * d;", 7.5 + 7.5 + 20),
    "shift moves the vector itself": ("dvar_vector w = v; w.shift(5); ++w; return w(6) + v(1) + w.indexmax();", 14),
    "declaring shares": ("dvar_vector w = v; w(1) = a; return v(1);", 2),
    "assigning copies": ("dvar_vector w(1,3); w = v; w(1) = a; return v(1);", 3),
    "converting copies": ("dvar_vector w = d; w(1) = a; dvector c = value(v); c(1) = 0; return d(1) + v(1);", 4.5),
    "the unallocated share": ("dvar_vector w; w = v; w(1) = a; return v(1) + w.indexmax();", 5),
    "arguments": ("dvariable x = a; int c = 0; twice(x, c); copied(x); doubled(v); element(v(1)); return x + c + v(1);", 17),
    "a reference cast from const": ("dvariable x = a; cast(x); return x;", 3),
    "gathering": ("return v(k) * d;", 12 + 7.5 + 20),
    "ragged": ("dvar_matrix R(1,3,1,k); R = a; R(1,3) = 5; return sum(R) + size_count(R) + rowsum(exp(0 * R))(1);", 15 + 6 + 3),
    "allocated by rows": ("dvar_matrix R(1,2); R(1).allocate(0,1); R(1) = a; R(2) = v * 1.0; return R(1,0) + R(2,3);", 10),
    "higher arrays": ("dvar4_array A(1,2,0,1,3,4,1,3); A.initialize(); A(2,0,4) = v; A(2)(1)(3)(2) = a; return sum(A(2,0)) + A(2,1,3,2);", 18),
    "an array of C": ("double c[3] = {1, 2}; c[2] = 7; return a * c[1] + c[2];", 11),
    "a counter after its loop": ("int t; for (t = 1; t <= n; t++) pen += t; return pen + t;", 10),
    "a shared counter after its loop": ("for (i = 1; i < n; i++) pen += 1; return a * i;", 6),
    "a counter that a function reads": ("for (j = 1; j <= n; j++) sees_j(); return pen;", 6),
    "a counter changed in its loop": ("for (int t = 1; t <= 6; t++) { pen += t; t++; } return pen;", 9),
    "a counter that an inner loop uses": ("for (i = 1; i < 9; i++) for (i = 1; i < 9; i += 3) pen += i; return pen;", 12),
    "a counter that a function uses": ("for (j = 1; j < 5; j++) { pen += 1; uses_j(); } return pen;", 22),
    "an end changed in its loop": ("int e = 6; for (int t = 1; t <= e; t++) { pen += t; e--; } return pen;", 6),
    "other strides": ("for (int t = 9; t > 2; t -= 3) pen += t; for (int t = 1; t < 2.5; ++t) pen += t; return pen;", 21),
    "a double counts": ("for (double x = 0; x < 1; x += 0.25) { if (x == 0.5) continue; pen += x; } return pen;", 1),
    "do and while": ("int t = 9; do { t++; if (t == 10) continue; pen += 1; } while (t < 3); while (t-- > 8) pen += t; return pen + t;", 24),
    "increments within": ("int t = 1; v(t++) = a; v(++t) = a; if (t > 5 && t++) t = 0; return sum(v) + t;", 12),
    "a chain of assignments": ("dvariable x, y; x = y = a; return (x += 1, x * y);", 6),
    "a hidden variable": ("int t = 1; { int t = 5; pen += t; } for (int t = 1; t < 3; t++) pen += t; return pen + t;", 9),
    "switch": ("for (int t = 1; t < 6; t++) switch (t) { case 1: pen += 1; case 2: case 3: { pen += 10; break; } default: pen += 100; break; case 5: continue; } return pen;", 131),
    "a break within a case": ("switch (n) { case 3: if (d(1) > 1) break; pen += 1; default: pen += 2; } return pen + a;", 2),
    "tests of a parameter": ("dvariable x = 0; if (a < 0) x = log(-a); else if (a > 1 && v(1) > 2) x = bent(a) + bent(a / 4); return x;", 4.25),
    "a loop that a parameter ends": ("for (int t = 1; t <= n; t++) { if (v(t) > 6) break; pen += v(t); } return pen;", 8),
    "an index from a parameter": ("int t = int(value(a)); return v(t);", 5),
    "a sum that its term changes": ("pen += bumps(); return pen;", 11),
    "recursion": ("return fib(7) * a;", 26),
    "overloads and templates": ("return kind(1) + 10 * kind(1.) + 100 * kind(d) + half(5) + half(5.);", 325.5),
    "macros": ("double JOIN(x) = TINY; return SUM(1, 2) * 3 + my_x + chosen;", 8.25),
    "names that Python has taken": ("double lambda = 1, in = 2, range = 3, span = 4, m = 5; for (int t = 1; t < 3; t++) pen += 1; return lambda + in + range + span + m + pen;", 17),
    "mfexp": ("return log(mfexp(35 * a)) + log(mfexp(-35 * a)) + log(mfexp(-10 * v))(3) + log(mfexp(10 * v))(3);", -20 + math.log(41 / 21)),
    "posfun": ("dvariable x = posfun(a, 4., pen); x += pen; return x + sum(posfun(v, 4., pen));", 4 / 1.5 + 0.04 + 3.2 + 13),
    "posfun's penalty": ("posfun(v, 6., pen); posfun(a, 1., pen); return pen;", 0.1),
    "sfabs": ("return 1e4 * sfabs(a / 4000) + sfabs(-a);", 3.75 + 2),
    "cumd_norm": ("return 1e6 * (cumd_norm(a / 2) - 0.8413447);", 0.040437438),
    "gammln of data": ("return 1e7 * (gammln(50 * a) - gammln(100.));", 0.000923),
    "a variance over n": ("return var(v) + square(std_dev(d)) + norm2(v) + mean(v);", 38 / 9 + 9.5 / 9 + 98 + 16 / 3),
    "algebra": ("dvar_matrix M = a * D; return det(M) + exp(ln_det(M)) + 44 * inv(M)(1,2) + 44 * solve(M, v(1,2))(1) + square(choleski_decomp(M)(1,1));", 88 - 2 + 8 + 8),
    "differences": ("return first_difference(v(2,3))(2) + second_difference(v).elem(1) + colsum(outer_prod(v, d))(1);", 3 + 1 + 24),
    "densities": ("return dnorm(a, 1., 2.) + dgamma(a, 2., 3.) + dnorm(a, 1., 0.);", math.log(2 * (2 * math.pi) ** 0.5) + 0.125 + 6 - math.log(18)),
    "a spline is level at its ends": ("dvector x(1,2); x.fill_seqadd(0, 1); vcubic_spline_function s(x, v(1,2)); return s(0.25);", 3.3125),
    "an integral": ("return adromb(&model_parameters::bell, 0., 3., 2);", 18),
    "random numbers": ("random_number_generator g(123); double u = randu(g); return u + randn(g);", -0.711894948353),
    "strings": ('adstring s = "ab" + str(12); if (s(2,3) == adstring("b1")) pen += s.size(); return pen + atoi(s(3,4));', 16),
}  # fmt: skip


def model_of_cases():
    calls = "".join(f"v = a * d; pen = 0; out({i}) = case{i}();\n" for i in range(1, len(CASES) + 1))
    functions = "".join(f"FUNCTION dvariable case{i}()\n  {body}\n" for i, (body, _) in enumerate(CASES.values(), 1))
    objects = f"vector v(1,n)\nnumber pen\nsdreport_vector out(1,{len(CASES)})"
    report = "REPORT_SECTION\n  report << setprecision(12) << out;\n"
    return tpl(f"{calls}f = square(a - 2);", DATA, objects, functions + HELPERS + report)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Through the file that `port` writes."""
    path = write(tmp_path_factory.mktemp("cases"), model_of_cases(), DAT)
    ported = rr.admb.port(path, path.parent).path
    problem = rr.build(ported)
    with jax.enable_x64(True):
        recorded = jax.jit(lambda p: problem.report(p)["out"].value)(problem.parameters())
    return dict(zip(CASES, zip(printed(ported), np.array(recorded), strict=True), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_construct(case, results):
    assert_allclose(results[case], CASES[case][1], rtol=1e-9, atol=2e-6 * (case in ("gammln of data", "cumd_norm")))


def _divide(a, b):
    return math.trunc(a / b) if type(a) is type(b) is int else a / b


OPERATORS = [
    {"||": lambda a, b: int(bool(a or b))},
    {"&&": lambda a, b: int(bool(a and b))},
    {"==": lambda a, b: int(a == b), "!=": lambda a, b: int(a != b)},
    {"<": lambda a, b: int(a < b), ">=": lambda a, b: int(a >= b)},
    *[{"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": _divide}],
]


def expression(draw, depth):
    """Text with only the brackets that C++ needs, how tightly it binds, and its value."""

    def operand(level):
        text, own, value = expression(draw, depth - 1)
        return text if own >= level else f"({text})", value

    choice = draw.random() if depth else 1
    if choice < 0.7:
        level = draw.choices(range(6), [1, 1, 1, 2, 6, 8])[0]
        mark, function = draw.choice(list(OPERATORS[level].items()))
        (left, a), (right, b) = operand(level), operand(level + 1)
        return (f"{left} {mark} {right}", level, function(a, b)) if b or mark != "/" else (left, level, a)
    if choice < 0.82:
        mark, function = draw.choice(
            [("- ", operator.neg), ("!", lambda a: int(not a)), ("(int)", int), ("(double)", float)]
        )
        text, value = operand(6)
        return mark + text, 6, function(value)
    if choice < 0.9:
        (test, holds), (left, a), (right, b) = operand(0), operand(0), operand(-1)
        return f"{test} ? {left} : {right}", -1, type(a + b)(a if holds else b)
    text, value = draw.choice(
        [("n", 3), ("d(2)", 2.5), ("k[1]", 3), ("D(2)(2)", 3.0), ("7", 7), ("2", 2), ("0", 0), (".5", 0.5)]
    )
    return text, 7, value


def test_random_expressions_have_the_value_that_c_gives(tmp_path):
    draw = random.Random(1)
    texts, _, values = zip(*(expression(draw, 4) for _ in range(300)), strict=True)
    report = "REPORT_SECTION\n" + "".join(f'  report << ({text}) << " ";\n' for text in texts)
    assert_allclose(printed(write(tmp_path, tpl(data=DATA, rest=report), DAT)), values, rtol=1e-11)


def test_random_views_reach_the_elements_that_their_indices_name(tmp_path):
    draw, lines, expected = random.Random(2), [], []
    for _ in range(40):
        (top, rows), (left, columns) = ((draw.randint(-3, 2000), draw.randint(1, 4)) for _ in "ab")
        cells, row = np.zeros((rows, columns)), draw.randrange(rows)
        view, first, text = cells[row], left, f"M({top + row})({left},{left + columns - 1})"
        for _ in range(draw.randint(1, 4)):
            low, by = draw.randrange(len(view)), draw.randint(-9, 9)
            high = draw.randrange(low, len(view))
            text, view, first = f"{text}({first + low},{first + high})", view[low : high + 1], first + low
            text, first = draw.choice(
                [(f"(++{text})", first + 1), (f"(--{text})", first - 1), (f"{text}.shift({by})", by)]
            )
        view[:] = 1
        view[-1] += 2
        lines.append(
            f"{{ dmatrix M({top},{top + rows - 1},{left},{left + columns - 1}); dvector w = {text}; w = 1; "
            f'w({first + len(view) - 1}) += 2; report << M << " " << w.indexmin() << " "; }}'
        )
        expected += [*cells.ravel(), first]
    assert printed(write(tmp_path, tpl(rest="REPORT_SECTION\n  " + "\n  ".join(lines)))) == expected
