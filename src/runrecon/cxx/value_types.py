"""As much of a value's type as decides what an expression means."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from runrecon.cxx import syntax

WIDTHS = ("", "unsigned", "long", "size_t")  # Arithmetic on two integers has the type that is later here.
OWNING = "owning"


@dataclass(frozen=True)
class ValueType:
    """The type of a value.

    Attributes:
        base: "int", "double", "bool" (the outcome of a test), "string", "input", "output", "generator" (of random
            numbers), "void", "unknown", or a word of the dialect's own.
        rank: The number of indices of an array.
        differentiable: It carries derivatives.
        narrow: It is a float, or a bool that is stored as an integer.
        variant: It tells apart numbers that mostly behave alike, and is ignored by ==. For an integer it is one of
            `WIDTHS`. A differentiable number is `OWNING` if it has storage of its own, and else a proxy for another.
    """

    base: str
    rank: int = 0
    differentiable: bool = False
    narrow: bool = False
    variant: str = field(default="", compare=False)

    @property
    def numeric(self) -> bool:
        return self.base in ("int", "double", "bool")

    @property
    def scalar(self) -> bool:
        return self.numeric and not self.rank

    @property
    def integral(self) -> bool:
        return self.base in ("int", "bool")

    @property
    def unsigned(self) -> bool:
        return self.variant in ("unsigned", "size_t")

    @property
    def owning(self) -> bool:
        return self.variant == OWNING

    @property
    def category(self) -> str:
        """The key in a dialect's tables: "array", "number", or for anything else its `base`."""
        if self.rank:
            return "array"
        return "number" if self.numeric else self.base

    def __str__(self) -> str:
        if self.numeric:
            return ("number", "vector", "matrix")[self.rank] if self.rank < 3 else f"{self.rank}darray"
        return "stream" if self.base in ("input", "output") else self.base


INT = ValueType("int")
UNSIGNED = ValueType("int", variant="unsigned")
DOUBLE = ValueType("double")
BOOL = ValueType("bool")
STORED_BOOL = ValueType("int", narrow=True)
STRING = ValueType("string")
INPUT = ValueType("input")
OUTPUT = ValueType("output")
GENERATOR = ValueType("generator")
VOID = ValueType("void")
UNKNOWN = ValueType("unknown")

STANDARD_TYPES = {
    **dict.fromkeys(["int", "short", "signed", "streampos"], INT),
    **{width: ValueType("int", variant=width) for width in WIDTHS[1:]},
    **dict.fromkeys(["time_t", "clock_t"], ValueType("int", variant="long")),
    "double": DOUBLE,
    "float": ValueType("double", narrow=True),
    "bool": STORED_BOOL,
    **dict.fromkeys(["string", "char"], STRING),
    **dict.fromkeys(["ofstream", "ostream"], OUTPUT),
    **dict.fromkeys(["ifstream", "istream"], INPUT),
    "void": VOID,
}


def resolve(declared: syntax.Type, names: Mapping[str, ValueType], dimensions: int = 0) -> ValueType:
    """Return the type of what is so declared, with this many dimensions as a C array. A pointer's is UNKNOWN."""
    named = names.get(declared.name, UNKNOWN)
    if declared.name == "char" and dimensions + declared.pointer <= 1:
        return named
    if named.base in ("input", "output") and not dimensions:
        return named
    if declared.pointer or (dimensions and not named.scalar):
        return UNKNOWN
    return replace(named, rank=dimensions) if dimensions else named


def common_type(a: ValueType, b: ValueType) -> ValueType:
    """Return the type in which arithmetic on these two is done, by the usual arithmetic conversions."""
    rank = max(a.rank, b.rank)
    differentiable = a.differentiable or b.differentiable
    if a.integral and b.integral:
        width = "" if rank else max(a.variant, b.variant, key=WIDTHS.index)
        return ValueType("int", rank, differentiable, variant=width)
    narrow = not rank and all(operand.integral or operand.narrow for operand in (a, b))
    return ValueType("double", rank, differentiable, narrow)
