"""What one pass shows about the whole program: summaries of the routines, and the liveness of loop counters."""

from dataclasses import dataclass, field

from runrecon.cxx.ir import Facts, Routine, Step, Variable, live_steps, reachable, union, walk_steps

_MUTATED_IN_PLACE = ("input", "output", "generator")  # Python passes these by reference too.
_ENTRY = 0  # In place of a loop's id: the value that a variable had on entry

# Reaching definitions: for a variable, the ids of the loops whose last count it may hold. If absent, only _ENTRY.
_Definitions = dict[Variable, frozenset[int]]


def gather_facts(found: Facts, routines: list[Routine], fit: list[Routine], report: list[Routine]) -> None:
    """Add to `found` what the steps of the routines show.

    Args:
        fit: The routines that a fit runs, in order. The last is the objective, which runs again and again.
        report: Those that run afterwards.
    """
    for routine in routines:
        _summarize(found, routine)
    direct_writes, direct_reads = dict(found.writes), dict(found.reads)
    for routine in routines:
        callees = reachable([routine])
        found.writes[routine.key] = frozenset(union(direct_writes[callee.key] for callee in callees))
        found.reads[routine.key] = frozenset(union(direct_reads[callee.key] for callee in callees))
    found.output_only = {routine.key for routine in reachable(report)} - {routine.key for routine in reachable(fit)}
    liveness = _CounterLiveness(found.while_loops)
    flow = _Flow()
    for routine in (*fit, *fit[-1:], *report):
        liveness.append(flow, liveness.of_routine(routine))
    for routine in routines:
        liveness.of_routine(routine)


def _summarize(found: Facts, routine: Routine) -> None:
    """Add what the routine does by itself, apart from its callees."""
    steps = list(walk_steps(routine.steps))
    written = union(step.writes for step in steps)
    bound = union(step.binds for step in steps)
    found.used |= union(step.reads | step.shape_reads for step in steps)
    found.modified |= union(step.writes - (step.binds - step.reads) for step in steps)

    returned, changed = [], []
    for position, parameter in enumerate(routine.parameters):
        is_rebound = parameter in (bound if parameter.type.rank else written)
        if parameter.reference and is_rebound and parameter.type.base not in _MUTATED_IN_PLACE:
            returned.append(position)
            changed.append(position)
        elif parameter in written and not parameter.type.scalar:
            changed.append(position)
    found.returned_arguments[routine.key] = tuple(returned)
    found.changed_arguments[routine.key] = tuple(changed)

    live = live_steps([routine])
    found.writes[routine.key] = frozenset(item for step in live for item in step.writes if item.shared)
    found.reads[routine.key] = frozenset(item for step in live for item in step.reads if item.shared)

    for step in steps:
        if step.counter:
            found.used.add(step.counter[1])
            if union(inner.writes for inner in walk_steps(step.body)) & {*step.counter, *step.limit_reads}:
                found.while_loops.add(id(step.source))


@dataclass
class _Flow:
    """What some steps do to integers.

    Attributes:
        exposed: Those that they read as they find them.
        at_end: The definitions that reach their end.
        at_jump: Those that reach a jump out of them, or None if there is no jump.
    """

    exposed: set[Variable] = field(default_factory=set)
    at_end: _Definitions = field(default_factory=dict)
    at_jump: _Definitions | None = None


def _merge(first: _Definitions | None, second: _Definitions | None) -> _Definitions:
    """Return the definitions where two paths meet. None is a path that is never taken."""
    if first is None or second is None:
        return dict(first or second or {})
    entry = frozenset([_ENTRY])
    return {key: first.get(key, entry) | second.get(key, entry) for key in first.keys() | second.keys()}


class _CounterLiveness:
    """Adds to `while_loops` each loop whose counter is read afterwards, since a loop over a range leaves that alone."""

    def __init__(self, while_loops: set[int]) -> None:
        self._while_loops = while_loops
        self._flows: dict[Routine, _Flow] = {}

    def of_routine(self, routine: Routine) -> _Flow:
        """Return what a call does to the shared variables."""
        if routine not in self._flows:
            self._flows[routine] = _Flow()  # For a recursive call
            flow = self._of_steps(routine.steps)
            at_end = {key: loops for key, loops in _merge(flow.at_end, flow.at_jump).items() if key.shared}
            self._flows[routine] = _Flow({key for key in flow.exposed if key.shared}, at_end)
        return self._flows[routine]

    def append(self, flow: _Flow, following: _Flow) -> None:
        """Extend a flow by the one that follows it."""
        for variable in following.exposed:
            loops = flow.at_end.get(variable, {_ENTRY})
            self._while_loops |= loops - {_ENTRY}
            if _ENTRY in loops:
                flow.exposed.add(variable)

        def composed(definitions: _Definitions) -> _Definitions:
            result = flow.at_end | definitions
            for variable, loops in definitions.items():
                if _ENTRY in loops and variable in flow.at_end:
                    result[variable] = (loops - {_ENTRY}) | flow.at_end[variable]
            return result

        if following.at_jump is not None:
            flow.at_jump = _merge(flow.at_jump, composed(following.at_jump))
        if following.at_end:
            flow.at_end = composed(following.at_end)

    def _of_steps(self, steps: list[Step]) -> _Flow:
        flow = _Flow()
        for step in steps:
            self.append(flow, _Flow({item for item in step.reads if item.type.integral and not item.type.rank}))
            for callee in step.calls:
                called = self.of_routine(callee)
                if_not_called: _Definitions | None = None if step.form == "plain" else {}
                self.append(flow, _Flow(called.exposed, _merge(called.at_end, if_not_called)))
            flow.at_end |= {item: frozenset() for item in step.binds if item.type.integral}
            if step.counter:
                flow.at_end[step.counter[0]] = frozenset([id(step.source)])
            body = self._of_steps(step.body)
            if step.form == "loop":  # The body is appended twice, as it may follow itself.
                body.at_end = _merge(_merge(body.at_end, body.at_jump), {})
                self.append(flow, body)
                if not step.counter:
                    self.append(flow, _Flow({item for item in step.reads if item.type.integral}))
            elif step.form == "if":
                body = _either_branch(body, self._of_steps(step.otherwise), step.known)
            self.append(flow, _Flow(at_jump={}) if step.form == "jump" else body)
        return flow


def _either_branch(if_true: _Flow, if_false: _Flow, known: bool | None) -> _Flow:
    if known is not None:
        return if_true if known else if_false
    at_jump = None
    if if_true.at_jump is not None or if_false.at_jump is not None:
        at_jump = _merge(if_true.at_jump, if_false.at_jump)
    return _Flow(if_true.exposed | if_false.exposed, _merge(if_true.at_end, if_false.at_end), at_jump)
