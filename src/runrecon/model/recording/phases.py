"""The phase of estimation, as a recorded function sees it. It is a symbol, so one program serves every phase."""

from dataclasses import dataclass, field

import numpy as np

from runrecon.errors import InputError, suggestion
from runrecon.model.recording.tape import current
from runrecon.model.recording.user_values import UserValue
from runrecon.model.values import Layout, element_names, size_of

Schedule = tuple[Layout, tuple[int, ...]]  # The parameters, and the phase of each element: 0 if it is fixed


@dataclass
class Phases:
    """The phases of estimation during one recording.

    Attributes:
        first: The phase in which each block and each element is first estimated, or 0 if it never is.
        last: The last phase.
        current: The current phase: a symbol, or 1 if there is only one.
        reached: The results of `has_reached`, so that each test is recorded once.
    """

    first: dict[str, int]
    last: int
    current: UserValue
    reached: dict[int, UserValue] = field(default_factory=dict)

    @classmethod
    def of(cls, schedule: Schedule, phase: UserValue) -> "Phases":
        """Return the phases of a schedule. Without a symbol for it, the current one is the first."""
        layout, phases = schedule
        first = dict(zip(element_names(layout), phases, strict=True))
        last = max([1, *phases])
        start = 0
        for name, axes in layout:
            stop = start + size_of(axes)
            first[name] = min(filter(None, phases[start:stop]), default=0)
            start = stop
        if last == 1 or phase is None:
            return cls(first, last, 1)
        return cls(first, last, np.minimum(phase, last))

    def has_reached(self, phase: int) -> UserValue:
        """Return whether the search is in this phase or a later one, as a bool or a symbol."""
        if phase not in self.reached:
            self.reached[phase] = phase == 1 or (phase > 1 and self.current >= phase)
        return self.reached[phase]


def _phases() -> Phases:
    if current.tape.phases is None:
        raise InputError("The phase is known only in an objective() or report() that is marked with runrecon.loops.")
    return current.tape.phases


def current_phase() -> UserValue:
    """Return the phase of estimation, from 1. After the search it is the last."""
    return _phases().current


def last_phase() -> UserValue:
    """Return whether every parameter that is ever estimated is being estimated."""
    return _phases().has_reached(_phases().last)


def active(name: str) -> UserValue:
    """Return whether a parameter is being estimated in this phase: any element of a block, or one such as "q[3]"."""
    phases = _phases()
    if not isinstance(name, str) or name not in phases.first:
        raise InputError(f"active() takes a parameter's name, not {name!r}. {suggestion(name, phases.first)}")
    return phases.has_reached(phases.first[name])
