"""What a compiled program depends on besides its model: this package, the libraries and the machine."""

import contextlib
import os
import platform
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from runrecon._version import __version__
from runrecon.jaxtools.digests import digest
from runrecon.jaxtools.executables import runtime_version
from runrecon.jaxtools.xla_options import flags_at_start
from runrecon.model.origins import PACKAGE


@cache
def versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the libraries that bear on a fit."""
    libraries = {name: version(name) for name in ("jax", "jaxlib", "jaxopt", "equinox", "numpy", "pandas")}
    return {"runrecon": __version__, "python": platform.python_version(), **libraries}


def installed_engine() -> str:
    """Return a digest of this package's code, as it is on disk."""
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    names = sorted(name for name in files if not name.startswith("_bundled/"))
    return digest([names, *(files[name].read_bytes().replace(b"\r\n", b"\n") for name in names)])


_ENGINE = installed_engine()


def engine() -> str:
    """Return a digest of this package's code, as it was imported. It may have been upgraded since."""
    return _ENGINE


def environment(device: jax.Device) -> str:
    """Return a digest of the engine, the libraries, their settings and the machine.

    Machine code made for one processor can crash another, and home folders do get shared.
    """
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    imported = jax.__version__, eqx.__version__, runtime_version(device)
    hardware = *_processor(), device.device_kind, device.id
    return digest([engine(), versions(), *imported, settings, flags_at_start(), *hardware])


@cache
def _processor() -> list[object]:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions")
    return [platform.node(), platform.machine(), _processor_features() or platform.processor(), extensions]


def _processor_features() -> str:
    """Return Linux's list of them, or "" if there is none."""
    if sys.platform == "linux":  # On Windows, what this path means depends on the current drive.
        with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""
