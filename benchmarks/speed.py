"""runrecon beside TMB: the same models, data and starts, timed in one run.

python benchmarks/speed.py [--device gpu] [--models kuskokwim-2023 ...] [--refits 2000] [--tmb FOLDER]

It needs R with the TMB package and a C++ compiler, and a machine that is doing nothing else. The headline is
TMB's time with nlminb scaled, over ours, on one core each.
The exit status is 1 if the single fits differ, or if TMB finds lower optima in over 5% of a job's refits.
"""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from tmb_peer import Peer, running_tmb

import runrecon as rr
from runrecon import sensitivity
from runrecon.compiling.devices import cores, find_devices
from runrecon.results.build import open_model
from runrecon.results.single_fit import fit_assembly
from runrecon.sensitivity.study import Study
from runrecon.tables.layout import aligned

MODELS = ["kuskokwim-2023", "kuskokwim-2014", "nushagak"]
PEER_REFITS = 640  # TMB refits up to this many of each job's first scenarios, in random order.
SECONDS = 15  # Each comparison goes on for at least this long.
SCALES = ["scaled", "plain"]  # Of nlminb: by the Hessian's diagonal, and its default
SAME = 1e-4  # Objectives this close are one optimum.
MOST_WORSE = 0.05  # Simulated data can have several optima. Ours may be the higher in this share of them.


