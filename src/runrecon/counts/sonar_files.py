"""A sonar's files of fish: which bank each row is of, and which block of time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from runrecon.counts.durations import duration_fields, duration_minutes, minutes_to_end
from runrecon.counts.fields import DATE
from runrecon.counts.labels import BANKS, find_column, label_fields, name_banks, select_place, words
from runrecon.counts.tallies import keep_one_season
from runrecon.errors import InputError, listing
from runrecon.tables.columns import Field, FieldKind
from runrecon.tables.reading import Sheet, TableSource
from runrecon.tables.records import Records, open_sheet, read_records

BLOCK = 20  # minutes, unless the files say otherwise
_STARTS = ["starttime", "start time", "start.time"]
_DATE = replace(DATE, merged=True, aliases=["date.1"])
_TIME = Field(
    "time", "time of the fish, or else of the file's start", "time", aliases=_STARTS, merged=True, required=True
)
_LENGTH = Field("length", "length in cm; blank for a file without fish", rule={"maximum": 200})
# The headers of a column of lengths, each with the mm in its unit
_LENGTHS = {"length": 10, "length cm": 10, "l cm": 10, "length mm": 1, "length m": 1000}
# In a file's path: dates, times, and the settings that ARIS adds to a file that it has processed
_STAMPS = re.compile(
    r"^[a-z]:|_f\d+_b\d+_s\d+_t\d+_r[\d-]+|\.\w+$"
    r"|(19|20)\d\d([-_.]?\d\d){2}([-_ t]?\d\d([-_.:]?\d\d){0,2})?(?!\d)|\d{6}|(\d\d[-_.:]){2}\d\d"
)


@dataclass(frozen=True)
class SonarRecords:
    """The fish and the empty files of every bank.

    Attributes:
        rows: `date`, `block` (its first minute), `bank`, `length` in mm, and `sign`, which is -1 going down.
        minutes: The length of a block.
    """

    rows: pd.DataFrame
    minutes: int
    notices: list[str]
    warnings: list[str]


def read_banks(sources: Sequence[TableSource], year: int | None, river: str | None) -> SonarRecords:
    """Return the rows of all of these tables, each with its bank's number and its block of time."""
    banks: list[tuple[str, pd.DataFrame]] = []
    notices: list[str] = []
    warnings: list[str] = []
    for source in sources:
        records = _read_fish(source, year, river, warnings)
        own = [
            (f"{records.source} ({name})" if name else records.source, rows)
            for name, rows in records.frame.groupby(_bank_of_each_row(records, warnings).to_numpy(), sort=False)
        ]
        for _, rows in own:
            for name, other in banks:
                _check_for_copies(records.source, rows, name, other, warnings)
        banks += own
        notices += records.notices
    if not banks:
        raise InputError("There are no sonar files. Give each bank's.")
    lengths = {name: _file_minutes(name, rows) for name, rows in banks}
    if len(set(lengths.values())) > 1:
        shown = listing(f"{length} in {name}" for name, length in lengths.items())
        raise InputError(f"The banks' files last different numbers of minutes: {shown}. Estimate each bank on its own.")
    minutes = max(lengths.values())
    if minutes != BLOCK:
        notices.append(f"The sonar's files last {minutes} minutes, and are expanded from that.")
    tables = [rows.assign(bank=number, block=_block_starts(rows, minutes)) for number, (_, rows) in enumerate(banks)]
    rows = pd.concat(tables, ignore_index=True)[["date", "block", "bank", "length", "sign"]]
    return SonarRecords(rows, minutes, notices, warnings)


def _sonar_fields(sheet: Sheet) -> tuple[list[Field], int]:
    """Return the fields that the sheet has, and the mm in one unit of its lengths."""
    header = find_column(sheet, *_LENGTHS)
    if not header:
        header = next((name for name in sheet.header if name.casefold() == "length"), "length")
    scale = _LENGTHS[" ".join(words(header))]
    fields = [_DATE, _TIME, replace(_LENGTH, aliases=[header], rule={"maximum": 2000 / scale}, exact=True)]
    fields += duration_fields(sheet, [])
    fields += [item for item in label_fields(sheet) if item.name != "species"]

    count_names = ["count", "fish count"]
    if find_column(sheet, "frame"):
        count_names.append("n")
    file_name = next((name for name in sheet.header if words(name) == ["file", "name"]), None)
    optional: list[tuple[str, FieldKind, str | None]] = [
        ("start", "time", find_column(sheet, "start time", "starttime")),
        ("sonar", "text", find_column(sheet, "sonar", "unit", "transducer")),
        ("path", "text", find_column(sheet, "filename", "file path", "filepath", "path", "source file")),
        ("file", "text", file_name or find_column(sheet, "file")),
        ("fish", "number", find_column(sheet, *count_names)),
    ]
    fields += [Field(key, key, kind, aliases=[name], exact=True) for key, kind, name in optional if name]
    return fields, scale


