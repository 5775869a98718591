"""Statements that only print or keep house, and what a statement without a translation might have changed."""

from runrecon.admb.porting import kinds, signatures
from runrecon.admb.porting.declarations import Declarations
from runrecon.admb.porting.scope import Untranslatable, joined, quoted
from runrecon.admb.porting.steps import FIT, Step
from runrecon.cxx import syntax
from runrecon.cxx.syntax import Expression

_LAYOUT = ("setprecision", "setfixed", "setscientific", "setshowpoint", "setfill", "setiosflags", "resetiosflags")
_STYLES = ("fixed", "scientific", "showpoint", "noshowpoint", "left", "right", "flush", "defaultfloat")
_LOOKING = ("indexmin", "indexmax", "rowmin", "rowmax", "colmin", "colmax", "size", "rowsize", "colsize", "sub", "sd")
_DECLARING = ("DATA_SECTION", "PARAMETER_SECTION", "INITIALIZATION_SECTION")
STARTS = "it starts a program or removes a file"
_CHANGING = {"=", "+=", "-=", "*=", "/=", "++", "--", "{"}
_DEFINING = ("struct", "class", "union", "enum", "typedef")
_JUMPS = {"return", "break", "continue", "goto"}


class Omitting(Declarations):
    def omits(self, node: Expression) -> bool:
        """Translate a statement that only prints or keeps house, if it is one."""
        head = node.parts[0] if node.form in ("call", "assign") else node
        name = str(head.value) if head.form in ("name", "member") else ""
        if self.find(name) or name in self.unit.functions:
            return False
        if node.form == "string":
            self.step.omitted = "it is only text"
        elif node.form == "stream" and node.value == "<<":
            self._output(*node.parts)
        elif signatures.HOUSEKEEPING.fullmatch(name):
            self._effects(node.parts[1:])
            self.step.omitted = "it only steers ADMB itself"
        elif signatures.OUTPUT.fullmatch(name) or (head.form == "member" and head.parts[0].is_name("cout", "cerr")):
            self._effects(node.parts[1:])
            self.step.omitted = STARTS if name in ("system", "remove") else "it only prints"
        else:
            return False
        return True

    def _output(self, stream: Expression, *items: Expression) -> None:
        variable = self.find(str(stream.value)) if stream.form == "name" else None
        if self.routine.key not in self.facts.reporting or variable is None or variable.kind != kinds.OUTPUT:
            self._effects(items)
            self.step.omitted = "it only prints"
            return
        texts = []
        for item in items:
            name = str((item.parts[0] if item.form == "call" else item).value).removeprefix("ios::")
            if self.find(name) or name not in (*_LAYOUT, *_STYLES, "setw"):
                texts.append(self._item(item))
            elif name == "setw":
                texts.append('" "')
        self.step.code.append(f"{self.read(variable).text}.write({joined(*texts)})")
        self.flush()

    def _item(self, node: Expression) -> str:
        try:
            code = self.code(node)
            return (self.number(code) if code.kind.numeric else code).text
        except Untranslatable as error:
            if self._acts(node):
                raise
            self.step.remark = f"NA is written for a value: {error}"
            return quoted("NA")

    def _effects(self, items: tuple[Expression, ...]) -> None:
        """What is printed may also change something."""
        for item in filter(self._acts, items):
            self.effect(item)

    def _acts(self, node: Expression) -> bool:
        outer, self.step = self.step, Step(self.step.source)
        try:
            self.guess(node, "printed")
            return any(variable.kind != kinds.OUTPUT for variable in self.step.writes)
        finally:
            self.step = outer

    def guess(self, node: Expression, role: str) -> None:
        """Note all that it may read and write, without translating it. It is a "statement", a "value" or "printed"."""
        for part in node.walk():
            changed: list[Expression] = []
            if part.form == "name":
                self.step.reads |= {variable} if (variable := self.find(str(part.value))) else set()
                reads_file = str(part.value).endswith(("_datafile", "file_name")) and role != "printed"
                self.step.writes |= {FIT} if reads_file else set()
            elif part.form in ("assign", "postfix") or (part.form == "prefix" and part.value in ("++", "--", "&")):
                changed = [part.parts[0]] if self.find(part.parts[0].root()) else [*part.parts[0].walk()]
                if part.value != "&" and not self.find(part.parts[0].root()):  # No one can tell what was meant.
                    self.step.writes.add(FIT)
            elif part.form == "stream" and part.value == ">>":
                changed = [*part.parts]
            elif part.form == "call":
                changed = self._guess_call(part, "value" if role == "statement" and part is not node else role)
            changed = [inner for item in changed for inner in (item.walk() if item.form == "conditional" else [item])]
            self.step.writes |= {variable for item in changed if (variable := self.find(item.root()))}

    def _guess_call(self, node: Expression, role: str) -> list[Expression]:
        """The arguments that it may change."""
        callee, *arguments = node.parts
        name, form = str(callee.value), (str(callee.value), len(arguments))
        generators = [item for item in arguments if self._is(item, "random")]
        texts = [item for item in arguments if self._is(item, "string")]
        if callee.form == "member":
            if role == "statement" and not self.find(callee.root()):
                self.step.writes.add(FIT)
            return [] if name in _LOOKING else [callee.parts[0], *generators, *texts]
        if callee.form != "name" or self.find(name) or name in kinds.TYPES:
            return []
        if name in self.unit.functions:
            return [arguments[i] for i in self._guess_own(name) if i < len(arguments)]
        if name in signatures.LIBRARY:
            return generators + [
                arguments[i] for table in (signatures.OUTS, signatures.FILLED) for i in table.get(form, ())
            ]
        if signatures.HARMLESS.fullmatch(name) or signatures.OUTPUT.fullmatch(name) or role == "printed":
            return generators + texts * name.startswith(("sprintf", "str", "itoa"))
        if role == "statement":
            self.step.writes.add(FIT)
            return arguments
        # A function of ADMB's that has a value may hand back more through later arguments, as posfun does.
        later = [(item, self.find(item.root())) for item in arguments[1:]]
        return generators + [
            item for item, found in later if found and not found.keyword.startswith(("init", "random"))
        ]

    def _guess_own(self, name: str) -> set[int]:
        """Note what any function of this name writes, and return the arguments that it changes."""
        ours = {id(function) for function in self.unit.functions[name]}
        keys = [key for key in self.facts.writes if isinstance(key, tuple) and key[0] in ours]
        self.step.writes.update(*(self.facts.writes[key] for key in keys))
        return {i for key in keys for i in self.facts.changed[key]}

    def _is(self, node: Expression, base: str) -> bool:
        variable = self.find(node.root())
        return variable is not None and variable.kind.base == base

    def guess_unreadable(self, node: syntax.Unparsed) -> None:
        """It may change anything. But a definition that cannot be read is refused only where it is used."""
        acts = node.words & {*_CHANGING, *self.unit.functions}
        prints = node.text.startswith(("cout", "cerr")) and not acts
        defines = self.routine.key == "GLOBALS_SECTION" or (
            node.text.startswith(_DEFINING) and self.routine.key not in _DECLARING
        )
        if "#" in node.words or node.text.startswith("}") or not (prints or defines):
            self.step.writes.add(FIT)
        if prints or self.routine.key == "GLOBALS_SECTION":
            return
        for name in node.words:
            if variable := self.find(name):
                self.step.reads.add(variable)
                self.step.writes.add(variable)
            elif name in self.unit.functions:
                self._guess_own(name)
        self.step.writes |= {self.routine.course, self.routine.returned} if node.words & _JUMPS else set()
