"""Recognizing the results in a folder that has no record of its files, as the first release of 0.1.0 left it."""

import contextlib
import json
import re
import tomllib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import pandas as pd

from runrecon.tables.fingerprints import Fingerprint, fingerprint
from runrecon.tables.sources import fit_key
from runrecon.tables.strict_json import from_json
from runrecon.tables.writing import as_bytes, csv_parts

DERIVED = ".derived"  # It listed the digests of the report's and ADMB's files.
Fingerprints = dict[str, Fingerprint]


def legacy_results(folder: Path) -> Iterator[tuple[Fingerprints, str]]:
    """Yield each result's files, and the key of the fit that it holds, or ""."""
    kinds = tomllib.loads(
        resources.files("runrecon.tables").joinpath("legacy_folders.toml").read_text(encoding="utf-8")
    )
    for kind in kinds.values():
        names = [name for name, line in kind.items() if _begins_with(folder / name, line)]
        first = next(iter(kind))
        if first not in names:
            continue
        if first.endswith(".json"):
            with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):  # Then it is not a result.
                tables, key = _tables_in_json(folder / first)
                yield _current_fingerprints(folder, names) | tables, key
        elif len(names) > 1:  # A table by itself may be a copy that the user keeps.
            yield _current_fingerprints(folder, names), ""


def legacy_extras(folder: Path) -> Fingerprints:
    """Return the report's and ADMB's files, and the file that lists them."""
    if not (folder / DERIVED).is_file():
        return {}
    lines = (folder / DERIVED).read_text(encoding="utf-8", errors="replace").splitlines()
    listed = {line[66:]: Fingerprint(line[:64]) for line in lines if re.match("[0-9a-f]{64}  ", line)}
    return listed | _current_fingerprints(folder, [DERIVED]) if listed else {}


def _begins_with(path: Path, pattern: str) -> bool:
    if not path.is_file():
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        text = file.read(2**16)
    if path.suffix == ".csv":
        text = text.partition("\n")[0].replace('"', "").replace(";", ",")
    return bool(re.match(pattern, text, re.MULTILINE))


def _current_fingerprints(folder: Path, names: list[str]) -> Fingerprints:
    return {name: fingerprint(name, [(folder / name).read_bytes()]) for name in names}


def _tables_in_json(path: Path) -> tuple[Fingerprints, str]:
    """Return the fingerprints of the CSV files that were written from a result's JSON, and its fit's key."""
    record = json.loads(path.read_bytes())
    tables = {"summary": record["summary"]} if "base" in record else record["tables"]
    frames = {
        f"{name}.csv": pd.DataFrame({column: from_json(values) for column, values in table.items()}).infer_objects()
        for name, table in tables.items()
        if name != "covariance"
    }
    found = {name: fingerprint(name, map(as_bytes, csv_parts(frame))) for name, frame in frames.items()}
    return found, fit_key(record.get("base", record))
