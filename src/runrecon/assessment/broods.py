"""The brood table: each year's run, shared out by age among the years in which it was spawned."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from runrecon.assessment.ages import total_age
from runrecon.assessment.column_mapping import ColumnNames
from runrecon.assessment.compositions import read_compositions
from runrecon.assessment.runs import RunsSource, read_runs
from runrecon.errors import InputError
from runrecon.tables.layout import aligned, spans
from runrecon.tables.reading import TableSource
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEGLIGIBLE = 0.001  # A brood is complete once the ages still out have made up less than this share of past runs.
LEAST_MIXING = 0.01  # The share of the fish that must be of another age for the lines of a stock to mix


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Brood(TableResult):
    """What `brood` returns.

    Attributes:
        brood: A row for each brood year: `escapement`, the returns of each age as `age_1.3` or `age_5`, their sum
            so far as `returned`, whether the brood is `complete`, and if so its `recruits` and
            `recruits_per_spawner`. A return that has not been seen is NaN, never zero.
        log_covariance: From a fit, the covariance of the logs of the escapements and recruits, named as
            `escapement[1990]` and `recruits[1990]`. It takes the harvests and the ages as exact.
    """

    brood: pd.DataFrame
    log_covariance: pd.DataFrame | None = None

    def _paragraphs(self) -> Iterator[str]:
        rows = []
        for row in self.brood.to_dict("records"):
            if row["complete"]:
                outcome = [f"{row['recruits']:,.0f}", f"{row['recruits_per_spawner']:.2f}", ""]
            else:
                outcome = ["-", "-", f"incomplete: {row['returned']:,.0f} so far"]
            rows.append([str(row["brood_year"]), f"{row['escapement']:,.0f}", *outcome])
        yield aligned(["brood year", "escapement", "recruits", "per spawner", ""], rows)

    def figure(self) -> "Figure":
        """Return a figure of the escapement and the recruits per spawner by brood year, as Larson's Figure 7."""
        from runrecon.assessment.figures import productivity

        return productivity(self.brood)

    def _figures(self) -> "dict[str, Figure]":
        return {"recruits-per-spawner": self.figure()}


@noting_sources
def brood(
    runs: RunsSource, ages: TableSource, *, columns: ColumnNames = None, age_notation: str | None = None
) -> Brood:
    """Build the brood table: returns by age, recruits, and recruits per spawner.

    Args:
        runs: A fit, its folder, or a table with `year`, `run` and `escapement`.
        ages: By `Year`, either the compositions of the harvest (`H.1.3`, ...) and the escapement (`E.1.3`, ...), or
            that of the whole run (`1.3` or `age5`, ...). Percentages and proportions are used as they are, and
            numbers of fish are divided by their sum.
        columns: The table's own name for a column of `runs`, as in {"escapement": "S"}.
        age_notation: "european", "gilbert-rich" or "total". By default the names tell, with a warning if in doubt.
    """
    given = read_runs(runs, with_escapement=True, columns=columns)
    aged = read_compositions(ages, age_notation)
    parts = aged.parts
    run = given.table["run"]
    escapement = given.table["escapement"]
    fish = {"": run, "H": run - escapement, "E": escapement}
    by_age = [
        shares.reindex(run.index).mul(fish[part], axis=0).mask(fish[part] == 0, 0.0, axis=0)
        for part, shares in parts.items()
    ]
    returns = sum(by_age[1:], by_age[0])
    unaged = returns.isna().any(axis=1)
    if unaged.all():
        raise InputError(f"{aged.source} has no composition for any year of the runs, {spans(run.index.tolist())}.")
    notices = given.notices + aged.notices
    if unaged.any():
        notices.append(f"There is no age composition for {spans(run.index[unaged].tolist())}.")
    by_brood = pd.DataFrame(
        {age: returns[age].reindex(run.index + total_age(age)).to_numpy() for age in returns.columns}, run.index
    )
    usual = returns.sum() / returns.sum().sum()
    result = totals(by_brood, escapement, usual)
    covariance = None if given.covariance is None else _log_covariance(result, parts, given.covariance)
    warnings = given.warnings + aged.warnings + _separate_lines(usual, run.index)
    return Brood(brood=result, log_covariance=covariance, notices=notices, warnings=warnings)


def _separate_lines(usual: pd.Series, years: pd.Index) -> list[str]:
    """Return a warning if all fish return at one age, and the years are those of more than one line."""
    by_total = usual.groupby(lambda age: total_age(str(age))).sum()
    age = int(by_total.index[int(by_total.argmax())])
    if by_total.max() < 1 - LEAST_MIXING or (years % age).nunique() == 1:
        return []
    lines = "the odd and the even years" if age == 2 else f"years that are not a multiple of {age} apart"
    return [
        f"The fish all return at age {age}, so {lines} are separate lines that do not mix. One curve or goal for "
        "them all may suit none. To fit a line alone, give a table of only its years."
    ]


def _log_covariance(result: pd.DataFrame, parts: dict[str, pd.DataFrame], escapements: pd.DataFrame) -> pd.DataFrame:
    """Return the covariance of the log escapements and log recruits, by the delta method.

    One more fish in a year's escapement is shared among the broods by that year's ages, which gives the Jacobian.
    """
    table = result.set_index("brood_year")
    shares = parts["E" if "E" in parts else ""]
    years = table.index.to_numpy()
    covariance = escapements.loc[table.index, table.index].to_numpy()
    waited = years - years[:, None]  # (brood year, year of return)
    returning = np.zeros(waited.shape)
    for age, share in shares.reindex(years).fillna(0).items():
        returning += (waited == total_age(str(age))) * share.to_numpy()
    names = [f"{name}[{year}]" for name in ("escapement", "recruits") for year in years]
    fish = np.concatenate([table["escapement"], table["recruits"]])
    in_fish = pd.DataFrame(np.vstack([np.eye(years.size), returning]), pd.Index(names, name="quantity"))
    jacobian = in_fish[fish > 0].div(fish[fish > 0], axis=0)
    return jacobian @ covariance @ jacobian.T.rename_axis(columns=None)


def totals(by_brood: pd.DataFrame, escapement: pd.Series, usual: pd.Series) -> pd.DataFrame:
    """Return `Brood.brood`, given the returns by brood year and age, and each age's `usual` share of the run."""
    returned = by_brood.sum(axis=1)
    complete = by_brood.isna().mul(usual).sum(axis=1) < NEGLIGIBLE
    recruits = returned.where(complete)
    ends = {
        "returned": returned,
        "complete": complete,
        "recruits": recruits,
        "recruits_per_spawner": recruits / escapement.where(escapement > 0),
    }
    table = pd.concat([escapement.rename("escapement"), by_brood.add_prefix("age_"), pd.DataFrame(ends)], axis=1)
    return table.rename_axis("brood_year").reset_index()
