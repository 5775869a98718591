"""Symbols: the numbers of a recording that are not known until the parameters are."""

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording.operations import TRACED, WHOLE_POWERS
from runrecon.model.recording.tape import current

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_UNKNOWN = "This value depends on the parameters or on Observations, so "


def _binary(operation: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is Symbol:
            other = other.cell
        elif not isinstance(other, NUMBERS):
            if isinstance(other, list | tuple) or hasattr(other, "shape"):
                operands = (other, self) if reflected else (self, other)
                return self._on_arrays(getattr(np, operation), operands)
            return NotImplemented
        if reflected:
            return Symbol(current.tape.one(operation, other, self.cell))
        return Symbol(current.tape.one(operation, self.cell, other))

    return method


def _unary(operation: str) -> Callable[["Symbol"], "Symbol"]:
    return lambda self: Symbol(current.tape.one(operation, self.cell))


_power = _binary("power")


class Symbol:
    """A number that depends on the parameters. Arithmetic and NumPy's functions on it are recorded."""

    __slots__ = ("cell",)
    shape, ndim, size = (), 0, 1

    # Set by the module of arrays, which builds on this one.
    _on_arrays: ClassVar[Any]
    _on_function: ClassVar[Any]

    def __init__(self, cell: complex) -> None:
        self.cell = cell

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __floordiv__, __rfloordiv__ = _binary("floor_divide"), _binary("floor_divide", True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", True)
    __rpow__ = _binary("power", True)
    __lt__, __le__ = _binary("less"), _binary("less_equal")
    __gt__, __ge__ = _binary("greater"), _binary("greater_equal")
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")
    __and__ = __rand__ = _binary("logical_and")
    __or__ = __ror__ = _binary("logical_or")
    __neg__, __pos__, __abs__ = _unary("negative"), _unary("positive"), _unary("absolute")
    __invert__ = _unary("logical_not")
    __floor__, __ceil__, __trunc__ = _unary("floor"), _unary("ceil"), _unary("trunc")

    def __round__(self, digits: int = 0) -> "Symbol":
        return Symbol(current.tape.one("rint", (self * 10.0**digits).cell)) / 10.0**digits

    def __pow__(self, other: Any) -> Any:
        if isinstance(other, NUMBERS) and other in WHOLE_POWERS:
            return Symbol(current.tape.one(WHOLE_POWERS[int(other)], self.cell))
        return _power(self, other)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        name, cells = ufunc.__name__, []
        if method != "__call__" or options or name not in TRACED:
            return self._on_arrays(ufunc, operands, method, options)
        for operand in operands:
            if type(operand) is Symbol:
                cells.append(operand.cell)
            elif isinstance(operand, NUMBERS) or (type(operand) is np.ndarray and not operand.ndim):
                cells.append(float(operand))
            else:
                return self._on_arrays(ufunc, operands)
        if name == "power" and cells[1] in WHOLE_POWERS:
            return self ** cells[1]
        return Symbol(current.tape.one(name, *cells))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._on_function(function, arguments, options)

    def __bool__(self) -> NoReturn:
        raise InputError(
            _UNKNOWN + "it cannot be tested here. Test it with an `if` statement or `a if test else b`, in a "
            "function whose source is in a file; not in a comprehension's filter, a generator or a sort."
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            _UNKNOWN + "it cannot become a plain number. Keep it in an array from runrecon.zeros, not from NumPy, "
            "and use NumPy's functions on it, such as np.exp."
        )

    def __index__(self) -> NoReturn:
        raise InputError(
            _UNKNOWN + "it cannot bound a range or a slice, nor index a list, a dict or a NumPy array. Loop over "
            "every value that it can take, and test it with `if`."
        )

    __int__ = __hash__ = __index__

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<symbol>"


SCALARS = (Symbol, *NUMBERS)


def cell_of(value: Any) -> complex:
    return value.cell if type(value) is Symbol else float(value)


class Unusable:
    """Stands for a value that could not be kept through a branch. It is harmless until it is used."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.reason)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.refuse()


for _name in (
    *("bool", "eq", "ne", "lt", "le", "gt", "ge", "hash", "float", "int", "index", "len", "iter", "call", "contains"),
    *("getitem", "setitem", "neg", "abs", "array", "array_ufunc", "array_function", "str", "format"),
    *(side + name for side in ("", "r") for name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "matmul")),
):
    setattr(Unusable, f"__{_name}__", Unusable.refuse)
