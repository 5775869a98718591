"""The Nushagak template against Head and Hamazaki (2022): Tables 2 and 3."""

import numpy as np
import pandas as pd

import runrecon as rr
from runrecon.verification.checks import Findings, compare, published

ADMB_OPTIMUM = -57.0539094  # ADMB 13.2 on the same data and settings


def check(fit: rr.Fit, table: rr.Table) -> Findings:
    table_2 = published("nushagak/table_2.csv", "parameter")
    table_3 = published("nushagak/table_3.csv", "Year")
    parameters, years = fit.parameters.set_index("parameter"), fit.estimates.set_index("year")
    estimate, se = parameters["estimate"], parameters["se"]

    optimum = pd.Series({"objective": ADMB_OPTIMUM}), pd.Series({"objective": fit.objective})
    escapement_se = (table_3["esc_hi"] - table_3["esc_lo"]) / 4
    checks = [
        compare("ADMB 13.2", *optimum, 1e-6),
        compare("Table 2 estimates", table_2["estimate"], estimate, 0.006),
        compare("Table 2 lower (-1 SE)", table_2["lower"], estimate - se, 0.006),
        compare("Table 2 upper (+1 SE)", table_2["upper"], estimate + se, 0.006),
        compare('Table 2 "CV" (the SE)', table_2["se_printed_as_cv"], se, 0.006),
        compare("Table 3 run", table_3["run"], years["run"], 1e-3, relative=True),
        compare("Table 3 escapement", table_3["esc"], years["escapement"], 1e-4, relative=True),
        compare("Table 3 escapement SE", escapement_se, years["escapement_se"], 1e-3, relative=True),
    ]
    signs = {"lo": -2, "hi": 2}
    run = {end: np.exp(years["log_trun"] + sign * years["log_trun_se"]) for end, sign in signs.items()}
    esc = {end: years["escapement"] + sign * years["escapement_se"] for end, sign in signs.items()}
    allowed = 1e-4 * table_3["esc"] + 2 * 1e-3 * escapement_se  # From the limits of the estimate and its SE
    for end, side in ("lo", "lower"), ("hi", "upper"):
        checks += [
            compare(f"Table 3 run, {side}", table_3[f"run_{end}"], run[end], 1e-3, relative=True),
            compare(f"Table 3 escapement, {side}", table_3[f"esc_{end}"], esc[end], allowed),
        ]
    for name, column, limits in ("run", "run_cv", run), ("escapement", "esc_cv", esc):
        cv = (limits["hi"] - limits["lo"]) / (2 * 1.96 * years[name])
        checks.append(compare(f"Table 3 {name} CV", table_3[column], cv, 0.006))
    notes = [
        "Table 3's intervals are 2 SE each way: on the log scale for the run, and symmetric for escapement, "
        "which makes 1971's lower limit negative. They are checked so, but `fit` gives 1.96 SE on the log scale. "
        "Its CVs are the interval's width over 3.92 times the estimate.",
        'Table 2\'s "95%" bounds are 1 SE each way, and its "CV" is the SE.',
        "DIDSON 2005 is 254,123, as printed and as fitted; Buck et al. (2012) have 234,123.",
    ]
    return Findings(checks, notes)
