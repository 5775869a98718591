"""A small template whose years are not independent: a level with AR(1) errors, and a mean over all years."""

import jax.numpy as jnp

import runrecon as rr


def parameters(data, c):
    return {
        "level": rr.Parameter(data["y"].rows, start=0),
        "phi": rr.Parameter(start=0.1, lower=-0.95, upper=0.95),
    }


def objective(p, data, c):
    earlier = jnp.concatenate([jnp.zeros(1), data["x"].values[:-1]])
    return {
        "y": rr.normal(data["y"], p.level, 0.5),
        "walk": 0.5 * (jnp.diff(p.level) / c.step) ** 2,
        "x": rr.normal(data["x"], p.phi * earlier, 1.0),
    }


template = rr.Template(
    index="Year",
    columns=[rr.Columns(["x", "y"], "a measurement", minimum=None)],
    controls=lambda table: {"step": rr.Control(default=0.1, positive=True)},
    parameters=parameters,
    objective=objective,
    report=lambda p, data, c: {"state": rr.Quantity(p.level, data["y"].rows), "mean": p.level.mean()},
)
