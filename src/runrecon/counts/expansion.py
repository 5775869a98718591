"""The two-stage expansion of timed counts to a day (equations 1 to 8, and 46)."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.counts.fields import HOURS, SHIFTS

LEAST_PERIODS = 4  # A shift with fewer counts is not used.


def expand(
    counts: NDArray[np.float64],
    dates: pd.Index,
    plan: bool,
    assignment: NDArray[np.float64] | None = None,
    watched: NDArray[np.float64] | None = None,
) -> pd.DataFrame:
    """Return by date the number of `shifts` kept, the `estimate`, and its `variance`, which needs two shifts.

    Every array has the axes (day, shift, hour, period of the hour).

    Args:
        counts: The fish in each period, with NaN where no count was made.
        plan: Take successive differences across gaps, and expand a day that has one shift.
        assignment: The variance of each count that comes from assigning fish to species.
        watched: The share of its period that each count lasted. By default, all of it.
    """
    possible = HOURS * counts.shape[3]  # The periods in a shift
    periods = np.isfinite(counts).sum(axis=(2, 3))  # (day, shift): the report's m
    covered = (periods if watched is None else np.nansum(watched, axis=(2, 3))) / possible
    kept = periods >= LEAST_PERIODS
    periods = np.where(kept, periods, np.nan)
    shifts = kept.sum(axis=1)  # (day,): the report's h
    sampled = np.where(shifts >= (1 if plan else 2), shifts, np.nan)

    shift_totals = possible / periods * np.nansum(counts, axis=(2, 3))  # Equation 1
    mean = np.nansum(shift_totals, axis=1) / sampled  # Equation 2
    # Counts in every other hour have no adjacent pair at all, and would seem to have no variance.
    across_gaps = plan or bool(np.isnan(_successive_differences(counts, False)).all())
    differences = _successive_differences(counts, across_gaps)
    within = np.nansum(differences**2, axis=(2, 3)) / (2 * (periods - 1))  # Equation 4
    freedom = np.where(shifts > 1, shifts - 1, np.nan)
    between = np.nansum((shift_totals - mean[:, None]) ** 2, axis=1) / freedom  # Equation 5
    variance = (1 - sampled / SHIFTS) * SHIFTS**2 * between / sampled  # Equation 6
    variance += SHIFTS / sampled * np.nansum(np.maximum(1 - covered, 0) * possible**2 * within / periods, axis=1)
    if assignment is not None:  # Equation 46
        by_shift = (possible / periods) ** 2 * np.nansum(assignment, axis=(2, 3))
        variance += (SHIFTS / sampled) ** 2 * np.nansum(by_shift, axis=1)
    return pd.DataFrame({"shifts": shifts, "estimate": SHIFTS * mean, "variance": variance}, dates)


def _successive_differences(counts: NDArray[np.float64], across_gaps: bool) -> NDArray[np.float64]:
    """Return each count less that of the same period an hour before, or `across_gaps` in the last hour with one."""
    earlier = counts[:, :, :-1].copy()
    if across_gaps:
        for hour in range(1, HOURS - 1):
            earlier[:, :, hour] = np.where(np.isnan(earlier[:, :, hour]), earlier[:, :, hour - 1], earlier[:, :, hour])
    return counts[:, :, 1:] - earlier


def on_grid(values: pd.Series, dates: pd.DatetimeIndex, minutes: int) -> NDArray[np.float64]:
    """Return values that are indexed by date and minute of the day as an array for `expand`, in periods so long."""
    grid = np.full((len(dates), 24 * 60 // minutes), np.nan)
    day = values.index.get_level_values(0)
    minute = values.index.get_level_values(1)
    grid[dates.get_indexer(day), minute.to_numpy(int) // minutes] = values
    return grid.reshape(len(dates), SHIFTS, HOURS, -1)
