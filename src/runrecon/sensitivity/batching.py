"""Shim: this module is `runrecon.sensitivity.batch_plan`."""

import sys

from runrecon.sensitivity.batch_plan import *  # noqa: F403

sys.modules[__name__] = sys.modules["runrecon.sensitivity.batch_plan"]
