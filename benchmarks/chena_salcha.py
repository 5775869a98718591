"""The 2024 Chena and Salcha seasons beside the agency's totals, and run timing on days that are withheld.

python benchmarks/chena_salcha.py FOLDER

FOLDER holds the 2024 files of ADF&G's ChenaSalcha_ChinookEscapement repository.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import runrecon as rr
from runrecon import counts
from runrecon.counts.bayes.timing_curves import CURVES, sample_timing
from runrecon.counts.history import read_history
from runrecon.counts.run_timing import predictions
from runrecon.tables.layout import frame_text

METHODS = {
    "Visual": "visual",
    "Sonar": "sonar",
    "Running Avg Interpolation": "moving average",
    "Hier Run-timing Mod": "run timing",
}
WITHHELD = 7


def seasons(folder: Path) -> None:
    daily = {river: folder / f"{river}_historic_2024.csv" for river in ("Chena", "Salcha")}
    sonar = {
        "sonar": [folder / f"Salcha {bank} 2024.csv" for bank in ("Gravel", "Tower")],
        "lengths": counts.length_priors(folder / "AllCarcassData_upto2024.csv").lengths,
        "logistic": counts.species_priors(daily, withhold={"salcha": [2019, 2024]}).logistic,
    }
    for row in pd.read_csv(folder / "ChenaSalcha_SummaryTotals_2024.csv").itertuples():
        sheet = f"{row.River}{'King' if row.Species == 'Chinook' else 'Chum'}"
        history = folder / f"{sheet}_historic_runtiming.csv"
        ours = counts.season(
            folder / f"{sheet}_vis20min.csv",
            folder / f"{row.River}Clarity_vis20min.csv",
            species=row.Species,
            year=2024,
            start=row.StartDate,
            end=row.EndDate,
            history=history if history.exists() else daily[row.River],
            **(sonar | {"river": row.River} if row.River == "Salcha" else {}),
        )
        theirs = pd.read_csv(folder / f"ChenaSalcha_{row.River}{row.Species}_2024.csv", index_col=0).loc[: row.EndDate]
        by_method = theirs.groupby(theirs["DailyMethod"].map(METHODS))["DailyEst"].agg(
            agency_days="count", agency="sum"
        )
        print(f"\n{row.River} {row.Species}. The agency has {row.Estimate:,.1f} (SE {row.SE:,.1f}).\n{ours}\n")
        print(
            frame_text(
                ours.methods.join(by_method, on="method")[["method", "days", "agency_days", "estimate", "agency"]]
            ),
            flush=True,
        )


def withheld(folder: Path) -> None:
    """In every second full season, a week about the peak is withheld. Two fits cover every such season."""
    table = read_history(folder / "SalchaKing_historic_runtiming.csv", None)[0].dropna(thresh=4)
    full, curve = np.log1p(table.clip(lower=0).to_numpy()), CURVES["lognormal"]
    weeks, random = {}, np.random.default_rng(1)
    for year, days in enumerate(table.to_numpy()):
        first = int(np.nanargmax(days)) - random.integers(WITHHELD)
        if np.isfinite(days).sum() >= 30 and np.isfinite(days[first : first + WITHHELD]).all():
            weeks[year] = slice(first, first + WITHHELD)
    rows = []
    for half in list(weeks)[::2], list(weeks)[1::2]:
        y = full.copy()
        for year in half:
            y[year, weeks[year]] = np.nan
        found = sample_timing([y], list(table.index), curve, 20**0.5, rr.Sampler())
        for year in half:
            draws, truth = (
                predictions(found, year, y.shape[1], curve, False, 1)[:, weeks[year]],
                table.to_numpy()[year, weeks[year]],
            )
            days, week = np.quantile(draws, [0.025, 0.975], axis=0), np.quantile(draws.sum(axis=1), [0.025, 0.975])
            covered = np.mean((days[0] <= truth) & (truth <= days[1])), week[0] <= truth.sum() <= week[1]
            rows.append([*covered, np.median(draws, axis=0).sum() / truth.sum()])
    days, week, ratio = np.transpose(rows)
    print(
        f"\nSalcha Chinook, the week of the highest day withheld from each of {len(rows)} seasons: 95% intervals hold "
        f"{days.mean():.0%} of the days and {week.mean():.0%} of the weeks' totals. The estimate is "
        f"{np.median(ratio):.2f} "
        f"of the true total in the median, and from {ratio.min():.2f} to {ratio.max():.2f}."
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    seasons(Path(sys.argv[1]))
    withheld(Path(sys.argv[1]))
