"""Two fits side by side, as in Table 2 of Larson (2024)."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from runrecon.errors import InputError, listing
from runrecon.reporting.fit_tables import observations, row_name, with_intervals
from runrecon.results.aic import COUNTS, aic, count_parameters, is_known
from runrecon.results.fit import Fit, load
from runrecon.tables.layout import aligned, cell_text, number, wrapped
from runrecon.tables.sources import note_fit, noting_sources
from runrecon.tables.table_result import TableResult

FitSource = Fit | str | os.PathLike[str]
CONTINUOUS_SD = 2  # The SD from which a density at a whole number is close to that number's probability


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(TableResult):
    """What `compare` returns. Every change is from fit A to fit B.

    Attributes:
        fits: A row for each fit: objective, parameters estimated, and AIC if the two share their observations.
        yearly: Each yearly quantity of both fits, with its change.
        changes: For each such quantity, the mean and the largest change over the years that both have.
        shared_parameters: The parameters that both have.
    """

    a: Fit
    b: Fit
    fits: pd.DataFrame
    yearly: pd.DataFrame
    changes: pd.DataFrame
    shared_parameters: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        yield "\n".join(f"{row['fit']}: {row['source']} ({row['model']})" for row in self.fits.to_dict("records"))
        for table in (
            self.fits.drop(columns=["source", "model"]),
            rounded(self.yearly) if len(self.yearly) else self.shared_parameters,
        ):
            table = table.dropna(axis="columns", how="all")
            rows = [list(map(_cell, table.columns, row)) for row in table.astype(object).to_numpy().tolist()]
            yield aligned([_heading(name) for name in table.columns], rows)
        yield "\n".join(map(wrapped, sentences(self)))


def _heading(name: str) -> str:
    if name.endswith("_percent"):
        return "change %"
    return "change" if name.endswith("_change") else name


def _cell(name: str, value: Any) -> str:
    if name.endswith(("percent", "aic")) and pd.notna(value):
        return f"{value:.2f}"
    if name == "objective" and pd.notna(value):
        return f"{value:.4f}"
    return cell_text(value)


def rounded(yearly: pd.DataFrame) -> pd.DataFrame:
    """Return the table for display, in which a change has no more decimals than the values that change."""
    large = [name.removesuffix("_a") for name in yearly.columns[1::4] if yearly[name].abs().median() >= 1000]
    return yearly.assign(**{f"{name}_change": yearly[f"{name}_change"].round() + 0.0 for name in large})


def sentences(comparison: Comparison) -> list[str]:
    lines = [
        f"Over the {row['years']} shared years the {row['quantity']} changes by {number(row['mean_change'], 3)} "
        f"({row['mean_change_percent']:+.2f}%) on average, and most in "
        f"{row['when']}, by {number(row['largest_change'], 3)}."
        for row in comparison.changes.to_dict("records")
    ]
    first, second = comparison.fits["aic"]
    if pd.notna(first):
        lines.append(f"AIC changes by {second - first:+.2f} from A to B; the lower is the better supported.")
    return lines


@noting_sources
def compare(a: FitSource, b: FitSource) -> Comparison:
    """Set two fits, or their saved folders, side by side: last year's and this year's, say."""
    fits = [fit if isinstance(fit, Fit) else load(fit) for fit in (a, b)]
    for fit in fits:
        note_fit(fit._key)
    yearly, changes = _by_year(*fits)
    columns = [fit.parameters[["parameter", "estimate", "se"]] for fit in fits]
    parameters = columns[0].merge(columns[1], on="parameter", suffixes=("_a", "_b"))
    parameters["change"] = parameters["estimate_b"] - parameters["estimate_a"]
    if yearly.empty and parameters.empty:
        raise InputError("The two fits share no yearly quantity and no parameter. Compare fits of the same stock.")
    obstacle = _why_no_aic(*fits)
    rows = []
    for side, given, fit in zip("AB", (a, b), fits, strict=True):
        cells = observations(fit)
        count = count_parameters(fit.parameters, cells)
        source = fit.input or "" if isinstance(given, Fit) else os.fspath(given)
        criterion = np.nan if obstacle else aic(fit.objective, fit.parameters, cells)
        rows.append([side, source, fit.title, fit.converged, len(cells), count, fit.objective, criterion])
    names = ["fit", "source", "model", "converged", "observations", "parameters", "objective", "aic"]
    return Comparison(
        a=fits[0],
        b=fits[1],
        fits=pd.DataFrame(rows, columns=names),
        yearly=yearly,
        changes=changes,
        shared_parameters=parameters,
        warnings=[f"Fit {side}: {warning}" for side, fit in zip("AB", fits, strict=True) for warning in fit.warnings],
        notices=[f"AIC is not given, and the objectives do not compare: {obstacle}."] if obstacle else _caveats(*fits),
    )


def _by_year(a: Fit, b: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the `yearly` and `changes` tables."""
    first, second = (fit.estimates.set_index(row_name(fit)) for fit in (a, b))
    columns, changes = dict[str, pd.Series](), []
    for name in with_intervals(a):
        if name not in with_intervals(b):
            continue
        change = second[name] - first[name]
        percent = 100 * change / first[name]
        columns |= {
            f"{name}_a": first[name],
            f"{name}_b": second[name],
            f"{name}_change": change,
            f"{name}_change_percent": percent,
        }
        if change.count():
            when: Any = change.abs().idxmax()
            changes.append([name, change.count(), change.mean(), percent.mean(), change[when], when])
    names = ["quantity", "years", "mean_change", "mean_change_percent", "largest_change", "when"]
    yearly = pd.DataFrame(columns).sort_index().rename_axis(row_name(a)).reset_index()
    return yearly, pd.DataFrame(changes, columns=names)


