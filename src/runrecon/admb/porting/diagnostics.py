"""What the user is told of a translation: what blocks a fit, and where results may not be ADMB's or the author's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from runrecon.admb.porting.declarations import is_objective
from runrecon.admb.porting.output_statements import RUNS_PROGRAM
from runrecon.admb.porting.sections import SeparableFunction
from runrecon.admb.porting.types import REPORTED
from runrecon.cxx import dependence, syntax
from runrecon.cxx.ir import (
    ESSENTIAL,
    Action,
    InputKind,
    Routine,
    Step,
    Unit,
    Variable,
    live_steps,
    quote,
    reachable,
    union,
    walk_steps,
)
from runrecon.cxx.lexer import Place
from runrecon.errors import listing

_RIGHT_HERE = "The gradient here is right, so the estimates may differ from ADMB's."
_WARNINGS = {
    "fraction": "A fraction of two integers at {lines} loses its remainder, as in C++: 1/2 is 0. Check that.",
    "truncated": (
        "At {lines}, a number loses its fraction, as in ADMB, which has this operation only for an int: an ivector "
        "plus 0.5 is unchanged. If that is not meant, put dvector(...) around the ivector."
    ),
    "order": (
        "At {lines}, one part of a statement changes what another uses, and compilers differ in which they evaluate "
        "first. The order here is that of g++. Split the statement in two."
    ),
    "overload": (
        "At {lines}, C++ calls ADMB's function and not the model's own of that name, as ADMB's fits the arguments "
        "better. So does the port. To call the model's, give it another name."
    ),
    "fabs": (
        "ADMB 13.2's gradient is wrong at {lines}, where fabs takes a vector of variables. "
        f"{_RIGHT_HERE} To mend ADMB's, take fabs of each element in a loop."
    ),
    "divisor": (
        "ADMB's gradient is wrong at {lines}, where /= divides an array by one of its own elements. "
        f"{_RIGHT_HERE} To mend ADMB's, copy the element to a dvariable first."
    ),
    "uninitialized": (
        "ADMB's value or gradient can be wrong because a variable that is declared at {lines} is used without being "
        "set. Here it starts at zero, so the estimates may differ from ADMB's. Set it to zero where it is declared."
    ),
    "separable": (
        "The objective is changed outside every SEPARABLE_FUNCTION at {lines}. If each call has random effects of its "
        "own, ADMB leaves out such a term, or its gradient. Here it counts, so the estimates may differ from ADMB's. "
        "Move it into a SEPARABLE_FUNCTION."
    ),
    "backslash": (
        "The // comment at {lines} ends in a backslash, so the next line is a part of it, as in C++, and is not run. "
        "If that line is meant to run, remove the backslash."
    ),
    "header": (
        "The header that is included at {lines} is not found, and is taken for one of the system's. If it defines "
        "macros or functions for the model, put it beside the .tpl."
    ),
    "program": (
        "The program that is started, or the file that is removed, at {lines} is left alone. If the model needs a "
        "file that it makes, make that first."
    ),
    "written": (
        "The model reads a file that it writes at {lines}. A ported model writes no file, so it reads whatever is "
        "there already. Check that the file is up to date, or pass the values in a variable."
    ),
    "dropped": (
        "What stands at {lines} is left out, as it has no translation and sets nothing that the fit uses. `runrecon "
        "port` gives the reasons."
    ),
}
_OF_GRADIENT = {"fabs", "divisor", "uninitialized"}  # These matter only in the procedure.
_MOST_LINES_SHOWN = 12
_READS_FILE_LATE = "it reads a file after the fit has begun. Read it in the DATA_SECTION"


class Stages(NamedTuple):
    """The sections that a model has, by when they run."""

    setup: list[Routine]
    between_phases: list[Routine]
    procedure: list[Routine]
    report: list[Routine]

    @property
    def evaluation(self) -> list[Routine]:
        return [*self.between_phases, *self.procedure]

    @property
    def fit(self) -> list[Routine]:
        return [*self.setup, *self.evaluation]


class Diagnosis:
    """The dependence analysis of a model. Making it gives an `action` to each step that has no translation.

    Attributes:
        fitting: The routines that a fit reaches.
        relevant: All that the objective, a parameter or a reported object may depend on.
    """

    def __init__(self, unit: Unit, stages: Stages) -> None:
        self._unit = unit
        self._stages = stages
        self.fitting = reachable(stages.fit)
        self._evaluating = reachable(stages.evaluation)
        reporting = [routine for routine in reachable(stages.report) if routine not in self.fitting]
        for routine in (*self._evaluating, *reporting):
            for step in walk_steps(routine.steps):
                if InputKind.FILE in step.inputs and not step.error:
                    step.error = _READS_FILE_LATE
        members = list(unit.members.values())
        self.relevant = dependence.assign_actions(
            list(unit.routines.values()),
            self.fitting,
            reporting,
            results=[item for item in members if item.keyword],
            streams=[item for section in stages.report for item in section.parameters],
        )
        behind_objective = dependence.backward_slice(filter(is_objective, members), self._evaluating)
        self._intermediates = [
            item for item in members if item in behind_objective and not (is_objective(item) or item.estimated)
        ]
        set_by_report = union(step.writes for step in live_steps(reporting) if not step.action)
        self._set_only_by_report = set_by_report - union(step.writes for step in live_steps(self._evaluating))

    def affects_fit(self, step: Step) -> bool:
        """Return whether the step, or one within it, changes something that the fit depends on."""
        return bool(dependence.written_within(step) & self.relevant or step.calls)

    def blocking_steps(self) -> list[Step]:
        """Return the steps without a translation that every fit reaches and needs."""
        return [step for step in dependence.unavoidable_steps(self._stages.fit) if step.action is Action.STOP]

    def steps_passing_estimates(self) -> Iterator[Step]:
        """Yield the steps between phases that hand on estimates. They cannot, as each evaluation runs them anew."""
        needed = {ESSENTIAL}.union(*(self._unit.found.reads[routine.key] for routine in self._stages.procedure))
        for step in live_steps(reachable(self._stages.between_phases)):
            reads_estimates = any(item.shared and item.type.differentiable for item in step.reads - step.writes)
            written = union(inner.writes for inner in walk_steps([step]))
            if not (step.body or step.otherwise):  # To set a parameter gives it a start, which the library follows.
                written = {item for item in written if not item.keyword.startswith("init_")}
            sets_effects = any(item.keyword.startswith("random_") for item in step.writes)
            if (reads_estimates and needed & written) or sets_effects:
                yield step

    def notices(self) -> Iterator[str]:
        """Yield what is worth knowing, but no reason to doubt a fit."""
        fed_back = [item for item in self._intermediates if item in self._set_only_by_report and not item.type.integral]
        if fed_back:
            yield (
                f"The objective uses {listing(item.name for item in fed_back)}, which the REPORT_SECTION changes. "
                "ADMB runs that after each phase. What it sets from the data alone is followed here; check the rest "
                "with `bridge`."
            )

    def warnings(self, from_preprocessor: list[tuple[str, Place]]) -> Iterator[str]:
        """Yield each warning, with those of the preprocessor among them."""
        yield from self._warnings_of_objects()
        places = defaultdict(list)
        for key, place in (
            *from_preprocessor,
            *self._warnings_of_steps(),
            *_terms_outside_separable(self._stages.evaluation),
            *_files_read_back(self._stages.setup),
        ):
            places[key].append(place)
        for key, text in _WARNINGS.items():
            if key in places:
                yield text.format(lines=describe_lines(places[key]))

    def _warnings_of_objects(self) -> Iterator[str]:
        steps = live_steps(self._evaluating)
        never_reset = union(step.accumulates for step in steps) - union(step.assigns for step in steps)
        accumulating = [item.name for item in self._intermediates if item in never_reset and item.type.differentiable]
        if accumulating:
            yield (
                f"The procedure adds to {listing(accumulating)} and never resets it. ADMB carries the sum from one "
                "evaluation to the next; here each starts afresh. Set it to zero first."
            )
        reported = [item for item in self._unit.members.values() if item.keyword.startswith(REPORTED)]
        unset = [item.name for item in reported if item in self._set_only_by_report]
        if unset:
            yield (
                f"Only the REPORT_SECTION sets {listing(unset)}, so its value is in the .rep file, and not among the "
                "reported values. To have it with an SE, set it in the PROCEDURE_SECTION."
            )

    def _warnings_of_steps(self) -> Iterator[tuple[str, Place]]:
        for routine in self.fitting:
            steps = live_steps([routine])
            unset = _never_set(steps) & self.relevant
            for step in steps:
                keys = set(step.warnings) if step.warnings and self.affects_fit(step) else set()
                if step.uninitialized & unset:
                    keys.add("uninitialized")
                if routine not in self._evaluating:
                    keys -= _OF_GRADIENT
                    if step.omission == RUNS_PROGRAM:
                        keys.add("program")
                if step.action is Action.DROP:
                    keys = {"dropped"} if _is_worth_telling(step, routine) else set()
                for key in keys:
                    yield key, step.source.place


def describe_lines(places: Iterable[Place]) -> str:
    """Return the places as a phrase, such as "lines 3, 7 of the .tpl"."""
    shown = [str(place).removeprefix("line ") for place in sorted(set(places))]
    return f"{'lines' if len(shown) > 1 else 'line'} {listing(shown, _MOST_LINES_SHOWN)} of the .tpl"


def _never_set(steps: list[Step]) -> set[Variable]:
    """Return the variables that these steps read, and only declare or add to."""
    read = union(step.reads - step.accumulates for step in steps)
    return read - union(step.assigns | (step.writes - step.accumulates - step.uninitialized) for step in steps)


def _is_worth_telling(dropped: Step, routine: Routine) -> bool:
    """Return False for a definition, a timer, a wait for a key, or a step that only needs another that is dropped."""
    return not routine.file_scope and not dropped.error.startswith(("it reads the ", "it needs "))


def _files_read_back(setup: list[Routine]) -> Iterator[tuple[str, Place]]:
    """Yield where a file is opened for writing that a later statement opens for reading."""
    written: dict[str, Place] = {}
    for step in live_steps(reachable(setup)):
        for item in step.source.declarators if isinstance(step.source, syntax.Declaration) else ():
            if item.type.name == "ofstream" and item.arguments and item.arguments[0].form == "string":
                written[quote(str(item.arguments[0].value))] = step.source.place
        if InputKind.FILE in step.inputs:
            yield from (("written", place) for name, place in written.items() if name in " ".join(step.lines))


def _terms_outside_separable(evaluation: list[Routine]) -> Iterator[tuple[str, Place]]:
    """Yield where a model with a SEPARABLE_FUNCTION changes the objective outside every such function."""
    calls = [step for step in live_steps(reachable(evaluation)) if any(map(_is_separable, step.calls))]
    if not calls or any(map(_passes_neighbouring_effects, calls)):
        return
    outside = list(evaluation)
    for routine in outside:
        for step in live_steps([routine]):
            outside += [callee for callee in step.calls if not _is_separable(callee) and callee not in outside]
            changes_objective = any(map(is_objective, step.accumulates | step.assigns))
            if changes_objective and not "".join(step.lines).endswith(("= 0.0", "= number()")):
                yield "separable", step.source.place


def _passes_neighbouring_effects(step: Step) -> bool:
    """Return whether the call has such random effects as u(i - 1) and u(i). ADMB then counts every term."""
    for effects in (item for item in step.reads if item.keyword.startswith("random_effects_vector")):
        indices = set(re.findall(rf"{re.escape(effects.code)}\[([^][]*)\]", " ".join(step.lines)))
        if any(index.isidentifier() and {f"{index} - 1", f"{index} + 1"} & indices for index in indices):
            return True
    return False


def _is_separable(routine: Routine) -> bool:
    return isinstance(routine.source, SeparableFunction)
