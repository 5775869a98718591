"""Experiments on a ported model: an evaluation at the end of ADMB's run, beside one that starts afresh."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from runrecon.admb.conventions import Floats
from runrecon.admb.identifiers import attribute
from runrecon.admb.library.evaluation import resume
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.replay import UNDEFINED_ERRORS, FitSections, Point, Replay, far_point, near_point
from runrecon.admb.library.source_lines import ModelCode
from runrecon.admb.library.states import State, close, differing, numbers, state_of
from runrecon.errors import listing

MOST_REPEATS = 4  # Further evaluations at one point, for the outputs to settle
SPARE_LINES = 20_000  # The statements that each optional experiment may take, so that a large model has few
FAR_POINTS = 8
Carried = dict[int, dict[str, Any]]  # See `Run.carried`.
Outputs = dict[str, Floats]  # The objective, and the objects that are reported with SEs


class Trials:
    """The experiments at one distance from the starts. Any of them may raise one of `UNDEFINED_ERRORS`.

    Attributes:
        watched: The names that the procedure uses.
        point: The values of the parameters at which runs are compared.
        admb: ADMB's run, as it stands after its last phase and before the last REPORT_SECTION.
    """

    def __init__(self, m: Objects, sections: FitSections, size: float) -> None:
        self.m = m
        self.sections = sections
        self.size = size
        self.objective = m._run.objective
        self.last = m._run.last
        self.code = ModelCode(*sections)
        self.watched = ModelCode(sections.procedure).names
        self.start = near_point(m, 0.0, 0)
        self.point = near_point(m, size, 0)
        self.admb = self.replay(seed=1, repeats=1)

    def state(self, replay: Replay) -> State:
        return state_of(replay.m, self.watched)

    def replay(self, seed: int, repeats: int, other_starts: bool = False) -> Replay:
        """Return a run with trial values of its own in each phase. `other_starts` moves the fixed values too."""
        first = near_point(self.m, self.size, 1000 * seed, fixed_too=True) if other_starts else self.start
        points = [near_point(self.m, self.size, 1000 * seed + phase) for phase in range(1, self.last + 1)]
        return Replay(self.m, self.sections).run(first, points, repeats, self.watched)

    def fresh_run(self, carried: Carried) -> Replay:
        """Return a run that stands where each evaluation of the fit begins, in its last phase."""
        ours = Replay(self.m, self.sections)
        ours.m._run.phase, ours.m._run.carried = self.last, carried
        resume(ours.m, self.start)
        return ours

    def stale_objects(self) -> list[str]:
        """Return the objects whose values after an evaluation depend on ADMB's run, or its last report, before it."""
        ours, runs = self.fresh_run({}), [self.admb.fork()]
        reported = self.admb.fork()
        reported.end_phase(self.point)
        runs[0].set_parameters(self.point)
        if differing(self.state(runs[0]), self.state(reported)):
            runs.append(reported)
        for replay in ours, *runs:
            replay.evaluate(self.point, sd_phase=True)
        return [name for theirs in runs for name in differing(self.state(theirs), self.state(ours))]

    def repeat_until_settled(self, replay: Replay, point: Point | None = None) -> list[Outputs]:
        """Return the outputs of evaluations at one point, until they settle. The run stays where it is."""
        replay, point = replay.fork(), point or self.point
        found = [self._outputs(replay, point), self._outputs(replay, point)]
        while changed_outputs(*found[-2:]) and len(found) <= MOST_REPEATS:
            found.append(self._outputs(replay, point))
        return found

    def _outputs(self, replay: Replay, point: Point) -> Outputs:
        """Evaluate once more. The reported objects are as they would be were this the evaluation for the SEs."""
        reporting = replay
        if "sd_phase" in self.watched:
            reporting = replay.fork()
            reporting.evaluate(point, sd_phase=True)
        replay.evaluate(point)
        names = [name for name in self.m._run.reported if attribute(name) in self.watched]
        reported = {name: numbers(reporting.m._get(name)) for name in names}
        return {self.objective: numbers(replay.m._get(self.objective)), **reported}

    def differ_by_constant(self, first: Replay, second: Replay) -> bool:
        """Return whether the objectives of two runs are equally far apart at two points."""
        points = self.point, near_point(self.m, self.size, 1)
        values = np.array(
            [[self.repeat_until_settled(run, x)[-1][self.objective] for run in (first, second)] for x in points]
        )
        with np.errstate(all="ignore"):
            gaps = values[:, 0] - values[:, 1]
            return bool(np.abs(gaps[0] - gaps[1]) <= 1e-10 * np.abs(values).max())

    def far_evaluations(self) -> Iterator[tuple[Replay, Replay, Point]]:
        """Yield ADMB's run before and after each evaluation of a last phase that goes far afield and comes back."""
        count = min(FAR_POINTS, SPARE_LINES // (4 * self.admb.lines + 1))
        if not count:
            return
        replay = self.admb.fork()
        for point in [*(far_point(self.m, seed) for seed in range(count)), self.point]:
            before = replay.fork()
            try:
                replay.evaluate(point, most_lines=SPARE_LINES)
            except UNDEFINED_ERRORS:
                replay = before
            else:
                yield before, replay, point

    def far_runs(self) -> Iterator[Replay]:
        """Yield runs whose earlier phases end far from the starts."""
        count = min(FAR_POINTS, SPARE_LINES // (4 * self.last * self.admb.lines + 1)) if self.last > 1 else 0
        for seed in range(count):
            points = [far_point(self.m, seed)] * (self.last - 1) + [self.point]
            with contextlib.suppress(*UNDEFINED_ERRORS):
                yield Replay(self.m, self.sections).run(self.start, points, 1, set(), most_lines=SPARE_LINES)

    def causes(self, first: Replay, second: Replay, point: Point | None = None) -> list[str]:
        """Return the objects whose values in the second run, put into the first, change its next outputs."""
        point, given = point or self.point, self.state(second)
        usual = self._outputs(first.fork(), point)

        def bisect(names: list[str]) -> list[str]:
            mixed = first.fork()
            vars(mixed.m).update(copy.deepcopy({name: given[name] for name in names}))
            with contextlib.suppress(*UNDEFINED_ERRORS):
                if not changed_outputs(usual, self._outputs(mixed, point)):
                    return []
            if len(names) == 1:
                return names
            half = len(names) // 2
            return bisect(names[:half]) + bisect(names[half:]) or names

        suspects = [name for name in differing(self.state(first), given) if name in given]
        return (bisect(suspects) if suspects else []) or suspects

    def describe(self, names: Iterable[str]) -> str:
        """Return these objects as a message gives them, each with the lines that set it."""
        return listing((f"{name} (set at {self.code.place_of_assignment(name)})" for name in names), 4)


def changed_outputs(first: Outputs, second: Outputs) -> list[str]:
    """Return the names of the outputs that differ by more than rounding."""
    return [name for name, x in first.items() if x.shape != second[name].shape or not close(x, second[name]).all()]
