"""The preprocessor: macros, conditions and included files. It works on tokens, so comments and lines are kept."""

import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from runrecon.cxx import limits, standard
from runrecon.cxx.expression_parser import Cursor, ExpressionParser, Grammar, ParseError, parse_number
from runrecon.cxx.lexer import Lexer, Place, Token, source_text, split_lines
from runrecon.cxx.syntax import Expression
from runrecon.tables.files import decode, read_bytes

_SOURCE_SUFFIXES = {".h", ".hh", ".hpp", ".hxx", ".c", ".cc", ".cpp", ".cxx"}
_VARIADIC = "__VA_ARGS__"
_BYTES_PER_INCLUDE = 100  # So that empty files count towards the limit too
_UNARY: dict[str, Callable[[int], int]] = {"!": operator.not_, "-": operator.neg, "+": operator.pos, "~": operator.inv}
_BINARY: dict[str, Callable[[int, int], int]] = {
    "||": lambda a, b: bool(a or b),
    "&&": lambda a, b: bool(a and b),
    "&": operator.and_,
    "|": operator.or_,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: int(a / b),
    "%": lambda a, b: a - int(a / b) * b,
}


@dataclass(frozen=True)
class Toolchain:
    """What the preprocessor must know of how a dialect is compiled. Headers are given by the stems of their names.

    Attributes:
        main_file: What messages call the file that is translated.
        find_file: It returns the file of a name in the first of some folders that has one, or None.
        builds: The macros that are defined from the start, for each way in which the dialect is commonly built.
        library_headers: To include one defines the library's `opaque_macros` and `definitions`, and C's constants.
        opaque_macros: Those of which a model can only test whether they are defined.
        definitions: For each of the library's other macros, what follows its name in its #define.
        ignored_headers, ignored_suffixes: These files are never read.
        optional_headers: These are read if they are found, and not missed otherwise.
    """

    lexer: Lexer
    grammar: Grammar
    main_file: str
    find_file: Callable[[Sequence[Path], str], Path | None]
    builds: Mapping[str, Mapping[str, int]] = field(default_factory=lambda: standard.PLATFORMS)
    library_headers: Collection[str] = ()
    opaque_macros: Collection[str] = standard.OPAQUE_MACROS
    definitions: Mapping[str, str] = field(default_factory=dict)
    ignored_headers: Collection[str] = ()
    ignored_suffixes: Collection[str] = ()
    optional_headers: Collection[str] = standard.SYSTEM_HEADERS


@dataclass(frozen=True)
class _Macro:
    parameters: list[str] | None
    body: list[Token]


class _Branch(Enum):
    """The state of an open #if."""

    TAKEN = auto()
    WAITING = auto()  # No branch has been taken yet.
    FINISHED = auto()


def _is_active(branches: list[_Branch]) -> bool:
    return all(branch is _Branch.TAKEN for branch in branches)


def read_source(content: bytes, path: Path) -> str:
    """Return the text of a file, with \\n at the end of each line."""
    return decode(content, path).replace("\r\n", "\n").replace("\r", "\n")


