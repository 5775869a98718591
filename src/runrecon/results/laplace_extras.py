"""The further columns that the settings can ask for where there are random effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from runrecon.fitting.outcome import Component, weighted_observations
from runrecon.fitting.result import Optimum
from runrecon.fitting.tabulation import Frame, residuals
from runrecon.laplace.bias_correction import bias_correction
from runrecon.laplace.importance_sampling import check_approximation
from runrecon.laplace.joint import merged
from runrecon.laplace.marginal import LaplaceFit
from runrecon.laplace.one_step import one_step_residuals


def with_extras(
    found: Optimum, tables: dict[str, Frame], settings: Mapping[str, Any]
) -> tuple[dict[str, Frame], list[str], list[str]]:
    """Return the tables with the columns that `[random_effects]` asks for, and further notices and warnings."""
    wanted = settings.get("random_effects", {})
    notices: list[str] = []
    warnings: list[str] = []
    asked = [key for key in ("bias_correction", "one_step", "check") if wanted.get(key)]
    if not asked or found.laplace is None:
        return tables, [], []
    if found.verdict.reasons:
        return tables, [f"The fit did not converge, so it has no {' or '.join(asked)}."], []
    with np.errstate(all="ignore"):
        if "bias_correction" in asked:
            tables = tables | _bias_corrected(found.laplace, tables["reported"], tables["estimates"])
        if "one_step" in asked:
            column, notices = _one_step(found.laplace, found.outcome.components, wanted["seed"], tables["residuals"])
            tables = tables | {"residuals": tables["residuals"] | {"one_step": column}}
        if "check" in asked:
            estimated = found.theta_verdict.status == "estimated"
            result = check_approximation(
                found.laplace, found.outcome.value, found.covariance, estimated, wanted["check"], wanted["seed"]
            )
            space = found.laplace.marginal.caller.problem.space
            none = np.full(found.laplace.point.mode.u.size, np.nan)
            shifts = {"laplace_shift": result.shift, "laplace_shift_error": result.shift_error}
            columns = {name: merged(space, values, none) for name, values in shifts.items()}
            tables = tables | {"parameters": tables["parameters"] | columns}
            notices, warnings = notices + result.notices, result.warnings
    return tables, notices, warnings


def _bias_corrected(fit: LaplaceFit, reported: Frame, estimates: Frame) -> dict[str, Frame]:
    """Return the `reported` and `estimates` tables with bias-corrected values added."""
    sizes = np.nan_to_num(np.fmax(np.abs(reported["estimate"]), reported["se"]))
    values = reported["estimate"] + (bias_correction(fit, sizes) if sizes.size else 0.0)
    yearly = [name for name in dict.fromkeys(reported["quantity"]) if f"{name}_se" in estimates]
    return {
        "reported": reported | {"bias_corrected": values},
        "estimates": estimates | {f"{name}_bias_corrected": values[reported["quantity"] == name] for name in yearly},
    }


def _one_step(
    fit: LaplaceFit, components: list[Component], seed: int, cells: Frame
) -> tuple[Float[np.ndarray, " cell"], list[str]]:
    """Return each observation's one-step-ahead residual, and notices of those that have none."""
    if not cells["weight"].any():
        return cells["residual"] * np.nan, ["There are no one-step residuals: no component is a term of Observations."]
    if any("concentrated" in name for name in cells["distribution"]):
        return cells["residual"] * np.nan, [
            "There are no one-step residuals: a concentrated SD ties all rows together."
        ]
    by_name = one_step_residuals(fit, weighted_observations(components), seed)
    terms = [item for item in components if item.name in by_name]
    replaced = [replace(item, cells=[by_name[item.name]] * len(item.cells)) for item in terms]
    column = residuals(replaced, "row")["residual"]
    lacking = np.count_nonzero(np.isnan(column) & (cells["weight"] != 0))
    notice = f"Observations without a one-step residual, since the earlier ones do not predict them: {lacking:,}."
    return column, [notice] if lacking else []
