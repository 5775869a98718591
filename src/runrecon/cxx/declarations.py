"""The declarations of C++: parameters, local variables and globals."""

from collections.abc import Hashable
from dataclasses import replace

from runrecon.cxx import syntax
from runrecon.cxx.dialect import Dialect
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.ir import ONLY_PRINTS, Alias, Code, Untranslatable, Variable, literal
from runrecon.cxx.syntax import Declarator, Expression
from runrecon.cxx.value_types import OUTPUT, STRING, UNKNOWN, ValueType, resolve


def new_variable(
    dialect: Dialect[Emitter], item: Declarator, key: Hashable, type_arguments: dict[str, ValueType]
) -> Variable:
    """Return the variable that is so declared, as yet without a name in Python."""
    names = {**dialect.types.names, **type_arguments} if type_arguments else dialect.types.names
    value_type = resolve(item.type, names, len(item.lengths))
    lacks_bounds = len(item.arguments) in range(0, 2 * value_type.rank, 2)
    return Variable(
        key,
        item.name,
        type=value_type,
        unallocated=item.value is None and not item.lengths and lacks_bounds,
        reference=item.type.reference or item.type.name in dialect.types.proxies,
    )


def declare_parameters(emitter: Emitter) -> None:
    """Put the routine's parameters in scope."""
    routine, scope = emitter.routine, emitter.scopes[0]
    scope.update({variable.name: variable for variable in routine.parameters})
    if not isinstance(routine.source, syntax.Function):
        return
    for i, item in enumerate(routine.source.parameters):
        variable = new_variable(emitter.dialect, item, routine.parameter(i).key, routine.type_arguments)
        variable = replace(variable, code=emitter.local_name(item.name or "unused", variable.key), unallocated=False)
        scope[item.name or str(i)] = variable
        routine.parameters.append(variable)
        if not variable.type.differentiable:
            emitter.unit.found.native.add(variable)
    for position, alias in routine.aliases.items():
        _declare_alias(emitter, position, alias)


def _declare_alias(emitter: Emitter, position: int, alias: Alias) -> None:
    """Make a parameter's name stand for what it refers to. An element arrives as a view, with the index 0."""
    parameters = emitter.routine.parameters
    variable = parameters[position]
    if alias is None:
        parameters[position] = replace(variable, type=replace(variable.type, rank=1), reference=False)
        referent = replace(variable, code=f"{variable.code}[0]", element_of=(variable.code, "0"))
    else:
        referent = parameters[alias] if isinstance(alias, int) else alias
    emitter.scopes[0][f"{position} itself"] = variable  # Its name in Python stays taken.
    emitter.scopes[0][variable.name] = referent


def variable_for(emitter: Emitter, item: Declarator, shared: bool = False) -> Variable:
    """Return the variable of a declarator, without putting it in scope. A shared one is there already."""
    existing = emitter.lookup(item.name) if shared else None
    if existing:
        return existing
    routine = emitter.routine
    variable = new_variable(emitter.dialect, item, (routine.key, id(item)), routine.type_arguments)
    return replace(variable, code=emitter.local_name(item.name, variable.key))


def declare(emitter: Emitter, item: Declarator, shared: bool) -> None:
    """Write the initialization of one variable, and put it in scope."""
    variable = variable_for(emitter, item, shared)
    node = item.value
    if node is None and len(item.arguments) == 1 and (variable.type.numeric or variable.type == STRING):
        node = item.arguments[0]
    if item.type.static and not (shared or item.type.constant):
        raise Untranslatable(f"a static variable outlives the evaluation. {emitter.dialect.wording.static_remedy}")
    value = _initial_value(emitter, item, variable.type, node)
    is_auto = item.type.name == "auto"
    if is_auto:
        variable = replace(variable, type=value.type)
    else:
        emitter.check_derivatives_kept(value, variable.type)

    is_reference = variable.reference and value.type == variable.type
    if is_reference and value.part == "name" and value.root:
        emitter.scopes[-1][item.name] = value.root
        emitter.step.omission = "it only gives a second name"
        return
    copies_proxy = is_auto and value.type.differentiable and not value.type.owning  # The copy is still the element.
    if (is_reference or copies_proxy) and value.type.scalar and value.storage:
        raise Untranslatable("a reference to an element has no translation. Write the element itself")
    value = emitter.convert(value, variable.type, initializes=not is_reference)

    if node is None and variable.type.numeric and variable.type.differentiable and not (shared or variable.unallocated):
        emitter.step.uninitialized.add(variable)
    if not shared:
        emitter.scopes[-1][item.name] = variable
    _note_initialization(emitter, variable, value)
    if variable in emitter.facts.used or (node is not None and variable.type != OUTPUT) or variable.type.rank:
        emitter.write(f"{variable.code} = {value.text}")
    elif variable.type == OUTPUT:
        emitter.step.omission = ONLY_PRINTS
    emitter.flush_increments()


def _note_initialization(emitter: Emitter, variable: Variable, value: Code) -> None:
    emitter.step.writes.add(variable)
    emitter.step.binds.add(variable)
    if variable.type.rank and value.storage:  # The two share their elements.
        emitter.note_sharing(variable, value)
        if variable in emitter.facts.modified:
            emitter.step.reads.add(variable)
            emitter.note_write_through(value)
    if value.native:
        emitter.unit.found.native.add(variable)


def _initial_value(emitter: Emitter, item: Declarator, wanted: ValueType, node: Expression | None) -> Code:
    types = emitter.dialect.types
    if wanted == UNKNOWN and (item.type.name != "auto" or node is None):
        what = "a pointer" if item.type.pointer else f"the type {item.type.name}"
        raise Untranslatable(f"{what} has no translation. Use {emitter.library}'s numbers and arrays")
    if wanted.rank and item.lengths:
        if types.c_array is None:
            raise Untranslatable(f"an array of C has no translation. Use {emitter.library}'s arrays")
        values = node.parts if node and node.form == "list" and wanted.rank == 1 else ()
        if not values and (node or None in item.lengths):
            raise Untranslatable("this way to fill an array of C has no translation. Assign each element")
        lengths = [emitter.emit_index(length) if length else literal(len(values)) for length in item.lengths]
        return types.c_array(emitter, wanted, lengths, values)
    if node is None:
        return emitter.construct(wanted, item.arguments)
    if wanted.rank == 1 and node.form == "string" and types.from_string:
        return types.from_string(emitter, wanted, node)
    return emitter.emit(node)
