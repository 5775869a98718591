"""Shim: this module is `runrecon.reporting.report`."""

import sys

from runrecon.reporting.report import *  # noqa: F403

sys.modules[__name__] = sys.modules["runrecon.reporting.report"]
