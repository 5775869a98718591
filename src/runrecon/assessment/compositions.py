"""Age compositions by year, from shares, percentages or numbers of fish, with the ages in columns or in rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from runrecon.assessment.ages import AgeName, age_sets, checked_notation, parse_age, read_ages, total_age
from runrecon.assessment.runs import YEAR
from runrecon.errors import InputError, listing, refuse
from runrecon.tables.body import is_year, with_row_names
from runrecon.tables.columns import Columns, folded
from runrecon.tables.layout import spans
from runrecon.tables.numbers import is_blank
from runrecon.tables.reading import Sheet, TableSource, read_sheet
from runrecon.tables.table import BareTable
from runrecon.tables.validation import read_table

SLACK = 0.02  # How far a composition's sum may be from the whole
NOTED_SLACK = 0.005  # Beyond this it gets a notice.
COMMON = 0.1  # An age with this share of the fish is not absent from a sample by chance.
_YEAR = Columns("Year", "year of the run", aliases=[*YEAR.aliases, "season"], maximum=9999, whole=True, blank="refused")
_AGE_COLUMNS = ("age", "age_class", "ageclass", "age.class", "total_age", "european_age")
_SAMPLE_SIZE = re.compile(r"(?<![a-z])n(?![a-z])|sampl|scales|aged|num|count")
_NO_AGE = re.compile(rf"{_SAMPLE_SIZE.pattern}|total|sum|run|return|harv|catch|esc|spawn|weir|sonar|cv|error|unk|unag")
_BY_BROOD = re.compile(r"brood|recruit|^by$|^r[/.]s$|per.spawner")


@dataclass(frozen=True)
class Compositions:
    """The proportions at age.

    Attributes:
        parts: A table by year and age for each of the harvest "H" and the escapement "E", or else one for the whole run
            "". A year without a composition is all NaN.
    """

    source: str
    parts: dict[str, pd.DataFrame]
    notices: list[str]
    warnings: list[str]


def read_compositions(source: TableSource, notation: str | None) -> Compositions:
    """Return a table's ages as proportions. `notation` is as in `total_ages`."""
    notation = checked_notation(notation)
    sheet = _open_ages(source)
    try:
        sets = _choose_sets(sheet.header)
        ages = read_ages([name for names in sets.values() for name in names], notation)
    except InputError as error:
        raise InputError(f"{sheet.source}: {error}") from None
    places = [place for place, header in enumerate(sheet.header) if header in ages.by_header]
    marked = any(cell.endswith("%") for row in sheet.rows.values() for i, cell in enumerate(row) if i in places)
    rows = {number: [cell.removesuffix("%").rstrip() for cell in row] for number, row in sheet.rows.items()}
    table = _read_age_columns(replace(sheet, rows=rows), list(ages.by_header))
    open_ended = [header for header in ages.by_header if re.search(r"\+|plus|[<>\u2264\u2265]", header)]
    if open_ended:
        table.notices.append(f"All fish of {listing(open_ended)} are taken to be of just that age.")

    order = sorted(set(ages.by_header.values()), key=lambda age: (total_age(age), age))
    parts = {}
    for part, names in sets.items():
        names = [name for name in names if name.header in ages.by_header]
        values = _by_age(table, names, ages.by_header)
        by_sex = any(name.sex for name in names)
        if not marked and _are_counts(values, names[0].unit, table):
            shares = _from_counts(values, part, by_sex, table)
            table.warnings += _overlooked_age_warnings(sheet.header, names, values, table)
        else:
            shares = _from_shares(values, part, table)
        parts[part] = shares.reindex(columns=order, fill_value=0.0).mask(shares.isna().all(axis=1), axis=0)
    refuse(table.source, table.faults)
    return Compositions(table.source, parts, ages.notices + table.notices, ages.warnings + table.warnings)


def _open_ages(source: TableSource) -> Sheet:
    """Return the sheet with a row for each year, and a name of its own for each column of ages."""

    def known(name: str) -> bool:
        return folded(name) in (*YEAR.spellings, *_AGE_COLUMNS) or parse_age(name) is not None

    sheet = read_sheet(source, known, "Year, and ages such as 1.3 or age5")
    sheet = replace(sheet, header=with_row_names(sheet))
    ages = [name for name in sheet.header if parse_age(name)]
    if not ages and set(map(folded, sheet.header)) & set(_AGE_COLUMNS):
        return _long_to_wide(sheet)
    if len(set(ages)) < len(ages) and sheet.above:
        return _with_spanning_names(sheet)
    return sheet


