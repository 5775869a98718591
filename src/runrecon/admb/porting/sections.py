"""A .tpl file as its sections and functions.

The parser is our own. A .tpl is not C++ until ADMB has rewritten it; and a parser of C++ that does not know ADMB's
types cannot tell `dvar_vector v(a, b);` from a function, while a preprocessor before it loses the comments.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from runrecon.admb.porting import limits, syntax
from runrecon.admb.porting.grammar import Parser
from runrecon.admb.porting.macros import Preprocessor
from runrecon.admb.porting.reading import ParseError
from runrecon.admb.porting.scanning import Place, Token, by_line, scan, written
from runrecon.errors import InputError
from runrecon.tables.files import decode

_KEYWORD = re.compile(r"[A-Z_]+_SECTION|[A-Z_]*FUNCTION(_DECLARATION)?")
_INDENTED = re.compile(
    r"(DATA|PARAMETER|INIT|PRELIM|BETWEEN|PROC|REPORT|FINAL|RUNTIME|GLOBALS|TOP_OF)\w*_SECTION|(SEPARABLE_)?FUNCTION"
)
_CALCS = re.compile(r"(LOC|LOCAL|END)_CALC(S|ULATIONS)?")
_SYNONYMS = {"PRELIMINARY_CALCULATIONS_SECTION": "PRELIMINARY_CALCS_SECTION"}
_LISTING = ("", "DATA_SECTION", "PARAMETER_SECTION", "INITIALIZATION_SECTION", "RUNTIME_SECTION")  # Not of C++
DECLARING = ("DATA_SECTION", "PARAMETER_SECTION")


@dataclass(frozen=True)
class Tpl:
    """`parts` are in the file's order: sections, functions, and any text that is neither.

    The other fields are the `Preprocessor`'s.
    """

    name: str
    parts: list[syntax.Statement]
    constants: dict[str, int | float]
    included: dict[Path, bytes]
    cautions: list[tuple[str, Place]]
    tested: dict[str, list[Place]]


def parse_tpl(path: Path, content: bytes, build: str) -> Tpl:
    """The file as that build of ADMB, a key of `predefined.BUILDS`, would compile it."""
    tokens = scan(decode(content, path).replace("\r\n", "\n").replace("\r", "\n"))
    if len(tokens) > limits.TOKENS:
        raise limits.LimitError(f"it has more than {limits.TOKENS:,} words. Move the numbers to a data file.")
    starts = _keywords(tokens)
    if not any(tokens[i].text == "PARAMETER_SECTION" for i in starts):
        raise InputError(f"{path} has no PARAMETER_SECTION at the start of a line. Give an ADMB .tpl file.")
    pieces = [(tokens[start], tokens[start + 1 : stop]) for start, stop in zip(starts, [*starts[1:], -1], strict=True)]
    preprocessor, parts = Preprocessor(path.parent, len(content), build), {}
    # ADMB moves the GLOBALS_SECTION to the top, so its macros apply throughout, and the TOP_OF_MAIN_SECTION to the end.
    order = {"GLOBALS_SECTION": -1, "TOP_OF_MAIN_SECTION": 1}
    for i, (head, body) in sorted(enumerate(pieces), key=lambda item: order.get(item[1][0].text, 0)):
        if head.text != "GLOBALS_SECTION":
            preprocessor.include_admb()
            preprocessor.among_globals = False
        if head.text in _LISTING and head.text not in DECLARING:
            body = [replace(token, continues=None) for token in body]
        code = preprocessor.run(_marked(body) if head.text in DECLARING else body)
        last = tokens[-1].before if i == len(pieces) - 1 else ()
        part = _part(head.text, Parser([*code, Token("end", "", (body or [head])[-1].place, True, before=last)]))
        part.place, part.before, part.after = head.place, head.before, head.after + part.after
        part.text = written([head, *body])
        parts[i] = part
    stray = tokens[: starts[0]]
    preface = (
        [syntax.Section("", [], place=stray[0].place, text=written(stray), before=stray[0].before)] if stray else []
    )
    return Tpl(
        path.stem,
        [*preface, *(parts[i] for i in sorted(parts))],
        preprocessor.constants,
        preprocessor.included,
        preprocessor.cautions,
        preprocessor.tested,
    )


def _keywords(tokens: list[Token]) -> list[int]:
    """Where the sections and functions begin. As in ADMB, an indented keyword counts only after a list, not in C++."""
    starts: list[int] = []
    section, in_calcs = "", False
    for i, token in enumerate(tokens):
        if token.opens and _CALCS.fullmatch(token.text):
            in_calcs = not token.text.startswith("END")
        if not (token.opens and (_INDENTED if token.spaced else _KEYWORD).fullmatch(token.text)):
            continue
        if token.spaced and (in_calcs or section not in _LISTING):
            raise limits.LimitError(
                f"{token.place}: ADMB takes an indented {token.text} here for C++. Begin it in the first column."
            )
        starts.append(i)
        section, in_calcs = token.text, False
    return starts


def _part(keyword: str, parser: Parser) -> syntax.Statement:
    if keyword.endswith("FUNCTION"):
        try:
            function = parser.heading()
        except ParseError as error:
            return syntax.Unreadable(str(error), frozenset())
        function.after = parser.tokens[parser.at - 1].after
        function.separable = keyword == "SEPARABLE_FUNCTION"
        function.body = parser.statements()
        return function
    read = {"INITIALIZATION_SECTION": parser.initial, "GLOBALS_SECTION": parser.outermost}.get(keyword)
    return syntax.Section(_SYNONYMS.get(keyword, keyword), parser.statements(read))


def _marked(tokens: list[Token]) -> list[Token]:
    """Take out the marks around C++, which are !!, LOCAL_CALCS and END_CALCS, and mark each declaration instead."""
    result: list[Token] = []
    inside, depth = False, 0
    comments: tuple[str, ...] = ()
    last_code = 0  # The last line after !!
    for line in by_line(tokens):
        comments += line[0].before
        texts, code = [token.text for token in line], inside
        # ADMB removes the comments among the declarations, so only one in C++ can run on.
        comment = line[0].continues
        if comment and not (inside or comment.line == last_code):
            comment = None
        if comment and (texts[0].startswith("END_CALC") or not (inside or texts[:2] == ["!", "!"])):
            reason = "this comment ends in a backslash, which hides from C++ what ADMB writes next. Remove it"
            result.append(Token("fault", "// ... \\", comment, opens=True, reason=reason))
            comment = None
        if _CALCS.fullmatch(texts[0]):
            inside, comments, line = not texts[0].startswith("END"), comments + line[-1].after, []
        elif texts[:2] == ["!", "!"] and not inside:
            code, marks = True, 2 + (texts[2:3] == ["USER_CODE"])
            last_code = line[-1].place.line
            comments, line = comments + line[marks - 1].after, line[marks:]
        if not line:
            continue
        line[0], comments = replace(line[0], opens=True, before=comments, continues=comment), ()
        for i, token in enumerate(line if not code and texts[0] != "#" else ()):
            if depth <= 0 and token.kind == "name" and (i == 0 or line[i - 1].text in (";", ")")):
                line[i], depth = replace(token, kind="object"), 0
            depth += (token.text == "(") - (token.text == ")")
        result += line
    return result
