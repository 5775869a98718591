"""The preprocessor of C++: macros, conditions, and files that are included."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from runrecon.admb.porting import limits, predefined
from runrecon.admb.porting.conditions import value_of
from runrecon.admb.porting.reading import ParseError, Reader, number
from runrecon.admb.porting.scanning import Place, Token, by_line, scan, written
from runrecon.admb.tokens import beside
from runrecon.tables.files import decode, read_bytes

_SOURCES = {".h", ".hh", ".hpp", ".hxx", ".c", ".cc", ".cpp", ".cxx"}
_REST = "__VA_ARGS__"


@dataclass(frozen=True)
class _Macro:
    parameters: list[str] | None
    body: list[Token]


class Preprocessor:
    """A macro that is one number keeps its name, and is among the `constants`.

    Attributes:
        among_globals: The tokens are those of the GLOBALS_SECTION.
        cautions: What the user should be told, as keys of `cautions.TEXTS`, each with its place.
        tested: For each macro that not every build of ADMB defines alike, where conditions test it.
    """

    def __init__(self, folder: Path, size: int, build: str) -> None:
        self.constants: dict[str, int | float] = {}
        self.included: dict[Path, bytes] = {}
        self.cautions: list[tuple[str, Place]] = []
        self.tested: dict[str, list[Place]] = {}
        self._folder, self._size, self._made = folder, size, 0
        self._macros: dict[str, _Macro] = {}
        self._kept: set[str] = set()  # The constants that are macros at this point
        self._seen: set[str] = set()  # Every word so far
        self._open: list[Path] = []  # The files that are being included
        self._once: set[Path] = set()
        self._has_admb = False
        self.among_globals = True
        for name, value in predefined.BUILDS[build].items():
            self._macros[name] = _Macro(None, scan(str(value))[:-1])

    def include_admb(self) -> None:
        """Define what ADMB's headers do. ADMB includes them itself after the GLOBALS_SECTION."""
        if self._has_admb:
            return
        self._has_admb = True
        self._predefine(*predefined.CONSTANTS, *predefined.FLAGS)
        for name, rest in predefined.DEFINITIONS.items():
            if name not in self._macros:
                self._define(name, scan(rest)[:-1])

    def _predefine(self, *names: str) -> None:
        """Each stands for itself. Those of math.h replace the model's own."""
        for name in names:
            if name in predefined.MATH or name not in self._macros:
                self._kept.discard(name)
                self._macros[name] = _Macro(None, scan(name)[:-1])

    def run(self, tokens: list[Token]) -> list[Token]:
        result: list[Token] = []
        waiting: list[Token] = []
        states: list[str] = []  # For each open #if: "on", "off", or "done" once a branch has been taken
        comments: tuple[str, ...] = ()
        for line in by_line(tokens):
            if line[0].continues:
                comments += (*line[0].before, written(line), *line[-1].after)
                if all(state == "on" for state in states):
                    self.cautions.append(("backslash", line[0].continues))
                continue
            if line[0].text != "#":
                if all(state == "on" for state in states):
                    waiting += [replace(line[0], before=comments + line[0].before), *line[1:]]
                    comments = ()
                continue
            result += self._expanded(waiting)
            waiting, comments = [], comments + line[0].before + line[-1].after
            try:
                result += self._directive(line, states)
            except ParseError as error:
                result.append(Token("fault", written(line), line[0].place, True, reason=str(error)))
        result += self._expanded(waiting)
        if states:
            reason = "an #if has no #endif in its section. Close it"
            result.append(Token("fault", "#if", tokens[-1].place, True, reason=reason))
        return result + ([Token("mark", ";", tokens[-1].place, True, before=comments)] if any(comments) else [])

    def _directive(self, line: list[Token], states: list[str]) -> list[Token]:
        word, rest = line[1].text if line[1:] else "", line[2:]
        active = all(state == "on" for state in states)
        if word in ("if", "ifdef", "ifndef"):
            states.append("done")
            if active:
                states[-1] = "on" if self._holds(word, rest) else "off"
        elif word in ("elif", "else", "endif"):
            if not states:
                raise ParseError("no #if goes before it in its section. Add one")
            was = states.pop()
            if word != "endif":
                states.append("done" if was != "off" else "on" if word == "else" or self._holds("if", rest) else "off")
        elif active and word in ("define", "undef") and rest:
            self._kept.discard(rest[0].text)
            self._macros.pop(rest[0].text, None)
            if word == "define":
                self._define(rest[0].text, rest[1:])
        elif active and word == "include":
            return self._include(written(rest), line[0].place)
        elif active and word == "pragma" and written(rest) == "once":
            self._once.update(self._open[-1:])
        elif active and word == "error":
            raise ParseError("the compiler is told to stop. Meet the condition above it, or remove it")
        elif active and word not in ("", "pragma", "warning", "line"):
            raise ParseError("the directive is not one of C++. Correct it")
        return []

    def _define(self, name: str, rest: list[Token]) -> None:
        texts = [token.text for token in rest]
        if texts[:1] == ["("] and not rest[0].spaced and ")" in texts:
            stop = texts.index(")")
            parameters = "".join(texts[1:stop]).replace("...", _REST).split(",") if stop > 1 else []
            self._macros[name] = _Macro(parameters, rest[stop + 1 :])
            return
        self._macros[name] = _Macro(None, rest)
        new = name not in self.constants and name not in self._seen and name not in predefined.CONSTANTS
        if len(rest) == 1 and rest[0].kind == "number" and texts[0][-1] in ".0123456789" and new and name.isupper():
            self.constants[name] = number(texts[0])
            self._kept.add(name)

    def _holds(self, word: str, tokens: list[Token]) -> bool:
        if not tokens:
            raise ParseError("the condition is missing. Give one")
        for token in tokens:
            if len({build.get(token.text) for build in predefined.BUILDS.values()}) > 1:
                self.tested.setdefault(token.text, []).append(token.place)
        if word != "if":
            return (tokens[0].text in self._macros) == (word == "ifdef")
        reader, known = Reader([*tokens, Token("end", "", tokens[-1].place)]), []
        while (token := reader.take()).kind != "end":
            if token.text == "defined":
                bracketed = reader.accept("(")
                token = replace(token, kind="number", text=str(int(reader.name() in self._macros)))
                reader.at += bracketed
            known.append(token)
        constants = dict.fromkeys(predefined.FLAGS, "unknown") | predefined.CONSTANTS
        reader = Reader([*self._expanded(known), token])
        condition = reader.expression()
        if reader.peek().kind != "end":
            raise reader.surprise("the end of the condition")
        return bool(value_of(condition, constants | {name: self.constants[name] for name in self._kept}))

    def _include(self, text: str, place: Place) -> list[Token]:
        """The tokens of the file. The headers of ADMB, C and C++ give only their macros."""
        named = re.match(r'"[^"]+"|<[^>]+>', text)
        if named is None:
            raise ParseError("the file is not named in quotes or angle brackets. Name it so")
        name = named[0][1:-1]
        stem, suffix = Path(name).stem.lower(), Path(name).suffix.lower()
        if suffix in _SOURCES and stem in predefined.ADMB_HEADERS:
            self.include_admb()
            return []
        if suffix == ".htp" or (suffix in _SOURCES and stem == "admb2r"):
            return []
        path = beside([*(file.parent for file in self._open[-1:]), self._folder], name)
        if path is None:
            self._absent(name, text.startswith("<"), place)
            return []
        if path.resolve() in (*self._once, *self._open):
            return []
        content = self.included[path.resolve()] = read_bytes(path, "included file", limits.BYTES)
        self._size += len(content) + 100
        if self._size > limits.BYTES or len(self.included) > limits.DEPTH:
            raise limits.LimitError(
                f"{place}: with {name}, it is over {limits.BYTES // 2**20} MB or {limits.DEPTH} files. Cut it down."
            )
        lines = decode(content, path).replace("\r\n", "\n").replace("\r", "\n")
        self._open.append(path.resolve())
        try:
            return self.run(scan(lines, (place.line, path.name))[:-1])
        finally:
            self._open.pop()

    def _absent(self, name: str, angled: bool, place: Place) -> None:
        """A file that is not beside the .tpl is refused, unless it may be a header of the system."""
        path = Path(name.lower())
        standard = (path.suffix == ".h" or angled) and path.stem in predefined.OTHER_HEADERS
        if name in ("math.h", "cmath"):
            self._predefine(*predefined.MATH)
        elif standard or name.startswith("sys/") or (angled and not path.suffix):
            return
        elif angled and self.among_globals:
            self.cautions.append(("header", place))
        else:
            raise ParseError(f"{name} is not found. Put it beside the .tpl, or remove this line")

    def _expanded(self, tokens: list[Token], busy: tuple[str, ...] = (), depth: int = 0) -> list[Token]:
        result: list[Token] = []
        at = 0
        while at < len(tokens):
            token, at = tokens[at], at + 1
            macro = self._macros.get(token.text) if token.kind == "name" else None
            self._seen.add(token.text)
            if macro is None and token.kind == "name" and token.text in self.constants:
                token = replace(token, text=f"{token.text}_")  # After #undef, it is no longer the constant.
            if macro is None or token.text in busy or token.text in self._kept:
                result.append(token)
                continue
            given: dict[str, list[Token]] = {}
            if macro.parameters is not None:
                most = len(macro.parameters) if _REST in macro.parameters else len(tokens)
                arguments, stop = _arguments(tokens, at, most)
                if stop == at or len(arguments) != max(len(macro.parameters), 1):
                    result.append(token)
                    continue
                given, at = dict(zip(macro.parameters, arguments, strict=False)), stop
            if depth > limits.DEPTH:
                raise limits.LimitError(f"{token.place}: macros are nested more than {limits.DEPTH} deep. Unnest them.")
            body = list(self._substituted(macro.body, given, busy, depth))
            self._made += len(body) + 1
            if self._made > limits.TOKENS:
                raise limits.LimitError(
                    f"{token.place}: macros expand to more than {limits.TOKENS:,} words. Use functions instead."
                )
            made = self._expanded(
                [Token(t.kind, t.text, token.place, False, t.spaced) for t in body], (*busy, token.text), depth + 1
            )
            if made:
                made[0].opens, made[0].spaced, made[0].before = token.opens, token.spaced, token.before
                made[-1].after = tokens[at - 1].after
            result += made
        return result

    def _substituted(
        self, body: list[Token], given: dict[str, list[Token]], busy: tuple[str, ...], depth: int
    ) -> Iterator[Token]:
        at = 0
        while at < len(body):
            token, at = body[at], at + 1
            if token.text == "#" and at < len(body) and body[at].text in given:
                text = " ".join(written(given[body[at].text]).split("\n")).replace("\\", "\\\\").replace('"', '\\"')
                yield replace(token, kind="text", text=f'"{text}"')
                at += 1
            elif at + 1 < len(body) and body[at].text == "##":
                text = written(given.get(token.text, [token]))
                while at + 1 < len(body) and body[at].text == "##":
                    text, at = text + written(given.get(body[at + 1].text, [body[at + 1]])), at + 2
                self._made += len(text)
                yield from scan(text)[:-1]
            else:
                yield from self._expanded(given[token.text], busy, depth + 1) if token.text in given else [token]


def _arguments(tokens: list[Token], start: int, most: int) -> tuple[list[list[Token]], int]:
    """Up to `most` in the brackets that open at `start`, and where they end; at `start` if there are none."""
    arguments: list[list[Token]] = [[]]
    depth = 0
    for at in range(start, len(tokens)):
        text = tokens[at].text
        depth += (text == "(") - (text == ")")
        if depth <= 0:
            return arguments, at + 1 if at > start else start
        if depth == 1 and text == "," and len(arguments) < most:
            arguments.append([])
        elif at > start:
            arguments[-1].append(tokens[at])
    return arguments, start
