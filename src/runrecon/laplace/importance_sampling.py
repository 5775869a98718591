"""Checking the approximation by importance sampling.

Effects are drawn from the normal distribution that the approximation puts in place of theirs, in opposite pairs,
and weighted by the ratio of the two. The mean weight corrects the objective. The weighted mean of the slope of f
is the exact gradient (Fisher's identity), and a Newton step on it shows how far the estimates are off.

Weights degenerate as effects grow in number, so groups of effects that do not meet are weighted each on its own.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from runrecon.errors import listing
from runrecon.fitting.laplace.factorization import Factor, correlate
from runrecon.fitting.laplace.kernels import Plan, joint_slopes
from runrecon.fitting.laplace.optimum import Integrated
from runrecon.model.problem import Problem

BATCHES = 10  # Their spread gives the Monte Carlo errors.
NODES = 8  # Of the quadrature that shares a change in f among the groups
FEWEST = 0.1  # The effective share of the draws below which the weights say too little
MATERIAL = 0.2  # A shift of this many SEs gets a warning.


@dataclass(frozen=True)
class Check:
    """`shift` is what to add to each of theta, and is NaN if the check is inconclusive."""

    shift: np.ndarray
    shift_error: np.ndarray
    notices: list[str]
    warnings: list[str]


def correlated(problem: Problem, plan: Plan, factor: Factor, noise: Array) -> Array:
    return correlate(plan.tiling, factor, noise)


def check(found: Integrated, draws: int, seed: int) -> Check:
    sampler, random, size = _Sampler(found), np.random.default_rng(seed), -(-draws // (2 * BATCHES))
    batches = [sampler.batch(random, size) for _ in range(BATCHES)]
    if sampler.groups > 1 and not sampler.separable:
        sampler.group, sampler.groups = np.zeros_like(sampler.group), 1
        batches = [sampler.batch(random, size) for _ in range(BATCHES)]
    sums, squares, gradients = map(np.array, zip(*batches, strict=True))
    count, total = 2 * size * BATCHES, logsumexp(sums, axis=0)
    effective = np.exp(2 * total - logsumexp(squares, axis=0))
    # The log of a mean is biased by half of its relative variance, which adds up over many groups.
    change = -np.sum(total - np.log(count) + (1 / effective - 1 / count) / 2)
    error = np.std(sums.sum(axis=1), ddof=1) / np.sqrt(BATCHES)
    shifts, estimated = -np.nan_to_num(gradients) @ found.errors.covariance, found.outer.status == "estimated"
    about = f"Importance sampling with {count:,} draws"
    if not np.median(effective) >= FEWEST * count or not np.isfinite(gradients[:, estimated]).all():
        blank = np.full(estimated.size, np.nan)
        doubt = (
            f"{about} could not check the Laplace approximation: the weights are worth only "
            f"{np.nan_to_num(np.median(effective)):.0f} draws. Either the effects are far from normal, or too many "
            "are linked for this check. A bootstrap shows any bias of the estimates."
        )
        return Check(blank, blank, [], [doubt])
    shift = np.where(estimated, shifts.mean(axis=0), np.nan)
    shift_error = np.where(estimated, shifts.std(axis=0, ddof=1) / np.sqrt(BATCHES), np.nan)
    se = np.sqrt(np.where(estimated, np.diagonal(found.errors.covariance), np.nan))
    notice = (
        f"{about} puts the objective at {found.outcome.value + change:.6f} (Monte Carlo error {error:.2g}), and "
        f"moves no estimate by more than {np.nanmax(np.abs(shift) / se, initial=0):.2f} of its SE."
    )
    off = np.flatnonzero((np.abs(shift) > MATERIAL * se) & (np.abs(shift) > 3 * shift_error))
    moves = listing(f"{found.marginal.space.names[j]} by {shift[j] / se[j]:+.2f} SEs" for j in off)
    warning = (
        f"The Laplace approximation is not accurate here: the exact likelihood would move {moves}. "
        "This is usual where each effect has few counts or trials. See laplace_shift in the parameters."
    )
    return Check(shift, shift_error, [notice], [warning] * bool(off.size))


class _Sampler:
    def __init__(self, found: Integrated) -> None:
        marginal, point = found.marginal, found.point
        assert point.curvature is not None
        self.call, self.mode, self.structure = marginal.call, point.mode, marginal.modes.structure
        self.groups, self.group = connected_components(self.structure.pattern, directed=False)
        self.drift, self.separable = point.curvature.drift, True
        self.changes = {
            j: marginal.bend(point, np.eye(1, self.mode.theta.size, j)).entries
            for j in np.flatnonzero(found.outer.status == "estimated").tolist()
        }

    def batch(self, random: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By group, the logs of the summed weights and squared weights; and the exact gradient less Laplace's."""
        structure, shape = self.structure, self.structure.plan.tiling.order.shape
        steps = [self.call.planned(correlated, self.mode.at.factor, random.normal(size=shape)) for _ in range(size)]
        both = np.array([*steps, *(-step for step in steps)])
        logs = np.array([self._log_weights(step) for step in both])
        sums = logsumexp(logs, axis=0)

        # Groups add up in the slope, so each can be resampled by its own weights and the draws put together again.
        expected = np.cumsum(np.exp(logs - sums), axis=0) * len(both) + random.random(self.groups)
        counts = np.diff(np.minimum(np.floor(np.nan_to_num(expected)), len(both)), axis=0, prepend=0).astype(int)
        counts[-1] += len(both) - counts.sum(axis=0)
        chosen = np.repeat(np.tile(np.arange(len(both)), self.groups), counts.T.ravel()).reshape(self.groups, -1)
        effects = np.arange(self.group.size)
        gradient = np.mean([self._slope(both[picks[self.group], effects]) for picks in chosen.T], axis=0)
        # Laplace's gradient is the mean of the slope's quadratic part. Taken over the same draws, it cancels noise.
        spread = sum(step[structure.rows] * step[structure.columns] for step in steps) * structure.plan.shares / size
        for j, change in self.changes.items():
            gradient[j] -= spread @ change
        return sums, logsumexp(2 * logs, axis=0), gradient - self._slope(0 * both[0])

    def _slope(self, step: np.ndarray) -> np.ndarray:
        in_theta, in_u = self.call(joint_slopes, self.mode.theta, self.mode.u + step)[1]
        return in_theta + in_u @ self.drift

    def _log_weights(self, step: np.ndarray) -> np.ndarray:
        at, mode = partial(self.call, joint_slopes, self.mode.theta), self.mode
        rise, normal = at(mode.u + step)[0] - mode.joint, step * self.structure.times(mode.at.entries, step) / 2
        if self.groups == 1:
            return np.array([normal.sum() - rise if np.isfinite(rise) else -np.inf])
        nodes, weights = np.polynomial.legendre.leggauss(NODES)
        rises = step * sum(w / 2 * at(mode.u + (x + 1) / 2 * step)[1][1] for x, w in zip(nodes, weights, strict=True))
        self.separable &= bool(abs(rises.sum() - rise) < 1e-3 * max(1.0, abs(rise)))
        return np.nan_to_num(np.bincount(self.group, normal - rises))
