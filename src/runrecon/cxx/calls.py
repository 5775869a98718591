"""Calls of functions and methods: which one is meant, and how its arguments are passed.

Python cannot pass a number by reference, so a function returns those that it changes, and the caller assigns them.
Where that would differ from C++, as the function also reaches the number in another way, it gets an instance of its own
in which the parameter is an alias.
"""

from collections.abc import Sequence
from dataclasses import replace

from runrecon.cxx import overloads, syntax
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.evaluation_order import emit_arguments
from runrecon.cxx.ir import Alias, Code, Routine, Untranslatable, comma_separated
from runrecon.cxx.syntax import Expression
from runrecon.cxx.value_types import VOID


def call_function(emitter: Emitter, name: str, nodes: Sequence[Expression], value_is_used: bool = True) -> Code:
    """Return a call of the model's or the library's function of this name."""
    functions, wording = emitter.dialect.functions, emitter.dialect.wording
    if name not in emitter.unit.functions:
        unqualified = name.rpartition("::")[2]
        intrinsic = functions.intrinsics.get(unqualified)
        code = intrinsic(emitter, unqualified, nodes) if intrinsic else None
        if code:
            return code
        if name not in functions.library:
            raise _unknown_function(emitter, name)
    if name in emitter.unit.unparsed_functions:
        raise Untranslatable(f"{wording.file_scope} has a {name} that cannot be read. Write it as a {wording.function}")
    arguments = emit_arguments(emitter, nodes)
    callee = resolve_overload(emitter, name, arguments)
    if callee:
        return _call_routine(emitter, callee, arguments, value_is_used)
    return functions.library[name].emit(emitter, name, arguments, value_is_used)


def _unknown_function(emitter: Emitter, name: str) -> Untranslatable:
    for pattern, reason in emitter.dialect.functions.refusals:
        if pattern.fullmatch(name):
            return Untranslatable(reason.format(name=name))
    wording = emitter.dialect.wording
    return Untranslatable(
        f"{name} is not a function or an array of this model, nor among the functions of {wording.library} that are "
        f"translated. Write it as a {wording.function}, or put the file that defines it beside {wording.main_file}"
    )


def call_method(emitter: Emitter, node: Expression, name: str, nodes: Sequence[Expression]) -> Code:
    """Return the value of a call of the object's method. Any lines of its own are written at once."""
    methods = emitter.dialect.methods
    shape_query = None if nodes else methods.shape_queries.get(name)
    variable = emitter.variable_of(node)
    if shape_query and variable and variable.type.rank:
        code = shape_query(emitter, emitter.refer(variable), name)
        if code:
            emitter.step.shape_reads.add(variable)
            return code
    owner = emitter.emit(node)
    rule = methods.rules.get((owner.type.category, name))
    code = None
    if shape_query and owner.type.rank:
        code = shape_query(emitter, owner, name)
    elif rule:
        code = rule(emitter, owner, name, nodes)
    if code is None:
        raise Untranslatable(f"the method {name} of a {owner.type} is not translated. Write it out as a loop")
    return code


def resolve_overload(emitter: Emitter, name: str, codes: Sequence[Code]) -> Routine | None:
    """Return the model's function that C++ would call, or None if that is one of the library's."""
    unit, tables = emitter.unit, emitter.dialect.functions
    defined = unit.functions.get(name, [])
    # A member function hides all others of its name, while a free one stands beside the library's.
    members = [function for function in defined if function.member and emitter.routine.sees_members]
    functions = members or [function for function in defined if not function.member]
    if not functions and name in tables.library:
        return None
    arguments = [
        overloads.Argument(code.type, tables.is_derived(emitter, code), bool(code.part or code.may_alias))
        for code in codes
    ]
    preferred = [function for function in functions if not tables.is_fallback(function)]
    ours = overloads.model_candidates(unit, preferred, arguments)
    if not ours:
        ours = overloads.model_candidates(unit, functions, arguments)
    theirs = [] if members else overloads.library_candidates(tables.prototypes.get(name, ()), arguments)
    if any(all(candidate.beats(other) for other in ours) for candidate in theirs):
        if name not in tables.library:
            raise Untranslatable(
                f"{emitter.library} has a {name} too, which C++ prefers for these arguments and which is not "
                "translated. Give yours another name"
            )
        if ours:
            emitter.step.warnings.add("overload")
        return None
    chosen = overloads.best(ours)
    if chosen and chosen.function:
        return unit.instantiate(chosen.function, chosen.type_arguments)
    shown = f"({', '.join(str(code.type) for code in codes)})"
    if ours:
        raise Untranslatable(f"more than one {name} fits {shown} equally well. Give the arguments the types of one")
    similar = [function for function in functions if _takes_same_ranks(emitter, function, codes)]
    if len(similar) == 1:  # Passing each argument will tell what is wrong with it, if anything is.
        return unit.instantiate(similar[0], {})
    if name in tables.library and not members:
        return None
    raise Untranslatable(f"no {name} takes {shown}. Correct the call")


