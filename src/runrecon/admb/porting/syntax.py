"""The syntax tree of a .tpl file."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Any


@dataclass(frozen=True)
class Number:
    value: int | float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """A call or, since ADMB writes them alike, an element: f(x), x(i, j), x[i]."""

    target: "Expression"
    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Member:
    target: "Expression"
    name: str


@dataclass(frozen=True)
class Operation:
    """With one operand, two, or for "?" three. An assignment is one too."""

    operator: str
    operands: tuple["Expression", ...]


Expression = Number | Text | Name | Call | Member | Operation


@dataclass(frozen=True)
class Local:
    """A C++ variable: int i = 1, dvector v(1, n)."""

    type: str
    name: str
    dimensions: tuple[Expression, ...]
    value: Expression | None


@dataclass(frozen=True)
class Block:
    body: tuple["Statement", ...]


@dataclass(frozen=True)
class If:
    condition: Expression
    then: "Statement"
    otherwise: "Statement | None"


@dataclass(frozen=True)
class Loop:
    """A `for`, or with neither start nor step a `while`."""

    start: "Statement | None"
    condition: Expression | None
    step: Expression | None
    body: "Statement"


@dataclass(frozen=True)
class Jump:
    keyword: str
    value: Expression | None


Statement = Expression | Local | Block | If | Loop | Jump


@dataclass(frozen=True)
class Declaration:
    """One of ADMB's own: init_bounded_vector x(1, n, 0, 7, 1)."""

    kind: str
    name: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Initial:
    name: str
    value: Expression


@dataclass(frozen=True)
class Item:
    """A piece of a section, with its place. `node` is None if it could not be parsed."""

    line: int
    text: str
    comment: str
    node: Declaration | Initial | Statement | None


@dataclass(frozen=True)
class Section:
    """`lines` are as written, from the line of the keyword on."""

    keyword: str
    line: int
    lines: tuple[str, ...]
    items: tuple[Item, ...]


def walk(node: Any) -> Iterator[Any]:
    """The node and all below it."""
    if is_dataclass(node):
        yield node
        node = tuple(getattr(node, item.name) for item in fields(node))
    if isinstance(node, tuple):
        for child in node:
            yield from walk(child)


ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", "++", "--")


def assigned(node: Any) -> set[str]:
    """The names that a statement may change: by assignment, by declaring them, or through a method."""
    names = set()
    for part in walk(node):
        if isinstance(part, Local):
            names.add(part.name)
        elif isinstance(part, Operation) and part.operator in (*ASSIGNMENTS, ">>"):
            names.add(_root(part.operands[part.operator == ">>"]))
        elif isinstance(part, Member) and not part.name.startswith(("index", "row", "col", "size")):
            names.add(_root(part))
    return names - {""}


def _root(node: Expression) -> str:
    while isinstance(node, Call | Member):
        node = node.target
    return node.name if isinstance(node, Name) else ""
