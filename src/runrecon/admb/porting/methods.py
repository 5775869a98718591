"""The methods of ADMB's arrays, strings, streams and generators. Each rule returns None for a form that it lacks."""

from runrecon.admb.porting.operators import rebind, shift, slice_of
from runrecon.admb.porting.types import DVECTOR, OF_SEPARATE_PARAMETERS
from runrecon.cxx.dialect import Methods, Nodes
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.evaluation_order import emit_indices
from runrecon.cxx.ir import (
    ATOM,
    ESSENTIAL,
    NOT,
    ONLY_PRINTS,
    Code,
    Facts,
    Untranslatable,
    Variable,
    comma_separated,
    quote,
)
from runrecon.cxx.operators import subscript
from runrecon.cxx.value_types import BOOL, DOUBLE, GENERATOR, INT, OUTPUT, STRING, UNSIGNED, VOID

_NO_VALUE = Code("", VOID)
_FILLS = {  # With the types of their arguments
    "fill": (STRING,),
    "fill_seqadd": (DOUBLE, DOUBLE),
    "fill_randu": (GENERATOR,),
    "fill_randn": (GENERATOR,),
    "fill_randbi": (DOUBLE, GENERATOR),
    "fill_multinomial": (GENERATOR, DVECTOR),
}
# For each method that asks for the "min", the "max" or the "size" of an index: that word, and the name of the index.
_EXTENTS = {
    **{f"{index}{end}": (index, end) for index in ("index", "slice", "row", "col") for end in ("min", "max", "size")},
    "size": ("index", "size"),
}
_STREAM_SETTINGS = ("close", "clear", "flush", "precision", "setf", "unsetf", "width")

# The shapes of arrays


def _extent(emitter: Emitter, array: Code, name: str) -> Code | None:
    index, end = _EXTENTS[name]
    rank = array.type.rank
    axis = {"index": 0, "slice": rank - 3, "row": rank - 2, "col": rank - 1}[index]
    if axis < 0:
        return None
    text = array.operand(ATOM)
    for _ in range(axis):
        text = emitter.call("first_row", text).text
    if end == "size":  # It is an int only for the inner indices of a higher array.
        return Code(f"len({text})", INT if rank > 2 and axis else UNSIGNED, native=True)
    return Code(f"{text}.first" if end == "min" else f"{text}.last", INT, native=True)


def _elem(emitter: Emitter, array: Code, name: str, arguments: Nodes) -> Code | None:
    return subscript(emitter, array, arguments) if 0 < len(arguments) <= array.type.rank else None


def _sub(emitter: Emitter, array: Code, name: str, arguments: Nodes) -> Code | None:
    return slice_of(emitter, array, emit_indices(emitter, arguments)) if len(arguments) == 2 else None


def _shift(emitter: Emitter, array: Code, name: str, arguments: Nodes) -> Code | None:
    if len(arguments) != 1 or array.type.rank != (1 if name == "shift" else 2):
        return None
    if name != "colshift":
        return shift(emitter, array, emitter.emit_index(arguments[0]).text)
    if array.root and _has_second_name(array.root, emitter.facts):
        raise Untranslatable("colshift also moves the columns of the matrix that shares these rows. Shift a copy of it")
    return shift(emitter, array, f"{array.operand(ATOM)}.first", emitter.emit_index(arguments[0]).text)


def _has_second_name(variable: Variable, facts: Facts) -> bool:
    """Return whether another name stands for the same array, other than a parameter that is a reference to it."""
    is_shared = any(variable in sources and other.name for other, sources in facts.sharing.items())
    return is_shared or (variable in facts.sharing and not variable.reference)


def _allocate(emitter: Emitter, array: Code, name: str, arguments: Nodes) -> Code | None:
    if array.root is None or array.part not in ("name", "row"):
        return None
    if array.root.keyword:
        raise Untranslatable(f"it allocates {array.root.name} anew. Give the bounds where that is declared")
    if len(arguments) == 1:
        rebind(emitter, array, emitter.call("zeros_like", emitter.emit(arguments[0])))
    else:
        rebind(emitter, array, emitter.construct(array.type, arguments))
    return _NO_VALUE


# Their contents


def _set_initial_value(emitter: Emitter, owner: Code, name: str, arguments: Nodes) -> Code | None:
    if len(arguments) != 1 or owner.part != "name" or owner.root is None or not owner.root.keyword:
        return None
    emitter.step.writes.add(ESSENTIAL)
    options = ["at_once=True"] if owner.root.keyword.endswith(OF_SEPARATE_PARAMETERS) else []
    given = comma_separated(quote(owner.root.name), emitter.emit_number(arguments[0]), *options)
    return Code(f"{emitter.model}.set_initial_value({given})", VOID)


def _initialize(emitter: Emitter, owner: Code, name: str, arguments: Nodes) -> Code | None:
    if arguments:
        return None
    target = owner.operand(ATOM)
    if owner.type.rank and owner.part not in ("row", "slice"):
        target += "[:]"
    zero = "0" if owner.type.integral or owner.type.rank else emitter.call("number").text
    emitter.write(f"{target} = {zero}")
    return _filled(emitter, owner)


