"""Moved to `runrecon.admb.library.setup_sections`."""

import sys

from runrecon.admb.library import setup_sections

sys.modules[__name__] = setup_sections