def _read_fish(source: TableSource, year: int | None, river: str | None, warnings: list[str]) -> Records:
    """Return one table's season with a row for each fish or empty file, and add to the `warnings`."""
    sheet = open_sheet(source, [_DATE, _TIME, _LENGTH, Field("dir", "")])
    fields, scale = _sonar_fields(sheet)
    records = read_records(sheet, fields, year)
    records.notices = [notice for notice in records.notices if notice != records.unused_notice]
    keep_one_season(records, year)
    if "river" in select_place(records, river):
        rivers = listing(records.frame["river"].dropna().unique())
        raise InputError(f"{records.source} has more than one river ({rivers}). Choose one with --river.")

    rows = records.frame
    minutes: pd.Series | None
    if "end" in rows and "start" in rows:
        minutes = minutes_to_end(rows, "start")
    else:  # Only the usual length matters, so an odd one is no fault.
        minutes = duration_minutes(replace(records, faults=[]), fields)
    sign = np.where(rows.get("direction", "up") == "down", -1, 1)
    records.frame = rows = rows.assign(length=(scale * rows["length"]).round(6), sign=sign, minutes=minutes)

    fish = rows["length"].notna()
    if "direction" in rows and rows["direction"].isna().any():
        unmeasured = (rows["direction"].notna() & ~fish).sum()
        if unmeasured:
            warnings.append(
                f"{unmeasured} fish of {records.source} have a direction but no length, and are not counted."
            )
    copies = (pd.concat([rows, records.others.loc[rows.index]], axis=1).duplicated() & fish).sum()
    if copies:
        warnings.append(f"{copies} fish of {records.source} repeat an earlier row exactly. Each is counted.")
    if "fish" in rows and not _is_file_tally(rows[fish]):
        records.refuse(
            fish & ((rows["fish"] % 1 > 0) | (rows["fish"] > 1000)), "the number of fish is not whole, or over 1,000."
        )
        times = records.checked()["fish"].where(fish).fillna(1).clip(lower=1).astype(int)
        records.frame = rows.loc[rows.index.repeat(times)]
        if (times > 1).any():
            records.notices.append(f"{(times > 1).sum()} rows stand for several fish each.")
    return records


