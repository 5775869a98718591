"""Following both sides of a test on a parameter, and merging their values (if-conversion).

The program runs along one path at a time. At such a test, or at a jump, a path is suspended with its variables and
its place in the journal. Where two paths meet again, whatever differs between them becomes a selection.
"""

import copy
import sys
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass
from types import CellType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from runrecon.model.recording import cells as bulk
from runrecon.model.recording import journal, use_checks
from runrecon.model.recording.arrays import Indexed, by_position, cells_of, has_indices, type_of, wrap
from runrecon.model.recording.journal import (
    MISSING,
    Attribute,
    Contents,
    Global,
    JournalEntry,
    Location,
    OpaqueState,
    same_contents,
)
from runrecon.model.recording.memory import MemoryCells
from runrecon.model.recording.operations import REAL, kind_of
from runrecon.model.recording.ragged import Ragged
from runrecon.model.recording.symbols import SCALARS, Symbol, Unusable, cell_of
from runrecon.model.recording.tape import Cells, Guard, Refusal, current, flag_of, is_ours
from runrecon.model.recording.user_values import UserValue

FEW_CELLS = 8  # Elements that are merged one by one


@dataclass(slots=True)
class ArraySnapshot:
    """An array, with its cells as they are on one path."""

    array: UserValue
    cells: Cells


def merge(test: complex, a: object, b: object, name: str) -> UserValue:
    """Return a value that is `a` where the test holds and `b` elsewhere, or an `Unusable` if there is none.

    `name` is the variable's, for messages and to keep its selections in a site of their own.
    """
    first, second = (side.cells if isinstance(side, ArraySnapshot) else None for side in (a, b))
    a, b = (side.array if isinstance(side, ArraySnapshot) else side for side in (a, b))
    if a is b:
        return a
    if a is MISSING or b is MISSING:
        # A sound program uses it only under the same test. Should a number be used elsewhere, NaN shows it.
        known = b if a is MISSING else a
        if not isinstance(known, Symbol | float):
            return known
        a, b = (np.nan if side is MISSING else side for side in (a, b))
        return Symbol(merge_cell(test, cell_of(a), cell_of(b), name), kind_of(known))
    if isinstance(a, SCALARS) and isinstance(b, SCALARS):
        return _merge_numbers(test, a, b, name)
    axes = _axes(a)
    if axes is not None and axes == _axes(b):
        sides = (
            ArraySnapshot(a, cells_of(a) if first is None else first),
            ArraySnapshot(b, cells_of(b) if second is None else second),
        )
        return _merge_arrays(test, *sides, name)
    merged = _merge_structures(test, a, b, name) if type(a) is type(b) else None
    if merged is not None:
        return merged
    if isinstance(a, Unusable):
        return a
    return b if isinstance(b, Unusable) else _unusable(name)


def _unusable(name: str) -> Unusable:
    shown = "the result" if name in ("", "__result__") else name
    return Unusable(
        f"After the branch on a parameter in line {current.tape.place()[1]}, {shown} would be one "
        "of two things that cannot be merged. Both sides must leave a number, or an array with the same indices."
    )


def _merge_numbers(test: complex, a: object, b: object, name: str) -> UserValue:
    first, second = cell_of(a), cell_of(b)
    kinds = kind_of(a), kind_of(b)
    kind = kinds[0] if kinds[0] is kinds[1] else kinds[0] | kinds[1]
    if first != second:
        return Symbol(merge_cell(test, first, second, name), REAL if kind == REAL else kind)
    if type(a) is Symbol:
        return Symbol(first, kind)
    return a if a == b else _unusable(name)  # Two integers can be too large for floats to tell apart.


def _axes(value: object) -> tuple[range, ...] | None:
    """Return the indices of an array of numbers, of any kind, and None for anything else."""
    if isinstance(value, Indexed):
        return value.axes
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return tuple(map(range, value.shape))
    return None


def _merge_arrays(test: complex, first: ArraySnapshot, second: ArraySnapshot, name: str) -> UserValue:
    """Return the merged array. It is a copy, so it is linked to both sides, or noted as their alias."""
    a, b = first.array, second.array
    if isinstance(a, Indexed) and isinstance(b, Indexed):
        if a._memory is b._memory and np.array_equal(a._memory.places(a._cells), b._memory.places(b._cells)):
            return a
    elif type(a) is type(b) and np.array_equal(a, b):
        merged = a.copy()
        use_checks.note_alias(merged, a, b)
        return merged
    starts = tuple(axis.start for axis in _axes(a) or ())
    merged = wrap(bulk.where(test, first.cells, second.cells, name), starts, type_of([a, b]))
    if not isinstance(merged, Indexed):
        return merged
    memory = merged._memory
    for side, condition in (a, test), (b, current.tape.record("logical_not", test, tag=name)):
        if isinstance(side, Indexed):
            memory.link(memory.places(merged._cells), side._memory, side._memory.places(side._cells), condition)
        elif isinstance(side, np.ndarray):
            use_checks.note_alias(merged, side)
            memory.shared = True
    memory.mixed |= type_of(a) is not type_of(b)
    return merged if has_indices(a) or has_indices(b) else by_position(merged)


