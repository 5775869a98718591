"""A template bound to its data: pure functions of the parameters."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from runrecon.errors import InputError, listing, suggestion
from runrecon.model.array_types import AnyArray
from runrecon.model.likelihood import AnyTerm
from runrecon.model.parameters import Space
from runrecon.model.priors import prior_terms
from runrecon.model.quantities import Quantity, flattened
from runrecon.model.recording.decorator import in_force
from runrecon.model.recording.recorder import Recording
from runrecon.model.template import Template
from runrecon.model.values import Values, unflatten

LAST_PHASE = 10**6  # Later than any parameter's


class Problem(eqx.Module):
    """A model ready to evaluate, from `build`.

    It is a pytree, so `jax.jit`, `grad`, `hessian` and `vmap` apply to its data and controls as well as
    to the parameters. Its methods need JAX's 64-bit mode.
    """

    template: Template = eqx.field(static=True)
    data: PyTree
    controls: Values
    space: Space
    rows: tuple[int, ...] = eqx.field(static=True)
    # The search lowers it in earlier phases.
    phase: Int[AnyArray, ""] = eqx.field(default_factory=lambda: np.array(LAST_PHASE))
    recordings: tuple[Recording, ...] = ()  # Of the functions marked with `loops`, for these data and controls

    def __hash__(self) -> int:
        return id(self)  # jax.jit(problem.objective) hashes the problem, and arrays have no hash.

    def parameters(self, values: Mapping[str, float] | None = None) -> Values:
        """Return the starting values, with `values` in place of the elements it names, such as "log_q[restricted]"."""
        names, flat = self.space.names, np.array(self.space.start)
        for name, value in ({} if values is None else values).items():
            if name not in names:
                raise InputError(f"{name} is not a parameter. {suggestion(name, names)}")
            flat[self.space.tied(np.arange(flat.size))[names.index(name)]] = value
        return self.unflatten(flat)

    def unflatten(self, flat: Float[AnyArray, " parameter"]) -> Values:
        """Return the parameters from a vector in the order of `Fit.parameters`. Tied ones take the leader's value."""
        return unflatten(self.space.layout, flat if self.space.leader is None else self.space.tied(jnp.asarray(flat)))

    def terms(self, p: Values) -> dict[str, AnyTerm | Array]:
        """Return the template's likelihood terms and plain numbers by name, followed by the priors."""
        terms = self._call("objective", p)
        priors = prior_terms(self.space.priors, p)
        shared = terms.keys() & priors
        if shared:
            raise InputError(f"The template already has the component {listing(shared)}. Remove one of the two priors.")
        terms = {**terms, **priors}
        return {name: term if isinstance(term, AnyTerm) else _numbers(name, term) for name, term in terms.items()}

    def components(self, p: Values) -> dict[str, Float[Array, ""]]:
        """Return each component's share of the objective."""
        return {name: total(term) for name, term in self.terms(p).items()}

    def objective(self, p: Values) -> Float[Array, ""]:
        """Return the sum of the components, which fitting minimizes."""
        return sum(self.components(p).values(), jnp.zeros(()))

    def report(self, p: Values) -> dict[str, Quantity]:
        """Return the reported quantities, by name."""
        return {
            name: value if isinstance(value, Quantity) else Quantity(_numbers(name, value))
            for name, value in self._call("report", p).items()
        }

    def _call(self, function: str, p: Values) -> Mapping[str, Any]:
        if not jax.enable_x64.value:
            raise InputError(
                "JAX is in 32-bit mode, which is too coarse for these models. "
                'Call jax.config.update("jax_enable_x64", True) first.'
            )
        with in_force(self.recordings, self.phase):
            result = getattr(self.template, function)(p, self.data, self.controls)
        if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
            found = f"the keys {listing(result)}" if isinstance(result, Mapping) else type(result).__name__
            raise InputError(f'{function}() must return a dict by name, as in {{"name": value}}, not {found}.')
        return result


def changed(problem: Problem, **fields: object) -> Problem:
    """Return `dataclasses.replace` of a problem, without equinox's checks, which would take much of a refit's time."""
    result = object.__new__(Problem)
    vars(result).update(vars(problem), **fields)
    return result


def flat_objective(problem: Problem, x: Float[Array, " parameter"]) -> Float[Array, ""]:
    return problem.objective(problem.unflatten(x))


def flat_report(problem: Problem, x: Float[Array, " parameter"]) -> Float[Array, " reported"]:
    """Return every element of every reported quantity, in the template's order."""
    return flattened(problem.report(problem.unflatten(x)).values())


def total(term: AnyTerm | Array) -> Float[Array, ""]:
    """Return a component's share of the objective."""
    return jnp.sum(term.nll() if isinstance(term, AnyTerm) else term)


def _numbers(name: str, value: Any) -> Array:
    try:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The template returns {type(value).__name__} for {name}, not a number or array.") from None
