"""One-step-ahead residuals (Thygesen and others 2017): each observation against what the earlier ones predict.

Observations are taken row by row. Given the earlier ones, the effects have the normal distribution of the Laplace
approximation. The observation's CDF is averaged over that distribution, along the line on which its prediction
changes, and the residual is the normal quantile of the average. For a linear normal model this is the Kalman filter's.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from runrecon.fitting.kernel import Component
from runrecon.fitting.laplace.calling import Caller
from runrecon.fitting.laplace.joint import values
from runrecon.fitting.laplace.modes import Modes
from runrecon.fitting.laplace.optimum import Integrated
from runrecon.model.likelihood import Term
from runrecon.model.observations import replaced
from runrecon.model.problem import Problem, changed
from runrecon.model.template import Template
from runrecon.model.values import Values

# The later observations keep this much weight between them, so that effects without a distribution have a mode.
FAINT = 1e-7
DIFFUSE = 1e6  # A prediction with this many times the observation's variance rests on that weight alone.
NODES = np.array([-10, -6.5, -4.5, -3.25, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3.25, 4.5, 6.5, 10])
GRID = np.linspace(-10, 10, 2001)


def one_step_residuals(found: Integrated, seed: int) -> dict[str, np.ndarray]:
    """By component, shaped like its observations. NaN where the earlier observations give no prediction."""
    original, theta, u = found.marginal.call.problem, found.point.mode.theta, found.point.mode.u
    terms = [item for item in found.outcome.components if item.observed is not None and item.cells is not None]
    order, ends = _order(terms), np.cumsum([0, *(item.cells[0].size for item in terms)])
    kept, residuals = np.ones(ends[-1]), np.full(ends[-1], np.nan)
    uniform = np.random.default_rng(seed).uniform(1e-12, 1, ends[-1])
    problem = replace(original, template=_masked(original.template), data=(original.data, kept))
    call = Caller(problem, found.marginal.call.device)
    modes, start = Modes(call, theta, u, with_slope=True), u
    for cell in order[::-1]:  # From the last, so that each search starts beside its mode.
        kept = np.where(np.arange(kept.size) == cell, FAINT / order.size, kept)
        call.use(changed(problem, data=(original.data, kept)))
        mode = modes.confirmed(modes.find(theta, start))
        if mode.failure:
            continue
        start, slope = mode.u, call(_prediction_slope, theta, mode.u, np.array(cell))
        direction = modes.solve(mode, slope)
        if (variance := slope @ direction) < DIFFUSE:
            unit = direction / np.sqrt(variance) if variance > 0 else 0 * direction
            multiplier = mode.at.slope[1]
            centre = mode.u - unit * (slope @ multiplier / np.sqrt(variance) if variance > 0 else 0)
            residuals[cell] = _averaged(call(_scores, theta, centre, unit, np.array(cell), uniform))
    parts = np.split(residuals, ends[1:-1])
    return {item.name: part.reshape(item.cells[0].shape) for item, part in zip(terms, parts, strict=False)}


def _order(terms: list[Component]) -> np.ndarray:
    """The cells in use: by row, then as the template lists them. Rows are matched by label if all are years."""
    blocks = [item.observed for item in terms if item.observed is not None]
    by_label = all(np.array(b.rows).dtype.kind == "i" and np.all(np.diff(b.rows) > 0) for b in blocks)
    rows = [np.repeat(block.rows if by_label else np.arange(len(block.rows)), len(block.projects)) for block in blocks]
    order = np.argsort(np.concatenate(rows), kind="stable")
    return order[np.concatenate([item.cells[0].ravel() != 0 for item in terms])[order]]


@lru_cache(maxsize=16)
def _masked(template: Template) -> Template:
    """The template over (data, a further weight for each cell)."""

    def objective(p: Values, data: Any, c: Values) -> dict[str, Any]:
        terms, first = dict(template.objective(p, data[0], c)), 0
        for name, term in terms.items():
            if isinstance(term, Term):
                share = data[1][first : (first := first + term.observed.values.size)]
                terms[name] = _Faded(term.observed, term.weight, term, share.reshape(term.observed.values.shape))
        return terms

    return replace(template, objective=objective, report=lambda p, data, c: {})


class _Faded(Term):
    """A term whose cells count for a share. Unlike leaving them out, that leaves the other cells as they are."""

    term: Term
    share: Any

    _OTHER_SHAPE = ("observed", "term")

    def nll(self) -> Array:
        return self.share * self.term.nll()

    def _nll(self) -> Array:
        return self.term._nll()

    def fitted(self) -> Array:
        return self.term.fitted()

    def spread(self) -> Array:
        return self.term.spread()

    def distribution(self) -> str:
        return self.term.distribution()

    def residuals(self) -> Array:
        return self.term.residuals()

    def draw(self, key: Array) -> Array:
        return self.term.draw(key)


def _terms(problem: Problem, theta: Array, u: Array) -> list[Term]:
    return [term.term for term in problem.terms(values(problem, theta, u)).values() if isinstance(term, _Faded)]


def _prediction_slope(problem: Problem, theta: Array, u: Array, cell: Array) -> Array:
    """The slope of one cell's residual in the effects."""

    def residual(u: Array) -> Array:
        terms = [
            eqx.tree_at(lambda t: t.observed, term, replaced(block, values=jnp.nan_to_num(block.values, nan=1.0)))
            for term in _terms(problem, theta, u)
            for block in [term.observed]
        ]
        # A composition's cell is predicted given the cells before it, which its residual is not.
        cells = [term.nll() if term.distribution().endswith("multinomial") else term.residuals() for term in terms]
        every = jnp.concatenate([part.ravel() for part in cells])
        return jnp.sum(jnp.where(jnp.arange(every.size) == cell, every, 0.0))

    return jnp.nan_to_num(jax.grad(residual)(u))


