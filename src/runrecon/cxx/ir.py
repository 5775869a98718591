"""The intermediate representation: lines of Python, each with what it reads, writes and calls."""

import keyword
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from runrecon.cxx import syntax
from runrecon.cxx.value_types import DOUBLE, INT, VOID, ValueType, resolve

CONDITIONAL, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(9)  # Python's levels of precedence
ONLY_PRINTS = "it only prints"
_RESERVED_NAMES = {"rr", "template", "int", "float", "len", "range", "str", "_", *keyword.kwlist}
_LONGEST_LITERAL = 90


class Untranslatable(Exception):
    """The message says why, and what to do."""


@dataclass(frozen=True)
class Variable:
    """A variable of C++. It is the same in every pass, by its `key`.

    Attributes:
        name: That in C++.
        code: The expression for it in Python.
        shared: It outlives a call of a function.
        keyword: The dialect's word that declares it, if it has a part in the fit: as a parameter, say.
        estimated: It is a parameter of the model, which no statement should change.
        unallocated: It is an array that is declared without all its bounds.
        element_of: The array and the index, in Python, if it stands for an element.
    """

    key: Hashable
    name: str = field(default="", compare=False)
    code: str = field(default="", compare=False)
    type: ValueType = field(default=VOID, compare=False)
    shared: bool = field(default=False, compare=False)
    keyword: str = field(default="", compare=False)
    estimated: bool = field(default=False, compare=False)
    unallocated: bool = field(default=False, compare=False)
    reference: bool = field(default=False, compare=False)
    element_of: tuple[str, str] | None = field(default=None, compare=False)


# A step writes this if it matters whatever else it writes, as does reading the data file.
ESSENTIAL = Variable("the fit itself", shared=True)

# How an argument that is passed by reference is reached in another way too, and so cannot be a copy: it is this shared
# variable, or the same as the argument at this position, or (None) an element of an array.
Alias = Variable | int | None


@dataclass(frozen=True)
class Code:
    """An expression in Python.

    Attributes:
        root, part: If it can be assigned to, the variable that it is the "name", "element", "row" or "slice" of.
        element_of: Of a row or an element, the array and the index.
        native: It may be a number of Python's own, which raises an error when divided by zero.
        known: Its truth, where every fit has the same.
        may_alias: The variables whose storage it may be, apart from its root: as the value of ?: or of a function.
        unchecked: It is an integer that may be outside the range of its type in C++.
    """

    text: str
    type: ValueType
    precedence: int = ATOM
    root: Variable | None = None
    part: str = ""
    element_of: tuple[str, str] = ("", "")
    native: bool = False
    literal: int | float | None = None
    known: bool | None = None
    may_alias: frozenset[Variable] = frozenset()
    unchecked: bool = False

    @property
    def storage(self) -> frozenset[Variable]:
        """The variables that it may be, or be a part of."""
        return self.may_alias | {self.root} if self.root else self.may_alias

    def operand(self, precedence: int) -> str:
        """Return the text, in brackets if it binds less tightly than this."""
        return self.text if self.precedence >= precedence else f"({self.text})"


def literal(value: int | float) -> Code:
    text = repr(value)
    value_type = INT if isinstance(value, int) else DOUBLE
    return Code(text, value_type, SIGN if text[0] == "-" else ATOM, native=True, literal=value, known=bool(value))


def comma_separated(*items: Code | str) -> str:
    return ", ".join(item if isinstance(item, str) else item.text for item in items)


def quote(text: str) -> str:
    """Return a literal that holds the text, whatever is in it. A long one is in pieces, so that it can be wrapped."""
    if len(text) > _LONGEST_LITERAL:
        return " ".join(map(quote, re.findall(r".{1,80}\Z|.{1,80} |.{80}", text, re.DOTALL)))
    escaped = "".join('\\"' if character == '"' else repr(character)[1:-1] for character in text)
    return f'"{escaped}"'


class InputKind(Enum):
    """What a step may read, apart from variables."""

    FILE = auto()
    OPTIMIZER_STATE = auto()
    COMMAND_LINE = auto()


class Action(Enum):
    """What becomes of a step that has no translation."""

    DROP = auto()  # It is a comment, as no result depends on it.
    STOP = auto()  # It stops a run that reaches it.
    UNREACHED = auto()  # It would stop one too, but no run gets there.


