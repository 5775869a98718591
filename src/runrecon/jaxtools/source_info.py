"""The Python calls that an equation came from, and which of them are JAX's own."""

from functools import cache
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from runrecon.jaxtools.jaxprs import Equation, split_constants
from runrecon.jaxtools.primitives import only_jaxpr

_JAX = Path(jax.__file__).parent
# The folders and files of JAX whose functions compute with arrays alone, and those that also run the caller's code
_NUMERICAL = frozenset({"numpy", "scipy", "nn", "lax", "ops", "random"})
_HIGHER_ORDER = frozenset({"control_flow", "vectorize"})

# The functions of JAX that index for their caller, without their underscores
TAKE_FUNCTIONS = frozenset({"take", "take_along_axis", "put_along_axis"})
_AT_METHODS = frozenset(
    {"getitem", "get", "set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply"}
)
_INDEXING_FAMILIES = ("dynamic_", "segment_", "gather", "scatter")


class Frame(NamedTuple):
    """A call in progress: the code that makes it, and the offset of its instruction."""

    code: CodeType
    offset: int


class IndexingCall(NamedTuple):
    """The call of JAX that made an indexing equation.

    Attributes:
        function: The name of JAX's function, such as "getitem", "set" or "take".
        callers: The stack from the code that called it, outwards. It is empty if JAX kept no traceback.
        promises_in_bounds: The equation's mode is "promise_in_bounds".
    """

    function: str
    callers: list[Frame]
    promises_in_bounds: bool


def library_function(equation: Equation) -> str | None:
    """Return the name of the function, if the equation calls one of JAX's numerical ones, such as jnp.interp."""
    if equation.primitive.name != "jit":
        return None
    file = split_constants(only_jaxpr(equation))[0].debug_info.func_filename
    return equation.params["name"] if file and _is_numerical(file) else None


def indexing_call(equation: Equation, library_call: Equation | None) -> IndexingCall | None:
    """Return the call behind an indexing equation, or None if JAX indexes for its own ends, as jnp.bincount does.

    Args:
        library_call: The outermost call of a `library_function` that the equation lies in. JAX reuses the trace of
            such a function, so the equation's own traceback may be that of another caller.
    """
    promises = equation.params.get("mode") == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    traceback = (library_call or equation).source_info.traceback
    frames: list[Frame] = []
    if traceback is not None:
        codes, offsets = traceback.raw_frames()
        frames = [Frame(code, offset) for code, offset in zip(codes, offsets, strict=True)]
    depth = next((i for i, frame in enumerate(frames) if not _in_jax(frame.code.co_filename)), None)
    if depth is None:
        return IndexingCall("getitem", [], promises)

    names = [frame.code.co_name.strip("_") for frame in reversed(frames[:depth])]
    fallback = "getitem"
    if library_call is not None:
        fallback = library_call.params["name"].strip("_")
        names.append(fallback)
    function = next((name for name in names if _indexes(name) or name in vars(jnp)), fallback)
    return IndexingCall(function, frames[depth:], promises) if _indexes(function) else None


def _indexes(function: str) -> bool:
    return function in _AT_METHODS or function in TAKE_FUNCTIONS or function.startswith(_INDEXING_FAMILIES)


@cache
def _in_jax(file: str) -> bool:
    """Return whether a file is part of JAX proper. Its experimental packages use it as any other code does."""
    return Path(file).is_relative_to(_JAX) and not Path(file).is_relative_to(_JAX / "experimental")


@cache
def _is_numerical(file: str) -> bool:
    if not _in_jax(file):
        return False
    parts = Path(file).relative_to(_JAX).with_suffix("").parts
    return not _NUMERICAL.isdisjoint(parts) and _HIGHER_ORDER.isdisjoint(parts)
