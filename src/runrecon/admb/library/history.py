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

from runrecon.admb.conventions import Floats
from runrecon.admb.identifiers import attribute
from runrecon.admb.library.carry_over import USUAL_EVALUATIONS, Counters, choose_carry_over, count_evaluations
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.replay import UNDEFINED_ERRORS, FitSections, Point, Replay, near_point
from runrecon.admb.library.source_lines import collect_warnings
from runrecon.admb.library.states import close, differing, numbers, state_of
from runrecon.admb.library.trials import SPARE_LINES, Carried, Outputs, Trials, changed_outputs
from runrecon.errors import InputError, listing

TRIAL_SIZES = (0.4, 0.01, 0.0)  # How far from the starts the trial values are: the first at which the model is defined


@dataclass
class History:
    """How to evaluate a model as ADMB does, and what to tell the user of that.

    Attributes:
        assigned: See `Run`.
        carried: See `Run`.
        passes: How many runs of the procedure the objective needs, and how many the reported objects need.
        refusal: Why the model cannot be fitted, if it cannot.
    """

    assigned: tuple[str, ...]
    carried: Carried = field(default_factory=dict)
    passes: tuple[int, int] = (1, 1)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str = ""


def examine(m: Objects, sections: FitSections, try_far_points: bool = True) -> History:
    """Return how to evaluate a model as ADMB does, from its objects as the set-up leaves them.

    Args:
        try_far_points: Also try values far from the starts. That takes most of the time, and only adds a warning.

    Raises:
        InputError: The objective depends on the estimates of an earlier phase.
    """
    start = near_point(m, 0.0, 0)
    for size in TRIAL_SIZES:
        try:
            trials = Trials(m, sections, size)
            if not size or np.isfinite(trials.admb.m._get(trials.objective)):
                history = _examine(trials, try_far_points)
                break
        except UNDEFINED_ERRORS:
            if not size:
                raise
            Replay(m, sections).run(start, [start], 0, set())  # A fault in ADMB's first evaluation is the model's own.
    if history.refusal:
        raise InputError(history.refusal)
    return history


def _examine(trials: Trials, try_far_points: bool) -> History:
    written = trials.code.assigned()
    history = History(tuple(x for x in trials.start if x in trials.admb.assigned or attribute(x) in written))
    stale_objects = trials.stale_objects()
    counters = Counters({})
    if stale_objects or trials.sections.between:
        counters = count_evaluations(trials)
        _match_admb(trials, history, stale_objects, counters)
    if try_far_points and not (history.warnings or history.refusal):
        with collect_warnings([]):  # What happens only far from the starts calls for no notice.
            _try_far_points(trials, history, counters)
    return history


def _match_admb(trials: Trials, history: History, stale_objects: list[str], counters: Counters) -> None:
    """Choose what to carry and how many passes to make, and warn of what still differs from ADMB's run."""
    if counters.affects_result:
        history.warnings.append(
            f"In ADMB the result depends on how many evaluations its search makes, through "
            f"{trials.describe(counters.steps)}. Here the count is that of {USUAL_EVALUATIONS} evaluations in each "
            "phase. Test current_phase() instead."
        )
    theirs = trials.repeat_until_settled(trials.admb)
    history.carried, ours, from_starts = choose_carry_over(trials, stale_objects, counters, theirs)
    if from_starts:
        kept = trials.describe(trials.causes(trials.fresh_run({}), trials.fresh_run(history.carried)))
        history.notices.append(
            f"As in ADMB, the fit keeps {kept} from an earlier evaluation. That is worked out from the starts and "
            "fixed values in the model's own files, and the settings do not change it."
        )
    if changed_outputs(*ours[:2]):
        _count_passes(trials, history, ours)
    if trials.objective not in changed_outputs(*ours[-2:]):
        unsettled = set(changed_outputs(*theirs[-2:])) - {trials.objective}
        wrong = [name for name in changed_outputs(ours[-1], theirs[-1]) if name not in unsettled]
        if wrong:
            _warn_of_difference(trials, history, wrong)
        _warn_of_last_report(trials, history, theirs[-1], unsettled)


def _count_passes(trials: Trials, history: History, found: list[Outputs]) -> None:
    """Set `history.passes` from the outputs of repeated evaluations at one point, whose first two differ."""
    before, after = trials.fresh_run(history.carried), trials.fresh_run(history.carried)
    after.evaluate(trials.point)
    objects = trials.describe(trials.causes(before, after))
    changes = [changed_outputs(*pair) for pair in pairwise(found)]
    others = [[name for name in names if name != trials.objective] for names in changes]
    objective = 1 + sum(trials.objective in names for names in changes)
    reported = 1 + sum(map(bool, others))
    if trials.objective in changes[-1]:
        objective = 1
        history.warnings.append(
            f"In ADMB the objective depends on how many evaluations went before, through {objects}: it keeps changing "
            "at the same parameters. Here each evaluation starts afresh. Reset what is added to."
        )
    elif objective > 1:
        history.notices.append(
            f"The objective uses values that the evaluation before left in ADMB; look at {objects}. The procedure is "
            f"run {objective} times to match, and the fit may be slow or fail. Set them before use."
        )
    growing = [name for name in others[-1] if not _is_settling(*(outputs[name] for outputs in found[-3:]))]
    if growing:
        reported = 1
        history.warnings.append(
            f"In ADMB the reported {listing(growing, 6)} depends on how many evaluations went before; look at "
            f"{objects}. Here it is from one. Reset what is added to."
        )
    elif reported > 1:
        history.notices.append(
            f"{listing(others[0], 6)}: computed from values that the evaluation before left, as in ADMB, and so are "
            f"their SEs. Look at {objects}."
        )
    history.passes = objective, max(objective, reported)


