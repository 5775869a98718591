"""Weighting observations. Those left out stay in the data with a weight of zero."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from runrecon.errors import listing, suggestion
from runrecon.model.observations import Observations, find_observations, map_observations, replaced
from runrecon.model.settings import Settings, is_number, undotted
from runrecon.model.values import Label
from runrecon.tables.columns import matches


def observed_rows(data: PyTree) -> dict[str, list[Label]]:
    """Return, for each project, the rows in which it has an observation that is in use."""
    result: dict[str, dict[Label, None]] = {}
    for block in find_observations(data):
        used = block.used.reshape(len(block.rows), len(block.projects))
        for project, column in zip(block.projects, used.T, strict=True):
            result.setdefault(project, {}).update((block.rows[row], None) for row in column.nonzero()[0].tolist())
    return {project: list(rows) for project, rows in result.items()}


def without(data: PyTree, left_out: Mapping[str, Sequence[Label]]) -> PyTree:
    """Return the data with the given rows of the given projects left out."""

    def mask(block: Observations) -> Observations:
        if left_out.keys().isdisjoint(block.projects):
            return block
        weights = np.array(block.weights).reshape(len(block.rows), -1)
        for column, project in enumerate(block.projects):
            if project in left_out:
                rows = set(left_out[project])
                weights[[i for i, row in enumerate(block.rows) if row in rows], column] = 0.0
        return replaced(block, weights=weights.reshape(block.weights.shape))

    return map_observations(mask, data) if left_out else data


def resolve_leave_out(
    data: PyTree, defaults: Mapping[str, Sequence[Label]], settings: Settings
) -> dict[str, list[Label]]:
    """Return the rows to leave out, by project. The user's entry for a project replaces the template's."""
    if not defaults and not settings.leave_out:
        return {}
    observed = observed_rows(data)
    chosen = {
        project: [row for row in observed[project] if row in rows]
        for project, rows in defaults.items()
        if project in observed
    }
    for project, given in undotted(settings.leave_out).items():
        place = f"[leave_out] {project}"
        rows = [given] if isinstance(given, int | np.integer) else given
        if project not in observed:
            settings.unknown(f"{place} is not a project of this model. {suggestion(project, observed)}")
            continue
        if isinstance(given, str) and given == "all":
            rows = observed[project]
        if settings.shortened:
            rows = [row for row in rows if row in observed[project]]
        if not isinstance(rows, list | tuple | range) or isinstance(given, bool):
            settings.faults.append(f'{place} = {given!r} must be a list such as [2021, 2023], or "all".')
        elif unknown := [row for row in rows if row not in observed[project]]:
            settings.faults.append(
                f"{place} has no observation in {listing(map(repr, unknown))}. "
                f"It has them in {listing(observed[project], 60) or 'no row'}."
            )
        else:
            restored = [row for row in chosen.get(project, ()) if row not in rows]
            if restored:
                settings.notices.append(
                    f"The settings put back {project} in {listing(restored)}, which the template leaves out."
                )
            chosen[project] = [row for row in observed[project] if row in rows]
    described = [f"{project} in {listing(rows)}" for project, rows in chosen.items() if rows]
    if described:
        settings.notices.append(f"Left out: {'; '.join(described)}.")
    return chosen


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """Return the names that equal a pattern, or that one such as "w.*" covers."""
    return [name for name in names if matches(pattern, name)]


def resolve_weights(data: PyTree, settings: Settings) -> dict[str, float]:
    """Return the weight of each project that the settings name. A full name wins over a pattern."""
    projects = list(dict.fromkeys(project for block in find_observations(data) for project in block.projects))
    weights: dict[str, float] = {}
    for pattern, weight in sorted(undotted(settings.weights).items(), key=lambda item: "*" not in item[0]):
        chosen = matching(pattern, projects)
        if not chosen:
            settings.unknown(f"[weights] {pattern} is not a project of this model. {suggestion(pattern, projects)}")
        elif not is_number(weight) or not 0 <= weight < math.inf:
            settings.faults.append(f"[weights] {pattern} = {weight!r} must be a number, 0 or more.")
        else:
            weights |= dict.fromkeys(chosen, float(weight))
    return weights


def reweighted(data: PyTree, weights: Mapping[str, float]) -> PyTree:
    """Return the data with each project's weights multiplied by its weight here."""

    def scaled(block: Observations) -> Observations:
        return replaced(block, weights=block.weights * np.array([weights.get(name, 1.0) for name in block.projects]))

    return map_observations(scaled, data) if weights else data
