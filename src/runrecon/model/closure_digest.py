"""A digest of everything that some Python functions can reach: their code, constants, closures and modules.

It is much quicker than tracing them. It errs on one side only: equal digests mean equal behaviour, unless
it says that it could not see everything.
"""

import hashlib
import marshal
import pickle
import re
import sys
from collections.abc import Iterator
from dis import get_instructions, hasname
from functools import cache, cached_property, lru_cache
from types import CodeType, FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from runrecon.model.origins import imported, is_library, nested

# Libraries whose results depend on their arguments alone, but for the names in _OUTSIDE.
_PURE = re.compile(
    "_*(abc|builtins|cmath|collections|copy|copyreg|dataclasses|enum|equinox|functools|future__|itertools|jax|jaxlib"
    "|jaxopt|math|numbers|numpy|operator|reprlib|runrecon|scipy|thread|types|typing)"
)
_BUILT_IN = {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "__builtins__"}
_OUTSIDE = re.compile(
    r"load|load(txt|mat)|read_(?!dat$)\w*|open\w*|\w*(fromfile|fromtxt|fromregex|memmap|random)|DataSource|datasets|datetime64"
    "|io|rvs|resample|qmc|config|example_data|fit|build|check|sample|bridge|port|counts|assessment|sensitivity|"
    + "|".join(_BUILT_IN)
)
_BY_TEXT = {"getattr", "hasattr", "vars", "dir", "attrgetter", "methodcaller", "__dict__", "__getattribute__"}
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__dataclass_fields__", "__dataclass_params__"),
    *("__slotnames__", "__firstlineno__", "__orig_bases__", "__parameters__", "_abc_impl"),
}
_IMMUTABLE = 1 << 8  # The flag of a type written in C
_JITTED = type(jax.jit(abs))
_held: dict[int, Any] = {}  # An id stands for an object only while the object lives.


class State(pickle.Pickler):
    """Pickle does the walking. What it would pass by name is opened here if it is the user's.

    Attributes:
        whole: Every object could be read.
        closed: Besides, the functions use nothing else, such as a file, the environment or random numbers.
        arrays: The NumPy arrays met.
        modules: The user's modules met, by name.
    """

    def __init__(self, root: Any) -> None:
        result = hashlib.sha256()
        super().__init__(SimpleNamespace(write=result.update), protocol=5)
        self.whole = self.closed = True
        self.arrays: list[np.ndarray] = []
        self.modules: dict[str, ModuleType] = {}
        self._names: set[str] = set()
        self._outside = False
        self._opened: list[tuple[ModuleType, set[str]]] = []
        try:
            self.dump(root)
            while attributes := self._attributes():
                self.dump(attributes)
        except Exception:  # A lock, a generator, an open file
            self.whole = self.closed = False
        self.digest = result.hexdigest()
        self.clear_memo()

    def _attributes(self) -> list[tuple[str, Any]]:
        """What the code met so far may take from the modules met so far, and has not been read yet."""
        found, by_text = [], bool(self._names & _BY_TEXT)
        for module, done in self._opened:
            if not is_library(module):
                every = {name for name in vars(module) if not name.startswith("__")} if by_text else set()
                names = (every | vars(module).keys() & {*self._names, "__getattr__"}) - done
                found += [(name, vars(module)[name]) for name in sorted(names)]
                done |= names
            elif not module.__name__.startswith(("jax.", "math")):
                self.closed &= not self._outside
        return found

    def reducer_override(self, item: Any) -> Any:
        if item is tuple:
            return NotImplemented
        parts = self._parts(item)
        # As a state, the parts are read after the item is remembered, so they may lead back to it.
        return NotImplemented if parts is None else (tuple, (), parts)

    def _parts(self, item: Any) -> Any:
        kind = type(item)
        if kind is np.ndarray and not item.dtype.hasobject:
            self.arrays.append(item)
            return str(item.dtype), item.shape, hashlib.sha256(item.tobytes()).digest()
        if isinstance(item, ModuleType):
            self._opened.append((item, set()))
            if is_library(item):
                return self._library(item, item.__name__, "")
            self.modules[item.__name__] = item
            return "module", item.__name__
        if callable(item) and (known := _library_name(item)):
            return self._library(item, *known)
        if kind is FunctionType:
            return self._function(item)
        if isinstance(item, type):
            self._meet(item.__module__)
            members = {name: value for name, value in vars(item).items() if name not in _BOOKKEEPING}
            return item.__qualname__, type(item), item.__bases__, members
        if kind in (_JITTED, staticmethod, classmethod):
            return kind.__name__, item.__wrapped__
        if kind is property:
            return "property", item.fget
        if kind is cached_property:
            return "cached_property", item.func
        if kind is MappingProxyType:
            return "mapping", dict(item)
        if kind.__name__ in ("method", "member_descriptor"):
            return (item.__func__, item.__self__) if callable(item) else item.__name__
        if isinstance(item, jax.Array):
            return "jax", str(item.aval), np.asarray(item).tobytes()
        if not _library_name(kind):  # The user's own way of pickling it may leave things out.
            _, arguments, *rest = item.__reduce_ex__(5)
            return kind, getattr(item, "__dict__", None), arguments, rest[:1], [list(more or ()) for more in rest[1:3]]
        if hasattr(kind, "cache_clear"):
            self.closed = False
            return "remembered", item.__wrapped__
        return None

    def _function(self, function: FunctionType) -> Any:
        code, names, imports, outside = _read(function.__code__)
        scope, cells = function.__globals__, []
        for cell in function.__closure__ or ():
            try:
                cells.append([cell.cell_contents])
            except ValueError:  # Not assigned yet
                cells.append([])
        own = code, function.__defaults__, function.__kwdefaults__, cells, vars(function)
        home = scope.get("__name__", "")
        if is_library(sys.modules.get(home)):  # A wrapper, such as jax.vmap makes
            return own, self._library(sys.modules[home], home, "")
        self._meet(home)
        self._names.update(names)
        self._outside |= bool(outside)
        self.whole &= all(_is_pure(name, "") for name in imports)
        self.closed &= self.whole and not (outside if imports else outside & _BUILT_IN)
        return own, [(name, scope[name]) for name in names if name in scope and name != "__builtins__"]

    def _library(self, item: Any, module: str, name: str) -> Any:
        if _is_pure(module, name):
            return module, name
        self.closed = False
        return module, name, id(_held.setdefault(id(item), item))

    def _meet(self, name: str) -> None:
        if name in sys.modules and not is_library(sys.modules[name]):
            self.modules[name] = sys.modules[name]


