"""A fit as the files that ADMB would have written."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from runrecon.admb.conventions import Floats, Layout, Mask, Positions, layout_of, printed_at, printed_objective
from runrecon.admb.dat import dat_text
from runrecon.admb.inputs import read_inputs
from runrecon.admb.tolerances import BARRIER
from runrecon.compiling.tracing import traced
from runrecon.errors import InputError, listing
from runrecon.fitting.outcome import Outcome
from runrecon.fitting.result import Optimum
from runrecon.model.assembly import Assembly, assemble
from runrecon.model.loading import errors_located_in
from runrecon.model.parameters import Parameter, Space
from runrecon.model.problem import Problem, flat_objective, flat_report
from runrecon.model.values import shape_of, size_of
from runrecon.tables import limits


@dataclass(frozen=True)
class JointEstimates:
    """The parameters and then the reported values as one vector, with its uncertainty.

    Attributes:
        blocks: The positions of each name's elements.
        parameters: The same for the parameters alone.
        jacobian: Of the values (rows) with respect to the parameters that are not random (columns).
        covariance: Of the parameters that are not random; zero for one that is held.
        conditional_covariance: (positions) -> the covariance of those values at known fixed effects.
    """

    blocks: dict[str, Positions]
    parameters: dict[str, Positions]
    values: Floats
    jacobian: Floats
    se: Floats
    covariance: Floats
    conditional_covariance: Callable[[Positions], Floats]

    def correlation(self, chosen: Positions) -> Floats:
        """Return the correlation matrix of the chosen values. One with no variance is uncorrelated."""
        matrix = self.jacobian[chosen] @ self.covariance @ self.jacobian[chosen].T + self.conditional_covariance(chosen)
        sd = np.sqrt(np.maximum(np.diagonal(matrix), 0))
        scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        return np.where(np.eye(len(sd)), 1.0, matrix * np.outer(scale, scale))


def block_positions(space: Space, outcome: Outcome) -> tuple[dict[str, Positions], dict[str, Positions]]:
    """Return where each name's elements are among the parameters and reported values; and the parameters' alone."""
    sizes = [(name, size_of(axes)) for name, axes in space.layout]
    sizes += [(item.name, item.quantity.value.size) for item in outcome.reported]
    places = np.split(np.arange(sum(size for _, size in sizes)), np.cumsum([size for _, size in sizes]))
    parameters = {name: where for (name, _), where in zip(space.layout, places, strict=False)}
    return {name: where for (name, _), where in zip(sizes, places, strict=False)} | parameters, parameters


def joint_estimates(found: Optimum, space: Space) -> JointEstimates:
    """Return a fit's parameters and reported values as one vector, in which a tied parameter is its source."""
    outcome = found.outcome
    blocks, parameters = block_positions(space, outcome)
    size = outcome.x.size
    values = outcome.values()
    own = np.append(space.tied(np.arange(size)), np.arange(size, values.size))
    se, _ = found.standard_errors()
    return JointEstimates(
        blocks,
        parameters,
        values=values[own],
        jacobian=found.jacobian()[own],
        se=se[own],
        covariance=found.covariance,
        conditional_covariance=lambda chosen: found.effects.covariance(own[chosen]),
    )


def admb_files(assembly: Assembly, found: Optimum) -> tuple[dict[str, str], list[str]]:
    """Return the text of each of ADMB's files by its name, and notices of any that are not written."""
    model, space, outcome = assembly.inputs.model, assembly.problem.space, found.outcome
    layout, joint = layout_of(model.template), joint_estimates(found, space)
    admb_names = {ours: name for name, ours in reversed(list(layout.names.items()))}
    active = np.flatnonzero((space.phase > 0) & ~outcome.unused)
    outer = ~space.is_random
    active = active[np.argsort(~outer[active], kind="stable")]
    labels = [
        admb_names.get(name, name) + (f"[{i}]" if name in layout.numbered else "")
        for name, where in joint.parameters.items()
        for i in range(1, where.size + 1)
    ]

    def body(x: np.ndarray) -> str:
        x = space.tied(x)
        return "".join(
            _block(
                admb_names.get(name, name), x[joint.parameters[name]].reshape(shape_of(axes)), name in layout.numbered
            )
            for name, axes in space.layout
        )

    header = (
        f"# Number of parameters = {outer[active].sum()} Objective function value = {printed_objective(outcome):.15g}  "
        f"Maximum gradient component = {float(outcome.max_gradient):.15g}\n"
    )
    printed = printed_at(assembly.problem, space.tied(outcome.x))
    values = np.append(printed.values, joint.values[outcome.x.size :])
    se = joint.se.copy()
    se[np.flatnonzero(printed.assigned)] = np.nan
    notices = []
    files = {"par": header + body(values[: outcome.x.size]), "pin": body(_pin_starts(found, space))}
    if found.verdict.reasons:
        notices.append("As in ADMB, a fit that did not converge has no .std or .cor file.")
    else:
        reported = _sdreport_positions(layout, found, joint)
        chosen = np.concatenate([active, *reported.values()])
        names = [*(labels[i] for i in active), *(name for name, where in reported.items() for _ in where)]
        inside = found.verdict.status[outer] == "estimated"
        log_determinant = np.linalg.slogdet(outcome.hessian[np.ix_(inside, inside)])[1]
        if space.random and chosen.size > limits.PARAMETERS:
            notices.append(f"No .cor file is written: it would hold the correlations of {chosen.size:,} values.")
            correlation = None
        else:
            correlation = joint.correlation(chosen)
        files |= _std_and_cor(names, values[chosen], se[chosen], correlation, log_determinant)
    if layout.strict:  # A ported model has its own data file.
        try:
            files["dat"] = _dat(assembly, layout, outcome.x)
        except InputError as error:
            notices.append(f"No .dat file is written: {error}")
    if layout.rep:
        reports, rep_notices = layout.rep(assembly.problem, space.tied(outcome.x))
        files |= reports
        notices += rep_notices
    stem = model.path.stem if model.path else "model"
    return {f"{stem}.{suffix}": text for suffix, text in files.items()}, notices


