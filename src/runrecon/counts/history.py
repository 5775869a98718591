"""Past seasons' daily estimates: the agency's run-timing sheets, or a tidy table."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from runrecon.counts.fields import DATE, YEAR, count_field
from runrecon.errors import InputError
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Field, open_sheet, read_records

COMMON = 2001  # A year without a leap day, on whose calendar the seasons are lined up


def lined_up(dates: pd.Series | pd.DatetimeIndex) -> pd.DatetimeIndex:
    days = pd.DatetimeIndex(dates)
    return pd.DatetimeIndex(
        [day.replace(year=COMMON, day=min(day.day, 28) if day.month == 2 else day.day) for day in days]
    )


def read_history(source: TableSource, species: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Daily counts with a row for each year and a column for each date of the common year; and notices."""
    count = replace(count_field(species), marks=False)
    count = replace(count, aliases=[*count.aliases, "estimate"])
    sheet = open_sheet(source, [DATE, YEAR, count, Field("daily", ""), Field("cum", "")])
    if sum(name.casefold() == "daily" for name in sheet.header) > 1:
        table, notices = _by_pairs(sheet, count)
    else:
        records = read_records(sheet, [DATE, replace(YEAR, optional=True), count])
        records.refuse_repeats("date")
        rows, notices = records.settle(), records.notices
        long = pd.DataFrame(
            {
                "year": rows["date"].dt.year.to_numpy(),
                "day": lined_up(rows["date"]),
                "count": rows[count.name].to_numpy(),
            }
        )
        table = long.groupby(["year", "day"])["count"].mean().unstack("day")
    if not table.notna().any(axis=None):
        raise InputError(f"{sheet.source} has no counts. Give past seasons' daily estimates.")
    return table, notices


def _by_pairs(sheet: Sheet, count: Field) -> tuple[pd.DataFrame, list[str]]:
    """Each year has a column "Daily", and one headed "Cum" that really holds the count's source. 0 voids it."""
    years = max(
        sheet.above.values(), key=lambda cells: sum(bool(re.fullmatch(r"\d{4}", cell)) for cell in cells), default=[]
    )
    header, fields = [*sheet.header, "Cum"][: max(len(sheet.header), *map(len, sheet.rows.values()))], []
    for place in [place for place, name in enumerate(header) if name.casefold() == "daily"]:
        if place >= len(years) or not re.fullmatch(r"\d{4}", year := years[place]):
            raise InputError(f"{sheet.source}: column {place + 1}, Daily, has no year above it. Enter it.")
        header[place : place + 2] = [year, f"{year} flag"]
        fields += [replace(count, name=year, aliases=()), Field(f"{year} flag", "source of the count", "text")]
    rows = {number: cells + [""] * (len(header) - len(cells)) for number, cells in sheet.rows.items()}
    records = read_records(replace(sheet, header=header, above={}, rows=rows), [DATE, *fields], COMMON)
    records.frame["date"] = lined_up(records.frame["date"])
    records.refuse_repeats("date")
    days = records.settle().set_index("date")
    table = pd.DataFrame(
        {int(item.name): days[item.name].mask(days[f"{item.name} flag"] == "0") for item in fields[::2]}
    ).T
    voided = int(
        np.sum(days[[item.name for item in fields[::2]]].notna().to_numpy()) - np.sum(table.notna().to_numpy())
    )
    return table, records.notices + [f"{voided} past counts are void, being flagged 0."] * bool(voided)
