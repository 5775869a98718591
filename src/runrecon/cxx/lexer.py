"""Source text as tokens, each with its line and the comments beside it."""

import re
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from runrecon.cxx.limits import LimitError

_TOKENS = r"""(?P<newline>\n)
    |(?P<space>[^\S\n]+|\\[^\S\n]*\n|\x1a)
    |(?P<comment>//[^\n]*|/\*IN_COMMENT*?\*/)
    |(?P<unclosed>/\*)
    |(?P<string>"(?:[^"\\\n]|\\.)*")
    |(?P<char>'(?:[^'\\\n]|\\.){1,4}')
    |(?P<name>[A-Za-z_]\w*|EXTRA_NAMES)
    |(?P<number>\.?[0-9](?:[eE][+-]|[\w.])*)
    |(?P<punctuator>::|->|\+\+|--|<<=?|>>=?|&&|\|\||\#\#|[-+*/%&|^!=<>]=|.)"""
_FLAGS = re.VERBOSE | re.DOTALL | re.ASCII
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "0": "", "a": "", "b": "", "f": "", "\n": ""}


class Place(NamedTuple):
    """A line of the main file. For text that this line includes, `within` says where that text is."""

    line: int
    within: str = ""

    def __str__(self) -> str:
        if self.within:
            return f"line {self.line} ({self.within})"
        return f"line {self.line}"


@dataclass(slots=True)
class Token:
    """A word of the source.

    Attributes:
        kind: "name", "number", "string", "char", "punctuator" or "end". An "error" stands for text that could not be
            preprocessed. A dialect marks as "declaration" the first word of a declaration that ends with its line.
        before: The lines of comment above it; "" is a blank line.
        after: The lines of comment that follow it on its line.
        commented_out_by: The place of a // comment that ends in a backslash, so that to C++ the token is a part of it.
        reason: What is wrong, for an "error".
    """

    kind: str
    text: str
    place: Place
    starts_line: bool = False
    follows_space: bool = True
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    commented_out_by: Place | None = None
    reason: str = ""


class Lexer:
    """Splits text into tokens.

    Args:
        extra_names: A regular expression for words that are names in the dialect, though not in C++.
        strips_main_file: Before the compiler sees the main file, a tool removes its empty lines, and those with // in
            the first column. Such a line then neither closes a /* comment nor continues a // comment.
    """

    def __init__(self, extra_names: str = "(?!)", strips_main_file: bool = False) -> None:
        pattern = _TOKENS.replace("EXTRA_NAMES", extra_names)
        self._strips_main_file = strips_main_file
        self._plain = re.compile(pattern.replace("IN_COMMENT", "."), _FLAGS)
        self._stripped = re.compile(pattern.replace("IN_COMMENT", r"(?>\n//[^\n]*|.)"), _FLAGS)

    def tokenize(self, text: str, included: tuple[int, str] | None = None) -> list[Token]:
        """Return the tokens. The last is of the kind "end", and holds the comments that close the text.

        Args:
            included: For an included file, the line of the main file that includes it, and its name.
        """
        stripped = self._strips_main_file and included is None
        lines = text.split("\n")
        tokens: list[Token] = []
        comments: list[str] = []  # Those that wait for the next token
        continued: dict[int, Place] = {}  # For a line, the comment that runs on into it
        line = 1
        starts_line = True
        line_is_empty = False  # An empty first line is not kept.
        follows_space = False

        def place() -> Place:
            return Place(included[0], f"{included[1]}, line {line}") if included else Place(line)

        def add(kind: str, word: str) -> None:
            token = Token(kind, word, place(), starts_line, follows_space, tuple(comments))
            token.commented_out_by = continued.get(line)
            tokens.append(token)
            comments.clear()

        def is_compiled(number: int) -> bool:
            return not stripped or lines[number - 1][:2] not in ("", "//")

        for match in (self._stripped if stripped else self._plain).finditer(text):
            kind, word = match.lastgroup or "", match[0]
            if kind == "unclosed":
                raise LimitError(f"{place()}: the comment that /* opens here is never closed. End it with */.")
            if (word.startswith("//") or line in continued) and word.rstrip().endswith("\\") and is_compiled(line):
                following = next(filter(is_compiled, range(line + 1, len(lines) + 1)), 0)
                continued[following] = place()
            if kind == "newline":
                if line_is_empty and comments[-1:] != [""]:
                    comments.append("")
                starts_line = True
            elif kind == "comment" and starts_line:
                comments += _comment_lines(word)
            elif kind == "comment":
                tokens[-1].after += tuple(_comment_lines(word))
                starts_line = "\n" in word
            elif kind != "space":
                add(kind, word)
                starts_line = False
            follows_space = kind in ("space", "comment")
            line_is_empty = kind == "newline" or (line_is_empty and kind == "space")
            line += word.count("\n")
        starts_line = True
        add("end", "")
        return tokens


def _comment_lines(comment: str) -> list[str]:
    if comment.startswith("//"):
        lines = [comment[2:].expandtabs(4).removeprefix(" ")]
    else:
        first, _, rest = comment[2:].removesuffix("*/").strip("*").expandtabs(4).partition("\n")
        lines = [first.strip(), *textwrap.dedent(rest).split("\n")]
    return [line.rstrip() for line in lines if line.strip()]


def unquote(literal: str) -> str:
    """Return the text that a string or character literal stands for."""
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), literal[1:-1], flags=re.DOTALL)


def source_text(tokens: list[Token]) -> str:
    """Return the tokens as they were typed, a line to a line, without comments."""
    pieces = []
    for token in tokens:
        if token.starts_line:
            pieces.append("\n")
        elif token.follows_space:
            pieces.append(" ")
        pieces.append(token.text)
    return "".join(pieces).strip()


def split_lines(tokens: list[Token]) -> list[list[Token]]:
    """Return the tokens of each line."""
    lines: list[list[Token]] = []
    for token in tokens:
        if token.starts_line or not lines:
            lines.append([])
        lines[-1].append(token)
    return lines
