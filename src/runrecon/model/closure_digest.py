"""A digest of everything that some Python functions can reach: their code, constants, closures and modules.

It is much quicker than tracing them. It errs on one side only: equal digests mean equal behaviour, unless it says
that it could not see everything. Pickle walks the objects. Whatever pickle would pass by name is opened if it is the
user's, and is passed by name if it is a library's.
"""

import hashlib
import marshal
import pickle
import re
import sys
import uuid
from collections.abc import Iterator
from dis import Instruction, get_instructions, hasname
from functools import cache, cached_property, lru_cache
from types import CodeType, FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from runrecon.lru import LruCache
from runrecon.model.origins import imported_modules, is_library, nested_code

MOST_TOKENS = 1024

# The libraries whose results depend on their arguments alone, but for the names in _IMPURE_NAME
_PURE_LIBRARY = re.compile(
    "_*(abc|builtins|cmath|collections|copy|copyreg|dataclasses|enum|equinox|functools|future__|itertools|jax|jaxlib"
    "|jaxopt|math|numbers|numpy|operator|reprlib|runrecon|scipy|thread|types|typing)"
)
_IMPURE_BUILTINS = {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "__builtins__"}
_IMPURE_NAME = re.compile(
    r"load|load(txt|mat)|read_(?!dat$)\w*|open\w*|\w*(fromfile|fromtxt|fromregex|memmap|random)|DataSource|datasets"
    "|datetime64|io|rvs|resample|qmc|config|example_data|fit|build|check|sample|bridge|port|counts|assessment"
    "|sensitivity|" + "|".join(_IMPURE_BUILTINS)
)
# Code that uses one of these may reach an attribute that it does not name.
_REFLECTION = {"getattr", "hasattr", "vars", "dir", "attrgetter", "methodcaller", "__dict__", "__getattribute__"}
# The members of a class that do not bear on what it computes
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__dataclass_fields__", "__dataclass_params__"),
    *("__slotnames__", "__firstlineno__", "__orig_bases__", "__parameters__", "_abc_impl"),
}
_IMMUTABLE_TYPE = 1 << 8  # The flag of a type written in C
_JITTED = type(jax.jit(abs))

_tokens: LruCache[int, tuple[object, str]] = LruCache(MOST_TOKENS)


class ClosureDigest(pickle.Pickler):
    """The digest of an object and of all that it can reach.

    Attributes:
        digest: The digest, as text.
        complete: Every object could be read.
        pure: Besides, the functions use nothing else, such as a file, the environment or random numbers.
        arrays: The NumPy arrays met.
        modules: The user's modules met, by name.
    """

    def __init__(self, root: object) -> None:
        result = hashlib.sha256()
        super().__init__(SimpleNamespace(write=result.update), protocol=5)
        self.complete = True
        self.pure = True
        self.arrays: list[np.ndarray] = []
        self.modules: dict[str, ModuleType] = {}
        self._names: set[str] = set()  # All that the user's code mentions
        self._mentions_impure_name = False
        self._attributes_read: list[tuple[ModuleType, set[str]]] = []
        try:
            self.dump(root)
            while attributes := self._unread_attributes():
                self.dump(attributes)
        except Exception:  # A lock, a generator, an open file
            self.complete = False
            self.pure = False
        self.digest = result.hexdigest()
        self.clear_memo()

    def _unread_attributes(self) -> list[tuple[str, object]]:
        """Return what the code met so far may take from the modules met so far, and has not been read yet."""
        found = []
        uses_reflection = not self._names.isdisjoint(_REFLECTION)
        for module, read in self._attributes_read:
            if is_library(module):
                if self._mentions_impure_name and not module.__name__.startswith(("jax.", "math")):
                    self.pure = False
                continue
            names = vars(module).keys() & {*self._names, "__getattr__"}
            if uses_reflection:
                names |= {name for name in vars(module) if not name.startswith("__")}
            found += [(name, vars(module)[name]) for name in sorted(names - read)]
            read |= names
        return found

    def reducer_override(self, item: object) -> Any:
        """Pickle calls this for each object that is not a plain number, string or container."""
        if item is tuple:
            return NotImplemented
        description = self._describe(item)
        if description is None:
            return NotImplemented
        # As a state, the description is read after the item is remembered, so it may lead back to the item.
        return tuple, (), description

    def _describe(self, item: Any) -> object:
        """Return what stands for the item in the digest, or None if its ordinary pickle will do."""
        kind = type(item)
        if kind is np.ndarray and not item.dtype.hasobject:
            self.arrays.append(item)
            return str(item.dtype), item.shape, hashlib.sha256(item.tobytes()).digest()
        if isinstance(item, ModuleType):
            return self._describe_module(item)
        if callable(item) and (library_name := _library_name(item)):
            return self._describe_library_item(item, *library_name)
        if kind is FunctionType:
            return self._describe_function(item)
        if isinstance(item, type):
            self._note_module(item.__module__)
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
        if kind.__name__ == "method":
            return item.__func__, item.__self__
        if kind.__name__ == "member_descriptor":
            return item.__name__
        if isinstance(item, jax.Array):
            return "jax", str(jax.typeof(item)), np.asarray(item).tobytes()
        if not _library_name(kind):
            return _describe_instance(item)
        if hasattr(kind, "cache_clear"):  # A memoized function may answer from an earlier state.
            self.pure = False
            return "memoized", item.__wrapped__
        return None

    def _describe_module(self, module: ModuleType) -> object:
        """Return only its name. The attributes that the code may use are read later."""
        self._attributes_read.append((module, set()))
        if is_library(module):
            return self._describe_library_item(module, module.__name__, "")
        self.modules[module.__name__] = module
        return "module", module.__name__

    def _describe_function(self, function: FunctionType) -> object:
        code = _summarize(function.__code__)
        cells = []
        for cell in function.__closure__ or ():
            try:
                cells.append([cell.cell_contents])
            except ValueError:  # Not assigned yet
                cells.append([])
        own = code.digest, function.__defaults__, function.__kwdefaults__, cells, vars(function)

        scope = function.__globals__
        home = scope.get("__name__", "")
        if is_library(sys.modules.get(home)):  # A wrapper, such as jax.vmap makes
            return own, self._describe_library_item(sys.modules[home], home, "")
        self._note_module(home)
        self._names.update(code.names)
        if code.impure_names:
            self._mentions_impure_name = True
        if not all(_is_pure(module, "") for module in code.imports):
            self.complete = False
        # Any other impure name must be taken from a module, and _unread_attributes looks at those that are met.
        reachable = code.impure_names if code.imports else code.impure_names & _IMPURE_BUILTINS
        if reachable or not self.complete:
            self.pure = False
        return own, [(name, scope[name]) for name in code.names if name in scope and name != "__builtins__"]

    def _describe_library_item(self, item: object, module: str, name: str) -> object:
        if _is_pure(module, name):
            return module, name
        self.pure = False
        return module, name, _identity_token(item)

    def _note_module(self, name: str) -> None:
        if name in sys.modules and not is_library(sys.modules[name]):
            self.modules[name] = sys.modules[name]


