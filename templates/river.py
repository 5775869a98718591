"""The run reconstruction of any river. The settings say what each column is: see docs/models/river.md."""

import jax.numpy as jnp
import numpy as np
from _river_columns import columns
from _river_data import Block, Data, prepare, starts
from _river_draft import draft
from jax import Array

import runrecon as rr

DRIFT_PRIOR = np.log(0.05), 0.7  # The mean and SD of log_drift_sd


def controls(table: rr.Table) -> dict[str, rr.Control]:
    return {
        "integrate": rr.Control(
            default=1, minimum=0, maximum=1, about="0 leaves each run free and the CVs without a prior"
        ),
        "typical_cv": rr.Control(default=0.3, positive=True, about="the median of the prior on an index's CV"),
        "cv_spread": rr.Control(default=0.5, minimum=0, about="that prior's log-scale SD; 0 for no priors"),
    }


def parameters(data: Data, c: rr.Values) -> dict[str, rr.Parameter]:
    log_escapement, log_q, idle = starts(data)
    result = {
        "log_escapement": rr.Parameter(
            data.years,
            start=log_escapement,
            lower=log_escapement.min() - 12,
            upper=log_escapement.max() + 12,
            fixed=np.where(data.seen(np), np.nan, log_escapement),
            random=data.integrate,
            log_of="fish",
        )
    }
    if data.scalings:
        result["log_q"] = rr.Parameter(
            data.scalings,
            start=log_q,
            lower=log_q - 15,
            upper=log_q + 15,
            fixed=np.where(idle, log_q, np.nan),
            about="log of what an index counts for each fish",
        )
        result["log_cv"] = rr.Parameter(
            data.groups, start=np.log(0.3), lower=np.log(0.01), upper=np.log(10), about="log of an index's CV"
        )
    if data.drifting:
        first = np.where(np.arange(len(data.years)) == 0, 0.0, np.nan)[:, None]
        about = "log of the SD of a year's step in log_q"
        result["drift"] = rr.Parameter(data.years, data.drifting, start=0, fixed=first, random=True)
        result["log_drift_sd"] = rr.Parameter(data.drifting, start=np.log(0.1), lower=-7, upper=1, about=about)
    return result


def likelihood(p: rr.Values, data: Data, block: Block) -> rr.Term:
    """Return the term of one block of projects: lognormal for estimates, and for indices as their `error` says."""
    log_fish = jnp.log(jnp.exp(p.log_escapement)[:, None] + block.harvest)
    if block.scaling is None:
        return rr.lognormal(block.observed, log_fish, jnp.sqrt(block.variance), log_sd=False)
    log_mean = log_fish + p.log_q[block.scaling]
    if data.drifting:
        log_mean += p.drift @ np.equal.outer(data.drifting, block.observed.projects)
    cv_squared = jnp.exp(2 * p.log_cv[block.group])
    if block.negative_binomial:
        return rr.negative_binomial(block.observed, jnp.exp(log_mean), 1 / cv_squared, weight=data.seen(jnp)[:, None])
    return rr.lognormal(block.observed, log_mean, jnp.sqrt(jnp.log1p(cv_squared) + block.variance))


def above_harvest(p: rr.Values, data: Data) -> Array:
    """Return the log Jacobian that makes each run's prior flat in the log of the fish at its last observed site.

    That is the site farthest upstream. The term is zero in a year with a count of the escapement. Without it, a year
    that is seen only below a fishery could have any escapement near zero at no cost.
    """
    harvests = jnp.hstack([jnp.where(block.observed.used, block.harvest, jnp.inf) for block in data.blocks])
    return jnp.log1p(jnp.where(data.seen(jnp), harvests.min(axis=1), 0.0) * jnp.exp(-p.log_escapement))


def objective(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Term | Array]:
    terms: dict[str, rr.Term | Array] = {block.name: likelihood(p, data, block) for block in data.blocks}
    if data.drifting:
        elapsed = np.diff(data.years, prepend=data.years[0] - 1)[:, None]
        terms["drift"] = rr.random_walk(p.drift, jnp.exp(p.log_drift_sd) * np.sqrt(elapsed))
    if data.integrate:
        spread, weight = jnp.where(c.cv_spread > 0, c.cv_spread, 1.0), 1.0 * (c.cv_spread > 0)
        terms["above_harvest"] = above_harvest(p, data)
        # The river's CVs lie around a level of their own, and that level around the typical CV.
        covariance = spread**2 * (np.eye(len(data.groups)) + 1)
        terms["cv_prior"] = rr.multivariate_normal(p.log_cv, jnp.log(c.typical_cv), covariance, weight=weight)
        if data.drifting:
            terms["drift_prior"] = rr.normal(p.log_drift_sd, *DRIFT_PRIOR, weight=weight)
    return terms


def report(p: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Quantity]:
    escapement, years = jnp.exp(p.log_escapement), data.years
    run, blank = escapement + data.harvest, jnp.where(data.seen(jnp), 0.0, jnp.nan)
    result = {
        "run": rr.Quantity(run + blank, years, log=True, offset=-data.harvest, gaps=True),
        "log_run": rr.Quantity(jnp.log(run) + blank, years, show="se", gaps=True),
        "escapement": rr.Quantity(escapement + blank, years, log=True, gaps=True),
        "harvest": rr.Quantity(data.harvest, years, show="value"),
        "harvest_rate": rr.Quantity(data.harvest / run + blank, years, show="value", gaps=True),
    }
    if data.scalings:
        result["q"] = rr.Quantity(jnp.exp(p.log_q), data.scalings, log=True)
        result["cv"] = rr.Quantity(jnp.exp(p.log_cv), data.groups, log=True)
    return result


def exhibits(p: rr.Values, draws: rr.Values, data: Data, c: rr.Values) -> dict[str, rr.Exhibit]:
    if not data.drifting:
        return {}
    table = {"year": data.years} | dict(zip(data.drifting, np.exp(p.drift).T, strict=True))
    text = "What an index counts for each fish, over what it did in the first year, as the fit estimates it."
    return {"drift": rr.Exhibit("Drift of the scalings", table, text=text, y="Relative scaling")}


template = rr.Template(
    title="Run reconstruction",
    index="Year",
    columns=columns,
    draft=draft,
    controls=controls,
    prepare=prepare,
    parameters=parameters,
    objective=objective,
    report=report,
    exhibits=exhibits,
    titles={
        "run_estimates": "Estimates of the run",
        "inriver_estimates": "Estimates between fisheries",
        "escapement_estimates": "Estimates and complete counts of the escapement",
        "run_indices": "Indices of the run",
        "inriver_indices": "Indices between fisheries",
        "escapement_indices": "Indices of the escapement",
        "run_indices_nb": "Indices of the run, negative binomial",
        "inriver_indices_nb": "Indices between fisheries, negative binomial",
        "escapement_indices_nb": "Indices of the escapement, negative binomial",
        "above_harvest": "Years seen only below a fishery",
        "cv_prior": "Prior on the CVs",
        "drift": "Drift of the scalings",
        "drift_prior": "Prior on the drift's SD",
    },
    roles={
        "run_estimates": "run",
        "escapement_estimates": "escapement estimate",
        "escapement_indices": "escapement",
        "escapement_indices_nb": "escapement",
    },
    example="invented/creek.csv",
)
