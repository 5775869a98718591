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

from runrecon.model.recording import checking
from runrecon.model.recording.reaching import (
    CONTAINERS,
    INERT,
    LIBRARIES,
    is_stateful,
    package_of,
    reachable,
    slots_of,
    sources,
)
from runrecon.model.recording.symbols import Unusable
from runrecon.model.recording.tape import Refusal, current, is_ours

MISSING = Unusable("This variable has no value on one side of a branch. Give it one before the branch.")
_STORED = (MemberDescriptorType, GetSetDescriptorType)


class Place(Protocol):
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
        if same(self.owner, value):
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
class State:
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
            checking.doubt(
                self.owner,
                f"This iterator, random generator or buffer was used in line {self.line} under a test on a parameter, "
                "so its state depends on that test. Put its values in a list beforehand, and loop over them all.",
            )
        del current.tape.stateful[id(self.owner)]
        self.owner = None


def same(a: Any, b: Any) -> bool:
    """Whether two containers of one type hold the very same things, in the same order."""
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    if isinstance(a, set):
        return a == b
    if isinstance(a, dict):
        return same(list(a), list(b)) and same(list(a.values()), list(b.values()))
    return len(a) == len(b) and all(map(operator.is_, a, b))


@dataclass(eq=False, slots=True)
class Entry:
    """One change. The entries form a tree, in which each path of the program is at one node."""

    previous: "Entry | None"
    depth: int
    place: Place
    other: Any  # The value that the place does not hold now: the old one, or once undone the new one


def note(place: Place) -> None:
    """Call before the place changes."""
    tape = current.tape
    tape.journal = Entry(tape.journal, tape.journal.depth + 1 if tape.journal else 1, place, place.read())


def between(a: Entry | None, b: Entry | None) -> tuple[list[Entry], list[Entry], Entry | None]:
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


def go_to(target: Entry | None) -> None:
    tape = current.tape
    undo, redo, _ = between(tape.journal, target)
    for entry in undo + redo[::-1]:
        value, entry.other = entry.other, entry.place.read()
        entry.place.write(value)
    tape.journal = target
    new_epoch()


def new_epoch() -> None:
    current.tape.epoch = object()
    current.tape.noted.clear()


def fresh(value: Any) -> Any:
    """An object that was just made needs no journal, as no other path can see it."""
    if current.tape.waiting:
        current.tape.noted.add(id(value))
    return value


def changing(value: Any) -> Any:
    """Call before a list, dict, set or NumPy array changes. Anything else is let by."""
    tape = current.tape
    if (tape.waiting or tape.stand_ins) and isinstance(value, CONTAINERS):
        checking.changed(value)
        _keep_contents(value)
    return value


def _keep_contents(value: Any) -> None:
    tape = current.tape
    if tape.waiting and id(value) not in tape.noted and id(checking.storage(value)) not in tape.noted:
        tape.noted.add(id(value))
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            note(Contents(value, ours=is_ours(tape.frame.f_globals)))


def keep(values: Iterable[Any]) -> None:
    """Put in the journal whichever of these can change."""
    for value in values:
        if isinstance(value, CONTAINERS):
            _keep_contents(value)
        elif is_stateful(value):
            advancing(value)
        elif type(value) not in INERT:
            for name in slots_of(value):
                note(Attribute(value, name))


def advancing(value: Any) -> Any:
    """Call before items are drawn from a value. Anything but an iterator or the like is let by."""
    tape = current.tape
    if tape.waiting and type(value) not in INERT and is_stateful(value):
        place = tape.stateful.get(id(value))
        if place is None or id(place) not in tape.noted:
            place = tape.stateful[id(value)] = place or State(value, tape.place()[1])
            tape.noted.add(id(place))
            # Its sources go in first, so that they are undone once it has let go of them.
            for source in sources(value):
                advancing(source)
            note(place)
    return value


def looked_up(owner: Any) -> Any:
    """Call before a subscript, in a recording with checks. It can add a key to a defaultdict."""
    if isinstance(owner, dict) and hasattr(owner, "__missing__"):
        _keep_contents(owner)
    return checking.used(owner, checking.ITEM)


def changing_item(owner: Any, in_place: bool = False) -> Any:
    tape = current.tape
    if not (tape.waiting or tape.stand_ins) or getattr(owner, "_keeps_journal", False):
        return owner
    if isinstance(owner, CONTAINERS):
        if in_place and isinstance(owner, list | dict):
            for item in owner.values() if isinstance(owner, dict) else owner:
                changing(item)
        return changing(owner)
    if not isinstance(getattr(type(owner), "__setitem__", None), FunctionType) or package_of(type(owner)) in LIBRARIES:
        _refuse_in_branch(owner)
    return _changing_anything_in(owner)


def changing_attribute(owner: Any, name: str, in_place: bool = False) -> Any:
    tape = current.tape
    if tape.one_sided and (id(owner), name) in tape.one_sided:
        if in_place:
            checking.attribute_read(owner, name)
        changing_global(tape.one_sided, (id(owner), name))
        tape.one_sided[id(owner), name] = True
    if tape.waiting:
        kind = type(owner)
        if package_of(kind) in LIBRARIES:
            _refuse_in_branch(owner)
        descriptor = getattr(kind, name, None)
        computed = hasattr(descriptor, "__set__") and type(descriptor) not in _STORED
        if computed or type(kind.__setattr__) is FunctionType:
            return _changing_anything_in(owner)
        if id(owner) not in tape.noted or isinstance(owner, CONTAINERS):
            note(Attribute(owner, name))
    if in_place and (tape.waiting or tape.stand_ins):
        changing(Attribute(owner, name).read())
    return owner


def _changing_anything_in(owner: Any) -> Any:
    found = list(reachable([owner]))
    for value in found:
        checking.changed(value)
    if current.tape.waiting:
        keep(found)
    return owner


def _refuse_in_branch(owner: Any) -> None:
    if current.tape.waiting:
        raise Refusal(
            f"A {type(owner).__name__} cannot be changed in a branch on a parameter. Use an array from runrecon.zeros."
        )


def changing_global(namespace: dict[Any, Any], name: Any) -> None:
    if current.tape.waiting:
        note(Global(namespace, name))


def changing_nonlocal(reader: Any) -> None:
    cell: CellType = reader.__closure__[0]
    changing_attribute(cell, "cell_contents")
