"""A state-space Ricker model with AR(1) recruitment: see docs/models/spawner-recruit.md.

log R[y] = log_alpha + log S[y] - beta S[y] + e[y],  e[y] = phi e[y - 1] + Normal(0, sigma)

Both S and R are seen with error. The true escapements are random effects. Given those the true recruits are
lognormal, so they are integrated out exactly, by adding their covariance to that of the errors.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from _brood_checks import check_calendar_returns, incomplete, named_ages, parts_of_total, separate_lines
from _ricker import exhibits, has_msy, reference_points
from jax import Array

import runrecon as rr

MEASURED = ["escapement", "recruits"]
ALIASES = {
    "Year": ["brood year", "brood.year", "broodyear", "BY", "yr"],
    "escapement": ["spawners", "spawner", "spawn", "esc", "S", "total escapement", "total spawners"],
    "recruits": [
        *("recruit", "recruitment", "return", "returns", "total return", "rec", "R"),
        *("total recruits", "total returns", "total.return", "brood return", "brood year return", "total"),
    ],
}
LEAST_CV = 0.001  # An escapement without error has this, which changes no digit that matters.
FEWEST = 8  # Complete broods


class Data(eqx.Module):
    observed: rr.Observations  # (year, escapement or recruits)
    covariance: np.ndarray  # (year, 2, year, 2): of the errors in their logs
    lag: np.ndarray  # (year, year): the broods between two years


@dataclass(frozen=True)
class Source:
    """What `read` knows beside the table."""

    brood: rr.assessment.Brood | None  # If the table was made from runs and ages
    age_notation: str | None


def columns() -> list[rr.Columns]:
    rules = [rr.Columns("Year", "brood year", aliases=ALIASES["Year"], maximum=9999, whole=True, blank="refused")]
    for name in MEASURED:
        rules.append(rr.Columns(name, f"{name} of the brood", aliases=ALIASES[name], count=True, zero="missing"))
        for kind, about, most in ("se", "SE", None), ("cv", "CV, as 0.1 for 10%,", 2):
            aliases = [f"{alias}{mark}{kind}" for alias in (name, *ALIASES[name]) for mark in "_."]
            about = f"{about} of the {name}"
            rules.append(
                rr.Columns(f"{name}_{kind}", about, aliases=aliases, count=kind == "se", maximum=most, optional=True)
            )
    ratio = ["R/S", "r_per_s", "r.per.s", "R.S", "RS", "rps", "return per spawner"]
    return [*rules, rr.Columns("recruits_per_spawner", "blank for an incomplete brood", aliases=ratio, optional=True)]


def read(*sources: Any, age_notation: str | None = None) -> tuple[Any, Source]:
    """Return the brood table, given one; or given a fit and the ages, which also yield its covariance."""
    last = sources[-1]
    if len(sources) > 2 or isinstance(last, rr.Fit) or (isinstance(last, str | Path) and Path(last).is_dir()):
        raise rr.InputError("Give a fit's folder and then the table of ages, or else the file of a brood table alone.")
    brood = rr.assessment.brood(*sources, age_notation=age_notation) if len(sources) == 2 else sources[0]
    if not isinstance(brood, rr.assessment.Brood):
        return brood, Source(None, age_notation)
    table = brood.brood.rename(columns={"brood_year": "Year"}).reindex(columns=[rule.names for rule in columns()])
    return table, Source(brood, age_notation)


def controls(table: rr.Table) -> dict[str, rr.Control]:
    return {
        "escapement_cv": rr.Control(default=0, minimum=0, maximum=2, about="error to add to each escapement's own"),
        "recruits_cv": rr.Control(default=0, minimum=0, maximum=2, about="the same for recruits, as from ageing"),
        "corrected": rr.Control(default=1, minimum=0, maximum=1, about="0 draws yields without the correction"),
    }


def usable_broods(table: rr.Table) -> np.ndarray:
    """Return the escapements and recruits, with NaN for the recruits that are not to be fitted."""
    values, ratio = table[MEASURED], table["recruits_per_spawner"]
    partial = np.isnan(ratio) & np.isfinite(values).all(axis=1) & np.isfinite(ratio).any()
    table.note(partial, "The brood", "taken as incomplete, because it has no recruits per spawner")
    values[partial, 1] = np.nan
    if brood := table.attached.brood:
        table.notices += brood.notices
        table.warnings += brood.warnings
    else:
        by_age = named_ages(table, table.attached.age_notation)
        if parts := max(by_age, parts_of_total(table), key=len):
            partial = incomplete(table, parts, marked=np.isnan(values[:, 1]))
            table.note(partial, "The brood", "left out as incomplete, because its total lacks some of the ages")
            values[partial, 1] = np.nan
        check_calendar_returns(table, parts)
        table.warnings += separate_lines(table, by_age)
    orphans = np.isnan(values[:, 0]) & np.isfinite(values[:, 1])
    table.note(orphans, "The brood", "left out, because it has recruits but no escapement")
    values[orphans, 1] = np.nan
    return values


def prepare(table: rr.Table, c: rr.Values) -> Data:
    years = np.array(table.rows)
    brood = table.attached.brood
    values = usable_broods(table)
    cv = np.zeros(values.shape)
    for i, name in enumerate(MEASURED):
        given = np.where(np.isnan(table[f"{name}_se"]), table[f"{name}_cv"], table[f"{name}_se"] / values[:, i])
        lacking = np.isnan(given) & (values[:, i] > 0) & np.isfinite(given).any()
        table.refuse(lacking, name, "other years have an SE or CV, but this has none. Enter it, or 0 if it is exact.")
        cv[:, i] = np.nan_to_num(given)
    variance = np.log1p(cv**2) + np.log1p(np.array([c.escapement_cv, c.recruits_cv]) ** 2)
    covariance = np.diag(variance.ravel())
    if brood and brood.log_covariance is not None:
        names = [f"{name}[{year}]" for year in table.rows for name in MEASURED]
        covariance += brood.log_covariance.reindex(index=names, columns=names, fill_value=0).to_numpy()
        if np.isnan(covariance).any():
            table.faults.append("Some of the fit's escapements have no SE. See its warnings, and fit it again.")
    if not covariance.any():
        table.notices.append(
            "Escapements and recruits are taken as exact. For their errors, give a fit and its ages, a column such "
            "as escapement_cv, or that control."
        )
    covariance += np.diag(np.tile([LEAST_CV**2, 0], len(years)))
    complete = np.isfinite(values).all(axis=1).sum()
    if complete < FEWEST:
        table.faults.append(f"{complete} broods have both escapement and recruits. The curve needs at least {FEWEST}.")
    step = max(np.gcd.reduce(np.diff(years)), 1)  # Pink salmon of one line are two years apart.
    lag = np.minimum(np.abs(np.subtract.outer(years, years)) // step, 255)
    return Data(rr.Observations(values, table.rows, MEASURED), covariance.reshape(values.shape * 2), lag)


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    """Return the parameters, on the scales on which the agency's priors are flat, as those of `sample` are."""
    known, complete = data.observed.used[:, 0], data.observed.used.all(axis=1)
    if not complete.any():
        raise rr.InputError("No brood has both escapement and recruits in use. Leave out fewer.")
    spawners, recruits = data.observed.values[complete].T
    logs = np.log(np.where(known, data.observed.values[:, 0], np.median(spawners)))
    usual = spawners.mean()
    ratios = np.log(recruits / spawners)
    return {
        "log_alpha": rr.Parameter(
            start=max(ratios.mean(), 0) + 0.5, lower=0, upper=10, about="log of the recruits per spawner near zero"
        ),
        "beta": rr.Parameter(start=0.5 / usual, lower=0, upper=50 / usual, about="density dependence, per fish"),
        "phi": rr.Parameter(start=0.1, lower=-0.99, upper=0.99, about="autocorrelation of recruitment"),
        "sigma": rr.Parameter(start=max(ratios.std(), 0.1), lower=0.01, upper=10, about="SD of its yearly change"),
        "mean_log_escapement": rr.Parameter(start=logs.mean(), lower=logs.min() - 5, upper=logs.max() + 5),
        "sd_log_escapement": rr.Parameter(start=max(logs.std(), 0.1), lower=0.01, upper=10),
        "log_escapement": rr.Parameter(data.observed.rows, start=logs, random=True),
    }


