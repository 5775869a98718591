"""Sex, age and length from carcass surveys, and escapement by sex and age (equations 16 to 29)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from runrecon.counts.fields import (
    DATE,
    LENGTH,
    RIVER,
    SEX,
    SEXES,
    SPECIES_FIELD,
    YEAR,
    require_single,
    select_rows,
    usual_name,
)
from runrecon.counts.labels import filled_cells, find_column, select_place, words
from runrecon.errors import InputError, listing
from runrecon.model.settings import is_number
from runrecon.tables.columns import Field
from runrecon.tables.layout import frame_text
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Records, open_sheet, read_records
from runrecon.tables.sources import noting_sources
from runrecon.tables.table_result import TableResult

# The true share of female Chinook over their share of carcasses, and its variance (Doxey 2004)
CORRECTIONS = {"chena": (0.708, 0.018), "salcha": (0.867, 0.030)}
GROUPS = ("river", "species", "year")
Estimate = tuple[float, float]  # A value and its variance
_AGES = [
    Field("age", "European age, or total years", "text", aliases=["total_age", "age_total", "european_age"]),
    *(Field(name, "years", rule={"whole": True, "maximum": 9}) for name in ("fw_age", "sw_age")),
]
_MOST_FISH = 100_000  # That one row may stand for


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Composition(TableResult):
    """What `composition` returns. Both tables begin with the river, species and year, where the data have those.

    Attributes:
        sexes: For each sex the sample `n`, its `sample_proportion`, the corrected `proportion`, the mean
            `length` and the `escapement`, each with a variance.
        ages: The same for each age within a sex.
    """

    sexes: pd.DataFrame
    ages: pd.DataFrame

    def _paragraphs(self) -> Iterator[str]:
        for table in self.sexes, self.ages:
            shown = table.dropna(axis="columns", how="all")
            variances = {name: name.replace("_variance", "_se") for name in shown.columns if name.endswith("_variance")}
            shown = shown.assign(**{name: shown[name].clip(lower=0) ** 0.5 for name in variances}).rename(
                columns=variances
            )
            if len(shown):
                yield frame_text(
                    shown.drop(columns="sample_proportion_se", errors="ignore").round(3), left=list(shown).index("n")
                )


def product_estimate(a: Estimate, b: Estimate) -> Estimate:
    """Return the product of two independent estimates, with Goodman's (1960) unbiased variance."""
    return a[0] * b[0], a[0] ** 2 * b[1] + b[0] ** 2 * a[1] - a[1] * b[1]


def _proportion(count: int, n: int) -> Estimate:
    p = count / n
    return p, p * (1 - p) / (n - 1) if n > 1 else math.nan


def _with_variances(**estimates: Estimate) -> dict[str, float]:
    """Return two columns for each estimate: `name` and `name_variance`."""
    return {
        key: value
        for name, pair in estimates.items()
        for key, value in zip((name, f"{name}_variance"), pair, strict=True)
    }


def _mean_length(lengths: pd.Series) -> Estimate:
    values: Any = lengths.dropna()
    return values.mean(), values.var() / max(len(values), 1)


@noting_sources
def composition(
    samples: TableSource,
    *,
    escapement: float | None = None,
    se: float | None = None,
    correction: Estimate | None = None,
    river: str | None = None,
    species: str | None = None,
    year: int | None = None,
) -> Composition:
    """Estimate the composition of each river, species and year in a table of sampled fish.

    Args:
        samples: `sex`, and any of `length`, `age` (1.3, or total years) or `fw_age` with `sw_age`, `river`,
            `species`, `year`, and `count` if a row stands for several fish.
        escapement: The total to share out, with its `se`. The samples must then be of one river, species and year.
        correction: The factor for the share of females, and its variance. By default that of Chinook in the Chena
            or Salcha, if `river` or the data name one of them, and else none.
        river: Take only this river's rows; likewise `species` and `year`.
    """
    if (escapement is None) != (se is None):
        raise InputError("Give the escapement together with its SE, which may be 0.")
    given = [("escapement", escapement), ("se", se)] + [("correction", part) for part in correction or ()]
    for name, value in given:
        if value is not None and not (is_number(value) and 0 <= value < math.inf):
            raise InputError(f"{name} is {value!r}, but must be a number, 0 or more.")
    records, warnings = read_samples(samples, river)
    fish = select_rows(records.frame, records.source, {"species": species, "year": year})
    keys = [name for name in GROUPS if name in fish]
    notices = records.notices
    if escapement is not None:
        require_single(fish, records.source, *keys)
    if fish["sex"].isna().any():
        notices.append(f"{fish['sex'].isna().sum():,} fish without a sex are not used.")
    fish = fish.dropna(subset="sex")
    if fish.empty:
        raise InputError(f"{records.source} has no fish with a sex. Enter male or female.")
    total = (math.nan, math.nan) if escapement is None or se is None else (escapement, se**2)

    sexes = []
    ages = []
    for _, group in fish.groupby(keys or np.zeros(len(fish))):
        place = {key: group[key].iloc[0] for key in keys}
        where = str(place.get("river", river)).casefold().removesuffix(" river")
        kind = place.get("species", species) or "chinook"
        factor = correction or (CORRECTIONS.get(where) if usual_name(kind) == "chinook" else None)
        notices.append(
            f"The share of females is multiplied by {factor[0]:g} (variance {factor[1]:g})."
            if factor
            else "The share of females is not corrected for carcass bias."
        )
        female = product_estimate(_proportion(int((group["sex"] == "female").sum()), len(group)), factor or (1.0, 0.0))
        if female[0] > 1:
            raise InputError(
                f"The correction makes the share of females {female[0]:.2f}. Give one that keeps it under 1."
            )
        for sex, share in zip(SEXES, [(1 - female[0], female[1]), female], strict=True):
            own = group[group["sex"] == sex]
            run = product_estimate(share, total)
            found = _with_variances(
                sample_proportion=_proportion(len(own), len(group)),
                proportion=share,
                length=_mean_length(own["length"]),
                escapement=run,
            )
            sexes.append(place | {"sex": sex, "n": len(own)} | found)
            for age, aged in own.groupby("age"):
                part = _proportion(len(aged), own["age"].count())
                found = _with_variances(
                    proportion=part, length=_mean_length(aged["length"]), escapement=product_estimate(part, run)
                )
                ages.append(place | {"sex": sex, "age": age, "n": len(aged)} | found)
    unaged = int(fish["age"].isna().sum())
    if 0 < unaged < len(fish):
        notices.append(f"{unaged:,} fish without an age count toward sex only.")
    return Composition(
        sexes=pd.DataFrame(sexes),
        ages=pd.DataFrame(ages or {"age": []}),
        notices=list(dict.fromkeys(notices)),
        warnings=warnings,
    )


