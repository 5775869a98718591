"""A finished tape as a graph: without what no result needs, and with each running sum as one node."""

from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from jaxtyping import Bool, Float, Int

from runrecon.errors import InputError
from runrecon.model.recording.tape import STALE, Cells, OperationSite, Tape

CONSTANT = 0  # The source of an operand that is a plain number


@dataclass
class Graph:
    """The nodes of a tape, numbered from 1 in the order of their making. The last node stands for the results.

    Attributes:
        site: Each node's place in `sites`; -1 if it is not needed, or is a further result of an earlier node.
        owner: That earlier node, or else the node itself.
        target: The node that takes each operand. The operands are sorted by it.
        source: The node that gives each operand, or `CONSTANT`.
        constant: The value of each operand that is a plain number.
        negated: Whether each operand of a sum is subtracted.
    """

    sites: list[OperationSite]
    site: Int[np.ndarray, " node"]
    owner: Int[np.ndarray, " node"]
    target: Int[np.ndarray, " operand"]
    source: Int[np.ndarray, " operand"]
    constant: Float[np.ndarray, " operand"]
    negated: Bool[np.ndarray, " operand"]

    def keep(self, operands: np.ndarray) -> None:
        """Keep only the operands that this mask, or these positions, select."""
        self.target = self.target[operands]
        self.source = self.source[operands]
        self.constant = self.constant[operands]
        self.negated = self.negated[operands]

    def arity(self) -> Int[np.ndarray, " node"]:
        """Return the number of operands of each node."""
        return np.bincount(self.target, minlength=len(self.site))

    def of(self, *operations: str) -> Bool[np.ndarray, " node"]:
        """Return the mask of the nodes that do one of these operations."""
        return np.array([site.operation in operations for site in self.sites] + [False])[self.site]


def graph_of(tape: Tape, results: Cells) -> Graph:
    """Return the graph that computes these cells, ready to be scheduled."""
    graph = _collect_nodes(tape, results)
    _prune(graph)
    _flatten_sums(graph)
    _separate_powers(graph)
    return graph


def _collect_nodes(tape: Tape, results: Cells) -> Graph:
    """Return the graph of every node on the tape."""
    last = tape.count - tape.origin + 1
    site = np.full(last + 1, -1)
    owner = np.arange(last + 1)
    targets, operands = [np.full(len(results), last)], [results]
    for number, made in enumerate(tape.sites):
        chunks = list(made.chunks)
        if made.rows:
            rows = np.array(made.rows, complex).reshape(-1, made.width)
            chunks.append((rows[:, 0].imag.astype(np.int64), rows[:, 1:]))
        if not chunks:
            continue
        nodes = np.concatenate([numbers for numbers, _ in chunks]) - tape.origin
        lanes, arities = zip(*(table.shape for _, table in chunks), strict=True)
        site[nodes] = number
        owner[nodes[:, None] + np.arange(made.fan)] = nodes[:, None]
        targets.append(np.repeat(nodes, np.repeat(arities, lanes)))
        operands.append(np.concatenate([table for _, table in chunks], axis=None))
    target = np.concatenate(targets)
    order = np.argsort(target, kind="stable")
    cells = np.concatenate(operands)[order]
    source = cells.imag.astype(np.int64)
    if np.any((source > 0) & ((source <= tape.origin) | (source > tape.count))):
        raise InputError(STALE)
    source[source > 0] -= tape.origin
    return Graph(list(tape.sites), site, owner, target[order], source, cells.real.copy(), np.zeros(len(cells), bool))


def _prune(graph: Graph) -> None:
    """Remove the nodes on which no result depends (dead-code elimination)."""
    from scipy.sparse import csgraph, csr_array

    count = len(graph.site)
    pointers = np.concatenate([[0], np.cumsum(graph.arity())])
    uses = csr_array((np.ones(len(graph.source)), graph.owner[graph.source], pointers), (count, count))
    needed = np.zeros(count, bool)
    needed[csgraph.breadth_first_order(uses, count - 1, return_predecessors=False)] = True
    graph.site[~needed] = -1
    graph.keep(needed[graph.target])


def _flatten_sums(graph: Graph) -> None:
    """Turn additions that go round a loop, each used only by the next, into one sum of all their terms."""
    target, source, site = graph.target, graph.source, graph.site
    adds = graph.of("add", "subtract")
    # A link is an operand that passes a running total from one addition to the next.
    links = np.flatnonzero(adds[target] & adds[source] & (np.bincount(source, minlength=len(site))[source] == 1))
    component = strong_components(len(graph.sites), site[source[links]], site[target[links]])
    links = links[component[site[source[links]]] == component[site[target[links]]]]
    if not len(links):
        return
    second = np.concatenate([[False], target[1:] == target[:-1]])
    minus = second & graph.of("subtract")[target]
    # Pointer jumping finds the last addition of each chain, and whether an odd number of subtractions lie between.
    root, flipped = np.arange(len(site)), np.zeros(len(site), bool)
    root[source[links]], flipped[source[links]] = target[links], minus[links]
    while not np.array_equal(further := root[root], root):
        root, flipped = further, flipped ^ flipped[root]
    running = np.unique(component[site[target[links]]])
    number = len(graph.sites)
    summed = adds & np.isin(component[site], running)
    graph.sites += [OperationSite("sum", False) for _ in running]
    site[summed] = number + np.searchsorted(running, component[site[summed]])
    site[source[links]] = -1
    graph.negated = summed[target] & (minus ^ flipped[target])
    graph.target = root[target]
    terms = np.delete(np.arange(len(target)), links)
    graph.keep(terms[np.argsort(graph.target[terms], kind="stable")])


def _separate_powers(graph: Graph) -> None:
    """Split each site of powers by whether the base and the exponent are constants.

    The derivative by a constant base or exponent may be NaN, so it must not share an array with ones that vary.
    """
    nodes = np.flatnonzero(graph.of("power"))
    first = np.searchsorted(graph.target, nodes)
    kinds = 4 * graph.site[nodes] + (graph.source[first] == CONSTANT) + 2 * (graph.source[first + 1] == CONSTANT)
    distinct, numbers = np.unique(kinds, return_inverse=True)
    graph.site[nodes] = len(graph.sites) + numbers
    graph.sites += [graph.sites[kind // 4] for kind in distinct]


def strong_components(
    count: int, sources: Int[np.ndarray, " edge"], targets: Int[np.ndarray, " edge"]
) -> Int[np.ndarray, " vertex"]:
    """Return each vertex's strongly connected component, numbered so that no edge leads to a lower one."""
    from scipy.sparse import csgraph, csr_array

    sources, targets = np.divmod(np.unique(sources * count + targets), max(count, 1))
    edges = csr_array((np.ones(len(sources)), (sources, targets)), (count, count))
    found, labels = csgraph.connected_components(edges, connection="strong")
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(labels.tolist(), ()))
    for a, b in zip(labels[sources].tolist(), labels[targets].tolist(), strict=True):
        if a != b:
            sorter.add(b, a)
    rank = np.empty(found, np.int64)
    rank[list(sorter.static_order())] = np.arange(found)
    return rank[labels]
