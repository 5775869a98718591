"""The built-in operators as Python's, with what C++ means by each. Those of arrays are looked up in the dialect."""

from collections.abc import Sequence
from dataclasses import replace

from runrecon.cxx.emitter import Emitter, may_be_negative
from runrecon.cxx.evaluation_order import emit_indices, pin_array
from runrecon.cxx.ir import (
    AND,
    ATOM,
    COMPARISON,
    CONDITIONAL,
    NOT,
    OR,
    PRODUCT,
    SIGN,
    SUM,
    Code,
    Untranslatable,
    comma_separated,
    literal,
)
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import BOOL, DOUBLE, INT, STRING, ValueType, common_type

_PRECEDENCE = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "@": PRODUCT}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SMALL_FACTOR = 1000  # A product with a literal below this is not checked for overflow.


def binary(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return the result of any binary operator that always evaluates both its operands."""
    if operator in ("&", "|") and left.type.base == right.type.base == "bool":
        return _connective(operator == "&", left, right)
    if left.type == right.type == STRING and operator == "+":
        return infix("+", left, right, STRING)
    if left.type == right.type == STRING and operator in ("==", "!="):
        return Code(f"{left.operand(SUM)} {operator} {right.operand(SUM)}", BOOL, COMPARISON)
    left, right = emitter.as_number(left), emitter.as_number(right)
    rule = emitter.dialect.operators.binary.get((operator, left.type.category, right.type.category))
    if rule:
        return rule(emitter, operator, left, right)
    if left.type.rank or right.type.rank:
        raise no_such_operator(operator, left, right)
    return _arithmetic(emitter, operator, left, right)


def infix(operator: str, left: Code, right: Code, result: ValueType) -> Code:
    """Return Python's + - * / or @ of the two, with the brackets that keep C++'s order."""
    precedence = _PRECEDENCE[operator]
    return Code(f"{left.operand(precedence)} {operator} {right.operand(precedence + 1)}", result, precedence)


def elementwise(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return + - * or / of each element: a dialect's rule for two arrays of one rank, or an array and a number."""
    result = common_type(left.type, right.type)
    left, right = emitter.in_range(left), emitter.in_range(right)
    if left.type.rank and right.type.rank and left.type.rank != right.type.rank:
        raise no_such_operator(operator, left, right)
    return infix(operator, left, right, result)


def no_such_operator(operator: str, left: Code, right: Code) -> Untranslatable:
    return Untranslatable(
        f"{operator} between a {left.type} and a {right.type} has no translation. Write it out with + - * /"
    )


def _arithmetic(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return the result of an operator on two numbers."""
    result = common_type(left.type, right.type)
    wraps = result.unsigned and (operator == "-" or may_be_negative(left) or may_be_negative(right))
    if not (result == INT and operator in ("+", "-", "*")):  # For those three it is enough to check the result.
        left, right = (emitter.convert(x, result) if result.unsigned else emitter.in_range(x) for x in (left, right))
    if operator in ("&", "|", "^") and result == INT:
        return Code(f"({left.operand(SUM)} {operator} {right.operand(SUM)})", result, native=True)
    if operator in _COMPARISONS:
        outcome = replace(BOOL, differentiable=result.differentiable)
        return Code(f"{left.operand(SUM)} {operator} {right.operand(SUM)}", outcome, COMPARISON)
    if operator in ("/", "%") and result == INT:
        if operator == "/" and left.literal is not None and right.literal and left.literal % right.literal:
            emitter.step.warnings.add("fraction")
        return emitter.call("idiv" if operator == "/" else "imod", left, right, result=result)
    if operator not in ("+", "-", "*", "/"):
        raise no_such_operator(operator, left, right)
    if operator == "/":
        right = divisor(emitter, left, right)
    unchecked = False
    if result == INT:
        overflows = not result.variant and operator == "*" and _may_be_large(left) and _may_be_large(right)
        unchecked = wraps or overflows or (result.variant != "long" and (left.unchecked or right.unchecked))
    code = replace(infix(operator, left, right, result), native=left.native and right.native, unchecked=unchecked)
    return emitter.call("single", code, result=result) if result.narrow else code


def _may_be_large(code: Code) -> bool:
    return code.precedence != CONDITIONAL and (code.literal is None or abs(code.literal) >= _SMALL_FACTOR)


def divisor(emitter: Emitter, left: Code, right: Code) -> Code:
    """Return the right operand of /, in a form for which a division by zero gives infinity, as in C++."""
    if left.native and right.native and not right.literal:
        return emitter.call("double", right, result=DOUBLE)
    return right


def offset(code: Code, amount: int) -> Code:
    """Return an integer plus a constant."""
    if code.literal is not None:
        return replace(code, text=repr(code.literal + amount), literal=code.literal + amount, precedence=SUM)
    sign = "+" if amount > 0 else "-"
    return Code(f"{code.operand(SUM)} {sign} {abs(amount)}", code.type, SUM, native=code.native)


def negative(code: Code) -> Code:
    if code.literal is not None and not code.type.variant:
        return replace(literal(-code.literal), type=code.type)
    text = f"-{code.operand(ATOM if code.precedence == SIGN else SIGN)}"
    result = replace(code.type, variant="") if code.type.differentiable else code.type  # An operator returns a proxy.
    return Code(text, result, SIGN, native=code.native, unchecked=code.unchecked or code.type.unsigned)


def logical_not(condition: Code) -> Code:
    known = None if condition.known is None else not condition.known
    return Code(f"not {condition.operand(NOT)}", condition.type, NOT, known=known)


def short_circuit(emitter: Emitter, is_and: bool, first: Expression, second: Expression) -> Code:
    """Return && or || of the two. If the second needs lines of its own, these go under an `if`."""
    left = emitter.emit_condition(first)
    right, lines = emitter.emit_branch(second)
    right = emitter.as_condition(right)
    combined = _connective(is_and, left, right)
    if not lines:
        return combined
    result = emitter.to_temporary(left)
    emitter.write(f"if {result.text}:" if is_and else f"if not {result.text}:")
    emitter.write(*_indented([*lines, f"{result.text} = {right.text}"]))
    return replace(result, type=combined.type, known=combined.known)


def _connective(is_and: bool, left: Code, right: Code) -> Code:
    word, precedence = ("and", AND) if is_and else ("or", OR)
    deciding = not is_and  # One operand with this value decides the outcome.
    known: bool | None = None
    if deciding in (left.known, right.known):
        known = deciding
    elif None not in (left.known, right.known):
        known = not deciding
    result = replace(BOOL, differentiable=left.type.differentiable or right.type.differentiable)
    return Code(f"{left.operand(precedence)} {word} {right.operand(precedence + 1)}", result, precedence, known=known)


def conditional(emitter: Emitter, test: Expression, if_true: Expression, if_false: Expression) -> Code:
    """Return the value of ?:. If a side needs lines of its own, it is written as an `if`."""
    condition = emitter.emit_condition(test)
    a, lines_of_a = emitter.emit_branch(if_true)
    b, lines_of_b = emitter.emit_branch(if_false)
    result = a.type
    if result.numeric:
        a, b = emitter.as_number(a), emitter.as_number(b)
        result = a.type if a.type == b.type and a.type.variant == b.type.variant else common_type(a.type, b.type)
    a = emitter.convert(a, result, initializes=True)
    b = emitter.convert(b, result, initializes=True)
    native = a.native or b.native
    storage = a.storage | b.storage
    if not lines_of_a and not lines_of_b:
        text = f"{a.operand(OR)} if {condition.operand(OR)} else {b.text}"
        return Code(text, result, CONDITIONAL, native=native, may_alias=storage)
    name = emitter.new_temporary()
    emitter.write(f"if {condition.text}:", *_indented([*lines_of_a, f"{name} = {a.text}"]))
    emitter.write("else:", *_indented([*lines_of_b, f"{name} = {b.text}"]))
    return Code(name, result, native=native, may_alias=storage)


def subscript(emitter: Emitter, array: Code, nodes: Sequence[Expression]) -> Code:
    """Return `array(i, j)` or `array[i]`. By default, integers select an element or a row."""
    operators, category = emitter.dialect.operators, array.type.category
    code = operators.call[category](emitter, array, nodes) if category in operators.call else None
    if code:
        return code
    array = pin_array(emitter, array, nodes)
    indices = emit_indices(emitter, nodes)
    code = operators.subscript[category](emitter, array, indices) if category in operators.subscript else None
    if code:
        return code
    if any(index.type.rank for index in indices) or not 0 < len(indices) <= array.type.rank:
        raise Untranslatable(f"a {array.type} does not take these {len(indices)} indices. Correct the C++")
    result = replace(array.type, rank=array.type.rank - len(indices))
    text = array.operand(ATOM)
    container = f"{text}[{comma_separated(*indices[:-1])}]" if len(indices) > 1 else text
    return Code(
        f"{text}[{comma_separated(*indices)}]",
        result,
        root=array.root,
        part="row" if result.rank else "element",
        element_of=(container, indices[-1].text),
        native=result.integral,
        may_alias=array.may_alias,
    )


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