class Preprocessor:
    """Preprocesses the pieces of one file in turn.

    Args:
        folder: That of the main file.
        size: That of the main file, in bytes.
        build: A key of the toolchain's `builds`.

    Attributes:
        constants: The macros that are one number. They are not expanded, so they keep their names in Python.
        included: The content of each file that was read.
        warnings: What the user should be told, "backslash" or "header", each with its place.
        platform_tests: For each macro that the builds do not all define alike, where conditions test it.
        at_file_scope: The tokens are outside any function, where a missing <header> may be the system's.
    """

    def __init__(self, toolchain: Toolchain, folder: Path, size: int, build: str) -> None:
        self.constants: dict[str, int | float] = {}
        self.included: dict[Path, bytes] = {}
        self.warnings: list[tuple[str, Place]] = []
        self.platform_tests: dict[str, list[Place]] = {}
        self.at_file_scope = True
        self._toolchain = toolchain
        self._folder = folder
        self._size = size
        self._expanded_tokens = 0
        self._macros = {name: _Macro(None, self._tokens(str(value))) for name, value in toolchain.builds[build].items()}
        self._defined_constants: set[str] = set()  # Those of `constants` that are macros at this point
        self._seen_words: set[str] = set()
        self._include_stack: list[Path] = []
        self._include_once: set[Path] = set()
        self._has_library = False

    def include_library(self) -> None:
        """Define what the headers of the dialect's library do."""
        if self._has_library:
            return
        self._has_library = True
        self._predefine(*standard.CONSTANTS, *self._toolchain.opaque_macros)
        for name, definition in self._toolchain.definitions.items():
            if name not in self._macros:
                self._define(name, self._tokens(definition))

    def run(self, tokens: list[Token]) -> list[Token]:
        """Return the tokens as the compiler sees them. A directive that fails becomes a token of the kind "error"."""
        result: list[Token] = []
        unexpanded: list[Token] = []
        branches: list[_Branch] = []
        comments: tuple[str, ...] = ()
        for line in split_lines(tokens):
            first = line[0]
            if first.commented_out_by:
                comments += (*first.before, source_text(line), *line[-1].after)
                if _is_active(branches):
                    self.warnings.append(("backslash", first.commented_out_by))
            elif first.text == "#":
                result += self._expand(unexpanded)
                unexpanded = []
                comments += first.before + line[-1].after
                try:
                    result += self._directive(line, branches)
                except ParseError as error:
                    result.append(Token("error", source_text(line), first.place, starts_line=True, reason=str(error)))
            elif _is_active(branches):
                unexpanded += [replace(first, before=comments + first.before), *line[1:]]
                comments = ()
        result += self._expand(unexpanded)
        if branches:
            reason = "an #if has no #endif in its section. Close it"
            result.append(Token("error", "#if", tokens[-1].place, starts_line=True, reason=reason))
        if any(comments):
            result.append(Token("punctuator", ";", tokens[-1].place, starts_line=True, before=comments))
        return result

    def _tokens(self, text: str) -> list[Token]:
        return self._toolchain.lexer.tokenize(text)[:-1]

    def _predefine(self, *names: str) -> None:
        """Define each name as itself. Those of math.h replace the model's own."""
        for name in names:
            if name in standard.MATH_CONSTANTS or name not in self._macros:
                self._defined_constants.discard(name)
                self._macros[name] = _Macro(None, self._tokens(name))

    def _directive(self, line: list[Token], branches: list[_Branch]) -> list[Token]:
        """Carry out a directive, and return the tokens that it includes."""
        word = line[1].text if len(line) > 1 else ""
        rest = line[2:]
        if word in ("if", "ifdef", "ifndef", "elif", "else", "endif"):
            self._conditional(word, rest, branches)
        elif not _is_active(branches):
            pass
        elif word in ("define", "undef") and rest:
            self._defined_constants.discard(rest[0].text)
            self._macros.pop(rest[0].text, None)
            if word == "define":
                self._define(rest[0].text, rest[1:])
        elif word == "include":
            return self._include(source_text(rest), line[0].place)
        elif word == "pragma" and source_text(rest) == "once":
            self._include_once.update(self._include_stack[-1:])
        elif word == "error":
            raise ParseError("the compiler is told to stop. Meet the condition above it, or remove it")
        elif word not in ("", "pragma", "warning", "line"):
            raise ParseError("the directive is not one of C++. Correct it")
        return []

    def _conditional(self, word: str, condition: list[Token], branches: list[_Branch]) -> None:
        if word in ("if", "ifdef", "ifndef"):
            active = _is_active(branches)
            branches.append(_Branch.FINISHED)  # So it stays if the condition is refused.
            if active:
                branches[-1] = _Branch.TAKEN if self._is_true(word, condition) else _Branch.WAITING
            return
        if not branches:
            raise ParseError("no #if goes before it in its section. Add one")
        previous = branches.pop()
        if word == "endif":
            return
        if previous is not _Branch.WAITING:
            branches.append(_Branch.FINISHED)
        elif word == "else" or self._is_true("if", condition):
            branches.append(_Branch.TAKEN)
        else:
            branches.append(_Branch.WAITING)

    def _define(self, name: str, rest: list[Token]) -> None:
        texts = [token.text for token in rest]
        if texts[:1] == ["("] and not rest[0].follows_space and ")" in texts:
            stop = texts.index(")")
            parameters = "".join(texts[1:stop]).replace("...", _VARIADIC).split(",") if stop > 1 else []
            self._macros[name] = _Macro(parameters, rest[stop + 1 :])
            return
        self._macros[name] = _Macro(None, rest)
        is_new = name not in self.constants and name not in self._seen_words and name not in standard.CONSTANTS
        is_number = len(rest) == 1 and rest[0].kind == "number" and texts[0][-1] in ".0123456789"
        if is_number and is_new and name.isupper():
            self.constants[name] = parse_number(texts[0])
            self._defined_constants.add(name)

    def _is_true(self, word: str, condition: list[Token]) -> bool:
        """Return whether the condition of an #if, #ifdef or #ifndef holds."""
        toolchain = self._toolchain
        if not condition:
            raise ParseError("the condition is missing. Give one")
        for token in condition:
            if len({build.get(token.text) for build in toolchain.builds.values()}) > 1:
                self.platform_tests.setdefault(token.text, []).append(token.place)
        if word != "if":
            return (condition[0].text in self._macros) == (word == "ifdef")
        end = Token("end", "", condition[-1].place)
        cursor = Cursor([*self._expand(self._resolve_defined([*condition, end])), end], toolchain.grammar)
        tree = ExpressionParser(cursor).expression()
        if cursor.peek().kind != "end":
            raise cursor.unexpected("the end of the condition")
        constants: dict[str, object] = {**dict.fromkeys(toolchain.opaque_macros, "unknown"), **standard.CONSTANTS}
        constants.update({name: self.constants[name] for name in self._defined_constants})
        return bool(_evaluate(tree, constants))

    def _resolve_defined(self, tokens: list[Token]) -> list[Token]:
        """Return the tokens without their end, and with 1 or 0 for each use of `defined`."""
        cursor = Cursor(tokens, self._toolchain.grammar)
        parser = ExpressionParser(cursor)
        result = []
        while cursor.peek().kind != "end":
            token = cursor.take()
            if token.text == "defined":
                bracketed = cursor.accept("(")
                token = replace(token, kind="number", text="1" if parser.name() in self._macros else "0")
                if bracketed:
                    cursor.take()
            result.append(token)
        return result

    def _include(self, text: str, place: Place) -> list[Token]:
        """Return the tokens of the file. The headers of the library, C and C++ give only their macros."""
        toolchain = self._toolchain
        quoted = re.match(r'"[^"]+"|<[^>]+>', text)
        if quoted is None:
            raise ParseError("the file is not named in quotes or angle brackets. Name it so")
        name = quoted[0][1:-1]
        stem, suffix = Path(name).stem.lower(), Path(name).suffix.lower()
        if suffix in _SOURCE_SUFFIXES and stem in toolchain.library_headers:
            self.include_library()
            return []
        if suffix in toolchain.ignored_suffixes or (suffix in _SOURCE_SUFFIXES and stem in toolchain.ignored_headers):
            return []
        path = toolchain.find_file([*(file.parent for file in self._include_stack[-1:]), self._folder], name)
        if path is None:
            self._missing_file(name, text.startswith("<"), place)
            return []
        resolved = path.resolve()
        if resolved in self._include_once or resolved in self._include_stack:
            return []
        content = read_bytes(path, "included file", limits.BYTES)
        self.included[resolved] = content
        self._size += len(content) + _BYTES_PER_INCLUDE
        if self._size > limits.BYTES or len(self.included) > limits.DEPTH:
            raise limits.LimitError(
                f"{place}: with {name}, it is over {limits.BYTES // 2**20} MB or {limits.DEPTH} files. Cut it down."
            )
        tokens = toolchain.lexer.tokenize(read_source(content, path), (place.line, path.name))
        self._include_stack.append(resolved)
        try:
            return self.run(tokens[:-1])
        finally:
            self._include_stack.pop()

    def _missing_file(self, name: str, angled: bool, place: Place) -> None:
        """Refuse a file that is not found, unless it may be a header of the system."""
        path = Path(name.lower())
        optional = (path.suffix == ".h" or angled) and path.stem in self._toolchain.optional_headers
        if name in ("math.h", "cmath"):
            self._predefine(*standard.MATH_CONSTANTS)
        elif optional or name.startswith("sys/") or (angled and not path.suffix):
            return
        elif angled and self.at_file_scope:
            self.warnings.append(("header", place))
        else:
            raise ParseError(f"{name} is not found. Put it beside {self._toolchain.main_file}, or remove this line")

    def _expand(self, tokens: list[Token], expanding: tuple[str, ...] = (), depth: int = 0) -> list[Token]:
        """Return the tokens with their macros expanded, but for those whose expansion is under way."""
        result: list[Token] = []
        position = 0
        while position < len(tokens):
            token = tokens[position]
            position += 1
            macro = self._macros.get(token.text) if token.kind == "name" else None
            self._seen_words.add(token.text)
            if macro is None and token.kind == "name" and token.text in self.constants:
                token = replace(token, text=f"{token.text}_")  # After #undef, the name is not the constant.
            if macro is None or token.text in expanding or token.text in self._defined_constants:
                result.append(token)
                continue
            bindings: dict[str, list[Token]] = {}
            if macro.parameters is not None:
                most = len(macro.parameters) if _VARIADIC in macro.parameters else len(tokens)
                arguments, stop = _macro_arguments(tokens, position, most)
                if stop == position or len(arguments) != max(len(macro.parameters), 1):
                    result.append(token)
                    continue
                bindings = dict(zip(macro.parameters, arguments, strict=False))
                position = stop
            if depth > limits.DEPTH:
                raise limits.LimitError(f"{token.place}: macros are nested more than {limits.DEPTH} deep. Unnest them.")
            body = list(self._substitute(macro.body, bindings, expanding, depth))
            self._expanded_tokens += len(body) + 1
            if self._expanded_tokens > limits.TOKENS:
                raise limits.LimitError(
                    f"{token.place}: macros expand to more than {limits.TOKENS:,} words. Use functions instead."
                )
            body = [Token(item.kind, item.text, token.place, follows_space=item.follows_space) for item in body]
            expansion = self._expand(body, (*expanding, token.text), depth + 1)
            if expansion:
                expansion[0].starts_line = token.starts_line
                expansion[0].follows_space = token.follows_space
                expansion[0].before = token.before
                expansion[-1].after = tokens[position - 1].after
            result += expansion
        return result

    def _substitute(
        self, body: list[Token], bindings: dict[str, list[Token]], expanding: tuple[str, ...], depth: int
    ) -> Iterator[Token]:
        """Yield a macro's body with its arguments in place, and with # and ## carried out."""

        def spelling(token: Token) -> str:
            return source_text(bindings.get(token.text, [token]))

        position = 0
        while position < len(body):
            token = body[position]
            position += 1
            if token.text == "#" and position < len(body) and body[position].text in bindings:
                text = spelling(body[position]).replace("\n", " ").replace("\\", "\\\\").replace('"', '\\"')
                yield replace(token, kind="string", text=f'"{text}"')
                position += 1
            elif position + 1 < len(body) and body[position].text == "##":
                text = spelling(token)
                while position + 1 < len(body) and body[position].text == "##":
                    text += spelling(body[position + 1])
                    position += 2
                self._expanded_tokens += len(text)
                yield from self._tokens(text)
            elif token.text in bindings:
                yield from self._expand(bindings[token.text], expanding, depth + 1)
            else:
                yield token


