"""The walk over an expression: each form goes to its rule, or to the dialect's."""

from dataclasses import replace

from runrecon.cxx import assignments, calls, operators, standard, syntax
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.evaluation_order import emit_operands
from runrecon.cxx.ir import Code, Untranslatable, literal, quote
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import DOUBLE, INPUT, OUTPUT, STORED_BOOL, STRING, UNKNOWN

_POINTER = "pointers and addresses have no translation. Use the object itself"


def emit_expression(emitter: Emitter, node: Expression) -> Code:
    """Return the expression in Python. Any lines that must go before it are written to the emitter's step."""
    value, parts, dialect = node.value, node.parts, emitter.dialect
    match node.form:
        case "number" if isinstance(value, int | float):
            return literal(value)
        case "string" | "char":
            return Code(quote(str(value)), STRING)
        case "name":
            return _name(emitter, str(value))
        case "call":
            return _call(emitter, node)
        case "prefix":
            return _prefix(emitter, str(value), parts[0])
        case "postfix":
            return assignments.postfix_increment(emitter, str(value), parts[0])
        case "binary":
            return _binary(emitter, str(value), *parts)
        case "assign":
            return assignments.assignment(emitter, str(value), *parts)
        case "conditional":
            return operators.conditional(emitter, *parts)
        case "cast" if isinstance(value, syntax.Type):
            return _cast(emitter, emitter.emit(parts[0]), value)
        case "stream" if value == ">>" and dialect.operators.extract:
            return dialect.operators.extract(emitter, parts)
        case "member" if value in dialect.methods.refused_fields:
            raise Untranslatable(dialect.methods.refused_fields[str(value)])
    what = {"member": f"the field {value}", "stream": f"the value of {value}"}.get(node.form, "a list in braces")
    raise Untranslatable(f"{what} has no translation here. Write this with {emitter.library}'s numbers and arrays")


def emit_for_effect(emitter: Emitter, node: Expression) -> None:
    """Write an expression whose value is thrown away."""
    if (node.form == "binary" and node.value == ",") or (node.form == "cast" and node.value == syntax.Type("void")):
        for part in node.parts:
            emit_for_effect(emitter, part)
        return
    if node.form == "postfix":
        code = assignments.increment(emitter, str(node.value), emitter.emit(node.parts[0]))
    elif node.form == "call":
        code = _call(emitter, node, value_is_used=False)
    else:
        code = emitter.emit(node)
    has_call = any(f"{routine.name}(" in code.text for routine in emitter.step.calls)
    has_effect = (node.form == "call" and not code.root) or (has_call and not node.assigns)
    if has_effect and code.text and code.text not in emitter.temporaries:
        emitter.write(code.text)
    emitter.flush_increments()


def _name(emitter: Emitter, name: str) -> Code:
    variable = emitter.lookup(name)
    if variable:
        return emitter.read(variable)
    if name in ("true", "false"):
        return replace(literal(1 if name == "true" else 0), type=STORED_BOOL)
    if name in emitter.unit.functions:
        raise Untranslatable(f"the function {name} is named, but not called. Write {name}()")
    if name in standard.CONSTANTS:
        value = standard.CONSTANTS[name]
        return Code(emitter.runtime_name(value), DOUBLE) if isinstance(value, str) else literal(value)
    if name in emitter.dialect.names.values:
        return emitter.dialect.names.values[name](emitter)
    if name == "cin":
        raise Untranslatable("it reads the keyboard. Put the value in the data file")
    raise Untranslatable(
        f"{name} is not declared, or is a part of {emitter.library} that has no translation. Correct it, or do "
        "without it"
    )


def _call(emitter: Emitter, node: Expression, value_is_used: bool = True) -> Code:
    """Return what has the form of a call: that of a method or a function, a subscript, a cast or a constructor."""
    callee, *arguments = node.parts
    name, dialect = str(callee.value), emitter.dialect
    if callee.form == "member":
        return calls.call_method(emitter, callee.parts[0], name, arguments)
    if callee.form == "name" and name in dialect.names.arrays and len(arguments) == 1:
        return dialect.names.arrays[name](emitter, arguments[0])
    if callee.form != "name" or emitter.lookup(name):
        return operators.subscript(emitter, emitter.emit(callee), arguments)
    if name not in dialect.types.names and name not in emitter.routine.type_arguments:
        return calls.call_function(emitter, name, arguments, value_is_used)
    declared = syntax.Type(name)
    wanted = emitter.resolve(declared)
    if len(arguments) == 1:
        if wanted.rank == 1 and arguments[0].form == "string" and dialect.types.from_string:
            return dialect.types.from_string(emitter, wanted, arguments[0])
        if wanted.numeric or wanted == STRING:
            return _cast(emitter, emitter.emit(arguments[0]), declared)
    return emitter.construct(wanted, arguments)


def _cast(emitter: Emitter, code: Code, declared: syntax.Type) -> Code:
    wanted = emitter.resolve(declared)
    if declared.name == "bool":
        return emitter.as_condition(code)
    if wanted == UNKNOWN:
        raise Untranslatable(_POINTER)
    if wanted.rank and code.type == STRING:
        raise Untranslatable(f"it makes an array from text. {emitter.dialect.wording.text_array_remedy}")
    if declared.reference:
        return code
    emitter.check_derivatives_kept(code, wanted)
    code = emitter.convert(code, wanted, initializes=True)
    if wanted.scalar and declared.name not in emitter.dialect.types.proxies:
        return replace(code, root=None, part="")
    return code


def _prefix(emitter: Emitter, operator: str, node: Expression) -> Code:
    dialect = emitter.dialect
    if operator == "*" and node.is_name(*dialect.names.pointers):
        return dialect.names.pointers[str(node.value)](emitter)
    code = emitter.emit(node)
    rule = dialect.operators.prefix.get((operator, code.type.category))
    if rule:
        return rule(emitter, operator, code)
    if operator in ("++", "--"):
        return assignments.increment(emitter, operator, code)
    if operator == "!":
        return operators.logical_not(emitter.as_condition(code))
    if operator == "+":
        return replace(emitter.as_number(code), root=None, part="")
    if operator == "-":
        return operators.negative(emitter.as_number(code))
    if operator in ("*", "new", "delete") and code.type in (INPUT, OUTPUT):
        emitter.step.omission = "it only closes a file" if operator == "delete" else ""
        return code
    raise Untranslatable("operations on bits have no translation. Use arithmetic" if operator == "~" else _POINTER)


def _binary(emitter: Emitter, operator: str, left: Expression, right: Expression) -> Code:
    if operator == ",":
        emit_for_effect(emitter, left)
        return emitter.emit(right)
    if operator in ("&&", "||"):
        return operators.short_circuit(emitter, operator == "&&", left, right)
    return operators.binary(emitter, operator, *emit_operands(emitter, left, right))
