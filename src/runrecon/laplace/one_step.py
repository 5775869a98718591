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
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from runrecon.compiling.caller import KernelCaller
from runrecon.hessian.products import Scalar
from runrecon.laplace.inner_search import InnerSearch
from runrecon.laplace.joint import Effects, Theta, parameter_values
from runrecon.laplace.marginal import LaplaceFit
from runrecon.model.likelihood import Term
from runrecon.model.observations import Observations, replaced
from runrecon.model.problem import Problem, changed
from runrecon.model.template import Template
from runrecon.model.values import Values

Cells = Float[np.ndarray, "row ..."]  # Shaped like a term's observations

# The later observations keep this much weight between them, so that effects without a distribution have a mode.
LATER_WEIGHT = 1e-7
DIFFUSE = 1e6  # A prediction with this many times the observation's variance rests on that weight alone.
LINEAR = 1e-9  # Scores this near a straight line are averaged in closed form.
NODES = np.array([-10, -6.5, -4.5, -3.25, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3.25, 4.5, 6.5, 10])
GRID = np.linspace(-10, 10, 2001)


def one_step_residuals(fit: LaplaceFit, terms: dict[str, tuple[Observations, Cells]], seed: int) -> dict[str, Cells]:
    """Return the residuals by component, with NaN where the earlier observations give no prediction.

    `terms` has the observations and weights of each likelihood term, in the template's order.
    """
    original = fit.marginal.caller.problem
    theta, u = fit.point.mode.theta, fit.point.mode.u
    order = _cells_in_order(list(terms.values()))
    ends = np.cumsum([0, *(weights.size for _, weights in terms.values())])
    shares = np.ones(ends[-1])
    residuals = np.full(ends[-1], np.nan)
    uniform = np.random.default_rng(seed).uniform(1e-12, 1, ends[-1])
    problem = replace(original, template=_with_shares(original.template), data=(original.data, shares))
    caller = KernelCaller(problem, fit.marginal.caller.device)
    inner = InnerSearch(caller, theta, u, with_gradient=True)
    for cell in order[::-1]:  # From the last, so that each search starts beside its mode.
        shares = np.where(np.arange(shares.size) == cell, LATER_WEIGHT / order.size, shares)
        caller.set_problem(changed(problem, data=(original.data, shares)))
        mode = inner.confirmed(inner.find_mode(theta, u))
        if mode.failure:
            continue
        u = mode.u
        gradient = caller(_prediction_gradient, theta, u, np.array(cell))
        direction = inner.solve(mode, gradient)
        variance = gradient @ direction
        if not variance < DIFFUSE:
            continue
        unit = np.zeros_like(u)
        centre = u
        if variance > 0:
            assert mode.iterate.marginal is not None
            unit = direction / np.sqrt(variance)
            centre = u - unit * (gradient @ mode.iterate.marginal.multiplier / np.sqrt(variance))
        residuals[cell] = _averaged(caller(_scores, theta, centre, unit, np.array(cell), uniform))
    parts = zip(terms.items(), np.split(residuals, ends[1:-1]), strict=False)
    return {name: part.reshape(weights.shape) for (name, (_, weights)), part in parts}


def _cells_in_order(terms: list[tuple[Observations, Cells]]) -> Int[np.ndarray, " used"]:
    """Return the cells in use: by row, then as the template lists them. Rows are matched by label if all are years."""
    blocks = [block for block, _ in terms]
    by_label = all(np.array(block.rows).dtype.kind == "i" and np.all(np.diff(block.rows) > 0) for block in blocks)
    rows = [np.repeat(block.rows if by_label else np.arange(len(block.rows)), len(block.projects)) for block in blocks]
    order = np.argsort(np.concatenate(rows), kind="stable")
    return order[np.concatenate([weights.ravel() != 0 for _, weights in terms])[order]]


