"""Port each ADMB model in a folder, and hold it against ADMB's own results. Prints a row for each.

    python benchmarks/corpus.py FOLDER [NAME ...] [--objective-only]

FOLDER has a folder for each model, with its .tpl, the files that it reads, and ADMB's .par and .std. A models.csv
with the columns name, tpl and dat may say which files those are; else they are the one .tpl and the .dat of its name.
If ADMB's executable stands beside the .tpl under the same name, it is timed too, in a copy of the folder,
provided that it gets as far as a .std file.

Each model runs in a process of its own with an empty cache. Times are CPU seconds. "first" is a whole first fit with
SEs, from the .tpl; "refit" is the same call again; "ADMB" is a whole run of the executable.
"""

import argparse
import csv
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COLUMNS = "model", "parameters", "objective", "difference", "bridge", "first", "GB", "refit", "ADMB", "ratio"
ROW = "{:<18}{:>11}{:>17}{:>12}  {:<8}{:>7}{:>6}{:>8}{:>8}{:>7}"


def models(folder):
    listed = folder / "models.csv"
    rows = {row["name"]: row for row in csv.DictReader(listed.read_text().splitlines())} if listed.exists() else {}
    for place in sorted(path for path in folder.iterdir() if path.is_dir()):
        row, tpls = rows.get(place.name), [path for path in place.iterdir() if path.suffix.lower() == ".tpl"]
        if tpls:
            tpl = place / Path(row["tpl"]).name if row else tpls[0]
            dat = place / Path(row["dat"]).name if row else tpl.with_suffix(".dat")
            par = place / f"{place.name}.par"
            yield place.name, tpl, dat, par if par.exists() else tpl.with_suffix(".par")


def gigabytes():
    try:
        import resource
    except ImportError:  # Windows
        return None
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def timed(call):
    start = time.process_time()
    return call(), time.process_time() - start


def outcome(bridge):
    """Return a word for it: "apart" is a right translation whose own fit fails, or ends elsewhere and no lower."""
    if not bridge.faithful:
        return "WRONG"
    return "passed" if bridge.passed else "lower" if bridge.lower else "apart"


def measure(tpl, dat, par, objective_only):
    import jax
    import numpy as np

    import runrecon as rr

    theirs, found = rr.admb.read_par(par), {}
    if not objective_only:
        fit, found["first"] = timed(lambda: rr.fit(tpl, dat))
        found |= {"GB": gigabytes(), "refit": timed(lambda: rr.fit(tpl, dat))[1]}
        bridge = rr.admb.bridge(tpl, dat, admb=par)
        row = bridge.checks.set_index("check").loc["objective"]
        found |= {"difference": row["difference"], "agrees": row["outcome"] == "ok", "objective": fit.objective}
        found["bridge"] = outcome(bridge)
        found["why"] = "" if bridge.passed else repr(bridge)
    problem = rr.build(tpl, dat)
    if objective_only and not problem.space.random:
        with jax.enable_x64(True):
            found["objective"] = float(jax.jit(problem.objective)(problem.unflatten(np.array(theirs["value"]))))
        found["difference"] = found["objective"] - theirs.attrs["objective"]
        found["agrees"] = abs(found["difference"]) < 1e-9 * max(abs(found["objective"]), 1)
    return found | {"parameters": theirs.attrs["parameters"], "random": bool(problem.space.random)}


def admb_seconds(tpl, dat):
    program = next((path for path in (tpl.with_suffix(""), tpl.with_suffix(".exe")) if path.is_file()), None)
    if program is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(tpl.parent, folder, dirs_exist_ok=True)
        (std := Path(folder, f"{program.stem}.std")).unlink(missing_ok=True)
        start, before = time.perf_counter(), os.times()
        command = [str(Path(folder, program.name)), "-ind", dat.name, "-iprint", "0", "-nox"]
        quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        try:
            subprocess.run(command, cwd=folder, timeout=300, check=False, **quiet)
        except subprocess.TimeoutExpired:
            return None
        wall, used = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
        if not std.exists():
            return None
    return used if used > 0.1 else wall  # The system counts a child's time in hundredths, and Windows not at all.


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="Only these models.")
    parser.add_argument("--objective-only", action="store_true", help="Fit nothing: compare at ADMB's estimates.")
    parser.add_argument("--why", action="store_true", help="Also print each bridge that does not pass.")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_intermixed_args()
    chosen = [model for model in models(given.folder) if not given.names or model[0] in given.names]
    if given.child:
        print(json.dumps(measure(*chosen[0][1:], given.objective_only)))
        return 0
    print(ROW.format(*COLUMNS))
    rows = []
    for name, tpl, dat, _ in chosen:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, __file__, str(given.folder), name, "--child"]
            command += ["--objective-only"] * given.objective_only
            run = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"RUNRECON_CACHE": cache})
        if run.returncode:
            rows.append({"random": False})
            print(f"{name:<18}not ported: {run.stderr.strip().rpartition('Error: ')[2][:1000]}", flush=True)
            continue
        rows.append(row := json.loads(run.stdout.splitlines()[-1]))
        row["ADMB"] = None if given.objective_only else admb_seconds(tpl, dat)
        row["ratio"] = row["ADMB"] and row["ADMB"] / row["refit"]
        forms = "", ".10g", ".1e", "", ".1f", ".1f", ".3f", ".3f", ".2f"
        cells = [
            format(row[key], form) if row.get(key) is not None else ""
            for key, form in zip(COLUMNS[1:], forms, strict=True)
        ]
        print(ROW.format(name, *cells), *[row["why"]] * bool(given.why and row.get("why")), sep="\n", flush=True)
    for random, title in (False, "Without random effects"), (True, "With random effects"):
        if group := [row for row in rows if row["random"] == random and not (random and given.objective_only)]:
            good = sum(row.get("bridge") in ("passed", "lower") for row in group)
            ratios = [row["ratio"] for row in group if row.get("ratio")]
            print(
                f"{title}: the objective agrees in {sum(row.get('agrees', False) for row in group)} of {len(group)}"
                + f"; the bridge passes or ends lower in {good}" * (not given.objective_only)
                + (
                    f"; ADMB's time over a refit's, median of {len(ratios)}: {statistics.median(ratios):.2f}"
                    if ratios
                    else ""
                )
            )
    return 0 if all(row.get("agrees", row["random"]) for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
