"""Calls of the model's own functions: which one is meant, and how its arguments are passed."""

from collections.abc import Sequence
from dataclasses import replace

from runrecon.admb.porting import kinds, overloads, signatures
from runrecon.admb.porting.ordering import Ordering
from runrecon.admb.porting.scope import Code, Untranslatable, joined, kind_of
from runrecon.admb.porting.steps import Alias, Routine
from runrecon.cxx import syntax


class OwnCalls(Ordering):
    def overload(self, name: str, codes: Sequence[Code]) -> Routine | None:
        """The model's function that C++ would call, or None if that is one of ADMB's."""
        functions = self.unit.functions.get(name, [])
        # A FUNCTION hides all others of its name, while one of the GLOBALS_SECTION stands beside ADMB's.
        members = [function for function in functions if function.member and self.sees_members]
        functions = members or [function for function in functions if not function.member]
        if not functions and name in signatures.LIBRARY:
            return None
        arguments = [self._argument(code) for code in codes]
        # A model with random effects may have each function twice, with a copy in the types of their derivatives.
        ours = overloads.own_candidates([item for item in functions if not _is_for_effects(item)], arguments)
        ours = ours or overloads.own_candidates(functions, arguments)
        theirs = [] if members else overloads.library_candidates(name, arguments)
        if any(all(candidate.beats(other) for other in ours) for candidate in theirs):
            if name not in signatures.LIBRARY:
                raise Untranslatable(
                    f"ADMB has a {name} too, which C++ prefers for these arguments and which is not translated. Give "
                    "yours another name"
                )
            if ours:
                self.step.cautions.add("overload")
            return None
        chosen = overloads.best(ours)
        if chosen and chosen.function:
            return self.unit.routine(chosen.function, chosen.types)
        shown = f"({', '.join(str(code.kind) for code in codes)})"
        if ours:
            raise Untranslatable(f"more than one {name} fits {shown} equally well. Give the arguments the types of one")
        alike = [item for item in functions if overloads.takes(item, len(codes)) and _has_ranks(item, codes)]
        if len(alike) == 1:  # Passing each argument will tell what is wrong with it, if anything is.
            return self.unit.routine(alike[0], {})
        if name in signatures.LIBRARY and not members:
            return None
        raise Untranslatable(f"no {name} takes {shown}. Correct the call")

    def _argument(self, code: Code) -> overloads.Argument:
        root = code.root if code.part == "name" else None
        declaration = self.unit.objects.get(root.name) if root and root == self.unit.members.get(root.name) else None
        wrapped = declaration is not None and (code.kind.variable or declaration.keyword.startswith("init_"))
        return overloads.Argument(code.kind, wrapped, bool(code.part or code.others))

    def own(self, routine: Routine, given: list[Code], wanted: bool) -> Code:
        """The call. Without `wanted`, its value is thrown away."""
        source, step, facts = routine.source, self.step, self.facts
        assert isinstance(source, syntax.Function)
        given = given + [self.code(item.value) for item in source.parameters[len(given) :] if item.value]
        if aliases := self._aliases(routine, given):
            routine = self.unit.routine(source, routine.types, aliases)
        arguments = [self._passed(routine, i, code) for i, code in enumerate(given)]
        step.calls.add(routine)
        step.writes |= facts.writes.get(routine.key, frozenset())
        if wanted:
            step.reads.add(routine.returned)
        others = frozenset([routine.returned] if routine.result.rank else [])
        code = Code(f"{routine.name}({joined(self.m, *arguments)})", routine.result, plain=True, others=others)
        return self.returning(code, [arguments[i] for i in facts.outs.get(routine.key, ())], wanted)

    def _aliases(self, routine: Routine, given: list[Code]) -> dict[int, Alias]:
        """The numbers that are passed by reference, and that the function also reaches in another way."""
        facts, key = self.facts, routine.key
        changed = facts.changed.get(key, ())
        writes, reads = facts.writes.get(key, frozenset()), facts.reads.get(key, frozenset())
        bound = [i for i, code in enumerate(given) if _is_bound(routine, i, code)]
        found: dict[int, Alias] = {}
        for i in bound:
            code = given[i]
            if code.kind.rank or code.root is None:
                continue
            twins = [j for j in bound if j != i and facts.overlap(given[j].memory, code.memory)]
            by_name = facts.overlap(writes | reads if i in changed else writes, code.memory)
            if not (by_name or any(j in changed or i in changed for j in twins)):
                continue
            same = [j for j in twins if j < i and given[j].text == code.text and j not in found]
            if code.part == "element" and all(code.within):
                found[i] = None
            elif code.root.shared:
                found[i] = code.root
            elif same:
                found[i] = same[0]
        return found

    def _passed(self, routine: Routine, position: int, code: Code) -> Code:
        key, kind, parameter = routine.key, routine.kinds[position], routine.parameter(position)
        changed = position in self.facts.changed.get(key, ())
        self.require_value(code, kind)
        if routine.aliases.get(position, position) is None:
            array, index = code.within
            view = f"{array}[{self.call('span', index, index).text}].shift(0)"
            code = replace(code, text=view, kind=replace(kind, rank=1), part="slice")
        else:
            passed_on = any(parameter in sources for sources in self.facts.sharing.values())
            changes_source = self.facts.overlap(self.facts.writes.get(key, ()), code.memory)
            if not (kind.rank or _is_bound(routine, position, code)) and code.part:  # C++ makes a temporary.
                code = replace(code, root=None, part="")
            code = self.converted(code, kind, copy=changed or passed_on or changes_source)
        if code.kind.rank:
            self.share(parameter, code)
            if changed:
                self.change_through(code)
        return code

    def returning(self, code: Code, outs: list[Code], wanted: bool) -> Code:
        """Python cannot pass a number by reference, so a function returns those that it changes."""
        if not outs:
            return code
        for out in outs:
            if out.root:
                self.change(out, anew=True)
                self.unit.found.plain.add(out.root)
            elif out.others:
                raise Untranslatable("an argument that the function changes is not a plain variable. Pass it one")
        result = [] if code.kind == kinds.VOID else [self.temporary() if wanted else "_"]
        self.step.code.append(f"{joined(*result, *(out.text if out.root else '_' for out in outs))} = {code.text}")
        return replace(code, text=result[0] if wanted and result else "")


def _is_for_effects(function: syntax.Function) -> bool:
    return any(item.type.name.startswith("df1b2") for item in function.parameters)


def _has_ranks(function: syntax.Function, codes: Sequence[Code]) -> bool:
    wanted = [kind_of(item.type, {}, len(item.lengths)) for item in function.parameters]
    return not function.type_parameters and all(
        kind.rank == code.kind.rank and kind.numeric == code.kind.numeric
        for kind, code in zip(wanted, codes, strict=False)
    )


def _is_bound(routine: Routine, position: int, code: Code) -> bool:
    """Whether the function works on the argument's own memory, and not on a copy."""
    assert isinstance(routine.source, syntax.Function)
    declared, kind = routine.source.parameters[position].type, routine.kinds[position]
    if not kind.numeric:
        return True
    if kind != code.kind:
        return False
    if kind.rank or declared.name == "prevariable":
        return True
    # A const dvariable& is given a copy of an element, since that is only a prevariable.
    copied = declared.constant and kind.name == "dvariable" and code.kind.name != "dvariable"
    return declared.reference and not copied
