"""Temporary: import from the module named below."""

from runrecon.jaxtools.strong_zeros import with_strong_zeros as with_strong_zeros
