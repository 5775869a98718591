"""From a river's table to blocks of observations, and starting values."""

from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
from _river_columns import ESTIMATES, INDICES, Entry, having, listed

import runrecon as rr

COMPLETE_CV = 0.001  # A complete count is as good as exact.
LEAST_ESCAPED = 0.1  # The share of a site's fish that a start lets through, whatever the harvest


class Block(eqx.Module):
    """The projects of one component. Arrays are by year and project."""

    name: str = eqx.field(static=True)
    negative_binomial: bool = eqx.field(static=True)
    observed: rr.Observations
    harvest: np.ndarray  # What is taken after the fish pass the project
    variance: np.ndarray  # Known, on the log scale
    scaling: np.ndarray | None  # Which element of log_q applies. An estimate has none.
    group: np.ndarray | None  # (project,): which element of log_cv applies


class Data(eqx.Module):
    harvest: np.ndarray  # (year,)
    blocks: tuple[Block, ...]
    years: tuple[int, ...] = eqx.field(static=True)
    scalings: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    drifting: tuple[str, ...] = eqx.field(static=True)
    integrate: bool = eqx.field(static=True)

    def seen(self, xp: ModuleType) -> Any:
        """Return a mask of the years in which some project saw fish. The others have no estimate."""
        return xp.hstack([block.observed.filled > 0 for block in self.blocks]).any(axis=1)


def prepare(table: rr.Table, c: rr.Values) -> Data:
    harvests = having(table.declared, "harvest")
    sites = having(table.declared, *ESTIMATES, *INDICES)
    indices = having(table.declared, *INDICES)
    periods = {name: _periods(table, name, entry) for name, entry in indices.items()}
    scalings = [label for labels, _ in periods.values() for label in labels]
    groups = list(dict.fromkeys(entry.get("group", name) for name, entry in indices.items()))
    values = {name: _values(table, name, entry) for name, entry in sites.items()}
    after = {name: [h for h in harvests if _comes_after(harvests[h], name, sites[name])] for name in sites}
    members: dict[str, list[str]] = {}
    for name, entry in sites.items():
        members.setdefault(_component(entry, len(after[name]), len(harvests)), []).append(name)
        if name not in indices:
            where = values[name] <= table[after[name]].sum(axis=1)
            table.note(where, name, "no more than the harvest that it includes")

    def block(component: str, names: list[str]) -> Block:
        indexed = names[0] in indices
        return Block(
            component,
            component.endswith("_nb"),
            rr.Observations(np.column_stack([values[name] for name in names]), table.rows, names),
            np.column_stack([table[after[name]].sum(axis=1) for name in names]),
            np.column_stack([np.log1p(_cv(table, name, sites[name]) ** 2) for name in names]),
            np.column_stack([scalings.index(periods[n][0][0]) + periods[n][1] for n in names]) if indexed else None,
            np.array([groups.index(sites[name].get("group", name)) for name in names]) if indexed else None,
        )

    if c.integrate not in (0, 1):
        table.faults.append(f"[controls] integrate = {c.integrate:g} must be 0 or 1.")
    data = Data(
        harvest=table[list(harvests)].sum(axis=1),
        blocks=tuple(block(*item) for item in members.items()),
        years=table.rows,
        scalings=tuple(scalings),
        groups=tuple(groups),
        drifting=tuple(name for name, entry in indices.items() if entry.get("drift")),
        integrate=bool(c.integrate and indices),
    )
    table.note(~data.seen(np), "The run", "not estimated, because no project saw fish")
    if not harvests:
        table.notices.append("No column is a harvest, so the run is the escapement.")
    return data


def _comes_after(harvest: Entry, name: str, site: Entry) -> bool:
    """Return whether this harvest is taken after the fish pass the site, so that the site's fish include it."""
    if site["role"] in ("run", "run index", "catch per effort"):
        return name not in listed(harvest.get("below"))
    return name in listed(harvest.get("above"))


def _component(site: Entry, included: int, harvests: int) -> str:
    """Return the name of a site's block, given how many of all the harvests its fish include."""
    if not harvests:
        place = "run" if site["role"] in ("run", "run index", "catch per effort") else "escapement"
    elif not included:
        place = "escapement"
    else:
        place = "run" if included == harvests else "inriver"
    kind = "estimates" if site["role"] in ESTIMATES else "indices"
    suffix = "_nb" if site.get("error") == "negative binomial" else ""
    return f"{place}_{kind}{suffix}"