@dataclass(eq=False)
class Step:
    """A translated statement. If it has a `body`, the last of its `lines` opens that, unless it is a mere "group".

    Attributes:
        form: "plain", "group", "if", "loop" or "jump".
        shape_reads: The arrays of which it reads only the bounds.
        binds, assigns, accumulates: Those of `writes` that it binds anew, assigns at least in part, or adds to.
        warnings: What the user should be told of it if a result depends on it. This package adds "fraction" (of two
            integer literals), "order" (of evaluation) and "overload"; a dialect may add its own, and has the texts.
        uninitialized: The variables that it declares without a value.
        omission: Why it is only a comment, if nothing is lost by that.
        error: Why it has no translation, and what to do.
        note: What is missing from it, though it is translated.
        known: The outcome of an `if`, where every fit has the same.
        by_data: It is an `if` that a switch in the data or on the command line decides.
        counter: Of a loop over a range: the variable in C++, and its stand-in.
        limit_reads: What the end of that range reads.
    """

    source: syntax.Statement
    form: str = "plain"
    lines: list[str] = field(default_factory=list)
    body: list["Step"] = field(default_factory=list)
    otherwise: list["Step"] = field(default_factory=list)
    reads: set[Variable] = field(default_factory=set)
    shape_reads: set[Variable] = field(default_factory=set)
    writes: set[Variable] = field(default_factory=set)
    binds: set[Variable] = field(default_factory=set)
    assigns: set[Variable] = field(default_factory=set)
    accumulates: set[Variable] = field(default_factory=set)
    calls: set["Routine"] = field(default_factory=set)
    inputs: set[InputKind] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)
    uninitialized: set[Variable] = field(default_factory=set)
    omission: str = ""
    error: str = ""
    note: str = ""
    known: bool | None = None
    by_data: bool = False
    counter: tuple[Variable, Variable] | None = None
    limit_reads: set[Variable] = field(default_factory=set)
    action: Action | None = None

    def absorb(self, part: "Step") -> None:
        """Take on all that a part of this statement reads, writes and calls. Its lines are left to the caller."""
        self.reads |= part.reads
        self.shape_reads |= part.shape_reads
        self.writes |= part.writes
        self.binds |= part.binds
        self.assigns |= part.assigns
        self.accumulates |= part.accumulates
        self.calls |= part.calls
        self.inputs |= part.inputs
        self.warnings |= part.warnings
        self.omission = self.omission or part.omission


@dataclass(eq=False)
class Routine:
    """A function of Python: from a function, one instance of a template, or a block that the dialect runs.

    Attributes:
        type_arguments: Those of a template, by name.
        aliases: By the position of the argument.
        sees_members: The objects of the model are in its scope.
        private_names: Variables that it alone sees, which hide the objects of the model.
        parameters: The emitter adds those of the source to any that the dialect has given it.
        epilogue: Statements that run after those of the source.
        file_scope: Its statements stand outside any function in C++.
        declares_model: Its statements declare the objects of the model, so that none may be passed over.
    """

    key: Hashable
    name: str
    source: syntax.Function | syntax.Block
    parameter_types: tuple[ValueType, ...] = ()
    result: ValueType = VOID
    type_arguments: dict[str, ValueType] = field(default_factory=dict)
    aliases: dict[int, Alias] = field(default_factory=dict)
    sees_members: bool = True
    private_names: dict[str, Variable] = field(default_factory=dict)
    parameters: list[Variable] = field(default_factory=list)
    epilogue: list[syntax.Statement] = field(default_factory=list)
    file_scope: bool = False
    declares_model: bool = False
    steps: list[Step] = field(default_factory=list)

    def parameter(self, position: int) -> Variable:
        """Return a variable that equals that one of the `parameters`, also before the routine is translated."""
        return Variable((self.key, position))

    @property
    def return_value(self) -> Variable:
        return Variable((self.key, "return value"))

    @property
    def control_flow(self) -> Variable:
        """A variable that a jump writes, and that every other step reads."""
        return Variable((self.key, "control flow"))


@dataclass
class Facts:
    """What one pass tells the next. Routines are given by their keys.

    Attributes:
        while_loops: The ids of the for loops that cannot run over a range: their counter is read afterwards, or it or
            their limit changes.
        returned_arguments: The positions of those that a routine binds anew, and so must return.
        changed_arguments: These, and the arrays that it fills.
        writes, reads: The shared variables, also through further calls.
        output_only: The routines that only a report reaches.
        used: The variables that something reads.
        native: The numbers that may be Python's own.
        runtime_names: What is used of the run-time library.
        modified: The variables whose contents some statement changes, as opposed to binding them anew.
        sharing: For a variable, those whose storage it may have been given: by a declaration, a call or a return.
    """

    while_loops: set[int] = field(default_factory=set)
    returned_arguments: dict[Hashable, tuple[int, ...]] = field(default_factory=dict)
    changed_arguments: dict[Hashable, tuple[int, ...]] = field(default_factory=dict)
    writes: dict[Hashable, frozenset[Variable]] = field(default_factory=dict)
    reads: dict[Hashable, frozenset[Variable]] = field(default_factory=dict)
    output_only: set[Hashable] = field(default_factory=set)
    used: set[Variable] = field(default_factory=set)
    native: set[Variable] = field(default_factory=set)
    runtime_names: set[str] = field(default_factory=set)
    modified: set[Variable] = field(default_factory=set)
    sharing: dict[Variable, set[Variable]] = field(default_factory=dict)

    def origins(self, variables: Iterable[Variable]) -> set[Variable]:
        """Return these variables, and all whose storage one of them may be."""
        return closure(variables, self.sharing)

    def overlap(self, first: Iterable[Variable], second: Iterable[Variable]) -> bool:
        """Return whether one of the first variables may have storage in common with one of the second."""
        return bool(self.origins(first) & self.origins(second))