def _with_spanning_names(sheet: Sheet) -> Sheet:
    """Return the sheet with repeated ages told apart by the row above, where a cell such as Harvest spans each set."""
    above = sheet.above[max(sheet.above)]
    header = []
    spanning = ""
    for place, name in enumerate(sheet.header):
        if place < len(above) and above[place]:
            spanning = above[place]
        header.append(f"{spanning} {name}".strip() if parse_age(name) else name)
    return replace(sheet, header=header)


def _long_to_wide(sheet: Sheet) -> Sheet:
    """Return a table that has a row for each year and age as one with a column for each age."""
    names = list(map(folded, sheet.header))
    year = next((names.index(name) for name in YEAR.spellings if name in names), None)
    age = next(names.index(name) for name in _AGE_COLUMNS if name in names)
    # A column holds the values if its name says "numbers" or "shares" when it is put before an age.
    as_ages = {place: parse_age(f"{name} 1.3") for place, name in enumerate(sheet.header)}
    units = {place: name.unit for place, name in as_ages.items() if name and name.unit and not name.other}
    # Beside shares, a number may be the size of the year's whole sample.
    values = [place for place, unit in units.items() if unit == "share"] or list(units)
    if year is None or len(values) != 1:
        raise InputError(
            f"{sheet.source} has its ages in rows, so it needs a column Year, and one column such as count or "
            "proportion. Or give each age a column."
        )
    by_year: dict[str, dict[str, str]] = {}
    others = {}
    faults = []
    for number, row in sheet.rows.items():
        row = row + [""] * (len(names) - len(row))
        if not is_year(row[year]) and is_blank(row[age]):
            others[number] = [next(filter(None, row))]
            continue
        header = f"{sheet.header[values[0]]} {row[age]}"
        cells = by_year.setdefault(row[year], {})
        if not parse_age(header):
            faults.append(f"Row {number}: {row[age][:30]!r} is not an age. Correct it, or remove the row.")
        elif header in cells:
            faults.append(f"Row {number}: an earlier row has the same year and age. Keep one, or add them up.")
        cells[header] = row[values[0]]
    refuse(sheet.source, faults)
    headers = list(dict.fromkeys(header for cells in by_year.values() for header in cells))
    first_rows = {row[year]: number for number, row in reversed(sheet.rows.items()) if year < len(row)}
    rows = {
        first_rows[label]: [label, *(cells.get(header, "0") for header in headers)] for label, cells in by_year.items()
    }
    return replace(sheet, header=["Year", *headers], rows=rows | others, above={})


def _choose_sets(header: Sequence[str]) -> dict[str, list[AgeName]]:
    """Return the ages of the harvest and the escapement if the table has both, and else those of the whole run."""
    sets = age_sets(header)
    if {"H", "E"} <= set(sets):
        return {part: sets[part] for part in "HE"}
    if "" not in sets:
        raise InputError(
            "The table needs columns such as H.1.3 and E.1.3, or else such as 1.3 or age5 for the whole run. "
            f"It has {listing(filter(None, header), 8)}."
        )
    return {"": sets[""]}


def _read_age_columns(sheet: Sheet, headers: list[str]) -> BareTable:
    try:
        return read_table(sheet, [_YEAR, Columns(headers, "fish of this age")], "Year")
    except InputError:  # Only among numbers of fish is 1,234 more than a thousand.
        return read_table(sheet, [_YEAR, Columns(headers, "fish of this age", count=True)], "Year")


def _by_age(table: BareTable, names: Sequence[AgeName], ages: dict[str, str]) -> pd.DataFrame:
    """Return the values by year and age, with the sexes added."""
    keys = pd.MultiIndex.from_tuples([(ages[name.header], name.sex) for name in names])
    table.faults += [f"Age {age} has two columns. Remove one." for age, _ in keys[keys.duplicated()]]
    sexes = {name.sex for name in names} - {""}
    if len(sexes) == 1:
        table.faults.append(f"The ages are those of {sexes.pop()}s alone. Give those of both sexes.")
    values = pd.DataFrame(table[[name.header for name in names]].T, keys, list(table.rows))
    return values.groupby(level=0).sum(min_count=1).T


