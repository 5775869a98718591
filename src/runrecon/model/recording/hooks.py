"""The namespace that rewritten code calls into, and the dispatch of each function call that it makes.

The rewriter refers to the names here as text, so the imports that look unused are needed.
"""

import builtins
import itertools
import logging
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np

from runrecon.model.recording import introspection, side_effects, use_checks
from runrecon.model.recording.exceptions import TryBlock, wrap_manager  # noqa: F401
from runrecon.model.recording.flow import (  # noqa: F401
    Activation,
    conditional_begin,
    conditional_else,
    conditional_end,
    logical_not,
    loop_items,
    short_circuit_begin,
    short_circuit_end,
    should_raise,
    store_operand,
    stored_operand,
)
from runrecon.model.recording.introspection import check_match, check_usable, get_attribute, identical  # noqa: F401
from runrecon.model.recording.journal import (  # noqa: F401
    before_advance,
    before_attribute_change,
    before_change,
    before_global_change,
    before_item_change,
    before_lookup,
    before_nonlocal_change,
    mark_new,
)
from runrecon.model.recording.reachability import CONTAINERS, LIBRARIES, package_of
from runrecon.model.recording.sources import rewritten_code
from runrecon.model.recording.substitutes import SHALLOW, call_constructor, from_distribution, substitute
from runrecon.model.recording.tape import HOOKS, Refusal, current
from runrecon.model.recording.use_checks import check_attribute, check_defined, check_use, values_for_sum  # noqa: F401
from runrecon.model.recording.user_values import UserValue

globals = builtins.globals  # A template may have a variable of this name.

_READING_METHODS = frozenset({"get", "keys", "values", "items", "index", "count", "__getitem__", "__contains__"})
_STORING_METHODS = frozenset({"append", "appendleft", "insert", "get", "setdefault", "pop"})  # They read no argument.
_CHANGING_ARRAYS = frozenset({"fill", "put", "sort", "partition", "resize", "itemset", "setfield", "byteswap"})
_READING_PACKAGES = ("builtins", "math", "copy", "jax", "jaxlib", "scipy", "runrecon")
_AS_THEY_ARE = (super, globals, range, print, warnings.warn, np.ndim, np.shape, np.size)
_CALLING = (  # These call a function that they are given.
    map, filter, reduce, itertools.starmap, itertools.accumulate, itertools.filterfalse,
    itertools.takewhile, itertools.dropwhile, itertools.groupby,
)  # fmt: skip
_CONVERSIONS = (float, int, bool, type)


class Replacement(NamedTuple):
    """What is called in place of a function."""

    original: UserValue  # Held so that its id stays its own
    usual: UserValue
    careful: UserValue  # For a branch, or wherever else it matters what the call reads and changes


def callee(function: UserValue) -> UserValue:
    """Return what to call: the rewritten form of a user's function, or a library's in a form that takes symbols."""
    tape = current.tape
    careful = tape.waiting or tape.aliases or tape.checked
    known = tape.functions.get(id(function))
    if known is None:
        kind = type(function)
        if kind is MethodType:
            return from_distribution(function) or _bound_method(function)
        if not tape.recording:
            return function
        if kind is BuiltinFunctionType and not isinstance(function.__self__, ModuleType | None):
            return _builtin_method(function) if careful else function
        known = tape.functions[id(function)] = _replacement(function)
    return known.careful if careful else known.usual


def _bound_method(method: MethodType) -> UserValue:
    inner = callee(method.__func__)
    return method if inner is method.__func__ else MethodType(inner, method.__self__)


def _builtin_method(method: UserValue) -> UserValue:
    """Return what to call for a method of a built-in type, where it matters what the call reads and changes."""
    owner, name = method.__self__, method.__name__
    if isinstance(owner, np.ndarray) and name not in _CHANGING_ARRAYS and name != "copy":
        return partial(side_effects.call_array_method, method)
    if not isinstance(owner, CONTAINERS):
        if owner is sys.stdout or owner is sys.stderr:
            return method
        if isinstance(owner, str) and name in ("format", "join"):
            return partial(side_effects.call_text_method, method)
        return partial(side_effects.call_unknown, method, method)
    if name == "copy":
        return partial(call_constructor, method)
    if name not in _READING_METHODS:
        before_change(owner)
    if name == "clear":
        use_checks.note_cleared(owner)
    if name in _STORING_METHODS:
        return (
            partial(side_effects.call_with_key, method) if current.tape.checked and isinstance(owner, dict) else method
        )
    careful = partial(side_effects.call_read_only, method)
    return partial(_with_key, careful) if name == "sort" else careful


