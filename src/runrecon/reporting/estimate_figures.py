"""Figures of a fit's yearly estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from runrecon.fitting.result import Z95
from runrecon.reporting import fit_tables as tables
from runrecon.reporting import style
from runrecon.reporting.style import BLUE, GREEN, GREY, INK, ORANGE, heading, label
from runrecon.results.fit import Fit
from runrecon.stock.goal import goal_text


def draw_series(axes: Axes, table: pd.DataFrame, name: str, text: str = "Estimate and 95% interval") -> None:
    x, lower, upper = table.iloc[:, 0], table[f"{name}_lower"], table[f"{name}_upper"]
    axes.vlines(x, lower, upper, color=BLUE, linewidth=min(3, 150 / len(x)), alpha=0.35)
    axes.plot(x, table[name], "o-", color=BLUE, linewidth=1.1, markersize=min(3.5, 200 / len(x)), label=text)
    axes.set_ylabel(heading(name))
    axes.grid(axis="y")
    style.thousands(axes.yaxis)
    style.years(axes.xaxis)


def draw_goal(axes: Axes, goal: Sequence[float]) -> None:
    for end in goal:
        axes.axhline(end, color=GREEN, linestyle="--", linewidth=1, label=f"Goal, {goal_text(goal)}", zorder=1)
    if len(goal) == 2:
        axes.axhspan(goal[0], goal[1], color=GREEN, alpha=0.08, linewidth=0)


def estimates(fit: Fit, goal: Sequence[float]) -> Figure | None:
    """Return a figure of the first three yearly quantities, with any independent estimates and the goal."""
    names = tables.with_intervals(fit)[:3]
    if not names:
        return None
    figure, axes = style.panels(len(names), 1, 0.6 + 2.5 * len(names), sharex=True)
    for panel, name in zip(axes, names, strict=True):
        draw_series(panel, fit.estimates, name)
        if name == "run":
            _draw_independent(panel, fit, "run")
        if name == "escapement":
            _draw_independent(panel, fit, "escapement estimate")
            draw_goal(panel, goal)
        style.from_zero(panel, fit.estimates[f"{name}_lower"])
    axes[-1].set_xlabel(heading(tables.row_name(fit)))
    style.legend(figure, 3)
    return figure


def _draw_independent(axes: Axes, fit: Fit, role: str) -> None:
    before = 0 if role == "run" else tables.observations(fit, "run")["project"].nunique()
    for i, (project, cells) in enumerate(tables.observations(fit, role).groupby("project", sort=False), before):
        observed, margin = cells["observed"].to_numpy(), np.outer([-Z95, Z95], cells["sd"])
        ends = observed * np.exp(margin) if tables.on_log_scale(cells) else observed + margin
        x, colour = cells[tables.row_name(fit)] + 0.3 * (-1) ** i, (ORANGE, INK)[i % 2]
        marker, text = style.MARKERS[1 + i % 5], label(project, fit.titles)
        axes.errorbar(x, observed, np.abs(ends - observed), fmt=marker, color=colour, elinewidth=0.9, label=text)


def uncertainty(fit: Fit) -> Figure | None:
    """Return a figure of each year's CV and number of projects, as in Larson's Figure 3."""
    names = tables.with_intervals(fit)
    if not names:
        return None
    year, table = tables.row_name(fit), fit.estimates
    cv = 100 * table[f"{names[0]}_se"] / table[names[0]].abs()
    declared = "columns" in fit.settings  # Such a river's projects may be of any kind.
    cells = tables.observations(fit, "escapement" if "escapement" in fit.roles.values() and not declared else None)
    counts = cells.groupby(year)["project"].nunique().reindex(table[year], fill_value=0)
    figure, (top, bottom) = style.panels(2, 1, 4.2, sharex=True, height_ratios=[3, 2])
    top.bar(table[year], cv.where(np.isfinite(cv)), color=BLUE)
    if np.isfinite(cv.mean()):
        top.axhline(cv.mean(), color=INK, linewidth=1, linestyle="--", label=f"Mean CV, {cv.mean():.0f}%")
    top.set_ylabel(f"CV of the {label(names[0])} (%)")
    bottom.bar(table[year], counts, color=GREY)
    bottom.set(ylabel="Projects", xlabel=heading(year))
    for axes in top, bottom:
        axes.grid(axis="y")
    style.years(bottom.xaxis)
    style.years(bottom.yaxis, 5)
    style.legend(figure)
    return figure


def implied(fit: Fit) -> Figure | None:
    """Return a figure of the escapement that each project implies in the last years, as in Larson's Figure 5."""
    year, table = tables.row_name(fit), tables.implied(fit)
    recent = fit.estimates.tail(3).to_dict("records")
    table = table[table[year].isin([row[year] for row in recent])]
    if table.empty:
        return None
    order = list(dict.fromkeys(table["project"]))
    figure, axes = style.panels(1, len(recent), 1.5 + 0.2 * max(len(order), 5), sharex=True, sharey=True)
    for panel, row in zip(axes, recent, strict=True):
        cells = table[table[year] == row[year]]
        ends = [row.get(f"escapement_{end}", np.nan) for end in ("lower", "upper")]
        draw_reference(panel, row["escapement"], ends, "Model estimate")
        places = [order.index(project) for project in cells["project"]]
        panel.plot(cells["implied_escapement"], places, "o", color=ORANGE, label="One project on its own")
        panel.set(title=str(row[year]), xlabel="Escapement")
        style.names_down(panel, [label(project, fit.titles, 30) for project in order])
        style.thousands(panel.xaxis, 2)
    axes[0].set_xlim(left=0)
    style.legend(figure)
    return figure


def draw_reference(axes: Axes, value: float, ends: Sequence[float], text: str) -> None:
    """Draw an estimate and its interval, upright behind other values."""
    if np.isfinite(value):
        axes.axvline(value, color=BLUE, linewidth=1.2, label=text)
    if np.isfinite(ends).all():
        axes.axvspan(ends[0], ends[1], color=BLUE, alpha=0.12, linewidth=0, label="Its 95% interval")
