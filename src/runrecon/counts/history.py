"""Past seasons' daily estimates: the agency's run-timing sheets, or any table of days."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from runrecon.counts.daily import by_day, open_daily, read_days, running_totals
from runrecon.counts.fields import DATE, count_field
from runrecon.counts.tallies import note_negatives, species_columns, unlisted_as_zero
from runrecon.errors import InputError, listing
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Field, read_records

COMMON = 2001  # A year without a leap day, on whose calendar the seasons are lined up


def lined_up(dates: pd.Series | pd.DatetimeIndex) -> pd.DatetimeIndex:
    days = pd.DatetimeIndex(dates)
    return pd.DatetimeIndex(
        [day.replace(year=COMMON, day=min(day.day, 28) if day.month == 2 else day.day) for day in days]
    )


def read_history(source: TableSource, species: str | None, river: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    """Daily counts with a row for each year and a column for each date of the common year; and notices."""
    sheet = open_daily(source, species)
    if sum(name.casefold() == "daily" for name in sheet.header) > 1:
        table, notices = _by_pairs(sheet, replace(count_field("count"), marks=False))
    else:
        table, notices = _by_days(sheet, species, river)
    if not table.notna().any(axis=None):
        raise InputError(f"{sheet.source} has no counts. Give past seasons' daily estimates.")
    return table, notices


def _by_days(sheet: Sheet, species: str | None, river: str | None) -> tuple[pd.DataFrame, list[str]]:
    offered, notices = species_columns(sheet), []
    plain = {"count", "estimate"} & set(map(str.casefold, sheet.header))
    if species is None and not plain and (len(offered) == 1 or "chinook" in offered):
        species = offered[0]
        notices.append(f"The counts are those of {species}. --species chooses among {listing(offered)}.")
    records = read_days(sheet, [], None, species, river, marks=False)
    note_negatives(records)
    notices += unlisted_as_zero(records)
    counts = by_day(records).sum(axis=1, skipna=False)
    dates = pd.DatetimeIndex(counts.index)
    for year, own in counts.groupby(dates.year):
        notices += running_totals(own, f"{year} in {sheet.source}")
    table = counts.groupby([dates.year.rename("year"), lined_up(dates).rename("day")]).mean().unstack("day")
    return table, records.notices + notices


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
    flags = days[[item.name for item in fields[1::2]]]
    written = flags.stack().dropna().astype(str)
    if written.str.fullmatch(r"-?[\d,.]+").all() and written.nunique() > 9:
        flags = flags.mask(flags == "0")  # They are running totals after all.
    table = pd.DataFrame(
        {int(item.name): days[item.name].mask(flags[f"{item.name} flag"] == "0") for item in fields[::2]}
    ).T
    voided = int(
        np.sum(days[[item.name for item in fields[::2]]].notna().to_numpy()) - np.sum(table.notna().to_numpy())
    )
    return table, records.notices + [f"{voided} past counts are void, being flagged 0."] * bool(voided)
