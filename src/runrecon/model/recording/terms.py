"""Likelihood terms and quantities that are stated in a recording, where there are no JAX arrays to make them of."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from runrecon.model.likelihood import Term
from runrecon.model.quantities import Quantity
from runrecon.model.recording.applying import apply, is_recorded
from runrecon.model.recording.arrays import Indexed, cells_of, wrap
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.tape import Tape, using


class Stated(eqx.Module):
    """A call that makes a term, put off until the program has run."""

    make: Callable[..., Any] = eqx.field(static=True)
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def made(self) -> Any:
        return self.make(*self.arguments, **self.options)

    def nll(self) -> Any:
        return apply(_method, self, "nll")

    def fitted(self) -> Any:
        return apply(_method, self, "fitted")

    def residuals(self) -> Any:
        return apply(_method, self, "residuals")


def _method(term: Stated, name: str) -> Any:
    return getattr(term.made(), name)()


def makes_a_term(function: Any) -> bool:
    if isinstance(function, type):
        return issubclass(function, Term)
    return str(getattr(function, "__module__", "")).startswith("runrecon.model.terms.")


def stated(make: Callable[..., Any], /, *arguments: Any, **options: Any) -> Stated:
    def held(value: Any) -> Any:
        copied = isinstance(value, Indexed | np.ndarray | list)
        return wrap(cells_of(value).copy(), getattr(value, "_starts", None)) if copied else value

    term = Stated(make, tuple(map(held, arguments)), {name: held(value) for name, value in options.items()})
    # Arguments of the wrong shape are refused now, while the line is known.
    leaves, structure = jax.tree.flatten(term, is_recorded)
    shapes = {i: jax.ShapeDtypeStruct(leaf.shape, float) for i, leaf in enumerate(leaves) if is_recorded(leaf)}
    with using(Tape(recording=False)):
        jax.eval_shape(
            lambda given: jax.tree.unflatten(structure, map(given.get, range(len(leaves)), leaves)).made(), shapes
        )
    return term


def quantity(value: Any, *axes: Any, offset: Any = 0.0, **options: Any) -> Quantity:
    """An indexed array gives its own labels, except that what counts from 0 is numbered from 1 as usual."""
    value = value.ravel() if isinstance(value, Ragged) else value
    if not axes and isinstance(value, Indexed):
        axes = tuple(axis if axis.start else range(1, len(axis) + 1) for axis in value.axes)
    cells = cells_of(value).copy()
    result = Quantity(np.zeros(cells.shape), *axes, **options)
    vars(result).update(value=wrap(cells), offset=wrap(np.broadcast_to(cells_of(offset), cells.shape).copy()))
    return result
