"""The Kuskokwim 2014 template against Hamazaki and Liller: Tables 1 and 2."""

import numpy as np
import pandas as pd

import runrecon as rr
from runrecon.verification.checks import Findings, at_most, compare, known, published

# From separate implementations, on the same data:
REFERENCE_OPTIMUM = 2914.528
REFERENCE_TATLAWIKSUK = 23.85


def check(fit: rr.Fit, table: rr.Table) -> Findings:
    table_1 = published("kuskokwim_2014/table_1.csv", "Year")
    table_2 = published("kuskokwim_2014/table_2.csv", "parameter")
    years = fit.estimates.set_index("year")
    reported = fit.reported.set_index(fit.reported["quantity"] + "[" + fit.reported["label"] + "]")
    slopes, catchabilities = (table_2[table_2.index.str.startswith(name)] for name in "kq")

    runs = compare("Table 1 run", table_1["run"], years["run"], 0.02, relative=True)
    se = np.log(table_1["run_hi"] / table_1["run_lo"]) / (2 * 1.96)
    objective = pd.Series({"objective": fit.objective})
    memo = compare("Printed objective", pd.Series({"objective": 2913}), objective, 0.5)
    checks = [
        compare("Reference optimum", pd.Series({"objective": REFERENCE_OPTIMUM}), objective, 5e-4),
        known(memo, "objective", REFERENCE_OPTIMUM, 5e-4),
        runs,
        at_most("Table 1 run, median", "all years", runs["difference"].abs().median(), 0.003, relative=True),
        compare("Table 1 SE of log run", se, years["log_trun_se"], 0.03, relative=True),
        compare("Table 1 escapement", table_1["esc"], years["escapement"], 0.02 * table_1["run"]),
        compare("Table 2 slopes", slopes["estimate"], reported["estimate"], 0.01, relative=True),
        compare("Table 2 catchabilities", catchabilities["estimate"], reported["estimate"], 0.015, relative=True),
    ]
    # An interval's ends take on the limit of the estimate, and that of the SE times 1.96 SE.
    table_2_se = np.log(table_2["upper"] / table_2["lower"]) / (2 * 1.96)
    table_2_limit = np.where(table_2.index.isin(slopes.index), 0.01, 0.015) + 0.03 * 1.96 * table_2_se
    allowed = 0.02 + 0.03 * 1.96 * se
    for end, side in ("lo", "lower"), ("hi", "upper"):
        run, escapement = table_1[f"run_{end}"], table_1[f"esc_{end}"]
        checks += [
            compare(f"Table 1 run, {side}", run, years[f"run_{side}"], allowed, relative=True),
            compare(f"Table 1 escapement, {side}", escapement, years[f"escapement_{side}"], allowed * run),
            compare(f"Table 2, {side}", table_2[side], reported[side], table_2_limit, relative=True),
        ]

    printed = slopes["overdispersion_as_printed"].rename(lambda name: "r" + name[1:])
    aerial = printed.index.str.startswith("r[a.")
    sizes = pd.concat([printed[~aerial], printed[aerial].shift(1).dropna()])
    rows = compare("Table 2 overdispersions", sizes, reported["estimate"], 0.03, relative=True)
    checks.append(known(rows, "r[w.tat]", REFERENCE_TATLAWIKSUK, 0.01))

    ours = reported["estimate"].reindex(["r[a.kwe]", "r[w.tat]"])
    notes = [
        f"The memo's objective of 2,913 is not reproduced: ours is {fit.objective:,.3f}, and the cause is unknown. "
        "The memo says that its own runs moved by 10,000 fish between starts.",
        "Table 2 prints each aerial overdispersion one row too high, so they are compared one river down. "
        f"Kwethluk's is missing there (ours is {ours['r[a.kwe]']:.2f}).",
        f"The Tatlawiksuk weir's overdispersion disagrees, {ours['r[w.tat]']:.2f} against the published "
        f"{printed['r[w.tat]']}; the cause is unknown.",
    ]
    return Findings(checks, notes)