def seconds(work, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def analyses(model: str, refits: int) -> dict:
    return {
        "jitter": partial(sensitivity.jitter, model, n=refits // 2),
        "bootstrap": partial(sensitivity.bootstrap, model, n=refits * 2),
        "leave-out": partial(sensitivity.leave_out, model, year="each"),
    }


def sampled(analysis, device: str) -> tuple[sensitivity.Sensitivity, np.ndarray, rr.Problem]:
    """Run an analysis, and take some of the very problems that it refitted."""
    seen, refit = [], Study.refit
    Study.refit = lambda study, scenarios, *rest, **named: (
        seen.append(scenarios) or refit(study, scenarios, *rest, **named)
    )
    try:
        result = analysis(runner=sensitivity.Runner(device=device))
    finally:
        Study.refit = refit
    count = seen[0].count
    numbers = np.random.default_rng(1).permutation(min(count, PEER_REFITS))
    with jax.enable_x64(True):
        stacks = [seen[0].stacked(range(i, min(i + 64, count)), 64)[0] for i in range(0, numbers.max() + 1, 64)]
    return result, numbers, jax.tree.map(lambda *leaves: np.concatenate(leaves)[numbers], *stacks)


@contextmanager
def on_one_core(*others: int):
    """Every thread of this process and of the others is held to one core, where the system allows that."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_setaffinity") else set()

    def pin(chosen: set) -> None:
        for process in (os.getpid(), *others) if allowed else ():
            for thread in Path(f"/proc/{process}/task").iterdir():
                if thread.exists():
                    os.sched_setaffinity(int(thread.name), chosen)

    pin(set(sorted(allowed)[:1]))
    try:
        yield
    finally:
        pin(allowed)


def beside_tmb(name: str, work, peer: Peer) -> float:
    """Our mean seconds on one core. The tools take turns on it, since a shared machine's own speed drifts."""
    times, start = [], time.perf_counter()
    with on_one_core(peer.process.pid):
        while len(times) < 3 or time.perf_counter() - start < SECONDS:
            times.append(seconds(work, 1))
            peer.work(name, "scaled", max(times[-1], 0.1))
            peer.work(name, "plain", times[-1] / 4)
    return statistics.mean(times)


def gains_from_cores(job, device: str) -> np.ndarray:
    """How many times as fast all cores are as one: for the analysis, its batch, and a control with no serial part."""
    marks, turns, start = [], [], time.perf_counter()
    noise = [np.random.default_rng(1).bytes(2**20)] * 10 * cores()
    runner = partial(sensitivity.Runner, device=device, progress=lambda done, total: marks.append(time.perf_counter()))

    def times(workers: int | None) -> np.ndarray:
        marks.clear()
        whole = seconds(partial(job, runner=runner(workers=workers)), 1)
        with ThreadPoolExecutor(cores()) as pool:
            return np.array([whole, marks[-1] - marks[0], seconds(lambda: list(pool.map(zlib.compress, noise)), 1)])

    while len(turns) < 5 or time.perf_counter() - start < SECONDS:
        with on_one_core():
            one = times(1)
        turns.append(one / times(None))
    return np.median(turns, axis=0)


def whole_process(model: str, device: str, folder: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "runrecon", "fit", model, "--device", device]
    times = {"first": [], "later": [], "imports": []}
    for i in range(1, 6):
        environment = os.environ | {"RUNRECON_CACHE": str(folder / f"cache-{model}-{i}")}
        run = partial(subprocess.run, env=environment, cwd=folder, capture_output=True, check=True)
        times["first"].append(seconds(partial(run, command), 1))
        data = rr.example_data(model)
        data[data.filter(regex=r"^a\.").columns] += i
        data.to_csv(folder / "changed.csv", index=False)
        times["later"].append(seconds(partial(run, [*command, "changed.csv"]), 1))
        times["imports"].append(seconds(partial(run, [sys.executable, "-c", "import jax, pandas, equinox"]), 1))
    return {name: statistics.median(values) for name, values in times.items()}


def ten_times_the_years(model: str, device: str) -> float:
    data, runner = rr.example_data(model), sensitivity.Runner(device=device)
    long = pd.concat([data.assign(Year=data["Year"] + len(data) * i) for i in range(10)])
    times = []
    for table in data, long:
        work = partial(sensitivity.bootstrap, model, table, n=1024, runner=runner)
        work(n=2)
        times.append(seconds(work, 1))
    return times[1] / times[0]


def measure(model: str, device: str, refits: int, folder: Path, built: Path) -> bool:
    print(f"\n{model}", flush=True)
    jobs = analyses(model, refits if model == MODELS[0] else refits // 4)
    samples = {name: sampled(job, device) for name, job in jobs.items()}
    single = partial(fit_assembly, open_model(model), find_devices(device)[0])
    alone = sensitivity.Runner(device=device, workers=1)
    works = {"single": single} | {name: partial(job, runner=alone) for name, job in jobs.items()}
    with running_tmb(model, rr.build(model), {name: sample[2] for name, sample in samples.items()}, built) as peer:
        own = {name: beside_tmb(name, work, peer) for name, work in works.items()}

    def row(work: str, name: str, count: int, *others: str) -> list[str]:
        core, (scaled, plain) = own[name] / count, (peer.timings[name, scale].each for scale in SCALES)
        return [
            work,
            f"{scaled / core:.1f}",
            f"{1000 * core:.2f}",
            f"{1000 * scaled:.2f}",
            f"{plain / core:.1f}",
            *others,
        ]

    agreed = any(abs(single()[0].objective - peer.timings["single", scale].objectives[0]) < SAME for scale in SCALES)
    rows = [row("one fit with SEs", "single", 1, "", "", "yes" if agreed else "NO", "")]
    for name, job in jobs.items():
        result, numbers, _ = samples[name]
        count, converged = len(result.scenarios), result.scenarios["converged"].to_numpy()
        gains = "; ".join(f"{gain:.2f}" for gain in gains_from_cores(job, device))
        ours, gaps = result.scenarios["objective"].to_numpy(), []
        for scale in SCALES:
            theirs = np.array(peer.timings[name, scale].objectives[: numbers.size])
            gaps.append((ours[numbers[: theirs.size]] - theirs)[converged[numbers[: theirs.size]]])
        same, higher, lower = (np.mean(test) for test in (np.abs(gaps[0]) < SAME, gaps[0] >= SAME, gaps[0] <= -SAME))
        agreement = f"{converged.mean():.1%}", f"{same:.1%} of {gaps[0].size}", f"{lower:.1%}; {higher:.1%}"
        rows.append(row(f"{name} ({count:,})", name, count, gains, *agreement))
        agreed &= same + lower > 0 and np.mean(np.concatenate(gaps) >= SAME) <= MOST_WORSE
    header = ["work, one core each", "SCALED TMB / OURS", "ours, ms", "scaled TMB, ms", "default TMB / ours"]
    print(
        aligned(
            [*header, f"{cores()} cores / 1; batch; control", "converged", "same optimum", "ours lower; TMB lower"],
            rows,
        )
    )

    process = whole_process(model, device, folder)
    first, later, imports = process["first"], process["later"], process["imports"]
    print(f"First process: {first:.1f} s, {first / peer.first:.2f} of TMB's {peer.first:.1f} s")
    print(f"Later processes, changed counts: {later:.2f} s, {later / imports:.2f} times the imports' {imports:.2f} s")
    if model == MODELS[0]:
        print(f"Ten times the years: {ten_times_the_years(model, device):.1f} times the time per refit")
    return bool(agreed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--refits", type=int, default=2000, help="half are jittered, twice as many simulated")
    parser.add_argument("--tmb", type=Path, help="keep TMB's compiled models here, for the next run")
    arguments = parser.parse_args()
    kind = find_devices(arguments.device)[0].device_kind
    print(f"{platform.platform()}, {cores()} cores, device {kind}, jax {jax.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RUNRECON_CACHE"] = str(Path(folder) / "cache")
        folders = Path(folder), (arguments.tmb or Path(folder)).resolve()
        agreed = [measure(model, arguments.device, arguments.refits, *folders) for model in arguments.models]
    print("\nThe check of the optima passed." if all(agreed) else "\nThe check of the optima FAILED.")
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    sys.exit(main())