def _merge_structures(test: complex, a: UserValue, b: UserValue, name: str) -> UserValue:
    """Return the merged form of two things of one type, or None if there is none."""
    if isinstance(a, list | tuple | Ragged) and len(a) == len(b) and getattr(a, "first", 0) == getattr(b, "first", 0):
        items = [merge(test, x, y, name) for x, y in zip(a, b, strict=True)]
        if isinstance(a, Ragged):
            return None if any(isinstance(row, Unusable) for row in items) else Ragged(items, a.first)
        merged = getattr(type(a), "_make", type(a))(items)
    elif isinstance(a, dict):
        merged = copy.copy(a)
        Contents(merged).write(_merge_items(test, a, b, name))
        _taint_if_keys_differ(merged, a, b)
    elif isinstance(a, eqx.Module):
        (first, layout), (second, other) = map(eqx.tree_flatten_one_level, (a, b))
        items = [merge(test, x, y, name) for x, y in zip(first, second, strict=False)]
        return jax.tree.unflatten(layout, items) if layout == other else None
    elif isinstance(a, str | range | set) and a == b:
        merged = copy.copy(a)
    else:
        return None
    if isinstance(a, list | dict | set):
        use_checks.note_alias(merged, a, b)
    return merged


def _merge_items(
    test: complex, a: dict[UserValue, UserValue], b: dict[UserValue, UserValue], name: str
) -> dict[UserValue, UserValue]:
    """Return the merged items of two dicts. A key that one side lacks is unusable, unless it has a default."""

    def item(side: dict[UserValue, UserValue], key: object) -> UserValue:
        if key in side or isinstance(side, Counter):
            return side[key]
        factory = getattr(side, "default_factory", None)
        return factory() if factory in (int, float) else _unusable(name)

    return {key: merge(test, item(a, key), item(b, key), name) for key in {**a, **b}}


def _taint_if_keys_differ(
    merged: dict[UserValue, UserValue], a: dict[UserValue, UserValue], b: dict[UserValue, UserValue]
) -> None:
    if list(a) == list(b):
        return
    start = f"The branch on a parameter in line {current.tape.place()[1]} decides"
    if a.keys() == b.keys():
        reason = f"{start} the order of this dict's keys. Set them in one order on both sides."
        use_checks.taint(merged, reason, use_checks.IN_ANY_ORDER)
    else:
        allowed = use_checks.BY_KEY - {".get"} if hasattr(a, "__missing__") else use_checks.BY_KEY
        use_checks.taint(merged, f"{start} which keys this dict has. Give each a value before the branch.", allowed)


def merge_contents(test: complex, location: Contents, a: UserValue, b: UserValue) -> UserValue:
    """Return what a list, dict, set or NumPy array is to hold, given a copy from each side."""
    if same_contents(a, b):
        return a
    if isinstance(a, dict):
        _taint_if_keys_differ(location.owner, a, b)
        return _merge_items(test, a, b, "an item")
    if not isinstance(a, list | deque):
        kind = "set" if isinstance(a, set) else "NumPy array"
        raise Refusal(f"This branch on a parameter changes a {kind}. Use an array from runrecon.zeros.")
    if len(a) == len(b):
        return [merge(test, x, y, "an item") for x, y in zip(a, b, strict=True)]
    reason = (
        f"This list's length depends on the branch on a parameter in line {current.tape.place()[1]}. "
        "Append on both sides, or assign to an array from runrecon.zeros."
    )
    if not location.ours:
        use_checks.taint(location.owner, reason, use_checks.GROWING)
    return [Unusable(reason)] * max(len(a), len(b))


def merge_cells(test: complex, a: Cells, b: Cells, tag: Hashable) -> UserValue:
    """Return the merged cells of two flat arrays."""
    if len(a) > FEW_CELLS:
        return bulk.where(test, a, b, tag)
    return [x if x == y else merge_cell(test, x, y, tag) for x, y in zip(a.tolist(), b.tolist(), strict=True)]


