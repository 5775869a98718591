"""Questions about what a value is: `is`, `isinstance`, `type`, `hasattr`, `locals` and the patterns of `match`.

A symbol stands for a Python number or a NumPy one, of any type in its kind. A question is answered if the answer is
the same for all of those, and refused otherwise.
"""

import sys
from collections.abc import Callable

import numpy as np

from runrecon.model.recording import use_checks
from runrecon.model.recording.branches import merge
from runrecon.model.recording.operations import example_numbers
from runrecon.model.recording.reachability import INERT, reachable
from runrecon.model.recording.symbols import NUMBERS, SCALARS, UNKNOWN, Symbol, Unusable
from runrecon.model.recording.tape import Refusal, current
from runrecon.model.recording.user_values import UserValue

_NO_TYPE = UNKNOWN + "its exact type is not known. Test it with isinstance(x, numbers.Real), or compare its value."


class TypeOfSymbol(Unusable):
    """What `type` gives for a symbol. It is known only to differ from the types that are not those of numbers."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Unusable) or (isinstance(other, type) and issubclass(other, NUMBERS)):
            self.refuse()
        return False

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Unusable.refuse


def check_usable(value: object) -> UserValue:
    """Return the value, unless it is one that a branch could not merge."""
    if type(value) is Unusable:
        value.refuse()
    return value


def identical(a: object, b: object) -> bool:
    """Return `a is b`."""
    if TypeOfSymbol in (type(check_usable(a)), type(check_usable(b))):
        return a == b
    if a is b:
        return True
    if type(a) is Symbol or type(b) is Symbol:
        if isinstance(a, SCALARS) and isinstance(b, SCALARS):
            raise Refusal(UNKNOWN + "it cannot be tested with `is`. Use ==, or test it with `if` alone.")
    elif type(a) not in INERT and type(b) not in INERT and use_checks.may_be_same(a, b):
        raise Refusal("A parameter decides whether these are one object, so `is` cannot tell. Keep the test's result.")
    return False


def _common_answer(question: Callable[[UserValue], bool], value: UserValue) -> bool:
    """Return the answer for a value. For a symbol it is refused unless every type of its kind gives the same."""
    if type(check_usable(value)) is not Symbol:
        return question(value)
    answers = {question(example) for example in example_numbers(value.kind)}
    if len(answers) > 1:
        raise Refusal(_NO_TYPE)
    return answers.pop()


def is_instance(value: UserValue, classes: UserValue) -> bool:
    """Return `isinstance(value, classes)`. An array that stands for a NumPy array counts as one."""
    if getattr(type(value), "_positional", None) and value._positional and isinstance(np.zeros(0), classes):
        return True
    return _common_answer(lambda example: isinstance(example, classes), value)


def is_scalar(value: object) -> bool:
    return _common_answer(np.isscalar, value)


def is_callable(value: object) -> bool:
    return _common_answer(callable, value)


def type_of_value(*arguments: object, **options: object) -> UserValue:
    """Return `type(value)`, as plain Python would have it."""
    if len(arguments) != 1:
        return type(*arguments, **options)
    value = check_usable(arguments[0])
    if type(value) is Symbol:
        return TypeOfSymbol(_NO_TYPE)
    return np.ndarray if getattr(type(value), "_positional", None) and value._positional else type(value)


def identity_of(value: object) -> int:
    """Return `id(value)`, or refuse it where a parameter decides which object this is."""
    held = use_checks.storage(check_usable(value))
    if type(value) is Symbol or id(held) in current.tape.aliases or getattr(held, "shared", None) is True:
        raise Refusal("A parameter decides which object this is, so it has no id(). Keep the test's result instead.")
    return id(value)


def has_attribute(owner: object, name: str) -> UserValue:
    """Return `hasattr(owner, name)`, which is a symbol if only one side of a branch has set the attribute."""
    is_set = current.tape.one_sided.get((id(check_usable(owner)), name))
    if type(is_set) is Symbol:
        return is_set
    if type(owner) is Symbol:
        return (
            _common_answer(lambda example: hasattr(example, name), owner)
            if name.startswith("_")
            else _symbol_has(owner, name)
        )
    return hasattr(owner, name)


def _symbol_has(symbol: Symbol, name: str) -> bool:
    """Return whether a symbol has this public attribute. One that NumPy's numbers have, such as `shape`, counts."""
    return hasattr(symbol, name) or _common_answer(lambda example: hasattr(example, name), symbol)


def get_attribute(owner: object, name: str, *default: object) -> UserValue:
    """Return `getattr(owner, name, *default)`. The default is selected wherever a branch left the attribute unset."""
    if name == "__class__":
        return type_of_value(owner) if type(check_usable(owner)) is Symbol else owner.__class__
    is_set = current.tape.one_sided.get((id(owner), name)) if default else None
    if type(is_set) is Symbol:
        return merge(is_set.cell, getattr(owner, name), default[0], name)
    if current.tape.checked:
        use_checks.check_attribute(owner, name)
    if default and type(owner) is Symbol and not has_attribute(owner, name):
        return default[0]
    return getattr(owner, name, *default)


def in_callers_frame(function: Callable[..., UserValue], /, *arguments: object) -> UserValue:
    """Call one of the built-in functions that can work on the variables of their caller."""
    frame, tape = sys._getframe(1), current.tape
    if function is eval or function is exec:
        if tape.waiting:
            raise Refusal(f"{function.__name__}() cannot be used in a branch on a parameter. Write the code out.")
        if len(arguments) == 1:
            return function(arguments[0], frame.f_globals, frame.f_locals)
        return function(*arguments)
    if arguments and function is vars:
        return get_attribute(arguments[0], "__dict__")
    if arguments:
        use_checks.check_use(get_attribute(arguments[0], "__dict__", None), use_checks.ITERATION)
        return dir(*arguments)
    variables = {name: value for name, value in frame.f_locals.items() if not name.startswith("__")}
    if tape.branched:
        reason = "A branch on a parameter decides which variables are set. Name those that you want."
        if function is dir:
            raise Refusal(reason)
        use_checks.taint(variables, reason, frozenset({use_checks.ITEM}))
    return sorted(variables) if function is dir else variables


def check_match(subject: object, classes: tuple[UserValue, ...], truth: bool) -> UserValue:
    """Return the subject of a `match` whose patterns have these classes and, if `truth`, True or False.

    Other patterns compare with ==, which a symbol refuses by itself.
    """
    for part in reachable([subject]):
        if type(check_usable(part)) is Symbol:
            is_number = any(isinstance(example, classes) for example in example_numbers(part.kind))
            if is_number or (truth and bool in part.kind):
                raise Refusal(UNKNOWN + "`match` cannot test it. Use `if` and `elif`.")
    return subject
