"""Rewriting Python's statements so that both sides of a test on a parameter can be followed.

    if test: A                    if __if__ := __at__.fork(label, test): A
    else: B                       if __if__ == BOTH: variables = __at__.switch_sides(label, names)
                                  if __if__ != TAKE: B
                                  if __if__ == BOTH: variables = __at__.arrive(label, names)

    break                         if __at__.waiting: __at__.leave(label)
                                  else: break

`__at__` is the call's `flow.Activation`.
Whatever follows a possible jump runs only `if __at__.live`. Every line keeps its number.
"""

import ast
import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from runrecon.model.recording.flow import BOTH, RESULT, RETURN, TAKE
from runrecon.model.recording.rewrite_checks import UseChecker, flag_unset_variables, own_nodes
from runrecon.model.recording.rewrite_expressions import ExpressionRewriter, call, constant, load, locate

CALL = "__at__"
NONLOCAL_READER = "__reader__"  # The argument that marks a lambda as ours
_CONTROL = (
    ast.If, ast.For, ast.While, ast.Break, ast.Continue, ast.Return, ast.Raise, ast.Assert, ast.Try, ast.TryStar,
    ast.ExceptHandler, ast.With,
)  # fmt: skip


@dataclass
class _FunctionScope:
    """What the rewriter knows of the function that it is in."""

    shared: dict[str, type] = field(default_factory=dict)  # The names that are global or nonlocal
    loops: list[int] = field(default_factory=list)  # The label after each open loop. The next is that of `continue`.
    jumps: set[int] = field(default_factory=set)  # The labels that have been jumped to
    tries: list[int] = field(default_factory=list)  # How many loops were open at each open `try`
    depth: int = 0  # The number of open `if` statements
    generator: bool = False  # Its tests and jumps stay as they are, since it can be left in the middle of any.


def _activation_call(method: str, *arguments: object) -> ast.Call:
    return call(method, *arguments, of=CALL)


def _activation_field(name: str) -> ast.Attribute:
    return ast.Attribute(load(CALL), name, ast.Load())


def _if(test: ast.expr, *body: ast.stmt, otherwise: Sequence[ast.stmt] = ()) -> ast.If:
    return ast.If(test, list(body) or [ast.Pass()], list(otherwise))


def _assign(name: str, value: ast.expr) -> ast.Assign:
    return ast.Assign([ast.Name(name, ast.Store())], value)


def _is_bound(test: ast.expr) -> bool:
    """Return whether the test is an inequality, which may bound the passes of a `while` loop."""
    return isinstance(test, ast.Compare) and isinstance(test.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)


def _captured(nodes: list[ast.AST]) -> set[str]:
    """Return the names that the closures among a function's nodes use. Those outlive the function's call."""
    closures = [x for x in nodes if isinstance(x, ast.FunctionDef | ast.Lambda | ast.ClassDef | ast.GeneratorExp)]
    return {part.id for closure in closures for part in ast.walk(closure) if isinstance(part, ast.Name)}


def _raised_class(node: ast.Raise) -> ast.expr | None:
    """Return the class that a `raise` names, if it can be looked up without running anything."""
    kind = node.exc.func if isinstance(node.exc, ast.Call) else node.exc
    return kind if isinstance(kind, ast.Name | ast.Attribute) else None


def _only_raises(handler: ast.ExceptHandler) -> bool:
    jumps = any(isinstance(part, ast.Return | ast.Break | ast.Continue) for part in ast.walk(handler))
    return isinstance(handler.body[-1], ast.Raise) and not jumps


def _handled_classes(handlers: list[ast.ExceptHandler]) -> ast.expr:
    return ast.Tuple([copy.deepcopy(handler.type) or load("BaseException") for handler in handlers], ast.Load())


