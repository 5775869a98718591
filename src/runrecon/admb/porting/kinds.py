"""As much of the types of C++ and ADMB as decides what an expression means."""

import re
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Kind:
    """`base` is int, double, bool, string, strings, output, input, random, spline, prior, void or unknown.

    `name` tells apart those types of numbers that mostly behave alike. It is one of `WIDTHS` for an integer, and
    "dvariable" for one that is more than a prevariable.
    """

    base: str
    rank: int = 0
    variable: bool = False  # It carries derivatives.
    single: bool = False  # It is narrow: a float, or a bool that is stored.
    name: str = field(default="", compare=False)

    @property
    def numeric(self) -> bool:
        return self.base in ("int", "double", "bool")

    @property
    def scalar(self) -> bool:
        return self.numeric and not self.rank

    @property
    def whole(self) -> bool:
        return self.base in ("int", "bool")

    @property
    def unsigned(self) -> bool:
        return self.name in ("unsigned", "size_t")

    def __str__(self) -> str:
        if self.numeric:
            return ("number", "vector", "matrix")[self.rank] if self.rank < 3 else f"{self.rank}darray"
        return {"output": "stream", "input": "stream", "random": "generator"}.get(self.base, self.base)


INT, DOUBLE, BOOL, STRING = Kind("int"), Kind("double"), Kind("bool"), Kind("string")
VARIABLE, VOID, UNKNOWN = Kind("double", variable=True), Kind("void"), Kind("unknown")
OUTPUT, INPUT, RANDOM = Kind("output"), Kind("input"), Kind("random")

UNSIGNED, DVARIABLE = Kind("int", name="unsigned"), Kind("double", variable=True, name="dvariable")

WIDTHS = ("", "unsigned", "long", "size_t")  # Arithmetic on two integers has the type that is later here.
INTEGER_WORDS = {"int", "long", "short", "unsigned", "signed"}
TYPES = {
    **dict.fromkeys(["int", "short", "signed", "streampos", "data_int"], INT),
    **{name: Kind("int", name=name) for name in WIDTHS[1:]},
    **dict.fromkeys(["time_t", "clock_t"], Kind("int", name="long")),
    **dict.fromkeys(["double", "data_number"], DOUBLE),
    "bool": Kind("int", single=True),
    "float": Kind("double", single=True),
    **dict.fromkeys(["dvariable", "named_dvariable", "funnel_dvariable", "df1b2variable"], DVARIABLE),
    "prevariable": VARIABLE,
    **dict.fromkeys(["adstring", "string", "char", "line_adstring"], STRING),
    "adstring_array": Kind("strings"),
    **dict.fromkeys(["ofstream", "ostream", "uostream"], OUTPUT),
    **dict.fromkeys(["ifstream", "cifstream", "istream"], INPUT),
    "random_number_generator": RANDOM,
    "vcubic_spline_function": Kind("spline", variable=True),
    "cubic_spline_function": Kind("spline"),
    "void": VOID,
    **dict.fromkeys(["ivector", "lvector", "data_ivector"], Kind("int", 1)),
    **dict.fromkeys(["dvector", "data_vector"], Kind("double", 1)),
    **dict.fromkeys(["dvar_vector", "named_dvar_vector", "df1b2vector"], Kind("double", 1, True)),
    "imatrix": Kind("int", 2),
    **dict.fromkeys(["dmatrix", "data_matrix"], Kind("double", 2)),
    **dict.fromkeys(["dvar_matrix", "named_dvar_matrix", "df1b2matrix"], Kind("double", 2, True)),
    **{f"i{rank}_array": Kind("int", rank) for rank in range(3, 6)},
    **{f"d{rank}_array": Kind("double", rank) for rank in range(3, 8)},
    **{f"dvar{rank}_array": Kind("double", rank, True) for rank in range(3, 8)},
}
_SHAPE = re.compile(r"(?:init_|sdreport_|likeprof_|random_effects_)?(?:bounded_)?(?:dev_)?(\w+)")
_RANKS = {
    **{"number": 0, "int": 0, "vector": 1, "ivector": 1, "matrix": 2, "imatrix": 2, "table": 2},
    **{"number_vector": 1, "number_matrix": 2, "vector_vector": 2, "matrix_vector": 3},
    **{f"{rank}{letter}array": rank for rank in range(3, 8) for letter in "di"},
}


def of_object(keyword: str, variable: bool) -> Kind:
    """The kind that a keyword of the DATA_SECTION declares, or with `variable`, of the PARAMETER_SECTION."""
    shape = match[1] if (match := _SHAPE.fullmatch(keyword)) else ""
    if keyword == "objective_function_value":
        return DVARIABLE
    if keyword == "normal_prior":
        return Kind("prior")
    if shape in ("adstring", "line_adstring", "adstring_array"):
        return TYPES[shape]
    if shape not in _RANKS:
        return UNKNOWN
    whole = shape.startswith("i") or shape.endswith("iarray")
    if variable and shape == "number":
        return DVARIABLE
    return Kind("int" if whole else "double", _RANKS[shape], variable and not whole)
