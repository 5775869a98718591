"""Exact Hessians of sums whose cells each hold only a few parameters (Griewank and Toint 1982).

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
from jax import Array

from runrecon.compiling.options import ONCE, compiled_with
from runrecon.compiling.programs import program
from runrecon.fitting.batch.arrow import Arrow
from runrecon.fitting.curvature import Pattern
from runrecon.model.problem import Problem
from runrecon.model.terms.packing import can_pack, cells_of, is_concentrated, is_costly, packed, with_own_sd

MOST_COLOURS = 8


class Packing(NamedTuple):
    """The cells of one component that are in use."""

    cells: Any  # Where each is among all of the component's. The last few only fill up.
    kept: Any  # 1, or 0 for those
    places: Any  # Where each of the component's cells is among these; one past the last if it is not


class Elements(NamedTuple):
    """These are arguments of a program, and their sizes are rounded up, so that other data can often share it."""

    packings: tuple[Packing, ...]
    colours: Any  # (colour, parameter)
    tables: tuple[Any, ...]  # (term, sum): which derivatives of cells add up to each entry that is not zero
    order: Any  # Which sum goes in each place of the arrow, and then of the gradient


class _Reach(eqx.Module):
    used: Any  # (cell,)
    holds: Any  # (parameter, cell)
    concentrated: bool = eqx.field(static=True)


@compiled_with(ONCE)
def _reach(problem: Problem, x: Array) -> list[_Reach]:
    def cells(x: Array) -> list[Array]:
        terms = problem.terms(problem.unflatten(x)).values()
        return [cells_of(with_own_sd(term, 0.0) if is_concentrated(term) else term).ravel() for term in terms]

    slopes = jax.vmap(lambda seed: jax.jvp(cells, (x,), (seed,))[1])(jnp.eye(x.size))
    terms: Any = problem.terms(problem.unflatten(x)).values()
    return [
        _Reach((t.weights() != 0).ravel() if can_pack(t) else jnp.ones(s.shape[1], bool), s != 0, is_concentrated(t))
        for t, s in zip(terms, slopes, strict=True)
    ]


def find_elements(problem: Problem, x: np.ndarray, arrow: Pattern, device: Any) -> tuple[Pattern, Elements] | None:
    """The cells as they are at x, which should be no special point; or None if some cell holds many parameters.

    The pattern has the extra parameters, and is dense unless every cell keeps within one block of `arrow`.
    """
    reaches = program(_reach, (), problem, (problem, x), device)(problem, x)
    packings = tuple(_packing(reach.used) for reach in reaches)
    extra = np.eye(len(reaches), dtype=bool)[[reach.concentrated for reach in reaches]]
    columns = [
        np.vstack([reach.holds[:, packing.cells], np.repeat(own[:, None], packing.cells.size, 1)]) & (packing.kept > 0)
        for reach, packing, own in zip(reaches, packings, extra.T, strict=True)
        if reach.used.size
    ]
    holds = np.hstack([np.zeros((x.size + len(extra), 0), bool), *columns])
    if not holds.any() or holds.sum(axis=0).max() > MOST_COLOURS:
        return None
    colours = _coloured(holds)
    if len(colours) > MOST_COLOURS:
        return None
    within = holds[arrow.local].any(axis=1).sum(axis=0).max() <= 1
    pattern = Pattern(len(holds), arrow.blocks if within else ())
    return pattern, Elements(packings, colours.astype(float), *_tables(holds, colours, pattern))


def _roomy(count: int) -> int:
    unit = 2 ** max(int(count).bit_length() - 4, 0)
    return -(-count // unit) * unit


def _packing(used: np.ndarray) -> Packing:
    count = int(used.sum())
    room = _roomy(max(count, 1)) if used.size else 0
    cells, places = np.zeros(room, np.int32), np.where(used, np.cumsum(used) - 1, room).astype(np.int32)
    cells[:count] = np.flatnonzero(used)
    return Packing(cells, (np.arange(room) < count).astype(float), places)


def _coloured(holds: np.ndarray) -> np.ndarray:
    taken = np.zeros((MOST_COLOURS + 2, holds.shape[1]), bool)
    colours = np.zeros(len(holds), int)
    for i, cells in enumerate(holds):
        colours[i] = min(np.argmin(taken[:, cells].any(axis=1)), MOST_COLOURS)
        taken[colours[i]] |= cells
    return colours == np.arange(colours.max() + 1)[:, None]


def _tables(holds: np.ndarray, colours: np.ndarray, pattern: Pattern) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    (size, cells), count = holds.shape, len(colours)
    owners, (parameter, cell) = np.full((count, cells), -1), np.nonzero(holds)
    owners[colours.argmax(axis=0)[parameter], cell] = parameter

    def key(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (np.minimum(i, j) * (size + 1) + np.maximum(i, j)).ravel()  # Negative where there is no owner

    # The derivatives come as (colour, colour, cell), then (colour, cell), then one zero. Parameter `size` means none.
    upper = np.triu(np.ones((count, count), bool))[:, :, None]
    keys = np.concatenate([key(np.where(upper, owners[:, None], -1), owners), key(owners, np.array(size))])
    sources = np.flatnonzero(keys >= 0)
    sources = sources[np.argsort(keys[sources], kind="stable")]
    entries, firsts, lengths = np.unique(keys[sources], return_index=True, return_counts=True)
    widths = 2 ** np.ceil(np.log2(lengths)).astype(int)
    tables, places, done = [], np.zeros(entries.size, int), 0
    for width in np.unique(widths):
        chosen, steps = np.flatnonzero(widths == width), np.arange(width)[:, None]
        table = np.full((width, _roomy(chosen.size)), keys.size, np.int32)
        picked = sources.take(firsts[chosen] + steps, mode="clip")
        table[:, : chosen.size] = np.where(steps < lengths[chosen], picked, keys.size)
        places[chosen], done = done + np.arange(chosen.size), done + table.shape[1]
        tables.append(table)
    rows, shared = pattern.local[:, :, None], pattern.shared
    parts = (rows, pattern.local[:, None, :]), (rows, shared), (shared[:, None], shared), (np.arange(size), size)
    wanted = np.concatenate([key(i, np.asarray(j)) for i, j in parts])
    found = np.minimum(np.searchsorted(entries, wanted), entries.size - 1)
    return tuple(tables), np.where(entries[found] == wanted, places[found], done).astype(np.int32)


def _take(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_vjp
def _take_once(vector: Array, cells: Array, places: Array) -> Array:
    """No cell is taken twice, so the way back is a lookup too, which is much cheaper than a scatter."""
    return _take(vector, cells)


_take_once.defvjp(
    lambda vector, cells, places: (_take(vector, cells), places),
    lambda places, slope: (_take(jnp.append(slope, 0.0), places), None, None),
)


def components(problem: Problem, elements: Elements | None, x: Array) -> Array:
    """Each component's share of the objective, for reverse mode. Only costly cells are worth picking out."""
    terms: list[Any] = list(problem.terms(problem.unflatten(x)).values())
    for i, (cells, kept, places) in enumerate(elements.packings if elements else ()):
        if is_costly(terms[i]) and cells.size:
            terms[i] = packed(terms[i], partial(_take_once, cells=cells, places=places), kept)
    return jnp.array([jnp.sum(cells_of(term)) for term in terms], float)


