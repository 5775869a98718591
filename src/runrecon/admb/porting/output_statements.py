"""Statements that only print, or steer ADMB itself. They stay as comments, but for what a report writes to a file."""

from runrecon.admb.porting import signatures
from runrecon.cxx.dialect import Nodes
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.expressions import emit_for_effect
from runrecon.cxx.ir import ONLY_PRINTS, Untranslatable, comma_separated, quote
from runrecon.cxx.side_effects import changes_variables
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import OUTPUT

RUNS_PROGRAM = "it starts a program or removes a file"
_MANIPULATORS = {
    *("setprecision", "setfixed", "setscientific", "setshowpoint", "setfill", "setiosflags", "resetiosflags", "setw"),
    *("fixed", "scientific", "showpoint", "noshowpoint", "left", "right", "flush", "defaultfloat"),
}


def emit_output(emitter: Emitter, node: Expression) -> bool:
    """Translate the statement if it only prints or steers ADMB, and return whether it does."""
    head = node.parts[0] if node.form in ("call", "assign") else node
    name = str(head.value) if head.form in ("name", "member") else ""
    if emitter.lookup(name) or name in emitter.unit.functions:
        return False
    if node.form == "string":
        emitter.step.omission = "it is only text"
    elif node.form == "stream" and node.value == "<<":
        _write_to_stream(emitter, node.parts[0], node.parts[1:])
    elif signatures.HOUSEKEEPING.fullmatch(name):
        _omit(emitter, node.parts[1:], "it only steers ADMB itself")
    elif signatures.OUTPUT.fullmatch(name) or (head.form == "member" and head.parts[0].is_name("cout", "cerr")):
        _omit(emitter, node.parts[1:], RUNS_PROGRAM if name in ("system", "remove") else ONLY_PRINTS)
    else:
        return False
    return True


def _omit(emitter: Emitter, operands: Nodes, reason: str) -> None:
    """Leave the statement as a comment, but for those of its operands that also change something."""
    for node in operands:
        if changes_variables(emitter, node):
            emit_for_effect(emitter, node)
    emitter.step.omission = reason


def _write_to_stream(emitter: Emitter, stream: Expression, items: Nodes) -> None:
    variable = emitter.variable_of(stream)
    if emitter.routine.key not in emitter.facts.output_only or variable is None or variable.type != OUTPUT:
        _omit(emitter, items, ONLY_PRINTS)
        return
    texts = []
    for item in items:
        head = item.parts[0] if item.form == "call" else item
        name = str(head.value).removeprefix("ios::")
        if emitter.lookup(name) or name not in _MANIPULATORS:
            texts.append(_printed_value(emitter, item))
        elif name == "setw":
            texts.append('" "')
    emitter.write(f"{emitter.read(variable).text}.write({comma_separated(*texts)})")
    emitter.flush_increments()


def _printed_value(emitter: Emitter, node: Expression) -> str:
    """Return an item of a report. One that has no translation is "NA", unless it also changes something."""
    try:
        code = emitter.emit(node)
        return emitter.as_number(code).text if code.type.numeric else code.text
    except Untranslatable as error:
        if changes_variables(emitter, node):
            raise
        emitter.step.note = f"NA is written for a value: {error}"
        return quote("NA")
