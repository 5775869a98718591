"""One species' counts at one place, as a row for each count, however a table spreads them over rows and columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd

from runrecon.counts.fields import DATE, SALMON, YEAR, count_field, usual_name
from runrecon.counts.labels import (
    BANKS,
    DIRECTIONS,
    LABELS,
    find_column,
    keep_one_place,
    keep_one_species,
    label_fields,
    name_banks,
    words,
)
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field, folded
from runrecon.tables.dates import MONTHS
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Records, read_records

# The headers of the columns of values, each with the labels that it gives them: "bank", "direction", "offset" and so on
ValueColumns = Mapping[str, Mapping[str, Any]]
_COUNTS = (
    "count",
    "counts",
    "fish",
    "net",
    "daily",
    "observed",
    "counted",
    "passage",
    "estimate",
    "escapement",
    "number",
    "total",
)
_FILLERS = {*_COUNTS, "bank", "salmon", "of"}
# The names by which a header row is found. Those of labels let it outdo a row that reads "chum, left, up".
_HEADERS = ("time", "start_time", "hour", "shift", "up", "down", "left", "right", *chain(*LABELS.values()))
HEADER_FIELDS = [DATE, YEAR, *(Field(name, "") for name in (*_COUNTS, *SALMON, *_HEADERS))]


def count_columns(sheet: Sheet, species: str | None) -> ValueColumns:
    """Return the species' own columns, or else the plain ones: one count, or its parts by bank and direction.

    A net count that stands beside its parts has the label "sum", and is only checked against them.
    """
    offered = species_columns(sheet)
    found = _labelled_columns(sheet, usual_name(species)) if species else {}
    # Beside columns of species, a plain one is their sum.
    if not found and (not offered or (species is None and {"count", "estimate"} & set(map(folded, sheet.header)))):
        found = _labelled_columns(sheet, None)
    if not found and offered:
        raise InputError(f"{sheet.source} has columns for {listing(offered)}. Choose one of them with --species.")

    whole = min((name for name in found if not found[name]), key=_preference, default=None)
    parts = {name: labels for name, labels in found.items() if labels}
    banks = {labels["bank"] for labels in parts.values() if "bank" in labels}
    directions = {labels["direction"] for labels in parts.values() if "direction" in labels}
    if len(banks) > 1 or (len(directions) > 1 and not banks):
        own = {name: labels for name, labels in parts.items() if "bank" in labels or not banks}
        finest = {name: labels for name, labels in own.items() if len(labels) == max(map(len, own.values()))}
        if whole and "total" not in words(whole):  # A "total" is as likely a running one.
            finest[whole] = {"sum": "of parts"}
        return finest
    if not whole:
        return parts or {species or "count": {}}
    if "down" in directions and "net" not in words(whole):
        raise InputError(
            f"{sheet.source} has both {whole} and {listing(parts)}. If {whole} is the fish going up, name it up. "
            "If those going down are already taken off, name it net."
        )
    return {whole: {}}


def species_columns(sheet: Sheet) -> list[str]:
    """Return the species that have columns of their own."""
    return [species for species in dict.fromkeys(SALMON.values()) if _labelled_columns(sheet, species)]


def _labelled_columns(sheet: Sheet, species: str | None) -> dict[str, dict[str, str]]:
    """Return the headers of the counts of this species, or of the plain counts, each with its labels."""
    found = {name: _header_labels(name, species) for name in sheet.header}
    return {name: labels for name, labels in found.items() if labels is not None}


def _header_labels(header: str, species: str | None) -> dict[str, str] | None:
    """Return the bank and direction that a header names, or None if it is not that of this species' counts."""
    text = " ".join(map(usual_name, words(header)))
    if species is not None:
        text, named = re.subn(rf"\b{re.escape(' '.join(map(usual_name, words(species))))}\b", "", text)
        if not named:
            return None
    labels: dict[str, str] = {}
    for word in set(text.split()) - _FILLERS:
        if (len(word) == 1 and word not in "lr") or word not in BANKS | DIRECTIONS:
            return None
        labels |= {"bank": BANKS[word]} if word in BANKS else {"direction": DIRECTIONS[word]}
    return labels if labels or species or set(text.split()) & set(_COUNTS) else None


def _preference(header: str) -> list[int]:
    """Return a sort key by which a header with the earlier words of `_COUNTS` comes first."""
    return sorted((_COUNTS.index(word) for word in words(header) if word in _COUNTS), reverse=True)


