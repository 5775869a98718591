"""What all figures share. The colours are Okabe and Ito's, and none is the only mark of a difference."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

BLUE, ORANGE, GREEN, SKY, PURPLE, YELLOW = "#0072B2", "#D55E00", "#009E73", "#56B4E9", "#CC79A7", "#E69F00"
INK, GREY, PALE = "#1a1a1a", "#6b6b6b", "#e4e4e4"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY)
MARKERS = "osD^vP"
WIDTH = 7.5  # inches: a letter page within its margins

_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "lines.markersize": 4,
    "text.usetex": False,
}
P = ParamSpec("P")
T = TypeVar("T")


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Draw in this style without changing the caller's own."""

    @wraps(draw)
    def within(*arguments: P.args, **named: P.kwargs) -> T:
        with mpl.rc_context(_RC):
            return draw(*arguments, **named)

    return within


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def facets(count: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of small panels, four to a row. `height` is each row's."""
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure, axes = panels(rows, columns, max(rows * height + 0.6, 3.2), **options)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def label(name: object, titles: Mapping[str, str] | None = None, width: int = 36, lines: int = 1) -> str:
    """Return a user's name as plain text of a bounded size. Matplotlib would take $ for the start of a formula."""
    text = (titles or {}).get(str(name), str(name))
    shown = textwrap.wrap(text, width)
    if len(shown) > lines:
        shown = [*shown[: lines - 1], " ".join(shown[lines - 1 :])[: width - 1] + "\u2026"]
    return "\n".join(shown).replace("$", r"\$")


def heading(name: str) -> str:
    """Return 'run[2023]' as '2023 run' and 'escapement' as 'Escapement'. Other names stay as they are."""
    quantity, _, year = name.removesuffix("]").partition("[")
    if quantity not in ("run", "escapement", "harvest", "year", "row"):
        return label(name)
    return label(f"{year} {quantity}" if year else quantity.capitalize())


def thousands(axis: Axis, ticks: int = 6) -> None:
    """Label an axis with thousands separators. A small panel, which has two ticks, abbreviates millions."""

    def text(value: float, _: int) -> str:
        short = ticks <= 2 and abs(value) >= 1e6
        return (f"{value / 1e6:,.10g}M" if short else f"{value:,.10g}").replace("-", "\u2212")

    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(text))


def years(axis: Axis, ticks: int = 10) -> None:
    axis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0f}"))


def names_down(axes: Axes, names: Sequence[str]) -> None:
    """Label the vertical axis with these names, from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y")


def from_zero(axes: Axes, *series: ArrayLike) -> None:
    """Start the vertical axis at zero, unless a value is negative."""
    if not any(np.any(np.asarray(values, float) < 0) for values in series):
        axes.set_ylim(bottom=0)


def legend(figure: Figure, columns: int = 4) -> None:
    """Add one legend below all panels, where it can cover nothing."""
    found = {
        text: handle for axes in figure.axes for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if found:
        figure.legend(found.values(), found, loc="outside lower center", ncols=min(columns, len(found)))
