"""What one pass of the translation shows about the whole model, for the next pass to use."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from runrecon.admb.porting.steps import Facts, Routine, Step, Variable, every, reached

_ENTRY = 0  # In place of a loop: the value that a variable had before
Values = dict[Variable, frozenset[int]]  # The loops whose last count a variable may hold. Absent: _ENTRY alone.


def learn(found: Facts, routines: list[Routine], run: list[Routine], report: list[Routine]) -> None:
    """`run` are the sections in the order of a fit."""
    for routine in routines:
        steps, live = list(every(routine.steps)), list(every(routine.steps, live=True))
        written, bound = _union(step.writes for step in steps), _union(step.sets for step in steps)
        found.used |= _union(step.reads | step.shapes for step in steps)
        found.used |= {step.counter[1] for step in steps if step.counter}
        found.modified |= _union(step.writes - (step.sets - step.reads) for step in steps)
        numbered = list(enumerate(routine.parameters))
        found.outs[routine.key] = outs = tuple(
            i
            for i, item in numbered
            if item.reference
            and item in (bound if item.kind.rank else written)
            and item.kind.base not in ("input", "output", "random")
        )
        found.changed[routine.key] = tuple(
            i for i, item in numbered if i in outs or (item in written and not item.kind.scalar)
        )
        found.writes[routine.key] = frozenset(item for step in live for item in step.writes if item.shared)
        found.reads[routine.key] = frozenset(item for step in live for item in step.reads if item.shared)
        for step in steps:
            if step.counter and _union(inner.writes for inner in every(step.body)) & {*step.counter, *step.bound}:
                found.exact.add(id(step.source))
    own = dict(found.writes), dict(found.reads)
    for routine in routines:
        callees = reached([routine])
        found.writes[routine.key], found.reads[routine.key] = (
            frozenset(_union(table[callee.key] for callee in callees)) for table in own
        )
    found.reporting = {routine.key for routine in reached(report)} - {routine.key for routine in reached(run)}
    counters = _Counters(found.exact)
    flow = _Flow()
    for routine in (*run, *run[-1:], *report):
        counters.follow(flow, counters.of(routine))
    for routine in routines:
        counters.of(routine)


def _union(sets: Iterable[Iterable[Variable]]) -> set[Variable]:
    return set[Variable]().union(*sets)


@dataclass
class _Flow:
    """What some steps do to counters: which they read as they find them, and what they leave or jump out with."""

    exposed: set[Variable] = field(default_factory=set)
    left: Values = field(default_factory=dict)
    jumped: Values | None = None


def _either(first: Values | None, second: Values | None) -> Values:
    if first is None or second is None:
        return dict(first or second or {})
    before = frozenset([_ENTRY])
    return {key: first.get(key, before) | second.get(key, before) for key in first.keys() | second.keys()}


class _Counters:
    """A loop over a range leaves its counter alone, so it will do only where nothing reads that afterwards."""

    def __init__(self, exact: set[int]) -> None:
        self.exact, self.flows = exact, dict[Routine, _Flow]()

    def of(self, routine: Routine) -> _Flow:
        if routine not in self.flows:
            self.flows[routine] = _Flow()  # For a call of itself
            flow = self.through(routine.steps)
            left = {key: loops for key, loops in _either(flow.left, flow.jumped).items() if key.shared}
            self.flows[routine] = _Flow({key for key in flow.exposed if key.shared}, left)
        return self.flows[routine]

    def follow(self, flow: _Flow, then: _Flow) -> None:
        for variable in then.exposed:
            loops = flow.left.get(variable, {_ENTRY})
            self.exact |= loops - {_ENTRY}
            flow.exposed |= {variable} if _ENTRY in loops else set()

        def after(values: Values) -> Values:
            return flow.left | {
                key: (loops - {_ENTRY}) | flow.left[key] if _ENTRY in loops and key in flow.left else loops
                for key, loops in values.items()
            }

        if then.jumped is not None:
            flow.jumped = _either(flow.jumped, after(then.jumped))
        flow.left = after(then.left) if then.left else flow.left

    def through(self, steps: list[Step]) -> _Flow:
        flow = _Flow()
        for step in steps:
            self.follow(flow, _Flow({item for item in step.reads if item.kind.whole and not item.kind.rank}))
            for callee in step.calls:
                called = self.of(callee)
                self.follow(flow, _Flow(called.exposed, _either(called.left, {} if step.form != "plain" else None)))
            flow.left |= {item: frozenset() for item in step.sets if item.kind.whole}
            if step.counter:
                flow.left[step.counter[0]] = frozenset([id(step.source)])
            body = self.through(step.body)
            if step.form == "loop":
                body.left = _either(_either(body.left, body.jumped), {})
                self.follow(flow, body)
                self.follow(flow, _Flow({item for item in step.reads if not step.counter and item.kind.whole}))
            elif step.form == "if":
                other = self.through(step.otherwise)
                sides = [side for side, dead in ((body, step.known is False), (other, step.known is True)) if not dead]
                jumps = [side.jumped for side in sides if side.jumped is not None]
                jumped = _either(jumps[0], jumps[-1]) if jumps else None
                body = _Flow(sides[0].exposed | sides[-1].exposed, _either(sides[0].left, sides[-1].left), jumped)
            self.follow(flow, _Flow(jumped={}) if step.form == "jump" else body)
        return flow
