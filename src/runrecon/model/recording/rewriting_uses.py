"""Rewriting a module so that each use of a value is checked first. See `checking` for why.

Only what reads an object counts as a use. To assign it, return it or put it in a list does not. The arguments of a
call are checked when it is made, since a function of the user's own has its own checks.
"""

import ast
from typing import Any

from runrecon.model.recording.checking import CONTAINS, CONTENTS, ITEM, ITERATION, LENGTH, OPERAND
from runrecon.model.recording.rewriting_expressions import call, placed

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


def _checked(node: Any, use: str) -> Any:
    if isinstance(node, list):
        return [_checked(item, use) for item in node]
    if isinstance(node, ast.Tuple) and isinstance(node.ctx, ast.Load) and use == CONTENTS:
        node.elts = _checked(node.elts, use)
        return node
    if node is None or isinstance(node, _NOT_OBJECTS) or isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
        return node
    if isinstance(node, ast.BoolOp) and use == LENGTH:  # Its operands have been checked for the same use.
        return node
    return placed(call("looked_up", node) if use == ITEM else call("used", node, use), node)


class Uses(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.pattern | ast.Raise):
            return node
        if isinstance(node, ast.Call) and (values := _summed_values(node)):
            node.args = [placed(call("summands", self.visit(values.value)), values)]
            return node
        self.generic_visit(node)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            node.value = placed(call("attribute_read", node.value, node.attr), node)
            return node
        for name, use in _uses(node).items():
            setattr(node, name, _checked(getattr(node, name), use))
        if isinstance(node, ast.Dict):
            pairs = zip(node.keys, node.values, strict=True)
            node.values = [value if key else _checked(value, ITERATION) for key, value in pairs]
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
