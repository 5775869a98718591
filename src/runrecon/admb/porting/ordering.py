"""The order in which the parts of an expression are evaluated, where one changes what another uses.

C++ leaves most of that open. The order here is g++'s on x86-64: the operands of a built-in operator from left to right,
and the arguments of a call from right to left. An operator on one of ADMB's classes is a call.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from runrecon.admb.porting import signatures
from runrecon.admb.porting.scope import Code, Scope
from runrecon.admb.porting.steps import Step, Variable
from runrecon.cxx.syntax import Expression

_ACTING = {"randu", "randn", "better_rand", "adromb", *(name for name, _ in (*signatures.OUTS, *signatures.FILLED))}


class _Operand(NamedTuple):
    """A part of an expression, with a step that holds only its own lines and effects."""

    code: Code
    step: Step
    is_place: bool  # It is passed by reference, so its value is taken only when all the operands are done.


class Ordering(Scope):
    def may_act(self, node: Expression) -> bool:
        """Whether evaluating it might change something."""
        return any(
            part.form in ("assign", "postfix")
            or (part.form == "prefix" and part.value in ("++", "--"))
            or (part.form in ("name", "member") and (part.value in self.unit.functions or part.value in _ACTING))
            for part in node.walk()
        )

    def arguments(
        self, nodes: Sequence[Expression], translate: Callable[[Expression], Code] | None = None
    ) -> list[Code]:
        """The arguments of a call, in their places."""
        translate = translate or self.code
        if len(nodes) < 2 or not any(map(self.may_act, nodes)):
            return [translate(node) for node in nodes]
        return self._in_order([self._operand(node, translate) for node in reversed(nodes)])[::-1]

    def operands(self, first: Expression, second: Expression) -> list[Code]:
        """The operands of a binary operator, in their places."""
        if not (self.may_act(first) or self.may_act(second)):
            return [self.code(first), self.code(second)]
        both = [self._operand(first, self.code), self._operand(second, self.code)]
        if any(item.code.kind.variable or item.code.kind.rank for item in both):
            return self._in_order(both[::-1])[::-1]
        return self._in_order(both)

    def sides(self, place: Expression, node: Expression, translate: Callable[[Expression], Code]) -> list[Code]:
        """The target and the value of an assignment. The value comes first, as in C++17."""
        if not (self.may_act(place) or self.may_act(node)):
            return [translate(place), self.code(node)]
        target = self._operand(place, translate)._replace(is_place=True)
        return self._in_order([self._operand(node, self.code), target])[::-1]

    def before(self, code: Code, nodes: Sequence[Expression]) -> Code:
        """An array, fixed before its indices are evaluated if those might change which one it is."""
        if code.part in ("row", "slice") and any(map(self.may_act, nodes)):
            return replace(code, text=self.held(code).text)
        return code

    def _operand(self, node: Expression, translate: Callable[[Expression], Code]) -> _Operand:
        outer, later = self.step, self.later
        self.step, self.later = Step(outer.source), []
        try:
            code = translate(node)
            return _Operand(code, self.step, bool(code.part) and (code.kind.variable or code.kind.rank > 0))
        finally:
            outer.absorb(self.step)
            self.step, self.later = outer, later + self.later

    def _in_order(self, operands: list[_Operand]) -> list[Code]:
        """Write the lines of each operand in turn, and hold the values that a later one could disturb."""
        pairs = [(a, b) for a in operands for b in operands if a is not b]
        if any(_changed(a) & self._depends_on(b) for a, b in pairs):
            self.step.cautions.add("order")
        interfere = any(_changed(a) & self._touched(b) for a, b in pairs)
        codes = []
        for operand in operands:
            self.step.code += operand.step.code
            last_place = operand is operands[-1] and operand.is_place
            codes.append(self._fixed(operand, operands) if interfere and not last_place else operand.code)
        return codes

    def _fixed(self, operand: _Operand, operands: list[_Operand]) -> Code:
        """The operand in a form that nothing evaluated after it can alter, except by changing a place's contents."""
        code = operand.code
        disturbed = any(code.root in _changed(other) for other in operands if other is not operand)
        if code.literal is not None or code.text in self.temporaries or not code.text:
            return code
        if code.part == "name" and (operand.is_place or not disturbed):
            return code
        if code.part == "element" and all(code.within) and (operand.is_place or not disturbed):
            array, index = (self.held(Code(text, code.kind)).text for text in code.within)
            return replace(code, text=f"{array}[{index}]", within=(array, index))
        held = self.held(code)
        return replace(held, root=code.root, part="slice") if code.kind.rank and code.root else held

    def _touched(self, operand: _Operand) -> set[Variable]:
        step = operand.step
        return step.reads.union(step.writes, *(self.facts.reads.get(routine.key, ()) for routine in step.calls))

    def _depends_on(self, operand: _Operand) -> set[Variable]:
        """The variables whose values it takes. A function's scratch variables and running sums are not among them."""
        step = operand.step
        found = step.reads - {item for item in step.adds if not item.kind.whole}
        for routine in step.calls:
            found |= self.facts.reads.get(routine.key, frozenset()) - self.facts.writes.get(routine.key, frozenset())
        return found - {operand.code.root} if operand.is_place else found


def _changed(operand: _Operand) -> set[Variable]:
    return {item for item in operand.step.writes if item.name and item.kind.base != "output"}
