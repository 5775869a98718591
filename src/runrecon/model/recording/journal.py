"""What a branch on a parameter changes, kept so that it can be undone, redone and merged with the other side."""

import contextlib
import copy
import operator
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from types import CellType, FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any, Protocol

import numpy as np

from runrecon.model.recording import use_checks
from runrecon.model.recording.reachability import (
    CONTAINERS,
    INERT,
    LIBRARIES,
    is_stateful,
    iterator_sources,
    package_of,
    reachable,
    slots_of,
)
from runrecon.model.recording.symbols import Unusable
from runrecon.model.recording.tape import Refusal, current, is_ours

MISSING = Unusable("This variable has no value on one side of a branch. Give it one before the branch.")
_STORED = (MemberDescriptorType, GetSetDescriptorType)


class Location(Protocol):
    """Something that a branch can change: the part `key` of `owner`."""

    owner: Any
    key: Any

    def read(self) -> Any: ...

    def write(self, value: Any) -> None: ...


@dataclass(eq=False, slots=True)
class Attribute:
    owner: Any
    key: str

    def read(self) -> Any:
        with contextlib.suppress(ValueError):  # An empty cell of a closure
            return getattr(self.owner, self.key, MISSING)
        return MISSING

    def write(self, value: Any) -> None:
        if value is not self.read():
            delattr(self.owner, self.key) if value is MISSING else setattr(self.owner, self.key, value)


@dataclass(eq=False, slots=True)
class Global:
    owner: dict[Any, Any]
    key: Any

    def read(self) -> Any:
        return self.owner.get(self.key, MISSING)

    def write(self, value: Any) -> None:
        if value is MISSING:
            self.owner.pop(self.key, None)
        else:
            self.owner[self.key] = value


@dataclass(eq=False, slots=True)
class Contents:
    owner: Any
    key: None = None
    ours: bool = False  # The package changed it for its own purposes, as a ported model's output.

    def read(self) -> Any:
        return copy.copy(self.owner)

    def write(self, value: Any) -> None:
        if same_contents(self.owner, value):
            return
        if isinstance(self.owner, dict | set):
            self.owner.clear()
            self.owner.update(value)
        elif isinstance(self.owner, np.ndarray):
            self.owner[...] = value
        else:
            self.owner.clear()
            self.owner.extend(value)


@dataclass(eq=False, slots=True)
class OpaqueState:
    """An iterator or the like, which cannot be put back. To undo its use puts it in doubt, if it still exists."""

    owner: Any
    line: int
    key: None = None

    def read(self) -> None:
        return None

    def write(self, value: None) -> None:
        if self.owner is None:
            return
        if sys.getrefcount(self.owner) > 2:  # This place and the argument hold it.
            use_checks.taint(
                self.owner,
                f"This iterator, random generator or buffer was used in line {self.line} under a test on a parameter, "
                "so its state depends on that test. Put its values in a list beforehand, and loop over them all.",
            )
        del current.tape.stateful[id(self.owner)]
        self.owner = None


def same_contents(a: Any, b: Any) -> bool:
    """Whether two containers of one type hold the very same things, in the same order."""
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    if isinstance(a, set):
        return a == b
    if isinstance(a, dict):
        return same_contents(list(a), list(b)) and same_contents(list(a.values()), list(b.values()))
    return len(a) == len(b) and all(map(operator.is_, a, b))


@dataclass(eq=False, slots=True)
class JournalEntry:
    """One change. The entries form a tree, in which each path of the program is at one node."""

    previous: "JournalEntry | None"
    depth: int
    place: Location
    other: Any  # The value that the place does not hold now: the old one, or once undone the new one


def log(place: Location) -> None:
    """Call before the place changes."""
    tape = current.tape
    tape.journal = JournalEntry(tape.journal, tape.journal.depth + 1 if tape.journal else 1, place, place.read())


def diverging_entries(
    a: JournalEntry | None, b: JournalEntry | None
) -> tuple[list[JournalEntry], list[JournalEntry], JournalEntry | None]:
    """The entries from each back to where they part, and that point."""
    from_a, from_b = [], []
    while a is not b:
        if a and (not b or a.depth >= b.depth):
            from_a.append(a)
            a = a.previous
        elif b:
            from_b.append(b)
            b = b.previous
    return from_a, from_b, a


def restore(target: JournalEntry | None) -> None:
    tape = current.tape
    undo, redo, _ = diverging_entries(tape.journal, target)
    for entry in undo + redo[::-1]:
        value, entry.other = entry.other, entry.place.read()
        entry.place.write(value)
    tape.journal = target
    new_epoch()