def _pin_starts(found: Optimum, space: Space) -> Floats:
    """Return the starts for the .pin file: the estimates, with any on a bound moved just inside.

    ADMB cannot move a parameter that starts on a bound, and then cannot invert its Hessian. So such a one starts where
    ADMB's own optimum has it: where the barrier's gradient balances the objective's.
    """
    outcome = found.outcome
    width = np.where(np.isfinite(space.upper - space.lower), space.upper - space.lower, 1.0)
    gradient, curvature = np.abs(outcome.gradient), np.zeros(outcome.x.size)
    curvature[~space.is_random] = np.abs(np.diagonal(outcome.hessian))
    with np.errstate(all="ignore"):
        weight = BARRIER / width
        gap = 2 * weight / (gradient + np.sqrt(gradient**2 + 4 * curvature * weight))
        gap = np.fmin(np.fmax(gap, 1e-8 * width), 1e-4 * width)
    return np.where(space.phase > 0, np.clip(outcome.x, space.lower + gap, space.upper - gap), outcome.x)


def _sdreport_positions(layout: Layout, found: Optimum, joint: JointEstimates) -> dict[str, Positions]:
    """Return the positions of the reported values that the .std file lists, by ADMB's names."""
    if layout.sdreport is not None:
        return {name: joint.blocks[layout.names.get(name, name)] for name in layout.sdreport}
    shown = [item.name for item in found.outcome.reported if item.quantity.show != "value"]
    return {"_".join(name.split()): joint.blocks[name] for name in shown if name not in joint.parameters}


def _block(name: str, values: Floats | np.float64, numbered: bool) -> str:
    """Return one parameter as a .par file has it. If `numbered`, each element has a label of its own."""
    if numbered:
        return "".join(_block(f"{name}[{i}]", value, False) for i, value in enumerate(values.ravel(), 1))
    rows: Iterable[Floats] = values.reshape(-1, values.shape[-1] if values.ndim else 1) if values.size else []
    indent = " " if values.ndim else ""
    return f"# {name}:\n" + "".join(indent + " ".join(f"{value:#.17g}" for value in row) + "\n" for row in rows)


def _std_and_cor(
    names: list[str], values: Floats, se: Floats, correlation: Floats | None, log_determinant: float
) -> dict[str, str]:
    """Return the text of the .std file and, given correlations, of the .cor file, by suffix."""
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
    first = f" The logarithm of the determinant of the hessian = {log_determinant:.6g}"
    numbered = head + "".join(f" {i:7d}" for i in range(1, len(rows) + 1))
    return std | {"cor": "\n".join([first, numbered, *triangle, ""])}


def _dat(assembly: Assembly, layout: Layout, x: Floats) -> str:
    """Return the text of the .dat file. It is read back, and refused if it would give ADMB another model."""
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
    with errors_located_in(inputs.model.path), traced(problem).current(), tempfile.TemporaryDirectory() as folder:
        text = dat_text(layout.write(inputs.table, problem.data, problem.controls, _as_parameters(problem.space)))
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


def _difference(ours: Problem, theirs: Problem, x: Floats) -> str:
    """Return words for what tells two models apart, or "". Their starts may differ, as a .pin file gives those."""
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


def _close(a: Floats, b: Floats) -> Mask:
    return np.isclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True)


def _as_parameters(space: Space) -> Mapping[str, Parameter]:
    """Return the parameters as declarations, with the starts, bounds and phases that the settings leave."""
    fields = {key: getattr(space, key) for key in ("start", "lower", "upper", "phase")}
    result = {}
    offset = 0
    for name, axes in space.layout:
        where = slice(offset, offset + size_of(axes))
        offset = where.stop
        result[name] = Parameter(*axes, **{key: value[where].reshape(shape_of(axes)) for key, value in fields.items()})
    return result
