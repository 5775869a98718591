"""Named, labelled arrays: how a template sees its parameters and controls."""

import itertools
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from runrecon.errors import InputError, listing, suggestion
from runrecon.model.array_types import AnyArray

Label = str | int
Axes = tuple[tuple[Label, ...], ...]
Layout = tuple[tuple[str, Axes], ...]  # The blocks of a flat vector, in order.
PerElement = ArrayLike | Mapping[Any, ArrayLike]  # One number, one for each element, or a mapping from label


def as_axes(axes: Iterable[Iterable[Any]]) -> Axes:
    """Return hashable labels for each axis, from any lists, ranges or arrays."""
    result = []
    for axis in axes:
        if type(axis) is not tuple and (isinstance(axis, str) or not isinstance(axis, Iterable)):
            raise InputError(f"Labels must be a list, such as the years, not {axis!r}. Pass values by keyword.")
        labels = tuple(axis)
        if not set(map(type, labels)) <= {int, str}:
            labels = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
        if len(set(labels)) < len(labels):
            raise InputError(f"The labels {listing(labels)} repeat. Give each element its own.")
        result.append(labels)
    return tuple(result)


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes))


def size_of(axes: Axes) -> int:
    return math.prod(map(len, axes))


@lru_cache(maxsize=1024)
def element_labels(axes: Axes) -> tuple[str, ...]:
    """Return each element's label in row-major order: "" for a scalar, and otherwise such as "1976" or "1976,3"."""
    return tuple(",".join(map(str, labels)) for labels in itertools.product(*axes))


@lru_cache(maxsize=1024)
def element_names(layout: Layout) -> tuple[str, ...]:
    """Return each element's full name, such as `log_wesc[w.kwe]`."""
    return tuple(f"{name}[{label}]" if axes else name for name, axes in layout for label in element_labels(axes))


def spread(value: PerElement, axes: Axes, what: str) -> Float[np.ndarray, "*axes"]:
    """Return a new float64 array over the axes, from a number, an array or a mapping from label to number."""
    if type(value) is not np.ndarray and isinstance(value, Mapping):
        by_label = {str(label): number for label, number in value.items()}
        missing = [label for label in element_labels(axes) if label not in by_label]
        if missing:
            raise InputError(f"{what} has no value for {listing(missing)}. Give one for every label.")
        value = np.reshape([by_label[label] for label in element_labels(axes)], shape_of(axes))
    result = np.empty(shape_of(axes))
    try:
        result[...] = value
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be one number, or one for each label (shape {result.shape}), not {value!r}."
        ) from None
    return result


class Values(eqx.Module):
    """A pytree of parameters or controls.

    `p.log_q` and `p["log_q"]` give a whole block; `p["log_q[restricted]"]` gives one element.
    """

    _layout: Layout = eqx.field(static=True)
    _arrays: tuple[Float[AnyArray, "..."], ...]

    def __getitem__(self, key: str) -> Array:
        for (name, axes), array in zip(self._layout, self._arrays, strict=True):
            if key == name:
                return array
            if key.startswith(f"{name}[") and key in (names := element_names(((name, axes),))):
                return array.reshape(-1)[names.index(key)]
        known = element_names(self._layout) if "[" in key else dict(self._layout)
        raise KeyError(f"{key} is not declared. {suggestion(key, known)}")

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None


def unflatten(layout: Layout, flat: Float[AnyArray, " element"]) -> Values:
    """Return the blocks of a flat vector, NumPy's or JAX's, by name."""
    arrays, offset = [], 0
    for _, axes in layout:
        size = size_of(axes)
        arrays.append(flat[offset : offset + size].reshape(shape_of(axes)))
        offset += size
    return Values(layout, tuple(arrays))
