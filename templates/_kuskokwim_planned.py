"""The "Future Model Considerations" of Larson (2024): the Bethel sonar, and scalings that change in a given year."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import runrecon as rr

COLUMNS = [
    rr.Columns("sonar", "Bethel sonar passage", count=True, zero="missing", needs="sonar.sd", when="sonar"),
    rr.Columns("sonar.sd", "standard error of sonar", count=True, when="sonar"),
    rr.Columns("H.Sub.l", "the part of H.Sub taken below Bethel", count=True, when="sonar"),
]


class Planned(eqx.Module):
    """The published model's data, and what the changes add."""

    published: Any
    sonar: rr.Observations | None  # (year,)
    sonar_cv: np.ndarray | None  # (year,)
    below: np.ndarray | None  # (year,): the harvest below Bethel
    after: dict[str, np.ndarray]  # (year,), for each project whose scaling changes: true from that year on

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "published"), name)


def controls(table: rr.Table) -> dict[str, rr.Control]:
    about = "the year from which a project's scaling differs; 0 for never"
    return {
        "sonar": rr.Control(default=0, minimum=0, maximum=1, about="1 fits the Bethel sonar"),
        "change_year": rr.Control(table.matching("w.*", "a.*"), default=0, minimum=0, about=about),
    }


def prepare(data: Any, table: rr.Table, c: rr.Values) -> Any:
    """Return the published model's data, wrapped in `Planned` if the controls ask for either change."""
    years = dict(zip(table.matching("w.*", "a.*"), np.asarray(c.change_year), strict=True))
    after = {project: np.array(table.rows) >= year for project, year in years.items() if year}
    for project, later in after.items():
        if len(set(later[table[project] > 0])) < 2:
            table.notices.append(f"{project} lacks counts on one side of its change_year, so its scaling stays as one.")
    if not c.sonar:
        return Planned(data, None, None, None, after) if after else data
    below = table[["H.Com", "H.Sports", "H.Test", "H.Sub.l"]].sum(axis=1)
    table.refuse((table["sonar"] > 0) & np.isnan(below), "H.Sub.l", "the sonar needs the harvest below it. Enter it.")
    table.refuse(table["H.Sub.l"] > table["H.Sub"], "H.Sub.l", "it is part of H.Sub, but exceeds it. Correct one.")
    return Planned(data, table.observations("sonar"), table["sonar.sd"] / table["sonar"], np.nan_to_num(below), after)


def parameters(data: Any) -> dict[str, rr.Parameter]:
    if not isinstance(data, Planned):
        return {}
    result = {}
    after = data.after
    if data.sonar:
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


def shifted(p: rr.Values, data: Any) -> rr.Values:
    """Return the parameters, with the log scalings by year and project if any of them changes."""
    if not isinstance(data, Planned) or not data.after:
        return p
    scalings = [
        scaling
        + sum(
            later[:, None] * np.array([name == other for other in counts.projects]) * p[f"log_shift[{name}]"]
            for name, later in data.after.items()
        )
        for scaling, counts in ((p.log_wesc, data.weir), (p.log_aesc, data.aerial))
    ]
    return eqx.tree_at(lambda p: [p.log_wesc, p.log_aesc], p, scalings)


def sonar_term(p: rr.Values, data: Any) -> dict[str, rr.Term]:
    if not isinstance(data, Planned) or data.sonar is None or data.sonar_cv is None or data.below is None:
        return {}
    log_passage, sigma = rr.safe_log(jnp.exp(p.log_trun) - data.below), jnp.sqrt(jnp.log1p(data.sonar_cv**2))
    return {"tfs": rr.lognormal(data.sonar, log_passage - p.log_sonar, sigma, log_sd=False)}


def with_planned_changes(model: rr.Template) -> rr.Template:
    """Return the model with both changes added. Their controls leave them off by default."""
    return replace(
        model,
        columns=[*model.columns, *COLUMNS],  # type: ignore[misc]
        controls=lambda table: {**model.controls(table), **controls(table)},
        prepare=lambda table, c: prepare(model.prepare(table, c), table, c),
        parameters=lambda data, c: {**model.parameters(data, c), **parameters(data)},
        objective=lambda p, data, c: {**model.objective(shifted(p, data), data, c), **sonar_term(p, data)},
        titles={**model.titles, "sonar": "Bethel sonar", "tfs": "Sonar passage"},
    )
