"""Ordering a graph's nodes into array operations and scans.

The nodes of one site form a group, which runs as one array operation unless it depends on itself. Groups that
do, as in a recursion over years, are cut into steps: either the passes of the loop that carries the recursion,
or as early as each node can run. The steps are then rolled into a scan, or written out if that costs less.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from runrecon.model.recording.graph import CONSTANT, Graph, strong_components

RECENT = 8  # A scan shifts a result along if it is needed at most this many steps later.

# Costs, in units of one operand of one node. That of a group is its compiling, spread over the gradients of a fit.
GROUP_COST = 4000
SCAN_COST = 3 * GROUP_COST
GROUP_IN_SCAN_COST = 6000
STEP_COST = 25  # For each group
IRREGULAR_FACTOR = 1.5  # The factor for steps that do not follow a loop, and so need tables of indices


class ScanSteps(NamedTuple):
    """A scan: for each group, in order, its nodes by step and lane. 0 fills the lanes that a step leaves empty."""

    groups: list[Int[np.ndarray, "step lane"]]


PerNode = Int[np.ndarray, " node"]
Stage = np.ndarray | ScanSteps  # The nodes of one array operation, or a scan


class _Subgraph(NamedTuple):
    """Some nodes in increasing order with their groups, and the edges among them as positions, sorted by target."""

    nodes: PerNode
    labels: PerNode
    source: Int[np.ndarray, " edge"]
    target: Int[np.ndarray, " edge"]

    def with_edges(self, kept: Bool[np.ndarray, " edge"]) -> "_Subgraph":
        return self._replace(source=self.source[kept], target=self.target[kept])


def schedule(graph: Graph, marks: Int[np.ndarray, "mark 2"]) -> list[Stage]:
    """Return the stages in order. `marks` has a row for each pass of a loop: the nodes before it, and its depth."""
    computed = (graph.site >= 0) & ~graph.of("input")
    nodes = np.flatnonzero(computed)
    position = np.cumsum(computed) - 1
    source = graph.owner[graph.source]
    kept = (source != CONSTANT) & computed[source] & computed[graph.target]
    whole = _Subgraph(nodes, graph.site[nodes], position[source[kept]], position[graph.target[kept]])
    depths = [marks[marks[:, 1] == depth, 0] for depth in np.unique(marks[:, 1])]
    return _Scheduler(graph.arity() + 1, depths).stages(whole)[0] if len(nodes) else []


class _Scheduler(NamedTuple):
    """`work` is the cost of each node. `marks` has, for each depth of loop, the nodes made before each pass."""

    work: PerNode
    marks: list[Int[np.ndarray, " mark"]]

    def stages(self, part: _Subgraph) -> tuple[list[Stage], float]:
        """Return the stages of a subgraph and their cost, one strongly connected set of groups after another."""
        labels = number_by_appearance(part.labels)
        component = strong_components(labels.max() + 1, labels[part.source], labels[part.target])[labels]
        inner = part.with_edges(component[part.source] == component[part.target])
        count = component.max() + 1
        position = np.empty(len(labels), np.int64)
        stages: list[Stage] = []
        cost = 0.0
        for members, edges in zip(
            positions_by_number(component, count), positions_by_number(component[inner.target], count), strict=True
        ):
            nodes = part.nodes[members]
            if len(edges):
                position[members] = np.arange(len(members))
                cycle = _Subgraph(nodes, labels[members], position[inner.source[edges]], position[inner.target[edges]])
                found, more = self.cyclic(cycle)
            else:
                found, more = [nodes], GROUP_COST + self.work[nodes].sum()
            stages += found
            cost += more
        return stages, cost

    def cyclic(self, part: _Subgraph) -> tuple[list[Stage], float]:
        """Return the cheapest stages for groups that depend on each other, and their cost.

        The candidates are to write every step out, to scan with each node as early as it can run, to scan over the
        passes of the loop, and to schedule each pass by itself.
        """
        labels = number_by_appearance(part.labels)
        passes = self.passes(part)
        within = part if passes is None else part.with_edges(passes[part.source] == passes[part.target])
        # Groups go in the order that a pass needs them, which a first pass that skips some would not show.
        component = strong_components(labels.max() + 1, labels[within.source], labels[within.target])[labels]
        order = lexical_rank(component, labels)
        early = _earliest_steps(part, order)
        if passes is not None and early.max() > 2 * passes.max():
            # In an inner loop it is likewise the last pass that may show the order.
            backward = number_by_appearance(labels[::-1])[::-1]
            other = lexical_rank(component, backward.max() - backward)
            order, early = min((order, early), (other, _earliest_steps(part, other)), key=lambda pair: pair[1].max())
        written_out = lexical_rank(early, order)
        work = self.work[part.nodes].sum()
        costs = {
            "written out": (written_out.max() + 1) * GROUP_COST + work,
            "early": self.cost(part, order, early, IRREGULAR_FACTOR),
        }
        if passes is not None:
            tangled = within.with_edges(component[within.source] == component[within.target])
            groups = lexical_rank(component, _earliest_steps(tangled, order), order)
            costs["passes"] = self.cost(part, groups, passes, 1.0)
            each = lexical_rank(passes, order)
            if (each.max() + 1) * GROUP_COST + work < min(costs.values()):
                stages, cost = self.stages(part._replace(labels=each))
                if cost < min(costs.values()):
                    return stages, cost
        best = min(costs, key=costs.__getitem__)
        if best == "written out":
            return [part.nodes[members] for members in positions_by_number(written_out, written_out.max() + 1)], costs[
                best
            ]
        if best == "early" or passes is None:
            return [_scan_steps(part.nodes, order, early)], costs[best]
        return [_scan_steps(part.nodes, groups, passes)], costs[best]

    def passes(self, part: _Subgraph) -> PerNode | None:
        """Return each node's pass of the outermost loop that carries a dependence, or None if no loop does.

        Independent runs of that loop are each numbered from 0, so that they go side by side.
        """
        outer = np.zeros(len(part.nodes), np.int64)
        for marks in self.marks:
            mark = np.searchsorted(marks, part.nodes)
            passes = np.concatenate([[0], np.cumsum((np.diff(mark) != 0) | (np.diff(outer) != 0))])
            if np.any(passes[part.source] != passes[part.target]):
                return passes - passes[np.searchsorted(outer, outer)]
            outer = passes
        return None

    def cost(self, part: _Subgraph, groups: PerNode, steps: PerNode, factor: float) -> float:
        """Return the cost of a scan that puts each node in this group and this step."""
        count, length = groups.max() + 1, steps.max() + 1
        cells, lanes = np.unique(groups * length + steps, return_counts=True)
        width, work, lag = np.zeros((3, count), np.int64)
        np.maximum.at(width, cells // length, lanes)
        np.maximum.at(work, groups, self.work[part.nodes])
        lags = steps[part.target] - steps[part.source]
        held = np.zeros(len(steps), np.int64)
        np.maximum.at(lag, groups[part.source], np.minimum(lags, RECENT))
        np.maximum.at(held, part.source, np.where(lags > RECENT, lags, 0))
        return (
            SCAN_COST
            + count * GROUP_IN_SCAN_COST
            + factor * (length * np.sum(STEP_COST + width * (work + lag)) + 2 * held.sum())
        )


def _earliest_steps(part: _Subgraph, order: PerNode) -> PerNode:
    """Return the earliest step for each node, when within a step the groups run in this order."""
    levels = [0] * len(part.nodes)
    later = order[part.source] >= order[part.target]
    for source, target, delay in zip(part.source.tolist(), part.target.tolist(), later.tolist(), strict=True):
        level = levels[source] + delay
        if level > levels[target]:
            levels[target] = level
    return np.array(levels)


def _scan_steps(nodes: PerNode, groups: PerNode, steps: PerNode) -> ScanSteps:
    tables = []
    length = steps.max() + 1
    for members in positions_by_number(groups, groups.max() + 1):
        members = members[np.argsort(steps[members], kind="stable")]
        own = steps[members]
        lanes = np.arange(len(own)) - np.searchsorted(own, own)
        tables.append(np.zeros((length, lanes.max() + 1), np.int64))
        tables[-1][own, lanes] = nodes[members]
    return ScanSteps(tables)


def number_by_appearance(keys: np.ndarray) -> PerNode:
    """Return a number from 0 for each key, the same for equal keys, in order of first appearance."""
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers]


def lexical_rank(*keys: PerNode) -> PerNode:
    """Return each element's rank from 0 by the first key, then by the next. Equal elements share a rank."""
    ranks = keys[0]
    for key in keys[1:]:
        ranks = np.unique(ranks * (key.max() + 1) + key, return_inverse=True)[1]
    return ranks


def positions_by_number(numbers: Int[np.ndarray, " element"], count: int) -> list[Int[np.ndarray, " position"]]:
    """Return, for each number below `count`, the positions that hold it."""
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers, minlength=count))[:-1])
