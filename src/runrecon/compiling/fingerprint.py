"""What a compiled program depends on besides its model: this package, the libraries and the machine."""

import contextlib
import hashlib
import os
import platform
import sys
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from runrecon._version import __version__
from runrecon.model.origins import PACKAGE


def digest(parts: Iterable[Any]) -> str:
    result = hashlib.sha256()
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", formatter=None):  # No digit may be left out.
        for part in parts:
            result.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
    return result.hexdigest()


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "jaxopt", "equinox", "numpy", "pandas")}
    return {"runrecon": __version__, "python": platform.python_version(), **libraries}


def installed_engine() -> str:
    """This package's own code, as it is on disk now."""
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    names = sorted(name for name in files if not name.startswith("_bundled/"))
    return digest([names, *(files[name].read_bytes().replace(b"\r\n", b"\n") for name in names)])


_ENGINE = installed_engine()


def engine() -> str:
    """This package's own code, as it was imported. It may have been upgraded since."""
    return _ENGINE


@cache
def _processor() -> list[Any]:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions")
    return [platform.node(), platform.machine(), _processor_features() or platform.processor(), extensions]


def _processor_features() -> str:
    """Return Linux's list of them, or "" if there is none."""
    if sys.platform == "linux":  # On Windows, what this path means depends on the current drive.
        with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def machine(device: Any) -> str:
    """Machine code made for one processor can crash another, and home folders do get shared."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    running = jax.__version__, eqx.__version__, device.client.platform_version
    return digest([*_processor(), device.device_kind, device.id, *running, flags, versions()])
