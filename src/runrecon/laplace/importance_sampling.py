"""Checking the approximation by importance sampling.

Effects are drawn from the normal distribution that the approximation puts in place of theirs, in antithetic pairs,
and weighted by the ratio of the two. The mean weight corrects the objective. The weighted mean of the gradient of f
is the exact marginal gradient (Fisher's identity), and a Newton step on it shows how far the estimates are off.

Weights degenerate as effects grow in number, so groups of effects that do not meet are weighted each on its own.
"""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from runrecon.errors import listing
from runrecon.laplace.joint import Effects, Theta
from runrecon.laplace.kernels import correlate_noise, joint_value_and_grad
from runrecon.laplace.marginal import LaplaceFit
from runrecon.optimize.objective import Mask, Matrix

ByGroup: TypeAlias = Float[np.ndarray, " group"]

BATCHES = 10  # Their spread gives the Monte Carlo errors.
QUADRATURE_NODES = 8  # Of the integral that shares a change in f among the groups
SEPARABLE = 1e-3  # The groups' shares must add up to that change, to this share of it.
LEAST_EFFECTIVE = 0.1  # The effective share of the draws below which the weights say too little
MATERIAL_SHIFT = 0.2  # A shift of this many SEs gets a warning.


@dataclass(frozen=True)
class LaplaceCheck:
    """`shift` is what to add to each of theta, and is NaN if the check is inconclusive."""

    shift: Theta
    shift_error: Theta
    notices: list[str]
    warnings: list[str]


