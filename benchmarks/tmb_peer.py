"""Handing a problem and its scenarios to the TMB versions of the models, and timing them."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np

import runrecon as rr

SOURCES = Path(__file__).parent / "tmb"
# TMB's other framework, TMBad, is slower on these models both to compile and to run.
FRAMEWORK = "CppAD"


@dataclass
class Timing:
    seconds: float = 0.0
    objectives: list[float] = field(default_factory=list)  # Of each case in turn, and round again

    @property
    def each(self) -> float:
        return self.seconds / len(self.objectives)


@dataclass
class Peer:
    """A running R, so that the two tools can take turns. `timings` add up by job and scale."""

    process: subprocess.Popen
    first: float  # The seconds to compile, fit and report
    timings: dict[tuple[str, str], Timing] = field(default_factory=dict)

    def work(self, job: str, scale: str, seconds: float) -> None:
        timing = self.timings.setdefault((job, scale), Timing())
        print(job, scale, len(timing.objectives), seconds, file=self.process.stdin, flush=True)
        taken, *objectives = self.answer()
        timing.seconds += taken
        timing.objectives += objectives

    def answer(self) -> list[float]:
        if not (line := next((line for line in self.process.stdout if line.startswith("answer")), "")):
            raise SystemExit("TMB failed.")
        return [float(word) for word in line.replace("NA", "NaN").split()[1:]]


def blocks(model: str, data) -> list[tuple[rr.Observations, bool]]:
    """The observations in the order of the .cpp file's kinds, and whether it takes their logs."""
    if model == "nushagak":
        return [(block, True) for block in (data.tagging, data.sonar, data.surveys, data.harvest)]
    if model == "kuskokwim-2023":
        return [(block, True) for block in (data.inriver, data.weir, data.aerial, data.cpue)]
    efforts = [(data.effort[net], True) for net in ("unrestricted", "restricted_old", "restricted_new")]
    return [(data.inriver, False), (data.weir, False), (data.aerial, False), *efforts]


def long_form(model: str, base: rr.Problem, data) -> dict[str, np.ndarray]:
    """The cells that the base problem fits, with the values and weights that `data` has there."""
    parts = []
    for kind, ((original, logged), (block, _)) in enumerate(
        zip(blocks(model, base.data), blocks(model, data), strict=True)
    ):
        shape = len(block.rows), -1
        year, column = np.nonzero(original.used.reshape(shape))
        y, w = (np.reshape(cells, shape)[year, column] for cells in (block.values, block.weights))
        parts.append((np.log(y) if logged else y, w, np.full(year.size, kind), year, column))
    return dict(zip(("y", "w", "kind", "year", "column"), map(np.concatenate, zip(*parts, strict=True)), strict=True))


def tmb_data(model: str, problem: rr.Problem) -> dict[str, np.ndarray]:
    data, c = problem.data, problem.controls
    cells = long_form(model, problem, data)
    if model == "kuskokwim-2023":
        return cells | {"harvest": data.harvest, "inriver_cv": data.inriver_cv}
    if model == "kuskokwim-2014":
        return cells | {name: getattr(data, name) for name in ("harvest", "inriver_sd", "needed", "held")}
    cvs = np.maximum(data.tagging_cv, c.cvr), np.maximum(data.sonar_cv, c.cvbd), c.cvesc, c.cvh
    used = [block.used for block, _ in blocks(model, data)]
    cv = np.concatenate([np.broadcast_to(cv, mask.shape)[mask] for cv, mask in zip(cvs, used, strict=True)])
    return cells | {"variance": np.log1p(cv**2)}


def r_value(value) -> str:
    if isinstance(value, dict):
        return f"list({', '.join(f'{name} = {r_value(item)}' for name, item in value.items())})"
    array = np.asarray(value, dtype=float)
    text = f"c({', '.join(map(repr, array.ravel('F').tolist()))})".replace("nan", "NaN").replace("inf", "Inf")
    return f"matrix({text}, {len(array)})" if array.ndim == 2 else text


@contextmanager
def running_tmb(model: str, problem: rr.Problem, scenarios: dict[str, rr.Problem], folder: Path) -> Iterator[Peer]:
    """TMB, with the model taped and fitted, waiting for work.

    Args:
        scenarios: For each kind of refit, the problems that runrecon solves, stacked.
        folder: Where TMB's models are built. One that is there already is kept, with the time that it took.
    """
    space, name = problem.space, model.replace("-", "_")
    starts = problem.parameters()
    variables = {
        "data": tmb_data(model, problem),
        "parameters": {block: starts[block] for block, _ in space.layout},
        **{key: getattr(space, key) for key in ("lower", "upper", "phase")},
    }
    cases = {"jitter": scenarios["jitter"].space.start}
    for job, key in ("leave-out", "w"), ("bootstrap", "y"):
        stacked = scenarios[job]
        each = (jax.tree.map(lambda leaf, i=i: leaf[i], stacked.data) for i in range(len(stacked.space.start)))
        cases[job] = np.array([long_form(model, problem, data)[key] for data in each])

    work = shutil.copytree(SOURCES, folder / name, dirs_exist_ok=True)
    (work / "problem.R").write_text("".join(f"{key} <- {r_value(value)}\n" for key, value in variables.items()))
    for job, matrix in cases.items():
        np.ascontiguousarray(matrix).tofile(work / f"{job}.bin")
    if not (first := work / "first.out").exists():
        np.array([_rscript(work, name, FRAMEWORK, "first")]).tofile(first)
    command = ["Rscript", "refit.R", name, FRAMEWORK, "serve"]
    with subprocess.Popen(command, cwd=work, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        peer = Peer(process, np.fromfile(first)[0])
        peer.answer()
        yield peer


def _rscript(folder: Path, *arguments: str) -> float:
    start = time.perf_counter()
    run = subprocess.run(["Rscript", "refit.R", *arguments], cwd=folder, capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(f"TMB failed:\n{run.stderr[-2000:]}")
    return time.perf_counter() - start
