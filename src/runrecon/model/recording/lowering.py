"""From a schedule to a program: where each node's value lies, and how each operand is collected.

Plain numbers go in one array of constants, apart from the program. So other data that steer the same way, or
other controls, need no new compiling.
"""

import heapq
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from runrecon.model.recording.gather import Fetch, concatenation, plan_fetch
from runrecon.model.recording.graph import CONSTANT, Graph
from runrecon.model.recording.program import (
    CONSTANTS,
    LITERALS,
    ONE,
    ZERO,
    ArrayProgram,
    Kernel,
    ScanGroup,
    ScanOperand,
    ScanStage,
    VectorStage,
)
from runrecon.model.recording.scheduling import RECENT, ScanSteps, Stage, number_by_appearance, positions_by_number


class _Carry(NamedTuple):
    """`size` values. With a `refill` (see `Member`), each result that is carried keeps one of these `places`."""

    size: int
    refill: np.ndarray | None = None
    places: np.ndarray | int = -1


def _plan_carry(made: np.ndarray, needed: np.ndarray, slots: np.ndarray, width: int, steps: int) -> _Carry:
    """Given each result's step, in order; the last step that needs it; and its slot among a step's `width` results."""
    lag = int(np.max(needed - made))
    if lag <= RECENT:
        return _Carry(lag * width)
    places, size = np.full(len(made), -1), 0
    taken: list[tuple[int, int]] = []  # (the step after which it is free, the place)
    for i in (kept := np.flatnonzero(needed > made)).tolist():
        if taken and taken[0][0] <= made[i]:
            place = heapq.heappop(taken)[1]
        else:
            place, size = size, size + 1
        places[i] = place
        heapq.heappush(taken, (int(needed[i]), place))
    if 2 * size > lag * width:
        return _Carry(lag * width)
    refill = np.tile(width + np.arange(size, dtype=np.int32), (steps, 1))
    refill[made[kept], places[kept]] = slots[kept]
    return _Carry(size, refill[..., None], places)


_PAD_ONE, _PAD_ZERO = -1, -2  # Sources that stand for the literals
MANY = 8  # What repeats this often is worth holding, or working out, only once.


class _OperandTable(NamedTuple):
    """A row for each lane."""

    source: np.ndarray
    constant: np.ndarray


def lower(
    graph: Graph, stages: list[Stage], inputs: list[np.ndarray], sizes: list[int]
) -> tuple[ArrayProgram, np.ndarray]:
    """The program and its constants, given each input's nodes and each result's size."""
    builder = _Builder(graph)
    for nodes in inputs:
        builder.hold(nodes, np.arange(len(nodes)), len(nodes))
    lowered: list[VectorStage | ScanStage] = []
    for stage in stages:
        lowered += [builder.scan(stage)] if isinstance(stage, ScanSteps) else map(builder.whole, builder.alike(stage))
    ends = builder.first[-1] + np.cumsum([0, *sizes])
    results = [builder.fetch(graph.source[a:b], graph.constant[a:b]) for a, b in pairwise(ends)]
    return ArrayProgram(tuple(lowered), tuple(results)), np.concatenate(builder.constants)


