"""A season's daily passage."""

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure

from runrecon.counts import fields
from runrecon.reporting import style

_LOOKS = {
    fields.VISUAL: (style.BLUE, ""),
    fields.WEIR: (style.BLUE, ""),
    fields.PARTIAL: (style.SKY, "xxxx"),
    fields.SINGLE: (style.SKY, "\\\\\\\\"),
    fields.SONAR: (style.YELLOW, "////"),
    fields.AVERAGE: (style.PURPLE, "...."),
    fields.TIMING: (style.PALE, ""),
}


@style.styled
def daily_passage(daily: pd.DataFrame) -> Figure:
    """Return a bar chart of `Days.daily`, shaded by method, with standard errors."""
    figure, (axes,) = style.panels(1, 1, 3.8)
    for method, (colour, hatch) in _LOOKS.items():
        rows = daily[daily["method"] == method]
        if len(rows):
            look = {"color": colour, "hatch": hatch, "edgecolor": style.INK, "linewidth": 0.4}
            axes.bar(rows["date"], rows["estimate"], label=method.capitalize(), **look)  # type: ignore[arg-type]
    axes.errorbar(
        daily["date"],
        daily["estimate"],
        daily["variance"] ** 0.5,
        fmt="none",
        color=style.INK,
        elinewidth=0.7,
        label="1 SE",
    )
    missing = daily[daily["method"] == fields.MISSING]
    if len(missing):
        axes.plot(missing["date"], np.zeros(len(missing)), "x", color=style.ORANGE, clip_on=False, label="Missing")
    # A predicted day's SE can dwarf every count.
    highest = max(daily["estimate"].fillna(0).max(), 1)
    axes.set(
        ylabel="Fish a day", ylim=(min(daily["estimate"].fillna(0).min(), 0), min(axes.get_ylim()[1], 1.6 * highest))
    )
    axes.xaxis.set_major_locator(AutoDateLocator(minticks=min(len(daily), 4), maxticks=10))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes.set_xlabel(str(daily["date"].iloc[0].year))
    style.thousands(axes.yaxis)
    style.legend(figure, 6)
    return figure
