"""Kuskokwim River Chinook salmon: the lognormal model of Larson (2024), Appendices B and D3."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import runrecon as rr

WEIRS = {
    "w.kwe": "Kwethluk weir",
    "w.tul": "Tuluksak weir",
    "w.geo": "George weir",
    "w.kog": "Kogrukluk weir",
    "w.tat": "Tatlawiksuk weir",
    "w.tak": "Takotna weir",
}
SURVEYS = {
    "a.kwe": "Kwethluk aerial",
    "a.kis": "Kisaralik aerial",
    "a.tul": "Tuluksak aerial",
    "a.sla": "Salmon (Aniak) aerial",
    "a.kip": "Kipchuk aerial",
    "a.ank": "Aniak aerial",
    "a.hlk": "Holokuk aerial",
    "a.osk": "Oskawalik aerial",
    "a.hlt": "Holitna aerial",
    "a.che": "Cheeneetnuk aerial",
    "a.gag": "Gagaryah aerial",
    "a.pit": "Pitka Fork aerial",
    "a.ber": "Bear aerial",
    "a.slp": "Salmon (Pitka Fork) aerial",
}
NETS = {"unrestricted": [1], "restricted": [3, 5]}  # Nets 2 and 4 are not fitted.
WEEKS = range(3, 10)

COLUMNS = [
    rr.Columns("H.Sub", "subsistence harvest", count=True, blank="refused"),
    rr.Columns(["H.Com", "H.Sports", "H.Test"], "harvest", count=True, blank="zero"),
    rr.Columns("In.river", "independent estimate of the total run", count=True, zero="missing", needs="In.river.sd"),
    rr.Columns("In.river.sd", "standard error of In.river", count=True),
    rr.Columns(list(WEIRS), "weir count", count=True, pattern="w.*", zero="missing"),
    rr.Columns(list(SURVEYS), "aerial count", count=True, pattern="a.*", zero="missing"),
    rr.Columns([f"rpw.{w}" for w in range(3, 11)], "proportion of the run", maximum=1, optional="fishery"),
    *(rr.Columns(f"chw.{w}", "catch", count=True, needs=[f"cew.{w}", f"cfw.{w}"], optional="fishery") for w in WEEKS),
    *(rr.Columns(f"cew.{w}", "effort in permit-hours", count=True, optional="fishery") for w in WEEKS),
    *(rr.Columns(f"cfw.{w}", "net code", maximum=5, whole=True, optional="fishery") for w in WEEKS),
    rr.Columns("sonar", "Bethel sonar passage", count=True, zero="missing", needs="sonar.sd", when="sonar"),
    rr.Columns("sonar.sd", "standard error of sonar", count=True, when="sonar"),
    rr.Columns("H.Sub.l", "the part of H.Sub taken below Bethel", count=True, when="sonar"),
]


class Data(eqx.Module):
    harvest: np.ndarray  # (year,)
    inriver: rr.Observations  # (year,)
    inriver_cv: np.ndarray  # (year,)
    weir: rr.Observations  # (year, weir)
    aerial: rr.Observations  # (year, survey)
    cpue: rr.Observations  # (year, net class)
    planned: "Planned"


def pooled(weeks: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    """Weeks 3 to 7 as they are, and week 8 onward as one."""
    return np.column_stack([weeks[:, :5], combine.reduce(weeks[:, 5:], axis=1)])


def weekly(table: rr.Table) -> tuple[np.ndarray, ...]:
    """The proportion of the run, the effort, the catch and the net, by year and pooled week."""
    effort, catch, net = (np.nan_to_num(table[[f"{x}.{w}" for w in WEEKS]]) for x in ("cew", "chw", "cfw"))
    share = pooled(table[[f"rpw.{w}" for w in range(3, 11)]])
    mean_share = np.nansum(share, axis=0) / np.maximum(np.isfinite(share).sum(axis=0), 1)
    table.note(np.isnan(share).any(axis=1) & (share > 0).any(axis=1), "rpw.*", "partly blank; a blank takes the mean")
    return np.where(np.isnan(share), mean_share, share), pooled(effort), pooled(catch), pooled(net, np.maximum)


def annual_cpue(table: rr.Table, codes: list[int]) -> np.ndarray:
    """Weekly catch per effort, summed over the weeks fished with these nets, per unit of run exposed."""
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
        harvest=table[["H.Com", "H.Sub", "H.Sports", "H.Test"]].sum(axis=1),
        inriver=table.observations("In.river"),
        inriver_cv=table["In.river.sd"] / table["In.river"],
        weir=table.observations(table.matching("w.*")),
        aerial=table.observations(table.matching("a.*")),
        cpue=rr.Observations(cpue, table.rows, list(NETS)),
        planned=prepare_planned(table, c),
    )


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    seen = data.harvest + data.weir.filled.sum(axis=1) + data.aerial.filled.sum(axis=1)
    return {
        "log_trun": rr.Parameter(
            data.inriver.rows,
            start=12.5,
            lower=np.log(np.maximum(seen, 1)),
            upper=np.log(500_000),
            about="log of the total run, which is at least the harvest plus the counts",
        ),
        "log_wesc": rr.Parameter(data.weir.projects, start=5, lower=0, upper=7),
        "log_aesc": rr.Parameter(data.aerial.projects, start=4, lower=0, upper=7),
        "log_q": rr.Parameter(data.cpue.projects, start=-11, lower=-12, upper=-9),
        "log_cvw": rr.Parameter(start=1, lower=-10, upper=1),
        "log_cva": rr.Parameter(start=1, lower=-10, upper=1),
        "log_cvq": rr.Parameter(start=1, lower=-10, upper=1),
        **planned_parameters(data),
    }


def sigma(cv: ArrayLike) -> Array:
    """The log-scale SD of a lognormal with this CV."""
    return jnp.sqrt(jnp.log1p(jnp.square(cv)))


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term]:
    log_esc = rr.safe_log(jnp.exp(p.log_trun) - data.harvest)[:, None]
    return {
        "tft": rr.lognormal(data.inriver, p.log_trun, sigma(data.inriver_cv), log_sd=False),
        "tfw": rr.lognormal(data.weir, log_esc - p.log_wesc - shift(p, data, data.weir), sigma(jnp.exp(p.log_cvw))),
        "tfa": rr.lognormal(data.aerial, log_esc - p.log_aesc - shift(p, data, data.aerial), sigma(jnp.exp(p.log_cva))),
        "tfc": rr.lognormal(data.cpue, p.log_trun[:, None] + p.log_q, sigma(jnp.exp(p.log_cvq))),
        **sonar_term(p, data),
    }


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    years, run = data.inriver.rows, jnp.exp(p.log_trun)
    return {
        "run": rr.Quantity(run, years, log=True),
        "log_trun": rr.Quantity(p.log_trun, years, show="se"),
        "escapement": rr.Quantity(run - data.harvest, years, log=True, offset=data.harvest),
        "harvest": rr.Quantity(data.harvest, years, show="value"),
    }


# The published model ends here. Next are the report's "Future Model Considerations", which add nothing by default.


class Planned(eqx.Module):
    sonar: rr.Observations | None  # (year,)
    sonar_cv: np.ndarray | None  # (year,)
    below: np.ndarray | None  # (year,): the harvest below Bethel
    after: dict[str, np.ndarray]  # (year,), for each project whose scaling changes: true from that year on


def controls(table: rr.Table) -> dict[str, rr.Control]:
    about = "the year from which a project's scaling differs; 0 for never"
    return {
        "sonar": rr.Control(default=0, minimum=0, maximum=1, about="1 fits the Bethel sonar"),
        "change_year": rr.Control(table.matching("w.*", "a.*"), default=0, minimum=0, about=about),
    }


def prepare_planned(table: rr.Table, c: rr.Values) -> Planned:
    years = dict(zip(table.matching("w.*", "a.*"), np.asarray(c.change_year), strict=True))
    after = {project: np.array(table.rows) >= year for project, year in years.items() if year}
    for project, later in after.items():
        if len(set(later[table[project] > 0])) < 2:
            table.notices.append(f"{project} lacks counts on one side of its change_year, so its scaling stays as one.")
    if not c.sonar:
        return Planned(None, None, None, after)
    below = table[["H.Com", "H.Sports", "H.Test", "H.Sub.l"]].sum(axis=1)
    table.refuse((table["sonar"] > 0) & np.isnan(below), "H.Sub.l", "the sonar needs the harvest below it. Enter it.")
    table.refuse(table["H.Sub.l"] > table["H.Sub"], "H.Sub.l", "it is part of H.Sub, but exceeds it. Correct one.")
    return Planned(table.observations("sonar"), table["sonar.sd"] / table["sonar"], np.nan_to_num(below), after)


def planned_parameters(data: Data) -> dict[str, rr.Parameter]:
    result, after = {}, data.planned.after
    if data.planned.sonar:
        about = "log of the fish passing Bethel for each one that the sonar counts"
        result["log_sonar"] = rr.Parameter(start=0, lower=-3, upper=3, fixed=0, about=about)
    if after:
        used = {
            name: cells
            for block in (data.weir, data.aerial)
            for name, cells in zip(block.projects, block.used.T, strict=True)
        }
        fixed = {name: np.nan if len(set(later[used[name]])) == 2 else 0 for name, later in after.items()}
        about = "what is added to the project's log scaling from its change_year on"
        result["log_shift"] = rr.Parameter(sorted(after), start=0, lower=-5, upper=5, fixed=fixed, about=about)
    return result


def shift(p: rr.Values, data: Data, counts: rr.Observations) -> ArrayLike:
    """The change in log scaling, by year and project."""
    total: ArrayLike = 0.0
    for name, later in data.planned.after.items():
        total = (
            total + later[:, None] * np.array([name == other for other in counts.projects]) * p[f"log_shift[{name}]"]
        )
    return total


def sonar_term(p: rr.Values, data: Data) -> dict[str, rr.Term]:
    sonar, cv, below = data.planned.sonar, data.planned.sonar_cv, data.planned.below
    if sonar is None or cv is None or below is None:
        return {}
    log_passage = rr.safe_log(jnp.exp(p.log_trun) - below)
    return {"tfs": rr.lognormal(sonar, log_passage - p.log_sonar, sigma(cv), log_sd=False)}


# The rest is about ADMB's files, and names for the report.


def read_dat(dat: rr.admb.Dat) -> dict[str, ArrayLike]:
    """The DATA_SECTION of Appendix B as the table's columns. Its weeks are pooled already."""
    nyear, nweek, nweir, nair = (dat.integer(name) for name in ("nyear", "nweek", "nweir", "nair"))
    if not 0 < nweek <= 6:
        dat.refuse(f"nweek is {nweek}, but must be 6: weeks 3 to 7, and the later ones pooled.")
    columns: dict[str, ArrayLike] = {}
    for field, prefix, last in ("testf", "rpw", 10), ("ceff", "cew", 9), ("ccat", "chw", 9), ("creg", "cfw", 9):
        weeks = dat.array(field, nyear, nweek)
        columns |= {f"{prefix}.{w}": weeks[:, w - 3] if w - 3 < nweek else 0 for w in range(3, last + 1)}
    for field, column in ("inriv", "In.river"), ("inriv_sd", "In.river.sd"), ("tcatch", "H.Sub"):
        columns[column] = dat.array(field, nyear)
    for field, count, usual in ("esc_w", nweir, list(WEIRS)), ("esc_a", nair, list(SURVEYS)):
        counts = dat.array(field, nyear, count).T
        columns |= zip(
            usual if count == len(usual) else [f"{field[-1]}.{i + 1:03}" for i in range(count)], counts, strict=True
        )
    first = dat.first_year(1976)
    _, lower, upper = (dict(enumerate(dat.array(field, nyear), first)) for field in ("minesc", "minrun", "ubrun"))
    dat.set_parameter("log_trun", lower=lower, upper=upper)
    dat.notices.append("The file has only the total harvest, tcatch. It is held in H.Sub.")
    return columns | {"Year": first + np.arange(nyear), "H.Com": 0, "H.Sports": 0, "H.Test": 0}


