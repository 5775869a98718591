"""Reading a .dat, .ctl or .pin file field by field.

ADMB takes the next numbers, whatever they are. Here a file must hold exactly what is asked for, and its own
labels and line breaks must agree with that. For a ported model, which is not `strict`, these are only notices.
"""

import hashlib
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from runrecon.admb.tokens import Tokens, as_number, atoi, beside, tokenize
from runrecon.errors import InputError

INT_LIMIT = 2**31  # No int of C++ is as large.


class DatError(InputError):
    """A fault in the file, and not in the template that reads it."""

    blameless = True


class Dat:
    """An open ADMB data file, as a template's `read` function gets it. Each call takes the next field.

    A field's `name` is used in messages, and must agree with the file's label for it if it has one.

    Args:
        path: The file.
        first_year: The user's first year, for a file that states no years.
        strict: Refuse a file whose labels or rows disagree with what is read. If not, add to `notices` instead.

    Attributes:
        path: The file that was opened first.
        notices: What the user should be told about the file.
    """

    def __init__(self, path: str | os.PathLike[str], first_year: int | None = None, *, strict: bool = True) -> None:
        self.path = Path(path)
        self._strict = strict
        self.notices: list[str] = []
        self._controls: dict[str, Any] = {}
        self._parameters: dict[str, dict[str, Any]] = {}
        self._first_year = first_year
        self._year_used = False
        self._hash = hashlib.sha256()
        self._open(self.path)

    def integer(self, name: str) -> int:
        """Return the next value as an integer, as `init_int` reads it."""
        return int(self.array(name, whole=True))

    def number(self, name: str) -> float:
        """Return the next value, as `init_number` reads it."""
        return float(self.array(name))

    def text(self, name: str) -> str:
        """Return the next word, as `init_adstring` reads it."""
        return self._tokens.texts[self._take(name, ()).start]

    def array(self, name: str, *axes: int | Sized, whole: bool = False) -> np.ndarray:
        """Return the next values as an array, read row by row as in ADMB.

        Args:
            name: The field's name.
            *axes: For each axis, its length, or a range or list of that length.
            whole: The values are integers.
        """
        shape = tuple(axis if isinstance(axis, int) else len(axis) for axis in axes)
        values = [self._value(position, name, whole) for position in self._take(name, shape)]
        return np.array(values, dtype=int if whole else float).reshape(shape)

    def ragged(
        self, name: str, first: ArrayLike, last: ArrayLike, rows: Sized, *, whole: bool = False
    ) -> list[np.ndarray]:
        """Return the rows of a matrix whose rows differ in length.

        Args:
            name: The field's name.
            first: The first column index: one number, or one for each row.
            last: The last column index, likewise.
            rows: A range or list with an element for each row.
            whole: The values are integers.
        """
        lengths = np.maximum(np.broadcast_to(np.subtract(last, first) + 1, len(rows)), 0).astype(int)
        return np.split(self.array(name, int(lengths.sum()), whole=whole), np.cumsum(lengths))[:-1]

    def switch(self, name: str) -> None:
        """Go on in another file, found beside the first, as `ad_comm::change_datafile_name` does."""
        self._close()
        try:
            self._open(beside([self.path.parent], name) or self.path.parent / name.replace("\\", "/"))
        except InputError as error:
            raise DatError(str(error)) from None

    def first_year(self, default: int) -> int:
        """Return the first year of a file that states none: `first_year` under `[data]`, or else `default`."""
        if self._first_year is None:
            self._first_year = default
            self.notices.append(
                f"The file states no years. The first is taken as {default}; see first_year under [data]."
            )
        self._year_used = True
        return self._first_year

    def set_control(self, name: str, value: Any) -> None:
        """Replace a control's default with the file's value. The user's settings still come first."""
        self._controls[name] = value

    def set_parameter(self, name: str, **fields: Any) -> None:
        """Replace a parameter's default `start`, `lower`, `upper`, `phase` or `fixed`, as `set_control` does."""
        self._parameters.setdefault(name, {}).update(fields)

    def refuse(self, reason: str) -> NoReturn:
        """Raise an `InputError` that gives this reason, and the line of the field that was read last."""
        self._fail(max(self._next - 1, 0), self._previous, reason)

    def _open(self, path: Path) -> None:
        self._absent = not self._strict and not path.exists()  # A program may name all its files itself.
        if self._absent:
            self._tokens = Tokens(path, b"", [], [], {})
        else:
            self._tokens = tokenize(path, "data file", as_admb=not self._strict)
        self._noticed: set[str] = set()
        self._hash.update(self._tokens.content)
        self._next = 0  # The position of the next value
        self._previous = ""  # The name of the field that was read last
        self._hint = ""  # A sentence for messages, on where the file first seemed out of step
        self._labels: dict[str, list[int]] = {}
        for position, comments in self._tokens.comments.items():
            self._labels.setdefault(comments[-1][1].removesuffix(":"), []).append(position)

    def _close(self) -> None:
        extra = len(self._tokens.texts) - self._next
        if self._strict and extra:
            problem = f"{extra:,} more values follow this last field. Remove them, or check the dimensions."
            self._fail(self._next, self._previous, problem)

    def _warn_of_rest(self) -> None:
        extra = len(self._tokens.texts) - self._next
        if extra:
            self.notices.append(
                f"{self._place(self._next, self._previous)}: this last field is followed by {extra:,} more "
                f"{'values' if extra > 1 else 'value'}, left over and ignored as in ADMB.{self._hint}"
            )

    def _refuse_or_notice(self, message: str, kind: str) -> None:
        """Refuse a fault that ADMB reads past; or, if not strict, give a notice of the first of each kind."""
        if self._strict:
            raise DatError(message)
        if kind not in self._noticed:
            self._noticed.add(kind)
            self.notices.append(message)

    def _value(self, position: int, name: str, whole: bool) -> float:
        """Return the number at this position. If not strict, an integer is cut short as C++ reads it."""
        try:
            text = self._tokens.texts[position] if self._strict else self._numeral(position, name)
            value = as_number(text, self._place(position, name))
        except InputError as error:
            raise DatError(str(error)) from None
        if not whole:
            return value
        overflows = abs(value) >= INT_LIMIT
        integer = value // 1 if self._strict else atoi(text)
        if value == integer and not overflows:
            return value
        problem = f"{self._place(position, name)}: {self._tokens.texts[position]} is not an integer."
        if self._strict or overflows:
            raise DatError(f"{problem} Correct it.{self._hint}")
        self._refuse_or_notice(f"{problem} As in ADMB, it is read as {integer}.", name)
        return integer

    def _numeral(self, position: int, name: str) -> str:
        """Return the part of a value that ADMB reads as a number."""
        text, lines = self._tokens.texts[position], self._tokens.lines
        if "#" in text and lines[position + 1 : position + 2] == [lines[position]]:
            self._refuse_or_notice(
                f"{self._place(position, name)}: the # in {text[:40]!r} begins no comment, since it touches the value. "
                "As in ADMB, the rest of the line is read as data. Put a space before the #.",
                f"a # at line {lines[position]}",
            )
        return text.partition("#")[0].rstrip(",;")

    def _rest_of_line(self, name: str) -> str:
        words = [self.text(name)]
        while self._next < len(self._tokens.lines) and self._line(self._next) == self._line(self._next - 1):
            words.append(self.text(name))
        return " ".join(words)

    def _take(self, name: str, shape: tuple[int, ...]) -> range:
        """Return the positions of the next field's values among the file's, and move past them."""
        lines, start = self._tokens.lines, self._next
        if self._absent:
            raise DatError(f"There is no data file {self.path}. Give the model's data file.")
        if min(shape, default=0) < 0:
            self._fail(start, name, f"its dimensions are {shape}. Correct the values that give them.")
        stop = start + math.prod(shape)
        if start < stop and start not in self._labels.get(name, [start]) and (self._strict or name != self._previous):
            self._refuse_or_notice(
                f"{self._place(start, name)}: the layout has it begin here, but the file's label has it begin at line "
                f"{self._line(self._labels[name][0])}. A value is missing or extra before it, or the file is laid out "
                f"for another model.{self._hint}",
                "a label",
            )
        if stop > len(lines):
            self._fail(
                start,
                name,
                f"it needs {stop - start:,} values, but the file ends after {len(lines) - start:,}. A value is "
                "missing, or the file is laid out for another model.",
            )
        if start < stop:
            self._check_lines(name, shape, start, stop)
            self._next, self._previous = stop, name
        return range(start, stop)

    def _check_lines(self, name: str, shape: tuple[int, ...], start: int, stop: int) -> None:
        """Check a matrix's rows against the file's lines, and note the first field that ends within a line."""
        lines, comments = self._tokens.lines, self._tokens.comments
        counts = {line: len(list(group)) for line, group in groupby(lines[start:stop])}
        runs_over = stop < len(lines) and lines[stop] == lines[stop - 1]
        if len(shape) > 1 and len(counts) > 2 and Counter(counts.values())[shape[-1]] > len(counts) / 2:
            counts[lines[stop - 1]] = lines.count(lines[stop - 1])
            for line, count in counts.items():
                if count % shape[-1]:
                    self._refuse_or_notice(
                        f"{self._tokens.path}, line {line}, field {name}: this row has {count} values, and the "
                        f"others have {shape[-1]}. Give it {shape[-1]}.",
                        "a row",
                    )
        if shape and runs_over and not self._hint:
            crossed = next((position for position in range(start + 1, stop) if position in comments), None)
            found = f"{crossed - start:,} before the next comment" if crossed else "them ending in the middle of a line"
            self._hint = (
                f" Look first at {name}, from line {lines[start]}: it needs {stop - start:,} values, and has {found}."
            )

    def _line(self, position: int) -> int:
        return self._tokens.lines[min(position, len(self._tokens.lines) - 1)] if self._tokens.lines else 1

    def _place(self, position: int, name: str) -> str:
        return f"{self._tokens.path}, line {self._line(position)}, field {name}"

    def _fail(self, position: int, name: str, problem: str) -> NoReturn:
        raise DatError(f"{self._place(position, name)}: {problem}{self._hint}")


def dat_text(fields: Mapping[str, ArrayLike]) -> str:
    """Return the text of a .dat file: each field under its label, a row to a line, at full precision."""
    lines = []
    for name, field in fields.items():
        array = np.asarray(field, dtype=float)
        rows: Sequence[Sequence[float]] = (
            array.reshape(-1, array.shape[-1] if array.ndim else 1).tolist() if array.size else []
        )
        lines += [f"# {name}", *(" ".join(repr(value).removesuffix(".0") for value in row) for row in rows)]
    return "\n".join(lines) + "\n"