def _yearly_sums(values: pd.DataFrame) -> pd.Series:
    """Return each year's sum over the ages, or NaN for a year with none."""
    sums = values.sum(axis=1)
    return sums.where(sums > 0)


def _are_counts(values: pd.DataFrame, unit: str, table: BareTable) -> bool:
    """Return whether the table holds numbers of fish. Percentages that lack an age must not pass for small samples."""
    sums = _yearly_sums(values).dropna()
    if unit == "share" or sums.empty:
        return False
    whole = bool((values.fillna(0) % 1 == 0).all(axis=None))
    sizes = [column for name, column in table.unused.items() if _SAMPLE_SIZE.search(name.casefold())]
    if whole and (unit == "count" or any(np.array_equal(np.nan_to_num(size), values.sum(axis=1)) for size in sizes)):
        return True
    if (sums.between(95, 105) | sums.between(0.95, 1.05)).mean() >= 0.5:
        return False
    return unit == "count" or bool((sums > 110).mean() >= (0.2 if whole else 0.5))


def _from_counts(values: pd.DataFrame, part: str, by_sex: bool, table: BareTable) -> pd.DataFrame:
    """Return numbers of fish as proportions, and add to the table's faults, notices and warnings."""
    sums = _yearly_sums(values)
    if by_sex and sums.dropna().between(196, 204).all():
        table.faults.append("The ages of each sex sum to 100, so the sexes cannot be added. Give shares of all fish.")
    by_brood = [name for name in table.unused if _BY_BROOD.search(name.casefold())]
    if by_brood:
        table.warnings.append(
            f"The ages are taken as those of each year's run, though the table has the column {by_brood[0]}. If its "
            "rows are broods, it is a brood table already: give it to spawner-recruit alone."
        )
    shares = values.div(sums, axis=0)
    lacking = shares.loc[:, shares.mean() > COMMON].isna().any(axis=1) & sums.notna()
    if lacking.any():
        table.warnings.append(
            f"A common age is blank in {spans(shares.index[lacking].tolist())}, and is taken as no fish. If it is "
            "not known, clear that year's ages. If the rows are broods, give the table to spawner-recruit alone."
        )
    sizes = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (sums.min(), sums.max())))
    table.notices.append(
        f"The {part or 'age'} columns are taken as numbers of fish, {sizes} a year, and are divided by each year's sum."
    )
    return shares.fillna(0.0).mask(sums.isna(), axis=0)


def _overlooked_age_warnings(
    header: list[str], names: list[AgeName], values: pd.DataFrame, table: BareTable
) -> list[str]:
    """Return a warning of the columns beside the ages that could be further ages. No sum shows that counts lack one."""
    places = [header.index(name.header) for name in names]
    unused = table.unused
    doubtful = []
    for name in header[max(min(places) - 1, 0) : max(places) + 2]:
        age = parse_age(name)
        if name not in unused or _NO_AGE.search(name.casefold()) or (age and (age.part or age.unit or age.sex)):
            continue
        fish = np.nan_to_num(unused[name])
        if fish.max() >= 1 and fish.sum() < 10 * values.sum().sum():
            doubtful.append(name)
    if not doubtful:
        return []
    return [f"The fish under {listing(doubtful)} are in no age. If they have one, name the column like the other ages."]


def _from_shares(values: pd.DataFrame, part: str, table: BareTable) -> pd.DataFrame:
    """Return percentages or proportions as proportions, with a fault for a year whose sum is far from the whole."""
    sums = _yearly_sums(values)
    whole = pd.Series(np.where(sums > 10, 100.0, 1.0), sums.index)
    off = (sums / whole - 1).abs()
    remedy = "Check that no age is missing."
    if (values.fillna(0) % 1 == 0).all(axis=None):
        remedy += " If these are numbers of fish, add a column n with each year's sum."
    for year, total in sums[off > SLACK].items():
        table.faults.append(f"Year {year}: the {part or 'age'} columns sum to {total:.4g}, not to 100 or 1. {remedy}")
    name = f"The sum of the {part or 'age'} columns"
    table.note(off > NOTED_SLACK, name, "over 0.5% from the whole, and is used as it is")
    if (sums > 10).any():
        table.note(sums <= 10, name, "1, so those are proportions among percentages")
    return values.fillna(0.0).div(whole, axis=0).mask(sums.isna(), axis=0)
