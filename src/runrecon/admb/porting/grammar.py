"""Parsing statements, functions and ADMB's declarations. What cannot be read costs only its own statement."""

from collections.abc import Callable
from dataclasses import replace

from runrecon.admb.porting import syntax
from runrecon.admb.porting.reading import ParseError, Reader
from runrecon.admb.porting.scanning import Token, written
from runrecon.admb.porting.syntax import Declarator, Expression, Statement, Type


class Parser(Reader):
    def statements(self, read: Callable[[], Statement] | None = None) -> list[Statement]:
        """To the end of the tokens."""
        body = []
        while self.peek().kind != "end":
            body.append(self.statement(read))
        return [*body, Statement(place=self.peek().place, before=self.peek().before)]

    def statement(self, read: Callable[[], Statement] | None = None) -> Statement:
        start = self.at
        try:
            with self.deeper():
                found = (read or self._statement)()
        except ParseError as error:
            self.at = start
            self._skip()
            names = ("#" if token.kind == "fault" else token.text for token in self.tokens[start : self.at])
            found = syntax.Unreadable(str(error), frozenset(names))
        tokens = self.tokens[start : self.at]
        found.place, found.text, found.before = tokens[0].place, written(tokens), tokens[0].before
        if not hasattr(found, "body"):
            found.after = _comments(tokens)
        return found

    def _skip(self) -> None:
        """To the end of the statement: its semicolon, or the brace that closes what it opened."""
        first = self.peek()
        braces = brackets = 0
        while True:
            mark = self.take().text
            braces += (mark == "{") - (mark == "}")
            brackets += ((mark == "(") - (mark == ")")) * (first.text == "for")
            following = self.peek()
            if following.kind in ("end", "object", "fault") or first.kind == "fault":
                return
            if first.kind == "object" and following.opens:
                return
            ends = (mark == ";" and brackets <= 0) or mark == "}"
            if braces <= 0 and ((ends and following.text not in ("else", ";")) or following.text == "}"):
                return

    def _body(self) -> list[Statement]:
        """What follows an if or a loop, with the comments around its braces."""
        found = self.statement()
        return [Statement(before=found.before), *found.body] if isinstance(found, syntax.Block) else [found]

    def _block(self) -> list[Statement]:
        body: list[Statement] = [Statement(before=self.peek().after)]
        self.expect("{")
        while self.peek().text != "}":
            if self.peek().kind == "end":
                raise self.surprise("}")
            body.append(self.statement())
        closing = self.take()
        return [*body, Statement(before=closing.before + closing.after)]

    def _bracketed(self) -> Expression:
        self.expect("(")
        inner = self.expression()
        self.expect(")")
        return inner

    def _statement(self) -> Statement:
        start, token = self.at, self.peek()
        if token.kind == "fault":
            raise ParseError(token.reason)
        if token.kind == "object":
            return self._object()
        if token.text == "{":
            return syntax.Block(self._block())
        if self.accept(";"):
            return Statement()
        if self.accept("if"):
            test, after = self._bracketed(), _comments(self.tokens[start : self.at])
            body, other = self._body(), self.peek()
            otherwise = [Statement(before=other.before + other.after), *self._body()] if self.accept("else") else []
            return syntax.If(test, body, otherwise, after=after)
        if token.text in ("for", "while", "do"):
            return self._loop()
        if self.accept("switch"):
            subject, after = self._bracketed(), _comments(self.tokens[start : self.at])
            return syntax.Switch(subject, self._body(), after=after)
        if self.accept("case", "default"):
            label = syntax.Case(self.assignment() if token.text == "case" else None)
            self.expect(":")
            return label
        return self._simple()

    def _simple(self) -> Statement:
        token, found = self.peek(), Statement()
        if self.accept("break", "continue", "return"):
            found = syntax.Jump(token.text, None if self.peek().text == ";" else self.expression())
        elif self.accept("using"):
            self.accept("namespace")
            self.name()
        elif self.accept("CLASS") or self._declares():
            found = syntax.Declare(self._declarators(self.type()), shared=token.text == "CLASS")
        else:
            found = syntax.Evaluate(self.expression())
        if not (token.text == "CLASS" and self.peek().opens):
            self.expect(";")
        return found

    def _loop(self) -> Statement:
        start, word = self.at, self.take().text
        if word == "do":
            body = self._body()
            self.expect("while")
            test: Expression | None = self._bracketed()
            self.expect(";")
            return syntax.Loop(None, test, None, body, test_last=True)
        first = step = None
        if word == "while":
            test = self._bracketed()
        else:
            self.expect("(")
            if not self.accept(";"):
                first = self._simple()
                first.place, first.text = self.tokens[start].place, written(self.tokens[start + 2 : self.at])
            test = None if self.peek().text == ";" else self.expression()
            self.expect(";")
            step = None if self.peek().text == ")" else self.expression()
            self.expect(")")
        after = _comments(self.tokens[start : self.at])
        return syntax.Loop(first, test, step, self._body(), after=after)

    def _declares(self) -> bool:
        start = self.at
        try:
            found = self.marked(self.type())
            known = found.name in self.types or not (
                found.pointer or found.reference or found.name in ("new", "delete")
            )
            return known and self.peek().kind == "name"
        except ParseError:
            return False
        finally:
            self.at = start

    def _declarators(self, base: Type) -> list[Declarator]:
        found = [self._declarator(base)]
        while self.accept(","):
            found.append(self._declarator(base))
        return found

    def _declarator(self, base: Type, nameless: bool = False) -> Declarator:
        kind = self.marked(base)
        name = "" if nameless and self.peek().kind != "name" else self.name()
        arguments, lengths = self.arguments() if self.accept("(") else (), []
        while self.accept("["):
            lengths.append(None if self.peek().text == "]" else self.expression())
            self.expect("]")
        return Declarator(kind, name, arguments, self.assignment() if self.accept("=") else None, tuple(lengths))

    def _object(self) -> Statement:
        keyword, name = self.take().text, self.name()
        arguments = self.arguments() if not self.peek().opens and self.accept("(") else ()
        while not self.peek().opens and self.accept(";"):
            pass
        if not self.peek().opens and self.peek().kind != "object":
            raise self.surprise("the end of the declaration")
        return syntax.Object(keyword, name, arguments)

    def initial(self) -> Statement:
        """A line of the INITIALIZATION_SECTION."""
        if self.accept(";"):
            return Statement()
        found = syntax.Initial(self.name(), self.assignment())
        self.accept(";")
        return found

    def heading(self) -> syntax.Function:
        """What follows the word FUNCTION, or begins a function of C++."""
        typed = not (self.peek(1).opens or self.peek(1).text in ("(", ";", "{"))
        result = self.marked(self.type()) if typed else Type("void")
        function = syntax.Function(self.name(), result, [])
        if not self.peek().opens and self.accept("("):
            self.at += self.peek().text == "void" and self.peek(1).text == ")"
            while not self.accept(")"):
                function.parameters.append(self._declarator(self.type(), nameless=True))
                if self.peek().text != ")":
                    self.expect(",")
        return function

    def outermost(self) -> Statement:
        """What the GLOBALS_SECTION may hold: a variable, a function or its prototype."""
        start, generic = self.at, []
        if self.accept("template"):
            self.expect("<")
            while self.accept("typename", "class"):
                generic.append(self.name())
                self.accept(",")
            self.expect(">")
        self.types |= set(generic)
        try:
            function = self._definition()
        finally:
            self.types -= set(generic)
        if function:
            name = function.name.removeprefix("model_parameters::")
            return replace(function, name=name, generic=tuple(generic), member=name != function.name)
        self.at = start
        found = self._statement()
        if isinstance(found, syntax.Declare):
            found.shared = True
        return found

    def _definition(self) -> syntax.Function | None:
        try:
            function = self.heading()
        except ParseError:
            return None
        if self.tokens[self.at - 1].text != ")":
            return None
        if self.peek().text == "{":
            function.body = self._block()
            return function
        known = all(item.type.name in self.types for item in function.parameters)
        return function if known and self.accept(";") else None


def _comments(tokens: list[Token]) -> tuple[str, ...]:
    """All but those above the first token."""
    lines = [line for i, token in enumerate(tokens) for line in (token.before if i else ()) + token.after]
    return tuple(filter(None, lines))