def merge_cell(test: complex, a: complex, b: complex, tag: Hashable) -> complex:
    """Return the cell that is `a` where the test holds and `b` elsewhere.

    Where both sides add to one total, the selection is between what they add. A running sum then stays a sum.
    """
    tape = current.tape
    # Walk back along each side's additions, newest first, until both reach the same total.
    ends = [a, b]
    added: tuple[list[tuple[complex, bool]], ...] = [], []
    while ends[0] != ends[1]:
        side = int(ends[0].imag < ends[1].imag)
        if ends[side].imag <= test.imag or ends[side] not in tape.sums:
            return tape.record("select", test, a, b, tag=tag)
        ends[side], term, subtracted = tape.sums[ends[side]]
        added[side].append((term, subtracted))
    totals = []
    for side, terms in enumerate(added):
        total: complex = terms.pop()[0] if terms and not terms[-1][1] else 0.0
        for term, subtracted in reversed(terms):
            total = tape.record("subtract" if subtracted else "add", total, term, tag=(tag, side))
        totals.append(total)
    return tape.record("add", ends[0], tape.record("select", test, *totals, tag=tag), tag=tag)


@dataclass(eq=False, slots=True)
class SuspendedPath:
    """A path through the function that waits to be resumed or joined, with its local variables in `values`."""

    guard: Guard
    journal: JournalEntry | None
    path_failed: bool  # It has raised an error, so its values do not matter.
    values: dict[str, UserValue]


def suspend(values: dict[str, UserValue]) -> SuspendedPath:
    """Suspend the present path, whose variables these are, and return it."""
    tape = current.tape
    tape.waiting += 1
    tape.branched = True
    if tape.tracers and tape.waiting == 1:
        sys.settrace(tape.tracers[0])
    journal.new_epoch()
    return SuspendedPath(tape.guard, tape.journal, tape.path_failed, values)


def split(test: complex, values: dict[str, UserValue]) -> SuspendedPath:
    """Go on along the side where the test holds, and return the other side, suspended."""
    tape = current.tape
    parent = tape.guard
    holds, fails = test, tape.record("logical_not", test)
    if parent.cell is not None:
        holds, fails = (tape.record("logical_and", parent.cell, cell, tag=i) for i, cell in enumerate((holds, fails)))
    tape.guard = Guard(fails, parent)
    other = suspend(values)
    tape.guard = other.guard.sibling = Guard(holds, parent, other.guard, test)
    return other


def resume(path: SuspendedPath) -> dict[str, UserValue]:
    """Take up a path in place of the present one, which must have been suspended, and return its variables."""
    tape = current.tape
    journal.restore(path.journal)
    tape.guard, tape.path_failed = path.guard, path.path_failed
    _end_suspension()
    return path.values


def join(path: SuspendedPath, values: dict[str, UserValue], names: tuple[str, ...]) -> dict[str, UserValue]:
    """Merge a path with the present one, whose variables are `values`, and return those. Only the named can differ."""
    tape = current.tape
    if tape.path_failed:
        journal.restore(path.journal)
        values, tape.path_failed = path.values, path.path_failed
    elif not path.path_failed:
        own, other = tape.guard, path.guard
        if own.sibling is other and own.test is not None:
            values = _merge_state(path, values, names, own.test, holds_here=True)
        else:
            test = other.test if own.sibling is other else other.cell
            values = _merge_state(path, values, names, test or 0j, holds_here=False)
    tape.guard = _guard_union(tape.guard, path.guard)
    _end_suspension()
    return values


