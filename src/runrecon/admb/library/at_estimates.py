"""A ported model run on plain numbers at the estimates, for what ADMB does there besides evaluating the objective."""

import re
from collections.abc import Iterator

import numpy as np

from runrecon.admb.conventions import OFF_CENTRE, Floats, Positions, Printed
from runrecon.admb.identifiers import attribute
from runrecon.admb.library.evaluation import Section, evaluate, resume, unrecorded
from runrecon.admb.library.objects import Objects
from runrecon.admb.library.replay import UNDEFINED_ERRORS, FitSections, Point, Replay
from runrecon.admb.library.source_lines import ModelCode
from runrecon.admb.library.states import numbers
from runrecon.errors import listing
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem
from runrecon.model.recording.arrays import Indexed
from runrecon.model.values import size_of
from runrecon.optimize.search import Restart


def report_texts(name: str, sections: FitSections, problem: Problem, x: Floats) -> tuple[dict[str, str], list[str]]:
    """Return what the REPORT_SECTION writes at these parameters, by the end of a file's name; and any notice."""
    assert sections.report
    m, notices = _in_last_phase(problem), []
    try:
        with unrecorded(sections.procedure):
            evaluate(m, sections.procedure, _point(problem, x), max(problem.data._passes[1], 2))
        with unrecorded(sections.report):
            sections.report(m, m.ofstream(""))
    except UNDEFINED_ERRORS as error:
        notices.append(f"The REPORT_SECTION of {name} ended early: {error}")
    texts = {file: "".join(stream.parts) for file, stream in m._run.streams.items() if stream.parts}
    suffixes = {file: f"{re.sub(r'[^A-Za-z0-9]+', '_', file)[-40:]}.rep" if file else "rep" for file in texts}
    return {suffixes[file]: text for file, text in texts.items()}, notices


def printed_parameters(sections: FitSections, declarations: Section, problem: Problem, x: Floats) -> Printed:
    """Return the parameters as an evaluation at x leaves them, which is when ADMB writes its .par file."""
    m = _in_last_phase(problem)
    run, space = m._run, problem.space
    positions = _positions(problem)
    values = np.array(x, float)
    warnings = list(problem.data._warnings)
    centred = {
        name: where
        for name, where in positions.items()
        if run.parameters[name].dev and (space.tied(space.phase)[where] > 0).any()
    }
    for name, where in centred.items():
        values[where] -= x[where].mean()
        warnings += _warn_of_dev_vector(name, where, declarations, space, x)

    before_procedure = values.copy()
    if run.assigned and np.isfinite(x).all():
        try:
            with unrecorded(sections.procedure):
                evaluate(m, sections.procedure, _point(problem, x), problem.data._passes[0])
        except UNDEFINED_ERRORS:  # The fit has failed here, and says so.
            pass
        else:
            for name in run.assigned:
                values[positions[name]] = numbers(m._get(name))
    assigned = ~np.isclose(values, before_procedure, rtol=1e-12, atol=1e-14)

    notices = []
    for name in run.assigned:
        elements = positions[name][assigned[positions[name]]]
        if not elements.size:
            continue
        place = ModelCode(*sections).place_of_assignment(attribute(name))
        message = (
            f"The model sets the parameter {listing(np.array(space.names)[elements], 6)} at {place}. As in ADMB, the "
            "estimate is the value that it is given there"
        )
        if (space.phase[elements] > 0).any():
            warnings.append(
                f"{message}. It has no SE: the one that ADMB gives belongs to the value that it had before, and so "
                "do its refits and draws. Copy the parameter to another object, and change that."
            )
        else:
            notices.append(f"{message}. Refits and draws show the value that it had before.")
    warnings += _warn_of_changed_phases(m, sections)
    warnings += _warn_of_ignored_starts(m, sections, problem)
    return Printed(values, assigned, list(centred.values()), notices, warnings)


