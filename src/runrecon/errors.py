"""The error that users see, and the phrases that messages share."""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral

MOST_FAULTS = 40


class InputError(ValueError):
    """Data, settings or a template that cannot be used. The message gives the place, value and remedy."""

    blameless = False  # True: though raised in a template, it is about the user's files, and names no template line.


def refuse(source: str, faults: Sequence[str]) -> None:
    """Raise one `InputError` for all of the faults in a source, if there are any."""
    if len(faults) == 1:
        raise InputError(f"{source}: {faults[0]}")
    if faults:
        lines = [f"{source} has {len(faults)} faults:", *(f"  - {fault}" for fault in faults[:MOST_FAULTS])]
        if len(faults) > MOST_FAULTS:
            lines.append(f"  ... and {len(faults) - MOST_FAULTS} more.")
        raise InputError("\n".join(lines))


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Return an argument as an int, or refuse it if it is not a whole number within these limits."""
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}, but must be a whole number {limits}.")
    return int(value)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Return the items as "a, b, c". Those beyond `most` are only counted."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def nearest(name: str, known: Iterable[object], cutoff: float = 0.6) -> str | None:
    """Return the known name that `name` most resembles, whatever its case, or None if none is close."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    matches = get_close_matches(name.casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else the choices."""
    known = list(known)
    match = nearest(str(name), known)
    if match:
        return f"Did you mean {match}?"
    return f"Choose from {listing(known, 30)}." if known else "There are none to choose from."
