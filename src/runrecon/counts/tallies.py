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
    column,
    label_fields,
    name_banks,
    one_place,
    one_species,
    words,
)
from runrecon.errors import InputError, listing
from runrecon.tables.columns import folded
from runrecon.tables.dates import MONTHS
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Field, Records, read_records

Spread = Mapping[str, Mapping[str, Any]]  # The columns of values, each with what its header says of them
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
KNOWN = [DATE, YEAR, *(Field(name, "") for name in (*_COUNTS, *SALMON, *_HEADERS))]


def count_columns(sheet: Sheet, species: str | None) -> Spread:
    """The species' own columns, or else the plain ones: one count, or its parts by bank and direction."""
    offered = species_columns(sheet)
    found = {name: said for name in sheet.header if species and (said := _said(name, usual_name(species))) is not None}
    # Beside columns of species, a plain one is their sum.
    if not found and (not offered or (species is None and {"count", "estimate"} & set(map(folded, sheet.header)))):
        found = {name: said for name in sheet.header if (said := _said(name, None)) is not None}
    if not found and offered:
        raise InputError(f"{sheet.source} has columns for {listing(offered)}. Choose one of them with --species.")
    whole = min((name for name in found if not found[name]), key=_rank, default=None)
    parts = {name: said for name, said in found.items() if said}
    banks, ways = ({said[key] for said in parts.values() if key in said} for key in ("bank", "direction"))
    if len(banks) > 1 or (len(ways) > 1 and not banks):
        own = {name: said for name, said in parts.items() if "bank" in said or not banks}
        spread = {name: said for name, said in own.items() if len(said) == max(map(len, own.values()))}
        # A "total" is as likely a running one.
        return spread | ({whole: {"sum": "of parts"}} if whole and "total" not in words(whole) else {})
    if whole and "down" in ways and "net" not in words(whole):
        raise InputError(
            f"{sheet.source} has both {whole} and {listing(parts)}. If {whole} is the fish going up, name it up. "
            "If those going down are already taken off, name it net."
        )
    return {whole: {}} if whole else parts or {species or "count": {}}


def species_columns(sheet: Sheet) -> list[str]:
    return [
        kind for kind in dict.fromkeys(SALMON.values()) if any(_said(name, kind) is not None for name in sheet.header)
    ]


def _said(header: str, species: str | None) -> dict[str, str] | None:
    """The bank and direction in a header, if it is that of counts of this species."""
    text = " ".join(map(usual_name, words(header)))
    if species is not None:
        text, named = re.subn(rf"\b{re.escape(' '.join(map(usual_name, words(species))))}\b", "", text)
        if not named:
            return None
    said: dict[str, str] = {}
    for word in set(text.split()) - _FILLERS:
        if (len(word) == 1 and word not in "lr") or word not in BANKS | DIRECTIONS:
            return None
        said |= {"bank": BANKS[word]} if word in BANKS else {"direction": DIRECTIONS[word]}
    return said if said or species or set(text.split()) & set(_COUNTS) else None


def _rank(header: str) -> list[int]:
    return sorted((_COUNTS.index(word) for word in words(header) if word in _COUNTS), reverse=True)


