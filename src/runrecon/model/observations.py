"""Labelled observations: the part of the data that is fitted, left out and simulated."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree
from numpy.typing import ArrayLike

from runrecon.errors import InputError
from runrecon.model.array_types import AnyArray
from runrecon.model.values import Label, as_axes
from runrecon.tables.table import BareTable


class Observations(eqx.Module):
    """Observed values by row (usually the year) and project, with NaN where there is none.

    Args:
        values: Shape (rows,) for one project, or (rows, columns).
        rows: The rows' labels.
        projects: One name for all of the values, or one for each column.
        details: What tells apart several columns of one project, such as the week.

    Attributes:
        weights: 1 for an observation that is fitted, 0 for one that is missing or left out.
    """

    # Each has the shape (row,) or (row, column). They are NumPy's arrays in `prepare`, and JAX's in `objective`.
    values: Float[AnyArray, "row ..."]
    weights: Float[AnyArray, "row ..."]
    rows: tuple[Label, ...] = eqx.field(static=True)
    projects: tuple[str, ...] = eqx.field(static=True)
    details: tuple[str, ...] = eqx.field(static=True)

    # equinox's own only wraps methods. There are none here, and leave-out reads these for every scenario.
    __getattribute__ = object.__getattribute__

    def __init__(
        self, values: ArrayLike, rows: Iterable[Label], projects: str | Sequence[str], details: Sequence[str] = ()
    ) -> None:
        self.values = np.array(values, dtype=float)
        self.weights = np.where(np.isnan(self.values), 0.0, 1.0)
        (self.rows,) = as_axes([rows])
        width = self.values.shape[1] if self.values.ndim == 2 else 1
        self.projects = (projects,) * width if isinstance(projects, str) else tuple(projects)
        self.details = tuple(details) or ("",) * width
        expected = (len(self.rows), len(self.projects))
        if (*self.values.shape, 1)[:2] != expected or self.values.ndim > 2 or len(self.details) != width:
            raise InputError(
                f"Observations of shape {self.values.shape} do not match {expected[0]} rows, {expected[1]} "
                f"projects and {len(self.details)} details. Put rows first, and name each column."
            )

    @property
    def used(self) -> Bool[AnyArray, "row ..."]:
        """True for each observation that is fitted."""
        return self.weights > 0

    @property
    def filled(self) -> Float[AnyArray, "row ..."]:
        """The values, with zero in place of those that are missing or left out."""
        return (np if isinstance(self.values, np.ndarray) else jnp).where(self.used, self.values, 0.0)


@dataclass
class Table(BareTable):
    """The input table as a template gets it: the declared columns by name, with `index` and `rows`.

    Attributes:
        declared: The [columns] section of the settings.
        attached: What the template's `read` gave beside the table.
    """

    declared: Mapping[str, Any] = field(default_factory=dict)
    attached: Any = None

    def observations(self, names: str | Sequence[str]) -> Observations:
        """Return one column or a list of columns as observations. Each column is a project."""
        return Observations(self[names], self.rows, names)


def unlabelled(values: Float[Array, "..."]) -> Observations:
    """Return an array of any shape, traced or not, as observations with no labels and every cell in use."""
    result = object.__new__(Observations)
    vars(result).update(values=values, weights=np.broadcast_to(1.0, values.shape), rows=(), projects=(), details=())
    return result


def _is_observations(node: object) -> bool:
    return isinstance(node, Observations)


def find_observations(data: PyTree) -> list[Observations]:
    """Return every block of observations in the data, in the order of their leaves."""
    return [leaf for leaf in jax.tree.leaves(data, is_leaf=_is_observations) if _is_observations(leaf)]


def map_observations(change: Callable[[Observations], Observations], data: PyTree) -> PyTree:
    """Return the data with `change` applied to each block of observations."""
    return jax.tree.map(lambda leaf: change(leaf) if _is_observations(leaf) else leaf, data, is_leaf=_is_observations)


def with_values(data: PyTree, values: Iterable[Float[AnyArray, "row ..."]]) -> PyTree:
    """Return the data with new values for each block of observations, in the order of `find_observations`."""
    each = iter(values)
    return map_observations(lambda block: replaced(block, values=next(each)), data)


def replaced(
    observations: Observations,
    *,
    values: Float[AnyArray, "row ..."] | None = None,
    weights: Float[AnyArray, "row ..."] | None = None,
) -> Observations:
    """Return observations with the same labels, and with these values or weights."""
    numbers = [
        observations.values if values is None else values,
        observations.weights if weights is None else weights,
    ]
    return jax.tree.unflatten(jax.tree.structure(observations), numbers)
