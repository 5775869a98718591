"""Writing result files: all of a folder's files are replaced, or none."""

import contextlib
import csv
import io
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from runrecon.errors import InputError


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV at full precision, with NaN blank and with text that a spreadsheet will not run as a formula."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    text = out.getvalue()
    return text if text.isascii() else "\ufeff" + text  # Excel reads UTF-8 only after a byte-order mark.


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return ""  # Excel would take -inf for a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def write_folder(folder: Path, files: Mapping[str, str]) -> None:
    """Put the files in the folder and leave its other files alone.

    The new files are written in full before any old one is touched. If one cannot be replaced, as when
    Excel has it open, the old ones are put back.
    """
    staging = folder / f".writing-{uuid.uuid4().hex[:8]}"
    target = folder
    try:
        staging.mkdir(parents=True)
        for name, text in files.items():
            target = folder / name
            if target.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            with (staging / name).open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        with contextlib.ExitStack() as undo:
            # Every old file leaves before a new one arrives, so even a power cut cannot mix two results.
            leaving = [(folder / name, staging / f"{name}.old") for name in files if (folder / name).exists()]
            for source, destination in leaving + [(staging / name, folder / name) for name in files]:
                target = source if source.parent == folder else destination
                source.replace(destination)
                undo.callback(destination.replace, source)
            undo.pop_all()
    except BaseException as error:
        if not any(staging.glob("*.old")):
            shutil.rmtree(staging, ignore_errors=True)
        if not isinstance(error, OSError):
            raise
        kept = f"are in {staging}" if staging.exists() else "are unchanged"
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Close it if it is open in Excel, or choose another "
            f"folder. Earlier results {kept}."
        ) from None
    shutil.rmtree(staging, ignore_errors=True)
