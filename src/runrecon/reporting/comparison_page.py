"""What the report of a comparison holds."""

from matplotlib.figure import Figure

from runrecon.reporting import style
from runrecon.reporting.comparison import Comparison, rounded, sentences
from runrecon.reporting.estimate_figures import draw_series
from runrecon.reporting.fit_page import failure, reproduction, tiles
from runrecon.reporting.fit_tables import row_name
from runrecon.reporting.page import Page, Section, Tile


def _figure(comparison: Comparison) -> Figure | None:
    names, table = list(comparison.changes["quantity"][:2]), comparison.yearly
    if not names:
        return None
    figure, axes = style.panels(
        2 * len(names), 1, 0.8 + 3.3 * len(names), sharex=True, height_ratios=[2, 1] * len(names)
    )
    for top, bottom, name in zip(axes[::2], axes[1::2], names, strict=True):
        draw_series(top, comparison.a.estimates, name, "A, with 95% interval")
        top.plot(table.iloc[:, 0], table[f"{name}_b"], "s--", color=style.ORANGE, mfc="none", linewidth=0.9, label="B")
        style.from_zero(top, comparison.a.estimates[f"{name}_lower"], table[f"{name}_b"])
        bottom.bar(table.iloc[:, 0], table[f"{name}_change_percent"], color=style.GREY)
        bottom.axhline(0, color=style.INK, linewidth=0.6)
        bottom.set_ylabel("A to B (%)")
    axes[-1].set_xlabel(style.heading(row_name(comparison.a)))
    style.legend(figure)
    return figure


@style.styled
def comparison_page(comparison: Comparison) -> Page:
    fits = {"A": comparison.a, "B": comparison.b}
    return Page(
        "Two fits compared",
        " ".join(f"{row['fit']} is {row['source']}." for row in comparison.fits.to_dict("records")),
        failure(comparison.a) or failure(comparison.b),
        [
            Tile(f"{side}: {tile.title}", tile.value, tile.detail)
            for side, fit in fits.items()
            for tile in tiles(fit)[:2]
        ],
        " ".join(sentences(comparison)),
        comparison.warnings,
        comparison.notices,
        [
            Section("fits", "The fits", table=comparison.fits.dropna(axis="columns", how="all")),
            Section("comparison", "Estimates by year", "", _figure(comparison), rounded(comparison.yearly)),
            Section("parameters", "Parameters in both", table=comparison.shared_parameters),
            *(reproduction(fit, f"reproduction-{side}", f"To reproduce fit {side}") for side, fit in fits.items()),
        ],
        comparison._tables(),
    )
