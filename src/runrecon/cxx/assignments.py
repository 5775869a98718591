"""Assignments and increments. They are expressions in C++ and statements in Python, so each writes its own line."""

from dataclasses import replace
from functools import partial

from runrecon.cxx import operators, syntax
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.evaluation_order import emit_sides
from runrecon.cxx.ir import Code, Untranslatable
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import STRING


def emit_target(emitter: Emitter, node: Expression) -> Code:
    """Return what is assigned to. A variable on its own is not noted as read."""
    variable = emitter.variable_of(node)
    return emitter.refer(variable) if variable else emitter.emit(node)


def assignment(emitter: Emitter, operator: str, left: Expression, right: Expression) -> Code:
    """Write = or a compound assignment, and return its value."""
    target, value = emit_sides(emitter, left, right, partial(emit_target, emitter) if operator == "=" else emitter.emit)
    if operator != "=":
        emitter.check_derivatives_kept(value, target.type)
        emitter.step.accumulates.add(emitter.note_write(target))
    rule = emitter.dialect.operators.assignment.get((operator, target.type.category))
    if rule:
        return rule(emitter, operator, target, value)
    if operator == "=":
        store(emitter, target, value)
        return target
    result = updated_value(emitter, operator, target, value)
    stays_integral = operator in ("+=", "-=", "*=") and result.type.integral and not target.type.unsigned
    if target.type.scalar and (target.type.narrow or (target.type.integral and not stays_integral)):
        emitter.write(f"{target.text} = {emitter.convert(result, target.type).text}")
    else:
        update_in_place(emitter, operator, target, value)
    return target


def updated_value(emitter: Emitter, operator: str, target: Code, value: Code) -> Code:
    """Return the value that a compound assignment gives its target, or refuse it if that has another rank."""
    result = operators.binary(emitter, operator[:-1], target, value)
    if result.type.rank != target.type.rank:
        raise no_such_update(operator, target, value)
    return result


def no_such_update(operator: str, target: Code, value: Code) -> Untranslatable:
    return Untranslatable(f"{operator} between a {target.type} and a {value.type} has no translation. Write it out")


def update_in_place(emitter: Emitter, operator: str, target: Code, value: Code) -> None:
    """Write a compound assignment as Python's own."""
    if operator not in ("+=", "-=", "*=", "/="):
        raise Untranslatable(f"{operator} has no translation. Write it out")
    if target.type.base == "double":
        value = emitter.in_range(value)
    if value.type != STRING:
        value = emitter.as_number(value)
    if operator == "/=":
        value = operators.divisor(emitter, target, value)
    place = f"{target.text}[:]" if target.text.endswith(")") else target.text
    emitter.write(f"{place} {operator} {value.text}")


def store(emitter: Emitter, target: Code, value: Code) -> None:
    """Write `target = value`. An array's elements are copied into it, and anything else is bound to the name."""
    variable = emitter.note_write(target, rebinds=not target.type.rank)
    emitter.check_derivatives_kept(value, target.type)
    emitter.step.assigns.add(variable)
    place = target.text
    if target.type.rank:
        value = emitter.in_range(emitter.as_number(value))
        if value.type.rank not in (0, target.type.rank):
            raise Untranslatable(f"a {value.type} is assigned to a {target.type}. Correct the C++")
        rule = emitter.dialect.copying.assign
        if rule and rule(emitter, target, value):
            return
        if target.part == "name" or not place.endswith("]"):
            place += "[:]"
    else:
        value = emitter.convert(value, target.type)
        if value.native and target.part == "name":
            emitter.unit.found.native.add(variable)
    # `held, x = f(x)` and then `y = held` are joined as `y, x = f(x)`.
    lines = emitter.step.lines
    unpacked = lines[-1].partition(" = ")[0] if lines else ""
    if value.text in emitter.temporaries and unpacked.startswith(f"{value.text}, ") and variable.code not in unpacked:
        lines[-1] = place + lines[-1].removeprefix(value.text)
        emitter.temporaries.remove(value.text)
    else:
        emitter.write(f"{place} = {value.text}")


def increment(emitter: Emitter, operator: str, target: Code) -> Code:
    """Write ++ or -- at once, and return its target."""
    emitter.write(_increment_line(emitter, operator, target))
    return target


def postfix_increment(emitter: Emitter, operator: str, node: Expression) -> Code:
    """Return the value of i++ or i--. The increment follows the statement if nothing else in that can see it."""
    target = emitter.emit(node)
    words = [part.value for whole in syntax.expressions_of(emitter.step.source) for part in whole.walk()]
    callee_may_see = target.root and target.root.shared and any(word in emitter.unit.functions for word in words)
    if target.part == "name" and words.count(node.value) == 1 and not callee_may_see:
        emitter.increments.append(_increment_line(emitter, operator, target))
        return replace(target, root=None, part="")
    old_value = replace(emitter.to_temporary(target), may_alias=frozenset())
    increment(emitter, operator, target)
    return old_value


def _increment_line(emitter: Emitter, operator: str, target: Code) -> str:
    if not target.type.scalar:
        raise Untranslatable(f"{operator} after a {target.type} is not translated. Put it in front")
    emitter.step.accumulates.add(emitter.note_write(target))
    return f"{target.text} {operator[0]}= 1"
