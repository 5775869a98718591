"""A whole .tpl file as a template: its sections as routines, what is left out, and the text of the module."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from runrecon.admb.porting import predefined
from runrecon.admb.porting.declarations import declare_shared, is_objective
from runrecon.admb.porting.diagnostics import Diagnosis, Stages, describe_lines
from runrecon.admb.porting.dialect import ADMB
from runrecon.admb.porting.sections import DECLARING, Tpl, TplSection, parse_tpl
from runrecon.admb.porting.types import OF_SEPARATE_PARAMETERS, REPORTED
from runrecon.cxx import limits, passes, syntax, writer
from runrecon.cxx.ir import ONLY_PRINTS, Action, Facts, Routine, Step, Unit, Variable, live_steps, quote
from runrecon.cxx.lexer import Place
from runrecon.cxx.value_types import OUTPUT, STRING
from runrecon.cxx.writer import Line
from runrecon.errors import InputError
from runrecon.tables.files import read_bytes

_SETUP = ("GLOBALS", "TOP_OF_MAIN", "DATA", "INITIALIZATION", "PARAMETER", "PRELIMINARY_CALCS")
_TRANSLATED = tuple(f"{name}_SECTION" for name in (*_SETUP, "BETWEEN_PHASES", "PROCEDURE", "REPORT"))
_CARRIED = ("", "RUNTIME_SECTION", "FINAL_SECTION", "FUNCTION_DECLARATION")  # These stay as comments.
_DEFINITION = re.compile(r"[\w>][\s&*]+(\w+)\s*\([^;{}]*\)\s*\{")  # Of a function, with its name


class Untranslated(NamedTuple):
    """A statement that is not in the translation. If it `blocks`, it stops a fit that reaches it."""

    place: Place
    text: str
    reason: str
    blocks: bool


@dataclass(frozen=True)
class Translation:
    """A template, with all that is known of it.

    Attributes:
        lines: For each line of `text`, the line of the .tpl that it comes from, or 0.
        blocking: Those of `untranslated` that every fit reaches and needs.
        warnings: The notices, and then the warnings.
        carried: The line and the keyword of each section that is only comments.
        counts: A phrase that says how much the model has.
        fit_code: The lines and constants that the fit depends on, by which two translations can be compared.
    """

    text: str
    lines: list[int]
    untranslated: list[Untranslated]
    blocking: list[Untranslated]
    warnings: list[str]
    carried: list[tuple[int, str]]
    counts: str
    tpl: Tpl
    fit_code: list[object]


def translate(path: Path) -> Translation:
    """Return the translation of a .tpl file, for the build of ADMB that is usual on this platform."""
    content = read_bytes(path, ".tpl file", limits.BYTES)
    try:
        tpl = parse_tpl(path, content, predefined.HOST)
        translation = _translate(tpl, [])
        others = _differing_builds(path, content, translation)
        if not others:
            return translation
        lines = describe_lines(place for places in tpl.platform_tests.values() for place in places)
        warning = (
            f"The model tests how ADMB is built, at {lines}. It is translated as for {predefined.HOST}, and "
            f"differs for {', '.join(others)}. To have the same model everywhere, remove the test."
        )
        return _translate(tpl, [warning])
    except limits.LimitError as error:
        raise InputError(f"{path}, {error}") from None
    except RecursionError:
        raise InputError(f"{path} has statements or calls that are nested too deeply. Split them up.") from None


def _differing_builds(path: Path, content: bytes, translation: Translation) -> list[str]:
    """Return the other builds of ADMB in which the file is a complete model too, but another one."""
    differing = []
    host = predefined.BUILDS[predefined.HOST]
    for build, macros in predefined.BUILDS.items():
        if any(macros.get(name) != host.get(name) for name in translation.tpl.platform_tests):
            other = _translate(parse_tpl(path, content, build), [])
            if not other.blocking and other.fit_code != translation.fit_code:
                differing.append(build)
    return differing


def _translate(tpl: Tpl, first_warnings: list[str]) -> Translation:
    unit = passes.to_fixed_point(partial(_one_pass, tpl, _model_name(tpl)))
    diagnosis = Diagnosis(unit, _stages(unit))
    refused = list(_errors_of_file(tpl, unit))
    for step in diagnosis.steps_passing_estimates():
        reason = "between phases it uses the estimates so far. Do that as a fit of its own"
        refused.append(Untranslated(step.source.place, step.source.text, reason, True))
    left_out = [_untranslated(step) for routine in unit.routines.values() for step in _steps_left_out(routine.steps)]
    notices = list(diagnosis.notices())
    warnings = [*first_warnings, *diagnosis.warnings(tpl.warnings)]
    body = [*_definitions(tpl, unit), *map(Line, _template(tpl, unit, notices, warnings))]
    lines = writer.module_lines(unit, _header(tpl, unit), "runrecon.admb.library", tpl.constants, body)
    carried = [part for part in tpl.parts if isinstance(part, TplSection) and part.keyword not in _TRANSLATED]
    return Translation(
        text="".join(f"{line.text}\n" for line in lines),
        lines=[line.origin for line in lines],
        untranslated=sorted({*left_out, *refused}),
        blocking=sorted({*map(_untranslated, diagnosis.blocking_steps()), *refused}),
        warnings=[*notices, *warnings],
        carried=[(part.place.line, part.keyword or "text before any section") for part in carried],
        counts=_counts(unit),
        tpl=tpl,
        fit_code=_fit_code(tpl, unit, diagnosis),
    )


# One pass


def _one_pass(tpl: Tpl, model: str, facts: Facts) -> Unit:
    unit = Unit(model, ADMB.types.names, facts)
    unit.found.runtime_names.add("program")
    for part in tpl.parts:
        if isinstance(part, TplSection) and part.keyword in _TRANSLATED and part.keyword not in unit.routines:
            unit.add_routine(_section_routine(part))
    for name, value in tpl.constants.items():
        unit.add_constant(name, value)
    for section in _sections(unit, *DECLARING, "GLOBALS_SECTION"):
        declare_shared(unit, section, ADMB)
    for part in tpl.parts:
        for function in _functions_in(part):
            if function.body and "::" not in function.name:
                unit.add_function(function)
    for section in _sections(unit, "GLOBALS_SECTION"):
        unit.unparsed_functions = _unparsed_functions(section)
    stages = _stages(unit)
    for section in stages.procedure:
        section.epilogue = _prior_evaluations(unit, section.source.place)
    passes.emit_unit(unit, ADMB, stages.fit, stages.report)
    return unit


def _section_routine(section: TplSection) -> Routine:
    keyword = section.keyword
    return Routine(
        key=keyword,
        name=keyword.lower(),
        source=section,
        sees_members=keyword not in ("GLOBALS_SECTION", "TOP_OF_MAIN_SECTION"),
        parameters=[Variable("report", "report", "report", OUTPUT)] if keyword == "REPORT_SECTION" else [],
        file_scope=keyword == "GLOBALS_SECTION",
        declares_model=keyword in (*DECLARING, "INITIALIZATION_SECTION"),
    )


def _sections(unit: Unit, *keywords: str) -> list[Routine]:
    """Return those of these sections that the model has."""
    return [unit.routines[keyword] for keyword in keywords if keyword in unit.routines]


def _stages(unit: Unit) -> Stages:
    return Stages(
        setup=_sections(unit, *(f"{name}_SECTION" for name in _SETUP)),
        between_phases=_sections(unit, "BETWEEN_PHASES_SECTION"),
        procedure=_sections(unit, "PROCEDURE_SECTION"),
        report=_sections(unit, "REPORT_SECTION"),
    )


def _functions_in(part: syntax.Statement) -> list[syntax.Function]:
    """Return the part if it is a function, or the functions of the GLOBALS_SECTION."""
    statements = part.body if isinstance(part, TplSection) and part.keyword == "GLOBALS_SECTION" else [part]
    return [item for item in statements if isinstance(item, syntax.Function)]


def _unparsed_functions(section: Routine) -> set[str]:
    """Return the functions that the section seems to define, outside any class, in text that has a syntax error."""
    names = set()
    for node in section.source.body:
        if isinstance(node, syntax.Unparsed) and not node.words & {"class", "struct"}:
            names.update(_DEFINITION.findall(node.text))
    return names


def _prior_evaluations(unit: Unit, place: Place) -> list[syntax.Statement]:
    """Return the calls that ADMB adds to the procedure by itself: one for each normal_prior."""
    calls: list[syntax.Statement] = []
    for name, declaration in unit.declarations.items():
        if declaration.keyword == "normal_prior" and f"evaluate_{name}" in unit.functions:
            call = syntax.Expression("call", "", (syntax.Expression("name", f"evaluate_{name}"),))
            calls.append(syntax.ExpressionStatement(call, place=place))
    return calls


def _model_name(tpl: Tpl) -> str:
    """Return a short name for the object that holds the model's, which no name of the model's own hides."""
    taken = set(tpl.constants)
    for node in syntax.walk(tpl.parts):
        match node:
            case syntax.Function():
                taken |= {node.name, *(item.name for item in node.parameters)}
            case syntax.Declaration(declarators) | syntax.Loop(syntax.Declaration(declarators)):
                taken |= {item.name for item in declarators}
    return next((name for name in ("m", "md") if name not in taken), "model")


# What the user is told


def _errors_of_file(tpl: Tpl, unit: Unit) -> Iterator[Untranslated]:
    """Yield what is wrong with the file as a whole."""
    for part in tpl.parts:
        if isinstance(part, syntax.Unparsed):
            reason = part.reason
        elif not isinstance(part, TplSection) or part.keyword in _CARRIED:
            continue
        elif part.keyword not in _TRANSLATED:
            reason = "this section is not translated. Write it out in the PROCEDURE_SECTION"
        elif unit.routines[part.keyword].source is not part:
            reason = "the section comes twice. Join the two"
        else:
            continue
        yield Untranslated(part.place, part.first_line, reason, True)
    objectives = [item for item in unit.members.values() if is_objective(item)]
    if len(objectives) != 1 or "PROCEDURE_SECTION" not in unit.routines:
        reason = "a model needs one objective_function_value, and a PROCEDURE_SECTION. Give it these"
        yield Untranslated(unit.routines["PARAMETER_SECTION"].source.place, "PARAMETER_SECTION", reason, True)


def _steps_left_out(steps: list[Step]) -> Iterator[Step]:
    """Yield the steps that are left out in whole or in part, and that a fit or its report would have reached."""
    for step in steps:
        loses_something = step.omission == ONLY_PRINTS or (step.omission and "only" not in step.omission)
        if step.action in (Action.DROP, Action.STOP) or step.note or loses_something:
            yield step
        if step.action is not Action.DROP:
            yield from _steps_left_out(step.body + step.otherwise)


def _untranslated(step: Step) -> Untranslated:
    reason = step.error or step.note or step.omission
    return Untranslated(step.source.place, step.source.text, reason, step.action is Action.STOP)


def _counts(unit: Unit) -> str:
    parameters = sum(item.estimated for item in unit.members.values())
    reported = sum(item.keyword.startswith(REPORTED) for item in unit.members.values())
    functions = sum(map(len, unit.functions.values()))
    return f"{parameters} parameter objects, {reported} reported with SEs, {functions} functions"


def _fit_code(tpl: Tpl, unit: Unit, diagnosis: Diagnosis) -> list[object]:
    steps = live_steps(routine for routine in unit.routines.values() if routine in diagnosis.fitting)
    return [
        *(step.lines for step in steps if step.lines and diagnosis.affects_fit(step)),
        *(tpl.constants[name] for name, item in unit.constants.items() if item in diagnosis.relevant),
    ]


# The text of the template


def _header(tpl: Tpl, unit: Unit) -> list[str]:
    origin = re.sub(r"[^A-Za-z0-9 ._-]", "_", tpl.name)
    return [
        f'"""Translated from {origin}.tpl.',
        "",
        f"The objects of the sections are on `{unit.model}`. Arrays keep ADMB's indices, and span(a, b) includes b.",
        '"""',
        "",
        "import runrecon as rr",
    ]


