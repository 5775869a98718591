"""What a sensitivity analysis's report holds."""

from runrecon.reporting.fit_page import failure, reproduction, subtitle, tiles
from runrecon.reporting.page import Page, Section, Tile
from runrecon.reporting.sensitivity_figures import FIGURES, scenario_name
from runrecon.reporting.style import styled
from runrecon.sensitivity.result import LARGE_TABLES, Sensitivity

_ABOUT = {
    "jitter": ("Refits from other starts", "One optimum means that the estimates do not depend on the starts tried."),
    "leave-out": ("Refits with observations left out", "Each row lacks what it names. Changes are from the base fit."),
    "grid": ("Refits under other assumptions", "Each row is one combination. Changes are from the base fit."),
    "retro": (
        "Refits without the last years",
        "Mohn's rho is the mean relative difference between a peel's last year and the full fit's value for that year.",
    ),
    "profile": ("Likelihood profile", "The value is held at each point, and all other parameters are refitted."),
    "bootstrap": (
        "Refits of simulated data",
        "Coverage is the share of the refits' 95% intervals that hold the value from which the data were simulated.",
    ),
}


@styled
def sensitivity_page(result: Sensitivity) -> Page:
    base, converged, (title, text) = result.base, result.scenarios["converged"], _ABOUT[result.analysis]
    figure = FIGURES[result.analysis](result) if converged.any() and len(result.summary) else None
    summary = result.summary
    if "scenario" in summary:
        summary = summary.assign(scenario=[scenario_name(base, scenario) for scenario in summary["scenario"]])
    options = ", ".join(f"{name} = {value}" for name, value in result.options.items() if value not in (None, {}))
    return Page(
        f"{base.title}: {result.analysis}",
        f"Base fit: {subtitle(base)}",
        failure(base),
        [
            Tile("Refits that converged", f"{converged.sum():,} of {len(converged):,}", options),
            *(Tile(f"{tile.title}, base fit", tile.value, tile.detail) for tile in tiles(base)),
        ],
        warnings=[*result.warnings, *(f"Base fit: {warning}" for warning in base.warnings)],
        notices=[*result.notices, *base.notices],
        sections=[
            Section(result.analysis, title, text, figure, summary),
            Section("failed", "Refits that failed", table=result.scenarios[~converged][["scenario", "reason"]]),
            reproduction(base, title="To reproduce the base fit"),
        ],
        sheets={name: getattr(result, name) for name in ("summary", *LARGE_TABLES)},
    )
