"""The state of one routine's translation: the names in scope, the step that is being written, and conversions.

The rules of this package and of a dialect are functions that take an `Emitter`. They translate the parts of their own
expression through `Emitter.emit`, so none of them imports the walk over the syntax tree.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from runrecon.cxx import syntax
from runrecon.cxx.dialect import Dialect
from runrecon.cxx.ir import CONDITIONAL, OR, Code, Routine, Step, Unit, Untranslatable, Variable, comma_separated
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import BOOL, INPUT, INT, OUTPUT, STRING, UNKNOWN, VOID, ValueType


class Emitter:
    """Writes the steps of one routine.

    Attributes:
        scopes: The local variables of each open block, the outermost first.
        step: That of the statement which is being translated.
        increments: The lines that follow the statement, for each i++ in it.
    """

    def __init__(
        self,
        unit: Unit,
        routine: Routine,
        dialect: "Dialect[Emitter]",
        emit_expression: Callable[["Emitter", Expression], Code],
    ) -> None:
        self.unit = unit
        self.routine = routine
        self.dialect = dialect
        self.facts = unit.facts
        self.model = unit.model
        self.library = dialect.wording.library
        self.scopes: list[dict[str, Variable]] = [{}]
        self.step = Step(routine.source)
        self.increments: list[str] = []
        self.temporaries: set[str] = set()
        self._emit_expression = emit_expression

    # Scopes

    @contextmanager
    def scope(self) -> Iterator[None]:
        self.scopes.append({})
        try:
            yield
        finally:
            self.scopes.pop()

    def lookup(self, name: str | None) -> Variable | None:
        """Return the variable that the name stands for here, if there is one."""
        members = self.unit.members if self.routine.sees_members else {}
        scopes = (self.unit.constants, *reversed(self.scopes), self.routine.private_names, members, self.unit.globals)
        for scope in scopes:
            if name in scope:
                return scope[name]
        return None

    def variable_of(self, node: Expression) -> Variable | None:
        """Return the variable, if the expression is just the name of one."""
        return self.lookup(str(node.value)) if node.form == "name" else None

    def resolve(self, declared: syntax.Type) -> ValueType:
        return self.unit.resolve(declared, self.routine.type_arguments)

    def local_name(self, name: str, key: Hashable) -> str:
        """Return a local variable's name in Python. That has no blocks, so one that hides another is renamed."""
        others = [item for scope in self.scopes for item in scope.values() if item.key != key]
        needed = {item.code for item in others if item in self.facts.used or item in self.routine.parameters}
        return self.unit.fresh_name(name, needed | self.temporaries)

    def new_temporary(self) -> str:
        visible = {item.code for scope in self.scopes for item in scope.values()}
        name = self.unit.fresh_name("held", visible | self.temporaries)
        self.temporaries.add(name)
        return name

    # Expressions and lines

    def emit(self, node: Expression) -> Code:
        """Return the expression in Python. Any lines that must go before it are written to the step."""
        return self._emit_expression(self, node)

    def emit_number(self, node: Expression) -> Code:
        return self.as_number(self.emit(node))

    def emit_as(self, node: Expression, wanted: ValueType) -> Code:
        return self.convert(self.emit(node), wanted)

    def emit_index(self, node: Expression) -> Code:
        """Return an index or a bound: an integer, or an array of them."""
        code = self.emit_number(node)
        return self.convert(replace(code, unchecked=False), ValueType("int", code.type.rank))

    def emit_condition(self, node: Expression) -> Code:
        """Return a test, with its increments done."""
        return self.as_condition(self.sequence_point(self.emit(node)))

    def emit_branch(self, node: Expression) -> tuple[Code, list[str]]:
        """Return an expression that may not be evaluated, and the lines that must go before it if it is."""
        step = self.step
        saved = step.lines, step.binds, self.increments
        step.lines = []
        step.binds = set()
        self.increments = []
        try:
            return self.sequence_point(self.emit(node)), step.lines
        finally:
            step.lines, step.binds, self.increments = saved

    def write(self, *lines: str) -> None:
        self.step.lines += lines

    def runtime_name(self, name: str) -> str:
        """Return a name of the run-time library, and note that it must be imported."""
        self.unit.found.runtime_names.add(name)
        return name

    def call(self, name: str, *arguments: Code | str, result: ValueType = VOID) -> Code:
        """Return a call of a function in the run-time library."""
        return Code(f"{self.runtime_name(name)}({comma_separated(*arguments)})", result, native=result.integral)

    def to_temporary(self, code: Code) -> Code:
        """Evaluate the expression now, before what is written next, and return the temporary that holds it."""
        name = self.new_temporary()
        self.write(f"{name} = {code.text}")
        return Code(name, code.type, native=code.native, may_alias=code.storage, unchecked=code.unchecked)

    def sequence_point(self, code: Code) -> Code:
        """Write the increments that wait, and return the value that the expression had before them."""
        if self.increments:
            code = self.to_temporary(code)
            self.flush_increments()
        return code

    def flush_increments(self) -> None:
        self.write(*self.increments)
        self.increments = []

    def construct(self, wanted: ValueType, arguments: Sequence[Expression]) -> Code:
        """Return a new object of the type, from what stands in brackets after its name."""
        rule = self.dialect.types.constructors.get(wanted.category)
        code = rule(self, wanted, arguments) if rule else None
        if code:
            return code
        if wanted == STRING and not arguments:
            return Code('""', wanted)
        if wanted.scalar and not arguments:
            return Code("0" if wanted.integral else self.call("number").text, wanted)
        raise Untranslatable(
            f"this way to make a {wanted} is not translated. {self.dialect.wording.constructor_remedy}"
        )

    # Reads and writes

    def refer(self, variable: Variable) -> Code:
        """Return the variable as an expression, without noting that it is read."""
        if variable.type == UNKNOWN:
            raise Untranslatable(
                f"{variable.name} is of a type that has no translation. Use {self.library}'s numbers and arrays"
            )
        if variable.element_of:
            return Code(variable.code, variable.type, root=variable, part="element", element_of=variable.element_of)
        native = variable.type.integral or variable in self.facts.native
        return Code(variable.code, variable.type, root=variable, part="name", native=native)

    def read(self, variable: Variable) -> Code:
        self.step.reads.add(variable)
        return self.refer(variable)

    def note_write(self, target: Code, rebinds: bool = False) -> Variable:
        """Note that the target is written, and return its variable. With `rebinds`, a name gets a whole new value."""
        if target.root is None or target.root.name in self.unit.constants:
            raise Untranslatable("what it changes is not a variable, or a part of one. Assign to a variable")
        self.step.writes.add(target.root)
        if rebinds and target.part == "name":
            self.step.binds.add(target.root)
        else:
            self.step.reads.add(target.root)
        return target.root

    def note_write_through(self, array: Code) -> None:
        """Note that an array is changed through another name for its storage."""
        results = [item for item in array.storage if not item.name]  # What a function returns may be any of several.
        self.step.reads |= array.storage
        self.step.writes |= array.storage | self.facts.origins(results)

    def note_sharing(self, variable: Variable, value: Code) -> None:
        """Note that the variable has the value's storage."""
        if value.storage:
            self.unit.found.sharing.setdefault(variable, set()).update(value.storage)

    def note_call(self, callee: Routine, value_is_used: bool = True) -> None:
        self.step.calls.add(callee)
        self.step.writes |= self.facts.writes.get(callee.key, frozenset())
        if value_is_used:
            self.step.reads.add(callee.return_value)

    # Implicit conversions

    def as_number(self, code: Code) -> Code:
        """Return the expression as an operand of arithmetic, in which the outcome of a test is 1 or 0."""
        if not code.type.numeric:
            raise Untranslatable(f"a {code.type} stands where a number should. Correct the C++")
        if code.type.base == "bool":
            return Code(f"1 if {code.operand(OR)} else 0", INT, CONDITIONAL, native=True, known=code.known)
        return code

    def as_condition(self, code: Code) -> Code:
        if not (code.type.scalar or code.type in (INPUT, OUTPUT)):
            raise Untranslatable(f"a {code.type} is neither true nor false. Test a number")
        return replace(code, type=replace(BOOL, differentiable=code.type.differentiable), root=None, literal=None)

    def in_range(self, code: Code) -> Code:
        """Return an integer within the range of its type. Python's have no range, so it is imposed where it matters."""
        if not code.unchecked:
            return code
        if code.type.variant == "size_t":
            return self.call("unsigned", code, "64", result=code.type)
        return self.call("unsigned" if code.type.unsigned else "checked_int", code, result=code.type)

    def check_derivatives_kept(self, code: Code, wanted: ValueType) -> None:
        """Refuse what carries derivatives where only a plain number may stand."""
        if code.type.differentiable and code.type.base == "double" and wanted.numeric and not wanted.differentiable:
            raise Untranslatable(
                f"a {code.type} that carries derivatives stands where {self.library} compiles only data. "
                f"{self.dialect.wording.derivative_remedy}"
            )

    def convert(self, code: Code, wanted: ValueType, initializes: bool = False) -> Code:
        """Return the value as C++ passes or assigns it.

        Args:
            initializes: It becomes a new object, so an array is copied if the dialect's copies are deep.
        """
        if wanted == INPUT and code.literal == 0:  # A null pointer
            return Code(f"{self.model}.ifstream()", wanted)
        if not wanted.numeric:
            if code.type.base != wanted.base:
                raise Untranslatable(f"a {code.type} stands where a {wanted} should. Correct the C++")
            return code
        if not (wanted.integral and wanted.narrow and code.type.base == "bool"):
            code = self.as_number(code)
        if code.type.rank != wanted.rank:
            raise Untranslatable(f"a {code.type} stands where a {wanted} should. Correct the C++")
        if not wanted.rank:
            return self._convert_number(code, wanted)
        copies = initializes and code.storage and self.dialect.copying.is_deep(code.type, wanted)
        if copies or wanted.integral != code.type.integral:
            return self.call("integer" if wanted.integral else "double", code, result=wanted)
        return code

    def _convert_number(self, code: Code, wanted: ValueType) -> Code:
        given = code.type
        if given.unsigned and wanted.integral and not wanted.variant:  # What has wrapped round wraps back.
            code = replace(code, unchecked=False)
        code = self.in_range(code)
        if wanted.integral and wanted.narrow and not (given == wanted or code.literal in (0, 1)):
            return Code(f"1 if {code.operand(OR)} else 0", wanted, CONDITIONAL, native=True)
        if wanted.integral and not given.integral:
            return Code(f"int({code.text})", wanted, native=True)
        if wanted.narrow and not (wanted.integral or given.integral or given.narrow):
            return self.call("single", code, result=wanted)
        if wanted.unsigned and may_be_negative(code):
            return self.in_range(replace(code, type=wanted, unchecked=True))
        if wanted.integral:
            return code if given.base == "bool" else replace(code, type=replace(given, variant=wanted.variant))
        if code.literal is None:
            return replace(code, type=wanted)
        return replace(code, text=repr(float(code.literal)), type=wanted)


def may_be_negative(code: Code) -> bool:
    return not code.type.unsigned and (code.literal is None or code.literal < 0)
