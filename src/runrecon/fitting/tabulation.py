"""A fit's numbers as named columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from runrecon.fitting.found import Optimum
from runrecon.fitting.kernel import Component, Outcome, Reported
from runrecon.fitting.uncertainty import delta_method, interval
from runrecon.model.observations import Table
from runrecon.model.parameters import Space
from runrecon.model.values import element_labels

Frame = dict[str, np.ndarray]
_SHOWN = {"value": ["estimate"], "se": ["estimate", "se"], "interval": ["estimate", "se", "lower", "upper"]}


def tabulate(found: Optimum, space: Space, table: Table) -> dict[str, Frame]:
    outcome, verdict, matrix = found.outcome, found.verdict, found.covariance
    names, outer = np.array(space.names, dtype=object), ~space.is_random
    if (errors := outcome.errors) is None:
        se = np.full(names.size, np.nan)
        reported = _reported(outcome, *delta_method(outcome.jacobian, matrix, verdict))
    else:
        se = np.where(verdict.minimum, errors.se, np.nan)
        reported, se = _reported(outcome, se[names.size :], errors.undetermined[names.size :]), se[: names.size]
    estimated = verdict.status[outer] == "estimated"
    known = np.where(np.outer(estimated, estimated), matrix, np.nan)
    se[outer] = np.sqrt(np.diagonal(known))
    cells = residuals(outcome.components, row_name(table))
    target = influenced(outcome)
    if verdict.reasons or target is None or np.isnan(reported["se"][target]):
        cells["influence"] = np.full(cells["influence"].shape, np.nan)
    return {
        "estimates": _estimates(outcome.reported, reported, table),
        "parameters": {
            "parameter": names,
            "estimate": np.where(verdict.status == "unused", np.nan, outcome.x),
            "se": se,
            "lower_bound": space.lower,
            "upper_bound": space.upper,
            "gradient": outcome.gradient,
            "status": verdict.status,
        },
        "reported": reported,
        "residuals": cells,
        "covariance": dict(zip(names[outer], known, strict=True)),
    }


def influenced(outcome: Outcome) -> int | None:
    """Which reported element the influences are on: the last of the first quantity, as the last year's run."""
    return next((item.quantity.value.size - 1 for item in outcome.reported if item.quantity.value.size), None)


def row_name(table: Table) -> str:
    return (table.index or "row").lower()


def _joined(parts: Sequence[Any], kind: type = float) -> np.ndarray:
    return np.concatenate([np.empty(0, kind), *(np.asarray(part, kind).ravel() for part in parts)])


def _reported(outcome: Outcome, se: np.ndarray, undetermined: np.ndarray) -> Frame:
    quantities = [item.quantity for item in outcome.reported]
    sizes = [quantity.value.size for quantity in quantities]
    # An undetermined quantity holds whatever the search left there, which is no estimate.
    value = np.where(undetermined, np.nan, _joined([quantity.value for quantity in quantities]))
    log = np.repeat([quantity.log for quantity in quantities], sizes)
    lower, upper = interval(value, se, log, _joined([quantity.offset for quantity in quantities]))
    return {
        "quantity": np.repeat(np.array([item.name for item in outcome.reported], dtype=object), sizes),
        "label": _joined([element_labels(quantity.axes) for quantity in quantities], object),
        "estimate": value,
        "se": se,
        "lower": lower,
        "upper": upper,
    }


def _estimates(items: list[Reported], reported: Frame, table: Table) -> Frame:
    """The quantities that have one value for each row of the data, side by side."""
    columns = {
        item.name + ("" if column == "estimate" else f"_{column}"): reported[column][chosen]
        for item in items
        if item.quantity.axes == (table.rows,)
        for chosen in [reported["quantity"] == item.name]
        for column in _SHOWN[item.quantity.show]
    }
    return {row_name(table): np.array(table.rows if columns else [], dtype=int), **columns}


def residuals(components: Sequence[Component], row: str) -> Frame:
    """One row for each observation, those left out included."""
    labels = ["component", "project", row, "detail", "distribution"]
    names = [*labels, "observed", "weight", "fitted", "sd", "residual", "nll", "influence"]
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for component in components:
        block = component.observed
        if block is None or component.cells is None:
            continue
        shape = len(block.rows), len(block.projects)
        columns, rows = np.nonzero(~np.isnan(block.values.reshape(shape).T))
        values = [
            np.full(rows.size, component.name, dtype=object),
            np.array(block.projects, dtype=object)[columns],
            np.array(block.rows, dtype=object)[rows],
            np.array(block.details, dtype=object)[columns],
            np.full(rows.size, component.distribution, dtype=object),
            *(cells.reshape(shape)[rows, columns] for cells in (block.values, *component.cells)),
        ]
        for name, value in zip(names, values, strict=True):
            parts[name].append(value)
    return {name: _joined(parts[name], object if name in labels else float) for name in names}
