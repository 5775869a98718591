"""A .tpl file as its sections and functions.

The parser is our own. A .tpl is not C++ until ADMB has rewritten it; and a parser of C++ that does not know ADMB's
types cannot tell `dvar_vector v(a, b);` from a function, while a preprocessor before it loses the comments.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from runrecon.admb.porting.predefined import GRAMMAR, LEXER, TOOLCHAIN
from runrecon.cxx import limits, syntax
from runrecon.cxx.expression_parser import ParseError
from runrecon.cxx.lexer import Place, Token, source_text, split_lines
from runrecon.cxx.parser import Parser, Rule
from runrecon.cxx.preprocessor import Preprocessor, read_source
from runrecon.errors import InputError

DECLARING = ("DATA_SECTION", "PARAMETER_SECTION")
_LISTS = ("", "INITIALIZATION_SECTION", "RUNTIME_SECTION")  # These hold no C++. "" is the text before any section.
_KEYWORD = re.compile(r"[A-Z_]+_SECTION|[A-Z_]*FUNCTION(_DECLARATION)?")
_INDENTED_KEYWORD = re.compile(
    r"(DATA|PARAMETER|INIT|PRELIM|BETWEEN|PROC|REPORT|FINAL|RUNTIME|GLOBALS|TOP_OF)\w*_SECTION|(SEPARABLE_)?FUNCTION"
)
_CALCS = re.compile(r"(LOC|LOCAL|END)_CALC(S|ULATIONS)?")
_SYNONYMS = {"PRELIMINARY_CALCULATIONS_SECTION": "PRELIMINARY_CALCS_SECTION"}
# ADMB moves the GLOBALS_SECTION to the top, so its macros apply throughout, and the TOP_OF_MAIN_SECTION to the end.
_COMPILE_ORDER = {"GLOBALS_SECTION": -1, "TOP_OF_MAIN_SECTION": 1}


@dataclass(eq=False)
class TplSection(syntax.Block):
    keyword: str


@dataclass(eq=False)
class SeparableFunction(syntax.Function):
    """A SEPARABLE_FUNCTION."""


@dataclass(eq=False)
class InitialValue(syntax.Statement):
    """A line of the INITIALIZATION_SECTION."""

    name: str
    value: syntax.Expression


@dataclass(frozen=True)
class Tpl:
    """A parsed file. Its `parts` are in the file's order: sections, functions, and any text that is neither.

    The fields after those are the `Preprocessor`'s.
    """

    name: str
    parts: list[syntax.Statement]
    constants: dict[str, int | float]
    included: dict[Path, bytes]
    warnings: list[tuple[str, Place]]
    platform_tests: dict[str, list[Place]]


def parse_tpl(path: Path, content: bytes, build: str) -> Tpl:
    """Return the file as that build of ADMB, a key of `predefined.BUILDS`, would compile it."""
    tokens = LEXER.tokenize(read_source(content, path))
    if len(tokens) > limits.TOKENS:
        raise limits.LimitError(f"it has more than {limits.TOKENS:,} words. Move the numbers to a data file.")
    starts = _part_starts(tokens)
    if not any(tokens[start].text == "PARAMETER_SECTION" for start in starts):
        raise InputError(f"{path} has no PARAMETER_SECTION at the start of a line. Give an ADMB .tpl file.")
    stops = dict(zip(starts, [*starts[1:], len(tokens) - 1], strict=True))
    preprocessor = Preprocessor(TOOLCHAIN, path.parent, len(content), build)
    parts: dict[int, syntax.Statement] = {}
    for start in sorted(starts, key=lambda start: _COMPILE_ORDER.get(tokens[start].text, 0)):
        closing_comments = tokens[-1].before if start == starts[-1] else ()
        parts[start] = _part(tokens[start], tokens[start + 1 : stops[start]], closing_comments, preprocessor)
    stray = tokens[: starts[0]]
    if stray:
        parts[0] = TplSection([], "", place=stray[0].place, text=source_text(stray), before=stray[0].before)
    return Tpl(
        path.stem,
        [parts[start] for start in sorted(parts)],
        preprocessor.constants,
        preprocessor.included,
        preprocessor.warnings,
        preprocessor.platform_tests,
    )


def _part_starts(tokens: list[Token]) -> list[int]:
    """Return where the sections and functions begin. As in ADMB, an indented keyword does not count within C++."""
    starts: list[int] = []
    section = ""
    in_calcs = False
    for i, token in enumerate(tokens):
        if not token.starts_line:
            continue
        if _CALCS.fullmatch(token.text):
            in_calcs = not token.text.startswith("END")
        indented = token.follows_space
        if not (_INDENTED_KEYWORD if indented else _KEYWORD).fullmatch(token.text):
            continue
        if indented and (in_calcs or section not in (*_LISTS, *DECLARING)):
            raise limits.LimitError(
                f"{token.place}: ADMB takes an indented {token.text} here for C++. Begin it in the first column."
            )
        starts.append(i)
        section = token.text
        in_calcs = False
    return starts


def _part(
    keyword: Token, body: list[Token], closing_comments: tuple[str, ...], preprocessor: Preprocessor
) -> syntax.Statement:
    """Return the section or function that the keyword opens."""
    if keyword.text != "GLOBALS_SECTION":  # ADMB includes its headers after that section.
        preprocessor.include_library()
        preprocessor.at_file_scope = False
    if keyword.text in _LISTS:
        body = [replace(token, commented_out_by=None) for token in body]
    code = preprocessor.run(_mark_declarations(body) if keyword.text in DECLARING else body)
    end = Token("end", "", (body or [keyword])[-1].place, starts_line=True, before=closing_comments)
    parser = Parser([*code, end], GRAMMAR, _model_declaration)
    if keyword.text.endswith("FUNCTION"):
        part = _function(keyword.text, parser)
    else:
        rules: dict[str, Rule] = {
            "INITIALIZATION_SECTION": _initial_value,
            "GLOBALS_SECTION": Parser.file_scope_statement,
        }
        part = TplSection(parser.statements(rules.get(keyword.text)), _SYNONYMS.get(keyword.text, keyword.text))
    part.place = keyword.place
    part.text = source_text([keyword, *body])
    part.before = keyword.before
    part.after = keyword.after + part.after
    return part


def _function(keyword: str, parser: Parser) -> syntax.Statement:
    try:
        function = parser.function_header()
    except ParseError as error:
        return syntax.Unparsed(str(error), frozenset())
    function.after = parser.cursor.previous().after
    function.body = parser.statements()
    return SeparableFunction(**vars(function)) if keyword == "SEPARABLE_FUNCTION" else function


def _model_declaration(parser: Parser) -> syntax.Statement:
    """Parse a declaration of the DATA_SECTION or the PARAMETER_SECTION."""
    cursor = parser.cursor
    keyword = cursor.take().text
    name = parser.expressions.name()
    arguments = parser.expressions.arguments() if not cursor.peek().starts_line and cursor.accept("(") else ()
    while not cursor.peek().starts_line and cursor.accept(";"):
        pass
    if not cursor.peek().starts_line and cursor.peek().kind != "declaration":
        raise cursor.unexpected("the end of the declaration")
    return syntax.ModelDeclaration(keyword, name, arguments)


def _initial_value(parser: Parser) -> syntax.Statement:
    if parser.cursor.accept(";"):
        return syntax.Statement()
    statement = InitialValue(parser.expressions.name(), parser.expressions.assignment())
    parser.cursor.accept(";")
    return statement


def _mark_declarations(tokens: list[Token]) -> list[Token]:
    """Return the tokens without the marks around C++ (!!, LOCAL_CALCS, END_CALCS), and with declarations marked."""
    result: list[Token] = []
    comments: tuple[str, ...] = ()
    in_calcs = False
    depth = 0  # Of the brackets of a declaration
    last_escaped_line = 0
    for line in split_lines(tokens):
        comments += line[0].before
        texts = [token.text for token in line]
        escaped = texts[:2] == ["!", "!"]
        is_code = in_calcs or escaped
        # ADMB removes the comments among the declarations, so only one in C++ can run on.
        running_comment = line[0].commented_out_by
        if running_comment and not (in_calcs or running_comment.line == last_escaped_line):
            running_comment = None
        if running_comment and (texts[0].startswith("END_CALC") or not is_code):
            reason = "this comment ends in a backslash, which hides from C++ what ADMB writes next. Remove it"
            result.append(Token("error", "// ... \\", running_comment, starts_line=True, reason=reason))
            running_comment = None
        if _CALCS.fullmatch(texts[0]):
            in_calcs = not texts[0].startswith("END")
            comments += line[-1].after
            continue
        if escaped and not in_calcs:
            marks = 3 if texts[2:3] == ["USER_CODE"] else 2
            last_escaped_line = line[-1].place.line
            comments += line[marks - 1].after
            line = line[marks:]
        if not line:
            continue
        line[0] = replace(line[0], starts_line=True, before=comments, commented_out_by=running_comment)
        comments = ()
        if not is_code and texts[0] != "#":
            depth = _mark_keywords(line, depth)
        result += line
    return result


def _mark_keywords(line: list[Token], depth: int) -> int:
    """Mark the first word of each declaration in the line, and return how many brackets are open after it."""
    for i, token in enumerate(line):
        if depth <= 0 and token.kind == "name" and (i == 0 or line[i - 1].text in (";", ")")):
            line[i] = replace(token, kind="declaration")
            depth = 0
        depth += {"(": 1, ")": -1}.get(token.text, 0)
    return depth
