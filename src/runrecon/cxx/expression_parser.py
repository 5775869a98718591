"""A cursor over tokens, and the parser of types and expressions, by precedence climbing."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from runrecon.cxx import limits
from runrecon.cxx.lexer import Token, unquote
from runrecon.cxx.syntax import Expression, Type

_LEVELS = ["||", "&&", "|", "^", "&", "== !=", "< <= > >=", "<< >>", "+ -", "* / %"]
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS, 1) for operator in operators.split()}
_ASSIGNMENTS = {"=", "+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>="}
_PREFIXES = {"-", "+", "!", "~", "++", "--", "*", "&"}
_ALTERNATIVE_SPELLINGS = {"and": "&&", "or": "||", "not": "!"}
_QUALIFIERS = {"const", "static", "inline", "extern", "register", "volatile", "constexpr"}
_INTEGER_WORDS = {"int", "long", "short", "unsigned", "signed"}
_KEYWORDS = {"if", "else", "for", "while", "do", "switch", "case", "default", "return", "break", "continue"}
_UNSUPPORTED = {"goto", "class", "struct", "union", "enum", "typedef", "try", "throw", "sizeof"}
_INTEGER = re.compile(r"(?:0[xX]([0-9a-fA-F]{1,16})|(0[0-7]{0,22})|([1-9][0-9]{0,18}))[uUlL]*")
_REAL = re.compile(r"((?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))(?:[eE][+-]?[0-9]+)?)[fFlL]?")


class ParseError(Exception):
    """The message says what is wrong and what to do."""


@dataclass(frozen=True)
class Grammar:
    """What the parser must know of a dialect.

    Attributes:
        library: The name of the dialect's library, for messages.
        type_names: The types, without which a declaration or a cast cannot be told from an expression.
        class_templates: The types that take arguments in angle brackets, which are then a part of the name.
        open_namespaces: Those that are dropped from the front of a name. Any other stays a part of it.
        const_aliases: Other words for const.
        shared_keywords: Words that begin a declaration of variables which every function sees.
        model_class: The class whose member functions see the objects of the model.
    """

    library: str
    type_names: Collection[str]
    class_templates: Collection[str] = ()
    open_namespaces: tuple[str, ...] = ("std",)
    const_aliases: tuple[str, ...] = ()
    shared_keywords: tuple[str, ...] = ()
    model_class: str = ""


class Cursor:
    """A position among tokens, of which the last is of the kind "end"."""

    def __init__(self, tokens: list[Token], grammar: Grammar) -> None:
        self.tokens = tokens
        self.grammar = grammar
        self.position = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def previous(self) -> Token:
        return self.tokens[self.position - 1]

    def since(self, start: int) -> list[Token]:
        return self.tokens[start : self.position]

    def take(self) -> Token:
        token = self.peek()
        if token.kind != "end":
            self.position += 1
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next token if it is one of these, and return whether it was."""
        if self.peek().text not in texts:
            return False
        self.position += 1
        return True

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(text)

    def unexpected(self, wanted: str) -> ParseError:
        """Return the error for finding the next token in place of what is wanted."""
        if self.peek().reason:
            return ParseError(self.peek().reason)
        found = self.peek().text[:20]
        if found in _UNSUPPORTED:
            library = self.grammar.library
            return ParseError(f"{found} has no translation. Write this with {library}'s arrays, loops and functions")
        return ParseError(f"{wanted} should stand where {found or 'the end of the section'} does. Correct the C++")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        self.check_depth(self._depth)
        try:
            yield
        finally:
            self._depth -= 1

    def check_depth(self, depth: int) -> None:
        if depth > limits.DEPTH:
            raise limits.LimitError(
                f"{self.peek().place}: this is nested or chained more than {limits.DEPTH} deep. Split it up."
            )