class Rewriter(ExpressionRewriter):
    """A transformer that rewrites every function and lambda of a module."""

    def __init__(self, ours: bool) -> None:
        super().__init__(ours)
        self.function = _FunctionScope()
        self.labels = itertools.count(1, 2)  # A loop takes the even label after its own too.

    def visit(self, node: ast.AST) -> Any:
        if self.function.generator and self.inside and isinstance(node, _CONTROL):
            return self.generator_statement(node)
        if self.inside or isinstance(node, ast.FunctionDef | ast.Lambda | ast.ClassDef):
            return super().visit(node)
        return self.generic_visit(node)

    def generator_statement(self, node: ast.AST) -> ast.AST:
        """Return a statement of a generator, in which only what it changes and calls is rewritten."""
        for name, part in ast.iter_fields(node):
            if isinstance(part, list) and part and isinstance(part[0], ast.stmt):
                setattr(node, name, self.block(part))
            elif isinstance(part, list):
                setattr(node, name, [self.visit(item) for item in part])
            elif isinstance(part, ast.expr):
                setattr(node, name, self.iterated(part) if name == "iter" else self.visit(part))
        return node

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> ast.AST:
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        self.assigned.add(node.name)
        self.defaults(node.args)
        function, nodes = _FunctionScope(), list(own_nodes(node))
        for part in nodes:
            function.generator |= isinstance(part, ast.Yield | ast.YieldFrom)
            if isinstance(part, ast.Global | ast.Nonlocal):
                function.shared |= dict.fromkeys(part.names, type(part))
        if not self.ours and not function.generator:
            flag_unset_variables(node, nodes)
        captured = _captured(nodes)
        outer, self.function = self.function, function
        with self.scope(inside=True):
            body = self.block(node.body)
            captured &= self.assigned
        finish = self.rejoin("finish", RETURN, captured | {RESULT})
        self.function = outer
        if function.generator:
            node.body = body
            return node
        body.append(_if(_activation_field("waiting"), finish, ast.Return(load(RESULT))))
        frame = _assign(CALL, call("Activation")), ast.Try(body, [], [], [ast.Expr(_activation_call("exit"))])
        node.body = [locate(statement, node) for statement in frame]
        return node

    def block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        """Return the rewritten statements. Those after a possible jump run only if the path is still live."""
        result: list[ast.stmt] = []
        into = result
        for statement in statements:
            with self.collecting() as (assigned, jumps):
                rewritten = self.visit(statement)
            parts = rewritten if type(rewritten) is list else [rewritten]
            # A rewritten `if` or `while` logs the shared variables of its test by itself.
            if self.function.generator or not isinstance(statement, ast.If | ast.While):
                parts = self.log_shared(assigned) + parts
            into += [locate(part, statement) for part in parts]
            if jumps and statement is not statements[-1]:
                rest = _if(_activation_field("live"))
                result.append(locate(rest, statement))
                into = rest.body
        return result

    def log_shared(self, assigned: set[str]) -> list[ast.stmt]:
        """Return statements that put the global and nonlocal variables among these in the journal."""
        result: list[ast.stmt] = []
        for name in sorted(assigned & self.function.shared.keys()):
            if self.function.shared[name] is ast.Global:
                result.append(ast.Expr(call("before_global_change", call("globals"), name)))
            else:
                reader = ast.Lambda(ast.arguments([], [ast.arg(NONLOCAL_READER)], None, [], [], None, []), load(name))
                result.append(ast.Expr(call("before_nonlocal_change", reader)))
        return result

    @contextmanager
    def collecting(self) -> Iterator[tuple[set[str], set[int]]]:
        """Yield two sets, which collect the variables assigned and the labels jumped to within the block."""
        assigned, jumps = self.assigned, self.function.jumps
        self.assigned, self.function.jumps = set(), set()
        yield self.assigned, self.function.jumps
        assigned |= self.assigned
        jumps |= self.function.jumps
        self.assigned, self.function.jumps = assigned, jumps

    def rejoin(self, method: str, label: int, assigned: set[str]) -> ast.stmt:
        """Return a statement that calls this method of the activation, and sets the local variables to its results."""
        names = tuple(map(self.mangled, sorted(assigned - self.function.shared.keys())))
        targets = ast.List([ast.Name(name, ast.Store()) for name in names], ast.Store())
        return ast.Assign([targets], _activation_call(method, label, names))

    def visit_If(self, node: ast.If) -> list[ast.stmt]:
        label = next(self.labels)
        side = f"__if{self.function.depth}__"
        with self.collecting() as (assigned_by_test, _):
            test = self.visit(node.test)
        self.function.depth += 1
        with self.collecting() as (assigned, _):
            body, otherwise = self.block(node.body), self.block(node.orelse)
        self.function.depth -= 1

        def when(comparison: ast.cmpop, value: int, *statements: ast.stmt) -> ast.If:
            return _if(ast.Compare(load(side), [comparison], [constant(value)]), *statements)

        return [
            *self.log_shared(assigned_by_test),
            _assign(side, _activation_call("fork", label, test)),
            _if(load(side), *body),
            when(ast.Eq(), BOTH, self.rejoin("switch_sides", label, assigned)),
            when(ast.NotEq(), TAKE, *otherwise),
            when(ast.Eq(), BOTH, self.rejoin("arrive", label, assigned)),
        ]

    def visit_For(self, node: ast.For) -> list[ast.stmt]:
        if not isinstance(node.target, ast.Name) or node.target.id in self.function.shared:
            node.body.insert(0, locate(ast.Assign([node.target], load("__item__")), node))
            node.target = ast.Name("__item__", ast.Store())
        return self.loop(node, call("loop_items", self.visit(node.iter)))

    def visit_While(self, node: ast.While) -> list[ast.stmt]:
        """Return the loop as a `for` over its passes, whose body begins with `if not test: break`."""
        label = next(self.labels)
        ended = f"__ended{label}__"
        joined = isinstance(node.test, ast.BoolOp) and isinstance(node.test.op, ast.And)
        conditions = [
            locate(_activation_call("loop_bound", label, test), test) if _is_bound(test) else test
            for test in (node.test.values if joined else [node.test])  # type: ignore[attr-defined]
        ]
        node.test = locate(ast.BoolOp(ast.And(), conditions), node) if joined else conditions[0]
        stop = [_assign(ended, constant(True)), ast.Break()] if node.orelse else [ast.Break()]
        test = locate(_if(node.test, otherwise=stop), node)
        loop = locate(ast.For(ast.Name("__item__", ast.Store()), node.test, [test, *node.body], []), node)
        result = self.loop(loop, _activation_call("while_passes", label))
        if not node.orelse:
            return result
        otherwise = self.block([locate(_if(load(ended), *node.orelse), node)])
        return [_assign(ended, constant(False)), *result, _if(_activation_field("live"), *otherwise)]

    def loop(self, node: ast.For, items: ast.expr) -> list[ast.stmt]:
        """Return a loop over `items`, with the joins for the paths that `continue` and `break`."""
        label = next(self.labels)

        def arrival(label: int) -> ast.stmt:
            waits = ast.Compare(constant(label), [ast.In()], [_activation_field("waiting")])
            return _if(waits, self.rejoin("arrive", label, assigned))

        with self.collecting() as (assigned, jumps):
            self.function.loops.append(label)
            node.target = self.visit(node.target)
            node.iter = items
            node.body = self.block(node.body)
            self.function.loops.pop()
            node.orelse = self.block(node.orelse)
        self.function.jumps -= {label, label + 1}
        if jumps:
            node.body += [arrival(label + 1), _if(_activation_field("live"), otherwise=[ast.Break()])]
        return [node, arrival(label)] if label in jumps else [node]

    def jump(self, node: ast.stmt, label: int) -> ast.stmt | list[ast.stmt]:
        """Return the form of a jump: Python's own if no path is suspended, or else a suspension until the label."""
        function = self.function
        if function.tries and (label == RETURN or function.tries[-1] == len(function.loops)):
            return [ast.Expr(_activation_call("refuse_if_branched")), node]
        function.jumps.add(label)
        return _if(_activation_field("waiting"), ast.Expr(_activation_call("leave", label)), otherwise=[node])

    def visit_Break(self, node: ast.Break) -> ast.stmt | list[ast.stmt]:
        return self.jump(node, self.function.loops[-1])

    def visit_Continue(self, node: ast.Continue) -> ast.stmt | list[ast.stmt]:
        return self.jump(node, self.function.loops[-1] + 1)

    def visit_Return(self, node: ast.Return) -> list[ast.stmt]:
        result = _assign(RESULT, self.visit(node.value) if node.value else constant(None))
        jump = self.jump(ast.Return(load(RESULT)), RETURN)
        return [result, *(jump if isinstance(jump, list) else [jump])]

    def visit_Raise(self, node: ast.Raise) -> ast.stmt:
        return _if(call("should_raise", _raised_class(node), f"`{ast.unparse(node)[:100]}`"), node)

    def visit_Assert(self, node: ast.Assert) -> Any:
        error = ast.Call(load("AssertionError"), [node.msg] if node.msg else [], [])
        return self.visit(locate(_if(node.test, otherwise=[ast.Raise(error)]), node))

    def visit_AugAssign(self, node: ast.AugAssign) -> list[ast.stmt]:
        node.value = self.iterated(node.value) if isinstance(node.op, ast.Add | ast.BitOr) else self.visit(node.value)
        node.target = self.target(node.target, in_place=True)
        if isinstance(node.target, ast.Name):
            return [ast.Expr(call("before_change", load(node.target.id))), node]
        return [node]

    def visit_Try(self, node: ast.Try) -> ast.stmt:
        handled = [] if self.ours else [handler for handler in node.handlers if not _only_raises(handler)]
        opened = ast.withitem(call("TryBlock", _handled_classes(node.handlers), _handled_classes(handled)))
        self.function.tries.append(len(self.function.loops))
        node.body, node.orelse, node.finalbody = map(self.block, (node.body, node.orelse, node.finalbody))
        for handler in node.handlers:
            handler.body = self.block(handler.body)
        self.function.tries.pop()
        if node.handlers:
            node.body = [locate(ast.With([opened], node.body), node)]
        return node

    visit_TryStar = visit_Try  # type: ignore[assignment]

    def visit_With(self, node: ast.With) -> ast.stmt:
        node.items = [self.visit(item) for item in node.items]
        node.body = self.block(node.body)
        for item in node.items:
            item.context_expr = locate(call("wrap_manager", item.context_expr), node)
        return node

    def visit_Match(self, node: ast.Match) -> ast.stmt:
        patterns = [part for case in node.cases for part in ast.walk(case.pattern)]
        captures = [getattr(part, "name", getattr(part, "rest", None)) for part in patterns]
        self.assigned |= {name for name in captures if name}
        classes = [copy.deepcopy(part.cls) for part in patterns if isinstance(part, ast.MatchClass)]
        truth = any(isinstance(part, ast.MatchSingleton) and part.value is not None for part in patterns)
        node.subject = locate(
            call("check_match", self.visit(node.subject), ast.Tuple(classes, ast.Load()), truth), node
        )
        for case in node.cases:
            if case.guard:
                case.guard = self.visit(case.guard)
            case.body = self.block(case.body)
        return node


def rewritten(module: ast.Module, ours: bool, checked: bool) -> ast.Module:
    """Return the rewritten module, which refers to the module `hooks` by the global name `HOOKS`."""
    return ast.fix_missing_locations(Rewriter(ours).visit(UseChecker().visit(module) if checked else module))
