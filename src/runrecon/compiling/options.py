"""Temporary: import from the module named below."""

import sys

from runrecon.jaxtools import xla_options
from runrecon.jaxtools.xla_options import OFTEN as OFTEN
from runrecon.jaxtools.xla_options import ONCE as ONCE
from runrecon.jaxtools.xla_options import USUAL as USUAL
from runrecon.jaxtools.xla_options import compiled_with as compiled_with
from runrecon.jaxtools.xla_options import for_kernel as for_kernel

sys.modules[__name__] = xla_options
