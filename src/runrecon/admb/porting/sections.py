"""Splitting a .tpl file into sections, and those into items to parse."""

import re
from collections.abc import Iterator, Sequence

from runrecon.admb.porting.grammar import parse
from runrecon.admb.porting.syntax import Item, Section

_KEYWORD = re.compile(r"([A-Z_]+_SECTION|[A-Z_]*FUNCTION(_DECLARATION)?)\b")
_STRING = r'"(?:[^"\\\n]|\\.)*"|' + r"'(?:[^'\\\n]|\\.)'"
_STRING_OR_COMMENT = re.compile(_STRING + r"|(//[^\n]*|/\*.*?(?:\*/|\Z))", re.DOTALL)
RULES = {"DATA_SECTION": "declaration", "PARAMETER_SECTION": "declaration", "INITIALIZATION_SECTION": "initial"}
Lines = Sequence[tuple[int, str]]


def parse_tpl(written: Sequence[str]) -> list[Section]:
    """A keyword counts only in the first column, as in ADMB."""
    bare = _STRING_OR_COMMENT.sub(
        lambda match: re.sub(".", " ", match[0]) if match[1] else match[0], "\n".join(written)
    )
    code = bare.split("\n")
    starts = [i for i, line in enumerate(code) if _KEYWORD.match(line)]
    sections = []
    for start, stop in zip([-1, *starts], [*starts, len(code)], strict=True):
        keyword = code[start].split()[0] if start >= 0 else ""
        lines = [(i + 1, code[i]) for i in range(start + 1, stop) if code[i].strip()]
        pieces = _declarative(lines, RULES[keyword]) if keyword in RULES else _statements(lines)
        items = tuple(Item(line, text, _comment(written[line - 1]), parse(text, rule)) for line, text, rule in pieces)
        if keyword or items:
            sections.append(Section(keyword, max(start, 0) + 1, tuple(written[max(start, 0) : stop]), items))
    return sections


def _comment(line: str) -> str:
    comments = [match[1] for match in _STRING_OR_COMMENT.finditer(line) if match[1]]
    return comments[-1].strip("/* \t") if comments else ""


def _declarative(lines: Lines, rule: str) -> Iterator[tuple[int, str, str]]:
    """A declaration ends at a semicolon or with its line. C++ stands after !! or between LOCAL_CALCS and END_CALCS."""
    calcs: list[tuple[int, str]] = []
    inside, first, pending = False, 0, ""
    for number, line in [*lines, (0, "")]:
        text = line.strip()
        if re.fullmatch("LOC(AL)?_CALCS?|END_CALCS?", text):
            inside = not text.startswith("END")
        elif number and (inside or text.startswith("!!")):
            calcs.append((number, text.removeprefix("!!")))
        else:
            yield from _statements(calcs)
            calcs, first, pending = [], first if pending else number, f"{pending} {text}".strip()
            if pending.count("(") <= pending.count(")") or not number:
                yield from ((first, part.strip(), rule) for part in pending.split(";") if part.strip())
                pending = ""


def _statements(lines: Lines) -> Iterator[tuple[int, str, str]]:
    """Each outermost statement on its own, so that one that cannot be parsed costs no other."""
    text = "\n".join(line for _, line in lines)
    depth = start = 0

    def piece(stop: int) -> Iterator[tuple[int, str, str]]:
        if (body := text[start:stop].strip()) not in ("", ";"):
            yield lines[text.count("\n", 0, text.index(body, start))][0], body, "statement"

    for match in re.finditer(_STRING + r"|^\s*#.*|[(){};]", text, re.MULTILINE):
        mark = match[0].strip()
        depth = max(depth + (mark in "({") - (mark in ")}"), 0)
        if depth == 0 and mark[0] in ";}#" and not re.compile(r"\s*else\b").match(text, match.end()):
            yield from piece(match.end())
            start = match.end()
    yield from piece(len(text))
