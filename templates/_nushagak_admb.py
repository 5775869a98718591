"""The files of the ADMB program in Appendix B1 of Head and Hamazaki (2022)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import runrecon as rr

SERIES = {
    **{"h_low": "commercial", "h_up": "subsistence_above"},
    **{name: name for name in ("bendix", "bendix_sd", "didson", "didson_sd")},
    **{"ac": "acoustic", "acsd": "acoustic_sd", "mr": "mark_recapture", "mrsd": "mark_recapture_sd"},
}
CONTROLS = {"cvesc": 8, "cvh": 2, "cvbd": 2, "cvr": 2, "bdlike": 2, "rlike": 2, "elike": 8}
UNUSED = {"tflike": 6, "maxsel": 4, "sy": 3}


def read_dat(surveys: list[str], dat: rr.admb.Dat) -> dict[str, ArrayLike]:
    """Return the DATA_SECTION of Appendix B1 as the table's columns, and set its controls and phases."""
    fyear, lyear, fage, lage, _ = (dat.integer(name) for name in ("fyear", "lyear", "fage", "lage", "D"))
    years, ages = rr.admb.span(fyear, lyear), rr.admb.span(fage, lage)
    columns: dict[str, ArrayLike] = {column: dat.array(field, years) for field, column in SERIES.items()}
    columns |= zip(surveys, dat.array("obescs", 8, years), strict=True)
    for field, *axes in ("age_p_h", ages, years), ("age_p_e", ages, years), ("efN_h", years), ("efN_e", years):
        dat.array(field, *axes)
    _ = dat.number("SDRec"), dat.number("SDma"), dat.integer("phiz")
    for field, name in ("inrz", "rinr"), ("rbdz", "rbd"):
        phase = dat.integer(field)
        if phase > 0:
            dat.set_parameter(name, phase=phase, fixed=np.nan)
    for field, length in (CONTROLS | UNUSED).items():
        values = dat.array(field, length)
        if field in CONTROLS:
            dat.set_control(field, values)
    dat.notices.append("The file has only two harvests. h_low is held in commercial, and h_up in subsistence_above.")
    return columns | {"Year": np.array(years), "subsistence_below": 0, "sport_below": 0, "sport_above": 0}


def write_dat(
    sonar_cv: Callable[[Any], Any], table: rr.Table, data: Any, c: rr.Values, p: Mapping[str, rr.Parameter]
) -> dict[str, ArrayLike]:
    """Return the fields of the DATA_SECTION. Those that the program does not use are filled with constants."""
    zeros = np.zeros(len(table.rows))
    h_low, h_up = data.harvest.filled.T
    didson, bendix = data.sonar.filled.T
    mr, ac = data.tagging.filled.T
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


def layout(surveys: list[str], sonar_cv: Callable[[Any], Any]) -> rr.admb.Layout:
    names = {"f": "objective", "Total Run": "run", "S": "escapement", "Escapement": "escapement"}
    read, write = partial(read_dat, surveys), partial(write_dat, sonar_cv)
    return rr.admb.Layout(read=read, write=write, names=names, sdreport=["S"])
