"""Telling whether a file is still as it was written, or has only been through Excel.

Saving a CSV file from Excel rounds its numbers and respells its dates, booleans and line ends. That is no work of
the user's, but a changed value, an added note or another order of the rows is.
"""

import csv
import hashlib
import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from runrecon.errors import InputError
from runrecon.tables.files import decode

LARGEST = 2**20  # The cells of a larger table are not compared: any change to it counts as an edit.
_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.([0-9]*))?(?:[eE]([+-]?[0-9]{1,3}))?")
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}")


@dataclass(frozen=True)
class Fingerprint:
    """What is kept of a file, to tell later whether it has been edited.

    Attributes:
        words: For a table, a digest of its cells without their numbers.
        numbers: A weighted sum of those numbers.
    """

    sha256: str
    words: str = ""
    numbers: float = 0.0

    def matches(self, path: Path) -> bool:
        """Return whether the file is unchanged, or differs only as saving from Excel would make it."""
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == self.sha256:
                return True
        if not self.words or path.stat().st_size > 2 * LARGEST:
            return False
        words, numbers, slack = _summarize_cells(path.read_bytes())
        return words == self.words and abs(numbers - self.numbers) <= slack


def fingerprint(name: str, parts: Iterable[bytes]) -> Fingerprint:
    """Return the fingerprint of a file with this name and content."""
    digest = hashlib.sha256()
    beginning = b""
    for part in parts:
        digest.update(part)
        beginning += part[: LARGEST + 1 - len(beginning)]
    if name.endswith(".csv") and len(beginning) <= LARGEST:
        return Fingerprint(digest.hexdigest(), *_summarize_cells(beginning)[:2])
    return Fingerprint(digest.hexdigest())


def _summarize_cells(content: bytes) -> tuple[str, float, float]:
    """Return a table's `words` and `numbers`, and how far rounding to the digits shown can have moved the latter."""
    try:
        text = decode(content, Path())
        header = text.partition("\n")[0]
        semicolons = header.count(";") > header.count(",")  # They come with decimal commas.
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=";" if semicolons else ","))
    except (InputError, csv.Error):
        return "", 0.0, 0.0
    words = []
    terms: list[float] = []
    errors = []
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            number = _NUMBER.fullmatch(cell.replace(",", ".") if semicolons else cell)
            if number and math.isfinite(value := float(number[0])):
                # Weights of unlike size and sign, so that neither edits nor the rounding of equal values add up
                turn = (len(terms) * 0.6180339887) % 1
                weight = 1 + 2 * turn if turn < 0.5 else -2 * turn
                last_place = 10.0 ** min(int(number[2] or 0) - len(number[1] or ""), 300)
                terms.append(weight * math.asinh(value))
                errors.append(weight * min(last_place / 2 / math.hypot(1, value), 5e-3 if number[2] else 5e-6))
                words.append(f"{i},{j}")
            elif _DATE.fullmatch(cell):
                words.append(f"{i},{j},{sorted(int(part) % 100 for part in re.split('[-/.]', cell))}")
            elif cell:
                words.append(f"{i},{j},{cell.casefold()!r}")
    return hashlib.sha256(ascii(words).encode()).hexdigest(), math.fsum(terms), 3 * math.hypot(*errors) + 1e-12
