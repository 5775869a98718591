"""Calls of JAX code from a recording: a function on whole arrays, a likelihood term or a reported quantity.

There are no JAX arrays while a function is recorded. So `apply` records the whole call as one node, and the making
of a term is deferred until the program has run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from runrecon.model.likelihood import Term
from runrecon.model.quantities import Quantity
from runrecon.model.recording.arrays import Indexed, cells_of, has_indices, type_of, wrap
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.reachability import LIBRARIES
from runrecon.model.recording.symbols import Symbol
from runrecon.model.recording.tape import Cells, Refusal, Tape, current, using
from runrecon.model.recording.user_values import UserValue


@dataclass(frozen=True)
class ArraySlot:
    """The place of an array among a call's arguments, with its shape and the type of its elements."""

    shape: tuple[int, ...]
    kind: type


@dataclass(frozen=True)
class FlatFunction:
    """A call with all but its arrays bound, as a function from one flat vector to another.

    Attributes:
        structure: The tree structure of the call's (positional, keyword) arguments.
        leaves: Their leaves, with an `ArraySlot` for each array.
    """

    function: Callable[..., UserValue]
    structure: Any
    leaves: tuple[UserValue, ...]

    def results(self, flat: Float[Array, " operand"]) -> PyTree:
        """Return what the function returns, given the elements of all of its arrays."""
        leaves = list(self.leaves)
        start = 0
        for i, slot in enumerate(leaves):
            if isinstance(slot, ArraySlot):
                size = math.prod(slot.shape)
                leaves[i] = flat[start : start + size].reshape(slot.shape).astype(slot.kind)
                start += size
        arguments, options = jax.tree.unflatten(self.structure, leaves)
        return self.function(*arguments, **options)

    def __call__(self, flat: Float[Array, " operand"]) -> Float[Array, " result"]:
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(self.results(flat))])


def is_recorded(value: object) -> bool:
    return isinstance(value, Indexed | Symbol)


def apply(function: Callable[..., UserValue], *arguments: object, **options: object) -> UserValue:
    """Call any JAX function on whole arrays, as in `apply(jnp.linalg.inv, covariance)`.

    A result takes the indices of an argument of its shape. Failing that, it starts where the first array does.
    """
    leaves, structure = jax.tree.flatten((arguments, options), is_leaf=is_recorded)
    indexed = [leaf for leaf in leaves if has_indices(leaf)]
    parts = [np.zeros(0, complex)]
    for i, leaf in enumerate(leaves):
        if is_recorded(leaf) or isinstance(leaf, float | np.ndarray | jax.Array):
            parts.append(cells_of(leaf).ravel())
            kind = float if isinstance(leaf, Symbol) else type_of(leaf)
            leaves[i] = ArraySlot(getattr(leaf, "shape", ()), kind)
    flat = np.concatenate(parts)
    tape = current.tape
    with using(Tape(recording=False)), jax.enable_x64(True):
        if not symbolic(flat):
            results = FlatFunction(function, structure, tuple(leaves)).results(jnp.asarray(flat.real))
            return jax.tree.map(lambda result: _wrap_result(cells_of(result), result, indexed), results)
        applied = FlatFunction(_deduplicated(function, tape), structure, tuple(leaves))
        shapes, layout = _result_shapes(applied, len(flat))
    ends = np.cumsum([0, *(shape.size for shape in shapes)])
    cells = tape.record_many(applied, flat[None], fan=int(ends[-1])) if ends[-1] else flat[:0]
    pieces = zip(shapes, ends[:-1], ends[1:], strict=True)
    return layout.unflatten([_wrap_result(cells[a:b].reshape(shape.shape), shape, indexed) for shape, a, b in pieces])