class ExpressionParser:
    """Each public method parses what it is named for, at the cursor."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.grammar = cursor.grammar
        self.type_names = {*self.grammar.type_names, *self.grammar.class_templates, *_INTEGER_WORDS, "auto"}
        self._qualifiers = {*_QUALIFIERS, *self.grammar.const_aliases}

    def name(self) -> str:
        """Return a name with its namespaces, but for an open one."""
        cursor = self.cursor
        cursor.accept("::")
        names: list[str] = []
        while not names or cursor.accept("::"):
            token = cursor.peek()
            if token.kind != "name" or token.text in _KEYWORDS or token.text in _UNSUPPORTED or token.text[0].isdigit():
                raise cursor.unexpected("a name")
            names.append(cursor.take().text)
        if len(names) > 1 and names[0] in self.grammar.open_namespaces:
            del names[0]
        return "::".join(names)

    def base_type(self) -> Type:
        """Return a type without the * and & that may follow it."""
        cursor = self.cursor
        qualifiers = self._take_qualifiers()
        name = self.name()
        words = {name}
        while name in _INTEGER_WORDS and cursor.peek().text in (*_INTEGER_WORDS, "double", "char"):
            name = cursor.take().text
            words.add(name)
        if name in _INTEGER_WORDS:
            name = _integer_type(unsigned="unsigned" in words and "short" not in words, long="long" in words)
        if cursor.accept("<"):
            name += self._template_arguments(name)
        qualifiers |= self._take_qualifiers()
        constant = not qualifiers.isdisjoint(("const", *self.grammar.const_aliases))
        return Type(name, constant, static="static" in qualifiers)

    def pointers_and_references(self, base: Type) -> Type:
        """Return the type with the * and & that follow."""
        while self.cursor.peek().text in ("*", "&", "const"):
            word = self.cursor.take().text
            base = replace(base, pointer=base.pointer or word == "*", reference=base.reference or word == "&")
        return base

    def full_type(self) -> Type:
        return self.pointers_and_references(self.base_type())

    def expression(self) -> Expression:
        result = self.assignment()
        while self.cursor.accept(","):
            result = self._node("binary", ",", result, self.assignment())
        return result

    def assignment(self) -> Expression:
        """Return an expression that has no comma operator outside brackets."""
        cursor = self.cursor
        with cursor.nested():
            if cursor.accept("{"):
                return self._node("list", "", *self.arguments("}"))
            left = self._binary(1)
            if cursor.accept("?"):
                then = self.expression()
                cursor.expect(":")
                return self._node("conditional", "", left, then, self.assignment())
            if cursor.peek().text in _ASSIGNMENTS:
                return self._node("assign", cursor.take().text, left, self.assignment())
            return left

    def arguments(self, closing: str = ")") -> tuple[Expression, ...]:
        """Return the expressions up to the closing bracket. The opening one has been taken."""
        found = []
        while not self.cursor.accept(closing):
            found.append(self.assignment())
            if self.cursor.peek().text != closing and not self.cursor.accept(","):
                raise self.cursor.unexpected(closing)
        return tuple(found)

    def _node(self, form: str, value: str | Type, *parts: Expression) -> Expression:
        depth = 1 + max((part.depth for part in parts), default=0)
        self.cursor.check_depth(depth)
        return Expression(form, value, parts, depth)

    def _take_qualifiers(self) -> set[str]:
        words = set()
        while self.cursor.peek().text in self._qualifiers:
            words.add(self.cursor.take().text)
        return words

    def _template_arguments(self, template: str) -> str:
        """Return the arguments in their angle brackets, or "<>" if the template is unknown. The < has been taken."""
        cursor = self.cursor
        known = template in self.grammar.class_templates
        text = "<"
        depth = 1
        while depth > 0:
            token = cursor.take()
            if token.kind == "end" or token.text in ";(){}":
                raise cursor.unexpected(">")
            text += token.text
            if token.text in (">", ">>"):
                depth -= len(token.text)
            elif token.text == "<" and known:
                depth += 1
        return text if known else "<>"

    def _operator(self) -> str:
        text = self.cursor.peek().text
        return _ALTERNATIVE_SPELLINGS.get(text, text)

    def _binary(self, lowest: int) -> Expression:
        left = self._unary()
        while True:
            operator = self._operator()
            level = _PRECEDENCE.get(operator, 0)
            if level < lowest:
                return left
            self.cursor.take()
            parts = [left, self._binary(level + 1)]
            is_stream = operator in ("<<", ">>")
            while is_stream and self.cursor.accept(operator):
                parts.append(self._binary(level + 1))
            left = self._node("stream" if is_stream else "binary", operator, *parts)

    def _unary(self) -> Expression:
        cursor = self.cursor
        operator = self._operator()
        if operator in _PREFIXES:
            cursor.take()
            with cursor.nested():
                return self._node("prefix", operator, self._unary())
        cast = self._cast() if operator == "(" else None
        if cast:
            with cursor.nested():
                return self._node("cast", cast, self._unary())
        result = self._primary()
        while True:
            if cursor.accept("("):
                result = self._node("call", "", result, *self.arguments())
            elif cursor.accept("["):
                result = self._node("call", "", result, self.expression())
                cursor.expect("]")
            elif cursor.accept(".", "->"):
                result = self._node("member", self.name(), result)
            elif cursor.peek().text in ("++", "--"):
                result = self._node("postfix", cursor.take().text, result)
            else:
                return result

    def _cast(self) -> Type | None:
        """Return the type in the brackets at the cursor. If they hold none, the cursor stays."""
        cursor = self.cursor
        start = cursor.position
        if cursor.peek(1).text in self.type_names or cursor.peek(1).text in self._qualifiers:
            cursor.take()
            cast = self.full_type()
            if cursor.accept(")"):
                return cast
        cursor.position = start
        return None

    def _number(self, text: str) -> Expression:
        """Return a number, cast to the type that its suffix gives."""
        node = Expression("number", parse_number(text))
        text = text.lower()
        if isinstance(node.value, float):
            return self._node("cast", Type("float"), node) if text.endswith("f") else node
        name = _integer_type(unsigned="u" in text, long="l" in text)
        return node if name == "int" else self._node("cast", Type(name), node)

    def _primary(self) -> Expression:
        cursor = self.cursor
        token = cursor.peek()
        if token.kind == "number":
            return self._number(cursor.take().text)
        if token.kind == "char":
            return Expression("char", unquote(cursor.take().text))
        if token.kind == "string":
            texts = []
            while cursor.peek().kind == "string":
                texts.append(unquote(cursor.take().text))
            return Expression("string", "".join(texts))
        if cursor.accept("("):
            inner = self.expression()
            cursor.expect(")")
            return inner
        if cursor.accept("static_cast", "const_cast"):
            cursor.expect("<")
            cast = self.full_type()
            cursor.expect(">")
            with cursor.nested():
                return self._node("cast", cast, self._primary())
        if cursor.accept("new", "delete"):
            with cursor.nested():
                return self._node("prefix", token.text, self._unary())
        if token.kind != "name" and token.text != "::":
            raise cursor.unexpected("a value")
        name = self.name()
        if name in self.grammar.class_templates and cursor.accept("<"):
            name += self._template_arguments(name)
        return Expression("name", name)


def _integer_type(unsigned: bool, long: bool) -> str:
    if long:
        return "size_t" if unsigned else "long"
    return "unsigned" if unsigned else "int"


def parse_number(text: str) -> int | float:
    """Return the value of a numeric literal."""
    integer = _INTEGER.fullmatch(text)
    if integer:
        hexadecimal, octal, decimal = integer.groups()
        if hexadecimal:
            return int(hexadecimal, 16)
        return int(octal, 8) if octal else int(decimal)
    real = _REAL.fullmatch(text)
    if not real or not math.isfinite(float(real[1])):
        raise ParseError(f"{text[:30]} is not a number that C++ can hold. Correct it")
    return float(real[1])
