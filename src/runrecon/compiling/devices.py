"""Choosing where to compute."""

import os
from typing import Any

import jax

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