def _macro_arguments(tokens: list[Token], start: int, most: int) -> tuple[list[list[Token]], int]:
    """Return up to `most` arguments from the brackets that open at `start`, and their end: `start` if none do."""
    arguments: list[list[Token]] = [[]]
    depth = 0
    for position in range(start, len(tokens)):
        text = tokens[position].text
        if text == "(":
            depth += 1
        elif text == ")":
            depth -= 1
        if depth <= 0:
            return arguments, position + 1 if position > start else start
        if depth == 1 and text == "," and len(arguments) < most:
            arguments.append([])
        elif position > start:
            arguments[-1].append(tokens[position])
    return arguments, start


def _evaluate(node: Expression, constants: Mapping[str, object]) -> int:
    """Return the value of a condition. A name that is not among the constants counts as 0, as in C++."""
    operands = [_evaluate(part, constants) for part in node.parts]
    value = constants.get(str(node.value), int(node.value == "true")) if node.form == "name" else node.value
    if isinstance(value, int):
        return value
    if node.form == "cast" and isinstance(node.parts[0].value, int):  # A number with a suffix
        return operands[0]
    if node.form == "conditional":
        return operands[1] if operands[0] else operands[2]
    if node.form == "prefix" and value in _UNARY:
        return _UNARY[str(value)](operands[0])
    if node.form == "binary" and value in _BINARY and (operands[1] or value not in ("/", "%")):
        return _BINARY[str(value)](*operands)
    raise ParseError("the condition is more than arithmetic and comparisons of whole numbers. Simplify it")