def _definitions(tpl: Tpl, unit: Unit) -> Iterator[Line]:
    """Yield the sections and functions in the file's order. One that has no routine stays as comments."""
    for part in tpl.parts:
        inner = [function for function in _functions_in(part) if function is not part and function.body]
        for source in [part, *inner]:
            yield from (Line(""), Line(""))
            yield from writer.comment_lines(source.before)
            routines = [routine for routine in unit.routines.values() if routine.source is source]
            for routine in routines:
                yield from writer.routine_lines(routine, unit.model, list(_empty_objects(routine, unit)))
            if not routines:
                comments = list(source.after)
                for node in syntax.walk(syntax.children(source)):
                    comments += node.before + node.after
                texts = ["The fit does not use this:", *source.text.split("\n"), *filter(None, comments)]
                yield from writer.comment_lines(texts)


def _empty_objects(routine: Routine, unit: Unit) -> Iterator[str]:
    """Yield a line for each object that is declared under a condition. It exists, empty, also where that is false."""
    unconditional = set(routine.source.body)
    for node in syntax.walk(routine.source.body):
        if isinstance(node, syntax.ModelDeclaration) and node not in unconditional:
            variable = unit.members[node.name]
            if variable.type.numeric or variable.type == STRING:
                empty = passes.new_emitter(unit, routine, ADMB).construct(variable.type, ())
                yield f"{variable.code} = {empty.text}"


def _template(tpl: Tpl, unit: Unit, notices: list[str], warnings: list[str]) -> list[str]:
    lines = ["", "", "template = rr.Template(", f"    title={quote(tpl.name)},"]
    if notices:
        lines += ["    notes=[", *(f"        {quote(text)}," for text in notices), "    ],"]
    lines += ["    **program(", f"        {quote(tpl.name)},"]
    lines += [f"        {section.name}={section.name}," for section in _sections(unit, *_TRANSLATED)]
    numbered = [quote(item.name) for item in unit.members.values() if item.keyword.endswith(OF_SEPARATE_PARAMETERS)]
    if numbered:
        lines.append(f"        numbered=[{', '.join(numbered)}],")
    if warnings:
        lines += ["        warnings=[", *(f"            {quote(text)}," for text in warnings), "        ],"]
    return [*lines, "    ),", ")"]