def _describe_instance(item: Any) -> object:
    """Return what stands for an instance of a user's class, whose own way of pickling may leave things out."""
    _, arguments, *rest = item.__reduce_ex__(5)
    state, contents = rest[:1], [list(items or ()) for items in rest[1:3]]
    return type(item), getattr(item, "__dict__", None), arguments, state, contents


def _identity_token(item: object) -> str:
    """Return a text that stands for this object and never for another, as its id would once it had died.

    An object that has dropped out of the cache gets a new token, which only makes it look changed.
    """
    entry = _tokens.get(id(item))
    if entry is None:
        entry = item, uuid.uuid4().hex
        _tokens.put(id(item), entry)
    return entry[1]


@lru_cache(maxsize=128)
def are_pure(files: tuple[CodeType, ...], helpers: tuple[str, ...]) -> bool:
    """Return whether running these files, which import each other as `helpers`, must always come out the same."""
    parts = [part for code in files for part in nested_code(code)]
    names = {name for part in parts for name in (*part.co_names, *_names_in_strings(part))}
    modules = {name for code in files for name in imported_modules(code)} - set(helpers)
    return not any(map(_IMPURE_NAME.fullmatch, names)) and all(_is_pure(name, "") for name in modules)


@cache
def _is_pure(module: str, name: str) -> bool:
    """Return whether a library's module, or the item of this name in it, depends on nothing but its arguments."""
    parts = module.split(".")
    if not _PURE_LIBRARY.fullmatch(parts[0]):
        return False
    if parts[0] == "jax" and "config" not in parts:  # Its random numbers come from keys.
        return True
    return not any(map(_IMPURE_NAME.fullmatch, [*parts, name]))


def _library_name(item: object) -> tuple[str, str] | None:
    """Return the module and name of a function or class that is a library's own, or else None."""
    home = getattr(item, "__module__", None)
    name = getattr(item, "__qualname__", getattr(item, "__name__", None))
    if not isinstance(home, str) or not isinstance(name, str) or not is_library(sys.modules.get(home)):
        return None
    found: object = sys.modules[home]
    for part in name.split("."):
        found = getattr(found, part, None)
    if found is item or (isinstance(item, type) and item.__flags__ & _IMMUTABLE_TYPE):
        return home, name
    return None


class _CodeSummary(NamedTuple):
    """A code object with those nested in it: its digest, the names it mentions, and the modules it imports."""

    digest: bytes
    names: tuple[str, ...]
    imports: tuple[str, ...]
    impure_names: frozenset[str]


@lru_cache(maxsize=4096)
def _summarize(code: CodeType) -> _CodeSummary:
    names = tuple(sorted({name for part in nested_code(code) for name in part.co_names}))
    imports = imported_modules(code)
    impure = frozenset(filter(_IMPURE_NAME.fullmatch, names if imports else _external_names(code)))
    # Later versions of marshal's format depend on reference counts.
    return _CodeSummary(hashlib.sha256(marshal.dumps(code, 2)).digest(), names, imports, impure)


def _external_names(code: CodeType) -> Iterator[str]:
    """Yield the names that the code may take from a module or the built-ins, and not from an argument."""
    for part in nested_code(code):
        yield from _names_in_strings(part)
        on_argument = False
        for instruction in get_instructions(part):
            if instruction.opcode in hasname and instruction.argval in _IMPURE_BUILTINS:
                yield instruction.argval
            if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                if not on_argument:
                    yield instruction.argval
            elif instruction.opname != "EXTENDED_ARG":
                on_argument = _loads_argument(instruction, part)


def _loads_argument(instruction: Instruction, code: CodeType) -> bool:
    if "LOAD_FAST" not in instruction.opname:
        return False
    # From Python 3.13, one instruction may name two variables.
    name = instruction.argval[-1] if isinstance(instruction.argval, tuple) else instruction.argval
    return name in code.co_varnames[: code.co_argcount]


def _names_in_strings(code: CodeType) -> list[str]:
    """Return the code's strings, if it may use them as names."""
    if _REFLECTION.isdisjoint(code.co_names):
        return []
    return [item for item in code.co_consts if isinstance(item, str)]
