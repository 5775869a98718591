"""A Ricker curve with AR(1) errors: the finished port of ricker.tpl."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import runrecon as rr
from runrecon.admb import bounded_start, span


class Data(eqx.Module):
    spawners: np.ndarray
    y: rr.Observations  # log recruits per spawner
    phi_phase: int = eqx.field(static=True)
    max_log_alpha: float


def read(dat: rr.admb.Dat) -> Data:
    years = span(dat.integer("fyear"), dat.integer("lyear"))
    spawners, recruits = dat.array("brood", years, 2).T
    dat.switch("ricker.ctl")
    y = rr.Observations(np.log(recruits / spawners), years, "log R/S")
    return Data(spawners, y, dat.integer("phi_phase"), dat.number("max_log_alpha"))


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    return {
        "log_alpha": rr.Parameter(start=bounded_start(0, data.max_log_alpha), lower=0, upper=data.max_log_alpha),
        "log_beta": rr.Parameter(start=-11.5),
        "log_sigma": rr.Parameter(start=-0.5),
        "phi": rr.Parameter(start=0.0, lower=-0.99, upper=0.99, phase=data.phi_phase),
        "log_bias": rr.Parameter(start=0.0, phase=-1),
    }


def curve(p: rr.Values, data: Data) -> Array:
    return p.log_alpha - jnp.exp(p.log_beta) * data.spawners - p.log_bias


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term]:
    resid = data.y.values - curve(p, data)
    carried = jnp.concatenate([jnp.zeros(1), p.phi * resid[:-1]])
    first = jnp.arange(len(resid)) == 0
    sd = jnp.exp(p.log_sigma) / jnp.where(first, jnp.sqrt(1 - p.phi**2), 1.0)
    return {"nll": rr.normal(data.y, curve(p, data) + carried, sd)}


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    s_max = jnp.exp(-p.log_beta)
    return {
        "S_msy": rr.Quantity(s_max * p.log_alpha * (0.5 - 0.07 * p.log_alpha), log=True),
        "S_max": rr.Quantity(s_max, log=True),
        "resid": rr.Quantity(data.y.values - curve(p, data), data.y.rows, show="value"),
    }


template = rr.Template(
    title="Ricker curve with AR(1) errors",
    index="Year",
    admb=rr.admb.Layout(read=read),
    parameters=parameters,
    objective=objective,
    report=report,
    example="ricker.dat",
)
