"""A fit's numbers as named columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from runrecon.fitting.outcome import Component, Outcome, Reported, influenced, reported_vector
from runrecon.fitting.result import ByValue, Optimum, ValueMask, interval
from runrecon.model.observations import Table
from runrecon.model.parameters import Space
from runrecon.model.values import element_labels

Frame = dict[str, np.ndarray]
_SHOWN = {"value": ["estimate"], "se": ["estimate", "se"], "interval": ["estimate", "se", "lower", "upper"]}


def tabulate(found: Optimum, space: Space, table: Table) -> dict[str, Frame]:
    """Return the tables of a fit, by name."""
    outcome, verdict = found.outcome, found.verdict
    names = np.array(space.names, dtype=object)
    theta = ~space.is_random
    estimated = found.theta_verdict.status == "estimated"
    known = np.where(np.outer(estimated, estimated), found.covariance, np.nan)
    # The SEs of theta need no delta method.
    errors, undetermined = found.standard_errors(np.append(~theta, np.ones(len(outcome.jacobian), bool)))
    effects = np.count_nonzero(~theta)
    se = np.empty(names.size)
    se[theta] = np.sqrt(np.diagonal(known))
    se[~theta] = errors[:effects]
    reported = _reported(outcome, errors[effects:], undetermined[effects:])
    cells = residuals(outcome.components, row_name(table))
    target = influenced(outcome.reported)
    if verdict.reasons or target is None or np.isnan(reported["se"][target[1]]):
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
        "covariance": dict(zip(names[theta], known, strict=True)),
    }


def row_name(table: Table) -> str:
    return (table.index or "row").lower()


def _joined(parts: Sequence[ArrayLike], kind: type = float) -> np.ndarray:
    return np.concatenate([np.empty(0, kind), *(np.asarray(part, kind).ravel() for part in parts)])


def _reported(outcome: Outcome, se: ByValue, undetermined: ValueMask) -> Frame:
    quantities = [item.quantity for item in outcome.reported]
    sizes = [quantity.value.size for quantity in quantities]
    # An undetermined quantity holds whatever the search left there, which is no estimate.
    value = np.where(undetermined, np.nan, reported_vector(outcome.reported))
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
    """Return the quantities that have one value for each row of the data, side by side."""
    columns = {}
    for item in items:
        if item.quantity.axes == (table.rows,):
            own = reported["quantity"] == item.name
            for column in _SHOWN[item.quantity.show]:
                columns[item.name if column == "estimate" else f"{item.name}_{column}"] = reported[column][own]
    return {row_name(table): np.array(table.rows if columns else [], dtype=int), **columns}


def residuals(components: Sequence[Component], row: str) -> Frame:
    """Return one row for each observation, those left out included."""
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
