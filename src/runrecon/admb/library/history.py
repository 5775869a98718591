"""What a model's evaluations take from those before, as they can in ADMB, where no object is ever reset.

A fit needs an objective that depends on the parameters and the phase alone. ADMB's run is replayed at trial values,
and an evaluation at its end is compared with one that starts afresh. If the two differ:

- What comes from the data and the phases is carried over.
- What the evaluation just before has left is had by running the procedure several times, with no derivative but in
  the last. ADMB's last evaluations are at almost the same parameters.
- What depends on the path of ADMB's search gets a warning, and what depends on an earlier phase's estimates is refused.
"""

import contextlib
from dataclasses import dataclass, field
from itertools import chain, pairwise

import numpy as np

from runrecon.admb.library import doubts
from runrecon.admb.library.carrying import USUAL_EVALUATIONS, Counting, choose, count_evaluations
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.replay import UNDEFINED, Point, Replay, Sections, near
from runrecon.admb.library.states import close, differing, numbers, state_of
from runrecon.admb.library.trials import SPARE_LINES, Carried, Outputs, Trials, changed
from runrecon.admb.naming import attribute
from runrecon.errors import InputError, listing

TRIAL_SIZES = (0.4, 0.01, 0.0)  # How far from the starts the trial values are: the first at which the model is defined


@dataclass
class History:
    """`passes` are how many the objective and the reported objects need. See `Run` for `assigned` and `carried`."""

    assigned: tuple[str, ...]
    carried: Carried = field(default_factory=dict)
    passes: tuple[int, int] = (1, 1)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str = ""


def examine(m: Objects, sections: Sections, far_too: bool = True) -> History:
    """Return how to evaluate a model as ADMB does, from its objects as the set-up leaves them.

    Args:
        far_too: Also try values far from the starts. That takes most of the time, and can only add a warning.

    Raises:
        InputError: The objective depends on the estimates of an earlier phase.
    """
    start = near(m, 0.0, 0)
    for size in TRIAL_SIZES:
        try:
            trials = Trials(m, sections, size)
            if not size or np.isfinite(trials.admb.m._get(trials.objective)):
                history = _examine(trials, far_too)
                break
        except UNDEFINED:
            if not size:
                raise
            Replay(m, sections).run(start, [start], 0, set())  # A fault in ADMB's first evaluation is the model's own.
    if history.refusal:
        raise InputError(history.refusal)
    return history


def _examine(trials: Trials, far_too: bool) -> History:
    written = trials.code.assigned()
    history = History(tuple(x for x in trials.start if x in trials.admb.assigned or attribute(x) in written))
    stale, counting = trials.stale(), Counting({})
    if stale or trials.sections.between:
        counting = count_evaluations(trials)
        _follow(trials, history, stale, counting)
    if far_too and not (history.warnings or history.refusal):
        with doubts.collected([]):  # What happens only far from the starts calls for no notice.
            _look_far(trials, history, counting)
    return history


def _follow(trials: Trials, history: History, stale: list[str], counting: Counting) -> None:
    if counting.matters:
        history.warnings.append(
            f"In ADMB the result depends on how many evaluations its search makes, through "
            f"{trials.named(counting.steps)}. Here the count is that of {USUAL_EVALUATIONS} evaluations in each phase. "
            "Test current_phase() instead."
        )
    theirs = trials.repeated(trials.admb)
    history.carried, ours, from_starts = choose(trials, stale, counting, theirs)
    if from_starts:
        kept = trials.named(trials.culprits(trials.afresh({}), trials.afresh(history.carried)))
        history.notices.append(
            f"As in ADMB, the fit keeps {kept} from an earlier evaluation. That is worked out from the starts and "
            "fixed values in the model's own files, and the settings do not change it."
        )
    if changed(*ours[:2]):
        _count_passes(trials, history, ours)
    if trials.objective not in changed(*ours[-2:]):
        restless = set(changed(*theirs[-2:])) - {trials.objective}
        if wrong := [name for name in changed(ours[-1], theirs[-1]) if name not in restless]:
            _tell_of_difference(trials, history, wrong)
        _tell_of_last_report(trials, history, theirs[-1], restless)


