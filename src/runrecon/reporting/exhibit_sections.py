"""The sections of a template's own exhibits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from runrecon.reporting import style
from runrecon.reporting.page import Section
from runrecon.reporting.style import GREEN, GREY, INK, label
from runrecon.results.exhibits import Exhibit, plain_columns
from runrecon.stock.goal import goal_text

LINES = ((style.BLUE, "-"), (style.ORANGE, "--"), (GREY, "-."), (style.PURPLE, ":"), (style.YELLOW, "-"))
MOST_LABELS = 60


def exhibit_sections(exhibits: Mapping[str, Exhibit], goal: Sequence[float]) -> list[Section]:
    return [
        Section(name, item.title, item.text, _figure(item, goal) if item.y else None, None if item.y else item.table)
        for name, item in exhibits.items()
    ]


def _words(name: str) -> str:
    return label(name[:1].upper() + name[1:].replace("_", " "))


def _figure(exhibit: Exhibit, goal: Sequence[float]) -> Figure:
    table, (x, *lines) = exhibit.table, plain_columns(exhibit.table)
    figure, (axes,) = style.panels(1, 1, 4.2)
    for i, name in enumerate(lines):
        colour, dashes = LINES[i % len(LINES)]
        axes.plot(table[x], table[name], color=colour, linestyle=dashes, linewidth=1.4, label=_words(name))
        ends = _limits(table, name)
        if ends is not None:
            axes.fill_between(table[x], *ends, color=colour, alpha=0.13, linewidth=0)
    if len(exhibit.points):
        _draw_points(axes, exhibit.points)
    if x == "escapement":
        for end in goal:
            axes.axvline(end, color=GREEN, linestyle="--", linewidth=1, label=f"Goal, {goal_text(goal)}", zorder=1)
        if len(goal) == 2:
            axes.axvspan(goal[0], goal[1], color=GREEN, alpha=0.07, linewidth=0)
    (low, high), values = axes.get_ylim(), table[lines].to_numpy(float)
    if values[:1].min(initial=1) == 0 and (values > 0).any():  # The curves rise from zero.
        axes.set_ylim(max(low, -0.25 * high) if (values < 0).any() else 0, high)
        axes.axhline(0, color=INK, linewidth=0.6)
    axes.margins(x=0)
    axes.set(xlabel=_words(x), ylabel=label(exhibit.y))
    axes.grid(axis="y")
    if table[x].dtype.kind == "i" and x == "year":
        style.years(axes.xaxis)
    else:
        style.thousands(axes.xaxis)
    style.thousands(axes.yaxis)
    style.legend(figure, 5)
    return figure


def _limits(table: pd.DataFrame, name: str) -> NDArray[np.float64] | None:
    """Return a column's lower and upper limits as two rows, or None if it has none."""
    names = [f"{name}_lower", f"{name}_upper"]
    return table[names].to_numpy(float).T if set(names) <= set(table.columns) else None


def _draw_points(axes: Axes, points: pd.DataFrame) -> None:
    names, x, y = plain_columns(points)
    ends = _limits(points, x)
    if ends is not None:
        axes.hlines(points[y], *ends, color=GREY, linewidth=0.5, alpha=0.5)
    ends = _limits(points, y)
    if ends is not None:
        axes.vlines(points[x], *ends, color=GREY, linewidth=0.5, alpha=0.5)
    axes.plot(points[x], points[y], "o", color=INK, markersize=3, label=_words(names))
    if len(points) <= MOST_LABELS:
        for name, *place in points[[names, x, y]].itertuples(index=False):
            axes.annotate(label(name), tuple(place), (2, 2), textcoords="offset points", fontsize=5.5, color=GREY)