def read_samples(source: TableSource, river: str | None, for_lengths: bool = False) -> tuple[Records, list[str]]:
    """Return a row for each sampled fish of `river`, and warnings.

    Args:
        for_lengths: Require the length, river, species and year, and do not read the ages.
    """
    fields = [SEX, *(replace(item, optional=not for_lengths) for item in (LENGTH, RIVER, SPECIES_FIELD, YEAR))]
    if not for_lengths:
        fields += [replace(item, optional=True) for item in _AGES]
    sheet = open_sheet(source, fields)
    records = read_records(sheet, [*fields, *_other_fields(sheet)])
    fish = records.frame
    if "date" in fish and fish["date"].dt.year.nunique() > 1:
        records.refuse(fish["date"].isna(), "the fish has no date, and there are several years. Enter it.")
        fish = fish.assign(year=records.checked()["date"].dt.year)
    if "species" in fish:  # King and Chinook are one group, under the name that comes first.
        fish = fish.assign(species=fish.groupby(fish["species"].map(usual_name))["species"].transform("first"))
    if "year" in fish:
        fish = fish.astype({"year": int})
    records.frame = fish.assign(length=fish.get("length", np.nan))
    if not for_lengths:
        records.refuse(records.frame["length"] == 0, "the length is zero. Leave a missing one blank.")
        records.frame["age"] = _read_ages(records)
    if "fish" in records.checked():
        records.frame = records.frame.loc[records.frame.index.repeat(records.frame["fish"].astype(int))]
        records.notices.append(f"Each row stands for its count of fish, {len(records.frame):,} in all.")
    select_place(records, river)
    records.frame = fish = records.frame.reset_index(drop=True)
    groups = [fish[name] for name in ("river", "species", "year") if name in fish] or [pd.Series(0, fish.index)]
    pooled = {
        "site": "sites are pooled. --river takes one",
        "measure": "kinds of length are pooled. Convert them to one",
    }
    return records, [
        f"Several {text}: {listing(fish[name].dropna().unique())}."
        for name, text in pooled.items()
        if name in fish and fish.groupby(groups)[name].nunique().max() > 1
    ]


def _other_fields(sheet: Sheet) -> list[Field]:
    """Return fields for the site, the kind of length, the number of fish and the date, where the sheet needs them."""
    named = {
        "site": find_column(sheet, "site", "location", "stream", "station", "project"),
        "measure": find_column(sheet, "meas type", "length type", "measurement type", "length measurement type"),
    }
    fields = [Field(name, name, "text", aliases=[header], exact=True) for name, header in named.items() if header]
    if header := find_column(sheet, "count", "frequency", "freq", "n fish", "number of fish", "n"):
        numbers = filled_cells(sheet, header)
        if words(header) != ["n"] or numbers != [str(row + 1) for row in range(len(numbers))]:
            rule = {"whole": True, "maximum": _MOST_FISH}
            fields.append(
                Field("fish", "fish that the row stands for", aliases=[header], rule=rule, required=True, exact=True)
            )
    if not find_column(sheet, "year") and (header := find_column(sheet, "date", "sample date")):
        years = {
            word for cell in filled_cells(sheet, header) for word in words(cell) if len(word) == 4 and word.isdigit()
        }
        if len(years) > 1:
            fields.append(replace(DATE, aliases=[header], required=False, exact=True))
    return fields


def _read_ages(records: Records) -> pd.Series:
    """Return each fish's age as text: European, such as 1.3, or in total years, such as 5.

    One notation cannot be converted to the other.
    """
    fish = records.frame
    years = fish.reindex(columns=["fw_age", "sw_age"]).dropna()
    from_parts = pd.Series([f"{fresh:.0f}.{salt:.0f}" for fresh, salt in years.to_numpy()], years.index, dtype="str")
    if "age" not in fish or fish["age"].isna().all():
        return from_parts
    age = fish["age"].astype("str").where(fish["age"].notna()).str.replace(",", ".")
    european = age.str.fullmatch(r"\d\.\d", na=False)
    total = age.str.fullmatch(r"[1-9](\.0)?", na=False)
    if (total | age.isna()).all():
        if len(from_parts):
            return from_parts
        records.notices.append("The ages are total years, not European ages such as 1.3.")
        return age.str[0]
    records.refuse(
        age.notna() & ~european,
        "the age is not like 1.3 (European), nor is every age in total years, such as 5. "
        "Use one notation, or leave it blank.",
    )
    return age
