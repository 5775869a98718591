"""C++ expressions over ADMB's data as Python over NumPy arrays, which count from zero."""

import keyword
from dataclasses import dataclass, field

from runrecon.admb.porting.syntax import Call, Expression, Member, Name, Number, Operation, Text

ATOM, UNARY, PRODUCT, SUM, COMPARISON, LOGIC = range(6, 0, -1)
_TAKEN = {"np", "rr", "eqx", "dat", "data", "span", "int", "float", "abs", "min", "max", "len", "range", "self", "Data"}
_BINARY = {"*": PRODUCT, "/": PRODUCT, "+": SUM, "-": SUM} | dict.fromkeys(
    ("<", ">", "<=", ">=", "==", "!="), COMPARISON
)
_EACH = {
    "log": "np.log",
    "exp": "np.exp",
    "sqrt": "np.sqrt",
    "fabs": "np.abs",
    "log10": "np.log10",
    "square": "np.square",
}
_EACH |= {"mfexp": "np.exp", "floor": "np.floor", "ceil": "np.ceil"}
_WHOLE = {"sum": "np.sum", "max": "np.max", "min": "np.min", "mean": "np.mean"}


class Untranslatable(Exception):
    """Its message says why."""


@dataclass(frozen=True)
class Code:
    """Python for a value. `ranges` holds the first and last index of each of its axes."""

    text: str
    type: str = "float"  # or "int" or "str"
    ranges: tuple[tuple[Expression, Expression], ...] = ()
    binding: int = ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


@dataclass(frozen=True)
class Variable:
    type: str
    ranges: tuple[tuple[Expression, Expression], ...] = ()
    ragged: bool = False


def python_name(name: str) -> str:
    return f"{name.lstrip('_') or 'x'}_" if keyword.iskeyword(name) or name in _TAKEN or name.startswith("_") else name


