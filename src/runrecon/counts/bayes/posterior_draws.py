"""Sampling a NumPyro model with the sampler and diagnostics of `runrecon sample`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from runrecon.model.values import Axes, element_names
from runrecon.sampling.diagnostics import judge, summarize
from runrecon.sampling.nuts import Sampler, numpyro, run_chains


@dataclass(frozen=True)
class Draws:
    """A posterior sample.

    Attributes:
        values: The draws of each kept site, with the chains joined along the first axis.
        verdict: The fields of `Sampled`, as keyword arguments.
    """

    values: dict[str, np.ndarray]
    verdict: dict[str, Any]
    divergent: Bool[np.ndarray, "chain draw"]


def sample_posterior(
    model: Callable[[], None],
    starts: Mapping[str, ArrayLike],
    sites: Mapping[str, Sequence[Sequence[str | int]]],
    sampler: Sampler,
    dense: bool = False,
) -> Draws:
    """Return draws by NUTS from the posterior of a NumPyro model that takes no arguments.

    Args:
        starts: A rough value of every latent site. Each chain starts at random around them.
        sites: The sites to keep and judge, each with the labels of its axes.
        dense: Adapt a dense mass matrix.
    """
    library = numpyro()
    with jax.enable_x64(True):
        initial = {name: np.asarray(value, float) for name, value in starts.items()}
        free = jax.jit(lambda values: library.infer.util.unconstrain_fn(model, (), {}, values))(initial)
        flat_start, unravel = ravel_pytree(free)

        def energy(u: Float[Array, " parameter"]) -> Float[Array, ""]:
            return library.infer.util.potential_energy(model, (), {}, unravel(u))

        # Steps are taken in units of the curvature at the start, where that is high.
        curvature = jax.jit(lambda u: jnp.diagonal(jax.hessian(energy)(u)))(flat_start)
        centre = np.asarray(flat_start)
        scale = 1 / np.sqrt(np.fmax(np.abs(curvature), 1.0))

        def keep(z: Float[Array, " parameter"]) -> dict[str, Array]:
            found = library.infer.util.constrain_fn(
                model, (), {}, unravel(centre + scale * z), return_deterministic=True
            )
            return {name: found[name] for name in sites}

        first = np.random.default_rng(sampler.seed).normal(scale=0.5, size=(sampler.chains, centre.size))
        values, divergent = run_chains(lambda z: energy(centre + scale * z), first, keep, sampler, dense)
    axes: dict[str, Axes] = {name: tuple(map(tuple, labels)) for name, labels in sites.items()}
    flat = np.concatenate([values[name].reshape(*divergent.shape, -1) for name in sites], axis=2)
    posterior = summarize(element_names(tuple(axes.items())), flat)
    converged, warnings = judge(posterior, divergent)
    verdict = {
        "posterior": posterior,
        "divergences": int(divergent.sum()),
        "converged": converged,
        "warnings": warnings,
    }
    return Draws({name: value.reshape(-1, *value.shape[2:]) for name, value in values.items()}, verdict, divergent)


def moments(draws: Float[np.ndarray, "draw ..."], name: str) -> pd.DataFrame:
    """Return the posterior mean and SD of each element, as the columns `name` and `name_sd`."""
    return pd.DataFrame({name: draws.mean(axis=0).ravel(), f"{name}_sd": draws.std(axis=0, ddof=1).ravel()})
