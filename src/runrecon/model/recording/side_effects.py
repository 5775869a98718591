"""Side effects, under a test on a parameter, of code that is not rewritten.

Rewritten code puts each of its own changes in the journal. A library's function does not, nor does a function that
Python calls by itself, such as a property. So before one runs in a branch, all that it can reach is put there.
"""

import dis
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

from runrecon.model.recording import journal, use_checks
from runrecon.model.recording.reachability import CONTAINERS, INERT, is_user_code, package_of, reachable
from runrecon.model.recording.symbols import Symbol
from runrecon.model.recording.tape import HOOKS, Refusal, current
from runrecon.model.recording.user_values import UserValue

_GENERATED = "<string>"  # The file of the methods that a dataclass or a named tuple is given
_PANDAS_IN_PLACE = ("insert", "pop", "update", "__setitem__", "__delitem__")


def call_read_only(function: Callable[..., UserValue], /, *arguments: object, **options: object) -> UserValue:
    """Call a function that changes none of its arguments, except by drawing on an iterator."""
    checked = current.tape.checked
    for value in (*arguments, *options.values()):
        if type(value) is FunctionType:
            current.tape.implicit_code |= is_written_by_user(value)
        elif type(value) not in INERT:
            journal.before_advance(use_checks.check_use(value, use_checks.CONTENTS) if checked else value)
    return function(*arguments, **options)


def call_unknown(
    original: object, function: Callable[..., UserValue], /, *arguments: object, **options: object
) -> UserValue:
    """Call a function, which stands for the original, that may change anything it is given."""
    tape = current.tape
    if not (tape.waiting or tape.aliases or tape.checked):
        return function(*arguments, **options)
    given = [getattr(original, "__self__", None), *arguments, *options.values()]
    found = [value for value in reachable(given) if type(value) not in INERT]
    if tape.checked:
        use_checks.check_use(given, use_checks.CONTENTS)
    if tape.waiting:
        name = getattr(original, "__name__", "")
        if package_of(original) == "pandas" and (options.get("inplace") or name in _PANDAS_IN_PLACE):
            raise Refusal("A pandas table cannot be changed in a branch on a parameter. Use runrecon.zeros.")
        journal.log_all(found)
        tape.implicit_code |= any(map(is_written_by_user, found))
    aliased = [x for x in found if isinstance(x, CONTAINERS) and id(use_checks.storage(x)) in tape.aliases]
    before = [(location, location.read()) for location in map(journal.Contents, aliased)]
    count = tape.count
    result = function(*arguments, **options)
    for location, contents in before:
        if not journal.same_contents(location.owner, contents):
            use_checks.note_changed(location.owner)
    if tape.waiting and tape.count != count and hasattr(original, "cache_info"):
        raise Refusal("A cached result would hold only on this side of a branch on a parameter. Call it beforehand.")
    return result


def call_with_key(method: UserValue, key: UserValue, /, *default: UserValue) -> UserValue:
    """Call a method of a dict that reads a key, and at most stores its other argument."""
    return method(use_checks.check_use(key, use_checks.CONTENTS), *default)


def call_text_method(method: UserValue, /, *arguments: UserValue, **options: UserValue) -> str:
    """Call `format` or `join`, which may put the text of a symbol into more text."""
    for value in arguments:
        journal.before_advance(use_checks.check_use(value, use_checks.OPERAND))
    return method(*arguments, **options)


def call_array_method(method: UserValue, /, *arguments: UserValue, **options: UserValue) -> UserValue:
    """Call a method of a NumPy array that changes nothing but its `out`."""
    journal.before_change(options.get("out"))
    return call_read_only(method, *arguments, **options)


def call_print(*items: UserValue, file: UserValue = None, **options: UserValue) -> None:
    """Call `print`, which changes nothing but its file."""
    print(*items, file=journal.before_advance(file), **options)


