"""Which steps bear on the fit, and so what becomes of those that have no translation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from runrecon.admb.porting.steps import FIT, Routine, Step, Variable, every, reached

_READING = "it reads a file after the fit has begun. Read it in the DATA_SECTION"


@dataclass
class Verdict:
    """`blocking` are the problems that every fit meets. The other lists are of what a user should know."""

    blocking: list[Step]
    accumulating: list[Variable]
    fed_back: list[Variable]  # The objective reads them, and only the REPORT_SECTION sets them.
    unset: list[Variable]  # Likewise, of the objects that are reported with SEs
    relevant: set[Variable]  # All that the objective, a parameter or a reported object may depend on

    def bears(self, step: Step) -> bool:
        """Whether the step, or one within it, changes something that the fit depends on."""
        return bool(_written(step) & self.relevant or step.calls)


def judge(
    routines: list[Routine],
    setup: list[Routine],
    procedure: list[Routine],
    report: list[Routine],
    members: Iterable[Variable],
) -> Verdict:
    """Give each problem its fate, and each step that depends on one that is dropped."""
    fitting, evaluating = reached([*setup, *procedure]), reached(procedure)
    reporting = [routine for routine in reached(report) if routine not in fitting]
    for routine in (*evaluating, *reporting):
        for step in every(routine.steps):
            step.problem = step.problem or _READING * ("file" in step.marks)
    members, needs = list(members), _needs(fitting)
    relevant = _closure([FIT, *(item for item in members if item.keyword)], needs)
    for routine in fitting:
        for step in every(routine.steps, live=True):
            if step.problem:
                step.fate = "stops" if _written(step) & relevant else "dropped"
    lost = _spread(fitting, set())
    for routine in reporting:
        for step in every(routine.steps, live=True):
            step.fate = "dropped" * bool(step.problem)
    _spread(reporting, lost)
    for routine in routines:
        for step in every(routine.steps):
            step.fate = step.fate or "unreached" * bool(step.problem)

    objective = _closure([item for item in members if item.keyword.startswith("objective")], _needs(evaluating))
    steps = [step for routine in evaluating for step in every(routine.steps, live=True)]
    working = [
        item for item in members if item in objective and not item.keyword.startswith(("objective", "init", "random"))
    ]
    added, reset, written = (
        set().union(*(getattr(step, name) for step in steps)) for name in ("adds", "resets", "writes")
    )
    late = set().union(
        *(step.writes for routine in reporting for step in every(routine.steps, live=True) if not step.fate)
    )
    return Verdict(
        [step for step in _certain([*setup, *procedure]) if step.fate == "stops"],
        [item for item in working if item in added - reset and item.kind.variable],
        [item for item in working if item in late - written and not item.kind.whole],
        [item for item in members if item in late - written and item.keyword.startswith(("sdreport", "likeprof"))],
        relevant,
    )


def _written(step: Step) -> set[Variable]:
    return set().union(*(inner.writes for inner in every([step], live=True)))


def _needs(routines: list[Routine]) -> dict[Variable, set[Variable]]:
    """For each variable, all that its value or the decision to set it may depend on."""
    needs: dict[Variable, set[Variable]] = defaultdict(set)

    def visit(steps: list[Step], control: set[Variable]) -> None:
        for step in steps:
            reads = step.reads | step.shapes | control
            inward = [item for callee in step.calls for item in callee.parameters]
            back = {item for item in inward if item.reference or item.kind.rank}
            for variable in (*step.writes, *inward, *(step.counter or ())[1:]):
                needs[variable] |= reads if variable in inward else reads | back
            visit(step.body if step.known is not False else [], reads)
            visit(step.otherwise if step.known is not True else [], reads)

    for routine in routines:
        visit(routine.steps, {routine.course})
    return needs


def _closure(seeds: list[Variable], needs: dict[Variable, set[Variable]]) -> set[Variable]:
    found = set(seeds)
    for variable in (waiting := list(found)):
        waiting += needs[variable] - found
        found |= needs[variable]
    return found


def _spread(routines: list[Routine], lost: set[Variable]) -> set[Variable]:
    """Drop every step that reads what a dropped step would have written."""
    steps = [step for routine in routines for step in every(routine.steps, live=True)]
    lost = lost.union(*(_written(step) for step in steps if step.fate == "dropped"))
    while True:
        lost = {item for item in lost if item.kind.base != "output" or item.key != "report"}
        more = [step for step in steps if not step.fate and (step.reads | step.shapes) & lost]
        if not more:
            return lost
        for step in more:
            names = sorted(item.name or "a function's value" for item in (step.reads | step.shapes) & lost)
            step.fate, step.problem = "dropped", f"it needs {names[0]}, which depends on a line that is not translated"
            lost |= _written(step)


def _certain(roots: list[Routine]) -> Iterator[Step]:
    """The steps that no switch in the data avoids."""
    seen, waiting = set(roots), [routine.steps for routine in roots]
    for steps in waiting:
        for step in steps:
            yield step
            waiting += [callee.steps for callee in step.calls - seen]
            seen |= step.calls
            if not step.by_data:
                waiting += [step.body] * (step.known is not False) + [step.otherwise] * (step.known is not True)
