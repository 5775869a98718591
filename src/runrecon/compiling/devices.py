"""The devices and the cores to compute on."""

import contextlib
import os
from collections.abc import Iterator
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

from runrecon.errors import InputError
from runrecon.jaxtools.executables import link_linear_algebra
from runrecon.jaxtools.xla_options import start_backend


def find_devices(kind: str) -> list[jax.Device]:
    """Return JAX's devices of the kind "cpu" or "gpu". There is at least one, or else this raises."""
    if kind not in ("cpu", "gpu"):
        raise InputError(f"The device {kind!r} is unknown. Choose cpu or gpu.")
    start_backend()
    try:
        return jax.devices(kind)
    except RuntimeError:
        if kind == "cpu":
            raise InputError("JAX's CPU backend is turned off. Add cpu to JAX_PLATFORMS, or unset it.") from None
        raise InputError(
            "JAX finds no GPU on this machine. For an NVIDIA card, install its driver and then run "
            '`python -m pip install "jax[cuda12]"`; on Windows that works only inside WSL2. '
            "Or use the cpu device, which is the default."
        ) from None


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. The matrices are small, so its threads only take cores away from the fits."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    link_linear_algebra(find_devices("cpu")[0])  # The controller finds only the libraries that are loaded.
    return ThreadpoolController()
