"""Kuskokwim River Chinook salmon: the lognormal model of Larson (2024), Appendices B and D3."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from _kuskokwim import HARVESTS, TITLES_2023, columns, weekly
from _kuskokwim_admb import layout
from _kuskokwim_planned import with_planned_changes
from jax import Array
from jax.typing import ArrayLike

import runrecon as rr

NETS = {"unrestricted": [1], "restricted": [3, 5]}  # Nets 2 and 4 are not fitted.


class Data(eqx.Module):
    harvest: np.ndarray  # (year,)
    inriver: rr.Observations  # (year,)
    inriver_cv: np.ndarray  # (year,)
    weir: rr.Observations  # (year, weir)
    aerial: rr.Observations  # (year, survey)
    cpue: rr.Observations  # (year, net class)


def annual_cpue(table: rr.Table, codes: list[int]) -> np.ndarray:
    """Return the weekly catch per effort, summed over the weeks fished with these nets, per unit of run exposed."""
    share, effort, catch, net = weekly(table)
    fished = np.isin(net, codes)
    idle = fished & (effort == 0)
    for week, where in zip(range(3, 9), idle.T, strict=True):
        table.refuse(where, f"cfw.{week}", "a net code is given without effort. Enter it, or set the code to 0.")
    cpue = np.sum(catch / np.where(effort > 0, effort, 1), axis=1, where=fished)
    exposed = np.sum(share, axis=1, where=fished)
    table.refuse((cpue > 0) & (exposed == 0), "rpw.*", "fish were caught in weeks with no run. Check the timing.")
    return np.where(cpue > 0, cpue, np.nan) / np.where(exposed > 0, exposed, np.nan)


def prepare(table: rr.Table, c: rr.Values) -> Data:
    cpue = np.column_stack([annual_cpue(table, codes) for codes in NETS.values()])
    return Data(
        harvest=table[HARVESTS].sum(axis=1),
        inriver=table.observations("In.river"),
        inriver_cv=table["In.river.sd"] / table["In.river"],
        weir=table.observations(table.matching("w.*")),
        aerial=table.observations(table.matching("a.*")),
        cpue=rr.Observations(cpue, table.rows, list(NETS)),
    )


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    seen = data.harvest + data.weir.filled.sum(axis=1) + data.aerial.filled.sum(axis=1)
    return {
        "log_trun": rr.Parameter(
            data.inriver.rows,
            start=12.5,
            lower=np.log(np.maximum(seen, 1)),
            upper=np.log(500_000),
            log_of="fish",
            about="log of the total run, which is at least the harvest plus the counts",
        ),
        "log_wesc": rr.Parameter(data.weir.projects, start=5, lower=0, upper=7),
        "log_aesc": rr.Parameter(data.aerial.projects, start=4, lower=0, upper=7),
        "log_q": rr.Parameter(data.cpue.projects, start=-11, lower=-12, upper=-9),
        "log_cvw": rr.Parameter(start=1, lower=-10, upper=1),
        "log_cva": rr.Parameter(start=1, lower=-10, upper=1),
        "log_cvq": rr.Parameter(start=1, lower=-10, upper=1),
    }


def sigma(cv: ArrayLike) -> Array:
    """Return the log-scale SD of a lognormal with this CV."""
    return jnp.sqrt(jnp.log1p(jnp.square(cv)))


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term]:
    log_esc = rr.safe_log(jnp.exp(p.log_trun) - data.harvest)[:, None]
    return {
        "tft": rr.lognormal(data.inriver, p.log_trun, sigma(data.inriver_cv), log_sd=False),
        "tfw": rr.lognormal(data.weir, log_esc - p.log_wesc, sigma(jnp.exp(p.log_cvw))),
        "tfa": rr.lognormal(data.aerial, log_esc - p.log_aesc, sigma(jnp.exp(p.log_cva))),
        "tfc": rr.lognormal(data.cpue, p.log_trun[:, None] + p.log_q, sigma(jnp.exp(p.log_cvq))),
    }


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    years, run = data.inriver.rows, jnp.exp(p.log_trun)
    return {
        "run": rr.Quantity(run, years, log=True),
        "log_trun": rr.Quantity(p.log_trun, years, show="se"),
        "escapement": rr.Quantity(run - data.harvest, years, log=True, offset=data.harvest),
        "harvest": rr.Quantity(data.harvest, years, show="value"),
    }


published = rr.Template(
    title="Kuskokwim River Chinook salmon, 2023 model",
    index="Year",
    columns=columns(zero_count="missing"),
    prepare=prepare,
    parameters=parameters,
    objective=objective,
    report=report,
    start_ranges={  # Table 4
        "log_trun": (np.log(100_000), np.log(400_000)),
        "log_wesc": (0.01, 10),
        "log_aesc": (0.01, 10),
        "log_q": (-20, 1),
        "log_cvw log_cva log_cvq": (-20, 20),
    },
    titles=TITLES_2023,
    roles={"tft": "run", "tfw": "escapement", "tfa": "escapement"},
    goal=(65_000, 120_000),
    admb=layout(NETS),
    example="kuskokwim_2023/input.csv",
)
template = with_planned_changes(published)  # The report's "Future Model Considerations", which are off by default
