"""Calls of ADMB's library, and the functions and variables through which a model asks ADMB about the run itself."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from runrecon.admb.porting import signatures
from runrecon.admb.porting.declarations import read_objective
from runrecon.admb.porting.operators import truncate
from runrecon.admb.porting.prototypes import PROTOTYPES, RETURN_PREVARIABLE
from runrecon.admb.porting.signatures import ResultRule
from runrecon.admb.porting.types import DVARIABLE, PREVARIABLE
from runrecon.cxx import calls, syntax
from runrecon.cxx.dialect import Functions, LibraryFunction, Names, Nodes
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import ESSENTIAL, Code, InputKind, Untranslatable, comma_separated, quote
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import BOOL, DOUBLE, INPUT, INT, OUTPUT, STRING, ValueType

_PHASE_QUERIES = {"current_phase": INT, "last_phase": BOOL, "sd_phase": BOOL, "mceval_phase": BOOL, "mc_phase": BOOL}
_OF_STRINGS = ("atoi", "atof", "strlen", "strcmp", "to_lower", "to_upper")
_OF_GENERATORS = ("randu", "randn")
_NAMESPACES = ("ad_comm::", "initial_params::", "ad_comm::initial_params::")

# The library


def _call_library(emitter: Emitter, spelling: str, given: list[Code], value_is_used: bool) -> Code:
    """Return a call of one of `signatures.LIBRARY`."""
    name = signatures.SYNONYMS.get(spelling, spelling)
    form = (name, len(given))
    arguments = [emitter.as_number(code) if code.type.base == "bool" else emitter.in_range(code) for code in given]
    for i in signatures.MADE_INT.get(form, ()):
        if arguments[i].type.scalar:
            arguments[i] = emitter.convert(arguments[i], INT)
    types = [code.type for code in arguments]
    _check_form(name, types)
    result = _result_type(spelling, types)

    if name == "pow" and (result.integral or types[0].rank > 2):  # ADMB's takes an int.
        arguments = [code if code.type.rank else truncate(emitter, code) for code in arguments]
    if name == "fabs" and result.rank and result.differentiable:
        emitter.step.warnings.add("fabs")
    works_in_place = name == "posfun" and types[1].rank > 0
    if works_in_place or name in _OF_GENERATORS:
        emitter.note_write(arguments[0])
    for i in signatures.FILLED.get(form, ()):
        emitter.note_write(arguments[i])
    returned = [arguments[i] for i in signatures.RETURNED.get(form, ())]
    if name.startswith("posfun"):  # It adds to its penalty.
        emitter.step.accumulates |= {code.root for code in returned if code.root}

    code = emitter.call(_runtime_function(name, types, result), *arguments, result=result)
    if result.integral and name in ("pow", "square", "norm2"):
        if result.rank:
            code = emitter.call("integer", code, result=result)
        else:
            code = Code(f"int({code.text})", INT, native=True)
    if works_in_place:
        code = replace(code, may_alias=arguments[0].storage)
    return calls.assign_returned(emitter, code, returned, value_is_used)


def _check_form(name: str, types: list[ValueType]) -> None:
    """Refuse arguments for which the function has no translation."""
    if name in _OF_GENERATORS:
        if any(item.base != "generator" for item in types):
            raise Untranslatable(f"{name} of a seed is not reproduced. Give it a random_number_generator")
        fits = True
    elif name in _OF_STRINGS:
        fits = all(item.base == "string" for item in types)
    else:
        fits = all(item.numeric for item in types)
    if len(types) not in signatures.LIBRARY[name].counts:
        fits = False
    elif name in ("mfexp", "min", "max") and len(types) > 1:
        fits = fits and not any(item.rank for item in types)
    elif name == "sort":
        fits = fits and len(types) == types[0].rank
    elif name in signatures.FIRST_RANK:
        fits = fits and types[0].rank == signatures.FIRST_RANK[name]
    if not fits:
        raise Untranslatable(f"this form of {name}({', '.join(map(str, types))}) is not translated. Write it out")


def _result_type(spelling: str, types: list[ValueType]) -> ValueType:
    """Return the type of a call of the library, from its signature and the types of its arguments."""
    first = types[0]
    differentiable = any(item.differentiable for item in types) and spelling != "value"
    match signatures.LIBRARY[spelling].result:
        case ValueType() as result:
            pass
        case ResultRule.ELEMENTWISE:
            result = ValueType("double", max(item.rank for item in types))
        case ResultRule.SAME_BASE:
            base = "int" if all(item.integral for item in types) else "double"
            result = ValueType(base, first.rank if spelling == "abs" else 0)
        case ResultRule.FIRST:
            result = first
        case ResultRule.SECOND:
            result = types[1]
    if spelling == "pow":
        arrays = [item for item in types if item.rank]
        integral = not differentiable and len(arrays) == 1 and arrays[0].rank == 1 and arrays[0].integral
    elif spelling == "sqr" or (spelling == "square" and first.rank > 1):
        integral = False
    else:
        name = signatures.SYNONYMS.get(spelling, spelling)
        integral = first.integral and first.rank > 0 and name in signatures.OF_INTEGERS
    if integral:
        return ValueType("int", result.rank)
    if differentiable and result.scalar and result.base == "double":
        return PREVARIABLE if spelling in RETURN_PREVARIABLE else DVARIABLE
    return replace(result, differentiable=differentiable and result.base == "double")


def _runtime_function(name: str, types: list[ValueType], result: ValueType) -> str:
    """Return the name in Python. Where ADMB's overloads compute different things, each has its own."""
    if name in signatures.OF_DATA and not any(item.differentiable for item in types[signatures.OF_DATA[name] :]):
        return f"{name}_of_data"
    if name == "pow" and types[1].differentiable:
        return "pow_to_variable"
    if result.differentiable and (name == "row" or (name == "ln_det" and len(types) == 2)):
        return f"{name}_of_variables"
    return name


