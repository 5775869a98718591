"""Two kernels that check a jaxpr's indices as it runs: is one out of range, and does that affect the results?

`jax.experimental.checkify` answers only the first, and so refuses a read that is masked afterwards. The second is
answered by perturbing what was read or written out of range, and seeing whether the results move.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var
from jaxtyping import Array, Bool, Float, Int

from runrecon.jaxtools import primitives
from runrecon.jaxtools.index_sites import CheckPlan, IndexSites
from runrecon.jaxtools.jaxprs import Equation, Jaxpr, bind, interpret
from runrecon.jaxtools.xla_options import ONCE, compiled_with

# A value v from out of range is replaced by a v + b for each (a, b) in turn. The first changes nothing.
PERTURBATIONS = np.array([(1, 0), (0.9, 0), (1, 1), (0, 0), (0, 0.5), (-1, -1), (1e3, 1e3)])
MOST_ITERATIONS = 100_000  # A perturbed while loop might never end.
IDENTITY_ELEMENTS = {"scatter-add": 0, "scatter-sub": 0, "scatter-mul": 1}  # Losing such an update loses nothing.

# By the number of a site: 1 if an index was out of range, the first such index, and the length of its axis
_Violations: TypeAlias = dict[int, Int[Array, "3"]]
_Outcome: TypeAlias = tuple[list[Array], _Violations]


def out_of_range(sites: IndexSites, inputs: list[Array]) -> Int[Array, "site 3"]:
    """Return for each site 1 if an index is out of range and else 0, the first such index, and its axis's length."""
    _, violations = _Checker(sites).run(sites.jaxpr, sites.plan, inputs)
    violations = _no_violations([sites.plan]) | violations
    return jnp.stack([violations[number] for number in range(len(sites.sites))])


@compiled_with(ONCE)
def affects_result(sites: IndexSites, inputs: list[Array], site: Int[Array, ""]) -> Bool[Array, ""]:
    """Return whether the results depend on what one site does out of range. They do not if it is masked afterwards."""

    def results(coefficients: Float[Array, "2"]) -> Float[Array, " result"]:
        checker = _Checker(sites, _Perturbation(site, coefficients[0], coefficients[1]))
        outputs, _ = checker.run(sites.jaxpr, sites.plan, inputs)
        return jnp.concatenate([jnp.ravel(output) for output in outputs[: sites.results]])

    values = lax.map(results, PERTURBATIONS)
    return jnp.any(jnp.isfinite(values[1:]) & (values[1:] != values[0]))


class _Perturbation(NamedTuple):
    site: Int[Array, ""]
    factor: Float[Array, ""]
    shift: Float[Array, ""]


