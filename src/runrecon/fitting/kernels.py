"""The few functions of a model that a single fit compiles, and the `Objective` over them.

Each kernel holds the objective once. `strong` asks for derivatives with strong zeros, which are compiled only if the
plain ones are not finite.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from runrecon.compiling.caller import KernelCaller, applies_strong_zeros
from runrecon.fitting.outcome import Component, Reported, components_at, influenced, reported_at, reported_vector
from runrecon.hessian.arrowhead import misses_probe, pattern_by_row
from runrecon.hessian.products import Scalar, hessian_product
from runrecon.jaxtools.strong_zeros import with_strong_zeros
from runrecon.jaxtools.xla_options import OFTEN, ONCE, compiled_with
from runrecon.model.observations import find_observations, with_values
from runrecon.model.problem import LAST_PHASE, Problem, changed, flat_objective
from runrecon.model.terms.packing import cells_of
from runrecon.optimize.objective import Mask, Matrix, Vector, submatrix

Seeds = Float[np.ndarray, "seed parameter"]

# The most directions in one call: for the Hessian, for the report, and times the numbers in the problem
MOST_HESSIAN_SEEDS = 32
MOST_REPORT_SEEDS = 256
MOST_SEED_NUMBERS = 2**21


@applies_strong_zeros
@compiled_with(OFTEN)
def value_and_grad(strong: bool, problem: Problem, x: Float[Array, " parameter"]) -> Float[Array, " 1+parameter"]:
    """Return the value and then the gradient, as one array."""
    objective = partial(flat_objective, problem)
    if strong:
        return jnp.append(objective(x), with_strong_zeros(jax.grad(objective))(x))
    return jnp.append(*jax.value_and_grad(objective)(x))


def objective_by_cell(problem: Problem, x: Float[Array, " parameter"]) -> Scalar:
    """Return the objective, computed in the form that is the cheapest to differentiate in many directions."""
    return sum((jnp.sum(cells_of(term)) for term in problem.terms(problem.unflatten(x)).values()), jnp.zeros(()))


@applies_strong_zeros
@compiled_with(OFTEN)
def hessian_products(
    strong: bool, problem: Problem, x: Float[Array, " parameter"], seeds: Float[Array, "seed parameter"]
) -> Float[Array, "seed parameter"]:
    return with_strong_zeros(jax.vmap(hessian_product(partial(objective_by_cell, problem), x)), strong)(seeds)


@applies_strong_zeros
def report_jvps(
    strong: bool, problem: Problem, x: Float[Array, " parameter"], seeds: Float[Array, "seed parameter"]
) -> tuple[list[Reported], Float[Array, "seed reported"]]:
    """Return what is reported, and its JVP along each seed."""

    def report(x: Array) -> tuple[Array, list[Reported]]:
        items = reported_at(problem, problem.unflatten(x))
        return reported_vector(items, jnp), items

    along = jax.vmap(lambda seed: jax.jvp(report, (x,), (seed,), has_aux=True)[1:], out_axes=(0, None))
    if strong:
        return report(x)[1], with_strong_zeros(lambda seeds: along(seeds)[0])(seeds)
    jvps, items = along(seeds)
    return items, jvps


@applies_strong_zeros
@compiled_with(ONCE)
def describe_components(
    strong: bool, problem: Problem, x: Float[Array, " parameter"], direction: Float[Array, " parameter"]
) -> list[Component]:
    """Return the components and their cells. `direction` is the covariance of x with the value that is influenced."""
    influences = with_strong_zeros(partial(_influences, problem), strong)(x, direction)
    return components_at(problem, problem.unflatten(x), influences)


def _influences(
    problem: Problem, x: Float[Array, " parameter"], direction: Float[Array, " parameter"]
) -> list[Float[Array, "row ..."]]:
    """Return the derivative of the influenced value in each observation.

    The gradient g stays zero as an observation y moves, so dx/dy = -H^-1 dg/dy (the implicit function theorem).
    """
    observed = [block.values for block in find_observations(problem.data)]

    def linearized(observed: list[Array]) -> Scalar:
        moved = changed(problem, data=with_values(problem.data, observed))
        target = influenced(reported_at(moved, problem.unflatten(x)))
        direct = 0.0 if target is None else target[0].value.ravel()[target[1]]
        return direct - jax.jvp(partial(flat_objective, moved), (x,), (direction,))[1]

    return jax.grad(linearized)(observed) if observed else []


class CompiledObjective:
    """A problem as an `Objective`. It takes the Hessian for an arrowhead by rows until that proves wrong."""

    def __init__(self, problem: Problem, device: jax.Device) -> None:
        self.space = problem.space
        self.caller = KernelCaller(problem, device)
        size = self.space.start.size
        self._estimated = self.space.phase > 0
        self._pattern = pattern_by_row(self.space.layout, problem.rows)
        self._arrowhead_seeds = self._pattern.seeds() if len(self._pattern.blocks) > 2 else None
        self._gradient_was_finite = False

        products = size if self._arrowhead_seeds is None else len(self._arrowhead_seeds)
        self.hessian_cost = self._cost_of(products)
        most_seeds = max(4, MOST_SEED_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(problem)))
        self._hessian_block = _even_block(products, min(most_seeds, MOST_HESSIAN_SEEDS))
        self._report_block = _even_block(size, min(most_seeds, MOST_REPORT_SEEDS))
        x = self.space.start
        self.caller.prepare(
            [
                (hessian_products, (x, np.zeros((self._hessian_block, size)))),
                (value_and_grad, (x,)),
                (describe_components, (x, x)),
                (report_jvps, (x, np.zeros((self._report_block, size)))),
            ]
        )

    def value_and_grad(self, x: Vector, phase: int) -> tuple[float, Vector]:
        self.caller.set_phase(phase)
        both = self.caller.on_arrays(value_and_grad, x)
        if not self._gradient_was_finite and np.isfinite(both[0]):
            if np.isnan(both[1:][self._estimated]).any() and self.caller.use_strong_zeros():
                return self.value_and_grad(x, phase)
            self._gradient_was_finite = True
        return float(both[0]), both[1:]

    def hessian(self, x: Vector, phase: int, free: Mask) -> Matrix:
        self.caller.set_phase(phase)
        if self._arrowhead_seeds is not None:
            seeds = self._arrowhead_seeds * free
            products = np.where(free, self._products(x, seeds), 0.0)
            hessian = self._pattern.dense(products)
            finite = np.isfinite(products).all()
            if not finite and self.caller.use_strong_zeros():
                return self.hessian(x, phase, free)
            if finite and not misses_probe(hessian @ seeds[-1], products):
                return hessian
            self._arrowhead_seeds = None
            self.hessian_cost = self._cost_of(x.size)
        hessian = np.zeros((x.size, x.size))
        hessian[:, free] = self._products(x, _axes(free)).T
        if not np.isfinite(submatrix(hessian, free)).all() and self.caller.use_strong_zeros():
            return self.hessian(x, phase, free)
        return hessian

    def report(self, x: Vector) -> tuple[list[Reported], Float[np.ndarray, "reported parameter"]]:
        """Return what is reported, and its Jacobian: zero for a fixed parameter, NaN for a value that is not finite."""
        self.caller.set_phase(LAST_PHASE)
        parts = [self.caller(report_jvps, x, block) for block in _in_blocks(_axes(self._estimated), self._report_block)]
        reported = parts[0][0]
        finite = np.isfinite(reported_vector(reported))
        jacobian = np.zeros((finite.size, x.size))
        jacobian[:, self._estimated] = np.concatenate([jvps for _, jvps in parts])[: self._estimated.sum()].T
        if np.isnan(jacobian[finite]).any() and self.caller.use_strong_zeros():
            return self.report(x)
        jacobian[~finite] = np.nan
        return reported, jacobian

    def components(self, x: Vector, direction: Vector) -> list[Component]:
        """Return what `describe_components` does, with strong zeros if a held parameter spoils the influences."""
        self.caller.set_phase(LAST_PHASE)
        components = self.caller(describe_components, x, direction)
        cells = [item.cells for item in components if item.cells is not None]
        spoiled = any(np.isnan(influences[weights != 0]).any() for weights, *_, influences in cells)
        some_held = direction.any() and not direction.all()
        if spoiled and some_held and self.caller.use_strong_zeros():
            return self.components(x, direction)
        return components

    def _cost_of(self, products: int) -> float:
        """Return the cost in gradients of a Hessian that takes up to so many products."""
        return 2 + min(products, int(np.count_nonzero(self._estimated))) / 2

    def _products(self, x: Vector, seeds: Seeds) -> Seeds:
        parts = [self.caller.on_arrays(hessian_products, x, block) for block in _in_blocks(seeds, self._hessian_block)]
        return np.concatenate(parts)[: len(seeds)]


def _even_block(total: int, most: int) -> int:
    """Return the least size of block that covers the total in as few blocks as `most` does."""
    return math.ceil(total / math.ceil(total / most)) if total else 1


def _axes(chosen: Mask) -> Seeds:
    return (np.flatnonzero(chosen)[:, None] == np.arange(chosen.size)).astype(float)


def _in_blocks(seeds: Seeds, size: int) -> list[Seeds]:
    """Return the seeds in blocks of one size: at least one, and the last padded with zeros."""
    blocks = np.zeros((max(1, math.ceil(len(seeds) / size)), size, seeds.shape[1]))
    blocks.reshape(len(blocks) * size, seeds.shape[1])[: len(seeds)] = seeds
    return list(blocks)
