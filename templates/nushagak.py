"""Nushagak River Chinook salmon: the model of Head and Hamazaki (2022), Appendix B1."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from _nushagak_admb import layout
from jax import Array
from jax.typing import ArrayLike

import runrecon as rr

SURVEYS = {
    "a.nushagak": "Nushagak aerial",
    "a.iowithla": "Iowithla aerial",
    "a.klutispaw": "Klutispaw aerial",
    "a.king_salmon": "King Salmon aerial",
    "a.stuyahok": "Stuyahok aerial",
    "a.koktuli": "Koktuli aerial",
    "a.mulchatna": "Mulchatna aerial",
}
TOWERS = {"t.nuyakuk": "Nuyakuk tower"}
SONARS = {"didson": "DIDSON sonar", "bendix": "Bendix sonar"}
TAGGING = {"mark_recapture": "Mark-recapture", "acoustic": "Acoustic tags"}
HARVESTS = {"h_low": "Harvest below the sonar", "h_up": "Harvest above the sonar"}

COLUMNS = [
    rr.Columns(["commercial", "subsistence_below", "subsistence_above"], "harvest", count=True, blank="refused"),
    rr.Columns(["sport_below", "sport_above"], "harvest", count=True, blank="zero"),
    rr.Columns(list(SONARS), "sonar passage", count=True, zero="missing", optional=True),
    rr.Columns([f"{name}_sd" for name in SONARS], "standard error of the sonar passage", count=True, optional=True),
    *(
        rr.Columns(name, "inriver run", count=True, zero="missing", needs=f"{name}_sd", optional=name)
        for name in TAGGING
    ),
    *(rr.Columns(f"{name}_sd", f"standard error of {name}", count=True, optional=name) for name in TAGGING),
    rr.Columns(list(SURVEYS), "aerial count", count=True, pattern="a.*", zero="missing"),
    rr.Columns(list(TOWERS), "tower count", count=True, pattern="t.*", zero="missing"),
]


def controls(table: rr.Table) -> dict[str, rr.Control]:
    surveys = table.matching("a.*", "t.*")
    return {
        "cvesc": rr.Control(surveys, default=0.5, positive=True, about="assumed survey CV; inferred"),
        "cvh": rr.Control(HARVESTS, default=0.1, positive=True, about="assumed harvest CV; inferred"),
        "cvbd": rr.Control(SONARS, default=[0.3, 0.2], positive=True, about="least sonar CV; inferred"),
        "cvr": rr.Control(TAGGING, default=0.05, minimum=0, about="least tagging CV; inferred"),
        "elike": rr.Control(surveys, default=1, minimum=0, about="likelihood weight"),
        "bdlike": rr.Control(SONARS, default=1, minimum=0, about="likelihood weight"),
        "rlike": rr.Control(TAGGING, default=1, minimum=0, about="likelihood weight"),
    }


class Data(eqx.Module):
    harvest: rr.Observations  # (year, below | above)
    sonar: rr.Observations  # (year, sonar)
    sonar_cv: np.ndarray  # (year, sonar), 0 where unknown
    tagging: rr.Observations  # (year, method)
    tagging_cv: np.ndarray  # (year, method)
    surveys: rr.Observations  # (year, survey)


def prepare(table: rr.Table, c: rr.Values) -> Data:
    def cv(names: dict[str, str]) -> np.ndarray:
        return np.nan_to_num(table[[f"{name}_sd" for name in names]] / table[list(names)])

    below = table[["commercial", "subsistence_below", "sport_below"]].sum(axis=1)
    above = table[["subsistence_above", "sport_above"]].sum(axis=1)
    harvest = np.column_stack([below, above])
    return Data(
        harvest=rr.Observations(np.where(harvest > 0, harvest, np.nan), table.rows, list(HARVESTS)),
        sonar=table.observations(list(SONARS)),
        sonar_cv=cv(SONARS),
        tagging=table.observations(list(TAGGING)),
        tagging_cv=cv(TAGGING),
        surveys=table.observations(table.matching("a.*", "t.*")),
    )


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    years, surveys = data.harvest.rows, data.surveys.projects
    # A harvest of zero has no lognormal likelihood, but it settles the rate.
    closed_below, closed_above = np.where(np.isnan(data.harvest.values), 0, np.nan).T
    return {
        "log_trun": rr.Parameter(
            years,
            start=12,
            lower=10,
            upper=14.5,
            at_least=np.log(np.maximum(data.harvest.filled.sum(axis=1), 1)),
            log_of="fish",
            about="log of the total run, which is at least the harvest",
        ),
        "log_bd": rr.Parameter(SONARS, start=0.6, lower=0, upper=3),
        "rbd": rr.Parameter(SONARS, start=0.1, lower=0, upper=6, at_least=0, phase=2, fixed=0),
        "log_escs": rr.Parameter(surveys, start=2, lower=1, upper=8),
        "rescs": rr.Parameter(surveys, start=0.1, lower=0, upper=6, at_least=0, phase=2),
        # Despite their names, these two are instantaneous fishing rates, not logs.
        "log_fl": rr.Parameter(years, start=0.2, lower=0, upper=3, at_least=0, fixed=closed_below),
        "log_fu": rr.Parameter(years, start=0.2, lower=0, upper=3, at_least=0, fixed=closed_above),
        "rinr": rr.Parameter(TAGGING, start=0.1, lower=0, upper=6, at_least=0, phase=2, fixed=0),
    }


def sigma(cv: ArrayLike, extra: ArrayLike = 0.0) -> Array:
    """Return the log-scale SD from a CV and an additional SD."""
    variance = jnp.log1p(jnp.square(cv)) + jnp.square(extra)
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0))  # Zero only where there is no observation.


def sonar_cv(data: Data) -> Array:
    """Return each count's own CV, or else the mean of those known for its sonar."""
    known = data.sonar.used & (data.sonar_cv > 0)
    mean = jnp.sum(data.sonar_cv, axis=0, where=known) / jnp.maximum(known.sum(axis=0), 1)
    return jnp.where(data.sonar_cv > 0, data.sonar_cv, mean)


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term]:
    # Equations 1 to 4, on the log scale
    log_inriver = p.log_trun - p.log_fl
    log_esc = log_inriver - p.log_fu
    log_below = p.log_trun + rr.safe_log(-jnp.expm1(-p.log_fl))
    log_above = log_inriver + rr.safe_log(-jnp.expm1(-p.log_fu))

    tagging_sd = sigma(jnp.maximum(data.tagging_cv, c.cvr), p.rinr)
    sonar_sd = sigma(jnp.maximum(sonar_cv(data), c.cvbd), p.rbd)
    survey_sd = sigma(c.cvesc, p.rescs)
    return {
        "tfr": rr.lognormal(data.tagging, log_inriver[:, None], tagging_sd, weight=c.rlike),
        "tfbd": rr.lognormal(data.sonar, log_inriver[:, None] - p.log_bd, sonar_sd, weight=c.bdlike),
        "tfescs": rr.lognormal(data.surveys, log_esc[:, None] - p.log_escs, survey_sd, weight=c.elike),
        "tfh": rr.lognormal(data.harvest, jnp.stack([log_below, log_above], 1), sigma(c.cvh), log_sd=False),
    }


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    years, run = data.harvest.rows, jnp.exp(p.log_trun)
    escapement = run * jnp.exp(-p.log_fl - p.log_fu)
    return {
        "run": rr.Quantity(run, years, log=True),
        "log_trun": rr.Quantity(p.log_trun, years, show="se"),
        "escapement": rr.Quantity(escapement, years, log=True),
        "harvest": rr.Quantity(run - escapement, years, log=True, show="value"),
    }


