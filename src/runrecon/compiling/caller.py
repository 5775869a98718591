"""Calling kernels on one problem thousands of times, without paying each time to find them and to send the data.

Derivatives are first taken plainly. Where one is not finite, the kernel is compiled again with strong zeros.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from runrecon.compiling.programs import Program, program
from runrecon.jaxtools.strong_zeros import with_strong_zeros
from runrecon.model.problem import Problem, changed

KernelFunction: TypeAlias = Callable[..., Any]
Decorated = TypeVar("Decorated", bound=KernelFunction)

COMPILING_THREADS = 3

_applying_strong_zeros: set[KernelFunction] = set()


def applies_strong_zeros(kernel: Decorated) -> Decorated:
    """Mark a kernel whose first argument says whether to use strong zeros. Any other is rewritten whole for them."""
    _applying_strong_zeros.add(kernel)
    return kernel


class KernelCaller:
    """`caller(kernel, *rest)` is `kernel(problem, *rest)`, with NumPy pytrees going in and coming out.

    Attributes:
        problem: The problem, in the current phase.
        plan: A further pytree that stays on the device, and that `with_plan` puts before the rest.
    """

    def __init__(self, problem: Problem, device: jax.Device) -> None:
        self.device = device
        self.plan: Any = None
        self._plan_leaves: list[jax.Array] = []
        self._strong: set[KernelFunction | None] = set()  # None stands for all kernels.
        self._first_program: Program | None = None
        self._programs: dict[tuple[KernelFunction, bool], Program] = {}
        self._bound: dict[tuple[KernelFunction, bool], KernelFunction] = {}
        self._phase_leaves: dict[int, jax.Array] = {}
        self.set_problem(problem)

    def set_problem(self, problem: Problem) -> None:
        """Go on with another problem of the same model and shape."""
        self.problem = problem
        self._phase = int(problem.phase)
        self._problem_leaves = self.to_device(problem)
        self._bound.clear()

    def set_phase(self, phase: int) -> None:
        if phase == self._phase:
            return
        self.problem = changed(self.problem, phase=np.array(phase))
        self._phase = phase
        if phase not in self._phase_leaves:
            (self._phase_leaves[phase],) = self.to_device(self.problem.phase)
        pairs = zip(jax.tree.leaves(self.problem), self._problem_leaves, strict=True)
        self._problem_leaves = [self._phase_leaves[phase] if own is self.problem.phase else sent for own, sent in pairs]
        self._bound.clear()

    def set_plan(self, plan: Any, leaves: list[jax.Array]) -> None:
        """`leaves` are the plan's, from `to_device`."""
        self.plan = plan
        self._plan_leaves = leaves
        self._forget(lambda kernel, planned: planned)

    @property
    def strong_zeros(self) -> bool:
        """Whether any kernel has needed strong zeros."""
        return bool(self._strong)

    def use_strong_zeros(self, kernel: KernelFunction | None = None) -> bool:
        """From now on take 0 * inf as 0 in this kernel, or in all. Return whether that is a change."""
        if self._is_strong(kernel):
            return False
        self._strong.add(kernel)
        self._forget(lambda other, planned: kernel in (None, other))
        return True

    def __call__(self, kernel: KernelFunction, *rest: Any) -> Any:
        return self._run(kernel, False, rest)

    def with_plan(self, kernel: KernelFunction, *rest: Any) -> Any:
        return self._run(kernel, True, rest)

    def on_arrays(self, kernel: KernelFunction, *arrays: np.ndarray) -> np.ndarray:
        """Return what a call would, a few microseconds sooner, for a kernel that takes arrays and returns one."""
        if not jax.enable_x64.value:
            return self(kernel, *arrays)
        return np.asarray(self._bind(kernel, False, arrays)(*arrays))

    def once(self, kernel: KernelFunction, *rest: Any) -> Any:
        """Return what a call would, for a kernel whose arguments differ in shape from call to call."""
        return self._new_program(kernel, (), rest)(self.problem, *rest)

    def prepare(self, calls: Iterable[tuple[KernelFunction, tuple[Any, ...]]]) -> None:
        """Compile or load kernels side by side. Each comes with examples of its arguments."""
        programs = [self.program(kernel, False, rest) for kernel, rest in calls]
        waiting = [item for item in programs if not item.ready]
        if waiting:
            with ThreadPoolExecutor(COMPILING_THREADS) as pool:
                list(pool.map(Program.prepare, waiting))

    def program(self, kernel: KernelFunction, planned: bool, rest: tuple[Any, ...]) -> Program:
        """Return the kernel's program for arguments like `rest`. It may not be compiled yet."""
        key = kernel, planned
        if key not in self._programs:
            if planned:
                rest = (self.plan, *rest)
            strong = self._is_strong(kernel)
            if kernel in _applying_strong_zeros:
                self._programs[key] = self._new_program(kernel, (strong,), rest)
            else:
                self._programs[key] = self._new_program(_rewritten(kernel) if strong else kernel, (), rest)
        return self._programs[key]

    def to_device(self, tree: Any) -> list[jax.Array]:
        """Return the pytree's leaves, on the device."""
        with jax.enable_x64(True):
            return jax.device_put(jax.tree.leaves(tree), self.device)

    def _is_strong(self, kernel: KernelFunction | None) -> bool:
        return kernel in self._strong or None in self._strong

    def _new_program(self, kernel: KernelFunction, static: tuple[Any, ...], rest: tuple[Any, ...]) -> Program:
        """The template is traced and checked for the first program, and the others share its trace."""
        arguments = (self.problem, *rest)
        if self._first_program is None:
            self._first_program = program(kernel, static, self.problem, arguments, self.device)
            return self._first_program
        return Program(kernel, static, self._first_program.trace, arguments, self.device)

    def _bind(self, kernel: KernelFunction, planned: bool, rest: tuple[Any, ...]) -> KernelFunction:
        """Return the compiled kernel as a function of the leaves of `rest`."""
        bound = self._bound.get((kernel, planned))
        if bound is None:
            leaves = self._problem_leaves + self._plan_leaves if planned else self._problem_leaves
            bound = self._bound[kernel, planned] = self.program(kernel, planned, rest).given(leaves)
        return bound

    def _run(self, kernel: KernelFunction, planned: bool, rest: tuple[Any, ...]) -> Any:
        bound = self._bind(kernel, planned, rest)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, bound(*jax.tree.leaves(rest)))

    def _forget(self, is_stale: Callable[[KernelFunction, bool], bool]) -> None:
        self._programs = {key: found for key, found in self._programs.items() if not is_stale(*key)}
        self._bound.clear()


@cache
def _rewritten(kernel: KernelFunction) -> KernelFunction:
    strong = with_strong_zeros(kernel)
    # These two name its program in the cache on disk.
    strong.__module__ = kernel.__module__
    strong.__name__ = f"strong {kernel.__name__}"
    return strong
