"""One figure for each sensitivity analysis. Failed refits are in none of them, except where they are counted."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from runrecon.fitting.result import Z95
from runrecon.reporting import fit_tables, style
from runrecon.reporting.estimate_figures import draw_reference, draw_series
from runrecon.reporting.style import BLUE, GREY, INK, ORANGE, heading, label
from runrecon.results.fit import Fit
from runrecon.results.value_names import REPORTED
from runrecon.sensitivity.result import Sensitivity

MOST_ROWS = 40


def _base_value(fit: Fit, name: str) -> tuple[float, list[float]]:
    """Return the base fit's estimate of a value, and the ends of its interval."""
    parameters = fit.parameters[fit.parameters["parameter"] == name].to_dict("records")
    for row in fit.reported.to_dict("records"):
        reported = row["quantity"] + (f"[{row['label']}]" if row["label"] else "")
        same = all(np.isclose(parameter["estimate"], row["estimate"], rtol=1e-12, atol=0) for parameter in parameters)
        if name in (reported, REPORTED + reported) and same:
            return row["estimate"], [row["lower"], row["upper"]]
    (row,) = parameters
    return row["estimate"], [row["estimate"] + sign * Z95 * row["se"] for sign in (-1, 1)]


def _values(result: Sensitivity, name: str, suffix: str = "") -> NDArray[np.float64]:
    """Return a value, or with "_se" its SE, in each scenario: NaN where the refit failed or it was not kept."""
    quantity, _, row = name.removeprefix(REPORTED).removesuffix("]").partition("[")
    values = np.full(len(result.scenarios), np.nan)
    if name + suffix in result.refits:
        values = result.refits[name + suffix].to_numpy(float)
    elif quantity + suffix in result.runs:
        values = result.runs[quantity + suffix][result.runs.iloc[:, 1] == int(row)].to_numpy(float)
    return np.where(result.scenarios["converged"], values, np.nan)


def scenario_name(fit: Fit, scenario: str) -> str:
    project, _, year = scenario.partition(" ")
    return f"{fit.titles[project]} {year}".strip() if project in fit.titles else scenario


