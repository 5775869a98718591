"""The base class of the results that consist of a summary, some tables and perhaps figures."""

import io
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import pandas as pd

from runrecon.tables.folders import SUMMARY, Output, save
from runrecon.tables.layout import remarks
from runrecon.tables.sources import sources_of
from runrecon.tables.writing import Content, csv_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TableResult:
    """A result that prints as a summary, and whose DataFrames are saved under their attribute's name."""

    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def _paragraphs(self) -> Iterable[str]:
        """Return the summary's paragraphs, which come before the notices and warnings."""
        return ()

    def _figures(self) -> "dict[str, Figure]":
        """Return the figures to save, by their file's stem."""
        return {}

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables to save, by their file's stem."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}

    def _summary(self, notices: bool = True) -> str:
        parts = [*self._paragraphs(), remarks(self.notices if notices else [], self.warnings)]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self._summary()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write each table as CSV, each figure as PNG, and `summary.txt`, in place of the folder's earlier result.

        Args:
            overwrite: Also replace files that runrecon did not write, or that you have edited; but never an input.
        """
        save(folder, self._output(), overwrite)

    @classmethod
    def _file_names(cls) -> list[str]:
        """Return the names of the summary and the tables, so that a folder can be checked before a long run."""
        return [SUMMARY, *(f"{item.name}.csv" for item in fields(cls) if item.type is pd.DataFrame)]

    def _output(self) -> Output:
        files: dict[str, Content] = {SUMMARY: self._summary() + "\n"}
        files |= {f"{name}.csv": csv_parts(table) for name, table in self._tables().items()}
        files |= {f"{name}.png": png(figure) for name, figure in self._figures().items()}
        return Output(files, sources_of(self))


def png(figure: "Figure") -> bytes:
    """Return a figure as the bytes of a PNG file."""
    out = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The page's tables show such a name in full.
        figure.savefig(out, format="png", dpi=200, facecolor="white", metadata={"Software": None})
    return out.getvalue()
