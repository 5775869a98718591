"""What the translation of one routine knows: the names in sight, and the step that it is writing."""

import keyword
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from runrecon.admb.naming import identifier
from runrecon.admb.porting import kinds
from runrecon.admb.porting.kinds import Kind
from runrecon.admb.porting.steps import Alias, Facts, Routine, Step, Variable
from runrecon.cxx import syntax
from runrecon.cxx.syntax import Expression

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(9)  # How tightly Python binds each
_TAKEN = {"rr", "template", "int", "float", "len", "range", "str", "_", *keyword.kwlist}


class Untranslatable(Exception):
    """The message says why, and what to do."""


@dataclass(frozen=True)
class Code:
    """An expression in Python.

    Attributes:
        root, part: The variable that it is a "name", "element", "row" or "slice" of, if it can be assigned to.
        within: Of a row or an element, the array and the index.
        others: The variables whose memory it may be, though it has no root: as the value of ?: or of a function.
        unchecked: It is an integer that may be outside the range of its type in C++.
        plain: It may be a number of Python's own.
        known: Its truth, where every fit has the same.
    """

    text: str
    kind: Kind
    level: int = ATOM
    root: Variable | None = None
    part: str = ""
    within: tuple[str, str] = ("", "")
    plain: bool = False
    literal: int | float | None = None
    known: bool | None = None
    others: frozenset[Variable] = frozenset()
    unchecked: bool = False

    @property
    def memory(self) -> frozenset[Variable]:
        """The variables that it may be, or be a part of."""
        return self.others | {self.root} if self.root else self.others

    def at(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"


@dataclass
class Unit:
    """What the routines of one file share in one pass. `facts` are from the last pass, and `found` from this."""

    name: str
    model: str  # The name in Python of the object that holds ADMB's
    facts: Facts
    constants: dict[str, Variable] = field(default_factory=dict)
    members: dict[str, Variable] = field(default_factory=dict)
    hidden: dict[str, Variable] = field(default_factory=dict)  # Data that an object of the same name hides later
    globals: dict[str, Variable] = field(default_factory=dict)
    functions: dict[str, list[syntax.Function]] = field(default_factory=dict)
    routines: dict[Hashable, Routine] = field(default_factory=dict)
    found: Facts = field(default_factory=Facts)
    taken: set[str] = field(default_factory=set)  # At the top of the module
    objects: dict[str, syntax.ModelDeclaration] = field(default_factory=dict)
    unread: set[str] = field(default_factory=set)  # Functions whose definitions could not be read
    statements: int = 0

    def fresh(self, name: str, others: set[str]) -> str:
        taken = _TAKEN | self.facts.library | self.taken | others | {self.model}
        name = identifier(name)
        candidates = (name, f"{name}_") if name in _TAKEN | self.facts.library else (name,)
        numbered = (f"{name}_{i}" for i in range(2, len(taken) + 3))
        return next(found for group in (candidates, numbered) for found in group if found not in taken)

    def routine(
        self, function: syntax.Function, types: dict[str, Kind], aliases: dict[int, Alias] | None = None
    ) -> Routine:
        """The function is translated once for each set of types of a template, and each set of aliases."""
        key = (id(function), *((kind, kind.name) for kind in types.values()), *(aliases or {}).items())
        if key not in self.routines:
            self.taken.add(name := self.fresh(function.name, set()))
            given = tuple(kind_of(item.type, types, len(item.lengths)) for item in function.parameters)
            result = kind_of(function.result, types)
            self.routines[key] = Routine(key, name, function, given, result, types, aliases or {})
        return self.routines[key]


def kind_of(declared: syntax.Type, types: dict[str, Kind], lengths: int = 0) -> Kind:
    kind = types.get(declared.name) or kinds.TYPES.get(declared.name, kinds.UNKNOWN)
    if (declared.name == "char" and lengths + declared.pointer <= 1) or (
        kind.base in ("input", "output") and not lengths
    ):
        return kind
    if declared.pointer or (lengths and not kind.scalar):
        return kinds.UNKNOWN
    return replace(kind, rank=lengths) if lengths else kind


class Scope(ABC):
    def __init__(self, unit: Unit, routine: Routine) -> None:
        self.unit, self.routine, self.facts, self.m = unit, routine, unit.facts, unit.model
        self.blocks: list[dict[str, Variable]] = [{}]
        self.step = Step(routine.source)
        self.later: list[str] = []  # What follows the statement: the increments of i++
        self.temporaries: set[str] = set()
        outside = routine.key in ("GLOBALS_SECTION", "TOP_OF_MAIN_SECTION")
        self.sees_members = routine.source.member if isinstance(routine.source, syntax.Function) else not outside

    @abstractmethod
    def code(self, node: Expression) -> Code: ...

    @contextmanager
    def block(self) -> Iterator[None]:
        self.blocks.append({})
        try:
            yield
        finally:
            self.blocks.pop()

    def find(self, name: str | None) -> Variable | None:
        members = [self.unit.hidden] * (self.routine.key == "DATA_SECTION") + [self.unit.members] * self.sees_members
        places = [self.unit.constants, *reversed(self.blocks), *members, self.unit.globals]
        return next((place[name] for place in places if name in place), None)

    def local_name(self, name: str, key: Hashable) -> str:
        """Python has no blocks, so a variable that hides another gets a name of its own."""
        hidden = [item for block in self.blocks for item in block.values() if item.key != key]
        needed = {item.code for item in hidden if item in self.facts.used or item in self.routine.parameters}
        return self.unit.fresh(name, needed | self.temporaries)

    def use(self, name: str) -> str:
        self.unit.found.library.add(name)
        return name

    def call(self, name: str, *arguments: Code | str, kind: Kind = kinds.VOID) -> Code:
        """Of a function in the library."""
        return Code(f"{self.use(name)}({joined(*arguments)})", kind, plain=kind.whole)

    def read(self, variable: Variable) -> Code:
        self.step.reads.add(variable)
        return self.named(variable)

    def named(self, variable: Variable) -> Code:
        if variable.kind == kinds.UNKNOWN:
            raise Untranslatable(f"{variable.name} is of a type that has no translation. Use ADMB's numbers and arrays")
        plain = variable.kind.whole or variable in self.facts.plain
        if variable.within:
            return Code(variable.code, variable.kind, root=variable, part="element", within=variable.within)
        return Code(variable.code, variable.kind, root=variable, part="name", plain=plain)

    def temporary(self) -> str:
        visible = {item.code for block in self.blocks for item in block.values()}
        self.temporaries.add(name := self.unit.fresh("held", visible | self.temporaries))
        return name

    def held(self, code: Code) -> Code:
        """Worked out now, before what is written next."""
        name = self.temporary()
        self.step.code.append(f"{name} = {code.text}")
        return Code(name, code.kind, plain=code.plain, others=code.memory, unchecked=code.unchecked)

    def settled(self, code: Code) -> Code:
        """With its increments done."""
        if self.later:
            code = self.held(code)
            self.flush()
        return code

    def flush(self) -> None:
        self.step.code += self.later
        self.later = []

    def apart(self, node: Expression) -> tuple[Code, list[str]]:
        """An expression that may not be evaluated, and the lines that must then go before it."""
        outer = self.step.code, self.later, self.step.sets
        self.step.code, self.later, self.step.sets = [], [], set()
        try:
            return self.settled(self.code(node)), self.step.code
        finally:
            self.step.code, self.later, self.step.sets = outer

    def number(self, code: Code) -> Code:
        """As an operand of arithmetic."""
        if not code.kind.numeric:
            raise Untranslatable(f"a {code.kind} stands where a number should. Correct the C++")
        if code.kind.base == "bool":
            return Code(f"1 if {code.at(OR)} else 0", kinds.INT, CHOICE, plain=True, known=code.known)
        return code

    def checked(self, code: Code) -> Code:
        """An integer within the range of its type. Python's have no range, so it is imposed where it matters."""
        if not code.unchecked:
            return code
        if code.kind.unsigned:
            return self.call("unsigned", code, *(["64"] if code.kind.name == "size_t" else []), kind=code.kind)
        return self.call("checked_int", code, kind=code.kind)

    def share(self, variable: Variable, value: Code) -> None:
        """Note that the variable has the value's memory."""
        if value.memory:
            self.unit.found.sharing.setdefault(variable, set()).update(value.memory)

    def change_through(self, code: Code) -> None:
        """Note that an array is changed through another name for its memory."""
        results = [item for item in code.memory if not item.name]  # What a function returns may be any of several.
        changed = code.memory | self.facts.origins(results)
        self.step.reads |= code.memory
        self.step.writes |= changed

    def require_value(self, code: Code, kind: Kind) -> None:
        """Refuse what carries derivatives where only a plain number may stand."""
        if code.kind.variable and code.kind.base == "double" and kind.numeric and not kind.variable:
            raise Untranslatable(
                f"a {code.kind} that carries derivatives stands where ADMB compiles only data. Use a dvariable, "
                "or put value() around it"
            )

    def converted(self, code: Code, kind: Kind, copy: bool = False) -> Code:
        """As C++ passes or assigns it. With `copy`, an array of data that becomes one of variables is copied."""
        if kind == kinds.INPUT and code.literal == 0:  # A null pointer
            return Code(f"{self.m}.ifstream()", kind)
        if not kind.numeric:
            if code.kind.base != kind.base:
                raise Untranslatable(f"a {code.kind} stands where a {kind} should. Correct the C++")
            return code
        code = code if kind.whole and kind.single and code.kind.base == "bool" else self.number(code)
        if code.kind.rank != kind.rank:
            raise Untranslatable(f"a {code.kind} stands where a {kind} should. Correct the C++")
        if kind.rank:
            anew = kind.whole != code.kind.whole or (copy and code.memory and kind.variable != code.kind.variable)
            return self.call("integer" if kind.whole else "double", code, kind=kind) if anew else code
        if code.kind.unsigned and kind.whole and not kind.name:  # What has wrapped round wraps back.
            code = replace(code, unchecked=False)
        code = self.checked(code)
        if kind.whole and kind.single and not (code.kind == kind or code.literal in (0, 1)):
            return Code(f"1 if {code.at(OR)} else 0", kind, CHOICE, plain=True)
        if kind.whole and not code.kind.whole:
            return Code(f"int({code.text})", kind, plain=True)
        if kind.single and not kind.whole and not code.kind.whole and not code.kind.single:
            return self.call("single", code, kind=kind)
        if kind.unsigned and not code.kind.unsigned and (code.literal is None or code.literal < 0):
            return self.checked(replace(code, kind=kind, unchecked=True))
        if kind.whole:
            return code if code.kind.base == "bool" else replace(code, kind=replace(code.kind, name=kind.name))
        if code.literal is None:
            return replace(code, kind=kind)
        return replace(code, text=repr(float(code.literal)), kind=kind)

    def whole(self, node: Expression) -> Code:
        """An index or a bound: a whole number, or an array of them."""
        code = self.number(self.code(node))
        return self.converted(replace(code, unchecked=False), Kind("int", code.kind.rank))

    def change(self, target: Code, anew: bool = False) -> None:
        """Note that it is written to; with `anew`, that a name is bound to another value."""
        if target.root is None or target.root.name in self.unit.constants:
            raise Untranslatable("what it changes is not a variable, or a part of one. Assign to a variable")
        self.step.writes.add(target.root)
        if anew and target.part == "name":
            self.step.sets.add(target.root)
        else:
            self.step.reads.add(target.root)


def joined(*arguments: Code | str) -> str:
    return ", ".join(item if isinstance(item, str) else item.text for item in arguments)


def quoted(text: str) -> str:
    """A literal that holds the text, whatever is in it. A long one is in pieces, so that it can be wrapped."""
    if len(text) > 90:
        return " ".join(map(quoted, re.findall(r".{1,80}\Z|.{1,80} |.{80}", text, re.DOTALL)))
    return '"' + "".join('\\"' if mark == '"' else "'" if mark == "'" else repr(mark)[1:-1] for mark in text) + '"'
