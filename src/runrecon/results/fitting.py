"""Shim: this module is `runrecon.results.single_fit`."""

from runrecon.results.single_fit import *  # noqa: F403