def _count_passes(trials: Trials, history: History, found: list[Outputs]) -> None:
    """`found` are the outputs of repeated evaluations at one point, the second of which differs from the first."""
    before, after = trials.afresh(history.carried), trials.afresh(history.carried)
    after.evaluate(trials.point)
    blamed = trials.named(trials.culprits(before, after))
    changes = [changed(*pair) for pair in pairwise(found)]
    others = [[name for name in names if name != trials.objective] for names in changes]
    objective = 1 + sum(trials.objective in names for names in changes)
    reported = 1 + sum(map(bool, others))
    if trials.objective in changes[-1]:
        objective = 1
        history.warnings.append(
            f"In ADMB the objective depends on how many evaluations went before, through {blamed}: it keeps changing "
            "at the same parameters. Here each evaluation starts afresh. Reset what is added to."
        )
    elif objective > 1:
        history.notices.append(
            f"The objective uses values that the evaluation before left in ADMB; look at {blamed}. The procedure is "
            f"run {objective} times to match, and the fit may be slow or fail. Set them before use."
        )
    if growing := [name for name in others[-1] if not _is_settling(*(outputs[name] for outputs in found[-3:]))]:
        reported = 1
        history.warnings.append(
            f"In ADMB the reported {listing(growing, 6)} depends on how many evaluations went before; look at "
            f"{blamed}. Here it is from one. Reset what is added to."
        )
    elif reported > 1:
        history.notices.append(
            f"{listing(others[0], 6)}: computed from values that the evaluation before left, as in ADMB, and so are "
            f"their SEs. Look at {blamed}."
        )
    history.passes = objective, max(objective, reported)


def _is_settling(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(third - second).max() < 0.1 * np.abs(second - first).max())


def _tell_of_difference(trials: Trials, history: History, wrong: list[str]) -> None:
    """Warn of the outputs that differ from ADMB's whatever is carried, or refuse the model."""
    ours = trials.afresh(history.carried)
    ours.evaluate(trials.point)
    culprits = trials.culprits(ours, trials.admb)
    blamed = trials.named(culprits)
    if trials.objective not in wrong:
        history.warnings.append(
            f"In ADMB the reported {listing(wrong, 6)} comes from an earlier phase or evaluation; look at {blamed}. "
            "Here each evaluation starts afresh, so it differs. Set it in every evaluation."
        )
    elif _changes_in_last_phase(trials, culprits):
        _tell_of_path(history, blamed)
    elif trials.differ_by_constant(ours, trials.admb):
        also = f" So does the reported {listing(wrong[1:], 6)}." if wrong[1:] else ""
        history.warnings.append(
            f"In ADMB the objective keeps values from an earlier phase, through {blamed}. They add a constant to it, "
            f"so the estimates are the same but the objective differs.{also} Set them in every phase."
        )
    else:
        history.refusal = (
            f"The objective uses {blamed}, which in ADMB comes from the search of an earlier phase. That cannot be "
            "followed here. Fit the earlier phases as a model of their own, and give this value as data."
        )


def _changes_in_last_phase(trials: Trials, names: list[str]) -> bool:
    end, replay = state_of(trials.admb.m, names), trials.admb.fork()
    replay.evaluate(trials.point)
    if differing(end, state_of(replay.m, names)):
        return True
    return any(differing(end, state_of(after.m, names)) for _, after, _ in trials.wanderings())


def _tell_of_last_report(trials: Trials, history: History, theirs: Outputs, restless: set[str]) -> None:
    """ADMB runs the REPORT_SECTION between its last phase and its Hessian."""
    if not trials.admb.sections.report:
        return
    before = trials.admb.fork()
    before.evaluate(trials.point)
    after = before.fork()
    after.end_phase(trials.point)
    if not differing(trials.state(before), trials.state(after)):
        return
    names = set(changed(theirs, trials.repeated(after)[-1])) - restless
    if names - {trials.objective} or (names and not trials.differ_by_constant(before, after)):
        history.warnings.append(
            f"The REPORT_SECTION changes {trials.named(trials.culprits(before, after))}. ADMB runs it before it makes "
            "the .std file, which is then that of the changed model. Here the SEs and reported values are those of "
            "the model that was fitted."
        )


def _look_far(trials: Trials, history: History, counting: Counting) -> None:
    """Warn of an object that keeps its value on one side of a test of the parameters."""

    def differs(theirs: Replay, point: Point) -> bool:
        pair = trials.afresh(history.carried), theirs.fork()
        for replay in pair:
            for _ in range(history.passes[0]):
                replay.evaluate(point, most_lines=SPARE_LINES)
        values = [numbers(replay.m._get(trials.objective)) for replay in pair]
        return bool(np.isfinite(values).all() and not close(*values).all())

    last_phase = ((before, point) for before, _, point in trials.wanderings())
    earlier_phases = ((run, trials.point) for run in trials.far_runs()) if not counting.steps else ()
    for theirs, point in chain(last_phase, earlier_phases):
        with contextlib.suppress(*UNDEFINED):
            if differs(theirs, point):
                _tell_of_path(history, trials.named(trials.culprits(trials.afresh(history.carried), theirs, point)))
                return


def _tell_of_path(history: History, blamed: str) -> None:
    history.warnings.append(
        f"In ADMB the objective keeps values from earlier evaluations, through {blamed}, so it can depend on where the "
        "search has been. Here each evaluation starts afresh, and the results may differ. Set them in every case."
    )
