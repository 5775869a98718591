"""Moved to `decorator`."""

from runrecon.model.recording.decorator import _kept as _kept
from runrecon.model.recording.decorator import failures_at as failures_at
from runrecon.model.recording.decorator import loops as loops
