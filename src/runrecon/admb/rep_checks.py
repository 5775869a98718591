"""What a bridge compares with the .rep file."""

import contextlib
import tempfile
from collections.abc import Iterable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runrecon.admb import tolerances
from runrecon.admb.check_log import CheckLog
from runrecon.admb.conventions import Floats, Layout
from runrecon.admb.export import JointEstimates
from runrecon.admb.outputs import rep_numbers
from runrecon.errors import InputError, listing
from runrecon.model.likelihood import Term
from runrecon.model.problem import Problem, total


def compare_report_section(
    log: CheckLog,
    layout: Layout,
    problem: Problem,
    x: Floats,
    rounding: Floats,
    report: dict[str, pd.DataFrame],
) -> None:
    """Compare what a ported REPORT_SECTION writes at x with ADMB's .rep file, and empty `report`.

    The file may tell of the run as well as the model, so a difference is only a warning.
    """
    if layout.rep and report:
        texts, notices = layout.rep(problem, x)
        log.warnings += notices
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
            path = Path(folder, "ours.rep")
            path.write_text(texts.get("rep", ""), encoding="utf-8")
            ours = {name: rows["value"].to_numpy() for name, rows in log.blocks(rep_numbers(path)).items()}
            share = tolerances.REPORTED * max(np.max(rounding / np.maximum(np.abs(x), 1), initial=0), 1e-12)
            agreeing = [name for name, rows in report.items() if name in ours and _agrees(ours[name], rows, share)]
            count = sum(len(report.pop(name)) for name in agreeing)
            log.notices.append(f"At ADMB's estimates, {count:,} values of the REPORT_SECTION agree with its .rep file.")
        if report:
            log.warnings.append(f"These differ from ADMB's .rep file, or are missing: {_labels(report)}.")
    report.clear()


def _agrees(ours: Floats, rows: pd.DataFrame, share: float) -> bool:
    """Return whether our values match ADMB's, to within its rounding and this share of its largest."""
    if len(rows) != len(ours):
        return False
    limit = rows["rounding"] + share * rows["value"].abs().max()
    return not (np.abs(ours - rows["value"]) > limit).any()


def compare_components(
    log: CheckLog, problem: Problem, x: Floats, rounding: Floats, report: dict[str, pd.DataFrame]
) -> None:
    """Compare the objective's components at x with those in the .rep file, and take them out of `report`.

    ADMB programs report some components before they are weighted, so either sum may match.
    """
    names: list[str] = []

    def sums(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = problem.terms(problem.unflatten(x))
        names[:] = terms
        unweighted = [
            eqx.tree_at(lambda t: t.weight, term, 1.0) if isinstance(term, Term) else term for term in terms.values()
        ]
        stacked = jnp.array([list(map(total, terms.values())), list(map(total, unweighted))])
        return stacked, stacked

    jacobian, values = map(np.asarray, jax.jit(jax.jacfwd(sums, has_aux=True))(x))
    for i, name in enumerate(names):
        if name in report:
            rows = report.pop(name)
            theirs = rows["value"].sum(skipna=False)
            nearer = int(abs(values[1, i] - theirs) < abs(values[0, i] - theirs))
            from_estimates = tolerances.MARGIN * np.abs(np.nan_to_num(jacobian[nearer, i])) @ rounding
            limit = rows["rounding"].sum() + from_estimates + tolerances.ABSOLUTE
            log.add("component", name, theirs, values[nearer, i], limit)
        elif len(names) > 1:
            log.notices.append(f"The component {name} has no label in the .rep file, so only the total checks it.")
    report.pop("objective", None)


def compare_reported(
    log: CheckLog, report: dict[str, pd.DataFrame], joint: JointEstimates, slack: Floats, labels: NDArray[np.str_]
) -> None:
    """Compare the rest of the .rep file with our own fit, each value to within its rounding and `slack`."""
    for name, rows in report.items():
        where = joint.blocks.get(name)
        if where is not None and log.check_size(name, len(rows), len(where)):
            limit = rows["rounding"].to_numpy() + slack[where]
            log.add(".rep value", labels[where], rows["value"], joint.values[where], limit)
    others = [name for name in report if name not in joint.blocks]
    if others:
        log.notices.append(f"In the .rep file but not in the template, and so not compared: {_labels(others)}.")


def _labels(names: Iterable[str]) -> str:
    return listing((name or "the numbers without a label" for name in names), 30)
