"""The data sets of a parametric bootstrap, drawn from a fitted model's own likelihood terms."""

from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from runrecon.admb.conventions import how_to_state
from runrecon.compiling.devices import find_devices
from runrecon.compiling.programs import program
from runrecon.errors import InputError, listing
from runrecon.fitting.outcome import Outcome
from runrecon.jaxtools.xla_options import OFTEN, compiled_with
from runrecon.laplace.simulation import EffectSimulator
from runrecon.model.likelihood import Term
from runrecon.model.observations import find_observations, with_values
from runrecon.model.problem import Problem, changed
from runrecon.model.template import Template
from runrecon.optimize.objective import Vector
from runrecon.optimize.projected_newton import DeviceVector
from runrecon.sensitivity import batch_plan
from runrecon.sensitivity.out_of_core import RefitMatrix, allocate_rows, row_slices
from runrecon.sensitivity.scenarios import Scenarios, repeated

_NO_TERMS = "This model has no likelihood terms to simulate from. Use runrecon.lognormal and the like."

# The values so far, each block's term under them, whether the last pass changed no term, and the passes made
_DrawState = tuple[list[Array], dict[int, Term], Bool[Array, ""], Int[Array, ""]]


@dataclass(frozen=True)
class SimulatedData(Scenarios):
    """Data sets drawn at the parameters `x`. Each has a random key made from the seed and its number."""

    x: Vector
    seed: int

    OUT_OF_CORE = True

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        device = jax.default_device.value
        if not isinstance(device, jax.Device):
            device = find_devices("cpu")[0]
        arguments = self.base, self.x, np.array(self.seed), numbers.start + np.arange(capacity), np.array(len(numbers))
        static = (batch_plan.side_by_side(device.platform),)
        drawn = program(_draw_batch, static, self.base, arguments, device)(*arguments)
        problems = repeated(self.base, capacity)
        return changed(problems, data=with_values(problems.data, drawn)), {}


def require_observations(problem: Problem) -> None:
    """Refuse a model without observations. This much can be told before the base fit."""
    if not find_observations(problem.data):
        raise InputError(_NO_TERMS + how_to_state(problem.template))


def require_simulable(template: Template, outcome: Outcome) -> list[str]:
    """Return a notice of the components that are not simulated. A model with nothing to simulate is refused."""
    plain = [component.name for component in outcome.components if component.observed is None]
    if len(plain) == len(outcome.components):
        raise InputError(_NO_TERMS + how_to_state(template))
    return [f"These components are not likelihood terms, and are not simulated: {listing(plain)}."] if plain else []


@compiled_with(OFTEN)
def _draw_batch(
    side_by_side: bool,
    problem: Problem,
    x: DeviceVector,
    seed: Int[Array, ""],
    numbers: Int[Array, " refit"],
    count: Int[Array, ""],
) -> list[Array]:
    """Return each block of observations, stacked over the data sets. Those after the first `count` are padding."""
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(numbers)
    if side_by_side:
        return jax.vmap(partial(draw, problem, x))(keys)

    def store(i: Array, stacks: list[Array]) -> list[Array]:
        return [stack.at[i].set(values) for stack, values in zip(stacks, draw(problem, x, keys[i]), strict=True)]

    observed = [jnp.repeat(block.values[None], len(keys), axis=0) for block in find_observations(problem.data)]
    return lax.fori_loop(0, count, store, observed)


def draw(problem: Problem, x: DeviceVector, key: Array) -> list[Array]:
    """Return new values for each block of observations. Cells that are not fitted keep theirs.

    A prediction may depend on earlier observations, as under AR(1) errors. So the draw is repeated with the
    same random numbers until the predictions stop changing, which settles one more row each time.
    """
    p, blocks = problem.unflatten(x), find_observations(problem.data)

    def terms(values: list[Array]) -> dict[int, Term]:
        """Return each block's term under these values, but holding the real observations."""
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

    def redraw(state: _DrawState) -> _DrawState:
        values, before, _, passes = state
        values = list(values)
        for i, term in before.items():
            values[i] = jnp.where(term.weights() != 0, term.draw(jax.random.fold_in(key, i)), blocks[i].values)
        after = terms(values)
        same = jax.tree.map(lambda a, b: jnp.array_equal(a, b, equal_nan=True), before, after)
        return values, after, jnp.all(jnp.array(jax.tree.leaves(same))), passes + 1

    def unsettled(state: _DrawState) -> Bool[Array, ""]:
        _, _, settled, passes = state
        return ~settled & (passes <= most_passes)

    observed = [block.values for block in blocks]
    most_passes = sum(block.values.size for block in blocks)
    first = observed, terms(observed), jnp.array(False), jnp.zeros((), int)
    return lax.while_loop(unsettled, redraw, first)[0]


@dataclass(frozen=True)
class SimulatedEffects(Scenarios):
    """Data sets of a model with random effects: new effects first, and then observations given them."""

    effects: EffectSimulator
    seed: int

    OUT_OF_CORE = True

    def truths(self) -> RefitMatrix:
        """Return a row for each data set: the parameters that it was drawn from, and what is reported from them."""
        result = allocate_rows(self.count, self._truths(range(1))[0], out_of_core=True)
        for piece in row_slices(self.count, result.shape[1]):
            result[piece] = self._truths(range(self.count)[piece])
        return result

    def _truths(self, numbers: range) -> Float[np.ndarray, "refit value"]:
        x, reported = self.effects.draw(self.base, self.seed, numbers, find_devices("cpu")[0])
        return np.hstack([self.base.space.tied(x.T).T, reported])

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        parameters = self._truths(numbers)[:, : self.base.space.start.size]
        keys = [np.array([self.seed, i]) for i in numbers]
        observe = program(_observe, (), self.base, (self.base, parameters[0], keys[0]), find_devices("cpu")[0])
        sets = [observe(self.base, x, key) for x, key in zip(parameters, keys, strict=True)]
        padding = [sets[-1]] * (capacity - len(sets))
        drawn = zip(*sets, *padding, strict=True)
        problems = repeated(self.base, capacity)
        return changed(problems, data=with_values(problems.data, map(np.array, drawn))), {}


def _observe(problem: Problem, x: DeviceVector, key: Array) -> list[Array]:
    return draw(problem, x, jax.random.fold_in(jax.random.key(key[0]), key[1]))
