"""What the two Kuskokwim models share: the projects, the columns, and the weeks of the commercial fishery."""

from typing import Literal

import numpy as np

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
TITLES = {
    **WEIRS,
    "w.sal": "Salmon (Aniak) weir",
    "w.pit": "Salmon (Pitka Fork) weir",
    **SURVEYS,
    "In.river": "Independent run estimate",
    "tft": "Total-run estimates",
    "tfw": "Weir counts",
    "tfa": "Aerial counts",
}
TITLES_2023 = TITLES | {
    "unrestricted": "CPUE, unrestricted mesh",
    "restricted": "CPUE, restricted mesh",
    "tfc": "Commercial catch per effort",
}
TITLES_2014 = TITLES | {
    "unrestricted": "Effort, unrestricted",
    "restricted_old": "Effort, old twine",
    "restricted_new": "Effort, new twine",
    "tf1": "Effort, unrestricted mesh",
    "tf2": "Effort, restricted mesh, old twine",
    "tf3": "Effort, restricted mesh, new twine",
}
HARVESTS = ["H.Com", "H.Sub", "H.Sports", "H.Test"]


def columns(zero_count: Literal["value", "missing"]) -> list[rr.Columns]:
    weeks = range(3, 10)
    run = "independent estimate of the total run"
    return [
        rr.Columns("H.Sub", "subsistence harvest", count=True, blank="refused"),
        rr.Columns(["H.Com", "H.Sports", "H.Test"], "harvest", count=True, blank="zero"),
        rr.Columns("In.river", run, count=True, zero="missing", needs="In.river.sd", optional="run"),
        rr.Columns("In.river.sd", "standard error of In.river", count=True, optional="run"),
        rr.Columns(list(WEIRS), "weir count", count=True, pattern="w.*", zero=zero_count),
        rr.Columns(list(SURVEYS), "aerial count", count=True, pattern="a.*", zero=zero_count),
        rr.Columns([f"rpw.{w}" for w in range(3, 11)], "proportion of the run", maximum=1, optional="fishery"),
        *(
            rr.Columns(f"chw.{w}", "catch", count=True, needs=[f"cew.{w}", f"cfw.{w}"], optional="fishery")
            for w in weeks
        ),
        rr.Columns([f"cew.{w}" for w in weeks], "effort in permit-hours", count=True, optional="fishery"),
        rr.Columns([f"cfw.{w}" for w in weeks], "net code", maximum=5, whole=True, optional="fishery"),
    ]


def pooled(weeks: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    """Return weeks 3 to 7 as they are, and week 8 onward combined into one."""
    return np.column_stack([weeks[:, :5], combine.reduce(weeks[:, 5:], axis=1)])


def weekly(table: rr.Table) -> tuple[np.ndarray, ...]:
    """Return the proportion of the run, the effort, the catch and the net, each by year and pooled week."""
    effort, catch, net = (np.nan_to_num(table[[f"{x}.{w}" for w in range(3, 10)]]) for x in ("cew", "chw", "cfw"))
    share = pooled(table[[f"rpw.{w}" for w in range(3, 11)]])
    mean_share = np.nansum(share, axis=0) / np.maximum(np.isfinite(share).sum(axis=0), 1)
    table.note(np.isnan(share).any(axis=1) & (share > 0).any(axis=1), "rpw.*", "partly blank; a blank takes the mean")
    return np.where(np.isnan(share), mean_share, share), pooled(effort), pooled(catch), pooled(net, np.maximum)