@lru_cache(maxsize=128)
def self_contained(files: tuple[CodeType, ...], helpers: tuple[str, ...]) -> bool:
    """Whether running these files, which import each other as `helpers`, must always come out the same."""
    parts = [part for code in files for part in nested(code)]
    names = {name for part in parts for name in (*part.co_names, *_texts(part))}
    modules = {name for code in files for name in imported(code)} - set(helpers)
    return not any(map(_OUTSIDE.fullmatch, names)) and all(_is_pure(name, "") for name in modules)


@cache
def _is_pure(module: str, name: str) -> bool:
    parts = module.split(".")
    own = [] if parts[0] == "jax" and "config" not in parts else [*parts, name]  # Its random numbers come from keys.
    return bool(_PURE.fullmatch(parts[0])) and not any(map(_OUTSIDE.fullmatch, own))


def _library_name(item: Any) -> tuple[str, str] | None:
    """The module and name of a function or class that is a library's own."""
    home, name = getattr(item, "__module__", None), getattr(item, "__qualname__", getattr(item, "__name__", None))
    if not isinstance(home, str) or not isinstance(name, str) or not is_library(sys.modules.get(home)):
        return None
    found: Any = sys.modules[home]
    for part in name.split("."):
        found = getattr(found, part, None)
    return (home, name) if found is item or (isinstance(item, type) and item.__flags__ & _IMMUTABLE) else None


def _texts(code: CodeType) -> list[str]:
    """Its strings, if they may be used as names."""
    return [item for item in code.co_consts if isinstance(item, str) and _BY_TEXT.intersection(code.co_names)]


def _reached(code: CodeType) -> Iterator[str]:
    """The names that the code may take from a module or the built-ins. `data.counts` on an argument is not one."""
    for part in nested(code):
        yield from _texts(part)
        local = False
        for step in get_instructions(part):
            if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                yield from () if local and step.argval not in _BUILT_IN else [step.argval]
            elif step.opname != "EXTENDED_ARG":
                local = "LOAD_FAST" in step.opname and np.ravel(step.argval)[-1] in part.co_varnames[: part.co_argcount]
                yield from [step.argval] if step.opcode in hasname and step.argval in _BUILT_IN else ()


@lru_cache(maxsize=4096)
def _read(code: CodeType) -> tuple[bytes, tuple[str, ...], tuple[str, ...], frozenset[str]]:
    """The code's digest, the names and the modules that it uses, and the names that may lead outside."""
    names = sorted({name for part in nested(code) for name in part.co_names})
    outside = frozenset(filter(_OUTSIDE.fullmatch, names if imported(code) else _reached(code)))
    return hashlib.sha256(marshal.dumps(code, 2)).digest(), tuple(names), imported(code), outside