def jitter(result: Sensitivity) -> Figure:
    table, failed = result.summary, int((~result.scenarios["converged"]).sum())
    if result.options["by_block"]:
        names, what = list(table["block"]), "Starts that reached the base fit's optimum (%)"
        counts, totals = list(table["at_base_optimum"]), list(table["refits"])
    else:
        best = table.head(MOST_ROWS // 2)
        names = [f"Optimum {i}: {value:.4f}" for i, value in enumerate(best["objective"], 1)]
        others = len(result.scenarios) - failed - best["refits"].sum()
        counts = list(best["refits"])
        if others:
            names.append("Other optima")
            counts.append(others)
        names.append("Failed")
        counts.append(failed)
        totals, what = [len(result.scenarios)] * len(names), "Share of the random starts (%)"
    figure, (axes,) = style.panels(1, 1, 0.9 + 0.32 * max(len(names), 3))
    bars = axes.barh(
        range(len(names)),
        100 * np.divide(counts, totals),
        height=0.6,
        color=[ORANGE if name == "Failed" else BLUE for name in names],
    )
    axes.bar_label(bars, [f"{count:,} of {total:,}" for count, total in zip(counts, totals, strict=True)], padding=4)
    style.names_down(axes, [label(name) for name in names])
    axes.grid(False)
    axes.set(xlim=(0, 130), xticks=range(0, 101, 20), xlabel=what)
    return figure


def scenarios(result: Sensitivity) -> Figure:
    """Return a figure of each scenario's headline values against the base fit's, as in Larson's Figure 6."""
    names = [
        column.removesuffix(" change_percent")
        for column in result.summary.columns
        if column.endswith(" change_percent")
    ][:2]
    labels = [scenario_name(result.base, scenario) for scenario in result.scenarios["scenario"]]
    change = np.nan_to_num(np.abs(_values(result, names[0]) - _base_value(result.base, names[0])[0]), nan=-1)
    shown = np.sort(np.argsort(-change, kind="stable")[:MOST_ROWS])
    lines = 2 if max(map(len, labels)) > 44 else 1
    figure, axes = style.panels(1, len(names), 1.4 + (0.07 + 0.12 * lines) * max(len(shown), 5), sharey=True)
    failed = np.where(result.scenarios["converged"], "", "FAILED: ")
    for panel, name in zip(axes, names, strict=True):
        draw_reference(panel, *_base_value(result.base, name), "Base fit")
        values, se = (_values(result, name, suffix)[shown] for suffix in ("", "_se"))
        margin = Z95 * se if np.isfinite(se).any() else None
        text = "Refit" if margin is None else f"Refit \u00b1 {Z95} SE"
        panel.errorbar(values, range(len(shown)), xerr=margin, fmt="o", color=ORANGE, elinewidth=0.9, label=text)
        style.names_down(panel, [label(failed[i] + labels[i], width=44, lines=lines) for i in shown])
        style.thousands(panel.xaxis, 3)
        panel.set_xlabel(heading(name))
    if len(shown) < len(labels):
        figure.suptitle(f"The {len(shown)} largest changes among {len(labels):,} refits", fontsize=9.5)
    style.legend(figure)
    return figure


def retro(result: Sensitivity) -> Figure:
    good = list(result.scenarios["scenario"][result.scenarios["converged"]])
    rho, yearly = result.summary.set_index("quantity")["mohn_rho"].head(3), fit_tables.with_intervals(result.base)
    figure, axes = style.panels(len(rho), 1, 0.8 + 2.4 * len(rho), sharex=True)
    recent = result.base.estimates.tail(max(15, 2 * len(result.scenarios)))
    for panel, name in zip(axes, rho.index, strict=True):
        panel.set_title(f"Mohn's rho {rho[name]:+.3f}")
        if name not in yearly:
            panel.plot(
                result.scenarios["scenario"].astype(int), _values(result, name), "o-", color=ORANGE, label="Peel"
            )
            panel.axhline(_base_value(result.base, name)[0], color=BLUE, label="All years")
            panel.set_ylabel(heading(name))
            style.years(panel.xaxis)
            continue
        draw_series(panel, recent, name, "All years, with 95% interval")
        for scenario, colour in zip(good, colormaps["copper"](np.linspace(0.1, 0.85, len(good))), strict=True):
            peel = result.runs[(result.runs["scenario"] == scenario) & result.runs.iloc[:, 1].isin(recent.iloc[:, 0])]
            panel.plot(
                peel.iloc[:, 1],
                peel[name],
                "-D",
                color=colour,
                linewidth=0.8,
                markevery=[-1],
                label="A peel, marked at its last year",
            )
    axes[-1].set_xlabel(heading(fit_tables.row_name(result.base)))
    style.legend(figure)
    return figure


def profile(result: Sensitivity) -> Figure:
    (summary,), points = result.summary.to_dict("records"), result.refits[result.scenarios["converged"]]
    threshold = NormalDist().inv_cdf((1 + summary["level"]) / 2) ** 2 / 2
    figure, (total, parts) = style.panels(2, 1, 5.8, sharex=True)
    total.plot(points["value"], points["rise"], "o-", color=INK, markersize=2.5, linewidth=1.4, label="Total")
    total.axhline(threshold, color=GREY, linestyle="--", linewidth=1, label=f"{summary['level']:.0%} threshold")
    for end in "lower", "upper":
        if summary[f"{end}_end"] == "threshold":
            total.vlines(summary[end], 0, threshold, color=GREY, linestyle="--", linewidth=1)
    total.set_ylabel("Rise in the objective")
    for i, (name, value) in enumerate(result.base.components.items()):
        look: dict[str, Any] = {
            "color": style.SERIES[i % 6],
            "marker": style.MARKERS[i % 6],
            "markersize": 3,
            "markevery": 2,
        }
        parts.plot(
            points["value"], points[f"objective[{name}]"] - value, label=" " + label(name, result.base.titles), **look
        )
    parts.set(ylabel="Change in each component", xlabel=heading(summary["quantity"]))
    style.thousands(parts.xaxis)
    style.legend(figure, 3)
    return figure


def bootstrap(result: Sensitivity) -> Figure:
    rows = result.summary.head(2).to_dict("records")
    figure, axes = style.panels(1, len(rows), 3.4)
    for panel, row in zip(axes, rows, strict=True):
        values = pd.Series(_values(result, row["quantity"])).dropna()
        panel.hist(values, bins=int(np.clip(len(values) ** 0.5, 5, 60)), color=GREY, alpha=0.7)
        draw_reference(panel, *_base_value(result.base, row["quantity"]), "Base fit")
        for end in "lower", "upper":
            panel.axvline(row[end], color=ORANGE, linestyle="--", label="Middle 95% of the refits")
        coverage = "" if np.isnan(row["coverage"]) else f"Intervals cover {row['coverage']:.1%} of the time"
        panel.set(xlabel=heading(row["quantity"]), ylabel="Refits", title=coverage)
        style.thousands(panel.xaxis, 4)
        style.thousands(panel.yaxis)
    style.legend(figure)
    return figure


FIGURES: dict[str, Callable[[Sensitivity], Figure]] = {
    "jitter": jitter,
    "leave-out": scenarios,
    "grid": scenarios,
    "retro": retro,
    "profile": profile,
    "bootstrap": bootstrap,
}
