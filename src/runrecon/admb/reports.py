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

from runrecon.admb import tolerances
from runrecon.admb.conventions import Layout
from runrecon.admb.export import Joint
from runrecon.admb.ledger import Ledger
from runrecon.admb.outputs import rep_numbers
from runrecon.errors import InputError, listing
from runrecon.model.likelihood import Term
from runrecon.model.problem import Problem, total


def compare_report_section(
    ledger: Ledger,
    layout: Layout,
    problem: Problem,
    x: np.ndarray,
    rounding: np.ndarray,
    report: dict[str, pd.DataFrame],
) -> None:
    """A ported model writes its own .rep file. That may tell of the run as well, so a difference is only a warning."""
    if layout.rep and report:
        texts, notices = layout.rep(problem, x)
        ledger.warnings += notices
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
            (path := Path(folder, "ours.rep")).write_text(texts.get("rep", ""), encoding="utf-8")
            ours = {name: rows["value"].to_numpy() for name, rows in ledger.blocks(rep_numbers(path)).items()}
            share = tolerances.REPORTED * max(np.max(rounding / np.maximum(np.abs(x), 1), initial=0), 1e-12)
            agreeing = [
                name
                for name, rows in report.items()
                if len(rows) == len(ours.get(name, ()))
                and not (
                    np.abs(ours[name] - rows["value"]) > rows["rounding"] + share * rows["value"].abs().max()
                ).any()
            ]
            count = sum(len(report.pop(name)) for name in agreeing)
            ledger.notices.append(
                f"At ADMB's estimates, {count:,} values of the REPORT_SECTION agree with its .rep file."
            )
        if report:
            ledger.warnings.append(f"These differ from ADMB's .rep file, or are missing: {_labels(report)}.")
    report.clear()


def compare_components(
    ledger: Ledger, problem: Problem, x: np.ndarray, rounding: np.ndarray, report: dict[str, pd.DataFrame]
) -> None:
    """ADMB programs report some components before they are weighted, so either sum may match."""
    names: list[str] = []

    def sums(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = problem.terms(problem.unflatten(x))
        names[:] = terms
        bare = [
            eqx.tree_at(lambda t: t.weight, term, 1.0) if isinstance(term, Term) else term for term in terms.values()
        ]
        both = jnp.array([list(map(total, terms.values())), list(map(total, bare))])
        return both, both

    slopes, values = map(np.asarray, jax.jit(jax.jacfwd(sums, has_aux=True))(x))
    for i, name in enumerate(names):
        if name in report:
            rows = report.pop(name)
            theirs = rows["value"].sum(skipna=False)
            nearer = int(abs(values[1, i] - theirs) < abs(values[0, i] - theirs))
            limit = (
                rows["rounding"].sum() + tolerances.MARGIN * np.abs(np.nan_to_num(slopes[nearer, i])) @ rounding + 1e-9
            )
            ledger.add("component", name, theirs, values[nearer, i], limit)
        elif len(names) > 1:
            ledger.notices.append(f"The component {name} has no label in the .rep file, so only the total checks it.")
    report.pop("objective", None)


def compare_reported(
    ledger: Ledger, report: dict[str, pd.DataFrame], both: Joint, slack: np.ndarray, labels: np.ndarray
) -> None:
    for name, rows in report.items():
        if name in both.blocks and ledger.sized(name, len(rows), len(where := both.blocks[name])):
            ledger.add(
                ".rep value",
                labels[where],
                rows["value"],
                both.values[where],
                rows["rounding"].to_numpy() + slack[where],
            )
    if others := [name for name in report if name not in both.blocks]:
        ledger.notices.append(f"In the .rep file but not in the template, and so not compared: {_labels(others)}.")


def _labels(names: Iterable[str]) -> str:
    return listing((name or "the numbers without a label" for name in names), 30)
