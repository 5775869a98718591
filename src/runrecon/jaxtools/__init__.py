"""All that touches the internals of JAX."""
