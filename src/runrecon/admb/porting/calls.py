"""Calls of ADMB's library."""

from collections.abc import Sequence
from dataclasses import replace

from runrecon.admb.porting import kinds, signatures
from runrecon.admb.porting.kinds import BOOL, DOUBLE, INT, STRING, Kind
from runrecon.admb.porting.own_calls import OwnCalls
from runrecon.admb.porting.prototypes import OF_PREVARIABLE
from runrecon.admb.porting.scope import Code, Untranslatable, joined, quoted
from runrecon.admb.porting.steps import FIT
from runrecon.cxx.syntax import Expression

PHASES = {"current_phase": INT, "last_phase": BOOL, "sd_phase": BOOL, "mceval_phase": BOOL, "mc_phase": BOOL}


class Calls(OwnCalls):
    def function(self, name: str, nodes: Sequence[Expression], wanted: bool = True) -> Code:
        """Without `wanted`, the value is thrown away."""
        short = name.rpartition("::")[2]
        if name not in self.unit.functions and (special := self._special(short, nodes)):
            return special
        if name not in self.unit.functions and name not in signatures.LIBRARY:
            if signatures.CLOCK.fullmatch(name):
                raise Untranslatable("it reads the clock. Use a fixed number")
            if signatures.DRAWS.fullmatch(name):
                raise Untranslatable(
                    f"the draws of {name} are not reproduced. Put them in the data, or use randu or randn"
                )
            raise Untranslatable(
                f"{name} is not a function or an array of this model, nor among the functions of ADMB that are "
                "translated. Write it as a FUNCTION, or put the file that defines it beside the .tpl"
            )
        if name in self.unit.unread:
            raise Untranslatable(f"the GLOBALS_SECTION has a {name} that cannot be read. Write it as a FUNCTION")
        arguments = self.arguments(nodes)
        if routine := self.overload(name, arguments):
            return self.own(routine, arguments, wanted)
        return self._library(name, arguments, wanted)

    def _library(self, name: str, given: list[Code], wanted: bool) -> Code:
        (counts, result), called, name = signatures.LIBRARY[name], name, signatures.SYNONYMS.get(name, name)
        arguments = [self.number(code) if code.kind.base == "bool" else self.checked(code) for code in given]
        for i in signatures.WHOLE.get((name, len(given)), ()):
            arguments[i] = self.converted(arguments[i], INT) if arguments[i].kind.scalar else arguments[i]
        found = [code.kind for code in arguments]
        textual = name in ("atoi", "atof", "strlen", "strcmp", "to_lower", "to_upper")
        expected = "random" if name in ("randu", "randn") else "string" if textual else ""
        fitting = all(kind.base == expected if expected else kind.numeric for kind in found)
        if expected == "random" and not fitting:
            raise Untranslatable(f"{name} of a seed is not reproduced. Give it a random_number_generator")
        fitting = fitting and not (name in ("mfexp", "min", "max") and found[1:] and any(kind.rank for kind in found))
        fitting = fitting and not (name == "sort" and found and len(found) != found[0].rank)
        if len(found) not in counts or not fitting or found[0].rank != signatures.OF_ARRAYS.get(name, found[0].rank):
            raise Untranslatable(f"this form of {name}({', '.join(map(str, found))}) is not translated. Write it out")
        kind = _result(called, result, found)
        if name == "pow" and (kind.whole or found[0].rank > 2):  # ADMB's takes an int.
            arguments = [code if code.kind.rank else self.truncated(code) for code in arguments]
        if name == "fabs" and kind.rank and kind.variable:
            self.step.cautions.add("fabs")
        if name == "posfun" and found[1].rank:
            self.change(arguments[0])
        for i in (*signatures.FILLED.get((name, len(found)), ()), *[0] * (expected == "random")):
            self.change(arguments[i])
        outs = [arguments[i] for i in signatures.OUTS.get((name, len(found)), ())]
        self.step.adds |= {out.root for out in outs if out.root and name.startswith("posfun")}
        if name in signatures.OF_DATA and not any(kind.variable for kind in found[signatures.OF_DATA[name] :]):
            name += "_of_data"
        elif name == "pow" and found[1].variable:
            name = "pow_to_variable"
        elif name == "row" and kind.variable:
            name = "row_of_variables"
        elif name == "ln_det" and outs and kind.variable:
            name = "ln_det_of_variables"
        code = self.call(name, *arguments, kind=kind)
        if kind.whole and name in ("pow", "square", "norm2"):
            code = self.call("integer", code, kind=kind) if kind.rank else Code(f"int({code.text})", INT, plain=True)
        if name == "posfun" and found[1].rank:
            code = replace(code, others=arguments[0].memory)
        return self.returning(code, outs, wanted)

    def truncated(self, code: Code) -> Code:
        """A number where ADMB has a function only for an int, so that C++ cuts off its fraction unasked."""
        if not code.kind.whole and (code.literal is None or code.literal % 1):
            self.step.cautions.add("truncated")
        return self.converted(code, INT)

    def _special(self, name: str, nodes: Sequence[Expression]) -> Code | None:
        """The calls that ask ADMB about the run itself."""
        m, count = self.m, len(nodes)
        if name in PHASES and not nodes:
            self.step.marks.add("phase")
            return Code(f"{m}.{name}()", PHASES[name], plain=True, known=False if name.startswith("mc") else None)
        if name == "active" and count == 1:
            self.step.marks.add("phase")
            return Code(f"{m}.active({self._parameter(nodes[0])})", BOOL)
        if name == "nvarcalc" and not nodes:
            self.step.marks.add("phase")
            return Code(f"{m}.nvarcalc()", INT, plain=True)
        if name == "option_match" and count in (3, 4):
            self.step.marks.add("option")
            return Code(f"{m}.option_match({self.converted(self.code(nodes[2]), STRING).text})", INT, plain=True)
        if name in ("change_datafile_name", "change_pinfile_name") and count in (1, 2):
            self.step.marks.add("file")
            self.step.writes.add(FIT)
            arguments = [self.converted(self.code(nodes[0]), STRING), *map(self.whole, nodes[1:])]
            return Code(f"{m}.{name}({joined(*arguments)})", INT, plain=True)
        if name in ("str", "to_string") and count == 1:
            return self.call("text_of", self.number(self.code(nodes[0])), kind=STRING)
        if name == "itoa" and count == 2:
            return self.call("text_of", self.whole(nodes[0]), kind=STRING)
        if name == "adromb" and count == 4:
            return self._integral(nodes)
        return None

    def _parameter(self, node: Expression) -> str:
        indices: list[Expression] = []
        while node.form == "call":
            node, indices = node.parts[0], [*node.parts[1:], *indices]
        variable = self.find(str(node.value)) if node.form == "name" else None
        if variable is None or not variable.keyword.startswith(("init_", "random_")):
            raise Untranslatable("active() is not given a parameter by its name. Give it one, or test the phase")
        return joined(quoted(variable.name), *map(self.whole, indices))

    def _integral(self, nodes: Sequence[Expression]) -> Code:
        name = str(nodes[0].root()).rpartition("::")[2]
        routine = self.overload(name, [Code("", kinds.DVARIABLE)]) if name in self.unit.functions else None
        if routine is None:
            raise Untranslatable("adromb is not given a FUNCTION of one number. Give it one")
        self.step.calls.add(routine)
        self.step.reads.add(routine.returned)
        self.step.writes |= self.facts.writes.get(routine.key, frozenset())
        ends = [self.converted(self.code(node), DOUBLE) for node in nodes[1:3]]
        return self.call("adromb", self.m, routine.name, *ends, self.whole(nodes[3]), kind=kinds.DVARIABLE)


def _result(name: str, result: Kind | str, given: list[Kind]) -> Kind:
    """What a function of the library returns, from the `result` of its signature and the kinds of its arguments."""
    first, variable = given[0], any(kind.variable for kind in given) and name != "value"
    if result == "each":
        kind = Kind("double", max(kind.rank for kind in given))
    elif result == "own":
        kind = Kind("int" if all(kind.whole for kind in given) else "double", first.rank if name == "abs" else 0)
    else:
        kind = result if isinstance(result, Kind) else given[result != "first"]
    of_integers = first.whole and first.rank and signatures.SYNONYMS.get(name, name) in signatures.OF_INTEGERS
    if name == "pow":
        of_integers = not variable and [(item.rank, item.whole) for item in given if item.rank] == [(1, True)]
    if of_integers and name != "sqr" and not (name == "square" and first.rank > 1):
        return Kind("int", kind.rank)
    if variable and kind.scalar and kind.base == "double":
        return kinds.VARIABLE if name in OF_PREVARIABLE else kinds.DVARIABLE
    return replace(kind, variable=variable and kind.base == "double")