def logit_share(rate: Array) -> Array:
    """Return log(caught / not caught). A prior flat in this is flat in a year's log escapement and log harvests."""
    return jnp.log(jnp.expm1(rate))


template = rr.Template(
    title="Nushagak River Chinook salmon, 2020 model",
    index="Year",
    columns=COLUMNS,
    controls=controls,
    prepare=prepare,
    parameters=parameters,
    objective=objective,
    report=report,
    leave_out={"bendix": [1979, 1980], "a.king_salmon": [1997], "a.klutispaw": [1998]},
    notes=[
        "The report's control file was never published. The defaults of cvesc (0.5), cvh (0.1), cvbd (0.3 "
        "DIDSON, 0.2 Bendix) and cvr (0.05), and the four outliers left out by default, were inferred by "
        "matching its Table 3."
    ],
    titles={
        **SURVEYS,
        **TOWERS,
        **SONARS,
        **TAGGING,
        **HARVESTS,
        "tfr": "Inriver run estimates",
        "tfbd": "Sonar passage",
        "tfescs": "Escapement surveys",
        "tfh": "Harvests",
    },
    flat_in={"log_fl": logit_share, "log_fu": logit_share},
    roles={"tfr": "run", "tfbd": "escapement", "tfescs": "escapement"},
    admb=layout([*SURVEYS, *TOWERS], sonar_cv),
    example="nushagak/input.csv",
)
