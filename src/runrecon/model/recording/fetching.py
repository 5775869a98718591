"""Moved to `gather`."""

from runrecon.model.recording.gather import pattern as pattern
