"""What a bridge compares with the .std and .cor files."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.admb import tolerances
from runrecon.admb.check_log import AT_ADMB, CheckLog
from runrecon.admb.conventions import Floats, Mask, Positions, printed_at
from runrecon.admb.estimates import Estimates, last_difference_point, std_restart_point
from runrecon.admb.export import JointEstimates, block_positions
from runrecon.errors import listing
from runrecon.fitting.outcome import Outcome
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem


@dataclass(frozen=True)
class StdRows:
    """The rows of a .std file that the template has too.

    Attributes:
        places: Where each row is among the parameters and then the reported values.
        labels: Each row's name with its indices.
    """

    rows: pd.DataFrame
    places: Positions
    labels: NDArray[np.str_]

    def only(self, chosen: Mask) -> "StdRows":
        """Return the rows that the mask marks."""
        return StdRows(self.rows[chosen], self.places[chosen], self.labels[chosen])

    def __getitem__(self, column: str) -> Floats:
        return self.rows[column].to_numpy()


def match_rows(log: CheckLog, table: pd.DataFrame, space: Space, outcome: Outcome) -> StdRows:
    """Return the file's rows with their places. An object that the template lacks, whole or in part, is a miss."""
    blocks, parameters = block_positions(space, outcome)
    theirs, ours = [np.empty(0, int)], [np.empty(0, int)]
    for name, rows in log.blocks(table).items():
        where = blocks.get(name, np.empty(0, int))
        if name in parameters:
            where = where[space.phase[where] > 0]
        if log.check_size(name, len(rows), len(where)):
            theirs.append(rows.index.to_numpy())
            ours.append(where)
        elif name not in blocks:
            log.warnings.append(f"The .std file has {name}, which the template does not report.")
    places, labels = np.concatenate(ours), np.array([*space.names, *outcome.reported_names])
    return StdRows(table.iloc[np.concatenate(theirs)], places, labels[places])


def compare_values(
    log: CheckLog,
    std: StdRows,
    problem: Problem,
    estimates: Estimates,
    at_admb: Outcome,
    evaluate_at: Callable[[Floats], Outcome],
) -> float:
    """Compare the file's values with the template's at the parameters where ADMB made it.

    Args:
        at_admb: The template at ADMB's estimates. `evaluate_at` gives it at other parameters.

    Returns:
        How far those parameters are from ADMB's estimates, in SEs.
    """
    space, x = problem.space, std_restart_point(problem, estimates)
    outer = np.flatnonzero((space.phase > 0) & ~space.is_random)
    last = std.only(np.isin(std.places, outer[-1:]))

    def values(outcome: Outcome) -> np.ndarray:
        return np.append(printed_at(problem, outcome.x).values, outcome.values()[x.size :])[std.places]

    uncertain_share, distance = 0.0, 0.0
    if space.random and last.places.size:
        stepped, uncertain_share = last_difference_point(problem, x, last["value"][0], last["rounding"][0])
        distance = float(np.abs(stepped - x).max() / last["sd"][0]) if last["sd"][0] > 0 else 0.0
        x = stepped
    outcome = at_admb if np.array_equal(x, estimates.x) else evaluate_at(x)
    ours = values(outcome)
    if space.random:
        slack = tolerances.mode_limit(std["value"], std["sd"]) + uncertain_share * np.abs(ours - values(at_admb))
    else:
        moved = estimates.rounding.copy()
        moved[outer[-1:]] += tolerances.STEP * tolerances.barrier_at(space, x).dx_du[outer[-1:]]
        slack = tolerances.MARGIN * (np.abs(np.nan_to_num(_value_jacobian(outcome)[std.places])) @ moved)
    limit = std["rounding"] + slack + tolerances.ABSOLUTE
    elsewhere = space.random or (np.abs(ours - std["value"]) > limit)[np.isin(std.places, outer)].any()
    if estimates.off_centre and elsewhere:
        log.warnings.append("ADMB made its .std file at other values than its estimates, so it is not compared.")
    else:
        log.add(".std value", std.labels, std["value"], ours, limit)
    return distance


def compare_curvature(log: CheckLog, std: StdRows, space: Space, at_admb: Outcome, barrier: tolerances.Barrier) -> None:
    """Compare the parameters' SEs coarsely at ADMB's estimates, in a way that holds on a flat direction too."""
    outer = np.flatnonzero(~space.is_random)
    free, x = space.phase[outer] > 0, at_admb.x[outer]
    least, most = tolerances.se_range(barrier, at_admb.hessian, at_admb.gradient[outer], x, free)
    width = space.upper[outer] - space.lower[outer]
    gap = np.minimum(x - space.lower[outer], space.upper[outer] - x)
    std = std.only(np.isin(std.places, outer[free & ~(np.isfinite(width) & (gap < tolerances.NEAR * width))]))
    where = np.searchsorted(outer, std.places)
    limit = tolerances.COARSE * std["sd"] + np.where(std["sd"] > least[where], most[where] - least[where], 0.0)
    stage = log.stage
    log.stage = AT_ADMB
    log.add("SE", std.labels, std["sd"], least[where], limit)
    log.stage = stage


def with_barrier(
    joint: JointEstimates, at_admb: Outcome, barrier: tolerances.Barrier, free: Mask, on_bound: Mask
) -> tuple[JointEstimates, Floats]:
    """Return the SEs as ADMB forms them, and how much more each may be off for it."""
    jacobian = np.where(free, _value_jacobian(at_admb), 0.0)
    matrix = tolerances.admb_covariance(barrier, at_admb.hessian, at_admb.gradient, free)
    bounds_held = tolerances.admb_covariance(barrier, at_admb.hessian, at_admb.gradient, free & ~on_bound)
    se, without = (np.sqrt(np.abs(np.sum(jacobian @ each * jacobian, axis=1))) for each in (matrix, bounds_held))
    extra_limit = tolerances.NEAR_BOUND * np.abs(se - without)
    se[np.flatnonzero(on_bound | ~free)] = np.nan
    return replace(joint, jacobian=jacobian, se=se, covariance=matrix), extra_limit


def compare_standard_errors(
    log: CheckLog, std: StdRows, cor: pd.DataFrame | None, joint: JointEstimates, share: float, extra_limit: Floats
) -> None:
    """Compare the SEs and correlations to within this `share`, and each SE's `extra_limit` more."""
    lacking = np.isnan(joint.se[std.places])
    if lacking.any():
        log.notices.append(f"On a bound or not identified, so the SE does not compare: {listing(std.labels[lacking])}.")
    std = std.only(~lacking)
    limit = std["sd_rounding"] + share * std["sd"] + extra_limit[std.places]
    log.add("SE", std.labels, std["sd"], joint.se[std.places], limit)
    std = std.only(joint.se[std.places] > 0)
    if cor is None or std.places.size < 2:
        return
    rows, size = std.rows.index.to_numpy(), std.places.size
    printed, computed = cor.to_numpy()[np.ix_(rows, rows)], joint.correlation(std.places)
    partners = np.argmax(np.abs(computed - printed) - np.eye(size), axis=1)
    worst = np.arange(size), partners
    loose = extra_limit[std.places] / joint.se[std.places]
    pairs = [f"{first} with {second}" for first, second in zip(std.labels, std.labels[partners], strict=True)]
    limit = tolerances.CORRELATION_ROUNDING + share + loose + loose[partners]
    log.add("correlation", pairs, printed[worst], computed[worst], limit)


def _value_jacobian(outcome: Outcome) -> Floats:
    """Return the Jacobian of the parameters and then the reported values, for a model without random effects."""
    return np.vstack([np.eye(outcome.x.size), outcome.jacobian])
