"""Likelihood profiles, and the intervals where they cross the chi-squared threshold."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from runrecon.errors import InputError, suggestion, whole_number
from runrecon.fitting.batch import Refit
from runrecon.model.loading import ModelSource
from runrecon.model.settings import SettingsSource, is_number
from runrecon.results.build import DataSource, open_model
from runrecon.sensitivity.job import Refits
from runrecon.sensitivity.profile_constraint import ProfileConstraint
from runrecon.sensitivity.result import Sensitivity
from runrecon.sensitivity.runner import Runner
from runrecon.sensitivity.study import Study
from runrecon.tables.sources import noting_sources

DOUBLINGS = 12  # of the scan's reach, before an end is called open
REFINEMENTS = 30
PRECISION = 1e-6  # in the square root of the deviance


@noting_sources
def profile(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    of: str | None = None,
    level: float = 0.95,
    n: int = 20,
    runner: Runner | None = None,
) -> Sensitivity:
    """Hold one value at a series of points, and refit the rest. The summary has its interval.

    `refits` has the curve: each point's `value`, the objective's `rise`, and the components.

    Args:
        of: A parameter or reported quantity, such as "log_cvw" or "escapement[2023]". By default, the last
            element of the first quantity: the last year's run.
        level: The interval's confidence level.
        n: The points of the first scan. More are added to reach and to locate the interval's ends.
    """
    n = whole_number("n", n, 2, 10_000)
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level is {level!r}, but must be between 0 and 1, such as 0.95.")
    study = Study.begin("profile", {"level": float(level), "n": n}, open_model(model, data, settings), runner)
    if not study.names or (of is not None and of not in study.names):
        raise InputError(f"{of} is neither a parameter nor a reported value. {suggestion(of, study.names)}")
    name = study.options["of"] = of or study.names[study.headline[0]]
    if not study.fit.converged:
        return study.abandoned()

    if study.names.index(name) in study.assigned:
        raise InputError(
            f"The procedure assigns to {name}, so holding the parameter would not hold its value. "
            "Copy it to an sdreport_number, and profile that."
        )
    scan = _Scan(ProfileConstraint(study, study.names.index(name)), NormalDist().inv_cdf((1 + level) / 2))
    reach = (scan.z + 1) * scan.constraint.unit
    scan.add([side * reach * step / (n // 2) for side in (-1, 1) for step in range(1, n // 2 + 1)])
    (lower, lower_end), (upper, upper_end) = scan.limit(-1), scan.limit(1)
    for side, end in ("lower", lower_end), ("upper", upper_end):
        if end != "threshold":
            study.warnings.append(f"On the {side} side, {_ENDS[end]}")

    points = [scan.points[offset] for offset in sorted(scan.points)]
    results = Refit(*map(np.array, zip(*(result for result, _ in points), strict=True)))
    study.check_base_is_lowest(results.objective[results.converged])
    refits = Refits(range(len(points)), results, {i: reason for i, (_, reason) in enumerate(points) if reason})
    index = scan.constraint.index
    summary = {"quantity": name, "estimate": study.reference.values[index], "level": float(level)}
    summary |= {"lower": lower, "upper": upper, "lower_end": lower_end, "upper_end": upper_end}
    rise = np.where(results.converged, results.objective - study.fit.objective, np.nan)
    columns = {"value": results.values[:, index], "rise": rise}
    return study.result([str(i + 1) for i in range(len(points))], refits, pd.DataFrame([summary]), columns)


_ENDS = {
    "bound": "the profile met a bound before it reached the threshold. That end is the bound, not a confidence limit.",
    "open": "the profile never reached the threshold, so the data set no limit there.",
    "failed": "refits failed or the profile jumped before the limit was located, so none is given.",
}


class _Scan:
    """The points of a profile so far, by their offset from the estimate. `z` is the threshold, as a normal quantile."""

    def __init__(self, constraint: ProfileConstraint, z: float) -> None:
        self.constraint, self.z = constraint, z
        self.points: dict[float, tuple[Refit, str]] = {0.0: (constraint.study.reference._replace(se=np.empty(0)), "")}

    def add(self, offsets: list[float]) -> None:
        """Refit at those of the offsets that are new."""
        new = sorted({self.constraint.feasible(offset) for offset in offsets} - self.points.keys())
        if new:
            self.points |= zip(new, self.constraint.refit(new), strict=True)

    def excess(self, offset: float) -> float:
        """Return the root of the deviance less the threshold, which is nearly linear in the offset; NaN on failure."""
        result, reason = self.points[offset]
        rise = result.objective - self.constraint.study.fit.objective
        return np.nan if reason else float(np.sqrt(2 * max(rise, 0.0))) - self.z

    def value(self, offset: float) -> float:
        return float(self.points[offset][0].values[self.constraint.index])

    def limit(self, side: int) -> tuple[float, str]:
        """Return the interval's limit on one side, and how it came about: "threshold", or a key of `_ENDS`."""
        for _ in range(DOUBLINGS):
            offsets = sorted((offset for offset in self.points if offset * side >= 0), key=abs)
            beyond = [i for i, offset in enumerate(offsets) if not self.excess(offset) < 0]
            if beyond:
                return self.locate(offsets[beyond[0] - 1], offsets[beyond[0]])
            if self.constraint.at_bound(offsets[-1], side, self.points[offsets[-1]][0]):
                return self.value(offsets[-1]), "bound"
            self.add([factor * offsets[-1] for factor in (1.25, 1.5, 1.75, 2.0)])
        return np.nan, "open"

    def locate(self, inner: float, outer: float) -> tuple[float, str]:
        """Return the value at which the profile crosses the threshold between two offsets, and how the search ended.

        The method is false position in the Illinois form, and bisection while the outer point is a failed refit.
        SciPy's root finders do not serve: they take no NaN, and they stop on the width of the bracket, so they
        would give a jump in the profile as its limit.
        """
        low, high = self.excess(inner), self.excess(outer)
        for _ in range(REFINEMENTS):
            between = (inner + outer) / 2 if np.isnan(high) else inner + (outer - inner) * low / (low - high)
            between = self.constraint.feasible(between)
            self.add([between])
            excess = self.excess(between)
            if abs(excess) < PRECISION:
                return self.value(between), "threshold"
            # After a step that gains little, the end that stays counts for half.
            if excess < 0:
                if abs(excess) > abs(low) / 4:
                    high /= 2
                inner, low = between, excess
            else:
                if abs(excess) > abs(high) / 4:
                    low /= 2
                outer, high = between, excess
        return np.nan, "failed"
