"""Shim: this module is `runrecon.results.build`."""

from runrecon.results.build import *  # noqa: F403
