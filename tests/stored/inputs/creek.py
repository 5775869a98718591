"""A small run reconstruction, written with the names of the first release alone."""

import jax.numpy as jnp

import runrecon as rr


def parameters(data, c):
    return {"log_run": rr.Parameter(data["weir"].rows, start=8), "log_k": rr.Parameter(["weir", "aerial"], start=1)}


def objective(p, data, c):
    return {
        "tagging": rr.lognormal(data["tagging"], p.log_run, 0.2),
        "weir": rr.lognormal(data["weir"], p.log_run - p.log_k[0], 0.1),
        "aerial": rr.lognormal(data["aerial"], p.log_run - p.log_k[1], c.aerial_sd),
    }


def report(p, data, c):
    run, years = jnp.exp(p.log_run), data["weir"].rows
    return {"run": rr.Quantity(run, years, log=True), "escapement": rr.Quantity(0.6 * run, years, log=True)}


template = rr.Template(
    title="Creek",
    index="Year",
    columns=[rr.Columns(["tagging", "weir", "aerial"], "fish")],
    controls=lambda table: {"aerial_sd": rr.Control(default=0.3)},
    parameters=parameters,
    objective=objective,
    report=report,
)
