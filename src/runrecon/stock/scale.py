"""Whether anything measures the size of the run.

Counts with an estimated scaling give only its trend. The objective still has a minimum, because the harvest is a
different share of each year's run, but that minimum is set by noise or by a bound, and its SEs are small.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from runrecon.compiling.programs import program
from runrecon.errors import listing
from runrecon.fitting.term_checks import parameters_with_density
from runrecon.jaxtools.xla_options import ONCE, compiled_with
from runrecon.model.likelihood import Term
from runrecon.model.observations import Observations
from runrecon.model.problem import Problem
from runrecon.model.values import size_of
from runrecon.optimize.objective import Vector

SIZES = ("run", "escapement")
RANK_TOLERANCE = 1e-10  # of the largest singular value
SPAN_TOLERANCE = 1e-6  # A run is measured if its unit gradient is this close to the span of the observations'.


@compiled_with(ONCE)
def _jacobians(problem: Problem, x: Array) -> tuple[tuple[list[Array], Array], tuple[list[Observations], Array]]:
    """Return the Jacobians of each term's fitted values and of the runs; and then the observations and the runs."""

    def both(x: Array) -> tuple[tuple[list[Array], Array], tuple[list[Observations], Array]]:
        p = problem.unflatten(x)
        terms = [term for term in problem.terms(p).values() if isinstance(term, Term)]
        fitted = [jnp.where(term.weights() != 0, term.fitted(), 0.0).ravel() for term in terms]
        reported = problem.report(p)
        runs = next((reported[name].value.ravel() for name in SIZES if name in reported), jnp.zeros(0))
        return (fitted, runs), ([term.observed for term in terms], runs)

    return jax.jacfwd(both, has_aux=True)(x)


def projects_measuring_run(problem: Problem, x: Vector, device: jax.Device) -> list[str] | None:
    """Return the projects without an estimated scaling, if some year's run follows from them or is fixed; else None."""
    space = problem.space
    (by_term, runs), (blocks, sizes) = program(_jacobians, (), problem, (problem, x), device)(problem, x)
    yearly = np.concatenate([[axes[:1] == (problem.rows,)] * size_of(axes) for _, axes in space.layout]).astype(bool)
    free = (space.phase > 0) & ~(parameters_with_density(problem, device) & ~space.is_random)
    fitted = np.nan_to_num(np.vstack([np.zeros((0, x.size)), *by_term])[:, free])
    runs = np.nan_to_num(runs[np.isfinite(sizes)][:, free])
    scalings = ~yearly[free] & ~runs.any(axis=0)
    chosen = fitted.any(axis=1) & ~fitted[:, scalings].any(axis=1)
    direct, runs = _unit_rows(fitted[chosen]), _unit_rows(runs)
    unexplained = runs - runs @ np.linalg.pinv(direct, RANK_TOLERANCE) @ direct
    if len(sizes) and np.linalg.norm(unexplained, axis=1).min(initial=1.0) >= SPAN_TOLERANCE:
        return None
    projects = [project for block in blocks for project in block.projects * len(block.rows)]
    return list(dict.fromkeys(projects[i] for i in np.flatnonzero(chosen)))


def _unit_rows(matrix: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1.0)


def unmeasured_run_reason(projects: Sequence[str]) -> str:
    named = f" ({listing(projects)})" if projects else ""
    return (
        f"Nothing measures the size of the run: no independent estimate of it is fitted{named}, and the other "
        "observations give only its trend. The runs and escapements are not estimates. Add such an estimate or a "
        "complete count, or fix the scaling of a project that counts a known share of the fish."
    )