def _scores(problem: Problem, theta: Array, centre: Array, unit: Array, cell: Array, uniform: Array) -> Array:
    """One cell's quantile residual at each node of a line through the effects."""

    def at(node: Array) -> Array:
        score, first = jnp.zeros(()), 0
        for term in _terms(problem, theta, centre + node * unit):
            if size := term.observed.values.size:
                own = _score(term, jnp.clip(cell - first, 0, size - 1), uniform[cell])
                score, first = jnp.where(cell >= first, own, score), first + size
        return score

    return lax.map(at, NODES)


def _score(term: Term, cell: Array, uniform: Array) -> Array:
    """A CDF is costly, so it is taken of the cell's row alone where the rows are known to stand apart."""
    kind, shape = type(term), term.observed.values.shape
    by_cell = kind.__module__.startswith("runrecon.") and kind._OTHER_SHAPE == Term._OTHER_SHAPE
    if by_cell and kind.quantile_residuals is not Term.quantile_residuals:
        row, cell = jnp.divmod(cell, math.prod(shape[1:]))

        def cut(leaf: Any) -> Any:
            by_row = jnp.ndim(leaf) == len(shape) and len(leaf) > 1
            return lax.dynamic_slice_in_dim(leaf, row, 1) if by_row else leaf

        term = jax.tree.map(cut, term)
    return term.quantile_residuals(uniform).ravel()[cell]


def _averaged(scores: np.ndarray) -> float:
    """The normal quantile of the mean of Phi(score), over a standard normal position on the line."""
    valid, middle = ~np.isnan(scores), NODES.size // 2
    if not valid[middle - 2 : middle + 3].all():
        return np.nan
    slope = (scores[middle + 1] - scores[middle]) / NODES[middle + 1]
    if np.allclose(scores, scores[middle] + slope * NODES, rtol=1e-9, atol=1e-9):
        return float(scores[middle] / np.hypot(1, slope))
    curve = PchipInterpolator(NODES[valid], np.clip(scores[valid], -1e4, 1e4))
    grid = GRID[(NODES[valid][0] <= GRID) & (NODES[valid][-1] >= GRID)]
    for _ in range(3):  # Where the prediction is much wider than the observation's own error, the CDF is a step.
        along = curve(grid)
        steep = np.flatnonzero(
            (np.abs(np.diff(along)) > 0.05) & (np.minimum(np.abs(along[1:]), np.abs(along[:-1])) < 9)
        )
        grid = np.union1d(grid, np.linspace(grid[steep], grid[steep + 1], 10))
    weights = np.log(np.gradient(grid)) - grid**2 / 2
    below, above = (logsumexp(weights + log_ndtr(sign * curve(grid))) - logsumexp(weights) for sign in (1, -1))
    return float(ndtri_exp(below) if below < above else -ndtri_exp(above))