def _merge_state(
    path: SuspendedPath, values: dict[str, UserValue], names: tuple[str, ...], test: complex, holds_here: bool
) -> dict[str, UserValue]:
    """Merge every location that either path has changed, and return the merged variables.

    The test holds on the present path if `holds_here`, and otherwise on the suspended one.
    """
    mine, theirs, parting = journal.diverging_entries(current.tape.journal, path.journal)
    locations = _distinct_locations([entry.location for entry in (mine + theirs)[::-1]])
    differing = [name for name in names if values.get(name, MISSING) is not path.values.get(name, MISSING)]

    def read(variables: dict[str, UserValue]) -> list[UserValue]:
        found = [location.read() for location in locations] + [variables.get(name, MISSING) for name in differing]
        return [ArraySnapshot(value, value._cells.copy()) if isinstance(value, Indexed) else value for value in found]

    one_sided = current.tape.one_sided
    own, own_flags = read(values), dict(one_sided)
    journal.restore(path.journal)
    other, other_flags = read(path.values), dict(one_sided)
    if holds_here:
        pairs, flags = list(zip(own, other, strict=True)), (own_flags, other_flags)
    else:
        pairs, flags = list(zip(other, own, strict=True)), (other_flags, own_flags)
    journal.restore(parting)
    for number, (location, (a, b)) in enumerate(zip(locations, pairs, strict=False)):
        if isinstance(location, MemoryCells):
            value = merge_cells(test, a, b, number)
        elif isinstance(location, Contents):
            value = merge_contents(test, location, a, b)
        elif (a is MISSING) != (b is MISSING) and _is_variable(location):
            value = _one_sided_variable(location.key if isinstance(location, Global) else "a nonlocal variable")
        else:
            value = merge(test, a, b, location.key)
            if isinstance(location, Attribute) and (one_sided or a is MISSING or b is MISSING):
                _merge_whether_set(test, location, (a, b), flags)
        journal.log(location)
        location.write(value)
    merged = dict(values)
    for name, (a, b) in zip(differing, pairs[len(locations) :], strict=True):
        if (a is MISSING or b is MISSING) and _is_read_without_flag(name, names):
            merged[name] = _one_sided_variable(name)
        else:
            merged[name] = merge(test, a, b, name)
    return merged


def _is_variable(location: Location) -> bool:
    """Return whether this is a global or nonlocal variable."""
    return isinstance(location, Global) or isinstance(location.owner, CellType)


def _is_read_without_flag(name: str, names: tuple[str, ...]) -> bool:
    """Return whether a local variable is shared with an inner function, and has no flag to say where it is set."""
    frame = current.tape.frame
    return name in frame.f_code.co_cellvars and flag_of(name) not in names and not is_ours(frame.f_globals)


def _one_sided_variable(name: str) -> Unusable:
    """Return the value of a shared variable that only one side has set. No read of it is checked, so it refuses."""
    return Unusable(
        f"Only one side of the branch on a parameter in line {current.tape.place()[1]} sets {name}, which other "
        "functions share. Give it a value before the branch."
    )


def _merge_whether_set(
    test: complex, location: Attribute, values: tuple[UserValue, UserValue], flags: UserValue
) -> None:
    """Keep track of where an attribute is set, given its values and the earlier record of that on each side."""
    tape, key = current.tape, (id(location.owner), location.key)
    a, b = (value is not MISSING and known.get(key, True) for value, known in zip(values, flags, strict=True))
    if isinstance(location.owner, CellType) or (a is b and key not in tape.one_sided):
        return
    journal.before_global_change(tape.one_sided, key)
    tape.one_sided[key] = merge(test, a, b, location.key)
    tape.kept.append(location.owner)
    if a is not b and hasattr(location.owner, "__dict__"):
        reason = f"A branch on a parameter decides whether {location.key} is set. Give it a value before the branch."
        use_checks.taint(vars(location.owner), reason, frozenset({use_checks.ITEM}))


def _distinct_locations(locations: list[Location]) -> list[Any]:
    """Return each location that needs merging, once. Cells come first, since merging two arrays reads them."""
    elements: dict[Any, list[np.ndarray]] = {}
    others = {}
    for location in locations:
        if isinstance(location, MemoryCells):
            elements.setdefault(location.owner, []).append(location.key)
        elif not isinstance(location, OpaqueState) and location.owner is not current.tape.one_sided:
            others[id(location.owner), location.key] = location
    keys = (keys[0] if len(keys) == 1 else np.unique(np.concatenate(keys)) for keys in elements.values())
    return [*map(MemoryCells, elements, keys), *others.values()]


def _guard_union(a: Guard, b: Guard) -> Guard:
    """Return the guard that holds where either does. The two sides of one test reduce to their parent."""
    parts = set(a.parts or [a]) | set(b.parts or [b])
    while part := next((part for part in parts if part.sibling in parts), None):
        assert part.parent
        parts -= {part, part.sibling}
        if not parts:
            return part.parent
        parts |= set(part.parent.parts or [part.parent])
    assert a.cell and b.cell
    return Guard(current.tape.record("logical_or", a.cell, b.cell), parts=frozenset(parts))


def _end_suspension() -> None:
    """Count one suspended path fewer, and drop the journal once there is none."""
    tape = current.tape
    tape.waiting -= 1
    if not tape.waiting:
        tape.journal = None
        tape.sums.clear()
        tape.stateful.clear()
        if tape.tracers:
            sys.settrace(tape.tracers[1])
