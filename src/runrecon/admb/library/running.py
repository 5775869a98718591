"""Running the sections of a ported model: on plain numbers, or to be recorded."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from runrecon.admb.conventions import DEV_PENALTY, DEV_WEIGHT
from runrecon.admb.library.algebra import mean
from runrecon.admb.library.arrays import flat
from runrecon.admb.library.functions import square, value
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.states import apply_changes
from runrecon.errors import InputError
from runrecon.model.recording.arrays import matching_indices
from runrecon.model.recording.sources import source_of

Section = Callable[..., None]
MOST_LINES, MOST_PASSES = 10_000_000, 500_000


class Frozen:
    """The objects as the set-up leaves them. Each evaluation takes a copy of its own."""

    def __init__(self, objects: Mapping[str, Any]) -> None:
        self.content = pickle.dumps(dict(objects), protocol=5)
        self.digest = hashlib.sha256(self.content).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Frozen({self.digest})"

    def thawed(self, others: Mapping[str, Any]) -> Objects:
        m = object.__new__(Objects)
        vars(m).update(pickle.loads(self.content), **others)
        return m


@dataclass
class Effort:
    """How many lines a section has run, and how many of those were passes of a while loop."""

    lines: int = 0
    passes: int = 0


@contextmanager
def plainly(section: Section, most_lines: int | None = None) -> Iterator[Effort]:
    """On plain numbers, with C++'s infinities, and an end to a loop that has none."""
    namespace, effort = section.__globals__, Effort()
    limit = min(most_lines or MOST_LINES, MOST_LINES)
    whiles = {i for i, text in enumerate(source_of(section).split("\n"), 1) if text.lstrip().startswith("while ")}  # type: ignore[arg-type]

    def line(frame: Any, event: str, argument: Any) -> Any:
        effort.lines += 1
        effort.passes += frame.f_lineno in whiles
        if effort.passes > MOST_PASSES:
            raise InputError(f"While loops have gone round {MOST_PASSES:,} times. Look for one that never ends.")
        if effort.lines > limit:
            raise InputError(f"{limit:,} statements have run in this section. Check the bounds of its loops.")
        return line

    def call(frame: Any, event: str, argument: Any) -> Any:
        return line if frame.f_globals is namespace else None

    outer = sys.gettrace()
    sys.settrace(call)
    try:
        with np.errstate(all="ignore"), matching_indices():
            yield effort
    finally:
        sys.settrace(outer)


def evaluate(m: Objects, procedure: Section, p: Mapping[str, Any], passes: int = 1, sd_phase: bool = False) -> None:
    """ADMB's evaluation of the objective. In all `passes` but the last, the parameters carry no derivative."""
    run = m._run
    resume(m, p)
    held = {name: run.parameters[name].phase < 1 for name in run.assigned}
    for remaining in reversed(range(passes)):
        penalty = set_parameters(m, p, held, constant=remaining > 0)
        run.sd_phase, run.components = sd_phase and not remaining, {}
        m._set(run.objective, np.float64(0))
        procedure(m)
        run.components = {run.objective: m._get(run.objective)} | run.components
        if penalty is not None:
            run.components[DEV_PENALTY] = penalty


def resume(m: Objects, p: Mapping[str, Any]) -> None:
    """Give the objects what ADMB's run has left in them by the current phase."""
    for name in m._run.assigned:
        m._fill(name, flat(p[name]))
    for phase, changes in m._run.carried.items():
        if phase == 1 or phase <= m.current_phase():
            apply_changes(m, changes)


def set_parameters(m: Objects, p: Mapping[str, Any], held: Mapping[str, np.ndarray], constant: bool = False) -> Any:
    """Set the parameters as ADMB does before an evaluation. Returns the dev_vectors' penalty, or None without one.

    Args:
        held: By parameter, a mask of the elements that keep the value that they have.
        constant: The values carry no derivative.
    """
    penalty = None
    for name, declared in m._run.parameters.items():
        if not declared.phase.size:
            continue
        values = flat(value(p[name]) if constant else p[name])
        if name in held and held[name].any():
            values = np.where(held[name], flat(m._get(name)), values)
        m._fill(name, values)
        if declared.dev and (active := m.active(name)) is not False:
            centre = mean(m._get(name)) if active else 0.0
            m._get(name)[:] = m._get(name) - centre
            penalty = (0.0 if penalty is None else penalty) + DEV_WEIGHT * square(centre)
    return penalty