def write_dat(table: rr.Table, data: Data, c: rr.Values, p: Mapping[str, rr.Parameter]) -> dict[str, ArrayLike]:
    share, effort, catch, net = weekly(table)
    for codes, left_out in zip(NETS.values(), (np.isfinite(data.cpue.values) & ~data.cpue.used).T, strict=True):
        net[np.isin(net, codes) & left_out[:, None]] = 0
    weirs, surveys = data.weir.filled, data.aerial.filled
    return {
        **{"nyear": len(net), "nweek": 6, "nweir": weirs.shape[1], "nair": surveys.shape[1]},
        **{"testf": np.nan_to_num(share), "ceff": effort, "ccat": catch, "creg": net},
        **{"inriv": data.inriver.filled, "inriv_sd": np.nan_to_num(table["In.river.sd"]), "tcatch": data.harvest},
        **{"esc_w": weirs, "esc_a": surveys, "minesc": weirs.sum(axis=1) + surveys.sum(axis=1)},
        **{"minrun": p["log_trun"].lower, "ubrun": p["log_trun"].upper},
    }


ADMB = rr.admb.Layout(
    read=read_dat,
    write=write_dat,
    names={
        "ObjFunc": "objective",
        "Total Run": "run",
        "t_run": "run",
        "esc": "escapement",
        "TotalEscapement": "escapement",
        "tcatch": "harvest",
    },
    sdreport=["esc"],
    numbered=["log_trun"],
)

template = rr.Template(
    title="Kuskokwim River Chinook salmon, 2023 model",
    index="Year",
    columns=COLUMNS,
    controls=controls,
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
    titles={
        **WEIRS,
        "w.sal": "Salmon (Aniak) weir",
        "w.pit": "Salmon (Pitka Fork) weir",
        **SURVEYS,
        "In.river": "Independent run estimate",
        "unrestricted": "CPUE, unrestricted mesh",
        "restricted": "CPUE, restricted mesh",
        "sonar": "Bethel sonar",
        "tfs": "Sonar passage",
        "tft": "Total-run estimates",
        "tfw": "Weir counts",
        "tfa": "Aerial counts",
        "tfc": "Commercial catch per effort",
    },
    roles={"tft": "run", "tfw": "escapement", "tfa": "escapement"},
    goal=(65_000, 120_000),
    admb=ADMB,
    example="data.csv",
)
