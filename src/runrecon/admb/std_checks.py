"""What a bridge compares with the .std and .cor files."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from runrecon.admb import points, tolerances
from runrecon.admb.conventions import printed_at
from runrecon.admb.export import Joint, places_of
from runrecon.admb.ledger import AT_ADMB, Ledger
from runrecon.errors import listing
from runrecon.fitting.outcome import Outcome
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem


@dataclass(frozen=True)
class Std:
    """The rows of a .std file that the template has too.

    Attributes:
        places: Where each row is among the parameters and then the reported values.
        labels: Each row's name with its indices.
    """

    rows: pd.DataFrame
    places: np.ndarray
    labels: np.ndarray

    def only(self, chosen: np.ndarray) -> "Std":
        return Std(self.rows[chosen], self.places[chosen], self.labels[chosen])

    def __getitem__(self, column: str) -> np.ndarray:
        return self.rows[column].to_numpy()


def match(ledger: Ledger, table: pd.DataFrame, space: Space, outcome: Outcome) -> Std:
    """Return the file's rows with their places. An object that the template lacks, whole or in part, is a miss."""
    blocks, parameters = places_of(space, outcome)
    theirs, ours = [np.empty(0, int)], [np.empty(0, int)]
    for name, rows in ledger.blocks(table).items():
        where = blocks.get(name, np.empty(0, int))
        if name in parameters:
            where = where[space.phase[where] > 0]
        if ledger.sized(name, len(rows), len(where)):
            theirs.append(rows.index.to_numpy())
            ours.append(where)
        elif name not in blocks:
            ledger.warnings.append(f"The .std file has {name}, which the template does not report.")
    places, labels = np.concatenate(ours), np.array([*space.names, *outcome.reported_names])
    return Std(table.iloc[np.concatenate(theirs)], places, labels[places])


def compare_values(
    ledger: Ledger,
    std: Std,
    problem: Problem,
    estimates: points.Estimates,
    there: Outcome,
    look: Callable[[np.ndarray], Outcome],
) -> float:
    """Compare the file's values with the template's at the parameters where ADMB made it.

    Args:
        there: The template at ADMB's estimates. `look` gives it at other parameters.

    Returns:
        How far those parameters are from ADMB's estimates, in SEs.
    """
    space, x = problem.space, points.restarted(problem, estimates)
    outer = np.flatnonzero((space.phase > 0) & ~space.is_random)
    last = std.only(np.isin(std.places, outer[-1:]))

    def values(outcome: Outcome) -> np.ndarray:
        return np.append(printed_at(problem, outcome.x).values, outcome.values()[x.size :])[std.places]

    doubt, distance = 0.0, 0.0
    if space.random and last.places.size:
        stepped, doubt = points.last_difference(problem, x, last["value"][0], last["rounding"][0])
        distance = float(np.abs(stepped - x).max() / last["sd"][0]) if last["sd"][0] > 0 else 0.0
        x = stepped
    outcome = there if np.array_equal(x, estimates.x) else look(x)
    ours = values(outcome)
    if space.random:
        slack = tolerances.mode_limit(std["value"], std["sd"]) + doubt * np.abs(ours - values(there))
    else:
        moved = estimates.rounding.copy()
        moved[outer[-1:]] += tolerances.STEP * tolerances.barrier(space, x).stretch[outer[-1:]]
        slack = tolerances.MARGIN * (np.abs(np.nan_to_num(_value_jacobian(outcome)[std.places])) @ moved)
    limit = std["rounding"] + slack + 1e-9
    elsewhere = space.random or (np.abs(ours - std["value"]) > limit)[np.isin(std.places, outer)].any()
    if estimates.off_centre and elsewhere:
        ledger.warnings.append("ADMB made its .std file at other values than its estimates, so it is not compared.")
    else:
        ledger.add(".std value", std.labels, std["value"], ours, limit)
    return distance


def compare_curvature(ledger: Ledger, std: Std, space: Space, there: Outcome, walls: tolerances.Barrier) -> None:
    """A coarse check of the parameters' SEs at ADMB's estimates, which holds also along a flat direction."""
    outer = np.flatnonzero(~space.is_random)
    free, x = space.phase[outer] > 0, there.x[outer]
    least, most = tolerances.se_range(walls, there.hessian, there.gradient[outer], x, free)
    width = space.upper[outer] - space.lower[outer]
    gap = np.minimum(x - space.lower[outer], space.upper[outer] - x)
    std = std.only(np.isin(std.places, outer[free & ~(np.isfinite(width) & (gap < tolerances.NEAR * width))]))
    where = np.searchsorted(outer, std.places)
    limit = tolerances.COARSE * std["sd"] + np.where(std["sd"] > least[where], most[where] - least[where], 0.0)
    stage, ledger.stage = ledger.stage, AT_ADMB
    ledger.add("SE", std.labels, std["sd"], least[where], limit)
    ledger.stage = stage


def with_barrier(
    both: Joint, there: Outcome, walls: tolerances.Barrier, free: np.ndarray, on_bound: np.ndarray
) -> tuple[Joint, np.ndarray]:
    """Return the SEs as ADMB forms them, and how much more each may be off for it."""
    jacobian = np.where(free, _value_jacobian(there), 0.0)
    matrix, held = (
        tolerances.admb_covariance(walls, there.hessian, there.gradient, x) for x in (free, free & ~on_bound)
    )
    se, without = (np.sqrt(np.abs(np.sum(jacobian @ x * jacobian, axis=1))) for x in (matrix, held))
    play = tolerances.NEAR_BOUND * np.abs(se - without)
    se[np.flatnonzero(on_bound | ~free)] = np.nan
    return replace(both, jacobian=jacobian, se=se, covariance=matrix), play


def compare_errors(
    ledger: Ledger, std: Std, cor: pd.DataFrame | None, both: Joint, share: float, play: np.ndarray
) -> None:
    """Compare the SEs and correlations, each to within this `share`, and each SE to within its `play` more."""
    if (lacking := np.isnan(both.se[std.places])).any():
        ledger.notices.append(
            f"On a bound or not identified, so the SE does not compare: {listing(std.labels[lacking])}."
        )
    std = std.only(~lacking)
    limit = std["sd_rounding"] + share * std["sd"] + play[std.places]
    ledger.add("SE", std.labels, std["sd"], both.se[std.places], limit)
    std = std.only(both.se[std.places] > 0)
    if cor is None or std.places.size < 2:
        return
    rows, size = std.rows.index.to_numpy(), std.places.size
    printed, computed = cor.to_numpy()[np.ix_(rows, rows)], both.correlation(std.places)
    partners = np.argmax(np.abs(computed - printed) - np.eye(size), axis=1)
    worst, loose = (np.arange(size), partners), play[std.places] / both.se[std.places]
    pairs = [f"{first} with {second}" for first, second in zip(std.labels, std.labels[partners], strict=True)]
    limit = tolerances.CORRELATION_ROUNDING + share + loose + loose[partners]
    ledger.add("correlation", pairs, printed[worst], computed[worst], limit)


def _value_jacobian(outcome: Outcome) -> np.ndarray:
    """Return the Jacobian of the parameters and then the reported values, for a model without random effects."""
    return np.vstack([np.eye(outcome.x.size), outcome.jacobian])
