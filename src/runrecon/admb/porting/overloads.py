"""Choosing among the functions of one name, by the rules of C++: the model's own, and ADMB's."""

from collections.abc import Sequence
from typing import NamedTuple

from runrecon.admb.porting.kinds import BOOL, DOUBLE, DVARIABLE, INT, RANDOM, VARIABLE, Kind
from runrecon.admb.porting.prototypes import PROTOTYPES
from runrecon.admb.porting.scope import kind_of
from runrecon.cxx import syntax

EXACT, PROMOTION, CONVERSION, BY_CONSTRUCTOR = range(4)  # How C++ ranks the conversion of an argument
_LETTERS = {"b": BOOL, "i": INT, "d": DOUBLE, "p": VARIABLE, "v": DVARIABLE, "r": RANDOM}


class Argument(NamedTuple):
    """An argument of a call.

    Attributes:
        wrapped: It is an object of a section, of a class that is derived from its kind or that converts to it.
        assignable: A reference that is not const can be bound to it.
    """

    kind: Kind
    wrapped: bool = False
    assignable: bool = False


class Candidate(NamedTuple):
    """A function that can take the arguments, with the rank of each conversion. ADMB's own have no `function`."""

    ranks: list[float]
    function: syntax.Function | None
    types: dict[str, Kind]

    def beats(self, other: "Candidate") -> bool:
        """Whether no conversion is worse than the other's; or, as g++ allows, its worst is better."""
        if self.ranks == other.ranks:
            return bool(other.types) and not self.types
        never_worse = all(a <= b for a, b in zip(self.ranks, other.ranks, strict=True))
        return never_worse or round(max(self.ranks)) < round(max(other.ranks))


def own_candidates(functions: Sequence[syntax.Function], arguments: Sequence[Argument]) -> list[Candidate]:
    """Those of the model's functions that can take the arguments."""
    found = []
    for function in functions:
        if not takes(function, len(arguments)):
            continue
        types: dict[str, Kind] = {}
        ranks: list[float | None] = []
        for item, argument in zip(function.parameters, arguments, strict=False):
            if item.type.name in function.type_parameters:
                ranks.append(EXACT if types.setdefault(item.type.name, argument.kind) == argument.kind else None)
            else:
                changeable = item.type.reference and not item.type.constant
                ranks.append(_rank(argument, kind_of(item.type, {}, len(item.lengths)), changeable))
        if None not in ranks:
            found.append(Candidate([rank or 0 for rank in ranks], function, types))
    return found


def takes(function: syntax.Function, count: int) -> bool:
    """Whether the function can be called with this many arguments."""
    return count <= len(function.parameters) and all(item.value for item in function.parameters[count:])


def library_candidates(name: str, arguments: Sequence[Argument]) -> list[Candidate]:
    """Those of ADMB's functions of this name that can take the arguments."""
    found = []
    for form in PROTOTYPES.get(name, ()):
        if len(form) >= len(arguments) and all("=" in word for word in form[len(arguments) :]):
            ranks = [_rank(argument, _kind(word), "&" in word) for argument, word in zip(arguments, form, strict=False)]
            if None not in ranks:
                found.append(Candidate([rank or 0 for rank in ranks], None, {}))
    return found


def best(candidates: Sequence[Candidate]) -> Candidate | None:
    """The candidate that is better than every other. Without one, the call is ambiguous."""
    return next((a for a in candidates if all(a is b or a.beats(b) for b in candidates)), None)


def _kind(word: str) -> Kind:
    kind, rank = _LETTERS[word[0]], word[1:].rstrip("&=")
    return Kind(kind.base, int(rank), kind.variable) if rank else kind


def _rank(argument: Argument, wanted: Kind, changeable: bool) -> float | None:
    """The rank of the conversion, or None if there is none. A fraction breaks the ties that C++ breaks."""
    given = argument.kind
    if not (given.numeric and wanted.numeric):
        return EXACT if given.base == wanted.base else None
    rank = _of_array(argument, wanted) if given.rank or wanted.rank else _of_number(argument, wanted)
    if rank is None or not changeable:
        return rank
    return rank - 0.01 if argument.assignable and given == wanted and rank < BY_CONSTRUCTOR else None


def _of_array(argument: Argument, wanted: Kind) -> float | None:
    given = argument.kind
    if given.rank != wanted.rank or (given.variable and not wanted.variable):
        return None
    if given.whole == wanted.whole and given.variable == wanted.variable:
        return CONVERSION if argument.wrapped else EXACT
    if given.whole != wanted.whole and (given.rank > 1 or wanted.variable):
        return None
    return BY_CONSTRUCTOR


def _of_number(argument: Argument, wanted: Kind) -> float | None:
    given = argument.kind
    if given.variable and given.base == "double":
        if not wanted.variable:
            return None
        if given.name != "dvariable":
            return BY_CONSTRUCTOR if wanted.name == "dvariable" else EXACT
        steps = argument.wrapped + (wanted.name != "dvariable")  # Up the classes that it is derived from
        return CONVERSION + 0.1 * steps if steps else EXACT
    if wanted.variable:
        return BY_CONSTRUCTOR if wanted.name == "dvariable" and not argument.wrapped else None
    source, target = _plain_type(given), _plain_type(wanted)
    rank = EXACT if source == target else CONVERSION
    if (source, target) in (("bool", "int"), ("float", "double")):
        rank = PROMOTION
    return BY_CONSTRUCTOR + 0.1 * rank if argument.wrapped else rank


def _plain_type(kind: Kind) -> str:
    if kind.whole:
        return "bool" if kind.single or kind.base == "bool" else kind.name or "int"
    return "float" if kind.single else "double"
