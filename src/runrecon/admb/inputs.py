"""A .dat file as a template's data, and a .pin file as its starts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from runrecon.admb.conventions import Layout
from runrecon.admb.dat import Dat
from runrecon.admb.tokens import as_number, tokenize
from runrecon.errors import InputError, listing
from runrecon.model.values import Layout as Blocks
from runrecon.model.values import size_of


@dataclass(frozen=True)
class DatContent:
    """What a template's `read` took from a file, and the defaults that the file sets."""

    values: Any
    sha256: str
    first_year: int | None
    controls: Mapping[str, Any]
    parameters: Mapping[str, Mapping[str, Any]]
    notices: list[str]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values)


def read_dat(layout: Layout, path: Path, first_year: int | None) -> DatContent:
    assert layout.read
    dat = Dat(path, first_year)
    values = layout.read(dat)
    dat._close()
    if given := [*dat._controls, *(f"{name} ({', '.join(fields)})" for name, fields in dat._parameters.items())]:
        dat.notices.append(f"The file, and not the template, gives the defaults of {listing(given, 20)}.")
    year = dat._first_year if dat._year_used else None
    return DatContent(values, dat._hash.hexdigest(), year, dat._controls, dat._parameters, dat.notices)


def base_name(name: str) -> str:
    """log_trun[3] and log_trun(3) are elements of log_trun."""
    return re.sub(r"([\[(][-0-9, ]+[\])])*:?$", "", name.strip())


def read_pin(path: Path, blocks: Blocks, names: Mapping[str, str]) -> tuple[np.ndarray, list[str]]:
    """All parameters' values and any notices: by label if each parameter has one, and else in order, as in ADMB."""
    tokens = tokenize(path, "start file")
    sizes = {name: size_of(axes) for name, axes in blocks}
    labelled: dict[str, list[int]] = {}
    current = ""
    for position in range(len(tokens.texts)):
        if position in tokens.comments:
            label = base_name(tokens.comments[position][-1][1])
            current = names.get(label, label)
        labelled.setdefault(current, []).append(position)
    if not all(name in labelled for name, size in sizes.items() if size):
        dat = Dat(path)
        values = np.concatenate([np.empty(0), *(dat.array(name, size) for name, size in sizes.items())])
        dat._close()
        return values, []
    for name, size in sizes.items():
        if size and len(labelled[name]) != size:
            raise InputError(
                f"{path}, line {tokens.lines[labelled[name][0]]}, field {name}: it has {len(labelled[name])} values, "
                f"but the model has {size}. Give one for each element."
            )
    places = [(name, position) for name in sizes for position in labelled.get(name, ())]
    numbers = [as_number(tokens.texts[i], f"{path}, line {tokens.lines[i]}, field {name}") for name, i in places]
    others = [name or "values before any label" for name in labelled if name not in sizes]
    return np.array(numbers), [f"{path} also has {listing(others)}, which this model does not use."] * bool(others)
