"""Temporary: import from the module named below."""

from runrecon.compiling.programs import OutOfRange as OutOfRange
from runrecon.compiling.programs import check_indices as check_indices
