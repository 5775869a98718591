"""Past seasons' daily estimates: the agency's run-timing sheets, or any table of days."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from runrecon.counts.daily_tables import cumulative_warnings, daily_net_counts, open_daily, read_days
from runrecon.counts.fields import DATE, count_field
from runrecon.counts.tallies import note_negatives, species_columns, unlisted_as_zero
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import read_records

COMMON_YEAR = 2001  # A year without a leap day, on whose calendar the seasons are lined up


def on_common_calendar(dates: pd.Series | pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the same days and months in `COMMON_YEAR`. The 29th of February becomes the 28th."""
    days = pd.DatetimeIndex(dates)
    return pd.DatetimeIndex(
        [day.replace(year=COMMON_YEAR, day=min(day.day, 28) if day.month == 2 else day.day) for day in days]
    )


def read_history(source: TableSource, species: str | None, river: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    """Return daily counts with a row for each year and a column for each date of the common year, and notices."""
    sheet = open_daily(source, species)
    if sum(name.casefold() == "daily" for name in sheet.header) > 1:
        table, notices = _from_timing_sheet(sheet, replace(count_field("count"), marks=False))
    else:
        table, notices = _from_daily_table(sheet, species, river)
    if not table.notna().any(axis=None):
        raise InputError(f"{sheet.source} has no counts. Give past seasons' daily estimates.")
    return table, notices


def _from_daily_table(sheet: Sheet, species: str | None, river: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the history in a table of days, and notices. Without `species`, it is the only one, or Chinook."""
    offered = species_columns(sheet)
    notices = []
    plain = {"count", "estimate"} & set(map(str.casefold, sheet.header))
    if species is None and not plain and (len(offered) == 1 or "chinook" in offered):
        species = offered[0]
        notices.append(f"The counts are those of {species}. --species chooses among {listing(offered)}.")
    records = read_days(sheet, [], None, species, river, marks=False)
    note_negatives(records)
    notices += unlisted_as_zero(records)
    counts = daily_net_counts(records).sum(axis=1, skipna=False)
    dates = pd.DatetimeIndex(counts.index)
    for year, own in counts.groupby(dates.year):
        notices += cumulative_warnings(own, f"{year} in {sheet.source}")
    table = counts.groupby([dates.year.rename("year"), on_common_calendar(dates).rename("day")]).mean().unstack("day")
    return table, records.notices + notices


def _from_timing_sheet(sheet: Sheet, count: Field) -> tuple[pd.DataFrame, list[str]]:
    """Return the history in the agency's run-timing sheet, and notices.

    Each year has a column "Daily", and one headed "Cum" that really holds the count's source. A 0 there voids the
    count.
    """
    years = max(
        sheet.above.values(), key=lambda cells: sum(bool(re.fullmatch(r"\d{4}", cell)) for cell in cells), default=[]
    )
    width = max(len(sheet.header), *map(len, sheet.rows.values()))
    header = [*sheet.header, "Cum"][:width]
    seasons = []
    fields = []
    for place in [place for place, name in enumerate(header) if name.casefold() == "daily"]:
        year = years[place] if place < len(years) else ""
        if not re.fullmatch(r"\d{4}", year):
            raise InputError(f"{sheet.source}: column {place + 1}, Daily, has no year above it. Enter it.")
        header[place : place + 2] = [year, f"{year} flag"]
        seasons.append(year)
        fields += [replace(count, name=year, aliases=()), Field(f"{year} flag", "source of the count", "text")]
    rows = {number: cells + [""] * (len(header) - len(cells)) for number, cells in sheet.rows.items()}
    records = read_records(replace(sheet, header=header, above={}, rows=rows), [DATE, *fields], COMMON_YEAR)
    records.frame["date"] = on_common_calendar(records.frame["date"])
    records.refuse_repeats("date")
    days = records.checked().set_index("date")
    flags = days[[f"{year} flag" for year in seasons]]
    written = flags.stack().dropna().astype(str)
    if written.str.fullmatch(r"-?[\d,.]+").all() and written.nunique() > 9:
        flags = flags.mask(flags == "0")  # They are running totals after all.
    table = pd.DataFrame({int(year): days[year].mask(flags[f"{year} flag"] == "0") for year in seasons}).T
    voided = int(np.sum(days[seasons].notna().to_numpy()) - np.sum(table.notna().to_numpy()))
    if voided:
        records.notices.append(f"{voided} past counts are void, being flagged 0.")
    return table, records.notices
