"""Loop-invariant code motion, which XLA does not do on a CPU: what depends on the data alone is computed once."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend import core

from runrecon.jaxtools.jaxprs import Equation, as_function, interpret, split_constants

RECOMPUTED = frozenset({"broadcast_in_dim"})  # Cheaper to do again than to keep


def hoisted(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Return the function for arguments like the examples, having computed now all that depends on none of them."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, constants = split_constants(closed)
    before_loop: list[Equation] = []
    in_loop: list[Equation] = []

    def place(_: int, equation: Equation, varying: list[bool]) -> list[bool]:
        varies = bool(equation.effects) or any(varying)
        if not varies:
            before_loop.append(equation)
        if varies or equation.primitive.name in RECOMPUTED:
            in_loop.append(equation)
        return [varies] * len(equation.outvars)

    interpret(closed, [True] * len(jaxpr.invars), place, constant=lambda _: False)

    defined = {*jaxpr.invars, *(variable for equation in in_loop for variable in equation.outvars)}
    used = [*(atom for equation in in_loop for atom in equation.invars), *jaxpr.outvars]
    invariants = [variable for variable in _distinct_variables(used) if variable not in defined]
    prologue = core.ClosedJaxpr(jaxpr.replace(invars=[], eqns=before_loop, outvars=invariants), constants)
    values = core.jaxpr_as_fun(prologue)()
    return as_function(core.ClosedJaxpr(jaxpr.replace(constvars=invariants, eqns=in_loop), values), results)


def _distinct_variables(atoms: Iterable[core.Var | core.Literal]) -> list[core.Var]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))
