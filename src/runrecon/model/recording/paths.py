"""Following both sides of a test on a parameter.

The program runs along one path at a time. At such a test, or at a jump, a path is set aside with its variables
and its place in the journal. Where two paths meet again, whatever differs between them becomes a selection.
"""

import sys
from dataclasses import dataclass
from types import CellType
from typing import Any

import numpy as np

from runrecon.model.recording import checking, journal
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.journal import MISSING, Attribute, Contents, Entry, Place, State
from runrecon.model.recording.memory import Elements
from runrecon.model.recording.merging import Seen, chosen, chosen_cells, chosen_contents
from runrecon.model.recording.tape import Guard, current


@dataclass(eq=False, slots=True)
class Path:
    guard: Guard
    journal: Entry | None
    doomed: bool  # It has raised an error, so its values do not matter.
    values: dict[str, Any]


def set_aside(values: dict[str, Any]) -> Path:
    tape = current.tape
    tape.waiting += 1
    tape.branched = True
    if tape.tracers and tape.waiting == 1:
        sys.settrace(tape.tracers[0])
    journal.new_epoch()
    return Path(tape.guard, tape.journal, tape.doomed, values)


def split(test: complex, values: dict[str, Any]) -> Path:
    """Go on where the test holds. Returns the other side."""
    tape = current.tape
    parent, holds, fails = tape.guard, test, tape.one("logical_not", test)
    if parent.cell is not None:
        holds, fails = (tape.one("logical_and", parent.cell, cell, tag=i) for i, cell in enumerate((holds, fails)))
    tape.guard = Guard(fails, parent)
    other = set_aside(values)
    tape.guard = other.guard.sibling = Guard(holds, parent, other.guard, test)
    return other


def resume(path: Path) -> dict[str, Any]:
    """Take up a path, in place of one that has been set aside."""
    tape = current.tape
    journal.go_to(path.journal)
    tape.guard, tape.doomed = path.guard, path.doomed
    _done_waiting()
    return path.values


def join(path: Path, values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Merge a path with the present one, whose variables are `values`. Only those named can differ."""
    tape = current.tape
    if tape.doomed:
        journal.go_to(path.journal)
        values, tape.doomed = path.values, path.doomed
    elif not path.doomed:
        own, other = tape.guard, path.guard
        if own.sibling is other and own.test is not None:
            test, order = own.test, -1
        else:
            test, order = (other.test if own.sibling is other else other.cell) or 0j, 1
        values = _merged(path, values, names, test, order)
    tape.guard = _union(tape.guard, path.guard)
    _done_waiting()
    return values


def _merged(path: Path, values: dict[str, Any], names: tuple[str, ...], test: complex, order: int) -> dict[str, Any]:
    """`order` is 1 if the test holds on the waiting path, and -1 if on the present one."""
    mine, theirs, parting = journal.between(current.tape.journal, path.journal)
    places = _distinct([entry.place for entry in (mine + theirs)[::-1]])
    differing = [name for name in names if values.get(name, MISSING) is not path.values.get(name, MISSING)]

    def read(variables: dict[str, Any]) -> list[Any]:
        found = [place.read() for place in places] + [variables.get(name, MISSING) for name in differing]
        return [Seen(value, value._cells.copy()) if isinstance(value, Indexed) else value for value in found]

    one_sided = current.tape.one_sided
    own, own_flags = read(values), dict(one_sided)
    journal.go_to(path.journal)
    flags = (dict(one_sided), own_flags)[::order]
    pairs = list(zip(*(read(path.values), own)[::order], strict=True))
    journal.go_to(parting)
    for number, (place, (a, b)) in enumerate(zip(places, pairs, strict=False)):
        if isinstance(place, Elements):
            value = chosen_cells(test, a, b, number)
        elif isinstance(place, Contents):
            value = chosen_contents(test, place, a, b)
        else:
            value = chosen(test, a, b, place.key)
            if isinstance(place, Attribute) and (one_sided or a is MISSING or b is MISSING):
                _merge_whether_set(test, place, (a, b), flags)
        journal.note(place)
        place.write(value)
    return values | {
        name: chosen(test, a, b, name) for name, (a, b) in zip(differing, pairs[len(places) :], strict=True)
    }


def _merge_whether_set(test: complex, place: Attribute, values: tuple[Any, Any], flags: Any) -> None:
    """Keep track of where an attribute is set, given its values and the earlier record of that on each side."""
    tape, key = current.tape, (id(place.owner), place.key)
    a, b = (value is not MISSING and known.get(key, True) for value, known in zip(values, flags, strict=True))
    if isinstance(place.owner, CellType) or (a is b and key not in tape.one_sided):
        return
    journal.changing_global(tape.one_sided, key)
    tape.one_sided[key] = chosen(test, a, b, place.key)
    tape.kept.append(place.owner)
    if a is not b and hasattr(place.owner, "__dict__"):
        reason = f"A branch on a parameter decides whether {place.key} is set. Give it a value before the branch."
        checking.doubt(vars(place.owner), reason, frozenset({checking.ITEM}))


def _distinct(places: list[Place]) -> list[Any]:
    """Each place once. Elements come first, since merging two arrays reads them."""
    elements: dict[Any, list[np.ndarray]] = {}
    others = {}
    for place in places:
        if isinstance(place, Elements):
            elements.setdefault(place.owner, []).append(place.key)
        elif not isinstance(place, State) and place.owner is not current.tape.one_sided:
            others[id(place.owner), place.key] = place
    keys = (keys[0] if len(keys) == 1 else np.unique(np.concatenate(keys)) for keys in elements.values())
    return [*map(Elements, elements, keys), *others.values()]


def _union(a: Guard, b: Guard) -> Guard:
    parts = set(a.parts or [a]) | set(b.parts or [b])
    while part := next((part for part in parts if part.sibling in parts), None):
        assert part.parent
        parts -= {part, part.sibling}
        if not parts:
            return part.parent
        parts |= set(part.parent.parts or [part.parent])
    assert a.cell and b.cell
    return Guard(current.tape.one("logical_or", a.cell, b.cell), parts=frozenset(parts))


def _done_waiting() -> None:
    tape = current.tape
    tape.waiting -= 1
    if not tape.waiting:
        tape.journal = None
        tape.sums.clear()
        tape.stateful.clear()
        if tape.tracers:
            sys.settrace(tape.tracers[1])
