"""From a schedule to a program: where each node's value lies, and how each operand is collected.

Plain numbers go in one array of constants, apart from the program. So other data that steer the same way, or
other controls, need no new compiling.
"""

import heapq
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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

_PAD_ONE, _PAD_ZERO = -1, -2  # Sources that stand for the literals
MANY = 8  # What repeats this often is worth holding, or working out, only once.
_HASH_MULTIPLIER = 0x5851F42D4C957F2D

Nodes = Int[np.ndarray, " node"]


class _Carry(NamedTuple):
    """What a scan carries from step to step for one group: a window of `size` values.

    Without a `refill` (see `ScanGroup`) the window is shifted along. With one, each result that is carried keeps one
    of these `places` until its last use.
    """

    size: int
    refill: np.ndarray | None = None
    places: np.ndarray | int = -1


def _plan_carry(
    made: Int[np.ndarray, " result"],
    needed: Int[np.ndarray, " result"],
    slots: Int[np.ndarray, " result"],
    width: int,
    steps: int,
) -> _Carry:
    """Return a group's carry, which must not grow with the number of steps. Places are given by linear-scan allocation.

    Args:
        made: The step that makes each result, in increasing order.
        needed: The last step that needs it.
        slots: Its position among the `width` results of a step.
    """
    lag = int(np.max(needed - made))
    if lag <= RECENT:
        return _Carry(lag * width)
    places = np.full(len(made), -1)
    size = 0
    taken: list[tuple[int, int]] = []  # (the step after which it is free, the place)
    kept = np.flatnonzero(needed > made)
    for i in kept.tolist():
        if taken and taken[0][0] <= made[i]:
            place = heapq.heappop(taken)[1]
        else:
            place = size
            size += 1
        places[i] = place
        heapq.heappush(taken, (int(needed[i]), place))
    if 2 * size > lag * width:
        return _Carry(lag * width)
    refill = np.tile(width + np.arange(size, dtype=np.int32), (steps, 1))
    refill[made[kept], places[kept]] = slots[kept]
    return _Carry(size, refill[..., None], places)


class _OperandTable(NamedTuple):
    """One operand of many nodes, as in `Graph`. It has several columns for a sum or a function of whole arrays."""

    source: Int[np.ndarray, "lane column"]
    constant: Float[np.ndarray, "lane column"]


def lower(
    graph: Graph, stages: list[Stage], inputs: list[Nodes], sizes: list[int]
) -> tuple[ArrayProgram, Float[np.ndarray, " constant"]]:
    """Return the program and its constants, given each input's nodes and each result's size."""
    builder = _Builder(graph)
    for nodes in inputs:
        builder.add_array(nodes, np.arange(len(nodes)), len(nodes))
    lowered: list[VectorStage | ScanStage] = []
    for stage in stages:
        if isinstance(stage, ScanSteps):
            lowered.append(builder.scan_stage(stage))
        else:
            lowered += map(builder.vector_stage, builder.by_length(stage))
    ends = builder.first[-1] + np.cumsum([0, *sizes])
    results = [builder.fetch(graph.source[a:b], graph.constant[a:b]) for a, b in pairwise(ends)]
    return ArrayProgram(tuple(lowered), tuple(results)), np.concatenate(builder.constants)


