"""Exact Hessians of partially separable sums, whose cells each hold few parameters (Griewank and Toint 1982).

Parameters that share no cell get one colour and move together. Second derivatives of the cells along the few
colours then hold the whole Hessian, and tables say where each belongs. Empty cells are not computed. A concentrated
term ties all of its cells together, but only through one SD, which is carried as an extra parameter.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from runrecon.compiling.programs import program
from runrecon.hessian.arrowhead import Arrowhead, ArrowheadPattern
from runrecon.hessian.colouring import greedy_colours
from runrecon.hessian.products import PRODUCT_TOLERANCE, AnyArray, take
from runrecon.jaxtools.xla_options import ONCE, compiled_with
from runrecon.model.problem import Problem
from runrecon.model.terms.packing import can_pack, cells_of, is_concentrated, is_costly, packed, with_own_sd

MOST_COLOURS = 8


class Packing(NamedTuple):
    """The cells of one component that are in use."""

    cells: Int[AnyArray, " packed"]  # Where each is among all of the component's. The last few are padding.
    kept: Float[AnyArray, " packed"]  # 1, or 0 for the padding
    positions: Int[AnyArray, " cell"]  # Where each of the component's cells is among these; one past the last if not


class ElementTables(NamedTuple):
    """These are arguments of a program, and their sizes are rounded up, so that other data can often share it."""

    packings: tuple[Packing, ...]
    seeds: Float[AnyArray, "colour parameter"]
    tables: tuple[Int[AnyArray, "term sum"], ...]  # Which derivatives of cells add up to each entry that is not zero
    order: Int[AnyArray, " place"]  # Which sum goes in each place of the arrowhead, and then of the gradient


class _CellDependence(eqx.Module):
    """Which parameters each cell of one component depends on."""

    used: Bool[AnyArray, " cell"]
    incidence: Bool[AnyArray, "parameter cell"]
    concentrated: bool = eqx.field(static=True)


@compiled_with(ONCE)
def _cell_dependence(problem: Problem, x: Float[Array, " parameter"]) -> list[_CellDependence]:
    def cells(x: Array) -> list[Array]:
        terms = problem.terms(problem.unflatten(x)).values()
        return [cells_of(with_own_sd(term, 0.0) if is_concentrated(term) else term).ravel() for term in terms]

    jacobians = jax.vmap(lambda seed: jax.jvp(cells, (x,), (seed,))[1])(jnp.eye(x.size))
    terms: Any = problem.terms(problem.unflatten(x)).values()
    result = []
    for term, jacobian in zip(terms, jacobians, strict=True):
        used = (term.weights() != 0).ravel() if can_pack(term) else jnp.ones(jacobian.shape[1], bool)
        result.append(_CellDependence(used, jacobian != 0, is_concentrated(term)))
    return result


def find_elements(
    problem: Problem, x: Float[np.ndarray, " parameter"], guess: ArrowheadPattern, device: jax.Device
) -> tuple[ArrowheadPattern, ElementTables] | None:
    """Return the elements as they are at x, which should be no special point; None if a cell holds many parameters.

    The pattern that comes with them has the extra parameters. It is dense unless every cell keeps within one block
    of `guess`.
    """
    components = program(_cell_dependence, (), problem, (problem, x), device)(problem, x)
    packings = tuple(_packing(component.used) for component in components)
    extra = np.eye(len(components), dtype=bool)[[component.concentrated for component in components]]
    columns = [np.zeros((x.size + len(extra), 0), bool)]
    for component, packing, own_extra in zip(components, packings, extra.T, strict=True):
        if component.used.size:
            of_extra = np.repeat(own_extra[:, None], packing.cells.size, 1)
            columns.append(np.vstack([component.incidence[:, packing.cells], of_extra]) & (packing.kept > 0))
    incidence = np.hstack(columns)
    if not incidence.any() or incidence.sum(axis=0).max() > MOST_COLOURS:
        return None
    colours = np.maximum(greedy_colours(sparse.csr_array(incidence.T)), 0)
    if colours.max() >= MOST_COLOURS:
        return None
    within_blocks = incidence[guess.local].any(axis=1).sum(axis=0).max() <= 1
    pattern = ArrowheadPattern(len(incidence), guess.blocks if within_blocks else ())
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    return pattern, ElementTables(packings, seeds, *_assembly_tables(incidence, colours, pattern))


def _rounded_up(count: int) -> int:
    """Return the least number from `count` on that has only four significant bits."""
    unit = 2 ** max(int(count).bit_length() - 4, 0)
    return -(-count // unit) * unit


def _packing(used: Bool[np.ndarray, " cell"]) -> Packing:
    count = int(used.sum())
    size = _rounded_up(max(count, 1)) if used.size else 0
    cells = np.zeros(size, np.int32)
    cells[:count] = np.flatnonzero(used)
    positions = np.where(used, np.cumsum(used) - 1, size).astype(np.int32)
    return Packing(cells, (np.arange(size) < count).astype(float), positions)


def _assembly_tables(
    incidence: Bool[np.ndarray, "parameter cell"], colours: Int[np.ndarray, " parameter"], pattern: ArrowheadPattern
) -> tuple[tuple[Int[np.ndarray, "term sum"], ...], Int[np.ndarray, " place"]]:
    """Return `ElementTables.tables` and `ElementTables.order`. Sums of about the same number of terms share a table."""
    size, cells = incidence.shape
    count = colours.max() + 1
    parameter, cell = np.nonzero(incidence)
    owners = np.full((count, cells), -1)  # The parameter of each colour in each cell
    owners[colours[parameter], cell] = parameter

    def key(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (np.minimum(i, j) * (size + 1) + np.maximum(i, j)).ravel()  # Negative where there is no owner

    # The derivatives come as (colour, colour, cell), then (colour, cell), then one zero. Parameter `size` means none.
    upper = np.triu(np.ones((count, count), bool))[:, :, None]
    keys = np.concatenate([key(np.where(upper, owners[:, None], -1), owners), key(owners, np.array(size))])
    sources = np.flatnonzero(keys >= 0)
    sources = sources[np.argsort(keys[sources], kind="stable")]
    entries, firsts, lengths = np.unique(keys[sources], return_index=True, return_counts=True)
    widths = 2 ** np.ceil(np.log2(lengths)).astype(int)

    tables = []
    sum_of_entry = np.zeros(entries.size, int)
    sums = 0
    for width in np.unique(widths):
        chosen = np.flatnonzero(widths == width)
        terms = np.arange(width)[:, None]
        table = np.full((width, _rounded_up(chosen.size)), keys.size, np.int32)
        picked = sources.take(firsts[chosen] + terms, mode="clip")
        table[:, : chosen.size] = np.where(terms < lengths[chosen], picked, keys.size)
        tables.append(table)
        sum_of_entry[chosen] = sums + np.arange(chosen.size)
        sums += table.shape[1]

    rows, shared = pattern.local[:, :, None], pattern.shared
    parts = (rows, pattern.local[:, None, :]), (rows, shared), (shared[:, None], shared), (np.arange(size), size)
    wanted = np.concatenate([key(i, np.asarray(j)) for i, j in parts])
    found = np.minimum(np.searchsorted(entries, wanted), entries.size - 1)
    return tuple(tables), np.where(entries[found] == wanted, sum_of_entry[found], sums).astype(np.int32)


@jax.custom_vjp
def _take_distinct(
    vector: Float[Array, " cell"], cells: Int[Array, " packed"], positions: Int[Array, " cell"]
) -> Float[Array, " packed"]:
    """Return `vector[cells]`. No cell is taken twice, so the VJP is a gather too, and much cheaper than a scatter."""
    return take(vector, cells)


_take_distinct.defvjp(
    lambda vector, cells, positions: (take(vector, cells), positions),
    lambda positions, cotangent: (take(jnp.append(cotangent, 0.0), positions), None, None),
)


def component_values(
    problem: Problem, elements: ElementTables | None, x: Float[Array, " parameter"]
) -> Float[Array, " component"]:
    """Return each component's share of the objective, for reverse mode. Only costly cells are worth packing."""
    terms: list[Any] = list(problem.terms(problem.unflatten(x)).values())
    for i, (cells, kept, positions) in enumerate(elements.packings if elements else ()):
        if is_costly(terms[i]) and cells.size:
            terms[i] = packed(terms[i], partial(_take_distinct, cells=cells, positions=positions), kept)
    return jnp.array([jnp.sum(cells_of(term)) for term in terms], float)


