"""Computing once, before a loop, what a function in it takes from the data alone. XLA does not do so on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core


def hoisted(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """The function, for arguments like the examples, with every step that none of them bears on done now."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, now, later = closed.jaxpr, [], []
    varying, repeated = set(jaxpr.invars), set()
    for step in jaxpr.eqns:
        if step.effects or not varying.isdisjoint(_variables(step.invars)):
            varying.update(step.outvars)
        else:
            now.append(step)
            if step.primitive.name != "broadcast_in_dim":  # That is cheaper to do again than to keep.
                continue
            repeated.update(step.outvars)
        later.append(step)
    wanted = [*(atom for step in later for atom in step.invars), *jaxpr.outvars]
    kept = [atom for atom in dict.fromkeys(_variables(wanted)) if atom not in varying and atom not in repeated]
    values = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr.replace(invars=[], eqns=now, outvars=kept), closed.consts))()
    rest = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr.replace(constvars=kept, eqns=later), values))
    return lambda *arguments: jax.tree.unflatten(jax.tree.structure(shapes), rest(*jax.tree.leaves(arguments)))


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]
