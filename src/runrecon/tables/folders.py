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
from runrecon.tables.legacy_folders import DERIVED, legacy_extras, legacy_results
from runrecon.tables.sources import Sources
from runrecon.tables.write_errors import refuse_devices
from runrecon.tables.writing import INSIST, Files, Staging, among, check_writable, explaining, refuse_inputs

RECORD = ".runrecon"
FORMAT = 1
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
class _Replacement:
    """What saving does to the folder's earlier results.

    Attributes:
        staying: The results that remain in its record.
        going: The files that are removed or replaced.
        edited: The files of a result that goes, which are left because the user has edited them.
    """

    staying: list[_Entry]
    going: list[str]
    edited: list[str]


def check_folder(folder: Path, output: Output, overwrite: bool) -> None:
    """Refuse now what `save` would refuse. Only the names of the files matter."""
    with explaining(folder):
        _plan_replacement(folder, output, overwrite)
        # What the result will rest on is not known yet. So an earlier one is sure to go only if its names are needed.
        names = {*output.files, *output.report}
        entries = list(_entries(folder, names))
        going = [entry for entry in entries if entry.files.keys() & names - {SUMMARY}]
        if going:
            going += [entry for entry in entries if entry.report]
        removed = {name for entry in going for name, known in entry.files.items() if _unchanged(folder / name, known)}
        check_writable(folder, {*names, *removed, RECORD})


def save(folder: str | os.PathLike[str], output: Output, overwrite: bool) -> list[str]:
    """Write the output in place of the folder's earlier result, all or nothing, and return any notices."""
    folder = Path(folder)
    with explaining(folder):
        plan = _plan_replacement(folder, output, overwrite)
    with Staging(folder) as staging:
        entries = list(plan.staying)
        for files, fit, report in (output.files, output.fit, False), (output.report, "", True):
            found = {name: fingerprint(name, staging.writing(name, content)) for name, content in files.items()}
            if found:
                entries.append(_Entry(found, fit, report))
        staging.write(RECORD, json.dumps({"format": FORMAT, "results": list(map(asdict, entries))}, indent=1) + "\n")
        staging.commit(removing=plan.going)
    removed = sorted({*plan.going} - {*output.files, *output.report, DERIVED})
    notices = list(output.notices)
    if removed:
        notices.append(f"Removed from {folder}, as they were of an earlier run: {listing(removed)}.")
    if plan.edited:
        notices.append(
            f"Left in {folder} because you have edited them, though they are of an earlier run: {listing(plan.edited)}."
        )
    return notices


def _plan_replacement(folder: Path, output: Output, overwrite: bool) -> _Replacement:
    """Return what saving would keep and remove. Refuse to touch an input, or without `overwrite` a user's file."""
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
    taken = [name for name in names if name not in ours and os.path.lexists(folder / name)]
    if taken and not overwrite:
        verb = "is yours, or has been edited" if len(taken) == 1 else "are yours, or have been edited"
        raise InputError(f"{listing(folder / name for name in taken)} {verb}. Nothing was written. {INSIST}")
    return _Replacement(
        [
            replace(entry, files={name: entry.files[name] for name in sorted(lasting & {*entry.files})})
            for entry in staying
        ],
        sorted(ours),
        sorted(listed.keys() - lasting - ours - set(names)),
    )


def _stays(entry: _Entry, folder: Path, output: Output) -> bool:
    """Return whether an earlier result stays, as a fit does beside a forecast that was made from it."""
    shared = entry.files.keys() & output.files.keys()
    if any(among(folder / name, output.sources.files) for name in entry.files):
        return shared <= {SUMMARY}
    return entry.fit in output.sources.fits and not shared


def _unchanged(path: Path, known: Fingerprint) -> bool:
    with explaining(path):
        return path.is_file() and known.matches(path)


def _entries(folder: Path, new: Collection[str]) -> Iterator[_Entry]:
    """Yield the results that the folder holds. Whatever its record says, only the files that are there count."""
    present: Collection[str] = {path.name for path in folder.iterdir()} if folder.is_dir() else ()
    if not present:
        return
    for entry in _recorded_entries(folder / RECORD) or _legacy_entries(folder):
        files = {_respelled(folder, name, new): known for name, known in entry.files.items() if name in present}
        if files:
            yield replace(entry, files=files)


def _respelled(folder: Path, name: str, new: Collection[str]) -> str:
    """Return the new name that means this same file, or else its own. On Windows, Model.par is model.par."""
    for other in new:
        if other.casefold() == name.casefold() and among(folder / other, [folder / name]):
            return other
    return name


def _recorded_entries(path: Path) -> list[_Entry]:
    """Return the results that a record lists, or none if it is absent or damaged."""
    try:
        return [
            _Entry({name: Fingerprint(**known) for name, known in item["files"].items()}, item["fit"], item["report"])
            for item in json.loads(path.read_bytes())["results"]
        ]
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return []


def _legacy_entries(folder: Path) -> list[_Entry]:
    """Return the results in a folder that has no record. Any files for ADMB count as the fit's."""
    entries = [_Entry(*found) for found in legacy_results(folder)]
    extras = legacy_extras(folder)
    report = {name: known for name, known in extras.items() if name.startswith(("report.", "report-", DERIVED))}
    admb = {name: known for name, known in extras.items() if name not in report}
    fit = next((entry for entry in entries if "fit.json" in entry.files), _Entry({}))
    others = [entry for entry in entries if entry is not fit]
    return [*others, replace(fit, files=fit.files | admb), _Entry(report, report=True)]
