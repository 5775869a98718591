"""Temporary: import from the module named below."""

from runrecon.jaxtools.hoisting import hoisted as hoisted
