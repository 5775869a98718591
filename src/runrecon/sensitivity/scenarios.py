"""Scenarios: numbered variants of one problem, made only when their turn comes."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from runrecon.compiling.tracing import Shape
from runrecon.errors import InputError
from runrecon.jaxtools.digests import digest
from runrecon.model.observations import find_observations
from runrecon.model.problem import Problem, changed


@dataclass(frozen=True)
class Scenarios(ABC):
    """Scenario i must be the same whichever others are asked for with it.

    Attributes:
        base: The problem that they vary.
        identity: Whatever else tells these scenarios from others, for resuming.
        warm: Start from the base fit, and not from each problem's own start.
    """

    base: Problem
    count: int
    identity: Any
    warm: bool

    SPILLS: ClassVar[bool] = False  # Their analysis can read its results a column at a time, from disk.
    MAKING: ClassVar[contextlib.AbstractContextManager[Any]] = contextlib.nullcontext()  # Held during `stacked`

    @abstractmethod
    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        """These scenarios, filled up to `capacity`; and by position, why any could not be made."""

    def apart(self, number: int) -> Problem | None:
        """A scenario that `stacked` refused only because it steers the template's loops another way."""
        return None

    def stamps(self, problems: Problem, refusals: dict[int, str], count: int) -> list[str]:
        """What tells the first `count` of `stacked` from others, where the base and the identity may not."""
        return []


@dataclass(frozen=True)
class OneByOne(Scenarios):
    """Scenarios made by a function of their number."""

    make: Callable[[int], Problem]

    # Two threads in Python only hinder each other. In turns, one makes its scenarios while the other refits.
    MAKING = threading.Lock()

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        return self.with_made(repeated(self.base, capacity), dict(enumerate(numbers)))

    def with_made(self, problems: Problem, numbers: dict[int, int]) -> tuple[Problem, dict[int, str]]:
        """The stack with these scenarios at these positions."""
        if not numbers:
            return problems, {}
        shape, originals = Shape.of(self.base), jax.tree.leaves(self.base)
        stacks, refusals = jax.tree.leaves(problems), {}
        for position, number in numbers.items():
            try:
                leaves, structure = jax.tree.flatten(self.make(number))
                if structure != shape.structure or not _alike(leaves, originals):
                    raise InputError("This changes the model's labels or shapes. Fit it on its own.")
            except InputError as error:
                refusals[position] = " ".join(line.strip() for line in str(error).splitlines()[:2])
                continue
            for i, leaf in enumerate(leaves):
                if leaf is not originals[i]:
                    stacks[i] = stacks[i] if stacks[i].flags.writeable else stacks[i].copy()
                    stacks[i][position] = leaf
        return jax.tree.unflatten(shape.structure, stacks), refusals

    def apart(self, number: int) -> Problem | None:
        def outline(problem: Problem) -> Any:
            results = changed(problem, recordings=(), data=find_observations(problem.data))  # Other data only steer.
            return Shape.of(results), [item.plan.outline for item in problem.recordings]

        with contextlib.suppress(InputError):
            if self.base.recordings and outline(problem := self.make(number)) == outline(self.base):
                return problem
        return None

    def stamps(self, problems: Problem, refusals: dict[int, str], count: int) -> list[str]:
        """The template's `prepare` and `parameters` made them, and may have changed where the base does not show it."""
        leaves = jax.tree.leaves(problems)
        return [digest([b"".join(leaf[i].tobytes() for leaf in leaves), refusals.get(i)]) for i in range(count)]


def _alike(leaves: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> bool:
    return all(a.shape == b.shape and a.dtype == b.dtype for a, b in zip(leaves, others, strict=True))


def repeated(problem: Problem, capacity: int) -> Problem:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (capacity, *leaf.shape)), problem)
