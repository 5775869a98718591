"""What is carried from one of ADMB's evaluations to the later ones, because it depends on the data and phases alone.

That is whatever two replays have in common, although their trial values and their numbers of evaluations differ.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runrecon.admb.identifiers import attribute
from runrecon.admb.library.replay import UNDEFINED_ERRORS, Replay
from runrecon.admb.library.source_lines import ModelCode
from runrecon.admb.library.states import State, changes_between, common, state_of
from runrecon.admb.library.trials import SPARE_LINES, Carried, Outputs, Trials, changed_outputs

USUAL_EVALUATIONS = 100  # In a phase, for a model that counts them
HUGE_COUNT = 10**6  # Evaluations, to test whether the count affects the result


class Counters(NamedTuple):
    """How a model counts its evaluations.

    Attributes:
        steps: What each evaluation adds to each counter.
        repeats: The evaluations in each phase of a replay.
        affects_result: The outputs depend on how high the count goes.
    """

    steps: dict[str, float]
    repeats: int = 1
    affects_result: bool = False


class CarryOver(NamedTuple):
    """What is carried from ADMB's run into the fit.

    Attributes:
        carried: The changes to the objects, by phase.
        outputs: Those of repeated evaluations with these changes.
        from_starts: The changes depend on the starts too.
    """

    carried: Carried
    outputs: list[Outputs]
    from_starts: bool


def count_evaluations(trials: Trials) -> Counters:
    """Find the counters. If there are any, `trials.admb` becomes a run with as many evaluations as ADMB might make."""
    steps = _counters(trials)
    if not steps:
        return Counters({})
    repeats = int(np.clip(SPARE_LINES // (trials.admb.lines * trials.last + 1), 1, USUAL_EVALUATIONS))
    try:
        longer = _with_counts(trials, trials.replay(1, repeats), steps)
        usual = trials.repeat_until_settled(longer)
    except UNDEFINED_ERRORS:  # As when the count is an index
        return Counters({})
    others = [trials.repeat_until_settled(trials.admb)[-1]]
    trials.admb = longer
    huge = longer.fork()
    for name, step in steps.items():
        setattr(huge.m, name, getattr(huge.m, name) + HUGE_COUNT * step)
    with contextlib.suppress(*UNDEFINED_ERRORS):
        others.append(trials.repeat_until_settled(huge)[-1])
    settled = not changed_outputs(*usual[-2:])
    return Counters(steps, repeats, settled and any(changed_outputs(usual[-1], other) for other in others))


def _counters(trials: Trials) -> dict[str, float]:
    """Return the numbers to which every evaluation adds the same whole number, each with that."""
    replay = trials.admb.fork()
    replay.evaluate(trials.point)
    names = [name for name, item in trials.state(replay).items() if isinstance(item, int | float)]
    steps: dict[str, float] = {}
    for _ in range(2):
        before = state_of(replay.m, names)
        replay.evaluate(trials.point)
        with np.errstate(all="ignore"):
            added = {name: getattr(replay.m, name) - before[name] for name in names}
            steps = {name: x for name, x in added.items() if x and x % 1 == 0 and x == steps.get(name, x)}
        names = [name for name in steps if name != attribute(trials.objective)]
        if not names:
            break
    return {name: steps[name] for name in names}


def _with_counts(trials: Trials, replay: Replay, steps: dict[str, float]) -> Replay:
    """Return the run, with each counter at one and the same high value in every phase."""
    for name, step in steps.items():
        count = vars(trials.m).get(name, 0) + step * (USUAL_EVALUATIONS * trials.last + 1)
        setattr(replay.m, name, count)
        for state in replay.ends:
            state[name] = count
    return replay


def choose_carry_over(trials: Trials, stale_objects: list[str], counters: Counters, theirs: list[Outputs]) -> CarryOver:
    """Return the least to carry that gives ADMB's outputs, `theirs`; or, if nothing does, the least of all.

    The less is carried, the more the model answers to the user's settings.
    """
    unsettled = changed_outputs(*theirs[-2:])
    least = None
    for carried, from_starts in _candidates(trials, stale_objects, counters):
        ours = trials.fresh_run(carried)
        choice = CarryOver(carried, trials.repeat_until_settled(ours), from_starts)
        least = least or choice
        wrong = [name for name in changed_outputs(choice.outputs[-1], theirs[-1]) if name not in unsettled]
        if not wrong or trials.objective in unsettled:
            return choice
        if wrong == [trials.objective] and trials.differ_by_constant(ours, trials.admb):
            return choice
    assert least
    return least


def _candidates(trials: Trials, stale_objects: list[str], counters: Counters) -> Iterator[tuple[Carried, bool]]:
    """Yield what might be carried, from the least to the most, each with whether it depends on the starts."""

    def replay(other_starts: bool) -> Replay:
        return _with_counts(trials, trials.replay(2, counters.repeats + 1, other_starts), counters.steps)

    other = replay(other_starts=True)
    between = ModelCode(trials.sections.between).names
    yield _in_common(trials, other, ({*stale_objects} | between) - counters.steps.keys()), False
    yield _in_common(trials, other, trials.watched), False
    yield _in_common(trials, replay(other_starts=False), trials.watched), True


def _in_common(trials: Trials, other: Replay, names: set[str]) -> Carried:
    """Return the changes to these objects that ADMB's run has in common with another, by phase."""
    setup = state_of(trials.m, trials.watched)
    estimated = {attribute(name): item.phase > 0 for name, item in trials.m._run.parameters.items()}
    names = names - {attribute(trials.objective), *(name for name, mask in estimated.items() if mask.all())}
    states: list[State] = [
        {name: common(first[name], second[name], setup.get(name)) for name in sorted(names & {*first} & {*second})}
        for first, second in zip(trials.admb.ends, other.ends, strict=True)
    ]
    # One program serves every phase, so a loop has the last phase's bounds in all. That changes only the search's path.
    bounds = {name: states[-1][name] for name in sorted(trials.code.bounds() & states[-1].keys())}
    carried, before = {}, setup
    for phase, state in enumerate(states, 1):
        now = state | bounds
        changes = changes_between(before, now)
        for name in changes.keys() & estimated.keys():
            if estimated[name].any():
                changes[name] = changes[name]._replace(where=changes[name].where & ~estimated[name])
        if changes:
            carried[phase] = changes
        before = now
    return carried
