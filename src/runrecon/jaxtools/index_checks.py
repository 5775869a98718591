"""Evaluating a jaxpr while watching its indices."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from runrecon.compiling.index_sites import Plan, Sites, bodies, extents, index_inputs, scan_carry
from runrecon.compiling.jaxprs import opened
from runrecon.compiling.options import ONCE, compiled_with

# A value v from out of range is replaced by a v + b for each (a, b) in turn. The first changes nothing.
DISTURBANCES = np.array([(1, 0), (0.9, 0), (1, 1), (0, 0), (0, 0.5), (-1, -1), (1e3, 1e3)])
MOST_TURNS = 100_000  # A disturbed while_loop might never end.
_NEUTRAL = {"scatter-add": 0, "scatter-sub": 0, "scatter-mul": 1}

Strays = dict[int, Array]  # By site: 1 if an index was out of range, that index, and the length of its axis


def strays(sites: Sites, inputs: list[Array]) -> Array:
    """A row for each site, as in `Strays`."""
    found = _Watch(sites).run(sites.jaxpr, sites.plan, inputs)[1]
    return jnp.stack([found[number] for number in range(len(sites.sites))])


@compiled_with(ONCE)
def matters(sites: Sites, inputs: list[Array], number: Array) -> Array:
    """Whether the results depend on what one site does out of range. They do not if it is masked afterwards."""

    def results(disturbance: Array) -> Array:
        outputs = _Watch(sites, number, disturbance).run(sites.jaxpr, sites.plan, inputs)[0]
        return jnp.concatenate([jnp.ravel(output) for output in outputs[: sites.results]])

    values = lax.map(results, DISTURBANCES)
    return jnp.any(jnp.isfinite(values[1:]) & (values[1:] != values[0]))


def _nothing(plans: list[Plan]) -> Strays:
    found: Strays = {}
    for item in (item for plan in plans for item in plan.values()):
        found |= {item: jnp.zeros(3, int)} if isinstance(item, int) else _nothing(item)
    return found


def _merged(first: Strays, second: Strays) -> Strays:
    return first | {n: jnp.where(first[n][0], first[n], row) if n in first else row for n, row in second.items()}


@dataclass
class _Watch:
    sites: Sites
    disturbed: Array | None = None
    disturbance: Any = None

    def run(self, closed: Any, plan: Plan, inputs: Any) -> tuple[list[Any], Strays]:
        jaxpr, constants = opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        found: Strays = {}
        selected = set()

        def read(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for position, step in enumerate(jaxpr.eqns):
            if not step.outvars:  # Such as jax.debug.print
                continue
            given, item, name = read(step.invars), plan.get(position), step.primitive.name
            if isinstance(item, list) or (bodies(step) and name not in ("jit", "scan", "cond")):
                method = {"scan": self._scan, "cond": self._cond, "while": self._while}.get(name, self._call)
                outputs, more = method(step, item if isinstance(item, list) else [{}], given)
            else:
                outputs, more = step.primitive.bind(*given, **step.params), {}
                outputs = outputs if step.primitive.multiple_results else [outputs]
            if isinstance(item, int):
                chosen = not isinstance(step.invars[-1], Literal) and step.invars[-1] in selected
                outputs[0], more[item] = self._index(step, item, given, outputs[0], chosen)
            if name == "select_n" or step.params.get("name") == "_where":
                selected.update(step.outvars)
            found = _merged(found, more)
            values.update(zip(step.outvars, outputs, strict=True))
        return read(jaxpr.outvars), found

    def _index(self, step: Any, number: int, given: list[Any], result: Array, chosen: bool) -> tuple[Array, Array]:
        name, (sizes, widths), indices = step.primitive.name, extents(step), given[index_inputs(step) or slice(0)]
        starts = (jnp.stack(indices) if name.startswith("dynamic") else jnp.asarray(indices[0])).astype(int)
        beyond = (starts > sizes - widths) | ((starts < 0) & (not self.sites.sites[number].labels))
        # JAX has added the length to a negative index by now.
        meant, first = jnp.where(starts < 0, starts - sizes, starts + widths - 1), jnp.argmax(beyond)
        row = jnp.stack([jnp.any(beyond), meant.ravel()[first], jnp.asarray(sizes)[first % sizes.size]])
        if self.disturbed is None:
            return result, row
        spoiled = jnp.any(beyond, axis=-1)
        if name == "gather":
            spoiled = _spread(spoiled, result.shape, step.params["dimension_numbers"].offset_dims)
        elif name.startswith("scatter"):
            lost = _spread(spoiled, jnp.shape(given[2]), step.params["dimension_numbers"].update_window_dims)
            spoiled = jnp.any(lost & (given[2] != _NEUTRAL[name]) if name in _NEUTRAL else lost)
            if name == "scatter" and chosen:  # x.at[i].set(jnp.where(valid, new, x[i])) puts back what it read.
                clipped = step.primitive.bind(*given, **(step.params | {"mode": lax.GatherScatterMode.CLIP}))
                spoiled &= jnp.any(clipped != result)
        factor, shift = self.disturbance
        other = (jnp.nan_to_num(result.astype(float), posinf=1, neginf=-1) * factor + shift).astype(result.dtype)
        spoiled &= (self.disturbed == number) & ((factor != 1) | (shift != 0))
        return jnp.where(spoiled, other, result), row

    def _call(self, step: Any, plans: list[Plan], given: list[Any]) -> tuple[list[Any], Strays]:
        return self.run(bodies(step)[0], plans[0], given)

    def _cond(self, step: Any, plans: list[Plan], given: list[Any]) -> tuple[list[Any], Strays]:
        def branch(body: Any, plan: Plan) -> tuple[list[Any], Strays]:
            outputs, found = self.run(body, plan, given[1:])
            return outputs, _nothing(plans) | found

        return lax.switch(given[0], [partial(branch, *pair) for pair in zip(bodies(step), plans, strict=True)])

    def _scan(self, step: Any, plans: list[Plan], given: list[Any]) -> tuple[list[Any], Strays]:
        start, stop = scan_carry(step)

        def turn(state: Any, row: Any) -> Any:
            outputs, found = self.run(bodies(step)[0], plans[0], [*given[:start], *state[0], *row])
            return (outputs[: stop - start], _merged(state[1], found)), outputs[stop - start :]

        first, rows = (given[start:stop], _nothing(plans)), given[stop:]
        (carry, found), stacked = lax.scan(turn, first, rows, step.params["length"], step.params["reverse"])
        return carry + stacked, found

    def _while(self, step: Any, plans: list[Plan], given: list[Any]) -> tuple[list[Any], Strays]:
        (test, body), (start, stop) = (
            bodies(step),
            np.cumsum([step.params["cond_nconsts"], step.params["body_nconsts"]]),
        )

        def tested(carry: list[Any], found: Strays, turns: Any) -> Any:
            (going,), more = self.run(test, plans[0], [*given[:start], *carry])
            return going & ((turns < MOST_TURNS) | (self.disturbed is None)), carry, _merged(found, more), turns

        def turn(state: Any) -> Any:
            going, before, found, turns = state
            carry, more = self.run(body, plans[1], [*given[start:stop], *before])
            if jnp.ndim(going):  # Under vmap, some have finished.
                carry = [jnp.where(_leading(going, new), new, old) for new, old in zip(carry, before, strict=True)]
            return tested(carry, _merged(found, more), turns + 1)

        first = tested(given[stop:], _nothing(plans), jnp.zeros((), int))
        return lax.while_loop(lambda state: jnp.any(state[0]), turn, first)[1:3]


def _leading(mask: Array, like: Array) -> Array:
    return lax.broadcast_in_dim(mask, like.shape, range(mask.ndim))


def _spread(mask: Array, shape: tuple[int, ...], windows: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(mask, shape, [axis for axis in range(len(shape)) if axis not in windows])
