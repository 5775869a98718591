"""Finished chunks on disk, so that an interrupted run can go on."""

import contextlib
import json
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from runrecon.errors import InputError
from runrecon.fitting.batch import Refit
from runrecon.sensitivity.job import Refits
from runrecon.tables.write_errors import cause_and_remedy
from runrecon.tables.writing import move

PREFIX = "chunks-"


def finished(folder: Path) -> Iterator[Refits]:
    """Yield the chunks in the folder that are whole. A damaged one fails its checksum, and is refitted."""
    for path in sorted(folder.glob("*.npz")):
        try:
            with path.open("rb") as file, np.load(file) as stored:
                results = Refit(*(stored[name] for name in Refit._fields))
                reasons = dict(json.loads(stored["reasons"].item()))
                chunk = Refits(range(*stored["numbers"]), results, reasons, stored["stamps"].tolist())
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            continue
        yield chunk


def record(folder: Path, chunk: Refits) -> None:
    """Write a finished chunk in the folder, atomically."""
    ends, reasons = [chunk.numbers.start, chunk.numbers.stop], json.dumps(list(chunk.reasons.items()))
    path = folder / f"{ends[0]}-{ends[1]}.npz"
    partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")  # Two runs may share a folder.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            np.savez(file, numbers=ends, reasons=reasons, stamps=chunk.stamps, **chunk.results._asdict())
        move(partial, path)
    except OSError as error:
        raise InputError(f"Cannot write in {folder.parent}: {cause_and_remedy(error, folder.parent)}") from None


def discard(checkpoint: Path) -> None:
    """Remove the chunks of every run under this folder, and nothing else."""
    for folder in checkpoint.glob(PREFIX + "[0-9a-f]" * 24):
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                if re.fullmatch(r"\d+-\d+\.(npz|\w*\.?partial)", path.name):
                    path.unlink()
            folder.rmdir()
