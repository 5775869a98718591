"""Overload resolution: choosing among the model's and the library's functions of one name, by the rules of C++."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from runrecon.cxx import syntax
from runrecon.cxx.dialect import Formal
from runrecon.cxx.ir import Unit
from runrecon.cxx.value_types import ValueType

EXACT, PROMOTION, CONVERSION, USER_DEFINED = range(4)  # How C++ ranks the conversion of an argument
# These fractions of a rank break the ties that C++ breaks.
_SECOND_STEP = 0.1  # For each base class that is passed, or each rank of the conversion after a user-defined one
_NOT_CONST = 0.01  # In favour of a reference that is not const


class Argument(NamedTuple):
    """An argument of a call.

    Attributes:
        derived: It is of a class that is derived from its type, or that converts to it.
        assignable: A reference that is not const can be bound to it.
    """

    type: ValueType
    derived: bool = False
    assignable: bool = False


class Candidate(NamedTuple):
    """A function that can take the arguments, with the rank of each conversion. The library's have no `function`."""

    ranks: list[float]
    function: syntax.Function | None
    type_arguments: dict[str, ValueType]

    def beats(self, other: "Candidate") -> bool:
        """Return whether no conversion is worse than the other's; or, as g++ allows, its worst is better."""
        if self.ranks == other.ranks:
            return bool(other.type_arguments) and not self.type_arguments
        never_worse = all(a <= b for a, b in zip(self.ranks, other.ranks, strict=True))
        return never_worse or round(max(self.ranks)) < round(max(other.ranks))


def model_candidates(
    unit: Unit, functions: Iterable[syntax.Function], arguments: Sequence[Argument]
) -> list[Candidate]:
    """Return those of the model's functions that can take the arguments."""
    candidates = []
    for function in functions:
        if not accepts_count(function, len(arguments)):
            continue
        deduced: dict[str, ValueType] = {}
        ranks: list[float | None] = []
        for parameter, argument in zip(function.parameters, arguments, strict=False):
            declared = parameter.type
            if declared.name in function.type_parameters:
                ranks.append(EXACT if deduced.setdefault(declared.name, argument.type) == argument.type else None)
            else:
                wanted = unit.resolve(declared, dimensions=len(parameter.lengths))
                ranks.append(_rank(argument, Formal(wanted, mutable=declared.reference and not declared.constant)))
        if None not in ranks:
            candidates.append(Candidate([rank or 0 for rank in ranks], function, deduced))
    return candidates


def library_candidates(prototypes: Iterable[Sequence[Formal]], arguments: Sequence[Argument]) -> list[Candidate]:
    """Return those of the library's overloads that can take the arguments."""
    candidates = []
    for formals in prototypes:
        if len(formals) >= len(arguments) and all(formal.optional for formal in formals[len(arguments) :]):
            ranks = [_rank(argument, formal) for argument, formal in zip(arguments, formals, strict=False)]
            if None not in ranks:
                candidates.append(Candidate([rank or 0 for rank in ranks], None, {}))
    return candidates


def accepts_count(function: syntax.Function, count: int) -> bool:
    """Return whether the function can be called with this many arguments."""
    return count <= len(function.parameters) and all(item.value for item in function.parameters[count:])


def best(candidates: Sequence[Candidate]) -> Candidate | None:
    """Return the candidate that is better than every other. Without one, the call is ambiguous."""
    return next((a for a in candidates if all(a is b or a.beats(b) for b in candidates)), None)


def _rank(argument: Argument, formal: Formal) -> float | None:
    """Return the rank of the conversion, or None if there is none."""
    given, wanted = argument.type, formal.type
    if not (given.numeric and wanted.numeric):
        return EXACT if given.base == wanted.base else None
    rank = _array_rank(argument, wanted) if given.rank or wanted.rank else _number_rank(argument, wanted)
    if rank is None or not formal.mutable:
        return rank
    return rank - _NOT_CONST if argument.assignable and given == wanted and rank < USER_DEFINED else None


def _array_rank(argument: Argument, wanted: ValueType) -> float | None:
    given = argument.type
    if given.rank != wanted.rank or (given.differentiable and not wanted.differentiable):
        return None
    if given.integral == wanted.integral and given.differentiable == wanted.differentiable:
        return CONVERSION if argument.derived else EXACT
    if given.integral != wanted.integral and (given.rank > 1 or wanted.differentiable):
        return None
    return USER_DEFINED


def _number_rank(argument: Argument, wanted: ValueType) -> float | None:
    """Return the rank for a number. The class of one that owns its storage is derived from that of a proxy."""
    given = argument.type
    if given.differentiable and given.base == "double":
        if not wanted.differentiable:
            return None
        if not given.owning:
            return USER_DEFINED if wanted.owning else EXACT
        base_classes = sum([argument.derived, not wanted.owning])
        return CONVERSION + _SECOND_STEP * base_classes if base_classes else EXACT
    if wanted.differentiable:
        return USER_DEFINED if wanted.owning and not argument.derived else None
    source, target = _built_in_name(given), _built_in_name(wanted)
    rank = EXACT if source == target else CONVERSION
    if (source, target) in (("bool", "int"), ("float", "double")):
        rank = PROMOTION
    return USER_DEFINED + _SECOND_STEP * rank if argument.derived else rank


def _built_in_name(number: ValueType) -> str:
    if not number.integral:
        return "float" if number.narrow else "double"
    if number.narrow or number.base == "bool":
        return "bool"
    return number.variant or "int"
