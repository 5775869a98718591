"""Controls: a template's constants, which settings may change without recompiling."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from runrecon.errors import listing, suggestion
from runrecon.model.settings import Settings, is_number, undotted
from runrecon.model.values import PerElement, Values, as_axes, element_labels, spread


class Control:
    """A constant of the model, such as an assumed CV or a likelihood weight.

    Args:
        axes: The labels of each axis; none for a single number.
        default: One number, one for each element, or a mapping from label to number.
        about: What it is. Messages quote it.
        minimum: The smallest value that settings may give.
        maximum: The largest.
        positive: Refuse zero and less.
    """

    def __init__(
        self,
        *axes: Iterable[Any],
        default: PerElement,
        about: str = "",
        minimum: float = -math.inf,
        maximum: float = math.inf,
        positive: bool = False,
    ) -> None:
        self.axes = as_axes(axes)
        self.default = spread(default, self.axes, "default")
        self.about = about
        self.minimum, self.maximum = minimum, maximum
        self.positive = positive


def resolve_controls(
    declared: Mapping[str, Control], settings: Settings, from_file: Mapping[str, Any]
) -> tuple[Values, dict[str, Any]]:
    """Return the controls in force, for the template and as a section of settings. Settings override the data file."""
    arrays = {name: control.default.copy() for name, control in declared.items()}
    for name, given in from_file.items():
        axes = declared[name].axes
        values = dict(zip(element_labels(axes), spread(given, axes, name).ravel().tolist(), strict=True))
        _apply(f"The data file's {name}", declared[name], values if axes else values[""], arrays[name], settings)
    for name, given in settings.controls.items():
        if name in declared:
            _apply(f"[controls] {name}", declared[name], given, arrays[name], settings)
        else:
            settings.faults.append(f"[controls] {name} is not a control of this model. {suggestion(name, declared)}")
    layout = tuple((name, control.axes) for name, control in declared.items())
    in_force = {
        name: dict(zip(element_labels(axes), arrays[name].ravel().tolist(), strict=True))
        if axes
        else float(arrays[name])
        for name, axes in layout
    }
    return Values(layout, tuple(arrays.values())), in_force


def _apply(name: str, control: Control, given: Any, array: np.ndarray, settings: Settings) -> None:
    """Write a number, or numbers by label, into a control's array. What is not valid goes in `settings.faults`."""
    labels = element_labels(control.axes)
    by_label = undotted(given) if isinstance(given, Mapping) and control.axes else {None: given}
    about = f" ({control.about})" if control.about else ""
    faults = settings.faults
    for label, value in by_label.items():
        place = name + ("" if label is None else f".{label}")
        if label is not None and label not in labels:
            settings.unknown(f"{place}: there is no label {label}. {suggestion(label, labels)}")
        elif not is_number(value) or math.isinf(value):
            choice = f", or numbers by label, as in {{label = 1}}, for {listing(labels)}" if control.axes else ""
            faults.append(f"{place} = {value!r} must be a number{choice}.")
        elif value < control.minimum or (control.positive and value <= 0):
            least = "above 0" if control.positive else f"at least {control.minimum:g}"
            faults.append(f"{place} = {value!r} must be {least}{about}.")
        elif value > control.maximum:
            faults.append(f"{place} = {value!r} must be at most {control.maximum!r}{about}.")
        else:
            array.flat[slice(None) if label is None else labels.index(label)] = value
