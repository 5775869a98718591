"""Choosing where to compute."""

import contextlib
import os
from collections.abc import Iterator
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from runrecon.compiling.executables import link_linear_algebra
from runrecon.errors import InputError


def find_devices(kind: str) -> list[Any]:
    if kind not in ("cpu", "gpu"):
        raise InputError(f"The device {kind!r} is unknown. Choose cpu or gpu.")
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
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    link_linear_algebra(jax.devices("cpu")[0])
    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices are small, so BLAS's own threads only take cores away from the fits."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
