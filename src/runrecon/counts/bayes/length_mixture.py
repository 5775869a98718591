"""The mixture of sonar lengths (equations 30 to 39, Appendix B), with species, sex and true length integrated out.

A true length is normal, and the sonar's is linear in it with a normal error. So each species and sex gives a
normal sonar length, and a fish's likelihood is a sum of four terms.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import stats

from runrecon.counts.bayes.posterior_draws import Draws, sample_posterior
from runrecon.counts.fields import SEXES, SPECIES
from runrecon.sampling.nuts import Sampler, numpyro


@dataclass(frozen=True)
class MixtureData:
    lengths: Float[np.ndarray, " fish"]  # As the sonar measured them
    logit: Float[np.ndarray, " fish"]  # The log odds of Chinook on that date
    priors: dict[str, Float[np.ndarray, "species sex"]]  # mean, mean_sd, spread and spread_sd
    true: Float[np.ndarray, " calibration_fish"]
    measured: Float[np.ndarray, " calibration_fish"]


def calibration(data: MixtureData) -> dict[str, float]:
    """Return the regression of sonar on true length, centred on the mean sonar length of the fish fitted."""
    line = stats.linregress(data.true - data.lengths.mean(), data.measured)
    residuals = data.measured - line.intercept - line.slope * (data.true - data.lengths.mean())
    errors = {
        "intercept_se": line.intercept_stderr,
        "slope_se": line.stderr,
        "error": np.sqrt(np.sum(residuals**2) / (len(residuals) - 2)),
    }
    return {"intercept": line.intercept, "slope": line.slope, **errors}


def _joint_densities(p: dict[str, Array], data: MixtureData) -> Float[Array, "species fish"]:
    """Return the probability of the species times the density of the length, up to a factor for each fish."""
    centre = p["intercept"] + p["slope"] * (p["mean"] - data.lengths.mean())
    variance = (p["slope"] * p["spread"]) ** 2 + p["error"] ** 2
    weight = jnp.stack([p["males"], 1 - p["males"]], axis=1) / jnp.sqrt(variance)
    chances = stats.logistic.cdf(np.stack([data.logit, -data.logit]))
    terms = weight[..., None] * jnp.exp((data.lengths - centre[..., None]) ** 2 * (-0.5 / variance)[..., None])
    return chances * (terms[:, 0] + terms[:, 1]) + 1e-300


def sample_mixture(data: MixtureData, plan: bool, sampler: Sampler) -> tuple[Draws, Bool[np.ndarray, "draw fish"]]:
    """Return the parameters' draws, and for each draw and fish whether it is a Chinook."""
    sample = numpyro().sample
    dist = numpyro().distributions
    line = calibration(data)

    def normal(name: str, mean: float | np.ndarray, sd: float | np.ndarray) -> Array:
        """Return a normal site in the non-centred form."""
        return numpyro().deterministic(name, mean + sd * sample(f"{name}_z", dist.Normal(np.zeros(np.shape(mean)))))

    def model() -> None:
        p = {name: normal(name, data.priors[name], data.priors[f"{name}_sd"]) for name in ("mean", "spread")}
        p["males"] = sample("males", dist.Beta(5.0, 5.0).expand([2]))
        # The plan takes the regression's estimates as priors. The agency fits its pairs again, under wide ones.
        p["intercept"] = normal("intercept", line["intercept"], line["intercept_se"] if plan else 100.0)
        p["slope"] = normal("slope", line["slope"], line["slope_se"] if plan else 10**0.5)
        if plan:
            p["error"] = numpyro().deterministic("error", jnp.array(line["error"]))
        else:
            p["error"] = sample("error", dist.Uniform(0, 100))
            expected = p["intercept"] + p["slope"] * (data.true - data.lengths.mean())
            sample("pairs", dist.Normal(expected, p["error"]), obs=data.measured)
        both = _joint_densities(p, data)
        numpyro().factor("lengths", jnp.log(both[0] + both[1]))

    starts: dict[str, ArrayLike] = {
        "mean_z": np.zeros((2, 2)),
        "spread_z": np.zeros((2, 2)),
        "males": [0.5, 0.5],
        "intercept_z": 0,
        "slope_z": 0,
    }
    if not plan:
        starts["error"] = np.clip(line["error"], 1, 90)
    sites: dict[str, list[tuple[str, ...]]] = {
        "mean": [SPECIES, SEXES],
        "spread": [SPECIES, SEXES],
        "males": [SPECIES],
        "intercept": [],
        "slope": [],
        "error": [],
    }
    found = sample_posterior(model, starts, sites, sampler, dense=True)

    def classify(draw: tuple[dict[str, Array], Array]) -> Bool[Array, " fish"]:
        values, key = draw
        both = _joint_densities(values, data)
        return jax.random.uniform(key, data.lengths.shape) < both[0] / (both[0] + both[1])

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(sampler.seed), 1), len(found.values["slope"]))
        return found, np.asarray(jax.lax.map(classify, (found.values, keys)))
