"""Salmon run-reconstruction models in JAX."""

# This comes first, since it refuses a Python on which the other imports might fail less clearly.
from runrecon._version import __version__ as __version__

# isort: split

import pathlib

import lazy_loader

# The public names are listed in __init__.pyi, and imported on first use: `runrecon --help` does not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if not pathlib.Path(__file__).with_name(name).is_dir()]
