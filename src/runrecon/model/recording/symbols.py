"""Symbols: the numbers of a recording that are not known until the parameters are."""

from collections.abc import Callable
from typing import ClassVar, NoReturn

import numpy as np

from runrecon.model.recording.exceptions import refuse_if_caught
from runrecon.model.recording.operations import (
    BITWISE,
    JAX_FUNCTIONS,
    REAL,
    TESTS,
    TRUTH,
    WHOLE,
    WHOLE_POWERS,
    Kind,
    kind_of,
    result_kind,
)
from runrecon.model.recording.tape import Refusal, current
from runrecon.model.recording.user_values import UserValue

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
UNKNOWN = "This value depends on the parameters or on Observations, so "
LARGEST_WHOLE = 2.0**53  # Beyond it, a float lacks an integer's last digits.

_LOGICAL = {
    "bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor", "invert": "logical_not",
}  # fmt: skip
_DIVIDING = frozenset({"divide", "floor_divide", "remainder"})


def resolve_bitwise(operation: str, *kinds: Kind) -> str:
    """Return the operation that is meant for operands of these kinds: on truth values, `&` is `and`."""
    if operation not in BITWISE:
        return operation
    if REAL in kinds or (operation == "invert" and bool in kinds[0] and kinds[0] != TRUTH):
        raise Refusal("The operators &, |, ^, ~, << and >> take whole numbers or truth values. Use int() or a test.")
    return _LOGICAL.get(operation, operation) if all(kind == TRUTH for kind in kinds) else operation


def record_operation(operation: str, *operands: UserValue) -> "Symbol":
    """Return the result of an operation on symbols and numbers, of any kind."""
    tape, kinds = current.tape, [kind_of(operand) for operand in operands]
    operation = resolve_bitwise(operation, *kinds)
    kind = result_kind(operation, *kinds)
    if kind is WHOLE and (operation in BITWISE or operation == "remainder"):
        _require_exact(operands[0] * 2.0 ** operands[1] if operation == "left_shift" else operands[0], *operands[1:])
    return Symbol(tape.record(operation, *map(cell_of, operands)), kind)


def _require_exact(*operands: UserValue) -> None:
    """Make the results NaN wherever an operand is too large for a float to hold as a whole number."""
    for operand in operands:
        beyond = abs(operand) >= LARGEST_WHOLE
        if type(beyond) is Symbol or beyond:
            current.tape.fail("A whole number is over 2**53, and its last digits are lost.", cell_of(beyond))


def _binary(operation: str, reflected: bool = False) -> Callable[["Symbol", UserValue], UserValue]:
    """Return `Symbol`'s method for a binary operator. It is the hottest code of a recording."""
    kind_on_floats = TRUTH if operation in TESTS else REAL
    divides = operation in _DIVIDING
    bitwise = operation in BITWISE

    def method(self: "Symbol", other: object) -> UserValue:
        cell: UserValue
        if type(other) is Symbol:
            cell = other.cell
        elif isinstance(other, NUMBERS):
            cell = other
        else:
            return _with_sequence(operation, self, other, reflected)
        tape = current.tape
        if divides and tape.handlers and (reflected or type(other) is Symbol):
            refuse_if_caught(ZeroDivisionError, "This division")
        if self.kind is not REAL or bitwise:
            return record_operation(operation, other, self) if reflected else record_operation(operation, self, other)
        if reflected:
            return Symbol(tape.record(operation, cell, self.cell), kind_on_floats)
        return Symbol(tape.record(operation, self.cell, cell), kind_on_floats)

    return method


def _with_sequence(operation: str, symbol: "Symbol", other: object, reflected: bool) -> UserValue:
    """Return a binary operation between a symbol and an array or a list, or NotImplemented for anything else."""
    if isinstance(other, list | tuple):
        if operation == "multiply" and symbol.kind != REAL:
            raise Refusal(UNKNOWN + "it cannot say how often a list is repeated. Multiply an array instead.")
        if operation in ("equal", "not_equal"):
            raise Refusal(UNKNOWN + "it cannot be compared with a list. Compare it with an array or a number.")
    elif not hasattr(other, "shape"):
        return NotImplemented
    return symbol._on_arrays(getattr(np, operation), (other, symbol) if reflected else (symbol, other))


def _unary(operation: str) -> Callable[["Symbol"], "Symbol"]:
    def method(self: "Symbol") -> "Symbol":
        if self.kind is REAL and operation != "invert":
            return Symbol(current.tape.record(operation, self.cell))
        return record_operation(operation, self)

    return method


def _rounding(operation: str) -> Callable[["Symbol"], "Symbol"]:
    return lambda self: Symbol(current.tape.record(operation, self.cell), WHOLE)


_power = _binary("power")


