"""The brood table against Larson (2024), Table 6."""

import pandas as pd

import runrecon as rr
from runrecon import assessment
from runrecon.assessment.broods import total_age, totals
from runrecon.verification.checks import Findings, at_most, compare, published

MODEL = "kuskokwim-2023"
EXCHANGED = {"2.1": "0.4", "0.4": "2.1"}


def check(fit: rr.Fit, ages: str | None) -> Findings:
    table_6 = published("kuskokwim_2023/table_6_brood.csv", "Year")
    printed, last = table_6.drop(columns=["escapement", "return", "r_per_s"]), table_6.index[-1]
    seen = pd.DataFrame({age: printed[age].where(printed.index + total_age(age) <= last) for age in printed})
    complete, checks = table_6.dropna(subset="r_per_s"), []
    if ages is None:
        ours = totals(seen, table_6["escapement"], printed.sum() / printed.sum().sum()).set_index("brood_year")
        rounding = 0.5 * len(printed.columns)
        checks.append(compare("Table 6 return, from its ages", table_6["return"].dropna(), ours["returned"], rounding))
        notes = [
            "The report does not print its age compositions, so only the sums and the marking of incomplete broods "
            "are checked. For the whole table, give the agency's Kusko_Chinook_RR_Age_2023.csv: verify brood FILE."
        ]
    else:
        ours = assessment.brood(fit, ages).brood.set_index("brood_year")
        for age in seen:
            source = EXCHANGED.get(age, age)
            returns = ours[f"age_{source}"].dropna()
            returns.index += total_age(source) - total_age(age)
            theirs = seen[age].dropna().loc[returns.index[0] :]
            name = f"Table 6 age {age}" + f", as {source}" * (source != age)
            checks.append(compare(name, theirs, returns, 0.5 + 0.005 * theirs))
        checks.append(compare("Table 6 return", complete["return"], ours["recruits"], 0.005, relative=True))
        notes = [
            "Table 6 has the fish of ages 2.1 and 0.4 in each other's column, and so a brood year out. They are "
            "compared so; `brood` puts them where they belong, which moves a return by up to 0.2%."
        ]
    wrongly = int((ours["complete"] != table_6["r_per_s"].notna()).sum())
    limit = 0.005 + (0 if ages is None else 0.005 * complete["r_per_s"])
    checks += [
        compare("Table 6 recruits per spawner", complete["r_per_s"], ours["recruits_per_spawner"], limit),
        at_most("Table 6 incomplete broods", "marked otherwise", wrongly, 0.5),
    ]
    return Findings(checks, notes)
