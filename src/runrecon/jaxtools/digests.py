"""Hashes of what a jaxpr computes, constants and custom derivatives included, that mean the same in any process."""

import hashlib
import itertools
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from runrecon.jaxtools.jaxprs import Equation, Jaxpr, input_variables, interpret, is_jaxpr, split_constants, subjaxprs
from runrecon.jaxtools.primitives import HIGH_LEVEL
from runrecon.jaxtools.source_info import library_function

HIGHEST_DERIVATIVE = 4  # That any kernel takes
# The primitives whose name and parameters say all that they do
STANDARD_PRIMITIVES = frozenset(
    item.name
    for module in (jax.lax, jax.lax.linalg, core.primitives)
    for item in vars(module).values()
    if isinstance(item, core.Primitive)
)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")

_Text = str | tuple[str, str]  # One text for both hashes, or one for the exact hash and one for the portable


def digest(parts: Iterable[object]) -> str:
    """Return a SHA-256 hash of the parts, each of which is bytes or is taken by its repr."""
    result = hashlib.sha256()
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", formatter=None):  # No digit may be left out.
        for part in parts:
            content = part if isinstance(part, bytes) else ascii(part).encode()
            result.update(hashlib.sha256(content).digest())
    return result.hexdigest()


def without_addresses(item: object) -> str:
    """Return the item's repr without the memory addresses, which differ between processes."""
    return _ADDRESS.sub("", repr(item))


class JaxprDigest(NamedTuple):
    """What a jaxpr and its derivatives compute.

    Attributes:
        exact: Jaxprs with the same hash may share a compiled program.
        portable: A hash that overlooks the last digits of constants, which differ between processors.
        has_callback: The jaxpr calls Python as it runs, and neither hash covers what that does.
    """

    exact: str
    portable: str
    has_callback: bool


def digest_jaxpr(jaxpr: core.ClosedJaxpr) -> JaxprDigest:
    hashed = list(_hash_with_derivatives(jaxpr))
    exact = [each.exact for each in hashed]
    if any(each.has_nonstandard_primitive for each in hashed):  # Only its lowering shows what it does.
        exact.append(jax.jit(core.jaxpr_as_fun(jaxpr)).lower(*_placeholders(jaxpr)).as_text())
    portable = [each.portable for each in hashed]
    return JaxprDigest(digest(exact), digest(portable), any(each.has_callback for each in hashed))


