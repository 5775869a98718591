"""The options that make XLA compile and run small models quickly on a CPU. None changes what is computed.

Most are given with each kernel. Two can only be set for the whole process, as JAX's backend starts: see
`start_backend`. Importing this module sets nothing.
"""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax._src import xla_bridge  # No public function tells whether the backend has started.

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
CompilerOptions: TypeAlias = dict[str, Any]

# XLA's defaults take twice as long to compile, for no faster code.
USUAL: CompilerOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # One thread for each call. Refits share out the cores among themselves.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# For what is called over and over on small arrays, where splitting a sum or calling a library costs more than it saves
OFTEN: CompilerOptions = {
    "xla_backend_optimization_level": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# A quarter of the time to compile, and several times as long to run
ONCE: CompilerOptions = {"xla_backend_optimization_level": 0}
# The options that some supported version of XLA is known to lack
RETIRED = frozenset({"xla_cpu_use_fusion_emitters"})

# A loop whose body touches no more bytes than this becomes one function, which halves the time of a refit.
# XLA refuses it among the options of one compilation.
SMALL_LOOPS_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
# Handing a small computation to another thread takes longer than doing it.
ASYNC_DISPATCH = "jax_cpu_enable_async_dispatch"

_options_by_kernel: dict[Callable[..., Any], CompilerOptions] = {}
_starting = threading.Lock()
_flags_at_start: str | None = None


def compiled_with(options: CompilerOptions) -> Callable[[Kernel], Kernel]:
    """Return a decorator for a kernel that departs from the `USUAL` options."""

    def register(kernel: Kernel) -> Kernel:
        _options_by_kernel[kernel] = options
        return kernel

    return register


def for_kernel(kernel: Callable[..., Any], device: jax.Device) -> CompilerOptions:
    """Return the options to compile the kernel with, less any that the installed XLA lacks."""
    if device.platform != "cpu":
        return {}
    wanted = USUAL | _options_by_kernel.get(kernel, {})
    return {name: value for name, value in wanted.items() if _is_accepted(name, value)}


@cache
def _is_accepted(name: str, value: Any) -> bool:
    """Return whether XLA takes the option. Losing one costs only speed, so that is a warning and not an error."""
    try:
        with jax.default_device(jax.devices("cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={name: value})
    except (RuntimeError, ValueError):
        if name not in RETIRED:
            message = f"JAX {jax.__version__} refuses the compiler option {name}={value!r}, so fits may be slower."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return False
    return True


def start_backend() -> None:
    """Start JAX's backend with the small-loops flag and without asynchronous dispatch, unless it has started.

    Call this before anything that computes in JAX. Both settings are read once, as the backend starts, and then
    hold for the process. They are put back at once, so no child process inherits them.
    """
    global _flags_at_start
    with _starting:
        if _flags_at_start is not None or xla_bridge.backends_are_initialized():
            return
        with _small_loops(), _synchronous_dispatch():
            _flags_at_start = os.environ.get("XLA_FLAGS", "")
            with contextlib.suppress(RuntimeError):  # Whoever asks for a device meets the same error, and explains it.
                jax.devices()


def flags_at_start() -> str | None:
    """Return the XLA_FLAGS with which `start_backend` started the backend, or None if other code started it."""
    return _flags_at_start


@contextlib.contextmanager
def _small_loops() -> Iterator[None]:
    """Add the flag, unless the user has set that option or XLA_FLAGS names a file."""
    before = os.environ.get("XLA_FLAGS")
    flags = before or ""
    if "xla_backend_extra_options" not in flags and flags[:2] in ("", "--"):
        os.environ["XLA_FLAGS"] = f"{flags} {SMALL_LOOPS_FLAG}".strip()
    try:
        yield
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before


@contextlib.contextmanager
def _synchronous_dispatch() -> Iterator[None]:
    before = jax.config.read(ASYNC_DISPATCH)
    if ASYNC_DISPATCH.upper() not in os.environ:
        jax.config.update(ASYNC_DISPATCH, False)
    try:
        yield
    finally:
        jax.config.update(ASYNC_DISPATCH, before)
