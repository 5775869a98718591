"""The order in which the parts of an expression are evaluated, where one changes what another uses.

C++ leaves most of that open. The order here is g++'s on x86-64: the operands of a built-in operator from left to right,
and the arguments of a call from right to left. An operator on one of the library's classes is a call.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import Code, Facts, Step, Variable
from runrecon.cxx.syntax import Expression

Emit = Callable[[Expression], Code]


class _Operand(NamedTuple):
    """A part of an expression, with a step that holds only its own lines and effects."""

    code: Code
    step: Step
    by_reference: bool  # Its value is taken only when all the operands are done.


def may_have_side_effects(emitter: Emitter, *nodes: Expression) -> bool:
    """Return whether evaluating one of the expressions might change something."""
    own, library = emitter.unit.functions, emitter.dialect.functions.with_side_effects
    return any(
        part.assigns or (part.form in ("name", "member") and (part.value in own or part.value in library))
        for node in nodes
        for part in node.walk()
    )


def emit_arguments(emitter: Emitter, nodes: Sequence[Expression], emit: Emit | None = None) -> list[Code]:
    """Return the arguments of a call, in their places."""
    emit = emit or emitter.emit
    if len(nodes) < 2 or not may_have_side_effects(emitter, *nodes):
        return [emit(node) for node in nodes]
    return _in_order(emitter, [_operand(emitter, node, emit) for node in reversed(nodes)])[::-1]


def emit_indices(emitter: Emitter, nodes: Sequence[Expression]) -> list[Code]:
    """Return arguments that are indices or bounds, in their places."""
    return emit_arguments(emitter, nodes, emitter.emit_index)


def emit_operands(emitter: Emitter, left: Expression, right: Expression) -> list[Code]:
    """Return the operands of a binary operator, in their places."""
    if not may_have_side_effects(emitter, left, right):
        return [emitter.emit(left), emitter.emit(right)]
    both = [_operand(emitter, left, emitter.emit), _operand(emitter, right, emitter.emit)]
    if any(_is_of_class(operand.code) for operand in both):
        return _in_order(emitter, both[::-1])[::-1]
    return _in_order(emitter, both)


def emit_sides(emitter: Emitter, target: Expression, value: Expression, emit_target: Emit) -> list[Code]:
    """Return the target and the value of an assignment. The value is evaluated first, as in C++17."""
    if not may_have_side_effects(emitter, target, value):
        return [emit_target(target), emitter.emit(value)]
    place = _operand(emitter, target, emit_target)._replace(by_reference=True)
    return _in_order(emitter, [_operand(emitter, value, emitter.emit), place])[::-1]


def pin_array(emitter: Emitter, array: Code, indices: Sequence[Expression]) -> Code:
    """Return an array, evaluated before its indices if those might change which one it is."""
    if array.part in ("row", "slice") and may_have_side_effects(emitter, *indices):
        return replace(array, text=emitter.to_temporary(array).text)
    return array


def _is_of_class(code: Code) -> bool:
    return code.type.differentiable or code.type.rank > 0


def _operand(emitter: Emitter, node: Expression, emit: Emit) -> _Operand:
    outer, increments = emitter.step, emitter.increments
    emitter.step = Step(outer.source)
    emitter.increments = []
    try:
        code = emit(node)
        return _Operand(code, emitter.step, bool(code.part) and _is_of_class(code))
    finally:
        outer.absorb(emitter.step)
        emitter.step = outer
        emitter.increments = increments + emitter.increments


def _in_order(emitter: Emitter, operands: list[_Operand]) -> list[Code]:
    """Write the lines of each operand in turn, and return them, in temporaries if a later one could disturb them."""
    pairs = [(a, b) for a in operands for b in operands if a is not b]
    if any(_changed(a) & _needed(b, emitter.facts) for a, b in pairs):
        emitter.step.warnings.add("order")
    interfere = any(_changed(a) & _accessed(b, emitter.facts) for a, b in pairs)
    codes = []
    for operand in operands:
        emitter.write(*operand.step.lines)
        is_safe = not interfere or (operand is operands[-1] and operand.by_reference)
        codes.append(operand.code if is_safe else _pinned(emitter, operand, operands))
    return codes


def _pinned(emitter: Emitter, operand: _Operand, operands: list[_Operand]) -> Code:
    """Return the operand in a form that nothing evaluated after it can alter, but for a reference's contents."""
    code = operand.code
    if code.literal is not None or code.text in emitter.temporaries or not code.text:
        return code
    disturbed = any(code.root in _changed(other) for other in operands if other is not operand)
    can_be_read_later = operand.by_reference or not disturbed
    if code.part == "name" and can_be_read_later:
        return code
    if code.part == "element" and all(code.element_of) and can_be_read_later:
        array, index = (emitter.to_temporary(Code(text, code.type)).text for text in code.element_of)
        return replace(code, text=f"{array}[{index}]", element_of=(array, index))
    temporary = emitter.to_temporary(code)
    return replace(temporary, root=code.root, part="slice") if code.type.rank and code.root else temporary


def _changed(operand: _Operand) -> set[Variable]:
    return {item for item in operand.step.writes if item.name and item.type.base != "output"}


def _accessed(operand: _Operand, facts: Facts) -> set[Variable]:
    step = operand.step
    return step.reads.union(step.writes, *(facts.reads.get(routine.key, ()) for routine in step.calls))


def _needed(operand: _Operand, facts: Facts) -> set[Variable]:
    """Return the variables whose values it takes, without a function's scratch variables and running sums."""
    step = operand.step
    needed = step.reads - {item for item in step.accumulates if not item.type.integral}
    for routine in step.calls:
        needed |= facts.reads.get(routine.key, frozenset()) - facts.writes.get(routine.key, frozenset())
    return needed - {operand.code.root} if operand.by_reference else needed
