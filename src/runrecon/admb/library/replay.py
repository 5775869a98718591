"""ADMB's run replayed on plain numbers, with trial values of the parameters in place of its search.

In each phase ADMB runs the BETWEEN_PHASES_SECTION, evaluates the objective many times, and runs the REPORT_SECTION.
Before an evaluation it sets the parameters that are being estimated, and every other object stays as it was left.
"""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from runrecon.admb.library.evaluation import Section, set_parameters, unrecorded
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.states import State, close, copied, numbers, state_of
from runrecon.admb.library.text import Stream, stop
from runrecon.model.recording.arrays import Indexed

Point = Mapping[str, Any]  # Every element of each parameter
UNDEFINED_ERRORS = (ArithmeticError, LookupError, ValueError)  # What a model may raise at trial values
LONGEST_REPORT = 100_000  # Statements. A longer REPORT_SECTION is a projection, and is left out of a replay.


class FitSections(NamedTuple):
    """The sections that run once the fit has begun."""

    procedure: Section
    between: Section | None
    report: Section | None


class _NullStream(Stream):
    def write(self, *items: Any) -> None:
        pass


class Replay:
    """One run, on its own copy of the objects.

    Attributes:
        assigned: The parameters that the model has changed.
        ends: The watched objects at the end of each phase so far.
        lines: The number of statements in the last evaluation.
    """

    def __init__(self, m: Objects, sections: FitSections) -> None:
        self.m = copied(m)
        self.sections = sections
        self.assigned: set[str] = set()
        self.ends: list[State] = []
        self.lines = 0

    def fork(self) -> "Replay":
        """Return a run that goes on from here by itself."""
        return Replay(self.m, self.sections)

    def run(
        self, first: Point, points: list[Point], repeats: int, watched: set[str], most_lines: int | None = None
    ) -> "Replay":
        """Go through the phases, each with `repeats` evaluations at its point, after one at `first`."""
        for name, values in first.items():
            self.m._fill(name, values)
        for phase, point in enumerate(points, 1):
            if phase > 1:
                self.end_phase(points[phase - 2])
            self.begin_phase(phase)
            if phase == 1:
                self.evaluate({name: Indexed(numbers(self.m._get(name))) for name in first})
            for _ in range(repeats):
                self.evaluate(point, most_lines=most_lines)
            self.ends.append(copy.deepcopy(state_of(self.m, watched)))
        return self

    def begin_phase(self, phase: int) -> None:
        """Enter a phase, and run the BETWEEN_PHASES_SECTION."""
        run, between = self.m._run, self.sections.between
        run.phase = phase
        if between:
            run.between_phases = True
            with self._noting_assignments(), unrecorded(between):
                between(self.m)
            run.between_phases = False

    def evaluate(self, point: Point, sd_phase: bool = False, most_lines: int | None = None) -> None:
        """Run the procedure once at this point."""
        m, procedure = self.m, self.sections.procedure
        self.set_parameters(point)
        m._run.sd_phase = sd_phase
        m._set(m._run.objective, np.float64(0))
        # If the model stops where the fit goes, the fit tells of it.
        with self._noting_assignments(), unrecorded(procedure, most_lines) as count, contextlib.suppress(stop):
            procedure(m)
        m._run.sd_phase = False
        m._run.components = {}
        self.lines = count.lines

    def end_phase(self, point: Point) -> None:
        """Run the REPORT_SECTION. One that does not get to its end changes nothing, and is not tried again."""
        report, before = self.sections.report, self.m
        if report:
            self.m = copied(before)
            try:
                with self._noting_assignments(), unrecorded(report, LONGEST_REPORT):
                    report(self.m, _NullStream())
            except Exception:  # The fit does not depend on its success, and the .rep file tells of a failure.
                self.m = before
                self.sections = self.sections._replace(report=None)
        self.set_parameters(point)

    def set_parameters(self, point: Point) -> None:
        """Set the parameters that are being estimated. The others keep their values."""
        run = self.m._run
        phases = {name: run.phases.get(name, declared.phase) for name, declared in run.parameters.items()}
        now = run.phase
        assert now is not None  # A replay is never recorded.
        with np.errstate(all="ignore"):
            set_parameters(self.m, point, {name: (first < 1) | (first > now) for name, first in phases.items()})

    @contextlib.contextmanager
    def _noting_assignments(self) -> Iterator[None]:
        before = {name: numbers(self.m._get(name)) for name in self.m._run.parameters}
        yield
        self.assigned |= {name for name, old in before.items() if not close(old, numbers(self.m._get(name))).all()}


def near_point(m: Objects, size: float, seed: int, fixed_too: bool = False) -> Point:
    """Return the starts, each moved within its bounds by up to this share of its value or of its room."""
    point, random = {}, np.random.default_rng(seed)
    for name, declared in m._run.parameters.items():
        x = numbers(m._get(name))
        if x.size:
            estimated = declared.phase > 0
            lower, upper = np.where(estimated, declared.lower, -np.inf), np.where(estimated, declared.upper, np.inf)
            reach = np.minimum(np.abs(x) + 0.1, upper - lower)
            step = size * reach * random.uniform(-1, 1, x.size)
            step = np.where((lower < x + step) & (x + step < upper), step, -step)
            inside = (lower < x + step) & (x + step < upper)
            point[name] = Indexed(np.where(inside & (estimated | fixed_too), x + step, x))
    return point


def far_point(m: Objects, seed: int) -> Point:
    """Return values of the estimated parameters from anywhere that a search might go."""
    point, random = {}, np.random.default_rng(seed // 2)
    for name, declared in m._run.parameters.items():
        x = numbers(m._get(name))
        if x.size:
            reach = 10 * (np.abs(x) + 1)
            lower, upper = np.maximum(declared.lower, x - reach), np.minimum(declared.upper, x + reach)
            share = random.uniform(size=x.size)
            share = 1 - share if seed % 2 else share  # Each second point lies opposite the one before.
            point[name] = Indexed(np.where(declared.phase > 0, lower + share * (upper - lower), x))
    return point
