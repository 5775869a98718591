"""The type of an array that may be NumPy's or JAX's, for use with jaxtyping's shapes."""

from typing import Any, TypeAlias

# A NumPy array on the host, and a JAX array inside a kernel. As a union, it would need narrowing wherever host code
# assigns to an element or a kernel uses `.at`.
AnyArray: TypeAlias = Any
