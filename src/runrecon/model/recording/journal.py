"""The undo journal: what a branch on a parameter changes, so that it can be undone, redone and merged.

Rewritten code calls a `before_` function ahead of each change. Each returns its argument, so that the call can wrap
an expression, and logs nothing unless a path is suspended.
"""

import contextlib
import copy
import operator
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import CellType, FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Protocol

import numpy as np

from runrecon.model.recording import use_checks
from runrecon.model.recording.reachability import (
    CONTAINERS,
    INERT,
    LIBRARIES,
    has_hidden_state,
    is_stateful,
    iterator_sources,
    package_of,
    reachable,
    slots_of,
)
from runrecon.model.recording.symbols import Unusable
from runrecon.model.recording.tape import Refusal, current, is_ours
from runrecon.model.recording.user_values import UserValue

MISSING = Unusable("This variable has no value on one side of a branch. Give it one before the branch.")
_STORED = (MemberDescriptorType, GetSetDescriptorType)


class Location(Protocol):
    """Something that a branch can change: the part `key` of `owner`. It reads as `MISSING` while it is not set."""

    owner: UserValue
    key: UserValue

    def read(self) -> UserValue: ...

    def write(self, value: UserValue) -> None: ...


@dataclass(eq=False, slots=True)
class Attribute:
    """An attribute of an object, or the contents of a closure's cell."""

    owner: UserValue
    key: str

    def read(self) -> UserValue:
        with contextlib.suppress(ValueError):  # An empty cell of a closure
            return getattr(self.owner, self.key, MISSING)
        return MISSING

    def write(self, value: object) -> None:
        if value is self.read():
            return
        if value is MISSING:
            delattr(self.owner, self.key)
        else:
            setattr(self.owner, self.key, value)


@dataclass(eq=False, slots=True)
class Global:
    """A global variable, or one item of another dict."""

    owner: dict[UserValue, UserValue]
    key: UserValue

    def read(self) -> UserValue:
        return self.owner.get(self.key, MISSING)

    def write(self, value: object) -> None:
        if value is MISSING:
            self.owner.pop(self.key, None)
        else:
            self.owner[self.key] = value


@dataclass(eq=False, slots=True)
class Contents:
    """All that a list, deque, dict, set or NumPy array holds."""

    owner: UserValue
    key: None = None
    ours: bool = False  # The package changed it for its own purposes, as a ported model's output.

    def read(self) -> UserValue:
        return copy.copy(self.owner)

    def write(self, value: UserValue) -> None:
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
    """The state of an iterator or the like, which cannot be restored. Undoing its use taints it, if it still exists."""

    owner: UserValue
    line: int
    key: None = None

    def read(self) -> None:
        return None

    def write(self, value: None) -> None:
        if self.owner is None:
            return
        if sys.getrefcount(self.owner) > 2:  # This location and the argument hold it.
            use_checks.taint(self.owner, self._reason())
        del current.tape.stateful[id(self.owner)]
        self.owner = None

    def _reason(self) -> str:
        if is_stateful(self.owner):
            what = "iterator, random generator or buffer"
            remedy = "Put its values in a list beforehand, and loop over them all."
        else:
            what = type(self.owner).__name__
            remedy = "Use it outside the branch, or keep the values in an array from runrecon.zeros."
        return (
            f"This {what} was used in line {self.line} under a test on a parameter, "
            f"so its state depends on that test. {remedy}"
        )


def same_contents(a: UserValue, b: UserValue) -> bool:
    """Return whether two containers of one type hold the very same objects, in the same order."""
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
    location: Location
    other: UserValue  # The value that the location does not hold now: the old one, or once undone the new one


def log(location: Location) -> None:
    """Add the location's present value to the journal. Call this before it changes."""
    tape = current.tape
    tape.journal = JournalEntry(tape.journal, tape.journal.depth + 1 if tape.journal else 1, location, location.read())


