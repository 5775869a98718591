"""Reading a model's template, data and settings."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from runrecon.admb.inputs import DatContent, read_dat
from runrecon.errors import InputError, suggestion
from runrecon.model.loading import Model, blaming
from runrecon.model.settings import Settings
from runrecon.tables.columns import Header
from runrecon.tables.reading import TableSource
from runrecon.tables.table import Table
from runrecon.tables.validation import examine


@dataclass(frozen=True)
class Inputs:
    """What was read from the user's files. The table's faults are yet to be raised."""

    model: Model
    table: Table
    sha256: str | None
    settings: Settings
    header: Header = field(default_factory=Header)
    dat: DatContent | None = None


def gather(model: Model, data: TableSource | None, settings: Settings) -> Inputs:
    template, layout = model.template, model.template.admb
    reads_dat = layout is not None and layout.read is not None
    if not template.columns and not reads_dat:
        if data is not None:
            raise InputError(f"{model.name} declares no columns, so it takes no data. Leave the data out.")
        _first_year(settings, used=False)
        return Inputs(model, Table("", None, (), {}), None, settings)
    data = model.example() if data is None else data
    is_path = isinstance(data, str | os.PathLike)
    if (
        layout
        and reads_dat
        and isinstance(data, str | os.PathLike)
        and (not template.columns or Path(data).suffix.lower() == ".dat")
    ):
        with blaming(model.path):
            dat = read_dat(layout, Path(data), _first_year(settings, used=True))
        _first_year(settings, used=dat.first_year is not None)
        return _from_dat(model, str(data), dat, settings)
    if not template.columns and not is_path:
        raise InputError(f"{model.name} reads an ADMB data file. Give its path.")
    _first_year(settings, used=False)
    reading = examine(data, template.columns_under(settings.controls), template.index)
    return Inputs(model, reading.table, reading.sha256, settings, reading.header)


def _from_dat(model: Model, source: str, dat: DatContent, settings: Settings) -> Inputs:
    template = model.template
    if not template.columns:
        return Inputs(model, Table(source, template.index, (), {}, dat.notices), dat.sha256, settings, dat=dat)
    reading = examine(dat.frame(), template.columns_under(settings.controls), template.index)
    # In these files a zero is the only way to say that there is no value.
    notices = [notice for notice in reading.table.notices if not notice.endswith("zero, and treated as missing.")]
    faults = [fault.partition(" (")[2].replace("),", ",", 1) or fault for fault in reading.table.faults]
    table = replace(reading.table, source=source, notices=[*dat.notices, *notices], faults=faults)
    return Inputs(model, table, dat.sha256, settings, reading.header, dat)


def _first_year(settings: Settings, used: bool) -> int | None:
    given: Mapping[str, Any] = settings.data
    for key in given.keys() - {"first_year"}:
        raise InputError(f"{settings.source}: [data] {key} is not a setting. {suggestion(key, ['first_year'])}")
    year = given.get("first_year")
    if year is not None and (type(year) is not int or not 0 <= year < 10**6):
        raise InputError(f"{settings.source}: [data] first_year = {year!r} must be a year, such as 1976.")
    if year is not None and not used:
        raise InputError(f"{settings.source}: [data] first_year is for a .dat file that states no years. Remove it.")
    return year