class _Builder:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.arity = graph, graph.arity()
        self.first = np.cumsum(self.arity) - self.arity
        self.uses = np.bincount(graph.owner[graph.source], minlength=len(graph.site))
        self.array, self.position = np.zeros((2, len(graph.site) + 2), np.int64)
        self.array[[_PAD_ONE, _PAD_ZERO]], self.position[[_PAD_ONE, _PAD_ZERO]] = LITERALS, (ONE, ZERO)
        self.sizes, self.constants = [2, 0], [np.zeros(0)]
        # Within the scan that is being built
        self.member, self.step, self.slot, self.needed, self.place = np.full((5, len(graph.site) + 2), -1)

    def hold(self, nodes: np.ndarray, lanes: np.ndarray, count: int, fan: int = 1) -> None:
        """These nodes are at these lanes of the next array."""
        results = nodes[:, None] + np.arange(fan)
        self.array[results], self.position[results] = len(self.sizes), lanes[:, None] * fan + np.arange(fan)
        self.sizes.append(count * fan)

    def located(self, source: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arrays, positions, plain = self.array[source], self.position[source], source == CONSTANT
        if plain.any():
            values = _one_period(constant[plain])
            arrays[plain], positions[plain] = CONSTANTS, self.sizes[CONSTANTS] + np.arange(plain.sum()) % len(values)
            self.constants.append(values)
            self.sizes[CONSTANTS] += len(values)
        return arrays, positions

    def fetch(self, source: np.ndarray, constant: np.ndarray) -> Fetch:
        return plan_fetch(*self.located(source.ravel(), constant.ravel()), self.sizes)

    def operands(self, nodes: np.ndarray) -> list[_OperandTable]:
        graph, site, arity = self.graph, self.graph.sites[self.graph.site[nodes.max()]], self.arity[nodes]
        columns = np.arange(arity.max())
        present = columns < arity[:, None]
        at = np.where(present, self.first[nodes][:, None] + columns, 0)
        if site.operation == "sum":
            negated = graph.negated[at]
            kept = (present & ~negated, present & negated)
            return [_pack_rows(graph.source[at], graph.constant[at], part, _PAD_ZERO) for part in kept]
        source, constant = np.where(present, graph.source[at], _PAD_ONE), graph.constant[at]
        cuts = columns[1:] if isinstance(site.operation, str) else [len(columns) - 1] * site.guarded
        return list(map(_OperandTable, np.split(source, cuts, axis=1), np.split(constant, cuts, axis=1)))

    def alike(self, nodes: np.ndarray) -> Iterator[np.ndarray]:
        """Sums of very different lengths are not padded to the longest."""
        arity = self.arity[nodes]
        if len(nodes) * arity.max() <= 4 * arity.sum() + 1000:
            return iter([nodes])
        classes = number_by_appearance(np.log2(arity) // 2)
        return (nodes[members] for members in positions_by_number(classes, classes.max() + 1))

    def whole(self, nodes: np.ndarray) -> VectorStage:
        site, located = self.graph.sites[self.graph.site[nodes[0]]], [self.located(*x) for x in self.operands(nodes)]
        lanes, distinct = _common_subexpressions(located)
        fetches = []
        for arrays, positions in located:
            arrays, positions = arrays[distinct].ravel(), positions[distinct].ravel()
            if site.operation == "sum" and len(distinct) == 1:
                order = np.lexsort((positions, arrays))
                arrays, positions = arrays[order], positions[order]
            fetches.append(plan_fetch(arrays, positions, self.sizes))
        self.hold(nodes, lanes, len(distinct), site.fan)
        return VectorStage(Kernel(site.operation, site.guarded, len(distinct)), tuple(fetches))

    def scan(self, stage: ScanSteps) -> ScanStage:
        graph, steps = self.graph, len(stage.groups[0])
        sites = [graph.sites[graph.site[table.max()]] for table in stage.groups]
        widths = np.array([table.shape[1] * site.fan for table, site in zip(stage.groups, sites, strict=True)])
        made = []
        for number, (table, site) in enumerate(zip(stage.groups, sites, strict=True)):
            step, lane = np.nonzero(table)
            made.append(results := table[step, lane][:, None] + np.arange(site.fan))
            self.member[results], self.step[results], self.needed[results] = number, step[:, None], step[:, None]
            self.slot[results] = lane[:, None] * site.fan + np.arange(site.fan)
        operands = [
            [_OperandTable(*(x.reshape(steps, -1) for x in o)) for o in self.operands(t.ravel())] for t in stage.groups
        ]
        for source, _ in (operand for each in operands for operand in each):
            step, column = np.nonzero(self.member[source] >= 0)
            used = source[step, column]
            np.maximum.at(self.needed, used, step)
            np.subtract.at(self.uses, graph.owner[used], 1)
        windows, sizes = [], []
        for nodes, width in zip(map(np.ravel, made), widths.tolist(), strict=True):
            windows.append(window := _plan_carry(self.step[nodes], self.needed[nodes], self.slot[nodes], width, steps))
            self.place[nodes] = window.places
            sizes += [width, window.size]
        members = []
        for number, (table, site) in enumerate(zip(stage.groups, sites, strict=True)):
            feeds = tuple(self.feed(operand, widths, sizes) for operand in operands[number])
            kernel, kept = Kernel(site.operation, site.guarded, table.shape[1]), self.uses[made[number][:, 0]].any()
            members.append(ScanGroup(kernel, feeds, windows[number].size, windows[number].refill, bool(kept)))
        for table, site, member, results in zip(stage.groups, sites, members, made, strict=True):
            self.member[results] = -1
            if member.kept:
                self.hold(results[:, 0], np.flatnonzero(table), table.size, site.fan)
        return ScanStage(steps, tuple(members))

    def feed(self, operand: _OperandTable, widths: np.ndarray, sizes: list[int]) -> ScanOperand:
        source, constant = operand
        member, outer = self.member[source], len(sizes)
        inside, columns = member >= 0, np.arange(source.shape[1])
        lag = np.arange(len(source))[:, None] - self.step[source]
        arrays = np.where(inside, 2 * member + (lag > 0), outer)
        positions = self.slot[source] + np.maximum(lag - 1, 0) * widths[member]
        positions = np.where((lag > 0) & (self.place[source] >= 0), self.place[source], positions)
        example = inside.argmax(axis=0), columns
        if np.all(~inside | ((arrays == arrays[example]) & (positions == positions[example]))):
            # Every step reads its own arrays in the same way.
            mixed = ~inside & inside.any(axis=0)
            outside = np.ones(len(columns), bool) if mixed.any() else ~inside.any(axis=0)
            positions = np.where(inside.any(axis=0), positions[example], np.cumsum(outside) - 1)
            return ScanOperand(
                self.fetch(np.where(inside, _PAD_ONE, source)[:, outside], constant[:, outside]),
                plan_fetch(arrays[example], positions, [*sizes, int(outside.sum())]),
                mask=mixed if mixed.any() else None,
            )
        given = _pack_rows(source, constant, ~inside, _PAD_ONE)
        positions = np.where(inside, positions, np.cumsum(~inside, axis=1) - 1)
        inner, table, _ = concatenation(arrays, positions, [*sizes, given.source.shape[1]])
        return ScanOperand(self.fetch(*given), inner, table=table.astype(np.int32)[..., None])


def _one_period(values: np.ndarray) -> np.ndarray:
    """A number or a table that a loop uses on every pass is held once."""
    periods = np.arange(1, len(values) // MANY + 1)
    for period in periods[len(values) % periods == 0].tolist():
        if values[period] == values[0] and np.array_equal(values[period:], values[:-period]):
            return values[:period]
    return values


def _pack_rows(source: np.ndarray, constant: np.ndarray, kept: np.ndarray, padding: int) -> _OperandTable:
    """What is kept of each row, moved to its front."""
    shape = len(source), kept.sum(axis=1).max()
    result, places = (
        _OperandTable(np.full(shape, padding), np.zeros(shape)),
        np.arange(shape[1]) < kept.sum(axis=1)[:, None],
    )
    result.source[places], result.constant[places] = source[kept], constant[kept]
    return result


def _common_subexpressions(located: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """What a loop works out anew on each pass, such as exp(log_q), is done once: each node's lane, and the reverse."""
    every = np.arange(len(located[0][0]))
    if len(every) >= MANY:
        keys = np.concatenate([arrays * 2**32 + positions for arrays, positions in located], axis=1)
        lanes = number_by_appearance(keys @ np.cumprod(np.full(keys.shape[1], 0x5851F42D4C957F2D)))
        distinct = np.unique(lanes, return_index=True)[1]
        if 2 * len(distinct) <= len(every) and np.array_equal(keys[distinct][lanes], keys):
            return lanes, distinct
    return every, every
