"""Data drawn from a fitted model's own likelihood terms."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from runrecon.admb.conventions import how_to_state
from runrecon.compiling.devices import find_devices
from runrecon.compiling.programs import program
from runrecon.errors import InputError, listing
from runrecon.fitting.outcome import Outcome
from runrecon.jaxtools.xla_options import OFTEN, compiled_with
from runrecon.model.likelihood import Term
from runrecon.model.observations import find_observations, with_values
from runrecon.model.problem import Problem, changed
from runrecon.sensitivity import batching
from runrecon.sensitivity.scenarios import Scenarios, repeated

_NO_TERMS = "This model has no likelihood terms to simulate from. Use runrecon.lognormal and the like."


@dataclass(frozen=True)
class Simulated(Scenarios):
    x: np.ndarray
    seed: int

    SPILLS = True

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        device = (
            jax.default_device.value if isinstance(jax.default_device.value, jax.Device) else find_devices("cpu")[0]
        )
        arguments = self.base, self.x, np.array(self.seed), numbers.start + np.arange(capacity), np.array(len(numbers))
        static = (batching.side_by_side(device.platform),)
        drawn = program(_draw_batch, static, self.base, arguments, device)(*arguments)
        problems = repeated(self.base, capacity)
        return changed(problems, data=with_values(problems.data, drawn)), {}


def require_observations(problem: Problem) -> None:
    """What can be refused before the base fit."""
    if not find_observations(problem.data):
        raise InputError(_NO_TERMS + how_to_state(problem.template))


def require_simulable(template: Any, outcome: Outcome) -> list[str]:
    """Refuse a model with nothing to simulate. Returns a notice of the components that stay as they are."""
    plain = [component.name for component in outcome.components if component.observed is None]
    if len(plain) == len(outcome.components):
        raise InputError(_NO_TERMS + how_to_state(template))
    return [f"These components are not likelihood terms, and are not simulated: {listing(plain)}."] if plain else []


@compiled_with(OFTEN)
def _draw_batch(
    side_by_side: bool, problem: Problem, x: Array, seed: Array, numbers: Array, count: Array
) -> list[Array]:
    """Those after the first `count` only fill up."""
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(numbers)
    if side_by_side:
        return jax.vmap(partial(draw, problem, x))(keys)

    def store(i: Array, stacks: list[Array]) -> list[Array]:
        return [stack.at[i].set(values) for stack, values in zip(stacks, draw(problem, x, keys[i]), strict=True)]

    observed = [jnp.repeat(block.values[None], len(keys), axis=0) for block in find_observations(problem.data)]
    return lax.fori_loop(0, count, store, observed)


def draw(problem: Problem, x: Array, key: Array) -> list[Array]:
    """New values for each block of observations. Cells that are not fitted keep theirs.

    A prediction may depend on earlier observations, as under AR(1) errors. So the draw is repeated with the
    same random numbers until the predictions stop changing, which settles one more row each time.
    """
    p, blocks = problem.unflatten(x), find_observations(problem.data)

    def terms(values: list[Array]) -> dict[int, Term]:
        """Each block's term under these values, holding the real observations."""
        found: dict[int, Term] = {}
        for name, term in changed(problem, data=with_values(problem.data, values)).terms(p).items():
            if isinstance(term, Term):
                i = next((i for i, value in enumerate(values) if value is term.observed.values), None)
                if i is None or i in found:
                    raise InputError(
                        f"The component {name} cannot be simulated. Each term must take its own Observations, "
                        "straight from the data."
                    )
                found[i] = eqx.tree_at(lambda term: term.observed, term, blocks[i])
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)

    def redraw(
        carry: tuple[list[Array], dict[int, Term], Array, Array],
    ) -> tuple[list[Array], dict[int, Term], Array, Array]:
        values, before, _, passes = list(carry[0]), *carry[1:]
        for i, term in before.items():
            values[i] = jnp.where(term.weights() != 0, term.draw(jax.random.fold_in(key, i)), blocks[i].values)
        after = terms(values)
        same = jax.tree.map(lambda a, b: jnp.array_equal(a, b, equal_nan=True), before, after)
        return values, after, jnp.all(jnp.array(jax.tree.leaves(same))), passes + 1

    observed, most = [block.values for block in blocks], sum(block.values.size for block in blocks)
    first = observed, terms(observed), jnp.array(False), jnp.zeros((), int)
    return lax.while_loop(lambda carry: ~carry[2] & (carry[3] <= most), redraw, first)[0]
