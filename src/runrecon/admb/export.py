"""A fit as the files that ADMB would have written."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from runrecon.admb.conventions import Layout, layout_of, printed_at, printed_objective
from runrecon.admb.dat import dat_text
from runrecon.admb.inputs import read_inputs
from runrecon.admb.tolerances import BARRIER
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing
from runrecon.fitting.outcome import Outcome
from runrecon.fitting.result import Optimum
from runrecon.model.assembly import Assembly, assemble
from runrecon.model.loading import blaming
from runrecon.model.parameters import Parameter, Space
from runrecon.model.problem import Problem, flat_objective, flat_report
from runrecon.model.values import shape_of, size_of
from runrecon.tables import limits


@dataclass(frozen=True)
class Joint:
    """Parameters and reported values as one vector. `blocks` says where each name's elements are."""

    blocks: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]
    values: np.ndarray
    jacobian: np.ndarray
    se: np.ndarray
    covariance: np.ndarray  # Of the parameters that are not random; zero for one that is held
    through_effects: Callable[[np.ndarray], np.ndarray]  # The covariance of some values at known fixed effects

    def correlation(self, chosen: np.ndarray) -> np.ndarray:
        """Zero for a value that has no variance."""
        matrix = self.jacobian[chosen] @ self.covariance @ self.jacobian[chosen].T + self.through_effects(chosen)
        sd = np.sqrt(np.maximum(np.diagonal(matrix), 0))
        scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        return np.where(np.eye(len(sd)), 1.0, matrix * np.outer(scale, scale))


