"""Stand-ins for the functions of Python, NumPy, SciPy and JAX, which take symbols where those would not."""

import math
from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from types import MethodType
from typing import Any

import jax
import numpy as np

from runrecon.errors import InputError
from runrecon.model.likelihood import safe_log
from runrecon.model.quantities import Quantity
from runrecon.model.recording.applying import apply, is_recorded
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.cells import symbolic
from runrecon.model.recording.functions import HANDLED, JOINING
from runrecon.model.recording.journal import changing, changing_attribute, fresh
from runrecon.model.recording.merging import chosen
from runrecon.model.recording.operations import TRACED
from runrecon.model.recording.symbols import Symbol, cell_of
from runrecon.model.recording.tape import current
from runrecon.model.recording.terms import makes_a_term, quantity, stated

_JAX_MATH = tuple(f"jax.{inner}{name}" for inner in ("", "_src.") for name in ("numpy", "scipy", "nn", "lax", "ops"))


def substitute(function: Any) -> Callable[..., Any] | None:
    for original, found in _SUBSTITUTES.items():
        if function is original:
            return found
    if makes_a_term(function):
        return partial(stated, function)
    if isinstance(function, np.ufunc):
        return partial(_ufunc, function, function.__name__ in TRACED and function.nin == 1)
    if type(function) is type(np.sum):
        return partial(_from_numpy, function)
    module = "" if isinstance(function, type) else str(getattr(function, "__module__", ""))
    if module.startswith(("scipy.special", "scipy.linalg")):
        return partial(_from_scipy, function, module.split(".")[1], (function.__name__,))
    return partial(_from_jax, function) if module.startswith(_JAX_MATH) else None


def from_distribution(method: MethodType) -> Callable[..., Any] | None:
    """For such as scipy.stats.norm.logpdf."""
    owner = method.__self__
    if type(owner).__module__.startswith("scipy.stats") and hasattr(owner, "name"):
        return partial(_from_scipy, method, "stats", (owner.name, method.__name__))
    return None


def _holds_symbols(values: Any) -> bool:
    leaves = jax.tree.leaves(values, is_recorded)
    return any(isinstance(x, Symbol) or (isinstance(x, Indexed) and symbolic(x._cells)) for x in leaves)


def _listed(value: Any) -> Any:
    return Indexed(value) if isinstance(value, list | tuple) and _holds_symbols(value) else value


def _ufunc(ufunc: np.ufunc, unary: bool, /, *operands: Any, **options: Any) -> Any:
    if unary and type(operands[0]) is Symbol and len(operands) == 1 and not options:
        return Symbol(current.tape.one(ufunc.__name__, operands[0].cell))
    changing(options.get("out"))
    return ufunc(*map(_listed, operands), **options)


def _from_numpy(function: Any, /, *arguments: Any, **options: Any) -> Any:
    return function(*(arguments if function in JOINING else map(_listed, arguments)), **options)


def _from_scipy(function: Any, package: str, names: tuple[str, ...], /, *arguments: Any, **options: Any) -> Any:
    if not _holds_symbols((arguments, options)):
        return function(*arguments, **options)
    twin: Any = import_module(f"jax.scipy.{package}")
    for name in names:
        twin = getattr(twin, name, None)
    if twin is None:
        raise InputError(f"scipy.{package}.{'.'.join(names)} cannot be recorded, as JAX lacks it. Write it out.")
    return apply(twin, *map(_listed, arguments), **options)


def _from_jax(function: Any, /, *arguments: Any, **options: Any) -> Any:
    if not any(map(is_recorded, jax.tree.leaves((arguments, options), is_recorded))):
        return function(*arguments, **options)
    twin: Any = getattr(np, function.__name__, None) if "numpy" in function.__module__ else None
    if isinstance(twin, np.ufunc) or twin in HANDLED or twin in (np.array, np.asarray):
        return (substitute(twin) or twin)(*arguments, **options)
    return apply(function, *arguments, **options)


def making(function: Any, /, *arguments: Any, **options: Any) -> Any:
    return fresh(function(*arguments, **options))


def _array(function: Any, values: Any, /, *arguments: Any, **options: Any) -> Any:
    """NumPy cannot hold symbols, so they go in an indexed array."""
    if isinstance(values, Symbol):
        return values
    if isinstance(values, list | tuple | Indexed) and _holds_symbols(values):
        return Indexed(values).shift(*[0] * np.ndim(values)) if isinstance(values, Indexed) else Indexed(values)
    result = function(values, *arguments, **options)
    return result if result is values else fresh(result)


def _recorded(operation: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if Symbol not in map(type, operands):
            return plain(*operands)
        if operation == "log" and len(operands) == 2:
            return np.log(operands[0]) / np.log(operands[1])
        if operation == "power":
            return operands[0] ** operands[1]
        return Symbol(current.tape.one(operation, *map(cell_of, operands)))

    return function


def _extreme(plain: Any, beats: Any, *values: Any, **options: Any) -> Any:
    if len(values) == 1:
        values = (list(values[0]),)
    items = values[0] if len(values) == 1 else values
    if "key" in options or Symbol not in map(type, items):
        return plain(*values, **options)

    def better(best: Any, item: Any) -> Any:
        test = beats(item, best)
        return chosen(test.cell, item, best, "") if type(test) is Symbol else item if test else best

    return reduce(better, items)


def _any_or_all(decisive: bool, items: Any) -> Any:
    result: Any = not decisive
    for item in items:
        if type(item) is Symbol:
            result = item | result if decisive else item & result
        elif bool(item) is decisive:
            return decisive
    return result


def _setattr(owner: Any, name: str, value: Any) -> None:
    setattr(changing_attribute(owner, name), name, value)


def _set_directly(owner: Any, name: str, value: Any) -> None:
    changing(vars(owner)) if hasattr(owner, "__dict__") else changing_attribute(owner, name)
    object.__setattr__(owner, name, value)


_MATH_NAMES = {
    **{name: name for name in TRACED if hasattr(math, name) and name not in ("remainder", "hypot")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"lgamma": "gammaln", "pow": "power"},
}
_SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _recorded(operation, getattr(math, name)) for name, operation in _MATH_NAMES.items()},
    **{make: partial(making, make) for make in (list, dict, set, np.zeros, np.ones, np.empty, np.full)},
    **{make: partial(_array, make) for make in (np.array, np.asarray)},
    math.fsum: sum,
    float: lambda value=0.0: value if type(value) is Symbol else float(value),
    np.float64: lambda value=0.0: value if type(value) is Symbol else np.float64(value),
    bool: lambda value=False: value != 0 if type(value) is Symbol else bool(value),
    int: _recorded("trunc", int),
    min: partial(_extreme, min, lambda a, b: a < b),
    max: partial(_extreme, max, lambda a, b: a > b),
    any: partial(_any_or_all, True),
    all: partial(_any_or_all, False),
    setattr: _setattr,
    object.__setattr__: _set_directly,
    Quantity: quantity,
    safe_log: lambda x: apply(safe_log, x),
}
