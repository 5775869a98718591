"""Moved to `runrecon.admb.library.evaluation`."""

import sys

from runrecon.admb.library import evaluation

sys.modules[__name__] = evaluation
