"""Sampling a template's parameters, and its random effects with them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from runrecon.admb.conventions import printed_at
from runrecon.compiling.devices import find_devices
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing
from runrecon.fitting.term_checks import parameters_with_density
from runrecon.model.loading import ModelSource, errors_located_in
from runrecon.model.problem import flat_objective, flat_report
from runrecon.model.settings import SettingsSource
from runrecon.results.build import DataSource, open_model
from runrecon.results.exhibits import Exhibit, exhibits_of, has_exhibits, printed
from runrecon.results.fit import Fit
from runrecon.results.single_fit import fit_assembly
from runrecon.results.value_names import column_name, reported_names
from runrecon.sampling.coordinates import Coordinates
from runrecon.sampling.diagnostics import Sampled, judge, summarize
from runrecon.sampling.flat_priors import FlatPriors, check_scales
from runrecon.sampling.nuts import Sampler, numpyro, run_chains
from runrecon.tables.layout import frame_text
from runrecon.tables.sources import noting_sources

MOST_VALUES = 50_000_000  # Draws times values. The diagnostics need some ten copies of them.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(Sampled):
    """What `sample` returns. `posterior` also has each value's `estimate` in the fit.

    Attributes:
        fit: The fit that the chains started from.
        draws: A row for each draw: chain, draw, whether it diverged, the objective, every reported value and
            every parameter that was sampled.
        exhibits: The template's own tables and figures, from these draws.
    """

    fit: Fit
    draws: pd.DataFrame
    exhibits: dict[str, Exhibit] = field(default_factory=dict)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {name: item.table for name, item in self.exhibits.items() if len(item.table)}

    def _paragraphs(self) -> Iterator[str]:
        if self.draws.empty:
            yield f"{self.fit.title}\nNOT SAMPLED"
            return
        yield f"{self.fit.title}\n{len(self.draws):,} draws. {self._mixing()}"
        tables = printed(self.exhibits)
        if tables:
            yield tables
            return
        years = [f"[{year}]" for year in self.fit.estimates.iloc[:, 0]]
        yield frame_text(
            self.posterior[~self.posterior["name"].str.endswith(tuple(years[:-1]))].drop(columns="ess_tail")
        )


@noting_sources
def sample(
    model: ModelSource,
    data: DataSource = None,
    settings: SettingsSource = None,
    *,
    sampler: Sampler | None = None,
) -> Posterior:
    """Draw from exp(-objective) within the bounds, as ADMB's -mcmc does, and report on each draw, as -mceval does.

    A parameter without a prior has one that is flat, in itself or as the template's `flat_in` says.
    The chains start around the fit, and move in units of its covariance. If it fails, nothing is sampled.
    """
    sampler = sampler or Sampler()
    numpyro()  # If it is missing, that is said before the fit.
    assembly = open_model(model, data, settings)
    problem, device = assembly.problem, find_devices("cpu")[0]
    scales = getattr(problem.template, "flat_in", {})
    check_scales(scales, problem.space)
    fit, found = fit_assembly(assembly, device)
    space, outcome = problem.space, found.outcome
    sampled = (space.phase > 0) & ~outcome.unused & (space.lower < space.upper)
    if not fit.converged or not sampled.any():
        reasons = [*(fit.reasons or ["Every parameter is fixed."]), *assembly.warnings]
        empty = pd.DataFrame(columns=["name"])
        return Posterior(
            fit=fit, draws=empty, posterior=empty, divergences=0, converged=False, warnings=reasons, notices=fit.notices
        )

    count = len(fit.reported) + sampled.size
    if count * sampler.chains * sampler.draws > MOST_VALUES:
        raise InputError(
            f"{sampler.chains} chains of {sampler.draws:,} draws of {count:,} values are more than the "
            f"{MOST_VALUES:,} numbers that can be kept. Take at most {MOST_VALUES // count // sampler.chains:,} draws."
        )

    coordinates = Coordinates(space, outcome, fit.parameters["se"].to_numpy(), sampled)
    with jax.enable_x64(True):
        priors = FlatPriors(scales, space, sampled & ~parameters_with_density(problem, device))

    def potential(z: Float[Array, " sampled"]) -> Float[Array, ""]:
        x, log_jacobian = coordinates.forward(z)
        value = flat_objective(problem, x) - priors.log_density(x) - log_jacobian
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def keep(z: Float[Array, " sampled"]) -> tuple[Float[Array, ""], Float[Array, " value"]]:
        x, _ = coordinates.forward(z)
        return flat_objective(problem, x), jnp.concatenate([flat_report(problem, x), x])

    starts = np.random.default_rng(sampler.seed).normal(size=(sampler.chains, sampled.sum()))
    with errors_located_in(assembly.inputs.model.path), traced(problem).current():
        evaluate = jax.jit(potential)
        starts = np.array([z if np.isfinite(evaluate(z)) else 0 * z for z in starts])
        (objective, values), divergent = run_chains(potential, starts, keep, sampler)

    drawn = space.tied(values.reshape(-1, count)[:, len(fit.reported) :].T)[~space.is_random].T
    exhibits = exhibits_of(assembly, outcome.x, drawn) if has_exhibits(assembly) else {}
    names = [*reported_names(space, outcome), *space.names]
    shown = space.tied(sampled) & ~printed_at(problem, space.tied(outcome.x)).assigned
    estimates = np.concatenate([fit.reported["estimate"], np.where(shown, space.tied(outcome.x), np.nan)])
    columns = {name: i for i, name in enumerate(names) if not np.isnan(estimates[i])}
    values = values[..., list(columns.values())]
    posterior = summarize(list(columns), values)
    posterior.insert(1, "estimate", estimates[list(columns.values())])
    converged, warnings = judge(posterior, divergent)
    warnings += [*assembly.warnings, *(f"The fit: {text}" for text in found.other_minimum)]
    warnings += _far_from_fit(posterior, set(names[: len(fit.reported)]))
    chain, draw = np.indices(divergent.shape).reshape(2, -1) + 1
    about = pd.DataFrame({"chain": chain, "draw": draw, "divergent": divergent.ravel(), "objective": objective.ravel()})
    headings = [column_name(name, about) for name in columns]
    draws = pd.concat([about, pd.DataFrame(values.reshape(len(about), -1), columns=headings)], axis=1)
    return Posterior(
        fit=fit,
        draws=draws,
        posterior=posterior,
        divergences=int(divergent.sum()),
        exhibits=exhibits,
        converged=converged and not any(item.reasons for item in exhibits.values()),
        warnings=warnings + [text for item in exhibits.values() for text in item.reasons + item.warnings],
        notices=[*fit.notices, *priors.notices()],
    )


def _far_from_fit(posterior: pd.DataFrame, reported: set[str]) -> list[str]:
    """Return a warning if over 5% of the fit's reported values are outside their posterior intervals.

    Over many parameters a flat prior can outweigh the data, however well the chains mix.
    """
    table = posterior[posterior["name"].isin(reported) & posterior["rhat"].notna()]
    far = table[((table["estimate"] < table["lower"]) | (table["estimate"] > table["upper"]))]["name"]
    if len(far) <= 0.05 * len(table):
        return []
    return [
        f"For {len(far)} of {len(table)} reported values, such as {listing(far[::-1][:3])}, the fit's estimate "
        "is outside the posterior's 95% interval. Flat priors are not neutral here: they make the difference. "
        "Give priors in the settings, or name the scale on which they are flat with the template's flat_in."
    ]
