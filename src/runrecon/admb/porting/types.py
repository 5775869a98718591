"""ADMB's types, and how their objects are made."""

import re
from dataclasses import replace

from runrecon.cxx.dialect import Nodes, Types
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.evaluation_order import emit_indices
from runrecon.cxx.ir import Code, InputKind, Untranslatable, comma_separated
from runrecon.cxx.operators import offset
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import (
    DOUBLE,
    GENERATOR,
    INPUT,
    INT,
    OUTPUT,
    OWNING,
    STANDARD_TYPES,
    STRING,
    UNKNOWN,
    ValueType,
)

PREVARIABLE = ValueType("double", differentiable=True)
DVARIABLE = ValueType("double", differentiable=True, variant=OWNING)
IVECTOR = ValueType("int", 1)
DVECTOR = ValueType("double", 1)
DMATRIX = ValueType("double", 2)

TYPE_NAMES = {
    **STANDARD_TYPES,
    "data_int": INT,
    "data_number": DOUBLE,
    **dict.fromkeys(["dvariable", "named_dvariable", "funnel_dvariable", "df1b2variable"], DVARIABLE),
    "prevariable": PREVARIABLE,
    **dict.fromkeys(["adstring", "line_adstring"], STRING),
    "adstring_array": ValueType("strings"),
    "uostream": OUTPUT,
    "cifstream": INPUT,
    "random_number_generator": GENERATOR,
    "vcubic_spline_function": ValueType("spline", differentiable=True),
    "cubic_spline_function": ValueType("spline"),
    **dict.fromkeys(["ivector", "lvector", "data_ivector"], IVECTOR),
    **dict.fromkeys(["dvector", "data_vector"], DVECTOR),
    **dict.fromkeys(["dvar_vector", "named_dvar_vector", "df1b2vector"], ValueType("double", 1, differentiable=True)),
    "imatrix": ValueType("int", 2),
    **dict.fromkeys(["dmatrix", "data_matrix"], DMATRIX),
    **dict.fromkeys(["dvar_matrix", "named_dvar_matrix", "df1b2matrix"], ValueType("double", 2, differentiable=True)),
    **{f"i{rank}_array": ValueType("int", rank) for rank in range(3, 6)},
    **{f"d{rank}_array": ValueType("double", rank) for rank in range(3, 8)},
    **{f"dvar{rank}_array": ValueType("double", rank, differentiable=True) for rank in range(3, 8)},
}

# How the keywords of the PARAMETER_SECTION begin, for what is estimated and for what is reported with an SE
ESTIMATED = ("init_", "random_")
REPORTED = ("sdreport_", "likeprof_")
# How the keywords end whose elements or rows are parameters each of its own
OF_SEPARATE_PARAMETERS = ("number_vector", "vector_vector", "matrix_vector")

_SHAPE = re.compile(r"(?:init_|sdreport_|likeprof_|random_effects_)?(?:bounded_)?(?:dev_)?(\w+)")
_RANKS = {
    **dict.fromkeys(["number", "int"], 0),
    **dict.fromkeys(["vector", "ivector", "number_vector"], 1),
    **dict.fromkeys(["matrix", "imatrix", "table", "number_matrix", "vector_vector"], 2),
    "matrix_vector": 3,
    **{f"{rank}{letter}array": rank for rank in range(3, 8) for letter in "di"},
}


def type_of_keyword(keyword: str, in_parameter_section: bool) -> ValueType:
    """Return the type that a keyword of the DATA_SECTION or the PARAMETER_SECTION declares."""
    if keyword == "objective_function_value":
        return DVARIABLE
    if keyword == "normal_prior":
        return ValueType("prior")
    match = _SHAPE.fullmatch(keyword)
    shape = match[1] if match else ""
    if shape in ("adstring", "line_adstring", "adstring_array"):
        return TYPE_NAMES[shape]
    if shape not in _RANKS:
        return UNKNOWN
    if in_parameter_section and shape == "number":
        return DVARIABLE
    if shape.startswith("i") or shape.endswith("iarray"):
        return ValueType("int", _RANKS[shape])
    return ValueType("double", _RANKS[shape], differentiable=in_parameter_section)


def _new_array(emitter: Emitter, wanted: ValueType, bounds: Nodes) -> Code | None:
    if len(bounds) % 2 or len(bounds) > 2 * wanted.rank:
        return None
    name = {1: "vector", 2: "matrix"}.get(wanted.rank, "array")
    options = ["partial=True"] if wanted.rank > 2 and 0 < len(bounds) < 2 * wanted.rank else []
    return emitter.call(
        f"i{name}" if wanted.integral else name, *emit_indices(emitter, bounds), *options, result=wanted
    )


def _new_stream(emitter: Emitter, wanted: ValueType, arguments: Nodes) -> Code:
    if wanted == INPUT:
        emitter.step.inputs.add(InputKind.FILE)
    file = [emitter.emit_as(node, STRING) for node in arguments[:1]]
    method = "ofstream" if wanted == OUTPUT else "ifstream"
    return Code(f"{emitter.model}.{method}({comma_separated(*file)})", wanted)


def _new_generator(emitter: Emitter, wanted: ValueType, arguments: Nodes) -> Code | None:
    if len(arguments) != 1:
        return None
    return emitter.call("random_number_generator", emitter.emit_index(arguments[0]), result=wanted)


def _new_spline(emitter: Emitter, wanted: ValueType, arguments: Nodes) -> Code | None:
    if len(arguments) not in (2, 4):
        return None
    return emitter.call("cubic_spline_function", *map(emitter.emit_number, arguments), result=wanted)


def _new_string_array(emitter: Emitter, wanted: ValueType, bounds: Nodes) -> Code | None:
    if len(bounds) not in (0, 2):
        return None
    return emitter.call("adstring_array", *map(emitter.emit_index, bounds), result=wanted)


def _c_array(emitter: Emitter, wanted: ValueType, lengths: list[Code], values: Nodes) -> Code:
    """Return an array of C as one of ADMB's that counts from 0."""
    bounds = [text for length in lengths for text in ("0", offset(length, -1).text)]
    array = emitter.call("iarray" if wanted.integral else "array", *bounds, result=wanted)
    if values:
        return emitter.call("filled", array, *map(emitter.emit_number, values), result=wanted)
    return array


def _vector_from_string(emitter: Emitter, wanted: ValueType, node: Expression) -> Code:
    """Return a vector from text such as "{1, 2, 3}"."""
    if not str(node.value).lstrip().startswith("{"):
        raise Untranslatable("it makes a vector from a file. Declare it with its bounds, and read it with ifstream")
    return emitter.convert(emitter.call("listed", emitter.emit(node), result=replace(wanted, base="double")), wanted)


TYPES = Types[Emitter](
    names=TYPE_NAMES,
    proxies={"prevariable"},
    constructors={
        "array": _new_array,
        "input": _new_stream,
        "output": _new_stream,
        "generator": _new_generator,
        "spline": _new_spline,
        "strings": _new_string_array,
    },
    c_array=_c_array,
    from_string=_vector_from_string,
)