class Symbol:
    """A number that depends on the parameters. Arithmetic and NumPy's functions on it are recorded."""

    __slots__ = ("cell", "kind")
    shape, ndim, size, imag = (), 0, 1, 0

    # Set by the module `functions`, which builds on this one.
    _on_arrays: ClassVar[Callable[..., UserValue]]
    _on_function: ClassVar[Callable[..., UserValue]]

    def __init__(self, cell: complex, kind: Kind = REAL) -> None:
        self.cell = cell
        self.kind = kind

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
    __and__ = __rand__ = _binary("bitwise_and")
    __or__ = __ror__ = _binary("bitwise_or")
    __xor__ = __rxor__ = _binary("bitwise_xor")
    __lshift__, __rlshift__ = _binary("left_shift"), _binary("left_shift", True)
    __rshift__, __rrshift__ = _binary("right_shift"), _binary("right_shift", True)
    __neg__, __pos__, __abs__ = _unary("negative"), _unary("positive"), _unary("absolute")
    __invert__ = _unary("invert")
    __floor__, __ceil__, __trunc__ = _rounding("floor"), _rounding("ceil"), _rounding("trunc")

    def __round__(self, digits: int | None = None) -> "Symbol":
        if digits is None:
            return Symbol(current.tape.record("rint", self.cell), WHOLE)
        scale = 10.0 ** abs(digits)
        result = np.rint(self * scale) / scale if digits >= 0 else np.rint(self / scale) * scale
        return Symbol(cell_of(result), result_kind("positive", self.kind))

    def __divmod__(self, other: object) -> tuple[UserValue, UserValue]:
        return self // other, self % other

    def __rdivmod__(self, other: object) -> tuple[UserValue, UserValue]:
        return other // self, other % self

    def __pow__(self, other: object) -> UserValue:
        if current.tape.handlers and (type(other) is Symbol or (isinstance(other, NUMBERS) and other < 0)):
            refuse_if_caught(ZeroDivisionError, "This power")
        if not isinstance(other, NUMBERS) or other not in WHOLE_POWERS:
            return _power(self, other)
        operation = WHOLE_POWERS[int(other)]
        kind = REAL if self.kind is REAL else result_kind(operation, self.kind, kind_of(other))
        return Symbol(current.tape.record(operation, self.cell), kind)

    def item(self) -> "Symbol":
        return self

    conjugate, real = item, property(item)

    def is_integer(self) -> "Symbol":
        return self % 1.0 == 0

    def __array_ufunc__(self, ufunc: UserValue, method: str, *operands: object, **options: object) -> UserValue:
        name = ufunc.__name__
        given: list[UserValue] = []
        if method != "__call__" or options or name not in JAX_FUNCTIONS:
            return self._on_arrays(ufunc, operands, method, options)
        for operand in operands:
            if type(operand) is Symbol or isinstance(operand, NUMBERS):
                given.append(operand)
            elif type(operand) is np.ndarray and not operand.ndim:
                given.append(operand[()])
            else:
                return self._on_arrays(ufunc, operands)
        if name == "power" and given[0] is self:
            return self ** given[1]
        if self.kind is REAL and name not in BITWISE:
            return Symbol(current.tape.record(name, *map(cell_of, given)), TRUTH if name in TESTS else REAL)
        return record_operation(name, *given)

    def __array_function__(
        self, function: Callable[..., UserValue], types: object, arguments: object, options: object
    ) -> UserValue:
        return self._on_function(function, arguments, options)

    def __bool__(self) -> NoReturn:
        raise Refusal(
            UNKNOWN + "it cannot be tested here. Test it with an `if` statement or `a if test else b`, in a "
            "function whose source is in a file; not in a comprehension's filter, a generator, a sort or a `match`."
        )

    def __float__(self) -> NoReturn:
        raise Refusal(
            UNKNOWN + "it cannot become a plain number. Keep it in an array from runrecon.zeros, not from NumPy, "
            "and use NumPy's functions on it, such as np.exp."
        )

    def __index__(self) -> NoReturn:
        raise Refusal(
            UNKNOWN + "it cannot bound a range or a slice, nor index a list, a dict or a NumPy array. Loop over "
            "every value that it can take, and test it with `if`."
        )

    __int__ = __hash__ = __index__

    def __repr__(self, specification: str = "") -> str:
        return current.tape.as_text()

    __format__ = __repr__


SCALARS = (Symbol, *NUMBERS)


def cell_of(value: UserValue) -> complex:
    """Return the cell of a symbol or a plain number."""
    return value.cell if type(value) is Symbol else float(value)


class Unusable:
    """A value that could not be merged after a branch. It is harmless until it is used, and then refuses."""

    def __init__(self, reason: str) -> None:
        vars(self)["_reason"] = reason

    def refuse(self, *_: object, **__: object) -> NoReturn:
        raise Refusal(self._reason)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.refuse()

    def __repr__(self) -> str:
        return current.tape.as_text()

    def __deepcopy__(self, memo: object = None) -> "Unusable":
        return self

    __copy__ = __deepcopy__


_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow", "matmul", "and", "or", "xor")
for _name in (
    *("bool", "eq", "ne", "lt", "le", "gt", "ge", "hash", "float", "int", "index", "len", "iter", "call", "contains"),
    *("getitem", "setitem", "delitem", "setattr", "delattr", "next", "enter", "exit", "neg", "pos", "invert", "abs"),
    *("round", "trunc", "array", "array_ufunc", "array_function", "str", "format"),
    *(side + name for side in ("", "r") for name in (*_OPERATORS, "lshift", "rshift")),
):
    setattr(Unusable, f"__{_name}__", Unusable.refuse)