def covers_all_cells(problem: Problem, elements: ElementTables, x: Float[Array, " parameter"]) -> Bool[Array, ""]:
    """Return whether every cell that this problem uses is among the elements."""
    terms: Any = problem.terms(problem.unflatten(x)).values()
    missed = [
        (term.weights() != 0).ravel() & (packing.positions == packing.cells.size)
        for term, packing in zip(terms, elements.packings, strict=True)
        if can_pack(term)
    ]
    return ~jnp.any(jnp.concatenate([jnp.zeros(0, bool), *missed]))


def element_hessian(
    problem: Problem,
    elements: ElementTables,
    pattern: ArrowheadPattern,
    x: Float[Array, " parameter+extra"],
    gradient: Float[Array, " parameter+extra"],
) -> tuple[Arrowhead, Bool[Array, ""]]:
    """Return the Hessian, and whether it can be trusted: the same tables must assemble the true gradient."""
    size = problem.space.start.size

    def cells(x: Array) -> Array:
        parts = []
        extra = iter(x[size:] - jax.lax.stop_gradient(x[size:]))
        terms: Any = problem.terms(problem.unflatten(x[:size])).values()
        for term, packing in zip(terms, elements.packings, strict=True):
            pack = partial(take, indices=packing.cells)
            own_sd = next(extra) if is_concentrated(term) else None
            if packing.cells.size and can_pack(term):
                term = packed(term, pack, packing.kept)
                parts.append(cells_of(term if own_sd is None else with_own_sd(term, own_sd)))
            elif packing.cells.size:
                parts.append(pack(cells_of(term).ravel()))
        return jnp.concatenate(parts)

    def jvps(x: Array) -> Array:
        return jax.vmap(lambda seed: jax.jvp(cells, (x,), (seed,))[1])(elements.seeds)

    first, second = jax.vmap(lambda seed: jax.jvp(jvps, (x,), (seed,)), out_axes=(None, 0))(elements.seeds)
    derivatives = jnp.concatenate([second.ravel(), first.ravel(), jnp.zeros(1)])
    sums = jnp.concatenate([*(take(derivatives, table).sum(axis=0) for table in elements.tables), jnp.zeros(1)])
    blocks, width = pattern.local.shape
    shared = len(pattern.shared)
    shapes = (blocks, width, width), (blocks, width, shared), (shared, shared), (pattern.size,)
    orders = jnp.split(elements.order, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
    *parts, assembled = (take(sums, order).reshape(shape) for order, shape in zip(orders, shapes, strict=True))
    hessian = Arrowhead(pattern, *parts)
    typical = jnp.sqrt(jnp.abs(hessian.diagonal()))
    noise = PRODUCT_TOLERANCE * (typical * jnp.max(jnp.abs(x[:size]) * typical[:size]) + jnp.abs(gradient))
    return hessian, jnp.all(~(jnp.abs(assembled - gradient) > noise)[:size] | (problem.space.phase <= 0))