class _Builder:
    """The layout of the program's arrays so far.

    Attributes:
        first: The position of each node's first operand in the graph.
        uses: The number of each node's uses that lie outside its own scan.
        array, position: Where each node's value lies. The last two entries are for the padding.
        sizes: The size of each array.
        member, step, slot: For a node of the scan that is being built, its group, step and position in that step.
        needed, place: For such a node, the last step that uses it, and its place in the carry if it has a fixed one.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.arity = graph.arity()
        self.first = np.cumsum(self.arity) - self.arity
        self.uses = np.bincount(graph.owner[graph.source], minlength=len(graph.site))
        self.array, self.position = np.zeros((2, len(graph.site) + 2), np.int64)
        self.array[[_PAD_ONE, _PAD_ZERO]] = LITERALS
        self.position[[_PAD_ONE, _PAD_ZERO]] = ONE, ZERO
        self.sizes = [2, 0]  # The literals, and no constants yet
        self.constants = [np.zeros(0)]
        self.member, self.step, self.slot, self.needed, self.place = np.full((5, len(graph.site) + 2), -1)

    def add_array(self, nodes: Nodes, lanes: Int[np.ndarray, " node"], count: int, fan: int = 1) -> None:
        """Add an array of `count` lanes to the list, with these nodes at these lanes."""
        results = nodes[:, None] + np.arange(fan)
        self.array[results] = len(self.sizes)
        self.position[results] = lanes[:, None] * fan + np.arange(fan)
        self.sizes.append(count * fan)

    def locate(self, source: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the array and the position of each operand. Plain numbers are added to the constants."""
        arrays, positions = self.array[source], self.position[source]
        plain = source == CONSTANT
        if plain.any():
            values = _one_period(constant[plain])
            arrays[plain] = CONSTANTS
            positions[plain] = self.sizes[CONSTANTS] + np.arange(plain.sum()) % len(values)
            self.constants.append(values)
            self.sizes[CONSTANTS] += len(values)
        return arrays, positions

    def fetch(self, source: np.ndarray, constant: np.ndarray) -> Fetch:
        return plan_fetch(*self.locate(source.ravel(), constant.ravel()), self.sizes)

    def operands(self, nodes: Nodes) -> list[_OperandTable]:
        """Return the operands that a `Kernel` takes for these nodes of one site. Short rows are padded."""
        graph = self.graph
        site = graph.sites[graph.site[nodes.max()]]
        arity = self.arity[nodes]
        columns = np.arange(arity.max())
        present = columns < arity[:, None]
        at = np.where(present, self.first[nodes][:, None] + columns, 0)
        if site.operation == "sum":
            negated = graph.negated[at]
            kept = (present & ~negated, present & negated)
            return [_pack_rows(graph.source[at], graph.constant[at], part, _PAD_ZERO) for part in kept]
        source = np.where(present, graph.source[at], _PAD_ONE)
        constant = graph.constant[at]
        if isinstance(site.operation, str):
            cuts = columns[1:]
        elif site.guarded:  # A function takes all of its operands as one, apart from the guard.
            cuts = columns[-1:]
        else:
            cuts = columns[:0]
        return list(map(_OperandTable, np.split(source, cuts, axis=1), np.split(constant, cuts, axis=1)))

    def by_length(self, nodes: Nodes) -> Iterator[Nodes]:
        """Return the nodes in sets of like arity, so that short sums are not padded to a very long one."""
        arity = self.arity[nodes]
        if len(nodes) * arity.max() <= 4 * arity.sum() + 1000:
            return iter([nodes])
        classes = number_by_appearance(np.log2(arity) // 2)
        return (nodes[members] for members in positions_by_number(classes, classes.max() + 1))

    def vector_stage(self, nodes: Nodes) -> VectorStage:
        """Return the array operation that computes these nodes of one site."""
        site = self.graph.sites[self.graph.site[nodes[0]]]
        located = [self.locate(*operand) for operand in self.operands(nodes)]
        lanes, distinct = _common_subexpressions(located)
        fetches = []
        for arrays, positions in located:
            arrays, positions = arrays[distinct].ravel(), positions[distinct].ravel()
            if site.operation == "sum" and len(distinct) == 1:
                order = np.lexsort((positions, arrays))
                arrays, positions = arrays[order], positions[order]
            fetches.append(plan_fetch(arrays, positions, self.sizes))
        self.add_array(nodes, lanes, len(distinct), site.fan)
        return VectorStage(Kernel(site.operation, site.guarded, len(distinct)), tuple(fetches))

    def scan_stage(self, stage: ScanSteps) -> ScanStage:
        """Return the scan that computes these groups."""
        graph = self.graph
        steps = len(stage.groups[0])
        sites = [graph.sites[graph.site[table.max()]] for table in stage.groups]
        widths = np.array([table.shape[1] * site.fan for table, site in zip(stage.groups, sites, strict=True)])

        # Note where in the scan each result is made.
        made = []
        for number, (table, site) in enumerate(zip(stage.groups, sites, strict=True)):
            step, lane = np.nonzero(table)
            results = table[step, lane][:, None] + np.arange(site.fan)
            made.append(results)
            self.member[results] = number
            self.step[results] = step[:, None]
            self.needed[results] = step[:, None]
            self.slot[results] = lane[:, None] * site.fan + np.arange(site.fan)

        # Find how long each is needed, and from that what each group carries.
        operands = [self.operands_by_step(table) for table in stage.groups]
        for source, _ in chain.from_iterable(operands):
            step, column = np.nonzero(self.member[source] >= 0)
            used = source[step, column]
            np.maximum.at(self.needed, used, step)
            np.subtract.at(self.uses, graph.owner[used], 1)
        carries, sizes = [], []
        for nodes, width in zip(map(np.ravel, made), widths.tolist(), strict=True):
            carry = _plan_carry(self.step[nodes], self.needed[nodes], self.slot[nodes], width, steps)
            carries.append(carry)
            self.place[nodes] = carry.places
            sizes += [width, carry.size]

        groups = []
        for number, (table, site, carry) in enumerate(zip(stage.groups, sites, carries, strict=True)):
            scan_operands = tuple(self.scan_operand(operand, widths, sizes) for operand in operands[number])
            kernel = Kernel(site.operation, site.guarded, table.shape[1])
            kept = bool(self.uses[made[number][:, 0]].any())
            groups.append(ScanGroup(kernel, scan_operands, carry.size, carry.refill, kept))
        for table, site, group, results in zip(stage.groups, sites, groups, made, strict=True):
            self.member[results] = -1
            if group.kept:
                self.add_array(results[:, 0], np.flatnonzero(table), table.size, site.fan)
        return ScanStage(steps, tuple(groups))

    def operands_by_step(self, table: Int[np.ndarray, "step lane"]) -> list[_OperandTable]:
        """Return the operands of one group of a scan, with a row for each step."""
        return [
            _OperandTable(source.reshape(len(table), -1), constant.reshape(len(table), -1))
            for source, constant in self.operands(table.ravel())
        ]

    def scan_operand(self, operand: _OperandTable, widths: np.ndarray, sizes: list[int]) -> ScanOperand:
        """Return how each step collects an operand, given the groups' widths and the sizes of a step's arrays."""
        source, constant = operand
        member = self.member[source]
        outer = len(sizes)  # The number of the step's array that holds what comes from before the scan
        inside = member >= 0
        columns = np.arange(source.shape[1])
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


def _one_period(values: Float[np.ndarray, " constant"]) -> Float[np.ndarray, " period"]:
    """Return one period of values that repeat, so that a table that a loop uses on every pass is held once."""
    periods = np.arange(1, len(values) // MANY + 1)
    for period in periods[len(values) % periods == 0].tolist():
        if values[period] == values[0] and np.array_equal(values[period:], values[:-period]):
            return values[:period]
    return values


def _pack_rows(
    source: Int[np.ndarray, "lane column"],
    constant: Float[np.ndarray, "lane column"],
    kept: Bool[np.ndarray, "lane column"],
    padding: int,
) -> _OperandTable:
    """Return the kept entries of each row, moved to its front, with `padding` as the source of the rest."""
    counts = kept.sum(axis=1)
    shape = len(source), counts.max()
    result = _OperandTable(np.full(shape, padding), np.zeros(shape))
    places = np.arange(shape[1]) < counts[:, None]
    result.source[places] = source[kept]
    result.constant[places] = constant[kept]
    return result


def _common_subexpressions(locate: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's lane, and a node for each lane, given the arrays and positions of the nodes' operands.

    Nodes with the same operands share a lane, so what a loop computes anew on each pass, such as exp(log_q), is
    computed once.
    """
    every = np.arange(len(locate[0][0]))
    if len(every) >= MANY:
        keys = np.concatenate([arrays * 2**32 + positions for arrays, positions in locate], axis=1)
        lanes = number_by_appearance(keys @ np.cumprod(np.full(keys.shape[1], _HASH_MULTIPLIER)))
        distinct = np.unique(lanes, return_index=True)[1]
        if 2 * len(distinct) <= len(every) and np.array_equal(keys[distinct][lanes], keys):
            return lanes, distinct
    return every, every
