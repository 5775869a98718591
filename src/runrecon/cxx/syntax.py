"""The syntax tree, and questions about its shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from runrecon.cxx.lexer import Place


@dataclass(frozen=True)
class Type:
    """A type as it is written.

    The name of a class template that the grammar knows has its arguments, as in "list<int>". That of any other ends
    in "<>".
    """

    name: str
    constant: bool = False
    reference: bool = False
    pointer: bool = False
    static: bool = False


@dataclass(frozen=True, eq=False)
class Expression:
    """A node of an expression. Its `form` says what `value` and `parts` hold.

    | form                            | value        | parts                                         |
    |---------------------------------|--------------|-----------------------------------------------|
    | number, string, char, name      | itself       |                                               |
    | call                            |              | what is called or indexed, then the arguments |
    | member                          | its name     | the object                                    |
    | prefix, postfix, binary, assign | the operator | the operands                                  |
    | stream                          | << or >>     | the stream, then each item                    |
    | conditional                     |              | the three operands of ?:                      |
    | cast                            | the `Type`   | the operand                                   |
    | list                            |              | the items in braces                           |
    """

    form: str
    value: str | int | float | Type = ""
    parts: tuple["Expression", ...] = ()
    depth: int = 0

    def walk(self) -> Iterator["Expression"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def is_name(self, *names: str) -> bool:
        return self.form == "name" and self.value in names

    def root(self) -> str | None:
        """Return the name of the object that this is, or is a part of."""
        if self.form == "name":
            return str(self.value)
        if self.form in ("call", "member", "cast", "prefix", "assign") and self.value not in ("-", "!"):
            return self.parts[0].root()
        return None

    @property
    def assigns(self) -> bool:
        """Whether it is an assignment, an increment or a decrement."""
        return self.form in ("assign", "postfix") or (self.form == "prefix" and self.value in ("++", "--"))


@dataclass(eq=False, kw_only=True)
class Statement:
    """The base of all statements. On its own it does nothing, and only holds the comments `before` and `after` it."""

    place: Place = field(default_factory=lambda: Place(0))
    text: str = ""
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()

    @property
    def first_line(self) -> str:
        return self.text.partition("\n")[0]


@dataclass(eq=False)
class ExpressionStatement(Statement):
    expression: Expression


@dataclass(frozen=True, eq=False)
class Declarator:
    type: Type
    name: str
    arguments: tuple[Expression, ...] = ()
    value: Expression | None = None
    lengths: tuple[Expression | None, ...] = ()  # Of a C array


@dataclass(eq=False)
class Declaration(Statement):
    """Variables of C++. With `shared`, every function sees them."""

    declarators: list[Declarator]
    shared: bool = False


@dataclass(eq=False)
class ModelDeclaration(Statement):
    """Data, a parameter or another object of the model, which a keyword of the dialect declares."""

    keyword: str
    name: str
    arguments: tuple[Expression, ...]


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
    """A for loop, a while loop, or with `test_last`, a do loop."""

    initializer: Statement | None
    test: Expression | None
    increment: Expression | None
    body: list[Statement]
    test_last: bool = False


@dataclass(eq=False)
class Case(Statement):
    """A label in a switch. Without a value, it is the default."""

    value: Expression | None


@dataclass(eq=False)
class Switch(Statement):
    subject: Expression
    body: list[Statement]


@dataclass(eq=False)
class Jump(Statement):
    """A break, a continue or a return."""

    keyword: str
    value: Expression | None = None


@dataclass(eq=False)
class Unparsed(Statement):
    """A statement with a syntax error. `words` are all that it has; "#" stands for a directive that failed."""

    reason: str
    words: frozenset[str]


@dataclass(eq=False)
class Function(Statement):
    """A definition, or without a body, a prototype. A `member` of the model's class sees the model's objects."""

    name: str
    result: Type
    parameters: list[Declarator]
    body: list[Statement] = field(default_factory=list)
    type_parameters: tuple[str, ...] = ()
    member: bool = True


def walk(body: Sequence[Statement]) -> Iterator[Statement]:
    """Yield every statement, however deep."""
    for statement in body:
        yield statement
        yield from walk(children(statement))


def children(statement: Statement) -> list[Statement]:
    """Return the statements directly within this one, but for a loop's initializer."""
    return [*getattr(statement, "body", ()), *getattr(statement, "otherwise", ())]


def expressions_of(statement: Statement) -> Iterator[Expression]:
    """Yield the statement's own expressions, without those of the statements within it."""
    holders = [statement, *statement.declarators] if isinstance(statement, Declaration) else [statement]
    for holder in holders:
        for value in vars(holder).values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, Expression):
                    yield item


def is_jump(statement: Statement, keyword: str) -> bool:
    return isinstance(statement, Jump) and statement.keyword == keyword


def stride_of(increment: Expression, counter: str) -> int:
    """Return the constant by which the expression moves the counter, or 0 if there is none."""
    if not increment.parts or not increment.parts[0].is_name(counter):
        return 0
    if increment.form in ("prefix", "postfix"):
        return {"++": 1, "--": -1}.get(str(increment.value), 0)
    if increment.form != "assign":
        return 0
    operator, amount = str(increment.value)[0], increment.parts[1]
    if increment.value == "=" and amount.form == "binary" and amount.parts[0].is_name(counter):
        operator, amount = str(amount.value), amount.parts[1]
    if not isinstance(amount.value, int):
        return 0
    return {"+": amount.value, "-": -amount.value}.get(operator, 0)


def cases_of(body: list[Statement]) -> list[tuple[list[Case], list[Statement]]]:
    """Return each run of labels in a switch, with all the statements that it falls through to."""
    cases: list[tuple[list[Case], list[Statement]]] = []
    for i, statement in enumerate(body):
        if isinstance(statement, Case):
            labels = cases.pop()[0] if i and isinstance(body[i - 1], Case) else []
            following, _ = _until_jump([item for item in body[i:] if not isinstance(item, Case)])
            cases.append(([*labels, statement], following))
    return cases


def _until_jump(body: list[Statement]) -> tuple[list[Statement], bool]:
    """Return the statements up to the first unconditional jump, and whether there is one. A break is left out."""
    result: list[Statement] = []
    for statement in body:
        jumps = isinstance(statement, Jump)
        if isinstance(statement, Block):
            inner, jumps = _until_jump(statement.body)
            statement = replace(statement, body=inner)
        elif is_jump(statement, "break"):
            statement = Statement(place=statement.place, before=statement.before + statement.after)
        result.append(statement)
        if jumps:
            return result, True
    return result, False


def has_break(body: list[Statement]) -> bool:
    """Return whether a break may leave these statements."""
    return any(is_jump(item, "break") or (isinstance(item, If | Block) and has_break(children(item))) for item in body)


def always_returns(body: list[Statement]) -> bool:
    """Return whether it is plain that no path reaches the end of these statements."""
    return any(
        is_jump(item, "return")
        or (isinstance(item, Block) and always_returns(item.body))
        or (isinstance(item, If) and always_returns(item.body) and always_returns(item.otherwise))
        for item in body
    )
