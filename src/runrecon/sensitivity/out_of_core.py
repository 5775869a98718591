"""Results too large for memory. They wait in temporary files, and their tables are made a piece at a time."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike, NDArray

from runrecon.errors import InputError
from runrecon.tables.writing import csv_parts

MOST_IN_MEMORY = 2**25  # bytes of one matrix
PIECE_BYTES = 2**23
BYTE_ORDER_MARK = "\ufeff"

_Index = int | slice | np.ndarray


class DiskMatrix:
    """A matrix with a row for each refit, kept column by column. It is written by rows, and read by either."""

    def __init__(self, count: int, width: int, dtype: DTypeLike) -> None:
        self.shape, self.dtype, self.size = (count, width), np.dtype(dtype), count * width
        self._file, self._lock = tempfile.TemporaryFile(buffering=0), threading.Lock()  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self.shape[0]

    def _seek(self, row: int, column: int) -> None:
        self._file.seek((column * len(self) + row) * self.dtype.itemsize)

    def __setitem__(self, rows: slice, block: NDArray[np.generic]) -> None:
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

    def __getitem__(self, key: _Index | tuple[_Index, _Index]) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        columns, span = np.arange(self.shape[1])[columns], range(len(self))
        if isinstance(rows, slice):
            span, rows = span[rows], slice(None)
        elif np.ndim(rows) == 0:
            span, rows = span[int(rows) : int(rows) + 1], 0
        block = np.empty((columns.size, len(span)), self.dtype)
        with self._lock:
            for column, values in zip(columns.ravel().tolist(), block, strict=True):
                self._seek(span.start, column)
                self._file.readinto(values.data)
        return (block.T if columns.ndim else block[0])[rows]


RefitMatrix = np.ndarray | DiskMatrix  # (refit, value)


def allocate_rows(count: int, row: ArrayLike, out_of_core: bool) -> Any:
    """Return room for `count` rows like this one: an array, or if it is large and `out_of_core` a `DiskMatrix`."""
    row = np.asarray(row)
    if out_of_core and row.ndim and count * row.nbytes > MOST_IN_MEMORY:
        return DiskMatrix(count, row.size, row.dtype)
    return np.repeat([row], count, axis=0)


def row_slices(count: int, width: int, most_bytes: int | None = None) -> list[slice]:
    """Return slices that cover `count` rows of `width` floats, each of about `most_bytes`."""
    rows = max((most_bytes or PIECE_BYTES) // (8 * max(width, 1)), 1)
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


@dataclass(frozen=True)
class Deferred:
    """A table that `make` lays out for any run of refits.

    Attributes:
        converged: Each refit's verdict.
        width: The numbers that it reads for each.
        is_ascii: All of its text is ASCII.
    """

    make: Callable[[slice], pd.DataFrame]
    converged: NDArray[np.bool_]
    width: int
    is_ascii: bool

    def whole(self) -> pd.DataFrame:
        return self.make(slice(0, len(self.converged)))

    def csv_parts(self) -> Iterator[str]:
        """Yield the text of the table's CSV file, a piece at a time."""
        yield "" if self.is_ascii else BYTE_ORDER_MARK
        for piece in row_slices(len(self.converged), self.width):
            parts = (part for part in csv_parts(self.make(piece)) if part != BYTE_ORDER_MARK)
            header = next(parts)
            if piece.start == 0:
                yield header
            yield from parts


class TableField:
    """A dataclass field that takes a DataFrame or a `Deferred`, and gives a DataFrame."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> pd.DataFrame:
        if instance is None:
            raise AttributeError(self.name)  # It has no default.
        table = vars(instance)[self.name]
        if isinstance(table, Deferred):
            table = vars(instance)[self.name] = table.whole()
        return table

    def __set__(self, instance: object, table: pd.DataFrame | Deferred) -> None:
        vars(instance)[self.name] = table