def read_tallies(
    sheet: Sheet,
    value_columns: ValueColumns,
    fields: Sequence[Field],
    *,
    year: int | None,
    species: str | None,
    river: str | None,
    value: Field = count_field("count"),  # noqa: B008 (it is frozen)
) -> Records:
    """Return a row for each count: its `date`, `bank`, `direction`, the `fields`, its `value` and `seen`.

    The value is negative for fish going down. `seen` is False in a row of zero that is added because only another
    species has a row for that date and time.

    Args:
        value: The rule by which each of the `value_columns` is read.
    """
    sheet = _join_month_and_day(sheet)
    taken = [*value_columns, *(name for item in fields for name in item.aliases)]
    row_labels = [DATE]
    if find_column(sheet, "year") and "year" in map(str.casefold, sheet.header):
        row_labels.append(replace(YEAR, required=False))
    row_labels += label_fields(sheet, taken)
    values = [replace(value, name=name, aliases=()) for name in value_columns]
    records = read_records(sheet, [*row_labels, *fields, *values], year)
    _stack_value_columns(records, value_columns)
    keep_one_place(records, river)
    name_banks(records)
    table = records.frame
    for name in {"species", "direction"} & set(table):
        records.refuse(table[name].isna() & (table["value"].abs() > 0), f"there are fish, but no {name}. Enter it.")
    directions = table["direction"].fillna("up") if "direction" in table else "up"
    table = table.assign(direction=directions, seen=True)
    records.frame = table = table.assign(value=table["value"].mask(table["direction"] == "down", -table["value"].abs()))
    keep_one_species(records, species)
    if "species" in table:
        keys = [name for name in ("date", "time", "shift", "period", "offset", "bank") if name in table]
        counted = table[table["value"].notna() & (table["direction"] == "up")].drop_duplicates(keys)
        absent = counted[~pd.MultiIndex.from_frame(counted[keys]).isin(pd.MultiIndex.from_frame(records.frame[keys]))]
        records.frame = pd.concat([records.frame, absent.assign(value=0.0, seen=False)])
    return records


def _stack_value_columns(records: Records, value_columns: ValueColumns) -> None:
    """Give each value a row of its own, with its column's labels. Add a fault where a sum is not that of its parts."""
    wide = records.frame
    parts = {name: labels for name, labels in value_columns.items() if "sum" not in labels}
    for name in set(value_columns) - set(parts):
        signed = [-wide[part].abs() if parts[part].get("direction") == "down" else wide[part] for part in parts]
        differs = (wide[name] - pd.concat(signed, axis=1).sum(axis=1)).abs() > 0.5
        records.refuse(differs, f"{name} is not the net of {listing(parts)}. Correct it, or remove the wrong columns.")
    rows = wide.drop(columns=list(value_columns))
    long = pd.concat(rows.assign(value=wide[name], **labels) for name, labels in parts.items())
    records.frame = long.sort_index(kind="stable")


def note_negatives(records: Records) -> None:
    """Add a notice of the negative counts that could be mistakes: the large ones, and -9 if it is alone."""
    table = records.frame
    negative = table["value"][(table["value"] < 0) & (table["direction"] == "up")]
    doubtful = negative if (negative == -9).all() else negative[negative < -90]
    if len(doubtful):
        shown = listing(f"{count:g} in row {row}" for row, count in doubtful.items())
        records.notices.append(f"A negative count is taken as fish going down, and is subtracted: {shown}.")


def _join_month_and_day(sheet: Sheet) -> Sheet:
    """Return the sheet with its `day` as 5-jul, if the day is a number and the `month` has its own column."""
    names = list(map(folded, sheet.header))
    if "date" in names or not {"month", "day"} <= set(names):
        return sheet
    month = names.index("month")
    day = names.index("day")
    rows = {}
    numbered = {str(number): name for number, name in enumerate(MONTHS, 1)}
    for number, cells in sheet.rows.items():
        rows[number] = list(cells)
        if max(month, day) < len(cells) and cells[day].isdecimal():
            rows[number][day] += "-" + numbered.get(cells[month].lstrip("0"), cells[month])
    return replace(sheet, rows=rows)


def unlisted_as_zero(records: Records) -> list[str]:
    """Keep or drop the zeros that `read_tallies` added for times with no row of the species, and return a warning.

    A table that never has a zero for the species lists only the fish seen, so within its season they are kept.
    """
    table = records.frame
    seen = table["seen"]
    own = table[seen]
    seasons = own["date"].groupby(own["date"].dt.year.to_numpy())
    years = table["date"].dt.year.to_numpy()
    first = seasons.min().reindex(years).to_numpy()
    last = seasons.max().reindex(years).to_numpy()
    absent = ~seen & (table["date"] >= first) & (table["date"] <= last)
    are_zeros = not (own["value"] == 0).any()
    records.frame = table[seen | (absent & are_zeros)]
    if not absent.any():
        return []
    meaning = "zero, since the species has no zeros of its own" if are_zeros else "missed, since its zeros are written"
    return [f"{absent.sum()} counts have no row for this species. They are taken as {meaning}."]


def keep_one_season(records: Records, year: int | None) -> pd.DatetimeIndex:
    """Keep the rows of `year`, and return every date from the first to the last."""
    dates = records.frame["date"]
    if year is not None:
        if not (dates.dt.year == year).any():
            known = listing(sorted(dates.dt.year.unique()))
            raise InputError(f"{records.source} has no rows with the year {year}. Choose from {known}.")
        records.frame = records.frame[dates.dt.year == year]
    return season_dates(records.frame["date"], records.source)


def season_dates(dates: pd.Series, source: str) -> pd.DatetimeIndex:
    """Return every date from the first to the last. Refuse dates of more than one season."""
    first, last = dates.min(), dates.max()
    if (last - first).days > 366 or (first.year < last.year and dates.sort_values().diff().max().days > 150):
        raise InputError(f"{source} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}. Choose one season with --year.")
    return pd.date_range(first, last, name="date")
