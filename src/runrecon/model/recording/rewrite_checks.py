"""Two passes that insert checks into the source: for unset variables, and for the use of tainted objects.

`flag_unset_variables` lets a function know where a variable that only one side of a branch sets has a value:

    if a < 0:                     __has_k__ = False
        k = 2                     if a < 0: k = 2; __has_k__ = True
    return k                      return check_defined(k, __has_k__, "k")

The flag is merged like any other variable. Only variables that may be read before they are set get one.

`UseChecker` checks each use of a value first; `use_checks` says why. Only what reads an object counts as a use. To
assign it, return it or put it in a list does not. The arguments of a call are checked when it is made, since a
function of the user's own has its own checks.
"""

import ast
from collections.abc import Iterator
from typing import Any

from runrecon.model.recording.rewrite_expressions import call, constant, load, locate
from runrecon.model.recording.tape import flag_of
from runrecon.model.recording.use_checks import CONTAINS, CONTENTS, ITEM, ITERATION, LENGTH, OPERAND

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_SETTING = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Delete, ast.For)
_JUMPS = (ast.Return, ast.Raise, ast.Break, ast.Continue)


def own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the nodes of a function, in any order, without those of the functions in it."""
    waiting = list(ast.iter_child_nodes(node))
    while waiting:
        child = waiting.pop()
        yield child
        if not isinstance(child, _SCOPES):
            waiting += ast.iter_child_nodes(child)


def flag_unset_variables(function: ast.FunctionDef, nodes: list[ast.AST]) -> None:
    """Rewrite the function, whose own nodes these are, in place."""
    if not any(isinstance(node, ast.If | ast.While) for node in nodes):
        return
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    reads = _UnsetReadFinder(_plain_variables(nodes))
    reads.deleted = {name.id for node in nodes if isinstance(node, ast.Delete) for name in _targets(node)}
    reads.block(function.body, arguments)
    names = {node.id for node in reads.doubtful}
    if names:
        _FlagInserter(names, set(reads.doubtful)).generic_visit(function)
        function.body[:0] = [locate(_set_flag(name, name in arguments), function) for name in sorted(names)]


def _targets(statement: ast.AST) -> list[ast.Name]:
    """Return the variables that a statement itself sets or deletes."""
    if not isinstance(statement, _SETTING) or getattr(statement, "value", True) is None:
        return []
    found = []
    waiting = list(statement.targets) if isinstance(statement, ast.Assign | ast.Delete) else [statement.target]
    while waiting:
        target = waiting.pop()
        if isinstance(target, ast.Name):
            found.append(target)
        elif isinstance(target, ast.Starred):
            waiting.append(target.value)
        elif isinstance(target, ast.Tuple | ast.List):
            waiting += target.elts
    return found


def _plain_variables(nodes: list[ast.AST]) -> set[str]:
    """Return the local variables that are set in no other way than by the statements of `_targets`."""
    targets = {name for node in nodes for name in _targets(node)}
    names = {name.id for name in targets}
    for node in nodes:
        if isinstance(node, ast.Name):
            if not isinstance(node.ctx, ast.Load) and node not in targets:
                names.discard(node.id)
        elif isinstance(node, ast.alias):
            names.discard(node.asname or node.name.partition(".")[0])
        elif isinstance(node, (*_SCOPES, ast.ExceptHandler, ast.pattern)):
            names -= {getattr(node, "name", None), getattr(node, "rest", None)}
        if isinstance(node, (*_SCOPES, ast.Global, ast.Nonlocal)):
            names -= {
                name for part in ast.walk(node) if isinstance(part, ast.Global | ast.Nonlocal) for name in part.names
            }
    return names


class _UnsetReadFinder:
    """A definite-assignment analysis. It collects the reads that no assignment is sure to have come before."""

    def __init__(self, names: set[str]) -> None:
        self.names = names
        self.deleted: set[str] = set()
        self.doubtful: list[ast.Name] = []

    def block(self, statements: list[ast.stmt], before: set[str]) -> set[str]:
        """Return the variables that are sure to be set after the statements."""
        known = set(before)
        for statement in statements:
            known = self.statement(statement, known)
        return known

    def statement(self, node: ast.AST, known: set[str]) -> set[str]:
        """Return the variables that are sure to be set after one statement, given those that are before it."""
        if isinstance(node, _SCOPES):
            return known
        assigned = {name.id for name in _targets(node)}
        after = []
        for name, part in ast.iter_fields(node):
            parts = part if isinstance(part, list) else [part]
            if name in ("body", "orelse", "finalbody"):
                after.append(self.block(part, known | assigned if name == "body" else known))
            elif name in ("handlers", "cases"):
                for each in parts:
                    self.statement(each, known)
            else:
                self.expressions(parts, known)
        if isinstance(node, ast.AugAssign):
            self.doubtful += [name for name in _targets(node) if self.is_doubtful(name, known)]
        if isinstance(node, _JUMPS):
            return set(self.names)
        if isinstance(node, ast.If | ast.With):
            return set.intersection(*after)
        return known if after else known | assigned

    def expressions(self, parts: list[object], known: set[str]) -> None:
        for part in parts:
            if isinstance(part, ast.AST) and not isinstance(part, _SCOPES):
                for node in (part, *own_nodes(part)):
                    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load) and self.is_doubtful(node, known):
                        self.doubtful.append(node)

    def is_doubtful(self, node: ast.Name, known: set[str]) -> bool:
        return node.id in self.names and (node.id not in known or node.id in self.deleted)


class _FlagInserter(ast.NodeTransformer):
    """A transformer that sets a flag with each of these variables, and checks it at each of these reads."""

    def __init__(self, names: set[str], reads: set[ast.Name]) -> None:
        self.names, self.reads = names, reads

    def visit(self, node: ast.AST) -> ast.AST | list[ast.stmt]:
        if isinstance(node, (*_SCOPES, ast.pattern)):
            return node
        if isinstance(node, ast.Name):
            return _with_flag_check(node) if node in self.reads and isinstance(node.ctx, ast.Load) else node
        targets = [name for name in _targets(node) if name.id in self.names]
        self.generic_visit(node)
        if not targets or not isinstance(node, ast.stmt):
            return node
        if isinstance(node, ast.AugAssign):
            return [locate(ast.Expr(_with_flag_check(targets[0])), node), node] if targets[0] in self.reads else node
        flags = [locate(_set_flag(name.id, not isinstance(node, ast.Delete)), node) for name in targets]
        if isinstance(node, ast.For):
            node.body[:0] = flags
            return node
        return [node, *flags]


def _set_flag(name: str, value: bool) -> ast.stmt:
    return ast.Assign([ast.Name(flag_of(name), ast.Store())], constant(value))


def _with_flag_check(node: ast.Name) -> ast.expr:
    return locate(call("check_defined", load(node.id), load(flag_of(node.id)), node.id), node)


# For each type of node, the use that it makes of each of its fields
_USES: dict[type, dict[str, str]] = {
    ast.Subscript: {"value": ITEM, "slice": CONTENTS},
    ast.BinOp: {"left": OPERAND, "right": OPERAND},
    ast.AugAssign: {"value": OPERAND},
    ast.FormattedValue: {"value": OPERAND},
    ast.Match: {"subject": CONTENTS},
    ast.Dict: {"keys": CONTENTS},
    ast.DictComp: {"key": CONTENTS},
    ast.Set: {"elts": CONTENTS},
    ast.SetComp: {"elt": CONTENTS},
    ast.BoolOp: {"values": LENGTH},
    ast.UnaryOp: {"operand": LENGTH},
    ast.match_case: {"guard": LENGTH},
    ast.comprehension: {"iter": ITERATION, "ifs": LENGTH},
    ast.For: {"iter": ITERATION},
    ast.Starred: {"value": ITERATION},
    ast.YieldFrom: {"value": ITERATION},
    **{kind: {"test": LENGTH} for kind in (ast.If, ast.While, ast.IfExp, ast.Assert)},
}
_NOT_OBJECTS = (ast.Constant, ast.Compare, ast.Slice, ast.Starred, ast.Lambda, ast.UnaryOp)


def _with_use_check(node: Any, use: str) -> Any:
    """Return an expression, or a list of them, with a check for this use wherever it could be a tainted object."""
    if isinstance(node, list):
        return [_with_use_check(item, use) for item in node]
    if isinstance(node, ast.Tuple) and isinstance(node.ctx, ast.Load) and use == CONTENTS:
        node.elts = _with_use_check(node.elts, use)
        return node
    if node is None or isinstance(node, _NOT_OBJECTS) or isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
        return node
    if isinstance(node, ast.BoolOp) and use == LENGTH:  # Its operands have been checked for the same use.
        return node
    return locate(call("before_lookup", node) if use == ITEM else call("check_use", node, use), node)


class UseChecker(ast.NodeTransformer):
    """A transformer that wraps each use of a value in a check."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.pattern | ast.Raise):
            return node
        if isinstance(node, ast.Call) and (values := _summed_values(node)):
            node.args = [locate(call("values_for_sum", self.visit(values.value)), values)]
            return node
        self.generic_visit(node)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            node.value = locate(call("check_attribute", node.value, node.attr), node)
            return node
        for name, use in _uses(node).items():
            setattr(node, name, _with_use_check(getattr(node, name), use))
        if isinstance(node, ast.Dict):
            pairs = zip(node.keys, node.values, strict=True)
            node.values = [value if key else _with_use_check(value, ITERATION) for key, value in pairs]
        return node


def _uses(node: ast.AST) -> dict[str, str]:
    """Return the use that a node makes of each of its fields."""
    if isinstance(node, ast.Attribute):
        return {"value": f".{node.attr}"}
    if isinstance(node, ast.Compare):
        if all(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            return {}
        searched = len(node.ops) == 1 and isinstance(node.ops[0], ast.In | ast.NotIn)
        return {"left": CONTENTS, "comparators": CONTAINS if searched else CONTENTS}
    if isinstance(node, ast.Assign) and not all(isinstance(x, ast.Name | ast.Attribute) for x in node.targets):
        by_key = all(isinstance(x, ast.Subscript) and isinstance(x.slice, ast.Constant) for x in node.targets)
        return {} if by_key else {"value": OPERAND}
    if isinstance(node, ast.keyword) and node.arg is None:
        return {"value": ITERATION}
    return _USES.get(type(node), {})


def _summed_values(node: ast.Call) -> ast.Attribute | None:
    """Return the `d.values` of `sum(d.values())`, to which the order of the keys does not matter."""
    match node:
        case ast.Call(ast.Name("sum"), [ast.Call(ast.Attribute(_, "values") as values, [], [])], []):
            return values
    return None
