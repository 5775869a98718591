"""Tables of whole days' counts: a weir's season, or past seasons, in rows or with a column for each year."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from runrecon.counts.fields import DATE, count_field
from runrecon.counts.tallies import HEADER_FIELDS, count_columns, read_tallies
from runrecon.tables.body import with_row_names
from runrecon.tables.columns import Field, folded
from runrecon.tables.dates import looks_like_date
from runrecon.tables.reading import Sheet, TableSource, read_sheet
from runrecon.tables.records import Records

_LEAP = 2000  # A year in which every day and month is a date


def year_of(header: str) -> int | None:
    """Return the year that a header names, such as 1998 or R's X1998, or None."""
    match = re.fullmatch(r"(?i)(?:x|y|yr|year)?[ ._]?((?:19|20)[0-9]{2})(?:\.0)?", header)
    return int(match[1]) if match else None


def open_daily(source: TableSource, species: str | None) -> Sheet:
    """Return the sheet of a table of counts, whose header may have years for names."""
    names = {spelling for item in HEADER_FIELDS for spelling in item.spellings} | {"cum", folded(species or "count")}
    sheet = read_sheet(source, lambda name: folded(name) in names or bool(year_of(name)), "date, count")
    # Under a row of years there may be another header, of a "Daily" and a "Cum" for each.
    for number, cells in list(sheet.rows.items())[:3]:
        if sum(cell.casefold() == "daily" for cell in cells) > 1:
            above = {row: line for row, line in sheet.rows.items() if row < number}
            rows = {row: line for row, line in sheet.rows.items() if row > number}
            first = max(sheet.above, default=0) + 1
            return replace(sheet, header=cells, above=sheet.above | {first: sheet.header} | above, rows=rows)
    return replace(sheet, header=with_row_names(sheet))


def read_days(
    sheet: Sheet, fields: Sequence[Field], year: int | None, species: str | None, river: str | None, marks: bool = True
) -> Records:
    """Return the counts as `read_tallies` does. A table with a column for each year also gives the `season`.

    Args:
        marks: Take a cell without any digit as blank.
    """
    value = replace(count_field("count"), marks=marks)
    years = {name: {"season": number} for name in sheet.header if (number := year_of(name))}
    if not years:
        value_columns = count_columns(sheet, species)
        return read_tallies(sheet, value_columns, fields, year=year, species=species, river=river, value=value)
    first = next((cells[0] for cells in sheet.rows.values() if looks_like_date(cells[0])), None)
    if first and not set(DATE.spellings) & set(map(folded, sheet.header)):
        sheet = replace(sheet, header=["date", *sheet.header[1:]])
    records = read_tallies(sheet, years, fields, year=_LEAP, species=species, river=river, value=value)
    # Excel gives a day such as 23-Jun the year in which it was typed, so only the column tells the year.
    table = records.frame
    parts = {"year": table["season"], "month": table["date"].dt.month, "day": table["date"].dt.day}
    dates = pd.to_datetime(
        pd.DataFrame({key: part.to_numpy() for key, part in parts.items()}), errors="coerce"
    ).to_numpy()
    records.refuse(pd.isna(dates) & (table["value"].abs() > 0), "a year without 29 February has fish on it. Move them.")
    records.frame = table.assign(date=dates).dropna(subset="date")
    return records


def daily_net_counts(records: Records, *within: str) -> pd.DataFrame:
    """Return the net count by date (rows) and bank (columns). Rows that differ in the columns `within` are added."""
    labels = [name for name in ("bank", "direction", *within) if records.frame[name].nunique() > 1]
    records.refuse_repeats("date", *labels)
    return records.checked().groupby(["date", "bank"])["value"].sum(min_count=1).unstack("bank")


def cumulative_warnings(counts: pd.Series, source: str) -> list[str]:
    """Return a warning if a season's counts look like running totals."""
    steps = counts.dropna().diff().dropna()
    if len(steps) >= 14 and (steps >= 0).all() and (steps > 0).mean() > 0.5:
        return [f"The counts of {source} never fall. If they are running totals, give each day's own instead."]
    return []