def dispatch_target(function: UserValue, /, *arguments: UserValue) -> UserValue:
    """Return the implementation that a `singledispatch` function has for these arguments."""
    if arguments and type(arguments[0]) is Symbol:
        raise Refusal(f"{function.__name__}() goes by the type of a value that depends on the parameters. Use `if`.")
    return function.dispatch(type(arguments[0])) if arguments else function


def trace_implicit_call(frame: FrameType, event: str, argument: object) -> None:
    """Put in the journal what a function of the user's can reach, if it is about to run as it was written.

    This is a trace function. It is set only in a branch, and only if `has_implicit_code` has found such code.
    """
    code, namespace = frame.f_code, frame.f_globals
    if not is_user_code(namespace) or HOOKS in code.co_names or code.co_filename == _GENERATED:
        return
    stores = _changing_instructions(code)
    if not stores:
        return
    variables = frame.f_locals
    if code.co_name in ("__init__", "__post_init__") and code.co_argcount:
        journal.mark_new(getattr(variables[code.co_varnames[0]], "__dict__", None))
    values = [*variables.values(), *(namespace[name] for name in code.co_names if name in namespace)]
    owners = [x if isinstance(x, type | ModuleType) else type(x) for x in values]
    for operation, name in stores:
        if operation.endswith("DEREF") and name in code.co_freevars:
            raise Refusal(
                f"{code.co_name}() sets {name} in a branch on a parameter, and is not called by name. Call it directly."
            )
        if operation.endswith("GLOBAL"):
            journal.before_global_change(namespace, name)
        if operation.endswith("ATTR"):
            for owner in owners:
                if name in vars(owner) and not hasattr(vars(owner)[name], "__get__"):
                    journal.before_attribute_change(owner, name)
    found = list(reachable(values))
    journal.log_all(found)
    for value in found:
        use_checks.note_changed(value)


@cache
def _changing_instructions(code: CodeType) -> list[tuple[str, Any]]:
    """Return the operation and argument of each instruction that may change something."""
    found = []
    for instruction in dis.get_instructions(code):
        name = instruction.opname
        stores = name.startswith(("STORE", "DELETE")) and "FAST" not in name
        calls = name.startswith(("CALL", "FOR_ITER", "UNPACK"))
        if stores or calls or (name == "BINARY_OP" and instruction.argrepr.endswith("=")):
            found.append((name, instruction.argval))
    return found


def has_implicit_code(values: Iterable[UserValue], visited: set[int]) -> bool:
    """Return whether these lead to code that runs with no call in the source, or to a dict that grows when read.

    `visited` has the ids of the namespaces that have been searched.
    """
    for value in values:
        if value is defaultdict or isinstance(value, defaultdict) or _has_implicit_methods(value):
            return True
        if isinstance(value, FunctionType | ModuleType):
            namespace = value.__globals__ if isinstance(value, FunctionType) else vars(value)
            if id(namespace) not in visited and is_user_code(namespace):
                visited.add(id(namespace))
                if has_implicit_code(list(namespace.values()), visited):
                    return True
    return False


def is_written_by_user(function: object) -> bool:
    """Return whether this is a function of the user's own that has not been rewritten."""
    if not isinstance(function, FunctionType) or not is_user_code(function.__globals__):
        return False
    return function.__code__.co_filename != _GENERATED and HOOKS not in function.__code__.co_names


def _has_implicit_methods(value: object) -> bool:
    """Return whether this is a user's class, or an instance of one, with a property or a special method."""
    for kind in (value if isinstance(value, type) else type(value)).__mro__:
        module = sys.modules.get(kind.__module__)
        if module is not None and not is_user_code(vars(module)):
            continue
        for name, item in vars(kind).items():
            special = name.startswith("__") and name.endswith("__") and name not in ("__init__", "__call__")
            if isinstance(item, property | cached_property) or (special and is_written_by_user(item)):
                return True
    return False