def assign_returned(emitter: Emitter, call: Code, changed: list[Code], value_is_used: bool) -> Code:
    """Write the assignment of the arguments that a call returns after its value, and return that value."""
    if not changed:
        return call
    for argument in changed:
        if argument.root:
            emitter.unit.found.native.add(emitter.note_write(argument, rebinds=True))
        elif argument.may_alias:
            raise Untranslatable("an argument that the function changes is not a plain variable. Pass it one")
    targets = [argument.text if argument.root else "_" for argument in changed]
    value = ""
    if call.type != VOID:
        value = emitter.new_temporary() if value_is_used else ""
        targets.insert(0, value or "_")
    emitter.write(f"{comma_separated(*targets)} = {call.text}")
    return replace(call, text=value)


def _takes_same_ranks(emitter: Emitter, function: syntax.Function, codes: Sequence[Code]) -> bool:
    if function.type_parameters or not overloads.accepts_count(function, len(codes)):
        return False
    types = [emitter.unit.resolve(item.type, dimensions=len(item.lengths)) for item in function.parameters]
    return all(
        wanted.rank == code.type.rank and wanted.numeric == code.type.numeric
        for wanted, code in zip(types, codes, strict=False)
    )


def _call_routine(emitter: Emitter, callee: Routine, given: list[Code], value_is_used: bool) -> Code:
    function = callee.source
    assert isinstance(function, syntax.Function)
    given = given + [emitter.emit(item.value) for item in function.parameters[len(given) :] if item.value]
    aliases = _aliases(emitter, callee, given)
    if aliases:
        callee = emitter.unit.instantiate(function, callee.type_arguments, aliases)
    arguments = [_pass_argument(emitter, callee, i, code) for i, code in enumerate(given)]
    emitter.note_call(callee, value_is_used)
    text = f"{callee.name}({comma_separated(emitter.model, *arguments)})"
    may_alias = frozenset([callee.return_value] if callee.result.rank else [])
    call = Code(text, callee.result, native=True, may_alias=may_alias)
    returned = [arguments[i] for i in emitter.facts.returned_arguments.get(callee.key, ())]
    return assign_returned(emitter, call, returned, value_is_used)


def _aliases(emitter: Emitter, callee: Routine, given: list[Code]) -> dict[int, Alias]:
    """Return the numbers that are passed by reference, and that the function also reaches in another way."""
    facts = emitter.facts
    changed = facts.changed_arguments.get(callee.key, ())
    writes = facts.writes.get(callee.key, frozenset())
    reads = facts.reads.get(callee.key, frozenset())
    by_reference = [i for i, code in enumerate(given) if _is_by_reference(emitter, callee, i, code)]
    aliases: dict[int, Alias] = {}
    for i in by_reference:
        code = given[i]
        if code.type.rank or code.root is None:
            continue
        overlapping = [j for j in by_reference if j != i and facts.overlap(given[j].storage, code.storage)]
        reached_by_name = facts.overlap(writes | reads if i in changed else writes, code.storage)
        if not (reached_by_name or any(j in changed or i in changed for j in overlapping)):
            continue
        identical = [j for j in overlapping if j < i and given[j].text == code.text and j not in aliases]
        if code.part == "element" and all(code.element_of):
            aliases[i] = None
        elif code.root.shared:
            aliases[i] = code.root
        elif identical:
            aliases[i] = identical[0]
    return aliases


def _pass_argument(emitter: Emitter, callee: Routine, position: int, code: Code) -> Code:
    facts = emitter.facts
    wanted, parameter = callee.parameter_types[position], callee.parameter(position)
    is_changed = position in facts.changed_arguments.get(callee.key, ())
    emitter.check_derivatives_kept(code, wanted)
    if position in callee.aliases and callee.aliases[position] is None:
        element_view = emitter.dialect.copying.element_view
        if element_view is None:
            raise Untranslatable("the function reaches this element in two ways. Pass it a copy")
        code = replace(code, text=element_view(emitter, code), type=replace(wanted, rank=1), part="slice")
    else:
        by_reference = _is_by_reference(emitter, callee, position, code)
        if code.part and not (wanted.rank or by_reference):  # C++ makes a temporary.
            code = replace(code, root=None, part="")
        # A copy is made only where the function could tell it from the original.
        is_passed_on = any(parameter in sources for sources in facts.sharing.values())
        source_is_changed = facts.overlap(facts.writes.get(callee.key, ()), code.storage)
        needs_copy = not by_reference and (is_changed or is_passed_on or source_is_changed)
        code = emitter.convert(code, wanted, initializes=needs_copy)
    if code.type.rank:
        emitter.note_sharing(parameter, code)
        if is_changed:
            emitter.note_write_through(code)
    return code


def _is_by_reference(emitter: Emitter, callee: Routine, position: int, code: Code) -> bool:
    """Return whether the function works on the argument's own storage, and not on a copy."""
    assert isinstance(callee.source, syntax.Function)
    declared, wanted = callee.source.parameters[position].type, callee.parameter_types[position]
    if not wanted.numeric:
        return True
    if wanted != code.type:
        return False
    if wanted.rank:
        return declared.reference or not emitter.dialect.copying.is_deep(code.type, wanted)
    if declared.name in emitter.dialect.types.proxies:
        return True
    # A const reference to an owning number is given a copy of a proxy, such as an element.
    copied = declared.constant and wanted.owning and not code.type.owning
    return declared.reference and not copied
