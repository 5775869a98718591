"""A kernel compiled for one model and one shape of arguments, on one device."""

import contextlib
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from runrecon.compiling import fingerprint, options, store
from runrecon.compiling.jaxprs import without_addresses
from runrecon.compiling.tracing import Shape, Trace
from runrecon.model.problem import Problem


@dataclass
class _Slot:
    executable: Any = None
    owner: Trace | None = None  # A program that calls back into a template is known by that template's id.
    lock: threading.Lock = field(default_factory=threading.Lock)


@lru_cache(maxsize=128)
def _slot(*key: Any) -> _Slot:
    return _Slot()


class Program:
    """Call it with NumPy pytrees; it returns NumPy pytrees. It is loaded or compiled on first use."""

    def __init__(
        self, kernel: Callable[..., Any], static: tuple[Any, ...], trace: Trace, arguments: tuple[Any, ...], device: Any
    ) -> None:
        self.kernel, self.static, self.trace, self.device = kernel, static, trace, device
        self.arguments = Shape.of(arguments)
        # The fingerprint stands for the problems' structure, so that a template that is run again finds its program.
        self._around = jax.tree.structure(arguments, is_leaf=lambda node: isinstance(node, Problem))
        self._slot = _slot(kernel, static, trace.fingerprint, self._around, self.arguments.leaves, device)

    def __call__(self, *arguments: Any) -> Any:
        self.prepare()
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, self._slot.executable(jax.tree.leaves(arguments)))

    def given(self, leaves: list[Any]) -> Callable[..., Any]:
        """For many calls that differ in the last arguments, each one array. `leaves` are those of the others.

        JAX must be in 64-bit mode, and the results stay on the device.
        """
        self.prepare()
        executable = self._slot.executable
        return lambda *last: executable([*leaves, *last])

    @property
    def ready(self) -> bool:
        return self._slot.executable is not None

    def prepare(self) -> None:
        if self.ready:
            return
        with self._slot.lock, jax.enable_x64(True), jax.default_device(self.device):
            if not self.ready:
                described = self.kernel.__module__, self.kernel.__name__, self.static, self.arguments.leaves
                origin = fingerprint.engine(), fingerprint.machine(self.device), self.trace.fingerprint
                key = fingerprint.digest([*described, without_addresses(self._around), *origin])
                self._slot.executable = self._load(store.fetch(key)) or self._compile(key)
                self._slot.owner = None if self.trace.storable else self.trace

    def _load(self, content: bytes | None) -> Any:
        if content is None:
            return None
        # JAX links its linear algebra when it first lowers a call to it. A loaded program would crash without.
        link_linear_algebra(self.device)
        with contextlib.suppress(Exception):
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, inputs, jax.tree.structure(outputs), backend=self.device.client, execution_devices=[self.device]
            )
        return None

    def _compile(self, key: str) -> Any:
        def flat(leaves: list[Any]) -> Any:
            return self.kernel(*self.static, *jax.tree.unflatten(self.arguments.structure, leaves))

        with self.trace.current():
            lowered = jax.jit(flat).lower(self.arguments.placeholders(self.device))
        executable = lowered.compile(compiler_options=options.for_kernel(self.kernel, self.device))
        self.trace.confirm()
        if self.trace.storable and fingerprint.installed_engine() == fingerprint.engine():
            with contextlib.suppress(Exception):  # Not every program can be stored.
                code, inputs, outputs = serialize_executable.serialize(executable)
                # The structure of an equinox module does not survive pickling, but an example of it does.
                content = pickle.dumps((code, inputs, jax.tree.unflatten(outputs, [0] * outputs.num_leaves)))
                store.keep(key, content)
                # Later versions of JAX let a program share a template's large arrays, which the user may then
                # change in place. One that is loaded has its own.
                if jax.__version_info__ >= (0, 11):
                    return self._load(content) or executable
        return executable


@cache
def link_linear_algebra(device: Any) -> None:
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
