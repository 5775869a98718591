"""Dependence analysis: which steps a result depends on, and so what becomes of those that have no translation.

It is a backward slice over data and control dependence, by variable and regardless of the order of the steps.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from runrecon.cxx.ir import ESSENTIAL, Action, Routine, Step, Variable, closure, live_steps, union, walk_steps


def assign_actions(
    routines: list[Routine],
    fitting: list[Routine],
    reporting: list[Routine],
    results: Iterable[Variable],
    streams: Collection[Variable] = (),
) -> set[Variable]:
    """Give an `action` to each step with an error, and drop each that needs what a dropped one would have written.

    Args:
        routines: All that there are.
        fitting: Those that a fit reaches.
        reporting: Those that only its report reaches. No step of theirs stops a run.
        results: The variables whose values must be right.
        streams: Those that can still be written to when an earlier write is dropped.

    Returns:
        All the variables that the results may depend on.
    """
    relevant = backward_slice([ESSENTIAL, *results], fitting)
    for step in live_steps(fitting):
        if step.error:
            step.action = Action.STOP if written_within(step) & relevant else Action.DROP
    missing = _drop_dependents(fitting, set(), streams)
    for step in live_steps(reporting):
        if step.error:
            step.action = Action.DROP
    _drop_dependents(reporting, missing, streams)
    for routine in routines:
        for step in walk_steps(routine.steps):
            if step.error and step.action is None:
                step.action = Action.UNREACHED
    return relevant


def backward_slice(results: Iterable[Variable], routines: list[Routine]) -> set[Variable]:
    """Return the results, and all that their values or the decisions to set them may depend on in these routines."""
    depends_on: dict[Variable, set[Variable]] = defaultdict(set)

    def visit(steps: list[Step], control: set[Variable]) -> None:
        for step in steps:
            reads = step.reads | step.shape_reads | control
            parameters = {item for callee in step.calls for item in callee.parameters}
            handed_back = {item for item in parameters if item.reference or item.type.rank}
            for variable in (*step.writes, *parameters, *(step.counter or ())[1:]):
                depends_on[variable] |= reads if variable in parameters else reads | handed_back
            if step.known is not False:
                visit(step.body, reads)
            if step.known is not True:
                visit(step.otherwise, reads)

    for routine in routines:
        visit(routine.steps, {routine.control_flow})
    return closure(results, depends_on)


def written_within(step: Step) -> set[Variable]:
    """Return what the step, or a live one within it, writes."""
    return union(inner.writes for inner in walk_steps([step], live=True))


def unavoidable_steps(roots: list[Routine]) -> Iterator[Step]:
    """Yield the steps that no switch in the data avoids."""
    seen = set(roots)
    blocks = [routine.steps for routine in roots]
    for block in blocks:
        for step in block:
            yield step
            blocks += [callee.steps for callee in step.calls - seen]
            seen |= step.calls
            if not step.by_data and step.known is not False:
                blocks.append(step.body)
            if not step.by_data and step.known is not True:
                blocks.append(step.otherwise)


def _drop_dependents(routines: list[Routine], missing: set[Variable], streams: Collection[Variable]) -> set[Variable]:
    """Drop every step that reads what a dropped step would have written, and return all that is then missing."""
    steps = live_steps(routines)
    missing = missing | union(written_within(step) for step in steps if step.action is Action.DROP)
    while True:
        missing.difference_update(streams)
        dependents = [step for step in steps if not step.action and (step.reads | step.shape_reads) & missing]
        if not dependents:
            return missing
        for step in dependents:
            name = min(item.name or "a function's value" for item in (step.reads | step.shape_reads) & missing)
            step.action = Action.DROP
            step.error = f"it needs {name}, which depends on a line that is not translated"
            missing |= written_within(step)
