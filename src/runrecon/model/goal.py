"""The escapement goal: a lower end, and an upper end if it has one."""

import math
from collections.abc import Sequence
from typing import Any

from runrecon.errors import InputError, suggestion
from runrecon.model.settings import Settings, is_number
from runrecon.tables.layout import number


def as_goal(given: Any) -> list[float]:
    """An empty list is no goal."""
    ends = list(given) if isinstance(given, list | tuple) else [given]
    if len(ends) > 2 or not all(is_number(end) and 0 < end < math.inf for end in ends) or ends != sorted(set(ends)):
        raise InputError(f"goal = {given!r} must be a lower and an upper end, such as [65000, 120000], or a lower one.")
    return [float(end) for end in ends]


def resolve_goal(default: Sequence[float], settings: Settings) -> list[float]:
    for key in settings.report.keys() - {"goal"}:
        settings.faults.append(f"[report] {key} is not a setting. {suggestion(key, ['goal'])}")
    try:
        return as_goal(settings.report.get("goal", default))
    except InputError as error:
        settings.faults.append(f"[report] {error}")
        return []


def goal_text(goal: Sequence[float]) -> str:
    return " to ".join(map(number, goal)) + " or more" * (len(goal) == 1)


def standing(escapement: float, goal: Sequence[float]) -> str:
    return "below" if escapement < goal[0] else "above" if len(goal) > 1 and escapement > goal[1] else "within"
