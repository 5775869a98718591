"""Moved to `jax_calls`."""

from runrecon.model.recording.jax_calls import apply as apply
