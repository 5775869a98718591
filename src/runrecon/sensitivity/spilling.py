"""Results too large for memory. They wait in temporary files, and their tables are made a piece at a time."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from runrecon.errors import InputError
from runrecon.tables.writing import csv_parts

MOST_IN_MEMORY = 2**25  # bytes of one matrix
PIECE_BYTES = 2**23


class Spilled:
    """A matrix with a row for each refit, kept column by column. It is written by rows, and read by either."""

    def __init__(self, count: int, width: int, dtype: Any) -> None:
        self.shape, self.dtype, self.size = (count, width), np.dtype(dtype), count * width
        self._file, self._lock = tempfile.TemporaryFile(buffering=0), threading.Lock()  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self.shape[0]

    def _seek(self, row: int, column: int) -> None:
        self._file.seek((column * len(self) + row) * self.dtype.itemsize)

    def __setitem__(self, rows: slice, block: np.ndarray) -> None:
        try:
            for column, values in enumerate(np.ascontiguousarray(block.T, self.dtype)):
                self._seek(rows.start, column)
                if self._file.write(values.data) != values.nbytes:
                    raise OSError(0, "No space left")
        except OSError as error:
            raise InputError(
                f"Cannot keep the refits' results in {tempfile.gettempdir()}: {error.strerror}. Free some space, or "
                "name another folder in the environment variable TMPDIR."
            ) from None

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        columns, span = np.arange(self.shape[1])[columns], range(len(self))
        if isinstance(rows, slice):
            span, rows = span[rows], slice(None)
        elif np.ndim(rows) == 0:
            span, rows = span[rows : rows + 1], 0
        block = np.empty((columns.size, len(span)), self.dtype)
        with self._lock:
            for column, values in zip(columns.ravel().tolist(), block, strict=True):
                self._seek(span.start, column)
                self._file.readinto(values.data)
        return (block.T if columns.ndim else block[0])[rows]


def matrix(count: int, row: Any, spill: bool) -> Any:
    """Room for so many rows like this one."""
    row = np.asarray(row)
    if spill and row.ndim and count * row.nbytes > MOST_IN_MEMORY:
        return Spilled(count, row.size, row.dtype)
    return np.repeat([row], count, axis=0)


def pieces(count: int, width: int, most_bytes: int | None = None) -> list[slice]:
    rows = max((most_bytes or PIECE_BYTES) // (8 * max(width, 1)), 1)
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


@dataclass(frozen=True)
class Deferred:
    """A table that `make` lays out for any run of refits.

    Attributes:
        converged: Each refit's verdict.
        width: The numbers that it reads for each.
        plain: All of its text is ASCII.
    """

    make: Callable[[slice], pd.DataFrame]
    converged: np.ndarray
    width: int
    plain: bool

    def whole(self) -> pd.DataFrame:
        return self.make(slice(0, len(self.converged)))

    def csv_parts(self) -> Iterator[str]:
        yield "" if self.plain else "\ufeff"
        for piece in pieces(len(self.converged), self.width):
            parts = (part for part in csv_parts(self.make(piece)) if part != "\ufeff")
            header = next(parts)
            yield header * (piece.start == 0)
            yield from parts


class Table:
    """A dataclass field that takes a DataFrame or a `Deferred`, and gives a DataFrame."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> pd.DataFrame:
        if instance is None:
            raise AttributeError(self.name)  # It has no default.
        if isinstance(table := vars(instance)[self.name], Deferred):
            table = vars(instance)[self.name] = table.whole()
        return table

    def __set__(self, instance: Any, table: pd.DataFrame | Deferred) -> None:
        vars(instance)[self.name] = table