def _fill(emitter: Emitter, array: Code, name: str, arguments: Nodes) -> Code | None:
    return _fill_part(emitter, array, array.operand(ATOM), name, arguments)


def _fill_row_or_column(emitter: Emitter, matrix: Code, name: str, arguments: Nodes) -> Code | None:
    if matrix.type.rank != 2 or not arguments:
        return None
    is_column, fill = name.startswith("col"), name[len("row") :]
    whole, index = matrix.operand(ATOM), emitter.emit_index(arguments[0]).text
    target = f"{whole}[:, {index}]" if is_column else f"{whole}[{index}]"
    if fill != "fill" or len(arguments) != 2:
        return _fill_part(emitter, matrix, target, fill, arguments[1:])
    values = emitter.emit_as(arguments[1], DVECTOR)
    if is_column and emitter.facts.overlap(matrix.storage, values.storage):  # ADMB's reads what it has just set.
        row = emitter.new_temporary()
        emitter.write(f"for {row} in {values.operand(ATOM)}.axes[0]:")
        emitter.write(f"    {whole}[{row}, {index}] = {values.operand(ATOM)}[{row}]")
    else:
        emitter.write(f"{target} = {values.text}")
    return _filled(emitter, matrix)


def _fill_part(emitter: Emitter, array: Code, target: str, name: str, arguments: Nodes) -> Code | None:
    """Write one of `_FILLS` for the target, which is the array or a part of it."""
    types = _FILLS[name]
    if len(arguments) != len(types):
        return None
    given = [emitter.emit(node) for node in arguments]
    if any(wanted == GENERATOR and code.type != GENERATOR for code, wanted in zip(given, types, strict=True)):
        raise Untranslatable(f"{name} from a seed is not reproduced. Give it a random_number_generator")
    if name == "fill_seqadd" and array.type.integral:
        types = (INT, INT)
    emitter.step.writes |= {code.root for code in given if code.root and code.type == GENERATOR}
    emitter.write(emitter.call(name, target, *map(emitter.convert, given, types)).text)
    return _filled(emitter, array)


def _filled(emitter: Emitter, owner: Code) -> Code:
    """Note that the object is assigned to, and return the value of a method that does so."""
    emitter.note_write(owner, rebinds=not owner.type.rank)
    emitter.step.assigns |= emitter.step.writes
    return _NO_VALUE


# Strings, streams and generators


def _length(emitter: Emitter, owner: Code, name: str, arguments: Nodes) -> Code | None:
    return None if arguments else Code(f"len({owner.operand(ATOM)})", INT, native=True)


def _c_str(emitter: Emitter, text: Code, name: str, arguments: Nodes) -> Code:
    return text


def _construct_again(emitter: Emitter, owner: Code, name: str, arguments: Nodes) -> Code:
    rebind(emitter, owner, emitter.construct(owner.type, arguments))
    return _NO_VALUE


def _stream_setting(emitter: Emitter, stream: Code, name: str, arguments: Nodes) -> Code:
    emitter.step.omission = ONLY_PRINTS if stream.type == OUTPUT else "it only closes a file"
    return _NO_VALUE


def _stream_state(emitter: Emitter, stream: Code, name: str, arguments: Nodes) -> Code:
    text = stream.operand(ATOM)
    return Code(f"not {text}", BOOL, NOT) if name == "fail" else Code(text, BOOL)


def _eof(emitter: Emitter, stream: Code, name: str, arguments: Nodes) -> Code:
    raise Untranslatable("it reads until the file ends. Put the number of values in the file, and read that")


def _better_rand(emitter: Emitter, generator: Code, name: str, arguments: Nodes) -> Code:
    emitter.note_write(generator)
    return emitter.call("randu", generator, result=DOUBLE)


METHODS = Methods[Emitter](
    rules={
        ("array", "elem"): _elem,
        ("array", "sub"): _sub,
        **{("array", name): _shift for name in ("shift", "rowshift", "colshift")},
        **{("array", name): _allocate for name in ("allocate", "deallocate")},
        **{("array", name): _fill for name in _FILLS},
        **{("array", f"{part}{name}"): _fill_row_or_column for part in ("row", "col") for name in _FILLS},
        **{(category, "initialize"): _initialize for category in ("array", "number")},
        **{(category, "set_initial_value"): _set_initial_value for category in ("array", "number")},
        **{(category, name): _length for category in ("string", "strings") for name in ("size", "length")},
        ("string", "c_str"): _c_str,
        ("strings", "allocate"): _construct_again,
        **{(stream, "open"): _construct_again for stream in ("input", "output")},
        **{(stream, name): _stream_setting for stream in ("input", "output") for name in _STREAM_SETTINGS},
        **{(stream, name): _stream_state for stream in ("input", "output") for name in ("good", "is_open", "fail")},
        ("input", "eof"): _eof,
        ("generator", "reinitialize"): _construct_again,
        ("generator", "better_rand"): _better_rand,
    },
    shape_queries=dict.fromkeys(_EXTENTS, _extent),
    const={"indexmin", "indexmax", "rowmin", "rowmax", "colmin", "colmax", "size", "rowsize", "colsize", "sub", "sd"},
    refused_fields={"sd": "a standard error is not known until the fit is over. Take it from reported.csv"},
)
