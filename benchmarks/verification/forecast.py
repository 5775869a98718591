"""The forecast from our own Kuskokwim fit against Larson (2024): the range, the surplus and Table 5."""

import pandas as pd

import runrecon as rr
from runrecon import assessment
from runrecon.verification.checks import Findings, compare, published

MODEL = "kuskokwim-2023"
ROUNDING = 500  # The report gives thousands.


def check(fit: rr.Fit, runs: str | None) -> Findings:
    runs = fit if runs is None else runs
    result = assessment.forecast(runs, goal=(65_000, 120_000))
    ours, table_5 = result.range.iloc[0], published("kuskokwim_2023/table_5_pstar.csv", "percent_below")
    ends = pd.Series({"lower": 108_000, "upper": 160_000, "surplus_lower": 0, "surplus_upper": 95_000})
    errors = pd.Series({"7 years": ours["error"], "all years": assessment.forecast(runs, window=47).range["error"][0]})
    checks = [
        compare("Range and surplus", ends, ours, ROUNDING),
        compare("Mean error", pd.Series({"7 years": 0.19, "all years": 0.22}), errors, 0.005),
        compare("Table 5", table_5["run"], result.quantiles.set_index("percent_below")["run"], ROUNDING),
    ]
    return Findings(
        checks, ["The SD of the log ratios is divided by n. With n - 1, only 15 of Table 5's 21 rows agree."]
    )
