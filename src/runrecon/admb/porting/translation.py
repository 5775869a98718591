"""A whole .tpl file as a template: the passes over it, and what the user must be told."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from runrecon.admb.porting import bearing, cautions, kinds, passes, predefined, writing
from runrecon.admb.porting.declarations import declare_shared
from runrecon.admb.porting.scope import Unit, quoted
from runrecon.admb.porting.sections import DECLARING, Section, Tpl, parse_tpl
from runrecon.admb.porting.statements import Statements
from runrecon.admb.porting.steps import FIT, Facts, Routine, Step, Variable, every, reached
from runrecon.cxx import limits, syntax
from runrecon.cxx.lexer import Place
from runrecon.errors import InputError
from runrecon.tables.files import read_bytes

SETUP = ("GLOBALS", "TOP_OF_MAIN", "DATA", "INITIALIZATION", "PARAMETER", "PRELIMINARY_CALCS")
_SECTIONS = tuple(f"{name}_SECTION" for name in (*SETUP, "BETWEEN_PHASES", "PROCEDURE", "REPORT"))
_CARRIED = ("", "RUNTIME_SECTION", "FINAL_SECTION", "FUNCTION_DECLARATION")
_EACH = ("number_vector", "vector_vector", "matrix_vector")
MOST_PASSES = 30


class Left(NamedTuple):
    """A statement that is not in the translation. It `blocks` a fit that reaches it."""

    place: Place
    text: str
    reason: str
    blocks: bool


@dataclass(frozen=True)
class Translation:
    """`lines` has the line of the .tpl for each of `text`. `blocking` are those of `left` that every fit meets.

    `essence` holds the lines and constants that bear on the fit, by which two translations can be compared.
    """

    text: str
    lines: list[int]
    left: list[Left]
    blocking: list[Left]
    warnings: list[str]
    carried: list[tuple[int, str]]
    counts: str
    tpl: Tpl
    essence: list[object]


def translate(path: Path) -> Translation:
    content = read_bytes(path, ".tpl file", limits.BYTES)
    try:
        tpl = parse_tpl(path, content, predefined.HOST)
        found = _translate(tpl, [])
        others = _differing_builds(path, content, found)
        if not others:
            return found
        lines = cautions.lines_of(place for places in tpl.platform_tests.values() for place in places)
        warning = (
            f"The model tests how ADMB is built, at {lines}. It is translated as for {predefined.HOST}, and "
            f"differs for {', '.join(others)}. To have the same model everywhere, remove the test."
        )
        return _translate(tpl, [warning])
    except limits.LimitError as error:
        raise InputError(f"{path}, {error}") from None
    except RecursionError:
        raise InputError(f"{path} has statements or calls that are nested too deeply. Split them up.") from None


def _differing_builds(path: Path, content: bytes, found: Translation) -> list[str]:
    """The other builds of ADMB in which the file is a complete model too, but another one."""
    differing = []
    host = predefined.BUILDS[predefined.HOST]
    for build, macros in predefined.BUILDS.items():
        if any(macros.get(name) != host.get(name) for name in found.tpl.platform_tests):
            other = _translate(parse_tpl(path, content, build), [])
            if not other.blocking and other.essence != found.essence:
                differing.append(build)
    return differing


def _translate(tpl: Tpl, warnings: list[str]) -> Translation:
    facts = Facts()
    for _ in range(MOST_PASSES):
        unit, sections = _one_pass(tpl, facts)
        if unit.found == facts:
            break
        facts = unit.found
    else:
        raise limits.LimitError("its functions pass references along too long a chain. Shorten it.")
    routines = list(unit.routines.values())
    setup, between, procedure, report = _stages(sections)
    verdict = bearing.judge(routines, setup, between + procedure, report, unit.members.values())
    refused = [*_refused(tpl, unit, sections), *_between(between, procedure, unit)]
    left = {step: _left(step) for routine in routines for step in _shown(routine.steps)}
    warnings = [*warnings, *cautions.warnings(verdict, setup, between + procedure, tpl.warnings)]
    fitting = set(reached([*setup, *between, *procedure]))
    steps = [step for routine in routines if routine in fitting for step in every(routine.steps, live=True)]
    essence: list[object] = [step.code for step in steps if step.code and verdict.bears(step)]
    essence += [tpl.constants[name] for name, item in unit.constants.items() if item in verdict.relevant]
    notices = list(cautions.notices(verdict))
    body = [*_definitions(tpl, unit), *((line, 0) for line in _template(unit, sections, notices, warnings))]
    lines = writing.module_lines(unit, body, tpl.constants)
    declared = [item.keyword for item in unit.members.values()]
    parameters = sum(keyword.startswith(("init_", "random_")) for keyword in declared)
    reported = sum(keyword.startswith(("sdreport_", "likeprof_")) for keyword in declared)
    functions = sum(map(len, unit.functions.values()))
    return Translation(
        "".join(f"{text}\n" for text, _ in lines),
        [line for _, line in lines],
        sorted({*left.values(), *refused}),
        sorted({*map(_left, verdict.blocking), *refused}),
        [*notices, *warnings],
        [(part.place.line, part.keyword or "text before any section") for part in tpl.parts if _is_carried(part)],  # type: ignore[attr-defined]
        f"{parameters} parameter objects, {reported} reported with SEs, {functions} functions",
        tpl,
        essence,
    )


def _is_carried(part: syntax.Statement) -> bool:
    return isinstance(part, Section) and part.keyword not in _SECTIONS


def _functions(part: syntax.Statement) -> list[syntax.Function]:
    inner = part.body if isinstance(part, Section) and part.keyword == "GLOBALS_SECTION" else [part]
    return [item for item in inner if isinstance(item, syntax.Function)]


def _one_pass(tpl: Tpl, facts: Facts) -> tuple[Unit, dict[str, Routine]]:
    unit = Unit(tpl.name, _model_name(tpl), facts, found=Facts(exact=set(facts.exact), plain=set(facts.plain)))
    unit.found.library |= {"program", "not_translated"}
    sections: dict[str, Routine] = {}
    for part in tpl.parts:
        if isinstance(part, Section) and part.keyword in _SECTIONS and part.keyword not in sections:
            sections[part.keyword] = unit.routines[part.keyword] = Routine(part.keyword, part.keyword.lower(), part)
            unit.taken.add(part.keyword.lower())
    for name, value in tpl.constants.items():
        unit.taken.add(code := unit.fresh(name, set()))
        unit.constants[name] = Variable(code, name, code, kinds.INT if isinstance(value, int) else kinds.DOUBLE, True)
        unit.found.plain.add(unit.constants[name])
    for keyword in (*DECLARING, "GLOBALS_SECTION"):
        if keyword in sections and isinstance(source := sections[keyword].source, Section):
            declare_shared(unit, source)
    for function in (item for part in tpl.parts for item in _functions(part) if item.body and "::" not in item.name):
        unit.functions.setdefault(function.name, []).append(function)
        if not function.type_parameters:
            unit.routine(function, {})
    unit.unread = _unread(sections.get("GLOBALS_SECTION"))
    done = 0
    while done < len(unit.routines):
        waiting = list(unit.routines.values())[done:]
        for routine in waiting:
            Statements(unit, routine).translate()
        done += len(waiting)
    setup, between, procedure, report = _stages(sections)
    passes.learn(unit.found, list(unit.routines.values()), setup + between + procedure, report)
    return unit, sections


def _unread(section: Routine | None) -> set[str]:
    """The functions that the GLOBALS_SECTION seems to define, outside any class, in text that cannot be read."""
    nodes = section.source.body if section else []
    texts = [node.text for node in nodes if isinstance(node, syntax.Unparsed) and not node.words & {"class", "struct"}]
    return {name for text in texts for name in re.findall(r"[\w>][\s&*]+(\w+)\s*\([^;{}]*\)\s*\{", text)}


def _stages(sections: dict[str, Routine]) -> list[list[Routine]]:
    groups = (SETUP, ["BETWEEN_PHASES"], ["PROCEDURE"], ["REPORT"])
    return [[sections[key] for name in group if (key := f"{name}_SECTION") in sections] for group in groups]


def _model_name(tpl: Tpl) -> str:
    names = {*tpl.constants}
    for node in syntax.walk(tpl.parts):
        declared = [*getattr(node, "declarators", ()), *getattr(node, "parameters", ())]
        declared += getattr(getattr(node, "initializer", None), "declarators", [])
        names |= {item.name for item in declared} | {node.name if isinstance(node, syntax.Function) else ""}
    return next((name for name in ("m", "md") if name not in names), "model")


def _refused(tpl: Tpl, unit: Unit, sections: dict[str, Routine]) -> Iterator[Left]:
    """What is wrong with the file as a whole."""
    for part in tpl.parts:
        heading = part.text.partition("\n")[0]
        if isinstance(part, syntax.Unparsed):
            yield Left(part.place, heading, part.reason, True)
        elif isinstance(part, Section) and part.keyword not in (*_SECTIONS, *_CARRIED):
            yield Left(
                part.place, heading, "this section is not translated. Write it out in the PROCEDURE_SECTION", True
            )
        elif isinstance(part, Section) and part.keyword in sections and sections[part.keyword].source is not part:
            yield Left(part.place, heading, "the section comes twice. Join the two", True)
    objectives = sum(item.keyword.startswith("objective") for item in unit.members.values())
    if objectives != 1 or "PROCEDURE_SECTION" not in sections:
        reason = "a model needs one objective_function_value, and a PROCEDURE_SECTION. Give it these"
        yield Left(sections["PARAMETER_SECTION"].source.place, "PARAMETER_SECTION", reason, True)


def _between(between: list[Routine], procedure: list[Routine], unit: Unit) -> Iterator[Left]:
    """The section is run anew for each evaluation, so it may not hand on estimates."""
    needed = {FIT}.union(*(unit.found.reads[routine.key] for routine in procedure))
    for step in (step for routine in reached(between) for step in every(routine.steps, live=True)):
        estimates = any(item.shared and item.kind.variable and item not in step.writes for item in step.reads)
        written = set().union(*(inner.writes for inner in every([step])))
        if not (step.body or step.otherwise):  # To set a parameter gives it a start, which the library follows.
            written = {item for item in written if not item.keyword.startswith("init_")}
        if (estimates and needed & written) or any(item.keyword.startswith("random_") for item in step.writes):
            reason = "between phases it uses the estimates so far. Do that as a fit of its own"
            yield Left(step.source.place, step.source.text, reason, True)


def _shown(steps: list[Step]) -> Iterator[Step]:
    """Those that are left out, and that a fit or its report would have reached."""
    for step in steps:
        if (
            step.fate in ("dropped", "stops")
            or step.remark
            or (step.omitted and "only" not in step.omitted)
            or step.omitted == "it only prints"
        ):
            yield step
        if step.fate != "dropped":
            yield from _shown(step.body + step.otherwise)


def _left(step: Step) -> Left:
    return Left(step.source.place, step.source.text, step.problem or step.remark or step.omitted, step.fate == "stops")


def _definitions(tpl: Tpl, unit: Unit) -> Iterator[writing.Line]:
    for part in tpl.parts:
        inner = [item for item in _functions(part) if item is not part and item.body]
        for item in [part, *inner]:
            routines = [routine for routine in unit.routines.values() if routine.source is item]
            yield from [("", 0)] * 2
            yield from writing.comments(item.before)
            for routine in routines:
                yield from writing.routine_lines(routine, unit.model, list(_defaults(routine, unit)))
            if not routines:
                remarks = [
                    line
                    for node in syntax.walk([item])
                    for line in node.before[: None if node is not item else 0] + node.after
                ]
                yield from writing.comments(
                    ["The fit does not use this:", *item.text.split("\n"), *filter(None, remarks)]
                )


def _defaults(routine: Routine, unit: Unit) -> Iterator[str]:
    """An object that is declared under a condition exists, empty, also where that does not hold."""
    outermost = set(routine.source.body)
    for node in syntax.walk(routine.source.body):
        if isinstance(node, syntax.ModelDeclaration) and node not in outermost:
            variable = unit.members[node.name]
            if variable.kind.numeric or variable.kind == kinds.STRING:
                yield f"{variable.code} = {Statements(unit, routine).allocation(variable.kind, ()).text}"


def _template(unit: Unit, sections: dict[str, Routine], notices: list[str], warnings: list[str]) -> Iterator[str]:
    numbered = [quoted(item.name) for item in unit.members.values() if item.keyword.endswith(_EACH)]
    yield from ("", "", "template = rr.Template(", f"    title={quoted(unit.name)},")
    if notices:
        yield from ("    notes=[", *(f"        {quoted(text)}," for text in notices), "    ],")
    yield from ("    **program(", f"        {quoted(unit.name)},")
    yield from (f"        {sections[key].name}={sections[key].name}," for key in _SECTIONS if key in sections)
    yield from [f"        numbered=[{', '.join(numbered)}],"] * bool(numbered)
    if warnings:
        yield from ("        warnings=[", *(f"            {quoted(text)}," for text in warnings), "        ],")
    yield from ("    ),", ")")
