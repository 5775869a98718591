"""Many refits of one model in one call: `from runrecon import sensitivity`.

Each analysis takes the `model`, `data` and `settings` of `runrecon.fit`, makes that fit first, and returns
a `Sensitivity`.
"""

from runrecon.sensitivity.analyses.bootstrap import bootstrap
from runrecon.sensitivity.analyses.grid import grid
from runrecon.sensitivity.analyses.jitter import jitter
from runrecon.sensitivity.analyses.leave_out import leave_out
from runrecon.sensitivity.analyses.profile import profile
from runrecon.sensitivity.analyses.retro import retro
from runrecon.sensitivity.result import Sensitivity, load
from runrecon.sensitivity.runner import Runner

__all__ = ["Runner", "Sensitivity", "bootstrap", "grid", "jitter", "leave_out", "load", "profile", "retro"]