def _why_no_aic(a: Fit, b: Fit) -> str:
    """Return why two AICs do not compare, or "". They do only if they are likelihoods of the same observations."""
    for side, fit in zip("AB", (a, b), strict=True):
        reason = fit._why_no_aic(constants=False)
        if reason:
            return f"in {side}, {reason}"
    first, second = _sorted_observations(a, b)
    if (
        len(first) != len(second)
        or row_name(a) != row_name(b)
        or not np.array_equal(first[["project", row_name(a)]], second[["project", row_name(a)]])
        or not np.allclose(first["observed"], second["observed"], rtol=1e-12, atol=0)
    ):
        return "the fits have different observations"
    if not first["weight"].equals(second["weight"]):
        return "the fits weight their observations differently"
    if ((first["distribution"] != second["distribution"]) & ~(is_known(first) & is_known(second))).any():
        return "their likelihoods may leave out different constants"
    if not _compositions(first).equals(_compositions(second)):
        return "a multinomial takes its row's total as given, and the fits do not take the same totals"
    narrow = _too_narrow(first, second) | _too_narrow(second, first)
    if narrow.any():
        return (
            f"{listing(first['project'][narrow].unique(), 4)} has a probability in one fit and a density in the other, "
            f"and these compare only for counts with an SD of {CONTINUOUS_SD} or more"
        )
    return ""


def _caveats(a: Fit, b: Fit) -> list[str]:
    if a._flat_effects == b._flat_effects:
        return []
    return [
        f"Random effects without a distribution, like the first of a random walk, number {a._flat_effects} in A and "
        f"{b._flat_effects} in B. So the change in AIC depends on their units, and a small one means nothing. "
        "Give them a distribution."
    ]


def _sorted_observations(*fits: Fit) -> list[pd.DataFrame]:
    return [observations(fit).sort_values(["project", row_name(fit), "detail"], ignore_index=True) for fit in fits]


def _compositions(cells: pd.DataFrame) -> pd.Series:
    """Return a number for each component that is a composition, in order of appearance, and -1 for other cells."""
    return pd.Series(pd.factorize(cells["component"].where(cells["distribution"].str.endswith("multinomial")))[0])


def _too_narrow(counted: pd.DataFrame, measured: pd.DataFrame) -> pd.Series:
    """Return a mask of the cells where a density is too narrow to stand for the probability of one whole number."""
    sd = measured["sd"] * measured["observed"].where(measured["distribution"].str.contains("lognormal"), 1.0)
    return counted["distribution"].isin(COUNTS) & ~measured["distribution"].isin(COUNTS) & (sd < CONTINUOUS_SD)
