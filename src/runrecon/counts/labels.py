"""The columns that say what a row is a count of: its river, site, bank, species and direction."""

import re
from collections.abc import Collection

import pandas as pd

from runrecon.counts.fields import require_single, select_rows, usual_name
from runrecon.errors import InputError, listing, suggestion
from runrecon.tables.columns import Field
from runrecon.tables.numbers import is_blank
from runrecon.tables.reading import Sheet
from runrecon.tables.records import Records

_SIDES = ("left", "right", "north", "south", "east", "west")
BANKS = {spelling: side for side in _SIDES for spelling in (side, f"{side}bank", side[0], f"{side[0]}b")}
BANKS |= {"near": "near", "far": "far"}
DIRECTIONS = dict.fromkeys(("up", "upstream", "upriver", "u", "us"), "up")
DIRECTIONS |= dict.fromkeys(("down", "downstream", "downriver", "d", "dn", "ds"), "down")
_ALTERS_COUNTS = {
    "factor",
    "expansion",
    "fraction",
    "proportion",
    "coverage",
    "missed",
    "lost",
    "inoperable",
    "partial",
}
_ALTERS_COUNTS |= {"minutes", "hours", "duration", "clarity", "visibility", "jack", "jacks", "valid", "void", "exclude"}
_ALL_BANKS = ("both", "all", "total", "combined", "sum")
LABELS = {
    "river": ("river", "stream", "creek", "system"),
    "site": ("site", "station", "location", "project", "tower", "weir"),
    "bank": ("bank", "side", "shore", "riverbank", "river bank", "river side"),
    "species": ("species", "spp", "sp", "common"),
    "direction": ("direction", "dir"),
}


def words(text: str) -> list[str]:
    """Return the lowercase words and numbers in a text, alike for Left_bank, LeftBank and "left (bank)"."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold())


def find_column(sheet: Sheet, *names: str) -> str | None:
    """Return the header for the first of these names that has values under it, or None.

    The words "id", "name" and "code" are ignored, so "Site ID" is found as "site".
    """
    plain = [" ".join(word for word in words(name) if word not in ("id", "name", "code")) for name in sheet.header]
    found = (sheet.header[plain.index(name)] for name in names if name in plain)
    return next((name for name in found if filled_cells(sheet, name)), None)


def filled_cells(sheet: Sheet, name: str) -> list[str]:
    """Return a column's cells, less the blanks and any repeats of its header."""
    place = sheet.header.index(name)
    return [
        row[place]
        for row in sheet.rows.values()
        if place < len(row) and not is_blank(row[place]) and row[place] != name
    ]


def bank_name(text: str) -> str:
    """Return a bank's usual name, such as "left" for L, LB and "Left bank"."""
    name = " ".join(word for word in words(text) if word not in ("bank", "side", "shore", "river"))
    return BANKS.get(name, name or text)


def label_fields(sheet: Sheet, taken: Collection[str] = ()) -> list[Field]:
    """Return a field for each label that the sheet has, outside the columns that are `taken`.

    Banks and directions are also recognized by their values, under any header.
    """
    found = {
        label: name for label, names in LABELS.items() if (name := find_column(sheet, *names)) and name not in taken
    }
    for name in filter(None, sheet.header):
        if name in taken or {"wind", "weather", "observer", "crew", "initials"} & set(words(name)):
            continue
        values = set(filled_cells(sheet, name))
        if 1 < len(values) < 9 and not {value.casefold() for value in values} & set("nsew"):  # These may be any code.
            for label, known in ("bank", BANKS), ("direction", DIRECTIONS):
                if label not in found and all(bank_name(value) in known for value in values):
                    found = {key: other for key, other in found.items() if other != name} | {label: name}
    choices = {"direction": DIRECTIONS}
    return [
        Field(label, label, "text", aliases=[name], choices=choices.get(label), exact=True)
        for label, name in found.items()
    ]


def keep_one_place(records: Records, river: str | None) -> None:
    """Keep the rows of `river`, which may be a site. Refuse several places, whose counts must not be merged."""
    several = select_place(records, river)
    if several:
        name = several[0]
        raise InputError(
            f"{records.source} has more than one {name} ({listing(records.frame[name].dropna().unique())}). Choose one "
            "with --river. If they are the banks of one river, name their column bank, and they are added."
        )


def select_place(records: Records, river: str | None) -> list[str]:
    """Keep the rows of `river`, and return the labels of place that still have several values."""
    names = [name for name in ("river", "site") if name in records.frame]
    if river is not None and names:
        first = records.frame[names[0]]
        if first.nunique() > 1:
            records.refuse(first.isna(), f"the {names[0]} is blank, and there are several. Enter it.")
        records.checked()
        known = [(name, value) for name in names for value in records.frame[name].dropna().unique()]
        same = [(name, value) for name, value in known if _place_name(value) == _place_name(river)]
        rivers = _distinct_values(records.frame, "river")
        if same:
            records.frame = records.frame[records.frame[same[0][0]].isin([value for _, value in same])]
        elif rivers and not (len(rivers) == 1 and river.casefold() in rivers[0]):
            raise InputError(f"{records.source} has no rows with the river {river}. {suggestion(river, rivers)}")
    return [name for name in names if len(set(map(_place_name, _distinct_values(records.frame, name)))) > 1]


def _distinct_values(table: pd.DataFrame, name: str) -> list[str]:
    return list(table[name].dropna().unique()) if name in table else []


def _place_name(text: str) -> str:
    return " ".join(words(text.casefold())).removesuffix(" river")


def keep_one_species(records: Records, species: str | None) -> None:
    """Keep the rows of `species`, under its usual name. Refuse several species if none is chosen."""
    if "species" in records.frame:
        records.frame = records.frame.assign(species=records.frame["species"].map(usual_name, na_action="ignore"))
    records.frame = select_rows(records.frame, records.source, {"species": species})
    require_single(records.frame, records.source, "species")


def name_banks(records: Records) -> None:
    """Give every row its bank's usual name, or "" if the table has none."""
    if "bank" not in records.frame:
        records.frame = records.frame.assign(bank="")
        return
    banks = records.frame["bank"].map(bank_name, na_action="ignore")
    records.frame = records.frame.assign(bank=banks.fillna(""))
    records.refuse(banks.isna(), "the bank is blank. Enter it.")
    rows = banks.value_counts()
    for name in rows.index[(rows <= 2) & (5 * rows <= rows.max())]:
        records.refuse(banks == name, f"hardly any other row is of the bank {name!r}. Check its spelling.")
    sums = [name for name in _ALL_BANKS if banks.str.startswith(name, na=False).any()] if banks.nunique() > 1 else []
    if sums:
        records.faults.append(
            f"The bank {sums[0]!r} stands beside single banks, so fish could count twice. Keep one kind."
        )


def unused_column_warnings(records: Records) -> list[str]:
    """Return a warning of the unused columns whose names suggest that they change what a count means."""
    names = [name for name in map(str, records.others.columns) if set(words(name)) & _ALTERS_COUNTS]
    if not names:
        return []
    return [f"These columns are not used, but may change what the counts mean: {listing(names)}."]
