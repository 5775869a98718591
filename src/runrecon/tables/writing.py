"""Writing result files: all of a folder's files are replaced, or none."""

import contextlib
import csv
import io
import math
import os
import shutil
import stat
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from runrecon.errors import InputError, listing
from runrecon.tables.write_errors import cause_and_remedy, in_use, refuse_devices

ROWS_AT_ONCE = 50_000
PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # In seconds
INSIST = "Choose another folder, or insist with --overwrite (in Python, overwrite=True)."
Content = str | bytes | Iterable[str]
Files = Mapping[str, Content]


def csv_parts(table: pd.DataFrame) -> Iterator[str]:
    """Yield a table as CSV in parts: at full precision, with NaN blank, and with no text that Excel would run."""
    if table.index.name:
        table = table.reset_index(allow_duplicates=True)
    texts: list[Any] = [table.columns, *(column.unique() for _, column in table.items() if column.dtype.kind == "O")]
    if not all(str(text).isascii() for values in texts for text in values):
        yield "\ufeff"  # Excel reads UTF-8 only after a byte-order mark.
    yield _csv_lines([map(_safe_cell, table.columns)])
    for start in range(0, len(table), ROWS_AT_ONCE):
        yield _csv_lines(
            zip(*(_column_cells(column) for _, column in table.iloc[start : start + ROWS_AT_ONCE].items()), strict=True)
        )


def _csv_lines(rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(rows)
    return out.getvalue()


def _column_cells(column: pd.Series) -> Iterable[object]:
    values = (column.dt.strftime("%Y-%m-%d") if column.dtype.kind == "M" else column).to_numpy()
    plain = values.dtype.kind in "bi" or (values.dtype.kind == "f" and np.isfinite(values).all())
    return values.tolist() if plain else map(_safe_cell, values.tolist())


def _safe_cell(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return ""  # Excel would take -inf for a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def move(source: Path, destination: Path) -> None:
    """Rename a file. On Windows a virus scanner, an indexer or OneDrive may hold it for a moment, so wait for that."""
    for pause in PAUSES:
        try:
            source.replace(destination)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(destination)


def as_bytes(content: str | bytes) -> bytes:
    return content if isinstance(content, bytes) else content.encode(errors="backslashreplace")


def write_files(folder: Path, files: Files, *, overwrite: bool, sources: Collection[Path]) -> None:
    """Write files that are the user's from then on, such as a template. None replaces one of the `sources`."""
    refuse_devices(folder, files)
    refuse_inputs(folder, files, sources)
    taken = [folder / name for name in files if os.path.lexists(folder / name)]
    if taken and not overwrite:
        raise InputError(f"{listing(taken)} would be overwritten, and may hold your own work. {INSIST}")
    with Staging(folder) as staging:
        for name, content in files.items():
            staging.write(name, content)
        staging.commit()


def among(path: Path, others: Iterable[Path]) -> bool:
    """Return whether a path is the same file as one of the others, by whatever link or spelling."""
    return os.path.exists(path) and any(os.path.exists(other) and path.samefile(other) for other in others)  # noqa: PTH110


def refuse_inputs(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Refuse to write or remove any of these files that is one of the `inputs`."""
    for name in sorted(names):
        if among(folder / name, inputs):
            raise InputError(
                f"The results would overwrite the data file {folder / name}, or remove it. An input is never "
                "replaced: choose another folder with -o, or give a copy of the file."
            )


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Raise the error that writing in the folder, or replacing these files, would. Nothing is left behind."""
    with Staging(folder):
        pass
    for name in sorted(names):
        with explaining(folder / name):
            _check_closed(folder / name)


def _check_closed(path: Path) -> None:
    """Give a file the name that it has. That changes nothing, but Windows refuses it as it would any renaming."""
    for pause in *PAUSES, None:
        try:
            path.rename(path)
            return
        except OSError as error:
            if not in_use(error):
                return
            if pause is None:
                raise
            time.sleep(pause)


@contextlib.contextmanager
def explaining(target: Path) -> Iterator[None]:
    """Turn an OSError within the block into an InputError that gives the file, the cause and the remedy."""
    try:
        yield
    except OSError as error:
        named = Path(error.filename) if error.filename and Path(error.filename).parent == target else target
        named = named if os.path.lexists(named) else target
        raise InputError(
            f"Cannot write {named}: {cause_and_remedy(error, named)} Earlier results are unchanged."
        ) from None


def _remove_folder(folder: Path) -> None:
    """Remove a folder of files, as far as that can be done. Windows deletes no file that is marked read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            path.chmod(stat.S_IREAD | stat.S_IWRITE)
        shutil.rmtree(folder, ignore_errors=True)


class Staging:
    """New files are written in full beside a folder's old ones, and `commit` then exchanges all or none."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._home = folder / f".writing-{uuid.uuid4().hex[:8]}"
        self._names: list[str] = []
        self._made: list[Path] = []  # The folders that did not exist before
        self._stranded = False  # The user's old files may be in `_home`, so it must not be removed.

    def __enter__(self) -> Self:
        self._made = [path for path in (self._folder, *self._folder.parents) if not os.path.lexists(path)]
        try:
            with explaining(self._folder):
                self._home.mkdir(parents=True)
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if not self._stranded:
            _remove_folder(self._home)
        for folder in self._made:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Only if it is still empty

    def write(self, name: str, content: Content) -> None:
        for _ in self.writing(name, content):
            pass

    def writing(self, name: str, content: Content) -> Iterator[bytes]:
        """Write a file, and yield its parts on the way."""
        for other in self._names:
            if other.casefold() == name.casefold() and among(self._home / name, [self._home / other]):
                raise InputError(
                    f"Cannot write both {other} and {name} in {self._folder}, where capitals make no difference to a "
                    "name. Rename one of the two in the template. Earlier results are unchanged."
                )
        self._names.append(name)
        with explaining(self._folder / name), (self._home / name).open("wb") as file:
            if (self._folder / name).is_dir():
                raise IsADirectoryError(0, "it is a folder")
            for part in map(as_bytes, [content] if isinstance(content, str | bytes) else content):
                file.write(part)
                yield part
            file.flush()
            os.fsync(file.fileno())

    def commit(self, removing: Iterable[str] = ()) -> None:
        """Put the new files in place, and remove those named.

        If one cannot be replaced, as when Excel has it open, the old ones are put back.
        """
        folder, home = self._folder, self._home
        # Every old file leaves before a new one arrives, so even a power cut cannot mix two results.
        old = [name for name in dict.fromkeys([*removing, *self._names]) if os.path.lexists(folder / name)]
        moves = [(name, folder / name, home / f"{name}.old") for name in old]
        moves += [(name, home / name, folder / name) for name in reversed(self._names)]
        self._stranded = True
        try:
            for name, source, destination in moves:
                with explaining(folder / name):
                    move(source, destination)
        except BaseException:
            self._undo(moves, len(old))
            raise
        self._stranded = False

    def _undo(self, moves: list[tuple[str, Path, Path]], leaving: int) -> None:
        """Reverse the moves that were made. The first `leaving` of them are those of the old files."""
        try:
            for position, (_, source, destination) in reversed(list(enumerate(moves))):
                was_made = os.path.lexists(destination) if position < leaving else not os.path.lexists(source)
                if was_made:
                    move(destination, source)
        except OSError as error:
            raise InputError(
                f"Cannot write in {self._folder}: {error.strerror}. Its earlier files are in {self._home}."
            ) from None
        self._stranded = False
