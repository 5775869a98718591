"""Reading JAX's traces: their parts, where each step came from, and a digest of what they compute."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

_JAX = Path(jax.__file__).parent
_STANDARD = {
    item.name
    for module in (jax.lax, jax.lax.linalg, core.primitives)
    for item in vars(module).values()
    if isinstance(item, core.Primitive)
}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. Versions of JAX differ in whether these are one object."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


@cache
def in_jax(file: str) -> bool:
    """Whether a file is part of JAX proper. Its experimental packages use it as any other code does."""
    return Path(file).is_relative_to(_JAX) and not Path(file).is_relative_to(_JAX / "experimental")


def library_call(step: Any) -> str | None:
    """The name of the function, if the step is a call of one of JAX's own, such as jnp.interp."""
    if step.primitive.name != "jit":
        return None
    file = opened(step.params["jaxpr"])[0].debug_info.func_filename
    return step.params["name"] if file and _is_numerical(file) else None


@cache
def _is_numerical(file: str) -> bool:
    parts = {*Path(file).relative_to(_JAX).with_suffix("").parts} if in_jax(file) else set()
    return bool(parts & {"numpy", "scipy", "nn", "lax", "ops", "random"}) and not parts & {"control_flow", "vectorize"}


def without_addresses(item: Any) -> str:
    return _ADDRESS.sub("", repr(item))


class Reading:
    """What a jaxpr computes, constants and all.

    Attributes:
        exact: A digest of it.
        rough: One that overlooks the last digits of constants, which differ between processors.
        rules: The functions with derivatives of their own, which the jaxpr does not show.
        calls_back: It calls Python as it runs.
        unfamiliar: It has a step that is not JAX's own, whose name says nothing of what it does.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.rules: set[tuple[str, ...]] = set()
        self.calls_back = self.unfamiliar = False
        self._seen: dict[tuple[int, bool], tuple[str, str]] = {}
        self.exact, self.rough = self._digests(jaxpr, False)

    def _digests(self, jaxpr: Any, library: bool) -> tuple[str, str]:
        if (id(jaxpr), library) not in self._seen:
            exact, rough = hashlib.sha256(), hashlib.sha256()
            for part in self._parts(jaxpr, library):
                first, second = (part, part) if isinstance(part, str) else part
                for result, text in (exact, first), (rough, second):
                    result.update(text.encode(errors="replace") + b"\0")
            self._seen[id(jaxpr), library] = exact.hexdigest(), rough.hexdigest()
        return self._seen[id(jaxpr), library]

    def _parts(self, closed: Any, library: bool) -> Iterator[str | tuple[str, str]]:
        jaxpr, constants = opened(closed)
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> str:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return str([(getattr(v.aval, "shape", None), getattr(v.aval, "dtype", None)) for v in variables])

        def use(atoms: Any) -> Iterator[str | tuple[str, str]]:
            return (_numbers(atom.val) if isinstance(atom, core.Literal) else str(numbers[atom]) for atom in atoms)

        yield define(jaxpr.constvars) + define(jaxpr.invars)
        yield from map(_numbers, constants)
        for step in jaxpr.eqns:
            name, inside = step.primitive.name, library or library_call(step) is not None
            settings = [part for item in sorted(step.params.items()) for part in self._setting(item, inside)]
            if "callback" in step.params:
                self.calls_back = True
            elif not inside and (name not in _STANDARD or name.startswith(("custom_jvp", "custom_vjp"))):
                self.unfamiliar |= name not in _STANDARD
                bodies = (opened(body)[0].debug_info.func_src_info for body in step.params.values() if is_jaxpr(body))
                self.rules.add((name, *map(str, bodies), str(settings)))
            yield from [name, *settings, *use(step.invars), define(step.outvars)]
        yield from use(jaxpr.outvars)

    def _setting(self, item: Any, library: bool) -> Iterator[str | tuple[str, str]]:
        if is_jaxpr(item):
            yield self._digests(item, library)
        elif isinstance(item, tuple | list) and not set(map(type, item)) <= {int, str}:
            yield f"{len(item)} of"
            for part in item:
                yield from self._setting(part, library)
        elif isinstance(item, np.ndarray | jax.Array):
            yield _numbers(item)
        else:
            yield "a function" if callable(item) or hasattr(item, "call_wrapped") else without_addresses(item)


def _numbers(value: Any) -> tuple[str, str]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    with np.errstate(all="ignore"):
        rough = array.astype(np.float32) if array.dtype == np.float64 else array
    first, second = (f"{array.dtype.str}{array.shape}{hashlib.sha256(a.tobytes()).hexdigest()}" for a in (array, rough))
    return first, second
