"""The Kuskokwim 2023 template against Larson (2024): Appendices D1 and D2, and Table 2."""

import numpy as np
import pandas as pd

import runrecon as rr
from runrecon.verification.checks import Findings, compare, known, published

ADMB_OPTIMUM = -120.473802  # ADMB 13.2 on the printed inputs
ADMB_TULUKSAK = 6.1119032  # Its log_aesc[a.tul]


def check(fit: rr.Fit, table: rr.Table) -> Findings:
    d1 = published("kuskokwim_2023/appendix_d1.csv", "parameter")
    d2 = published("kuskokwim_2023/appendix_d2.csv", "Year")
    table_2 = published("kuskokwim_2023/table_2.csv", "Year")
    parameters, years = fit.parameters.set_index("parameter"), fit.estimates.set_index("year")
    slopes = d1.index.str.contains("esc")

    checks = []
    for column in "admb", "tmb":
        name = column.upper()
        checks += [
            compare(f"D1 {name} slopes", d1.loc[slopes, column], parameters["estimate"], 5e-5),
            compare(f"D1 {name} q and CVs", d1.loc[~slopes, column], parameters["estimate"], 1.5e-3),
            compare(f"D1 {name} SDs", d1[f"{column}_sd"], parameters["se"], 2e-4),
            compare(f"D2 {name} log run", d2[column], years["log_trun"], 8e-4),
            compare(f"D2 {name} SDs", d2[f"{column}_sd"], years["log_trun_se"], 8e-4),
        ]
    checks.append(compare("Table 2 run", table_2["run"], years["run"], 4e-4, relative=True))
    # Escapement is the run less a known harvest, so it has the run's limit in fish.
    checks.append(compare("Table 2 escapement", table_2["esc"], years["escapement"], 4e-4 * table_2["run"]))
    for end, side in ("lo", "lower"), ("hi", "upper"):
        # A limit is the run times exp(1.96 SE), so it takes on the run's limit and that of D1's SDs.
        allowed = 4e-4 + 1.96 * 2e-4
        run, escapement = table_2[f"run_{end}"], table_2[f"esc_{end}"]
        checks += [
            compare(f"Table 2 run, {side}", run, years[f"run_{side}"], allowed, relative=True),
            compare(f"Table 2 escapement, {side}", escapement, years[f"escapement_{side}"], allowed * run),
        ]

    timing = table[table.matching("rpw.*")]
    if np.any(np.abs(timing - timing.round(4)) > 1e-9):
        checks += [
            compare("Unrounded: D1 TMB estimates", d1["tmb"], parameters["estimate"], 3e-5),
            compare("Unrounded: D1 TMB SDs", d1["tmb_sd"], parameters["se"], 1e-5),
            compare("Unrounded: Table 2 run", table_2["run"], years["run"], 3),
        ]
        notes = ["These data give run timing unrounded, so the tighter limits for the agency's file apply too."]
    else:
        optimum = pd.Series({"objective": ADMB_OPTIMUM}), pd.Series({"objective": fit.objective})
        checks.append(compare("ADMB 13.2 on the printed data", *optimum, 1e-6))
        checks = [known(rows, "log_aesc[a.tul]", ADMB_TULUKSAK, 1e-6) for rows in checks]
        notes = [
            "The report prints run timing (rpw) to four decimals. That moves log_cvq by 0.001, and puts "
            "log_aesc[a.tul] just beyond its limit in D1's TMB column; ADMB 13.2 finds the same on these data. "
            "The agency's unrounded file meets every limit, and tighter ones."
        ]
    notes += [
        "Appendix C6 repeats week 7 of 1977 in 1978. The bundled data have the agency's values, which are not fitted.",
        "Table 1 counts 27 Kisaralik surveys; the published fit used all 28, and so does this one.",
    ]
    return Findings(checks, notes)