def read_tallies(
    sheet: Sheet,
    spread: Spread,
    fields: Sequence[Field],
    *,
    year: int | None,
    species: str | None,
    river: str | None,
    value: Field = count_field("count"),  # noqa: B008 (it is frozen)
) -> Records:
    """`date`, `bank`, `direction`, the `fields` and the `value`, which is negative for fish going down.

    `seen` is False in a row that is added because only another species has one for that date and time.
    """
    sheet, taken = _with_dates(sheet), [*spread, *(name for item in fields for name in item.aliases)]
    labels = label_fields(sheet, taken)
    dated = [replace(YEAR, required=False)] * bool(column(sheet, "year") and "year" in map(str.casefold, sheet.header))
    values = [replace(value, name=name, aliases=()) for name in spread]
    records = read_records(sheet, [DATE, *dated, *labels, *fields, *values], year)
    rows = records.frame.drop(columns=list(spread))
    parts = {name: said for name, said in spread.items() if "sum" not in said}
    for name in set(spread) - set(parts):
        signed = [
            -records.frame[part].abs() if said.get("direction") == "down" else records.frame[part]
            for part, said in parts.items()
        ]
        differs = (records.frame[name] - pd.concat(signed, axis=1).sum(axis=1)).abs() > 0.5
        records.refuse(differs, f"{name} is not the net of {listing(parts)}. Correct it, or remove the wrong columns.")
    long = pd.concat(rows.assign(value=records.frame[name], **said) for name, said in parts.items())
    records.frame = long.sort_index(kind="stable")
    one_place(records, river)
    name_banks(records)
    table = records.frame
    for name in {"species", "direction"} & set(table):
        records.refuse(table[name].isna() & (table["value"].abs() > 0), f"there are fish, but no {name}. Enter it.")
    ways = table["direction"].fillna("up") if "direction" in table else "up"
    table = table.assign(direction=ways, seen=True)
    records.frame = table = table.assign(value=table["value"].mask(table["direction"] == "down", -table["value"].abs()))
    one_species(records, species)
    if "species" in table:
        keys = [name for name in ("date", "time", "shift", "period", "offset", "bank") if name in table]
        counted = table[table["value"].notna() & (table["direction"] == "up")].drop_duplicates(keys)
        absent = counted[~pd.MultiIndex.from_frame(counted[keys]).isin(pd.MultiIndex.from_frame(records.frame[keys]))]
        records.frame = pd.concat([records.frame, absent.assign(value=0.0, seen=False)])
    return records


def note_negatives(records: Records) -> None:
    """Tell of the negative counts that could be mistakes: the large ones, and -9 if it is alone."""
    table = records.frame
    negative = table["value"][(table["value"] < 0) & (table["direction"] == "up")]
    doubtful = negative if (negative == -9).all() else negative[negative < -90]
    if len(doubtful):
        shown = listing(f"{count:g} in row {row}" for row, count in doubtful.items())
        records.notices.append(f"A negative count is taken as fish going down, and is subtracted: {shown}.")


def _with_dates(sheet: Sheet) -> Sheet:
    """Where `day` is a number and there is a `month`, join them."""
    names = list(map(folded, sheet.header))
    if "date" in names or not {"month", "day"} <= set(names):
        return sheet
    month, day, rows = names.index("month"), names.index("day"), {}
    numbered = {str(number): name for number, name in enumerate(MONTHS, 1)}
    for number, cells in sheet.rows.items():
        rows[number] = list(cells)
        if max(month, day) < len(cells) and cells[day].isdecimal():
            rows[number][day] += "-" + numbered.get(cells[month].lstrip("0"), cells[month])
    return replace(sheet, rows=rows)


def unlisted_as_zero(records: Records) -> list[str]:
    """A table that never has a zero lists only the fish seen. Either way, the user is warned."""
    table = records.frame
    seen, own = table["seen"], table[table["seen"]]
    seasons, years = own["date"].groupby(own["date"].dt.year.to_numpy()), table["date"].dt.year.to_numpy()
    first, last = (ends.reindex(years).to_numpy() for ends in (seasons.min(), seasons.max()))
    absent = ~seen & (table["date"] >= first) & (table["date"] <= last)
    zeros = not (own["value"] == 0).any()
    records.frame = table[seen | (absent & zeros)]
    meaning = "zero, since the species has no zeros of its own" if zeros else "missed, since its zeros are written"
    return [f"{absent.sum()} counts have no row for this species. They are taken as {meaning}."] * bool(absent.any())


def one_season(records: Records, year: int | None) -> pd.DatetimeIndex:
    """Keep the rows of `year`, and return every date from the first to the last."""
    dates = records.frame["date"]
    if year is not None:
        if not (dates.dt.year == year).any():
            known = listing(sorted(dates.dt.year.unique()))
            raise InputError(f"{records.source} has no rows with the year {year}. Choose from {known}.")
        records.frame = records.frame[dates.dt.year == year]
    return whole_season(records.frame["date"], records.source)


def whole_season(dates: pd.Series, source: str) -> pd.DatetimeIndex:
    first, last = dates.min(), dates.max()
    if (last - first).days > 366 or (first.year < last.year and dates.sort_values().diff().max().days > 150):
        raise InputError(f"{source} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}. Choose one season with --year.")
    return pd.date_range(first, last, name="date")
