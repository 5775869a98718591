"""An expression of C++ as one of Python, and any lines that must go before or after it."""

from dataclasses import replace

from runrecon.admb.porting import kinds
from runrecon.admb.porting.assignments import Assignments
from runrecon.admb.porting.calls import PHASES
from runrecon.admb.porting.kinds import BOOL, DOUBLE, INPUT, INT, OUTPUT, STRING
from runrecon.admb.porting.operators import literal
from runrecon.admb.porting.scope import (
    ATOM,
    NOT,
    SIGN,
    Code,
    Untranslatable,
    kind_of,
    quoted,
)
from runrecon.admb.porting.steps import FIT
from runrecon.cxx import standard, syntax
from runrecon.cxx.syntax import Expression

_POINTER = "pointers and addresses have no translation. Use the object itself"


class Expressions(Assignments):
    def code(self, node: Expression) -> Code:
        value, parts = node.value, node.parts
        match node.form:
            case "number":
                return literal(value)
            case "string" | "char":
                return Code(quoted(str(value)), STRING)
            case "name":
                return self._name(str(value))
            case "call":
                return self.applied(node)
            case "prefix":
                return self._prefix(str(value), parts[0])
            case "postfix":
                return self._postfix(parts[0], str(value))
            case "binary":
                return self._binary(str(value), *parts)
            case "assign":
                return self._assign(str(value), *parts)
            case "conditional":
                return self._choice(*parts)
            case "cast" if isinstance(value, syntax.Type):
                return self._cast(self.code(parts[0]), value)
            case "stream" if value == ">>":
                return self._extract(parts)
            case "member" if value == "sd":
                raise Untranslatable("a standard error is not known until the fit is over. Take it from reported.csv")
        what = {"member": f"the field {value}", "stream": "the value of <<"}.get(node.form, "a list in braces")
        raise Untranslatable(f"{what} has no translation here. Write this with ADMB's numbers and arrays")

    def applied(self, node: Expression, wanted: bool = True) -> Code:
        callee, *nodes = node.parts
        name = str(callee.value)
        if callee.form == "member":
            return self.method(callee.parts[0], name, nodes)
        if callee.is_name("argv", "ad_comm::argv") and len(nodes) == 1:
            return Code(f"{self.m}.argv[{self.whole(nodes[0]).text}]", STRING)
        if callee.form != "name" or self.find(name):
            return self.indexed(self.code(callee), nodes)
        if name in kinds.TYPES or name in self.routine.types:
            declared = syntax.Type(name)
            kind = kind_of(declared, self.routine.types)
            if len(nodes) == 1 and kind.rank == 1 and nodes[0].form == "string":
                return self.listed(nodes[0], kind)
            if len(nodes) == 1 and (kind.numeric or kind == STRING):
                return self._cast(self.code(nodes[0]), declared)
            return self.allocation(kind, nodes)
        return self.function(name, nodes, wanted)

    def listed(self, node: Expression, kind: kinds.Kind) -> Code:
        """A vector from text such as "{1, 2, 3}"."""
        if not str(node.value).lstrip().startswith("{"):
            raise Untranslatable("it makes a vector from a file. Declare it with its bounds, and read it with ifstream")
        return self.converted(self.call("listed", self.code(node), kind=replace(kind, base="double")), kind)

    def _name(self, name: str) -> Code:
        if variable := self.find(name):
            return self.read(variable)
        if name in ("true", "false"):
            return replace(literal(int(name == "true")), kind=kinds.TYPES["bool"])
        if name in self.unit.functions:
            raise Untranslatable(f"the function {name} is named, but not called. Write {name}()")
        if name in standard.CONSTANTS:
            value = standard.CONSTANTS[name]
            return Code(self.use(value), DOUBLE) if isinstance(value, str) else literal(value)
        m, short = self.m, name.removeprefix("ad_comm::").removeprefix("initial_params::")
        if short in PHASES and short != name:
            return self.function(short, ())
        if short == "global_datafile":
            self.step.marks.add("file")
            return Code(f"{m}.global_datafile", INPUT, root=FIT, part="name")
        known = {
            "argc": Code(f"len({m}.argv)", INT, plain=True),
            "adprogram_name": Code(f"{m}.argv[0]", STRING),
            "global_parfile": Code(f"{m}.global_parfile", BOOL),
            "global_bparfile": Code("False", BOOL),
            "max_number_phases": Code(f"{m}.max_number_phases", INT, plain=True),
            "endl": Code('"\\n"', STRING),
            **dict.fromkeys(["cout", "cerr"], Code(f"{m}.ofstream()", OUTPUT)),
        }
        if name == "cin":
            raise Untranslatable("it reads the keyboard. Put the value in the data file")
        if short not in known:
            raise Untranslatable(
                f"{name} is not declared, or is a part of ADMB that has no translation. Correct it, or do without it"
            )
        self.step.marks |= {"option"} if short in ("argc", "global_parfile") else set()
        return known[short]

    def _cast(self, code: Code, declared: syntax.Type) -> Code:
        kind = kind_of(declared, self.routine.types)
        if declared.name == "bool":
            return self.truth(code)
        if kind == kinds.UNKNOWN:
            raise Untranslatable(_POINTER)
        if kind.rank and code.kind == STRING:
            raise Untranslatable("it makes an array from text. Declare the array with its bounds, and use fill")
        if declared.reference:
            return code
        self.require_value(code, kind)
        code = self.converted(code, kind, copy=True)
        return replace(code, root=None, part="") if kind.scalar and declared.name != "prevariable" else code

    def _prefix(self, mark: str, node: Expression) -> Code:
        if mark == "*" and node.is_name("objective_function_value::pobjfun"):
            return self._objective()
        code = self.code(node)
        if mark in ("++", "--"):
            if not code.kind.rank:
                return self._increment(code, mark, self.step.code)
            if code.part == "name":
                return self.shifted(code, f"{code.text}.first {mark[0]} 1")
            self.shifted(code, "0")  # Which refuses a row
            moved = self.call("shift_up" if mark == "++" else "shift_down", code, kind=code.kind)
            return replace(moved, root=code.root, part="slice", plain=False)
        if mark == "!":
            code = self.call("allocated", code, kind=BOOL) if code.kind.rank else self.truth(code)
            return Code(f"not {code.at(NOT)}", code.kind, NOT, known=None if code.known is None else not code.known)
        if mark in ("*", "new", "delete") and code.kind in (INPUT, OUTPUT):
            self.step.omitted = "it only closes a file" * (mark == "delete")
            return code
        if mark not in ("+", "-"):
            raise Untranslatable("operations on bits have no translation. Use arithmetic" if mark == "~" else _POINTER)
        code = self.number(code)
        if mark == "+":
            return self.call("double", code, kind=code.kind) if code.kind.rank else replace(code, root=None, part="")
        if code.literal is not None and not code.kind.name:
            return replace(literal(-code.literal), kind=code.kind)
        text, unchecked = f"-{code.at(ATOM if code.level == SIGN else SIGN)}", code.unchecked or code.kind.unsigned
        kind = replace(code.kind, name="") if code.kind.variable else code.kind  # Then it is a prevariable.
        return Code(text, kind, SIGN, plain=code.plain, unchecked=unchecked)

    def _binary(self, mark: str, first: Expression, second: Expression) -> Code:
        if mark == ",":
            self.effect(first)
            return self.code(second)
        if mark in ("&&", "||"):
            return self._logic(mark == "&&", self.truth(self.settled(self.code(first))), second)
        return self.operation(mark, *self.operands(first, second))

    def effect(self, node: Expression) -> None:
        """An expression as a statement."""
        if (node.form == "binary" and node.value == ",") or (node.form == "cast" and node.value == syntax.Type("void")):
            for part in node.parts:
                self.effect(part)
            return
        if node.form == "postfix":
            code = self._increment(self.code(node.parts[0]), str(node.value), self.step.code)
        else:
            code = self.applied(node, wanted=False) if node.form == "call" else self.code(node)
        written = node.form in ("assign", "postfix") or (node.form == "prefix" and node.value in ("++", "--"))
        calls = any(f"{routine.name}(" in code.text for routine in self.step.calls)
        acts = (node.form == "call" and not code.root) or (calls and not written)
        if acts and code.text and code.text not in self.temporaries:
            self.step.code.append(code.text)
        self.flush()