@dataclass
class Scope:
    """The variables so far. `unknown` gives, for one whose value is not known, the line that is to blame."""

    variables: dict[str, Variable] = field(default_factory=dict)
    unknown: dict[str, int] = field(default_factory=dict)
    prefix: str = ""

    def code(self, node: Expression) -> Code:
        match node:
            case Number(value):
                return Code(repr(value).replace("inf", "np.inf"), type(value).__name__)
            case Text(value):
                return Code(ascii(value) if '"' in value or "'" in value else f'"{ascii(value)[1:-1]}"', "str")
            case Name(name) if name in self.unknown:
                raise Untranslatable(f"{name} depends on line {self.unknown[name]}, which is not translated")
            case Name(name) if name in self.variables:
                return Code(self.prefix + python_name(name), self.variables[name].type, self.variables[name].ranges)
            case Name(name):
                raise Untranslatable(f"{name} is not declared in the DATA_SECTION")
            case Call(Name(name), arguments) if name not in self.variables and name not in self.unknown:
                return self._function(name, arguments)
            case Call(Member(target, "indexmin" | "indexmax" as end), ()) if self.code(target).ranges:
                return self.code(self.code(target).ranges[0][end == "indexmax"])
            case Call(target, indices):
                return self._element(target, indices)
            case Operation(operator, operands):
                return self._operation(operator, [self.code(operand) for operand in operands])
        raise Untranslatable("it uses a method of an ADMB class")

    def scalar(self, node: Expression) -> Code:
        if (code := self.code(node)).ranges or code.type == "str":
            raise Untranslatable("an array or text stands where one number is needed")
        return code

    def span(self, ends: tuple[Expression, Expression]) -> str:
        return f"span({self.scalar(ends[0]).text}, {self.scalar(ends[1]).text})"

    def _offset(self, index: Expression, first: Expression) -> str:
        if isinstance(index, Number) and isinstance(first, Number):
            return str(int(index.value - first.value))
        code = self.scalar(index if first == Number(0) else Operation("-", (index, first)))
        return code.text if code.type == "int" else f"int({code.text})"

    def _element(self, target: Expression, indices: tuple[Expression, ...]) -> Code:
        array = self.code(target)
        if not 0 < len(indices) <= len(array.ranges) or (
            isinstance(target, Name) and self.variables[target.name].ragged
        ):
            raise Untranslatable("it takes part of a vector, or an element of a ragged array")
        offsets = ", ".join(
            self._offset(index, first) for index, (first, _) in zip(indices, array.ranges, strict=False)
        )
        return Code(f"{array.within(ATOM)}[{offsets}]", array.type, array.ranges[len(indices) :])

    def _function(self, name: str, arguments: tuple[Expression, ...]) -> Code:
        codes = [self.code(argument) for argument in arguments]
        if any(code.type == "str" for code in codes) and name != "adstring":
            raise Untranslatable(f"it gives text to {name}()")
        match name, codes:
            case "adstring", [Code(type="str") as text]:
                return text
            case "int" | "long" | "double" | "float", [Code(ranges=()) as x]:
                kind = "int" if name in ("int", "long") else "float"
                return Code(f"{kind}({x.text})", kind)
            case "ivector" | "dvector", [x] if len(x.ranges) == 1:
                kind = "int" if name == "ivector" else "float"
                return Code(f"{x.within(ATOM)}.astype({kind})", kind, x.ranges)
            case _, [x] if name in _EACH:
                return Code(f"{_EACH[name]}({x.text})", "float", x.ranges)
            case _, [x] if name in _WHOLE and x.ranges:
                return Code(f"{_WHOLE[name]}({x.text})", "float" if name == "mean" else x.type)
            case "max" | "min", [Code(ranges=()) as a, Code(ranges=()) as b]:
                return Code(f"{name}({a.text}, {b.text})", "int" if a.type == b.type == "int" else "float")
            case "pow", [a, b]:
                return Code(f"np.float_power({a.text}, {b.text})", "float", a.ranges or b.ranges)
            case "elem_prod" | "elem_div", [a, b]:
                return _joined(a, "*" if name == "elem_prod" else "/", b, "float")
            case "column", [matrix, _] if len(matrix.ranges) == 2:
                offset = self._offset(arguments[1], matrix.ranges[1][0])
                return Code(f"{matrix.within(ATOM)}[:, {offset}]", matrix.type, matrix.ranges[:1])
            case "trans", [matrix] if len(matrix.ranges) == 2:
                return Code(f"{matrix.within(ATOM)}.T", matrix.type, matrix.ranges[::-1])
        raise Untranslatable(f"it calls {name}()")

    def _operation(self, operator: str, codes: list[Code]) -> Code:
        kinds = {code.type for code in codes}
        kind, arrays = "int" if kinds == {"int"} else "float", sum(bool(code.ranges) for code in codes)
        if "str" in kinds:
            if operator == "+" and kinds == {"str"} and len(codes) == 2:
                return _joined(codes[0], "+", codes[1], "str")
            raise Untranslatable("it computes with text")
        match operator, codes:
            case "+" | "-", [x]:
                return Code(f"-{x.within(UNARY)}", x.type, x.ranges, UNARY) if operator == "-" else x
            case "!", [x] if not arrays:
                return Code(f"int({x.within(SUM)} == 0)", "int")
            case "/", [a, b] if kind == "int" and not arrays:  # C++ drops the fraction.
                return Code(f"int({_joined(a, '/', b, kind).text})", "int")
            case "%", [a, b] if not arrays:
                return Code(f"int(np.fmod({a.text}, {b.text}))", "int")
            case "&&" | "||", [a, b] if not arrays:
                word = "and" if operator == "&&" else "or"
                return Code(f" {word} ".join(_truth(x) for x in (a, b)), "int", (), LOGIC)
            case "?", [test, a, b] if not test.ranges:
                return Code(f"({a.text} if {test.text} else {b.text})", kind, a.ranges)
            case _, [a, b] if operator in _BINARY and arrays < (
                3 if operator in "+-" else 2 if operator in "*/" else 1
            ):
                whole = _BINARY[operator] == COMPARISON or (kind == "int" and operator != "/")
                return _joined(a, operator, b, "int" if whole else "float")
        raise Untranslatable(f"it uses {operator} in a way that has no direct counterpart")


def _truth(code: Code) -> str:
    return code.within(COMPARISON) if code.binding <= COMPARISON else f"{code.text} != 0"


def _joined(a: Code, operator: str, b: Code, kind: str) -> Code:
    binding = _BINARY[operator]
    text = f"{a.within(binding + (binding == COMPARISON))} {operator} {b.within(binding + 1)}"
    return Code(text, kind, a.ranges or b.ranges, binding)
