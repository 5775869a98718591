"""ADMB's text files as values and comments, each with its line."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from runrecon.errors import InputError
from runrecon.tables.files import decode, read_bytes

LARGEST = 200 * 2**20  # The .cor file of 5,000 parameters is half of this.
NUMBER = re.compile(r"[+-]?(?:([0-9]+)\.?([0-9]*)|\.([0-9]+))(?:[eE]([+-]?[0-9]{1,4}))?")
NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(ind|inf|qnan)[0-9e+]*)", re.IGNORECASE)


def read_lines(path: Path, what: str) -> tuple[list[str], bytes]:
    """Return a file's lines and its bytes. `what` is the kind of file, for messages."""
    content = read_bytes(path, what, LARGEST)
    return _lines(content, path), content


def _lines(content: bytes, path: Path) -> list[str]:
    return re.split("\r\n|\r|\n", decode(content, path))


def beside(folders: Sequence[Path], name: str) -> Path | None:
    """Return the file of this name in the first folder that has one. As on Windows, case is ignored and \\ is /."""
    for path in folders:
        with contextlib.suppress(OSError, ValueError):
            for part in Path(name.replace("\\", "/")).parts:
                path = _child(path, part)
            if path.is_file():
                return path
    return None


def _child(folder: Path, name: str) -> Path:
    """Return the folder's entry of this name, or failing that one whose name differs only in case."""
    exact = folder / name
    if exact.exists():
        return exact
    return min((path for path in folder.iterdir() if path.name.casefold() == name.casefold()), default=exact)


@dataclass(frozen=True)
class Tokens:
    """A file's values as text.

    Attributes:
        texts: Each value.
        lines: The line of each value.
        comments: The line and text of each comment that has a line to itself, by the position of the next value.
    """

    path: Path
    content: bytes
    texts: list[str]
    lines: list[int]
    comments: dict[int, list[tuple[int, str]]]


def tokenize(path: Path, what: str, as_admb: bool = False) -> Tokens:
    """Return a file's values and comments.

    Args:
        what: The kind of file, for messages.
        as_admb: A value ends only at ASCII's white space, so that a # which touches it begins no comment.
    """
    return _tokenized(path, read_bytes(path, what, LARGEST), as_admb)


@lru_cache(maxsize=4)
def _tokenized(path: Path, content: bytes, as_admb: bool) -> Tokens:
    tokens = Tokens(path, content, [], [], {})
    for number, line in enumerate(_lines(content, path), 1):
        mark = re.search(r"(?<!\S)#" if as_admb else "#", line)
        code, comment = (line[: mark.start()], line[mark.end() :]) if mark else (line, "")
        words = re.split(r"[ \t\f\v]+", code) if as_admb and not code.isascii() else code.split()
        if values := [word.strip() for word in words if word.strip()]:
            tokens.texts.extend(values)
            tokens.lines.extend([number] * len(values))
        elif mark:
            tokens.comments.setdefault(len(tokens.texts), []).append((number, comment.strip("# \t")))
    return tokens


def as_number(text: str, place: str) -> float:
    """Return the text as a finite number, or refuse it with its place in the file."""
    if NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    remedy = "ADMB stops reading at a comma; remove it" if "," in text else "Correct it, or put # before a comment"
    raise InputError(f"{place}: {text[:40]!r} is not a number. {remedy}.")


def atoi(text: str) -> int:
    """Return the integer with which the text begins, as C++ reads it: 2.7 is 2, and so is 2e3."""
    match = re.match(r"\s*[+-]?[0-9]{1,18}", text)
    return int(match[0]) if match else 0


def significant_digits(text: str) -> int:
    return len(re.sub(r"[^0-9]", "", text.lower().partition("e")[0]).lstrip("0"))


def rounding(text: str, digits: int = 0) -> float:
    """Return half a unit in the last place printed; or in the last of `digits`, if trailing zeros were dropped."""
    match = NUMBER.fullmatch(text)
    if not match or float(text) == 0:
        return 0.0
    last = int(match[4] or 0) - len(match[2] or match[3] or "") - max(digits - significant_digits(text), 0)
    return float(f"5e{last - 1}")
