"""Objects that a branch on a parameter leaves unlike plain Python's, and the checks that keep them from being used.

A list may have a length that depends on the branch, an iterator may have been advanced on one side, and a dict that
was chosen from two others is a copy, which a change to them does not reach. Such an object is *in doubt*. That is
harmless while nothing reads it, as with a list that only one side goes on to use.

To check each use of each value is slow, so a function is first recorded without. If anything was in doubt, it is
recorded again with the checks of `rewriting_uses`, which refuse at the line that reads it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from runrecon.model.recording.catching import may_raise
from runrecon.model.recording.reaching import INERT, is_view, reachable
from runrecon.model.recording.symbols import UNKNOWN, Symbol
from runrecon.model.recording.tape import AS_TEXT, Refusal, current, is_ours

# The uses of a value. That of an attribute is a dot and its name.
ITEM, CONTAINS, LENGTH, SUM, ITERATION, OPERAND, CONTENTS = "[]", "in", "len", "sum", "for", "+", "contents"

GROWING = frozenset({".append", ".appendleft", ".extend", ".clear"})
BY_KEY = frozenset({ITEM, SUM, ".get", ".update", ".clear"})
IN_ANY_ORDER = BY_KEY | {CONTAINS, LENGTH, ".pop", ".setdefault"}
_OF_TEXT = frozenset({OPERAND, ".format", ".join"})


class Doubt(NamedTuple):
    value: Any  # Held so that its id stays its own
    reason: str
    allowed: frozenset[str]  # The uses that are right all the same


@dataclass(eq=False)
class Choice:
    """A container, with those that a branch chose it from and those that were chosen from it."""

    value: Any
    line: int
    sources: list["Choice"] = field(default_factory=list)
    results: list["Choice"] = field(default_factory=list)


def storage(value: Any) -> Any:
    """Return the object that holds an array's elements, which its views share. Anything else holds its own."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    return getattr(value, "_memory", value) if hasattr(type(value), "_memory") else value


def doubt(value: Any, reason: str, allowed: frozenset[str] = frozenset()) -> None:
    doubts, held = current.tape.doubts, storage(value)
    if id(held) in doubts:
        allowed &= doubts[id(held)].allowed
    doubts[id(held)] = Doubt(held, reason, allowed)


def cleared(container: Any) -> None:
    """Note that a container is emptied. If that is on every path, its length is not in doubt from then on."""
    tape = current.tape
    if not tape.waiting and id(container) in tape.doubts and ".clear" in tape.doubts[id(container)].allowed:
        tape.kept.append(tape.doubts.pop(id(container)))


def stands_in(result: Any, *sources: Any) -> None:
    """Note that the result is a copy, where plain Python would have one of the sources itself."""
    tape = current.tape
    line = tape.place()[1]
    made, *given = (
        tape.stand_ins.setdefault(id(held), Choice(held, line)) for held in map(storage, (result, *sources))
    )
    for source in given:
        made.sources.append(source)
        source.results.append(made)
        if inherited := tape.doubts.get(id(source.value)):
            doubt(result, inherited.reason, inherited.allowed)


def follows(memory: Any, source: Any) -> None:
    """Note that a memory is linked to another, which matters here if that one stands in for a NumPy array."""
    if id(source) in current.tape.stand_ins or id(source) in current.tape.doubts:
        stands_in(memory, source)


def changed(value: Any) -> None:
    """Put in doubt each container that plain Python might have changed along with this one."""
    tape = current.tape
    if not tape.stand_ins or (choice := tape.stand_ins.pop(id(storage(value)), None)) is None:
        return
    if tape.checked and (found := tape.doubts.get(id(choice.value))) and not found.allowed:
        raise Refusal(found.reason)
    for other in _aliases(choice):
        if not _kept_in_step(choice.value, other.value):
            doubt(
                other.value,
                f"The branch on a parameter in line {other.line} leaves a variable standing for one list, dict or "
                "NumPy array or another, and then one of them is changed and the other read. Assign a copy in the "
                "branch, or make the change there.",
            )
    for source in choice.sources:
        source.results.remove(choice)
    for result in choice.results:
        result.sources.remove(choice)


def may_be_same(a: Any, b: Any) -> bool:
    """Whether plain Python could have one object where these are two."""
    first, second = storage(a), storage(b)
    choice = current.tape.stand_ins.get(id(first))
    if choice and any(other.value is second for other in _aliases(choice)):
        return True
    return _kept_in_step(first, second) or id(first) in current.tape.doubts or id(second) in current.tape.doubts


def _kept_in_step(a: Any, b: Any) -> bool:
    return hasattr(type(a), "is_linked") and a.is_linked(b)


def _aliases(choice: Choice) -> set[Choice]:
    """Return what the container may be, and whatever else may be one of those."""
    return _closure(_closure([choice], "sources"), "results") - {choice}


def _closure(start: Iterable[Choice], direction: str) -> set[Choice]:
    found, waiting = set(), list(start)
    while waiting:
        if (choice := waiting.pop()) not in found:
            found.add(choice)
            waiting += getattr(choice, direction)
    return found


def defined(value: Any, has_value: Any, name: str, error: type = UnboundLocalError) -> Any:
    """Return the value of a variable or attribute. Where a branch has left it without one, the results are NaN."""
    if type(has_value) is Symbol:
        may_raise(error, f"Reading {name}")
        message = f"{name} has no value here, as a branch on a parameter passed it by. Give it one beforehand."
        current.tape.fail(message, (has_value == 0).cell)
    return value


def attribute_read(owner: Any, name: str) -> Any:
    """Return the owner, if reading this attribute of it gives what plain Python would."""
    return defined(used(owner, f".{name}"), current.tape.one_sided.get((id(owner), name)), name, AttributeError)


def used(value: Any, use: str) -> Any:
    """Return the value, if this use of it gives what plain Python would."""
    tape = current.tape
    if type(value) in INERT or not (tape.doubts or tape.printed) or is_ours(tape.frame.f_globals):
        return value
    if use == CONTENTS or (use == CONTAINS and not isinstance(value, dict)) or is_view(value):
        for part in reachable([value]):
            _check(part, CONTENTS)
    else:
        _check(value, use)
    return value


def summands(mapping: Any) -> list[Any]:
    """Return `mapping.values()`, for a sum."""
    return list(used(mapping, SUM).values())


def _check(value: Any, use: str) -> None:
    if isinstance(value, str):
        if AS_TEXT in value and use not in _OF_TEXT:
            raise Refusal(UNKNOWN + "its text can only be printed. Work with the number itself.")
        return
    found = current.tape.doubts.get(id(storage(value)))
    if found and use not in found.allowed:
        raise Refusal(found.reason)


def check_results(returned: Any) -> None:
    """Refuse a result that is in doubt. The order of a dict does not matter there."""
    for part in reachable([returned]):
        if not isinstance(part, str):
            _check(part, SUM)
