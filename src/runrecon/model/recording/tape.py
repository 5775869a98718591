"""The record of one run of a function: each operation on symbols, filed under the place that made it.

A value is held as a *cell*, a complex number. A plain number is its real part. A symbol has its node's number
as the imaginary part. So one NumPy array holds both kinds, and NumPy's views and rearrangements serve for both.
No complex arithmetic is ever done.
"""

import itertools
import re
import sys
import threading
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType, SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Complex

from runrecon.errors import InputError
from runrecon.model.loading import place_of
from runrecon.model.recording.operations import UNGUARDED
from runrecon.model.recording.user_values import UserValue

Cells = Complex[np.ndarray, "..."]

HOOKS = "__runrecon__"  # The global name by which rewritten code refers to the module `hooks`
AS_TEXT = "<symbol>"  # What is printed for a symbol
MOST_OPERATIONS = 5_000_000
STALE = "This value comes from another run of a `loops` function. Keep such values in locals, and return them."

_origins = itertools.count(2**24, 2**24)  # Each tape numbers its nodes apart, so that a stray symbol is noticed.


class Refusal(InputError):
    """Something that plain Python can do and a recording cannot. A template cannot catch it and go on."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        if current.tape.recording:
            current.tape.refusals.append(self)

    def reached_template(self) -> bool:
        """Return whether it came as far as the user's code. NumPy may try a symbol as a number, then do without."""
        return any(_is_template(frame) for frame, _ in traceback.walk_tb(self.__traceback__))


def is_ours(namespace: dict[str, Any]) -> bool:
    """Return whether these are the globals of one of the package's modules, which are written for symbols."""
    return str(namespace.get("__name__")).startswith("runrecon.")


def flag_of(name: str) -> str:
    """Return the name of the variable in which rewritten code notes whether a local variable has a value."""
    return f"__has_{name}__"


def _is_template(frame: FrameType) -> bool:
    return HOOKS in frame.f_globals and not is_ours(frame.f_globals)


@dataclass(eq=False, slots=True)
class Failure:
    """One way in which a line can fail. Where any condition holds, the results are NaN."""

    message: str
    conditions: list[complex] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class OperationSite:
    """The nodes of one operation at one place in the source, which can later run as one array operation.

    Attributes:
        operation: A name in `JAX_FUNCTIONS`, "sum", "input", or a function from one flat vector to another.
        guarded: The last operand of each node says whether the node is reached.
        fan: The number of results of each node. They take consecutive node numbers.
        rows: The nodes recorded singly: each one's result and then its operands, all in one list.
        width: The length of one such row.
        chunks: The nodes recorded in bulk: their numbers, and a row of operands for each.
    """

    operation: str | Callable[..., Any]
    guarded: bool
    fan: int = 1
    rows: list[complex] = field(default_factory=list)
    width: int = 0
    chunks: list[tuple[np.ndarray, Cells]] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class CallContext:
    """A function as called along one chain of calls. A helper called from two places has two contexts.

    Attributes:
        positions: The source position of each of the function's instructions.
        by_offset: The operation sites by bytecode offset, which is the quick look-up.
        by_position: The operation sites, and the contexts of the functions that it calls, by source position.
    """

    positions: list[Any]
    by_offset: dict[tuple[Any, ...], OperationSite] = field(default_factory=dict)
    by_position: dict[tuple[Any, ...], Any] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class Guard:
    """The condition under which a stretch of code is reached: one side of a test, or a union of such `parts`."""

    cell: complex | None = None  # None: it is always reached.
    parent: "Guard | None" = None
    sibling: "Guard | None" = None
    test: complex | None = None  # Set on the side where the test holds
    parts: frozenset["Guard"] = frozenset()


