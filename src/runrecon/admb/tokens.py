"""ADMB's text files as values and comments, each with its line."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from runrecon.errors import InputError
from runrecon.tables.files import decode, read_bytes

LARGEST = 200 * 2**20  # The .cor file of 5,000 parameters is half of this.
NUMBER = re.compile(r"[+-]?(?:([0-9]+)\.?([0-9]*)|\.([0-9]+))(?:[eE]([+-]?[0-9]{1,4}))?")
NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(ind|inf|qnan)[0-9e+]*)", re.IGNORECASE)


def read_lines(path: Path, what: str) -> tuple[list[str], bytes]:
    content = read_bytes(path, what, LARGEST)
    return re.split("\r\n|\r|\n", decode(content, path)), content


@dataclass(frozen=True)
class Tokens:
    """`comments` holds, by the position of the value that follows it, each comment that has a line to itself."""

    path: Path
    content: bytes
    texts: list[str]
    lines: list[int]
    comments: dict[int, list[tuple[int, str]]]


def tokenize(path: Path, what: str) -> Tokens:
    lines, content = read_lines(path, what)
    tokens = Tokens(path, content, [], [], {})
    for number, line in enumerate(lines, 1):
        code, mark, comment = line.partition("#")
        if values := code.split():
            tokens.texts.extend(values)
            tokens.lines.extend([number] * len(values))
        elif mark:
            tokens.comments.setdefault(len(tokens.texts), []).append((number, comment.strip("# \t")))
    return tokens


def as_number(text: str, place: str) -> float:
    if NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    remedy = "ADMB stops reading at a comma; remove it" if "," in text else "Correct it, or put # before a comment"
    raise InputError(f"{place}: {text[:40]!r} is not a number. {remedy}.")


def significant_digits(text: str) -> int:
    return len(re.sub(r"[^0-9]", "", text.lower().partition("e")[0]).lstrip("0"))


def rounding(text: str, digits: int = 0) -> float:
    """Half a unit in the last place printed; or in the last of `digits`, where trailing zeros were dropped."""
    match = NUMBER.fullmatch(text)
    if not match or float(text) == 0:
        return 0.0
    last = int(match[4] or 0) - len(match[2] or match[3] or "") - max(digits - significant_digits(text), 0)
    return float(f"5e{last - 1}")
