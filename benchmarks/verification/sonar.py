"""Bendix to DIDSON against Buck et al. (2012), Tables 3 to 8 and 10 to 12, and Head and Hamazaki (2022), Table 4."""

import pandas as pd

import runrecon as rr
from runrecon import assessment
from runrecon.verification.checks import Findings, compare, known, published

MODEL = "nushagak"
FISH = 2  # The tables add up rounded numbers.
HUNDREDTH = 0.005 + 1e-9
APPLIED_SOCKEYE = 3_669_136 / 3_317_368  # Table 11's largest year, revised over traditional
TABLES = {"chinook": "table_10_chinook_run", "sockeye": "table_11_sockeye_run", "chum": "table_12_chum_run"}
OURS = {"passage": "passage", "spawning": "escapement", "run": "run", "u": "exploitation"}


def keyed(table: pd.DataFrame, *keys: str) -> pd.DataFrame:
    return table.set_index(table[list(keys)].astype(str).agg(" ".join, axis=1))


def buck(name: str, *keys: str) -> pd.DataFrame:
    return keyed(published(f"nushagak_sonar/{name}.csv", keys[0]).reset_index(), *keys)


def check(fit: rr.Fit, strata: str | None) -> Findings:
    found, keys = assessment.sonar_ratios(strata), ("species", "stratum")
    summary = found.ratios.rename(columns={"ratio": "mean"}).melt(keys, ["mean", "sd"], "row", "ratio")
    ratios = keyed(pd.concat([found.passage.rename(columns={"year": "row"}), summary]), *keys, "row")["ratio"]
    rows = compare("Tables 3-7 ratios", buck("tables_3_to_7_ratios", *keys, "row")["ratio"], ratios, HUNDREDTH)
    checks = [known(rows, "sockeye river mean", 1.102, 5e-4)]
    table_7, passage = buck("table_7_passage", *keys, "year"), keyed(found.passage, *keys, "year")
    checks += [compare(f"Table 7 {name}", table_7[name], passage[name], FISH) for name in ("bendix", "didson")]
    table_8, mixed = buck("table_8_2005", *keys), keyed(found.mixed, *keys)
    checks += [compare(f"Table 8 {name}", table_8[name], mixed[name], FISH) for name in ("traditional", "revised")]

    for species, name in TABLES.items():
        factor = APPLIED_SOCKEYE if species == "sockeye" else None
        ours = assessment.sonar_runs(species=species, strata=strata, factor=factor).runs.set_index("year")
        for column, theirs in published(f"nushagak_sonar/{name}.csv", "Year").items():
            quantity, _, scale = column.partition("_")
            if scale and column != "passage_traditional":  # That one is the input.
                title, limit = f"Table {name[6:8]} {OURS[quantity]}, {scale}", HUNDREDTH if quantity == "u" else FISH
                if (species, quantity) == ("sockeye", "run"):
                    limit += 5  # Its harvests are printed to the nearest ten, but were added up unrounded.
                checks.append(compare(title, theirs, ours[f"{OURS[quantity]}_{scale}"], limit))

    table_4 = published("nushagak/table_4.csv", "Year")
    ours = assessment.sonar_runs(strata=strata, model=fit).comparison.set_index("year")
    runs = compare("Table 4 run, Buck's method", table_4["buck_run"], ours["run_sonar"], FISH)
    escapements = compare("Table 4 escapement, Buck's method", table_4["buck_esc"], ours["escapement_sonar"], FISH)
    # A percentage is rounded, and the model's run is within 0.1% of the published one.
    percents = [
        compare(f"Table 4 {name}, % difference", table_4[f"{short}_percent"], ours[f"{name}_percent"].abs(), 0.6)
        for name, short in (("run", "run"), ("escapement", "esc"))
    ]
    checks += [
        known(known(runs, "2018", 144_587, 0.5), "2019", 78_873, 0.5),
        known(escapements, "1988", 113_006, FISH),
        percents[0],
        known(percents[1], "1988", 200 * (176_470 - 113_006) / (176_470 + 113_006), 0.1),
    ]
    notes = [
        "The daily counts behind Tables 3 to 6 are not published, so their yearly sums are inputs here.",
        f"For sockeye, Table 7 gives a mean ratio of {ratios['sockeye river mean']:.3f}, but the report "
        "prints 1.11 and "
        f"applied {APPLIED_SOCKEYE:.3f}; the cause is unknown. Table 11 is checked with the factor that it applied.",
        "Head and Hamazaki's Table 4 misprints Buck's 113,006 for 1988 as 133,006, and takes its percentage from that. "
        "Its runs for 2018 and 2019 are 10 and 3 fish above the sum of their own inputs.",
    ]
    return Findings(checks, notes)