def _is_file_tally(fish: pd.DataFrame) -> bool:
    """Return whether the column `fish` counts the fish of each row's file, in all or so far, and not of the row."""
    files = fish.groupby(
        [fish["date"], fish["time"] // BLOCK, *(fish[name] for name in ("bank", "path", "file") if name in fish)]
    )
    return bool((fish["fish"] == files["fish"].transform("size")).all() or (fish["fish"] == files.cumcount() + 1).all())


def _bank_of_each_row(records: Records, warnings: list[str]) -> pd.Series:
    """Return each row's bank: by a column of banks, sonars or sites, or else by the name of its file."""
    rows = records.frame = records.frame.assign(
        hour=records.frame["date"] + pd.to_timedelta(records.frame["time"] // 60, "h")
    )
    varying = [name for name in ("bank", "sonar", "site") if name in rows and rows[name].nunique() > 1]
    if varying and (varying[0] == "bank" or _overlapping_pairs(rows[varying[0]], rows["hour"])):
        records.frame = rows.assign(bank=rows[varying[0]])
        name_banks(records)
        banks = records.checked()["bank"]
    else:
        banks = next(_banks_by_file_name(records), pd.Series("", rows.index))
    if banks.nunique() > 1:
        records.notices.append(f"{records.source} holds {banks.nunique()} banks: {listing(banks.unique())}.")
        return banks
    # A file without fish has one row, so a column that parts two of the same time tells of another sonar.
    empty = rows[rows["length"].isna()]
    parted = replace(records, frame=empty.assign(start=empty["time"] // 1))
    repeated = parted.frame.duplicated(["date", "start"])
    if repeated.mean() > 0.1:
        if names := parted.distinguishing_columns("date", "start"):
            raise InputError(
                f"{records.source}: rows of the same time differ in {listing(names)}. If that is their bank, name the "
                "column bank. If not, remove it."
            )
        warnings.append(
            f"{repeated.sum()} files without fish stand twice in {records.source}. If it holds two banks, add a column "
            "bank, or a block will count although one of them is missing."
        )
    return pd.Series("", rows.index)


def _banks_by_file_name(records: Records) -> Iterator[pd.Series]:
    """Yield each row's bank by every reading of the files' names that shows several, the surest reading first.

    A name may say which side it is of. Or names that differ, apart from their dates and times, may be in use at once.
    """
    rows = records.frame
    for column in ("path", "file"):
        if column not in rows:
            continue
        paths = rows[column].fillna("")
        path_words = {path: words(_STAMPS.sub(" ", path)) for path in paths.unique()}
        sides = paths.map({path: _sides_named(found) for path, found in path_words.items()})
        if sides.all() and sides.nunique() > 1:
            yield sides
        blocks = rows["date"] + pd.to_timedelta(rows["time"] // BLOCK * BLOCK, "min")
        for with_digits, times in (False, rows["hour"]), (True, blocks):  # A number may count the files of an hour.
            names = paths.map({path: _series_name(found, with_digits) for path, found in path_words.items()})
            pairs = _overlapping_pairs(names, times) if 1 < names.nunique() <= 12 else 0
            if not pairs:
                continue
            if pairs < names.nunique() * (names.nunique() - 1) / 2 or not paths.all():
                raise InputError(
                    f"{records.source}: its file names show more than one sonar, but not which row is whose "
                    f"({listing(map(repr, names.unique()), 4)}). Add a column bank."
                )
            common = set.intersection(*(set(text.split()) for text in names.unique()))
            own = {text: " ".join(word for word in text.split() if word not in common) for text in names.unique()}
            yield names.map({text: short or text for text, short in own.items()})


def _sides_named(path_words: list[str]) -> str:
    return " ".join(sorted({BANKS[word] for word in path_words if word in BANKS and len(word) > 1}))


def _series_name(path_words: list[str], with_digits: bool) -> str:
    return " ".join(dict.fromkeys(word for word in path_words if with_digits or not word.isdigit()))


def _overlapping_pairs(names: pd.Series, hours: pd.Series) -> int:
    """Return how many pairs of names share more than one hour. A sonar that is renamed or replaced shares one."""
    own = [set(times) for _, times in hours.groupby(names.to_numpy())]
    return sum(len(first & second) > 1 for first, second in combinations(own, 2))


def _check_for_copies(source: str, rows: pd.DataFrame, name: str, other: pd.DataFrame, warnings: list[str]) -> None:
    """Refuse a bank that is given twice, and add a warning if most of its fish are also another's."""
    mine, theirs = (table[["date", "time", "length"]].reset_index(drop=True) for table in (rows, other))
    if mine.equals(theirs):
        raise InputError(f"{source} is given twice. Give each bank's file once.")
    mine, theirs = (table.dropna().drop_duplicates() for table in (mine, theirs))
    shared = len(mine.merge(theirs))
    if shared > min(len(mine), len(theirs)) / 2:
        warnings.append(f"{shared} fish of {source} are also in {name}, and count twice if that is the same bank.")


def _file_minutes(name: str, rows: pd.DataFrame) -> int:
    """Return the minutes that most of a bank's files last."""
    known = rows["minutes"].astype(float).round()
    known = known[known > 0]
    if known.empty:
        return BLOCK
    minutes = int(known.mode().max())
    if 60 % minutes and 60 % (minutes + 1) == 0:  # From 00:00 to 00:19 is 20 minutes.
        minutes += 1
    if 60 % minutes:
        raise InputError(
            f"{name}: most files last {minutes} minutes, which does not divide an hour. Check the end times."
        )
    return minutes


def _block_starts(rows: pd.DataFrame, minutes: int) -> pd.Series:
    """Return the first minute of each row's block. A file that starts between two blocks is still one block."""
    times = rows["time"]
    if "start" in rows and (rows["start"].dropna() % minutes >= 1).mean() > 0.5:
        times = rows["start"].astype(float).where(rows["start"] <= times, times)
    return (times // minutes * minutes).astype(int)