def _library_table() -> dict[str, LibraryFunction[Emitter]]:
    changes: dict[str, dict[int, tuple[int, ...]]] = defaultdict(dict)
    for table in (signatures.RETURNED, signatures.FILLED):
        for (name, count), positions in table.items():
            changes[name][count] = changes[name].get(count, ()) + positions
    return {name: LibraryFunction(_call_library, changes[name]) for name in signatures.LIBRARY}


# Intrinsics. Each returns None for another number of arguments than it takes.


def _phase_query(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    if arguments:
        return None
    emitter.step.inputs.add(InputKind.OPTIMIZER_STATE)
    known = False if name.startswith("mc") else None  # A fit never runs ADMB's MCMC.
    return Code(f"{emitter.model}.{name}()", _PHASE_QUERIES[name], native=True, known=known)


def _nvarcalc(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    if arguments:
        return None
    emitter.step.inputs.add(InputKind.OPTIMIZER_STATE)
    return Code(f"{emitter.model}.nvarcalc()", INT, native=True)


def _active(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    if len(arguments) != 1:
        return None
    emitter.step.inputs.add(InputKind.OPTIMIZER_STATE)
    node = arguments[0]
    indices: list[Expression] = []
    while node.form == "call":
        indices = [*node.parts[1:], *indices]
        node = node.parts[0]
    variable = emitter.variable_of(node)
    if variable is None or not variable.estimated:
        raise Untranslatable("active() is not given a parameter by its name. Give it one, or test the phase")
    given = comma_separated(quote(variable.name), *map(emitter.emit_index, indices))
    return Code(f"{emitter.model}.active({given})", BOOL)


def _option_match(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    if len(arguments) not in (3, 4):
        return None
    emitter.step.inputs.add(InputKind.COMMAND_LINE)
    return Code(f"{emitter.model}.option_match({emitter.emit_as(arguments[2], STRING).text})", INT, native=True)


def _change_file(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    if len(arguments) not in (1, 2):
        return None
    emitter.step.inputs.add(InputKind.FILE)
    emitter.step.writes.add(ESSENTIAL)
    given = comma_separated(emitter.emit_as(arguments[0], STRING), *map(emitter.emit_index, arguments[1:]))
    return Code(f"{emitter.model}.{name}({given})", INT, native=True)


def _to_string(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    return emitter.call("text_of", emitter.emit_number(arguments[0]), result=STRING) if len(arguments) == 1 else None


def _itoa(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    return emitter.call("text_of", emitter.emit_index(arguments[0]), result=STRING) if len(arguments) == 2 else None


def _adromb(emitter: Emitter, name: str, arguments: Nodes) -> Code | None:
    """Return the integral of one of the model's functions."""
    if len(arguments) != 4:
        return None
    function = str(arguments[0].root()).rpartition("::")[2]
    integrand = None
    if function in emitter.unit.functions:
        integrand = calls.resolve_overload(emitter, function, [Code("", DVARIABLE)])
    if integrand is None:
        raise Untranslatable("adromb is not given a FUNCTION of one number. Give it one")
    emitter.note_call(integrand)
    ends = [emitter.emit_as(node, DOUBLE) for node in arguments[1:3]]
    steps = emitter.emit_index(arguments[3])
    return emitter.call("adromb", emitter.model, integrand.name, *ends, steps, result=DVARIABLE)


# Overload resolution


def _is_for_random_effects(function: syntax.Function) -> bool:
    """Return whether it is the copy of a function in the types with which ADMB differentiates random effects."""
    return any(item.type.name.startswith("df1b2") for item in function.parameters)


def _is_of_derived_class(emitter: Emitter, argument: Code) -> bool:
    """Return whether it is an object of a section that ADMB wraps in a class: data that are read, or a variable."""
    unit, variable = emitter.unit, argument.root
    if variable is None or argument.part != "name" or variable != unit.members.get(variable.name):
        return False
    declaration = unit.declarations.get(variable.name)
    return declaration is not None and (argument.type.differentiable or declaration.keyword.startswith("init_"))


# Global variables


def _global(text: str, value_type: ValueType, reads: InputKind | None = None) -> Callable[[Emitter], Code]:
    """Return the rule for a variable that is this text in Python, in which {model} is filled in."""

    def rule(emitter: Emitter) -> Code:
        if reads:
            emitter.step.inputs.add(reads)
        return Code(text.format(model=emitter.model), value_type, native=value_type == INT)

    return rule


def _global_datafile(emitter: Emitter) -> Code:
    emitter.step.inputs.add(InputKind.FILE)
    return Code(f"{emitter.model}.global_datafile", INPUT, root=ESSENTIAL, part="name")


def _argv(emitter: Emitter, index: Expression) -> Code:
    return Code(f"{emitter.model}.argv[{emitter.emit_index(index).text}]", STRING)


_GLOBALS = {
    "argc": _global("len({model}.argv)", INT, InputKind.COMMAND_LINE),
    "adprogram_name": _global("{model}.argv[0]", STRING),
    "global_datafile": _global_datafile,
    "global_parfile": _global("{model}.global_parfile", BOOL, InputKind.COMMAND_LINE),
    "global_bparfile": _global("False", BOOL),
    "max_number_phases": _global("{model}.max_number_phases", INT),
    "endl": _global('"\\n"', STRING),
    "cout": _global("{model}.ofstream()", OUTPUT),
    "cerr": _global("{model}.ofstream()", OUTPUT),
}

NAMES = Names[Emitter](
    values={
        **{namespace + name: rule for namespace in ("", *_NAMESPACES) for name, rule in _GLOBALS.items()},
        **{
            namespace + name: partial(calls.call_function, name=name, nodes=())
            for namespace in _NAMESPACES
            for name in _PHASE_QUERIES
        },
    },
    pointers={"objective_function_value::pobjfun": read_objective},
    arrays={"argv": _argv, "ad_comm::argv": _argv},
    essential=re.compile(r".*(_datafile|file_name)"),
)

FUNCTIONS = Functions[Emitter](
    library=_library_table(),
    intrinsics={
        **dict.fromkeys(_PHASE_QUERIES, _phase_query),
        "nvarcalc": _nvarcalc,
        "active": _active,
        "option_match": _option_match,
        "change_datafile_name": _change_file,
        "change_pinfile_name": _change_file,
        "str": _to_string,
        "to_string": _to_string,
        "itoa": _itoa,
        "adromb": _adromb,
    },
    prototypes=PROTOTYPES,
    refusals=[
        (signatures.CLOCK, "it reads the clock. Use a fixed number"),
        (signatures.DRAWS, "the draws of {name} are not reproduced. Put them in the data, or use randu or randn"),
    ],
    with_side_effects={
        *_OF_GENERATORS,
        "better_rand",
        "adromb",
        *(name for name, _ in (*signatures.RETURNED, *signatures.FILLED)),
    },
    harmless=signatures.HARMLESS,
    exits=("exit", "ad_exit", "abort"),
    is_fallback=_is_for_random_effects,
    is_derived=_is_of_derived_class,
)
