"""What rewritten code calls in place of Python's own tests, jumps and loops. See `rewriting` for the forms."""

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

MOST_PASSES = 10_000_000  # Of all loops together
MOST_WHILE_PASSES = 1_000_000
UNDECIDED_PASSES = 100  # Of a `while` whose end depends on a parameter
COUNTED_PASSES = 1000  # Of one whose test also has a plain bound, as in `while error > 1e-9 and passes < 500`

SKIP, TAKE, BOTH = range(3)
RETURN = 0  # The label of a function's end
RESULT = "__result__"  # The variable that holds what it returns


class Activation:
    """One call of a rewritten function, and its paths that wait at a label further on."""

    __slots__ = ("counting", "frame", "live", "outer", "waiting")

    def __init__(self) -> None:
        tape = current.tape
        self.outer = tape.frame, tape.context, len(tape.pending)
        self.frame: Any = sys._getframe(1)
        self.waiting: dict[int, list[SuspendedPath]] = {}
        self.live = True  # False from a jump until the next label at which a path waits
        self.counting: dict[int, bool] = {}
        tape.enter(self.frame)

    def exit(self) -> None:
        tape = current.tape
        tape.frame, tape.context, pending = self.outer
        del tape.pending[pending:]
        self.frame = None

    def fork(self, label: int, test: Any) -> int:
        if type(test) is not Symbol:
            return TAKE if test else SKIP
        self.waiting.setdefault(-label, []).append(branches.split(test.cell, dict(self.frame.f_locals)))
        return BOTH

    def turn(self, label: int, names: tuple[str, ...]) -> list[Any]:
        """From the first side of an `if` to the second."""
        if self.live:
            self.leave(label)
        return self.arrive(-label, names)

    def leave(self, label: int) -> None:
        self.waiting.setdefault(label, []).append(branches.suspend(dict(self.frame.f_locals)))
        self.live = False

    def arrive(self, label: int, names: tuple[str, ...]) -> list[Any]:
        """Take up the paths that wait here. Returns the values of the variables."""
        values = dict(self.frame.f_locals)
        for path in reversed(self.waiting.pop(label, ())):
            values = branches.join(path, values, names) if self.live else branches.resume(path)
            self.live = True
        return [values.get(name, MISSING) for name in names]

    def finish(self, label: int, names: tuple[str, ...]) -> list[Any]:
        """Take up the paths that have returned. The present one, if it runs off the end, returns None."""
        if self.live:
            self.leave(label)
            self.waiting[label][-1].values[RESULT] = None
        return self.arrive(label, names)

    def undivided(self) -> None:
        if self.waiting:
            raise Refusal("A branch on a parameter cannot jump out of a `try` block. Move the jump after it.")

    def bound(self, label: int, test: Any) -> Any:
        """A comparison that must hold for a `while` loop to go on."""
        self.counting[label] |= type(test) is not Symbol
        return test

    def passes(self, label: int) -> Iterator[int]:
        """Those of a `while` loop."""
        tape, undecided = current.tape, 0
        guard = tape.guard
        for number in loop_items(itertools.count()):
            undecided += tape.guard is not guard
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


def loop_items(items: Iterable[Any]) -> Iterable[Any]:
    """Those of a `for` loop."""
    if type(items) is range and items[MOST_PASSES:]:
        raise _too_many_passes()
    return _counted_items(items) if current.tape.recording else items


def _counted_items(items: Iterable[Any]) -> Iterator[Any]:
    tape = current.tape
    depth, marked = tape.depth, None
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
            if tape.checked:  # The loop's body may have put them in doubt.
                use_checks.check_use(items, use_checks.ITERATION)
            if drawn:
                before_advance(items)
    finally:
        tape.depth = depth
        tape.loop_marks.append((tape.count, depth))


def _too_many_passes() -> InputError:
    return Refusal(f"The loops make more than {MOST_PASSES:,} passes, which is the limit. Check their bounds.")


def should_raise(kind: Any, statement: str) -> bool:
    """Whether a `raise` is to be carried out. One that depends on a parameter makes the results NaN instead.

    An InputError is about the template or its data, so it is always raised.
    """
    return kind is InputError or exceptions.should_raise(kind, f"The model stops here, with {statement}.")


def conditional_begin(test: Any) -> bool:
    """`a if test else b` is `end(a if begin(test) else None, b if turn() else None)`."""
    pending = branches.split(test.cell, {}) if type(test) is Symbol else bool(test)
    current.tape.pending.append(pending)
    return pending is not False


def conditional_else() -> bool:
    pending = current.tape.pending
    if type(other := pending[-1]) is bool:
        return not other
    pending[-1] = branches.suspend({})
    branches.resume(other)
    return True


def conditional_end(a: Any, b: Any) -> Any:
    if type(first := current.tape.pending.pop()) is bool:
        return a if first else b
    first.values[""] = a
    return branches.join(first, {"": b}, ("",))[""]


def short_circuit_begin(a: Any, truth: bool) -> bool:
    """`a and b` is `outcome(b if goes_on(a, True) else None, True)`; for `or`, with False."""
    tape = current.tape
    if type(a) is Symbol:
        tape.pending.append(branches.split(a.cell if truth else logical_not(a).cell, {"": a}))
        return True
    further = bool(a) is truth
    tape.pending.append(None if further else (a,))
    return further


def short_circuit_end(b: Any, truth: bool) -> Any:
    short = current.tape.pending.pop()
    if type(short) is not SuspendedPath:
        return b if short is None else short[0]
    if isinstance(b, NUMBERS) and bool(b) is not truth and (truth or isinstance(b, bool | np.bool_)):
        short.values[""] = b  # The outcome is known, as when a count of passes ends a loop.
    return branches.join(short, {"": b}, ("",))[""]


def logical_not(value: Any) -> Any:
    return Symbol(current.tape.record("logical_not", value.cell), TRUTH) if type(value) is Symbol else not value


def store_operand(value: Any) -> Any:
    """`a < b < c` is `a < hold(b) and held() < c`."""
    current.tape.compared_operand = value
    return value


def stored_operand() -> Any:
    return current.tape.compared_operand
