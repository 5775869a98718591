"""A validated table of numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from runrecon.errors import InputError, listing, suggestion
from runrecon.tables.columns import any_of, as_names


@dataclass
class BareTable:
    """The declared columns as float64 arrays, with NaN for a missing value or an absent optional column.

    Attributes:
        index: The name of the column that labels the rows, if the template has one.
        rows: The rows' labels in rising order: the years, or else 1, 2, 3 and so on.
        notices: What the user is told of how the data were taken.
        warnings: Doubts about the data, which join the result's warnings. They do not fail it.
    """

    source: str
    index: str | None
    rows: tuple[int, ...]
    columns: dict[str, np.ndarray]
    notices: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list, kw_only=True)
    _unused: Callable[[Sequence[int]], dict[str, np.ndarray]] | None = field(default=None, kw_only=True, repr=False)

    @property
    def unused(self) -> dict[str, np.ndarray]:
        """The file's other columns by name, for checks, with NaN for whatever is not a number."""
        return self._unused(self.rows) if self._unused else {}

    def __getitem__(self, names: str | Sequence[str]) -> np.ndarray:
        """Return a copy of one column as a vector, or of a list of columns as a (row, column) matrix."""
        for name in as_names(names):
            if name not in self.columns:
                raise InputError(f"{name} is not among the template's columns. {suggestion(name, self.columns)}")
        if isinstance(names, str):
            return self.columns[names].copy()
        return np.array([self.columns[name] for name in names]).reshape(len(names), len(self.rows)).T

    def matching(self, *patterns: str) -> list[str]:
        """Return the names of the columns that match any of the patterns, such as "w.*"."""
        return [name for name in self.columns if any_of(*patterns).fullmatch(name)]

    def refuse(self, where: ArrayLike, column: str, reason: str) -> None:
        """Refuse the rows where `where` is true. All refusals are raised together when `prepare` returns."""
        for row in np.flatnonzero(where):
            self.faults.append(f"{self.index or 'Row'} {self.rows[row]}, column {column}: {reason}")

    def note(self, where: ArrayLike, column: str, remark: str) -> None:
        """Tell the user "<column> in <rows> is <remark>", for the rows where `where` is true."""
        rows = [self.rows[row] for row in np.flatnonzero(where)]
        if rows:
            self.notices.append(f"{column} in {'' if self.index else 'row '}{listing(rows)} is {remark}.")