def _deduplicated(function: Callable[..., UserValue], tape: Tape) -> UserValue:
    """Return the function to record: one object for all that share their code, so that their nodes share a site.

    A closure is refused, since it runs after the recording, when a variable that it shares may have changed.
    """
    own = isinstance(function, FunctionType) and str(function.__module__).partition(".")[0] not in LIBRARIES
    if (own and function.__closure__) or isinstance(function, partial):
        raise Refusal("The function given to apply() uses variables from around it. Pass them as its arguments.")
    if own and not function.__defaults__ and not function.__kwdefaults__:
        return tape.functions.setdefault(("applied", function.__code__), function)
    return function


@lru_cache(maxsize=256)
def _result_shapes(applied: FlatFunction, size: int) -> tuple[list[Any], Any]:
    """Return the shape and type of each array that the call returns, and their tree structure."""
    return jax.tree.flatten(jax.eval_shape(applied.results, jax.ShapeDtypeStruct((size,), float)))


def _wrap_result(cells: Cells, result: object, arguments: list[Indexed]) -> UserValue:
    """Return the cells as an array with the indices that `apply` promises, and the element type of `result`."""
    alike = [argument._starts for argument in arguments if argument.shape == cells.shape]
    first = arguments[0].first if arguments else 0
    starts = alike[0] if alike else (first,) * cells.ndim
    return wrap(cells, starts, type_of(result))


class DeferredTerm(eqx.Module):
    """A call that makes a likelihood term, put off until the program has run."""

    make: Callable[..., UserValue] = eqx.field(static=True)
    arguments: tuple[UserValue, ...]
    options: dict[str, UserValue]

    def evaluate(self) -> UserValue:
        """Return the term. By now the arguments must be JAX arrays."""
        return self.make(*self.arguments, **self.options)

    def nll(self) -> UserValue:
        return apply(_call_term_method, self, "nll")

    def fitted(self) -> UserValue:
        return apply(_call_term_method, self, "fitted")

    def residuals(self) -> UserValue:
        return apply(_call_term_method, self, "residuals")


def _call_term_method(term: DeferredTerm, name: str) -> UserValue:
    return getattr(term.evaluate(), name)()


def makes_a_term(function: Callable[..., UserValue]) -> bool:
    """Return whether this is a class of term, or one of the functions in `runrecon.model.terms`."""
    if isinstance(function, type):
        return issubclass(function, Term)
    return str(getattr(function, "__module__", "")).startswith("runrecon.model.terms.")


def defer_term(make: Callable[..., UserValue], /, *arguments: object, **options: object) -> DeferredTerm:
    """Return the deferred call, with a copy of each array argument as it is now."""

    def snapshot(value: object) -> UserValue:
        copied = isinstance(value, Indexed | np.ndarray | list)
        return wrap(cells_of(value).copy(), getattr(value, "_starts", None)) if copied else value

    term = DeferredTerm(
        make, tuple(map(snapshot, arguments)), {name: snapshot(value) for name, value in options.items()}
    )
    # Arguments of the wrong shape are refused now, while the line is known.
    leaves, structure = jax.tree.flatten(term, is_recorded)
    shapes = {i: jax.ShapeDtypeStruct(leaf.shape, float) for i, leaf in enumerate(leaves) if is_recorded(leaf)}

    def make_from(arrays: dict[int, Array]) -> UserValue:
        return jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]).evaluate()

    with using(Tape(recording=False)):
        jax.eval_shape(make_from, shapes)
    return term


def recorded_quantity(value: object, *axes: UserValue, offset: object = 0.0, **options: UserValue) -> Quantity:
    """Return a `Quantity` that holds recorded values.

    An indexed array gives its own labels, except that an axis that counts from 0 is numbered from 1 as usual.
    """
    value = value.ravel() if isinstance(value, Ragged) else value
    if not axes and isinstance(value, Indexed):
        axes = tuple(axis if axis.start else range(1, len(axis) + 1) for axis in value.axes)
    cells = cells_of(value).copy()
    result = Quantity(np.zeros(cells.shape), *axes, **options)
    vars(result).update(value=wrap(cells), offset=wrap(np.broadcast_to(cells_of(offset), cells.shape).copy()))
    return result