def _periods(table: rr.Table, name: str, entry: Entry) -> tuple[list[str], np.ndarray]:
    """Return the labels of an index's scalings, and which of them each year has."""
    changes = sorted({int(year) for year in listed(entry.get("change"))})
    for year in changes:
        if table.rows and not table.rows[0] < year <= table.rows[-1]:
            table.notices.append(f"The change of {name} in {year} is not within the years, so it has no effect.")
    return [name, *(f"{name} from {year}" for year in changes)], np.searchsorted(changes, table.rows, side="right")


def _cv(table: rr.Table, name: str, entry: Entry) -> np.ndarray:
    """Return the known CV by year. A year without an observation gets any valid one."""
    given = entry.get("cv", COMPLETE_CV if entry["role"] in ESTIMATES else 0.0)
    cv = given
    if "se" in entry:
        cv = table[entry["se"]] / table[name]
    elif isinstance(given, str):
        cv = table[given]
    return np.broadcast_to(np.where(np.isnan(cv) | (np.equal(cv, 0) & (given != 0)), 1.0, cv), len(table.rows))


def _values(table: rr.Table, name: str, entry: Entry) -> np.ndarray:
    """Return a site's observations by year.

    A fishery's catch per effort is summed over its periods, and divided by the share of the run that they exposed.
    """
    if "effort" not in entry:
        return table[name]

    def by_period(key: str, combine: np.ufunc = np.add, blank: float = 0.0) -> np.ndarray:
        periods = [np.nan_to_num(table[listed(period)], nan=blank) for period in listed(entry.get(key, name))]
        return np.column_stack([combine.reduce(period, axis=1) for period in periods])

    catch, effort = by_period("catch"), by_period("effort")
    used = np.isin(by_period("gear", np.maximum), listed(entry["codes"])) if "gear" in entry else catch + effort > 0
    table.refuse((used & (effort == 0)).any(axis=1), name, "there is a catch or a gear code but no effort. Enter it.")
    known = [np.isfinite(table[listed(period)]).any(axis=1) for period in listed(entry.get("catch", name))]
    used &= np.column_stack(known)
    cpue = np.sum(catch / np.where(effort > 0, effort, 1), axis=1, where=used)
    exposed = used.sum(axis=1)
    if "share" in entry:
        share = by_period("share", blank=np.nan)
        table.note(
            (np.isnan(share) & used).any(axis=1), f"The share of the run for {name}", "blank, and takes the mean"
        )
        mean = np.nansum(share, axis=0) / np.maximum(np.isfinite(share).sum(axis=0), 1)
        exposed = np.sum(np.where(np.isnan(share), mean, share), axis=1, where=used)
        table.refuse((cpue > 0) & (exposed == 0), name, "fish were caught in periods with no run. Check the shares.")
    table.note((cpue == 0) & used.any(axis=1), name, "zero, and treated as missing")
    return np.where(cpue > 0, cpue, np.nan) / np.where(exposed > 0, exposed, np.nan)


def starts(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return starting values of log_escapement and log_q, and a mask of the scalings that have no data.

    The two are found in turn, each as the mean of what the other implies.
    """
    counts = np.hstack([block.observed.filled for block in data.blocks])
    harvest = np.hstack([block.harvest for block in data.blocks])
    scaling = np.hstack([np.full(b.harvest.shape, -1) if b.scaling is None else b.scaling for b in data.blocks])
    seen = counts > 0
    logs = np.log(np.where(seen, counts, 1.0))
    direct = seen & (scaling < 0)
    periods = [seen & (scaling == i) for i in range(len(data.scalings))]

    def implied(log_q: np.ndarray, where: np.ndarray, otherwise: float) -> np.ndarray:
        fish = np.exp(logs - np.append(log_q, 0.0)[scaling])
        escaped = np.log(np.maximum(fish - harvest, LEAST_ESCAPED * fish))
        return np.where(
            where.any(axis=1), escaped.sum(axis=1, where=where) / np.maximum(where.sum(axis=1), 1), otherwise
        )

    log_q = np.zeros(len(periods))
    measured = implied(log_q, direct, np.nan)
    usual = np.nanmedian(measured) if direct.any() else np.log(max(counts.max(), data.harvest.max(), 1))
    log_escapement = np.where(np.isnan(measured), usual, measured)
    for _ in range(10):
        ratios = logs - np.log(np.exp(log_escapement)[:, None] + harvest)
        log_q = np.array([ratios[cells].mean() if cells.any() else 0.0 for cells in periods])
        log_escapement = np.where(np.isnan(measured), implied(log_q, seen, usual), measured)
    # The engine sets aside the scaling of a project without observations, but knows nothing of periods.
    idle = [not cells.any() and seen[:, (scaling == i).any(axis=0)].any() for i, cells in enumerate(periods)]
    return log_escapement, log_q, np.array(idle, bool) | ~np.isin(np.arange(len(periods)), scaling)
