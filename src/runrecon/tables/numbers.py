"""Numbers as people and spreadsheets write them. What 1,234 means is settled once for each column."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from runrecon.tables.formulas import uncalculated_fault

BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nd", "null", "none", ".", "-", "--", "\u2013", "\u2014", "\u2212"}
_SUPERSCRIPTS = "*\u2020\u2021\u1d43\u1d47\u1d9c\u1d48\u1d49\u1da0\u1d4d\u02b0"
_FOOTNOTE = re.compile(rf"(?<=[\w\u2013\u2014])(\s*[{_SUPERSCRIPTS}]+|(\s*\^|\s+)[a-j](,\s?[a-j])*|\s*<sup>.*</sup>)$")
_MINUS = re.compile("^[\u2212\u2013](?=[0-9.])")
_SPACERS = "' \u00a0\u2009\u202f\u2019"
_FRACTION = re.compile(r"[.,][0-9]*[1-9]")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234 or 1.234, whose mark may be of either kind


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with these decimal and thousands marks.

    It is stricter than float(), which also takes "inf", "1_000" and the digits of other scripts.
    """
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{group}{_SPACERS}])[0-9]{{3}}((?P=mark)[0-9]{{3}})*"
    return re.compile(
        rf"[+-]?({grouped}([{decimal}][0-9]*)?|([0-9]+([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SEVERAL = 3  # So many different cells in one form are no slip of the hand.
_MARK_NAMES = {".": "point", ",": "comma"}


def bare(cell: str) -> str:
    """Return a cell without its footnote mark, and without the wrapping by which Excel keeps a number as text."""
    if (cell[:1].isdecimal() and cell[-1].isdecimal()) or not 0 < len(cell) <= 200:
        return cell
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    return _MINUS.sub("-", _FOOTNOTE.sub("", cell))


def unambiguous_text(number: object) -> str:
    """Return a number of a DataFrame or workbook as text that has one reading: 1.234 becomes 1.2340."""
    text = str(number)
    return text + "0" if _AMBIGUOUS.fullmatch(text) else text


def is_blank(cell: str) -> bool:
    return bare(cell).casefold() in BLANKS


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number or a percentage, under either decimal mark."""
    return any(grammar.fullmatch(bare(cell).removesuffix("%")) for grammar in _GRAMMARS.values())


@dataclass(frozen=True)
class Notation:
    """The decimal mark of a file or a column.

    Attributes:
        settled: The cells show it, so the other mark groups thousands.
        plain: The format is one in which a point never marks thousands.
        whole: The column holds counts, and none of them is a fraction beyond doubt.
    """

    decimal: str
    settled: bool
    plain: bool
    whole: bool = False

    def for_column(self, cells: Iterable[str], count: bool) -> "Notation":
        """Return a column's own notation where its cells show one, and else this one, which is the file's."""
        texts = {bare(cell).removesuffix("%") for cell in cells}
        marked = [text for text in texts if not text.isdecimal()]
        shown = Counter(mark for text in marked if (mark := _decimal_mark_shown(text)))
        ambiguous = [match for text in marked if (match := _AMBIGUOUS.fullmatch(text))]
        whole = count and not any(_FRACTION.search(text) and _decimal_mark_shown(text) for text in marked)
        if len(shown) == 1 and shown.total() >= max(_SEVERAL, len(ambiguous)):
            return Notation(next(iter(shown)), True, self.plain, whole)
        if not shown and ambiguous and self._groups_thousands(ambiguous, texts, count):
            return Notation("." if ambiguous[0][1] == "," else ",", True, self.plain, whole)
        return replace(self, whole=whole)

    def _groups_thousands(self, ambiguous: Sequence[re.Match[str]], texts: Iterable[str], count: bool) -> bool:
        """Return whether cells such as 6,697 are thousands, in a column where others are written like 7213."""
        mark = ambiguous[0][1]
        others = [float(text) for text in texts if text.isdecimal() and text.isascii() and float(text) > 0]
        if any(match[1] != mark for match in ambiguous) or max(others, default=0) < 1000:
            return False
        if self.plain and (mark == "." or count):
            return mark == ","
        if (self.settled and mark == self.decimal) or (len(ambiguous) < _SEVERAL and not (count and mark == ",")):
            return False
        # As decimals they would all be far smaller than any other value.
        return 10 * max(float(match[0].replace(",", ".")) for match in ambiguous) < min(others)

    def read(self, cell: str) -> float:
        """Return a cell's number, or NaN for a blank. Raise ValueError for anything else."""
        if cell.isdecimal() and cell.isascii() and len(cell) < 100:
            return float(cell)
        text = bare(cell)
        if text.casefold() in BLANKS:
            return math.nan
        ambiguous = _AMBIGUOUS.fullmatch(text)
        if ambiguous and not self._resolves(ambiguous[1]):
            raise ValueError(
                f"{cell!r} is ambiguous: the {_MARK_NAMES[ambiguous[1]]} may mark thousands or decimals. "
                f"Write {text.replace(ambiguous[1], '')} or {text}0."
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
                f"{cell!r} does not have the decimal {_MARK_NAMES[self.decimal]} of the other numbers. Use one mark."
            )
        raise ValueError(
            uncalculated_fault(cell) or f"{cell[:48]!r} is not a number. Correct it, or leave a missing value blank."
        )

    def _resolves(self, mark: str) -> bool:
        """Return whether this notation tells what the mark means in a cell such as 1,234."""
        if mark == self.decimal:
            return not self.whole and (self.settled or self.plain)
        return self.settled and not (mark == "." and self.plain)


def is_code(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return a mask of the negative values in a column of net counts that stand for "no count".

    Those are the likes of -99 and -999, one large value that recurs, and one that outweighs all that are positive.
    """
    large = values < -90
    distinct, repeats = np.unique(values[large], return_counts=True)
    codes = [value for value in distinct if re.fullmatch(r"-(99+(\.9+)?|99+8|888+|777+)", f"{value:.15g}")]
    positive = values[values > 0].sum()
    if positive:  # A column of the fish going down may well have nothing else.
        codes += [*distinct[(repeats >= _SEVERAL) & (2 * repeats > large.sum())], *distinct[-distinct > positive]]
    return np.isin(values, codes)


def _decimal_mark_shown(text: str) -> str | None:
    """Return the decimal mark if the text is a number under only one of them, and else None."""
    marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def find_notation(columns: Sequence[tuple[Sequence[str], bool]], plain: bool) -> Notation:
    """Return a file's notation, given the cells of each column and whether it holds counts.

    A cell such as 0.5 or 1,234,567 settles the marks. Without one, counts do, if every count of a thousand or
    more is grouped: fish are not counted in thousandths.
    """
    texts = [([bare(cell).removesuffix("%") for cell in set(cells)], count) for cells, count in columns]
    votes: Counter[str | None] = Counter()
    for cells, count in texts:
        shown = Counter(_decimal_mark_shown(text) for text in cells if not text.isdecimal())
        if plain and count and shown[","] < sum("," in text for text in cells if _AMBIGUOUS.fullmatch(text)):
            del shown[","]  # Among counts such as 6,697, a 12,45 has lost a digit.
        votes += shown
    if votes["."] or votes[","]:
        return Notation("." if votes["."] >= votes[","] else ",", True, plain)
    grouped = [cells for cells, count in texts if count and any(map(_AMBIGUOUS.fullmatch, cells))]
    marks = {ambiguous[1] for cells in grouped for text in cells if (ambiguous := _AMBIGUOUS.fullmatch(text))}
    if len(marks) == 1 and not any(re.fullmatch("[0-9]{4,}", text) for cells in grouped for text in cells):
        return Notation("." if marks == {","} else ",", True, plain)
    return Notation(".", False, plain)