class _Checker:
    """Evaluates a jaxpr, noting the indices that are out of range, and perturbing their results at one site or none."""

    def __init__(self, sites: IndexSites, perturbation: _Perturbation | None = None) -> None:
        self._sites = sites.sites
        self._perturbation = perturbation
        self._rules = {"scan": self._scan, "cond": self._cond, "while": self._while}

    def run(self, jaxpr: Jaxpr, plan: CheckPlan, inputs: Sequence[Array]) -> _Outcome:
        violations: _Violations = {}
        selections: set[Var] = set()  # The results of jnp.where and its like

        def apply(position: int, equation: Equation, inputs: list[Array]) -> list[Array]:
            if not equation.outvars:  # Such as jax.debug.print
                return []
            name, planned = equation.primitive.name, plan.get(position)
            if name == "select_n" or equation.params.get("name") == "_where":
                selections.update(equation.outvars)
            if planned is None:
                return bind(equation, inputs)
            if isinstance(planned, list):
                outputs, found = self._rules.get(name, self._call)(equation, planned, inputs)
            else:
                update = equation.invars[-1]
                writes_selection = not isinstance(update, Literal) and update in selections
                outputs, found = self._index(equation, planned, inputs, writes_selection)
            violations.update(_first_violations(violations, found))
            return outputs

        return interpret(jaxpr, inputs, apply, constant=lambda value: value), violations

    def _index(self, equation: Equation, site: int, inputs: list[Array], writes_selection: bool) -> _Outcome:
        layout = primitives.index_layout(equation)
        assert layout is not None
        sizes, widths, indices = layout.sizes, layout.widths, inputs[layout.indices]
        starts = (jnp.stack(indices) if layout.separate else jnp.asarray(indices[0])).astype(int)
        outside = starts > sizes - widths
        if not self._sites[site].skips_negative:
            outside |= starts < 0
        # JAX has already added the length to a negative index.
        as_written = jnp.where(starts < 0, starts - sizes, starts + widths - 1)
        first = jnp.argmax(outside)
        violation = jnp.stack([jnp.any(outside), as_written.ravel()[first], jnp.asarray(sizes)[first % sizes.size]])

        (result,) = bind(equation, inputs)
        if self._perturbation is not None:
            perturbed_site, factor, shift = self._perturbation
            affected = _affected(equation, inputs, result, jnp.any(outside, axis=-1), writes_selection)
            affected &= (perturbed_site == site) & ((factor != 1) | (shift != 0))
            finite = jnp.nan_to_num(result.astype(float), posinf=1, neginf=-1)
            result = jnp.where(affected, (finite * factor + shift).astype(result.dtype), result)
        return [result], {site: violation}

    def _call(self, equation: Equation, plans: list[CheckPlan], inputs: list[Array]) -> _Outcome:
        return self.run(primitives.call_body(equation), plans[0], inputs)

    def _cond(self, equation: Equation, plans: list[CheckPlan], inputs: list[Array]) -> _Outcome:
        def run_branch(branch: Jaxpr, plan: CheckPlan) -> _Outcome:
            outputs, violations = self.run(branch, plan, inputs[1:])
            return outputs, _no_violations(plans) | violations

        pairs = zip(primitives.cond_branches(equation), plans, strict=True)
        return lax.switch(inputs[0], [partial(run_branch, branch, plan) for branch, plan in pairs])

    def _scan(self, equation: Equation, plans: list[CheckPlan], inputs: list[Array]) -> _Outcome:
        scan = primitives.scan_layout(equation)

        def step(state: _Outcome, rows: list[Array]) -> tuple[_Outcome, list[Array]]:
            carry, earlier = state
            outputs, found = self.run(scan.body, plans[0], [*inputs[scan.constants], *carry, *rows])
            return (outputs[: scan.carry_size], _first_violations(earlier, found)), outputs[scan.carry_size :]

        start = inputs[scan.carry], _no_violations(plans)
        (carry, violations), stacked = lax.scan(step, start, inputs[scan.rows], scan.length, scan.reverse)
        return carry + stacked, violations

    def _while(self, equation: Equation, plans: list[CheckPlan], inputs: list[Array]) -> _Outcome:
        loop = primitives.while_layout(equation)

        def test(carry: list[Array], earlier: _Violations, iteration: Int[Array, ""]) -> _CheckedLoopState:
            (goes_on,), found = self.run(loop.test, plans[0], [*inputs[loop.test_constants], *carry])
            if self._perturbation is not None:
                goes_on &= iteration < MOST_ITERATIONS
            return _CheckedLoopState(jnp.asarray(goes_on), carry, _first_violations(earlier, found), iteration)

        def step(state: _CheckedLoopState) -> _CheckedLoopState:
            carry, found = self.run(loop.body, plans[1], [*inputs[loop.body_constants], *state.carry])
            if state.goes_on.ndim > 0:  # Under vmap, some have finished.
                carry = [
                    jnp.where(lax.broadcast_in_dim(state.goes_on, new.shape, range(state.goes_on.ndim)), new, old)
                    for new, old in zip(carry, state.carry, strict=True)
                ]
            return test(carry, _first_violations(state.violations, found), state.iteration + 1)

        start = test(inputs[loop.carry], _no_violations(plans), jnp.zeros((), int))
        end = lax.while_loop(lambda state: jnp.any(state.goes_on), step, start)
        return end.carry, end.violations


class _CheckedLoopState(NamedTuple):
    goes_on: Bool[Array, "*batch"]
    carry: list[Array]
    violations: _Violations
    iteration: Int[Array, ""]


def _no_violations(plans: list[CheckPlan]) -> _Violations:
    violations: _Violations = {}
    for plan in plans:
        for planned in plan.values():
            if isinstance(planned, list):
                violations |= _no_violations(planned)
            else:
                violations[planned] = jnp.zeros(3, int)
    return violations


def _first_violations(earlier: _Violations, later: _Violations) -> _Violations:
    """Return the violations of both, with the earlier one wherever a site has two."""
    merged = earlier | later
    for site in earlier.keys() & later.keys():
        merged[site] = jnp.where(earlier[site][0], earlier[site], later[site])
    return merged


def _affected(
    equation: Equation, inputs: list[Array], result: Array, outside: Bool[Array, "*index"], writes_selection: bool
) -> Bool[Array, "..."]:
    """Return a mask, which broadcasts to the result, of what the indices that are `outside` bear on."""
    name = equation.primitive.name
    if name == "gather":
        return _across_windows(outside, result.shape, equation.params["dimension_numbers"].offset_dims)
    if name not in primitives.SCATTERS:
        return outside
    updates = inputs[2]
    lost = _across_windows(outside, jnp.shape(updates), equation.params["dimension_numbers"].update_window_dims)
    if name in IDENTITY_ELEMENTS:
        lost &= updates != IDENTITY_ELEMENTS[name]
    if name == "scatter" and writes_selection:  # x.at[i].set(jnp.where(valid, new, x[i])) puts back what it read.
        (clipped,) = bind(equation, inputs, mode=lax.GatherScatterMode.CLIP)
        return jnp.any(lost) & jnp.any(clipped != result)
    return jnp.any(lost)


def _across_windows(mask: Bool[Array, "*index"], shape: tuple[int, ...], windows: tuple[int, ...]) -> Array:
    """Return a mask of indices broadcast to `shape`, in which `windows` are the axes that it lacks."""
    return lax.broadcast_in_dim(mask, shape, [axis for axis in range(len(shape)) if axis not in windows])
