"""The report's tables that are derived from a fit."""

import numpy as np
import pandas as pd

from runrecon.results.fit import Fit


def row_name(fit: Fit) -> str:
    return str(fit.estimates.columns[0])


def with_intervals(fit: Fit) -> list[str]:
    """Return the names of the yearly quantities that have intervals."""
    return [name for name in fit.estimates.columns if f"{name}_lower" in fit.estimates]


def observations(fit: Fit, role: str | None = None, left_out: bool = False) -> pd.DataFrame:
    """Return the observations, of all components or of those in one role."""
    cells = fit.residuals
    chosen = (cells["weight"] > 0) | left_out
    return cells[chosen & (cells["component"].map(fit.roles.get) == role)] if role else cells[chosen]


def on_log_scale(cells: pd.DataFrame) -> bool:
    return bool(cells["distribution"].str.contains("lognormal").all())


def projects(fit: Fit) -> pd.DataFrame:
    """Return each project's RMSE: of log(observed / fitted) where both are positive, and in its own units."""
    rows = []
    for project, cells in observations(fit).groupby("project", sort=False):
        positive = cells[(cells["observed"] > 0) & (cells["fitted"] > 0)]
        logs = np.log(positive["observed"] / positive["fitted"])
        rmse = [np.sqrt((errors**2).mean()) for errors in (logs, cells["observed"] - cells["fitted"])]
        rows.append([project, fit.titles.get(str(project), project), len(cells), *rmse])
    return pd.DataFrame(rows, columns=["project", "name", "observations", "log_rmse", "rmse"])


def implied(fit: Fit) -> pd.DataFrame:
    """Return the escapement that each count implies alone: the count times its scaling (Larson 2024, Table 3)."""
    cells, year = observations(fit, "escapement"), row_name(fit)
    if "escapement" not in fit.estimates:
        cells = cells[:0]
    factor = cells[year].map(fit.estimates.set_index(year).get("escapement", {})) / cells["fitted"]
    names = [fit.titles.get(project, project) for project in cells["project"]]
    table = cells[["project", year, "observed"]].assign(scaling=factor, implied_escapement=factor * cells["observed"])
    table.insert(1, "name", names)
    return table.reset_index(drop=True)


def components(fit: Fit) -> pd.DataFrame:
    counts = observations(fit)["component"].value_counts()
    rows = [[name, fit.titles.get(name, ""), int(counts.get(name, 0)), value] for name, value in fit.components.items()]
    return pd.DataFrame(rows, columns=["component", "name", "observations", "objective"])


def parameters(fit: Fit) -> pd.DataFrame:
    """Return the parameters, with the readable name of each element's label."""
    table = fit.parameters.copy()
    table.insert(1, "name", [fit.titles.get(name.partition("[")[2][:-1], "") for name in table["parameter"]])
    return table
