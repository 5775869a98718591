"""Stand-ins for the functions of Python, NumPy, SciPy and JAX, which take symbols where those would not."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from types import MethodType
from typing import Any

import jax
import numpy as np

from runrecon.model.likelihood import safe_log
from runrecon.model.quantities import Quantity
from runrecon.model.recording import flow, introspection, use_checks
from runrecon.model.recording.arrays import Indexed, by_position, cells_of, has_indices, type_of, wrap
from runrecon.model.recording.branches import merge
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.exceptions import refuse_if_caught
from runrecon.model.recording.functions import HANDLED, JOINING, as_on_plain_numbers
from runrecon.model.recording.jax_calls import apply, defer_term, is_recorded, makes_a_term, recorded_quantity
from runrecon.model.recording.journal import before_advance, before_attribute_change, before_change, mark_new
from runrecon.model.recording.operations import JAX_FUNCTIONS, REAL, TESTS, TRUTH, WHOLE, Kind
from runrecon.model.recording.symbols import Symbol, cell_of
from runrecon.model.recording.tape import Refusal, current
from runrecon.model.recording.user_values import UserValue

_JAX_MATH = tuple(f"jax.{inner}{name}" for inner in ("", "_src.") for name in ("numpy", "scipy", "nn", "lax", "ops"))


def substitute(function: Callable[..., UserValue]) -> Callable[..., UserValue] | None:
    """Return the stand-in for a library's function, or None if it needs none."""
    for original, found in _SUBSTITUTES.items():
        if function is original:
            return found
    if getattr(function, "__name__", "") == "isna" and function.__module__.startswith("pandas"):
        return lambda value: np.isnan(value) if _holds_symbols(value) else function(value)
    if makes_a_term(function):
        return partial(defer_term, function)
    if isinstance(function, np.ufunc):
        return partial(_ufunc, function, function.__name__ in JAX_FUNCTIONS.keys() - TESTS and function.nin == 1)
    if type(function) is type(np.sum):
        return partial(_from_numpy, function)
    module = "" if isinstance(function, type) else str(getattr(function, "__module__", ""))
    if module.startswith(("scipy.special", "scipy.linalg")):
        return partial(_from_scipy, function, module.split(".")[1], (function.__name__,))
    return partial(_from_jax, function) if module.startswith(_JAX_MATH) else None


def from_distribution(method: MethodType) -> Callable[..., UserValue] | None:
    """Return the stand-in for a method such as `scipy.stats.norm.logpdf`, or None for any other method."""
    owner = method.__self__
    if type(owner).__module__.startswith("scipy.stats") and hasattr(owner, "name"):
        return partial(_from_scipy, method, "stats", (owner.name, method.__name__))
    return None


def _holds_symbols(values: object) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_symbols, values))
    if isinstance(values, dict):
        return any(map(_holds_symbols, values.values()))
    return isinstance(values, Symbol) or (isinstance(values, Indexed) and symbolic(values._cells))


def _as_array(values: object) -> UserValue:
    return by_position(wrap(cells_of(values).copy(), kind=type_of(values)))


def _list_as_array(value: object) -> UserValue:
    return _as_array(value) if isinstance(value, list | tuple) and _holds_symbols(value) else value


def _ufunc(ufunc: np.ufunc, unary: bool, /, *operands: object, **options: object) -> UserValue:
    """Call a ufunc. `unary` marks one that takes a float to a float, for which a symbol has a quick path."""
    first = operands[0]
    if unary and type(first) is Symbol and first.kind is REAL and len(operands) == 1 and not options:
        return Symbol(current.tape.record(ufunc.__name__, first.cell))
    targets = options.get("out", operands[ufunc.nin :])
    for target in targets if isinstance(targets, tuple) else [targets]:
        before_change(target)
    return ufunc(*map(_list_as_array, operands), **options)


