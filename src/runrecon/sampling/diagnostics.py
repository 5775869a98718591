"""Summaries of draws, and whether to trust them (Vehtari and others 2021)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special, stats

from runrecon.errors import listing
from runrecon.sampling.nuts import numpyro
from runrecon.tables.table_result import TableResult

GOOD_RHAT, FAILED_RHAT = 1.01, 1.05
GOOD_ESS, FAILED_ESS = 400, 100
FAILED_DIVERGENT = 0.01  # of the draws

_Draws = Float[np.ndarray, "chain draw value"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sampled(TableResult):
    """A result that comes from draws.

    Attributes:
        posterior: For each value its mean, SD, median and central 95% interval, R-hat, and the effective
            sample sizes of its bulk and tails.
        divergences: The draws whose trajectory diverged.
        converged: No R-hat is over 1.05, no effective sample size is under 100, and at most 1% diverged.
    """

    posterior: pd.DataFrame
    divergences: int
    converged: bool

    def _mixing(self) -> str:
        table = self.posterior
        return (
            f"{'Mixed' if self.converged else 'POOR MIXING'}: largest R-hat {table['rhat'].max():.3f}, least effective "
            f"sample size {table[['ess_bulk', 'ess_tail']].min().min():,.0f}, {self.divergences:,} divergences"
        )


def _normal_scores(draws: _Draws) -> _Draws:
    """Return the draws rank-normalized: each is replaced by the normal quantile of its rank in all chains."""
    flat = draws.reshape(-1, draws.shape[2])
    return special.ndtri((stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(draws.shape)


def summarize(names: Sequence[str], draws: _Draws) -> pd.DataFrame:
    """Return each value's mean, SD, quantiles and diagnostics. A value that never varies has no diagnostics."""
    diagnostics, half = numpyro().diagnostics, draws.shape[1] // 2
    flat, split = draws.reshape(-1, draws.shape[2]), np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        low, lower, median, upper, high = np.quantile(flat, [0.05, 0.025, 0.5, 0.975, 0.95], axis=0)
        bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
        tails = [diagnostics.effective_sample_size(1.0 * (split <= end)) for end in (low, high)]
        mixing = {
            "rhat": np.fmax(diagnostics.gelman_rubin(bulk), diagnostics.gelman_rubin(folded)),
            "ess_bulk": diagnostics.effective_sample_size(bulk),
            "ess_tail": np.fmin(*tails),
        }
        spread = {
            "mean": flat.mean(axis=0),
            "sd": flat.std(axis=0, ddof=1),
            "median": median,
            "lower": lower,
            "upper": upper,
        }
        most = len(flat) * np.log10(len(flat))  # The estimate is unstable, even negative, for antithetic chains.
        mixing |= {
            key: np.where((value < 0) | (value > most), most, value) for key, value in mixing.items() if key != "rhat"
        }
        varies = np.ptp(flat, axis=0) > 0
    return pd.DataFrame(
        {"name": names, **spread, **{key: np.where(varies, value, np.nan) for key, value in mixing.items()}}
    )


def judge(posterior: pd.DataFrame, divergent: Bool[np.ndarray, "chain draw"]) -> tuple[bool, list[str]]:
    """Return whether the chains mixed, and the warnings."""
    rhat = posterior["rhat"]
    ess = posterior[["ess_bulk", "ess_tail"]].min(axis=1)
    warnings = []
    if rhat.isna().all():
        return False, ["The chains never moved. Check that the objective is finite near the fit."]
    high = rhat[rhat > GOOD_RHAT].sort_values(ascending=False)
    if high.size:
        warnings.append(
            f"The chains disagree: R-hat is up to {high.max():.3f}, and over {GOOD_RHAT} for "
            f"{listing(posterior['name'][high.index], 5)}. Take more warmup and draws."
        )
    few = ess[ess < GOOD_ESS].sort_values()
    if few.size:
        warnings.append(
            f"The effective sample size is down to {few.min():.0f}, and under {GOOD_ESS} for "
            f"{listing(posterior['name'][few.index], 5)}. Take more draws."
        )
    if divergent.any():
        warnings.append(
            f"{divergent.sum():,} of {divergent.size:,} draws diverged, so part of the posterior may be missed. "
            "Raise the acceptance rate, to 0.99 say."
        )
    mixed = rhat.max() <= FAILED_RHAT and ess.min() >= FAILED_ESS and divergent.mean() <= FAILED_DIVERGENT
    return bool(mixed), warnings
