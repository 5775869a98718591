"""The files of the ADMB program in Appendix B of Larson (2024)."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from _kuskokwim import SURVEYS, WEIRS, weekly
from numpy.typing import ArrayLike

import runrecon as rr

Nets = Mapping[str, list[int]]


def read_dat(dat: rr.admb.Dat) -> dict[str, ArrayLike]:
    """Return the DATA_SECTION of Appendix B as the table's columns. Its weeks are pooled already."""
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
        names = usual if count == len(usual) else [f"{field[-1]}.{i + 1:03}" for i in range(count)]
        columns |= zip(names, counts, strict=True)
    first = dat.first_year(1976)
    _, lower, upper = (dict(enumerate(dat.array(field, nyear), first)) for field in ("minesc", "minrun", "ubrun"))
    dat.set_parameter("log_trun", lower=lower, upper=upper)
    dat.notices.append("The file has only the total harvest, tcatch. It is held in H.Sub.")
    return columns | {"Year": first + np.arange(nyear), "H.Com": 0, "H.Sports": 0, "H.Test": 0}


def write_dat(
    nets: Nets, table: rr.Table, data: Any, c: rr.Values, p: Mapping[str, rr.Parameter]
) -> dict[str, ArrayLike]:
    """Return the fields of the DATA_SECTION, with the observations that are left out as zero."""
    share, effort, catch, net = weekly(table)
    for codes, left_out in zip(nets.values(), (np.isfinite(data.cpue.values) & ~data.cpue.used).T, strict=True):
        net[np.isin(net, codes) & left_out[:, None]] = 0
    weirs, surveys = data.weir.filled, data.aerial.filled
    return {
        **{"nyear": len(net), "nweek": 6, "nweir": weirs.shape[1], "nair": surveys.shape[1]},
        **{"testf": np.nan_to_num(share), "ceff": effort, "ccat": catch, "creg": net},
        **{"inriv": data.inriver.filled, "inriv_sd": np.nan_to_num(table["In.river.sd"]), "tcatch": data.harvest},
        **{"esc_w": weirs, "esc_a": surveys, "minesc": weirs.sum(axis=1) + surveys.sum(axis=1)},
        **{"minrun": p["log_trun"].lower, "ubrun": p["log_trun"].upper},
    }


def layout(nets: Nets) -> rr.admb.Layout:
    names = {"ObjFunc": "objective", "Total Run": "run", "t_run": "run", "esc": "escapement"}
    names |= {"TotalEscapement": "escapement", "tcatch": "harvest"}
    write = partial(write_dat, nets)
    return rr.admb.Layout(read=read_dat, write=write, names=names, sdreport=["esc"], numbered=["log_trun"])
