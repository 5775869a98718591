"""Hierarchical run timing (equations 47 to 54, Appendix C)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from runrecon.counts.bayes.posterior_draws import Draws, sample_posterior
from runrecon.sampling.nuts import Sampler, numpyro

NARROWEST = 0.16  # The lower bound of a curve's width

DayNumbers = Float[np.ndarray, " day"]
# A column with a value for each curve, such as each year's or each draw's
PerCurve = Float[Array | np.ndarray, "curve 1"]


class Curve(NamedTuple):
    """A family of run-timing curves.

    Attributes:
        shape: The function of the day, the peak day and the width. It is 1 at the peak day.
        width: The function that gives a starting width from the peak day and the run's SD in days.
    """

    shape: Callable[[DayNumbers, PerCurve, PerCurve], Float[Array, "curve day"]]
    width: Callable[[float, float], float]


def _lognormal(day: DayNumbers, peak: PerCurve, width: PerCurve) -> Float[Array, "curve day"]:
    return jnp.exp(-0.5 * ((jnp.log(day) - jnp.log(peak)) / width) ** 2)


def _extreme_value(day: DayNumbers, peak: PerCurve, width: PerCurve) -> Float[Array, "curve day"]:
    z = jnp.maximum((day - peak) / width, -30)
    return jnp.exp(1 - z - jnp.exp(-z))


def _log_logistic(day: DayNumbers, peak: PerCurve, width: PerCurve) -> Float[Array, "curve day"]:
    """Return equation 50 times 4 peak / width, so that its amplitude is a height, with the others' prior."""
    z = jnp.log(day) - jnp.log(peak)
    return 4 * jnp.exp((width - 1) * z - 2 * jnp.logaddexp(0, width * z))


CURVES = {
    "lognormal": Curve(_lognormal, lambda peak, sd: sd / peak),
    "extreme-value": Curve(_extreme_value, lambda peak, sd: 0.8 * sd),
    "log-logistic": Curve(_log_logistic, lambda peak, sd: 1.8 * peak / sd),
}


def sample_timing(
    rivers: Sequence[Float[np.ndarray, "year day"]],
    years: Sequence[int],
    curve: Curve,
    amplitude_sd: float,
    sampler: Sampler,
) -> Draws:
    """Return the posterior of the curves, given one or two rivers' responses with NaN where there is none.

    The first river's sites are `amplitude`, `peak`, `width` and `error`. A second river's end in `_other`, and its
    peaks are the first's plus a yearly offset.
    """
    sample = numpyro().sample
    dist = numpyro().distributions
    suffixes = ["", "_other"][: len(rivers)]

    def hierarchical(name: str, guess: float, least: float) -> Float[Array, " year"]:
        mean = sample(f"{name}_mean", dist.TruncatedNormal(guess, 1000**0.5, low=least))
        spread = sample(f"{name}_spread", dist.Uniform(0, 100))
        return sample(name, dist.TruncatedNormal(mean, spread, low=least).expand([len(years)]))

    def model() -> None:
        peak = hierarchical("peak", 25.0, 0.0)
        for suffix, y in zip(suffixes, rivers, strict=True):
            if suffix:
                mean = sample("offset_mean", dist.Normal(0, 10))
                spread = sample("offset_spread", dist.Uniform(0, 100))
                offset = mean + spread * sample("offset_z", dist.Normal().expand([len(years)]))
                peak = numpyro().deterministic("peak_other", jnp.maximum(peak + offset, 0.1))
            width = hierarchical(f"width{suffix}", 0.5, NARROWEST)
            amplitude = sample(f"amplitude{suffix}", dist.HalfNormal(amplitude_sd).expand([len(years)]))
            error = sample(f"error{suffix}", dist.Uniform(0, 100).expand([len(years)]))
            seen = np.isfinite(y)
            trend = amplitude[:, None] * curve.shape(np.arange(1.0, y.shape[1] + 1), peak[:, None], width[:, None])
            squares = jnp.sum(seen * (np.nan_to_num(y) - trend) ** 2, axis=1)
            numpyro().factor(f"counts{suffix}", -seen.sum(axis=1) * jnp.log(error) - squares / (2 * error**2))

    starts: dict[str, float | np.ndarray] = {}
    for suffix, y in zip(suffixes, rivers, strict=True):
        day = np.arange(1, y.shape[1] + 1)
        weight = np.maximum(np.nansum(y, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1), 1e-9)
        peak = np.average(day, weights=weight**2)
        width = max(curve.width(peak, np.sqrt(np.average((day - peak) ** 2, weights=weight))), 1.5 * NARROWEST)
        height = np.maximum(np.nan_to_num(y).max(axis=1), 0.1)
        starts |= {
            f"width{suffix}": np.full(len(years), width),
            f"width{suffix}_mean": width,
            f"width{suffix}_spread": 0.3 * width,
        }
        starts |= {f"amplitude{suffix}": 0.9 * height, f"error{suffix}": np.minimum(0.2 * height, 90)}
        if suffix:
            starts |= {"offset_mean": peak - starts["peak_mean"], "offset_spread": 2, "offset_z": np.zeros(len(years))}
        else:
            starts |= {"peak": np.full(len(years), peak), "peak_mean": peak, "peak_spread": 4}
    sites = {name: [years] if np.ndim(value) else [] for name, value in starts.items() if name != "offset_z"}
    return sample_posterior(model, starts, sites, sampler)
