"""The variables of C++: arguments, locals and globals."""

from dataclasses import replace

from runrecon.admb.porting import kinds
from runrecon.admb.porting.expressions import Expressions
from runrecon.admb.porting.operators import literal
from runrecon.admb.porting.scope import Code, Untranslatable, kind_of
from runrecon.admb.porting.sections import Section
from runrecon.admb.porting.steps import Alias, Variable
from runrecon.cxx import syntax
from runrecon.cxx.syntax import Expression


def declared(item: syntax.Declarator, key: object, types: dict[str, kinds.Kind]) -> Variable:
    kind = kind_of(item.type, types, len(item.lengths))
    loose = item.value is None and not item.lengths and len(item.arguments) in range(0, 2 * kind.rank, 2)
    reference = item.type.reference or item.type.name == "prevariable"
    return Variable(key, item.name, "", kind, loose=loose, reference=reference)


class Variables(Expressions):
    def parameters(self) -> None:
        source = self.routine.source
        for i, item in enumerate(source.parameters if isinstance(source, syntax.Function) else ()):
            variable = declared(item, (self.routine.key, i), self.routine.types)
            variable = replace(variable, code=self.local_name(item.name or "unused", variable.key), loose=False)
            self.blocks[0][item.name or str(i)] = variable
            self.routine.parameters.append(variable)
            if not variable.kind.variable:
                self.unit.found.plain.add(variable)
        for i, alias in self.routine.aliases.items():
            self._alias(i, alias)
        if isinstance(source, Section) and source.keyword == "REPORT_SECTION":
            self.routine.parameters.append(Variable("report", "report", "report", kinds.OUTPUT))
            self.blocks[0]["report"] = self.routine.parameters[0]

    def _alias(self, position: int, alias: Alias) -> None:
        """Make a parameter's name stand for what it refers to. An element arrives as a view, with the index 0."""
        parameters = self.routine.parameters
        variable = parameters[position]
        if alias is None:
            parameters[position] = replace(variable, kind=replace(variable.kind, rank=1), reference=False)
            meant = replace(variable, code=f"{variable.code}[0]", within=(variable.code, "0"))
        else:
            meant = parameters[alias] if isinstance(alias, int) else alias
        self.blocks[0][f"{position} itself"] = variable  # Its name in Python stays taken.
        self.blocks[0][variable.name] = meant

    def local(self, item: syntax.Declarator, shared: bool = False, kind: kinds.Kind | None = None) -> Variable:
        if shared and (found := self.find(item.name)):
            return found
        variable = declared(item, (self.routine.key, id(item)), self.routine.types)
        return replace(variable, code=self.local_name(item.name, variable.key), kind=kind or variable.kind)

    def declare(self, item: syntax.Declarator, shared: bool) -> None:
        variable = self.local(item, shared)
        node = item.value
        if node is None and len(item.arguments) == 1 and (variable.kind.numeric or variable.kind == kinds.STRING):
            node = item.arguments[0]
        if item.type.static and not (shared or item.type.constant):
            raise Untranslatable("a static variable outlives the evaluation. Declare it in the PARAMETER_SECTION")
        value = self._initial(item, variable, node)
        if item.type.name == "auto":
            variable = replace(variable, kind=value.kind)
        else:
            self.require_value(value, variable.kind)
        refers = variable.reference and value.kind == variable.kind
        if refers and value.part == "name" and value.root:
            self.blocks[-1][item.name] = value.root
            self.step.omitted = "it only gives a second name"
            return
        # An element of a dvar_vector is a prevariable, and a copy of that is still the element.
        refers |= item.type.name == "auto" and value.kind.variable and value.kind.name != "dvariable"
        if refers and value.kind.scalar and value.memory:
            raise Untranslatable("a reference to an element has no translation. Write the element itself")
        value = self.converted(value, variable.kind, copy=True)
        if node is None and variable.kind.numeric and variable.kind.variable and not (shared or variable.loose):
            self.step.blank.add(variable)
        if not shared:
            self.blocks[-1][item.name] = variable
        self.step.writes.add(variable)
        self.step.sets.add(variable)
        if variable.kind.rank and value.memory:  # The two share their elements.
            self.share(variable, value)
            if variable in self.facts.modified:
                self.step.reads.add(variable)
                self.change_through(value)
        if value.plain:
            self.unit.found.plain.add(variable)
        if variable in self.facts.used or (node is not None and variable.kind != kinds.OUTPUT) or variable.kind.rank:
            self.step.code.append(f"{variable.code} = {value.text}")
        elif variable.kind == kinds.OUTPUT:
            self.step.omitted = "it only prints"
        self.flush()

    def _initial(self, item: syntax.Declarator, variable: Variable, node: Expression | None) -> Code:
        kind = variable.kind
        if kind == kinds.UNKNOWN and (item.type.name != "auto" or node is None):
            what = "a pointer" if item.type.pointer else f"the type {item.type.name}"
            raise Untranslatable(f"{what} has no translation. Use ADMB's numbers and arrays")
        if kind.rank and item.lengths:
            values = node.parts if node and node.form == "list" and kind.rank == 1 else ()
            if (node and not values) or (None in item.lengths and not values):
                raise Untranslatable("this way to fill an array of C has no translation. Assign each element")
            lengths = [self.whole(length) if length else literal(len(values)) for length in item.lengths]
            bounds = [text for length in lengths for text in ("0", self.offset(length, -1).text)]
            array = self.call("iarray" if kind.whole else "array", *bounds, kind=kind)
            return (
                self.call("filled", array, *(self.number(self.code(x)) for x in values), kind=kind) if values else array
            )
        if kind.rank == 1 and node and node.form == "string":
            return self.listed(node, kind)
        return self.code(node) if node else self.allocation(kind, item.arguments)
