"""Calling kernels on one problem thousands of times, without paying each time to find them and to send the data."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from runrecon.compiling.programs import Program, program
from runrecon.fitting.zeros import with_strong_zeros
from runrecon.model.problem import Problem, changed


class Caller:
    """`caller(kernel, *rest)` is `kernel(problem, *rest)`, and `caller.planned` puts the plan before the rest."""

    def __init__(self, problem: Problem, device: Any) -> None:
        self.device, self._plan = device, list[Any]()
        self.plan: Any = None
        self._programs: dict[tuple[Any, ...], Program] = {}
        self._strong: set[Any] = set()
        self.use(problem)

    def use(self, problem: Problem) -> None:
        """Go on with another problem of the same model and shape."""
        self.problem, self._problem = problem, self.sent(problem)

    def enter(self, phase: int) -> None:
        if phase != self.problem.phase:
            self.use(changed(self.problem, phase=np.array(phase)))

    def strengthen(self, kernel: Callable[..., Any] | None = None) -> bool:
        """From now on take 0 * inf as 0 in this kernel, or in all. Returns whether that is a change."""
        if self._strong & {kernel, None}:
            return False
        self._strong.add(kernel)
        self._programs = {key: found for key, found in self._programs.items() if kernel not in (None, key[0])}
        return True

    @property
    def strong(self) -> bool:
        return bool(self._strong)

    def follow(self, plan: Any, sent: list[Any]) -> None:
        self.plan, self._plan = plan, sent
        self._programs = {key: found for key, found in self._programs.items() if not key[1]}

    def __call__(self, kernel: Callable[..., Any], *rest: Any) -> Any:
        return self._run(kernel, False, rest)

    def planned(self, kernel: Callable[..., Any], *rest: Any) -> Any:
        return self._run(kernel, True, rest)

    def once(self, kernel: Callable[..., Any], *rest: Any) -> Any:
        """For a kernel whose arguments differ in shape from call to call."""
        return program(kernel, (), self.problem, (self.problem, *rest), self.device)(self.problem, *rest)

    def _run(self, kernel: Callable[..., Any], planned: bool, rest: tuple[Any, ...]) -> Any:
        call = self.program(kernel, planned, rest).given(self._problem + self._plan if planned else self._problem)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, call(*jax.tree.leaves(rest)))

    def program(self, kernel: Callable[..., Any], planned: bool, rest: tuple[Any, ...]) -> Program:
        if (key := (kernel, planned)) not in self._programs:
            arguments = self.problem, *[self.plan] * planned, *rest
            chosen = _strengthened(kernel) if self._strong & {kernel, None} else kernel
            self._programs[key] = program(chosen, (), self.problem, arguments, self.device)
        return self._programs[key]

    def sent(self, tree: Any) -> list[Any]:
        with jax.enable_x64(True):
            return jax.device_put(jax.tree.leaves(tree), self.device)


@cache
def _strengthened(kernel: Callable[..., Any]) -> Callable[..., Any]:
    strong = with_strong_zeros(kernel)
    strong.__module__, strong.__name__ = kernel.__module__, f"strong {kernel.__name__}"  # They name its program.
    return strong
