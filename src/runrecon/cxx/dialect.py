"""The tables by which a dialect says what its library adds to C++.

Most entries are rules: functions that are given the emitter, may write lines through it, and return the `Code` of the
value. A rule whose result may be None returns that to decline, and the default for plain C++ then applies. Tables are
keyed by a type's `category`. Every table may be left empty; what is then missing is refused with its line.

The emitter holds the dialect, so its class is the type parameter `E` here, and a dialect is a `Dialect[Emitter]`.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from runrecon.cxx import syntax
from runrecon.cxx.ir import Code
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import STANDARD_TYPES, ValueType

E = TypeVar("E")
Nodes = Sequence[Expression]
_NO_MATCH = re.compile("(?!)")


@dataclass(frozen=True)
class Wording:
    """The dialect's words in messages.

    Attributes:
        library: The name of its library.
        function, main_file, file_scope: What its users call a function, the file, and the text outside any function.
        static_remedy: What to do about a static variable.
        derivative_remedy: What to do about derivatives where only a plain number may stand.
        constructor_remedy: What to do about a constructor that has no rule.
        text_array_remedy: What to do about a cast of text to an array.
    """

    library: str
    function: str = "function"
    main_file: str = "the model"
    file_scope: str = "the file"
    static_remedy: str = "Pass it as an argument"
    derivative_remedy: str = "Use a type that carries them"
    constructor_remedy: str = "Give its size"
    text_array_remedy: str = "Assign each element"


@dataclass(frozen=True)
class Types(Generic[E]):
    """The types, and how their objects are made.

    Attributes:
        names: The type that each name stands for, such as "double" or "list<int>".
        proxies: The names of those whose objects refer to another's storage, also without &.
        constructors: By category, a rule for a new object, from its type and the arguments after its name.
        c_array: The rule for an array of C, from its type, its lengths and the values in its braces.
        from_string: The rule for a vector that is made from a string literal.
    """

    names: Mapping[str, ValueType] = field(default_factory=lambda: STANDARD_TYPES)
    proxies: Collection[str] = ()
    constructors: Mapping[str, Callable[[E, ValueType, Nodes], Code | None]] = field(default_factory=dict)
    c_array: Callable[[E, ValueType, list[Code], Nodes], Code] | None = None
    from_string: Callable[[E, ValueType, Expression], Code] | None = None


@dataclass(frozen=True)
class Operators(Generic[E]):
    """The operators that the library overloads. A rule that is keyed by an operator is given that too.

    Attributes:
        binary: By the operator and the categories of its two operands.
        prefix: By the operator and the category of its operand.
        assignment: By the operator, such as = or +=, and the category of its target.
        subscript: By category, a rule that is given the object and its indices.
        call: By category, a rule for an object that is called as a function.
        extract: The rule for `stream >> a >> b`, which is given all the operands.
    """

    binary: Mapping[tuple[str, str, str], Callable[[E, str, Code, Code], Code]] = field(default_factory=dict)
    prefix: Mapping[tuple[str, str], Callable[[E, str, Code], Code]] = field(default_factory=dict)
    assignment: Mapping[tuple[str, str], Callable[[E, str, Code, Code], Code]] = field(default_factory=dict)
    subscript: Mapping[str, Callable[[E, Code, list[Code]], Code | None]] = field(default_factory=dict)
    call: Mapping[str, Callable[[E, Code, Nodes], Code | None]] = field(default_factory=dict)
    extract: Callable[[E, Nodes], Code] | None = None


@dataclass(frozen=True)
class Copying(Generic[E]):
    """When arrays are copied, and when they share their elements.

    Attributes:
        is_deep: Whether an array of the first type is copied when it initializes one of the second: in a declaration,
            a call by value or a return. If not, the two share their elements.
        assign: A rule that is tried for `target = value` on arrays. If it returns False, the elements are copied.
        element_view: The rule for a vector whose element 0 is a given element of an array. Through that a function
            changes an element that it also reaches by name.
    """

    is_deep: Callable[[ValueType, ValueType], bool] = lambda source, target: True
    assign: Callable[[E, Code, Code], bool] | None = None
    element_view: Callable[[E, Code], str] | None = None


class Formal(NamedTuple):
    """A parameter of a library function. It is `mutable` if it is a reference that is not const."""

    type: ValueType
    mutable: bool = False
    optional: bool = False


@dataclass(frozen=True)
class LibraryFunction(Generic[E]):
    """A function that has a translation.

    Attributes:
        emit: Its rule, which is given its name, its arguments, and whether its value is used.
        changes: By the number of arguments, the positions of those that it changes.
    """

    emit: Callable[[E, str, list[Code], bool], Code]
    changes: Mapping[int, Sequence[int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Functions(Generic[E]):
    """The library's functions.

    Attributes:
        library: By name, with any namespace that is not open.
        intrinsics: By name without a namespace, rules that are given the name and the untranslated arguments.
        prototypes: The overloads that compete with the model's own functions of a name, translated or not.
        refusals: For names that have no translation, a pattern and the reason, in which {name} is filled in.
        with_side_effects: The functions and methods that change something, so that the order of operands matters.
        harmless: The names without a translation that change no argument, but for a generator or a buffer of text.
        exits: The functions that end the program.
        is_fallback: Whether one of the model's functions is chosen only if no other of its name fits.
        is_derived: Whether an argument is of a class that is derived from its type, or that converts to it.
    """

    library: Mapping[str, LibraryFunction[E]] = field(default_factory=dict)
    intrinsics: Mapping[str, Callable[[E, str, Nodes], Code | None]] = field(default_factory=dict)
    prototypes: Mapping[str, Sequence[Sequence[Formal]]] = field(default_factory=dict)
    refusals: Sequence[tuple[re.Pattern[str], str]] = ()
    with_side_effects: Collection[str] = ()
    harmless: re.Pattern[str] = _NO_MATCH
    exits: tuple[str, ...] = ("exit", "abort")
    is_fallback: Callable[[syntax.Function], bool] = lambda function: False
    is_derived: Callable[[E, Code], bool] = lambda emitter, argument: False


@dataclass(frozen=True)
class Methods(Generic[E]):
    """The methods and fields of the library's classes.

    Attributes:
        rules: By category and name, a rule that is given the object, the name and the untranslated arguments.
        shape_queries: By name, a rule for a method of arrays that takes no argument, and reads no element.
        const: The names of those that leave their object as it is, translated or not.
        refused_fields: For the name of a field, why it has no translation.
    """

    rules: Mapping[tuple[str, str], Callable[[E, Code, str, Nodes], Code | None]] = field(default_factory=dict)
    shape_queries: Mapping[str, Callable[[E, Code, str], Code | None]] = field(default_factory=dict)
    const: Collection[str] = ()
    refused_fields: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Names(Generic[E]):
    """The library's variables, each with a rule.

    Attributes:
        values: These apply where the model has no variable of the name.
        pointers: These apply to `*name`.
        arrays: These apply to `name[index]`, and are given the untranslated index.
        essential: The names through which a statement changes what the model reads, so that it is never dropped.
    """

    values: Mapping[str, Callable[[E], Code]] = field(default_factory=dict)
    pointers: Mapping[str, Callable[[E], Code]] = field(default_factory=dict)
    arrays: Mapping[str, Callable[[E, Expression], Code]] = field(default_factory=dict)
    essential: re.Pattern[str] = _NO_MATCH


@dataclass(frozen=True)
class Dialect(Generic[E]):
    """All that the emitter knows of a library.

    Attributes:
        statements: By its class, the rule for a statement that only the dialect's parser makes.
        output: A rule that is tried first on each expression statement. It returns whether the statement only prints
            or changes a setting, and is then done with.
    """

    wording: Wording
    types: Types[E] = field(default_factory=Types)
    operators: Operators[E] = field(default_factory=Operators)
    copying: Copying[E] = field(default_factory=Copying)
    functions: Functions[E] = field(default_factory=Functions)
    methods: Methods[E] = field(default_factory=Methods)
    names: Names[E] = field(default_factory=Names)
    statements: Mapping[type[syntax.Statement], Callable[[E, Any], None]] = field(default_factory=dict)
    output: Callable[[E, Expression], bool] | None = None
