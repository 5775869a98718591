"""Numbers as people and spreadsheets write them. Whether 1,234 is a thousand and more is settled file by file."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from runrecon.tables.formulas import uncalculated_fault

BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nd", "null", "none", ".", "-", "--", "\u2013", "\u2014", "\u2212"}
_RAISED = "*\u2020\u2021\u1d43\u1d47\u1d9c\u1d48\u1d49\u1da0\u1d4d\u02b0"
_FOOTNOTE = re.compile(rf"(?<=[\w\u2013\u2014])(\s*[{_RAISED}]+|(\s*\^|\s+)[a-j](,\s?[a-j])*|\s*<sup>.*</sup>)$")
_MINUS = re.compile("^[\u2212\u2013](?=[0-9.])")
_SPACERS = "' \u00a0\u2009\u202f\u2019"
_FRACTION = re.compile(r"[.,][0-9]*[1-9]")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    """Stricter than float(), which also takes "inf", "1_000" and digits of other scripts."""
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{group}{_SPACERS}])[0-9]{{3}}((?P=mark)[0-9]{{3}})*"
    return re.compile(
        rf"[+-]?({grouped}([{decimal}][0-9]*)?|([0-9]+([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NAMES = {".": "point", ",": "comma"}


def bare(cell: str) -> str:
    """Without a footnote mark, or the wrapping by which Excel keeps a number as text."""
    if (cell[:1].isdecimal() and cell[-1].isdecimal()) or not 0 < len(cell) <= 200:
        return cell
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    return _MINUS.sub("-", _FOOTNOTE.sub("", cell))


def beyond_doubt(number: object) -> str:
    """A number that a DataFrame or workbook holds as one, written so that it can be read in one way only."""
    text = str(number)
    return text + "0" * bool(_EITHER.fullmatch(text))


def is_blank(cell: str) -> bool:
    return bare(cell).casefold() in BLANKS


def is_numeral(cell: str) -> bool:
    return any(grammar.fullmatch(bare(cell).removesuffix("%")) for grammar in _GRAMMARS.values())


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark. `settled` says that the file shows it, so the other mark groups thousands."""

    decimal: str
    settled: bool
    plain: bool

    def read(self, cell: str, whole_so_far: bool = False) -> float:
        """The number, or NaN for a blank. `whole_so_far`: it is a count, among others that are all whole."""
        if cell.isdecimal() and cell.isascii() and len(cell) < 100:
            return float(cell)
        text = bare(cell)
        if text.casefold() in BLANKS:
            return math.nan
        if (either := _EITHER.fullmatch(text)) and not self._decides(either[1], whole_so_far):
            raise ValueError(
                f"{cell!r} is ambiguous: the {_NAMES[either[1]]} may mark thousands or decimals. "
                f"Write {text.replace(either[1], '')} or {text}0."
            )
        match = _GRAMMARS[self.decimal].fullmatch(text)
        if match:
            value = float(text.replace(match["mark"] or "_", "").replace(",", "."))
            if math.isfinite(value):
                return value
        elif text.endswith("%"):
            raise ValueError(f"{cell!r} is a percentage. Write a proportion, such as 0.25 for 25%.")
        elif is_numeral(text):
            raise ValueError(
                f"{cell!r} does not have the decimal {_NAMES[self.decimal]} of the other numbers. Use one mark."
            )
        raise ValueError(
            uncalculated_fault(cell) or f"{cell[:48]!r} is not a number. Correct it, or leave a missing value blank."
        )

    def _decides(self, mark: str, whole_so_far: bool) -> bool:
        if mark == self.decimal:
            return not whole_so_far and (self.settled or self.plain)
        return self.settled and not (mark == "." and self.plain)


def shows_fractions(cells: Iterable[str]) -> bool:
    """Whether any cell is a fraction beyond doubt."""
    return any(_FRACTION.search(cell) and _only_under(bare(cell)) for cell in cells)


def _only_under(text: str) -> str | None:
    marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def find_notation(columns: Sequence[tuple[Sequence[str], bool]], plain: bool) -> Notation:
    """From the cells of each column, and whether it holds counts.

    A cell such as 0.5 or 1,234,567 settles the marks. Without one, counts do, if every count of a thousand or
    more is grouped: fish are not counted in thousandths.
    """
    texts = [([bare(cell).removesuffix("%") for cell in set(cells)], count) for cells, count in columns]
    votes = Counter(_only_under(text) for cells, _ in texts for text in cells if not text.isdecimal())
    if votes["."] or votes[","]:
        return Notation("." if votes["."] >= votes[","] else ",", True, plain)
    grouped = [cells for cells, count in texts if count and any(map(_EITHER.fullmatch, cells))]
    marks = {either[1] for cells in grouped for text in cells if (either := _EITHER.fullmatch(text))}
    if len(marks) == 1 and not any(re.fullmatch("[0-9]{4,}", text) for cells in grouped for text in cells):
        return Notation("." if marks == {","} else ",", True, plain)
    return Notation(".", False, plain)