@lru_cache(maxsize=16)
def _with_shares(template: Template) -> Template:
    """Return the template whose data are a pair: the original data, and a further weight for each cell."""

    def objective(p: Values, data: Any, c: Values) -> dict[str, Any]:
        original, shares = data
        terms = dict(template.objective(p, original, c))
        first = 0
        for name, term in terms.items():
            if isinstance(term, Term):
                values = term.observed.values
                share = shares[first : first + values.size].reshape(values.shape)
                first += values.size
                terms[name] = _Downweighted(term.observed, term.weight, term, share)
        return terms

    return replace(template, objective=objective, report=lambda p, data, c: {})


class _Downweighted(Term):
    """A term whose cells count for a share. Unlike leaving them out, that leaves the other cells as they are."""

    term: Term
    share: Float[Array, "row ..."]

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


def _terms(problem: Problem, theta: Theta, u: Effects) -> list[Term]:
    terms = problem.terms(parameter_values(problem, theta, u)).values()
    return [term.term for term in terms if isinstance(term, _Downweighted)]


def _prediction_gradient(problem: Problem, theta: Theta, u: Effects, cell: Int[Array, ""]) -> Effects:
    """Return the gradient of one cell's residual in the effects."""

    def without_gaps(term: Term) -> Term:
        filled = replaced(term.observed, values=jnp.nan_to_num(term.observed.values, nan=1.0))
        return eqx.tree_at(lambda term: term.observed, term, filled)

    def residual(u: Effects) -> Scalar:
        terms = [without_gaps(term) for term in _terms(problem, theta, u)]
        # A composition's cell is predicted given the cells before it, which its residual is not.
        cells = [term.nll() if term.distribution().endswith("multinomial") else term.residuals() for term in terms]
        every = jnp.concatenate([part.ravel() for part in cells])
        return jnp.sum(jnp.where(jnp.arange(every.size) == cell, every, 0.0))

    return jnp.nan_to_num(jax.grad(residual)(u))


def _scores(
    problem: Problem, theta: Theta, centre: Effects, unit: Effects, cell: Int[Array, ""], uniform: Float[Array, " cell"]
) -> Float[Array, " node"]:
    """Return one cell's quantile residual at each node of a line through the effects."""

    def at(node: Scalar) -> Scalar:
        score = jnp.zeros(())
        first = 0
        for term in _terms(problem, theta, centre + node * unit):
            size = term.observed.values.size
            if size:
                own = _score(term, jnp.clip(cell - first, 0, size - 1), uniform[cell])
                score = jnp.where(cell >= first, own, score)
                first += size
        return score

    return lax.map(at, NODES)


def _score(term: Term, cell: Int[Array, ""], uniform: Scalar) -> Scalar:
    """Return a cell's quantile residual. A CDF is costly, so only its row is computed if rows are independent."""
    kind = type(term)
    shape = term.observed.values.shape
    by_cell = kind.__module__.startswith("runrecon.") and kind._OTHER_SHAPE == Term._OTHER_SHAPE
    if by_cell and kind.quantile_residuals is not Term.quantile_residuals:
        row, cell = jnp.divmod(cell, math.prod(shape[1:]))

        def cut(leaf: Array) -> Array:
            by_row = jnp.ndim(leaf) == len(shape) and len(leaf) > 1
            return lax.dynamic_slice_in_dim(leaf, row, 1) if by_row else leaf

        term = jax.tree.map(cut, term)
    return term.quantile_residuals(uniform).ravel()[cell]


def _averaged(scores: Float[np.ndarray, " node"]) -> float:
    """Return the normal quantile of the mean of Phi(score), over a standard normal position on the line."""
    valid = ~np.isnan(scores)
    middle = NODES.size // 2
    if not valid[middle - 2 : middle + 3].all():
        return np.nan
    slope = (scores[middle + 1] - scores[middle]) / NODES[middle + 1]
    if np.allclose(scores, scores[middle] + slope * NODES, rtol=LINEAR, atol=LINEAR):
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
