"""Parsing the expressions and types of C++."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from runrecon.admb.porting import limits
from runrecon.admb.porting.kinds import INTEGER_WORDS, TYPES
from runrecon.admb.porting.scanning import Token, unquoted
from runrecon.admb.porting.syntax import Expression, Type

_LEVELS = ["||", "&&", "|", "^", "&", "== !=", "< <= > >=", "<< >>", "+ -", "* / %"]
_BINARY = {mark: level for level, marks in enumerate(_LEVELS, 1) for mark in marks.split()}
_ASSIGN = {"=", "+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>="}
_WORDS = {"and": "&&", "or": "||", "not": "!"}
_QUALIFIERS = {"const", "_CONST", "static", "inline", "extern", "register", "volatile", "constexpr"}
_RESERVED = {"if", "else", "for", "while", "do", "switch", "case", "default", "return", "break", "continue"}
_INTEGERS = {(False, False): "int", (True, False): "unsigned", (False, True): "long", (True, True): "size_t"}
UNPORTED = {"goto", "class", "struct", "union", "enum", "typedef", "try", "throw", "sizeof"}


class ParseError(Exception):
    """The message says what is wrong and what to do."""


class Reader:
    """A cursor over tokens, of which the last is of the kind "end"."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.at, self.depth = tokens, 0, 0
        self.types = {*TYPES, *INTEGER_WORDS, "auto"}

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.at += token.kind != "end"
        return token

    def accept(self, *texts: str) -> bool:
        found = self.peek().text in texts
        self.at += found
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.surprise(text)

    def surprise(self, wanted: str) -> ParseError:
        found = self.peek().text[:20]
        if self.peek().reason:
            return ParseError(self.peek().reason)
        if found in UNPORTED:
            return ParseError(f"{found} has no translation. Write this with ADMB's arrays, loops and functions")
        return ParseError(f"{wanted} should stand where {found or 'the end of the section'} does. Correct the C++")

    @contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        self.check_depth(self.depth)
        try:
            yield
        finally:
            self.depth -= 1

    def check_depth(self, depth: int) -> None:
        if depth > limits.DEPTH:
            raise limits.LimitError(
                f"{self.peek().place}: this is nested or chained more than {limits.DEPTH} deep. Split it up."
            )

    def node(self, form: str, value: str | Type, *parts: Expression) -> Expression:
        depth = 1 + max((part.depth for part in parts), default=0)
        self.check_depth(depth)
        return Expression(form, value, parts, depth)

    def name(self) -> str:
        """With any qualifier but std."""
        self.accept("::")
        names: list[str] = []
        while not names or self.accept("::"):
            token = self.peek()
            if token.kind != "name" or token.text in _RESERVED or token.text in UNPORTED or token.text[0].isdigit():
                raise self.surprise("a name")
            names.append(self.take().text)
        return "::".join(names).removeprefix("std::")

    def type(self) -> Type:
        words = self._qualifiers()
        name = self.name()
        sizes = {name}
        while name in INTEGER_WORDS and self.peek().text in (*INTEGER_WORDS, "double", "char"):
            sizes.add(name := self.take().text)
        if name in INTEGER_WORDS:
            name = _INTEGERS["unsigned" in sizes and "short" not in sizes, "long" in sizes]
        if self.accept("<"):
            name += "<>"
            while not self.accept(">", ">>"):
                if self.peek().kind == "end" or self.take().text in ";(){}":
                    raise self.surprise(">")
        words |= self._qualifiers()
        return Type(name, bool(words & {"const", "_CONST"}), static="static" in words)

    def _qualifiers(self) -> set[str]:
        words = set()
        while self.peek().text in _QUALIFIERS:
            words.add(self.take().text)
        return words

    def marked(self, base: Type) -> Type:
        """With the * and & that follow."""
        while self.peek().text in ("*", "&", "const"):
            mark = self.take().text
            base = replace(base, pointer=base.pointer or mark == "*", reference=base.reference or mark == "&")
        return base

    def expression(self) -> Expression:
        result = self.assignment()
        while self.accept(","):
            result = self.node("binary", ",", result, self.assignment())
        return result

    def assignment(self) -> Expression:
        with self.deeper():
            if self.accept("{"):
                return self.node("list", "", *self.arguments("}"))
            left = self._binary(1)
            if self.accept("?"):
                then = self.expression()
                self.expect(":")
                return self.node("choice", "", left, then, self.assignment())
            if self.peek().text in _ASSIGN:
                return self.node("assign", self.take().text, left, self.assignment())
            return left

    def arguments(self, closing: str = ")") -> tuple[Expression, ...]:
        found = []
        while not self.accept(closing):
            found.append(self.assignment())
            if self.peek().text != closing and not self.accept(","):
                raise self.surprise(closing)
        return tuple(found)

    def _binary(self, least: int) -> Expression:
        left = self._prefixed()
        while (level := _BINARY.get(mark := _WORDS.get(self.peek().text, self.peek().text), 0)) >= least:
            self.take()
            parts = [left, self._binary(level + 1)]
            while mark in ("<<", ">>") and self.accept(mark):
                parts.append(self._binary(level + 1))
            left = self.node("stream" if mark in ("<<", ">>") else "binary", mark, *parts)
        return left

    def _prefixed(self) -> Expression:
        mark = _WORDS.get(self.peek().text, self.peek().text)
        if mark in ("-", "+", "!", "~", "++", "--", "*", "&"):
            self.take()
            with self.deeper():
                return self.node("prefix", mark, self._prefixed())
        if mark == "(" and (cast := self._cast()):
            with self.deeper():
                return self.node("cast", cast, self._prefixed())
        result = self._primary()
        while True:
            if self.accept("("):
                result = self.node("call", "", result, *self.arguments())
            elif self.accept("["):
                result = self.node("call", "", result, self.expression())
                self.expect("]")
            elif self.accept(".", "->"):
                result = self.node("member", self.name(), result)
            elif self.peek().text in ("++", "--"):
                result = self.node("postfix", self.take().text, result)
            else:
                return result

    def _cast(self) -> Type | None:
        start = self.at
        if self.peek(1).text in self.types or self.peek(1).text in _QUALIFIERS:
            self.take()
            cast = self.marked(self.type())
            if self.accept(")"):
                return cast
        self.at = start
        return None

    def _number(self, text: str) -> Expression:
        """One with a suffix is cast to the type that the suffix gives."""
        node, text = Expression("number", number(text)), text.lower()
        if isinstance(node.value, float):
            return self.node("cast", Type("float"), node) if text.endswith("f") else node
        name = _INTEGERS["u" in text, "l" in text]
        return node if name == "int" else self.node("cast", Type(name), node)

    def _primary(self) -> Expression:
        token = self.peek()
        if token.kind == "number":
            return self._number(self.take().text)
        if token.kind == "char":
            return Expression("char", unquoted(self.take().text))
        if token.kind == "text":
            texts = []
            while self.peek().kind == "text":
                texts.append(unquoted(self.take().text))
            return Expression("text", "".join(texts))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("static_cast", "const_cast"):
            self.expect("<")
            cast = self.marked(self.type())
            self.expect(">")
            with self.deeper():
                return self.node("cast", cast, self._primary())
        if self.accept("new", "delete"):
            with self.deeper():
                return self.node("prefix", token.text, self._prefixed())
        if token.kind != "name" and token.text != "::":
            raise self.surprise("a value")
        return Expression("name", self.name())


def number(text: str) -> int | float:
    if whole := re.fullmatch(r"(?:0[xX]([0-9a-fA-F]{1,16})|(0[0-7]{0,22})|([1-9][0-9]{0,18}))[uUlL]*", text):
        return int(whole[1], 16) if whole[1] else int(whole[2], 8) if whole[2] else int(whole[3])
    real = re.fullmatch(r"((?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))(?:[eE][+-]?[0-9]+)?)[fFlL]?", text)
    if not real or not math.isfinite(float(real[1])):
        raise ParseError(f"{text[:30]} is not a number that C++ can hold. Correct it")
    return float(real[1])
