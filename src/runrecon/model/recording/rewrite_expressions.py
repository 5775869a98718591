"""Rewriting expressions: tests go through `flow`, calls through `callee`, and stores are put in the journal."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

from runrecon.model.recording.tape import HOOKS

_SHALLOW = ("isinstance", "type", "len", "hasattr", "getattr")
Node = TypeVar("Node", bound=ast.AST)


def load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def constant(value: Any) -> ast.Constant:
    return ast.Constant(value)


def call(name: str, *arguments: object, of: str = HOOKS) -> ast.Call:
    """Return a call of the hook of this name. An argument that is not a node becomes a constant."""
    given = [argument if isinstance(argument, ast.expr) else constant(argument) for argument in arguments]
    return ast.Call(ast.Attribute(load(of), name, ast.Load()), given, [])


def locate(node: Node, original: Any) -> Node:
    """Give a new node, and what is new in it, the position at which the original begins. Return the node."""
    if "lineno" in node._attributes and not hasattr(node, "lineno"):
        line, column = original.lineno, original.col_offset
        vars(node).update(lineno=line, end_lineno=line, col_offset=column, end_col_offset=column + 1)
        for child in ast.iter_child_nodes(node):
            locate(child, original)
    return node


def _is_hook(node: ast.Call) -> bool:
    return isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", None) == HOOKS


def _only_if(test: ast.expr, value: ast.expr) -> ast.IfExp:
    return ast.IfExp(test, value, constant(None))


def _assigns(*nodes: ast.AST) -> bool:
    """Return whether these assign or yield, so that a test around them must stay as Python has it."""
    return any(isinstance(part, ast.NamedExpr | ast.Yield | ast.YieldFrom) for node in nodes for part in ast.walk(node))


def _is_element(target: ast.expr) -> bool:
    return isinstance(target, ast.Subscript) and not isinstance(target.slice, ast.Slice)


class ExpressionRewriter(ast.NodeTransformer):
    """The part of the rewriter that handles expressions and assignments, and collects the names assigned."""

    def __init__(self, ours: bool) -> None:
        self.ours = ours  # The package's own code sees symbols for what they are.
        self.inside = False  # In a function, and not at the level of a module or class
        self.assigned: set[str] = set()
        self.owner = ""  # The class, for private names

    @contextmanager
    def scope(self, inside: bool) -> Iterator[None]:
        outer = self.inside, self.assigned, self.owner
        self.inside, self.assigned = inside, set()
        yield
        self.inside, self.assigned, self.owner = outer

    def mangled(self, name: str) -> str:
        """Return a name as Python stores it, which for `__name` in a class includes the class's name."""
        private = self.owner and name.startswith("__") and not name.endswith("__")
        return f"_{self.owner}{name}" if private else name

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        self.assigned.add(node.name)
        with self.scope(inside=False):
            self.owner = node.name.lstrip("_")
            return self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        self.defaults(node.args)
        with self.scope(inside=True):
            node.body = self.visit(node.body)
        return node

    def defaults(self, arguments: ast.arguments) -> None:
        if self.inside:
            arguments.defaults = [self.visit(value) for value in arguments.defaults]
            arguments.kw_defaults = [value and self.visit(value) for value in arguments.kw_defaults]

    def iterated(self, node: ast.expr) -> ast.expr:
        """Return the rewritten form of an expression from which items are taken."""
        node = self.visit(node)
        return (
            node
            if isinstance(node, ast.Tuple | ast.BinOp | ast.Constant)
            else locate(call("before_advance", node), node)
        )

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        stores = all(isinstance(x, ast.Name | ast.Attribute) or _is_element(x) for x in node.targets)
        node.value = self.visit(node.value) if stores else self.iterated(node.value)
        node.targets = [self.visit(target) for target in node.targets]
        return node

    def visit_Starred(self, node: ast.Starred | ast.YieldFrom) -> ast.AST:
        stored = isinstance(getattr(node, "ctx", None), ast.Store)
        node.value = self.visit(node.value) if stored else self.iterated(node.value)
        return node

    visit_YieldFrom = visit_Starred

    def visit_alias(self, node: ast.alias) -> ast.AST:
        self.assigned.add(node.asname or node.name.partition(".")[0])
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        if node.value:
            node.value = self.visit(node.value)
            node.target = self.visit(node.target)
        return node

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return node

    def visit_comprehension(self, node: ast.comprehension) -> ast.AST:
        node.iter = self.iterated(node.iter)
        node.ifs = [self.visit(test) for test in node.ifs]
        return node

    def target(self, node: Any, in_place: bool = False) -> Any:
        """Return a name, attribute or subscript. If it is stored to, its owner is first put in the journal."""
        if isinstance(node, ast.Name):
            if not isinstance(node.ctx, ast.Load):
                self.assigned.add(node.id)
            return node
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            if getattr(node, "attr", None) == "__class__" and not self.ours:
                return locate(call("get_attribute", node.value, node.attr), node)
        elif isinstance(node, ast.Attribute):
            node.value = locate(call("before_attribute_change", node.value, self.mangled(node.attr), in_place), node)
        else:
            node.value = locate(call("before_item_change", node.value, in_place), node)
        return node

    visit_Name = visit_Attribute = visit_Subscript = target

    def container(self, node: ast.expr) -> ast.AST:
        """Return a list or dict display, whose value is marked as new."""
        self.generic_visit(node)
        return locate(call("mark_new", node), node) if isinstance(getattr(node, "ctx", ast.Load()), ast.Load) else node

    visit_List = visit_ListComp = visit_Dict = visit_DictComp = container

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not _is_hook(node) and not (self.ours and getattr(node.func, "id", None) in _SHALLOW):
            node.func = locate(call("callee", node.func), node)
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if _assigns(node.body, node.orelse):
            return node
        sides = (
            _only_if(call("conditional_begin", node.test), node.body),
            _only_if(call("conditional_else"), node.orelse),
        )
        return locate(call("conditional_end", *sides), node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return node if _assigns(*node.values[1:]) else self.chained(node.values, isinstance(node.op, ast.And), node)

    def chained(self, values: list[ast.expr], truth: bool, node: ast.AST) -> ast.AST:
        """Return the values joined by `and` if `truth`, and otherwise by `or`."""

        def pair(b: ast.expr, a: ast.expr) -> ast.expr:
            return locate(
                call("short_circuit_end", _only_if(call("short_circuit_begin", a, truth), b), truth), locate(a, node)
            )

        return reduce(pair, reversed(values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return locate(call("logical_not", node.operand), node) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 and _assigns(node):
            return node
        lefts = [node.left, *(call("stored_operand") for _ in node.ops[1:])]
        rights = [*(call("store_operand", middle) for middle in node.comparators[:-1]), node.comparators[-1]]
        if len(node.ops) == 1:
            return ast.copy_location(self.comparison(node.left, node.ops[0], rights[0], node), node)
        tests = zip(lefts, node.ops, rights, node.comparators, strict=True)
        return self.chained([self.comparison(*test) for test in tests], True, node)

    def comparison(self, a: ast.expr, operator: ast.cmpop, b: ast.expr, at: ast.expr) -> ast.expr:
        """Return one comparison, with the hooks that `in` and `is` need."""
        if isinstance(operator, ast.In | ast.NotIn):
            b = call("before_advance", b)
        elif isinstance(operator, ast.Is | ast.IsNot):
            if not self.ours and not (isinstance(b, ast.Constant) and b.value is None):
                test = call("identical", a, b)
                return locate(test if isinstance(operator, ast.Is) else ast.UnaryOp(ast.Not(), test), at)
            a = call("check_usable", a)
        return locate(ast.Compare(a, [operator], [b]), at)
