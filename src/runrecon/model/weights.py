"""Weighting whole projects in the likelihood."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from runrecon.errors import suggestion
from runrecon.model.observations import Observations, find_observations, map_observations, replaced
from runrecon.model.settings import Settings, is_number, undotted
from runrecon.tables.columns import matches


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The one name, or those that a pattern such as "w.*" covers."""
    return [name for name in names if matches(pattern, name)]


def resolve_weights(data: Any, settings: Settings) -> dict[str, float]:
    """Each project's weight. One named outright wins over a pattern."""
    projects = list(dict.fromkeys(project for block in find_observations(data) for project in block.projects))
    weights: dict[str, float] = {}
    for pattern, weight in sorted(undotted(settings.weights).items(), key=lambda item: "*" not in item[0]):
        if not (chosen := matching(pattern, projects)):
            settings.unknown(f"[weights] {pattern} is not a project of this model. {suggestion(pattern, projects)}")
        elif not is_number(weight) or not 0 <= weight < math.inf:
            settings.faults.append(f"[weights] {pattern} = {weight!r} must be a number, 0 or more.")
        else:
            weights |= dict.fromkeys(chosen, float(weight))
    return weights


def reweighted(data: Any, weights: Mapping[str, float]) -> Any:
    def scaled(block: Observations) -> Observations:
        return replaced(block, weights=block.weights * np.array([weights.get(name, 1.0) for name in block.projects]))

    return map_observations(scaled, data) if weights else data
