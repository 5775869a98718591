"""What rewritten code calls in place of Python's own tests, jumps and loops. See `rewriting` for the forms."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from runrecon.errors import InputError
from runrecon.model.recording import catching, checking, paths
from runrecon.model.recording.journal import MISSING, advancing
from runrecon.model.recording.kinds import TRUTH
from runrecon.model.recording.paths import Path
from runrecon.model.recording.symbols import NUMBERS, Symbol
from runrecon.model.recording.tape import Refusal, current

MOST_PASSES = 10_000_000  # Of all loops together
MOST_WHILE_PASSES = 1_000_000
UNDECIDED_PASSES = 100  # Of a `while` whose end depends on a parameter
COUNTED_PASSES = 1000  # Of one whose test also has a plain bound, as in `while error > 1e-9 and passes < 500`

SKIP, TAKE, BOTH = range(3)
RETURN = 0  # The label of a function's end
RESULT = "__result__"  # The variable that holds what it returns


class Call:
    """One call of a rewritten function, and its paths that wait at a label further on."""

    __slots__ = ("counting", "frame", "live", "outer", "waiting")

    def __init__(self) -> None:
        tape = current.tape
        self.outer = tape.frame, tape.context, len(tape.pending)
        self.frame: Any = sys._getframe(1)
        self.waiting: dict[int, list[Path]] = {}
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
        self.waiting.setdefault(-label, []).append(paths.split(test.cell, dict(self.frame.f_locals)))
        return BOTH

    def turn(self, label: int, names: tuple[str, ...]) -> list[Any]:
        """From the first side of an `if` to the second."""
        if self.live:
            self.leave(label)
        return self.arrive(-label, names)

    def leave(self, label: int) -> None:
        self.waiting.setdefault(label, []).append(paths.set_aside(dict(self.frame.f_locals)))
        self.live = False

    def arrive(self, label: int, names: tuple[str, ...]) -> list[Any]:
        """Take up the paths that wait here. Returns the values of the variables."""
        values = dict(self.frame.f_locals)
        for path in reversed(self.waiting.pop(label, ())):
            values = paths.join(path, values, names) if self.live else paths.resume(path)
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
        for number in each(itertools.count()):
            undecided += tape.guard is not guard
            guard = tape.guard
            limit = COUNTED_PASSES if self.counting.get(label) else UNDECIDED_PASSES
            if undecided > limit:
                remedy = f"A plain bound on its passes, as in `passes < 500`, allows up to {COUNTED_PASSES:,}."
                tape.doom(
                    f"This loop needs more than {limit:,} passes, and no more are recorded of one whose end depends "
                    f"on the parameters. {remedy if limit < COUNTED_PASSES else 'Make it end sooner.'}"
                )
                return
            tape.longest_while = max(tape.longest_while, number)
            self.counting[label] = False
            if number > MOST_WHILE_PASSES:
                raise Refusal(f"This loop has not ended after {MOST_WHILE_PASSES:,} passes, which is the limit.")
            yield number


def each(items: Iterable[Any]) -> Iterable[Any]:
    """Those of a `for` loop."""
    if type(items) is range and items[MOST_PASSES:]:
        raise _too_many_passes()
    return _marked(items) if current.tape.recording else items


def _marked(items: Iterable[Any]) -> Iterator[Any]:
    tape = current.tape
    depth, marked = tape.depth, None
    drawn = hasattr(items, "__next__")
    tape.depth += 1
    try:
        for item in advancing(items) if drawn else items:
            tape.passes += 1
            if tape.passes > MOST_PASSES:
                raise _too_many_passes()
            if tape.count != marked:
                marked = tape.count
                tape.ticks.append((marked, depth))
            yield item
            if tape.checked:  # The loop's body may have put them in doubt.
                checking.used(items, checking.ITERATION)
            if drawn:
                advancing(items)
    finally:
        tape.depth = depth
        tape.ticks.append((tape.count, depth))


def _too_many_passes() -> InputError:
    return Refusal(f"The loops make more than {MOST_PASSES:,} passes, which is the limit. Check their bounds.")


def raises(kind: Any, statement: str) -> bool:
    """Whether a `raise` is to be carried out. One that depends on a parameter makes the results NaN instead.

    An InputError is about the template or its data, so it is always raised.
    """
    return kind is InputError or catching.raises(kind, f"The model stops here, with {statement}.")


def begin(test: Any) -> bool:
    """`a if test else b` is `end(a if begin(test) else None, b if turn() else None)`."""
    pending = paths.split(test.cell, {}) if type(test) is Symbol else bool(test)
    current.tape.pending.append(pending)
    return pending is not False


def turn() -> bool:
    pending = current.tape.pending
    if type(other := pending[-1]) is bool:
        return not other
    pending[-1] = paths.set_aside({})
    paths.resume(other)
    return True


def end(a: Any, b: Any) -> Any:
    if type(first := current.tape.pending.pop()) is bool:
        return a if first else b
    first.values[""] = a
    return paths.join(first, {"": b}, ("",))[""]


def goes_on(a: Any, truth: bool) -> bool:
    """`a and b` is `outcome(b if goes_on(a, True) else None, True)`; for `or`, with False."""
    tape = current.tape
    if type(a) is Symbol:
        tape.pending.append(paths.split(a.cell if truth else negation(a).cell, {"": a}))
        return True
    further = bool(a) is truth
    tape.pending.append(None if further else (a,))
    return further


def outcome(b: Any, truth: bool) -> Any:
    short = current.tape.pending.pop()
    if type(short) is not Path:
        return b if short is None else short[0]
    if isinstance(b, NUMBERS) and bool(b) is not truth and (truth or isinstance(b, bool | np.bool_)):
        short.values[""] = b  # The outcome is known, as when a count of passes ends a loop.
    return paths.join(short, {"": b}, ("",))[""]


def negation(value: Any) -> Any:
    return Symbol(current.tape.one("logical_not", value.cell), TRUTH) if type(value) is Symbol else not value


def hold(value: Any) -> Any:
    """`a < b < c` is `a < hold(b) and held() < c`."""
    current.tape.held = value
    return value


def held() -> Any:
    return current.tape.held
