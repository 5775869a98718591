"""Explaining why a file could not be written. Windows has the most ways to refuse, and the least clear errors."""

import errno
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from runrecon.errors import InputError

WINDOWS = sys.platform == "win32"
MAX_PATH = 260  # Characters in a path, with its terminator. A folder's must leave 12 for a name.
_IN_USE = 32, 33  # ERROR_SHARING_VIOLATION and ERROR_LOCK_VIOLATION
_DEVICE = re.compile(r"\\\\\.\\\w+")  # Such as \\.\nul
_FORBIDDEN = re.compile(r'.*[<>:"|?*\x00-\x1f].*|.*[^.][. ]+|(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?', re.I)


def in_use(error: OSError) -> bool:
    """Return whether Windows refused because another program has the file open."""
    return getattr(error, "winerror", None) in _IN_USE


def refuse_devices(folder: Path, names: Iterable[str]) -> None:
    """Refuse a name such as aux.csv or nul.csv where it means a device, as it does before Windows 11."""
    for name in names:
        if _DEVICE.fullmatch(os.path.abspath(folder / name)):  # noqa: PTH100
            raise InputError(f"Cannot write {folder / name}: {_forbidden(name)} Nothing was written.")


def cause_and_remedy(error: OSError, path: Path) -> str:
    """Return the end of a message that begins "Cannot write `path`:", with its last full stop."""
    if in_use(error):
        return "another program has it open. Close it if it is open in Excel or elsewhere, or choose another folder."
    if error.errno == errno.ENOSPC:
        return "the disk is full. Free some space, or choose another folder."
    if WINDOWS:
        spelled = PureWindowsPath(path)
        for name in spelled.parts[1:] if spelled.anchor else spelled.parts:
            if _FORBIDDEN.fullmatch(name):
                return _forbidden(name)
        longest = max(len(str(Path(name).absolute())) for name in (path, error.filename, error.filename2) if name)
        if longest >= MAX_PATH - 12 and not isinstance(error, PermissionError):
            return (
                f"that takes a path of {longest} characters, which is too long for Windows. "
                "Choose a folder with a shorter path."
            )
    return f"{error.strerror}. Close it if it is open in Excel, or choose another folder."


def _forbidden(name: str) -> str:
    return (
        f'Windows does not allow the name {name!r}. Choose one that has none of < > : " | ? *, does not end in a '
        "space or a dot, and is not a device's, such as aux, con or nul."
    )
