"""Next year's run, from this year's and from how far such a forecast has erred (Larson 2024)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from runrecon.assessment.column_mapping import ColumnNames
from runrecon.assessment.runs import RunsSource, read_runs
from runrecon.errors import InputError, whole_number
from runrecon.model.settings import is_number
from runrecon.stock.goal import as_goal, goal_text
from runrecon.tables.layout import aligned, wrapped
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult

PERCENTS = (1, *range(5, 100, 5), 99)
LEAST_SIGMA = 1e-12  # A smaller SD is rounding error.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Forecast(TableResult):
    """What `forecast` returns. Nothing in its tables is rounded.

    Attributes:
        range: One row: the `year`, the `last_run`, the mean relative `error`, the range's `lower` and `upper`, its
            `probability` under the P-star model, that model's `sigma`, and the harvestable surplus at each end.
        quantiles: The P-star model's run at each `percent_below`.
        chances: Its `percent_above` for each run size that was asked for, and for the ends of the goal.
        goal: The escapement goal that was used.
    """

    range: pd.DataFrame
    quantiles: pd.DataFrame
    chances: pd.DataFrame
    goal: list[float]

    def _paragraphs(self) -> Iterator[str]:
        (row,) = self.range.to_dict("records")
        size = min(3 - math.ceil(math.log10(row["last_run"])), 0)

        def about(value: float) -> str:
            return f"{round(value, size):,.0f}"

        yield wrapped(
            f"Forecast for {row['year']}: {about(row['lower'])} to {about(row['upper'])} fish, which is the last run "
            f"of {row['last_run']:,.0f} plus or minus {row['error']:.1%}. The P-star model gives that range a chance "
            f"of {row['probability']:.0%}."
        )
        if self.goal:
            surplus = f"{about(row['surplus_lower'])} to {about(row['surplus_upper'])}"
            yield f"Harvestable surplus against the goal of {goal_text(self.goal)}: {surplus} fish."
        rows = [[about(run), f"{percent:.0f}%", f"{100 - percent:.0f}%"] for percent, run in self.quantiles.to_numpy()]
        yield aligned(["run", "chance below", "chance above"], rows, left=0)
        yield "\n".join(
            f"The chance of exceeding {run:,.0f} is {above:.1f}%." for run, above in self.chances.to_numpy()
        )


@noting_sources
def forecast(
    runs: RunsSource,
    *,
    goal: Sequence[float] | None = None,
    exceed: Sequence[float] = (),
    window: int = 7,
    columns: ColumnNames = None,
) -> Forecast:
    """Forecast next year's run as Larson's range, and by the P-star model of Staton and Catalano (2019).

    That model is a lognormal whose mean is the last run.

    Args:
        runs: A fit, its folder, or a table with `year` and `run`.
        goal: The escapement goal's ends. By default the fit's; a table has none.
        exceed: Run sizes whose chance of being exceeded is wanted.
        window: The years over which the range's error is averaged.
        columns: The table's own name for the year or the run, as in {"run": "N"}.
    """
    given = read_runs(runs, with_escapement=False, columns=columns)
    window = whole_number("window", window, 1)
    goal = as_goal(given.goal if goal is None else goal)
    run = given.table["run"]
    for size in exceed:
        if not is_number(size) or not 0 < size < math.inf:
            raise InputError(f"exceed has {size!r}. Give run sizes above 0.")
    for year in run.index[:-1]:
        if year + 1 not in run.index:
            raise InputError(f"{given.source} has no run for {year + 1}. The forecast needs successive years.")
    if len(run) <= max(window, 2):
        raise InputError(
            f"{given.source} has {len(run)} years, and {max(window, 2) + 1} are needed. Add some, or shorten "
            "the window."
        )

    last = run.iloc[-1]
    error = (run.diff().abs() / run).iloc[-window:].mean()
    sigma = float(np.diff(np.log(run.to_numpy())).std())  # Divided by n, as Table 5 has it
    if sigma < LEAST_SIGMA:
        raise InputError(f"{given.source}: the run changes at a constant rate, so it has no error to forecast from.")
    logs = NormalDist(math.log(last) - sigma**2 / 2, sigma)

    def below(size: float) -> float:
        return logs.cdf(math.log(size)) if size > 0 else 0.0

    lower, upper = max(last * (1 - error), 0.0), last * (1 + error)
    row = {"year": int(run.index[-1]) + 1, "last_run": last, "error": error, "lower": lower, "upper": upper}
    row |= {"probability": below(upper) - below(lower), "sigma": sigma}
    notices = list(given.notices)
    if goal:
        row |= {"surplus_lower": max(lower - goal[-1], 0), "surplus_upper": max(upper - goal[0], 0)}
    else:
        row |= {"surplus_lower": np.nan, "surplus_upper": np.nan}
        notices.append("Without an escapement goal there is no harvestable surplus.")
    sizes = sorted({*goal, *map(float, exceed)})
    return Forecast(
        range=pd.DataFrame([row]),
        quantiles=pd.DataFrame({"percent_below": PERCENTS, "run": [math.exp(logs.inv_cdf(p / 100)) for p in PERCENTS]}),
        chances=pd.DataFrame({"run": sizes, "percent_above": [100 * (1 - below(size)) for size in sizes]}),
        goal=goal,
        warnings=given.warnings,
        notices=notices,
    )
