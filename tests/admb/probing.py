"""The objectives and gradients of small ported models, without compiling a program for each.

The recording's graph is swept forward and back, a node at a time. Each node's value and derivative come from the kernel
that a fit runs, so only the scheduling of nodes into arrays is left out. A kernel is compiled once for all models.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from tpls import reports

from runrecon.model.problem import flat_objective, flat_report
from runrecon.model.recording import decorator, recorder
from runrecon.model.recording.program import Kernel
from runrecon.results.build import open_model

FOLDER = Path(__file__).parent / "probes"


class Outcome(NamedTuple):
    """`told` are all the notices and warnings."""

    objective: float
    gradient: np.ndarray
    told: list[str]


def read_probes():
    lines = [line for path in sorted(FOLDER.glob("*.jsonl")) for line in path.read_text(encoding="utf-8").splitlines()]
    return {probe["name"]: probe for probe in map(json.loads, lines)}


def text_of(probe):
    """The frame, with the probe's text at its three marks."""
    text = (FOLDER / "frame.tpl").read_text(encoding="utf-8")
    text = text.replace("  // globals\n", probe.get("globals", ""))
    text = text.replace("// functions\n", probe.get("functions", ""))
    return text.replace("// procedure", probe["procedure"])


def text_of_many(probes):
    """One model that runs each probe as a function, from the frame's first line, and reports each objective."""
    reset = text_of({"procedure": ""}).partition("PROCEDURE_SECTION\n")[2].partition("\n")[0]
    calls = [f"reset(); probe{i}(); out({i})=f;" for i, _ in enumerate(probes, 1)]
    functions = [f"FUNCTION reset\n{reset} f=0;\n"]
    for i, probe in enumerate(probes, 1):
        functions.append(f"FUNCTION probe{i}\n  {probe['procedure']}\n{probe.get('functions', '')}")
    joined = {
        "procedure": "if (sd_phase()) {\n  " + "\n  ".join(calls) + "\n  }\n  f=a;",
        "functions": "".join(functions),
        "globals": "".join(probe.get("globals", "") for probe in probes),
    }
    return text_of(joined).replace("  objective_f", f"  sdreport_vector out(1,{len(probes)})\n  objective_f")


@functools.cache
def _pullback(operation, guarded):
    def run(operands, weights):
        def node(operands):
            if isinstance(operation, str):
                return Kernel(operation, guarded, 1)(list(operands[:, None]))
            return Kernel(operation, guarded, 1)([operands[:-1], operands[-1:]] if guarded else [operands])

        values, back = jax.vjp(node, operands)
        return values, back(weights)[0]

    return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})


def _swept(graph, inputs, values, count):
    """The value of each of the graph's `count` results, and its derivative by each input."""
    last = len(graph.site) - 1
    x = np.zeros(last + 1)
    x[inputs] = values
    ends = np.concatenate([[0], np.cumsum(graph.arity())])
    signs = np.where(graph.negated, -1.0, 1.0)
    operands = {}
    for node in np.flatnonzero(graph.site[:last] >= 0).tolist():
        site, span = graph.sites[graph.site[node]], slice(ends[node], ends[node + 1])
        if site.operation == "input":
            continue
        sources = graph.source[span]
        given = np.where(sources > 0, x[sources], graph.constant[span])
        operands[node] = site, sources, given, signs[span]
        if site.operation == "sum":
            x[node] = given @ signs[span]
        else:
            x[node : node + site.fan] = _pullback(site.operation, site.guarded)(given, np.zeros(site.fan))[0]

    def gradient(result):
        slopes, needed = np.zeros(last + 1), {graph.owner[result]}
        slopes[result] = 1
        for node in range(result, 0, -1):
            if node in needed and node in operands:
                site, sources, given, sign = operands[node]
                weights = slopes[node : node + site.fan].copy()
                if site.operation == "sum":
                    back = weights * sign
                else:
                    back = np.asarray(_pullback(site.operation, site.guarded)(given, weights)[1])
                np.add.at(slopes, sources, back)
                needed.update(graph.owner[sources].tolist())
        return slopes[inputs]

    sources = graph.source[ends[last] :]
    results, failures = np.split(np.where(sources > 0, x[sources], graph.constant[ends[last] :]), [count])
    assert not failures.any()
    return results, np.array([gradient(source) for source in sources[:count]])


def outcomes(folder, probes, compiled=False):
    """Of each probe at the start. With `compiled`, they come from the very program that a fit would run."""
    alone = len(probes) == 1
    path = folder / "model.tpl"
    path.write_text(text_of(probes[0]) if alone else text_of_many(probes), encoding="utf-8")
    decorator._kept.clear()
    with mock.patch.object(recorder, "lower", wraps=recorder.lower) as lower:
        assembly = open_model(path, FOLDER / "frame.dat")
    problem, start = assembly.problem, np.asarray(assembly.problem.space.start)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if compiled:
            function = functools.partial(flat_objective if alone else flat_report, problem)
            values, slopes = jax.jit(lambda x: (function(x), jax.jacrev(function)(x)))(start)
        else:
            graph, _, inputs = lower.call_args_list[0 if alone else 1].args[:3]
            values, slopes = _swept(graph, np.concatenate(inputs), [problem.phase, *start], len(probes))
            slopes = slopes[:, 1:]  # The first input is the phase.
    told = [*assembly.notices, *assembly.warnings]
    return [Outcome(*pair, told) for pair in zip(np.ravel(values), np.atleast_2d(slopes), strict=True)]


def differences(folder, probe, step=1e-6):
    """The gradient by forward differences of the objective, as the REPORT_SECTION prints it from plain numbers."""
    path = folder / "differences.tpl"
    path.write_text(text_of(probe) + "REPORT_SECTION\n  report << f;\n", encoding="utf-8")
    problem = open_model(path, FOLDER / "frame.dat").problem
    start = np.asarray(problem.space.start)
    values = [float(reports(problem, x)["rep"]) for x in (start, *(start + step * np.eye(len(start))))]
    return (np.array(values[1:]) - values[0]) / step