def covers(problem: Problem, elements: Elements, x: Array) -> Array:
    """Whether every cell that this problem uses is among the elements."""
    pairs: Any = zip(problem.terms(problem.unflatten(x)).values(), elements.packings, strict=True)
    missed = [(t.weights() != 0).ravel() & (p.places == p.cells.size) for t, p in pairs if can_pack(t)]
    return ~jnp.any(jnp.concatenate([jnp.zeros(0, bool), *missed]))


def assemble(problem: Problem, elements: Elements, pattern: Pattern, x: Array, gradient: Array) -> tuple[Arrow, Array]:
    """The Hessian, and whether it can be trusted: the same tables must put the true gradient together."""
    size = problem.space.start.size

    def cells(x: Array) -> Array:
        parts, extra = [], iter(x[size:] - jax.lax.stop_gradient(x[size:]))
        terms: Any = problem.terms(problem.unflatten(x[:size])).values()
        for term, packing in zip(terms, elements.packings, strict=True):
            take = partial(_take, indices=packing.cells)
            own = next(extra) if is_concentrated(term) else None
            if packing.cells.size and can_pack(term):
                term = packed(term, take, packing.kept)
                parts.append(cells_of(term if own is None else with_own_sd(term, own)))
            elif packing.cells.size:
                parts.append(take(cells_of(term).ravel()))
        return jnp.concatenate(parts)

    def slopes(x: Array) -> Array:
        return jax.vmap(lambda colour: jax.jvp(cells, (x,), (colour,))[1])(elements.colours)

    first, second = jax.vmap(lambda colour: jax.jvp(slopes, (x,), (colour,)), out_axes=(None, 0))(elements.colours)
    derivatives = jnp.concatenate([second.ravel(), first.ravel(), jnp.zeros(1)])
    sums = jnp.concatenate([*(_take(derivatives, table).sum(axis=0) for table in elements.tables), jnp.zeros(1)])
    (blocks, width), shared = pattern.local.shape, len(pattern.shared)
    shapes = (blocks, width, width), (blocks, width, shared), (shared, shared), (pattern.size,)
    orders = jnp.split(elements.order, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
    *parts, slope = (_take(sums, order).reshape(shape) for order, shape in zip(orders, shapes, strict=True))
    arrow = Arrow(pattern, *parts)
    typical = jnp.sqrt(jnp.abs(arrow.diagonal()))
    noise = 1e-9 * (typical * jnp.max(jnp.abs(x[:size]) * typical[:size]) + jnp.abs(gradient))
    return arrow, jnp.all(~(jnp.abs(slope - gradient) > noise)[:size] | (problem.space.phase <= 0))
