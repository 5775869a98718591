"""The lines of a ported model, for messages: where its code uses an object, and which line is running."""

import ast
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from runrecon.errors import listing
from runrecon.model.recording.sources import source_of

_warnings: ContextVar[list[str] | None] = ContextVar("line_warnings", default=None)


class ModelCode:
    """The source of some sections, and of all the model's functions that they can reach."""

    def __init__(self, *sections: Callable[..., None] | None) -> None:
        self.functions: list[FunctionType] = [section for section in sections if isinstance(section, FunctionType)]
        self.names: set[str] = set()  # Of attributes and globals
        for function in self.functions:
            names = set(_names(function.__code__))
            self.names |= names
            for name in sorted(names):
                other = function.__globals__.get(name)
                if isinstance(other, FunctionType) and other not in self.functions and not _is_library(other):
                    self.functions.append(other)

    def assigned(self) -> set[str]:
        """Return the objects that some statement assigns to, whole or in part."""
        return {name for _, node in self._nodes() if (name := _target(node))}

    def bounds(self) -> set[str]:
        """Return the objects that bound a loop or a slice."""
        spans = [
            node for _, node in self._nodes() if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "span"
        ]
        return {inner.attr for node in spans for inner in ast.walk(node) if isinstance(inner, ast.Attribute)}

    def copies(self) -> Iterator[tuple[tuple[str, str], tuple[int, int], str]]:
        """Yield each assignment of one object to another: their names, how many indices each has, and its line."""
        for function, node in self._nodes():
            if isinstance(node, ast.Assign):
                (target, first), (source, second) = _indexed(node.targets[0]), _indexed(node.value)
                if target and source:
                    yield (target, source), (first, second), _place([(function, node)])

    def place_of_assignment(self, name: str) -> str:
        """Return the lines that assign to an object; or else, as a function may change it, those that use it."""
        found = [(function, node) for function, node in self._nodes() if _target(node) == name]
        return _place(found or [(f, node) for f, node in self._nodes() if getattr(node, "attr", None) == name])

    def place_of_declaration(self, name: str) -> str:
        """Return the line of a parameter's declaration."""
        calls = [(function, node) for function, node in self._nodes() if isinstance(node, ast.Call) and node.args]
        return _place(
            (function, node)
            for function, node in calls
            if getattr(node.func, "attr", None) == "parameter" and getattr(node.args[0], "value", None) == name
        )

    def _nodes(self) -> Iterator[tuple[FunctionType, Any]]:
        for function in self.functions:
            for node in _nodes_by_function(source_of(function)).get(function.__name__, ()):
                yield function, node


def place_of_call() -> str:
    """Return the line of the model that has called the caller."""
    frame = sys._getframe(2)
    return f"line {_line(frame.f_globals, frame.f_lineno)} of {Path(frame.f_code.co_filename).name}"


@contextmanager
def collect_warnings(warnings: list[str]) -> Iterator[None]:
    """Within the context, append each message of `warn_at_line` to the list, once."""
    token = _warnings.set(warnings)
    try:
        yield
    finally:
        _warnings.reset(token)


def warn_at_line(text: str) -> None:
    """Give a warning that names the model's line which is running.

    It is for what only the numbers can reveal, and is kept only within `collect_warnings`.
    """
    warnings = _warnings.get()
    frame = inspect.currentframe()
    while frame and "__source__" not in frame.f_globals:  # Only a template's module has it.
        frame = frame.f_back
    if warnings is None or frame is None:
        return
    if "__lines__" in frame.f_globals:
        place = f"line {frame.f_globals['__lines__'][frame.f_lineno - 1]} of the .tpl"
    else:
        place = f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"
    warning = f"At {place}, {text}"
    if warning not in warnings:
        warnings.append(warning)


def _is_library(function: FunctionType) -> bool:
    return "__source__" not in function.__globals__ and str(function.__module__).startswith("runrecon.")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


@lru_cache(maxsize=4)
def _nodes_by_function(source: str) -> dict[str, list[ast.AST]]:
    try:
        module = ast.parse(source)
    except (SyntaxError, ValueError):
        return {}
    return {
        function.name: [
            node
            for node in ast.walk(function)
            if isinstance(node, ast.Attribute | ast.Subscript | ast.Call | ast.Assign)
        ]
        for function in module.body
        if isinstance(function, ast.FunctionDef)
    }


def _target(node: ast.AST) -> str | None:
    """Return the name of the object that this node assigns to, if any."""
    return _indexed(node)[0] if isinstance(getattr(node, "ctx", None), ast.Store) else None


def _indexed(node: ast.AST) -> tuple[str | None, int]:
    """Return the object that an expression such as `m.N[i, j]` is a part of, and the number of its indices."""
    count = 0
    while isinstance(node, ast.Subscript):
        if not isinstance(node.slice, ast.Slice):
            count += len(node.slice.elts) if isinstance(node.slice, ast.Tuple) else 1
        node = node.value
    return node.attr if isinstance(node, ast.Attribute) else None, count


def _line(namespace: Mapping[str, Any], line: int) -> int:
    """Return the line to show the user: that of the .tpl file, if the model was translated on the way to a fit."""
    lines = namespace.get("__lines__", ())
    return lines[line - 1] if line <= len(lines) else line


def _place(found: Iterable[tuple[FunctionType, Any]]) -> str:
    """Return words such as "lines 3 and 7 of model.py" for these nodes."""
    by_file: dict[str, set[int]] = {}
    for function, node in found:
        lines = by_file.setdefault(Path(function.__code__.co_filename).name, set())
        lines.add(_line(function.__globals__, node.lineno))
    places = [
        f"{'lines' if len(lines) > 1 else 'line'} {listing(sorted(lines), 6)} of {file}"
        for file, lines in by_file.items()
    ]
    return " and ".join(places) or "an unknown line"
