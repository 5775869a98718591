"""Figures of each project's observations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from runrecon.reporting import fit_tables as tables
from runrecon.reporting import style
from runrecon.reporting.style import BLUE, GREY, INK, ORANGE, heading, label
from runrecon.results.fit import Fit
from runrecon.tables.layout import number


def coverage(fit: Fit) -> Figure | None:
    """Return a figure of the years in which each project was fitted or left out."""
    cells, year = tables.observations(fit, left_out=True), tables.row_name(fit)
    if cells.empty or cells[year].dtype.kind != "i":
        return None
    order = {project: i for i, project in enumerate(dict.fromkeys(cells["project"]))}
    figure, (axes,) = style.panels(1, 1, 1.1 + 0.19 * max(len(order), 4))
    size = float(np.clip(260 / (np.ptp(cells[year]) + 1), 1, 7))
    for used, marker, colour, text in (True, "s", BLUE, "Fitted"), (False, "x", ORANGE, "Left out"):
        some = cells[(cells["weight"] > 0) == used]
        if len(some):
            axes.plot(some[year], some["project"].map(order), marker, color=colour, markersize=size, label=text)
    style.names_down(axes, [label(project, fit.titles) for project in order])
    style.years(axes.xaxis)
    axes.set_xlabel(heading(year))
    style.legend(figure)
    return figure


def _small(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize=8)
    axes.tick_params(labelsize=7, pad=1.5, length=2)


def observed_against_fitted(fit: Fit) -> Figure | None:
    """Return a figure of observed against fitted values for each project, as in Larson's Figure 4."""
    cells, year = tables.observations(fit), tables.row_name(fit)
    if cells.empty:
        return None
    errors, last = tables.projects(fit).set_index("project").to_dict("index"), cells[year].max()
    figure, axes = style.facets(len(errors), 1.45)
    for panel, (project, some) in zip(axes, cells.groupby("project", sort=False), strict=True):
        logged = some["distribution"].str.contains("lognormal|gamma|negative binomial").all()
        error = (
            f"RMSE of logs {errors[project]['log_rmse']:.2f}" if logged else f"RMSE {number(errors[project]['rmse'])}"
        )
        _small(panel, f"{label(project, fit.titles, 27)}\n{error}")
        earlier, latest = some[some[year] != last], some[some[year] == last]
        panel.plot(earlier["observed"], earlier["fitted"], "o", color=BLUE, mfc="none", markersize=3.5, label="Earlier")
        panel.plot(latest["observed"], latest["fitted"], "o", color=ORANGE, markersize=5, label=label(last))
        signed = (some[["observed", "fitted"]] < 0).any(axis=None)
        low = min(0, panel.get_xlim()[0], panel.get_ylim()[0]) if signed else 0
        high = max(panel.get_xlim()[1], panel.get_ylim()[1])
        panel.plot([low, high], [low, high], color=GREY, linewidth=0.7, zorder=0, label="Observed = fitted")
        panel.set(xlim=(low, high), ylim=(low, high))
        style.thousands(panel.xaxis, 2)
        style.thousands(panel.yaxis, 2)
    figure.supylabel("Fitted", fontsize=9)
    for panel in axes[-4:]:
        panel.set_xlabel("Observed", fontsize=8)
    style.legend(figure)
    return figure


def residuals(fit: Fit) -> Figure | None:
    cells, year = tables.observations(fit), tables.row_name(fit)
    one_step = "one_step" in cells
    cells = cells.assign(residual=cells["one_step"]) if one_step else cells
    cells = cells[np.isfinite(cells["residual"])]
    if cells.empty or cells[year].dtype.kind != "i":
        return None
    figure, axes = style.facets(cells["project"].nunique(), 1.25, sharey=True)
    reach = max(3.0, 1.1 * cells["residual"].abs().max())
    for panel, (project, some) in zip(axes, cells.groupby("project", sort=False), strict=True):
        _small(panel, label(project, fit.titles, 27))
        panel.axhline(0, color=INK, linewidth=0.6)
        panel.axhspan(-2, 2, color=GREY, alpha=0.1, linewidth=0, label="Within 2 SD")
        panel.vlines(some[year], 0, some["residual"], color=BLUE, linewidth=0.7)
        panel.plot(some[year], some["residual"], "o", color=BLUE, markersize=2)
        panel.set(xlim=(cells[year].min() - 1, cells[year].max() + 1), ylim=(-reach, reach))
        style.years(panel.xaxis, 4)
    figure.supylabel("One-step-ahead residual" if one_step else "Observed less fitted, in SDs", fontsize=9)
    style.legend(figure)
    return figure
