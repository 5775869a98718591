"""The walk over statements: a step for each, with C++'s loops and switches in Python's forms."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from runrecon.cxx import declarations, limits, side_effects, syntax
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.expressions import emit_for_effect
from runrecon.cxx.ir import ESSENTIAL, NOT, SUM, Code, InputKind, Step, Untranslatable, Variable, comma_separated, quote
from runrecon.cxx.operators import offset
from runrecon.cxx.syntax import Expression, Statement
from runrecon.cxx.value_types import DOUBLE, INT, VOID

_LONGEST_EXIT_MESSAGE = 300


class _OpenLoop(NamedTuple):
    """A loop of Python that is being written, with what ends each iteration, and so must go before a `continue`."""

    increment: Expression | None = None
    final_test: Expression | None = None  # Of do ... while
    is_switch: bool = False  # It is there only for `break` to leave.


class _CountedLoop(NamedTuple):
    """The parts of `for (variable = start; variable comparison limit; variable += stride)`."""

    variable: Variable
    start: Expression
    comparison: str
    limit: Expression
    stride: int


class StatementEmitter:
    """Translates the body of the emitter's routine."""

    def __init__(self, emitter: Emitter) -> None:
        self._emitter = emitter
        self._routine = emitter.routine
        self._loops: list[_OpenLoop] = []
        self._last_printed: list[str] = []  # It explains an exit that follows.

    def emit_routine(self) -> None:
        """Give the routine its parameters and steps."""
        declarations.declare_parameters(self._emitter)
        body = [*self._routine.source.body, *self._routine.epilogue]
        self._routine.steps = self._block(body)
        if not syntax.always_returns(body):
            self._routine.steps += self._implicit_return()

    def _implicit_return(self) -> list[Step]:
        """Return what stands where a function may end without a return."""
        emitter, routine, source = self._emitter, self._routine, self._routine.source
        header = Statement(place=source.place, text=source.first_line)
        has_value = routine.result != VOID
        if isinstance(source, syntax.Function) and has_value and routine.return_value in emitter.facts.used:
            step = Step(header, lines=[f"raise {emitter.call('missing_return', quote(source.name)).text}"])
            if not any(syntax.is_jump(node, "return") for node in syntax.walk(source.body)):
                step.error = f"{source.name} has no return, and its value is used. Give it one"
                step.writes.add(routine.return_value)
            return [step]
        returned = self._returned_arguments()
        if not returned:
            return []
        values = [variable.code for variable in returned]
        if has_value:
            values.insert(0, "None")
        line = f"return {comma_separated(*values)}"
        return [Step(header, "jump", [line], reads=set(returned), writes={routine.control_flow})]

    def _returned_arguments(self) -> list[Variable]:
        positions = self._emitter.facts.returned_arguments.get(self._routine.key, ())
        return [self._routine.parameters[i] for i in positions]

    def _block(self, body: list[Statement]) -> list[Step]:
        with self._emitter.scope():
            return [self._step(node) for node in body]

    def _step(self, node: Statement) -> Step:
        """Return the statement's step. If it has no translation, the step has the reason as its `error`."""
        emitter = self._emitter
        emitter.unit.statement_count += 1
        if emitter.unit.statement_count > limits.STATEMENTS:
            raise limits.LimitError(f"{node.place}: the model has over {limits.STATEMENTS:,} statements. Cut it down.")
        outer = emitter.step
        step = emitter.step = Step(node)
        emitter.increments = []
        try:
            self._translate(node)
        except Untranslatable as error:
            step.error = str(error)
            self._recover(node)
        finally:
            emitter.step = outer
            emitter.increments = []
        return step

    def _recover(self, node: Statement) -> None:
        """Find what a statement that failed would have changed, and any further errors within it."""
        emitter, step = self._emitter, self._emitter.step
        use = side_effects.Use.STATEMENT if isinstance(node, syntax.ExpressionStatement) else side_effects.Use.VALUE
        for expression in syntax.expressions_of(node):
            side_effects.estimate_expression(emitter, expression, use)
        match node:
            case syntax.Declaration():
                for item in node.declarators:
                    variable = declarations.variable_for(emitter, item, node.shared)
                    step.writes.add(variable)
                    if variable.reference:  # What it refers to may be changed through it.
                        step.writes |= step.reads
                    if not variable.shared:
                        emitter.scopes[-1][item.name] = variable
            case syntax.ExpressionStatement() if node.expression.form in ("name", "member"):
                step.writes.add(ESSENTIAL)  # It is most likely a call that lacks its brackets.
            case syntax.Unparsed():
                side_effects.estimate_unparsed(emitter, node)
            case syntax.Jump() | syntax.Case():
                step.writes |= {self._routine.control_flow, self._routine.return_value}
            case syntax.If() | syntax.Loop() | syntax.Switch():
                inner = [item for item in syntax.children(node) if not isinstance(item, syntax.Case)]
                if isinstance(node, syntax.Loop) and node.initializer:
                    inner.insert(0, node.initializer)
                step.form = "group"
                step.otherwise = []
                step.known = None
                step.counter = None
                self._loops.append(_OpenLoop())
                step.body = self._block(inner)
                self._loops.pop()

    def _translate(self, node: Statement) -> None:
        emitter = self._emitter
        match node:
            case syntax.ExpressionStatement():
                self._expression_statement(node.expression)
            case syntax.Declaration():
                for item in node.declarators:
                    declarations.declare(emitter, item, node.shared)
            case syntax.Block():
                emitter.step.body = self._block(node.body)
                emitter.step.form = "group"
            case syntax.If():
                self._if(node)
            case syntax.Loop():
                with emitter.scope():
                    if id(node) in emitter.facts.while_loops or not self._range_loop(node):
                        self._while_loop(node)
            case syntax.Switch():
                self._switch(node)
            case syntax.Jump():
                self._jump(node)
            case syntax.Case():
                raise Untranslatable("this case stands within another statement. Move it out to the switch itself")
            case syntax.Unparsed():
                raise Untranslatable(node.reason)
            case syntax.Function():
                pass  # It has routines of its own.
            case _ if type(node) is not Statement:
                emitter.dialect.statements[type(node)](emitter, node)

    def _expression_statement(self, node: Expression) -> None:
        emitter, dialect = self._emitter, self._emitter.dialect
        printed = self._last_printed
        self._last_printed = []
        if node.form == "call" and node.parts[0].is_name(*dialect.functions.exits):
            message = " ".join(word for word in " ".join(printed).split() if any(map(str.isalnum, word)))
            arguments = [quote(message[:_LONGEST_EXIT_MESSAGE])] if message else []
            emitter.write(f"raise {emitter.call('stop', *arguments).text}")
        elif not (dialect.output and dialect.output(emitter, node)):
            emit_for_effect(emitter, node)
        elif node.form == "stream":
            self._last_printed = printed + [str(part.value) for part in node.parts if part.form == "string"]

    def _if(self, node: syntax.If) -> None:
        step = self._emitter.step
        self._last_printed = []
        test = self._emitter.emit_condition(node.test)
        step.form = "if"
        step.known = test.known
        step.lines.append(f"if {test.text}:")
        is_switch = all(item.shared for item in step.reads) or any(part.value == "==" for part in node.test.walk())
        varies_in_fit = test.type.differentiable or InputKind.OPTIMIZER_STATE in step.inputs
        step.by_data = (bool(step.reads) and is_switch and not varies_in_fit) or InputKind.COMMAND_LINE in step.inputs
        step.body = self._block(node.body)
        step.otherwise = self._block(node.otherwise)

    def _jump(self, node: syntax.Jump) -> None:
        step = self._emitter.step
        step.form = "jump"
        step.writes.add(self._routine.control_flow)
        if node.keyword == "return":
            self._return(node.value)
            return
        if not self._loops or (node.keyword == "continue" and self._loops[-1].is_switch):
            raise Untranslatable(f"this {node.keyword} is not translated where it stands. Use if and else")
        if node.keyword == "continue":
            self._end_iteration(self._loops[-1])
        step.lines.append(node.keyword)

    def _return(self, node: Expression | None) -> None:
        emitter, routine = self._emitter, self._routine
        values: list[Code] = []
        if node and routine.result == VOID:
            emit_for_effect(emitter, node)
        elif node:
            value = emitter.emit(node)
            emitter.check_derivatives_kept(value, routine.result)
            values.append(emitter.sequence_point(emitter.convert(value, routine.result, initializes=True)))
            emitter.step.writes.add(routine.return_value)
            if value.type.rank:
                emitter.note_sharing(routine.return_value, values[0])
        elif routine.result != VOID:
            raise Untranslatable(f"the function must return a {routine.result}. Give this return one")
        values += map(emitter.read, self._returned_arguments())
        emitter.write(f"return {comma_separated(*values)}".strip())

    @contextmanager
    def _within(self, loop: _OpenLoop, node: Statement) -> Iterator[None]:
        if len(self._loops) >= limits.BLOCKS:
            function = self._emitter.dialect.wording.function
            raise limits.LimitError(f"{node.place}: loops are nested more than {limits.BLOCKS} deep. Use a {function}.")
        self._loops.append(loop)
        try:
            yield
        finally:
            self._loops.pop()

    def _end_iteration(self, loop: _OpenLoop) -> None:
        if loop.final_test:
            self._emitter.write(*_break_unless(self._emitter.emit_condition(loop.final_test)))
        elif loop.increment:
            emit_for_effect(self._emitter, loop.increment)

    def _while_loop(self, node: syntax.Loop) -> None:
        """Write any loop, as a group of its initializer and a while loop."""
        emitter, group = self._emitter, self._emitter.step
        header = Statement(place=node.place, text=node.first_line)
        initializer = [self._step(node.initializer)] if node.initializer else []
        group.form = "group"
        group.lines = []
        loop = Step(header, "loop", ["while True:"])
        if node.test and not node.test_last:
            test, lines = emitter.emit_branch(node.test)
            test = emitter.as_condition(test)
            if lines:
                loop.body = [Step(header, lines=[*lines, *_break_unless(test)])]
            else:
                loop.lines = [f"while {test.text}:"]
            loop.reads = set(group.reads)
        open_loop = _OpenLoop(node.increment, node.test if node.test_last else None)
        with self._within(open_loop, node):
            loop.body += self._block(node.body)
        if open_loop.increment or open_loop.final_test:
            self._end_iteration(open_loop)
            loop.body.append(
                Step(header, lines=group.lines, reads=set(group.reads), writes=set(group.writes), calls=group.calls)
            )
        # Dependence is found for the group as a whole, and the loop within it says in what order counters are read.
        group.lines = []
        group.body = [*initializer, loop]
        group.binds = set()
        group.shape_reads |= group.reads
        group.reads = set()

    def _counted_loop(self, node: syntax.Loop) -> _CountedLoop | None:
        """Return the parts of a loop that moves an int towards a limit by a constant, or None for any other."""
        match node.initializer:
            case syntax.Declaration(declarators=[item]):
                variable: Variable | None = declarations.variable_for(self._emitter, item)
                start = item.value
            case syntax.ExpressionStatement(Expression("assign", "=", (target, start))):
                variable = self._emitter.variable_of(target)
            case _:
                return None
        test = node.test
        if not (variable and start and test and node.increment) or variable.type != INT or variable.reference:
            return None
        stride = syntax.stride_of(node.increment, variable.name)
        comparisons = ("<", "<=") if stride > 0 else (">", ">=")
        if not stride or test.form != "binary" or test.value not in comparisons:
            return None
        if not test.parts[0].is_name(variable.name):
            return None
        return _CountedLoop(variable, start, str(test.value), test.parts[1], stride)

    def _range_loop(self, node: syntax.Loop) -> bool:
        """Write the loop as one over a range if it has that form, and return whether it has."""
        emitter, step = self._emitter, self._emitter.step
        counted = self._counted_loop(node)
        if counted is None:
            return False
        variable = counted.variable
        # The limit is translated on trial. C++ evaluates it for each iteration, so it may have no effect.
        trial = emitter.step = Step(node)
        try:
            with emitter.scope():
                emitter.scopes[-1][variable.name] = variable
                limit = replace(emitter.emit_number(counted.limit), unchecked=False)
        finally:
            emitter.step = step
        has_effect = trial.lines or emitter.increments or trial.calls or trial.writes
        if has_effect or variable in trial.reads or not limit.type.scalar or limit.type.differentiable:
            emitter.increments = []
            return False
        values = self._range(counted, limit)
        key = (self._routine.key, id(node))
        name = emitter.local_name(variable.name, key) if variable.shared else variable.code
        counter = replace(variable, key=key, code=name, shared=False)
        emitter.scopes[-1][variable.name] = counter
        step.form = "loop"
        step.counter = (variable, counter)
        step.limit_reads = trial.reads
        step.reads |= trial.reads
        step.shape_reads |= trial.shape_reads
        step.inputs |= trial.inputs
        step.warnings |= trial.warnings
        step.writes.add(variable)
        step.lines.append(f"for {name} in {values}:")
        with self._within(_OpenLoop(), node):
            step.body = self._block(node.body)
        return True

    def _range(self, loop: _CountedLoop, limit: Code) -> str:
        """Return the values of the counter, in Python."""
        emitter = self._emitter
        if not limit.type.integral:
            rounding = "floor" if loop.comparison in ("<=", ">") else "ceil"
            limit = emitter.convert(emitter.call(rounding, limit, result=DOUBLE), INT)
        start = emitter.sequence_point(emitter.emit_as(loop.start, INT))
        if loop.comparison == "<=" and loop.stride == 1:
            return emitter.call("span", start, limit).text
        if loop.comparison in ("<=", ">="):
            limit = offset(limit, 1 if loop.stride > 0 else -1)
        if loop.stride == 1:
            return f"range({start.text}, {limit.text})"
        return f"range({start.text}, {limit.text}, {loop.stride})"

    def _switch(self, node: syntax.Switch) -> None:
        """Write a chain of ifs. If a case breaks under a condition, the chain is in a loop that runs once."""
        emitter, step = self._emitter, self._emitter.step
        subject = emitter.sequence_point(emitter.emit_as(node.subject, INT))
        if step.calls:
            subject = emitter.to_temporary(subject)
        cases = syntax.cases_of(node.body)
        step.form = "group"
        with emitter.scope():
            if not any(syntax.has_break(body) for _, body in cases):
                step.body = self._cases(subject, cases)
                return
            with self._within(_OpenLoop(is_switch=True), node):
                body = self._cases(subject, cases)
            body.append(Step(Statement(place=node.place), lines=["break"]))
            step.body = [Step(Statement(place=node.place), "loop", ["while True:"], body)]

    def _cases(self, subject: Code, cases: list[tuple[list[syntax.Case], list[Statement]]]) -> list[Step]:
        """Return an `if` for each case, each in the `else` of the last, with the default at the end."""
        chain: list[Step] = []
        tail = chain
        for labels, body in sorted(cases, key=lambda case: any(label.value is None for label in case[0])):
            values = [label.value for label in labels if label.value]
            comments = tuple(line for label in labels for line in label.before)
            source = Statement(place=labels[0].place, text=labels[0].text, before=comments, after=labels[-1].after)
            if len(values) < len(labels):
                tail.append(Step(replace(source, before=comments + source.after, after=())))
                tail += map(self._step, body)
                break
            tests = [f"{subject.operand(SUM)} == {self._emitter.emit_index(value).text}" for value in values]
            steps = [self._step(item) for item in body]
            case = Step(source, "if", [f"if {' or '.join(tests)}:"], steps, by_data=not subject.type.differentiable)
            tail.append(case)
            tail = case.otherwise
        return chain


def _break_unless(test: Code) -> list[str]:
    return [f"if not {test.operand(NOT)}:", "    break"]
