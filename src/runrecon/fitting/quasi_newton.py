"""One round of jaxopt's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995). No other module imports jaxopt."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from runrecon.compiling.options import ONCE, compiled_with
from runrecon.compiling.programs import Program, program
from runrecon.fitting.surface import Point, Region
from runrecon.model.parameters import Space
from runrecon.model.problem import Problem
from runrecon.model.template import Template
from runrecon.model.values import Values

# A short round brings each phase near its optimum. From there, Newton steps gain more for the time.
ITERATIONS = 8
HISTORY = 4


def _propose(rows: Array, count: Array) -> Array:
    """Where jaxopt would step next. It knows no model, so that one compilation serves them all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    (z, gradient, lower, upper), s, y = rows[:4], rows[4 : 4 + HISTORY], rows[4 + HISTORY :]
    theta = jnp.where(count > 0, jnp.sum(y[count - 1] ** 2) / jnp.sum(s[count - 1] * y[count - 1]), 1.0)
    solver = jaxopt.LBFGSB(
        lambda z: (jnp.zeros(()), z), value_and_grad=True, stepsize=1.0, history_size=HISTORY, implicit_diff=False
    )
    state = solver.init_state(z, (lower, upper))
    state = state._replace(grad=gradient, s_history=s, y_history=y, theta=theta, num_updates=count)
    return solver.update(z, state, (lower, upper)).params


@compiled_with(ONCE)
def _propose_narrow(rows: Array, count: Array) -> Array:
    """At the least width, optimizing doubles the time to compile and makes it no faster."""
    return _propose(rows, count)


def _width(size: int) -> int:
    return next(width for power in range(7, 64, 2) if (width := 2**power) >= size)


@cache
def _proposer(width: int) -> Program:
    template = Template(parameters=lambda data, c: {}, objective=lambda p, data, c: {})
    none = np.zeros(0)
    no_model = Problem(template, (), Values((), ()), Space((), none, none, none, none.astype(int)), ())
    kernel = _propose_narrow if width == _width(0) else _propose
    return program(kernel, (), no_model, (np.zeros((4 + 2 * HISTORY, width)), np.array(0)), jax.devices("cpu")[0])


def proposer(size: int) -> Program:
    """The program that `short_round` needs for so many parameters."""
    return _proposer(_width(size))


def short_round(region: Region, point: Point, scale: np.ndarray) -> Point:
    """Search from Python, in units of `scale`. jaxopt reports no failure, so a step is kept only if it gains."""
    size, origin = point.x.size, point.x
    slope = np.where(region.outward(origin, point.gradient), 0.0, point.gradient * scale)
    if not 0 < (unit := float(np.abs(slope).max())) < 1e150:
        return point
    scale = scale * unit  # With the objective over unit**2, the curvature is still 1 and no slope is more.
    rows, pairs = np.zeros((4 + 2 * HISTORY, _width(size))), list[tuple[np.ndarray, np.ndarray]]()
    z, gradient, lower, upper = rows[:4, :size]
    gradient[:], lower[:], upper[:] = slope / unit, (region.lower - origin) / scale, (region.upper - origin) / scale
    propose = proposer(size).given([])
    for _ in range(ITERATIONS):
        with jax.enable_x64(True):
            step = np.asarray(propose(rows.copy(), np.array(len(pairs))))[:size] - z
        for length in 0.3 ** np.arange(12 if step @ gradient < 0 else 0):
            new = z + length * step
            trial = region.at(np.where(new <= lower, -np.inf, np.where(new >= upper, np.inf, origin + scale * new)))
            if trial.value < point.value + 1e-4 * length * unit**2 * (step @ gradient):
                break
        else:
            break
        change = np.clip(trial.gradient * scale / unit**2, -1e10, 1e10) - gradient
        if (new - z) @ change > 0:
            pairs = [*pairs[1 - HISTORY :], (new - z, change)]
            for i, pair in enumerate(pairs):
                rows[4 + i :: HISTORY, :size] = pair
        point, z[:], gradient[:] = trial, new, gradient + change
        region.steps += 1
    return point
