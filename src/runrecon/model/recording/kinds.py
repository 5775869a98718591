"""Whether a recorded value is a float, an int or a bool. The program computes all three as floats.

A kind is the set of types that the value may have: after `0 if test else 1.5`, that is int and float.
"""

from typing import Any

import numpy as np

from runrecon.model.recording.operations import BITWISE, TESTS, WHOLE_POWERS

Kind = frozenset[type]
REAL: Kind = frozenset({float})
WHOLE: Kind = frozenset({int})
TRUTH: Kind = frozenset({bool})
KINDS: dict[type, Kind] = {float: REAL, int: WHOLE, bool: TRUTH}

_KEEP_WHOLE = frozenset({
    "add", "subtract", "multiply", "floor_divide", "remainder", "fmod", "negative", "positive", "absolute", "square",
    "sign", "minimum", "maximum", "fmin", "fmax", "stop_gradient", *BITWISE,
    *(name for power, name in WHOLE_POWERS.items() if power >= 0),
})  # fmt: skip
_EXAMPLES = {float: (0.0, np.float64(0)), int: (0, np.int64(0)), bool: (False, np.False_)}


def kind_of(value: Any) -> Kind:
    """Return the kind of a number or a symbol, or that of an array's elements."""
    if type(value) in KINDS:
        return KINDS[type(value)]
    if isinstance(value, list | tuple):
        return KINDS[widest(frozenset().union(*map(kind_of, value)))]
    if (dtype := getattr(value, "dtype", None)) is not None:
        return {"b": TRUTH, "i": WHOLE, "u": WHOLE}.get(dtype.kind, REAL)
    return WHOLE if isinstance(value, int) else getattr(value, "kind", REAL)


def widest(kind: Kind) -> type:
    """Return the type of an array that can hold values of this kind."""
    if float in kind or not kind:
        return float
    return int if int in kind else bool


def result_kind(operation: str, *operands: Kind) -> Kind:
    """Return the kind that an operation gives on operands of these kinds."""
    if operation in TESTS:
        return TRUTH
    if REAL in operands:
        return REAL
    if operation == "power":  # A negative exponent makes a float.
        return WHOLE | REAL
    if operation not in _KEEP_WHOLE:
        return REAL
    return WHOLE | REAL if any(float in kind for kind in operands) else WHOLE


def examples(kind: Kind) -> list[Any]:
    """Return a plain number of each type, Python's or NumPy's, that a value of this kind may have."""
    return [example for each in kind for example in _EXAMPLES[each]]
