"""Calling a JAX function on whole arrays, as one recorded operation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from runrecon.model.recording.arrays import Indexed, cells_of, has_indices, type_of, wrap
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.reaching import LIBRARIES
from runrecon.model.recording.symbols import Symbol
from runrecon.model.recording.tape import Refusal, Tape, current, using


@dataclass(frozen=True)
class Slot:
    """Where an array goes among the arguments."""

    shape: tuple[int, ...]
    kind: Any


@dataclass(frozen=True)
class Applied:
    """A function with all but its arrays bound: from one flat vector to another."""

    function: Callable[..., Any]
    structure: Any
    leaves: tuple[Any, ...]

    def results(self, flat: Any) -> Any:
        leaves, at = list(self.leaves), 0
        for i, slot in enumerate(leaves):
            if isinstance(slot, Slot):
                size = math.prod(slot.shape)
                leaves[i], at = flat[at : at + size].reshape(slot.shape).astype(slot.kind), at + size
        arguments, options = jax.tree.unflatten(self.structure, leaves)
        return self.function(*arguments, **options)

    def __call__(self, flat: Any) -> Any:
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(self.results(flat))])


def is_recorded(value: Any) -> bool:
    return isinstance(value, Indexed | Symbol)


def apply(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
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
            leaves[i] = Slot(getattr(leaf, "shape", ()), kind)
    flat = np.concatenate(parts)
    tape = current.tape
    with using(Tape(recording=False)), jax.enable_x64(True):
        if not symbolic(flat):
            results = Applied(function, structure, tuple(leaves)).results(jnp.asarray(flat.real))
            return jax.tree.map(lambda result: _indexed(cells_of(result), result, indexed), results)
        applied = Applied(_settled(function, tape), structure, tuple(leaves))
        shapes, layout = _shapes(applied, len(flat))
    ends = np.cumsum([0, *(shape.size for shape in shapes)])
    cells = tape.many(applied, flat[None], fan=int(ends[-1])) if ends[-1] else flat[:0]
    pieces = zip(shapes, ends[:-1], ends[1:], strict=True)
    return layout.unflatten([_indexed(cells[a:b].reshape(shape.shape), shape, indexed) for shape, a, b in pieces])


def _settled(function: Any, tape: Tape) -> Any:
    """The function runs after the recording, when a variable that it shares may have moved on."""
    own = isinstance(function, FunctionType) and str(function.__module__).partition(".")[0] not in LIBRARIES
    if (own and function.__closure__) or isinstance(function, partial):
        raise Refusal("The function given to apply() uses variables from around it. Pass them as its arguments.")
    if own and not function.__defaults__ and not function.__kwdefaults__:
        return tape.functions.setdefault(("applied", function.__code__), function)
    return function


@lru_cache(maxsize=256)
def _shapes(applied: Applied, size: int) -> tuple[list[Any], Any]:
    return jax.tree.flatten(jax.eval_shape(applied.results, jax.ShapeDtypeStruct((size,), float)))


def _indexed(cells: np.ndarray, result: Any, arguments: list[Indexed]) -> Any:
    alike = [argument._starts for argument in arguments if argument.shape == cells.shape]
    starts = alike[0] if alike else (arguments[0].first if arguments else 0,) * cells.ndim
    return wrap(cells, starts, type_of(result))
