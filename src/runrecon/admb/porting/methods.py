"""Indexing, allocation, and the methods of ADMB's arrays, strings and streams."""

from collections.abc import Sequence
from dataclasses import replace

from runrecon.admb.porting.calls import Calls
from runrecon.admb.porting.kinds import BOOL, DOUBLE, INPUT, INT, OUTPUT, RANDOM, STRING, UNSIGNED, VOID, Kind
from runrecon.admb.porting.scope import ATOM, COMPARISON, NOT, SUM, Code, Untranslatable, joined, quoted
from runrecon.admb.porting.steps import FIT, Variable
from runrecon.cxx.syntax import Expression

NOTHING = Code("", VOID)
_FILLS = {
    **{"fill_seqadd": (DOUBLE, DOUBLE), "fill": (STRING,), "fill_randu": (RANDOM,), "fill_randn": (RANDOM,)},
    **{"fill_randbi": (DOUBLE, RANDOM), "fill_multinomial": (RANDOM, Kind("double", 1))},
}


class Methods(Calls):
    def indexed(self, array: Code, nodes: Sequence[Expression]) -> Code:
        kind, count = array.kind, len(nodes)
        if kind.base == "spline" and count == 1:
            at = self.number(self.code(nodes[0]))
            return Code(f"{array.at(ATOM)}({at.text})", Kind("double", at.kind.rank, kind.variable))
        array = self.before(array, nodes)
        indices = self.arguments(nodes, self.whole)
        scalars = all(not index.kind.rank for index in indices)
        if kind == STRING and scalars and count in (1, 2):
            return self.call("substring", array, *indices, kind=STRING)
        if kind.base == "strings" and scalars and count == 1:
            return Code(f"{array.at(ATOM)}[{indices[0].text}]", STRING, root=array.root, part="element")
        if kind.rank == 1 and count == 1 and indices[0].kind.rank == 1:
            return Code(f"{array.at(ATOM)}[{indices[0].text}]", kind)
        if kind.rank == 1 and count == 2 and scalars:
            return self._slice(array, indices)
        if not scalars or not 0 < count <= kind.rank:
            raise Untranslatable(f"a {kind} does not take these {count} indices. Correct the C++")
        kind, text = replace(kind, rank=kind.rank - count), array.at(ATOM)
        outer = f"{text}[{joined(*indices[:-1])}]" if count > 1 else text
        part, within = "row" if kind.rank else "element", (outer, indices[-1].text)
        text = f"{text}[{joined(*indices)}]"
        return Code(text, kind, ATOM, array.root, part, within, plain=kind.whole, others=array.others)

    def _slice(self, array: Code, ends: list[Code]) -> Code:
        text = f"{array.at(ATOM)}[{self.call('span', *ends).text}]"
        return Code(text, array.kind, root=array.root, part="slice", others=array.others)

    def allocation(self, kind: Kind, nodes: Sequence[Expression]) -> Code:
        """A new object of the kind, from what stands in brackets after its name."""
        if kind.base in ("output", "input"):
            self.step.marks |= {"file"} if kind == INPUT else set()
            file = [self.converted(self.code(node), STRING) for node in nodes[:1]]
            return Code(f"{self.m}.{'ofstream' if kind == OUTPUT else 'ifstream'}({joined(*file)})", kind)
        if kind == RANDOM and len(nodes) == 1:
            return self.call("random_number_generator", self.whole(nodes[0]), kind=kind)
        if kind.base == "spline" and len(nodes) in (2, 4):
            return self.call("cubic_spline_function", *(self.number(self.code(node)) for node in nodes), kind=kind)
        if kind.base == "strings" and len(nodes) in (0, 2):
            return self.call("adstring_array", *map(self.whole, nodes), kind=kind)
        if not nodes and (kind.scalar or kind == STRING):
            return Code('""' if kind == STRING else "0" if kind.whole else self.call("number").text, kind)
        if not kind.rank or len(nodes) % 2 or len(nodes) > 2 * kind.rank:
            raise Untranslatable(f"this way to make a {kind} is not translated. Give the first and last of each index")
        name = {1: "vector", 2: "matrix"}.get(kind.rank, "array")
        partial = ["partial=True"] * (kind.rank > 2 and 0 < len(nodes) < 2 * kind.rank)
        return self.call("i" * kind.whole + name, *self.arguments(nodes, self.whole), *partial, kind=kind)

    def shifted(self, array: Code, *firsts: str) -> Code:
        """ADMB moves the indices of the array itself, not of a copy."""
        text = f"{array.at(ATOM)}.shift({joined(*firsts)})"
        code = Code(text, array.kind, root=array.root, part="slice", others=array.others)
        if array.part == "row":
            raise Untranslatable("it moves the indices of one row within its array. Shift a slice: m(i)(a,b).shift(c)")
        if array.part != "name":
            return code
        self.bind(array, code)
        return array

    def bind(self, target: Code, value: Code) -> None:
        """Make a name or a row another array."""
        if target.part == "row":
            self.step.code.append(self.call("set_row", *target.within, value).text)
        else:
            self.step.code.append(f"{target.text} = {value.text}")
        self.change(target, anew=True)

    def method(self, node: Expression, name: str, nodes: Sequence[Expression]) -> Code:
        """Lines of its own are written at once. What is returned is its value."""
        variable = self.find(str(node.value)) if node.form == "name" else None
        if variable and variable.kind.rank and not nodes and (found := self._extent(self.named(variable), name)):
            self.step.shapes.add(variable)
            return found
        owner = self.code(node)
        if owner.kind.numeric:
            found = None if nodes or not owner.kind.rank else self._extent(owner, name)
            found = found or self._reshape(owner, name, nodes) or self._fill(owner, name, nodes)
        else:
            found = self._other(owner, name, nodes)
        if found is None:
            raise Untranslatable(f"the method {name} of a {owner.kind} is not translated. Write it out as a loop")
        return found

    def _extent(self, array: Code, name: str) -> Code | None:
        axis = {"index": 0, "slice": array.kind.rank - 3, "row": array.kind.rank - 2, "col": array.kind.rank - 1, "": 0}
        word, end = (name[:-4], "size") if name.endswith("size") else (name[:-3], name[-3:])
        if axis.get(word, -1) < 0 or end not in ("min", "max", "size") or name in ("min", "max"):
            return None
        text = array.at(ATOM)
        for _ in range(axis[word]):
            text = self.call("first_row", text).text
        if end == "size":  # It is an int only for the inner indices of a higher array.
            return Code(f"len({text})", INT if array.kind.rank > 2 and axis[word] else UNSIGNED, plain=True)
        return Code(f"{text}.{'first' if end == 'min' else 'last'}", INT, plain=True)

    def _reshape(self, array: Code, name: str, nodes: Sequence[Expression]) -> Code | None:
        rank, count = array.kind.rank, len(nodes)
        if name == "elem" and 0 < count <= rank:
            return self.indexed(array, nodes)
        if name == "sub" and count == 2 and rank:
            return self._slice(array, self.arguments(nodes, self.whole))
        if (name, rank, count) in (("shift", 1, 1), ("rowshift", 2, 1), ("colshift", 2, 1)):
            if name == "colshift" and array.root and self._has_twin(array.root):
                raise Untranslatable(
                    "colshift also moves the columns of the matrix that shares these rows. Shift a copy of it"
                )
            return self.shifted(array, *[f"{array.at(ATOM)}.first"] * (name == "colshift"), self.whole(nodes[0]).text)
        if name in ("allocate", "deallocate") and rank and array.part in ("name", "row") and array.root:
            if array.root.keyword:
                raise Untranslatable(f"it allocates {array.root.name} anew. Give the bounds where that is declared")
            like = self.code(nodes[0]) if count == 1 else None
            self.bind(array, self.call("zeros_like", like) if like else self.allocation(array.kind, nodes))
            return NOTHING
        if name == "set_initial_value" and count == 1 and array.part == "name" and array.root and array.root.keyword:
            self.step.writes.add(FIT)
            each = ["at_once=True"] * array.root.keyword.endswith(("number_vector", "vector_vector", "matrix_vector"))
            arguments = joined(quoted(array.root.name), self.number(self.code(nodes[0])), *each)
            return Code(f"{self.m}.set_initial_value({arguments})", VOID)
        return None

    def _has_twin(self, variable: Variable) -> bool:
        """Whether another name stands for the same array, other than a parameter that is a reference to it."""
        sharing = self.facts.sharing
        twins = [other for other, sources in sharing.items() if variable in sources and other.name]
        return bool(twins or (variable in sharing and not variable.reference))

    def _fill(self, array: Code, name: str, nodes: Sequence[Expression]) -> Code | None:
        target, rank = array.at(ATOM), array.kind.rank
        if rank == 2 and nodes and name.startswith(("rowfill", "colfill")):
            index = self.whole(nodes[0]).text
            target, name, nodes, rank = f"{target}[{':, ' * (name[0] == 'c')}{index}]", name[3:], nodes[1:], 1
            if name == "fill" and len(nodes) == 1:
                values = self.converted(self.code(nodes[0]), Kind("double", 1))
                if "[:, " in target and self.facts.overlap(array.memory, values.memory):  # It reads what it has set.
                    i = self.temporary()
                    self.step.code.append(f"for {i} in {values.at(ATOM)}.axes[0]:")
                    self.step.code.append(f"    {array.at(ATOM)}[{i}, {index}] = {values.at(ATOM)}[{i}]")
                else:
                    self.step.code.append(f"{target} = {values.text}")
                name = ""
        if name == "initialize" and not nodes:
            whole = "[:]" * bool(rank and array.part not in ("row", "slice"))
            self.step.code.append(f"{target}{whole} = {'0' if array.kind.whole or rank else self.call('number').text}")
        elif name in _FILLS and rank and len(nodes) == len(_FILLS[name]):
            given = [self.code(node) for node in nodes]
            if any(kind == RANDOM != code.kind for code, kind in zip(given, _FILLS[name], strict=True)):
                raise Untranslatable(f"{name} from a seed is not reproduced. Give it a random_number_generator")
            wanted = (INT, INT) if name == "fill_seqadd" and array.kind.whole else _FILLS[name]
            self.step.writes |= {code.root for code in given if code.root and code.kind == RANDOM}
            self.step.code.append(self.call(name, target, *map(self.converted, given, wanted)).text)
        elif name:
            return None
        self.change(array, anew=not array.kind.rank)
        self.step.resets |= self.step.writes
        return NOTHING

    def _other(self, owner: Code, name: str, nodes: Sequence[Expression]) -> Code | None:
        base, text = owner.kind.base, owner.at(ATOM)
        if base in ("string", "strings") and name in ("size", "length") and not nodes:
            return Code(f"len({text})", INT, plain=True)
        if base == "string" and name == "c_str":
            return owner
        if (base in ("input", "output") and name == "open") or (base, name) in (
            ("random", "reinitialize"),
            ("strings", "allocate"),
        ):
            self.bind(owner, self.allocation(owner.kind, nodes))
            return NOTHING
        if base in ("input", "output") and name in ("close", "clear", "flush", "precision", "setf", "unsetf", "width"):
            self.step.omitted = "it only prints" if base == "output" else "it only closes a file"
            return NOTHING
        if base in ("input", "output") and name in ("good", "is_open", "fail"):
            return Code(f"not {text}", BOOL, NOT) if name == "fail" else Code(text, BOOL)
        if base == "input" and name == "eof":
            raise Untranslatable("it reads until the file ends. Put the number of values in the file, and read that")
        if base == "random" and name == "better_rand":
            self.change(owner)
            return self.call("randu", owner, kind=DOUBLE)
        return None

    def offset(self, code: Code, by: int) -> Code:
        if code.literal is not None:
            return replace(code, text=repr(code.literal + by), literal=code.literal + by, level=COMPARISON + 1)
        return Code(f"{code.at(SUM)} {'+' if by > 0 else '-'} {abs(by)}", code.kind, SUM, plain=code.plain)
