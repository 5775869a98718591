"""The text of a .tpl file as tokens, each with its line and the comments beside it."""

import re
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from runrecon.admb.porting.limits import LimitError

_TOKENS = r"""(?P<newline>\n)
    |(?P<space>[^\S\n]+|\\[^\S\n]*\n|\x1a)
    |(?P<comment>//[^\n]*|/\*IN_COMMENT*?\*/)
    |(?P<unclosed>/\*)
    |(?P<text>"(?:[^"\\\n]|\\.)*")
    |(?P<char>'(?:[^'\\\n]|\\.){1,4}')
    |(?P<name>[A-Za-z_]\w*|[3-7][di]array\b)
    |(?P<number>\.?[0-9](?:[eE][+-]|[\w.])*)
    |(?P<mark>::|->|\+\+|--|<<=?|>>=?|&&|\|\||\#\#|[-+*/%&|^!=<>]=|.)"""
_FLAGS = re.VERBOSE | re.DOTALL | re.ASCII
_IN_CPP = re.compile(_TOKENS.replace("IN_COMMENT", "."), _FLAGS)
# Before the compiler sees a .tpl, ADMB removes its empty lines, and those with // in the first column.
_IN_TPL = re.compile(_TOKENS.replace("IN_COMMENT", r"(?>\n//[^\n]*|.)"), _FLAGS)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "0": "", "a": "", "b": "", "f": "", "\n": ""}


class Place(NamedTuple):
    """A line of the .tpl file. For text that this line includes, `within` says where that text is."""

    line: int
    within: str = ""

    def __str__(self) -> str:
        return f"line {self.line}" + (f" ({self.within})" if self.within else "")


@dataclass(slots=True)
class Token:
    kind: str
    text: str
    place: Place
    opens: bool = False  # It is the first on its line.
    spaced: bool = True
    before: tuple[str, ...] = ()  # The lines of comment above it; "" is a blank line.
    after: tuple[str, ...] = ()
    continues: Place | None = None  # A // comment there ends in a backslash, so to C++ this token is a part of it.
    reason: str = ""  # Of a "fault", which stands for text that cannot be followed


def scan(text: str, included: tuple[int, str] | None = None) -> list[Token]:
    """The last token is of the kind "end", and holds the comments that close the text."""
    tokens: list[Token] = []
    line, opens, empty, spaced = 1, True, False, False
    waiting: list[str] = []

    lines = text.split("\n")
    continued: dict[int, Place] = {}  # By line

    def place() -> Place:
        return Place(included[0], f"{included[1]}, line {line}") if included else Place(line)

    def add(kind: str, text: str) -> None:
        tokens.append(Token(kind, text, place(), opens, spaced, tuple(waiting), continues=continued.get(line)))
        waiting.clear()

    def compiled(number: int) -> bool:
        return included is not None or lines[number - 1][:2] not in ("", "//")

    for match in (_IN_CPP if included else _IN_TPL).finditer(text):
        kind, found = match.lastgroup or "", match[0]
        if kind == "unclosed":
            raise LimitError(f"{place()}: the comment that /* opens here is never closed. End it with */.")
        if (found.startswith("//") or line in continued) and found.rstrip().endswith("\\") and compiled(line):
            following = next(filter(compiled, range(line + 1, len(lines) + 1)), 0)
            continued[following] = place()
        if kind == "newline":
            waiting += [""] * (empty and waiting[-1:] != [""])
            opens, spaced = True, False
        elif kind == "comment" and opens:
            waiting += _remarks(found)
        elif kind == "comment":
            tokens[-1].after += tuple(_remarks(found))
            opens = "\n" in found
        elif kind != "space":
            add(kind, found)
            opens = False
        if kind != "newline":
            spaced = kind in ("space", "comment")
        empty = kind == "newline" or (empty and kind == "space")
        line += found.count("\n")
    opens = True
    add("end", "")
    return tokens


def _remarks(comment: str) -> list[str]:
    if comment.startswith("//"):
        lines = [comment[2:].expandtabs(4).removeprefix(" ")]
    else:
        first, _, rest = comment[2:].removesuffix("*/").strip("*").expandtabs(4).partition("\n")
        lines = [first.strip(), *textwrap.dedent(rest).split("\n")]
    return [line.rstrip() for line in lines if line.strip()]


def unquoted(literal: str) -> str:
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), literal[1:-1], flags=re.DOTALL)


def written(tokens: list[Token]) -> str:
    """The tokens as they were typed, a line to a line, without comments."""
    return "".join(("\n" if token.opens else " " * token.spaced) + token.text for token in tokens).strip()


def by_line(tokens: list[Token]) -> list[list[Token]]:
    lines: list[list[Token]] = []
    for token in tokens:
        if token.opens or not lines:
            lines.append([])
        lines[-1].append(token)
    return lines
