"""What a fit's report holds, in order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd
import tomli_w

from runrecon.fitting.summary import span
from runrecon.reporting import estimate_figures, fit_tables, project_figures
from runrecon.reporting.exhibit_sections import exhibit_sections
from runrecon.reporting.page import Page, Section, Tile
from runrecon.reporting.style import styled
from runrecon.results.fit import Fit
from runrecon.stock.goal import goal_verdict
from runrecon.tables.layout import number

MOST_DRAWN = 1_000  # Rows. More could not be told apart, and would take minutes to draw.


@styled
def fit_page(fit: Fit, goal: Sequence[float]) -> Page:
    year, implied = fit_tables.row_name(fit), fit_tables.implied(fit)
    last = fit.estimates[year].max()
    projects, parameters, components = fit_tables.projects(fit), fit_tables.parameters(fit), fit_tables.components(fit)
    yearly = _rounded(fit)[[name for name in fit.estimates.columns if not name.startswith("log_")]]
    cause = "the project's scaling has changed" if fit.roles else "the model misses a change"
    other_quantities = fit.reported[~fit.reported["quantity"].isin(fit.estimates.columns)]
    drawn = _latest(fit, year)
    sections = [
        Section("estimates", "Estimates by year", "Bars are 95% intervals.", estimate_figures.estimates(drawn, goal)),
        *exhibit_sections(fit.exhibits, goal),
        Section(
            "uncertainty",
            "Uncertainty by year",
            "The CV is the standard error over the estimate. Below it are the projects that informed the year.",
            estimate_figures.uncertainty(drawn),
        ),
        Section("projects", "Which project ran in which year", "", project_figures.coverage(drawn)),
        Section(
            "fitted",
            "Observed against fitted",
            "A point below the line was observed higher than the model fits it. The RMSE of logs is the root mean "
            "square of log(observed / fitted).",
            project_figures.observed_against_fitted(drawn),
        ),
        Section(
            "residuals",
            "Residuals by year",
            f"A long run on one side of zero suggests that {cause}.{_residuals_caveat(fit)}",
            project_figures.residuals(drawn),
        ),
        Section(
            "implied",
            "The escapement that each project implies",
            f"Each count times its project's scaling factor. The table is for {last}.",
            estimate_figures.implied(drawn),
            implied[implied[year] == last].drop(columns=["project", year]),
        ),
        Section("yearly", "Table of estimates", "Lower and upper are the 95% limits.", table=yearly),
        Section(
            "reported",
            "Other reported quantities",
            "The SEs and 95% limits are by the delta method.",
            table=other_quantities.assign(label=other_quantities["label"].replace(fit.titles)),
        ),
        Section("parameters", "Parameters", table=_yearly_last(parameters, fit).drop(columns="gradient")),
        Section(
            "components",
            "Likelihood components",
            f"Their sum, the objective, is {fit.objective:.6f}. {fit._aic_sentence()}",
            table=components,
        ),
        reproduction(fit),
    ]
    sheets = {name: item.table for name, item in fit.exhibits.items()}
    sheets |= {"estimates": fit.estimates, "parameters": parameters, "reported": fit.reported, "components": components}
    sheets |= {"projects": projects, "implied": implied, "residuals": fit.residuals}
    sheets |= {"correlation": fit.correlation.reset_index(allow_duplicates=True)}
    notices = list(fit.notices)
    if drawn is not fit:
        notices.append(f"The figures show only the last {MOST_DRAWN:,} rows of the data.")
    return Page(
        fit.title,
        subtitle(fit),
        failure(fit),
        tiles(fit),
        goal_verdict(fit.estimates, fit.converged, goal),
        fit.warnings,
        notices,
        sections,
        sheets,
    )


def _latest(fit: Fit, year: str) -> Fit:
    """Return the fit with only the last rows of a long series."""
    rows = list(dict.fromkeys([*fit.estimates[year], *fit.residuals[year]]))
    if len(rows) <= MOST_DRAWN:
        return fit
    rows = (sorted(rows) if all(isinstance(row, int) for row in rows) else rows)[-MOST_DRAWN:]
    cut = {
        name: {column: values[frame[year].isin(rows).to_numpy()] for column, values in fit._tables[name].items()}
        for name, frame in (("estimates", fit.estimates), ("residuals", fit.residuals))
    }
    return replace(fit, _tables=fit._tables | cut)


def subtitle(fit: Fit) -> str:
    source = f"Fitted to {PureWindowsPath(fit.input).name}. " if fit.input else ""  # It splits at either slash.
    state = "Converged" if fit.converged else "Not converged"
    return f"{source}{state}: objective {fit.objective:.6f}, largest gradient {fit.max_gradient:.1e}."


def failure(fit: Fit) -> str:
    return "" if fit.converged else "THE FIT DID NOT CONVERGE. Read the warnings before using any number here."


def _rounded(fit: Fit) -> pd.DataFrame:
    """Return the estimates, in whole fish if they are a run reconstruction's."""
    fish = fit.estimates.filter(regex="^(run|escapement|harvest)(_se|_lower|_upper)?$")
    return fit.estimates.round(dict.fromkeys(fish, 0) | {"harvest_rate": 3}) if fit.roles else fit.estimates


def tiles(fit: Fit) -> list[Tile]:
    """Return the headline numbers: the last year's first three quantities, with their intervals."""
    result = []
    for row in _rounded(fit).tail(1).to_dict("records"):
        for name in fit_tables.with_intervals(fit)[:3]:
            lower, upper = row[f"{name}_lower"], row[f"{name}_upper"]
            interval = "no interval" if pd.isna(lower) else f"95% interval {span(lower, upper)}"
            result.append(Tile(f"{row[fit_tables.row_name(fit)]} {name}", number(row[name]), interval))
    return result


def _yearly_last(parameters: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    years = {f"{row}]" for row in fit.estimates.iloc[:, 0]}
    yearly = np.array([name.partition("[")[2] in years for name in parameters["parameter"]], bool)
    yearly |= parameters["status"] == "random"
    return pd.concat([parameters[~yearly], parameters[yearly]])


def _residuals_caveat(fit: Fit) -> str:
    if "one_step" in fit.residuals:
        return " Each observation is set against what the earlier ones predict, so these should be independent."
    if "random_effects" not in fit.settings:
        return ""
    return (
        " The random effects are fitted to these observations, so the residuals look smaller than they are, and are "
        "not independent. For residuals that can be tested, set one_step = true under [random_effects]."
    )


def reproduction(fit: Fit, name: str = "reproduction", title: str = "To reproduce this fit") -> Section:
    """Return the section with the settings, checksums and versions that repeat the fit."""
    facts = {
        "model": fit.model,
        "template SHA-256": fit.template_sha256,
        **{f"{name} SHA-256": digest for name, digest in fit.helpers_sha256.items()},
        "input": fit.input and PureWindowsPath(fit.input).name,
        "input SHA-256": fit.input_sha256,
        "device": fit.device,
        "versions": ", ".join(f"{package} {version}" for package, version in fit.versions.items()),
    }
    comments = "".join(f"# {key}: {' '.join(value.split())}\n" for key, value in facts.items() if value)
    in_force = dict(fit.settings)
    if not fit.roles and not any(fit.settings["report"].values()):
        del in_force["report"]
    settings = tomli_w.dumps({section: content for section, content in in_force.items() if content})
    text = "Save this as a .toml file, and give it to runrecon fit with --settings."
    return Section(name, title, text, listing=f"{comments}\n{settings}")
