"""A translation as the text of a template."""

import ast
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Iterator

from runrecon.admb.porting.scope import Unit, quoted
from runrecon.admb.porting.steps import Routine, Step
from runrecon.cxx import syntax

WIDTH = 120
Line = tuple[str, int]  # With the line of the .tpl that it comes from


def comments(texts: Iterable[str], depth: int = 0) -> Iterator[Line]:
    """Whatever the text, it stays a comment, and one that no tool takes for an order."""
    indent = "    " * depth
    for text in texts:
        text = "".join(mark if mark.isprintable() else " " for mark in text).rstrip()
        text = re.sub(r"(?i)(^\s*|#\s*)(fmt|ruff|type|yapf|isort|noqa):", r"\1\2 -", text)
        room = max(WIDTH - len(indent) - 2, 40)
        for line in [text] if len(text) <= room else textwrap.wrap(text, room):
            yield f"{indent}# {line}" if line else "", 0


def routine_lines(routine: Routine, model: str, first: list[str]) -> list[Line]:
    source = routine.source
    arguments = ", ".join([model, *(item.code for item in routine.parameters)])
    body = [*((f"    {line}", source.place.line) for line in first), *_block(routine.steps, 1, needed=not first)]
    return [*_commented([f"def {routine.name}({arguments}):"], source, 0), *body]


def _commented(code: list[str], source: syntax.Statement, depth: int) -> Iterator[Line]:
    lines = [("    " * depth + line, source.place.line) for line in code]
    beside = [text for text, _ in comments(source.after)]
    if lines and len(beside) == 1 and len(lines[-1][0]) + len(beside[0]) + 2 <= WIDTH:
        lines[-1] = f"{lines[-1][0]}  {beside[0]}", source.place.line
    else:
        yield from comments(source.after, depth)
    yield from lines


def _block(steps: list[Step], depth: int, needed: bool = True) -> list[Line]:
    lines = [line for step in steps for line in _lines(step, depth)]
    while lines and not lines[-1][0]:
        lines.pop()
    while lines and not lines[0][0]:
        lines.pop(0)
    return lines + [("    " * depth + "pass", 0)] * (needed and not any(map(_is_code, lines)))


def _is_code(line: Line) -> bool:
    return line[0].strip()[:1] not in ("", "#")


def _lines(step: Step, depth: int) -> Iterator[Line]:
    source = step.source
    yield from comments(source.before, depth)
    if step.fate:
        inner = [line for item in syntax.walk(getattr(source, "body", [])) for line in item.before + item.after]
        why = f"Not translated: {step.problem}." if step.fate == "dropped" else ""
        yield from comments(filter(None, [why, *source.after, *inner, *source.text.split("\n")]), depth)
        if step.fate != "dropped":
            yield f"{'    ' * depth}not_translated({source.place.line}, {quoted(step.problem)})", source.place.line
        return
    if step.omitted and not step.body:
        yield from comments(source.text.split("\n"), depth)
    yield from _commented(step.code, source, depth)
    if step.form in ("if", "loop"):
        yield from _block(step.body, depth + 1)
        yield from _otherwise(step.otherwise, depth)
    else:
        yield from _block(step.body, depth, needed=False)


def _otherwise(steps: list[Step], depth: int) -> Iterator[Line]:
    doing = [step for step in steps if step.code or step.body or step.fate or step.omitted]
    if len(doing) == 1 and doing[0].form == "if" and len(doing[0].code) == 1 and not doing[0].fate:
        lines = _block(steps, depth)
        at = next(i for i, line in enumerate(lines) if _is_code(line))
        yield from (*lines[:at], (lines[at][0].replace("if", "elif", 1), lines[at][1]), *lines[at + 1 :])
    elif doing:
        yield "    " * depth + "else:", 0
        yield from _block(steps, depth + 1)
    else:
        yield from _block(steps, depth, needed=False)


def module_lines(unit: Unit, body: list[Line], constants: dict[str, int | float]) -> list[Line]:
    """The heading, the imports and the constants, before the body."""
    used = {node.id for node in ast.walk(ast.parse("\n".join(text for text, _ in body))) if isinstance(node, ast.Name)}
    library = sorted(used & unit.found.library - {"abs"}, key=lambda name: (not name.isupper(), name))
    origin = re.sub(r"[^A-Za-z0-9 ._-]", "_", unit.name)
    head = [
        f'"""Translated from {origin}.tpl.',
        "",
        f"The objects of the sections are on `{unit.model}`. Arrays keep ADMB's indices, and span(a, b) includes b.",
        '"""',
        "",
        "import runrecon as rr",
        f"from runrecon.admb.library import {', '.join(library)}",
        "",
        *(f"{unit.constants[name].code} = {value!r}" for name, value in constants.items()),
    ]
    return [*((text, 0) for text in head), *body]


def formatted(text: str) -> str:
    """By ruff. Where that cannot be started the text is left as it is, and means the same."""
    command = [sys.executable, "-P", "-m", "ruff", "format", "--isolated", "--no-cache", f"--line-length={WIDTH}", "-"]
    try:
        return subprocess.run(command, input=text, capture_output=True, check=True, encoding="utf-8", timeout=60).stdout
    except (OSError, subprocess.SubprocessError):
        return text