def _warn_of_dev_vector(name: str, where: Positions, declarations: Section, space: Space, x: Floats) -> Iterator[str]:
    """Yield a warning if ADMB's results for this dev_vector would differ from ours."""
    held = where[(x[where] <= space.lower[where]) | (x[where] >= space.upper[where])]
    if space.random:
        place = ModelCode(declarations).place_of_declaration(name)
        yield (
            f"With random effects ADMB drops its penalty on the mean of the dev_vector {name} (declared at {place}). "
            f"Here it is kept, so the SEs of {name} differ from ADMB's, and so do the estimates if it reaches a bound."
        )
    elif held.size and abs(x[where].mean()) > OFF_CENTRE:
        place = ModelCode(declarations).place_of_declaration(name)
        yield (
            f"The dev_vector {name} (declared at {place}) reaches its bound in "
            f"{listing(np.array(space.names)[held], 6)}. As in ADMB, the estimates are given less their "
            f"mean of {x[where].mean():.3g}, which can take one past the bound. ADMB then takes its SEs at other "
            "values, so they differ from these. Widen the bounds."
        )


def _warn_of_ignored_starts(m: Objects, sections: FitSections, problem: Problem) -> Iterator[str]:
    """Yield a warning for each start that the BETWEEN_PHASES_SECTION gives in a model with random effects."""
    if not (problem.space.random and sections.between):
        return
    code, positions = ModelCode(sections.between), _positions(problem)
    for name in m._run.assigned:
        if attribute(name) in code.assigned() and (problem.space.phase[positions[name]] > 0).any():
            yield (
                f"With random effects, the start that {code.place_of_assignment(attribute(name))} gives to "
                f"{name} is not followed, so the search may end at another optimum than ADMB's. "
                "Give it in the settings."
            )


def _warn_of_changed_phases(m: Objects, sections: FitSections) -> Iterator[str]:
    """Yield a warning if the settings change phases, since what is carried over assumed the model's."""
    run = m._run
    names = sorted({name for changes in run.carried.values() for name in changes})
    moved = [name for name, item in run.parameters.items() if (np.maximum(item.phase, 0) != run.phases[name]).any()]
    if not (names and moved):
        return
    code = ModelCode(*sections)
    if "active" in code.names:
        kept = listing((f"{name} (set at {code.place_of_assignment(name)})" for name in names), 4)
        yield (
            f"The settings change when {listing(moved, 6)} is estimated, but the model keeps {kept} from phase to "
            "phase as its own phases would leave it. If that depends on active(), change the phases in its own files."
        )


def restart_function(sections: FitSections, problem: Problem) -> Restart | None:
    """Return the function that follows the starts which a model gives its parameters, or None if it gives none."""
    space, positions, data = problem.space, _positions(problem), problem.data
    assigned = [name for name in data._objects(0)._run.assigned if (space.phase[positions[name]] > 0).any()]
    if not assigned or not (sections.between or any((space.phase[positions[name]] > 1).any() for name in assigned)):
        return None

    def restarted(x: Floats, phase: int) -> Floats:
        m, point = _in_last_phase(problem), _point(problem, space.tied(x))
        searched = np.unique(space.phase[space.phase > 0])
        ended = int(searched[searched < min(phase, searched[-1])].max(initial=0))
        beginning = m._run.last if phase >= searched[-1] else phase
        m._run.phase = ended
        for name, values in point.items():
            m._fill(name, values)
        try:
            if ended:
                resume(m, point)
            replay = Replay(m, sections)
            if ended:
                replay.evaluate(point)
                replay.end_phase(point)
            for following in range(ended + 1, beginning + 1):
                replay.begin_phase(following)
        except UNDEFINED_ERRORS:
            return x
        result = np.array(x)
        for name in assigned:
            where, values = positions[name], numbers(replay.m._get(name))
            usable = (space.phase[where] > 0) & np.isfinite(values)
            result[where[usable]] = np.clip(values, space.lower[where], space.upper[where])[usable]
        return result

    return restarted


def _positions(problem: Problem) -> dict[str, Positions]:
    """Return where each parameter's elements are in the flat vector."""
    sizes = [size_of(axes) for _, axes in problem.space.layout]
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return {name: where for (name, _), where in zip(problem.space.layout, parts, strict=False)}


def _point(problem: Problem, x: Floats) -> Point:
    return {name: Indexed(np.asarray(x)[where]) for name, where in _positions(problem).items() if where.size}


def _in_last_phase(problem: Problem) -> Objects:
    """Return a fresh copy of the objects, in the last phase and with the phases that the settings leave."""
    m, phases = problem.data._objects(0), np.asarray(problem.space.tied(problem.space.phase))
    m._run.phases = {name: phases[where] for name, where in _positions(problem).items()}
    m._run.phase = m._run.last = int(max(m._run.last, np.max(phases, initial=1)))
    return m
