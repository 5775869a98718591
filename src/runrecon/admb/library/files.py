"""The files that a ported model reads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from runrecon.admb.conventions import Floats
from runrecon.admb.dat import Dat, DatError
from runrecon.admb.library.arrays import ARRAYS, refill
from runrecon.admb.tokens import LARGEST, beside
from runrecon.errors import listing
from runrecon.model.controls import Control
from runrecon.model.recording.arrays import Indexed
from runrecon.model.recording.ragged import Ragged
from runrecon.tables.files import read_bytes


class Input:
    """An ifstream. It is false if its file was not found, and reading it then raises `error_message`."""

    def __init__(
        self, dat: Dat | None = None, error_message: str = "No file is open to read from.", found: bool = False
    ) -> None:
        self.dat = dat
        self.error_message = error_message
        self.found = found or dat is not None

    def __bool__(self) -> bool:
        return self.found

    def __reduce__(self) -> tuple[Any, ...]:
        return Input, (None, "A file can be read only before the fit begins.", self.found)

    def opened(self) -> Dat:
        if self.dat is None:
            raise DatError(self.error_message)
        return self.dat

    def take(self, name: str, like: Any, line: bool = False) -> Any:
        """Return the next values, in the form of `like`: int, float, str, or an array, which is filled."""
        like = like() if isinstance(like, type) else like
        if isinstance(like, dict):
            return {key: self.take(name, "") for key in like}
        if isinstance(like, str):
            return self.opened()._rest_of_line(name) if line else self.opened().text(name)
        if not isinstance(like, ARRAYS):
            return self.opened().integer(name) if isinstance(like, int) else np.float64(self.opened().number(name))
        if like.size:
            shape = (like.size,) if isinstance(like, Ragged) else like.shape
            refill(like, self.opened().array(name, *shape, whole=like.integer).ravel())
        return like


class Files:
    """The files of one fit. A name is looked for beside the data file, then beside the template, ignoring case."""

    def __init__(self, dat: Dat, folder: Path | None, changes: Mapping[str, Floats]) -> None:
        self.main = dat
        self.opened = [dat]
        self.changes = changes  # The controls that the settings replace
        self.controls: dict[str, Control] = {}
        self.layout: list[tuple[str, int]] = []  # Each object read, and where it ends
        self.folders = list(dict.fromkeys([dat.path.parent, folder or dat.path.parent]))
        self.requested: list[tuple[str, bytes | None]] = []  # Each name, and its file's content if there is one

    def open(self, name: str) -> Input:
        path = beside(self.folders, name)
        if path is None:
            self.requested.append((name, None))
            return Input(None, f"The model reads {name}, which is not in {listing(self.folders)}. Put it there.")
        dat = Dat(path, strict=False)
        self.opened.append(dat)
        dat.notices = self.main.notices
        self.requested.append((name, dat._tokens.content))
        return Input(dat)

    def as_control(self, name: str, values: Any, source: Input) -> Any:
        """Return the values just read, or the settings' in their place.

        A single number is a control, and so is a vector in a .ctl file.
        """
        dat, is_vector = source.dat, isinstance(values, Indexed) and values.ndim == 1
        self.layout.append((name, dat._next if dat else 0))
        listed = is_vector and dat and dat.path.suffix.lower() == ".ctl" and len(values)
        if name.startswith("_") or not (listed or isinstance(values, int | float)):
            return values
        self.controls[name] = Control(*getattr(values, "axes", ()), default=np.asarray(values))
        given = self.changes.get(name)
        if given is None:
            return values
        if (values.integer if is_vector else isinstance(values, int)) and np.any(given % 1):
            raise DatError(f"[controls] {name} must be whole, since the model reads it as an integer.")
        return Indexed(given, *values.axes, integer=values.integer) if is_vector else type(values)(given)

    def unchanged(self, requested: list[tuple[str, bytes | None]]) -> bool:
        """Return whether these names still lead to files with the same content."""
        paths = [beside(self.folders, name) for name, _ in requested]
        return [path and read_bytes(path, "data file", LARGEST) for path in paths] == [
            content for _, content in requested
        ]

    def close(self) -> None:
        """Add a notice for each file that has values which were not read."""
        furthest = {dat.path.resolve(): dat for dat in sorted(self.opened, key=lambda dat: dat._next)}
        others = [dat.path for dat in furthest.values() if dat._next and dat.path.suffix.lower() != ".pin"]
        for path, dat in furthest.items():
            if dat._next:
                dat._warn_of_rest()
            elif path == self.main.path.resolve() and dat._tokens.texts:
                instead = f" It names its own files: {listing(others)}." if others else ""
                self.main.notices.append(f"The model reads nothing from {self.main.path}.{instead}")
