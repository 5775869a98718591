"""Objects that a branch on a parameter leaves unlike plain Python's, and the checks that keep them from being used.

A list may have a length that depends on the branch, an iterator may have been advanced on one side, and a dict that
was chosen from two others is a copy, which a change to them does not reach. Such an object is *tainted*. That is
harmless while nothing reads it, as with a list that only one side goes on to use.

To check each use of each value is slow, so a function is first recorded without. If anything was tainted, it is
recorded again with the checks of `rewrite_checks`, which refuse at the line that reads it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from runrecon.model.recording.exceptions import refuse_if_caught
from runrecon.model.recording.reachability import INERT, is_view, reachable
from runrecon.model.recording.symbols import UNKNOWN, Symbol
from runrecon.model.recording.tape import AS_TEXT, Refusal, current, is_ours
from runrecon.model.recording.user_values import UserValue

# The uses of a value. That of an attribute is a dot and its name.
ITEM, CONTAINS, LENGTH, SUM, ITERATION, OPERAND, CONTENTS = "[]", "in", "len", "sum", "for", "+", "contents"

# The uses that are still right for a list of unknown length, a dict with unknown keys, and one in unknown order
GROWING = frozenset({".append", ".appendleft", ".extend", ".clear"})
BY_KEY = frozenset({ITEM, SUM, ".get", ".update", ".clear"})
IN_ANY_ORDER = BY_KEY | {CONTAINS, LENGTH, ".pop", ".setdefault"}
_OF_TEXT = frozenset({OPERAND, ".format", ".join"})


class Taint(NamedTuple):
    """Why an object is not as plain Python would have it."""

    value: UserValue  # Held so that its id stays its own
    reason: str
    allowed: frozenset[str]  # The uses that are right all the same


@dataclass(eq=False)
class AliasNode:
    """A container in the graph of possible aliases: those that it was merged from, and those merged from it."""

    value: UserValue
    line: int
    sources: list["AliasNode"] = field(default_factory=list)
    results: list["AliasNode"] = field(default_factory=list)


def storage(value: object) -> UserValue:
    """Return the object that holds an array's elements, which its views share. Anything else holds its own."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    return getattr(value, "_memory", value) if hasattr(type(value), "_memory") else value


def taint(value: object, reason: str, allowed: frozenset[str] = frozenset()) -> None:
    """Mark an object so that any use of it but the allowed ones is refused, for this reason."""
    taints, held = current.tape.taints, storage(value)
    if id(held) in taints:
        allowed &= taints[id(held)].allowed
    taints[id(held)] = Taint(held, reason, allowed)


def note_cleared(container: object) -> None:
    """Note that a container is emptied. If that is on every path, its length is known from then on."""
    tape = current.tape
    if not tape.waiting and id(container) in tape.taints and ".clear" in tape.taints[id(container)].allowed:
        tape.kept.append(tape.taints.pop(id(container)))


def note_alias(result: object, *sources: object) -> None:
    """Note that the result is a copy, where plain Python would have one of the sources itself."""
    tape = current.tape
    line = tape.place()[1]
    made, *given = (
        tape.aliases.setdefault(id(held), AliasNode(held, line)) for held in map(storage, (result, *sources))
    )
    for source in given:
        made.sources.append(source)
        source.results.append(made)
        inherited = tape.taints.get(id(source.value))
        if inherited:
            taint(result, inherited.reason, inherited.allowed)


def note_link(memory: object, source: object) -> None:
    """Note that a memory is linked to another, which matters here if that one stands in for a NumPy array."""
    if id(source) in current.tape.aliases or id(source) in current.tape.taints:
        note_alias(memory, source)


def note_changed(value: object) -> None:
    """Taint each container that plain Python might have changed along with this one."""
    tape = current.tape
    node = tape.aliases.pop(id(storage(value)), None) if tape.aliases else None
    if node is None:
        return
    found = tape.taints.get(id(node.value))
    if tape.checked and found and not found.allowed:
        raise Refusal(found.reason)
    for other in _aliases(node):
        if not _are_linked(node.value, other.value):
            taint(
                other.value,
                f"The branch on a parameter in line {other.line} leaves a variable standing for one list, dict or "
                "NumPy array or another, and then one of them is changed and the other read. Assign a copy in the "
                "branch, or make the change there.",
            )
    for source in node.sources:
        source.results.remove(node)
    for result in node.results:
        result.sources.remove(node)


def may_be_same(a: object, b: object) -> bool:
    """Return whether plain Python could have one object where these are two."""
    first, second = storage(a), storage(b)
    node = current.tape.aliases.get(id(first))
    if node and any(other.value is second for other in _aliases(node)):
        return True
    return _are_linked(first, second) or id(first) in current.tape.taints or id(second) in current.tape.taints


def _are_linked(a: UserValue, b: UserValue) -> bool:
    """Return whether these are memories that repeat each other's writes."""
    return hasattr(type(a), "is_linked") and a.is_linked(b)


def _aliases(node: AliasNode) -> set[AliasNode]:
    """Return what the container may be, and whatever else may be one of those."""
    return _transitive_closure(_transitive_closure([node], "sources"), "results") - {node}


def _transitive_closure(start: Iterable[AliasNode], direction: str) -> set[AliasNode]:
    """Return the nodes that can be reached from these along their "sources" or their "results"."""
    found, waiting = set(), list(start)
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting += getattr(node, direction)
    return found


def check_defined(value: object, has_value: object, name: str, error: type = UnboundLocalError) -> UserValue:
    """Return the value of a variable or attribute. Where a branch has left it without one, the results are NaN."""
    if type(has_value) is Symbol:
        refuse_if_caught(error, f"Reading {name}")
        message = f"{name} has no value here, as a branch on a parameter passed it by. Give it one beforehand."
        current.tape.fail(message, (has_value == 0).cell)
    return value


def check_attribute(owner: object, name: str) -> UserValue:
    """Return the owner, if reading this attribute of it gives what plain Python would."""
    return check_defined(
        check_use(owner, f".{name}"), current.tape.one_sided.get((id(owner), name)), name, AttributeError
    )


def check_use(value: object, use: str) -> UserValue:
    """Return the value, if this use of it gives what plain Python would."""
    tape = current.tape
    if type(value) in INERT or not (tape.taints or tape.printed) or is_ours(tape.frame.f_globals):
        return value
    if use == CONTENTS or (use == CONTAINS and not isinstance(value, dict)) or is_view(value):
        for part in reachable([value]):
            _check(part, CONTENTS)
    else:
        _check(value, use)
    return value


def values_for_sum(mapping: object) -> list[UserValue]:
    """Return `mapping.values()`, for a sum."""
    return list(check_use(mapping, SUM).values())


def _check(value: object, use: str) -> None:
    if isinstance(value, str):
        if AS_TEXT in value and use not in _OF_TEXT:
            raise Refusal(UNKNOWN + "its text can only be printed. Work with the number itself.")
        return
    found = current.tape.taints.get(id(storage(value)))
    if found and use not in found.allowed:
        raise Refusal(found.reason)


def check_results(returned: object) -> None:
    """Refuse a result that is tainted. The order of a dict does not matter there."""
    for part in reachable([returned]):
        if not isinstance(part, str):
            _check(part, SUM)
