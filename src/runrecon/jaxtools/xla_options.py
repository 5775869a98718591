"""How hard the compiler works on each kernel. On a CPU, its defaults take twice as long for no faster code."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# These two can be set only for the whole process, before JAX's first computation. They bear on speed alone.
# Handing a small computation to another thread takes longer than doing it.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)
# A loop whose body touches no more bytes than this becomes one function, which halves the time of a refit.
if "xla_backend_extra_options" not in (_flags := os.environ.get("XLA_FLAGS", "")) and _flags[:2] in ("", "--"):
    _LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
    os.environ["XLA_FLAGS"] = f"{_flags} {_LOOPS}".strip()

USUAL = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # One thread for each call. Refits share out the cores among themselves.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# For what is called over and over on small arrays, where splitting a sum or calling a library costs more than it saves
OFTEN = {
    "xla_backend_optimization_level": 2,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
ONCE = {"xla_backend_optimization_level": 0}  # A quarter of the time to compile, and several times as long to run

_chosen: dict[Callable[..., Any], dict[str, Any]] = {}


def compiled_with(options: dict[str, Any]) -> Callable[[Kernel], Kernel]:
    """A decorator for a kernel that departs from the usual options."""

    def choose(kernel: Kernel) -> Kernel:
        _chosen[kernel] = options
        return kernel

    return choose


def for_kernel(kernel: Callable[..., Any], device: Any) -> dict[str, Any]:
    wanted = USUAL | _chosen.get(kernel, {}) if device.platform == "cpu" else {}
    return {name: value for name, value in wanted.items() if _known(name, value)}


@cache
def _known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions, and none of these changes what is computed."""
    try:
        with jax.default_device(jax.devices("cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={name: value})
    except (RuntimeError, ValueError):
        return False
    return True
