"""A report as one HTML page that needs no other file."""

import base64
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from runrecon._version import __version__
from runrecon.tables.layout import cell_text
from runrecon.tables.shortening import shortened

MOST_ROWS = 600
WIDE = 100  # The characters across a table from which it needs smaller type
_HEADINGS = {
    "a": "A",
    "b": "B",
    "se": "SE",
    "sd": "SD",
    "cv": "CV",
    "rmse": "RMSE",
    "aic": "AIC",
    "percent": "%",
    "mohn": "Mohn's",
}


@dataclass(frozen=True)
class Tile:
    """A headline number."""

    title: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Section:
    """One part of a page. `name` is that of its figure's file. Without a figure, rows or listing it is not shown."""

    name: str
    title: str
    text: str = ""
    figure: Figure | None = None
    table: pd.DataFrame | None = None
    listing: str = ""


@dataclass(frozen=True)
class Page:
    """The content of a report. `sheets` are the workbook's. `failure` heads the page if its numbers are unsound."""

    title: str
    subtitle: str
    failure: str = ""
    tiles: Sequence[Tile] = ()
    verdict: str = ""
    warnings: Sequence[str] = ()
    notices: Sequence[str] = ()
    sections: Sequence[Section] = ()
    sheets: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def figures(self) -> dict[str, Figure]:
        return {section.name: section.figure for section in self.sections if section.figure}


def render(page: Page, images: Mapping[str, bytes]) -> str:
    """Return the page as HTML, with these PNG images embedded."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    sections = [
        (section, base64.b64encode(images.get(section.name, b"")).decode(), _table(section.table))
        for section in page.sections
    ]
    shown = [(section, image, table) for section, image, table in sections if image or table or section.listing]
    return template.render(page=page, sections=shown, version=__version__)


def _table(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None or table.empty:
        return None
    table = table.loc[:, [not column.astype(str).eq("").all() for _, column in table.items()]]
    names = [str(name) for name in table.columns]
    shown, which = shortened(table, MOST_ROWS)
    rows = [list(map(_cell, names, row)) for row in shown.astype(object).to_numpy().tolist()]
    numeric = [kind.kind in "fi" for kind in table.dtypes]
    return {
        "head": [_heading(name, names) for name in names],
        "rows": rows,
        "numeric": numeric,
        "dense": sum(max(map(len, column)) + 2 for column in zip(*rows, strict=True)) > WIDE,
        "cut": which[:1].upper() + which[1:],
    }


def _heading(name: str, names: list[str]) -> str:
    """Return a column's heading. After "run", that of "run_se" is just "SE"."""
    name = re.sub(r".+[ _](change|change_percent)$", r"\1", name)
    part = re.fullmatch("(.+)_(se|lower|upper)", name)
    if part and part[1] in names:
        name = part[2]
    if name.startswith("log_") and name != "log_rmse":
        return name
    text = " ".join(_HEADINGS.get(word, word) for word in name.replace("_", " ").split())
    return text[:1].upper() + text[1:]


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        if not math.isfinite(value):
            return "\u2013"
        if name.endswith("percent"):
            return f"{value:+.2f}" if "change" in name else f"{value:.1f}"
        if name.endswith(("objective", "aic")):
            return f"{value:,.4f}"
    return f"{value:,}" if type(value) is int and name in ("refits", "intervals", "converged") else cell_text(value)
