"""Strings; streams, which only ever write to memory; and the ways in which a program stops."""

import re
from typing import Any

import numpy as np

from runrecon.admb.library.arrays import ARRAYS, require_room
from runrecon.errors import InputError

MOST_CHARACTERS = 100 * 2**20


class Stream:
    """What ADMB would write to a file, with more digits."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.size = 0

    def write(self, *items: Any) -> None:
        texts = [text_of(item) for item in items]
        self.parts += texts
        self.size += sum(map(len, texts))
        if self.size > MOST_CHARACTERS:
            raise InputError(f"The report is over {MOST_CHARACTERS // 2**20} MB. Write less in it.")


def text_of(item: Any) -> str:
    """Return a string, number or array as ADMB's << writes it, but with 12 digits."""
    if isinstance(item, dict):
        return "\n".join(item.values())
    if not isinstance(item, ARRAYS):
        return item if isinstance(item, str) else f"{item:.12g}"
    if item.ndim > 1:
        return "\n".join(map(text_of, item))
    return "".join(f" {number:.12g}" for number in np.asarray(item).tolist())


def adstring_array(first: int = 1, last: int = 0) -> dict[int, str]:
    require_room(last - first + 1)
    return dict.fromkeys(range(first, last + 1), "")


def substring(text: str, first: int, last: int | None = None) -> str:
    """Return the characters from `first` to `last`, counting from 1."""
    return text[first - 1 : first if last is None else last] if first > 0 else ""


def atof(text: str) -> np.float64:
    """Return the number with which the text begins, or 0."""
    found = re.match(r"\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text)
    return np.float64(found[0] if found else 0)


def strcmp(first: str, second: str) -> int:
    return (first > second) - (first < second)


strlen, to_lower, to_upper = len, str.lower, str.upper


class stop(InputError):
    """ADMB's exit(), with what the program printed just before."""

    def __str__(self) -> str:
        said = f', saying "{self.args[0]}"' if self.args else ""
        return f"The ADMB program stops here{said}. Check the data against what the lines before it test."


class missing_return(InputError):
    """The end of a function whose value is used, reached without a `return`."""

    def __str__(self) -> str:
        return f"The function {self.args[0]} ends without a return, and its value is used. Return one in every case."


class not_translated:
    """Stops whatever reaches it. As a class it does so also under a test of the parameters, where `raise` gives NaN."""

    def __init__(self, line: int, reason: str) -> None:
        raise InputError(f"Line {line} of the .tpl is needed, but is not translated: {reason}.")