def _is_settling(first: Floats, second: Floats, third: Floats) -> bool:
    """Return whether three successive values converge quickly."""
    with np.errstate(all="ignore"):
        return bool(np.abs(third - second).max() < 0.1 * np.abs(second - first).max())


def _warn_of_difference(trials: Trials, history: History, wrong: list[str]) -> None:
    """Warn of the outputs that differ from ADMB's whatever is carried, or refuse the model."""
    ours = trials.fresh_run(history.carried)
    ours.evaluate(trials.point)
    causes = trials.causes(ours, trials.admb)
    objects = trials.describe(causes)
    if trials.objective not in wrong:
        history.warnings.append(
            f"In ADMB the reported {listing(wrong, 6)} comes from an earlier phase or evaluation; look at {objects}. "
            "Here each evaluation starts afresh, so it differs. Set it in every evaluation."
        )
    elif _changes_in_last_phase(trials, causes):
        _warn_of_path(history, objects)
    elif trials.differ_by_constant(ours, trials.admb):
        also = f" So does the reported {listing(wrong[1:], 6)}." if wrong[1:] else ""
        history.warnings.append(
            f"In ADMB the objective keeps values from an earlier phase, through {objects}. They add a constant to it, "
            f"so the estimates are the same but the objective differs.{also} Set them in every phase."
        )
    else:
        history.refusal = (
            f"The objective uses {objects}, which in ADMB comes from the search of an earlier phase. That cannot be "
            "followed here. Fit the earlier phases as a model of their own, and give this value as data."
        )


def _changes_in_last_phase(trials: Trials, names: list[str]) -> bool:
    """Return whether any of these objects changes in an evaluation of the last phase."""
    end, replay = state_of(trials.admb.m, names), trials.admb.fork()
    replay.evaluate(trials.point)
    if differing(end, state_of(replay.m, names)):
        return True
    return any(differing(end, state_of(after.m, names)) for _, after, _ in trials.far_evaluations())


def _warn_of_last_report(trials: Trials, history: History, theirs: Outputs, unsettled: set[str]) -> None:
    """Warn if the REPORT_SECTION changes the model, as ADMB runs it before it takes its Hessian."""
    if not trials.admb.sections.report:
        return
    before = trials.admb.fork()
    before.evaluate(trials.point)
    after = before.fork()
    after.end_phase(trials.point)
    if not differing(trials.state(before), trials.state(after)):
        return
    names = set(changed_outputs(theirs, trials.repeat_until_settled(after)[-1])) - unsettled
    if names - {trials.objective} or (names and not trials.differ_by_constant(before, after)):
        history.warnings.append(
            f"The REPORT_SECTION changes {trials.describe(trials.causes(before, after))}. ADMB runs it before it makes "
            "the .std file, which is then that of the changed model. Here the SEs and reported values are those of "
            "the model that was fitted."
        )


def _try_far_points(trials: Trials, history: History, counters: Counters) -> None:
    """Warn of an object that keeps its value on one side of a test of the parameters."""

    def differs(theirs: Replay, point: Point) -> bool:
        pair = trials.fresh_run(history.carried), theirs.fork()
        for replay in pair:
            for _ in range(history.passes[0]):
                replay.evaluate(point, most_lines=SPARE_LINES)
        values = [numbers(replay.m._get(trials.objective)) for replay in pair]
        return bool(np.isfinite(values).all() and not close(*values).all())

    last_phase = ((before, point) for before, _, point in trials.far_evaluations())
    earlier_phases = ((run, trials.point) for run in trials.far_runs()) if not counters.steps else ()
    for theirs, point in chain(last_phase, earlier_phases):
        with contextlib.suppress(*UNDEFINED_ERRORS):
            if differs(theirs, point):
                _warn_of_path(history, trials.describe(trials.causes(trials.fresh_run(history.carried), theirs, point)))
                return


def _warn_of_path(history: History, objects: str) -> None:
    history.warnings.append(
        f"In ADMB the objective keeps values from earlier evaluations, through {objects}, so it can depend on where "
        "the search has been. Here each evaluation starts afresh, and the results may differ. Set them in every case."
    )
