"""Assignments, which copy into an array and bind anything else."""

import re
from dataclasses import replace

from runrecon.admb.porting.kinds import INPUT, INT, STRING, Kind
from runrecon.admb.porting.operators import Operators
from runrecon.admb.porting.scope import (
    Code,
    Untranslatable,
    quoted,
)
from runrecon.cxx.syntax import Expression, expressions_of


class Assignments(Operators):
    def _increment(self, code: Code, mark: str, lines: list[str]) -> Code:
        if not code.kind.scalar:
            raise Untranslatable(f"{mark} after a {code.kind} is not translated. Put it in front")
        self.change(code)
        self.step.adds |= {code.root} if code.root else set()
        lines.append(f"{code.text} {mark[0]}= 1")
        return code

    def _postfix(self, node: Expression, mark: str) -> Code:
        """The increment follows the statement if nothing else in that can see it, and else is done at once."""
        code = self.code(node)
        names = [part.value for whole in expressions_of(self.step.source) for part in whole.walk()]
        seen_elsewhere = code.root and code.root.shared and any(name in self.unit.functions for name in names)
        if code.part == "name" and names.count(node.value) == 1 and not seen_elsewhere:
            return replace(self._increment(code, mark, self.later), root=None, part="")
        before = replace(self.held(code), others=frozenset())
        self._increment(code, mark, self.step.code)
        return before

    def target(self, node: Expression) -> Code:
        variable = self.find(str(node.value)) if node.form == "name" else None
        return self.named(variable) if variable else self.code(node)

    def _assign(self, mark: str, place: Expression, node: Expression) -> Code:
        target, value = self.sides(place, node, self.target if mark == "=" else self.code)
        if target.kind.base == "prior" and target.root and mark == "=":
            return self._prior(target.root.name, value)
        if mark == "=":
            self.store(target, value)
            return target
        self.require_value(value, target.kind)
        self.change(target)
        self.step.adds |= {target.root} if target.root else set()
        if target.kind.base == "strings":
            self.step.code.append(f"{target.text}[len({target.text}) + 1] = {self.converted(value, STRING).text}")
            return target
        result = self.operation(mark[:-1], target, value)
        if result.kind.rank != target.kind.rank or (mark == "*=" and value.kind.rank):
            raise Untranslatable(f"{mark} between a {target.kind} and a {value.kind} has no translation. Write it out")
        plainly = mark in ("+=", "-=", "*=") and result.kind.whole and not target.kind.unsigned
        if target.kind.scalar and (target.kind.single or (target.kind.whole and not plainly)):
            self.step.code.append(f"{target.text} = {self.converted(result, target.kind).text}")
        elif (
            target.kind.rank and self.facts.overlap(target.memory, value.memory) and self._in_part(mark, target, value)
        ):
            pass
        elif mark in ("+=", "-=", "*=", "/="):
            if target.kind == Kind("int", 1) and value.kind.scalar and mark in ("+=", "-="):
                value = self.converted(value, INT)
            elif target.kind.base == "double":
                value = self.checked(value)
            value = value if value.kind == STRING else self.number(value)
            text = f"{target.text}[:]" if target.text.endswith(")") else target.text
            self.step.code.append(f"{text} {mark} {(self._divisor(target, value) if mark == '/=' else value).text}")
        else:
            raise Untranslatable(f"{mark} has no translation. Write it out")
        return target

    def _in_part(self, mark: str, target: Code, value: Code) -> bool:
        """Write an update of an array by a part of itself, if ADMB's changes that part on the way. Say if it does."""
        if value.kind.rank == 1 and ("slice" in (target.part, value.part) or target.root != value.root):
            options = ["sign=-1"] if mark == "-=" else []
            if target.kind.variable:
                options.append("variable=True")
            self.step.code.append(self.call("add_in_order", target, value, *options).text)
            return True
        if value.kind.rank or not value.kind.variable or _in_other_row(target, value):
            return False
        if mark == "/=":
            self.step.cautions.add("divisor")
        if mark != "*=" and target.kind.rank == 1:
            return False
        part, parts = self.temporary(), self.call("parts", target, "0" if mark == "*=" else "1")
        self.step.code += [f"for {part} in {parts.text}:", f"    {part}[:] {mark} {value.text}"]
        return True

    def _objective(self) -> Code:
        for variable in self.unit.members.values():
            if variable.keyword.startswith("objective"):
                return self.read(variable)
        raise Untranslatable("there is no objective_function_value. Declare one")

    def _prior(self, name: str, covariance: Code) -> Code:
        """To assign the covariance of a normal_prior is to add its density to the objective."""
        effects, objective = self.unit.objects[name].arguments, self._objective()
        if len(effects) != 1:
            raise Untranslatable(f"the normal_prior {name} is not of one vector. Give it one")
        arguments = (
            self.converted(self.code(effects[0]), Kind("double", 1)),
            self.converted(covariance, Kind("double", 2)),
        )
        self.change(objective)
        self.step.code.append(f"{objective.text} += {self.call('normal_prior', *arguments).text}")
        return covariance

    def store(self, target: Code, value: Code) -> None:
        """An array's elements are copied into it. Anything else is bound to the name."""
        kind, lines = target.kind, self.step.code
        self.change(target, anew=not kind.rank)
        assert target.root
        self.require_value(value, kind)
        self.step.resets.add(target.root)
        if not kind.rank:
            value, place = self.converted(value, kind), target.text
            if value.plain and target.part == "name":
                self.unit.found.plain.add(target.root)
        else:
            value = self.checked(self.number(value))
            if value.kind.rank not in (0, kind.rank):
                raise Untranslatable(f"a {value.kind} is assigned to a {kind}. Correct the C++")
            if target.root.loose and value.kind.rank and target.part in ("name", "row"):
                self.bind(target, self.call("assigned", target, value := self.converted(value, kind, copy=True)))
                self.change_through(value)
                self.share(target.root, value)
                return
            place = target.text if target.part != "name" and target.text.endswith("]") else f"{target.text}[:]"
        returned = lines[-1].partition(" = ")[0] if lines else ""  # What a function has just handed back
        if (
            value.text in self.temporaries
            and returned.startswith(f"{value.text}, ")
            and target.root.code not in returned
        ):
            lines[-1] = place + lines[-1].removeprefix(value.text)
            self.temporaries.remove(value.text)
        else:
            lines.append(f"{place} = {value.text}")

    def _extract(self, parts: tuple[Expression, ...]) -> Code:
        stream = self.converted(self.code(parts[0]), INPUT)
        self.step.marks.add("file")
        self.change(stream)
        for node in parts[1:]:
            target = self.target(node)
            if not (target.kind.numeric or target.kind.base in ("string", "strings")):
                raise Untranslatable(f"a {target.kind} cannot be read from a file. Correct the C++")
            like = target if target.kind.rank or target.kind.base == "strings" else self.allocation(target.kind, ())
            self.store(target, Code(f"{stream.text}.take({quoted(str(node.root()))}, {like.text})", target.kind))
        return stream


def _in_other_row(target: Code, element: Code) -> bool:
    """Whether the two are plainly in different rows of one array: 1 and 2, or i and i - 1."""
    row = re.compile(r"([\w.]+)\[([A-Za-z_][\w.]*)?([-+ 0-9]*)\]")
    first, second = row.fullmatch(target.text.partition("[span(")[0]), row.fullmatch(element.within[0])
    return bool(first and second and first.group(1, 2) == second.group(1, 2) and first[3] != second[3])
