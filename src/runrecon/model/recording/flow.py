"""What rewritten code calls in place of Python's tests, jumps and loops. `rewrite_statements` shows the forms."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording import branches, exceptions, use_checks
from runrecon.model.recording.branches import SuspendedPath
from runrecon.model.recording.journal import MISSING, before_advance
from runrecon.model.recording.operations import TRUTH
from runrecon.model.recording.symbols import NUMBERS, Symbol
from runrecon.model.recording.tape import Refusal, current
from runrecon.model.recording.user_values import UserValue

MOST_PASSES = 10_000_000  # Of all loops together
MOST_WHILE_PASSES = 1_000_000
UNDECIDED_PASSES = 100  # Of a `while` whose end depends on a parameter
COUNTED_PASSES = 1000  # Of one whose test also has a plain bound, as in `while error > 1e-9 and passes < 500`

SKIP, TAKE, BOTH = range(3)  # What to do with the first side of an `if`
RETURN = 0  # The label of a function's end
RESULT = "__result__"  # The variable that holds what it returns


class Activation:
    """One call of a rewritten function, and its suspended paths.

    Attributes:
        waiting: The paths by the label at which they resume. The second side of an `if` waits at minus its label.
        live: False from a jump until the next label at which a path waits.
        counting: For each `while` loop, whether its test has a plain bound in this pass.
        outer: The state of the tape to restore on return.
    """

    __slots__ = ("counting", "frame", "live", "outer", "waiting")

    def __init__(self) -> None:
        tape = current.tape
        self.outer = tape.frame, tape.context, len(tape.pending)
        self.frame: Any = sys._getframe(1)
        self.waiting: dict[int, list[SuspendedPath]] = {}
        self.live = True
        self.counting: dict[int, bool] = {}
        tape.enter(self.frame)

    def exit(self) -> None:
        tape = current.tape
        tape.frame, tape.context, pending = self.outer
        del tape.pending[pending:]
        self.frame = None

    def fork(self, label: int, test: object) -> int:
        """Return SKIP or TAKE for a plain test. For a symbol, suspend the second side and return BOTH."""
        if type(test) is not Symbol:
            return TAKE if test else SKIP
        self.waiting.setdefault(-label, []).append(branches.split(test.cell, dict(self.frame.f_locals)))
        return BOTH

    def switch_sides(self, label: int, names: tuple[str, ...]) -> list[UserValue]:
        """Suspend the first side of an `if` and resume the second. Return the values of the named variables."""
        if self.live:
            self.leave(label)
        return self.arrive(-label, names)

    def leave(self, label: int) -> None:
        """Suspend the present path until the label, in place of a jump to it."""
        self.waiting.setdefault(label, []).append(branches.suspend(dict(self.frame.f_locals)))
        self.live = False

    def arrive(self, label: int, names: tuple[str, ...]) -> list[UserValue]:
        """Join the paths that wait at this label, and return the values of the named variables."""
        values = dict(self.frame.f_locals)
        for path in reversed(self.waiting.pop(label, ())):
            values = branches.join(path, values, names) if self.live else branches.resume(path)
            self.live = True
        return [values.get(name, MISSING) for name in names]

    def finish(self, label: int, names: tuple[str, ...]) -> list[UserValue]:
        """Join the paths that have returned, as `arrive` does. One that runs off the end returns None."""
        if self.live:
            self.leave(label)
            self.waiting[label][-1].values[RESULT] = None
        return self.arrive(label, names)

    def refuse_if_branched(self) -> None:
        if self.waiting:
            raise Refusal("A branch on a parameter cannot jump out of a `try` block. Move the jump after it.")

    def loop_bound(self, label: int, test: object) -> UserValue:
        """Return a comparison that must hold for a `while` loop to go on, and note whether it is plain."""
        self.counting[label] |= type(test) is not Symbol
        return test

    def while_passes(self, label: int) -> Iterator[int]:
        """Yield once for each pass of a `while` loop, up to the limit for a loop of its kind."""
        tape = current.tape
        undecided = 0  # The passes in which a parameter decided whether to go on
        guard = tape.guard
        for number in loop_items(itertools.count()):
            if tape.guard is not guard:
                undecided += 1
            guard = tape.guard
            limit = COUNTED_PASSES if self.counting.get(label) else UNDECIDED_PASSES
            if undecided > limit:
                remedy = f"A plain bound on its passes, as in `passes < 500`, allows up to {COUNTED_PASSES:,}."
                tape.fail_path(
                    f"This loop needs more than {limit:,} passes, and no more are recorded of one whose end depends "
                    f"on the parameters. {remedy if limit < COUNTED_PASSES else 'Make it end sooner.'}"
                )
                return
            tape.longest_while = max(tape.longest_while, number)
            self.counting[label] = False
            if number > MOST_WHILE_PASSES:
                raise Refusal(f"This loop has not ended after {MOST_WHILE_PASSES:,} passes, which is the limit.")
            yield number


def loop_items(items: Iterable[UserValue]) -> Iterable[UserValue]:
    """Return what a `for` loop is to run over in place of these items."""
    if type(items) is range and items[MOST_PASSES:]:
        raise _too_many_passes()
    return _counted_items(items) if current.tape.recording else items


def _counted_items(items: Iterable[UserValue]) -> Iterator[UserValue]:
    """Yield the items, and mark on the tape where each pass begins, for the scheduler."""
    tape = current.tape
    depth = tape.depth
    marked = None
    drawn = hasattr(items, "__next__")
    tape.depth += 1
    try:
        for item in before_advance(items) if drawn else items:
            tape.passes += 1
            if tape.passes > MOST_PASSES:
                raise _too_many_passes()
            if tape.count != marked:
                marked = tape.count
                tape.loop_marks.append((marked, depth))
            yield item
            if tape.checked:  # The loop's body may have tainted them.
                use_checks.check_use(items, use_checks.ITERATION)
            if drawn:
                before_advance(items)
    finally:
        tape.depth = depth
        tape.loop_marks.append((tape.count, depth))


def _too_many_passes() -> InputError:
    return Refusal(f"The loops make more than {MOST_PASSES:,} passes, which is the limit. Check their bounds.")


def should_raise(kind: object, statement: str) -> bool:
    """Return whether to carry out a `raise`. One that depends on a parameter makes the results NaN instead.

    An InputError is about the template or its data, so it is always raised.
    """
    return kind is InputError or exceptions.should_raise(kind, f"The model stops here, with {statement}.")


def conditional_begin(test: object) -> bool:
    """Return whether to evaluate the first side of a conditional expression.

    `a if test else b` becomes
    `conditional_end(a if conditional_begin(test) else None, b if conditional_else() else None)`.
    """
    pending = branches.split(test.cell, {}) if type(test) is Symbol else bool(test)
    current.tape.pending.append(pending)
    return pending is not False


def conditional_else() -> bool:
    """Return whether to evaluate the second side of a conditional expression."""
    pending = current.tape.pending
    other = pending[-1]
    if type(other) is bool:
        return not other
    pending[-1] = branches.suspend({})
    branches.resume(other)
    return True


def conditional_end(a: object, b: object) -> UserValue:
    """Return the value of a conditional expression, given those of its sides."""
    first = current.tape.pending.pop()
    if type(first) is bool:
        return a if first else b
    first.values[""] = a
    return branches.join(first, {"": b}, ("",))[""]


def short_circuit_begin(a: object, truth: bool) -> bool:
    """Return whether to evaluate the second operand of `and`, for which `truth` is True, or of `or`.

    `a and b` becomes `short_circuit_end(b if short_circuit_begin(a, True) else None, True)`.
    """
    tape = current.tape
    if type(a) is Symbol:
        tape.pending.append(branches.split(a.cell if truth else logical_not(a).cell, {"": a}))
        return True
    further = bool(a) is truth
    tape.pending.append(None if further else (a,))
    return further


def short_circuit_end(b: object, truth: bool) -> UserValue:
    """Return the value of `and` or `or`, given that of its second operand."""
    short = current.tape.pending.pop()
    if type(short) is not SuspendedPath:
        return b if short is None else short[0]
    if isinstance(b, NUMBERS) and bool(b) is not truth and (truth or isinstance(b, bool | np.bool_)):
        short.values[""] = b  # The outcome is known, as when a count of passes ends a loop.
    return branches.join(short, {"": b}, ("",))[""]


def logical_not(value: object) -> UserValue:
    return Symbol(current.tape.record("logical_not", value.cell), TRUTH) if type(value) is Symbol else not value


def store_operand(value: object) -> UserValue:
    """Keep and return the value. `a < b < c` becomes `a < store_operand(b) and stored_operand() < c`."""
    current.tape.compared_operand = value
    return value


def stored_operand() -> UserValue:
    return current.tape.compared_operand
