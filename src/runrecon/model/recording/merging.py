"""One value from the two that a variable has on the two sides of a branch."""

import copy
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from runrecon.model.recording import cells as bulk
from runrecon.model.recording import checking
from runrecon.model.recording.arrays import Indexed, by_position, cells_of, has_indices, type_of, wrap
from runrecon.model.recording.journal import MISSING, Contents, same
from runrecon.model.recording.kinds import REAL, kind_of
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import SCALARS, Symbol, Unusable, cell_of
from runrecon.model.recording.tape import Refusal, current

FEW = 8  # Elements that are merged one by one


@dataclass(slots=True)
class Seen:
    """An array, with its cells as they are on one path."""

    array: Any
    cells: np.ndarray


def chosen(test: complex, a: Any, b: Any, name: str) -> Any:
    """`a` where the test holds, and `b` elsewhere."""
    first, second = (side.cells if isinstance(side, Seen) else None for side in (a, b))
    a, b = (side.array if isinstance(side, Seen) else side for side in (a, b))
    if a is b:
        return a
    if a is MISSING or b is MISSING:
        # A sound program uses it only under the same test. Should a number be used elsewhere, NaN shows it.
        known = b if a is MISSING else a
        if not isinstance(known, Symbol | float):
            return known
        a, b = (np.nan if side is MISSING else side for side in (a, b))
        return Symbol(chosen_cell(test, cell_of(a), cell_of(b), name), kind_of(known))
    if isinstance(a, SCALARS) and isinstance(b, SCALARS):
        return _chosen_number(test, a, b, name)
    if (axes := _axes(a)) is not None and axes == _axes(b):
        sides = Seen(a, cells_of(a) if first is None else first), Seen(b, cells_of(b) if second is None else second)
        return _chosen_array(test, *sides, name)
    if type(a) is type(b) and (merged := _alike(test, a, b, name)) is not None:
        return merged
    return a if isinstance(a, Unusable) else b if isinstance(b, Unusable) else _unusable(name)


def _unusable(name: str) -> Unusable:
    shown = "the result" if name in ("", "__result__") else name
    return Unusable(
        f"After the branch on a parameter in line {current.tape.place()[1]}, {shown} would be one "
        "of two things that cannot be merged. Both sides must leave a number, or an array with the same indices."
    )


def _chosen_number(test: complex, a: Any, b: Any, name: str) -> Any:
    first, second = cell_of(a), cell_of(b)
    kinds = kind_of(a), kind_of(b)
    kind = kinds[0] if kinds[0] is kinds[1] else kinds[0] | kinds[1]
    if first != second:
        return Symbol(chosen_cell(test, first, second, name), REAL if kind == REAL else kind)
    if type(a) is Symbol:
        return Symbol(first, kind)
    return a if a == b else _unusable(name)  # Two integers can be too large for floats to tell apart.


def _axes(value: Any) -> tuple[range, ...] | None:
    """Return the indices of an array of numbers, of any kind, and None for anything else."""
    if isinstance(value, Indexed):
        return value.axes
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return tuple(map(range, value.shape))
    return None


def _chosen_array(test: complex, first: Seen, second: Seen, name: str) -> Any:
    a, b = first.array, second.array
    if isinstance(a, Indexed) and isinstance(b, Indexed):
        if a._memory is b._memory and np.array_equal(a._memory.places(a._cells), b._memory.places(b._cells)):
            return a
    elif type(a) is type(b) and np.array_equal(a, b):
        checking.stands_in(merged := a.copy(), a, b)
        return merged
    starts = tuple(axis.start for axis in _axes(a) or ())
    merged = wrap(bulk.selected(test, first.cells, second.cells, name), starts, type_of([a, b]))
    if not isinstance(merged, Indexed):
        return merged
    memory = merged._memory
    for side, condition in (a, test), (b, current.tape.one("logical_not", test, tag=name)):
        if isinstance(side, Indexed):
            memory.link(memory.places(merged._cells), side._memory, side._memory.places(side._cells), condition)
        elif isinstance(side, np.ndarray):
            checking.stands_in(merged, side)
            memory.shared = True
    memory.mixed |= type_of(a) is not type_of(b)
    return merged if has_indices(a) or has_indices(b) else by_position(merged)


def _alike(test: complex, a: Any, b: Any, name: str) -> Any:
    """Return the merged form of two things of one type, or None if there is none."""
    if isinstance(a, list | tuple | Ragged) and len(a) == len(b) and getattr(a, "first", 0) == getattr(b, "first", 0):
        items = [chosen(test, x, y, name) for x, y in zip(a, b, strict=True)]
        if isinstance(a, Ragged):
            return None if any(isinstance(row, Unusable) for row in items) else Ragged(items, a.first)
        merged = getattr(type(a), "_make", type(a))(items)
    elif isinstance(a, dict):
        merged = copy.copy(a)
        Contents(merged).write(_chosen_items(test, a, b, name))
        _doubt_keys(merged, a, b)
    elif isinstance(a, eqx.Module):
        (first, layout), (second, other) = map(eqx.tree_flatten_one_level, (a, b))
        items = [chosen(test, x, y, name) for x, y in zip(first, second, strict=False)]
        return jax.tree.unflatten(layout, items) if layout == other else None
    elif isinstance(a, str | range | set) and a == b:
        merged = copy.copy(a)
    else:
        return None
    if isinstance(a, list | dict | set):
        checking.stands_in(merged, a, b)
    return merged


def _chosen_items(test: complex, a: dict[Any, Any], b: dict[Any, Any], name: str) -> dict[Any, Any]:
    def item(side: dict[Any, Any], key: Any) -> Any:
        if key in side or isinstance(side, Counter):
            return side[key]
        factory = getattr(side, "default_factory", None)
        return factory() if factory in (int, float) else _unusable(name)

    return {key: chosen(test, item(a, key), item(b, key), name) for key in {**a, **b}}


def _doubt_keys(merged: dict[Any, Any], a: dict[Any, Any], b: dict[Any, Any]) -> None:
    if list(a) == list(b):
        return
    start = f"The branch on a parameter in line {current.tape.place()[1]} decides"
    if a.keys() == b.keys():
        reason = f"{start} the order of this dict's keys. Set them in one order on both sides."
        checking.doubt(merged, reason, checking.IN_ANY_ORDER)
    else:
        allowed = checking.BY_KEY - {".get"} if hasattr(a, "__missing__") else checking.BY_KEY
        checking.doubt(merged, f"{start} which keys this dict has. Give each a value before the branch.", allowed)


def chosen_contents(test: complex, place: Contents, a: Any, b: Any) -> Any:
    """Return what a list, dict, set or NumPy array is to hold, given a copy from each side."""
    if same(a, b):
        return a
    if isinstance(a, dict):
        _doubt_keys(place.owner, a, b)
        return _chosen_items(test, a, b, "an item")
    if not isinstance(a, list | deque):
        kind = "set" if isinstance(a, set) else "NumPy array"
        raise Refusal(f"This branch on a parameter changes a {kind}. Use an array from runrecon.zeros.")
    if len(a) == len(b):
        return [chosen(test, x, y, "an item") for x, y in zip(a, b, strict=True)]
    reason = (
        f"This list's length depends on the branch on a parameter in line {current.tape.place()[1]}. "
        "Append on both sides, or assign to an array from runrecon.zeros."
    )
    if not place.ours:
        checking.doubt(place.owner, reason, checking.GROWING)
    return [Unusable(reason)] * max(len(a), len(b))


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
