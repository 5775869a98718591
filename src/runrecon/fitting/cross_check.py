"""Choosing between the ends of two searches, and telling the user when they are different minima."""

from dataclasses import replace

import numpy as np

from runrecon.fitting.result import FinishedSearch, Optimum
from runrecon.model.parameters import Space
from runrecon.optimize.tolerances import EQUAL_VALUES
from runrecon.tables.layout import number

SAME_POINT = 1e-6  # Two ends are one if each parameter agrees to this share of its size.
SAME_VALUE = 1e-3  # Values that agree to this many SEs are the same at both ends.
IMMATERIAL = 1e-6  # A difference in the objective that calls for no warning, if nothing else differs
MOST_NAMED = 3  # The warning gives the largest difference in each of so many quantities.


def better_of(first: FinishedSearch, second: FinishedSearch, space: Space) -> Optimum:
    """Return the lower end, with a warning if the other is a different minimum."""
    iterations = first.end.iterations + second.end.iterations
    if first.end.minimum and _same_point(first, second, space):
        return replace(first.describe(), iterations=iterations)
    kept, other = first.describe(), second.describe()
    if first.end.is_gradient_root != second.end.is_gradient_root and kept.verdict.minimum != other.verdict.minimum:
        swap = other.verdict.minimum  # Where the gradient is cut, its zero is the answer, however high that lies.
    else:
        swap = _is_better(other, kept, space)
    if swap:
        kept, other = other, kept
    warnings = _disagreement(kept, other, space)
    verdict = replace(kept.verdict, warnings=[*warnings, *kept.verdict.warnings])
    return replace(kept, verdict=verdict, iterations=iterations, other_minimum=tuple(warnings))


def _same_point(first: FinishedSearch, second: FinishedSearch, space: Space) -> bool:
    size = np.maximum(np.abs(first.end.x), np.abs(first.space.start))
    agree = bool(np.all(np.abs(first.end.x - second.end.x) <= SAME_POINT * size))
    # With random effects, the same fixed parameters can have modes that differ.
    return agree and (not space.random or _equally_low(first.end.value, second.end.value))


def _equally_low(first: float, second: float) -> bool:
    return bool(abs(first - second) <= EQUAL_VALUES * abs(first))


def _is_better(new: Optimum, old: Optimum, space: Space) -> bool:
    """Return whether `new` is lower; or as low and sounder; or that too being equal, no farther from the starts."""
    if not np.isfinite(old.outcome.value):
        return True
    if not np.isfinite(new.outcome.value):
        return False
    if not _equally_low(old.outcome.value, new.outcome.value):
        return bool(new.outcome.value < old.outcome.value)
    new_rank, old_rank = ((not found.verdict.reasons, found.verdict.minimum) for found in (new, old))
    if new_rank != old_rank:
        return new_rank > old_rank
    # The starts say which of two mirror images the author meant. Each parameter has one vote, whatever its units.
    new_distance, old_distance = (np.abs(found.outcome.x - space.start) for found in (new, old))
    moved = new_distance + old_distance > 0
    return bool(np.sum((new_distance - old_distance)[moved] / (new_distance + old_distance)[moved]) <= 0)


def _disagreement(kept: Optimum, other: Optimum, space: Space) -> list[str]:
    """Return the warning that the other end calls for. A search that found no minimum calls for none."""
    if not other.verdict.minimum:
        return []
    value = float(kept.outcome.value)
    gap = float(other.outcome.value - kept.outcome.value)
    differences = _differences(kept, other, space)
    level = _equally_low(value, value + gap)
    if not differences and (level or gap < IMMATERIAL):
        return []
    if level:
        finding = "Two searches ended at different minima that are equally low. This one is nearer the starts."
    elif kept.verdict.minimum:
        finding = f"Two searches ended at different minima. This is the lower; the other's objective is {gap:.3g} more."
    else:
        finding = f"A second search did find a minimum, but its objective is {gap:.3g} more."
    effect = f"There, {'; '.join(differences)}." if differences else "What the model reports is the same there."
    return [f"{finding} {effect} The SEs allow for one minimum only. Run `sensitivity jitter` to look for more."]


def _differences(kept: Optimum, other: Optimum, space: Space) -> list[str]:
    """Return phrases for the reported values that differ most, or for the parameters if nothing is reported."""
    size = space.start.size
    if kept.outcome.reported_names:
        names, rows = kept.outcome.reported_names, slice(size, None)
    else:
        names, rows = space.names, slice(size)
    here, there = kept.outcome.values()[rows], other.outcome.values()[rows]
    se, undetermined = kept.standard_errors(rows)
    with np.errstate(all="ignore"):
        change = np.abs(there - here)
        differs = (change > SAME_POINT * np.abs(here)) & ~(change <= SAME_VALUE * se)
        differs &= ~undetermined & ~other.standard_errors(rows)[1]
        # A value near zero can change by any share of itself, so the SE is the yardstick where there is one.
        share = change / np.abs(here)
        order = np.lexsort((-share, -np.nan_to_num(change / se, nan=0.0, posinf=0.0)))
    phrases: dict[str, str] = {}
    for i in order[differs[order]].tolist():
        sizes = [f"{share[i]:.1%}"] if share[i] < 10 else []
        if se[i] > 0:
            sizes.append(f"{change[i] / se[i]:.2g} SEs")
        phrase = f"{names[i]} is {number(there[i])} and not {number(here[i])}"
        phrases.setdefault(names[i].partition("[")[0], f"{phrase} ({', '.join(sizes)})" if sizes else phrase)
    return list(phrases.values())[:MOST_NAMED]