def places_of(space: Space, outcome: Outcome) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return where each name's elements are among the parameters and reported values; and the parameters' alone."""
    sizes = [(name, size_of(axes)) for name, axes in space.layout]
    sizes += [(item.name, item.quantity.value.size) for item in outcome.reported]
    places = np.split(np.arange(sum(size for _, size in sizes)), np.cumsum([size for _, size in sizes]))
    parameters = {name: where for (name, _), where in zip(space.layout, places, strict=False)}
    return {name: where for (name, _), where in zip(sizes, places, strict=False)} | parameters, parameters


def joint(found: Optimum, space: Space) -> Joint:
    outcome = found.outcome
    blocks, parameters = places_of(space, outcome)
    size = outcome.x.size
    values = outcome.values()
    own = np.append(space.tied(np.arange(size)), np.arange(size, values.size))
    se, _ = found.standard_errors()
    parts = values[own], found.jacobian()[own], se[own], found.covariance
    return Joint(blocks, parameters, *parts, lambda chosen: found.effects.covariance(own[chosen]))


def admb_files(assembly: Assembly, found: Optimum) -> tuple[dict[str, str], list[str]]:
    """The files by name, and notices of any that are not written."""
    model, space, outcome = assembly.inputs.model, assembly.problem.space, found.outcome
    layout, both = layout_of(model.template), joint(found, space)
    theirs = {ours: name for name, ours in reversed(list(layout.names.items()))}
    active = np.flatnonzero((space.phase > 0) & ~outcome.unused)
    outer = ~space.is_random
    active = active[np.argsort(~outer[active], kind="stable")]
    labels = [
        theirs.get(name, name) + (f"[{i}]" if name in layout.numbered else "")
        for name, where in both.parameters.items()
        for i in range(1, where.size + 1)
    ]

    def body(x: np.ndarray) -> str:
        x = space.tied(x)
        return "".join(
            _block(theirs.get(name, name), x[both.parameters[name]].reshape(shape_of(axes)), name in layout.numbered)
            for name, axes in space.layout
        )

    header = (
        f"# Number of parameters = {outer[active].sum()} Objective function value = {printed_objective(outcome):.15g}  "
        f"Maximum gradient component = {float(outcome.max_gradient):.15g}\n"
    )
    printed = printed_at(assembly.problem, space.tied(outcome.x))
    values, se = np.append(printed.values, both.values[outcome.x.size :]), both.se.copy()
    se[np.flatnonzero(printed.assigned)] = np.nan
    files, notices = {"par": header + body(values[: outcome.x.size]), "pin": body(_off_the_bounds(found, space))}, []
    if found.verdict.reasons:
        notices.append("As in ADMB, a fit that did not converge has no .std or .cor file.")
    else:
        reported = _sdreport(layout, found, both)
        chosen = np.concatenate([active, *reported.values()])
        names = [*(labels[i] for i in active), *(name for name, where in reported.items() for _ in where)]
        inside = found.verdict.status[outer] == "estimated"
        determinant = np.linalg.slogdet(outcome.hessian[np.ix_(inside, inside)])[1]
        if space.random and chosen.size > limits.PARAMETERS:
            notices.append(f"No .cor file is written: it would hold the correlations of {chosen.size:,} values.")
            correlation = None
        else:
            correlation = both.correlation(chosen)
        files |= _std_and_cor(names, values[chosen], se[chosen], correlation, determinant)
    try:
        files |= {"dat": _dat(assembly, layout, outcome.x)} if layout.strict else {}  # A ported model has its own.
    except InputError as error:
        notices.append(f"No .dat file is written: {error}")
    if layout.rep:
        reports, told = layout.rep(assembly.problem, space.tied(outcome.x))
        files, notices = files | reports, notices + told
    stem = model.path.stem if model.path else "model"
    return {f"{stem}.{suffix}": text for suffix, text in files.items()}, notices


def _off_the_bounds(found: Optimum, space: Space) -> np.ndarray:
    """ADMB cannot move a parameter that starts on a bound, and then cannot invert its Hessian.

    So such a one starts where ADMB's own optimum has it: where the barrier's slope balances the objective's.
    """
    outcome = found.outcome
    width = np.where(np.isfinite(space.upper - space.lower), space.upper - space.lower, 1.0)
    slope, curvature = np.abs(outcome.gradient), np.zeros(outcome.x.size)
    curvature[~space.is_random] = np.abs(np.diagonal(outcome.hessian))
    with np.errstate(all="ignore"):
        weight = BARRIER / width
        gap = 2 * weight / (slope + np.sqrt(slope**2 + 4 * curvature * weight))
        gap = np.fmin(np.fmax(gap, 1e-8 * width), 1e-4 * width)
    return np.where(space.phase > 0, np.clip(outcome.x, space.lower + gap, space.upper - gap), outcome.x)


def _sdreport(layout: Layout, found: Optimum, both: Joint) -> dict[str, np.ndarray]:
    if layout.sdreport is not None:
        return {name: both.blocks[layout.names.get(name, name)] for name in layout.sdreport}
    shown = [item.name for item in found.outcome.reported if item.quantity.show != "value"]
    return {"_".join(name.split()): both.blocks[name] for name in shown if name not in both.parameters}


def _block(name: str, values: np.ndarray, numbered: bool) -> str:
    if numbered:
        return "".join(_block(f"{name}[{i}]", value, False) for i, value in enumerate(values.ravel(), 1))
    rows: Any = values.reshape(-1, values.shape[-1] if values.ndim else 1) if values.size else []
    indent = " " * bool(values.ndim)
    return f"# {name}:\n" + "".join(indent + " ".join(f"{value:#.17g}" for value in row) + "\n" for row in rows)


def _std_and_cor(
    names: list[str], values: np.ndarray, se: np.ndarray, correlation: np.ndarray | None, determinant: float
) -> dict[str, str]:
    width = max(map(len, ["name", *names])) + 1
    head = f" index   {'name':<{width}} value      std.dev"
    rows = [
        f"{i:6d}   {name:<{width}}{value: .4e} {sd:.4e}".replace(" nan", " NaN")
        for i, (name, value, sd) in enumerate(zip(names, values, se, strict=True), 1)
    ]
    std = {"std": "\n".join([head, *rows, ""])}
    if correlation is None:
        return std
    triangle = [
        row + " " + "".join(f" {value:7.4f}" for value in correlation[i, : i + 1]) for i, row in enumerate(rows)
    ]
    first = f" The logarithm of the determinant of the hessian = {determinant:.6g}"
    numbered = head + "".join(f" {i:7d}" for i in range(1, len(rows) + 1))
    return std | {"cor": "\n".join([first, numbered, *triangle, ""])}


def _dat(assembly: Assembly, layout: Layout, x: np.ndarray) -> str:
    """It is read back, so that no file is written that would give ADMB another model."""
    inputs, problem = assembly.inputs, assembly.problem
    if not (layout.write and layout.read):
        raise InputError("the template does not state how to write one.")
    held = problem.space.follows & (problem.space.tied(problem.space.phase) > 0)
    priors = [prior.target for prior in problem.space.priors if prior.distribution != "uniform" and prior.weight.any()]
    for kind, names in ("tie of", np.array(problem.space.names)[held]), ("prior on", priors):
        if len(names):
            raise InputError(
                f"ADMB's layout has no place for the {kind} {listing(names, 4)}, so its model would differ."
            )
    with blaming(inputs.model.path), traced(problem).current(), tempfile.TemporaryDirectory() as folder:
        text = dat_text(layout.write(inputs.table, problem.data, problem.controls, _declared(problem.space)))
        path = Path(folder, "written.dat")
        path.write_text(text, encoding="utf-8")
        try:
            again = assemble(read_inputs(problem.template, path, None)).problem
        except InputError:
            difference = "the data"
        else:
            difference = _difference(problem, again, x)
    if difference:
        raise InputError(
            f"ADMB's layout has no place for some of these data or settings, so its model would differ in {difference}."
        )
    return text


def _difference(ours: Problem, theirs: Problem, x: np.ndarray) -> str:
    """What tells two models apart, if anything. Their starts may differ, as the .pin file gives those."""
    a, b = ours.space, theirs.space
    if len(a.names) != len(b.names):
        return "its parameters"
    if not np.array_equal(a.is_random, b.is_random):
        return "which parameters are random"
    free = a.phase > 0
    for what, differs in (
        ("whether it estimates", free != (b.phase > 0)),
        ("the phase of", free & (a.phase != b.phase)),
        ("the bounds of", free & ~(_close(a.lower, b.lower) & _close(a.upper, b.upper))),
        ("the fixed value of", ~free & ~_close(a.start, b.start)),
    ):
        if differs.any():
            return f"{what} {listing(np.array(a.names)[differs], 4)}"
    # A weight or a penalty may count for nothing at the optimum, so the two are also compared away from it.
    step = np.random.default_rng(0).normal(size=x.size) * 0.05 * np.maximum(np.abs(x), 1) * free
    points = x, np.clip(x + step, np.fmin(a.lower, x), np.fmax(a.upper, x)), a.start

    def values(problem: Problem) -> list[np.ndarray]:
        evaluate = jax.jit(lambda x: (flat_objective(problem, x), flat_report(problem, x)))
        return [np.array(part) for part in zip(*map(evaluate, points), strict=True)]

    for what, mine, other in zip(("the objective", "what it reports"), values(ours), values(theirs), strict=True):
        if mine.shape != other.shape or not _close(mine, other).all():
            return what
    return ""


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.isclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True)


def _declared(space: Space) -> Mapping[str, Parameter]:
    fields, offset, result = {key: getattr(space, key) for key in ("start", "lower", "upper", "phase")}, 0, {}
    for name, axes in space.layout:
        where = slice(offset, offset := offset + size_of(axes))
        result[name] = Parameter(*axes, **{key: value[where].reshape(shape_of(axes)) for key, value in fields.items()})
    return result
