"""What a statement without a translation may read and write. Each estimate errs towards too much."""

from collections.abc import Iterable
from enum import Enum, auto

from runrecon.cxx import syntax
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import ESSENTIAL, Step
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import OUTPUT

_CHANGING_WORDS = {"=", "+=", "-=", "*=", "/=", "++", "--", "{"}
_DEFINING_WORDS = ("struct", "class", "union", "enum", "typedef")
_JUMPS = {"return", "break", "continue", "goto"}
_FILLS_BUFFER = ("sprintf", "str", "itoa")  # How the names begin of C's functions that write to an argument of text


class Use(Enum):
    """What an expression is there for. An unknown function that is called as a statement must do something."""

    STATEMENT = auto()
    VALUE = auto()
    PRINTED = auto()


def changes_variables(emitter: Emitter, node: Expression) -> bool:
    """Return whether evaluating what is printed may change anything but a stream."""
    outer = emitter.step
    emitter.step = Step(outer.source)
    try:
        estimate_expression(emitter, node, Use.PRINTED)
        return any(variable.type != OUTPUT for variable in emitter.step.writes)
    finally:
        emitter.step = outer


def estimate_expression(emitter: Emitter, node: Expression, use: Use) -> None:
    """Note in the step all that the expression may read and write, without translating it."""
    step = emitter.step
    for part in node.walk():
        changed: Iterable[Expression] = ()
        if part.form == "name":
            variable = emitter.variable_of(part)
            if variable:
                step.reads.add(variable)
            if use is not Use.PRINTED and emitter.dialect.names.essential.fullmatch(str(part.value)):
                step.writes.add(ESSENTIAL)
        elif part.assigns or (part.form == "prefix" and part.value == "&"):
            target = part.parts[0]
            if emitter.lookup(target.root()):
                changed = [target]
            else:
                changed = target.walk()
                if part.assigns:  # No one can tell what was meant.
                    step.writes.add(ESSENTIAL)
        elif part.form == "stream" and part.value == ">>":
            changed = part.parts
        elif part.form == "call":
            is_inner = use is Use.STATEMENT and part is not node
            changed = _estimate_call(emitter, part, Use.VALUE if is_inner else use)
        for item in changed:
            for target in item.walk() if item.form == "conditional" else [item]:
                variable = emitter.lookup(target.root())
                if variable:
                    step.writes.add(variable)


def estimate_unparsed(emitter: Emitter, node: syntax.Unparsed) -> None:
    """Note that the statement may change anything. But a definition is refused only where it is used."""
    step, routine = emitter.step, emitter.routine
    only_prints = node.text.startswith(("cout", "cerr")) and not node.words & {
        *_CHANGING_WORDS,
        *emitter.unit.functions,
    }
    only_defines = routine.file_scope or (node.text.startswith(_DEFINING_WORDS) and not routine.declares_model)
    if "#" in node.words or node.text.startswith("}") or not (only_prints or only_defines):
        step.writes.add(ESSENTIAL)
    if only_prints or routine.file_scope:
        return
    for word in node.words:
        variable = emitter.lookup(word)
        if variable:
            step.reads.add(variable)
            step.writes.add(variable)
        elif word in emitter.unit.functions:
            _estimate_model_function(emitter, word)
    if node.words & _JUMPS:
        step.writes |= {routine.control_flow, routine.return_value}


def _estimate_call(emitter: Emitter, node: Expression, use: Use) -> list[Expression]:
    """Return the arguments that the call may change, and note any other effect."""
    callee, *arguments = node.parts
    name, dialect = str(callee.value), emitter.dialect
    rooted = [(item, emitter.lookup(item.root())) for item in arguments]
    generators = [item for item, variable in rooted if variable and variable.type.base == "generator"]
    strings = [item for item, variable in rooted if variable and variable.type.base == "string"]
    if callee.form == "member":
        if use is Use.STATEMENT and not emitter.lookup(callee.root()):
            emitter.step.writes.add(ESSENTIAL)
        return [] if name in dialect.methods.const else [callee.parts[0], *generators, *strings]
    if callee.form != "name" or emitter.lookup(name) or name in dialect.types.names:
        return []
    if name in emitter.unit.functions:
        return [arguments[i] for i in _estimate_model_function(emitter, name) if i < len(arguments)]
    if name in dialect.functions.library:
        return generators + [arguments[i] for i in dialect.functions.library[name].changes.get(len(arguments), ())]
    if dialect.functions.harmless.fullmatch(name) or use is Use.PRINTED:
        return generators + strings if name.startswith(_FILLS_BUFFER) else generators
    if use is Use.STATEMENT:
        emitter.step.writes.add(ESSENTIAL)
        return arguments
    # A function that has a value may hand back more through its later arguments.
    return generators + [item for item, variable in rooted[1:] if variable and not variable.estimated]


def _estimate_model_function(emitter: Emitter, name: str) -> set[int]:
    """Note what any function of this name writes, and return the positions of the arguments that it changes."""
    facts = emitter.facts
    functions = {id(function) for function in emitter.unit.functions[name]}
    keys = [key for key in facts.writes if isinstance(key, tuple) and key[0] in functions]
    emitter.step.writes.update(*(facts.writes[key] for key in keys))
    return {position for key in keys for position in facts.changed_arguments[key]}
