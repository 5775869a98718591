"""Declarations: ADMB's objects."""

from dataclasses import replace

from runrecon.admb.naming import attribute
from runrecon.admb.porting import kinds
from runrecon.admb.porting.scope import Code, Unit, Untranslatable, joined, quoted
from runrecon.admb.porting.sections import InitialValue, Section
from runrecon.admb.porting.steps import FIT, Variable
from runrecon.admb.porting.variables import Variables, declared
from runrecon.cxx import syntax

_TYPES = {"0": "int", "number()": "float", '""': "str"}
_REPORTED = ("sdreport_", "likeprof_")


def declare_shared(unit: Unit, section: Section) -> None:
    """Every function sees these, wherever they are declared."""
    earlier = set(unit.objects)
    for statement in syntax.walk(section.body):
        if isinstance(statement, syntax.ModelDeclaration):
            if statement.name in earlier - unit.hidden.keys():
                unit.hidden[statement.name] = replace(
                    unit.members.pop(statement.name), key=unit.objects.pop(statement.name)
                )
            ours = section.keyword == "PARAMETER_SECTION"
            kind = kinds.of_object(statement.keyword, ours)
            special = ours and statement.keyword.startswith(("init_", "random_", "objective_", *_REPORTED))
            loose = len(statement.arguments) < 2 * kind.rank and not special
            unit.objects.setdefault(statement.name, statement)
            found = [Variable(None, statement.name, "", kind, True, statement.keyword * special, loose)]
        elif isinstance(statement, syntax.Declaration) and statement.shared:
            found = [declared(item, None, {}) for item in statement.declarators]
        else:
            continue
        table = unit.globals if section.keyword == "GLOBALS_SECTION" else unit.members
        for variable in found:
            code = f"{unit.model}.{attribute(variable.name)}"
            while table is unit.globals and any(code == other.code for other in unit.members.values()):
                code += "_"
            table.setdefault(variable.name, replace(variable, key=code, code=code, shared=True))


class Declarations(Variables):
    def object(self, node: syntax.ModelDeclaration) -> None:
        hidden = self.unit.hidden.get(node.name) if self.routine.key == "DATA_SECTION" else None
        keyword, variable = node.keyword, hidden or self.unit.members[node.name]
        kind, name = variable.kind, quoted(node.name)
        self.step.writes |= {variable, FIT} if keyword.startswith("init_") or variable.keyword else {variable}
        self.step.sets.add(variable)
        twin = any(other.code == variable.code for other in self.unit.members.values() if other.name != node.name)
        if twin or (hidden.key if hidden else self.unit.objects[node.name]) is not node:
            self.step.writes.add(FIT)
            raise Untranslatable(f"{node.name} has the name of another object. Rename it")
        if keyword == "normal_prior":
            self.step.omitted = "it only declares what an assignment adds to the objective"
            return
        if kind == kinds.UNKNOWN or keyword == "init_table" or keyword.startswith("random_effects_b"):
            self.step.writes.add(FIT)
            raise Untranslatable(f"{keyword} is not translated. Write the model with ADMB's plain numbers and arrays")
        if keyword == "objective_function_value":
            line = f"{self.m}.objective_function_value({name})"
        elif keyword.startswith(_REPORTED):
            line = f"{self.m}.sdreport({name}, {self.allocation(kind, node.arguments).text})"
        elif variable.keyword:
            line = f"{self.m}.parameter({joined(name, *self._parameter_fields(node, kind))})"
        elif keyword.startswith("init_"):
            options = ["line=True"] * (keyword == "init_line_adstring")
            like = self.allocation(kind, node.arguments).text
            line = f"{self.m}.read({joined(name, _TYPES.get(like, like), *options)})"
        elif kind.scalar and len(node.arguments) == 1:
            return self.store(self.named(variable), self.code(node.arguments[0]))
        else:
            line = f"{variable.code} = {self.allocation(kind, node.arguments).text}"
        self.step.code.append(line)

    def _parameter_fields(self, node: syntax.ModelDeclaration, kind: kinds.Kind) -> list[Code | str]:
        if not node.name[0].isalpha() or kind.base != "double":
            raise Untranslatable("a parameter must be real, with a name that begins with a letter. Change it")
        given, bounded = node.arguments, "bounded" in node.keyword
        axes, rest = given[: 2 * kind.rank], [self.number(self.code(item)) for item in given[2 * kind.rank :]]
        if bounded and kind.rank == len(given) == 1:  # The rows of a matrix of limits are the elements.
            rest = [self.number(self.code(given[0]))]
            shape = self.call("vector", f"{rest[0].text}.first", f"{rest[0].text}.last")
        else:
            shape = self.allocation(kind, axes)
        if bounded and len(rest) == 1 and rest[0].kind.rank:
            fields = ["limits"]
        elif len(axes) == 2 * kind.rank and len(rest) - 2 * bounded in (0, 1):
            fields = ["lower", "upper"] * bounded + ["phase"]
        else:
            raise Untranslatable(f"this form of {node.keyword} is not translated. Give its indices, bounds and phase")
        flags = {"dev=True": "_dev_" in node.keyword, "random=True": node.keyword.startswith("random_")}
        options = [f"{field}={code.text}" for field, code in zip(fields, rest, strict=False)]
        return [shape, *options, *(flag for flag, given in flags.items() if given)]

    def initial(self, node: InitialValue) -> None:
        variable = self.find(node.name)
        if variable is None or not variable.keyword.startswith(("init_", "random_")):
            self.step.writes.add(FIT)
            raise Untranslatable(f"{node.name} is not a parameter. Set it in the PRELIMINARY_CALCS_SECTION")
        self.step.writes.add(FIT)
        self.step.code.append(
            f"{self.m}.set_initial_value({quoted(node.name)}, {self.number(self.code(node.value)).text})"
        )
