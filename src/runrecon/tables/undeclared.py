"""Moved to `runrecon.tables.validation`."""

from runrecon.tables.validation import read_undeclared as survey

__all__ = ["survey"]