def diverging_entries(
    a: JournalEntry | None, b: JournalEntry | None
) -> tuple[list[JournalEntry], list[JournalEntry], JournalEntry | None]:
    """Return the entries from each back to their common ancestor, newest first, and that ancestor."""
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
    """Undo and redo changes until every location is as it was at this entry."""
    tape = current.tape
    undo, redo, _ = diverging_entries(tape.journal, target)
    for entry in undo + redo[::-1]:
        value, entry.other = entry.other, entry.location.read()
        entry.location.write(value)
    tape.journal = target
    new_epoch()


def new_epoch() -> None:
    """Note that the path has changed, so that each object must be logged again before it next changes."""
    current.tape.epoch = object()
    current.tape.logged.clear()


def mark_new(value: object) -> UserValue:
    """Return an object that was just made, and note that it needs no journal, as no other path can see it."""
    if current.tape.waiting:
        current.tape.logged.add(id(value))
    return value


def before_change(value: object) -> UserValue:
    """Log a list, dict, set or NumPy array that is about to change, and return it. Anything else is just returned."""
    tape = current.tape
    if (tape.waiting or tape.aliases) and isinstance(value, CONTAINERS):
        use_checks.note_changed(value)
        _log_contents(value)
    return value


def _log_contents(value: object) -> None:
    tape = current.tape
    if tape.waiting and id(value) not in tape.logged and id(use_checks.storage(value)) not in tape.logged:
        tape.logged.add(id(value))
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            log(Contents(value, ours=is_ours(tape.frame.f_globals)))


def log_all(values: Iterable[UserValue]) -> None:
    """Log whichever of these objects can change."""
    for value in values:
        if isinstance(value, CONTAINERS):
            _log_contents(value)
        elif is_stateful(value):
            before_advance(value)
        elif type(value) not in INERT:
            for name in slots_of(value):
                log(Attribute(value, name))
            if current.tape.waiting and has_hidden_state(value):
                _log_opaque_state(value)


def before_advance(value: object) -> UserValue:
    """Log an iterator or the like that is about to be drawn from, and return it. Anything else is just returned."""
    if current.tape.waiting and type(value) not in INERT and is_stateful(value):
        _log_opaque_state(value)
    return value


def _log_opaque_state(value: object) -> None:
    tape = current.tape
    location = tape.stateful.get(id(value))
    if location is None or id(location) not in tape.logged:
        location = tape.stateful[id(value)] = location or OpaqueState(value, tape.place()[1])
        tape.logged.add(id(location))
        # Its sources go in first, so that they are undone once it has let go of them.
        for source in iterator_sources(value):
            before_advance(source)
        log(location)


def before_lookup(owner: object) -> UserValue:
    """Check and return an object that is about to be subscripted. A defaultdict is logged, as it may gain a key."""
    if isinstance(owner, dict) and hasattr(owner, "__missing__"):
        _log_contents(owner)
    return use_checks.check_use(owner, use_checks.ITEM)


def before_item_change(owner: object, in_place: bool = False) -> UserValue:
    """Log an object whose item is about to be set or deleted, and return it. `in_place` is for `+=` and the like."""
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


def before_attribute_change(owner: object, name: str, in_place: bool = False) -> UserValue:
    """Log an attribute that is about to be set or deleted, and return its owner."""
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


def _before_any_change(owner: object) -> UserValue:
    """Log all that can be reached from an object whose own code makes the change, and return the object."""
    found = list(reachable([owner]))
    for value in found:
        use_checks.note_changed(value)
    if current.tape.waiting:
        log_all(found)
    return owner


def _refuse_in_branch(owner: object) -> None:
    if current.tape.waiting:
        raise Refusal(
            f"A {type(owner).__name__} cannot be changed in a branch on a parameter. Use an array from runrecon.zeros."
        )


def before_global_change(namespace: dict[UserValue, UserValue], name: object) -> None:
    if current.tape.waiting:
        log(Global(namespace, name))


def before_nonlocal_change(reader: Callable[..., UserValue]) -> None:
    """Log a nonlocal variable, given a lambda that closes over that variable alone."""
    assert reader.__closure__
    cell: CellType = reader.__closure__[0]
    before_attribute_change(cell, "cell_contents")
