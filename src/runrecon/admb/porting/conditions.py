"""The value of the condition of an #if, once its macros are expanded."""

import operator
from collections.abc import Callable, Mapping

from runrecon.admb.porting.reading import ParseError
from runrecon.admb.porting.syntax import Expression

_UNARY: dict[str, Callable[[int], int]] = {"!": operator.not_, "-": operator.neg, "+": operator.pos, "~": operator.inv}
_BINARY: dict[str, Callable[[int, int], int]] = {
    **{"||": lambda a, b: bool(a or b), "&&": lambda a, b: bool(a and b), "&": operator.and_, "|": operator.or_},
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul},
    **{"/": lambda a, b: int(a / b), "%": lambda a, b: a - int(a / b) * b},
}


def value_of(node: Expression, constants: Mapping[str, object]) -> int:
    """A name that is not among the constants counts as 0, as in C++."""
    values = [value_of(part, constants) for part in node.parts]
    value = constants.get(str(node.value), int(node.value == "true")) if node.form == "name" else node.value
    if isinstance(value, int):
        return value
    if node.form == "cast" and isinstance(node.parts[0].value, int):  # A number with a suffix
        return values[0]
    if node.form == "choice":
        return values[1] if values[0] else values[2]
    if node.form == "prefix" and value in _UNARY:
        return _UNARY[str(value)](values[0])
    if node.form == "binary" and value in _BINARY and (values[1] or value not in ("/", "%")):
        return _BINARY[str(value)](*values)
    raise ParseError("the condition is more than arithmetic and comparisons of whole numbers. Simplify it")
