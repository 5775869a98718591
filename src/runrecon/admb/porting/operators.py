"""The operators of C++ as Python's, with what C++ and ADMB mean by each."""

from dataclasses import replace

from runrecon.admb.porting.kinds import BOOL, DOUBLE, INPUT, INT, OUTPUT, STRING, WIDTHS, Kind
from runrecon.admb.porting.methods import Methods
from runrecon.admb.porting.scope import (
    AND,
    ATOM,
    CHOICE,
    COMPARISON,
    OR,
    PRODUCT,
    SIGN,
    SUM,
    Code,
    Untranslatable,
)
from runrecon.cxx.syntax import Expression


class Operators(Methods):
    def truth(self, code: Code) -> Code:
        if not (code.kind.scalar or code.kind in (INPUT, OUTPUT)):
            raise Untranslatable(f"a {code.kind} is neither true nor false. Test a number")
        return replace(code, kind=replace(BOOL, variable=code.kind.variable), root=None, literal=None)

    def _logic(self, both: bool, left: Code, second: Expression) -> Code:
        right, lines = self.apart(second)
        right = self.truth(right)
        if not lines:
            return _joined(both, left, right)
        result = self.held(left)
        self.step.code += [
            f"if {'' if both else 'not '}{result.text}:",
            *_indented([*lines, f"{result.text} = {right.text}"]),
        ]
        return replace(result, kind=_joined(both, left, right).kind, known=_joined(both, left, right).known)

    def operation(self, mark: str, left: Code, right: Code) -> Code:
        if mark in ("&", "|") and left.kind.base == right.kind.base == "bool":
            return _joined(mark == "&", left, right)
        if left.kind == right.kind == STRING and mark in ("+", "==", "!="):
            level = SUM if mark == "+" else COMPARISON
            return Code(f"{left.at(SUM)} {mark} {right.at(level + 1)}", STRING if mark == "+" else BOOL, level)
        left, right = self.number(left), self.number(right)
        if mark in ("+", "-") and left.kind.rank + right.kind.rank == 1:
            left, right = self._beside(left, right), self._beside(right, left)
        a, b = left.kind, right.kind
        kind = _common(a, b)
        wraps = kind.unsigned and (mark == "-" or any(_may_be_negative(code) for code in (left, right)))
        if not (kind == INT and mark in ("+", "-", "*")):
            left, right = self._operand_of(kind, left), self._operand_of(kind, right)
        if mark in ("&", "|", "^") and kind == INT:
            return Code(f"({left.at(SUM)} {mark} {right.at(SUM)})", kind, plain=True)
        if mark in ("<", "<=", ">", ">=", "==", "!=") and not kind.rank:
            return Code(f"{left.at(SUM)} {mark} {right.at(SUM)}", replace(BOOL, variable=kind.variable), COMPARISON)
        if mark == "&" and a.rank == b.rank == 1:
            return self.call("concatenate", left, right, kind=replace(kind, base="double"))
        if mark in ("/", "%") and kind == INT:
            if mark == "/" and left.literal is not None and right.literal and left.literal % right.literal:
                self.step.cautions.add("fraction")
            return self.call("idiv" if mark == "/" else "imod", left, right, kind=kind)
        if mark == "*" and a.rank and b.rank and kind.rank <= 2:
            mark, kind = "@", replace(kind, rank=a.rank + b.rank - 2)
            kind = kind if kind.rank == 2 else replace(kind, base="double")
        elif mark not in ("+", "-", "*", "/") or (a.rank and b.rank and (a.rank != b.rank or mark in "*/")):
            raise Untranslatable(f"{mark} between a {a} and a {b} has no translation. Write it out with + - * /")
        elif mark in "*/" and kind.rank:
            kind = replace(kind, base="double")
        elif mark == "/":
            right = self._divisor(left, right)
        level, plain = SUM if mark in "+-" else PRODUCT, left.plain and right.plain and not kind.rank
        overflows = kind == INT and not kind.name and mark == "*" and all(map(_may_be_large, (left, right)))
        unchecked = kind == INT and (
            wraps or overflows or (kind.name != "long" and (left.unchecked or right.unchecked))
        )
        code = Code(f"{left.at(level)} {mark} {right.at(level + 1)}", kind, level, plain=plain, unchecked=unchecked)
        return self.call("single", code, kind=kind) if kind.single else code

    def _beside(self, code: Code, other: Code) -> Code:
        """An operand of + or -. Beside an ivector, a double is made an int."""
        if other.kind == Kind("int", 1) and not code.kind.variable:
            return self.truncated(code)
        return code

    def _operand_of(self, kind: Kind, code: Code) -> Code:
        """An operand of an operation of this kind, for which an integer must be within its range."""
        return self.converted(code, kind) if kind.unsigned else self.checked(code)

    def _divisor(self, left: Code, right: Code) -> Code:
        """So that a division by zero gives infinity, as in C++."""
        return self.call("double", right, kind=DOUBLE) if left.plain and right.plain and not right.literal else right

    def _choice(self, test: Expression, *sides: Expression) -> Code:
        condition = self.truth(self.settled(self.code(test)))
        (a, first), (b, second) = self.apart(sides[0]), self.apart(sides[1])
        kind = a.kind
        if kind.numeric:
            a, b = self.number(a), self.number(b)
            kind = a.kind if a.kind == b.kind and a.kind.name == b.kind.name else _common(a.kind, b.kind)
        a, b = self.converted(a, kind, copy=True), self.converted(b, kind, copy=True)
        plain, others = a.plain or b.plain, a.memory | b.memory
        if not first and not second:
            return Code(f"{a.at(OR)} if {condition.at(OR)} else {b.text}", kind, CHOICE, plain=plain, others=others)
        name = self.temporary()
        self.step.code += [f"if {condition.text}:", *_indented([*first, f"{name} = {a.text}"])]
        self.step.code += ["else:", *_indented([*second, f"{name} = {b.text}"])]
        return Code(name, kind, plain=plain, others=others)


def literal(value: object) -> Code:
    assert isinstance(value, int | float)
    kind = INT if isinstance(value, int) else DOUBLE
    return Code(
        repr(value), kind, SIGN if repr(value)[0] == "-" else ATOM, plain=True, literal=value, known=bool(value)
    )


def _common(a: Kind, b: Kind) -> Kind:
    """The kind in which arithmetic on these two is done."""
    rank, variable = max(a.rank, b.rank), a.variable or b.variable
    if a.whole and b.whole:
        return Kind("int", rank, variable, name="" if rank else max(a.name, b.name, key=WIDTHS.index))
    return Kind("double", rank, variable, single=not rank and all(kind.whole or kind.single for kind in (a, b)))


def _may_be_negative(code: Code) -> bool:
    return not code.kind.unsigned and (code.literal is None or code.literal < 0)


def _may_be_large(code: Code) -> bool:
    return code.level != CHOICE and (code.literal is None or abs(code.literal) >= 1000)


def _joined(both: bool, left: Code, right: Code) -> Code:
    level, known = AND if both else OR, {left.known, right.known}
    outcome = (not both) if (not both) in known else None if None in known else both
    kind = replace(BOOL, variable=left.kind.variable or right.kind.variable)
    return Code(f"{left.at(level)} {'and' if both else 'or'} {right.at(level + 1)}", kind, level, known=outcome)


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
