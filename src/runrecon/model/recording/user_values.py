"""The type of the values that a recorded function computes with."""

from typing import Any, TypeAlias

# Any value of the user's program, or what stands for one in a recording: a `Symbol`, an `Indexed` and the like.
# Code that only inspects a value or passes it on takes `object`. This is for code that calls it, indexes it or does
# arithmetic on it, as the user's own line would have.
UserValue: TypeAlias = Any
