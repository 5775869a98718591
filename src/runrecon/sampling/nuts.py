"""Chains of the No-U-Turn sampler (Hoffman and Gelman 2014), compiled once and run on every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from runrecon.compiling.devices import cores, single_threaded_blas
from runrecon.errors import InputError, whole_number

SEGMENT = 50  # Steps in one compiled call. Ctrl-C is heard between calls.

_ChainState = Any  # NumPyro's `HMCState`. NumPyro is optional, and has no types.


def numpyro() -> ModuleType:
    """Return the NumPyro module, or say how to install it."""
    try:
        import numpyro
    except ImportError:
        raise InputError(
            'Sampling needs NumPyro. In the runrecon folder, run: python -m pip install ".[bayes]"'
        ) from None
    return numpyro


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """How much to sample.

    Attributes:
        draws: Kept in each chain.
        warmup: Steps of each chain that tune the sampler and are not kept.
        chains: Independent chains, whose agreement is what R-hat measures.
        seed: The same seed gives the same draws.
        acceptance: The acceptance rate to tune for. Nearer to 1 takes smaller steps, and diverges less.
    """

    draws: int = 1000
    warmup: int = 1000
    chains: int = 4
    seed: int = 1
    acceptance: float = 0.9

    def __post_init__(self) -> None:
        for name, least, most in (
            ("draws", 10, 100_000),
            ("warmup", 10, 100_000),
            ("chains", 1, 64),
            ("seed", 0, 2**32 - 1),
        ):
            whole_number(name, getattr(self, name), least, most)
        if not 0 < self.acceptance < 1:
            raise InputError(f"acceptance is {self.acceptance!r}, but must be between 0 and 1, such as 0.9.")


class Chains(NamedTuple):
    """Each array begins with the axes (chain, draw)."""

    values: PyTree
    divergent: Bool[np.ndarray, "chain draw"]


def run_chains(
    potential: Callable[[Float[Array, " coordinate"]], Float[Array, ""]],
    starts: Float[np.ndarray, "chain coordinate"],
    keep: Callable[[Float[Array, " coordinate"]], PyTree],
    sampler: Sampler,
    dense: bool = False,
) -> Chains:
    """Sample the density exp(-potential) over all of space, from one start for each chain.

    Args:
        keep: What to keep of each draw, as a pytree.
        dense: Also learn the correlations during warmup, which pays when there are few parameters.
    """
    with jax.enable_x64(True):
        begin, advance = numpyro().infer.hmc.hmc(jax.jit(potential), algo="NUTS")

        def start(z: Array, key: Array) -> _ChainState:
            return begin(
                z, sampler.warmup, step_size=0.2, dense_mass=dense, target_accept_prob=sampler.acceptance, rng_key=key
            )

        def step(state: _ChainState, _: None) -> tuple[_ChainState, tuple[PyTree, Array]]:
            state = advance(state)
            return state, (keep(state.z), state.diverging)

        keys = jax.random.split(jax.random.PRNGKey(sampler.seed), sampler.chains)
        first = jax.jit(start)
        states = [first(z, key) for z, key in zip(starts, keys, strict=True)]
        states = jax.tree.map(np.asarray, states)  # Without weak types, which the steps would change
        segment = jax.jit(lambda state: lax.scan(step, state, length=SEGMENT)).lower(states[0]).compile()

    def run_segment(state: _ChainState) -> tuple[_ChainState, PyTree]:
        with jax.enable_x64(True):
            state, kept = segment(state)
            return state, jax.tree.map(np.asarray, kept)

    stopped = False
    total = sampler.warmup + sampler.draws

    def chain(state: _ChainState) -> PyTree:
        parts = []
        for done in range(0, total, SEGMENT):
            if stopped:
                return None
            state, kept = run_segment(state)
            if done + SEGMENT > sampler.warmup:
                parts.append(kept)
        wanted = slice(sampler.warmup % SEGMENT, sampler.warmup % SEGMENT + sampler.draws)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[wanted], *parts)

    with single_threaded_blas(), ThreadPoolExecutor(cores()) as pool:
        try:
            return Chains(*jax.tree.map(lambda *leaves: np.stack(leaves), *pool.map(chain, states)))
        finally:
            stopped = True
