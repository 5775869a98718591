"""A bootstrap's data sets where there are random effects: new effects first, and then observations given them."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from runrecon.compiling.devices import find_devices
from runrecon.compiling.programs import program
from runrecon.laplace.simulation import EffectSimulator
from runrecon.model.observations import with_values
from runrecon.model.problem import Problem, changed
from runrecon.sensitivity.scenarios import Scenarios, repeated
from runrecon.sensitivity.simulation import draw
from runrecon.sensitivity.spilling import matrix, pieces


@dataclass(frozen=True)
class Redrawn(Scenarios):
    effects: EffectSimulator
    seed: int

    SPILLS = True

    def truths(self) -> Any:
        """For each data set, the parameters that it was drawn from and what is reported from them."""
        result = matrix(self.count, self._truths(range(1))[0], spill=True)
        for piece in pieces(self.count, result.shape[1]):
            result[piece] = self._truths(range(self.count)[piece])
        return result

    def _truths(self, numbers: range) -> np.ndarray:
        x, reported = self.effects.draw(self.base, self.seed, numbers, find_devices("cpu")[0])
        return np.hstack([self.base.space.tied(x.T).T, reported])

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        each, keys = self._truths(numbers)[:, : self.base.space.start.size], [np.array([self.seed, i]) for i in numbers]
        observe = program(_observe, (), self.base, (self.base, each[0], keys[0]), find_devices("cpu")[0])
        sets = [observe(self.base, x, key) for x, key in zip(each, keys, strict=True)]
        drawn = zip(*sets, *sets[-1:] * (capacity - len(sets)), strict=True)
        problems = repeated(self.base, capacity)
        return changed(problems, data=with_values(problems.data, map(np.array, drawn))), {}


def _observe(problem: Problem, x: Array, key: Array) -> list[Array]:
    return draw(problem, x, jax.random.fold_in(jax.random.key(key[0]), key[1]))
