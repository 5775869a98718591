"""Finished chunks on disk, so that an interrupted run can go on."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from runrecon.errors import InputError
from runrecon.sensitivity.job import Refits
from runrecon.sensitivity.kernel import Refit

PREFIX = "chunks-"


def finished(folder: Path) -> Iterator[Refits]:
    """The chunks that are whole. A damaged one fails its checksum, and is simply done again."""
    for path in sorted(folder.glob("*.npz")):
        try:
            with path.open("rb") as file, np.load(file) as stored:
                results = Refit(*(stored[name] for name in Refit._fields))
                chunk = Refits(range(*stored["numbers"]), results, dict(json.loads(stored["reasons"].item())))
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            continue
        yield chunk


def record(folder: Path, chunk: Refits) -> None:
    ends, reasons = [chunk.numbers.start, chunk.numbers.stop], json.dumps(list(chunk.reasons.items()))
    path = folder / f"{ends[0]}-{ends[1]}.npz"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".partial").open("wb") as file:
            np.savez(file, numbers=ends, reasons=reasons, **chunk.results._asdict())
        path.with_suffix(".partial").replace(path)
    except OSError as error:
        raise InputError(f"Cannot write in {folder.parent}: {error.strerror}. Choose another folder.") from None


def discard(checkpoint: Path) -> None:
    """Remove the chunks of every run under this folder, and nothing else."""
    for folder in checkpoint.glob(f"{PREFIX}*"):
        shutil.rmtree(folder, ignore_errors=True)
