"""What a ported model's objects hold at one moment: copying, comparing and restoring it."""

import copy
import pickle
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from runrecon.admb.conventions import Floats, Mask
from runrecon.admb.library.arrays import ARRAYS, Value, flat, refill
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.text import Stream
from runrecon.model.observations import Observations
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import NUMBERS

State = dict[str, Any]  # Objects by their attribute's name
ROUNDING = 1e-11  # Relative


class ElementChanges(NamedTuple):
    """New values for those elements of an array, taken row after row, that `where` marks."""

    where: Mask
    values: Floats


def copied(m: Objects) -> Objects:
    """Return objects that can be changed without changing these."""
    result = object.__new__(Objects)
    own = {name: item for name, item in vars(m).items() if name != "_run" and not isinstance(item, Observations)}
    vars(result).update(vars(m), **copy.deepcopy(own))
    result._run = replace(m._run, streams={})
    return result


def state_of(m: Objects, names: Collection[str]) -> State:
    """Return those of the named objects that can bear on an evaluation. They are not copied."""
    return {
        name: item for name, item in vars(m).items() if name in names and not isinstance(item, Observations | Stream)
    }


def numbers(item: Value) -> Floats:
    """Return a copy of every element of a number or array."""
    return np.array(flat(item), float) if isinstance(item, ARRAYS) else np.array([item], float)


def close(first: Floats, second: Floats) -> Mask:
    """Return a mask of the elements that are equal but for rounding. NaN equals NaN."""
    with np.errstate(all="ignore"):
        return np.isclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


def is_alike(first: Any, second: Any) -> bool:
    """Return whether two values of an object are equal but for rounding."""
    if _same_shape(first, second):
        return bool(close(numbers(first), numbers(second)).all())
    try:
        return pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, AttributeError, TypeError):  # Such as a function that the procedure makes
        return True


def differing(first: State, second: State) -> list[str]:
    """Return the names of the objects that are not alike in the two, or that one lacks."""
    return [name for name in first | second if not is_alike(first.get(name), second.get(name))]


def common(first: Any, second: Any, otherwise: Any) -> Any:
    """Return what two values of an object have in common, with `otherwise` for the rest."""
    if is_alike(first, second):
        return first
    if not (isinstance(first, ARRAYS) and _same_shape(first, second) and _same_shape(first, otherwise)):
        return otherwise
    result, values = first.copy(), numbers(first)
    refill(result, np.where(close(values, numbers(second)), values, numbers(otherwise)))
    return result


def changes_between(old: State, new: State) -> dict[str, Any]:
    """Return what `apply_changes` needs to turn the one into the other."""
    changes = {}
    for name, item in new.items():
        if is_alike(old.get(name), item):
            continue
        if isinstance(item, ARRAYS) and _same_shape(old.get(name), item):
            changes[name] = ElementChanges(~close(numbers(old[name]), numbers(item)), numbers(item))
        else:
            changes[name] = item
    return changes


def apply_changes(m: Objects, changes: Mapping[str, Any]) -> None:
    """Make the changes that `changes_between` has found."""
    for name, change in changes.items():
        if isinstance(change, ElementChanges):
            target = getattr(m, name)
            refill(target, np.where(change.where, change.values, flat(target)))
        else:
            setattr(m, name, change if isinstance(change, NUMBERS) else copy.deepcopy(change))


def _same_shape(first: Any, second: Any) -> bool:
    """Return whether both are numbers, or arrays with the same indices."""
    if isinstance(first, Indexed) and isinstance(second, Indexed):
        return first.axes == second.axes
    if isinstance(first, Ragged) and isinstance(second, Ragged):
        return (first.first, len(first)) == (second.first, len(second)) and all(map(_same_shape, first, second))
    return isinstance(first, NUMBERS) and isinstance(second, NUMBERS)
