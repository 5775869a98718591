"""Shim: this module is `runrecon.sensitivity.out_of_core`."""

import sys

from runrecon.sensitivity.out_of_core import *  # noqa: F403

sys.modules[__name__] = sys.modules["runrecon.sensitivity.out_of_core"]
