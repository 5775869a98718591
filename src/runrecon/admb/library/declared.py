"""A parameter of the PARAMETER_SECTION, and its form in the engine."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from runrecon.admb.conventions import Floats
from runrecon.admb.library.arrays import ARRAYS, Value, flat
from runrecon.model.parameters import Parameter
from runrecon.model.recording.arrays import Indexed
from runrecon.model.values import Axes, element_labels, shape_of


@dataclass(frozen=True)
class Declared:
    """A parameter's declaration, with bounds and a phase for each element, row after row.

    Attributes:
        axes: Its indices. A ragged array has one axis, with labels such as "2,5".
        dev: It is a dev_vector, which ADMB centres.
        random: It is a random effect.
    """

    axes: Axes
    lower: Floats
    upper: Floats
    phase: Floats
    dev: bool
    random: bool

    def position_of(self, indices: tuple[int, ...]) -> int | None:
        """Return the position of the first element whose indices begin with these, or None."""
        prefix = "".join(f"{index}," for index in indices)
        return next((i for i, label in enumerate(element_labels(self.axes)) if f"{label},".startswith(prefix)), None)

    def parameter(self, values: Value) -> Parameter:
        """Return the engine's parameter with these starts. As in ADMB, a fixed one may lie beyond its bounds."""
        start, fixed = np.asarray(flat(values)), self.phase < 1
        lower = np.where(fixed, np.fmin(self.lower, start), self.lower)
        upper = np.where(fixed, np.fmax(self.upper, start), self.upper)
        start, lower, upper, phase = (x.reshape(shape_of(self.axes)) for x in (start, lower, upper, self.phase))
        return Parameter(*self.axes, start=start, lower=lower, upper=upper, phase=phase, random=self.random)


def axes_of(values: Value) -> Axes:
    """Return the axes of a number or array, in the form of `Declared.axes`."""
    if not isinstance(values, ARRAYS):
        return ()
    if isinstance(values, Indexed):
        return tuple(map(tuple, values.axes))
    return (
        tuple(f"{i},{label}" for i, row in enumerate(values, values.first) for label in element_labels(axes_of(row))),
    )


def per_element(given: Value, like: Any) -> Floats:
    """Return a value for each element of `like`. If `given` is an array, it goes by the leading indices."""
    if not isinstance(given, ARRAYS):
        return np.full(len(flat(like)), given, float)
    return np.concatenate([np.empty(0), *(per_element(given[i], row) for i, row in enumerate(like, like.first))])