def new_epoch() -> None:
    current.tape.epoch = object()
    current.tape.logged.clear()


def mark_new(value: Any) -> Any:
    """An object that was just made needs no journal, as no other path can see it."""
    if current.tape.waiting:
        current.tape.logged.add(id(value))
    return value


def before_change(value: Any) -> Any:
    """Call before a list, dict, set or NumPy array changes. Anything else is let by."""
    tape = current.tape
    if (tape.waiting or tape.aliases) and isinstance(value, CONTAINERS):
        use_checks.note_changed(value)
        _log_contents(value)
    return value


def _log_contents(value: Any) -> None:
    tape = current.tape
    if tape.waiting and id(value) not in tape.logged and id(use_checks.storage(value)) not in tape.logged:
        tape.logged.add(id(value))
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            log(Contents(value, ours=is_ours(tape.frame.f_globals)))


def log_all(values: Iterable[Any]) -> None:
    """Put in the journal whichever of these can change."""
    for value in values:
        if isinstance(value, CONTAINERS):
            _log_contents(value)
        elif is_stateful(value):
            before_advance(value)
        elif type(value) not in INERT:
            for name in slots_of(value):
                log(Attribute(value, name))


def before_advance(value: Any) -> Any:
    """Call before items are drawn from a value. Anything but an iterator or the like is let by."""
    tape = current.tape
    if tape.waiting and type(value) not in INERT and is_stateful(value):
        place = tape.stateful.get(id(value))
        if place is None or id(place) not in tape.logged:
            place = tape.stateful[id(value)] = place or OpaqueState(value, tape.place()[1])
            tape.logged.add(id(place))
            # Its sources go in first, so that they are undone once it has let go of them.
            for source in iterator_sources(value):
                before_advance(source)
            log(place)
    return value


def before_lookup(owner: Any) -> Any:
    """Call before a subscript, in a recording with checks. It can add a key to a defaultdict."""
    if isinstance(owner, dict) and hasattr(owner, "__missing__"):
        _log_contents(owner)
    return use_checks.check_use(owner, use_checks.ITEM)


def before_item_change(owner: Any, in_place: bool = False) -> Any:
    tape = current.tape
    if not (tape.waiting or tape.aliases) or getattr(owner, "_keeps_journal", False):
        return owner
    if isinstance(owner, CONTAINERS):
        if in_place and isinstance(owner, list | dict):
            for item in owner.values() if isinstance(owner, dict) else owner:
                before_change(item)
        return before_change(owner)
    if not isinstance(getattr(type(owner), "__setitem__", None), FunctionType) or package_of(type(owner)) in LIBRARIES:
        _refuse_in_branch(owner)
    return _before_any_change(owner)


def before_attribute_change(owner: Any, name: str, in_place: bool = False) -> Any:
    tape = current.tape
    if tape.one_sided and (id(owner), name) in tape.one_sided:
        if in_place:
            use_checks.check_attribute(owner, name)
        before_global_change(tape.one_sided, (id(owner), name))
        tape.one_sided[id(owner), name] = True
    if tape.waiting:
        kind = type(owner)
        if package_of(kind) in LIBRARIES:
            _refuse_in_branch(owner)
        descriptor = getattr(kind, name, None)
        computed = hasattr(descriptor, "__set__") and type(descriptor) not in _STORED
        if computed or type(kind.__setattr__) is FunctionType:
            return _before_any_change(owner)
        if id(owner) not in tape.logged or isinstance(owner, CONTAINERS):
            log(Attribute(owner, name))
    if in_place and (tape.waiting or tape.aliases):
        before_change(Attribute(owner, name).read())
    return owner


def _before_any_change(owner: Any) -> Any:
    found = list(reachable([owner]))
    for value in found:
        use_checks.note_changed(value)
    if current.tape.waiting:
        log_all(found)
    return owner


def _refuse_in_branch(owner: Any) -> None:
    if current.tape.waiting:
        raise Refusal(
            f"A {type(owner).__name__} cannot be changed in a branch on a parameter. Use an array from runrecon.zeros."
        )


def before_global_change(namespace: dict[Any, Any], name: Any) -> None:
    if current.tape.waiting:
        log(Global(namespace, name))


def before_nonlocal_change(reader: Any) -> None:
    cell: CellType = reader.__closure__[0]
    before_attribute_change(cell, "cell_contents")
