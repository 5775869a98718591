"""Steps as the text of a module, with the source's comments in their places."""

import ast
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from runrecon.cxx import syntax
from runrecon.cxx.ir import Action, Routine, Step, Unit, quote

WIDTH = 120
_NARROWEST_COMMENT = 40
_INDENT = "    "
_FORMATTER_SECONDS = 60


class Line(NamedTuple):
    """A line of Python, with the line of the source that it comes from, or 0."""

    text: str
    origin: int = 0

    @property
    def is_code(self) -> bool:
        return self.text.strip()[:1] not in ("", "#")


def comment_lines(texts: Iterable[str], depth: int = 0) -> Iterator[Line]:
    """Yield the texts as comments. Whatever is in one, it stays a comment, and no tool takes it for a directive."""
    indent = _INDENT * depth
    room = max(WIDTH - len(indent) - len("# "), _NARROWEST_COMMENT)
    for text in texts:
        text = "".join(character if character.isprintable() else " " for character in text).rstrip()
        text = re.sub(r"(?i)(^\s*|#\s*)(fmt|ruff|type|yapf|isort|noqa):", r"\1\2 -", text)
        for line in [text] if len(text) <= room else textwrap.wrap(text, room):
            yield Line(f"{indent}# {line}" if line else "")


def routine_lines(routine: Routine, model: str, prologue: Sequence[str] = ()) -> list[Line]:
    """Return the definition of the routine, whose body begins with the lines of the prologue."""
    source = routine.source
    parameters = ", ".join([model, *(item.code for item in routine.parameters)])
    return [
        *_code_lines([f"def {routine.name}({parameters}):"], source, 0),
        *(Line(_INDENT + line, source.place.line) for line in prologue),
        *_block_lines(routine.steps, 1, may_be_empty=bool(prologue)),
    ]


def module_lines(
    unit: Unit, header: Sequence[str], runtime: str, constants: Mapping[str, int | float], body: list[Line]
) -> list[Line]:
    """Return the header, the import of what the body uses from the module `runtime`, the constants and the body."""
    tree = ast.parse("\n".join(line.text for line in body))
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - {"abs"}  # That one is Python's own.
    imported = sorted(used & unit.found.runtime_names, key=lambda name: (not name.isupper(), name))
    head = list(header)
    if imported:
        head += [f"from {runtime} import {', '.join(imported)}", ""]
    head += [f"{unit.constants[name].code} = {value!r}" for name, value in constants.items()]
    return [*map(Line, head), *body]


def format_module(text: str) -> str:
    """Return the text as ruff formats it. Where that cannot be started it is left as it is, and means the same."""
    command = [sys.executable, "-P", "-m", "ruff", "format", "--isolated", "--no-cache", f"--line-length={WIDTH}", "-"]
    try:
        return subprocess.run(
            command, input=text, capture_output=True, check=True, encoding="utf-8", timeout=_FORMATTER_SECONDS
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return text


def _code_lines(code: list[str], source: syntax.Statement, depth: int) -> Iterator[Line]:
    """Yield the code with the comment that followed the statement: beside it if that fits, and else above it."""
    texts = [_INDENT * depth + line for line in code]
    comments = [line.text for line in comment_lines(source.after)]
    if texts and len(comments) == 1 and len(f"{texts[-1]}  {comments[0]}") <= WIDTH:
        texts[-1] += f"  {comments[0]}"
    else:
        yield from comment_lines(source.after, depth)
    for text in texts:
        yield Line(text, source.place.line)


def _block_lines(steps: list[Step], depth: int, may_be_empty: bool = False) -> list[Line]:
    lines = [line for step in steps for line in _step_lines(step, depth)]
    while lines and not lines[-1].text:
        lines.pop()
    while lines and not lines[0].text:
        lines.pop(0)
    if not may_be_empty and not any(line.is_code for line in lines):
        lines.append(Line(_INDENT * depth + "pass"))
    return lines


def _step_lines(step: Step, depth: int) -> Iterator[Line]:
    source = step.source
    yield from comment_lines(source.before, depth)
    if step.action:
        yield from _untranslated_lines(step, depth)
        return
    if step.omission and not step.body:
        yield from comment_lines(source.text.split("\n"), depth)
    yield from _code_lines(step.lines, source, depth)
    if step.form in ("if", "loop"):
        yield from _block_lines(step.body, depth + 1)
        yield from _else_lines(step.otherwise, depth)
    else:
        yield from _block_lines(step.body, depth, may_be_empty=True)


def _untranslated_lines(step: Step, depth: int) -> Iterator[Line]:
    source = step.source
    inner = [line for item in syntax.walk(getattr(source, "body", [])) for line in item.before + item.after]
    texts = [*source.after, *inner, *source.text.split("\n")]
    if step.action is Action.DROP:
        texts.insert(0, f"Not translated: {step.error}.")
    yield from comment_lines(filter(None, texts), depth)
    if step.action is not Action.DROP:
        yield Line(f"{_INDENT * depth}not_translated({source.place.line}, {quote(step.error)})", source.place.line)


def _else_lines(steps: list[Step], depth: int) -> list[Line]:
    """Return an `else` with its block, or an `elif` if the block is one `if`."""
    shown = [step for step in steps if step.lines or step.body or step.action or step.omission]
    if not shown:
        return _block_lines(steps, depth, may_be_empty=True)
    if len(shown) == 1 and shown[0].form == "if" and len(shown[0].lines) == 1 and not shown[0].action:
        lines = _block_lines(steps, depth)
        first = next(i for i, line in enumerate(lines) if line.is_code)
        lines[first] = lines[first]._replace(text=lines[first].text.replace("if", "elif", 1))
        return lines
    return [Line(_INDENT * depth + "else:"), *_block_lines(steps, depth + 1)]
