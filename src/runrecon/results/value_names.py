"""Names for the parameters and reported values of a fit, where they stand in one table."""

from collections.abc import Container

import numpy as np

from runrecon.fitting.outcome import Outcome
from runrecon.model.parameters import Space
from runrecon.model.values import element_names

REPORTED = "reported "  # Goes before a quantity that has a parameter's name but not its value


def reported_names(space: Space, outcome: Outcome) -> list[str]:
    """Returns the name of each reported element. It equals a parameter's name only if it has that parameter's value."""
    estimates = dict(zip(space.names, space.tied(outcome.x), strict=True))
    result: list[str] = []
    for item in outcome.reported:
        names, values = element_names(((item.name, item.quantity.axes),)), np.ravel(item.quantity.value)
        namesakes = [estimates.get(name, value) for name, value in zip(names, values, strict=True)]
        prefix = "" if np.allclose(values, namesakes, rtol=1e-12, atol=0, equal_nan=True) else REPORTED
        result += [prefix + name for name in names]
    return result


def column_name(name: str, taken: Container[str]) -> str:
    """Returns the heading for one of the model's values in a table whose own columns are `taken`."""
    return f"{name} (model)" if name in taken else name
