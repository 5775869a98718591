"""Finding the objects that can be changed through a value."""

import gc
import io
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from runrecon.model.recording.symbols import Symbol
from runrecon.model.recording.user_values import UserValue

LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas")
CONTAINERS = (list, deque, dict, set, np.ndarray)
# The types whose values hold nothing that a branch could change
INERT = {int, float, bool, np.float64, np.int64, np.bool_, type(None), range, slice, type, ModuleType, Symbol}

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_DICT_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()), MappingProxyType)
_NOT_ENTERED = (*LIBRARIES, "runrecon", "logging")
# The packages whose C objects never change, or are dealt with by their type, as files and containers are
_WITHOUT_HIDDEN_STATE = (*_NOT_ENTERED, "builtins", "io", "_io", "re", "_struct", "_thread", "weakref", "zoneinfo")
_C_TYPE = 1 << 8  # The flag of a type that Python code cannot change


def package_of(value: object) -> str:
    """Return the top-level package that defines a class or a function."""
    return str(getattr(value, "__module__", None)).partition(".")[0]


def is_user_code(namespace: dict[str, UserValue]) -> bool:
    """Return whether these are the globals of the user's own code, and not of Python or an installed package."""
    if "__source__" in namespace:
        return True
    package = str(namespace.get("__name__")).partition(".")[0]
    installed = "site-packages" in str(namespace.get("__file__"))
    return not installed and package not in sys.stdlib_module_names and package not in _NOT_ENTERED


def is_stateful(value: object) -> bool:
    """Return whether using this changes it in a way that cannot be undone, as with an iterator or a generator."""
    kind = type(value)
    if hasattr(kind, "__next__") or isinstance(value, _GENERATORS):
        return not isinstance(value, io.IOBase) or value.closed or value.readable()
    # A built-in type is without a hash if it is mutable.
    built_in = kind.__module__ in ("builtins", "array") and hasattr(kind, "__setitem__")
    return built_in and not isinstance(value, CONTAINERS)


def has_hidden_state(value: object) -> bool:
    """Return whether this is an object written in C whose methods may change it, such as a `queue.SimpleQueue`.

    One that is hashed by its value, as a date is, cannot change. One with a `__dict__` keeps its state there.
    """
    base: Any = next(kind for kind in type(value).__mro__ if kind.__flags__ & _C_TYPE)
    if package_of(base) in _WITHOUT_HIDDEN_STATE or base.__dictoffset__ or callable(value):
        return False
    return base.__hash__ is None or base.__hash__ is object.__hash__


def is_view(value: object) -> bool:
    """Return whether this shows what another object holds, and so changes with it."""
    return isinstance(value, _DICT_VIEWS) or is_stateful(value)


def reachable(values: Iterable[UserValue]) -> Iterator[UserValue]:
    """Yield these values and all that they hold, each once. An object's attributes are in its `__dict__`."""
    waiting = list(values)
    visited = set()
    while waiting:
        value = waiting.pop()
        if id(value) not in visited:
            visited.add(id(value))
            yield value
            if type(value) not in INERT:
                waiting += _parts(value)


def _parts(value: object) -> list[UserValue]:
    """Return the objects that a value holds directly. Those inside a library's objects are left out."""
    if isinstance(value, MethodType | BuiltinFunctionType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if package_of(type(value)) in _NOT_ENTERED or isinstance(value, type | FunctionType | ModuleType):
        return []
    if is_stateful(value):
        return iterator_sources(value)
    parts = [vars(value)] if hasattr(value, "__dict__") else []
    if isinstance(value, _DICT_VIEWS):
        return gc.get_referents(value)
    if isinstance(value, dict):
        return [*parts, *dict.values(value)]
    if isinstance(value, list | tuple | deque | set | frozenset):
        return [*parts, *value]
    return [*parts, *(getattr(value, name, None) for name in slots_of(value))]


def slots_of(value: object) -> list[str]:
    """Return the names of the attributes that an object of a class written in Python keeps in `__slots__`."""
    classes = [kind for kind in type(value).__mro__ if "__slots__" in vars(kind)]
    if package_of(type(value)) in _NOT_ENTERED:
        return []
    return [name for kind in classes for name, item in vars(kind).items() if type(item) is MemberDescriptorType]


def iterator_sources(iterator: object) -> list[UserValue]:
    """Return the iterators and containers that an iterator draws on."""
    found = []
    for part in gc.get_referents(iterator):
        inner = gc.get_referents(part) if isinstance(part, tuple | CellType) else [part]
        found += [item for item in inner if isinstance(item, CONTAINERS) or is_stateful(item)]
    return found
