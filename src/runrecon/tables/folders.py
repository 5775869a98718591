"""Saving a result in a folder: which of the files there are replaced, which go, and which are never touched.

The hidden file `.runrecon` lists each result's files with their fingerprints. A file that it does not list, or that
has been edited since, is the user's.
"""

import json
import os
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from runrecon.errors import InputError, listing
from runrecon.tables.fingerprints import Fingerprint, fingerprint
from runrecon.tables.released import DERIVED, released_extras, released_results
from runrecon.tables.sources import Sources
from runrecon.tables.write_errors import refuse_devices
from runrecon.tables.writing import INSIST, Files, Staging, among, check_writable, explaining, refuse_inputs

RECORD, FORMAT = ".runrecon", 1
SUMMARY = "summary.txt"


@dataclass(frozen=True)
class Output:
    """What is to be saved: a result's `files`, its `report`, or both. `fit` is the key of the fit among the files."""

    files: Files = field(default_factory=dict)
    sources: Sources = field(default_factory=Sources)
    fit: str = ""
    report: Files = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Entry:
    """A result or a report that a folder holds."""

    files: dict[str, Fingerprint]
    fit: str = ""
    report: bool = False


@dataclass(frozen=True)
class _Plan:
    staying: list[_Entry]
    going: list[str]
    edited: list[str]  # They belong to a result that goes, but are now the user's.


def check_folder(folder: Path, output: Output, overwrite: bool) -> None:
    """Refuse now what `save` would refuse. Only the names of the files matter."""
    with explaining(folder):
        _plan(folder, output, overwrite)
        # What the result will rest on is not known yet. So an earlier one is sure to go only if its names are needed.
        names = {*output.files, *output.report}
        entries = list(_entries(folder, names))
        going = [entry for entry in entries if entry.files.keys() & names - {SUMMARY}]
        if going:
            going += [entry for entry in entries if entry.report]
        removed = {name for entry in going for name, known in entry.files.items() if _unchanged(folder / name, known)}
        check_writable(folder, {*names, *removed, RECORD})


def save(folder: str | os.PathLike[str], output: Output, overwrite: bool) -> list[str]:
    """Write the output in place of the folder's earlier result, all or nothing. Returns any notices."""
    folder = Path(folder)
    with explaining(folder):
        plan = _plan(folder, output, overwrite)
    with Staging(folder) as staging:
        entries = list(plan.staying)
        for files, fit, report in (output.files, output.fit, False), (output.report, "", True):
            found = {name: fingerprint(name, staging.writing(name, content)) for name, content in files.items()}
            entries += [_Entry(found, fit, report)] * bool(found)
        staging.write(RECORD, json.dumps({"format": FORMAT, "results": list(map(asdict, entries))}, indent=1) + "\n")
        staging.commit(removing=plan.going)
    removed = sorted({*plan.going} - {*output.files, *output.report, DERIVED})
    gone = f"Removed from {folder}, as they were of an earlier run: {listing(removed)}."
    kept = f"Left in {folder} because you have edited them, though they are of an earlier run: {listing(plan.edited)}."
    return output.notices + [gone] * bool(removed) + [kept] * bool(plan.edited)


def _plan(folder: Path, output: Output, overwrite: bool) -> _Plan:
    names = [*output.files, *output.report]
    refuse_devices(folder, names)
    entries = list(_entries(folder, names))
    inputs = output.sources.files
    refuse_inputs(folder, names, inputs)
    results = [entry for entry in entries if not entry.report]
    if output.files:
        staying = [entry for entry in results if _stays(entry, folder, output)]
        if staying and len(staying) == len(results) and not output.report:
            staying = entries
    else:
        fits = output.sources.fits
        staying = [entry for entry in results if not (fits and entry.fit) or entry.fit in fits]
        if len(staying) < len(results) and not overwrite:
            raise InputError(f"{folder} holds the results of another fit than this report's. {INSIST}")

    listed = {name: known for entry in entries for name, known in entry.files.items()}
    lasting = {name for entry in staying for name in entry.files} - {*names, DERIVED}
    ours = {name for name in listed.keys() - lasting if _unchanged(folder / name, listed[name])}
    refuse_inputs(folder, ours, inputs)
    if not overwrite and (taken := [name for name in names if name not in ours and os.path.lexists(folder / name)]):
        verb = "is yours, or has been edited" if len(taken) == 1 else "are yours, or have been edited"
        raise InputError(f"{listing(folder / name for name in taken)} {verb}. Nothing was written. {INSIST}")
    return _Plan(
        [
            replace(entry, files={name: entry.files[name] for name in sorted(lasting & {*entry.files})})
            for entry in staying
        ],
        sorted(ours),
        sorted(listed.keys() - lasting - ours - set(names)),
    )


def _stays(entry: _Entry, folder: Path, output: Output) -> bool:
    """A result may be saved beside what it was made from, as a forecast or an analysis beside its fit."""
    shared = entry.files.keys() & output.files.keys()
    if any(among(folder / name, output.sources.files) for name in entry.files):
        return shared <= {SUMMARY}
    return entry.fit in output.sources.fits and not shared


def _unchanged(path: Path, known: Fingerprint) -> bool:
    with explaining(path):
        return path.is_file() and known.matches(path)


def _entries(folder: Path, new: Collection[str]) -> Iterator[_Entry]:
    """What the folder holds. Whatever a record says, only files that are in the folder itself count."""
    present: Collection[str] = {path.name for path in folder.iterdir()} if folder.is_dir() else ()
    for entry in (_recorded(folder / RECORD) or _released(folder)) if present else ():
        files = {_respelled(folder, name, new): known for name, known in entry.files.items() if name in present}
        if files:
            yield replace(entry, files=files)


def _respelled(folder: Path, name: str, new: Collection[str]) -> str:
    """Return the new name that means this same file, or else its own. On Windows, Model.par is model.par."""
    for other in new:
        if other.casefold() == name.casefold() and among(folder / other, [folder / name]):
            return other
    return name


def _recorded(path: Path) -> list[_Entry]:
    try:
        return [
            _Entry({name: Fingerprint(**known) for name, known in item["files"].items()}, item["fit"], item["report"])
            for item in json.loads(path.read_bytes())["results"]
        ]
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return []


def _released(folder: Path) -> list[_Entry]:
    entries, extras = [_Entry(*found) for found in released_results(folder)], released_extras(folder)
    report = {name: known for name, known in extras.items() if name.startswith(("report.", "report-", DERIVED))}
    admb = {name: known for name, known in extras.items() if name not in report}
    fit = next((entry for entry in entries if "fit.json" in entry.files), _Entry({}))
    others = [entry for entry in entries if entry is not fit]
    return [*others, replace(fit, files=fit.files | admb), _Entry(report, report=True)]
