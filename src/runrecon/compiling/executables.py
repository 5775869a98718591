"""Temporary: import from the module named below."""

from runrecon.compiling.programs import Program as Program
