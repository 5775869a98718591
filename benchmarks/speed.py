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
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from tmb_peer import run_tmb

import runrecon as rr
from runrecon import sensitivity
from runrecon.compiling.devices import cores, find_devices
from runrecon.results.fitting import fit_assembly
from runrecon.results.opening import open_model
from runrecon.sensitivity.study import Study
from runrecon.tables.layout import aligned

MODELS = ["kuskokwim-2023", "kuskokwim-2014", "nushagak"]
PEER_REFITS = 640  # TMB refits up to this many of each job's first scenarios, in random order.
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


def on_one_core(work, repeats: int) -> float:
    """Every thread of this process is held to one core, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        return seconds(work, repeats)
    allowed = os.sched_getaffinity(0)

    def pin(chosen: set) -> None:
        for thread in Path("/proc/self/task").iterdir():
            if thread.exists():
                os.sched_setaffinity(int(thread.name), chosen)

    pin({min(allowed)})
    try:
        return seconds(work, repeats)
    finally:
        pin(allowed)


def by_cores(job, device: str, repeats: int) -> tuple[float, float, float]:
    """The seconds on one core; and how many times as fast all are, for the whole analysis and for its batch alone.

    One and all take turns, since the machine's own speed drifts.
    """
    marks, times = [], []
    runner = partial(sensitivity.Runner, device=device, progress=lambda done, total: marks.append(time.perf_counter()))
    for _ in range(repeats):
        for timer, workers in (on_one_core, 1), (seconds, None):
            marks.clear()
            times += [timer(partial(job, runner=runner(workers=workers)), 1), marks[-1] - marks[0]]
    one, every = np.reshape(times, (repeats, 2, 2)).swapaxes(0, 1)
    return float(np.median(one[:, 0])), *np.median(one / every, axis=0)


def whole_process(model: str, device: str, folder: Path) -> dict[str, float]:
    environment = os.environ | {"RUNRECON_CACHE": str(folder / f"cache-{model}")}
    run = partial(subprocess.run, env=environment, cwd=folder, capture_output=True, check=True)
    command = [sys.executable, "-m", "runrecon", "fit", model, "--device", device]
    first = seconds(partial(run, command), 1)
    times = {"later": [], "imports": []}
    for i in range(1, 4):
        data = rr.example_data(model)
        data[data.filter(regex=r"^a\.").columns] += i
        data.to_csv(folder / "changed.csv", index=False)
        times["later"].append(seconds(partial(run, [*command, "changed.csv"]), 1))
        times["imports"].append(seconds(partial(run, [sys.executable, "-c", "import jax, pandas, equinox"]), 1))
    return {"first": first} | {name: statistics.median(values) for name, values in times.items()}


def ten_times_the_years(model: str, device: str) -> float:
    data, runner = rr.example_data(model), sensitivity.Runner(device=device)
    long = pd.concat([data.assign(Year=data["Year"] + len(data) * i) for i in range(10)])
    times = []
    for table in data, long:
        work = partial(sensitivity.bootstrap, model, table, n=512, runner=runner)
        work(n=2)
        times.append(seconds(work, 1))
    return times[1] / times[0]


def measure(model: str, device: str, refits: int, folder: Path, built: Path) -> bool:
    print(f"\n{model}", flush=True)
    jobs = analyses(model, refits if model == MODELS[0] else refits // 4)
    samples = {name: sampled(job, device) for name, job in jobs.items()}
    peer = run_tmb(model, rr.build(model), {name: sample[2] for name, sample in samples.items()}, built)

    def row(work: str, name: str, core: float, *others: str) -> list[str]:
        scaled, plain = (peer[f"{name}.{scale}"].seconds for scale in ("scaled", "plain"))
        ratios = f"{scaled / core:.1f}", f"{1000 * core:.2f}", f"{1000 * scaled:.2f}", f"{plain / core:.1f}"
        return [work, *ratios, *others]

    single = partial(fit_assembly, open_model(model), find_devices(device)[0])
    agreed = any(abs(single()[0].objective - peer[f"single.{scale}"].objectives[0]) < SAME for scale in SCALES)
    rows = [row("one fit with SEs", "single", on_one_core(single, 21), "", "", "yes" if agreed else "NO", "")]
    for name, job in jobs.items():
        result, numbers, _ = samples[name]
        count, converged = len(result.scenarios), result.scenarios["converged"].to_numpy()
        core, whole, batch = by_cores(job, device, 9 if name == "leave-out" else 5)
        ours, gaps = result.scenarios["objective"].to_numpy(), []
        for scale in SCALES:
            theirs = peer[f"{name}.{scale}"].objectives
            gaps.append((ours[numbers[: theirs.size]] - theirs)[converged[numbers[: theirs.size]]])
        same, higher, lower = (np.mean(test) for test in (np.abs(gaps[0]) < SAME, gaps[0] >= SAME, gaps[0] <= -SAME))
        agreement = f"{converged.mean():.1%}", f"{same:.1%} of {gaps[0].size}", f"{lower:.1%}; {higher:.1%}"
        rows.append(row(f"{name} ({count:,})", name, core / count, f"{whole:.2f}; {batch:.2f}", *agreement))
        agreed &= same + lower > 0 and np.mean(np.concatenate(gaps) >= SAME) <= MOST_WORSE
    header = ["work, one core each", "SCALED TMB / OURS", "ours, ms", "scaled TMB, ms", "default TMB / ours"]
    print(aligned([*header, f"{cores()} cores / 1; batch", "converged", "same optimum", "ours lower; TMB lower"], rows))

    process = whole_process(model, device, folder)
    first, later, imports = process["first"], process["later"], process["imports"]
    print(f"First process: {first:.1f} s, {first / peer['first'].seconds:.2f} of TMB's {peer['first'].seconds:.1f} s")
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
