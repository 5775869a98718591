"""The forms that loops and switches take in a syntax tree."""

from collections.abc import Iterator
from dataclasses import replace

from runrecon.admb.porting import syntax
from runrecon.admb.porting.syntax import Expression, Statement


def stride_of(node: Expression, name: str) -> int:
    """By how much the expression moves the counter, or 0 if that is not plain."""
    if not node.parts or not node.parts[0].named(name):
        return 0
    if node.form in ("prefix", "postfix"):
        return {"++": 1, "--": -1}.get(str(node.value), 0)
    if node.form != "assign":
        return 0
    mark, by = str(node.value)[0], node.parts[1]
    if node.value == "=" and by.form == "binary" and by.parts[0].named(name):
        mark, by = str(by.value), by.parts[1]
    return by.value * {"+": 1, "-": -1}.get(mark, 0) if isinstance(by.value, int) else 0


def cases_of(body: list[Statement]) -> list[tuple[list[syntax.Case], list[Statement]]]:
    found: list[tuple[list[syntax.Case], list[Statement]]] = []
    for i, node in enumerate(body):
        if isinstance(node, syntax.Case):
            labels = found.pop()[0] if i and isinstance(body[i - 1], syntax.Case) else []
            found.append(
                ([*labels, node], _to_break([item for item in body[i:] if not isinstance(item, syntax.Case)])[0])
            )
    return found


def _to_break(body: list[Statement]) -> tuple[list[Statement], bool]:
    result: list[Statement] = []
    for node in body:
        inner, ends = _to_break(node.body) if isinstance(node, syntax.Block) else ([], isinstance(node, syntax.Jump))
        if isinstance(node, syntax.Jump) and node.word == "break":
            node = Statement(place=node.place, before=node.before + node.after)
        result.append(replace(node, body=inner) if isinstance(node, syntax.Block) else node)
        if ends:
            return result, True
    return result, False


def has_break(body: list[Statement]) -> bool:
    return any(
        (isinstance(node, syntax.Jump) and node.word == "break")
        or (isinstance(node, syntax.If | syntax.Block) and has_break([*node.body, *getattr(node, "otherwise", ())]))
        for node in body
    )


def always_returns(body: list[Statement]) -> bool:
    """Whether it is plain that no path reaches the end of these statements."""
    return any(
        (isinstance(node, syntax.Jump) and node.word == "return")
        or (isinstance(node, syntax.Block) and always_returns(node.body))
        or (isinstance(node, syntax.If) and always_returns(node.body) and always_returns(node.otherwise))
        for node in body
    )


def expressions_of(node: Statement) -> Iterator[Expression]:
    items = [node, *node.declarators] if isinstance(node, syntax.Declare) else [node]
    for value in (value for item in items for value in vars(item).values()):
        yield from (part for part in (value if isinstance(value, tuple) else (value,)) if isinstance(part, Expression))
