"""The objects of the DATA_SECTION and the PARAMETER_SECTION, the variables that all functions share, and starts."""

from dataclasses import replace

from runrecon.admb.identifiers import attribute
from runrecon.admb.porting.sections import InitialValue
from runrecon.admb.porting.types import ESTIMATED, REPORTED, type_of_keyword
from runrecon.cxx import syntax
from runrecon.cxx.assignments import store
from runrecon.cxx.declarations import new_variable
from runrecon.cxx.dialect import Dialect
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import ESSENTIAL, Code, Routine, Unit, Untranslatable, Variable, comma_separated, quote
from runrecon.cxx.value_types import UNKNOWN, ValueType

_PYTHON_TYPES = {"0": "int", "number()": "float", '""': "str"}  # What `read` is given in place of an empty object


def declare_shared(unit: Unit, section: Routine, dialect: Dialect[Emitter]) -> None:
    """Give the unit the variables of the section that every function sees, wherever in it they are declared."""
    earlier = set(unit.declarations)
    scope = unit.globals if section.key == "GLOBALS_SECTION" else unit.members
    for statement in syntax.walk(section.source.body):
        if isinstance(statement, syntax.ModelDeclaration):
            if statement.name in earlier:
                _hide_data(unit, statement.name)
            unit.declarations.setdefault(statement.name, statement)
            variables = [_model_variable(statement, section.key == "PARAMETER_SECTION")]
        elif isinstance(statement, syntax.Declaration) and statement.shared:
            variables = [new_variable(dialect, item, None, {}) for item in statement.declarators]
        else:
            continue
        for variable in variables:
            code = f"{unit.model}.{attribute(variable.name)}"
            while scope is unit.globals and any(code == member.code for member in unit.members.values()):
                code += "_"
            scope.setdefault(variable.name, replace(variable, key=code, code=code, shared=True))


def _hide_data(unit: Unit, name: str) -> None:
    """Leave to the DATA_SECTION alone an object whose name the PARAMETER_SECTION declares again."""
    hidden = unit.routines["DATA_SECTION"].private_names
    if name not in hidden:
        hidden[name] = replace(unit.members.pop(name), key=unit.declarations.pop(name))


def _model_variable(node: syntax.ModelDeclaration, in_parameter_section: bool) -> Variable:
    value_type = type_of_keyword(node.keyword, in_parameter_section)
    if in_parameter_section and node.keyword.startswith((*ESTIMATED, *REPORTED, "objective_")):
        estimated = node.keyword.startswith(ESTIMATED)
        return Variable(None, node.name, type=value_type, keyword=node.keyword, estimated=estimated)
    return Variable(None, node.name, type=value_type, unallocated=len(node.arguments) < 2 * value_type.rank)


def is_objective(variable: Variable) -> bool:
    return variable.keyword.startswith("objective")


def read_objective(emitter: Emitter) -> Code:
    for variable in emitter.unit.members.values():
        if is_objective(variable):
            return emitter.read(variable)
    raise Untranslatable("there is no objective_function_value. Declare one")


def emit_declaration(emitter: Emitter, node: syntax.ModelDeclaration) -> None:
    """Write the line that reads, allocates or registers an object."""
    unit, step, model, keyword = emitter.unit, emitter.step, emitter.model, node.keyword
    hidden = emitter.routine.private_names.get(node.name)
    variable = hidden or unit.members[node.name]
    step.writes.add(variable)
    step.binds.add(variable)
    if keyword.startswith("init_") or variable.keyword:
        step.writes.add(ESSENTIAL)
    clashes = any(other.code == variable.code for other in unit.members.values() if other.name != node.name)
    first_declaration = hidden.key if hidden else unit.declarations[node.name]
    if clashes or first_declaration is not node:
        step.writes.add(ESSENTIAL)
        raise Untranslatable(f"{node.name} has the name of another object. Rename it")
    if variable.type == UNKNOWN or keyword == "init_table" or keyword.startswith("random_effects_b"):
        step.writes.add(ESSENTIAL)
        raise Untranslatable(f"{keyword} is not translated. Write the model with ADMB's plain numbers and arrays")

    name = quote(node.name)
    if keyword == "normal_prior":
        step.omission = "it only declares what an assignment adds to the objective"
    elif keyword == "objective_function_value":
        emitter.write(f"{model}.objective_function_value({name})")
    elif keyword.startswith(REPORTED):
        emitter.write(f"{model}.sdreport({name}, {emitter.construct(variable.type, node.arguments).text})")
    elif variable.keyword:
        emitter.write(
            f"{model}.parameter({comma_separated(name, *_parameter_arguments(emitter, node, variable.type))})"
        )
    elif keyword.startswith("init_"):
        empty = emitter.construct(variable.type, node.arguments).text
        options = ["line=True"] if keyword == "init_line_adstring" else []
        emitter.write(f"{model}.read({comma_separated(name, _PYTHON_TYPES.get(empty, empty), *options)})")
    elif variable.type.scalar and len(node.arguments) == 1:
        store(emitter, emitter.refer(variable), emitter.emit(node.arguments[0]))
    else:
        emitter.write(f"{variable.code} = {emitter.construct(variable.type, node.arguments).text}")


def _parameter_arguments(emitter: Emitter, node: syntax.ModelDeclaration, value_type: ValueType) -> list[Code | str]:
    """Return what follows the name in a call of `parameter`: an array of its shape, its bounds and its phase."""
    if not node.name[0].isalpha() or value_type.base != "double":
        raise Untranslatable("a parameter must be real, with a name that begins with a letter. Change it")
    bounded = "bounded" in node.keyword
    indices = node.arguments[: 2 * value_type.rank]
    values = [emitter.emit_number(item) for item in node.arguments[2 * value_type.rank :]]
    if bounded and value_type.rank == len(node.arguments) == 1:  # The rows of a matrix of limits are the elements.
        values = [emitter.emit_number(node.arguments[0])]
        shape = emitter.call("vector", f"{values[0].text}.first", f"{values[0].text}.last")
    else:
        shape = emitter.construct(value_type, indices)
    fields = ["lower", "upper", "phase"] if bounded else ["phase"]
    if bounded and len(values) == 1 and values[0].type.rank:
        fields = ["limits"]
    elif len(indices) != 2 * value_type.rank or len(values) not in (len(fields) - 1, len(fields)):
        raise Untranslatable(f"this form of {node.keyword} is not translated. Give its indices, bounds and phase")
    options = [f"{field}={value.text}" for field, value in zip(fields, values, strict=False)]
    if "_dev_" in node.keyword:
        options.append("dev=True")
    if node.keyword.startswith("random_"):
        options.append("random=True")
    return [shape, *options]


def emit_initial_value(emitter: Emitter, node: InitialValue) -> None:
    emitter.step.writes.add(ESSENTIAL)
    variable = emitter.lookup(node.name)
    if variable is None or not variable.estimated:
        raise Untranslatable(f"{node.name} is not a parameter. Set it in the PRELIMINARY_CALCS_SECTION")
    emitter.write(f"{emitter.model}.set_initial_value({quote(node.name)}, {emitter.emit_number(node.value).text})")
