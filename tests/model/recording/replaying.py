"""Comparing a recording with plain Python, by working through its graph in NumPy. Nothing is compiled."""

import traceback
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from runrecon.errors import InputError
from runrecon.model.recording.graph import graph_of
from runrecon.model.recording.operations import BITWISE
from runrecon.model.recording.recorder import taped

FILE = "written.py"


def from_text(source, **names):
    """The function `program` that the source defines, with these globals."""
    names |= {"__source__": source, "__name__": "written"}
    exec(compile(source, FILE, "exec"), names)
    return names["program"]


def _operate(operation, operands, negated):
    if not isinstance(operation, str):
        with jax.enable_x64(True):
            return np.array([operation(column) for column in operands.T]).T
    if operation == "sum":
        return np.where(negated[:, None], -operands, operands).sum(axis=0)
    if operation == "select":
        return np.where(operands[0] != 0, *operands[1:])
    if operation.startswith("power "):
        return operands[0] ** float(operation.split()[1])
    if operation in BITWISE:
        operands = operands.astype(np.int64)
    return (getattr(np, operation, None) or getattr(special, operation))(*operands)


def replay(function, points):
    """The result at each row of arguments, and whether the recording fails there."""
    count = points.shape[1]
    run = taped(function, (tuple(np.zeros(count)), {}), (True,) * count, None)
    graph = graph_of(run.tape, np.concatenate([run.results[0] if run.results else [0j], run.failed], axis=None))
    values = np.zeros((len(graph.site), len(points)))
    for cell, column in zip(run.inputs[1:], points.T, strict=True):
        values[int(cell.imag) - run.tape.origin] = column
    ends = np.cumsum(graph.arity())

    def operands_of(node):
        own = slice(ends[node - 1], ends[node])
        return np.where(graph.source[own, None] > 0, values[graph.source[own]], graph.constant[own, None]), own

    with np.errstate(all="ignore"):
        for node in np.flatnonzero((graph.site >= 0) & ~graph.of("input")):
            site, (operands, own) = graph.sites[graph.site[node]], operands_of(node)
            if site.guarded:
                operands = np.where(operands[-1] != 0, operands[:-1], 1.0)
            values[node : node + site.fan] = _operate(site.operation, operands, graph.negated[own])
    results = operands_of(len(graph.site) - 1)[0]
    return results[0] if run.results else np.full(len(points), float(run.example[1])), results[1:].any(axis=0)


class Refused(NamedTuple):
    line: int
    message: str


def compare(source, points, **names):
    """Assert that the recording is plain Python's number, or fails where that does; or return its refusal."""
    expected = []
    for point in points.tolist():
        try:
            with np.errstate(all="ignore"):
                expected.append(float(from_text(source, **names)(*point)))
        except (InputError, ArithmeticError, LookupError, NameError, AttributeError, AssertionError):
            expected.append(np.nan)
    try:
        values, failed = replay(from_text(source, **names), points)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == FILE]
        assert lines, f"The refusal names no line: {error!r}\n{source}"
        return Refused(lines[-1], f"{type(error).__name__}: {error}")
    np.testing.assert_allclose(np.where(failed, np.nan, values), expected, 1e-10, 1e-10, err_msg=source)
    np.testing.assert_array_equal(failed, np.isnan(expected), source)
    return None
