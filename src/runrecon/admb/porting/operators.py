"""The operators of ADMB's classes, and when its arrays share their elements."""

import re
from dataclasses import replace

from runrecon.admb.porting.declarations import read_objective
from runrecon.admb.porting.types import DMATRIX, DVECTOR, IVECTOR
from runrecon.cxx import assignments, operators
from runrecon.cxx.dialect import Copying, Nodes, Operators
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import ATOM, Code, InputKind, Untranslatable, comma_separated, quote
from runrecon.cxx.value_types import BOOL, INPUT, INT, STRING, ValueType, common_type

_COMPOUND = ("+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>=")
_ROW = re.compile(r"([\w.]+)\[([A-Za-z_][\w.]*)?([-+ 0-9]*)\]")  # An array, and an index as a name and an offset

# Arithmetic


def truncate(emitter: Emitter, code: Code) -> Code:
    """Return a number where ADMB has a function only for an int, so that C++ cuts off its fraction unasked."""
    if not code.type.integral and (code.literal is None or code.literal % 1):
        emitter.step.warnings.add("truncated")
    return emitter.convert(code, INT)


def _add_number(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return + or - of an array and a number, in either order. Beside an ivector, a double is made an int."""
    if right.type == IVECTOR and not left.type.differentiable:
        left = truncate(emitter, left)
    if left.type == IVECTOR and not right.type.differentiable:
        right = truncate(emitter, right)
    return operators.elementwise(emitter, operator, left, right)


def _scale(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return * or / of an array and a number, in either order. It is real, also of integers."""
    code = operators.elementwise(emitter, operator, left, right)
    return replace(code, type=replace(code.type, base="double"))


def _matrix_product(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    """Return * of two arrays. That of two vectors is their dot product."""
    result = common_type(left.type, right.type)
    if result.rank > 2:
        raise operators.no_such_operator(operator, left, right)
    rank = left.type.rank + right.type.rank - 2
    result = replace(result, rank=rank, base=result.base if rank == 2 else "double")
    return replace(operators.infix("@", left, right, result), native=left.native and right.native and not rank)


def _concatenate(emitter: Emitter, operator: str, left: Code, right: Code) -> Code:
    if not left.type.rank == right.type.rank == 1:
        raise operators.no_such_operator(operator, left, right)
    return emitter.call("concatenate", left, right, result=replace(common_type(left.type, right.type), base="double"))


def _copy(emitter: Emitter, operator: str, array: Code) -> Code:
    return emitter.call("double", array, result=array.type)


def _is_unallocated(emitter: Emitter, operator: str, array: Code) -> Code:
    return operators.logical_not(emitter.call("allocated", array, result=BOOL))


# Indices


def slice_of(emitter: Emitter, array: Code, ends: list[Code]) -> Code:
    """Return the part of the array between two indices. It keeps them, and shares the elements."""
    text = f"{array.operand(ATOM)}[{emitter.call('span', *ends).text}]"
    return Code(text, array.type, root=array.root, part="slice", may_alias=array.may_alias)


def shift(emitter: Emitter, array: Code, *first_indices: str) -> Code:
    """Return the array with other first indices. ADMB moves those of the array itself, not of a copy."""
    _refuse_shift_of_row(array)
    text = f"{array.operand(ATOM)}.shift({comma_separated(*first_indices)})"
    shifted = Code(text, array.type, root=array.root, part="slice", may_alias=array.may_alias)
    if array.part != "name":
        return shifted
    rebind(emitter, array, shifted)
    return array


def _refuse_shift_of_row(array: Code) -> None:
    if array.part == "row":
        raise Untranslatable("it moves the indices of one row within its array. Shift a slice: m(i)(a,b).shift(c)")


def _shift_by_one(emitter: Emitter, operator: str, array: Code) -> Code:
    """Return ++ or -- of an array, which moves its indices."""
    if array.part == "name":
        return shift(emitter, array, f"{array.text}.first {operator[0]} 1")
    _refuse_shift_of_row(array)
    shifted = emitter.call("shift_up" if operator == "++" else "shift_down", array, result=array.type)
    return replace(shifted, root=array.root, part="slice", native=False)


def _are_numbers(indices: list[Code], *counts: int) -> bool:
    return len(indices) in counts and not any(index.type.rank for index in indices)


def _subscript_vector(emitter: Emitter, array: Code, indices: list[Code]) -> Code | None:
    """Return v(ivector) or v(a, b). Any other subscript of an array selects an element or a row."""
    if array.type.rank == 1 and len(indices) == 1 and indices[0].type.rank == 1:
        return Code(f"{array.operand(ATOM)}[{indices[0].text}]", array.type)
    if array.type.rank == 1 and _are_numbers(indices, 2):
        return slice_of(emitter, array, indices)
    return None


def _substring(emitter: Emitter, text: Code, indices: list[Code]) -> Code | None:
    return emitter.call("substring", text, *indices, result=STRING) if _are_numbers(indices, 1, 2) else None


def _subscript_strings(emitter: Emitter, strings: Code, indices: list[Code]) -> Code | None:
    if not _are_numbers(indices, 1):
        return None
    return Code(f"{strings.operand(ATOM)}[{indices[0].text}]", STRING, root=strings.root, part="element")


def _evaluate_spline(emitter: Emitter, spline: Code, arguments: Nodes) -> Code | None:
    if len(arguments) != 1:
        return None
    at = emitter.emit_number(arguments[0])
    return Code(f"{spline.operand(ATOM)}({at.text})", ValueType("double", at.type.rank, spline.type.differentiable))


# Assignment


def rebind(emitter: Emitter, target: Code, value: Code) -> None:
    """Write the line that makes a name or a row another object."""
    if target.part == "row":
        emitter.write(emitter.call("set_row", *target.element_of, value).text)
    else:
        emitter.write(f"{target.text} = {value.text}")
    emitter.note_write(target, rebinds=True)


def _assign_unallocated(emitter: Emitter, target: Code, value: Code) -> bool:
    """Write = for an array that may have no bounds yet, and then shares the value. Return whether it is such."""
    if not (target.root and target.root.unallocated and value.type.rank and target.part in ("name", "row")):
        return False
    value = emitter.convert(value, target.type, initializes=True)
    rebind(emitter, target, emitter.call("assigned", target, value))
    emitter.note_write_through(value)
    emitter.note_sharing(target.root, value)
    return True


def _update_array(emitter: Emitter, operator: str, target: Code, value: Code) -> Code:
    """Write a compound assignment to an array."""
    assignments.updated_value(emitter, operator, target, value)
    if operator == "*=" and value.type.rank:
        raise assignments.no_such_update(operator, target, value)
    if emitter.facts.overlap(target.storage, value.storage) and _update_by_own_part(emitter, operator, target, value):
        return target
    if target.type == IVECTOR and value.type.scalar and operator in ("+=", "-="):
        value = emitter.convert(value, INT)
    assignments.update_in_place(emitter, operator, target, value)
    return target


def _update_by_own_part(emitter: Emitter, operator: str, target: Code, value: Code) -> bool:
    """Write an update of an array by a part of itself if ADMB's changes that part on the way. Return whether so."""
    if value.type.rank == 1 and ("slice" in (target.part, value.part) or target.root != value.root):
        options = ["sign=-1"] if operator == "-=" else []
        if target.type.differentiable:
            options.append("variable=True")
        emitter.write(emitter.call("add_in_order", target, value, *options).text)
        return True
    if value.type.rank or not value.type.differentiable or _is_in_other_row(target, value):
        return False
    if operator == "/=":
        emitter.step.warnings.add("divisor")
    if operator != "*=" and target.type.rank == 1:
        return False
    part = emitter.new_temporary()
    parts = emitter.call("parts", target, "0" if operator == "*=" else "1")
    emitter.write(f"for {part} in {parts.text}:", f"    {part}[:] {operator} {value.text}")
    return True


def _is_in_other_row(target: Code, element: Code) -> bool:
    """Return whether the two are plainly in different rows of one array: 1 and 2, or i and i - 1."""
    first = _ROW.fullmatch(target.text.partition("[span(")[0])
    second = _ROW.fullmatch(element.element_of[0])
    return bool(first and second and first.group(1, 2) == second.group(1, 2) and first[3] != second[3])


def _append_string(emitter: Emitter, operator: str, strings: Code, value: Code) -> Code:
    emitter.write(f"{strings.text}[len({strings.text}) + 1] = {emitter.convert(value, STRING).text}")
    return strings


def _assign_prior(emitter: Emitter, operator: str, prior: Code, covariance: Code) -> Code:
    """Write the assignment of a normal_prior's covariance, which adds its density to the objective."""
    if prior.root is None:
        raise Untranslatable("what it changes is not a variable, or a part of one. Assign to a variable")
    effects = emitter.unit.declarations[prior.root.name].arguments
    objective = read_objective(emitter)
    if len(effects) != 1:
        raise Untranslatable(f"the normal_prior {prior.root.name} is not of one vector. Give it one")
    density = emitter.call("normal_prior", emitter.emit_as(effects[0], DVECTOR), emitter.convert(covariance, DMATRIX))
    emitter.note_write(objective)
    emitter.write(f"{objective.text} += {density.text}")
    return covariance


def _read_from_stream(emitter: Emitter, operands: Nodes) -> Code:
    """Write `stream >> a >> b`."""
    stream = emitter.emit_as(operands[0], INPUT)
    emitter.step.inputs.add(InputKind.FILE)
    emitter.note_write(stream)
    for node in operands[1:]:
        target = assignments.emit_target(emitter, node)
        if not (target.type.numeric or target.type.base in ("string", "strings")):
            raise Untranslatable(f"a {target.type} cannot be read from a file. Correct the C++")
        like = target if target.type.category in ("array", "strings") else emitter.construct(target.type, ())
        value = Code(f"{stream.text}.take({quote(str(node.root()))}, {like.text})", target.type)
        assignments.store(emitter, target, value)
    return stream


def _element_view(emitter: Emitter, element: Code) -> str:
    array, index = element.element_of
    return f"{array}[{emitter.call('span', index, index).text}].shift(0)"


OPERATORS = Operators[Emitter](
    binary={
        ("+", "array", "array"): operators.elementwise,
        ("-", "array", "array"): operators.elementwise,
        ("*", "array", "array"): _matrix_product,
        ("&", "array", "array"): _concatenate,
        **{(operator, "array", "number"): _add_number for operator in "+-"},
        **{(operator, "number", "array"): _add_number for operator in "+-"},
        **{(operator, "array", "number"): _scale for operator in "*/"},
        **{(operator, "number", "array"): _scale for operator in "*/"},
    },
    prefix={
        ("+", "array"): _copy,
        ("!", "array"): _is_unallocated,
        ("++", "array"): _shift_by_one,
        ("--", "array"): _shift_by_one,
    },
    assignment={
        ("=", "prior"): _assign_prior,
        **{(operator, "array"): _update_array for operator in _COMPOUND},
        **{(operator, "strings"): _append_string for operator in _COMPOUND},
    },
    subscript={"array": _subscript_vector, "string": _substring, "strings": _subscript_strings},
    call={"spline": _evaluate_spline},
    extract=_read_from_stream,
)

# ADMB's copy constructors share the elements. Only an array that changes its class is copied.
COPYING = Copying[Emitter](
    is_deep=lambda source, target: source.differentiable != target.differentiable,
    assign=_assign_unallocated,
    element_view=_element_view,
)
