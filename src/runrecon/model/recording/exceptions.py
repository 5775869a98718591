"""Exceptions in a recording, and the `try` and `with` blocks that may catch them.

An error under a test on a parameter is put off: the results are NaN wherever it is reached. That is right only if
nothing would have caught it, so an error that depends on a parameter is refused inside a handler for it.
"""

import contextlib
import warnings
from types import TracebackType

import numpy as np

from runrecon.model.recording.tape import Refusal, current
from runrecon.model.recording.user_values import UserValue

_REMEDY = "Test for the case with `if` instead."
_WITHOUT_EFFECT = (np.errstate, contextlib.nullcontext, warnings.catch_warnings)


class TryBlock:
    """A context manager that rewritten code holds open while the body of a `try` runs.

    Attributes:
        caught: The errors that have a handler.
        handled: Those of them whose handler does not merely raise another.
    """

    def __init__(self, caught: UserValue, handled: UserValue) -> None:
        self.caught = caught
        self.handled = handled
        self.waiting = current.tape.waiting

    def __enter__(self) -> None:
        current.tape.handlers.append(self)
        self.count = current.tape.count

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        current.tape.handlers.pop()
        if isinstance(error, self.caught) and current.tape.waiting != self.waiting:
            message = f"An error in a branch on a parameter cannot be caught outside it: {error}. {_REMEDY}"
            raise Refusal(message).with_traceback(trace)
        if isinstance(error, self.handled) and _caused_by_recording(error):
            raise Refusal(f"This cannot be recorded: {error}").with_traceback(trace)
        expected = issubclass(FloatingPointError, self.handled) and not issubclass(ZeroDivisionError, self.handled)
        if expected and current.tape.count != self.count:
            raise Refusal(f"Arithmetic on the parameters raises no FloatingPointError here. {_REMEDY}")


def _caused_by_recording(error: BaseException | None) -> bool:
    """Return whether this error is due to a symbol or an indexed array, so that plain numbers would not give it."""
    if isinstance(error, AttributeError):
        plain = {"Symbol": (np.float64, int), "Indexed": (np.ndarray,)}.get(type(error.obj).__name__, ())
        return any(hasattr(kind, error.name or "") for kind in plain)
    text = str(error)
    as_of_any_number = any(phrase in text for phrase in ("has no len()", "iterable", "not subscriptable"))
    return isinstance(error, TypeError) and ("Symbol" in text or "Indexed" in text) and not as_of_any_number


class WithBlock:
    """A wrapper of the user's context manager, which refuses an exit on another path than that of the entry."""

    def __init__(self, manager: UserValue) -> None:
        self.manager = manager
        self.stack = contextlib.ExitStack()

    def __enter__(self) -> UserValue:
        result = self.stack.enter_context(self.manager)
        self.waiting = current.tape.waiting
        if isinstance(self.manager, contextlib.suppress):
            suppressed = self.manager._exceptions  # type: ignore[attr-defined]
            self.stack.enter_context(TryBlock(suppressed, suppressed))
        return result

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> bool | None:
        divided = current.tape.waiting != self.waiting
        swallowed = self.stack.__exit__(kind, error, trace)
        if divided and (swallowed or (error is None and not isinstance(self.manager, contextlib.suppress))):
            raise Refusal("A branch on a parameter cannot jump out of a `with` block. Move the jump after it.")
        return swallowed


def wrap_manager(manager: UserValue) -> UserValue:
    """Return what a `with` statement is to use in place of this manager."""
    if isinstance(manager, _WITHOUT_EFFECT) or type(manager).__module__.startswith("jax."):
        return manager
    return WithBlock(manager)


def should_raise(kind: UserValue, message: str) -> bool:
    """Return whether to raise an error of this class, which is None if it is not known.

    If not, the present path is marked as failed, and the results are NaN wherever it is reached.
    """
    tape = current.tape
    if tape.guard.cell is None:
        return True
    known = isinstance(kind, type)
    for handlers in reversed(tape.handlers):
        if not known or issubclass(kind, handlers.caught):
            if handlers.waiting == tape.waiting:
                return True
            if handlers.handled and (not known or issubclass(kind, handlers.handled)):
                raise Refusal(f"An error in a branch on a parameter cannot be caught outside it. {_REMEDY}")
    tape.fail_path(message)
    return False


def refuse_if_caught(kinds: type | tuple[type, ...], what: str) -> None:
    """Refuse an operation on symbols if it raises one of these errors for some numbers, and a handler waits for it."""
    for handlers in current.tape.handlers:
        for kind in kinds if isinstance(kinds, tuple) else (kinds,):
            if issubclass(kind, handlers.handled):
                raise Refusal(
                    f"{what} fails or not depending on the parameters, so its {kind.__name__} cannot be caught. "
                    + _REMEDY
                )