def _from_numpy(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    return function(*(arguments if function in JOINING else map(_list_as_array, arguments)), **options)


def _from_scipy(
    function: Callable[..., UserValue], package: str, names: tuple[str, ...], /, *arguments: object, **options: object
) -> UserValue:
    """Call a function of SciPy's, or on symbols the one of the same name in `jax.scipy`."""
    if not _holds_symbols((arguments, options)):
        return function(*arguments, **options)
    twin: Any = import_module(f"jax.scipy.{package}")
    for name in names:
        twin = getattr(twin, name, None)
    if twin is None:
        raise Refusal(f"scipy.{package}.{'.'.join(names)} cannot be recorded, as JAX lacks it. Write it out.")
    if package == "linalg":
        refuse_if_caught(np.linalg.LinAlgError, f"scipy.linalg.{names[0]}")
    return as_on_plain_numbers(apply(twin, *map(_list_as_array, arguments), **options), [*arguments, *options.values()])


def _from_jax(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    """Call a function of JAX's. On recorded values, NumPy's of that name is preferred, as it records by element."""
    if not any(map(is_recorded, jax.tree.leaves((arguments, options), is_recorded))):
        return function(*arguments, **options)
    twin: Any = getattr(np, function.__name__, None) if "numpy" in function.__module__ else None
    if isinstance(twin, np.ufunc) or twin in HANDLED or twin in (np.array, np.asarray):
        return (substitute(twin) or twin)(*arguments, **options)
    given = jax.tree.leaves((arguments, options), is_recorded)
    return as_on_plain_numbers(apply(function, *arguments, **options), given)


def call_constructor(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    """Call a function that makes a new container, and mark its result as needing no journal."""
    return mark_new(function(*arguments, **options))


def _array(
    function: Callable[..., UserValue], values: UserValue, /, dtype: UserValue = None, **options: UserValue
) -> UserValue:
    """Call `np.array` or `np.asarray`. NumPy cannot hold symbols, so those go in an indexed array."""
    stands_for_one = isinstance(values, Indexed) and not has_indices(values)
    if not stands_for_one and not (isinstance(values, list | tuple | Indexed | Symbol) and _holds_symbols(values)):
        result = function(values, dtype, **options)
        return mark_new(result) if result is not values and result.base is None else result
    kind = type_of(values) if dtype is None or dtype is object else type_of(np.zeros(0, dtype))
    if options.keys() - {"copy", "order"} or (kind is float and np.dtype(dtype).itemsize != 8):
        raise Refusal(f"np.{function.__name__} takes recorded values only with a dtype of float, int or bool.")
    if stands_for_one and kind is values._kind and not options.get("copy", function is np.array):
        return values
    if isinstance(values, Symbol):
        return _SUBSTITUTES[kind](values)
    result = wrap(np.zeros(cells_of(values).shape, complex), kind=kind)
    result[...] = cells_of(values).real if not _holds_symbols(values) else _as_array(values)
    return by_position(result)


def _math_function(operation: str, plain: Callable[..., UserValue], kind: Kind = REAL) -> Callable[..., UserValue]:
    """Return a stand-in for a function on scalars, which records the operation if an operand is a symbol."""
    errors = _ERRORS.get(operation, ())

    def function(*operands: UserValue, **options: object) -> UserValue:
        if Symbol not in map(type, operands):
            return plain(*operands, **options)
        if errors and current.tape.handlers and not (operation == "trunc" and float not in operands[0].kind):
            refuse_if_caught(errors, f"{plain.__name__}()")
        if operation == "log" and len(operands) == 2:
            return np.log(operands[0]) / np.log(operands[1])
        if operation == "power":
            return Symbol((operands[0] ** operands[1]).cell)
        return Symbol(current.tape.record(operation, *map(cell_of, operands)), TRUTH if operation in TESTS else kind)

    return function


def _exact_sum(values: UserValue) -> UserValue:
    terms = list(values)
    return sum(terms, 0.0) if _holds_symbols(terms) else math.fsum(terms)


def _extreme(plain: UserValue, beats: UserValue, *values: UserValue, **options: UserValue) -> UserValue:
    """Return the built-in `min` or `max`, as a chain of selections if any item is a symbol."""
    if len(values) == 1:
        values = (list(values[0]),)
    items = values[0] if len(values) == 1 else values
    if options.get("key") is not None or Symbol not in map(type, items):
        return plain(*values, **options)

    def better(best: UserValue, item: UserValue) -> UserValue:
        test = beats(item, best)
        if type(test) is Symbol:
            return merge(test.cell, item, best, "")
        return item if test else best

    return reduce(better, items)


def _any_or_all(decisive: bool, items: UserValue) -> UserValue:
    """Return `a or b or ...`, or with `and`. As in Python, an iterator goes on only where the outcome is open."""
    lazy = hasattr(items, "__next__")
    result: UserValue = not decisive
    undecided = 0
    for item in items:
        if type(item) is not Symbol:
            if bool(item) is decisive:
                result = decisive
                break
        elif lazy:
            undecided += flow.short_circuit_begin(item != 0, not decisive)
            before_advance(items)
        else:
            result = (item != 0) | result if decisive else (item != 0) & result
    for _ in range(undecided):
        result = flow.short_circuit_end(result, not decisive)
    return result


def _length(value: UserValue) -> int:
    return len(use_checks.check_use(value, use_checks.LENGTH) if current.tape.checked else value)


def _delattr(owner: object, name: str) -> None:
    delattr(before_attribute_change(owner, name), name)


def _setattr(owner: object, name: str, value: object) -> None:
    setattr(before_attribute_change(owner, name), name, value)


def _object_setattr(owner: object, name: str, value: object) -> None:
    if hasattr(owner, "__dict__"):
        before_change(vars(owner))
    else:
        before_attribute_change(owner, name)
    object.__setattr__(owner, name, value)


_OUT_OF_DOMAIN = (
    "log", "log2", "log10", "log1p", "sqrt", "arcsin", "arccos", "arccosh", "arctanh", "gammaln", "gamma", "fmod",
)  # fmt: skip
_ERRORS = {  # That `math` raises for some numbers
    **dict.fromkeys(_OUT_OF_DOMAIN, (ValueError,)),
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), (OverflowError,)),
    **dict.fromkeys(("power", "trunc", "floor", "ceil"), (ValueError, OverflowError)),
}
_ROUNDING = ("trunc", "floor", "ceil")
_MATH_NAMES = {
    **{name: name for name in JAX_FUNCTIONS if hasattr(math, name) and name not in ("remainder", "hypot")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"lgamma": "gammaln", "pow": "power"},
}
_SUBSTITUTES: dict[UserValue, Callable[..., UserValue]] = {
    **{getattr(math, name): _math_function(operation, getattr(math, name)) for name, operation in _MATH_NAMES.items()},
    **{getattr(math, name): _math_function(name, getattr(math, name), WHOLE) for name in _ROUNDING},
    **{make: partial(call_constructor, make) for make in (list, dict, set, np.zeros, np.ones, np.empty, np.full)},
    **{make: partial(_array, make) for make in (np.array, np.asarray)},
    math.fsum: _exact_sum,
    float: lambda value=0.0: Symbol(value.cell) if type(value) is Symbol else float(value),
    np.float64: lambda value=0.0: Symbol(value.cell) if type(value) is Symbol else np.float64(value),
    bool: lambda value=False: value != 0 if type(value) is Symbol else bool(value),
    int: _math_function("trunc", int, WHOLE),
    operator.not_: flow.logical_not,
    operator.is_: introspection.identical,
    operator.is_not: lambda a, b: not introspection.identical(a, b),
    np.isscalar: introspection.is_scalar,
    min: partial(_extreme, min, lambda a, b: a < b),
    max: partial(_extreme, max, lambda a, b: a > b),
    any: partial(_any_or_all, True),
    all: partial(_any_or_all, False),
    Quantity: recorded_quantity,
    safe_log: lambda x: apply(safe_log, x),
}
# These look only at the surface of their arguments, and do their own checking.
SHALLOW: dict[UserValue, Callable[..., UserValue]] = {
    len: _length,
    isinstance: introspection.is_instance,
    callable: introspection.is_callable,
    type: introspection.type_of_value,
    id: introspection.identity_of,
    hasattr: introspection.has_attribute,
    getattr: introspection.get_attribute,
    setattr: _setattr,
    delattr: _delattr,
    object.__setattr__: _object_setattr,
}
