"""Moved to `runrecon.admb.identifiers`."""

from runrecon.admb.identifiers import RESERVED, attribute, identifier

__all__ = ["RESERVED", "attribute", "identifier"]