class Tape:
    """The nodes of one run of a function, and the state of that run. Outside a run, `recording` is False."""

    def __init__(self, recording: bool, checked: bool = False) -> None:
        self.recording = recording
        self.checked = checked  # Each use of a value is checked. See `use_checks`.

        # The nodes, and the place in the template that is making them
        self.origin = next(_origins) if recording else 0  # Node numbers start after this one.
        self.count = self.origin  # The number of the last node
        self.limit = self.origin + MOST_OPERATIONS if recording else 0
        self.sites: list[OperationSite] = []
        self.frame: Any = SimpleNamespace(f_lasti=0, f_globals={})  # That of the innermost rewritten function
        self.context = CallContext([None])
        self.positions: dict[CodeType, list[Any]] = {}
        self.functions: dict[Any, Any] = {}  # What each function that was called is replaced with
        self.phases: Any = None  # A `Phases`, in an objective or a report

        # Loops
        self.loop_marks: list[tuple[int, int]] = []  # (nodes so far, depth) at each pass of a loop, and at its end
        self.depth = 0
        self.passes = 0
        self.longest_while = 0

        # Branches on parameters
        self.branched = False  # There has been one.
        self.guard = Guard()
        self.waiting = 0  # The number of suspended paths. While there are any, changes go in the journal.
        self.journal: Any = None  # The last `JournalEntry` of the present path
        self.epoch = object()  # Changes with the path. What was made in this epoch, no other path can see.
        self.logged: set[int] = set()  # The ids of the objects that need no further entry in this epoch
        self.sums: dict[complex, tuple[complex, complex, bool]] = {}  # By result: (left, right, subtracted)
        self.pending: list[Any] = []  # The tests of unfinished conditional expressions
        self.compared_operand: UserValue = None  # The middle operand of a chained comparison

        # Errors
        self.failures: dict[str, Failure] = {}  # One for each kind of message on each line
        self.path_failed = False  # The present path has raised an error, so its values do not matter.
        self.path_failure = ""  # That error's line and message
        self.handlers: list[Any] = []  # The open `TryBlock`s
        self.refusals: list[Refusal] = []

        # What may call for a second run, with checks
        self.implicit_code = False  # The template has code that Python can run with no call in the source.
        self.searched_namespaces: set[int] = set()  # The ids of those that have been searched for such code
        self.tracers: tuple[Any, Any] | None = None  # The trace functions for inside a branch, and outside
        self.taints: dict[int, Any] = {}  # By id, the `Taint` of each object that is not as Python would have it
        self.aliases: dict[int, Any] = {}  # By id, the `AliasNode` of each merged container and of its sources
        self.one_sided: dict[
            tuple[int, str], Any
        ] = {}  # By owner's id and name, the condition that an attribute is set
        self.kept: list[object] = []  # Those owners, so that their ids stay their own, and lists that were tainted
        self.stateful: dict[int, Any] = {}  # By id, the `OpaqueState` of each iterator or the like used in a branch
        self.printed = False  # A symbol has been turned into text.

    def record(self, operation: str, *operands: complex, tag: Hashable = None) -> complex:
        """Record one node and return its cell. A `tag` tells apart sites that share an instruction."""
        guard = None if operation in UNGUARDED else self.guard.cell
        key = self.frame.f_lasti, operation, guard is None, tag
        site = self.context.by_offset.get(key) or self._site(key, 1)
        self.count = count = self.count + 1
        if count > self.limit:
            raise self._too_many()
        cell = count * 1j
        row = (cell, *operands) if guard is None else (cell, *operands, guard)
        site.rows.extend(row)
        site.width = len(row)
        if self.waiting and operation in ("add", "subtract"):
            self.sums[cell] = operands[0], operands[1], operation == "subtract"
        return cell

    def record_many(
        self,
        operation: str | Callable[..., Any],
        operands: Complex[np.ndarray, "node operand"],
        fan: int = 1,
        tag: Hashable = None,
    ) -> Complex[np.ndarray, " result"]:
        """Record a node for each row of operands, and return the results' cells. The tape keeps `operands`."""
        guard = None if operation in UNGUARDED else self.guard.cell
        key = self.frame.f_lasti, operation, guard is None, tag
        site = self.context.by_offset.get(key) or self._site(key, fan)
        self.limit -= operands.size // 4  # A long sum counts for its terms too.
        self.check_limit(len(operands) * fan)
        numbers = np.arange(self.count + 1, self.count + 1 + len(operands) * fan)
        self.count += len(numbers)
        if guard is not None:
            operands = np.concatenate([operands, np.full((len(operands), 1), guard)], axis=1)
        site.chunks.append((numbers[::fan], operands))
        return numbers * 1j

    def check_limit(self, operations: int) -> None:
        """Raise an error if the tape has no room for so many more nodes."""
        if self.count + operations > self.limit:
            raise self._too_many()

    def fail(self, message: str, condition: complex = 1.0) -> None:
        """Make the results NaN where this point is reached and the condition holds."""
        if self.path_failed:
            return
        reached, (file, line) = self.guard.cell, self.place()
        place = f"{Path(file).name}, line {line}: "
        failure = self.failures.setdefault(place + re.sub(r"-?\d+", "", message), Failure(place + message))
        failure.conditions.append(condition if reached is None else self.record("logical_and", reached, condition))

    def fail_path(self, message: str) -> None:
        """Fail wherever this point is reached. The path runs on, but its values do not matter."""
        if not self.path_failed:
            self.fail(message)
            self.path_failed, self.path_failure = True, f"line {self.place()[1]}: {message}"

    def as_text(self) -> str:
        """Return what is shown for a value that is not known. A template may print it, and do no more with it."""
        self.printed |= not is_ours(self.frame.f_globals)
        return AS_TEXT

    def needs_checks(self) -> bool:
        """Return whether this recording can be trusted only once it has been made again with checks."""
        return not self.checked and bool(
            self.taints or self.kept or self.printed or (self.implicit_code and self.branched)
        )

    def place(self) -> tuple[str, int]:
        """Return the file and line of the template that is being run."""
        frame: FrameType | None = sys._getframe(1)
        while frame and not _is_template(frame):
            frame = frame.f_back
        return place_of(frame, frame.f_lineno) if frame else ("the template", 0)

    def enter(self, frame: FrameType) -> None:
        """Make a function that has just been called the place to which nodes are filed."""
        context, code = self.context, frame.f_code
        key = context.positions[self.frame.f_lasti // 2], id(code)
        if key not in context.by_position:
            if code not in self.positions:
                self.positions[code] = list(code.co_positions())
            context.by_position[key] = CallContext(self.positions[code])
        self.context, self.frame = context.by_position[key], frame

    def _site(self, key: tuple[Any, ...], fan: int) -> OperationSite:
        """Return the site for a key that is not in `by_offset` yet. It is made if its position is new."""
        # Python moves an instruction's offset as it warms up, but not its position in the source.
        context, (offset, operation, unguarded, _) = self.context, key
        place = context.positions[offset // 2], *key[1:]
        if place not in context.by_position:
            context.by_position[place] = OperationSite(operation, not unguarded, fan)
            self.sites.append(context.by_position[place])
        context.by_offset[key] = site = context.by_position[place]
        return site

    def _too_many(self) -> InputError:
        if not self.recording:
            return InputError(STALE)
        return Refusal(
            f"The model takes more than {MOST_OPERATIONS:,} operations on its parameters, which is the limit. Check "
            "that its loops end, or do the heaviest part on whole arrays with runrecon.apply."
        )


class _Current(threading.local):
    def __init__(self) -> None:
        self.tape = Tape(recording=False)


current = _Current()


@contextmanager
def using(tape: Tape) -> Iterator[None]:
    """Make this the thread's current tape for the length of the block."""
    outer, current.tape = current.tape, tape
    try:
        yield
    finally:
        current.tape = outer
