"""The parser of statements and functions, by recursive descent. A syntax error costs only its own statement."""

from collections.abc import Callable
from dataclasses import replace

from runrecon.cxx import syntax
from runrecon.cxx.expression_parser import Cursor, ExpressionParser, Grammar, ParseError
from runrecon.cxx.lexer import Token, source_text
from runrecon.cxx.syntax import Declarator, Expression, Statement, Type

Rule = Callable[["Parser"], Statement]


class Parser:
    """Parses tokens, of which the last is of the kind "end".

    Args:
        declaration: The dialect's rule for a statement that begins with a token of the kind "declaration".
    """

    def __init__(self, tokens: list[Token], grammar: Grammar, declaration: Rule | None = None) -> None:
        self.grammar = grammar
        self.cursor = Cursor(tokens, grammar)
        self.expressions = ExpressionParser(self.cursor)
        self._declaration = declaration

    def statements(self, rule: Rule | None = None) -> list[Statement]:
        """Return all that are left, each parsed by the rule. By default they are those of a function's body."""
        body = []
        while self.cursor.peek().kind != "end":
            body.append(self.statement(rule))
        end = self.cursor.peek()
        return [*body, Statement(place=end.place, before=end.before)]

    def statement(self, rule: Rule | None = None) -> Statement:
        """Return the next statement with its place, text and comments. One with a syntax error is `Unparsed`."""
        cursor = self.cursor
        start = cursor.position
        try:
            with cursor.nested():
                statement = rule(self) if rule else self._statement()
        except ParseError as error:
            cursor.position = start
            self._skip_statement()
            words = frozenset("#" if token.kind == "error" else token.text for token in cursor.since(start))
            statement = syntax.Unparsed(str(error), words)
        tokens = cursor.since(start)
        statement.place = tokens[0].place
        statement.text = source_text(tokens)
        statement.before = tokens[0].before
        if not hasattr(statement, "body"):
            statement.after = _inner_comments(tokens)
        return statement

    def function_header(self) -> syntax.Function:
        """Return a function without its body. The result's type and the brackets may be left out."""
        cursor, expressions = self.cursor, self.expressions
        has_type = not (cursor.peek(1).starts_line or cursor.peek(1).text in ("(", ";", "{"))
        result = expressions.full_type() if has_type else Type("void")
        function = syntax.Function(expressions.name(), result, [])
        if not cursor.peek().starts_line and cursor.accept("("):
            if cursor.peek(1).text == ")":
                cursor.accept("void")
            while not cursor.accept(")"):
                function.parameters.append(self._declarator(expressions.base_type(), name_is_optional=True))
                if cursor.peek().text != ")":
                    cursor.expect(",")
        return function

    def file_scope_statement(self) -> Statement:
        """Return what may stand outside any function: a variable, a function or its prototype. This is a `Rule`."""
        start = self.cursor.position
        type_parameters = self._type_parameters()
        self.expressions.type_names |= set(type_parameters)
        try:
            function = self._function()
        finally:
            self.expressions.type_names -= set(type_parameters)
        if function:
            name = function.name.removeprefix(f"{self.grammar.model_class}::")
            return replace(function, name=name, type_parameters=type_parameters, member=name != function.name)
        self.cursor.position = start
        statement = self._statement()
        if isinstance(statement, syntax.Declaration):
            statement.shared = True
        return statement

    def _type_parameters(self) -> tuple[str, ...]:
        cursor = self.cursor
        names = []
        if cursor.accept("template"):
            cursor.expect("<")
            while cursor.accept("typename", "class"):
                names.append(self.expressions.name())
                cursor.accept(",")
            cursor.expect(">")
        return tuple(names)

    def _function(self) -> syntax.Function | None:
        """Return a definition or a prototype, or None if the tokens are neither."""
        try:
            function = self.function_header()
        except ParseError:
            return None
        if self.cursor.previous().text != ")":
            return None
        if self.cursor.peek().text == "{":
            function.body = self._block()
            return function
        takes_types = all(self._is_type(item.type) for item in function.parameters)
        return function if takes_types and self.cursor.accept(";") else None

    def _is_type(self, declared: Type) -> bool:
        template = declared.name.partition("<")[0]
        return declared.name in self.expressions.type_names or template in self.grammar.class_templates

    def _skip_statement(self) -> None:
        """Move to the end of the statement: its semicolon, or the brace that closes what it opened."""
        cursor = self.cursor
        first = cursor.peek()
        braces = 0
        brackets = 0  # Those of a for loop, whose semicolons do not end it
        while True:
            text = cursor.take().text
            braces += {"{": 1, "}": -1}.get(text, 0)
            if first.text == "for":
                brackets += {"(": 1, ")": -1}.get(text, 0)
            following = cursor.peek()
            if following.kind in ("end", "declaration", "error") or first.kind == "error":
                return
            if first.kind == "declaration" and following.starts_line:
                return
            ends = (text == ";" and brackets <= 0) or text == "}"
            if braces <= 0 and ((ends and following.text not in ("else", ";")) or following.text == "}"):
                return

    def _body(self) -> list[Statement]:
        """Return what follows an if or a loop, with the comments around its braces."""
        statement = self.statement()
        if isinstance(statement, syntax.Block):
            return [Statement(before=statement.before), *statement.body]
        return [statement]

    def _block(self) -> list[Statement]:
        cursor = self.cursor
        body = [Statement(before=cursor.peek().after)]
        cursor.expect("{")
        while cursor.peek().text != "}":
            if cursor.peek().kind == "end":
                raise cursor.unexpected("}")
            body.append(self.statement())
        closing = cursor.take()
        return [*body, Statement(before=closing.before + closing.after)]

    def _condition(self) -> Expression:
        self.cursor.expect("(")
        condition = self.expressions.expression()
        self.cursor.expect(")")
        return condition

    def _optional_expression(self, closing: str) -> Expression | None:
        return None if self.cursor.peek().text == closing else self.expressions.expression()

    def _statement(self) -> Statement:
        cursor = self.cursor
        start, token = cursor.position, cursor.peek()
        if token.kind == "error":
            raise ParseError(token.reason)
        if token.kind == "declaration" and self._declaration:
            return self._declaration(self)
        if token.text == "{":
            return syntax.Block(self._block())
        if cursor.accept(";"):
            return Statement()
        if cursor.accept("if"):
            test = self._condition()
            comments = _inner_comments(cursor.since(start))
            body = self._body()
            otherwise = []
            if cursor.accept("else"):
                keyword = cursor.previous()
                otherwise = [Statement(before=keyword.before + keyword.after), *self._body()]
            return syntax.If(test, body, otherwise, after=comments)
        if token.text in ("for", "while", "do"):
            return self._loop()
        if cursor.accept("switch"):
            subject = self._condition()
            comments = _inner_comments(cursor.since(start))
            return syntax.Switch(subject, self._body(), after=comments)
        if cursor.accept("case", "default"):
            label = syntax.Case(self.expressions.assignment() if token.text == "case" else None)
            cursor.expect(":")
            return label
        return self._simple_statement()

    def _simple_statement(self) -> Statement:
        cursor = self.cursor
        first = cursor.peek().text
        shared = first in self.grammar.shared_keywords
        statement = Statement()
        if cursor.accept("break", "continue", "return"):
            statement = syntax.Jump(first, self._optional_expression(";"))
        elif cursor.accept("using"):
            cursor.accept("namespace")
            self.expressions.name()
        elif cursor.accept(*self.grammar.shared_keywords) or self._at_declaration():
            statement = syntax.Declaration(self._declarators(self.expressions.base_type()), shared)
        else:
            statement = syntax.ExpressionStatement(self.expressions.expression())
        if not (shared and cursor.peek().starts_line):
            cursor.expect(";")
        return statement

    def _loop(self) -> Statement:
        cursor = self.cursor
        start = cursor.position
        keyword = cursor.take()
        if keyword.text == "do":
            body = self._body()
            cursor.expect("while")
            test: Expression | None = self._condition()
            cursor.expect(";")
            return syntax.Loop(None, test, None, body, test_last=True)
        initializer = None
        increment = None
        if keyword.text == "while":
            test = self._condition()
        else:
            cursor.expect("(")
            if not cursor.accept(";"):
                initializer = self._simple_statement()
                initializer.place = keyword.place
                initializer.text = source_text(cursor.since(start + 2))
            test = self._optional_expression(";")
            cursor.expect(";")
            increment = self._optional_expression(")")
            cursor.expect(")")
        comments = _inner_comments(cursor.since(start))
        return syntax.Loop(initializer, test, increment, self._body(), after=comments)

    def _at_declaration(self) -> bool:
        """Return whether a declaration begins at the cursor. `a * b` is one only if `a` is known to be a type."""
        start = self.cursor.position
        try:
            declared = self.expressions.full_type()
            may_be_expression = declared.pointer or declared.reference or declared.name in ("new", "delete")
            return (self._is_type(declared) or not may_be_expression) and self.cursor.peek().kind == "name"
        except ParseError:
            return False
        finally:
            self.cursor.position = start

    def _declarators(self, base: Type) -> list[Declarator]:
        declarators = [self._declarator(base)]
        while self.cursor.accept(","):
            declarators.append(self._declarator(base))
        return declarators

    def _declarator(self, base: Type, name_is_optional: bool = False) -> Declarator:
        cursor, expressions = self.cursor, self.expressions
        declared = expressions.pointers_and_references(base)
        name = "" if name_is_optional and cursor.peek().kind != "name" else expressions.name()
        arguments = expressions.arguments() if cursor.accept("(") else ()
        lengths = []
        while cursor.accept("["):
            lengths.append(self._optional_expression("]"))
            cursor.expect("]")
        value = expressions.assignment() if cursor.accept("=") else None
        return Declarator(declared, name, arguments, value, tuple(lengths))


def _inner_comments(tokens: list[Token]) -> tuple[str, ...]:
    """Return the comments among the tokens, but for those above the first."""
    lines: list[str] = []
    for i, token in enumerate(tokens):
        if i:
            lines += token.before
        lines += token.after
    return tuple(filter(None, lines))
