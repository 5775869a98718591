"""Running the sections of a ported model: on plain numbers, or to be recorded."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

from runrecon.admb.conventions import DEV_PENALTY, DEV_WEIGHT, Mask
from runrecon.admb.library.algebra import mean
from runrecon.admb.library.arrays import Scalar, flat
from runrecon.admb.library.functions import square, value
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.states import apply_changes
from runrecon.errors import InputError
from runrecon.model.recording.arrays import matching_indices
from runrecon.model.recording.sources import source_of

Section = Callable[..., None]
MOST_LINES = 10_000_000  # Statements that one section may run on plain numbers
MOST_PASSES = 500_000  # Passes of its while loops


class FrozenObjects:
    """The objects as the set-up leaves them. Each evaluation takes a copy of its own."""

    def __init__(self, objects: Mapping[str, Any]) -> None:
        self.content = pickle.dumps(dict(objects), protocol=5)
        self.digest = hashlib.sha256(self.content).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenObjects) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"FrozenObjects({self.digest})"

    def thaw(self, others: Mapping[str, Any]) -> Objects:
        """Return a new copy of the objects, with these others added."""
        m = object.__new__(Objects)
        vars(m).update(pickle.loads(self.content), **others)
        return m


@dataclass
class LineCount:
    """How many lines a section has run, and how many of those were passes of a while loop."""

    lines: int = 0
    passes: int = 0


@contextmanager
def unrecorded(section: Section, most_lines: int | None = None) -> Iterator[LineCount]:
    """Within the context, a section runs on plain numbers: with C++'s infinities, and a limit on its loops."""
    namespace = section.__globals__
    count = LineCount()
    limit = min(most_lines or MOST_LINES, MOST_LINES)
    source = source_of(section)  # type: ignore[arg-type]
    while_lines = {i for i, text in enumerate(source.split("\n"), 1) if text.lstrip().startswith("while ")}

    def on_line(frame: FrameType, event: str, argument: object) -> Any:
        count.lines += 1
        if frame.f_lineno in while_lines:
            count.passes += 1
        if count.passes > MOST_PASSES:
            raise InputError(f"While loops have gone round {MOST_PASSES:,} times. Look for one that never ends.")
        if count.lines > limit:
            raise InputError(f"{limit:,} statements have run in this section. Check the bounds of its loops.")
        return on_line

    def on_call(frame: FrameType, event: str, argument: object) -> Any:
        return on_line if frame.f_globals is namespace else None

    outer = sys.gettrace()
    sys.settrace(on_call)
    try:
        with np.errstate(all="ignore"), matching_indices():
            yield count
    finally:
        sys.settrace(outer)


def evaluate(m: Objects, procedure: Section, p: Mapping[str, Any], passes: int = 1, sd_phase: bool = False) -> None:
    """Evaluate the objective as ADMB does, and leave its components in `m._run.components`.

    Args:
        p: The parameters.
        passes: How often to run the procedure. In all passes but the last, the parameters carry no derivative.
        sd_phase: What `m.sd_phase()` returns in the last pass.
    """
    run = m._run
    resume(m, p)
    held = {name: run.parameters[name].phase < 1 for name in run.assigned}
    for remaining in reversed(range(passes)):
        penalty = set_parameters(m, p, held, constant=remaining > 0)
        run.sd_phase = sd_phase and not remaining
        run.components = {}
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


def set_parameters(m: Objects, p: Mapping[str, Any], held: Mapping[str, Mask], constant: bool = False) -> Scalar | None:
    """Set the parameters as ADMB does before an evaluation. Return the dev_vectors' penalty, or None.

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
            values = np.where(held[name], flat(m._get(name)), values)  # type: ignore[assignment]
        m._fill(name, values)
        if declared.dev and (active := m.active(name)) is not False:
            centre = mean(m._get(name)) if active else 0.0
            m._get(name)[:] = m._get(name) - centre
            penalty = (0.0 if penalty is None else penalty) + DEV_WEIGHT * square(centre)
    return penalty