class Unit:
    """What the routines of one file share in one pass.

    Args:
        model: The name in Python of the object that holds the shared variables. It is each routine's first argument.
        type_names: The dialect's types.
        facts: Those of the last pass. This pass gathers its own in `found`.

    Attributes:
        constants, members, globals: The macros that are numbers, the objects of the model, and the other variables
            that all routines see, by name.
        declarations: Those of the members that a keyword of the dialect declares.
        unparsed_functions: The names of those whose definitions have syntax errors.
    """

    def __init__(self, model: str, type_names: Mapping[str, ValueType], facts: Facts) -> None:
        self.model = model
        self.type_names = type_names
        self.facts = facts
        self.found = Facts(while_loops=set(facts.while_loops), native=set(facts.native))
        self.found.runtime_names.add("not_translated")
        self.constants: dict[str, Variable] = {}
        self.members: dict[str, Variable] = {}
        self.globals: dict[str, Variable] = {}
        self.declarations: dict[str, syntax.ModelDeclaration] = {}
        self.functions: dict[str, list[syntax.Function]] = {}
        self.unparsed_functions: set[str] = set()
        self.routines: dict[Hashable, Routine] = {}
        self.statement_count = 0
        self._module_names: set[str] = set()

    def fresh_name(self, name: str, others: Iterable[str] = ()) -> str:
        """Return a name for Python that is close to this one, and is neither the module's nor among the others."""
        reserved = _RESERVED_NAMES | self.facts.runtime_names
        taken = reserved.union(self._module_names, others, [self.model])
        name = name.replace("::", "_")
        if name.startswith("__"):
            name = f"v{name}"
        if name not in taken:
            return name
        if name in reserved and f"{name}_" not in taken:
            return f"{name}_"
        number = 2
        while f"{name}_{number}" in taken:
            number += 1
        return f"{name}_{number}"

    def resolve(
        self, declared: syntax.Type, type_arguments: dict[str, ValueType] | None = None, dimensions: int = 0
    ) -> ValueType:
        """Return the type of what is so declared, within a template that has these arguments."""
        names = {**self.type_names, **type_arguments} if type_arguments else self.type_names
        return resolve(declared, names, dimensions)

    def add_routine(self, routine: Routine) -> None:
        self.routines[routine.key] = routine
        self._module_names.add(routine.name)

    def add_constant(self, name: str, value: int | float) -> None:
        code = self.fresh_name(name)
        self._module_names.add(code)
        self.constants[name] = Variable(code, name, code, literal(value).type, shared=True)
        self.found.native.add(self.constants[name])

    def add_function(self, function: syntax.Function) -> None:
        """Add a definition. A template gets its routines where it is called."""
        self.functions.setdefault(function.name, []).append(function)
        if not function.type_parameters:
            self.instantiate(function, {})

    def instantiate(
        self, function: syntax.Function, type_arguments: dict[str, ValueType], aliases: dict[int, Alias] | None = None
    ) -> Routine:
        """Return the function's routine. It has one for each set of type arguments, and each set of aliases."""
        aliases = aliases or {}
        key = (id(function), *((item, item.variant) for item in type_arguments.values()), *aliases.items())
        if key not in self.routines:
            name = self.fresh_name(function.name)
            types = tuple(self.resolve(item.type, type_arguments, len(item.lengths)) for item in function.parameters)
            result = self.resolve(function.result, type_arguments)
            self.add_routine(Routine(key, name, function, types, result, type_arguments, aliases, function.member))
        return self.routines[key]


def closure(seeds: Iterable[Variable], edges: Mapping[Variable, set[Variable]]) -> set[Variable]:
    """Return the seeds, and all that the edges lead to from them."""
    found = set(seeds)
    pending = list(found)
    while pending:
        more = edges.get(pending.pop(), set()) - found
        pending += more
        found |= more
    return found


def union(groups: Iterable[Iterable[Variable]]) -> set[Variable]:
    return set[Variable]().union(*groups)


def walk_steps(steps: list[Step], live: bool = False) -> Iterator[Step]:
    """Yield every step, however deep. With `live`, the branches that no fit takes are left out."""
    for step in steps:
        yield step
        if step.body and (not live or step.known is not False):
            yield from walk_steps(step.body, live)
        if step.otherwise and (not live or step.known is not True):
            yield from walk_steps(step.otherwise, live)


def live_steps(routines: Iterable[Routine]) -> list[Step]:
    """Return the steps of these routines, without the branches that no fit takes."""
    return [step for routine in routines for step in walk_steps(routine.steps, live=True)]


def reachable(roots: list[Routine]) -> list[Routine]:
    """Return these routines, and all that they call directly or through others."""
    found = list(dict.fromkeys(roots))
    seen = set(found)
    for routine in found:
        for step in walk_steps(routine.steps, live=True):
            found += step.calls - seen
            seen |= step.calls
    return found
