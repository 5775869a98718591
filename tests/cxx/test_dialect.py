"""The front end with a dialect that is not ADMB's: its vectors count from 0, multiply by element, and are copied."""

import re
from pathlib import Path

import numpy as np
import pytest

from runrecon import cxx
from runrecon.cxx import operators, passes, syntax, writer
from runrecon.cxx.dialect import Dialect, Functions, LibraryFunction, Methods, Operators, Types, Wording
from runrecon.cxx.expression_parser import Grammar
from runrecon.cxx.ir import Code, Unit, walk_steps
from runrecon.cxx.lexer import Lexer
from runrecon.cxx.parser import Parser
from runrecon.cxx.preprocessor import Preprocessor, Toolchain
from runrecon.cxx.value_types import DOUBLE, INT, STANDARD_TYPES, ValueType

TYPE_NAMES = {**STANDARD_TYPES, "series<double>": ValueType("double", 1), "series<int>": ValueType("int", 1)}
GRAMMAR = Grammar("Toy", TYPE_NAMES, class_templates={"series"}, open_namespaces=("std", "toy"))
TOOLCHAIN = Toolchain(Lexer(), GRAMMAR, main_file="the model", find_file=lambda folders, name: None)
RUNTIME = {"double": lambda x: np.array(x, float), "total": np.sum, "idiv": lambda a, b: int(a / b)}


def total(emitter, name, arguments, value_is_used):
    return emitter.call("total", *arguments, result=DOUBLE)


def size(emitter, array, name):
    return Code(f"len({array.text})", INT, native=True)


TOY = Dialect(
    Wording("Toy"),
    types=Types(TYPE_NAMES),
    operators=Operators(binary={("*", "array", "array"): operators.elementwise}),
    functions=Functions(library={"stats::total": LibraryFunction(total)}),
    methods=Methods(shape_queries={"size": size}),
)


def translate(source):
    preprocessor = Preprocessor(TOOLCHAIN, Path(), len(source), "Linux")
    *tokens, end = TOOLCHAIN.lexer.tokenize(source)
    statements = Parser([*preprocessor.run(tokens), end], GRAMMAR).statements(Parser.file_scope_statement)

    def one_pass(facts):
        unit = Unit("m", TYPE_NAMES, facts)
        for statement in statements:
            if isinstance(statement, syntax.Function):
                unit.add_function(statement)
        passes.emit_unit(unit, TOY, fit=list(unit.routines.values()), report=[])
        return unit

    return passes.to_fixed_point(one_pass)


def errors(unit):
    return [step.error for routine in unit.routines.values() for step in walk_steps(routine.steps) if step.error]


def run(source, *arguments):
    """Return the value of the function `f`, and the text of the module."""
    unit = translate(source)
    assert not errors(unit)
    text = "\n".join(line.text for routine in unit.routines.values() for line in writer.routine_lines(routine, "m"))
    namespace = dict(RUNTIME)
    exec(text, namespace)
    return namespace["f"](None, *arguments), text


def test_the_dialect_says_what_a_product_of_vectors_is():
    source = """
    #define SQUARE(x) ((x) * (x))
    double f(const toy::series<double>& a, series<double> b) {
      series<double> product = a * b;  // by element
      double sum = 7 / 2;
      for (int i = 0; i < product.size(); i++) sum += i * product(i);
      return sum + stats::total(SQUARE(b));
    }
    """
    value, text = run(source, np.array([1.0, 2.0, 3.0]), np.array([4.0, 5.0, 6.0]))
    assert value == 3 + (10 + 2 * 18) + (16 + 25 + 36)
    assert "product = a * b  # by element" in text
    assert "for i in range(0, len(product)):" in text


@pytest.mark.parametrize(
    ("statement", "first"),
    [
        ("series<double> w = v; w(0) = 9;", 1),
        ("series<double>& w = v; w(0) = 9;", 9),
        ("by_value(v);", 1),
        ("by_reference(v);", 9),
    ],
)
def test_arrays_are_copied_unless_the_dialect_shares_them(statement, first):
    source = f"""
    void by_value(series<double> x) {{ x(0) = 9; }}
    void by_reference(series<double>& x) {{ x(0) = 9; }}
    double f(series<double>& v) {{ {statement} return v(0); }}
    """
    assert run(source, np.array([1.0, 2.0]))[0] == first


def test_template_arguments_choose_the_overload():
    source = """
    int which(series<int> x) { return 1; }
    int which(series<double> x) { return 2; }
    int f(series<int> counts) { return 10 * which(counts) + which(series<double>(counts)); }
    """
    assert run(source, np.array([1, 2]))[0] == 12


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("v = v + v;", r"\+ between a vector and a vector has no translation"),
        ("v = elem_prod(v, v);", "elem_prod is not a function .* nor among the functions of Toy"),
        ("dvector w(1, 3);", "the type dvector has no translation. Use Toy's"),
        ("v.initialize();", "the method initialize of a vector is not translated"),
    ],
)
def test_what_the_dialect_lacks_is_refused(statement, reason):
    (error,) = errors(translate(f"void f(series<double> v) {{ {statement} }}"))
    assert re.match(reason, error)


def test_the_package_names_nothing_of_admb():
    words = re.compile(r"(?i:admb|admodel|dvar|dvector|ivector|adstring|df1b2|ad_comm|\btpl\b)|_SECTION|\bFUNCTION\b")
    for path in Path(cxx.__file__).parent.glob("*.py"):
        assert not words.findall(path.read_text(encoding="utf-8")), path.name
