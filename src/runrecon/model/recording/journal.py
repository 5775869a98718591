"""What a branch on a parameter changes, kept so that it can be undone, redone and merged with the other side."""

import contextlib
import copy
import weakref
from collections import deque
from dataclasses import dataclass
from types import CellType, FunctionType
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording.symbols import Unusable
from runrecon.model.recording.tape import current

MISSING = Unusable("This variable has no value on one side of a branch. Give it one before the branch.")
CONTAINERS = (list, deque, dict, set, np.ndarray)


class Memory:
    """The cells that an array and its views share.

    An array that a branch chose from two others is a copy, where plain Python would share memory. `twins` has
    (own places, the other memory, its places, the branch's line), so that a change to one spoils the other.
    """

    __slots__ = ("__weakref__", "born", "cells", "numbers", "twins")

    def __init__(self, cells: np.ndarray) -> None:
        self.cells, self.born = cells.reshape(-1), current.tape.epoch
        self.numbers: np.ndarray | None = None
        self.twins: tuple[tuple[np.ndarray, Any, np.ndarray, int], ...] = ()

    def places(self, view: np.ndarray) -> np.ndarray:
        """Where each cell of a view is."""
        if not view.size:
            return np.zeros(view.shape, np.int64)
        if self.numbers is None:
            self.numbers = np.arange(len(self.cells), dtype=np.int64)
        offset = view.__array_interface__["data"][0] - self.cells.__array_interface__["data"][0]
        return np.ndarray(view.shape, np.int64, self.numbers, offset // 2, [step // 2 for step in view.strides])

    def before_change(self, places: np.ndarray) -> None:
        self._note(places)
        self.twins = tuple(twin for twin in self.twins if twin[1]() is not None)
        for own, reference, theirs, line in self.twins:
            if (other := reference()) is not None and (spoiled := theirs[np.isin(own, places)]).size:
                other._note(spoiled)
                other.cells[spoiled] = -1j * line

    def _note(self, places: np.ndarray) -> None:
        if current.tape.waiting and self.born is not current.tape.epoch:
            note(Elements(self, places.ravel()))

    def copies(self, source: "Memory", view: np.ndarray, line: int) -> None:
        """This memory stands for a view of the source, on one side of a branch."""
        places = source.places(view).ravel()
        links, order = [(np.arange(len(places)), source, places)], np.argsort(places)
        for own, reference, theirs, _ in source.twins:
            if (other := reference()) is not None and other is not self and (shared := np.isin(own, places)).any():
                links.append((order[np.searchsorted(places, own[shared], sorter=order)], other, theirs[shared]))
        for own, other, theirs in links:
            self.twins += ((own, weakref.ref(other), theirs, line),)
            other.twins += ((theirs, weakref.ref(self), own, line),)


@dataclass(eq=False, slots=True)
class Elements:
    owner: Memory
    key: np.ndarray

    def read(self) -> Any:
        return self.owner.cells[self.key]

    def write(self, value: Any) -> None:
        self.owner.cells[self.key] = value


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
    owner: dict[str, Any]
    key: str

    def read(self) -> Any:
        return self.owner.get(self.key, MISSING)

    def write(self, value: Any) -> None:
        self.owner[self.key] = value


@dataclass(eq=False, slots=True)
class Contents:
    owner: Any
    key: None = None

    def read(self) -> Any:
        return copy.copy(self.owner)

    def write(self, value: Any) -> None:
        if isinstance(self.owner, dict | set):
            self.owner.clear()
            self.owner.update(value)
        elif isinstance(self.owner, np.ndarray):
            self.owner[...] = value
        else:
            self.owner.clear()
            self.owner.extend(value)


Place = Elements | Attribute | Global | Contents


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
    """A container that was just made needs no journal, as no other path can see it."""
    if current.tape.waiting:
        current.tape.noted.add(id(value))
    return value


def changing(value: Any) -> Any:
    """Call before a list, dict, set or NumPy array may change. Anything else is let by."""
    tape = current.tape
    if tape.waiting and isinstance(value, CONTAINERS) and id(value) not in tape.noted:
        tape.noted.add(id(value))
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            note(Contents(value))
    return value


def changing_item(owner: Any, in_place: bool = False) -> Any:
    if not current.tape.waiting or getattr(owner, "_keeps_journal", False):
        return owner
    if isinstance(owner, CONTAINERS):
        if in_place and isinstance(owner, list | dict):
            for item in owner.values() if isinstance(owner, dict) else owner:
                changing(item)
        return changing(owner)
    if not isinstance(getattr(type(owner), "__setitem__", None), FunctionType) or hasattr(owner, "__array__"):
        raise InputError(
            f"A {type(owner).__name__} cannot be changed in a branch on a parameter. Use an array from runrecon.zeros."
        )
    for name in getattr(owner, "__dict__", ()):
        changing_attribute(owner, name, True)
    return owner


def changing_attribute(owner: Any, name: str, in_place: bool = False) -> Any:
    if current.tape.waiting:
        note(place := Attribute(owner, name))
        if in_place:
            changing(place.read())
    return owner


def changing_global(namespace: dict[str, Any], name: str) -> None:
    if current.tape.waiting:
        note(Global(namespace, name))


def changing_nonlocal(reader: Any) -> None:
    cell: CellType = reader.__closure__[0]
    changing_attribute(cell, "cell_contents")