def _replacement(function: UserValue) -> Replacement:
    """Return the replacement for a function that this tape has not met before."""
    tape = current.tape
    if any(function is known for known in _AS_THEY_ARE) or _is_output(function):
        return Replacement(function, function, side_effects.call_print if function is print else function)
    for original, found in SHALLOW.items():
        if function is original:
            return Replacement(function, found, found)
    own = _rewritten_callable(function)
    if own is not None:
        return Replacement(function, own, own)
    wrapped = getattr(function, "__wrapped__", None) or getattr(function, "pyfunc", None)
    initial = function.__init__ if isinstance(function, type) else None  # type: ignore[misc]
    tape.implicit_code |= function is defaultdict or any(map(side_effects.is_written_by_user, (wrapped, initial)))
    usual = substitute(function) or function
    package = package_of(function)
    if any(function is known for known in _CALLING):
        usual = partial(_with_callbacks, usual)
    elif function is sorted or function is min or function is max:
        usual = partial(_with_key, usual)
    if isinstance(function, np.ufunc) or (package in _READING_PACKAGES and not hasattr(function, "__objclass__")):
        return Replacement(function, usual, partial(side_effects.call_read_only, usual))
    unknown = partial(side_effects.call_unknown, function, usual)  # Its arguments may bring the first need for care.
    return Replacement(function, unknown, unknown)


def _is_output(function: object) -> bool:
    """Return whether the function only shows its arguments: it logs them, or makes an error of them."""
    return package_of(function) == logging.__name__ or (isinstance(function, type) and issubclass(function, Exception))


def _rewritten_callable(function: UserValue) -> UserValue:
    """Return the form of a callable whose own code is rewritten, or None if it is a library's."""
    if type(function) is partial:
        return partial(_call, function.func, *function.args, **function.keywords)
    if any(function is known for known in (locals, vars, dir, eval, exec)):
        return partial(introspection.in_callers_frame, function)
    if type(function) is FunctionType:
        if hasattr(function, "registry") and hasattr(function, "dispatch"):
            return partial(_call_dispatched, function)
        return None if substitute(function) else _rewritten_function(function)
    if substitute(function):
        return None
    initial = function.__init__ if type(function) is type else None  # type: ignore[misc]
    if type(initial) is FunctionType:
        changed = _rewritten_function(initial) if function.__new__ is object.__new__ else None
        return partial(_construct, function, changed) if type(changed) is FunctionType else None
    method = getattr(type(function), "__call__", None)  # noqa: B004
    changed = _rewritten_function(method) if type(method) is FunctionType else None
    return None if changed is None else MethodType(changed, function)


def _call(function: object, /, *arguments: object, **options: object) -> UserValue:
    return callee(function)(*arguments, **options)


def _call_dispatched(function: object, /, *arguments: object, **options: object) -> UserValue:
    return _call(side_effects.dispatch_target(function, *arguments), *arguments, **options)


def _with_key(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    """Call `sorted`, `min` or the like, which is to call its `key` as rewritten code would."""
    if options.get("key") is not None:
        options["key"] = partial(_call, options["key"])
    return function(*arguments, **options)


def _with_callbacks(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    """Call a library's function, which is to call any function among its arguments as rewritten code would."""

    def routed(value: object) -> UserValue:
        is_function = type(value) in (FunctionType, MethodType, BuiltinFunctionType, partial)
        return partial(_call, value) if is_function or any(value is known for known in _CONVERSIONS) else value

    return function(*map(routed, arguments), **{name: routed(value) for name, value in options.items()})


def _construct(kind: type, initial: UserValue, /, *arguments: UserValue, **options: UserValue) -> UserValue:
    """Return a new instance of a user's class, set up by the rewritten form of its `__init__`."""
    made: UserValue = mark_new(object.__new__(kind))
    initial(made, *arguments, **options)
    return made


def _rewritten_function(function: FunctionType) -> UserValue:
    """Return the rewritten form of a function, or None for a library's."""
    module, code = str(function.__globals__.get("__name__")), function.__code__
    package = module.partition(".")[0]
    standard = package in sys.stdlib_module_names and "__source__" not in function.__globals__
    if standard or package in LIBRARIES or module.startswith("runrecon.model."):
        return None
    if HOOKS in code.co_names:
        return function
    tape = current.tape
    if code not in tape.functions:
        tape.functions[code] = rewritten_code(function, tape.checked)
        tape.implicit_code = tape.implicit_code or side_effects.has_implicit_code([function], tape.searched_namespaces)
    changed = tape.functions[code]
    if changed is None:
        return partial(_call_as_written, function)
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    function.__globals__[HOOKS] = sys.modules[__name__]
    closure = tuple(cells[name] for name in changed.co_freevars)
    result = FunctionType(changed, function.__globals__, function.__name__, function.__defaults__, closure)
    result.__kwdefaults__ = function.__kwdefaults__
    return result


def _call_as_written(function: FunctionType, /, *arguments: object, **options: object) -> UserValue:
    """Call a user's function whose source cannot be read. That is safe only outside a branch."""
    if current.tape.waiting:
        raise Refusal(
            f"{function.__name__}() is called in a branch on a parameter, but its source cannot be read. "
            "Define it in a file, and load that again if it has changed."
        )
    return function(*arguments, **options)
