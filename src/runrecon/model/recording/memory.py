"""The cells that an array shares with its views, and with the arrays that a parameter chooses it for.

In plain Python, `x[i]` and `a if test else b` share memory with what they choose. Where a parameter decides, they
are copies, each linked to every array that it may be. A write to one is repeated in the others, under the link's
conditions.
"""

import weakref
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from runrecon.model.recording import cells as bulk
from runrecon.model.recording import use_checks
from runrecon.model.recording.journal import log
from runrecon.model.recording.tape import Cells, Refusal, current


class Link(NamedTuple):
    """The cell at `own[i]` is the other memory's at `theirs[i]`, if element i of each condition holds."""

    own: Int[np.ndarray, " pair"]
    other: "weakref.ref[Memory]"
    theirs: Int[np.ndarray, " pair"]
    conditions: tuple[Complex[np.ndarray, " pair"], ...]


class Memory:
    """A flat array of cells.

    Attributes:
        born: The epoch in which it was made. In that one, no other path can see it.
        shared: It has links, or stands in for a NumPy array, so that a write must be followed up.
        mixed: It was chosen from arrays of different types, in which a write would be stored differently.
    """

    __slots__ = ("__weakref__", "born", "cells", "links", "mixed", "numbers", "shared")

    def __init__(self, cells: Cells) -> None:
        self.cells = cells.reshape(-1)
        self.born = current.tape.epoch
        self.numbers: np.ndarray | None = None  # 0, 1, 2 and so on, made when `places` first needs them
        self.links: tuple[Link, ...] = ()
        self.shared = False
        self.mixed = False

    def places(self, view: Complex[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Return the position in this memory of each cell of a view of it."""
        if not view.size:
            return np.zeros(view.shape, np.int64)
        if self.numbers is None:
            self.numbers = np.arange(len(self.cells), dtype=np.int64)
        offset = view.__array_interface__["data"][0] - self.cells.__array_interface__["data"][0]
        # The same view is taken of the positions, each of which has half the bytes of a cell.
        return np.ndarray(view.shape, np.int64, self.numbers, offset // 2, [step // 2 for step in view.strides])

    def write(self, places: Int[np.ndarray, "..."], cells: Cells | complex) -> None:
        """Change these cells, in the journal and in every linked memory too."""
        if self.mixed:
            raise Refusal(
                "A parameter decides whether this array holds whole numbers, so it cannot be assigned to. "
                "Make a copy with runrecon.Indexed first."
            )
        self._store(places, cells)
        use_checks.note_changed(self)
        for other, link in self._linked():
            hit = np.flatnonzero(np.isin(link.own, places))
            while len(hit):  # One of their cells may be linked to several of ours.
                targets, first = np.unique(link.theirs[hit], return_index=True)
                now, hit = hit[first], np.delete(hit, first)
                both = partial(bulk.by_element, "logical_and", np.logical_and)
                same = reduce(both, (condition[now] for condition in link.conditions))
                other._store(targets, bulk.where(same, self.cells[link.own[now]], other.cells[targets]))
                use_checks.note_changed(other)

    def link(self, own: np.ndarray, source: "Memory", theirs: np.ndarray, condition: Cells | complex) -> None:
        """Say that these cells of a new memory are those of the source, where the condition holds."""
        own, theirs, condition = (np.ravel(part) for part in np.broadcast_arrays(own, theirs, condition))
        links = [Link(own, weakref.ref(source), theirs, (condition,))]
        for other, link in source._linked():
            ours, further = _equal_pairs(theirs, link.own)
            if other is not self and len(ours):
                conditions = condition[ours], *(part[further] for part in link.conditions)
                links.append(Link(own[ours], link.other, link.theirs[further], conditions))
        for link in links:
            linked = link.other()
            if linked:
                self.links += (link,)
                linked.links += (Link(link.theirs, weakref.ref(self), link.own, link.conditions),)
                self.shared = linked.shared = True
        self.mixed |= source.mixed
        use_checks.note_link(self, source)

    def is_linked(self, other: "Memory") -> bool:
        return any(link.other() is other for link in self.links)

    def _linked(self) -> list[tuple["Memory", Link]]:
        """Return the links to memories that still exist, and forget the rest."""
        found = [(other, link) for link in self.links if (other := link.other()) is not None]
        self.links = tuple(link for _, link in found)
        return found

    def _store(self, places: Int[np.ndarray, "..."], cells: Cells | complex) -> None:
        if current.tape.waiting and self.born is not current.tape.epoch:
            log(MemoryCells(self, places.ravel()))
        self.cells[places] = cells


@dataclass(eq=False, slots=True)
class MemoryCells:
    """Some cells of a memory, as a location in the journal."""

    owner: Memory
    key: Int[np.ndarray, " cell"]

    def read(self) -> Cells:
        return self.owner.cells[self.key]

    def write(self, value: Cells) -> None:
        self.owner.cells[self.key] = value


def _equal_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every i and j for which a[i] equals b[j]."""
    order = np.argsort(b, kind="stable")
    low, high = (np.searchsorted(b, a, side, order) for side in ("left", "right"))
    counts = high - low
    i = np.repeat(np.arange(len(a)), counts)
    return i, order[np.arange(len(i)) + np.repeat(low - (np.cumsum(counts) - counts), counts)]
