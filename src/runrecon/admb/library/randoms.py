"""ADMB's random numbers, draw for draw."""

import math
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.tape import current


class random_number_generator:
    """The Mersenne twister, which NumPy's first generator seeds in the same way. ADMB discards the first draw."""

    def __init__(self, seed: int) -> None:
        self.seed = int(seed) % 2**32
        self.drawn = 1
        self._draws = np.empty(0)

    def draw(self) -> np.float64:
        """Return the next uniform number between 0 and 1."""
        if current.tape.guard.cell is not None:
            raise InputError(
                "A random number is drawn under a test of the parameters or the phase. Draw it beforehand."
            )
        if self.drawn >= len(self._draws):
            words = np.random.RandomState(self.seed).randint(0, 2**32, 4 * self.drawn + 1000, np.uint32)
            self._draws = (words + 0.5) / 2**32
        self.drawn += 1
        return self._draws[self.drawn - 1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_draws": np.empty(0)}

    uniform = property(draw)  # Unlike a call, it is not rewritten for recording, so its error is always raised.


def randu(generator: random_number_generator) -> np.float64:
    return generator.uniform


def randn(generator: random_number_generator) -> np.float64:
    """Return a standard normal number, by the Box-Muller transform."""
    return np.float64(math.sqrt(-2 * math.log(generator.uniform)) * math.cos(2 * math.pi * generator.uniform))


def _fill(values: Indexed, draws: list[Any]) -> None:
    values[:] = np.reshape(draws, values.shape)


def fill_randu(values: Indexed, generator: random_number_generator) -> None:
    _fill(values, [generator.uniform for _ in range(values.size)])


def fill_randn(values: Indexed, generator: random_number_generator) -> None:
    _fill(values, [randn(generator) for _ in range(values.size)])


def fill_randbi(values: Indexed, p: float, generator: random_number_generator) -> None:
    """Fill with 1 at the probability p, and otherwise with 0."""
    _fill(values, [generator.uniform <= p for _ in range(values.size)])


def fill_multinomial(values: Indexed, generator: random_number_generator, p: Indexed) -> None:
    """Fill with indices of p, each drawn in proportion to its element."""
    edges = np.cumsum(np.asarray(p / p.sum()))[:-1]
    _fill(values, [p.first + np.searchsorted(edges, generator.uniform) for _ in range(values.size)])
