"""What the user is told of a translation: where its results may not be ADMB's, or not what the author meant."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from runrecon.admb.porting import bearing
from runrecon.admb.porting.omitting import STARTS
from runrecon.admb.porting.scope import quoted
from runrecon.admb.porting.sections import SeparableFunction
from runrecon.admb.porting.steps import Routine, Step, Variable, every, reached
from runrecon.cxx import syntax
from runrecon.cxx.lexer import Place
from runrecon.errors import listing

_RIGHT_HERE = "The gradient here is right, so the estimates may differ from ADMB's."
TEXTS = {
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
    "blank": (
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
_OF_GRADIENT = {"fabs", "divisor", "blank"}  # These matter only in the procedure.


def lines_of(places: Iterable[Place]) -> str:
    """Return the places as a phrase, such as "lines 3, 7 of the .tpl"."""
    shown = [str(place).removeprefix("line ") for place in sorted(set(places))]
    return f"{'lines' if shown[1:] else 'line'} {listing(shown, 12)} of the .tpl"


def warnings(
    verdict: bearing.Verdict, setup: list[Routine], procedure: list[Routine], scanned: list[tuple[str, Place]]
) -> Iterator[str]:
    """Yield each warning. `setup` and `procedure` are sections, and `scanned` are the preprocessor's cautions."""
    yield from _of_objects(verdict)
    places = defaultdict(list)
    found = [*scanned, *_of_steps(verdict, setup, procedure), *_outside_separable(procedure), *_read_back(setup)]
    for key, place in found:
        places[key].append(place)
    for key, text in TEXTS.items():
        if key in places:
            yield text.format(lines=lines_of(places[key]))


def notices(verdict: bearing.Verdict) -> Iterator[str]:
    """Yield what is worth knowing, but no reason to doubt a fit."""
    if verdict.fed_back:
        yield (
            f"The objective uses {listing(item.name for item in verdict.fed_back)}, which the REPORT_SECTION changes. "
            "ADMB runs that after each phase. What it sets from the data alone is followed here; check the rest with "
            "`bridge`."
        )


def _of_objects(verdict: bearing.Verdict) -> Iterator[str]:
    if verdict.accumulating:
        yield (
            f"The procedure adds to {listing(item.name for item in verdict.accumulating)} and never resets it. ADMB "
            "carries the sum from one evaluation to the next; here each starts afresh. Set it to zero first."
        )
    if verdict.unset:
        yield (
            f"Only the REPORT_SECTION sets {listing(item.name for item in verdict.unset)}, so its value is in the .rep "
            "file, and not among the reported values. To have it with an SE, set it in the PROCEDURE_SECTION."
        )


def _of_steps(verdict: bearing.Verdict, setup: list[Routine], procedure: list[Routine]) -> Iterator[tuple[str, Place]]:
    evaluating = reached(procedure)
    for routine in reached([*setup, *procedure]):
        steps = list(every(routine.steps, live=True))
        unset = _never_set(steps) & verdict.relevant
        for step in steps:
            keys = set(step.cautions) if verdict.bears(step) else set()
            if step.blank & unset:
                keys.add("blank")
            if routine not in evaluating:
                keys -= _OF_GRADIENT
            if step.omitted == STARTS and routine not in evaluating:
                keys.add("program")
            if step.fate == "dropped":
                keys = {"dropped"} if _is_worth_telling(step, routine) else set()
            yield from ((key, step.source.place) for key in keys)


def _never_set(steps: list[Step]) -> set[Variable]:
    """The variables that these steps read, and only declare or add to."""
    read = set().union(*(step.reads - step.adds for step in steps))
    return read.difference(*(step.resets | (step.writes - step.adds - step.blank) for step in steps))


def _is_worth_telling(step: Step, routine: Routine) -> bool:
    """Not a definition, a timer, a wait for a key, or a statement that only follows from another that is left out."""
    return routine.key != "GLOBALS_SECTION" and not step.problem.startswith(("it reads the ", "it needs "))


def _read_back(setup: list[Routine]) -> Iterator[tuple[str, Place]]:
    """Where a file is opened for writing that a later statement opens for reading."""
    written: dict[str, Place] = {}
    for step in (step for routine in reached(setup) for step in every(routine.steps, live=True)):
        for item in step.source.declarators if isinstance(step.source, syntax.Declaration) else ():
            if item.type.name == "ofstream" and item.arguments and item.arguments[0].form == "string":
                written[quoted(str(item.arguments[0].value))] = step.source.place
        if "file" in step.marks:
            yield from (("written", place) for name, place in written.items() if name in " ".join(step.code))


def _outside_separable(procedure: list[Routine]) -> Iterator[tuple[str, Place]]:
    steps = [step for routine in reached(procedure) for step in every(routine.steps, live=True)]
    calls = [step for step in steps if any(map(_is_separable, step.calls))]
    if not calls or any(map(_chains_effects, calls)):
        return
    outside = list(procedure)
    for routine in outside:
        for step in every(routine.steps, live=True):
            outside += [callee for callee in step.calls if not _is_separable(callee) and callee not in outside]
            changes = any(item.keyword.startswith("objective") for item in step.adds | step.resets)
            if changes and not "".join(step.code).endswith(("= 0.0", "= number()")):
                yield "separable", step.source.place


def _chains_effects(step: Step) -> bool:
    """Whether it passes neighbouring random effects, as u(i - 1) and u(i). ADMB then counts every term."""
    for name in (item.code for item in step.reads if item.keyword.startswith("random_effects_vector")):
        indices = re.findall(rf"{re.escape(name)}\[([^][]*)\]", " ".join(step.code))
        if any(index.isidentifier() and {f"{index} - 1", f"{index} + 1"} & {*indices} for index in indices):
            return True
    return False


def _is_separable(routine: Routine) -> bool:
    return isinstance(routine.source, SeparableFunction)
