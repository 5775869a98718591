"""The escapement goal: a lower end, and an upper end if it has one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from runrecon.errors import InputError
from runrecon.model.settings import is_number
from runrecon.tables.layout import number


def as_goal(given: Any) -> list[float]:
    """Return the ends of a goal, checked. An empty list is no goal."""
    ends = list(given) if isinstance(given, list | tuple) else [given]
    if len(ends) > 2 or not all(is_number(end) and 0 < end < math.inf for end in ends) or ends != sorted(set(ends)):
        raise InputError(f"goal = {given!r} must be a lower and an upper end, such as [65000, 120000], or a lower one.")
    return [float(end) for end in ends]


def goal_text(goal: Sequence[float]) -> str:
    text = " to ".join(map(number, goal))
    return f"{text} or more" if len(goal) == 1 else text


def standing(escapement: float, goal: Sequence[float]) -> str:
    if escapement < goal[0]:
        return "below"
    return "above" if len(goal) > 1 and escapement > goal[1] else "within"


def goal_verdict(estimates: pd.DataFrame, converged: bool, goal: Sequence[float]) -> str:
    """Return sentences on the last year's escapement against the goal, or "" without a goal or an escapement."""
    if not goal or "escapement" not in estimates:
        return ""
    last = estimates.to_dict("records")[-1]
    year, estimate = next(iter(last.values())), last["escapement"]
    ends = [last.get(f"escapement_{end}", math.nan) for end in ("lower", "upper")]
    if not converged or math.isnan(estimate):
        return f"There is no verdict on the goal of {goal_text(goal)}: the fit gives no sound escapement for {year}."
    where = standing(estimate, goal)
    others = [standing(end, goal) for end in ends if standing(end, goal) != where]
    if math.isnan(ends[0]):
        certainty = "It has no interval."
    elif others:
        certainty = f"Its 95% interval reaches {' and '.join(others).replace('within', 'into')} the goal."
    else:
        certainty = "So is the whole of its 95% interval."
    fish = number(np.round(estimate) if estimate > 10 else estimate)
    return f"The {year} escapement of {fish} is {where} the goal of {goal_text(goal)}. {certainty}"
