"""Nushagak River Chinook salmon: the model of Head and Hamazaki (2022), Appendix B1."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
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
            about="log of the total run, which is at least the harvest",
        ),
        "log_bd": rr.Parameter(SONARS, start=0.6, lower=0, upper=3),
        "rbd": rr.Parameter(SONARS, start=0.1, lower=0, upper=6, phase=2, fixed=0),
        "log_escs": rr.Parameter(surveys, start=2, lower=1, upper=8),
        "rescs": rr.Parameter(surveys, start=0.1, lower=0, upper=6, phase=2),
        # Despite their names, these two are instantaneous fishing rates, not logs.
        "log_fl": rr.Parameter(years, start=0.2, lower=0, upper=3, fixed=closed_below),
        "log_fu": rr.Parameter(years, start=0.2, lower=0, upper=3, fixed=closed_above),
        "rinr": rr.Parameter(TAGGING, start=0.1, lower=0, upper=6, phase=2, fixed=0),
    }


def sigma(cv: ArrayLike, extra: ArrayLike = 0.0) -> Array:
    """The log-scale SD from a CV and an additional SD."""
    variance = jnp.log1p(jnp.square(cv)) + jnp.square(extra)
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0))  # Zero only where there is no observation.


def sonar_cv(data: Data) -> Array:
    """Each count's own CV, or else the mean of those known for its sonar."""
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


# The rest is about ADMB's files, and names for the report.

SERIES = {
    **{"h_low": "commercial", "h_up": "subsistence_above"},
    **{name: name for name in ("bendix", "bendix_sd", "didson", "didson_sd")},
    **{"ac": "acoustic", "acsd": "acoustic_sd", "mr": "mark_recapture", "mrsd": "mark_recapture_sd"},
}
CONTROLS = {"cvesc": 8, "cvh": 2, "cvbd": 2, "cvr": 2, "bdlike": 2, "rlike": 2, "elike": 8}
UNUSED = {"tflike": 6, "maxsel": 4, "sy": 3}


def read_dat(dat: rr.admb.Dat) -> dict[str, ArrayLike]:
    """The DATA_SECTION of Appendix B1 as the table's columns, with its controls and phases."""
    fyear, lyear, fage, lage, _ = (dat.integer(name) for name in ("fyear", "lyear", "fage", "lage", "D"))
    years, ages = rr.admb.span(fyear, lyear), rr.admb.span(fage, lage)
    columns: dict[str, ArrayLike] = {column: dat.array(field, years) for field, column in SERIES.items()}
    columns |= zip([*SURVEYS, *TOWERS], dat.array("obescs", 8, years), strict=True)
    for field, *axes in ("age_p_h", ages, years), ("age_p_e", ages, years), ("efN_h", years), ("efN_e", years):
        dat.array(field, *axes)
    _ = dat.number("SDRec"), dat.number("SDma"), dat.integer("phiz")
    for field, name in ("inrz", "rinr"), ("rbdz", "rbd"):
        if (phase := dat.integer(field)) > 0:
            dat.set_parameter(name, phase=phase, fixed=np.nan)
    for field, length in (CONTROLS | UNUSED).items():
        values = dat.array(field, length)
        if field in CONTROLS:
            dat.set_control(field, values)
    dat.notices.append("The file has only two harvests. h_low is held in commercial, and h_up in subsistence_above.")
    return columns | {"Year": np.array(years), "subsistence_below": 0, "sport_below": 0, "sport_above": 0}


def write_dat(table: rr.Table, data: Data, c: rr.Values, p: Mapping[str, rr.Parameter]) -> dict[str, ArrayLike]:
    zeros, (h_low, h_up) = np.zeros(len(table.rows)), data.harvest.filled.T
    (didson, bendix), (mr, ac) = data.sonar.filled.T, data.tagging.filled.T
    # ADMB divides by the number of sonar SDs. One under the least CV changes nothing.
    didson_cv, bendix_cv = np.where(sonar_cv(data) > 0, sonar_cv(data), c.cvbd / 2).T
    return {
        **{"fyear": table.rows[0], "lyear": table.rows[-1], "fage": 3, "lage": 7, "D": 1, "h_low": h_low, "h_up": h_up},
        **{"bendix": bendix, "bendix_sd": bendix * bendix_cv, "didson": didson, "didson_sd": didson * didson_cv},
        **{"ac": ac, "acsd": np.nan_to_num(table["acoustic_sd"])},
        **{"mr": mr, "mrsd": np.nan_to_num(table["mark_recapture_sd"]), "obescs": data.surveys.filled.T},
        **{"age_p_h": np.tile(zeros, (5, 1)), "age_p_e": np.tile(zeros, (5, 1)), "efN_h": zeros, "efN_e": zeros},
        **{"SDRec": 0, "SDma": 0, "phiz": -1, "inrz": p["rinr"].phase[0] or -1, "rbdz": p["rbd"].phase[0] or -1},
        **{field: c[field] for field in CONTROLS},
        **{field: np.ones(length) for field, length in UNUSED.items()},
    }


ADMB = rr.admb.Layout(
    read=read_dat,
    write=write_dat,
    names={"f": "objective", "Total Run": "run", "S": "escapement", "Escapement": "escapement"},
    sdreport=["S"],
)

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
    roles={"tfr": "run", "tfbd": "escapement", "tfescs": "escapement"},
    admb=ADMB,
    example="data.csv",
)
