"""Statements: a step of Python for each, with C++'s loops and switches in Python's forms."""

from collections.abc import Callable
from dataclasses import replace

from runrecon.admb.porting import kinds
from runrecon.admb.porting.omitting import Omitting
from runrecon.admb.porting.scope import NOT, Code, Unit, Untranslatable, joined, quoted
from runrecon.admb.porting.sections import InitialValue
from runrecon.admb.porting.steps import FIT, Routine, Step, Variable
from runrecon.cxx import limits, syntax
from runrecon.cxx.syntax import Expression, Statement, always_returns, cases_of, expressions_of, has_break, stride_of

_SWITCH = Expression("name", "switch")  # In place of a loop's increment


class Statements(Omitting):
    def __init__(self, unit: Unit, routine: Routine) -> None:
        super().__init__(unit, routine)
        self.increments: list[Expression | None] = []  # For each open loop, what `continue` must do first
        self.said: list[str] = []  # What was printed last, which explains an exit

    def translate(self) -> None:
        self.parameters()
        body = self.routine.source.body
        if self.routine.key == "PROCEDURE_SECTION":  # ADMB calls these by itself.
            names = [f"evaluate_{name}" for name, item in self.unit.objects.items() if item.keyword == "normal_prior"]
            calls = [
                Expression("call", "", (Expression("name", name),)) for name in names if name in self.unit.functions
            ]
            body = [*body, *(syntax.ExpressionStatement(call, place=self.routine.source.place) for call in calls)]
        self.routine.steps = self.steps(body)
        if not always_returns(body):
            self.routine.steps += self._ending()

    def _ending(self) -> list[Step]:
        """What stands where a function may end without a return."""
        routine, source = self.routine, self.routine.source
        heading = Statement(place=source.place, text=source.text.partition("\n")[0])
        if isinstance(source, syntax.Function) and routine.result != kinds.VOID and routine.returned in self.facts.used:
            step = Step(heading, code=[f"raise {self.call('missing_return', quoted(source.name)).text}"])
            if not any(isinstance(node, syntax.Jump) and node.keyword == "return" for node in syntax.walk(source.body)):
                step.problem = f"{source.name} has no return, and its value is used. Give it one"
                step.writes.add(routine.returned)
            return [step]
        outs = self._outs()
        values = ["None"] if routine.result != kinds.VOID else []
        code = f"return {joined(*values, *(item.code for item in outs))}"
        return [Step(heading, "jump", [code], reads=set(outs), writes={routine.course})] if outs else []

    def steps(self, body: list[Statement]) -> list[Step]:
        with self.block():
            return [self.statement(node) for node in body]

    def statement(self, node: Statement) -> Step:
        self.unit.statements += 1
        if self.unit.statements > limits.STATEMENTS:
            raise limits.LimitError(f"{node.place}: the model has over {limits.STATEMENTS:,} statements. Cut it down.")
        return self._step(node, lambda: self._translate(node))

    def _step(self, node: Statement, write: Callable[[], object]) -> Step:
        outer, self.step, self.later = self.step, Step(node), []
        step = self.step
        try:
            write()
        except Untranslatable as error:
            step.problem = str(error)
            self._failed(node)
        finally:
            self.step, self.later = outer, []
        return step

    def _failed(self, node: Statement) -> None:
        """Find what the statement would have changed, and any further problems within it."""
        step = self.step
        for part in expressions_of(node):
            self.guess(part, "statement" if isinstance(node, syntax.ExpressionStatement) else "value")
        for item in node.declarators if isinstance(node, syntax.Declaration) else ():
            step.writes.add(variable := self.local(item, getattr(node, "shared", False)))
            if variable.reference:  # What it refers to may be changed through it.
                step.writes |= step.reads
            if not variable.shared:
                self.blocks[-1][item.name] = variable
        if isinstance(node, syntax.ExpressionStatement) and node.expression.form in ("name", "member"):
            step.writes.add(FIT)  # A call that lacks its brackets, most likely
        if isinstance(node, syntax.Unparsed):
            self.guess_unreadable(node)
        if isinstance(node, syntax.Jump | syntax.Case):
            step.writes |= {self.routine.course, self.routine.returned}
        if isinstance(node, syntax.If | syntax.Loop | syntax.Switch):
            self.increments.append(None)
            inner = [getattr(node, "initializer", None), *node.body, *getattr(node, "otherwise", ())]
            step.form, step.otherwise, step.known, step.counter = "group", [], None, None
            step.body = self.steps([item for item in inner if item and not isinstance(item, syntax.Case)])
            self.increments.pop()

    def _translate(self, node: Statement) -> None:
        step = self.step
        match node:
            case syntax.ExpressionStatement(expression):
                self._evaluate(expression)
            case syntax.Declaration():
                for item in node.declarators:
                    self.declare(item, node.shared)
            case syntax.ModelDeclaration():
                self.object(node)
            case InitialValue():
                self.initial(node)
            case syntax.Block():
                step.form, step.body = "group", self.steps(node.body)
            case syntax.If():
                self._test(node.test)
                step.body, step.otherwise = self.steps(node.body), self.steps(node.otherwise)
            case syntax.Loop():
                with self.block():
                    self._loop(node)
            case syntax.Switch():
                self._switch(node)
            case syntax.Jump():
                self._jump(node)
            case syntax.Case():
                raise Untranslatable("this case stands within another statement. Move it out to the switch itself")
            case syntax.Unparsed():
                raise Untranslatable(node.reason)

    def _evaluate(self, node: Expression) -> None:
        said, self.said = self.said, []
        if node.form == "call" and node.parts[0].is_name("exit", "ad_exit", "abort"):
            text = " ".join(word for word in " ".join(said).split() if any(mark.isalnum() for mark in word))
            self.step.code.append(f"raise {self.call('stop', *[quoted(text[:300])] * bool(text)).text}")
        elif not self.omits(node):
            self.effect(node)
        elif node.form == "stream":
            self.said = said + [str(part.value) for part in node.parts if part.form == "string"]

    def _test(self, node: Expression, negated: bool = False) -> None:
        step, self.said = self.step, []
        test = self.truth(self.settled(self.code(node)))
        step.form, step.known = "if", test.known if test.known is None else test.known != negated
        step.code.append(f"if not {test.at(NOT)}:" if negated else f"if {test.text}:")
        switching = all(item.shared for item in step.reads) or any(part.value == "==" for part in node.walk())
        by_data = bool(step.reads) and switching and not test.kind.variable and "phase" not in step.marks
        step.by_data = by_data or "option" in step.marks

    def _outs(self) -> list[Variable]:
        return [self.routine.parameters[i] for i in self.facts.outs.get(self.routine.key, ())]

    def _jump(self, node: syntax.Jump) -> None:
        step = self.step
        step.form = "jump"
        step.writes.add(self.routine.course)
        if node.keyword == "return":
            values: list[Code] = []
            if node.value and self.routine.result == kinds.VOID:
                self.effect(node.value)
            elif node.value:
                value = self.code(node.value)
                self.require_value(value, self.routine.result)
                values = [self.settled(self.converted(value, self.routine.result, copy=True))]
                step.writes.add(self.routine.returned)
                if value.kind.rank:
                    self.share(self.routine.returned, values[0])
            elif self.routine.result != kinds.VOID:
                raise Untranslatable(f"the function must return a {self.routine.result}. Give this return one")
            step.code.append(f"return {joined(*values, *map(self.read, self._outs()))}".strip())
        elif not self.increments or (node.keyword == "continue" and self.increments[-1] is _SWITCH):
            raise Untranslatable(f"this {node.keyword} is not translated where it stands. Use if and else")
        else:
            if node.keyword == "continue" and (increment := self.increments[-1]):
                self._increment_of(increment)
            step.code.append(node.keyword)

    def _increment_of(self, node: Expression) -> None:
        if node.form == "conditional" and node.value == "do":  # The test at the foot of do ... while
            self.step.code += [f"if not {self.truth(self.settled(self.code(node.parts[0]))).at(NOT)}:", "    break"]
        else:
            self.effect(node)

    def _body(
        self, node: syntax.Loop | syntax.Switch, increment: Expression | None, write: Callable[[], list[Step]]
    ) -> list[Step]:
        if len(self.increments) >= limits.BLOCKS:
            raise limits.LimitError(f"{node.place}: loops are nested more than {limits.BLOCKS} deep. Use a FUNCTION.")
        self.increments.append(increment)
        try:
            return write()
        finally:
            self.increments.pop()

    def _loop(self, node: syntax.Loop) -> None:
        step = self.step
        if id(node) not in self.facts.exact and self._counted(node):
            return
        bare = Statement(place=node.place, text=node.text.partition("\n")[0])
        increment = Expression("conditional", "do", (node.test,)) if node.test_last and node.test else node.increment
        first = [self.statement(node.initializer)] if node.initializer else []
        step.form, step.code = "group", []
        loop = Step(bare, "loop", ["while True:"])
        if node.test and not node.test_last:
            test, lines = self.apart(node.test)
            test = self.truth(test)
            loop.code = ["while True:"] if lines else [f"while {test.text}:"]
            loop.body = [Step(bare, code=[*lines, f"if not {test.at(NOT)}:", "    break"])] * bool(lines)
            loop.reads = set(step.reads)
        loop.body += self._body(node, increment, lambda: self.steps(node.body))
        if increment:
            self._increment_of(increment)
            loop.body.append(
                Step(bare, code=step.code, reads=set(step.reads), writes=set(step.writes), calls=step.calls)
            )
        # The group is judged as a whole, and the loop within it says in what order the counters are read.
        step.code, step.body, step.sets = [], [*first, loop], set()
        step.shapes, step.reads = step.shapes | step.reads, set()

    def _counted(self, node: syntax.Loop) -> bool:
        """Write the loop over a range, if it has that form."""
        first, test = node.initializer, node.test
        if isinstance(first, syntax.Declaration) and len(first.declarators) == 1:
            variable, start = self.local(first.declarators[0]), first.declarators[0].value
        elif (
            isinstance(first, syntax.ExpressionStatement)
            and first.expression.form == "assign"
            and first.expression.value == "="
        ):
            place, start = first.expression.parts
            variable = self.find(str(place.value)) if place.form == "name" else None  # type: ignore[assignment]
        else:
            return False
        if not (
            variable and start and test and node.increment and variable.kind == kinds.INT and not variable.reference
        ):
            return False
        by, mark = stride_of(node.increment, variable.name), test.value
        if not by or mark not in (("<", "<=") if by > 0 else (">", ">=")) or not test.parts[0].is_name(variable.name):
            return False
        step, trial = self.step, Step(node)
        self.step = trial
        try:
            with self.block():
                self.blocks[-1][variable.name] = variable
                end = replace(self.number(self.code(test.parts[1])), unchecked=False)
        finally:
            self.step = step
        if (
            trial.code
            or self.later
            or trial.calls
            or trial.writes
            or variable in trial.reads
            or not end.kind.scalar
            or end.kind.variable
        ):
            self.later = []
            return False
        if not end.kind.whole:
            end = self.converted(
                self.call("floor" if mark in ("<=", ">") else "ceil", end, kind=kinds.DOUBLE), kinds.INT
            )
        begin = self.settled(self.converted(self.code(start), kinds.INT))
        if (mark, by) == ("<=", 1):
            span = self.call("span", begin, end).text
        else:
            end = self.offset(end, 1 if by > 0 else -1) if mark in ("<=", ">=") else end
            span = f"range({joined(begin, end, *[str(by)] * (by != 1))})"
        key = (self.routine.key, id(node))
        name = self.local_name(variable.name, key) if variable.shared else variable.code
        counter = replace(variable, key=key, code=name, shared=False)
        self.blocks[-1][variable.name] = counter
        step.form, step.counter, step.bound = "loop", (variable, counter), trial.reads
        step.reads, step.shapes, step.marks = (
            step.reads | trial.reads,
            step.shapes | trial.shapes,
            step.marks | trial.marks,
        )
        step.cautions |= trial.cautions
        step.writes.add(variable)
        step.code.append(f"for {name} in {span}:")
        step.body = self._body(node, None, lambda: self.steps(node.body))
        return True

    def _switch(self, node: syntax.Switch) -> None:
        """Each case with all that it falls through to."""
        step = self.step
        subject = self.settled(self.converted(self.code(node.subject), kinds.INT))
        subject = self.held(subject) if step.calls else subject
        cases = cases_of(node.body)
        leaves = any(has_break(body) for _, body in cases)

        def arms() -> list[Step]:
            result = rest = list[Step]()
            for labels, body in sorted(cases, key=lambda case: any(label.value is None for label in case[0])):
                values = [label.value for label in labels if label.value]
                before = tuple(line for label in labels for line in label.before)
                source = Statement(place=labels[0].place, text=labels[0].text, before=before, after=labels[-1].after)
                if len(values) < len(labels):
                    rest += [Step(replace(source, before=before + source.after, after=())), *map(self.statement, body)]
                    break
                tests = " or ".join(f"{subject.at(NOT + 2)} == {self.whole(value).text}" for value in values)
                arm = Step(
                    source, "if", [f"if {tests}:"], [*map(self.statement, body)], by_data=not subject.kind.variable
                )
                rest.append(arm)
                rest = arm.otherwise
            return result

        step.form = "group"
        with self.block():
            if leaves:
                step.body = [
                    Step(Statement(place=node.place), "loop", ["while True:"], self._body(node, _SWITCH, arms))
                ]
                step.body[0].body.append(Step(Statement(place=node.place), code=["break"]))
            else:
                step.body = arms()