def check_approximation(
    fit: LaplaceFit, objective: float, covariance: Matrix, estimated: Mask, draws: int, seed: int
) -> LaplaceCheck:
    """Return the check of a fit with this objective and covariance. `estimated` marks those of theta with an SE."""
    sampler = _ImportanceSampler(fit, estimated)
    random = np.random.default_rng(seed)
    pairs = -(-draws // (2 * BATCHES))
    batches = [sampler.batch(random, pairs) for _ in range(BATCHES)]
    if sampler.groups > 1 and not sampler.separable:
        sampler.merge_groups()
        batches = [sampler.batch(random, pairs) for _ in range(BATCHES)]
    log_sums, log_squares, gradients = map(np.array, zip(*batches, strict=True))
    count = 2 * pairs * BATCHES
    log_total = logsumexp(log_sums, axis=0)
    effective = np.exp(2 * log_total - logsumexp(log_squares, axis=0))
    about = f"Importance sampling with {count:,} draws"
    if not np.median(effective) >= LEAST_EFFECTIVE * count or not np.isfinite(gradients[:, estimated]).all():
        blank = np.full(estimated.size, np.nan)
        doubt = (
            f"{about} could not check the Laplace approximation: the weights are worth only "
            f"{np.nan_to_num(np.median(effective)):.0f} draws. Either the effects are far from normal, or too many "
            "are linked for this check. A bootstrap shows any bias of the estimates."
        )
        return LaplaceCheck(blank, blank, [], [doubt])

    # The log of a mean is biased by half of its relative variance, which adds up over many groups.
    change = -np.sum(log_total - np.log(count) + (1 / effective - 1 / count) / 2)
    error = np.std(log_sums.sum(axis=1), ddof=1) / np.sqrt(BATCHES)
    shifts = -np.nan_to_num(gradients) @ covariance
    shift = np.where(estimated, shifts.mean(axis=0), np.nan)
    shift_error = np.where(estimated, shifts.std(axis=0, ddof=1) / np.sqrt(BATCHES), np.nan)
    se = np.sqrt(np.where(estimated, np.diagonal(covariance), np.nan))
    notice = (
        f"{about} puts the objective at {objective + change:.6f} (Monte Carlo error {error:.2g}), and "
        f"moves no estimate by more than {np.nanmax(np.abs(shift) / se, initial=0):.2f} of its SE."
    )
    warnings = []
    shifted = np.flatnonzero((np.abs(shift) > MATERIAL_SHIFT * se) & (np.abs(shift) > 3 * shift_error))
    if shifted.size:
        moves = listing(f"{fit.marginal.space.names[j]} by {shift[j] / se[j]:+.2f} SEs" for j in shifted)
        warnings.append(
            f"The Laplace approximation is not accurate here: the exact likelihood would move {moves}. "
            "This is usual where each effect has few counts or trials. See laplace_shift in the parameters."
        )
    return LaplaceCheck(shift, shift_error, [notice], warnings)


class _ImportanceSampler:
    """Draws steps away from the mode, and weighs them by group.

    Attributes:
        separable: So far, f has changed by the sum of the groups' shares.
    """

    def __init__(self, fit: LaplaceFit, estimated: Mask) -> None:
        marginal, point = fit
        assert point.curvature is not None
        self.caller = marginal.caller
        self.mode = point.mode
        self.structure = marginal.inner.structure
        self.groups, self.group_of = connected_components(self.structure.pattern, directed=False)
        self.separable = True
        self.du_dtheta = point.curvature.du_dtheta
        self.dentries_dtheta = {
            j: marginal.products(point, np.eye(1, estimated.size, j)).entries
            for j in np.flatnonzero(estimated).tolist()
        }

    def merge_groups(self) -> None:
        self.groups = 1
        self.group_of = np.zeros_like(self.group_of)

    def batch(self, random: np.random.Generator, pairs: int) -> tuple[ByGroup, ByGroup, Theta]:
        """Return the logs of the summed weights and squared weights, and the exact gradient less Laplace's."""
        structure, tiling = self.structure, self.structure.plan.tiling
        correlated = partial(self.caller.with_plan, correlate_noise, self.mode.iterate.factor)
        halves = [correlated(random.normal(size=tiling.order.shape)) for _ in range(pairs)]
        steps = np.array([*halves, *(-step for step in halves)])
        log_weights = np.array([self._log_weights(step) for step in steps])
        log_sums = logsumexp(log_weights, axis=0)

        # Groups add up in the gradient, so each can be resampled by its own weights and the draws put together again.
        expected = np.cumsum(np.exp(log_weights - log_sums), axis=0) * len(steps) + random.random(self.groups)
        counts = np.diff(np.minimum(np.floor(np.nan_to_num(expected)), len(steps)), axis=0, prepend=0).astype(int)
        counts[-1] += len(steps) - counts.sum(axis=0)
        chosen = np.repeat(np.tile(np.arange(len(steps)), self.groups), counts.T.ravel()).reshape(self.groups, -1)
        effects = np.arange(self.group_of.size)
        gradient = np.mean([self._gradient(steps[picks[self.group_of], effects]) for picks in chosen.T], axis=0)

        # Laplace's gradient is the mean of that gradient's quadratic part. Taken over the same draws, it cancels noise.
        moments = (
            sum(step[structure.rows] * step[structure.columns] for step in halves) * structure.plan.weights / pairs
        )
        for j, change in self.dentries_dtheta.items():
            gradient[j] -= moments @ change
        return log_sums, logsumexp(2 * log_weights, axis=0), gradient - self._gradient(0 * steps[0])

    def _gradient(self, step: Effects) -> Theta:
        """Return the gradient of f in theta, at this step from the mode and with the mode following."""
        _, (in_theta, in_u) = self.caller(joint_value_and_grad, self.mode.theta, self.mode.u + step)
        return in_theta + in_u @ self.du_dtheta

    def _log_weights(self, step: Effects) -> ByGroup:
        mode = self.mode
        joint_at = partial(self.caller, joint_value_and_grad, mode.theta)
        rise = joint_at(mode.u + step)[0] - mode.joint
        quadratic = step * self.structure.times(mode.iterate.entries, step) / 2
        if self.groups == 1:
            return np.array([quadratic.sum() - rise if np.isfinite(rise) else -np.inf])
        nodes = zip(*np.polynomial.legendre.leggauss(QUADRATURE_NODES), strict=True)
        rises = step * sum(weight / 2 * joint_at(mode.u + (node + 1) / 2 * step)[1][1] for node, weight in nodes)
        self.separable &= bool(abs(rises.sum() - rise) < SEPARABLE * max(1.0, abs(rise)))
        return np.nan_to_num(np.bincount(self.group_of, quadratic - rises))
