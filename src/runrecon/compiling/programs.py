"""A kernel compiled for one model, one shape of arguments and one device; and the check of the model's indices.

JAX reads the nearest element for an index that is out of range, and drops such a write, so no program is handed out
for a model that does either by mistake.
"""

import logging
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import Array, ArrayLike, Float, PyTree

from runrecon.compiling import fingerprint, store
from runrecon.compiling.tracing import Shape, Trace, traced
from runrecon.errors import InputError
from runrecon.jaxtools import executables, xla_options
from runrecon.jaxtools.digests import digest, without_addresses
from runrecon.jaxtools.index_checks import affects_result, out_of_range
from runrecon.jaxtools.index_sites import IndexSite
from runrecon.model.problem import Problem

MOST_PROGRAMS = 128  # In memory
NEARBY = 0.01  # The relative step to the second point at which an index is tried

_log = logging.getLogger(__name__)


def program(
    kernel: Callable[..., Any],
    static: tuple[Hashable, ...],
    problem: Problem,
    arguments: tuple[PyTree, ...],
    device: jax.Device,
) -> "Program":
    """Return the program of `kernel(*static, *arguments)`, for arguments of this shape with problems like `problem`.

    A mistake in the template is met here, before anything is compiled.
    """
    trace = traced(problem)
    check_indices(trace, problem, None, device)
    return Program(kernel, static, trace, arguments, device)


@dataclass
class _Slot:
    """The place of one executable, which all equal programs share."""

    executable: Compiled | None = None
    owner: Trace | None = None  # A program with a callback is known by its template's id, so the template must live.
    lock: threading.Lock = field(default_factory=threading.Lock)


@lru_cache(maxsize=MOST_PROGRAMS)
def _slot(*key: Hashable) -> _Slot:
    return _Slot()


class Program:
    """Call it with NumPy pytrees; it returns NumPy pytrees. It is loaded or compiled on first use."""

    def __init__(
        self,
        kernel: Callable[..., Any],
        static: tuple[Hashable, ...],
        trace: Trace,
        arguments: tuple[PyTree, ...],
        device: jax.Device,
    ) -> None:
        self.kernel = kernel
        self.static = static
        self.trace = trace
        self.device = device
        self.arguments = Shape.of(arguments)
        # The fingerprint stands for the problems' structure, so that a template that is run again finds its program.
        self._outer_structure = jax.tree.structure(arguments, is_leaf=lambda node: isinstance(node, Problem))
        self._slot = _slot(kernel, static, trace.fingerprint, self._outer_structure, self.arguments.leaves, device)

    def __call__(self, *arguments: PyTree) -> Any:
        executable = self._executable()
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, executable(jax.tree.leaves(arguments)))

    def given(self, leaves: list[Any]) -> Callable[..., Any]:
        """Return a quicker function of the last arguments, each one array. `leaves` are those of the others.

        JAX must be in 64-bit mode when it is called, and its results stay on the device.
        """
        executable = self._executable()
        return lambda *last: executable([*leaves, *last])

    @property
    def ready(self) -> bool:
        return self._slot.executable is not None

    def prepare(self) -> None:
        """Load or compile the program, unless that has been done."""
        if self.ready:
            return
        with self._slot.lock, jax.enable_x64(True), jax.default_device(self.device):
            if not self.ready:
                key = self._store_key()
                self._slot.executable = self._load(store.fetch(key)) or self._compile(key)
                self._slot.owner = None if self.trace.storable else self.trace

    def _executable(self) -> Compiled:
        self.prepare()
        assert self._slot.executable is not None
        return self._slot.executable

    def _store_key(self) -> str:
        kernel = self.kernel.__module__, self.kernel.__name__, self.static
        arguments = self.arguments.leaves, without_addresses(self._outer_structure)
        return digest([*kernel, *arguments, self.trace.fingerprint, fingerprint.environment(self.device)])

    def _compile(self, key: str) -> Compiled:
        def flat(leaves: list[Array]) -> PyTree:
            return self.kernel(*self.static, *jax.tree.unflatten(self.arguments.structure, leaves))

        with self.trace.current():
            lowered = jax.jit(flat).lower(self.arguments.placeholders(self.device))
        executable = lowered.compile(compiler_options=xla_options.for_kernel(self.kernel, self.device))
        self.trace.confirm()
        content = self._save(key, executable)
        if executables.SHARES_CONSTANTS:  # The user may change a template's array in place.
            return self._load(content) or executable
        return executable

    # A fit must not fail for the sake of the cache, so these two log what goes wrong. The tests read that log.

    def _save(self, key: str, executable: Compiled) -> bytes | None:
        """Store the executable, and return it as bytes; or return None if it cannot be stored."""
        if not self.trace.storable or fingerprint.installed_engine() != fingerprint.engine():
            return None
        try:
            content = executables.serialize(executable)
            store.keep(key, content)
        except Exception:
            _log.info("The program of %s could not be saved.", self.kernel.__name__, exc_info=True)
            return None
        return content

    def _load(self, content: bytes | None) -> Compiled | None:
        if content is None:
            return None
        try:
            return executables.deserialize(content, self.device)
        except Exception:
            _log.info("The program of %s could not be loaded.", self.kernel.__name__, exc_info=True)
            return None


class OutOfRange(InputError):
    """A template uses an index that is out of range, and its results depend on that."""


def check_indices(
    trace: Trace, problem: Problem, x: Float[np.ndarray, " parameter"] | None, device: jax.Device
) -> None:
    """Raise `OutOfRange` if an index is out of range at x, unless the template means it or masks it.

    Without x the check is made at the start, and only if no index depends on the parameters: a search may pass
    through points at which it cannot end.
    """
    sites = trace.sites
    if not sites.sites:
        return
    leaves: list[ArrayLike] = jax.tree.leaves(problem)
    point = problem.space.start if x is None else x
    inputs = [*leaves, point]
    depends_on_parameters = len(leaves) in sites.deciding_inputs
    deciding = [np.asarray(inputs[i]).tobytes() for i in sites.deciding_inputs]
    if (depends_on_parameters and x is None) or deciding == trace.inputs_in_range:
        return

    def run(kernel: Callable[..., Array], *arguments: PyTree) -> np.ndarray:
        return Program(kernel, (sites,), trace, arguments, device)(*arguments)

    violated, indices, sizes = run(out_of_range, inputs).T
    if not violated.any():
        trace.inputs_in_range = deciding
        return
    points = [point] if depends_on_parameters else [point, _nearby_point(problem, point)]
    for number in np.flatnonzero(violated):
        if any(run(affects_result, [*leaves, each], np.array(number)) for each in points):
            raise OutOfRange(_out_of_range_message(sites.sites[number], indices[number], sizes[number]))


def _nearby_point(problem: Problem, x: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " parameter"]:
    """Return an irregular point near x and within the bounds, lest a parameter that starts at zero pass for a mask."""
    space = problem.space
    step = NEARBY * (1 + np.abs(x)) * (1.5 + np.sin(np.arange(x.size)))
    moved = np.clip(np.where(x + step < space.upper, x + step, x - step), space.lower, space.upper)
    return np.where(space.phase > 0, moved, x)


def _out_of_range_message(site: IndexSite, index: int, size: int) -> str:
    remedy = 'mode="drop"' if site.writes else 'mode="clip" or mode="fill"'
    example = "x.at[i].set(value, mode=...)" if site.writes else "x.at[i].get(mode=...)"
    return (
        f"{site.file}, line {site.line}: The index {index} is out of range for an axis of length {size}. "
        f"Indices count from 0, so the last is {size - 1}. If this is meant, say {remedy}, as in {example}."
    )
