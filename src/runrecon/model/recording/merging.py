"""One value from the two that a variable has on the two sides of a branch."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording import cells as bulk
from runrecon.model.recording.arrays import Indexed, cells_of, wrap
from runrecon.model.recording.journal import MISSING
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import SCALARS, Symbol, Unusable, cell_of
from runrecon.model.recording.tape import current

FEW = 8  # Elements that are merged one by one


@dataclass(slots=True)
class Seen:
    """An array, with its cells as they are on one path."""

    array: Indexed
    cells: np.ndarray


def chosen(test: complex, a: Any, b: Any, name: str) -> Any:
    """`a` where the test holds, and `b` elsewhere."""
    if isinstance(a, Seen) and isinstance(b, Seen) and a.array.axes == b.array.axes:
        return _chosen_array(test, a, b, name)
    a, b = (side.array if isinstance(side, Seen) else side for side in (a, b))
    if a is b:
        return a
    if a is MISSING or b is MISSING:
        # A sound program uses it only under the same test. Should a number be used elsewhere, NaN shows it.
        known = b if a is MISSING else a
        if not isinstance(known, Symbol | float):
            return known
        a, b = (np.nan if side is MISSING else side for side in (a, b))
    if isinstance(a, SCALARS) and isinstance(b, SCALARS):
        first, second = cell_of(a), cell_of(b)
        return a if first == second else Symbol(chosen_cell(test, first, second, name))
    if type(a) is type(b) and (merged := _alike(test, a, b, name)) is not None:
        return merged
    return a if isinstance(a, Unusable) else b if isinstance(b, Unusable) else _unusable(name)


def _unusable(name: str) -> Unusable:
    return Unusable(
        f"After the branch on a parameter in line {current.tape.frame.f_lineno}, {name or 'the result'} would be one "
        "of two things that cannot be merged. Both sides must leave a number, or an array with the same indices."
    )


def _chosen_array(test: complex, first: Seen, second: Seen, name: str) -> Indexed:
    a, b = first.array, second.array
    if a is b or (a._memory is b._memory and np.array_equal(a._memory.places(a._cells), b._memory.places(b._cells))):
        return a
    merged = wrap(
        bulk.selected(test, first.cells, second.cells, name), a._starts, a._kind if a._kind is b._kind else float
    )
    for side in a, b:
        merged._memory.copies(side._memory, side._cells, max(current.tape.frame.f_lineno, 1))
    return merged


def _alike(test: complex, a: Any, b: Any, name: str) -> Any:
    if isinstance(a, Indexed) and a.axes == b.axes:
        return _chosen_array(test, Seen(a, a._cells), Seen(b, b._cells), name)
    if isinstance(a, np.ndarray | jax.Array) and a.shape == b.shape and a.dtype.kind in "biuf":
        return a if np.array_equal(a, b) else wrap(bulk.selected(test, cells_of(a), cells_of(b), name))
    if isinstance(a, list | tuple | Ragged) and len(a) == len(b) and getattr(a, "first", 0) == getattr(b, "first", 0):
        items = [chosen(test, x, y, name) for x, y in zip(a, b, strict=True)]
        if isinstance(a, Ragged):
            return None if any(isinstance(row, Unusable) for row in items) else Ragged(items, a.first)
        return getattr(type(a), "_make", type(a))(items)
    if isinstance(a, dict):
        lone = _unusable(name)
        return {key: chosen(test, a.get(key, lone), b.get(key, lone), name) for key in a | b}
    if isinstance(a, eqx.Module):
        (first, layout), (second, other) = map(eqx.tree_flatten_one_level, (a, b))
        return jax.tree.unflatten(layout, chosen(test, first, second, name)) if layout == other else None
    return a if isinstance(a, str | range | set) and a == b else None


def chosen_contents(test: complex, a: Any, b: Any) -> Any:
    """What a list, dict, set or NumPy array is to hold, given a copy from each side."""
    if isinstance(a, deque):
        a, b = list(a), list(b)
    if isinstance(a, list) and len(a) != len(b):
        reason = (
            f"This list's length depends on the branch on a parameter in line {current.tape.frame.f_lineno}. "
            "Append on both sides, or assign to an array from runrecon.zeros."
        )
        return [Unusable(reason)] * max(len(a), len(b))
    if isinstance(a, list | dict):
        return chosen(test, a, b, "an item")
    if not (a == b if isinstance(a, set) else a.tobytes() == b.tobytes()):
        kind = "set" if isinstance(a, set) else "NumPy array"
        raise InputError(f"This branch on a parameter changes a {kind}. Use an array from runrecon.zeros.")
    return a


def chosen_cells(test: complex, a: np.ndarray, b: np.ndarray, tag: Any) -> Any:
    if len(a) > FEW:
        return bulk.selected(test, a, b, tag)
    return [x if x == y else chosen_cell(test, x, y, tag) for x, y in zip(a.tolist(), b.tolist(), strict=True)]


def chosen_cell(test: complex, a: complex, b: complex, tag: Any) -> complex:
    """Where both sides add to one total, the choice is between what they add. A running sum then stays a sum."""
    tape, ends = current.tape, [a, b]
    added: tuple[list[tuple[complex, bool]], ...] = [], []
    while ends[0] != ends[1]:
        side = int(ends[0].imag < ends[1].imag)
        if ends[side].imag <= test.imag or ends[side] not in tape.sums:
            return tape.one("select", test, a, b, tag=tag)
        ends[side], term, subtracted = tape.sums[ends[side]]
        added[side].append((term, subtracted))
    totals = []
    for side, terms in enumerate(added):
        total: complex = terms.pop()[0] if terms and not terms[-1][1] else 0.0
        for term, subtracted in reversed(terms):
            total = tape.one("subtract" if subtracted else "add", total, term, tag=(tag, side))
        totals.append(total)
    return tape.one("add", ends[0], tape.one("select", test, *totals, tag=tag), tag=tag)
