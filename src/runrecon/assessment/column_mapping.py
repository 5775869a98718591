"""Reading a table whose columns have the user's own names."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from runrecon.errors import InputError, listing, suggestion
from runrecon.tables.columns import Field, folded
from runrecon.tables.numbers import is_blank, is_numeral
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Records, open_sheet, read_records

ColumnNames = Mapping[str, str] | None
# A column whose name says that it holds something else is taken only on the user's word.
_OTHER = re.compile(r"harv|catch|recruit|didson|(?<![a-z])(h|se|sd|cv|var|variance|rate|lower|upper)(?![a-z])")
_ESCAPED = re.compile(r"spawn|(?<![a-z])esc")


def read_named(
    source: TableSource,
    fields: Sequence[Field],
    columns: ColumnNames,
    guess: Collection[str] = (),
    year: int | None = None,
) -> Records:
    """Return a table's records, with some of its columns found under the user's own names.

    Args:
        columns: The file's name for each such field.
        guess: If one of these fields is missing, and one column of numbers is left over, it is taken with a notice.
    """
    names = [item.name for item in fields]
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns is {columns!r}, but must be a dict such as {{"{names[1]}": "N"}}.')
    given = {folded(str(name)): str(header) for name, header in (columns or {}).items()}
    for name in given:
        if name not in names:
            raise InputError(f"There is no {name} to name a column for. {suggestion(name, names)}")
    fields = _renamed(fields, given)
    sheet = open_sheet(source, fields)
    present = set(map(folded, sheet.header))
    for header in given.values():
        if folded(header) not in present:
            raise InputError(f"{sheet.source} has no column {header}. {suggestion(header, filter(None, sheet.header))}")
    missing = [item.name for item in fields if item.name in guess and present.isdisjoint(item.spellings)]
    spare = _spare_columns(sheet, fields) if missing else []
    if not spare:
        return read_records(sheet, fields, year)

    name, header = missing[0], spare[0]
    unlike = _OTHER.search(header.casefold()) or (name != "escapement" and _ESCAPED.search(header.casefold()))
    if len(missing) > 1 or len(spare) > 1 or unlike:
        raise InputError(
            f"{sheet.source}: the column {' and the column '.join(missing)} {'are' if missing[1:] else 'is'} missing. "
            f"If it is among {listing(spare)}, say which with --column {name}=NAME (in Python, columns=), or rename it."
        )
    records = read_records(source, _renamed(fields, {name: header}), year)  # Anew: another sheet may now be as likely.
    records.notices.insert(0, f"There is no column {name}, so {header}, the only other one of numbers, is taken as it.")
    return records


def _renamed(fields: Sequence[Field], headers: Mapping[str, str]) -> list[Field]:
    return [
        replace(item, aliases=[headers[item.name]], exact=True) if item.name in headers else item for item in fields
    ]


def _spare_columns(sheet: Sheet, fields: Sequence[Field]) -> list[str]:
    """Return the columns of numbers that no field takes. R's row numbers are not among them."""
    taken = {spelling for item in fields for spelling in item.spellings}
    spare = []
    for place, name in enumerate(sheet.header):
        cells = [row[place] for row in sheet.rows.values() if place < len(row) and not is_blank(row[place])]
        numbering = place == 0 and cells == [str(i + 1) for i in range(len(cells))]
        if name and folded(name) not in taken and sum(map(is_numeral, cells)) > len(cells) / 2 and not numbering:
            spare.append(name)
    return spare
