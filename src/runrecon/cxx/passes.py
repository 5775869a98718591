"""The passes over a file, which are repeated until the facts that they yield reach a fixed point."""

from collections.abc import Callable

from runrecon.cxx import limits
from runrecon.cxx.dataflow import gather_facts
from runrecon.cxx.dialect import Dialect
from runrecon.cxx.emitter import Emitter
from runrecon.cxx.expressions import emit_expression
from runrecon.cxx.ir import Facts, Routine, Unit
from runrecon.cxx.statements import StatementEmitter


def to_fixed_point(one_pass: Callable[[Facts], Unit]) -> Unit:
    """Return the unit of the first pass that finds just the facts that it was given.

    Args:
        one_pass: It makes a unit with the facts, declares its routines and shared variables, and calls `emit_unit`.
    """
    facts = Facts()
    for _ in range(limits.PASSES):
        unit = one_pass(facts)
        if unit.found == facts:
            return unit
        facts = unit.found
    raise limits.LimitError("its functions pass references along too long a chain. Shorten it.")


def emit_unit(unit: Unit, dialect: Dialect[Emitter], fit: list[Routine], report: list[Routine]) -> None:
    """Translate every routine, also the instances that arise on the way, and gather the facts for the next pass.

    Args:
        fit: The routines that a fit runs, in order. The last is the objective.
        report: Those that run afterwards.
    """
    done = 0
    while done < len(unit.routines):
        pending = list(unit.routines.values())[done:]
        for routine in pending:
            StatementEmitter(new_emitter(unit, routine, dialect)).emit_routine()
        done += len(pending)
    gather_facts(unit.found, list(unit.routines.values()), fit, report)


def new_emitter(unit: Unit, routine: Routine, dialect: Dialect[Emitter]) -> Emitter:
    return Emitter(unit, routine, dialect, emit_expression)