class _Hashes:
    """The two hashes of one jaxpr, and what was met that they do not cover.

    Attributes:
        custom_rules: A description of each function that may have a derivative of its own.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.custom_rules: set[tuple[str, ...]] = set()
        self.has_callback = False
        self.has_nonstandard_primitive = False
        self._done: dict[tuple[int, bool], tuple[str, str]] = {}
        self.exact, self.portable = self._hash(jaxpr, in_library=False)

    def _hash(self, jaxpr: Jaxpr, in_library: bool) -> tuple[str, str]:
        key = id(jaxpr), in_library
        if key not in self._done:
            exact, portable = hashlib.sha256(), hashlib.sha256()
            for text in self._listing(jaxpr, in_library):
                for_exact, for_portable = (text, text) if isinstance(text, str) else text
                exact.update(for_exact.encode(errors="replace") + b"\0")
                portable.update(for_portable.encode(errors="replace") + b"\0")
            self._done[key] = exact.hexdigest(), portable.hexdigest()
        return self._done[key]

    def _listing(self, jaxpr: Jaxpr, in_library: bool) -> list[_Text]:
        """Return the jaxpr as texts, in which a variable is its number and a constant is its hash."""
        listing: list[_Text] = []
        numbers = itertools.count()

        def define(variables: list[core.Var]) -> list[_Text]:
            types = [(getattr(v.aval, "shape", None), getattr(v.aval, "dtype", None)) for v in variables]
            listing.append(str(types))
            return [str(next(numbers)) for _ in variables]

        def describe(_: int, equation: Equation, inputs: list[_Text]) -> list[_Text]:
            inside = in_library or library_function(equation) is not None
            parameters = [text for item in sorted(equation.params.items()) for text in self._parameter(item, inside)]
            self._note_what_is_hidden(equation, parameters, inside)
            listing.extend([equation.primitive.name, *parameters, *inputs])
            return define(equation.outvars)

        outputs = interpret(jaxpr, define(input_variables(jaxpr)), describe, constant=_hash_array)
        return listing + outputs

    def _note_what_is_hidden(self, equation: Equation, parameters: list[_Text], in_library: bool) -> None:
        name = equation.primitive.name
        if "callback" in equation.params:
            self.has_callback = True
        elif in_library:
            # JAX's own rules are fixed by its version, but a high-level operation's options are inside an object.
            self.has_nonstandard_primitive |= name == HIGH_LEVEL
        elif name not in STANDARD_PRIMITIVES or name.startswith(("custom_jvp", "custom_vjp")):
            self.has_nonstandard_primitive |= name not in STANDARD_PRIMITIVES
            sources = (str(split_constants(body)[0].debug_info.func_src_info) for body in subjaxprs(equation))
            self.custom_rules.add((name, *sources, str(parameters)))

    def _parameter(self, item: object, in_library: bool) -> Iterator[_Text]:
        if is_jaxpr(item):
            yield self._hash(item, in_library)
        elif isinstance(item, tuple | list) and not set(map(type, item)) <= {int, str}:
            yield f"{len(item)} of"
            for part in item:
                yield from self._parameter(part, in_library)
        elif isinstance(item, np.ndarray | jax.Array):
            yield _hash_array(item)
        elif callable(item) or hasattr(item, "call_wrapped"):
            yield "a function"
        else:
            yield without_addresses(item)


def _hash_array(value: Any) -> _Text:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    with np.errstate(all="ignore"):
        rounded = array.astype(np.float32) if array.dtype == np.float64 else array
    kind = f"{array.dtype.str}{array.shape}"
    return kind + hashlib.sha256(array.tobytes()).hexdigest(), kind + hashlib.sha256(rounded.tobytes()).hexdigest()


def _hash_with_derivatives(jaxpr: core.ClosedJaxpr) -> Iterator[_Hashes]:
    """Yield the hashes of the jaxpr and of its derivatives, for as long as new custom rules turn up.

    A custom rule shows only in a derivative, and may call a function that has a rule of its own.
    """
    seen: set[tuple[str, ...]] = set()
    for _ in range(HIGHEST_DERIVATIVE + 1):
        hashes = _Hashes(jaxpr)
        yield hashes
        if hashes.custom_rules <= seen:
            return
        seen |= hashes.custom_rules
        reverse = any(name.startswith("custom_vjp") for name, *_ in hashes.custom_rules)
        try:
            jaxpr = _differentiate(jaxpr, reverse)
        except (ValueError, TypeError, NotImplementedError):  # A kernel that needs it meets the same error.
            return


def _differentiate(jaxpr: core.ClosedJaxpr, reverse: bool) -> core.ClosedJaxpr:
    """Return the jaxpr of a JVP, or in reverse mode of a VJP, with respect to every floating-point input."""

    def is_real(value: Array) -> bool:
        return jnp.issubdtype(value.dtype, jnp.floating)

    def derivative(*inputs: Array) -> Any:
        def function(*reals: Array) -> list[Array]:
            remaining = iter(reals)
            outputs = core.jaxpr_as_fun(jaxpr)(*(next(remaining) if is_real(value) else value for value in inputs))
            return list(filter(is_real, map(jnp.asarray, outputs)))

        reals = tuple(filter(is_real, inputs))
        if not reverse:
            return jax.jvp(function, reals, reals)
        outputs, pull_back = jax.vjp(function, *reals)
        return outputs, pull_back(outputs)

    return jax.make_jaxpr(derivative)(*_placeholders(jaxpr))


def _placeholders(jaxpr: core.ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in jaxpr.in_avals]
