"""The syntax tree of a .tpl file."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from runrecon.admb.porting.scanning import Place


@dataclass(frozen=True)
class Type:
    name: str
    constant: bool = False
    reference: bool = False
    pointer: bool = False
    static: bool = False


@dataclass(frozen=True, eq=False)
class Expression:
    """`form` is one of these, with the `value` and `parts` shown.

    number, text, char, name: the value. call: what is called or indexed, then the arguments. member: the name, of
    the one part. prefix, postfix, binary, assign: the operator, of the parts. stream: << or >>, of the stream and
    each item. choice: the three parts of ?:. cast: the Type, of the one part. list: the parts in braces.
    """

    form: str
    value: "str | int | float | Type" = ""
    parts: tuple["Expression", ...] = ()
    depth: int = 0

    def walk(self) -> Iterator["Expression"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def named(self, *names: str) -> bool:
        return self.form == "name" and self.value in names

    def root(self) -> str | None:
        """The name of the object that this is, or is a part of."""
        if self.form == "name":
            return str(self.value)
        inside = self.form in ("call", "member", "cast", "prefix", "assign") and self.value not in ("-", "!")
        return self.parts[0].root() if inside else None


@dataclass(eq=False, kw_only=True)
class Statement:
    """On its own, one that does nothing and only holds comments."""

    place: Place = field(default_factory=lambda: Place(0))
    text: str = ""
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()


@dataclass(eq=False)
class Evaluate(Statement):
    expression: Expression


@dataclass(frozen=True, eq=False)
class Declarator:
    type: Type
    name: str
    arguments: tuple[Expression, ...] = ()
    value: Expression | None = None
    lengths: tuple[Expression | None, ...] = ()  # Of a C array


@dataclass(eq=False)
class Declare(Statement):
    """Variables of C++. With `shared`, every function sees them."""

    declarators: list[Declarator]
    shared: bool = False


@dataclass(eq=False)
class Object(Statement):
    """A declaration of the DATA_SECTION or the PARAMETER_SECTION."""

    keyword: str
    name: str
    arguments: tuple[Expression, ...]


@dataclass(eq=False)
class Initial(Statement):
    name: str
    value: Expression


@dataclass(eq=False)
class Block(Statement):
    body: list[Statement]


@dataclass(eq=False)
class If(Statement):
    test: Expression
    body: list[Statement]
    otherwise: list[Statement]


@dataclass(eq=False)
class Loop(Statement):
    """for, while, or with `test_last`, do."""

    first: Statement | None
    test: Expression | None
    step: Expression | None
    body: list[Statement]
    test_last: bool = False


@dataclass(eq=False)
class Case(Statement):
    """A label in a switch; without a value, default."""

    value: Expression | None


@dataclass(eq=False)
class Switch(Statement):
    subject: Expression
    body: list[Statement]


@dataclass(eq=False)
class Jump(Statement):
    word: str
    value: Expression | None = None


@dataclass(eq=False)
class Unreadable(Statement):
    """`names` are all that it mentions; "#" stands for a directive that could not be followed."""

    reason: str
    names: frozenset[str]


@dataclass(eq=False)
class Function(Statement):
    name: str
    result: Type
    parameters: list[Declarator]
    body: list[Statement] = field(default_factory=list)
    generic: tuple[str, ...] = ()  # The type names of a template
    member: bool = True  # It sees the objects of the sections.
    separable: bool = False


@dataclass(eq=False)
class Section(Statement):
    keyword: str
    body: list[Statement]


def within(body: list[Statement]) -> Iterator[Statement]:
    """Every statement, however deep."""
    for statement in body:
        yield statement
        yield from within([*getattr(statement, "body", ()), *getattr(statement, "otherwise", ())])
