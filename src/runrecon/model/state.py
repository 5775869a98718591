"""Temporary: use closure_digest."""

from runrecon.model.closure_digest import ClosureDigest


class State(ClosureDigest):
    whole = property(lambda self: self.complete)
    closed = property(lambda self: self.pure)