def power(phi: Array, lag: np.ndarray) -> Array:
    """Return phi ** lag by repeated squaring, whose derivatives are finite at phi = 0."""
    result = jnp.ones(lag.shape)
    for bit in range(8):
        result, phi = result * jnp.where(lag >> bit & 1, phi, 1.0), phi**2
    return result


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term]:
    log_recruits = p.log_alpha + p.log_escapement - p.beta * jnp.exp(p.log_escapement)
    recruitment = p.sigma**2 / (1 - p.phi**2) * power(p.phi, data.lag)
    covariance = data.covariance + recruitment[:, None, :, None] * np.diag([0.0, 1.0])[None, :, None, :]
    # Where an escapement is left out, so are its recruits. Two escapements, one on each side of the curve's peak,
    # would fit them, and the Laplace approximation cannot integrate over both.
    kept = jnp.stack([jnp.ones(len(data.lag), bool), data.observed.used[:, 0]], axis=1)
    covariance = jnp.where(kept[:, :, None, None] & kept, covariance, np.eye(kept.size).reshape(covariance.shape))
    means = jnp.stack([p.log_escapement, log_recruits], axis=1)
    return {
        "broods": rr.multivariate_lognormal(data.observed, means, covariance, weight=1.0 * kept),
        "escapements": rr.normal(p.log_escapement, p.mean_log_escapement, p.sd_log_escapement),
    }


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    return {
        name: rr.Quantity(jnp.where(has_msy(p), value, jnp.nan), log=name[0] != "U", gaps=True)
        for name, value in reference_points(p, jnp).items()
    }


template = rr.Template(
    title="Spawner-recruit analysis",
    index="Year",
    columns=columns(),
    read=read,
    controls=controls,
    prepare=prepare,
    parameters=parameters,
    objective=objective,
    report=report,
    exhibits=exhibits,
    titles={"broods": "Escapements and recruits", "escapements": "Spread of the true escapements"},
    example="invented/broods.csv",
)
