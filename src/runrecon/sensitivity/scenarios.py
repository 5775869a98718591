"""Scenarios: numbered variants of one problem, made only when their turn comes."""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from runrecon.compiling.tracing import Shape
from runrecon.errors import InputError
from runrecon.jaxtools.digests import digest
from runrecon.model.observations import find_observations
from runrecon.model.problem import Problem, changed


@dataclass(frozen=True)
class Scenarios(ABC):
    """Numbered variants of one problem. Scenario i must be the same whichever others are asked for with it.

    Attributes:
        base: The problem that they vary.
        identity: Whatever else tells these scenarios from others, for resuming.
        warm: The refits start from the base fit, and not from each problem's own start.
    """

    base: Problem
    count: int
    identity: object
    warm: bool

    OUT_OF_CORE: ClassVar[bool] = False  # Their analysis can read its results a column at a time, from disk.
    STACKING_LOCK: ClassVar[contextlib.AbstractContextManager[object]] = (
        contextlib.nullcontext()
    )  # Held during `stacked`

    @abstractmethod
    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        """Return these scenarios stacked and padded to `capacity`, and by position why any could not be made."""

    def unstackable(self, number: int) -> Problem | None:
        """Return a scenario that `stacked` refused only because it steers the template's loops another way."""
        return None

    def stamps(self, problems: Problem, refusals: dict[int, str], count: int) -> list[str]:
        """Return a digest of each of the first `count` stacked scenarios, if the base and identity may not fix them."""
        return []


@dataclass(frozen=True)
class OneByOne(Scenarios):
    """Scenarios made by a function of their number."""

    make: Callable[[int], Problem]

    # Two threads in Python only hinder each other. In turns, one makes its scenarios while the other refits.
    STACKING_LOCK = threading.Lock()

    def stacked(self, numbers: range, capacity: int) -> tuple[Problem, dict[int, str]]:
        return self.with_scenarios(repeated(self.base, capacity), dict(enumerate(numbers)))

    def with_scenarios(self, problems: Problem, numbers: dict[int, int]) -> tuple[Problem, dict[int, str]]:
        """Return the stack with each numbered scenario at its position, and why any could not be made."""
        if not numbers:
            return problems, {}
        shape, originals = Shape.of(self.base), jax.tree.leaves(self.base)
        stacks, refusals = jax.tree.leaves(problems), {}
        for position, number in numbers.items():
            try:
                leaves, structure = jax.tree.flatten(self.make(number))
                if structure != shape.structure or not _same_shapes(leaves, originals):
                    raise InputError("This changes the model's labels or shapes. Fit it on its own.")
            except InputError as error:
                refusals[position] = " ".join(line.strip() for line in str(error).splitlines()[:2])
                continue
            for i, leaf in enumerate(leaves):
                if leaf is not originals[i]:
                    if not stacks[i].flags.writeable:
                        stacks[i] = stacks[i].copy()
                    stacks[i][position] = leaf
        return jax.tree.unflatten(shape.structure, stacks), refusals

    def unstackable(self, number: int) -> Problem | None:
        def outline(problem: Problem) -> object:
            results = changed(problem, recordings=(), data=find_observations(problem.data))  # Other data only steer.
            return Shape.of(results), [item.plan.outline for item in problem.recordings]

        with contextlib.suppress(InputError):
            if self.base.recordings:
                problem = self.make(number)
                if outline(problem) == outline(self.base):
                    return problem
        return None

    def stamps(self, problems: Problem, refusals: dict[int, str], count: int) -> list[str]:
        """Return the digests: `prepare` and `parameters` may have changed where the base does not show it."""
        leaves = jax.tree.leaves(problems)
        return [digest([b"".join(leaf[i].tobytes() for leaf in leaves), refusals.get(i)]) for i in range(count)]


def _same_shapes(leaves: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> bool:
    return all(a.shape == b.shape and a.dtype == b.dtype for a, b in zip(leaves, others, strict=True))


def repeated(problem: Problem, capacity: int) -> Problem:
    """Return a stack of `capacity` copies of the problem, as read-only views that take no memory."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (capacity, *leaf.shape)), problem)
