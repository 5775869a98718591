"""Numbers and tables as plain text, which survives any console."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def number(value: float, digits: int = 5) -> str:
    """Return a number as text: whole and with separators if it is large, else to these digits, and "-" for NaN."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return a table as text. The first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if position < left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in [header, ["-" * width for width in widths], *rows]
    )


def wrapped(text: str) -> str:
    """Return a paragraph wrapped at 100 columns, with a hanging indent."""
    return textwrap.fill(text, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def remarks(notices: Iterable[str], warnings: Iterable[str]) -> str:
    """Return the notices and then the warnings, each as a paragraph with its prefix."""
    return "\n".join(map(wrapped, [*(f"Note: {text}" for text in notices), *(f"Warning: {text}" for text in warnings)]))


def cell_text(value: object) -> str:
    """Return any value of a table as it is shown."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return number(value) if isinstance(value, float) else str(value)


def frame_text(table: "pd.DataFrame", left: int = 1, most: int = 60) -> str:
    """Return a DataFrame as aligned text. Beyond `most` rows it is shortened, and says so."""
    from runrecon.tables.shortening import shortened

    shown, which = shortened(table, most)
    rows = [[cell_text(value) for value in row] for row in shown.astype(object).to_numpy().tolist()]
    cut = f"\n({which})" if which else ""
    return aligned([str(name) for name in table.columns], rows, left) + cut


def spans(years: Iterable[object]) -> str:
    """Return rising years with each run of them as a range, as in "1976, 1978-1981, 1990"."""
    runs: list[list[object]] = []
    for year in years:
        if runs and isinstance(year, int) and runs[-1][-1] == year - 1:
            runs[-1][1:] = [year]
        else:
            runs.append([year])
    return ", ".join("-".join(map(str, run)) for run in runs)
