"""The sonar length mixture beside JAGS, in effective samples per second of wall time, compiling included.

python benchmarks/mixture.py BANK.csv BANK.csv --lengths DIR --logistic DIR [--river NAME]

It needs R with rjags, and a machine that is doing nothing else. Both sides run four chains on every core.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from tmb_peer import r_value

import runrecon as rr
from runrecon import counts
from runrecon.compiling.devices import cores
from runrecon.counts import sonar
from runrecon.counts.bayes.length_mixture import MixtureData, calibration
from runrecon.sampling.diagnostics import summarize
from runrecon.tables.layout import frame_text


def row(side: str, seconds: float, posterior: pd.DataFrame, total: str) -> dict:
    own = posterior.set_index("name").loc[total]
    rates = {"total ESS/s": own["ess_bulk"] / seconds, "least ESS/s": posterior["ess_bulk"].min() / seconds}
    return {
        "side": side,
        "seconds": seconds,
        "Chinook": own["median"],
        "SD": own["sd"],
        "R-hat": posterior["rhat"].max(),
        **rates,
    }


def jags(data: MixtureData, form: str, draws: int) -> dict:
    line, priors = calibration(data), data.priors
    variables = {"seen": data.lengths, "chance": special.expit(data.logit), "tallied": data.lengths >= sonar.TALLIED}
    variables |= {"tethered": data.true, "measured": data.measured, "centre": data.lengths.mean()}
    variables |= {"intercept_mean": line["intercept"], "slope_mean": line["slope"], "size_mean": priors["mean"]}
    variables |= {"size_sd": priors["mean_sd"], "spread_mean": priors["spread"], "spread_sd": priors["spread_sd"]}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(Path(__file__).parent / "jags", folder, dirs_exist_ok=True)
        Path(folder, "data.R").write_text(f"data <- {r_value(variables)}\n")
        start = time.perf_counter()
        subprocess.run(["Rscript", "mixture.R", form, str(draws), str(cores())], cwd=folder, check=True)
        seconds = time.perf_counter() - start
        chains = [pd.read_csv(Path(folder, f"chain{i}.csv")) for i in range(1, 5)]
    return row(f"JAGS, true length {form}", seconds, summarize(list(chains[0]), np.array(chains)), "total")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("banks", nargs="+")
    parser.add_argument("--lengths", required=True)
    parser.add_argument("--logistic", required=True)
    parser.add_argument("--river")
    parser.add_argument("--draws", type=int, default=2500, help="kept in each chain, on both sides")
    given = parser.parse_args()

    start, sampler = time.perf_counter(), rr.Sampler(draws=given.draws)
    ours = counts.mixture(
        given.banks, lengths=given.lengths, logistic=given.logistic, river=given.river, sampler=sampler
    )
    rows = [row("runrecon", time.perf_counter() - start, ours.posterior, "chinook")]
    fish = sonar.read_banks(given.banks, None)[0].query(f"length >= {sonar.FITTED}")
    data = sonar.mixture_data(fish, given.lengths, given.logistic, given.river, None, plan=False)
    table = pd.DataFrame([*rows, *(jags(data, form, given.draws) for form in ("latent", "integrated"))])
    for name in "total", "least":
        table[f"{name}: ours / this"] = table[f"{name} ESS/s"][0] / table[f"{name} ESS/s"]
    print(frame_text(table.round(2)))


if __name__ == "__main__":
    main()
