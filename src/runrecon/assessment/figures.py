"""The figures of the yearly assessment."""

import pandas as pd
from matplotlib.figure import Figure

from runrecon.reporting import style


@style.styled
def productivity(table: pd.DataFrame) -> Figure:
    """Return a figure of a brood table's escapements and recruits per spawner."""
    figure, (top, bottom) = style.panels(2, 1, 5, sharex=True)
    for complete, colour, text in (True, style.GREY, "Complete brood"), (False, "white", "Incomplete brood"):
        rows = table[table["complete"] == complete]
        if len(rows):
            top.bar(rows["brood_year"], rows["escapement"], color=colour, edgecolor=style.GREY, label=text)
    top.set_ylabel("Escapement")
    bottom.plot(table["brood_year"], table["recruits_per_spawner"], "o-", color=style.BLUE)
    bottom.axhline(1, color=style.INK, linestyle=":", linewidth=1, label="Replacement")
    bottom.set(xlabel="Brood year", ylabel="Recruits per spawner", ylim=(0, None))
    style.thousands(top.yaxis)
    style.years(bottom.xaxis)
    style.legend(figure)
    return figure


@style.styled
def revised_runs(runs: pd.DataFrame, comparison: pd.DataFrame | None) -> Figure:
    """Return a figure of the runs and escapements in both units, with a model's if they are given."""
    figure, axes = style.panels(2, 1, 5, sharex=True)
    for panel, name in zip(axes, ("run", "escapement"), strict=True):
        panel.plot(runs["year"], runs[f"{name}_traditional"], "--", color=style.GREY, label="Traditional")
        panel.plot(runs["year"], runs[f"{name}_revised"], "o-", color=style.BLUE, markersize=3, label="In DIDSON units")
        if comparison is not None:
            panel.plot(
                comparison["year"], comparison[f"{name}_model"], "s-", color=style.ORANGE, markersize=3, label="Model"
            )
        panel.set(ylabel=name.capitalize(), ylim=(0, None))
        style.thousands(panel.yaxis)
    axes[-1].set_xlabel("Year")
    style.years(axes[-1].xaxis)
    style.legend(figure)
    return figure
